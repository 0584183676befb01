"""Migrates version 3 files."""

from typing import Any

from torchcal.storage.records import Entries

_STRATA = "name", "arms", "labels", "stratum", "assigned", "counts", "weighted", "population", "ordered"


def migrate(content: dict[str, Any]) -> dict[str, Any]:
    """The content of the version 4 file that holds the same fit."""
    records = Entries(content["records"])
    for study in records.each("study"):
        study["strata"] = records.add("strata", {key: study.pop(key) for key in _STRATA})
    for fit in [entry["fields"] for entry in records if "weighting" in entry["fields"]]:
        study, weighting = records.fields(fit["study"]), records.fields(fit["weighting"])
        if "tilt" in weighting:  # The study had the tilted sampling, and the tilt had the caller's.
            tilt = records.fields(weighting["tilt"])
            tilt["mass"], tilt["tilted"] = tilt.pop("weight"), study["sampling"]
            study["sampling"] = tilt.pop("sampling")
        if "follow_up" in fit:  # The study's outcome was the one that any learners had seen.
            fit["learned_from"] = study["outcome"]
    return content | {"version": 4, "records": records}
