"""The design matrix as solvers read it: transposed, in blocks of rows, with a constant as its first column."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.design.blocks import Block, add_submatrices, row_blocks
from torchcal.design.dense import TiledBlock, dense_block, should_use_tiles
from torchcal.runtime.indexing import as_slice, index_tensor
from torchcal.runtime.sums import accurate_dtype

Rows = slice | Tensor
# Implementation detail: a design keeps at most this many sets of column numbers on its device.
_MAX_UPLOADED_INDICES = 32


def is_contiguous(rows: slice) -> bool:
    """Return whether a slice selects consecutive rows."""
    return rows.step in (None, 1)


class Design:
    """A matrix of `n_rows` rows and `width` columns, whose first column is the constant 1.

    An objective asks a design for its shape, for ranges of rows (`block_row_ranges`), for the `block` of such a range
    (a span), and for the size of a block (`entries_per_row`). The objective makes every pass over the rows with the
    products of a `Block`, so it does not depend on the layout. `moments` and `predict` are such passes. `read` is for
    work that needs the values themselves.

    Attributes:
        dtype: The dtype of the values.
        sum_dtype: The dtype in which sums over rows are accumulated on the design's device.
    """

    def __init__(self, n_rows: int, width: int, device: torch.device, dtype: torch.dtype) -> None:
        self.n_rows = n_rows
        self.width = width
        self.device = device
        self.dtype = dtype
        self.sum_dtype = accurate_dtype(device)
        self._uploaded_indices: dict[tuple[Any, ...], Tensor] = {}

    @property
    def selects_in_place(self) -> bool:
        """Whether a block of some of the columns refers to the stored matrix, instead of copying those columns."""
        return False

    @property
    def is_streamed(self) -> bool:
        """Whether some of the columns are not stored, so that a block of all the columns holds a copy of them."""
        return False

    def read(self, rows: Rows, columns: np.ndarray | None = None) -> Tensor:
        """Return some rows of some columns (all by default), as a tensor `(columns, rows)` that must not be modified.

        `rows` is a slice, which may have a step, or a tensor of row numbers on the design's device.
        """
        raise NotImplementedError

    def to_dense(self) -> Tensor:
        """Return the whole design as a dense tensor `(width, n_rows)`."""
        return torch.cat([self.read(block) for block in self.dense_row_ranges()], dim=1)

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredDesign, (self.to_dense(),)

    def dense_row_ranges(self, rows: slice | None = None, width: int = 0) -> list[slice]:
        """Return ranges of rows that are small enough to `read` densely, and to hold `width` numbers per row."""
        return row_blocks(rows or slice(0, self.n_rows), max(width, self.width), self.device)

    def block_row_ranges(self, rows: slice | None = None, width: int = 0) -> list[slice]:
        """Return ranges of rows that are small enough for `block`, and to hold `width` numbers per row."""
        stored_per_row = 0 if self.selects_in_place else math.ceil(self.entries_per_row())
        return row_blocks(rows or slice(0, self.n_rows), max(width, stored_per_row), self.device)

    def block(self, rows: slice, columns: np.ndarray | None = None) -> Block:
        """Return a range of rows of some columns (all by default), ready for products. The caller may keep it."""
        return dense_block(self.read(rows, columns))

    def iter_column_blocks(self, columns: np.ndarray) -> Iterator[tuple[slice, Tensor, np.ndarray]]:
        """Iterate over some columns, one range of rows at a time.

        Each item holds the range, a read-only tensor `(any, rows)` that contains the columns, and the positions of the
        columns in that tensor.
        """
        subset = None if len(columns) + 1 >= self.width else columns
        for block in row_blocks(slice(0, self.n_rows), len(columns), self.device):
            yield block, self.read(block, subset), columns if subset is None else np.arange(len(columns))

    def entries_per_row(self, columns: np.ndarray | None = None) -> float:
        """Return the average number of values per row that a block of these columns (all by default) stores."""
        return self.width if columns is None else len(columns)

    def to_shifted_sparse(self, rows: slice, columns: np.ndarray) -> tuple[scipy.sparse.csc_array, np.ndarray]:
        """Return a range of rows of some columns as a sparse matrix `(rows, columns)` on the host, and a shift.

        The design's values are those of the matrix minus the shift `(columns,)` in every row.
        """
        values = self.read(rows, columns).cpu().double().numpy()
        return scipy.sparse.csr_array(values).T, np.zeros(len(columns))

    def device_index(self, columns: np.ndarray) -> Tensor:
        """Return column or row numbers as an int64 tensor on the design's device, which must not be modified."""
        if self.device.type == "cpu" or columns.size > self.width:
            return index_tensor(columns, self.device)
        # Successive passes ask for the same few sets of columns, which are then uploaded only once.
        key = columns.shape, columns.astype(np.int64).tobytes()
        if key not in self._uploaded_indices:
            if len(self._uploaded_indices) >= _MAX_UPLOADED_INDICES:
                self._uploaded_indices.clear()
            with torch.inference_mode(False):
                self._uploaded_indices[key] = index_tensor(columns, self.device)
        return self._uploaded_indices[key]

    def moments(self, weights: Tensor, rows: slice | None = None) -> Tensor:
        """Return the weighted column sums `(q, width)` over a range of rows, for `weights` `(q, rows)`."""
        start = rows.start if rows else 0
        total = weights.new_zeros(len(weights), self.width)
        for span in self.block_row_ranges(rows, len(weights)):
            total += self.block(span).moments(weights[:, span.start - start : span.stop - start])
        return total

    def second_moments(self, weights: Tensor, rows: slice) -> Tensor:
        """Return the weighted sums of squares `(q, width)` over a range of rows, for `weights` `(q, rows)`."""
        total = weights.new_zeros(len(weights), self.width)
        for span in self.dense_row_ranges(rows):
            squares = dense_block(self.read(span).square())
            total += squares.moments(weights[:, span.start - rows.start : span.stop - rows.start])
        return total

    def predict(self, coef: np.ndarray, rows: slice | None = None) -> Tensor:
        """Return the linear predictors `(rows, m)` for coefficients `(m, width)`."""
        nonzero_columns = np.flatnonzero(coef.any(0))
        slopes = torch.from_numpy(coef[:, nonzero_columns]).to(self.sum_dtype).to(self.device)
        predictions = [
            self.block(span, nonzero_columns).predict(slopes) for span in self.block_row_ranges(rows, len(coef))
        ]
        return torch.cat(predictions, dim=1).T if predictions else slopes.new_zeros(0, len(coef))


class StoredDesign(Design):
    """A design stored densely as `matrix` `(width, n_rows)`, so that a subset of its columns is cheap to read."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(matrix.shape[1], matrix.shape[0], matrix.device, matrix.dtype)
        self.matrix = matrix

    @property
    def selects_in_place(self) -> bool:
        return should_use_tiles(self.matrix)

    def block(self, rows: slice, columns: np.ndarray | None = None) -> Block:
        first, last, _ = rows.indices(self.n_rows)
        if not self.selects_in_place or not is_contiguous(rows) or first >= last:
            return super().block(rows, columns)
        return TiledBlock(self.matrix, columns, slice(first, last))

    def iter_column_blocks(self, columns: np.ndarray) -> Iterator[tuple[slice, Tensor, np.ndarray]]:
        if not self.selects_in_place:
            return super().iter_column_blocks(columns)
        return iter([(slice(0, self.n_rows), self.matrix, columns)])

    def to_dense(self) -> Tensor:
        return self.matrix

    def read(self, rows: Rows, columns: np.ndarray | None = None) -> Tensor:
        if isinstance(rows, Tensor):
            if columns is None:
                return self.matrix.gather(1, rows.expand(self.width, -1))
            return self.matrix[self.device_index(columns).unsqueeze(1), rows]
        span = slice(None) if columns is None else as_slice(columns)
        if span is not None:
            return self.matrix[span, rows]
        assert columns is not None
        if rows.indices(self.n_rows) == (0, self.n_rows, 1):
            return self.matrix.index_select(0, self.device_index(columns))
        # index_select would first copy the whole strided block.
        return self.matrix[self.device_index(columns), rows]


class StreamedDesign(Design):
    """A design that is not stored. `reader(rows)` computes each block of rows whenever it is needed."""

    def __init__(
        self,
        reader: Callable[[slice | np.ndarray], Tensor],
        n_rows: int,
        width: int,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        super().__init__(n_rows, width, device, dtype)
        self.reader = reader

    @property
    def is_streamed(self) -> bool:
        return True

    def read(self, rows: Rows, columns: np.ndarray | None = None) -> Tensor:
        block = self.reader(rows.cpu().numpy() if isinstance(rows, Tensor) else rows)
        return block if columns is None else block.index_select(0, self.device_index(columns))


class LazyBlock(Block):
    """A block that refers to a submatrix of its design, and may be too large to make dense all at once."""

    def __init__(self, design: Design, rows: slice, columns: np.ndarray) -> None:
        self.design = design
        self.rows = rows
        self.columns = columns

    def dense(self) -> Tensor:
        return self.design.read(self.rows, self.columns)

    def grams(self, weights: Tensor, slots: Tensor | None = None) -> Tensor:
        size = len(self.columns) if slots is None else slots.shape[1]
        total = weights.new_zeros(*weights.shape[:2], size, size, dtype=self.design.sum_dtype)
        self.add_grams(total, weights, slots)
        return total.to(weights.dtype)

    def add_grams(self, out: Tensor, weights: Tensor, slots: Tensor | None = None) -> None:
        order = torch.arange(out.shape[-1], device=out.device).expand(len(out), -1)
        positions = (
            order if slots is None else order.new_full((len(out), len(self.columns)), -1).scatter_(1, slots, order)
        )
        self.add_grams_at(out, weights, positions)

    def add_grams_at(self, out: Tensor, weights: Tensor, positions: Tensor) -> None:
        total = out.new_zeros(*weights.shape[:2], len(self.columns), len(self.columns))
        for local_rows, block in self._dense_blocks(1):
            block.add_grams(total, weights[:, :, local_rows])
        add_submatrices(out, total, positions, positions)

    def squared_norms(self, roots: Tensor) -> Tensor:
        total = roots.new_empty(len(roots), self.rows.stop - self.rows.start)
        for local_rows, block in self._dense_blocks(len(roots)):
            total[:, local_rows] = block.squared_norms(roots)
        return total

    def _dense_blocks(self, copies: int) -> Iterator[tuple[slice, Block]]:
        """Yield ranges of the block's own rows, and a dense block for each. `copies` such blocks fit the size limit."""
        first = self.rows.start
        for span in row_blocks(self.rows, copies * len(self.columns), self.design.device):
            yield slice(span.start - first, span.stop - first), dense_block(self.design.read(span, self.columns))


def sum_grams(out: Tensor, weighted_blocks: Iterable[tuple[Block, Tensor]], slots: Tensor | None) -> None:
    """Call `Block.add_grams` for blocks of consecutive row ranges and the same columns, each with its weights.

    A `LazyBlock` makes a pass over `out` however few rows it has, so such blocks are merged until they hold as many
    numbers as `out`.
    """
    pending: list[tuple[LazyBlock, Tensor]] = []

    def flush() -> None:
        if pending:
            first, last = pending[0][0], pending[-1][0]
            rows = slice(first.rows.start, last.rows.stop)
            merged = first if first is last else first.design.block(rows, first.columns)
            merged.add_grams(out, torch.cat([weights for _, weights in pending], dim=2), slots)
            pending.clear()

    for block, weights in weighted_blocks:
        if not isinstance(block, LazyBlock):
            block.add_grams(out, weights, slots)
            continue
        pending.append((block, weights))
        if (
            len(pending) * (weights.numel() + weights.shape[2] * block.design.entries_per_row(block.columns))
            >= out.numel()
        ):
            flush()
    flush()
