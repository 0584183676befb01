"""The products of a block that is held as a dense matrix."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.design import tiles
from torchcal.design.blocks import Block, row_blocks
from torchcal.runtime.signals import forgiving
from torchcal.runtime.threads import in_parallel, threads_for

# A Gram matrix's rows are shared out between threads only in pieces this long, as each piece needs its own sums.
_SHORTEST_PIECE = 512
_IN_ORDER = np.zeros(0, dtype=np.int64)


class DenseBlock(Block):
    """A block held as `values` `(columns, rows)`."""

    def __init__(self, values: Tensor) -> None:
        self.values = values

    def dense(self) -> Tensor:
        return self.values

    def predict(self, slopes: Tensor) -> Tensor:
        return slopes @ self.values.to(slopes.dtype)

    def moments(self, weights: Tensor) -> Tensor:
        return weights @ self.values.to(weights.dtype).T

    def grams(self, weights: Tensor, slots: Tensor | None = None) -> Tensor:
        batch, count, _ = weights.shape
        x = self.values.to(weights.dtype)
        size = len(x) if slots is None else slots.shape[1]
        total = weights.new_zeros(batch, count * size, size)
        for part in row_blocks(slice(0, x.shape[1]), batch * count * size, x.device):
            rows = x[None, :, part]
            if slots is not None:
                rows = x[:, part].index_select(0, slots.flatten()).unflatten(0, (batch, size))
            total += (weights[:, :, None, part] * rows.unsqueeze(1)).flatten(1, 2) @ rows.mT
        return total.unflatten(1, (count, size))

    def group_grams(self, weights: Tensor, groups: Tensor, count: int) -> Tensor:
        # Sorting the rows by group lets each be multiplied once.
        x = self.values.T.contiguous().to(weights.dtype)
        total = weights.new_zeros(count, len(weights), x.shape[1], x.shape[1])
        for output, weight in enumerate(weights):
            own = groups.where(weight > 0, count)
            order, sizes = own.argsort(stable=True), own.bincount(minlength=count)[:count].tolist()
            order = order[: sum(sizes)]
            scaled = x.index_select(0, order).mul_(weight[order].sqrt().unsqueeze(1))
            for group, part in enumerate(scaled.split(sizes)):
                total[group, output].addmm_(part.T, part)
        return total


@cache
def _tiles_run() -> bool:
    """Whether the loops' intrinsics work here. They are not Python, and another numba or CPU may not compile them."""
    block, one = TiledBlock(torch.from_numpy(np.ones((1, 1)))), torch.from_numpy(np.ones((1, 1)))
    with forgiving(Exception):
        return block.predict(one).item() == block.moments(one).item() == 1
    return False


def is_tiled(values: Tensor) -> bool:
    """Whether `TiledBlock` can read a matrix `(columns, rows)` where it is."""
    return values.device.type == "cpu" and values.stride(1) == 1 and values.numel() > 0 and _tiles_run()


def dense_block(values: Tensor) -> Block:
    """The quickest block of a matrix `(columns, rows)`."""
    return TiledBlock(values) if is_tiled(values) else DenseBlock(values)


class TiledBlock(Block):
    """Some `columns` and a range of `rows` of a matrix `(columns, rows)` on the host. Its products copy none of it."""

    def __init__(self, matrix: Tensor, columns: np.ndarray | None = None, rows: slice | None = None) -> None:
        (width, length), stride = matrix.shape, matrix.stride(0)
        self.matrix, self.columns, self.rows = matrix, columns, rows or slice(0, length)
        self.height = self.rows.stop - self.rows.start
        self._memory = matrix.as_strided([stride * (width - 1) + length], [1]).numpy(force=True)
        chosen = np.arange(width, dtype=np.int64)[slice(None) if columns is None else columns]
        self._starts = self.rows.start + stride * chosen

    def __reduce__(self) -> tuple[Any, ...]:
        # Otherwise each block of a copied objective would take its own copy of the whole matrix.
        return TiledBlock, (self.matrix, self.columns, self.rows)

    def dense(self) -> Tensor:
        return self.matrix[slice(None) if self.columns is None else torch.from_numpy(self.columns), self.rows]

    def _work(self, vectors: int) -> int:
        return len(self._starts) * self.height * max(vectors, tiles.TALL)

    def predict(self, slopes: Tensor) -> Tensor:
        own = _checked(slopes, len(self._starts))
        out, tasks = np.empty((len(own), self.height), own.dtype), -(-self.height // tiles.PREDICTED_ROWS)
        in_parallel(tiles.predict, tasks, self._work(len(own)), self._memory, self._starts, own, out)
        return torch.from_numpy(out)

    def moments(self, weights: Tensor) -> Tensor:
        own = _checked(weights, self.height)
        out, tasks = np.zeros((len(own), len(self._starts))), -(-len(self._starts) // tiles.WIDE)
        in_parallel(tiles.moments, tasks, self._work(len(own)), self._memory, self._starts, own, out)
        return torch.from_numpy(out.astype(own.dtype, copy=False))

    def grams(self, weights: Tensor, slots: Tensor | None = None) -> Tensor:
        size = len(self._starts) if slots is None else slots.shape[1]
        total = torch.from_numpy(np.zeros((*weights.shape[:2], size, size)))
        self.add_grams(total, weights, slots)
        return total.to(weights.dtype)

    def add_grams(self, out: Tensor, weights: Tensor, slots: Tensor | None = None) -> None:
        batch = len(weights)
        starts = self._starts[None].repeat(batch, 0) if slots is None else self._starts[slots.numpy()]
        shares = [(problem, 0, self.height) for problem in range(batch)]
        self._add_grams(out.numpy(), starts, _checked(weights, self.height), _IN_ORDER, shares)

    def group_grams(self, weights: Tensor, groups: Tensor, count: int) -> Tensor:
        own, labels = _checked(weights, self.height), _checked(groups, self.height)
        order = np.argsort(labels.astype(np.min_scalar_type(count)), kind="stable")
        bounds = [0, *np.bincount(labels, minlength=count).cumsum().tolist()]
        shares = [(0, bounds[group], bounds[group + 1]) for group in range(count)]
        total = np.zeros((count, len(own), len(self._starts), len(self._starts)))
        self._add_grams(total, self._starts[None], own[None], order, shares)
        return torch.from_numpy(total).to(weights.dtype)

    def _add_grams(
        self,
        out: np.ndarray,
        starts: np.ndarray,
        weights: np.ndarray,
        order: np.ndarray,
        shares: list[tuple[int, int, int]],
    ) -> None:
        """Add to each of `out` the matrices of one of the `shares`, which are tasks for `tiles.grams`."""
        rows = sum(stop - start for _, start, stop in shares)
        work = rows * out[0].size // 2
        threads = threads_for(work)
        pieces = max(1, min(threads // math.gcd(threads, len(out)), rows // len(out) // _SHORTEST_PIECE))
        ranges = [
            (problem, start + (stop - start) * piece // pieces, start + (stop - start) * (piece + 1) // pieces)
            for problem, start, stop in shares
            for piece in range(pieces)
        ]
        tasks = np.array(ranges, dtype=np.int64)
        sums = out if pieces == 1 else np.zeros((len(tasks), *out.shape[1:]))
        in_parallel(tiles.grams, len(tasks), work, self._memory, starts, weights, order, tasks, sums)
        for piece in range(pieces if pieces > 1 else 0):
            out += sums[piece::pieces]


def _checked(values: Tensor, length: int) -> np.ndarray:
    """An argument as the compiled loops need it. They would read past the end of one that is too short."""
    if values.shape[-1] != length:
        raise ValueError(f"A block needs {length} numbers in each vector, and got {values.shape[-1]}.")
    return np.ascontiguousarray(values.numpy(force=True))
