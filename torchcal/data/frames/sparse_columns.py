"""Columns of a frame that are mostly zeros, read in time that follows their nonzeros."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from torchcal.data.frames.columns import as_numbers


class Nonzeros(NamedTuple):
    """A few columns, as the `values` that they have in some `rows`. `columns` are numbered from 0."""

    width: int
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of_column(cls, rows: np.ndarray, values: np.ndarray | None = None) -> "Nonzeros":
        """One column, by default of ones."""
        return cls(1, rows, np.zeros(len(rows), dtype=np.int32), np.ones(len(rows)) if values is None else values)

    @classmethod
    def of_levels(cls, codes: np.ndarray, count: int) -> "Nonzeros":
        """A dummy for each level."""
        return cls(count, np.arange(len(codes)), codes, np.ones(len(codes)))

    @classmethod
    def of_matrix(cls, matrix: scipy.sparse.csc_array) -> "Nonzeros":
        """All of a matrix's columns."""
        entries = matrix.tocoo()
        return cls(matrix.shape[1], entries.row, entries.col, entries.data)


def as_matrix(pieces: Sequence[Nonzeros], n_rows: int) -> scipy.sparse.csr_array:
    """The pieces side by side."""
    widths, rows, columns, values = zip(*pieces, strict=True)
    numbers = np.concatenate(columns) + np.cumsum([0, *widths[:-1]]).repeat([len(own) for own in rows])
    return scipy.sparse.csr_array((np.concatenate(values), (np.concatenate(rows), numbers)), (n_rows, sum(widths)))


def omits_zeros(dtype: Any) -> bool:
    """Whether a pandas column of this dtype holds real numbers, and doesn't store its zeros."""
    if not isinstance(dtype, pd.SparseDtype) or dtype.kind not in "biuf":
        return False
    return not pd.isna(dtype.fill_value) and dtype.fill_value == 0


def stored(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The rows that a sparse column stores, and their values in float64."""
    return column.array.sp_index.indices, column.array.sp_values.astype(np.float64)


def number_matrix(frame: pd.DataFrame) -> np.ndarray | scipy.sparse.csr_array:
    """Columns of numbers as a matrix, with NaN for gaps. It is sparse if most of them are."""
    columns = [column for _, column in frame.items()]
    if sum(map(omits_zeros, frame.dtypes)) <= len(columns) / 2:
        return np.column_stack([np.asarray(as_numbers(column)) for column in columns])
    entries = [stored(c) if omits_zeros(c.dtype) else (np.arange(len(c)), as_numbers(c)) for c in columns]
    return as_matrix([Nonzeros.of_column(*entry) for entry in entries], len(frame))


def sparse_frame(matrix: scipy.sparse.csr_array, columns: Iterable[Hashable]) -> pd.DataFrame:
    """A matrix as sparse columns. In some versions pandas' own conversion takes a float matrix's zeros as missing."""
    by_column, n_rows = matrix.tocsc(), matrix.shape[0]
    spans = (slice(*ends) for ends in pairwise(by_column.indptr))
    arrays = [_sparse_array(by_column.indices[span], by_column.data[span], n_rows) for span in spans]
    return pd.DataFrame(dict(enumerate(arrays)), pd.RangeIndex(n_rows), copy=False).set_axis(columns, axis=1)


def _sparse_array(rows: np.ndarray, values: np.ndarray, length: int) -> pd.arrays.SparseArray:
    values = values.astype(np.float64) if values.dtype.kind == "f" else values  # scipy has no float16.
    column = scipy.sparse.csc_array((values, rows, [0, len(rows)]), (length, 1))
    return pd.arrays.SparseArray.from_spmatrix(column.sorted_indices())


def take_rows(frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """`frame.iloc[rows]` for distinct rows, which ascend if they are all. pandas is slow on sparse columns."""
    if len(rows) == len(frame):
        return frame
    if not any(map(omits_zeros, frame.dtypes)):
        return frame.iloc[rows]
    places = np.full(len(frame), -1)
    places[rows] = np.arange(len(rows))

    def taken(column: pd.Series) -> Any:
        if not omits_zeros(column.dtype):
            return column.iloc[rows].reset_index(drop=True)
        moved, values = places[column.array.sp_index.indices], column.array.sp_values
        return _sparse_array(moved[moved >= 0], values[moved >= 0], len(rows))

    columns = {position: taken(column) for position, (_, column) in enumerate(frame.items())}
    return pd.DataFrame(columns, copy=False).set_axis(frame.columns, axis=1).set_axis(frame.index[rows])
