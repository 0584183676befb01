"""Reads and validates the treatment, the outcome, sample weights and known propensity scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchcal.data.frames.columns import (
    as_numbers,
    is_number,
    is_ordered,
    labelled_number_message,
    missing_rows,
    reject_numbers_stored_as_text,
    require_complete,
    require_distinct_spellings,
)
from torchcal.data.frames.inputs import Inputs, as_frame, reject_model, to_numpy
from torchcal.data.frames.names import strip_point_zero
from torchcal.errors import DataError, describe_row, did_you_mean, join_remedies
from torchcal.nn.families import BINOMIAL, GAUSSIAN, Family, find_family
from torchcal.runtime.sums import RowSums

# Decides an error: each row's propensity scores must sum to 1 within this tolerance, which allows for a softmax that
# was rounded to bfloat16.
PROBABILITY_SUM_TOLERANCE = 5e-3
# Decides an error: a treatment or an instrument with more distinct values than this is rejected as continuous. A higher
# value would allow more arms, and catch fewer continuous columns.
_MAX_ARMS = 50
# Implementation detail: an error message shows code to recode an outcome that has at most this many levels.
_MAX_LEVELS_IN_RECODING_HINT = 8


def _to_python_scalar(value: Any) -> Any:
    """Convert a numpy scalar to the Python equivalent. Dates, durations and other objects are left as they are."""
    return value.item() if isinstance(value, np.generic) and value.dtype.kind not in "mM" else value


def read_levels(column: pd.Series, sums: RowSums) -> tuple[np.ndarray, list[Any]]:
    """Return an integer code for each row, with −1 for missing, and the labels observed on all processes.

    The labels are in category order for an ordered categorical, and are otherwise sorted.
    """
    if column.dtype.kind in "OUS":
        is_missing = missing_rows(column)
        if is_missing.any():
            column = column.mask(is_missing)
    codes, uniques = pd.factorize(column)
    local_labels = [_to_python_scalar(value) for value in uniques]
    labels = list(dict.fromkeys(label for shard in sums.gather(local_labels) for label in shard))
    orders = sums.gather(
        [_to_python_scalar(value) for value in column.cat.categories] if is_ordered(column.dtype) else None
    )
    if any(order != orders[0] for order in orders):
        raise DataError(
            f"Column {column.name!r} orders its categories differently on different processes. Use one dtype."
        )
    try:
        labels.sort(key=orders[0].index if orders[0] else None)
    except TypeError:
        labels.sort(key=str)
    position = {label: j for j, label in enumerate(labels)}
    return np.array([position[label] for label in local_labels] + [-1], dtype=np.int64)[codes], labels


def read_arms(column: pd.Series, role: str, sums: RowSums, *, binary: bool = False) -> tuple[np.ndarray, list[Any]]:
    """Return each row's arm number and the arms' labels. `role` names the column's role in messages."""
    require_complete(column, f"Drop those rows: every row needs its {role}.")
    if column.dtype.kind == "f":
        as_numbers(column)  # Raises if any value is infinite.
    codes, labels = read_levels(column, sums)
    if len(labels) < 2:
        contents = f"only the value {labels[0]!r}" if labels else "no rows"
        raise DataError(
            f"The {role} {column.name!r} has {contents}, so there is nothing to compare. Check the column, and any "
            "filter on the rows."
        )
    if len(labels) <= _MAX_ARMS:
        require_distinct_spellings(column.name, labels)
    if binary and len(labels) > 2:
        raise DataError(f"The {role} {column.name!r} has {len(labels):,} values, and must be binary. Recode it to two.")
    fractional = any(isinstance(label, float) and not label.is_integer() for label in labels)
    if len(labels) > _MAX_ARMS or (fractional and len(labels) > 20):
        raise DataError(
            f"The {role} {column.name!r} has {len(labels):,} distinct values, so it looks continuous. "
            "Group it into a few arms, as with pd.cut."
        )
    return codes, labels


def find_arm(label: Any, labels: list[Any], argument: str, description: str = "an arm") -> int:
    """Return the position of `label` among `labels`, or raise an error that names the `argument`.

    The label may also be given as text, either in full or as a summary prints it.
    """
    if np.ndim(label) and not isinstance(label, tuple):
        raise DataError(f"{argument}={label!r} must be one label. Use one of {labels}.")
    position = _label_position(label, labels)
    if position is None:
        raise DataError(f"{argument}={label!r} is not {description}.{did_you_mean(label, labels)} Use one of {labels}.")
    return position


def _label_position(label: Any, labels: list[Any]) -> int | None:
    """Return a label's position or None, matching by value, then by text, then by text without a trailing ".0"."""
    for normalize in (lambda value: value, str, lambda value: strip_point_zero(str(value))):
        for position, other in enumerate(labels):
            if np.array_equal(normalize(other) == normalize(label), True):
                return position
    return None


@dataclass(frozen=True)
class Outcome:
    """A description of the outcome column.

    Attributes:
        name: The column's name.
        family: The outcome's distribution family.
        event: The level that counts as 1, if the outcome was not numeric or the user named its event. Otherwise None.
    """

    name: str
    family: Family
    event: str | None


def _encode_named_event(column: pd.Series, event: Any, sums: RowSums) -> tuple[np.ndarray, str]:
    """Code an outcome as 1 at the level that `event=` names and 0 at the other. Return the values and that level."""
    codes, labels = read_levels(column, sums)
    if len(labels) > 2:
        raise DataError(
            f"event= is for an outcome of two levels, and {column.name!r} has {len(labels):,}. "
            + join_remedies(
                _recoding_remedy(column.name, labels, event), "leave out event=" if all(map(is_number, labels)) else ""
            )
        )
    require_distinct_spellings(column.name, labels)
    if len(labels) < 2:  # The event may be a level of the dtype that occurs in no row.
        categories = column.cat.categories.tolist() if isinstance(column.dtype, pd.CategoricalDtype) else []
        booleans = [False, True] if column.dtype.kind == "b" else []
        labels = list(dict.fromkeys([*labels, *categories, *booleans]))
    if len(labels) < 2 and _label_position(event, labels) is None:
        raise _constant_outcome_error(column.name, labels)
    position = find_arm(event, labels, "event", f"a level of {column.name!r}")
    return np.where(codes < 0, np.nan, codes == position), str(labels[position])


def _recoding_remedy(name: Any, labels: list[Any], event: Any) -> str:
    """Return a clause that says how to recode an outcome with more than two levels to 0 and 1.

    The clause suggests `map`, because a comparison with the event's level would turn each missing value into a 0.
    """
    remedy = "in place of event=, recode it to 1 and 0, and keep what is unknown missing"
    if len(labels) > _MAX_LEVELS_IN_RECODING_HINT:
        return remedy
    event_position = _label_position(event, labels)
    if event_position is None:
        return remedy
    # Only the user knows which of the other levels mean "no", so the example doesn't run until each ? is filled in.
    codes = ", ".join(f"{label!r}: {1 if position == event_position else '?'}" for position, label in enumerate(labels))
    example = f"outcome=data[{name!r}].map({{{codes}}})"
    return f"{remedy}, as pandas does with {example}, where each ? is 0 for no and None for unknown"


def _constant_outcome_error(name: Any, labels: list[Any]) -> DataError:
    """Return the error for an outcome with fewer than two levels."""
    contents = f"only the value {labels[0]!r}" if labels else "no values"
    return DataError(f"The outcome {name!r} has {contents}. Check the column, and any filter on the rows.")


def _encode_categorical_outcome(column: pd.Series, sums: RowSums) -> tuple[np.ndarray, str | None]:
    """Convert a categorical or text outcome to floats. Return the values, and the event's label or None.

    Numeric levels are used as numbers. Of two text levels, the later in category order or alphabetical order is the
    event.
    """
    codes, labels = read_levels(column, sums)
    if all(map(is_number, labels)):
        return np.array([*labels, np.nan], dtype=np.float64)[codes], None
    if len(labels) != 2:
        reject_numbers_stored_as_text(column)
    require_distinct_spellings(column.name, labels)
    if len(labels) < 2:
        raise _constant_outcome_error(column.name, labels)
    if len(labels) > 2:
        default_message = (
            f"The outcome {column.name!r} has {len(labels):,} levels of text. Give numbers, or two levels, and keep "
            "what is unknown missing."
        )
        raise DataError(labelled_number_message(column.name, labels) or default_message)
    if {str(label).strip() for label in labels} != {"0", "1"}:
        reject_numbers_stored_as_text(column)
    event_position = int(
        is_ordered(column.dtype) or str(labels[1]).strip().casefold() > str(labels[0]).strip().casefold()
    )
    return np.array([1.0 - event_position, event_position, np.nan])[codes], str(labels[event_position])


def read_outcome(
    column: pd.Series, family_name: str, sums: RowSums, named_event: Any = None
) -> tuple[np.ndarray, Outcome]:
    """Return the outcome in float64, with NaN where it is missing, and its description.

    `family_name` and `named_event` are the user's `family=` and `event=` arguments.
    """
    values = as_numbers(column)
    event = None
    if named_event is not None:
        values, event = _encode_named_event(column, named_event, sums)
    elif any(sums.gather(values is None)):
        values, event = _encode_categorical_outcome(column, sums)
    elif pd.api.types.infer_dtype(column, skipna=True) == "boolean":
        event = "True"
    assert values is not None

    observed = values[~np.isnan(values)]
    if family_name == "auto":
        family = BINOMIAL if all(sums.gather(bool(((observed == 0) | (observed == 1)).all()))) else GAUSSIAN
    else:
        family = find_family(family_name)
    out_of_range = observed[(observed < family.low) | (observed > family.high)]
    if len(out_of_range):
        allowed_range = f"{family.low} or more" if np.isinf(family.high) else f"between {family.low} and {family.high}"
        event_remedy = "name the level that counts as 1 with event=" if len(np.unique(observed)) == 2 else ""
        raise DataError(
            f"The outcome {column.name!r} has {len(out_of_range):,} values, such as {out_of_range[0]:g}, that are "
            f"not {allowed_range}, as family={family_name!r} needs. "
            + join_remedies("recode it", event_remedy, "use family='gaussian'")
        )
    return values, Outcome(str(column.name), family, event)


def read_sample_weights(column: pd.Series) -> np.ndarray:
    """Return the sample weights in float64, after checking that they are finite and not negative."""
    require_complete(column, "Give those rows a sample weight, or 0 to leave them out.")
    values = as_numbers(column)
    if values is None:
        reject_numbers_stored_as_text(column)
        default_message = f"The sample weights {column.name!r} are not numbers. Convert them with pd.to_numeric."
        raise DataError(labelled_number_message(column.name, column.unique().tolist()) or default_message)
    if (values < 0).any():
        raise DataError(
            f"The sample weights {column.name!r} have {(values < 0).sum():,} negative values. "
            "Correct them, or use 0 to leave a row out."
        )
    return values


def read_probabilities(propensity: Any, inputs: Inputs) -> pd.DataFrame:
    """Read the `propensity` argument (known propensity scores) as a frame of one column, or of one for each arm."""
    reject_model(
        "propensity",
        propensity,
        "For a model's estimates, pass its out-of-fold probabilities as predictions={'propensity': ...}.",
    )
    if isinstance(propensity, float | np.floating) or getattr(propensity, "ndim", None) == 0:
        return pd.DataFrame({"propensity": np.full(len(inputs.index), float(propensity))})
    frame = as_frame(propensity)
    if frame is None and not inputs.is_column_name(propensity):
        array = to_numpy(propensity)
        if array.ndim == 2:
            frame = pd.DataFrame(array, columns=[f"propensity[:, {k}]" for k in range(array.shape[1])])
    if frame is None:
        return inputs.vector("propensity", propensity).to_frame()
    inputs.register("propensity", len(frame), propensity)
    return frame.reset_index(drop=True)


def order_columns_by_labels(frame: pd.DataFrame, labels: list[Any]) -> pd.DataFrame:
    """Reorder a frame's columns to follow `labels` if they are named by those labels. Otherwise keep their order."""
    by_text = {str(name): name for name in frame.columns}
    named_by_labels = set(by_text) == {str(label) for label in labels}
    return frame[[by_text[str(label)] for label in labels]] if named_by_labels else frame


def arm_probabilities(frame: pd.DataFrame, labels: list[Any], argument: str = "propensity") -> np.ndarray:
    """Validate each row's probabilities of the arms, and return them as a matrix `(n, arms)`.

    With two arms, a single column is the second arm's probability. The frame's index holds the row positions that
    messages report.
    """
    columns = [as_numbers(column) for _, column in order_columns_by_labels(frame, labels).items()]
    matrix = np.column_stack([np.full(len(frame), np.nan) if values is None else values for values in columns])
    if matrix.shape[1] != len(labels) and (matrix.shape[1], len(labels)) != (1, 2):
        raise DataError(f"{argument} has {matrix.shape[1]} columns. Give one for each of the arms {labels}, in order.")
    out_of_range = np.argwhere(~((matrix > 0) & (matrix < 1)))
    if len(out_of_range):
        raise DataError(
            f"{argument} must hold probabilities strictly between 0 and 1, and has "
            f"{matrix[tuple(out_of_range[0])]:g} in {describe_row(frame.index[out_of_range[0, 0]])}. "
            "Correct, clip or drop such rows."
        )
    if matrix.shape[1] < len(labels):
        matrix = np.column_stack([1 - matrix, matrix])
    totals = matrix.sum(1, keepdims=True)
    if not np.allclose(totals, 1, atol=PROBABILITY_SUM_TOLERANCE):
        raise DataError(f"The rows of {argument} don't sum to 1. Give the probability of every arm in each row.")
    return matrix if np.allclose(totals, 1, atol=1e-4) else matrix / totals
