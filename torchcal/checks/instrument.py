"""Judges an analysis with an instrument."""

import torch

from torchcal.errors import Concern, DataError, TorchcalWarning, WeakInstrumentWarning
from torchcal.estimates.estimates import Estimates
from torchcal.study.arms import Uptake
from torchcal.study.study import Study

_WEAK_F = 10


def require_compliers(study: Study, uptake: Uptake, first: Estimates, rates: list[float]) -> None:
    """Raise if the first stage is zero, given the treated share at each level of the instrument."""
    unmoved = abs(rates[1] - rates[0]) < 1e-12
    if abs(float(first.estimate)) <= (0.1 if unmoved else 1e-6) * float(first.std_error):
        raise DataError(
            f"The instrument {study.name!r} never moves the treatment {uptake.name!r}: the treated share is the same "
            "at both of its levels, so there are no compliers. Check both columns."
        )


def strength_concerns(study: Study, uptake: Uptake, first: Estimates) -> list[Concern]:
    """Warn of a weak first stage."""
    strength = float(first.estimate / first.std_error) ** 2
    text = (
        f"The instrument {study.name!r} is weak (first-stage F = {strength:.2g}), so the LATE's "
        "standard error and interval can mislead."
    )
    term = "" if len(uptake.seen) == 2 else f"term={uptake.labels[uptake.seen[0]]!r}"
    return (
        [Concern(WeakInstrumentWarning, text, f"Report robust_confint({term}) instead.")] if strength < _WEAK_F else []
    )


def origin_concerns(study: Study, uptake: Uptake) -> list[Concern]:
    """Warn of an outcome far from 0, in a fit whose loss depends on its origin."""
    assert study.outcome is not None
    seen = torch.isin(uptake.taken, uptake.taken.new_tensor(uptake.seen))
    share, total, squares = study.sampling.mean(torch.stack([seen * study.outcome**power for power in range(3)], dim=1))
    text = (
        "The outcome's mean is far from 0, and with a number for its penalty the estimate depends on that origin and "
        "can be badly off."
    )
    remedy = "Subtract the mean from the outcome, or leave its penalty to cross-validation."
    return [Concern(TorchcalWarning, text, remedy)] if total**2 > 0.9 * share * squares else []
