"""Confidence sets for a ratio whose denominator may be near zero."""

import math
from dataclasses import dataclass

from torchcal.diagnostics.summary import rounded
from torchcal.estimates.estimates import Estimates, critical_value


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """A union of closed intervals. `value in confidence_set` tells whether it holds a value.

    Attributes:
        intervals: One or two pairs of limits, which may be infinite.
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
        error = (self.intervals[0][1] - self.intervals[0][0]) / (2 * critical_value(self.level))
        pieces = " and ".join(f"[{rounded(low, error)}, {rounded(high, error)}]" for low, high in self.intervals)
        shape = "unbounded, in two pieces" if len(self.intervals) > 1 else "unbounded"
        remark = "" if self.bounded else f" ({shape}: the first stage can't be told from zero)"
        return f"{100 * self.level:g}% confidence set: {pieces}{remark}"


def ratio_confidence_set(pair: Estimates, level: float) -> ConfidenceSet:
    """The values θ at which `numerator − θ · denominator` is not significantly different from 0 (Fieller's method)."""
    top, bottom = pair.estimate.tolist()
    (top_variance, covariance), (_, bottom_variance) = (critical_value(level) ** 2 * pair.vcov()).tolist()
    # The set is where a θ² − 2 b θ + c ≤ 0. It always holds the estimate, so it is never empty.
    a, b, c = bottom**2 - bottom_variance, top * bottom - covariance, top**2 - top_variance
    discriminant = b**2 - a * c
    if a <= 0 and discriminant <= 0:
        return ConfidenceSet(((-math.inf, math.inf),), level)
    if a == 0:
        return ConfidenceSet(((c / (2 * b), math.inf) if b > 0 else (-math.inf, c / (2 * b)),), level)
    low, high = sorted((b + sign * math.sqrt(max(discriminant, 0))) / a for sign in (-1, 1))
    return ConfidenceSet(((low, high),) if a > 0 else ((-math.inf, low), (high, math.inf)), level)
