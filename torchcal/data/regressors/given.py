"""Arguments whose rows are kept as they were given, and not encoded: a map's inputs, and predictions."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.regressors.feeds import Feed
from torchcal.data.regressors.loaders import Loader, collate, read_items
from torchcal.data.regressors.sources import Source, array_source, is_mapped
from torchcal.errors import DataError, row_name, suggest
from torchcal.nn.batches import arguments, length, placed


@dataclass(frozen=True, eq=False)
class Given:
    """One argument, before the rows to use are known.

    Attributes:
        values: A frame; an array or a tensor; a list; a dict of those; a dataset; or a `Loader`.
        columns: The names under which other rows have it, in a target or for `predict`, if it has names.
    """

    argument: str
    values: Any
    columns: list[Hashable] | None = None

    @property
    def device(self) -> torch.device | None:
        """That of its tensors, if it has any."""
        return next((part.device for part in arguments(self.values) if isinstance(part, Tensor)), None)

    @cached_property
    def absent(self) -> np.ndarray | bool:
        """The rows with a missing value, as far as that shows without reading images. An empty text is a text."""
        values = self.values
        if isinstance(values, list):
            return np.array([pd.api.types.is_scalar(item) and pd.isna(item) for item in values], dtype=bool)
        if isinstance(values, Tensor) and values.ndim <= 2 and values.is_floating_point():
            return np.asarray(values.isnan().reshape(len(values), -1).any(1).cpu())
        if isinstance(values, pd.DataFrame | np.ndarray) and values.ndim <= 2 and not is_mapped(values):
            return np.asarray(np.asarray(pd.isna(values)).reshape(len(values), -1).any(1))
        return False

    def complete_rows(self, missing: str) -> np.ndarray | bool:
        """The rows that the `missing` option keeps."""
        return missing != "drop" or np.logical_not(self.absent)

    def require_complete(self, rows: np.ndarray) -> None:
        """Raise if any of these rows has a missing value."""
        if isinstance(self.absent, np.ndarray) and len(lacking := rows[self.absent[rows]]):
            raise DataError(
                f"{self.argument} is missing in {len(lacking):,} row{'s' * (len(lacking) > 1)}, first in "
                f"{row_name(lacking[0])}. Fill them in, text with '', or leave them out with missing='drop'."
            )

    def followed_by(self, other: "Given") -> "Given":
        """These columns' rows, and then another frame's."""
        return replace(self, values=pd.concat([self.values, other.values], ignore_index=True))

    def feed(self, rows: np.ndarray, device: torch.device, *, tensors: bool) -> Feed:
        """Some rows, for a map. With `tensors`, as a module needs, numbers in any other container become tensors."""
        self.require_complete(rows)
        values = self.values
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1 and values.dtypes.iloc[0].kind == "O":
            values = values.iloc[:, 0].tolist()
        loader = values if isinstance(values, Loader) else None
        take = loader.read if loader else partial(map, partial(_take, values, tensors))
        source = _numbers(values, device)
        return Feed(
            lambda parts: (placed(batch, device) for batch in take([rows[part] for part in parts])),
            rows,
            source and source.take(rows),
            loader.batch_rows if loader else None,
        )


def in_frame(argument: str, columns: Sequence[Hashable], frame: pd.DataFrame) -> Given:
    """An argument that is some columns of a frame."""
    for key in columns:
        if key not in frame.columns:
            raise DataError(f"The column {key!r}, for {argument}, is absent.{suggest(key, frame.columns)} Add it.")
    return Given(argument, frame[list(columns)].reset_index(drop=True), list(columns))


def _take(values: Any, tensors: bool, rows: np.ndarray) -> Any:
    if isinstance(values, Mapping):
        return {key: part if length(part) is None else _take(part, tensors, rows) for key, part in values.items()}
    if isinstance(values, Tensor):
        return values.detach().index_select(0, torch.from_numpy(rows).to(values.device))
    if isinstance(values, pd.DataFrame):
        return values.iloc[rows].reset_index(drop=True)
    if isinstance(values, list):
        items = [values[row] for row in rows]
        return collate(items) if tensors else items
    if isinstance(values, np.ndarray):
        return collate(list(values[rows])) if tensors else np.asarray(values[rows])
    return values[rows] if scipy.sparse.issparse(values) else read_items(values, rows)


def _numbers(values: Any, device: torch.device) -> Source | None:
    """The values as one array of numbers, if they are one."""
    if isinstance(values, pd.DataFrame) and all(isinstance(t, np.dtype) and t.kind in "biuf" for t in values.dtypes):
        return array_source(values.to_numpy(np.float64), device, [str(key) for key in values.columns])
    numeric = isinstance(values, Tensor) or (isinstance(values, np.ndarray) and values.dtype.kind in "biuf")
    return array_source(values, device) if numeric and values.ndim > 1 else None
