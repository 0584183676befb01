"""Reads the `feature_inputs` argument when it is not encoded like covariates: texts, images, datasets and so on."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from torch import Tensor
from torch.utils.data import DataLoader

from torchcal.data.frames.columns import has_too_many_levels
from torchcal.data.frames.containers import as_series
from torchcal.data.frames.inputs import Inputs, as_frame, find_columns, short_name
from torchcal.data.regressors.covariates import is_list_of_names, reject_modelled_columns
from torchcal.data.regressors.raw_inputs import RawInput, raw_input_from_frame
from torchcal.data.regressors.row_readers import as_array
from torchcal.data.regressors.torch_datasets import DataLoaderAdapter, require_map_style
from torchcal.errors import DataError
from torchcal.nn.batches import count_rows

FEATURE_INPUTS_ARGUMENT = "feature_inputs"


def needs_encoding(value: Any, inputs: Inputs, *, for_module: bool) -> bool:
    """Return whether `feature_inputs` should be encoded as numbers in the way that covariates are.

    A formula is always encoded. Numeric and categorical inputs are encoded if the feature map is a torch module.
    """
    if (names := _column_names(value, inputs)) is not None:
        if inputs.frame is None or not all(find_columns(inputs.frame, name) for name in names):
            return True  # A formula, or a wrong name, which `Covariates` reports.
        value = inputs.frame[[key for name in names for key in find_columns(inputs.frame, name)]]
    if not for_module or _is_keyword_arguments(value, for_module):
        return False
    if (frame := _as_table(value)) is not None:
        return frame.shape[1] != 1 or not _holds_texts_or_objects(frame.iloc[:, 0])
    if isinstance(value, list | tuple):
        return _is_numeric_array(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "OUS":
        return _is_numeric_array(value.tolist())
    return hasattr(value, "__array__") or scipy.sparse.issparse(value) or isinstance(value, range)


def read_raw_input(value: Any, inputs: Inputs) -> RawInput:
    """Read `feature_inputs` without encoding. Columns of the data that hold them are no longer default covariates."""
    if (names := _column_names(value, inputs)) is not None:
        keys = [key for name in names for key in inputs.require_columns(FEATURE_INPUTS_ARGUMENT, name)]
        return _assign_roles(raw_input_from_frame(FEATURE_INPUTS_ARGUMENT, keys, inputs.frame), inputs)
    if _is_keyword_arguments(value, for_module=False):
        values = {key: _read_keyword_argument(key, entry) for key, entry in value.items()}
        for key, entry in values.items():
            if (n_rows := count_rows(entry)) is not None:
                inputs.register(f"{FEATURE_INPUTS_ARGUMENT}[{key!r}]", n_rows)
        return RawInput(FEATURE_INPUTS_ARGUMENT, values)
    if (frame := _as_table(value)) is not None:
        inputs.register(FEATURE_INPUTS_ARGUMENT, len(frame), value)
        return _assign_roles(raw_input_from_frame(FEATURE_INPUTS_ARGUMENT, frame.columns, frame), inputs)
    values = _as_indexable(value)
    inputs.register(FEATURE_INPUTS_ARGUMENT, count_rows(values) or len(values))
    if isinstance(values, list) and values and isinstance(values[0], str):
        inputs.assign_role_to_copies(FEATURE_INPUTS_ARGUMENT, pd.Series(values))
    return RawInput(FEATURE_INPUTS_ARGUMENT, values)


def _column_names(value: Any, inputs: Inputs) -> list[Hashable] | None:
    """Return the column names that the argument gives, or None if it gives values.

    A list of strings may hold names or texts. A list of names, even with misspellings, is far shorter than a list with
    a text for each row.
    """
    if isinstance(value, str | tuple) and inputs.is_column_name(value):
        return [value]
    frame = inputs.frame
    if frame is None or not is_list_of_names(value, inputs):
        return None
    if len(value) <= frame.shape[1] and len(value) != len(frame):
        return list(value)
    return list(value) if all(isinstance(item, Hashable) and find_columns(frame, item) for item in value) else None


def _is_keyword_arguments(value: Any, for_module: bool) -> bool:
    """Return whether the value is a mapping of keyword arguments for the feature map, and not a table.

    A mapping of vectors is a table, unless it holds a tensor and the feature map is a plain function.
    """
    if not isinstance(value, Mapping) or scipy.sparse.issparse(value):
        return False
    is_nested_list = [isinstance(entry, list) and entry and isinstance(entry[0], list) for entry in value.values()]
    has_tensors_for_function = not for_module and any(isinstance(entry, Tensor) for entry in value.values())
    return (
        has_tensors_for_function
        or any(is_nested_list)
        or any(getattr(entry, "ndim", 0) > 1 for entry in value.values())
    )


def _read_keyword_argument(key: str, entry: Any) -> Any:
    """Validate one keyword argument. A tokenizer returns unpadded lists of lists by default, which are rejected."""
    if isinstance(entry, list) and entry and isinstance(entry[0], list) and len(set(map(len, entry))) > 1:
        raise DataError(
            f"The rows of {FEATURE_INPUTS_ARGUMENT}[{key!r}] differ in length. Pad them, as a tokenizer does if asked."
        )
    return entry.tolist() if isinstance(entry, pd.Series) else entry


def _as_table(value: Any) -> pd.DataFrame | None:
    """Return a single column or any kind of data frame as a pandas frame, and None for anything else."""
    if (column := as_series(value)) is None:
        return as_frame(value)
    return column.to_frame(FEATURE_INPUTS_ARGUMENT if column.name in (None, "") else column.name)


def _holds_texts_or_objects(column: pd.Series) -> bool:
    """Return whether a column holds texts or other objects, and not numbers or a few categorical levels."""
    if column.dtype.kind != "O":
        return False
    kind = pd.api.types.infer_dtype(column.astype(object), skipna=True)
    if kind == "string":
        return has_too_many_levels(len(column), column.nunique())
    if not kind.startswith("mixed"):
        return False
    values = column.dropna()
    texts = {value for value in values if isinstance(value, str)}  # A spreadsheet may have made a few texts numbers.
    return has_too_many_levels(len(column), len(texts)) or not any(map(pd.api.types.is_scalar, values))


def _is_numeric_array(items: Sequence[Any]) -> bool:
    """Return whether a sequence holds numbers, or rows of numbers that all have the same shape."""
    try:
        return not any(isinstance(item, str) for item in items) and as_array(items, FEATURE_INPUTS_ARGUMENT) is not None
    except DataError:
        return False


def _as_indexable(value: Any) -> Any:
    """Return the inputs in a container whose rows can be read by position."""
    if isinstance(value, DataLoader):
        return DataLoaderAdapter(value)
    if scipy.sparse.issparse(value):
        return scipy.sparse.csr_array(value)
    if isinstance(value, Tensor) or (isinstance(value, np.ndarray) and value.dtype.kind not in "OUS"):
        return value
    if isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
        return value.tolist()
    require_map_style(value)
    return list(value) if isinstance(value, Sequence) else value


def _assign_roles(raw_input: RawInput, inputs: Inputs) -> RawInput:
    """Record that the input's columns are used as `feature_inputs`, and return it. Raise if one is modelled."""
    reject_modelled_columns(raw_input.columns or [], FEATURE_INPUTS_ARGUMENT, inputs)
    for key in raw_input.columns or []:
        inputs.roles.setdefault(short_name(key), FEATURE_INPUTS_ARGUMENT)
    return raw_input
