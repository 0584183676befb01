"""Judges an analysis with an instrument."""

from typing import Any

import pandas as pd
import torch

from torchcal.analyses.late.uptake import Uptake
from torchcal.checks.labels import why_not_treated
from torchcal.data.frames.columns import is_ordered
from torchcal.errors import Concern, DataError, TorchcalWarning, WeakInstrumentWarning
from torchcal.estimates.estimates import Estimates
from torchcal.estimates.sampling import Sampling

_WEAK_F = 10


def require_compliers(instrument: str, uptake: Uptake, first: Estimates, rates: list[float]) -> None:
    """Raise if the first stage is zero, given the treated share at each level of the instrument."""
    unmoved = abs(rates[1] - rates[0]) < 1e-12
    if abs(float(first.estimate)) <= (0.1 if unmoved else 1e-6) * float(first.std_error):
        raise DataError(
            f"The instrument {instrument!r} never moves the treatment {uptake.name!r}: the treated share is the same "
            "at both of its levels, so there are no compliers. Check both columns."
        )


def strength_concerns(instrument: str, uptake: Uptake, first: Estimates) -> list[Concern]:
    """Warn of a weak first stage."""
    strength = float(first.estimate / first.std_error) ** 2
    text = (
        f"The instrument {instrument!r} is weak (first-stage F = {strength:.2g}), so the LATE's "
        "standard error and interval can mislead."
    )
    term = "" if len(uptake.seen) == 2 else f"term={uptake.labels[uptake.seen[0]]!r}"
    return (
        [Concern(WeakInstrumentWarning, text, f"Report robust_confint({term}) instead.")] if strength < _WEAK_F else []
    )


def origin_concerns(sampling: Sampling, outcome: torch.Tensor, uptake: Uptake) -> list[Concern]:
    """Warn of an outcome far from 0, in a fit whose loss depends on its origin."""
    seen = torch.isin(uptake.taken, uptake.taken.new_tensor(uptake.seen))
    share, total, squares = sampling.mean(torch.stack([seen * outcome**power for power in range(3)], dim=1))
    text = (
        "The outcome's mean is far from 0, and with a number for its penalty the estimate depends on that origin and "
        "can be badly off."
    )
    remedy = "Subtract the mean from the outcome, or leave its penalty to cross-validation."
    return [Concern(TorchcalWarning, text, remedy)] if total**2 > 0.9 * share * squares else []


def level_order_concerns(column: pd.Series, labels: list[Any]) -> list[Concern]:
    """The LATE's term doesn't show which level is subtracted from which."""
    why = why_not_treated(labels, ordered=is_ordered(column.dtype))
    text = (
        f"The LATE and the first stage take {labels[1]!r} as the treated level of {column.name!r}, because {why}. If "
        f"{labels[0]!r} is, their signs are reversed."
    )
    remedy = (
        f"Settle it with treatment=data[{column.name!r}] == the treated level, or with an ordered categorical that has "
        "it last."
    )
    return [Concern(TorchcalWarning, text, remedy)] * (why is not None)
