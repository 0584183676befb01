"""The products of a block that is stored as a dense matrix."""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.design import tiles
from torchcal.design.blocks import Block, row_blocks
from torchcal.runtime.compiling import worth_compiling
from torchcal.runtime.reductions import product_in_blocks
from torchcal.runtime.signals import suppress_errors
from torchcal.runtime.sums import accurate_dtype
from torchcal.runtime.threads import in_parallel, threads_for

# Implementation detail: a thread takes at least this many rows of a column sum, because each thread needs its own
# total.
_MIN_SUM_ROWS_PER_THREAD = 2048
# Implementation detail: a thread takes at least this many rows of a Gram matrix, because each thread needs its own
# total.
_MIN_GRAM_ROWS_PER_THREAD = 256
# Implementation detail: if the Gram matrices of some groups have at most this many rows together, a GPU multiplies the
# whole block for each group. Sorting the block by group would save arithmetic, but the host would wait for the sort.
_MAX_UNSORTED_GRAM_ROWS = 256


class DenseBlock(Block):
    """A block stored as the tensor `values` `(columns, rows)`, whose products are torch operations."""

    def __init__(self, values: Tensor) -> None:
        self.values = values

    def dense(self) -> Tensor:
        return self.values

    def predict(self, slopes: Tensor) -> Tensor:
        return slopes @ self.values.to(slopes.dtype)

    def moments(self, weights: Tensor) -> Tensor:
        return product_in_blocks(weights, self.values.to(weights.dtype).T)

    def grams(self, weights: Tensor, slots: Tensor | None = None) -> Tensor:
        size = len(self.values) if slots is None else slots.shape[1]
        spans = row_blocks(slice(0, weights.shape[2]), len(weights) * weights.shape[1] * size, weights.device)
        if len(spans) == 1:
            return _weighted_grams(self.values, weights, slots)
        total = weights.new_zeros(*weights.shape[:2], size, size, dtype=accurate_dtype(weights.device))
        for span in spans:
            total += _weighted_grams(self.values[:, span], weights[:, :, span], slots)
        return total.to(weights.dtype)

    def add_group_grams(self, out: Tensor, weights: Tensor, groups: Tensor) -> None:
        if not out.is_cpu and out[:, :, 0].numel() <= _MAX_UNSORTED_GRAM_ROWS:
            super().add_group_grams(out, weights, groups)
            return
        # Sorting the rows by group means that each row is multiplied only once.
        x = self.values.T.contiguous().to(weights.dtype)
        labels = torch.arange(len(out) + 1, device=out.device)
        sorted_groups, orders = groups.where(weights > 0, len(out)).sort(stable=True)
        bounds = torch.searchsorted(sorted_groups, labels.repeat(len(weights), 1).to(sorted_groups)).tolist()
        for output, (weight, order, group_bounds) in enumerate(zip(weights, orders, bounds, strict=True)):
            scaled = x.index_select(0, order[: group_bounds[-1]]).mul_(
                weight[order[: group_bounds[-1]]].sqrt().unsqueeze(1)
            )
            for group, (start, stop) in enumerate(pairwise(group_bounds)):
                out[group, output] += product_in_blocks(scaled[start:stop].T, scaled[start:stop])


def _weighted_grams(values: Tensor, weights: Tensor, slots: Tensor | None) -> Tensor:
    """Return the weighted Gram matrices of `values` `(columns, rows)`, with the shapes that `Block.grams` describes.

    The function copies `values` once for each weight vector, so the caller must limit the number of rows.
    """
    x = values.to(weights.dtype)
    if slots is None:
        products = product_in_blocks((weights.unsqueeze(2) * x).flatten(0, 2), x.T)
    else:
        x = x.index_select(0, slots.flatten()).unflatten(0, slots.shape)
        products = product_in_blocks((weights.unsqueeze(2) * x.unsqueeze(1)).flatten(1, 2), x.mT)
    size = products.shape[-1]
    return products.view(*weights.shape[:2], size, size)


@cache
def _tiles_are_supported() -> bool:
    """Return whether the compiled tile loops work on this machine.

    The loops use LLVM intrinsics, which another version of numba or another CPU may fail to compile.
    """
    block = TiledBlock(torch.from_numpy(np.ones((1, 1))))
    one = torch.from_numpy(np.ones((1, 1)))
    with suppress_errors(Exception):
        return block.predict(one).item() == block.moments(one).item() == 1
    return False


def should_use_tiles(values: Tensor) -> bool:
    """Return whether `TiledBlock` can read a matrix `(columns, rows)` in place, and the matrix is large enough."""
    return worth_compiling(values.device, values.numel()) and values.stride(1) == 1 and _tiles_are_supported()


def dense_block(values: Tensor) -> Block:
    """Wrap a matrix `(columns, rows)` in the kind of block whose products are fastest."""
    return TiledBlock(values) if should_use_tiles(values) else DenseBlock(values)


class TiledBlock(Block):
    """Some `columns` and a range of `rows` of a host matrix `(columns, rows)`, multiplied by compiled loops.

    The products read the matrix in place, without copying any of it.
    """

    def __init__(self, matrix: Tensor, columns: np.ndarray | None = None, rows: slice | None = None) -> None:
        (width, length) = matrix.shape
        stride = matrix.stride(0)
        self.matrix = matrix
        self.columns = columns
        self.rows = rows or slice(0, length)
        self.n_rows = self.rows.stop - self.rows.start
        self._memory = matrix.as_strided([stride * (width - 1) + length], [1]).numpy(force=True)
        column_numbers = np.arange(width, dtype=np.int64)[slice(None) if columns is None else columns]
        self._column_starts = self.rows.start + stride * column_numbers

    def __reduce__(self) -> tuple[Any, ...]:
        # Otherwise each block of a copied objective would take its own copy of the whole matrix.
        return TiledBlock, (self.matrix, self.columns, self.rows)

    def dense(self) -> Tensor:
        return self.matrix[slice(None) if self.columns is None else torch.from_numpy(self.columns), self.rows]

    def _work(self, vectors: int) -> int:
        """Return the number of multiplications in a product with this many vectors, for `in_parallel`."""
        return len(self._column_starts) * self.n_rows * max(vectors, tiles.TILE_VECTORS)

    def predict(self, slopes: Tensor) -> Tensor:
        slope_array = _checked_array(slopes, len(self._column_starts))
        out = np.empty((len(slope_array), self.n_rows), slope_array.dtype)
        tasks = -(-self.n_rows // tiles.PREDICT_TASK_ROWS)
        in_parallel(
            tiles.predict, tasks, self._work(len(slope_array)), self._memory, self._column_starts, slope_array, out
        )
        return torch.from_numpy(out)

    def moments(self, weights: Tensor) -> Tensor:
        weight_array = _checked_array(weights, self.n_rows)
        work = self._work(len(weight_array))
        n_chunks = max(1, min(threads_for(work), self.n_rows // _MIN_SUM_ROWS_PER_THREAD))
        out = np.zeros((n_chunks, len(weight_array), len(self._column_starts)))
        tasks = n_chunks * -(-len(self._column_starts) // tiles.TILE_COLUMNS)
        in_parallel(tiles.moments, tasks, work, self._memory, self._column_starts, weight_array, out)
        return torch.from_numpy(out.sum(0).astype(weight_array.dtype, copy=False))

    def grams(self, weights: Tensor, slots: Tensor | None = None) -> Tensor:
        size = len(self._column_starts) if slots is None else slots.shape[1]
        total = torch.from_numpy(np.zeros((*weights.shape[:2], size, size)))
        self.add_grams(total, weights, slots)
        return total.to(weights.dtype)

    def add_grams(self, out: Tensor, weights: Tensor, slots: Tensor | None = None) -> None:
        weight_array = _checked_array(weights, self.n_rows)
        total = out.numpy()
        total_rows = len(weights) * self.n_rows
        starts = (
            self._column_starts[None].repeat(len(weight_array), 0)
            if slots is None
            else self._column_starts[slots.numpy()]
        )
        work = total_rows * total[0].size // 2
        n_chunks = max(1, min(threads_for(work), total_rows // _MIN_GRAM_ROWS_PER_THREAD))
        task_bounds = total_rows * np.arange(n_chunks + 1, dtype=np.int64) // n_chunks
        split_problems = task_bounds[task_bounds % self.n_rows > 0] // self.n_rows
        partial_sums = np.zeros((len(split_problems), *total.shape[1:]))
        tasks = n_chunks if total.size else 0
        in_parallel(tiles.grams, tasks, work, self._memory, starts, weight_array, task_bounds, total, partial_sums)
        for problem, sums in zip(split_problems, partial_sums, strict=True):
            total[problem] += sums

    def add_group_grams(self, out: Tensor, weights: Tensor, groups: Tensor) -> None:
        # Each group reads nearly every cache line, so the groups take turns on ranges of rows that stay in the cache.
        first = self.rows.start
        for span in row_blocks(self.rows, len(self._column_starts), self.matrix.device):
            local_rows = slice(span.start - first, span.stop - first)
            part = TiledBlock(self.matrix, self.columns, span)
            Block.add_group_grams(part, out, weights[:, local_rows], groups[local_rows])


def _checked_array(values: Tensor, length: int) -> np.ndarray:
    """Return `values` as a contiguous array, after checking that each vector has `length` entries.

    The compiled loops check no bounds, and would read past the end of a vector that is too short.
    """
    if values.shape[-1] != length:
        raise ValueError(f"A block needs {length} numbers in each vector, and got {values.shape[-1]}.")
    return np.ascontiguousarray(values.numpy(force=True))
