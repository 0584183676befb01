"""Warns of sensitivity bounds that cross, or that have no width."""

import math

import pandas as pd

from torchcal.errors import Concern, TorchcalWarning
from torchcal.inference.models import Model
from torchcal.study.strata import Strata

# Decides a warning: bounds are reported as crossed if the lower bound exceeds the upper bound by more than this many of
# its standard errors. The tolerance keeps rounding error from causing the warning.
_CROSSING_TOLERANCE = 1e-6


def crossed_bounds_concerns(table: pd.DataFrame) -> list[Concern]:
    """Return a concern if a lower bound lies above its upper bound."""
    crossed = table["odds_ratio"][table["lower"] > table["upper"] + _CROSSING_TOLERANCE * table["lower_se"]]
    text = (
        f"At odds_ratio={crossed.max():g} a lower bound exceeds its upper bound, because tuning the penalties "
        "moves the bounds more than the confounding does."
    )
    remedy = "Use the confidence interval instead of the bounds, or set the penalties to fixed numbers."
    return [Concern(TorchcalWarning, "bounds_crossed", text, remedy)] if len(crossed) else []


def zero_width_concerns(strata: Strata, models: list[Model], odds_ratio: float, lower: float | None) -> list[Concern]:
    """Return concerns about bounds that have no width, although the limits seem to allow for confounding."""
    concerns = []
    if lower is not None and (lower == 1) != (odds_ratio == 1):
        text = (
            "One of the two limits is 1, which allows no confounding at all, so the bounds equal the usual estimate. "
            "Confounding that raises some rows' odds must lower those of other rows with the same covariates."
        )
        remedy = "Give a limit on each side of 1, as in sensitivity(2, lower=0.8)."
        concerns.append(Concern(TorchcalWarning, "limit_of_one", text, remedy))
    # The penalty of a model is NaN if its response is constant.
    if arms := [model.model_id.arm for model in models if math.isnan(model.penalty)]:
        text = (
            f"The outcome has only one value in the rows with {strata.describe_arm(arms[0] or 0)}, so no reweighting "
            "can move those rows' mean. The bounds and intervals for that mean ignore the odds ratio, and are too "
            "narrow if other values are possible."
        )
        remedy = "Use an exact method for an outcome this rare."
        concerns.append(Concern(TorchcalWarning, "bounds_of_constant_outcome", text, remedy))
    return concerns
