"""Standardizes the columns that are mostly zeros, from their nonzeros alone."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.regressors.sources import Source, array_source, side_by_side
from torchcal.design.sparse import SparseDesign
from torchcal.runtime.sums import RowSums, accurate_dtype

# Above this share of nonzeros a column is quicker to multiply dense, and not much larger.
MOST_DENSITY = 0.35
# With more of the sample weight than this on its nonzeros, a column's mean dwarfs its spread, and it must be centred.
_MOST_WEIGHT = 0.9
# Below this many zeros, or this share of the columns, a second layout costs more than it saves.
FEWEST_ZEROS, LEAST_SHARE = 1 << 19, 0.5


class Division(NamedTuple):
    """A source's columns, by the layout that suits them.

    Attributes:
        is_sparse: Which columns are in `sparse`. The others are in `dense`.
        sparse: Those columns, on the rows in use and in their order.
        density: Their shares of nonzeros, over all ranks.
    """

    is_sparse: np.ndarray
    sparse: scipy.sparse.csc_array
    density: np.ndarray
    dense: Source


def divide(source: Source, order: np.ndarray, weight: Tensor, sums: RowSums) -> Division | None:
    """Set apart the columns that are best kept as nonzeros, alike on every rank. None if there are too few."""
    split = source.split
    if len(set(sums.gather(split and split.is_sparse.tobytes()))) > 1 or split is None:
        return None
    matrix = scipy.sparse.csc_array(split.sparse(order))
    matrix.eliminate_zeros()
    mass = weight.cpu().numpy()
    counts, masses = _total(np.stack([np.diff(matrix.indptr), _by_column(matrix, mass[matrix.indices])]), weight, sums)
    n, total = _total(np.array([len(order), mass.sum()]), weight, sums)
    rare = (counts <= MOST_DENSITY * n) & (masses <= _MOST_WEIGHT * total)
    if n * rare.sum() < FEWEST_ZEROS or rare.sum() < LEAST_SHARE * source.shape[0]:
        return None
    numbers = np.flatnonzero(split.is_sparse)
    is_sparse = split.is_sparse.copy()
    is_sparse[numbers[~rare]] = False
    dense = split.dense.take(order)
    if not rare.all():
        crowded = array_source(matrix[:, ~rare].tocsr(), weight.device, [source.names[j] for j in numbers[~rare]])
        both = side_by_side(dense, crowded, weight.dtype)
        ranks = torch.from_numpy(np.r_[np.flatnonzero(~split.is_sparse), numbers[~rare]].argsort()).to(weight.device)
        names = [source.names[j] for j in np.flatnonzero(~is_sparse)]
        dense = Source(lambda rows: both.fetch(rows).index_select(1, ranks), both.shape, names, dense.streamed)
        matrix = matrix[:, rare]
    return Division(is_sparse, matrix, counts[rare] / n, dense)


def first_non_finite(matrix: scipy.sparse.csc_array) -> int | None:
    """The first column that has NaN, infinity or a value too large to square."""
    with np.errstate(over="ignore"):
        bad = np.flatnonzero(~np.isfinite(_by_column(matrix, np.square(matrix.data))))
    return int(bad[0]) if len(bad) else None


def standardize_nonzeros(
    division: Division, bounds: list[int], weight: Tensor, dtype: torch.dtype, sums: RowSums
) -> tuple[SparseDesign, np.ndarray, np.ndarray, np.ndarray]:
    """The sparse columns' design, means, standard deviations, and ranges `(2, arms, columns)` in each arm."""
    matrix, mass = division.sparse, weight.cpu().numpy()
    # Dividing by the largest value first keeps the squares within the range of a device's float32.
    ranges = _ranges(matrix, bounds, weight, sums)
    unit = np.maximum(-ranges[0].min(0), ranges[1].max(0))
    unit[unit == 0] = 1
    counts = np.diff(matrix.indptr)
    values = matrix.data / unit.repeat(counts)
    weighted = values * mass[matrix.indices]
    moments = np.stack([_by_column(matrix, weighted), _by_column(matrix, weighted * values)])
    mean, squares = _total(moments, weight, sums) / sums.total(weight.sum())
    spread = np.sqrt(np.maximum(squares - mean**2, 0))
    inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    values *= inverse.repeat(counts)
    design = sparse_design(matrix, values, mean * inverse, division.density, dtype, weight.device)
    return design, mean * unit, spread * unit, ranges


def sparse_design(
    pattern: scipy.sparse.csc_array,
    values: np.ndarray,
    shift: np.ndarray,
    density: np.ndarray,
    dtype: torch.dtype,
    device: torch.device,
) -> SparseDesign:
    """The design with these `values` in the entries of a `pattern`, less a `shift` in every row, after a constant."""

    def placed(array: np.ndarray, kind: torch.dtype) -> Tensor:
        return torch.from_numpy(array).to(kind).to(device)

    n = pattern.shape[0]
    return SparseDesign(
        placed(np.r_[0, pattern.indptr], torch.int64),
        placed(pattern.indices, torch.int32 if n < 1 << 31 else torch.int64),
        placed(values, dtype),
        placed(np.r_[-1, shift], accurate_dtype(device)),
        n,
        np.r_[0, density],
    )


def _ranges(matrix: scipy.sparse.csc_array, bounds: list[int], weight: Tensor, sums: RowSums) -> np.ndarray:
    arms, width = len(bounds) - 1, matrix.shape[1]
    arm = np.arange(arms).repeat(np.diff(bounds))
    cells = np.arange(0, width * arms, arms).repeat(np.diff(matrix.indptr)) + arm[matrix.indices]
    counts = np.bincount(cells, minlength=width * arms)
    # An arm with fewer entries than rows has a zero too.
    extremes = np.tile(np.where(counts < np.tile(np.diff(bounds), width), 0, -np.inf), (2, 1))
    filled, starts = counts > 0, (counts.cumsum() - counts)[counts > 0]
    for side, found in enumerate([-np.minimum.reduceat(matrix.data, starts), np.maximum.reduceat(matrix.data, starts)]):
        extremes[side, filled] = np.maximum(extremes[side, filled], found)
    largest = sums.maximum(torch.from_numpy(extremes).to(weight.dtype).to(weight.device))
    return np.asarray(largest.reshape(2, width, arms).swapaxes(1, 2) * np.array([-1, 1])[:, None, None])


def _by_column(matrix: scipy.sparse.csc_array, values: np.ndarray) -> np.ndarray:
    """Each column's sum of `values`, which has a number for each entry."""
    totals, filled = np.zeros(matrix.shape[1]), np.diff(matrix.indptr) > 0
    totals[filled] = np.add.reduceat(values, matrix.indptr[:-1][filled], dtype=np.float64)
    return totals


def _total(values: np.ndarray, like: Tensor, sums: RowSums) -> np.ndarray:
    return sums.total(torch.from_numpy(values).to(like.dtype).to(like.device))
