"""Migrates version 3 files."""

from typing import Any

from torchcal.storage.records import StoredRecords
from torchcal.storage.warning_codes import code_of_old_warning

_STRATA = "name", "arms", "labels", "stratum", "assigned", "counts", "weighted", "population", "ordered"


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    """Convert the content of a version 3 file to version 4."""
    records = StoredRecords(content["records"])
    for study in records.fields_of_kinds("study"):
        study["strata"] = records.add("strata", {key: study.pop(key) for key in _STRATA})
    for fit in [entry["fields"] for entry in records if "weighting" in entry["fields"]]:
        study, weighting = records.fields(fit["study"]), records.fields(fit["weighting"])
        if "tilt" in weighting:
            # In version 3 the study held the tilted sampling, and the tilting held the user's sampling.
            tilt = records.fields(weighting["tilt"])
            tilt["mass"], tilt["tilted"] = tilt.pop("weight"), study["sampling"]
            study["sampling"] = tilt.pop("sampling")
        if "follow_up" in fit:
            # In version 3 the study's outcome was the one that any learners were trained on.
            fit["learned_from"] = study["outcome"]
    for cells in records.fields_of_kinds("cell effects"):
        effects = records.fields(cells.pop("effects"))
        cells |= {key: effects[key] for key in ("terms", "estimate", "influence", "sampling", "outcome")}
    for fields in [entry[part] for entry in records for part in ("fields", "notes")]:
        for warning in [*fields.get("found", []), *fields.get("concerns", [])]:
            category, finding, remedy, caused_by_sample_weights = warning["parts"]
            warning["parts"] = [category, code_of_old_warning(finding, caused_by_sample_weights), finding, remedy]
    return content | {"version": 4, "records": records}
