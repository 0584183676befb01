"""Reads arrays of any kind (numpy, memory-mapped, sparse or torch) a few rows at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.frames.inputs import to_numpy
from torchcal.data.frames.names import SourceColumn
from torchcal.errors import DataError
from torchcal.runtime.indexing import index_tensor
from torchcal.runtime.memory import available_memory, require_memory
from torchcal.runtime.sums import accurate_dtype, on_device

# Other numpy dtypes are widened to 64 bits. Small integers are kept because they usually hold images or sound, and a
# feature map may depend on their dtype.
_PRESERVED_DTYPES = np.float32, np.float64, np.uint8, np.int8, np.uint16, np.int16


@dataclass(frozen=True, eq=False)
class ColumnPartition:
    """A matrix's columns in two sets: those that can be read in sparse form, and the others.

    Attributes:
        is_sparse: A mask of the columns that can be read in sparse form.
        sparse: Fetches rows of those columns, on the host, in float64, and without duplicate entries.
        dense: A reader of the other columns.
    """

    is_sparse: np.ndarray
    sparse: Callable[[np.ndarray], scipy.sparse.csr_array | scipy.sparse.csc_array]
    dense: "RowReader"


@dataclass(frozen=True)
class RowReader:
    """Fetches the rows of an array by position, as a dense tensor on some device.

    Attributes:
        fetch: Takes an array of row positions, and returns those rows.
        shape: The shape of one row.
        names: The column names. Empty if the array has more than two dimensions.
        streamed: Whether the array must be read in blocks, and never copied whole.
        partition: The same columns divided into sparse and dense ones, if some can be read in sparse form.
        source_columns: The source column of each of the leading columns, which are the encoded covariates.
    """

    fetch: Callable[[np.ndarray], Tensor]
    shape: tuple[int, ...]
    names: list[str]
    streamed: bool = False
    partition: ColumnPartition | None = None
    source_columns: Sequence[SourceColumn] = ()

    def take(self, rows: np.ndarray) -> "RowReader":
        """Return a reader of a subset of the rows, renumbered from 0."""
        partition = self.partition
        if partition is not None:
            sparse = partition.sparse
            partition = ColumnPartition(
                partition.is_sparse, lambda positions: sparse(rows[positions]), partition.dense.take(rows)
            )
        return replace(self, fetch=lambda positions: self.fetch(rows[positions]), partition=partition)


def as_array(values: Any, argument: str) -> Any:
    """Convert an argument to a tensor, numpy array or scipy CSR matrix of real numbers, with 2 or more dimensions."""
    if isinstance(values, Tensor) and values.layout != torch.strided:
        values = _from_sparse_tensor(values)
    if scipy.sparse.issparse(values):
        if values.ndim > 2:
            raise DataError(f"{argument} is sparse with {values.ndim} dimensions. Give a matrix, or make it dense.")
        values = _canonical_csr(values.reshape(-1, 1) if values.ndim == 1 else values)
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


def _from_sparse_tensor(values: Tensor) -> Any:
    """Convert a sparse tensor to a scipy COO array, or to a dense tensor if it has dense dimensions."""
    entries = values.detach().cpu().to_sparse_coo().coalesce()
    if entries.dense_dim():  # Each stored entry is itself dense, as when only whole rows are left out.
        return entries.to_dense()
    numbers = to_numpy(entries.values())
    numbers = numbers.astype(np.float32) if numbers.dtype == np.float16 else numbers
    return scipy.sparse.coo_array((numbers, tuple(to_numpy(entries.indices()))), tuple(entries.shape))


def _canonical_csr(values: Any) -> scipy.sparse.csr_array:
    """Return a CSR matrix with duplicate entries summed, as scipy interprets them. The input is not modified."""
    matrix = scipy.sparse.csr_array(values)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def is_memory_mapped(array: Any) -> bool:
    """Return whether an array is memory-mapped, or is a view of a memory-mapped array."""
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    return isinstance(array, np.memmap)


def _tensor_rows(array: Tensor, rows: np.ndarray, row_slice: slice | None) -> Tensor:
    """Read rows of a tensor. `row_slice`, if it is given, selects the same rows as `rows`."""
    if row_slice and array.is_cpu:
        return array[row_slice].contiguous()
    return array.index_select(0, index_tensor(rows, array.device))


def _array_rows(array: np.ndarray, rows: np.ndarray, row_slice: slice | None) -> Tensor:
    """Read rows of a numpy array as a tensor. `row_slice`, if it is given, selects the same rows as `rows`."""
    return _as_tensor(
        np.require(array[row_slice], requirements=["C", "W", "E"]) if row_slice else np.asarray(array[rows])
    )


def _sparse_rows(array: Any, rows: np.ndarray, _: slice | None) -> Tensor:
    """Read rows of a scipy sparse matrix as a dense tensor, after checking that they fit in memory."""
    description = f"Reading {len(rows):,} rows of {array.shape[1]:,} sparse columns as a dense matrix, for features=,"
    require_memory(
        16 * len(rows) * array.shape[1], torch.device("cpu"), description, "Give the feature map fewer columns."
    )
    return _as_tensor(array[rows].toarray())


def _as_tensor(values: np.ndarray) -> Tensor:
    """Convert a numpy array to a tensor, widening it to 64 bits unless its dtype is one of those preserved."""
    widened = np.float64 if values.dtype.kind == "f" else np.int64
    return torch.from_numpy(values if values.dtype in _PRESERVED_DTYPES else values.astype(widened))


def array_reader(array: Any, device: torch.device, names: list[str] | None = None) -> RowReader:
    """Return a reader of an array from `as_array`. A sparse array gets a `partition`, and `fetch` makes rows dense."""
    is_sparse = scipy.sparse.issparse(array)
    read: Callable[[Any, np.ndarray, slice | None], Tensor]
    if is_sparse:
        read = _sparse_rows
    elif isinstance(array, Tensor):
        read = _tensor_rows
    else:
        read = _array_rows

    def fetch(rows: np.ndarray) -> Tensor:
        # The transfer to a device makes a copy anyway, so consecutive rows are sliced and not gathered on the host.
        consecutive = device.type != "cpu" and len(rows) > 0 and (np.diff(rows) == 1).all()
        return on_device(read(array, rows, slice(int(rows[0]), int(rows[-1]) + 1) if consecutive else None), device)

    shape = tuple(array.shape[1:])
    names = names or [f"x{j}" for j in range(shape[0] if len(shape) == 1 else 0)]
    if not is_sparse:
        return RowReader(fetch, shape, names, is_memory_mapped(array))
    no_columns = array_reader(np.zeros((array.shape[0], 0)), device)
    partition = ColumnPartition(
        np.ones(shape[0], dtype=bool), lambda rows: array[rows].astype(np.float64, copy=False), no_columns
    )
    return RowReader(fetch, shape, names, 16 * array.shape[0] * shape[0] > available_memory(device), partition)


def require_matrix(row_reader: RowReader) -> None:
    """Raise unless the covariates are a matrix, which they must be to serve as regressors without a feature map."""
    if len(row_reader.shape) != 1:
        raise DataError(
            f"The covariates have shape (rows, {', '.join(map(str, row_reader.shape))}). Give a matrix, or a module as "
            "features= that turns them into one."
        )


def concat_columns(left: RowReader, right: RowReader, dtype: torch.dtype) -> RowReader:
    """Join the columns of two matrices with the same rows. A repeated name on the right gets the prefix "feature"."""
    if not left.names:
        return right
    left_names = set(left.names)
    names = left.names + [f"feature {name}" if name in left_names else name for name in right.names]
    return RowReader(
        lambda rows: torch.cat([left.fetch(rows).to(dtype), right.fetch(rows).to(dtype)], dim=1),
        (len(names),),
        names,
        left.streamed or right.streamed,
        _concat_partitions(left, right, dtype),
        left.source_columns,
    )


def _concat_partitions(left: RowReader, right: RowReader, dtype: torch.dtype) -> ColumnPartition | None:
    """Return the `ColumnPartition` of two readers' joined columns, or None if neither has sparse columns."""
    fetchers = [reader.partition.sparse for reader in (left, right) if reader.partition]
    if not fetchers:
        return None
    masks = [
        reader.partition.is_sparse if reader.partition else np.zeros(reader.shape, dtype=bool)
        for reader in (left, right)
    ]
    first, second = (reader.partition.dense if reader.partition else reader for reader in (left, right))
    return ColumnPartition(
        np.concatenate(masks),
        lambda rows: scipy.sparse.hstack([fetch(rows) for fetch in fetchers], format="csr"),
        concat_columns(first, second, dtype),
    )


def interleave_columns(
    dense: RowReader, sparse: Any, is_sparse: np.ndarray, names: list[str], device: torch.device
) -> RowReader:
    """Return a reader that interleaves dense columns with a scipy matrix's, which go where `is_sparse` is True."""
    joined = concat_columns(dense, array_reader(scipy.sparse.csr_array(sparse), device), accurate_dtype(device))
    assert joined.partition is not None
    order = torch.from_numpy(np.argsort(np.argsort(is_sparse, kind="stable"))).to(device)
    partition = ColumnPartition(is_sparse, joined.partition.sparse, dense)
    return RowReader(
        lambda rows: joined.fetch(rows).index_select(1, order), (len(names),), names, joined.streamed, partition
    )
