"""Confidence sets for a ratio whose denominator may be near zero."""

import math
from dataclasses import dataclass

from scipy import special

from torchcal.diagnostics.summary import format_to_std_error
from torchcal.estimates.distributions import t_quantile, tail_probability
from torchcal.estimates.estimates import Estimates


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """A confidence set that is a union of closed intervals. `value in confidence_set` tests whether it has a value.

    Attributes:
        intervals: One or two pairs of lower and upper limits, which may be infinite.
        level: The confidence level.
    """

    intervals: tuple[tuple[float, float], ...]
    level: float

    @property
    def bounded(self) -> bool:
        """Whether the set is one finite interval."""
        return all(math.isfinite(limit) for interval in self.intervals for limit in interval)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        std_error = (self.intervals[0][1] - self.intervals[0][0]) / (2 * special.ndtri((1 + self.level) / 2))
        pieces = " and ".join(
            f"[{format_to_std_error(low, std_error)}, {format_to_std_error(high, std_error)}]"
            for low, high in self.intervals
        )
        shape = "unbounded, in two pieces" if len(self.intervals) > 1 else "unbounded"
        remark = "" if self.bounded else f" ({shape}: the first stage is not significantly different from zero)"
        return f"{100 * self.level:g}% confidence set: {pieces}{remark}"


def ratio_confidence_set(pair: Estimates, level: float) -> ConfidenceSet:
    """Return Fieller's confidence set for the ratio of the two terms of `pair`.

    The set holds each θ at which `numerator − θ · denominator` is not significantly different from 0. The critical
    value is that of Student's t for this difference at the estimated θ.
    """
    numerator, denominator = pair.estimate.tolist()
    reference = pair.contrast([denominator, -numerator])._reference
    widening = (reference.scale / reference.std_error).item() if reference.std_error > 0 else 1.0
    critical = widening * t_quantile(reference.df, tail_probability(level)).item()
    (numerator_variance, covariance), (_, denominator_variance) = (critical**2 * pair.vcov()).tolist()
    # The set is where a θ² − 2 b θ + c ≤ 0. It always holds the estimate, so it is never empty.
    a = denominator**2 - denominator_variance
    b = numerator * denominator - covariance
    c = numerator**2 - numerator_variance
    discriminant = b**2 - a * c
    if a <= 0 and discriminant <= 0:
        return ConfidenceSet(((-math.inf, math.inf),), level)
    if a == 0:
        return ConfidenceSet(((c / (2 * b), math.inf) if b > 0 else (-math.inf, c / (2 * b)),), level)
    low, high = sorted((b + sign * math.sqrt(max(discriminant, 0))) / a for sign in (-1, 1))
    return ConfidenceSet(((low, high),) if a > 0 else ((-math.inf, low), (high, math.inf)), level)
