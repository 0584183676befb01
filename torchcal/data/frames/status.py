"""Reads the status column of survival data, which says how each row's follow-up ended."""

import re
from typing import Any

import numpy as np
import pandas as pd

from torchcal.data.frames.columns import COMMON_CODE_PATTERN, is_number, require_complete
from torchcal.data.frames.roles import find_arm, read_levels
from torchcal.errors import DataError, abbreviated_list
from torchcal.runtime.sums import RowSums

# The event types, which say how a row's follow-up ends: by the event, by a competing event, or by censoring.
EVENT, COMPETING, CENSORED = range(3)
R_CODING_REMEDY = "If that is R's coding, with 1 for censored, pass censored=1."
# The names of columns in which 1 means that there was no event, such as CNSR in the ADaM files of clinical trials.
_NO_EVENT_NAME_PATTERN = re.compile(
    r"cnsr|(?<!li)cens(?!us|e)|alive|surviv(ed|or)|^(is|still)?_?(living|active|ongoing|retained)$|^no_?event"
    r"|(event|disease|relapse|recurrence|progression)_?free",
    re.IGNORECASE,
)
_NEGATED_NAME_PATTERN = re.compile(r"(^|[\W_]|is)(not?|non|un)[\W_]?(cnsr|cens|alive)", re.IGNORECASE)
_UNKNOWN_LABEL_PATTERN = re.compile(r"^(unknown|missing|alive|ltfu|\?)$|lost|censor|withdr", re.IGNORECASE)
# Decides a warning: a positive status such as 9 or 99 looks like a code for "unknown" if it is at least this far above
# the other codes, since causes are numbered in sequence.
_MIN_CODE_DISTANCE = 3


def names_no_event(name: Any) -> bool:
    """Return whether a column's name suggests that 1 means censored, and 0 the event."""
    return bool(_NO_EVENT_NAME_PATTERN.search(str(name))) and not _NEGATED_NAME_PATTERN.search(str(name))


def reversed_status_remedy(name: Any) -> str:
    """Return the advice for a status column whose name suggests that 0 means the event."""
    return (
        f"If 0 means the event and the other rows are censored, pass status=data[{name!r}] == 0, or name "
        "the censored rows' code with censored=."
    )


def unknown_causes(causes: list[Any]) -> list[Any]:
    """Return the causes whose codes, such as −99, 9 or "lost", look as if they stand for an unknown outcome."""
    codes, last_real_cause = [], 0
    for cause in sorted(filter(is_number, causes)):
        is_apart = cause < 0 or cause >= last_real_cause + _MIN_CODE_DISTANCE
        if is_apart and COMMON_CODE_PATTERN.fullmatch(f"{float(cause):.7g}"):
            codes.append(cause)
        else:
            last_real_cause = cause
    return codes + [cause for cause in causes if isinstance(cause, str) and _UNKNOWN_LABEL_PATTERN.search(cause)]


def unknown_cause_remedy(codes: list[Any]) -> str:
    """Return the advice for status codes that may stand for an unknown outcome."""
    return (
        f"If {' or '.join(map(repr, codes))} means lost to follow-up or unknown, recode it to the status of the "
        "censored rows, or name both in a list as censored=."
    )


def _several_causes_error(name: Any, causes: list[Any], *, has_zero: bool, is_confirmed: bool) -> DataError:
    """Return the error for a status with several causes and no `event`, with the remedy that its codes suggest.

    `is_confirmed` says whether the user has named the codes that mean censored.
    """
    text = f"The status {name!r} has several causes: {abbreviated_list([*map(repr, causes)])}."
    remedy = "Name the one of interest with event=, and the others are treated as competing events."
    if has_zero and names_no_event(name) and not is_confirmed:
        remedy = f"{reversed_status_remedy(name)} Otherwise, {remedy[0].lower()}{remedy[1:]}"
    elif unknown := unknown_causes(causes):
        remedy = f"{unknown_cause_remedy(unknown)} Otherwise, {remedy[0].lower()}{remedy[1:]}"
    elif causes == [1, 2] and not has_zero and not is_confirmed:
        remedy += f" {R_CODING_REMEDY}"
    return DataError(f"{text} {remedy}")


def _censoring_labels(name: Any, labels: list[Any], censored: Any) -> list[Any]:
    """Return the labels of a status that mean censored: those that `censored` names, or by default any 0."""
    if censored is not None:
        requested = censored if pd.api.types.is_list_like(censored) else [censored]
        return [labels[find_arm(label, labels, "censored", f"a level of the status {name!r}")] for label in requested]
    zeros = [label for label in labels if is_number(label) and label == 0]
    if not zeros and not all(map(is_number, labels)):
        raise DataError(
            f"The status {name!r} has labels such as {labels[0]!r}, and no 0. Name the label of the censored rows with "
            "censored=, or pass censored=[] if no row is censored."
        )
    return zeros


def read_event_types(column: pd.Series, event: Any, censored: Any) -> tuple[np.ndarray, list[Any]]:
    """Return each row's event type, and the status codes of the causes, with the event of interest first."""
    require_complete(column, "Mark a row as censored if it had no event when it was last seen, or drop those rows.")
    codes, labels = read_levels(column, RowSums())
    name = column.name
    censoring = _censoring_labels(name, labels, censored)
    causes = [label for label in labels if label not in censoring]
    if not causes:
        listing = " or ".join(map(repr, labels))
        raise DataError(f"The status {name!r} is {listing} in every row, so all are censored. Check the column.")
    if event is None and len(causes) > 1:
        raise _several_causes_error(name, causes, has_zero=bool(censoring), is_confirmed=censored is not None)
    if censored is None and is_number(event) and event == 0:
        raise DataError(
            f"event={event!r} can't be used, because by default 0 means censored. {reversed_status_remedy(name)}"
        )
    event_position = 0 if event is None else find_arm(event, causes, "event", f"a cause in {name!r}")
    causes.insert(0, causes.pop(event_position))
    event_types = []
    for label in labels:
        if label == causes[0]:
            event_types.append(EVENT)
        elif label in causes:
            event_types.append(COMPETING)
        else:
            event_types.append(CENSORED)
    return np.array(event_types)[codes], causes
