"""Arguments whose rows are kept as the user gave them, without encoding: feature map inputs, and predictions."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.regressors.batch_loaders import BatchLoader
from torchcal.data.regressors.row_readers import RowReader, array_reader, is_memory_mapped
from torchcal.data.regressors.torch_datasets import DataLoaderAdapter, collate, read_dataset_batch
from torchcal.errors import DataError, describe_row, did_you_mean, pluralize
from torchcal.nn.batches import batch_to_device, count_rows, row_arguments


@dataclass(frozen=True, eq=False)
class RawInput:
    """The unencoded values of one argument, read before it is known which rows will be used.

    Attributes:
        argument: The argument's name, for messages.
        values: A data frame; an array or a tensor; a list; a dict of those; a dataset; or a `DataLoaderAdapter`.
        columns: The column names, if the values have any. The same names are looked up in a target population's rows,
            and in the new rows for `predict`.
    """

    argument: str
    values: Any
    columns: list[Hashable] | None = None

    @property
    def device(self) -> torch.device | None:
        """The device of the first tensor among the values, or None if there are no tensors."""
        return next((value.device for value in row_arguments(self.values) if isinstance(value, Tensor)), None)

    @cached_property
    def is_missing(self) -> np.ndarray | bool:
        """A mask of the rows with a missing value, or False for inputs that are not scanned, such as images.

        An empty string is a valid text, and does not count as missing.
        """
        values = self.values
        if isinstance(values, list):
            return np.array([pd.api.types.is_scalar(item) and pd.isna(item) for item in values], dtype=bool)
        if isinstance(values, Tensor) and values.ndim <= 2 and values.is_floating_point():
            return np.asarray(values.isnan().reshape(len(values), -1).any(1).cpu())
        if isinstance(values, pd.DataFrame | np.ndarray) and values.ndim <= 2 and not is_memory_mapped(values):
            return np.asarray(np.asarray(pd.isna(values)).reshape(len(values), -1).any(1))
        return False

    def complete_rows(self, missing: str) -> np.ndarray | bool:
        """Return a mask of the rows that the `missing` option keeps, or True if it keeps them all."""
        return missing != "drop" or np.logical_not(self.is_missing)

    def require_complete(self, rows: np.ndarray) -> None:
        """Raise if any of these rows has a missing value."""
        if not isinstance(self.is_missing, np.ndarray):
            return
        incomplete = rows[self.is_missing[rows]]
        if len(incomplete):
            raise DataError(
                f"{self.argument} is missing in {pluralize(len(incomplete), 'row')}, first in "
                f"{describe_row(incomplete[0])}. Fill them in, using '' for text, or leave them out with "
                "missing='drop'."
            )

    def concat(self, other: "RawInput") -> "RawInput":
        """Return this input's rows followed by the rows of `other`. Both inputs must hold data frames."""
        return replace(self, values=pd.concat([self.values, other.values], ignore_index=True))

    def batch_loader(self, rows: np.ndarray, device: torch.device, *, as_tensors: bool) -> BatchLoader:
        """Return a loader of these rows for a feature map.

        With `as_tensors`, which a torch module needs, numbers in lists and numpy arrays are converted to tensors.
        """
        self.require_complete(rows)
        values = self.values
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1 and values.dtypes.iloc[0].kind == "O":
            values = values.iloc[:, 0].tolist()
        loader = values if isinstance(values, DataLoaderAdapter) else None
        read_batches = loader.read if loader else partial(map, partial(_take_batch, values, as_tensors))
        row_reader = _numeric_reader(values, device)
        return BatchLoader(
            lambda row_batches: (
                batch_to_device(batch, device)
                for batch in read_batches([rows[batch_rows] for batch_rows in row_batches])
            ),
            rows,
            row_reader and row_reader.take(rows),
            loader.batch_size if loader else None,
            self.columns[0] if self.columns and len(self.columns) == 1 else None,
        )


def raw_input_from_frame(argument: str, columns: Sequence[Hashable], frame: pd.DataFrame) -> RawInput:
    """Return a `RawInput` of these columns of a frame, and raise if the frame lacks any of them."""
    for key in columns:
        if key not in frame.columns:
            raise DataError(f"The column {key!r}, for {argument}, is absent.{did_you_mean(key, frame.columns)} Add it.")
    return RawInput(argument, frame[list(columns)].reset_index(drop=True), list(columns))


def _take_batch(values: Any, as_tensors: bool, rows: np.ndarray) -> Any:
    """Return a batch of these rows. The entries of a dict that have no rows are passed on unchanged."""
    if isinstance(values, Mapping):
        return {
            key: entry if count_rows(entry) is None else _take_batch(entry, as_tensors, rows)
            for key, entry in values.items()
        }
    if isinstance(values, Tensor):
        return values.detach().index_select(0, torch.from_numpy(rows).to(values.device))
    if isinstance(values, pd.DataFrame):
        return values.iloc[rows].reset_index(drop=True)
    if isinstance(values, list):
        items = [values[row] for row in rows]
        return collate(items) if as_tensors else items
    if isinstance(values, np.ndarray):
        return collate(list(values[rows])) if as_tensors else np.asarray(values[rows])
    return values[rows] if scipy.sparse.issparse(values) else read_dataset_batch(values, rows)


def _numeric_reader(values: Any, device: torch.device) -> RowReader | None:
    """Return a reader of the values if they form one numeric array, and otherwise None."""
    if isinstance(values, pd.DataFrame) and all(isinstance(t, np.dtype) and t.kind in "biuf" for t in values.dtypes):
        return array_reader(values.to_numpy(np.float64), device, [str(key) for key in values.columns])
    numeric = isinstance(values, Tensor) or (isinstance(values, np.ndarray) and values.dtype.kind in "biuf")
    return array_reader(values, device) if numeric and values.ndim > 1 else None
