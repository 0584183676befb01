"""Reads a panel's periods, and the period in which each row's unit was first treated."""

import math
from typing import Any

import numpy as np
import pandas as pd

from torchcal.data.frames.columns import as_times, is_number, is_ordered, require_complete
from torchcal.data.frames.names import strip_point_zero
from torchcal.data.frames.roles import read_levels
from torchcal.errors import DataError
from torchcal.runtime.sums import RowSums

# Implementation detail: the code for the first treated period of never-treated units. It is after every period.
NEVER = 2**30
# Decides a warning: a panel's periods count as evenly spaced if the longest step between them is at most this multiple
# of the shortest. The value lets months of 28 to 31 days pass.
_MAX_EVEN_STEP_RATIO = 1.11
# Changes estimates: a numeric first treated period is taken to equal the nearest period if their relative difference is
# at most this, which is the rounding error of float32, and the difference is also a small share of a step.
_MAX_RELATIVE_ROUNDING = 2.0**-23
# Changes estimates: a numeric first treated period that differs from the nearest period by a rounding error is taken to
# equal that period only if the difference is at most this share of the shortest step between periods.
_MAX_ROUNDING_SHARE_OF_STEP = 0.01
# Decides a warning: a panel's periods are taken to be calendar years if they are whole numbers in this range. A start
# in a year between two of them is then inside neither period.
_CALENDAR_YEARS = 1500, 2200
# Decides a warning: dates within this many days of a month's end, such as its last business day, label the time before.
_MAX_DAYS_TO_MONTH_END = 3


class Periods:
    """The distinct values of a panel's time column, in time order.

    Attributes:
        codes: Each row's period number, counting from 0.
        names: The periods' labels, as they are printed.
    """

    def __init__(self, column: pd.Series) -> None:
        require_complete(column, "Give those rows their period, or drop them.")
        self.codes, labels = read_levels(column, RowSums())
        self._index = _as_index(labels)
        if not (_time_kind(self._index) and self._index.is_monotonic_increasing):
            if not is_ordered(column.dtype):
                raise DataError(
                    f"The time {column.name!r} has no reliable order: as text, '10' comes before '9'. Convert it with "
                    "pd.to_numeric or pd.to_datetime, or to an ordered categorical."
                )
            self._index = pd.CategoricalIndex(labels, dtype=column.dtype)
        self.names = [strip_point_zero(text) for text in self._index.astype(str)]
        self._numeric_times = _as_numeric_times(self._index)
        self._steps = np.diff(self._numeric_times) if len(labels) > 1 else np.ones(1)

    @property
    def evenly_spaced(self) -> bool:
        """Whether the steps between consecutive periods are about equal."""
        return bool(self._steps.max() <= _MAX_EVEN_STEP_RATIO * self._steps.min())

    def first_treated_periods(self, column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's first treated period as a period number, or `NEVER` if its unit is never treated.

        A start between two periods gets a fractional number, such as 2.5. The second result says whether each row's
        start seems to fall inside the earlier of those periods.
        """
        codes, labels = read_levels(column, RowSums())
        zero_in_range = _time_kind(self._index) == "number" and self._numeric_times[0] <= 0 <= self._numeric_times[-1]
        never_values = [math.inf] if zero_in_range else [0, math.inf]
        positions = np.full(len(labels) + 1, float(NEVER))
        treated_labels = [j for j, label in enumerate(labels) if not (is_number(label) and label in never_values)]
        is_inside = np.zeros(len(positions), dtype=bool)
        if treated_labels:
            starts = self._as_comparable_index([labels[j] for j in treated_labels], column.name)
            positions[treated_labels] = self._period_positions(starts)
            is_inside[treated_labels] = self._fall_inside_periods(starts, positions[treated_labels])
        # 0 is ambiguous unless another value marks the never treated. A start soon after the last period is an ordinary
        # date, and not such a marker.
        if zero_in_range and 0 in labels and positions[codes].max() < 2 * len(self.names):
            raise DataError(
                f"In {column.name!r}, 0 may mean the period 0 or never treated. Set it to NaN for the never treated. "
                "If no unit is never treated, add 1 to this column and to the time."
            )
        return positions[codes], is_inside[codes]

    def _fall_inside_periods(self, starts: pd.Index, positions: np.ndarray) -> np.ndarray:
        """Return whether each start lies after a period's label, and within the time that the label seems to cover.

        A label that is the end of a month covers the time before it. Calendar years, every other whole number, pandas
        periods and categories cover only themselves, so a start in 2001 lies between waves of 2000 and 2002.
        """
        index, period_times, start_times = self._index, self._numeric_times, _as_numeric_times(starts)
        earlier = positions.astype(np.int64).clip(0, len(period_times) - 1)
        offset = start_times - period_times[earlier]
        is_inside = (positions % 1 > 0) & (offset < _MAX_EVEN_STEP_RATIO * self._steps.min())
        if isinstance(index, pd.DatetimeIndex):
            # Months differ in length, so the next month's label can come less than the longest step after the last.
            is_next_label = (offset >= self._steps.min()) & (
                (starts.day == index[earlier].day) | (offset >= self._steps.max())
            )
            return np.asarray(
                is_inside & ~is_next_label & ~(index.days_in_month - index.day <= _MAX_DAYS_TO_MONTH_END).all()
            )
        are_waves = _time_kind(index) == "number" and (
            np.isin(period_times, range(*_CALENDAR_YEARS)).all() or self._steps.min() == 2
        )
        if are_waves or isinstance(index, pd.PeriodIndex | pd.CategoricalIndex):
            is_inside &= start_times % 1 > 0
        return np.asarray(is_inside & (offset < self._steps.min()))

    def _as_comparable_index(self, labels: list[Any], name: Any) -> pd.Index:
        """Return first treated periods as an index that can be compared with the periods, or raise if they can't be."""
        index = self._index
        starts = _as_index(labels)
        if isinstance(index, pd.CategoricalIndex) and starts.isin(index.categories).all():
            return pd.CategoricalIndex(labels, dtype=index.dtype)
        if not _time_kind(starts) or _time_kind(starts) != _time_kind(index):
            raise DataError(
                f"The starts in {name!r}, such as {labels[-1]!r}, can't be placed among the periods, such as "
                f"{index.tolist()[0]!r}. Give them the same type as the time column, and leave them missing for the "
                "never treated."
            )
        return starts

    def _period_positions(self, starts: pd.Index) -> np.ndarray:
        """Convert times to period numbers, interpolating between periods and extrapolating after the last one."""
        period_times, start_times = self._numeric_times, _as_numeric_times(starts)
        positions = np.interp(start_times, period_times, np.arange(len(period_times)))
        nearest = period_times[positions.round().astype(int)]
        tolerance = np.zeros_like(nearest)
        if _time_kind(starts) == "number":
            tolerance = np.minimum(
                _MAX_RELATIVE_ROUNDING * np.abs(nearest), _MAX_ROUNDING_SHARE_OF_STEP * self._steps.min()
            )
        positions += (start_times - period_times[-1]).clip(min=0) / self._steps.max()
        return np.where(np.abs(start_times - nearest) <= tolerance, positions.round(), positions.clip(max=NEVER))


def _as_index(labels: list[Any]) -> pd.Index:
    """Return labels as a pandas index, with a numeric or time dtype if they allow one."""
    index = pd.Index([float(x) if is_number(x) and type(x) is not int else x for x in labels], tupleize_cols=False)
    times = as_times(index.to_series()) if index.dtype == object else None
    return index if times is None else pd.Index(times)


def _time_kind(index: pd.Index) -> str:
    """Return the kind of values in an index, or "" if they have no natural order. Only like kinds can be compared."""
    if isinstance(index, pd.DatetimeIndex):
        return "date" if index.tz is None else "instant"
    if isinstance(index, pd.PeriodIndex):
        return str(index.dtype)
    return {"i": "number", "u": "number", "f": "number", "m": "duration"}.get(index.dtype.kind, "")


def _as_numeric_times(index: pd.Index) -> np.ndarray:
    """Return an index's values as floats, on a scale that is shared by all values of the same kind."""
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index = index.as_unit("us")
    values = index.codes if isinstance(index, pd.CategoricalIndex) else getattr(index.array, "asi8", index)
    return np.asarray(values, dtype=np.float64)
