"""Migrates version 2 files. Much that is now data stood only in their printed names, so here alone those are read."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from torchcal.storage.records import Entries

Fields = dict[str, Any]
_FITS = ("effects fit", "mean fit", "late fit", "propensity fit")
_TRIM = "Check sample_weights, or trim the largest."


def migrate(content: Fields) -> Fields:
    """The content of the version 3 file that holds the same fit."""
    records = Entries(content["records"])
    for fields in records.each("outcome", "model"):
        fields["family"] = None if fields["family"] == "propensity" else {"type": "family", "parts": [fields["family"]]}
    for part in records.each("part"):
        part |= {"fold": _fold(part.pop("suffix")), "maps": [], "free": _free(records, part)}
    for regressors in records.each("regressors"):
        regressors["loadings"] = regressors.pop("fallback", regressors.pop("factors"))
    columns = {fields["key"]: fields["levels"] for fields in records.each("column") if isinstance(fields["key"], str)}
    for scaling in records.each("scaling"):
        scaling["origins"] = [{"type": "origin", "parts": parts} for parts in _origins(scaling["names"], columns)]
    _identify_models(records)
    for entry in records:
        if entry["kind"] == "study":
            _describe_rows(records, entry["fields"], entry["notes"].get("treated_doubt") or "")
            _hand_maps_to_parts(records, entry["fields"])
    for fit in records.each(*_FITS):
        fit["found"] = [_concern(*warning["parts"]) for warning in fit.pop("doubts", [])]
    for weighting in records.each("weighting"):
        weighting.pop("pooled", None)
    for estimates in records.each("estimates"):
        estimates["effects"] = False
    for tilt in records.each("tilt"):
        tilt["weight"] = tilt.pop("factor")
    return content | {"version": 3, "records": records}


def _concern(category: str, text: str) -> Fields:
    return {"type": "warning", "parts": [category, text, "", text.endswith(_TRIM)]}


def _describe_rows(records: Entries, study: Fields, doubt: str) -> None:
    """Lost rows or a target's were a last arm, which `among` could name."""
    scope = records.fields(study.pop("scope")) if "scope" in study else {"population": "sample", "gaps": []}
    kind, among, labels, assigned = scope["population"], study.pop("among"), study["labels"], scope.get("assigned")
    stratum, lumped = study.pop("arm"), assigned is not None
    arms = labels[:-1] if lumped or kind == "target" else labels
    strata = list(range(len(labels))) if among is None else [among] + [len(arms)] * lumped
    population = {"kind": kind, "strata": strata, "arm": None if kind == "target" else among, "lumped": lumped}
    study |= {"arms": arms, "stratum": stratum, "weighted": study.pop("targets"), "own_index": scope.get("index")}
    study["assigned"] = assigned if lumped else stratum.where(stratum < len(arms), -1)
    study["population"], study["ordered"] = records.add("population", population), "as text" not in doubt
    study["concerns"] = [_concern("OverlapWarning", text) for text in scope["gaps"]]
    study["concerns"] += [_concern("TorchcalWarning", text) for text in study.pop("cautions")]


def _hand_maps_to_parts(records: Entries, study: Fields) -> None:
    """The recipe had a fixed map or each fold's, and a search's terms."""
    recipe, parts = records.fields(study["recipe"]), [*map(records.fields, study["parts"])]
    maps = recipe.pop("maps")
    recipe["beside"] |= not maps
    recipe["features"] = maps.pop() if len(maps) == 1 else None
    for part, item in zip(parts, [recipe.pop("terms")] if "terms" in recipe else maps, strict=False):
        part["maps"] = [item]


def _free(records: Entries, part: Fields) -> Fields:
    """The regressors had penalty factors, some stages their own, and a fallback had the learners' all penalized."""
    regressors = records.fields(part["regressors"])
    own = dict(item["parts"] for item in part.pop("stage_factors", {"parts": []})["parts"])
    penalized, items = regressors.get("fallback", regressors["factors"])["parts"][0], []
    for stage in "propensity", "treatment", "quantile", "outcome":
        freed = own.get(stage, regressors["factors"])["parts"][0] < penalized
        items.append({"type": "tuple", "parts": [stage, freed.nonzero()[:, 0].tolist()]})
    return {"type": "dict", "parts": items}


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
