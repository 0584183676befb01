"""Reads the times to an event, how each ended, and the horizons."""

from typing import Any

import numpy as np
import pandas as pd

from torchcal.data.frames.columns import as_numbers, as_times, is_number, require_complete
from torchcal.data.frames.containers import to_numpy
from torchcal.data.frames.roles import find_arm, read_levels
from torchcal.errors import DataError, row_name, some
from torchcal.runtime.sums import RowSums

# How a row's follow-up ends.
EVENT, COMPETING, CENSORED = range(3)
R_CODING = "If that is R's coding, with 1 for censored, take 1 off the column."
_MOST_HORIZONS = 50


def _days(column: pd.Series) -> np.ndarray | None:
    """Numbers as they are, and durations in days. None for anything else."""
    times = as_times(column)
    return None if column.dtype.kind == "b" or (times is not None and times.dtype.kind == "M") else as_numbers(column)


def read_times(column: pd.Series) -> np.ndarray:
    """Each row's time from the start of its follow-up to the end."""
    require_complete(column, "Give every row the time at which it was last seen, or drop those rows.")
    if (values := _days(column)) is None:
        if as_times(column) is not None:
            raise DataError(f"The time {column.name!r} holds dates. Subtract each row's start, to get durations.")
        raise DataError(f"The time {column.name!r} holds no numbers or durations. Convert it with pd.to_numeric.")
    if (negative := values < 0).any():
        raise DataError(
            f"The time {column.name!r} has {negative.sum():,} negative values, the first in "
            f"{row_name(column.index[negative.argmax()])}. Count from the start of follow-up, or drop those rows."
        )
    return values


def read_horizons(given: Any, argument: str = "horizons") -> np.ndarray:
    """One or several, in the unit that `read_times` gives."""
    listed = list(given) if isinstance(given, list | tuple) else np.atleast_1d(to_numpy(given))
    values = _days(pd.Series(listed, name=argument))
    if values is None or not len(values) or not (np.diff(values, prepend=0) > 0).all():
        raise DataError(f"{argument} must be positive and increasing numbers or durations, such as [30, 180].")
    if len(values) > _MOST_HORIZONS:
        raise DataError(f"There are {len(values):,} {argument}. Give at most {_MOST_HORIZONS}, and see curves().")
    return values


def read_endings(column: pd.Series, event: Any) -> tuple[np.ndarray, list[Any]]:
    """How each row ended, and the codes of the causes, with the event's first."""
    require_complete(column, "Give 0 to a row that had no event when it was last seen, or drop those rows.")
    (codes, labels), name = read_levels(column, RowSums()), column.name
    causes = [label for label in labels if not (is_number(label) and label == 0)]
    if len(causes) == len(labels) and not all(map(is_number, labels)):
        raise DataError(
            f"The status {name!r} has labels such as {labels[0]!r}, and no 0. Recode it to numbers, with 0 for "
            "censored, or to False for censored and True for the event."
        )
    if not causes:
        raise DataError(f"The status {name!r} is 0 in every row, so all are censored. Check the column.")
    if event is None and len(causes) > 1:
        raise DataError(
            f"The status {name!r} has several causes: {some([*map(repr, causes)])}. Name the one of interest with "
            f"event=, and the others compete.{f' {R_CODING}' * (causes == [1, 2])}"
        )
    causes.insert(0, causes.pop(0 if event is None else find_arm(event, causes, "event", f"a cause in {name!r}")))
    kinds = [EVENT if label == causes[0] else COMPETING if label in causes else CENSORED for label in labels]
    return np.array(kinds)[codes], causes
