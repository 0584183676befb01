"""Judges which arm an effect in the treated is for, when the caller didn't say."""

from typing import Any

from torchcal.errors import TorchcalWarning, warn
from torchcal.study.study import Study


def treated_arm(study: Study, treated: Any) -> Any:
    """Pass `treated` on. If nothing names that arm, and the labels leave it in doubt, warn and name the last."""
    if treated is not None or study.among is not None or study.treated_doubt is None:
        return treated
    text = (
        f"This is the effect in arm {study.arms[-1]!r} of {study.name!r}, taken as the treated one because "
        f"{study.treated_doubt}. Name the treated arm with treated=, from {study.arms}."
    )
    warn(TorchcalWarning(text))
    return study.arms[-1]
