"""Conversions between confidence levels, critical values and p-values, under Student's t or the normal distribution."""

from collections.abc import Callable

import numpy as np
from scipy import special

from torchcal.errors import DataError

# Implementation detail: the search for the critical value behind a p-value covers the natural logarithms from minus
# this value to plus this value.
_LOG_CRITICAL_RANGE = 32.0
# Implementation detail: that search halves its range this many times, which leaves 14 correct digits.
_BISECTIONS = 52


def tail_probability(level: float, sides: int = 2) -> float:
    """Return the probability beyond each limit of a one-sided or two-sided interval at a confidence level."""
    if not 0 < level < 1:
        raise DataError(f"level={level!r} must lie between 0 and 1, as 0.95 does.")
    return (1 - level) / sides


def t_quantile(df: np.ndarray, tail: float) -> np.ndarray:
    """Return the value that Student's t exceeds with probability `tail`. An infinite `df` gives the normal value."""
    return np.where(np.isinf(df), special.ndtri(1 - tail), -special.stdtrit(df, tail))


def two_sided_p_value(df: np.ndarray, statistic: np.ndarray) -> np.ndarray:
    """Return the two-sided p-value under Student's t, or under the normal distribution if `df` is infinite."""
    return 2 * np.where(np.isinf(df), special.ndtr(-np.abs(statistic)), special.stdtr(df, -np.abs(statistic)))


def critical_value_reaching(targets: np.ndarray, distance_at: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the critical values at which intervals just reach `targets`, which are distances from their estimates.

    `distance_at` gives the distance to each interval's limit, and must increase with the critical value.
    """
    log_critical, step = np.zeros(len(targets)), _LOG_CRITICAL_RANGE / 2
    for _ in range(_BISECTIONS):
        log_critical += np.where(distance_at(np.exp(log_critical)) >= targets, -step, step)
        step /= 2
    return np.exp(log_critical)


def format_df(df: float) -> str:
    """Format degrees of freedom, which need not be whole numbers."""
    return f"{df:.1f}" if df < 10 else f"{df:,.0f}"
