"""A design made of two designs side by side, each of which keeps its own layout."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.design.base import Design, LazyBlock, Rows
from torchcal.design.blocks import Block, add_submatrices, row_blocks

# Implementation detail: columns with at least this share of nonzeros are faster to multiply as one dense matrix.
_MIN_DENSE_SHARE = 0.25


class _Side(NamedTuple):
    """The columns that one of two joined designs contributes to a selection of columns.

    Attributes:
        design: The contributing design.
        columns: The numbers of the columns in that design.
        positions: The positions of the columns in the selection.
    """

    design: Design
    columns: np.ndarray
    positions: Tensor


class JoinedDesign(Design):
    """Two designs side by side, with a single constant column, and without a copy of either.

    Args:
        left: The first design, which supplies the constant.
        right: The second design, whose constant is left out.
        order: For each column of the result, its number among the columns of `left` followed by the non-constant
            columns of `right`. By default the columns stay in that order.
    """

    def __init__(self, left: Design, right: Design, order: np.ndarray | None = None) -> None:
        super().__init__(left.n_rows, left.width + right.width - 1, left.device, left.dtype)
        self.left = left
        self.right = right
        self.order = order
        self._column_numbers = np.arange(self.width) if order is None else order
        self._entries_per_row = left.entries_per_row() + right.entries_per_row() - 1

    def __reduce__(self) -> tuple[Any, ...]:
        return JoinedDesign, (self.left, self.right, self.order)

    @property
    def is_streamed(self) -> bool:
        return self.left.is_streamed or self.right.is_streamed

    def split_columns(self, columns: np.ndarray | None) -> list[_Side]:
        """Split `columns` (None for all) into the columns of the left design and those of the right design."""
        numbers = self._column_numbers if columns is None else self._column_numbers[columns]
        left = np.flatnonzero(numbers < self.left.width)
        right = np.flatnonzero(numbers >= self.left.width)
        return [
            _Side(self.left, numbers[left], self.device_index(left)),
            _Side(self.right, numbers[right] - self.left.width + 1, self.device_index(right)),
        ]

    def entries_per_row(self, columns: np.ndarray | None = None) -> float:
        if columns is None:
            return self._entries_per_row
        stored_per_row = sum(side.design.entries_per_row(side.columns) for side in self.split_columns(columns))
        return len(columns) if stored_per_row >= _MIN_DENSE_SHARE * len(columns) else stored_per_row

    def read(self, rows: Rows, columns: np.ndarray | None = None) -> Tensor:
        sides = self.split_columns(columns)
        side_values = [side.design.read(rows, side.columns) for side in sides]
        values = side_values[0].new_empty(sum(map(len, side_values)), side_values[0].shape[1])
        for side, part in zip(sides, side_values, strict=True):
            values.index_copy_(0, side.positions, part.to(self.dtype))
        return values

    def second_moments(self, weights: Tensor, rows: slice) -> Tensor:
        left, right = (design.second_moments(weights, rows) for design in (self.left, self.right))
        return torch.cat([left, right[:, 1:]], dim=1).index_select(1, self.device_index(self._column_numbers))

    def to_shifted_sparse(self, rows: slice, columns: np.ndarray) -> tuple[scipy.sparse.csc_array, np.ndarray]:
        sides = self.split_columns(columns)
        matrices, shifts = zip(*(side.design.to_shifted_sparse(rows, side.columns) for side in sides), strict=True)
        order = torch.cat([side.positions for side in sides]).argsort().cpu().numpy()
        return scipy.sparse.hstack(matrices, format="csc")[:, order], np.concatenate(shifts)[order]

    def block(self, rows: slice, columns: np.ndarray | None = None) -> Block:
        if columns is None:
            return JoinedBlock(self, rows, None)
        if self.entries_per_row(columns) >= len(columns):
            return super().block(rows, columns)
        for side in self.split_columns(columns):
            if len(side.columns) == len(columns):
                return side.design.block(rows, side.columns)
        return JoinedBlock(self, rows, columns)


class JoinedBlock(LazyBlock):
    """A block of a `JoinedDesign`, which holds one block of each of the two designs."""

    def __init__(self, design: JoinedDesign, rows: slice, columns: np.ndarray | None) -> None:
        super().__init__(design, rows, np.arange(design.width) if columns is None else columns)
        self.sides = design.split_columns(columns)
        # A block of all the columns needs no copy. However, each side then has all the columns of its own design,
        # including the second design's constant.
        self.has_all_columns = columns is None
        self.blocks = [side.design.block(rows, None if self.has_all_columns else side.columns) for side in self.sides]

    def predict(self, slopes: Tensor) -> Tensor:
        products = []
        for side, block in zip(self.sides, self.blocks, strict=True):
            side_slopes = slopes.index_select(1, side.positions)
            if self.has_all_columns:
                side_slopes = side_slopes.new_zeros(len(side_slopes), side.design.width).index_copy_(
                    1, self.design.device_index(side.columns), side_slopes
                )
            products.append(block.predict(side_slopes))
        return products[0].add_(products[1])

    def moments(self, weights: Tensor) -> Tensor:
        total = weights.new_empty(len(weights), len(self.columns))
        for side, block in zip(self.sides, self.blocks, strict=True):
            side_sums = block.moments(weights)
            total.index_copy_(
                1,
                side.positions,
                side_sums.index_select(1, self.design.device_index(side.columns))
                if self.has_all_columns
                else side_sums,
            )
        return total

    def add_group_grams(self, out: Tensor, weights: Tensor, groups: Tensor) -> None:
        if self.design.entries_per_row(self.columns) < len(self.columns):
            super().add_group_grams(out, weights, groups)
            return
        for local_rows, block in self._dense_blocks(1):
            block.add_group_grams(out, weights[:, local_rows], groups[local_rows])

    def add_grams_at(self, out: Tensor, weights: Tensor, positions: Tensor) -> None:
        for side, block in zip(self.sides, self.blocks, strict=True):
            side_block = side.design.block(self.rows, side.columns) if self.has_all_columns else block
            side_block.add_grams_at(out, weights, positions.index_select(1, side.positions))
        narrow, wide = self._sides_by_width()
        cross_grams = out.new_zeros(*weights.shape[:2], len(narrow.columns), len(wide.columns))
        # With the rows as the first dimension, the products have the layout that a sparse block reads.
        row_weights = weights.flatten(0, 1).T.to(out.dtype).contiguous()
        for local_rows, values, block in self._cross_operands(row_weights.shape[1]):
            products = row_weights[local_rows, :, None] * values.T.to(out.dtype).contiguous().unsqueeze(1)
            cross_grams += block.moments(products.flatten(1).T).view_as(cross_grams)
        narrow_positions, wide_positions = (positions.index_select(1, side.positions) for side in (narrow, wide))
        add_submatrices(out, cross_grams, narrow_positions, wide_positions)
        add_submatrices(out, cross_grams.mT, wide_positions, narrow_positions)

    def squared_norms(self, roots: Tensor) -> Tensor:
        if roots.dtype != torch.float64:  # Expanding the square loses digits, which is acceptable only in float64.
            return super().squared_norms(roots)
        narrow, wide = self._sides_by_width()
        narrow_roots, wide_roots = (roots.index_select(2, side.positions) for side in (narrow, wide))
        total = wide.design.block(self.rows, wide.columns).squared_norms(wide_roots)
        narrow_form = narrow_roots.mT @ narrow_roots
        cross_form = (narrow_roots.mT @ wide_roots).flatten(0, 1)
        for local_rows, values, block in self._cross_operands(len(roots)):
            x = values.to(roots.dtype)
            total[:, local_rows] += (
                (narrow_form @ x + 2 * block.predict(cross_form).unflatten(0, narrow_form.shape[:2])) * x
            ).sum(1)
        return total.relu_()

    def _sides_by_width(self) -> list[_Side]:
        """Return the two sides, starting with the side that has fewer columns."""
        return sorted(self.sides, key=lambda side: len(side.columns))

    def _cross_operands(self, copies: int) -> Iterator[tuple[slice, Tensor, Block]]:
        """Yield the operands of products between the two sides, a few rows at a time.

        Each item holds a range of the block's own rows, the narrow side's dense values, and the wide side's block.
        """
        narrow, wide = self._sides_by_width()
        first = self.rows.start
        for span in row_blocks(self.rows, 2 * copies * len(narrow.columns), self.design.device):
            local_rows = slice(span.start - first, span.stop - first)
            yield local_rows, narrow.design.read(span, narrow.columns), wide.design.block(span, wide.columns)
