"""Standardizes regressors, and lays them out for the solvers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.frames.names import Origin
from torchcal.data.regressors.encoding import MISSING_REMEDY
from torchcal.data.regressors.intake import take_in
from torchcal.data.regressors.nonzeros import Division, divide, first_non_finite, sparse_design, standardize_nonzeros
from torchcal.data.regressors.sources import Source, array_source, require_matrix
from torchcal.design.base import Design, StoredDesign, StreamedDesign
from torchcal.design.blocks import block_entries, large_zeros, row_blocks
from torchcal.design.joined import JoinedDesign
from torchcal.errors import DataError
from torchcal.runtime.draws import some_rows
from torchcal.runtime.memory import available_memory, require_memory
from torchcal.runtime.sums import RowSums, accurate_dtype, on_host

# Beside its design a fit holds two blocks, and so many numbers for each row and stratum. That was counted on the tests'
# simulated device, where the true peak was within this factor.
_PER_STRATUM, _MARGIN = 16, 1.25


@dataclass(frozen=True, eq=False)
class Scaling:
    """The regressors' names and origins, and the means and standard deviations that were taken out of them.

    Attributes:
        scale: Zero for a constant regressor, whose column of the design is all zeros.
    """

    names: list[str]
    center: np.ndarray
    scale: np.ndarray
    origins: list[Origin]

    @classmethod
    def of(cls, names: list[str], center: np.ndarray, scale: np.ndarray, leading: Sequence[Origin] = ()) -> "Scaling":
        """From the origins of the `leading` regressors. Each of the others is its own."""
        return cls(names, center, scale, [*leading, *map(Origin, names[len(leading) :])])

    def original(self, coef: np.ndarray) -> np.ndarray:
        """Carry coefficients `(outputs, 1 + p)` back to the user's units."""
        slopes = np.divide(coef[:, 1:], self.scale, out=np.zeros_like(coef[:, 1:]), where=self.scale > 0)
        return np.column_stack([coef[:, 0] - (slopes * self.center).sum(1), slopes])


@dataclass(frozen=True, eq=False)
class Regressors:
    """A standardized design, with its scaling and each regressor's loading, which multiplies its penalty."""

    design: Design
    scaling: Scaling
    loadings: np.ndarray

    def join(self, other: "Regressors | None") -> "Regressors":
        """These regressors followed by others on the same rows."""
        if other is None:
            return self
        mine, theirs = self.scaling, other.scaling
        taken = set(mine.names)
        names = mine.names + [f"extra {name}" if name in taken else name for name in theirs.names]
        scaling = Scaling.of(names, np.r_[mine.center, theirs.center], np.r_[mine.scale, theirs.scale], mine.origins)
        return Regressors(JoinedDesign(self.design, other.design), scaling, np.r_[self.loadings, other.loadings])


def standardize(
    source: Source, order: np.ndarray, bounds: list[int], weight: Tensor, dtype: torch.dtype, sums: RowSums
) -> tuple[Regressors, np.ndarray]:
    """Give the rows `order` of a source weighted mean 0 and variance 1, in one reading.

    Also returns each arm's smallest and largest values `(2, arms, p)`, less a constant for each column. The arms lie
    between the `bounds`, and their rows ascend. Columns that the source has as nonzeros stay so, if that pays.
    """
    require_matrix(source)
    if len(set(sums.gather(source.shape[0]))) > 1:
        raise DataError("The ranks have different numbers of covariates. Pass the same columns on each.")
    division = divide(source, order, weight, sums)
    if division is None:
        return _standardize_dense(source, order, bounds, weight, dtype, sums)
    return _standardize_divided(division, source, bounds, weight, dtype, sums)


def _standardize_divided(
    division: Division, source: Source, bounds: list[int], weight: Tensor, dtype: torch.dtype, sums: RowSums
) -> tuple[Regressors, np.ndarray]:
    if (column := first_non_finite(division.sparse)) is not None:
        name = source.names[np.flatnonzero(division.is_sparse)[column]]
        raise DataError(_describe_non_finite(name, torch.from_numpy(division.sparse[:, [column]].data)))
    design: Design
    design, center, scale, ranges = standardize_nonzeros(division, bounds, weight, dtype, sums)
    if not division.is_sparse.all():
        dense, dense_ranges = _standardize_dense(division.dense, np.arange(len(weight)), bounds, weight, dtype, sums)
        order = division.is_sparse.argsort(kind="stable").argsort()
        design = JoinedDesign(dense.design, design, np.r_[0, 1 + order])
        center, scale = np.r_[dense.scaling.center, center][order], np.r_[dense.scaling.scale, scale][order]
        ranges = np.concatenate([dense_ranges, ranges], axis=2)[:, :, order]
    return Regressors(design, Scaling.of(source.names, center, scale, source.origins), np.ones(len(scale))), ranges


def _standardize_dense(
    source: Source, order: np.ndarray, bounds: list[int], weight: Tensor, dtype: torch.dtype, sums: RowSums
) -> tuple[Regressors, np.ndarray]:
    n, p, device = len(order), source.shape[0], weight.device
    accurate = accurate_dtype(device)
    matrix, needed = None, peak_memory(n, p, len(bounds) - 1, dtype, device)
    # On the host a memory map is as near as a copy. A device would have it uploaded again for every pass.
    if not source.streamed or (device.type != "cpu" and needed * _MARGIN <= available_memory(device)):
        what = f"A design of {n:,} rows and {p:,} regressors"
        remedy = "Use fewer features, dtype=torch.float32, or a memory-mapped array."
        require_memory(needed, device, what, remedy)
        matrix = large_zeros((1 + p, n), dtype, device)

    pivot = _typical(source, order, weight, sums)
    summed = take_in(source, order, bounds, weight, pivot, matrix)
    moments, extremes, mass, own_pivot = on_host(*summed, weight.sum(), pivot)
    if not bool(moments.isfinite().all()):
        column, blocks = int(moments.isfinite().all(0).int().argmin()), row_blocks(slice(0, n), p, device)
        values = torch.cat([source.fetch(order[block])[:, column].clone() for block in blocks])
        raise DataError(_describe_non_finite(source.names[column], values))

    shift, squares = sums.total(moments) / sums.total(mass)
    ranges = sums.maximum(extremes) * np.array([-1, 1])[:, None, None]
    center, scale = own_pivot.numpy() + shift, np.sqrt(np.maximum(squares - shift**2, 0))
    scale[ranges[1].max(0) - ranges[0].min(0) <= 8 * np.finfo(np.float64).eps * np.abs(center)] = 0
    inverse = np.divide(1, scale, out=np.zeros(p), where=scale > 0)
    offset, multiplier = (torch.from_numpy(v).to(accurate).to(device).unsqueeze(1) for v in (shift, inverse))

    def read(rows: slice | np.ndarray) -> Tensor:
        values = source.fetch(order[rows]).to(accurate).sub_(pivot).T.sub_(offset).mul_(multiplier)
        return torch.nn.functional.pad(values.T.to(dtype), (1, 0), value=1.0).T

    if matrix is None:
        design: Design = StreamedDesign(read, n, 1 + p, device, dtype)
    else:
        matrix[0] = 1
        torch.addcmul((-offset * multiplier).to(dtype), matrix[1:], multiplier.to(dtype), out=matrix[1:])
        design = StoredDesign(matrix)
    return Regressors(design, Scaling.of(source.names, center, scale, source.origins), np.ones(p)), ranges


def standardize_like(array: Any, scaling: Scaling, device: torch.device, argument: str) -> Design:
    """The design of other values of the same regressors, from the result of `as_array`. Dense ones are not copied."""
    if array.shape[1:] != scaling.scale.shape:
        raise DataError(
            f"{argument} has shape {tuple(array.shape)}, and the sample has {len(scaling.scale):,} regressors. "
            "Give a matrix with the same columns, in the same order. A vector is read as one column."
        )
    # A constant regressor keeps its units, so that another value in it shows.
    inverse, dtype = 1 / np.where(scaling.scale > 0, scaling.scale, 1), accurate_dtype(device)
    if scipy.sparse.issparse(array):
        matrix = scipy.sparse.csc_array(array)
        counts = np.diff(matrix.indptr)
        values, density = matrix.data * inverse.repeat(counts), counts / max(array.shape[0], 1)
        return sparse_design(matrix, values, scaling.center * inverse, density, dtype, device)
    source, order = array_source(array, device), np.arange(len(array))
    center, multiplier = (torch.from_numpy(v).to(dtype).to(device) for v in (scaling.center, inverse))

    def read(rows: slice | np.ndarray) -> Tensor:
        values = (source.fetch(order[rows]).to(dtype) - center) * multiplier
        return torch.nn.functional.pad(values, (1, 0), value=1.0).T

    return StreamedDesign(read, len(order), 1 + len(inverse), device, dtype)


def peak_memory(n: int, p: int, strata: int, dtype: torch.dtype, device: torch.device) -> int:
    """About the most bytes that a default fit on a dense design holds."""
    block = min(block_entries(device), n * p)
    return (n * p + block) * dtype.itemsize + (n * _PER_STRATUM * strata + block) * accurate_dtype(device).itemsize


def _typical(source: Source, order: np.ndarray, weight: Tensor, sums: RowSums) -> Tensor:
    """A typical value of each column. It is taken out first, so that an offset such as a Unix time costs no digits."""
    typical = weight.new_zeros(1 + source.shape[0])
    if len(order):
        some = source.fetch(order[some_rows(len(order), 32)]).to(weight.dtype).nan_to_num(0, 0, 0)
        typical = torch.cat([weight.new_ones(1), some.sort(0).values[(len(some) - 1) // 2]])
    total = sums.complete(typical)
    return total[1:] / total[0]


def _describe_non_finite(name: str, values: Tensor) -> str:
    absent, infinite = int(values.isnan().sum()), int(values.isinf().sum())
    if absent:
        return f"Column {name!r} has {absent:,} missing values (NaN). {MISSING_REMEDY}"
    if infinite:
        return f"Column {name!r} has {infinite:,} infinite values. Mend or drop those rows."
    return f"Column {name!r} has values too large to square. Rescale it."
