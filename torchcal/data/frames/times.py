"""Reads survival data: the follow-up times and the horizons."""

from typing import Any

import numpy as np
import pandas as pd

from torchcal.data.frames.columns import as_numbers, as_times, require_complete
from torchcal.data.frames.containers import to_numpy
from torchcal.errors import DataError, describe_row

# Decides an error: the largest number of horizons that one call accepts. For risks at more times than this, use a
# survival fit's `curves()`.
_MAX_HORIZONS = 50
# Changes estimates: follow-up times within this relative distance of each other, or of a horizon, are treated as equal.
# The value allows for times that were computed as differences, and for 0.7 in float32 being less than 0.7 in float64.
_MAX_RELATIVE_ROUNDING = 1e-7
# Changes estimates: the corresponding distance if all the times are float32 numbers, which is a few of their steps.
_MAX_FLOAT32_ROUNDING = 1e-6
# Changes estimates: follow-up times that differ by this share of the last horizon are treated as equal, however small
# they are. A difference of two equal dates can come out just above or below 0.
_MAX_ROUNDING_NEAR_ZERO = 1e-11


def _as_follow_up_times(column: pd.Series) -> np.ndarray | None:
    """Return numbers as they are and durations in days. Return None for anything else, such as dates or booleans."""
    times = as_times(column)
    return None if column.dtype.kind == "b" or (times is not None and times.dtype.kind == "M") else as_numbers(column)


def read_times(column: pd.Series, horizons: np.ndarray) -> np.ndarray:
    """Return each row's time from the start to the end of its follow-up. Durations are converted to days.

    Times that differ only by floating-point rounding, from each other, from 0 or from a horizon, are made equal.
    """
    require_complete(column, "Give every row the time at which it was last seen, or drop those rows.")
    values = _as_follow_up_times(column)
    if values is None:
        if as_times(column) is not None:
            raise DataError(f"The time {column.name!r} holds dates. Subtract each row's start, to get durations.")
        raise DataError(f"The time {column.name!r} holds no numbers or durations. Convert it with pd.to_numeric.")
    values = _merge_rounding_errors(values, horizons)
    negative = values < 0
    if negative.any():
        raise DataError(
            f"The time {column.name!r} has {negative.sum():,} negative values, the first in "
            f"{describe_row(column.index[negative.argmax()])}. Count from the start of follow-up, or drop those rows."
        )
    return values


def _merge_rounding_errors(times: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """Give one value to each group of nearly equal times: a horizon or 0 if the group has one, or else its smallest."""
    anchors = np.r_[0, horizons]
    distinct, codes = np.unique(np.r_[anchors, times], return_inverse=True)
    is_float32 = np.array_equal(times, times.clip(max=np.finfo(np.float32).max).astype(np.float32))
    relative_rounding = _MAX_FLOAT32_ROUNDING if is_float32 else _MAX_RELATIVE_ROUNDING
    # Whole numbers are exact, however large they are.
    tolerance = np.minimum(relative_rounding * np.abs(distinct) + _MAX_ROUNDING_NEAR_ZERO * horizons[-1], 0.5)
    starts_group = np.diff(distinct, prepend=-np.inf) > tolerance
    group, first = starts_group.cumsum() - 1, np.flatnonzero(starts_group)
    merged = distinct[first]
    merged[group[codes[: len(anchors)]]] = anchors
    # In a very large sample, distinct times can form a long chain of small steps, which is left as it is.
    result = np.where(np.abs(merged[group] - distinct) <= 2 * tolerance, merged[group], distinct)
    return np.asarray(result[codes[len(anchors) :]])


def read_horizons(horizons: Any, argument: str = "horizons") -> np.ndarray:
    """Return one or several horizons as an increasing array, in the same unit as `read_times`."""
    horizon_list = list(horizons) if isinstance(horizons, list | tuple) else np.atleast_1d(to_numpy(horizons))
    if any(np.ndim(horizon) for horizon in horizon_list):
        raise DataError(f"{argument} has more than one dimension. Give a flat list, as from np.ravel({argument}).")
    values = _as_follow_up_times(pd.Series(horizon_list, name=argument))
    if values is None or not len(values) or not (np.diff(values, prepend=0) > 0).all():
        raise DataError(f"{argument} must be positive and increasing numbers or durations, such as [30, 180].")
    if len(values) > _MAX_HORIZONS:
        raise DataError(f"There are {len(values):,} {argument}. Give at most {_MAX_HORIZONS}, and see curves().")
    return values
