"""A design stored as its nonzero entries.

Centring the columns would make them dense, so the centring is kept as a shift that each product subtracts.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.design.base import Design, LazyBlock, Rows, is_contiguous
from torchcal.design.blocks import row_blocks
from torchcal.design.entries import CSCMatrix, HostEntries, is_compiled_for

# Implementation detail: below this share of nonzeros, it is quicker to work with a scipy matrix than with dense blocks.
_MAX_SPARSE_DENSITY = 0.1
# Implementation detail: squaring a sparse design holds about this many numbers for each entry that is being squared.
_TEMPORARIES_PER_SQUARE = 4


def is_sparse_on_host(design: Design, columns: np.ndarray) -> bool:
    """Return whether some columns of a design are on the CPU, and sparse enough to read with `to_shifted_sparse`."""
    return is_compiled_for(design.device) and design.entries_per_row(columns) < _MAX_SPARSE_DENSITY * len(columns)


class SparseDesign(Design):
    """A matrix in compressed sparse column format, minus `shift` in every row.

    The constant is a column with no entries and a shift of −1. A shift much larger than its column's standard deviation
    would lose precision, so the columns should be mostly zeros.

    Args:
        starts: The position at which each column's entries start, followed by the end of the last, `(width + 1,)`.
        rows: Each entry's row. Within a column, the rows are strictly increasing.
        values: Each entry's value.
        shift: The number to subtract from each column, `(width,)`.
        n_rows: The number of rows.
        density: Each column's share of nonzeros, over all ranks.
    """

    def __init__(
        self, starts: Tensor, rows: Tensor, values: Tensor, shift: Tensor, n_rows: int, density: np.ndarray
    ) -> None:
        super().__init__(n_rows, len(shift), values.device, values.dtype)
        self.starts = starts
        self.rows = rows
        self.values = values
        self.shift = shift
        self.density = density
        self.matrix = CSCMatrix(starts, rows, values, n_rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseDesign, (self.starts, self.rows, self.values, self.shift, self.n_rows, self.density)

    def entries_per_row(self, columns: np.ndarray | None = None) -> float:
        # The shift costs as much as one full column.
        return 1 + float((self.density if columns is None else self.density[columns]).sum())

    def block(self, rows: slice, columns: np.ndarray | None = None) -> "SparseBlock":
        return SparseBlock(self, rows, np.arange(self.width) if columns is None else columns)

    def second_moments(self, weights: Tensor, rows: slice) -> Tensor:
        # The squares form a sparse design too, since (value − shift)² = value (value − 2 shift) + shift². It is made
        # for a few columns at a time, to limit the memory of its values.
        starts = np.r_[self.matrix.column_offsets(0), len(self.values)]
        spans = row_blocks(slice(0, len(self.values)), _TEMPORARIES_PER_SQUARE, self.device)
        edges = np.unique([0, *starts.searchsorted([span.start for span in spans]), self.width]).tolist()
        totals = []
        for first, last in pairwise(edges):
            entries, shift = slice(int(starts[first]), int(starts[last])), self.shift[first:last]
            offsets, values = self.starts[first : last + 1] - entries.start, self.values[entries]
            squares = values * (
                values - 2 * shift.to(self.dtype).repeat_interleave(offsets.diff(), output_size=len(values))
            )
            design = SparseDesign(
                offsets, self.rows[entries], squares, -shift.square(), self.n_rows, self.density[first:last]
            )
            totals.append(design.moments(weights, rows))
        return torch.cat(totals, dim=1)

    def to_shifted_sparse(self, rows: slice, columns: np.ndarray) -> tuple[scipy.sparse.csc_array, np.ndarray]:
        parts = tuple(part.cpu().numpy() for part in (self.values, self.rows, self.starts))
        matrix = scipy.sparse.csc_array(parts, (self.n_rows, self.width))[:, columns][rows]
        return matrix.astype(np.float64), self.shift.cpu().double().numpy()[columns]

    def read(self, rows: Rows, columns: np.ndarray | None = None) -> Tensor:
        if isinstance(rows, slice) and is_contiguous(rows):
            return self.block(slice(*rows.indices(self.n_rows)[:2]), columns).dense()
        requested = torch.arange(*rows.indices(self.n_rows), device=self.device) if isinstance(rows, slice) else rows
        order = torch.arange(len(requested), device=self.device)
        positions = order.new_full((self.n_rows,), -1).index_put_((requested,), order)
        values = self.block(slice(0, self.n_rows), columns).dense_at(len(requested), positions)
        # A row that was requested twice has been filled in at only one of its positions.
        return values if torch.equal(positions[requested], order) else values.index_select(1, positions[requested])


class SparseBlock(LazyBlock):
    """A submatrix of a `SparseDesign`. The submatrix's products take time in proportion to its number of nonzeros."""

    design: SparseDesign

    def __init__(self, design: SparseDesign, rows: slice, columns: np.ndarray) -> None:
        super().__init__(design, rows, columns)
        self.nonzeros = design.matrix.submatrix(rows, columns)
        self.shift = design.shift.index_select(0, design.device_index(columns))

    def dense_at(self, n_rows: int, positions: Tensor | None) -> Tensor:
        """Return the values as a dense tensor `(columns, n_rows)`.

        Each row goes to its entry in `positions`, where −1 leaves the row out. With None, the rows stay in order.
        """
        values = self.shift.neg().to(self.design.dtype).unsqueeze(1).repeat(1, n_rows)
        if n_rows:
            self.nonzeros.add_to(values, positions)
        return values

    def dense(self) -> Tensor:
        return self.dense_at(self.nonzeros.height, None)

    def predict(self, slopes: Tensor) -> Tensor:
        return self.nonzeros.predict(slopes, slopes.to(self.shift.dtype) @ self.shift).to(slopes.dtype)

    def moments(self, weights: Tensor) -> Tensor:
        weight_totals = weights.sum(1, keepdim=True, dtype=self.shift.dtype)
        return (self.nonzeros.moments(weights) - weight_totals * self.shift).to(weights.dtype)

    def add_grams_at(self, out: Tensor, weights: Tensor, positions: Tensor) -> None:
        if isinstance(self.nonzeros, HostEntries) and out.dtype == torch.float64:
            self.nonzeros.add_grams_at(out, weights, positions, self.shift)
        else:
            super().add_grams_at(out, weights, positions)

    def squared_norms(self, roots: Tensor) -> Tensor:
        # Expanding the square loses digits, which is acceptable only in float64.
        if not isinstance(self.nonzeros, HostEntries) or roots.dtype != torch.float64:
            return super().squared_norms(roots)
        transformed_shift = roots @ self.shift
        shift_terms = self.nonzeros.predict(
            2 * (transformed_shift.unsqueeze(1) @ roots)[:, 0], transformed_shift.square().sum(1)
        )
        return self.nonzeros.quadratic_forms(roots.mT @ roots).sub_(shift_terms).relu_()
