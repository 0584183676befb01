"""Standardizes the regressors, and stores them as a design matrix for the solvers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.frames.names import SourceColumn
from torchcal.data.regressors.dense_loading import load_dense_rows
from torchcal.data.regressors.encoding import MISSING_REMEDY
from torchcal.data.regressors.nonzeros import (
    ColumnStorage,
    choose_column_storage,
    first_non_finite_column,
    sparse_design,
    standardize_sparse,
)
from torchcal.data.regressors.row_readers import RowReader, array_reader, require_matrix
from torchcal.design.base import Design, StoredDesign, StreamedDesign
from torchcal.design.blocks import block_entries, large_empty, row_blocks
from torchcal.design.joined import JoinedDesign
from torchcal.errors import DataError
from torchcal.runtime.draws import subsample_rows
from torchcal.runtime.memory import available_memory, require_memory
from torchcal.runtime.reductions import padded
from torchcal.runtime.sums import RowSums, accurate_dtype, from_host, on_host

# Implementation detail: in addition to its design matrix, a fit holds two blocks of rows, and this many numbers for
# each row and stratum. The figure was counted on the tests' simulated device.
_NUMBERS_PER_ROW_AND_STRATUM = 14
# Implementation detail: a safety factor on the estimate of peak memory. On the tests' simulated device, the true peak
# was within this factor of the estimate.
_MEMORY_MARGIN = 1.25
# Implementation detail: on a GPU, a sparse product holds about this many numbers for each nonzero of a block.
_TEMPORARIES_PER_DEVICE_ENTRY = 8
# Implementation detail: the temporaries of a sparse fit on a GPU take at most about this many blocks of rows.
_MAX_SPARSE_TEMPORARY_BLOCKS = 4


@dataclass(frozen=True, eq=False)
class Scaling:
    """The regressors' names and source columns, and the means and standard deviations used to standardize them.

    Attributes:
        names: The regressors' names.
        center: The weighted means `(p,)`.
        scale: The weighted standard deviations `(p,)`. A constant regressor has 0, and its design column is all zeros.
        source_columns: The covariate or formula term that each regressor was made from.
    """

    names: list[str]
    center: np.ndarray
    scale: np.ndarray
    source_columns: list[SourceColumn]

    @classmethod
    def create(
        cls, names: list[str], center: np.ndarray, scale: np.ndarray, leading_sources: Sequence[SourceColumn] = ()
    ) -> "Scaling":
        """Build a scaling from the source columns of the leading regressors. Each other regressor is its own source."""
        return cls(names, center, scale, [*leading_sources, *map(SourceColumn, names[len(leading_sources) :])])

    def to_original_units(self, coef: np.ndarray) -> np.ndarray:
        """Convert coefficients `(outputs, 1 + p)` of the standardized regressors to the regressors' original units."""
        slopes = np.divide(coef[:, 1:], self.scale, out=np.zeros_like(coef[:, 1:]), where=self.scale > 0)
        return np.column_stack([coef[:, 0] - (slopes * self.center).sum(1), slopes])


@dataclass(frozen=True, eq=False)
class Regressors:
    """A standardized design matrix, with its scaling and its penalty factors.

    Attributes:
        design: The intercept and the standardized regressors.
        scaling: The regressors' names, means and standard deviations.
        penalty_factors: The number `(p,)` that multiplies each regressor's penalty.
    """

    design: Design
    scaling: Scaling
    penalty_factors: np.ndarray

    def join(self, other: "Regressors | None") -> "Regressors":
        """Return these regressors followed by others on the same rows. A repeated name gets the prefix "extra"."""
        if other is None:
            return self
        left, right = self.scaling, other.scaling
        left_names = set(left.names)
        names = left.names + [f"extra {name}" if name in left_names else name for name in right.names]
        scaling = Scaling.create(
            names, np.r_[left.center, right.center], np.r_[left.scale, right.scale], left.source_columns
        )
        return Regressors(
            JoinedDesign(self.design, other.design), scaling, np.r_[self.penalty_factors, other.penalty_factors]
        )


def standardize(
    row_reader: RowReader, order: np.ndarray, bounds: list[int], weight: Tensor, dtype: torch.dtype, sums: RowSums
) -> tuple[Regressors, np.ndarray]:
    """Standardize each column to weighted mean 0 and variance 1, in one pass over the rows.

    Columns that the reader has in sparse form stay sparse, if that is more efficient.

    Args:
        row_reader: The regressors in their original units.
        order: The positions of the rows to use, sorted by arm and ascending within each arm.
        bounds: The boundaries of the arms in `order`.
        weight: The sample weights of those rows.
        dtype: The dtype of the design matrix.
        sums: Combines sums over processes.

    Returns:
        The regressors, and each column's minimum and maximum in each arm `(2, arms, p)`. The minima and maxima are
        shifted by a constant for each column.
    """
    require_matrix(row_reader)
    if len(set(sums.gather(row_reader.shape[0]))) > 1:
        raise DataError("The processes have different numbers of covariates. Pass the same columns on each.")
    storage = choose_column_storage(row_reader, order, weight, sums)
    if storage is None:
        return _standardize_dense(row_reader, order, bounds, weight, dtype, sums)
    return _standardize_sparse_and_dense(storage, row_reader, bounds, weight, dtype, sums)


def _standardize_sparse_and_dense(
    storage: ColumnStorage, row_reader: RowReader, bounds: list[int], weight: Tensor, dtype: torch.dtype, sums: RowSums
) -> tuple[Regressors, np.ndarray]:
    """Standardize the sparse and the dense columns separately, and join them in their original order."""
    if (column := first_non_finite_column(storage.sparse)) is not None:
        name = row_reader.names[np.flatnonzero(storage.is_sparse)[column]]
        raise DataError(_describe_non_finite(name, torch.from_numpy(storage.sparse[:, [column]].data)))
    n, n_entries = len(weight), storage.sparse.nnz
    require_memory(
        sparse_peak_memory(n, storage.sparse.shape[1], n_entries, len(bounds) - 1, dtype, weight.device),
        weight.device,
        f"A sparse design of {n:,} rows and {n_entries:,} nonzeros",
        "Use fewer features, or fewer rows.",
    )
    design: Design
    design, center, scale, ranges = standardize_sparse(storage, bounds, weight, dtype, sums)
    if not storage.is_sparse.all():
        dense, dense_ranges = _standardize_dense(storage.dense, np.arange(len(weight)), bounds, weight, dtype, sums)
        order = storage.is_sparse.argsort(kind="stable").argsort()
        design = JoinedDesign(dense.design, design, np.r_[0, 1 + order])
        center, scale = np.r_[dense.scaling.center, center][order], np.r_[dense.scaling.scale, scale][order]
        ranges = np.concatenate([dense_ranges, ranges], axis=2)[:, :, order]
    return Regressors(
        design, Scaling.create(row_reader.names, center, scale, row_reader.source_columns), np.ones(len(scale))
    ), ranges


def _standardize_dense(
    row_reader: RowReader, order: np.ndarray, bounds: list[int], weight: Tensor, dtype: torch.dtype, sums: RowSums
) -> tuple[Regressors, np.ndarray]:
    """Standardize dense columns. The design is stored, or for a streamed reader it may be recomputed on each pass."""
    n, p = len(order), row_reader.shape[0]
    device = weight.device
    accurate = accurate_dtype(device)
    matrix = None
    needed_bytes = peak_memory(n, p, len(bounds) - 1, dtype, device)
    # On the host, a memory-mapped array is as fast to read as a copy. On a device it would be uploaded again for every
    # pass, so it is copied if it fits.
    if not row_reader.streamed or (device.type != "cpu" and needed_bytes * _MEMORY_MARGIN <= available_memory(device)):
        description = f"A design of {n:,} rows and {p:,} regressors"
        remedy = "Use fewer features, dtype=torch.float32, or a memory-mapped array."
        require_memory(needed_bytes, device, description, remedy)
        matrix = large_empty((1 + p, n), dtype, device)

    baseline = _typical_values(row_reader, order, weight, sums)
    statistics = load_dense_rows(row_reader, order, bounds, weight, baseline, matrix)
    moments, extremes, total_weight, host_baseline = on_host(*statistics, weight.sum(), baseline)
    if not bool(moments.isfinite().all()):
        column = int(moments.isfinite().all(0).int().argmin())
        blocks = row_blocks(slice(0, n), p, device)
        values = torch.cat([row_reader.fetch(order[block])[:, column].clone() for block in blocks])
        raise DataError(_describe_non_finite(row_reader.names[column], values))

    shift, mean_square = sums.total(moments) / sums.total(total_weight)
    ranges = sums.maximum(extremes) * np.array([-1, 1])[:, None, None]
    center = host_baseline.numpy() + shift
    scale = np.sqrt(np.maximum(mean_square - shift**2, 0))
    scale[ranges[1].max(0) - ranges[0].min(0) <= 8 * np.finfo(np.float64).eps * np.abs(center)] = 0
    inverse_scale = np.divide(1, scale, out=np.zeros(p), where=scale > 0)
    offset, multiplier = from_host(baseline, shift[:, None], inverse_scale[:, None])

    def read(rows: slice | np.ndarray) -> Tensor:
        values = row_reader.fetch(order[rows]).to(accurate).sub_(baseline).T.sub_(offset).mul_(multiplier)
        return padded(values.T.to(dtype), before=1, value=1).T

    if matrix is None:
        design: Design = StreamedDesign(read, n, 1 + p, device, dtype)
    else:
        matrix[0] = 1
        torch.addcmul((-offset * multiplier).to(dtype), matrix[1:], multiplier.to(dtype), out=matrix[1:])
        design = StoredDesign(matrix)
    return Regressors(
        design, Scaling.create(row_reader.names, center, scale, row_reader.source_columns), np.ones(p)
    ), ranges


def standardize_like(array: Any, scaling: Scaling, device: torch.device, argument: str) -> Design:
    """Return the design for other values of the same regressors, standardized with an existing `scaling`.

    `array` comes from `as_array`. A dense array is read as needed, and is not copied.
    """
    if array.shape[1:] != scaling.scale.shape:
        raise DataError(
            f"{argument} has shape {tuple(array.shape)}, and the sample has {len(scaling.scale):,} regressors. "
            "Give a matrix with the same columns, in the same order. A vector is read as one column."
        )
    # A constant regressor is centred but not scaled, so that any different value of it is nonzero.
    inverse_scale = 1 / np.where(scaling.scale > 0, scaling.scale, 1)
    dtype = accurate_dtype(device)
    if scipy.sparse.issparse(array):
        matrix = scipy.sparse.csc_array(array)
        counts = np.diff(matrix.indptr)
        values = matrix.data * inverse_scale.repeat(counts)
        density = counts / max(array.shape[0], 1)
        return sparse_design(matrix, values, scaling.center * inverse_scale, density, dtype, device)
    row_reader = array_reader(array, device)
    order = np.arange(len(array))
    center, multiplier = (torch.from_numpy(v).to(dtype).to(device) for v in (scaling.center, inverse_scale))

    def read(rows: slice | np.ndarray) -> Tensor:
        values = (row_reader.fetch(order[rows]).to(dtype) - center) * multiplier
        return padded(values, before=1, value=1).T

    return StreamedDesign(read, len(order), 1 + len(inverse_scale), device, dtype)


def peak_memory(n: int, p: int, n_strata: int, dtype: torch.dtype, device: torch.device) -> int:
    """Return the approximate peak memory, in bytes, of a default fit on a dense design."""
    block = min(block_entries(device), n * p)
    return (n * p + block) * dtype.itemsize + (n * _NUMBERS_PER_ROW_AND_STRATUM * n_strata + block) * accurate_dtype(
        device
    ).itemsize


def sparse_peak_memory(n: int, p: int, n_entries: int, n_strata: int, dtype: torch.dtype, device: torch.device) -> int:
    """Return the approximate peak memory, in bytes, of a default fit on a design with `n_entries` nonzeros."""
    stored_bytes = n_entries * (torch.int32.itemsize + dtype.itemsize)
    # A CPU reads the entries in place. A GPU copies them in blocks, and makes blocks dense for a curvature.
    temporaries = 0
    if device.type != "cpu":
        unblocked = max(2 * n * p, _TEMPORARIES_PER_DEVICE_ENTRY * n_entries)
        temporaries = min(unblocked, _MAX_SPARSE_TEMPORARY_BLOCKS * block_entries(device))
    return stored_bytes + (n * _NUMBERS_PER_ROW_AND_STRATUM * n_strata + temporaries) * accurate_dtype(device).itemsize


def _typical_values(row_reader: RowReader, order: np.ndarray, weight: Tensor, sums: RowSums) -> Tensor:
    """Return a typical value of each column: the median of a few rows, averaged over processes.

    The typical value is subtracted before anything is summed, so that a large offset, as in a Unix time, costs no
    precision.
    """
    typical = weight.new_zeros(1 + row_reader.shape[0])
    if len(order):
        sample = row_reader.fetch(order[subsample_rows(len(order), 32)]).to(weight.dtype).nan_to_num(0, 0, 0)
        typical = torch.cat([weight.new_ones(1), sample.sort(0).values[(len(sample) - 1) // 2]])
    total = sums.all_reduce(typical)
    return total[1:] / total[0]


def _describe_non_finite(name: str, values: Tensor) -> str:
    """Return the error message for a column that has missing, infinite or extremely large values."""
    n_missing, n_infinite = int(values.isnan().sum()), int(values.isinf().sum())
    if n_missing:
        return f"Column {name!r} has {n_missing:,} missing values (NaN). {MISSING_REMEDY}"
    if n_infinite:
        return f"Column {name!r} has {n_infinite:,} infinite values. Correct or drop those rows."
    return f"Column {name!r} has values too large to square. Rescale it."
