"""The reference distribution of some estimates, which turns their standard errors into intervals and p-values.

Everything here is on the host, and on the scale of inference, which is the log scale for ratios.
"""

from dataclasses import dataclass, replace

import numpy as np

from torchcal.estimates.distributions import format_df, t_quantile, tail_probability, two_sided_p_value
from torchcal.estimates.risks import RiskCombinations

# Implementation detail: a summary describes the reference distribution if a 95% limit lies further than this from the
# normal one, as a share of half the normal interval's length.
_NOTABLE_SHIFT = 0.02
# Implementation detail: a summary mentions the correction for skew if some estimate's skewness is larger than this.
_NOTABLE_SKEWNESS = 0.02
# Changes estimates: the coefficient of the squared statistic in Hall's transformation, for a skewness of 1. The value
# is Hall's 1/3, plus the amount that replaces his constant shift of 1/6 at the 95% level. Without that shift, every
# interval contains its estimate.
_HALL_COEFFICIENT = 1 / 3 + 1 / (6 * 1.96**2)
# Changes estimates: a correction for skew moves one limit outwards and the other inwards. A small sample's skewness is
# too noisy to justify the inward move, which therefore counts by half at this many degrees of freedom, and less with
# fewer. Chosen on the designs of benchmarks/studies/small_samples.py.
_DF_AT_HALF_INWARD_MOVE = 50
# Changes estimates: the correction for skew moves a limit outwards by at most this factor. Hall's transformation alone
# would go up to 4 when one outlier carries the variance, which lengthened intervals and covered no more often.
_MAX_STRETCH = 1.5


@dataclass(frozen=True, eq=False)
class Reference:
    """Some estimates, with the distribution that each one's error is referred to. Each array is `(terms,)`.

    Attributes:
        value: The estimates.
        std_error: The estimates' standard errors, as they are reported.
        scale: The standard errors that the intervals use, which are larger if the reported ones are biased downwards.
        df: The degrees of freedom of Student's t.
        skewness: The skewness of each estimate.
        risks: The terms that are linear combinations of risks, whose limits come from the risks' own. None if no term
            is one.
    """

    value: np.ndarray
    std_error: np.ndarray
    scale: np.ndarray
    df: np.ndarray
    skewness: np.ndarray
    risks: RiskCombinations | None = None

    @classmethod
    def normal(cls, value: np.ndarray, std_error: np.ndarray) -> "Reference":
        """Return the normal distribution with these standard errors."""
        return cls(value, std_error, std_error, np.full_like(value, np.inf), np.zeros_like(value))

    def for_simultaneous_intervals(self) -> "Reference":
        """Return a copy for simultaneous intervals, in which a risk has the wider of Wilson's and Jeffreys' limits."""
        return self if self.risks is None else replace(self, risks=replace(self.risks, are_simultaneous=True))

    def limits(self, tail: float) -> np.ndarray:
        """Return the limits `(terms, 2)` that each have the probability `tail` beyond them."""
        return self.limits_at(t_quantile(self.df, tail))

    def limits_at(self, critical: np.ndarray) -> np.ndarray:
        """Return the limits `(terms, 2)` at given critical values of Student's t."""
        limits = np.column_stack([self.value - self.scale * self._statistic_at(side * critical) for side in (1, -1)])
        if self.risks is not None:
            limits[self.risks.terms] = self.risks.limits(critical[self.risks.terms])
        return limits

    def p_values(self) -> np.ndarray:
        """Return two-sided p-values against 0. Each is one minus the level at which a limit of the interval is 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            critical = self._critical_at(self.value / self.scale)
        if self.risks is not None:
            critical[self.risks.terms] = self.risks.critical_at_zero()
        return two_sided_p_value(self.df, critical)

    def _curvature(self, side: np.ndarray) -> np.ndarray:
        """Return the coefficient a of Hall's (1992) transformation, for t statistics with the sign of `side`."""
        inward_share = 1 / (1 + (_DF_AT_HALF_INWARD_MOVE / self.df) ** 2)
        return _HALL_COEFFICIENT * self.skewness * np.where(side * self.skewness > 0, inward_share, 1)

    def _critical_at(self, statistic: np.ndarray) -> np.ndarray:
        """Transform t statistics T to `T + a T² + a² T³ / 3`, which removes their skew to first order."""
        # The transformation divides T by the largest stretch once `a T` has fallen to this value.
        lowest = ((12 / _MAX_STRETCH - 3) ** 0.5 - 3) / 2
        product = np.nan_to_num(self._curvature(statistic) * statistic).clip(min=lowest)
        return np.asarray(statistic * (1 + product + product**2 / 3))

    def _statistic_at(self, critical: np.ndarray) -> np.ndarray:
        """Return the t statistics that `_critical_at` maps to these critical values."""
        root = np.cbrt(1 + 3 * self._curvature(critical) * critical).clip(min=0)
        return np.asarray(critical * (3 / (root**2 + root + 1)).clip(max=_MAX_STRETCH))

    def possible_range(self) -> np.ndarray:
        """Return the range `(terms, 2)` that each term's limits stay in. The range is finite only for risks."""
        ends = np.tile([-np.inf, np.inf], (len(self.value), 1))
        if self.risks is not None:
            ends[self.risks.terms] = self.risks.possible_range()
        return ends

    def is_near_normal(self) -> bool:
        """Whether the 95% intervals are the normal ones, for all practical purposes."""
        tail = tail_probability(0.95)
        normal_limits = Reference.normal(self.value, self.std_error).limits(tail)
        shifts = np.abs(self.limits(tail) - normal_limits)
        return not (shifts > _NOTABLE_SHIFT * np.diff(normal_limits) / 2).any()


def describe_references(references: list[Reference]) -> list[str]:
    """Return a summary's line on the distributions behind its intervals, or no line if those are nearly normal."""
    references = [reference for reference in references if not reference.is_near_normal()]
    if not references:
        return []
    df = np.concatenate([reference.df for reference in references])
    fewest = df.min()
    methods = []
    if np.isfinite(fewest):
        methods.append(f"Student's t with {'at least ' if len(df) > 1 else ''}{format_df(fewest)} degrees of freedom")
    if any(reference.risks is not None for reference in references):
        methods.append("Wilson's limits for risks")
    if any((np.abs(reference.skewness) > _NOTABLE_SKEWNESS).any() for reference in references):
        methods.append("a correction for skew")
    return [f"Intervals and p-values use {', and '.join(methods)}."]
