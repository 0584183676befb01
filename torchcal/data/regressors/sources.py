"""Arrays of any kind, read a few rows at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.frames.inputs import to_numpy
from torchcal.data.frames.names import Origin
from torchcal.errors import DataError
from torchcal.runtime.memory import available_memory, require_memory
from torchcal.runtime.sums import accurate_dtype, on_device

# Any other is widened. Small integers are images and sound, whose type a map may go by.
_KEPT_DTYPES = np.float32, np.float64, np.uint8, np.int8, np.uint16, np.int16


@dataclass(frozen=True, eq=False)
class Split:
    """A matrix's columns in two sets: those that are at hand as their nonzeros, and the others.

    Attributes:
        is_sparse: Which columns are in the first set.
        sparse: Fetches rows of those, on the host, in float64, and with no entry repeated.
    """

    is_sparse: np.ndarray
    sparse: Callable[[np.ndarray], scipy.sparse.csr_array | scipy.sparse.csc_array]
    dense: "Source"


@dataclass(frozen=True)
class Source:
    """Rows that can be fetched by position, as a dense tensor on some device.

    Attributes:
        shape: The shape of one row.
        streamed: Whether a whole copy must be avoided.
        split: The same columns without their zeros, if some can be had so.
        origins: Those of the leading columns, which are the encoded covariates.
    """

    fetch: Callable[[np.ndarray], Tensor]
    shape: tuple[int, ...]
    names: list[str]
    streamed: bool = False
    split: Split | None = None
    origins: Sequence[Origin] = ()

    def take(self, rows: np.ndarray) -> "Source":
        """The source of some rows, renumbered from 0."""
        split = self.split
        if split is not None:
            sparse = split.sparse
            split = Split(split.is_sparse, lambda positions: sparse(rows[positions]), split.dense.take(rows))
        return replace(self, fetch=lambda positions: self.fetch(rows[positions]), split=split)


def as_array(values: Any, argument: str) -> Any:
    """A tensor, a numpy array or a scipy CSR matrix of real numbers, with at least two dimensions."""
    if isinstance(values, Tensor) and values.layout != torch.strided:
        values = _from_sparse_tensor(values)
    if scipy.sparse.issparse(values):
        if values.ndim > 2:
            raise DataError(f"{argument} is sparse with {values.ndim} dimensions. Give a matrix, or make it dense.")
        values = _canonical(values.reshape(-1, 1) if values.ndim == 1 else values)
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
    entries = values.detach().cpu().to_sparse_coo().coalesce()
    if entries.dense_dim():  # Each stored entry is itself dense, as when only whole rows are left out.
        return entries.to_dense()
    numbers = to_numpy(entries.values())
    numbers = numbers.astype(np.float32) if numbers.dtype == np.float16 else numbers
    return scipy.sparse.coo_array((numbers, tuple(to_numpy(entries.indices()))), tuple(entries.shape))


def _canonical(values: Any) -> scipy.sparse.csr_array:
    """The matrix with repeated entries added up, as scipy reads them. The caller's own is left as it is."""
    matrix = scipy.sparse.csr_array(values)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def is_mapped(array: Any) -> bool:
    """Whether an array, or the array that it is a view of, is memory-mapped."""
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    return isinstance(array, np.memmap)


def _tensor_rows(array: Tensor, rows: np.ndarray, run: slice | None) -> Tensor:
    if run and array.is_cpu:
        return array[run].contiguous()
    return array.index_select(0, torch.from_numpy(rows).to(array.device))


def _array_rows(array: np.ndarray, rows: np.ndarray, run: slice | None) -> Tensor:
    return _as_tensor(np.require(array[run], requirements=["C", "W", "E"]) if run else np.asarray(array[rows]))


def _sparse_rows(array: Any, rows: np.ndarray, _: slice | None) -> Tensor:
    what = f"Reading {len(rows):,} rows of {array.shape[1]:,} sparse columns whole, for features=,"
    require_memory(16 * len(rows) * array.shape[1], torch.device("cpu"), what, "Give the map fewer columns.")
    return _as_tensor(array[rows].toarray())


def _as_tensor(values: np.ndarray) -> Tensor:
    widened = np.float64 if values.dtype.kind == "f" else np.int64
    return torch.from_numpy(values if values.dtype in _KEPT_DTYPES else values.astype(widened))


def array_source(array: Any, device: torch.device, names: list[str] | None = None) -> Source:
    """Read the result of `as_array`. A sparse one has a `split`, and `fetch` makes its rows dense."""
    sparse = scipy.sparse.issparse(array)
    read = _sparse_rows if sparse else _tensor_rows if isinstance(array, Tensor) else _array_rows

    def fetch(rows: np.ndarray) -> Tensor:
        # An upload makes the copy, so the host needn't gather rows that follow each other.
        run = device.type != "cpu" and len(rows) > 0 and (np.diff(rows) == 1).all()
        return on_device(read(array, rows, slice(int(rows[0]), int(rows[-1]) + 1) if run else None), device)

    shape = tuple(array.shape[1:])
    names = names or [f"x{j}" for j in range(shape[0] if len(shape) == 1 else 0)]
    if not sparse:
        return Source(fetch, shape, names, is_mapped(array))
    nothing = array_source(np.zeros((array.shape[0], 0)), device)
    split = Split(np.ones(shape[0], dtype=bool), lambda rows: array[rows].astype(np.float64, copy=False), nothing)
    return Source(fetch, shape, names, 16 * array.shape[0] * shape[0] > available_memory(device), split)


def require_matrix(source: Source) -> None:
    """Raise unless covariates can be regressors as they are."""
    if len(source.shape) != 1:
        raise DataError(
            f"The covariates have shape (rows, {', '.join(map(str, source.shape))}). Give a matrix, or a module as "
            "features= that turns them into one."
        )


def side_by_side(left: Source, right: Source, dtype: torch.dtype) -> Source:
    """Two matrices with the same rows, as one."""
    if not left.names:
        return right
    taken = set(left.names)
    names = left.names + [f"feature {name}" if name in taken else name for name in right.names]
    return Source(
        lambda rows: torch.cat([left.fetch(rows).to(dtype), right.fetch(rows).to(dtype)], dim=1),
        (len(names),),
        names,
        left.streamed or right.streamed,
        _join_splits(left, right, dtype),
        left.origins,
    )


def _join_splits(left: Source, right: Source, dtype: torch.dtype) -> Split | None:
    fetchers = [source.split.sparse for source in (left, right) if source.split]
    if not fetchers:
        return None
    masks = [source.split.is_sparse if source.split else np.zeros(source.shape, dtype=bool) for source in (left, right)]
    first, second = (source.split.dense if source.split else source for source in (left, right))
    return Split(
        np.concatenate(masks),
        lambda rows: scipy.sparse.hstack([fetch(rows) for fetch in fetchers], format="csr"),
        side_by_side(first, second, dtype),
    )


def mixed_source(dense: Source, sparse: Any, is_sparse: np.ndarray, names: list[str], device: torch.device) -> Source:
    """The columns of a source and of a scipy matrix, interleaved so that the latter's are where `is_sparse`."""
    joined = side_by_side(dense, array_source(scipy.sparse.csr_array(sparse), device), accurate_dtype(device))
    assert joined.split is not None
    order = torch.from_numpy(np.argsort(np.argsort(is_sparse, kind="stable"))).to(device)
    split = Split(is_sparse, joined.split.sparse, dense)
    return Source(lambda rows: joined.fetch(rows).index_select(1, order), (len(names),), names, joined.streamed, split)
