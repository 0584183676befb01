"""Takes in blocks of dense rows as they come: sums their columns up, and stores them sorted and transposed."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.sources import Source
from torchcal.design.blocks import row_blocks
from torchcal.runtime.compiling import compiled, worth_compiling
from torchcal.runtime.threads import in_parallel

# Rows that are transposed at once. An entry costs about as much as this many products.
_ROWS, _COST = 256, 16
# A block leaves room for this many copies of itself.
_COPIES = 4


class _Store(NamedTuple):
    """What all the blocks share, as `take_in` describes it."""

    weight: Tensor
    pivot: Tensor
    matrix: Tensor | None
    moments: Tensor
    extremes: Tensor


def take_in(
    source: Source, order: np.ndarray, bounds: list[int], weight: Tensor, pivot: Tensor, matrix: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Put a source's rows `order`, less the `pivot`, into a design's `matrix`, if there is one.

    The rows ascend within each arm, between the `bounds`. Returns their weighted sums and sums of squares `(2, p)`, and
    each arm's largest of their negatives and of themselves `(2, arms, p)`.
    """
    p, by_row = len(pivot), order.argsort(kind="stable")
    moments, extremes = weight.new_zeros(2, p), weight.new_full((2, len(bounds) - 1, p), -torch.inf)
    rank = np.empty(len(order), dtype=np.int64)
    rank[by_row] = np.arange(len(order))
    store = _Store(weight, pivot, matrix, moments, extremes)
    add = _add_compiled if worth_compiling(weight.device, len(order) * p) else _add
    for block in row_blocks(slice(0, len(order)), _COPIES * p, weight.device):
        spans = np.array([a + rank[a:b].searchsorted([block.start, block.stop]) for a, b in pairwise(bounds)])
        add(source.fetch(order[by_row[block]]), block.start, rank, spans, store)
    return moments, extremes


def _add(values: Tensor, offset: int, rank: np.ndarray, spans: np.ndarray, store: _Store) -> None:
    """Add a block. Each arm has a span of the design's rows in it, which are the rows `rank − offset` of `values`."""
    weight, pivot, matrix, moments, extremes = store
    for arm, (start, stop) in enumerate(spans.tolist()):
        if start < stop:
            x = values.index_select(0, torch.from_numpy(rank[start:stop] - offset).to(values.device))
            x = x.to(pivot.dtype).sub_(pivot).T
            if matrix is not None:
                matrix[1:, start:stop] = x
            extremes[:, arm] = extremes[:, arm].maximum(torch.stack([-x.amin(1), x.amax(1)]))
            moments += torch.stack([x @ weight[start:stop], x.square_() @ weight[start:stop]])


def _add_compiled(values: Tensor, offset: int, rank: np.ndarray, spans: np.ndarray, store: _Store) -> None:
    """The same on a CPU, where torch would read the block six times, and transposes an entry at a time."""
    own = values if values.dtype == torch.float32 else values.double()
    arrays = (np.empty((0, 0)) if tensor is None else tensor.numpy(force=True) for tensor in store)
    in_parallel(_add_columns, own.shape[1], _COST * values.numel(), own.numpy(force=True), offset, rank, spans, *arrays)


@compiled
def _add_columns(
    first: int,
    last: int,
    values: np.ndarray,
    offset: int,
    rank: np.ndarray,
    spans: np.ndarray,
    weight: np.ndarray,
    pivot: np.ndarray,
    matrix: np.ndarray,
    moments: np.ndarray,
    extremes: np.ndarray,
) -> None:
    column = np.empty(_ROWS)
    for arm in range(len(spans)):
        for start in range(spans[arm, 0], spans[arm, 1], _ROWS):
            rows, masses = rank[start : min(start + _ROWS, spans[arm, 1])], weight[start:]
            for j in range(first, last):
                least, most = -extremes[0, arm, j], extremes[1, arm, j]
                for i in range(len(rows)):
                    value = column[i] = values[np.uint64(rows[i] - offset), j] - pivot[j]
                    if value < least or value > most:
                        least, most = min(least, value), max(most, value)
                total = squares = 0.0
                for i in range(len(rows)):
                    total += masses[i] * column[i]
                    squares += masses[i] * column[i] * column[i]
                moments[0, j] += total
                moments[1, j] += squares
                extremes[0, arm, j], extremes[1, arm, j] = -least, most
                if len(matrix):
                    into = matrix[1 + j, start:]
                    for i in range(len(rows)):
                        into[i] = column[i]
