"""Reads the treatment, the outcome, sample weights and known probabilities."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchcal.data.frames.columns import (
    as_numbers,
    is_number,
    is_ordered,
    labelled_number,
    missing_rows,
    require_complete,
    require_distinct_spellings,
    require_real_text,
)
from torchcal.data.frames.inputs import Inputs, as_frame, to_numpy
from torchcal.data.frames.names import without_point_zero
from torchcal.errors import DataError, either, row_name, suggest
from torchcal.nn.families import BINOMIAL, GAUSSIAN, Family, find_family
from torchcal.runtime.sums import RowSums

_MOST_ARMS = 50
# A remedy spells out the recoding of an outcome with up to this many levels.
_MOST_RECODED = 8


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) and value.dtype.kind not in "mM" else value


def read_levels(column: pd.Series, sums: RowSums) -> tuple[np.ndarray, list[Any]]:
    """Number a column's observed labels: in an ordered categorical's order, and otherwise sorted. Missing is −1."""
    blank = column.dtype.kind in "OUS" and (absent := missing_rows(column)).any()
    codes, found = pd.factorize(column.mask(absent) if blank else column)
    local = [_plain(value) for value in found]
    labels = list(dict.fromkeys(label for shard in sums.gather(local) for label in shard))
    orders = sums.gather([_plain(value) for value in column.cat.categories] if is_ordered(column.dtype) else None)
    if any(order != orders[0] for order in orders):
        raise DataError(f"Column {column.name!r} orders its categories differently on different ranks. Use one dtype.")
    try:
        labels.sort(key=orders[0].index if orders[0] else None)
    except TypeError:
        labels.sort(key=str)
    position = {label: j for j, label in enumerate(labels)}
    return np.array([position[label] for label in local] + [-1], dtype=np.int64)[codes], labels


def read_arms(column: pd.Series, role: str, sums: RowSums, *, binary: bool = False) -> tuple[np.ndarray, list[Any]]:
    """Each row's arm, and the arms' labels."""
    require_complete(column, f"Drop those rows: every row needs its {role}.")
    if column.dtype.kind == "f":
        as_numbers(column)
    codes, labels = read_levels(column, sums)
    if len(labels) < 2:
        raise DataError(
            f"The {role} {column.name!r} has {f'only the value {labels[0]!r}' if labels else 'no rows'}, so there is "
            "nothing to compare. Check the column, and any filter on the rows."
        )
    if len(labels) <= _MOST_ARMS:
        require_distinct_spellings(column.name, labels)
    if binary and len(labels) > 2:
        raise DataError(f"The {role} {column.name!r} has {len(labels):,} values, and must be binary. Recode it to two.")
    fractional = any(isinstance(label, float) and not label.is_integer() for label in labels)
    if len(labels) > _MOST_ARMS or (fractional and len(labels) > 20):
        raise DataError(
            f"The {role} {column.name!r} has {len(labels):,} distinct values, so it looks continuous. "
            "Group it into a few arms, as with pd.cut."
        )
    return codes, labels


def find_arm(label: Any, labels: list[Any], argument: str, what: str = "an arm") -> int:
    """The number of the arm with this label, or with this label's text, in full or as a summary prints it."""
    if np.ndim(label) and not isinstance(label, tuple):
        raise DataError(f"{argument}={label!r} must be one label. Use one of {labels}.")
    if (position := _position(label, labels)) is None:
        raise DataError(f"{argument}={label!r} is not {what}.{suggest(label, labels)} Use one of {labels}.")
    return position


def _position(label: Any, labels: list[Any]) -> int | None:
    for form in (lambda value: value, str, lambda value: without_point_zero(str(value))):
        for position, other in enumerate(labels):
            if np.array_equal(form(other) == form(label), True):
                return position
    return None


@dataclass(frozen=True)
class Outcome:
    """What was learned about the outcome's column.

    Attributes:
        event: The level that counts as 1, for an outcome that was not numeric, or whose event was named.
    """

    name: str
    family: Family
    event: str | None


def _chosen_event(column: pd.Series, chosen: Any, sums: RowSums) -> tuple[np.ndarray, str]:
    codes, labels = read_levels(column, sums)
    if len(labels) > 2:
        raise DataError(
            f"event= is for an outcome of two levels, and {column.name!r} has {len(labels):,}. "
            + either(_recoding(column.name, labels, chosen), "leave out event=" * all(map(is_number, labels)))
        )
    require_distinct_spellings(column.name, labels)
    if len(labels) < 2:  # The dtype may know of an event that no row has.
        unseen = column.cat.categories.tolist() if isinstance(column.dtype, pd.CategoricalDtype) else []
        labels = list(dict.fromkeys([*labels, *unseen, *[False, True] * (column.dtype.kind == "b")]))
    if len(labels) < 2 and _position(chosen, labels) is None:
        raise _one_level(column.name, labels)
    position = find_arm(chosen, labels, "event", f"a level of {column.name!r}")
    return np.where(codes < 0, np.nan, codes == position), str(labels[position])


def _recoding(name: Any, labels: list[Any], chosen: Any) -> str:
    """How to make an event of one level among several. A comparison would turn each missing value into a 0."""
    remedy = "in place of event=, recode it to 1 and 0, and keep what is unknown missing"
    if len(labels) > _MOST_RECODED or (event := _position(chosen, labels)) is None:
        return remedy
    # Only the caller knows which of the other levels mean no, so the line doesn't run until they have said.
    codes = ", ".join(f"{label!r}: {1 if position == event else '?'}" for position, label in enumerate(labels))
    line = f"outcome=data[{name!r}].map({{{codes}}})"
    return f"{remedy}, as pandas does with {line}, where each ? is 0 for no and None for unknown"


def _one_level(name: Any, labels: list[Any]) -> DataError:
    found = f"only the value {labels[0]!r}" if labels else "no values"
    return DataError(f"The outcome {name!r} has {found}. Check the column, and any filter on the rows.")


def _from_levels(column: pd.Series, sums: RowSums) -> tuple[np.ndarray, str | None]:
    """An outcome of levels that are numbers, or of two levels of text, of which the later is the event."""
    codes, labels = read_levels(column, sums)
    if all(map(is_number, labels)):
        return np.array([*labels, np.nan], dtype=np.float64)[codes], None
    if len(labels) != 2:
        require_real_text(column)
    require_distinct_spellings(column.name, labels)
    if len(labels) < 2:
        raise _one_level(column.name, labels)
    if len(labels) > 2:
        plain = (
            f"The outcome {column.name!r} has {len(labels):,} levels of text. Give numbers, or two levels, and keep "
            "what is unknown missing."
        )
        raise DataError(labelled_number(column.name, labels) or plain)
    if {str(label).strip() for label in labels} != {"0", "1"}:
        require_real_text(column)
    last = int(is_ordered(column.dtype) or str(labels[1]).strip().casefold() > str(labels[0]).strip().casefold())
    return np.array([1.0 - last, last, np.nan])[codes], str(labels[last])


def read_outcome(column: pd.Series, name: str, sums: RowSums, chosen: Any = None) -> tuple[np.ndarray, Outcome]:
    """The outcome in float64, with NaN where it is missing. `name` is its family's, and `chosen` its event."""
    values, event = as_numbers(column), None
    if chosen is not None:
        values, event = _chosen_event(column, chosen, sums)
    elif any(sums.gather(values is None)):
        values, event = _from_levels(column, sums)
    elif pd.api.types.infer_dtype(column, skipna=True) == "boolean":
        event = "True"
    assert values is not None

    seen = values[~np.isnan(values)]
    if name == "auto":
        family = BINOMIAL if all(sums.gather(bool(((seen == 0) | (seen == 1)).all()))) else GAUSSIAN
    else:
        family = find_family(name)
    if len(outside := seen[(seen < family.low) | (seen > family.high)]):
        words = f"{family.low} or more" if np.isinf(family.high) else f"between {family.low} and {family.high}"
        naming = "name the level that counts as 1 with event=" * (len(np.unique(seen)) == 2)
        raise DataError(
            f"The outcome {column.name!r} has {len(outside):,} values, such as {outside[0]:g}, that are not {words}, "
            f"as family={name!r} needs. " + either("recode it", naming, "use family='gaussian'")
        )
    return values, Outcome(str(column.name), family, event)


def read_sample_weights(column: pd.Series) -> np.ndarray:
    """Sample weights: finite, and none negative."""
    require_complete(column, "Give those rows a sample weight, or 0 to leave them out.")
    values = as_numbers(column)
    if values is None:
        require_real_text(column)
        plain = f"The sample weights {column.name!r} are not numbers. Convert them with pd.to_numeric."
        raise DataError(labelled_number(column.name, column.unique().tolist()) or plain)
    if (values < 0).any():
        raise DataError(
            f"The sample weights {column.name!r} have {(values < 0).sum():,} negative values. "
            "Mend them, or use 0 to leave a row out."
        )
    return values


def read_probabilities(given: Any, inputs: Inputs) -> pd.DataFrame:
    """Known assignment probabilities, as one column or as a column for each arm."""
    if isinstance(given, float | np.floating) or getattr(given, "ndim", None) == 0:
        return pd.DataFrame({"propensity": np.full(len(inputs.index), float(given))})
    frame = as_frame(given)
    if frame is None and not inputs.is_name(given) and (array := to_numpy(given)).ndim == 2:
        frame = pd.DataFrame(array, columns=[f"propensity[:, {k}]" for k in range(array.shape[1])])
    if frame is None:
        return inputs.vector("propensity", given).to_frame()
    inputs.register("propensity", len(frame), given)
    return frame.reset_index(drop=True)


def in_order_of(frame: pd.DataFrame, labels: list[Any]) -> pd.DataFrame:
    """The frame's columns in the order of these labels, if they are named by them."""
    by_text = {str(name): name for name in frame.columns}
    named = set(by_text) == {str(label) for label in labels}
    return frame[[by_text[str(label)] for label in labels]] if named else frame


def arm_probabilities(frame: pd.DataFrame, labels: list[Any], argument: str = "propensity") -> np.ndarray:
    """Check probabilities, indexed by position, against the arms, and return them as a matrix `(n, arms)`."""
    columns = [as_numbers(column) for _, column in in_order_of(frame, labels).items()]
    matrix = np.column_stack([np.full(len(frame), np.nan) if values is None else values for values in columns])
    if matrix.shape[1] != len(labels) and (matrix.shape[1], len(labels)) != (1, 2):
        raise DataError(f"{argument} has {matrix.shape[1]} columns. Give one for each of the arms {labels}, in order.")
    if len(outside := np.argwhere(~((matrix > 0) & (matrix < 1)))):
        raise DataError(
            f"{argument} must hold probabilities strictly between 0 and 1, and has {matrix[tuple(outside[0])]:g} in "
            f"{row_name(frame.index[outside[0, 0]])}. Mend, clip or drop such rows."
        )
    if matrix.shape[1] < len(labels):
        matrix = np.column_stack([1 - matrix, matrix])
    if not np.allclose(matrix.sum(1), 1, atol=1e-4):
        raise DataError(f"The rows of {argument} don't sum to 1. Give the probability of every arm in each row.")
    return matrix
