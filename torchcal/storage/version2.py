"""Migrates version 2 files. Much that is now data stood only in their printed names, so here alone those are read."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from torchcal.storage.records import Entries

Fields = dict[str, Any]
_FITS = ("effects fit", "mean fit", "late fit", "propensity fit")


def migrate(content: Fields) -> Fields:
    """The content of the version 3 file that holds the same fit."""
    records = Entries(content["records"])
    for fields in records.each("outcome", "model"):
        fields["family"] = None if fields["family"] == "propensity" else {"type": "family", "parts": [fields["family"]]}
    for part in records.each("part"):
        part["fold"] = _fold(part.pop("suffix"))
    columns = {fields["key"]: fields["levels"] for fields in records.each("column") if isinstance(fields["key"], str)}
    for scaling in records.each("scaling"):
        scaling["origins"] = [{"type": "origin", "parts": parts} for parts in _origins(scaling["names"], columns)]
    _identify_models(records)
    return content | {"version": 3, "records": records}


def _fold(name: str) -> int | None:
    return int(found[1]) - 1 if (found := re.search(r" \(fold (\d+)\)$", name)) else None


def _identify_models(records: Entries) -> None:
    """A regression didn't keep its arm. They came in the order of the arms, unless the arms shared one."""
    for fit in records.each(*_FITS):
        study = records.fields(fit["study"])
        shared = records.fields(study["settings"])["method"] == "likelihood-grouped"
        for position, model in enumerate(map(records.fields, fit["regressions"])):
            model["arm"] = None if shared else study["targets"][position % len(study["targets"])]
    for model in records.each("model"):
        name, arm = model.pop("name"), model.pop("arm")
        stage = "propensity" if model["family"] is None else re.split(r"\W", name)[0]
        fields = {"name": name, "stage": stage, "arm": arm if "[" in name else None, "fold": _fold(name)}
        model["identity"] = records.add("identity", fields)


def _origins(names: list[str], columns: dict[str, list[Any] | None]) -> Iterator[list[Any]]:
    """Unless a covariate had that very name, `key[level]` was a dummy."""
    keys = sorted((key for key, levels in columns.items() if levels), key=len, reverse=True)
    stems, seen = "|".join([*map(re.escape, keys), ".+?"]), Counter[str]()
    dummy = re.compile(rf"({stems})\[(.*)]( \(\d+\))?", re.DOTALL)
    for name in names:
        if name in columns or not (found := dummy.fullmatch(name)) or "]:" in found[2]:
            yield [name, None, False]
        else:
            yield [found[1], seen[found[1]], False]
            seen[found[1]] += 1
