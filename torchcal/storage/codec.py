"""Converts a fit to a tree of tensors and plain containers, and back.

Plain values, tensors and lists are stored as they are. Everything else becomes a dict with a `"type"` key. Instances of
the classes in `RECORDS` are stored in one list and referred to by position, so an instance that is used twice is stored
once.
"""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.design.base import Design, StoredDesign
from torchcal.runtime.draws import IsolatedRNG
from torchcal.runtime.sums import on_device
from torchcal.storage.layout import RECORDS
from torchcal.storage.maps import decode_map, encode_map, verified_map
from torchcal.storage.records import UnknownContent
from torchcal.storage.values import BUILDERS, decompose


class Encoder:
    """Encodes one fit as a tree, and collects the instances that the tree refers to in `records`."""

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []
        self._kinds = {record.saved_class: kind for kind, record in RECORDS.items()}
        # By id(): the record's number, and the instance itself, which is held so that Python can't reuse its id.
        self._encoded: dict[int, tuple[int, Any]] = {}

    def encode(self, value: Any) -> Any:
        """Return the tree for any value that a fit can hold."""
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.array([value])[0]
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, Tensor):
            # Saving a view would save the whole tensor that it is a view of.
            return value.detach().cpu().clone() if value._base is not None else value.detach().cpu()
        if isinstance(value, torch.nn.Module):
            return encode_map(value, self.encode)
        if isinstance(value, Design) or type(value) in self._kinds:
            if id(value) not in self._encoded:
                self.records.append(self._encode_record(value))
                self._encoded[id(value)] = len(self.records) - 1, value
            return {"type": "record", "number": self._encoded[id(value)][0]}
        kind, parts = decompose(value)
        return {"type": kind, "parts": self.encode(parts)}

    def _encode_record(self, value: Any) -> dict[str, Any]:
        """Encode the fields of one instance. A design whose class has no record is stored as a dense matrix."""
        if type(value) not in self._kinds:
            value = StoredDesign(value.to_dense())
        kind = self._kinds[type(value)]
        entry: dict[str, Any] = {"kind": kind, "fields": {}, "notes": {}}
        for field, item in RECORDS[kind].fields_to_write(value):
            entry["notes" if field.ignorable else "fields"][field.key] = self.encode(item)
        return entry


class Decoder:
    """Decodes one fit from its `records` onto a device.

    `features` supplies the code of a user's feature map, which a file does not hold.
    """

    def __init__(self, records: list[dict[str, Any]], device: torch.device, features: Any) -> None:
        self._records, self._device, self._features = records, device, features
        self._decoded: dict[int, Any] = {}

    def decode(self, tree: Any, *, on_host: bool = False) -> Any:
        """Return the value that a tree encodes. With `on_host`, its tensors stay on the CPU."""
        if isinstance(tree, list):
            return [self.decode(item, on_host=on_host) for item in tree]
        if isinstance(tree, Tensor):
            return tree if on_host else self._to_device(tree)
        if not isinstance(tree, dict):
            return tree
        if tree["type"] == "record":
            if tree["number"] not in self._decoded:
                self._decoded[tree["number"]] = self._decode_record(self._records[tree["number"]])
            return self._decoded[tree["number"]]
        if tree["type"] == "map":
            with IsolatedRNG(0):  # Initializing new layers must not change the user's random state.
                module = decode_map(tree, self._features, lambda item: self.decode(item, on_host=True))
            return verified_map(module._apply(self._to_device).eval(), tree, self.decode)
        if tree["type"] not in BUILDERS:
            raise UnknownContent(f"a value of the type {tree['type']!r}")
        return BUILDERS[tree["type"]](*self.decode(tree["parts"], on_host=on_host or tree["type"] == "array"))

    def _to_device(self, tensor: Tensor) -> Tensor:
        """Move a tensor to the device that the fit is loaded onto."""
        return on_device(tensor, self._device)

    def _decode_record(self, entry: dict[str, Any]) -> Any:
        """Build the instance that a record encodes. An unknown field raises, and an unknown note is skipped."""
        if entry["kind"] not in RECORDS:
            raise UnknownContent(f"a record of the kind {entry['kind']!r}")
        record = RECORDS[entry["kind"]]
        known_keys = {field.key for field in record.fields}
        if unknown := sorted(entry["fields"].keys() - known_keys):
            raise UnknownContent(f"the field {unknown[0]!r} in its {entry['kind']}")
        trees = entry["fields"] | {key: tree for key, tree in entry["notes"].items() if key in known_keys}
        return record.build({key: self.decode(tree, on_host=record.on_host) for key, tree in trees.items()})
