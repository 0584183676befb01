"""Reads a panel's periods, and the period in which each row's unit was first treated."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchcal.data.frames.columns import as_times, is_number, is_ordered, require_complete
from torchcal.data.frames.names import without_point_zero
from torchcal.data.frames.roles import read_levels
from torchcal.errors import DataError
from torchcal.runtime.sums import RowSums

# The start of the never treated, which is after every period.
NEVER = 2**30
# Steps are even if the longest is within this many times the shortest, as 31 days are of 28.
_EVEN = 1.11


def read_periods(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Each row's period, from 0, and the periods in their order."""
    require_complete(column, "Give those rows their period, or drop them.")
    codes, labels = read_levels(column, RowSums())
    periods = pd.Index(labels, tupleize_cols=False)
    if periods.dtype == object and (times := as_times(periods.to_series())) is not None:
        periods = pd.Index(times)
    if (periods.dtype.kind in "iufmM" or isinstance(periods, pd.PeriodIndex)) and periods.is_monotonic_increasing:
        return codes, periods
    if is_ordered(column.dtype):
        return codes, pd.CategoricalIndex(labels, dtype=column.dtype)
    raise DataError(
        f"The time {column.name!r} has no sure order: as text, '10' comes before '9'. Convert it with pd.to_numeric or "
        "pd.to_datetime, or to an ordered categorical."
    )


def period_names(periods: pd.Index) -> list[str]:
    """As they are printed."""
    return [without_point_zero(text) for text in periods.astype(str)]


def are_even(periods: pd.Index) -> bool:
    """Whether the steps between the periods are alike."""
    ticks = periods.codes if isinstance(periods, pd.CategoricalIndex) else periods.array
    steps = np.diff(np.asarray(getattr(ticks, "asi8", ticks), dtype=np.float64))
    return bool(steps.max(initial=0) <= _EVEN * steps.min(initial=math.inf))


def read_starts(column: pd.Series, periods: pd.Index) -> np.ndarray:
    """Each row's first treated period, or NEVER. A start between two periods moves to the later."""
    codes, labels = read_levels(column, RowSums())
    starts = np.array([*(_place(label, periods, column.name) for label in labels), NEVER])[codes]
    if any(is_number(label) and label == 0 for label in labels) and NEVER not in starts:
        raise DataError(
            f"In {column.name!r}, 0 may mean the period 0 or never. Set it to NaN for the never treated. If there are "
            "none, add 1 to it and to the time."
        )
    return starts


def _place(label: Any, periods: pd.Index, name: Any) -> int:
    numeric, levels = periods.dtype.kind in "iuf", isinstance(periods, pd.CategoricalIndex)
    has_zero = periods[0] <= 0 <= periods[-1] if numeric else levels and 0 in periods
    if is_number(label) and (label == math.inf or (label == 0 and not has_zero)):
        return NEVER
    with suppress(TypeError, ValueError, KeyError):
        if levels or is_number(label) == numeric:
            point = pd.Timestamp(label) if isinstance(periods, pd.DatetimeIndex) else label
            place = len(periods) if not levels and point > periods[-1] else int(periods.searchsorted(point))
            return place if place < len(periods) else NEVER
    raise DataError(
        f"The start {label!r} in {name!r} can't be placed among the periods, such as {periods[0]!r}. Give the starts "
        "the time's type, and leave them missing for the never treated."
    )
