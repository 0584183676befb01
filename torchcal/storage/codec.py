"""Turns a fit into tensors and plain containers, and back.

Plain values and lists stand for themselves. Everything else is a dict with a `"type"`.
"""

import copy
import dataclasses
import datetime
import decimal
import uuid
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.formula import Formula
from torchcal.errors import DataError
from torchcal.nn import MLP, Interactions, LinearSpline
from torchcal.nn.learned import Predictor, Standardize
from torchcal.optim import Path
from torchcal.optim.design import Design, StoredDesign
from torchcal.optim.sums import Detached, RowSums
from torchcal.study.training import LearnedMap

# Labels that are saved as text: their class, and how to read them back.
_AS_TEXT: dict[str, tuple[type, Any]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}
_NAMED_MAPS = {"Interactions": (Interactions, ("min_count",)), "LinearSpline": (LinearSpline, ("knots", "columns"))}


class Encoder:
    """Encodes one fit. A dataclass that it refers to twice is stored once."""

    def __init__(self) -> None:
        self._seen: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        """The tree of any value that a fit can hold."""
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.array([value])[0]
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, Tensor):
            # A view would bring its whole storage along.
            return value.detach().cpu().clone() if value._base is not None else value.detach().cpu()
        if isinstance(value, torch.nn.Module):
            return _encode_map(value)
        if dataclasses.is_dataclass(value):
            if id(value) in self._seen:
                return {"type": "same", "number": self._seen[id(value)]}
            number = self._seen[id(value)] = len(self._seen)
            fields = {field.name: self.encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
            return {"type": "record", "class": type(value).__name__, "number": number, "fields": fields}
        kind, parts = _take_apart(value)
        return {"type": kind, "parts": self.encode(parts)}


def _take_apart(value: Any) -> tuple[str, list[Any]]:
    """A type's name, and the arguments of its entry in `_BUILDERS`."""
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, dict):
        return "dict", list(value.items())
    if isinstance(value, Design):
        return "design", [value.whole()]
    if isinstance(value, RowSums):
        return "sums", [isinstance(value, Detached) or value.group is not None]
    if isinstance(value, np.ndarray):
        return "array", [torch.from_numpy(value.copy())]
    if isinstance(value, pd.DataFrame):
        return "frame", [(key, pd.Index(column)) for key, column in value.items()]
    if isinstance(value, pd.Index):
        kind, parts = _take_index_apart(value)
        try:  # Better an error now than a file that won't open.
            _BUILDERS[kind](*parts)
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


def _take_index_apart(index: pd.Index) -> tuple[str, list[Any]]:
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


def _time_index(ticks: np.ndarray, unit: str, zone: str | None, frequency: str | None, name: Any) -> pd.Index:
    index = pd.DatetimeIndex(ticks.view(f"datetime64[{unit}]"), name=name)
    return pd.DatetimeIndex(index if zone is None else index.tz_localize("UTC").tz_convert(zone), freq=frequency)


_BUILDERS: dict[str, Any] = {
    "tuple": lambda *items: items,
    "dict": lambda *items: dict(items),
    "design": StoredDesign,
    "sums": lambda detached: Detached() if detached else RowSums(),
    "array": lambda tensor: tensor.cpu().numpy(),
    "frame": lambda *items: pd.DataFrame({key: values.array for key, values in items}),
    "interval": pd.Interval,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "missing": lambda time: pd.NaT if time else pd.NA,
    "bytes": bytes.fromhex,
    "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi index": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "categorical index": lambda codes, levels, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, levels, ordered), name=name
    ),
    "time index": _time_index,
    "duration index": lambda ticks, unit, frequency, name: pd.TimedeltaIndex(
        ticks.view(f"timedelta64[{unit}]"), freq=frequency, name=name
    ),
    "index": lambda values, dtype, name: pd.Index(values, dtype=dtype, name=name, tupleize_cols=False),
} | {name: read for name, (_, read) in _AS_TEXT.items()}


class Decoder:
    """Decodes one fit, making no dataclass but the `records`. `template` is the architecture of a user's map."""

    def __init__(self, records: Iterable[type], device: torch.device, template: torch.nn.Module | None) -> None:
        self._records = {record.__name__: record for record in records}
        self._device, self._template = device, template
        self._made: dict[int, Any] = {}

    def decode(self, tree: Any, *, on_host: bool = False) -> Any:
        """The value that a tree stands for."""
        if isinstance(tree, list):
            return [self.decode(item, on_host=on_host) for item in tree]
        if isinstance(tree, Tensor):
            narrow = self._device.type == "mps" and tree.dtype == torch.float64
            return tree if on_host else (tree.float() if narrow else tree).to(self._device)
        if not isinstance(tree, dict):
            return tree
        if tree["type"] == "same":
            return self._made[tree["number"]]
        if tree["type"] == "map":
            with torch.random.fork_rng([]):  # New layers draw their first weights.
                return _decode_map(tree, self._template).to(self._device).eval()
        if tree["type"] != "record":
            return _BUILDERS[tree["type"]](*self.decode(tree["parts"], on_host=on_host or tree["type"] == "array"))
        record = self._records[tree["class"]]
        fields = {name: self.decode(item, on_host=record is Path) for name, item in tree["fields"].items()}
        self._made[tree["number"]] = record(**fields | ({"trusted": False} if record is Formula else {}))
        return self._made[tree["number"]]


class _AbsentMap(torch.nn.Module):
    """The weights of a user's module, without its code."""

    def __init__(self, tree: dict[str, Any]) -> None:
        super().__init__()
        self.tree = tree

    def forward(self, x: Tensor) -> Tensor:
        raise DataError(
            "A file holds a feature map's weights but not its code. Use torchcal.load(path, features=module)."
        )


def _encode_map(module: torch.nn.Module) -> dict[str, Any]:
    if isinstance(module, _AbsentMap):
        return module.tree
    tree: dict[str, Any] = {
        "type": "map",
        "state": {key: value.cpu() for key, value in module.state_dict().items() if isinstance(value, Tensor)},
    }
    if type(module) in (Interactions, LinearSpline):
        options = {key: Encoder().encode(getattr(module, key)) for key in _NAMED_MAPS[type(module).__name__][1]}
        return tree | {"class": type(module).__name__, "options": options, "names": module.names}
    if type(module) is torch.nn.Sequential and all(type(step) in (Interactions, LinearSpline) for step in module):
        return tree | {"class": "Sequential", "steps": [_encode_map(step) for step in module]}
    if isinstance(module, LearnedMap):
        body = next(iter(module.predictors.values())).body
        sizes = [layer.out_features for layer in body.children() if isinstance(layer, torch.nn.Linear)]  # type: ignore[union-attr]
        return tree | {
            "class": "LearnedMap",
            "tasks": list(module.predictors),
            "hidden": sizes if type(body) is MLP else None,
        }
    return tree | {"class": "other"}


def _decode_map(tree: dict[str, Any], template: torch.nn.Module | None) -> torch.nn.Module:
    state = tree["state"]
    if tree["class"] == "Sequential":
        return torch.nn.Sequential(*(_decode_map(step, None) for step in tree["steps"]))
    module: torch.nn.Module
    if tree["class"] in _NAMED_MAPS:
        named = _NAMED_MAPS[tree["class"]][0](**tree["options"])
        named.names = tree["names"]
        for key, value in state.items():
            named.register_buffer(key, value)
        return named
    if tree.get("hidden"):
        template = MLP(len(state["scaler.center"]), tree["hidden"])
    if template is None:
        return _AbsentMap(tree)
    if tree["class"] == "LearnedMap":
        scaler = Standardize(state["scaler.center"], state["scaler.scale"]) if "scaler.center" in state else None
        shapes = {task: state[f"predictors.{task}.head.weight"].shape for task in tree["tasks"]}
        module = LearnedMap(scaler, {task: Predictor(template, shape[1], shape[0]) for task, shape in shapes.items()})
    else:
        module = copy.deepcopy(template)
    try:
        module.load_state_dict(state, assign=True)
    except RuntimeError as error:
        raise DataError(f"features doesn't have the architecture of the saved map: {error}") from error
    return module
