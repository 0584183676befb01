"""A design held as its nonzeros. Centring would fill it in, so it stays a shift that each product takes out."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.design.base import Design, Rows, Window, is_range
from torchcal.design.entries import Compressed, HostEntries


class SparseDesign(Design):
    """The matrix with `values` in compressed sparse columns, less `shift` in every row.

    The constant is a column with no entries and a shift of −1. A shift much above its column's spread would cost
    precision, so the columns should be mostly zeros.

    Args:
        starts: Where each column's entries start, and the last one's end, `(width + 1,)`.
        rows: Each entry's row. Within a column they ascend, and none is repeated.
        density: Each column's share of nonzeros, over all ranks.
    """

    def __init__(
        self, starts: Tensor, rows: Tensor, values: Tensor, shift: Tensor, n_rows: int, density: np.ndarray
    ) -> None:
        super().__init__(n_rows, len(shift), values.device, values.dtype)
        self.starts, self.rows, self.values, self.shift, self.density = starts, rows, values, shift, density
        self.matrix = Compressed(starts, rows, values, n_rows)

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseDesign, (self.starts, self.rows, self.values, self.shift, self.n_rows, self.density)

    def entries(self, columns: np.ndarray | None = None) -> float:
        # The shift costs as much as one full column.
        return 1 + float((self.density if columns is None else self.density[columns]).sum())

    def block(self, rows: slice, columns: np.ndarray | None = None) -> "SparseBlock":
        return SparseBlock(self, rows, np.arange(self.width) if columns is None else columns)

    def nonzeros(self, rows: slice, columns: np.ndarray) -> tuple[scipy.sparse.csc_array, np.ndarray]:
        parts = tuple(part.cpu().numpy() for part in (self.values, self.rows, self.starts))
        matrix = scipy.sparse.csc_array(parts, (self.n_rows, self.width))[:, columns][rows]
        return matrix.astype(np.float64), self.shift.cpu().double().numpy()[columns]

    def read(self, rows: Rows, columns: np.ndarray | None = None) -> Tensor:
        if isinstance(rows, slice) and is_range(rows):
            return self.block(slice(*rows.indices(self.n_rows)[:2]), columns).dense()
        wanted = torch.arange(*rows.indices(self.n_rows), device=self.device) if isinstance(rows, slice) else rows
        order = torch.arange(len(wanted), device=self.device)
        places = order.new_full((self.n_rows,), -1).index_put_((wanted,), order)
        values = self.block(slice(0, self.n_rows), columns).filled(len(wanted), places)
        # A row that is wanted twice was filled in at one of its places only.
        return values if torch.equal(places[wanted], order) else values.index_select(1, places[wanted])


class SparseBlock(Window):
    """A rectangle of a `SparseDesign`. Its products take time in proportion to its nonzeros."""

    design: SparseDesign

    def __init__(self, design: SparseDesign, rows: slice, columns: np.ndarray) -> None:
        super().__init__(design, rows, columns)
        self.nonzeros = design.matrix.within(rows, columns)
        self.shift = design.shift.index_select(0, design.index(columns))

    def filled(self, height: int, places: Tensor | None) -> Tensor:
        """The values `(columns, height)`, with each row at its own place or in `places`, where −1 leaves it out."""
        values = self.shift.neg().to(self.design.dtype).unsqueeze(1).repeat(1, height)
        if height:
            self.nonzeros.add_to(values, places)
        return values

    def dense(self) -> Tensor:
        return self.filled(self.nonzeros.height, None)

    def predict(self, slopes: Tensor) -> Tensor:
        return self.nonzeros.predict(slopes, slopes.to(self.shift.dtype) @ self.shift).to(slopes.dtype)

    def moments(self, weights: Tensor) -> Tensor:
        mass = weights.sum(1, keepdim=True, dtype=self.shift.dtype)
        return (self.nonzeros.moments(weights) - mass * self.shift).to(weights.dtype)

    def place_grams(self, out: Tensor, weights: Tensor, places: Tensor) -> None:
        if isinstance(self.nonzeros, HostEntries) and out.dtype == torch.float64:
            self.nonzeros.place_grams(out, weights, places, self.shift)
        else:
            super().place_grams(out, weights, places)

    def squared_norms(self, roots: Tensor) -> Tensor:
        # Expanding the square loses digits, which only float64 can spare.
        if not isinstance(self.nonzeros, HostEntries) or roots.dtype != torch.float64:
            return super().squared_norms(roots)
        image = roots @ self.shift
        lower = self.nonzeros.predict(2 * (image.unsqueeze(1) @ roots)[:, 0], image.square().sum(1))
        return self.nonzeros.quadratic_forms(roots.mT @ roots).sub_(lower).relu_()
