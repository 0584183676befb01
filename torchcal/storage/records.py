"""The terms in which `layout` describes a file: records and their fields."""

import copy
import dataclasses
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

_REQUIRED: Any = object()


class UnknownContent(Exception):
    """A file holds something that matters, and that this release doesn't know."""


@dataclass(frozen=True)
class Field:
    """One entry of a record.

    Attributes:
        key: Its name in files, which never changes.
        attribute: Its name in the class, less any leading underscore, if that is not the key.
        absent: What a file without it means. That value is not written. A field without one is required.
        ignorable: Whether a reader that doesn't know it still gives right answers. Otherwise it refuses the file.
    """

    key: str
    attribute: str | None = None
    absent: Any = _REQUIRED
    ignorable: bool = False

    @property
    def required(self) -> bool:
        """Whether every file has it."""
        return self.absent is _REQUIRED

    def omits(self, value: Any) -> bool:
        """Whether this value goes without saying."""
        return type(value) is type(self.absent) and bool(value == self.absent)


def optional(key: str, absent: Any) -> Field:
    """A field that changes what the fit means or does. A reader that doesn't know it refuses a file that has it."""
    return Field(key, absent=absent)


def note(key: str, absent: Any) -> Field:
    """A field that only informs. A reader that doesn't know it skips it."""
    return Field(key, absent=absent, ignorable=True)


class Record:
    """How one class is saved. Each field is an attribute of its instances, and a keyword of its constructor.

    Args:
        made_by: The class. None for a class of `analyses`, which names its record where it is defined.
        fields: A plain key is a required field.
        unsaved: The constructor's other arguments, with the values that they take on loading.
        on_host: Whether its tensors stay on the CPU, whatever device the fit is loaded to.
    """

    def __init__(
        self,
        made_by: type | None,
        *fields: str | Field,
        unsaved: Mapping[str, Any] | None = None,
        on_host: bool = False,
    ) -> None:
        self.made_by, self.unsaved, self.on_host = made_by, dict(unsaved or {}), on_host
        self.fields = [Field(field) if isinstance(field, str) else field for field in fields]

    def arguments(self) -> list[str]:
        """All that the class's constructor takes."""
        assert self.made_by is not None
        if dataclasses.is_dataclass(self.made_by):
            return [field.name for field in dataclasses.fields(self.made_by) if field.init]
        return list(inspect.signature(self.made_by).parameters)

    def attributes(self) -> dict[str, str]:
        """The class's own name for each key. It raises if the class and the record have drifted apart."""
        names = {name.lstrip("_"): name for name in self.arguments() if name not in self.unsaved}
        wanted = {field.attribute or field.key: field.key for field in self.fields}
        if odd := sorted(names.keys() ^ wanted.keys()):
            raise TypeError(f"{self.made_by} and its record in torchcal/storage/layout.py differ in {odd}.")
        return {key: names[name] for name, key in wanted.items()}

    def take_apart(self, instance: Any) -> list[tuple[Field, Any]]:
        """The fields to write, with their values."""
        attributes = self.attributes()
        values = [(field, getattr(instance, attributes[field.key])) for field in self.fields]
        return [(field, value) for field, value in values if not field.omits(value)]

    def build(self, values: Mapping[str, Any]) -> Any:
        """An instance from the values that a file has, by key."""
        assert self.made_by is not None
        defaults = {field.key: copy.deepcopy(field.absent) for field in self.fields if not field.required}
        complete = defaults | dict(values)
        return self.made_by(**{name: complete[key] for key, name in self.attributes().items()}, **self.unsaved)


class Entries(list[dict[str, Any]]):
    """A file's records as they stand in it, for a migration to change."""

    def add(self, kind: str, fields: dict[str, Any]) -> dict[str, Any]:
        """Append a record, and return a reference to it."""
        self.append({"kind": kind, "fields": fields, "notes": {}})
        return {"type": "record", "number": len(self) - 1}

    def fields(self, reference: dict[str, Any]) -> dict[str, Any]:
        """Those of the record that a reference names."""
        return self[reference["number"]]["fields"]

    def each(self, *kinds: str) -> list[dict[str, Any]]:
        """The fields of every record of these kinds."""
        return [entry["fields"] for entry in self if entry["kind"] in kinds]
