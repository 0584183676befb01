"""The products of a block that is held as a dense matrix."""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.design import tiles
from torchcal.design.blocks import Block, row_blocks
from torchcal.runtime.compiling import worth_compiling
from torchcal.runtime.signals import forgiving
from torchcal.runtime.threads import in_parallel, threads_for

# Threads share out the rows of a sum only in pieces this long, as each piece needs its own total.
_SHORTEST_SUM, _SHORTEST_GRAM = 2048, 256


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

    def add_group_grams(self, out: Tensor, weights: Tensor, groups: Tensor) -> None:
        # Sorting the rows by group lets each be multiplied once.
        x, labels = self.values.T.contiguous().to(weights.dtype), torch.arange(len(out) + 1, device=out.device)
        ordered, orders = groups.where(weights > 0, len(out)).sort(stable=True)
        bounds = torch.searchsorted(ordered, labels.repeat(len(weights), 1).to(ordered)).tolist()
        for output, (weight, order, ends) in enumerate(zip(weights, orders, bounds, strict=True)):
            scaled = x.index_select(0, order[: ends[-1]]).mul_(weight[order[: ends[-1]]].sqrt().unsqueeze(1))
            for group, (start, stop) in enumerate(pairwise(ends)):
                out[group, output].addmm_(scaled[start:stop].T, scaled[start:stop])


@cache
def _tiles_run() -> bool:
    """Whether the loops' intrinsics work here. They are not Python, and another numba or CPU may not compile them."""
    block, one = TiledBlock(torch.from_numpy(np.ones((1, 1)))), torch.from_numpy(np.ones((1, 1)))
    with forgiving(Exception):
        return block.predict(one).item() == block.moments(one).item() == 1
    return False


def is_tiled(values: Tensor) -> bool:
    """Whether `TiledBlock` can read a matrix `(columns, rows)` where it is, and should."""
    return worth_compiling(values.device, values.numel()) and values.stride(1) == 1 and _tiles_run()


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
        pieces = max(1, min(threads_for(work := self._work(len(own))), self.height // _SHORTEST_SUM))
        out, tasks = np.zeros((pieces, len(own), len(self._starts))), pieces * -(-len(self._starts) // tiles.WIDE)
        in_parallel(tiles.moments, tasks, work, self._memory, self._starts, own, out)
        return torch.from_numpy(out.sum(0).astype(own.dtype, copy=False))

    def grams(self, weights: Tensor, slots: Tensor | None = None) -> Tensor:
        size = len(self._starts) if slots is None else slots.shape[1]
        total = torch.from_numpy(np.zeros((*weights.shape[:2], size, size)))
        self.add_grams(total, weights, slots)
        return total.to(weights.dtype)

    def add_grams(self, out: Tensor, weights: Tensor, slots: Tensor | None = None) -> None:
        own, total, rows = _checked(weights, self.height), out.numpy(), len(weights) * self.height
        starts = self._starts[None].repeat(len(own), 0) if slots is None else self._starts[slots.numpy()]
        work = rows * total[0].size // 2
        count = max(1, min(threads_for(work), rows // _SHORTEST_GRAM))
        cuts = rows * np.arange(count + 1, dtype=np.int64) // count
        shared = cuts[cuts % self.height > 0] // self.height
        spare = np.zeros((len(shared), *total.shape[1:]))
        in_parallel(tiles.grams, count * bool(total.size), work, self._memory, starts, own, cuts, total, spare)
        for problem, sums in zip(shared, spare, strict=True):
            total[problem] += sums


def _checked(values: Tensor, length: int) -> np.ndarray:
    """An argument as the compiled loops need it. They would read past the end of one that is too short."""
    if values.shape[-1] != length:
        raise ValueError(f"A block needs {length} numbers in each vector, and got {values.shape[-1]}.")
    return np.ascontiguousarray(values.numpy(force=True))
