"""Reads a panel's periods, and the period in which each row's unit was first treated."""

import math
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
# A number that is off a period by float32's rounding, and by less than this share of a step, is at that period.
_ROUNDING, _NEAR = 2.0**-23, 0.01


class Periods:
    """The distinct values of a column of times, in their order.

    Attributes:
        codes: Each row's period, from 0.
        names: The periods, as they are printed.
    """

    def __init__(self, column: pd.Series) -> None:
        require_complete(column, "Give those rows their period, or drop them.")
        self.codes, labels = read_levels(column, RowSums())
        self._index = _as_index(labels)
        if not (_kind(self._index) and self._index.is_monotonic_increasing):
            if not is_ordered(column.dtype):
                raise DataError(
                    f"The time {column.name!r} has no sure order: as text, '10' comes before '9'. Convert it with "
                    "pd.to_numeric or pd.to_datetime, or to an ordered categorical."
                )
            self._index = pd.CategoricalIndex(labels, dtype=column.dtype)
        self.names = [without_point_zero(text) for text in self._index.astype(str)]
        self._ticks = _ticks(self._index)
        self._steps = np.diff(self._ticks) if len(labels) > 1 else np.ones(1)

    @property
    def even(self) -> bool:
        """Whether the steps between them are alike."""
        return bool(self._steps.max() <= _EVEN * self._steps.min())

    def starts(self, column: pd.Series) -> np.ndarray:
        """Each row's start on the scale of the periods' numbers: 2.5 between two, and NEVER if it has none."""
        codes, labels = read_levels(column, RowSums())
        zero = _kind(self._index) == "number" and self._ticks[0] <= 0 <= self._ticks[-1]
        never = [math.inf] if zero else [0, math.inf]
        places = np.full(len(labels) + 1, float(NEVER))
        if dated := [j for j, label in enumerate(labels) if not (is_number(label) and label in never)]:
            places[dated] = self._places(self._comparable([labels[j] for j in dated], column.name))
        # A start soon after the end is a date like any other, and no code.
        if zero and 0 in labels and places[codes].max() < 2 * len(self.names):
            raise DataError(
                f"In {column.name!r}, 0 may mean the period 0 or never. Set it to NaN for the never treated. If there "
                "are none, add 1 to it and to the time."
            )
        return np.asarray(places[codes])

    def _comparable(self, labels: list[Any], name: Any) -> pd.Index:
        index, own = self._index, _as_index(labels)
        if isinstance(index, pd.CategoricalIndex) and own.isin(index.categories).all():
            return pd.CategoricalIndex(labels, dtype=index.dtype)
        if not _kind(own) or _kind(own) != _kind(index):
            raise DataError(
                f"The starts in {name!r}, such as {labels[-1]!r}, can't be placed among the periods, such as "
                f"{index.tolist()[0]!r}. Give them the time's type, and leave them missing for the never treated."
            )
        return own

    def _places(self, starts: pd.Index) -> np.ndarray:
        ticks, own = self._ticks, _ticks(starts)
        places = np.interp(own, ticks, np.arange(len(ticks)))
        nearest = ticks[places.round().astype(int)]
        slack = np.minimum(_ROUNDING * np.abs(nearest), _NEAR * self._steps.min()) * (_kind(starts) == "number")
        places += (own - ticks[-1]).clip(min=0) / self._steps.max()
        return np.where(np.abs(own - nearest) <= slack, places.round(), places.clip(max=NEVER))


def _as_index(labels: list[Any]) -> pd.Index:
    index = pd.Index([float(x) if is_number(x) and type(x) is not int else x for x in labels], tupleize_cols=False)
    times = as_times(index.to_series()) if index.dtype == object else None
    return index if times is None else pd.Index(times)


def _kind(index: pd.Index) -> str:
    """What values must share to be compared, or nothing if they have no order of their own."""
    if isinstance(index, pd.DatetimeIndex):
        return "date" if index.tz is None else "instant"
    if isinstance(index, pd.PeriodIndex):
        return str(index.dtype)
    return {"i": "number", "u": "number", "f": "number", "m": "duration"}.get(index.dtype.kind, "")


def _ticks(index: pd.Index) -> np.ndarray:
    """The values as numbers, on a scale that all of their kind share."""
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        index = index.as_unit("us")
    values = index.codes if isinstance(index, pd.CategoricalIndex) else getattr(index.array, "asi8", index)
    return np.asarray(values, dtype=np.float64)
