"""Encodes containers, labels, arrays and pandas objects as the name of a type and a list of simpler parts."""

import datetime
import decimal
import uuid
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcal.data.frames.names import SourceColumn
from torchcal.errors import Concern, DataError, TorchcalWarning
from torchcal.nn.families import FAMILIES, Family
from torchcal.runtime.sums import DetachedRowSums, RowSums
from torchcal.storage.records import UnknownContent

# The types of label that are saved as text: each one's class, and the function that parses the text.
_AS_TEXT: dict[str, tuple[type, Any]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


def decompose(value: Any) -> tuple[str, list[Any]]:
    """Return the name of a value's type, and the arguments from which its entry in `BUILDERS` rebuilds the value."""
    if isinstance(value, SourceColumn):
        return "origin", list(value)
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, dict):
        return "dict", list(value.items())
    if isinstance(value, Concern):
        return "warning", [value.category.__name__, value.code, value.finding, value.remedy]
    if isinstance(value, Family):
        return "family", [value.name]
    if isinstance(value, RowSums):
        return "sums", [isinstance(value, DetachedRowSums) or value.is_distributed]
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf":
            return "label array", [value.ravel().tolist(), list(value.shape), value.dtype.str]
        return "array", [torch.from_numpy(value.copy())]
    if isinstance(value, pd.DataFrame):
        return "frame", [value.index, *((key, pd.Index(column)) for key, column in value.items())]
    if isinstance(value, pd.Series):
        return "series", [value.index, pd.Index(value)]
    if isinstance(value, pd.Index):
        kind, parts = _decompose_index(value)
        try:  # Fail now, rather than write a file that can't be loaded.
            BUILDERS[kind](*parts)
        except (KeyError, TypeError, ValueError) as error:
            raise DataError(f"An index of dtype {value.dtype} can't be saved. Fit after reset_index().") from error
        return kind, parts
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if isinstance(value, pd.Period):
        return "period", [value.ordinal, value.freqstr]
    if value is pd.NA or value is pd.NaT:
        return "missing", [value is pd.NaT]
    if isinstance(value, bytes):
        return "bytes", [value.hex()]
    for name, (label_class, _) in _AS_TEXT.items():
        if isinstance(value, label_class):
            return name, [str(pd.Timedelta(value) if name == "timedelta" else value)]
    raise DataError(f"A label of type {type(value).__name__} can't be saved. Convert the labels to text and fit again.")


def _decompose_index(index: pd.Index) -> tuple[str, list[Any]]:
    """Return the name of a pandas index's type, and the arguments of its entry in `BUILDERS`."""
    if isinstance(index, pd.RangeIndex):
        return "range index", [index.start, index.stop, index.step, index.name]
    if isinstance(index, pd.MultiIndex):
        return "multi index", [index.get_level_values(level) for level in range(index.nlevels)]
    if isinstance(index, pd.CategoricalIndex):
        return "categorical index", [index.codes, index.categories, index.ordered, index.name]
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz)
        return "time index", [index.asi8, index.unit, zone, index.freqstr, index.name]
    if isinstance(index, pd.TimedeltaIndex):
        return "duration index", [index.asi8, index.unit, index.freqstr, index.name]
    numeric = isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf"
    return "index", [index.to_numpy() if numeric else index.tolist(), str(index.dtype), index.name]


def _build_time_index(ticks: np.ndarray, unit: str, zone: str | None, frequency: str | None, name: Any) -> pd.Index:
    """Rebuild a `DatetimeIndex` from its integer ticks, which are in UTC if it has a time zone."""
    index = pd.DatetimeIndex(ticks.view(f"datetime64[{unit}]"), name=name)
    return pd.DatetimeIndex(index if zone is None else index.tz_localize("UTC").tz_convert(zone), freq=frequency)


def _build_concern(category: str, *parts: Any) -> Concern:
    """Rebuild a `Concern`. A warning class from a later release becomes `TorchcalWarning`, so the message is kept."""
    categories: list[type[TorchcalWarning]] = [TorchcalWarning]
    for kind in categories:
        categories += kind.__subclasses__()
    return Concern(next((kind for kind in categories if kind.__name__ == category), TorchcalWarning), *parts)


def _find_family(name: str) -> Family:
    """Return the outcome family with this name, or raise if this release doesn't have it."""
    if name not in FAMILIES:
        raise UnknownContent(f"the family {name!r}")
    return FAMILIES[name]


# By the name of a type: the function that rebuilds a value from its decoded parts.
BUILDERS: dict[str, Any] = {
    "tuple": lambda *items: items,
    "dict": lambda *items: dict(items),
    "warning": _build_concern,
    "family": _find_family,
    "origin": SourceColumn,
    "sums": lambda detached: DetachedRowSums() if detached else RowSums(),
    "array": lambda tensor: tensor.cpu().numpy(),
    "label array": lambda items, shape, dtype: np.fromiter(items, object).astype(dtype).reshape(shape),
    "frame": lambda index, *items: pd.DataFrame({key: values.array for key, values in items}, index),
    "series": lambda index, values: pd.Series(values.array, index, name=values.name),
    "interval": pd.Interval,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "missing": lambda time: pd.NaT if time else pd.NA,
    "bytes": bytes.fromhex,
    "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi index": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "categorical index": lambda codes, levels, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, levels, ordered), name=name
    ),
    "time index": _build_time_index,
    "duration index": lambda ticks, unit, frequency, name: pd.TimedeltaIndex(
        ticks.view(f"timedelta64[{unit}]"), freq=frequency, name=name
    ),
    "index": lambda values, dtype, name: pd.Index(values, dtype=dtype, name=name, tupleize_cols=False),
} | {name: read for name, (_, read) in _AS_TEXT.items()}
