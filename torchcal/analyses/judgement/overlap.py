"""Judges whether every row had a chance of each arm."""

from torchcal.errors import OverlapWarning, TorchcalWarning
from torchcal.inference.weighting import Weighting


def certainty_concerns(weighting: Weighting) -> list[TorchcalWarning]:
    """Warn of the rows whose arm a likelihood model takes as certain."""
    text = (
        f"Poor overlap: {weighting.n_certain:,} rows have next to no chance of another arm, so the "
        "estimate extrapolates to them. Use method='calibrated', a larger penalty, or drop those rows."
    )
    return [OverlapWarning(text)] if weighting.n_certain else []
