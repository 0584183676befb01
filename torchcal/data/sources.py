"""Arrays of any kind, read a few rows at a time."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.inputs import to_numpy
from torchcal.errors import DataError
from torchcal.memory import available_memory
from torchcal.optim.sums import accurate_dtype


@dataclass(frozen=True)
class Source:
    """Rows that can be fetched by position, as a dense tensor on some device.

    Attributes:
        shape: The shape of one row.
        streamed: Whether a whole copy must be avoided.
    """

    fetch: Callable[[np.ndarray], Tensor]
    shape: tuple[int, ...]
    names: list[str]
    streamed: bool = False

    def take(self, rows: np.ndarray) -> "Source":
        """The source of some rows, renumbered from 0."""
        return Source(lambda positions: self.fetch(rows[positions]), self.shape, self.names, self.streamed)


def as_array(values: Any, argument: str) -> Any:
    """A tensor, a numpy array or a scipy CSR matrix of real numbers, with at least two dimensions."""
    if isinstance(values, Tensor) and values.layout != torch.strided:
        with warnings.catch_warnings(action="ignore"):  # torch announces that its sparse layouts are in beta.
            entries = values.detach().to_sparse_coo().coalesce()
        values = scipy.sparse.coo_array((to_numpy(entries.values()), tuple(to_numpy(entries.indices()))), entries.shape)
    if scipy.sparse.issparse(values):
        values = scipy.sparse.csr_array(values)
    elif isinstance(values, Tensor):
        values = values.detach()
    elif not isinstance(values, np.memmap):
        try:
            values = to_numpy(values)
            values = values.astype(np.float64) if values.dtype.kind == "O" else values
        except (TypeError, ValueError) as error:
            raise DataError(f"{argument} is not an array of numbers: {error}. Pass text in a data frame.") from error
    if values.ndim == 0 or (values.is_complex() if isinstance(values, Tensor) else values.dtype.kind not in "biuf"):
        raise DataError(f"{argument} must be an array of real numbers, a row for each unit. Pass text in a data frame.")
    return values.reshape(-1, 1) if values.ndim == 1 else values


def is_mapped(array: Any) -> bool:
    """Whether an array, or the array that it is a view of, is memory-mapped."""
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    return isinstance(array, np.memmap)


def array_source(array: Any, device: torch.device, names: list[str] | None = None) -> Source:
    """Read the result of `as_array`. Sparse rows are made dense as they are fetched."""
    sparse = scipy.sparse.issparse(array)

    def fetch(rows: np.ndarray) -> Tensor:
        if isinstance(array, Tensor):
            block = array.index_select(0, torch.from_numpy(rows).to(array.device))
        else:
            dense = array[rows].toarray() if sparse else np.asarray(array[rows])
            kept = dense.dtype in (np.float32, np.float64)
            block = torch.from_numpy(
                dense if kept else dense.astype(np.float64 if dense.dtype.kind == "f" else np.int64)
            )
        return (block.to(accurate_dtype(device)) if block.dtype == torch.float64 else block).to(device)

    shape = tuple(array.shape[1:])
    streamed = is_mapped(array) or (sparse and 16 * array.shape[0] * shape[0] > available_memory(device))
    return Source(fetch, shape, names or [f"x{j}" for j in range(shape[0] if len(shape) == 1 else 0)], streamed)


def side_by_side(left: Source, right: Source, dtype: torch.dtype) -> Source:
    """Two matrices with the same rows, as one."""
    if not left.names:
        return right
    names = left.names + [f"feature {name}" if name in left.names else name for name in right.names]
    return Source(
        lambda rows: torch.cat([left.fetch(rows).to(dtype), right.fetch(rows).to(dtype)], dim=1),
        (len(names),),
        names,
        left.streamed or right.streamed,
    )
