"""Two designs side by side, each in its own layout."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.design.base import Design, Rows, Window
from torchcal.design.blocks import Block, add_at, row_blocks

# Columns with at least this share of nonzeros are quicker to multiply as one dense matrix.
_DENSE_SHARE = 0.25


class _Side(NamedTuple):
    """One design's share of some joined columns: their numbers in it, and their `places` among the joined ones."""

    design: Design
    columns: np.ndarray
    places: Tensor


class JoinedDesign(Design):
    """Two designs with one constant, and without a copy of either.

    Args:
        order: For each column, its number among those of `left` followed by those of `right` but the constant.
            By default they stay in that order.
    """

    def __init__(self, left: Design, right: Design, order: np.ndarray | None = None) -> None:
        super().__init__(left.n_rows, left.width + right.width - 1, left.device, left.dtype)
        self.left, self.right, self.order = left, right, order
        self._numbers = np.arange(self.width) if order is None else order
        self._entries = left.entries() + right.entries() - 1

    def __reduce__(self) -> tuple[Any, ...]:
        return JoinedDesign, (self.left, self.right, self.order)

    def sides(self, columns: np.ndarray | None) -> list[_Side]:
        """Each design's share of these columns."""
        numbers = self._numbers if columns is None else self._numbers[columns]
        left, right = np.flatnonzero(numbers < self.left.width), np.flatnonzero(numbers >= self.left.width)
        return [
            _Side(self.left, numbers[left], self.index(left)),
            _Side(self.right, numbers[right] - self.left.width + 1, self.index(right)),
        ]

    def entries(self, columns: np.ndarray | None = None) -> float:
        if columns is None:
            return self._entries
        held = sum(side.design.entries(side.columns) for side in self.sides(columns))
        return len(columns) if held >= _DENSE_SHARE * len(columns) else held

    def read(self, rows: Rows, columns: np.ndarray | None = None) -> Tensor:
        sides = self.sides(columns)
        pieces = [side.design.read(rows, side.columns) for side in sides]
        values = pieces[0].new_empty(sum(map(len, pieces)), pieces[0].shape[1])
        for side, piece in zip(sides, pieces, strict=True):
            values.index_copy_(0, side.places, piece.to(self.dtype))
        return values

    def nonzeros(self, rows: slice, columns: np.ndarray) -> tuple[scipy.sparse.csc_array, np.ndarray]:
        sides = self.sides(columns)
        matrices, shifts = zip(*(side.design.nonzeros(rows, side.columns) for side in sides), strict=True)
        order = torch.cat([side.places for side in sides]).argsort().cpu().numpy()
        return scipy.sparse.hstack(matrices, format="csc")[:, order], np.concatenate(shifts)[order]

    def block(self, rows: slice, columns: np.ndarray | None = None) -> Block:
        if columns is None:
            return JoinedBlock(self, rows, None)
        if self.entries(columns) >= len(columns):
            return super().block(rows, columns)
        for side in self.sides(columns):
            if len(side.columns) == len(columns):
                return side.design.block(rows, side.columns)
        return JoinedBlock(self, rows, columns)


class JoinedBlock(Window):
    """A block of each of two designs."""

    def __init__(self, design: JoinedDesign, rows: slice, columns: np.ndarray | None) -> None:
        super().__init__(design, rows, np.arange(design.width) if columns is None else columns)
        self.sides = design.sides(columns)
        # A whole block needs no copy, but has its own design's columns, with the second constant among them.
        self.whole = columns is None
        self.blocks = [side.design.block(rows, None if self.whole else side.columns) for side in self.sides]

    def predict(self, slopes: Tensor) -> Tensor:
        products = []
        for side, block in zip(self.sides, self.blocks, strict=True):
            own = slopes.index_select(1, side.places)
            if self.whole:
                own = own.new_zeros(len(own), side.design.width).index_copy_(1, self.design.index(side.columns), own)
            products.append(block.predict(own))
        return products[0].add_(products[1])

    def moments(self, weights: Tensor) -> Tensor:
        total = weights.new_empty(len(weights), len(self.columns))
        for side, block in zip(self.sides, self.blocks, strict=True):
            own = block.moments(weights)
            total.index_copy_(
                1, side.places, own.index_select(1, self.design.index(side.columns)) if self.whole else own
            )
        return total

    def add_group_grams(self, out: Tensor, weights: Tensor, groups: Tensor) -> None:
        if self.design.entries(self.columns) < len(self.columns):
            super().add_group_grams(out, weights, groups)
            return
        for local, block in self._dense_blocks(1):
            block.add_group_grams(out, weights[:, local], groups[local])

    def place_grams(self, out: Tensor, weights: Tensor, places: Tensor) -> None:
        for side, block in zip(self.sides, self.blocks, strict=True):
            own = side.design.block(self.rows, side.columns) if self.whole else block
            own.place_grams(out, weights, places.index_select(1, side.places))
        narrow, wide = self._by_width()
        cross = out.new_zeros(*weights.shape[:2], len(narrow.columns), len(wide.columns))
        # With the rows first, the products are laid out as a sparse block reads them.
        by_row = weights.flatten(0, 1).T.to(out.dtype).contiguous()
        for local, values, block in self._across(by_row.shape[1]):
            products = by_row[local, :, None] * values.T.to(out.dtype).contiguous().unsqueeze(1)
            cross += block.moments(products.flatten(1).T).view_as(cross)
        first, second = (places.index_select(1, side.places) for side in (narrow, wide))
        add_at(out, cross, first, second)
        add_at(out, cross.mT, second, first)

    def squared_norms(self, roots: Tensor) -> Tensor:
        if roots.dtype != torch.float64:  # Expanding the square loses digits, which only float64 can spare.
            return super().squared_norms(roots)
        narrow, wide = self._by_width()
        first, second = (roots.index_select(2, side.places) for side in (narrow, wide))
        total = wide.design.block(self.rows, wide.columns).squared_norms(second)
        own, cross = first.mT @ first, (first.mT @ second).flatten(0, 1)
        for local, values, block in self._across(len(roots)):
            x = values.to(roots.dtype)
            total[:, local] += ((own @ x + 2 * block.predict(cross).unflatten(0, own.shape[:2])) * x).sum(1)
        return total.relu_()

    def _by_width(self) -> list[_Side]:
        return sorted(self.sides, key=lambda side: len(side.columns))

    def _across(self, copies: int) -> Iterator[tuple[slice, Tensor, Block]]:
        """For products across the sides: a few rows at a time, the narrow side's values, and the wide side's block."""
        narrow, wide = self._by_width()
        first = self.rows.start
        for span in row_blocks(self.rows, 2 * copies * len(narrow.columns), self.design.device):
            local = slice(span.start - first, span.stop - first)
            yield local, narrow.design.read(span, narrow.columns), wide.design.block(span, wide.columns)
