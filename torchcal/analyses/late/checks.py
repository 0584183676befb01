"""Errors and warnings for an analysis with an instrument."""

from typing import Any

import pandas as pd
import torch

from torchcal.analyses.late.uptake import Uptake
from torchcal.checks.labels import why_not_treated
from torchcal.data.frames.columns import is_ordered
from torchcal.errors import Concern, DataError, TorchcalWarning, WeakInstrumentWarning
from torchcal.estimates.estimates import Estimates
from torchcal.estimates.sampling import Sampling

# Decides a warning: an instrument is reported as weak if its first-stage F statistic (the squared ratio of the first
# stage to its standard error) is below this value.
_MIN_FIRST_STAGE_F = 10
# Decides a warning: in a calibrated `fit_late` with a gaussian outcome and a positive number as the outcome's penalty,
# the estimate changes if a constant is added to the outcome. A warning is given if the outcome's squared mean exceeds
# this share of its mean square, that is, if the mean is more than three standard deviations from 0.
_MAX_SQUARED_MEAN_SHARE = 0.9
# Decides an error: `fit_late` finds no compliers if the first stage is within this many standard errors of 0, because
# the LATE would then divide by rounding error.
_MAX_ZERO_Z = 1e-6
# Decides an error: the larger tolerance that applies if the treated share is exactly the same at both levels of the
# instrument. Any first stage then comes from adjusting for the covariates alone.
_MAX_ZERO_Z_WITH_EQUAL_SHARES = 0.1


def require_compliers(instrument: str, uptake: Uptake, first_stage: Estimates, treated_shares: list[float]) -> None:
    """Raise `DataError` if the first stage is zero. `treated_shares` has one share for each level of the instrument."""
    shares_are_equal = abs(treated_shares[1] - treated_shares[0]) < 1e-12  # Equal up to rounding.
    tolerance = _MAX_ZERO_Z_WITH_EQUAL_SHARES if shares_are_equal else _MAX_ZERO_Z
    if abs(float(first_stage.estimate)) <= tolerance * float(first_stage.std_error):
        raise DataError(
            f"The instrument {instrument!r} never moves the treatment {uptake.name!r}: the treated share is the same "
            "at both of its levels, so there are no compliers. Check both columns."
        )


def weak_instrument_concerns(instrument: str, uptake: Uptake, first_stage: Estimates) -> list[Concern]:
    """Return a concern if the instrument is weak."""
    f_statistic = float(first_stage.estimate / first_stage.std_error) ** 2
    text = (
        f"The instrument {instrument!r} is weak (first-stage F = {f_statistic:.2g}), so the LATE's "
        "standard error and interval can mislead."
    )
    term = "" if len(uptake.observed_levels) == 2 else f"term={uptake.labels[uptake.observed_levels[0]]!r}"
    if f_statistic < _MIN_FIRST_STAGE_F:
        return [Concern(WeakInstrumentWarning, "weak_instrument", text, f"Report robust_confint({term}) instead.")]
    return []


def uncentred_outcome_concerns(sampling: Sampling, outcome: torch.Tensor, uptake: Uptake) -> list[Concern]:
    """Return a concern if the outcome's mean is far from 0.

    Call this for a fit whose loss depends on that mean: with a fixed penalty, the outcome model regresses the treatment
    times the outcome, in which a constant added to the outcome becomes noise.
    """
    observed = torch.isin(uptake.treatment, uptake.treatment.new_tensor(uptake.observed_levels))
    observed_share, first_moment, second_moment = sampling.mean(
        torch.stack([observed * outcome**power for power in range(3)], dim=1)
    )
    text = (
        "The outcome's mean is far from 0. When the outcome model's penalty is a fixed number, the estimate changes "
        "if a constant is added to the outcome, so it can be badly biased."
    )
    remedy = "Subtract the mean from the outcome, or leave its penalty to cross-validation."
    return (
        [Concern(TorchcalWarning, "uncentred_outcome", text, remedy)]
        if first_moment**2 > _MAX_SQUARED_MEAN_SHARE * observed_share * second_moment
        else []
    )


def level_order_concerns(column: pd.Series, labels: list[Any]) -> list[Concern]:
    """Return a concern if the labels leave the treated level in doubt. The row label "LATE" names no level."""
    reason = why_not_treated(labels, ordered=is_ordered(column.dtype))
    text = (
        f"The LATE and the first stage take {labels[1]!r} as the treated level of {column.name!r}, because {reason}. "
        f"If {labels[0]!r} is the treated level, their signs are reversed."
    )
    remedy = (
        f"To choose the treated level, pass the treatment as a comparison, such as treatment=data[{column.name!r}] == "
        f"{labels[0]!r}, or use an ordered categorical that has the treated level last."
    )
    return [] if reason is None else [Concern(TorchcalWarning, "ambiguous_treated_arm", text, remedy)]
