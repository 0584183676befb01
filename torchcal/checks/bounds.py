"""Judges the bounds of a sensitivity analysis."""

import pandas as pd

from torchcal.errors import Concern, TorchcalWarning


def crossing_concerns(table: pd.DataFrame) -> list[Concern]:
    """Warn if a lower bound lies above its upper bound."""
    crossed = table["odds_ratio"][table["lower"] > table["upper"] + 1e-6 * table["lower_se"]]
    text = (
        f"At odds_ratio={crossed.max():g} a lower bound exceeds its upper bound, because tuning moves them "
        "more than the confounding does."
    )
    return [Concern(TorchcalWarning, text, "Read the interval, or fix the penalties.")] if len(crossed) else []
