"""Reads the argument `feature_inputs`, in the forms that are not covariates'."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
from torch import Tensor
from torch.utils.data import DataLoader

from torchcal.data.frames.columns import names_the_rows
from torchcal.data.frames.containers import as_series
from torchcal.data.frames.inputs import Inputs, as_frame, find_columns, short_name
from torchcal.data.regressors.covariates import is_list_of_names, refuse_roles
from torchcal.data.regressors.given import Given, in_frame
from torchcal.data.regressors.loaders import Loader, require_positions
from torchcal.data.regressors.sources import as_array
from torchcal.errors import DataError
from torchcal.nn.batches import length

ARGUMENT = "feature_inputs"


def is_encoded(given: Any, inputs: Inputs, *, for_module: bool) -> bool:
    """Whether the inputs become numbers as covariates do: a formula, and for a module any numbers or levels."""
    if (names := _names(given, inputs)) is not None:
        if inputs.frame is None or not all(find_columns(inputs.frame, name) for name in names):
            return True  # A formula, or a mistake that the covariates' reader explains.
        given = inputs.frame[[key for name in names for key in find_columns(inputs.frame, name)]]
    if not for_module or _is_keywords(given, for_module):
        return False
    if (frame := _as_table(given)) is not None:
        return frame.shape[1] != 1 or not _holds_items(frame.iloc[:, 0])
    if isinstance(given, list | tuple):
        return _is_array(given)
    if isinstance(given, np.ndarray) and given.dtype.kind in "OUS":
        return _is_array(given.tolist())
    return hasattr(given, "__array__") or scipy.sparse.issparse(given) or isinstance(given, range)


def read_as_given(given: Any, inputs: Inputs) -> Given:
    """The inputs as they are. A column of the data that holds them is then no covariate."""
    if (names := _names(given, inputs)) is not None:
        keys = [key for name in names for key in inputs.require_columns(ARGUMENT, name)]
        return _claimed(in_frame(ARGUMENT, keys, inputs.frame), inputs)
    if _is_keywords(given, for_module=False):
        values = {key: _keyword(key, part) for key, part in given.items()}
        for key, part in values.items():
            if (count := length(part)) is not None:
                inputs.register(f"{ARGUMENT}[{key!r}]", count)
        return Given(ARGUMENT, values)
    if (frame := _as_table(given)) is not None:
        inputs.register(ARGUMENT, len(frame), given)
        return _claimed(in_frame(ARGUMENT, frame.columns, frame), inputs)
    values = _by_position(given)
    inputs.register(ARGUMENT, length(values) or len(values))
    if isinstance(values, list) and values and isinstance(values[0], str):
        inputs.claim_copies(ARGUMENT, pd.Series(values))
    return Given(ARGUMENT, values)


def _names(given: Any, inputs: Inputs) -> list[Hashable] | None:
    """The columns that the argument names. A list of texts is far longer than one of names, misspelt or not."""
    if isinstance(given, str | tuple) and inputs.is_name(given):
        return [given]
    if (frame := inputs.frame) is None or not is_list_of_names(given, inputs):
        return None
    if len(given) <= frame.shape[1] and len(given) != len(frame):
        return list(given)
    return list(given) if all(isinstance(item, Hashable) and find_columns(frame, item) for item in given) else None


def _is_keywords(given: Any, for_module: bool) -> bool:
    """A mapping of vectors is a table, but a function gets tensors by keyword."""
    if not isinstance(given, Mapping) or scipy.sparse.issparse(given):
        return False
    nested = [isinstance(part, list) and part and isinstance(part[0], list) for part in given.values()]
    tensors = not for_module and any(isinstance(part, Tensor) for part in given.values())
    return tensors or any(nested) or any(getattr(part, "ndim", 0) > 1 for part in given.values())


def _keyword(key: str, part: Any) -> Any:
    """A tokenizer gives lists of lists unless it is told otherwise."""
    if isinstance(part, list) and part and isinstance(part[0], list) and len(set(map(len, part))) > 1:
        raise DataError(f"The rows of {ARGUMENT}[{key!r}] differ in length. Pad them, as a tokenizer does if asked.")
    return part.tolist() if isinstance(part, pd.Series) else part


def _as_table(given: Any) -> pd.DataFrame | None:
    if (column := as_series(given)) is None:
        return as_frame(given)
    return column.to_frame(ARGUMENT if column.name in (None, "") else column.name)


def _holds_items(column: pd.Series) -> bool:
    """Whether a column holds texts or other objects, and not numbers or a few levels."""
    if column.dtype.kind != "O":
        return False
    kind = pd.api.types.infer_dtype(column.astype(object), skipna=True)
    if kind == "string":
        return names_the_rows(len(column), column.nunique())
    return kind == "mixed" and not any(map(pd.api.types.is_scalar, column.dropna()))


def _is_array(items: Sequence[Any]) -> bool:
    """Whether a sequence holds numbers, or rows of them that all have one shape."""
    try:
        return not any(isinstance(item, str) for item in items) and as_array(items, ARGUMENT) is not None
    except DataError:
        return False


def _by_position(given: Any) -> Any:
    if isinstance(given, DataLoader):
        return Loader(given)
    if scipy.sparse.issparse(given):
        return scipy.sparse.csr_array(given)
    if isinstance(given, Tensor) or (isinstance(given, np.ndarray) and given.dtype.kind not in "OUS"):
        return given
    if isinstance(given, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray):
        return given.tolist()
    require_positions(given)
    return list(given) if isinstance(given, Sequence) else given


def _claimed(given: Given, inputs: Inputs) -> Given:
    refuse_roles(given.columns or [], ARGUMENT, inputs)
    for key in given.columns or []:
        inputs.roles.setdefault(short_name(key), ARGUMENT)
    return given
