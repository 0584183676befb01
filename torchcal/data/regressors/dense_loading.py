"""Loads dense rows into a design matrix, sorted by arm and transposed, and computes column statistics on the way."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.row_readers import RowReader
from torchcal.design.blocks import row_blocks
from torchcal.runtime.compiling import compiled, worth_compiling
from torchcal.runtime.indexing import index_tensor
from torchcal.runtime.reductions import product_in_blocks
from torchcal.runtime.threads import in_parallel

# Implementation detail: the number of rows that the compiled loop transposes at a time.
_TRANSPOSE_ROWS = 256
# Implementation detail: loading one entry costs about as much as this many multiplications. The figure is used to share
# the work among threads.
_COST_PER_ENTRY = 16
# Implementation detail: a block of rows is sized so that this many copies of it fit in the usual block size.
_COPIES_PER_BLOCK = 4


class _Buffers(NamedTuple):
    """The tensors that every block of rows reads or updates.

    Attributes:
        weight: The sample weights `(n,)`, in the design's row order.
        baseline: A typical value `(p,)` of each column, which is subtracted so that a large offset costs no precision.
        matrix: The design matrix `(1 + p, n)` to fill, or None. The matrix's first row is the constant, which is left
            alone.
        moments: The running weighted sums and sums of squares `(2, p)`.
        extremes: The running negated minima, and maxima, in each arm `(2, arms, p)`.
    """

    weight: Tensor
    baseline: Tensor
    matrix: Tensor | None
    moments: Tensor
    extremes: Tensor


def load_dense_rows(
    row_reader: RowReader, order: np.ndarray, bounds: list[int], weight: Tensor, baseline: Tensor, matrix: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Read the rows `order`, subtract `baseline`, and write them into the design `matrix` unless it is None.

    `order[i]` is the position in the source of the design's row i. `bounds` holds the boundaries of the arms in
    `order`, and the positions must ascend within each arm.

    Returns:
        The weighted sums and sums of squares `(2, p)`, and each arm's negated minima and its maxima `(2, arms, p)`. All
        are of the values less the baseline.
    """
    p = len(baseline)
    read_order = order.argsort(kind="stable")
    moments = weight.new_zeros(2, p)
    extremes = weight.new_full((2, len(bounds) - 1, p), -torch.inf)
    read_position = np.empty(len(order), dtype=np.int64)
    read_position[read_order] = np.arange(len(order))
    buffers = _Buffers(weight, baseline, matrix, moments, extremes)
    is_compiled = worth_compiling(weight.device, len(order) * p)
    positions = _device_read_positions(read_position, read_order, bounds, weight.device)
    for block in row_blocks(slice(0, len(order)), _COPIES_PER_BLOCK * p, weight.device):
        spans = np.array([a + read_position[a:b].searchsorted([block.start, block.stop]) for a, b in pairwise(bounds)])
        values = row_reader.fetch(order[read_order[block]])
        if is_compiled:
            _add_block_compiled(values, block.start, read_position, spans, buffers)
        else:
            _add_block(values, block.start, positions, spans, buffers)
    return moments, extremes


def _device_read_positions(
    read_position: np.ndarray, read_order: np.ndarray, bounds: list[int], device: torch.device
) -> Tensor:
    """Return `read_position` on a device.

    The design has the rows in the order that they are read, sorted by arm. So a GPU is sent only each row's arm, in one
    byte, and finds the positions by sorting.
    """
    if device.type == "cpu":
        return torch.from_numpy(read_position)
    arm = np.arange(len(bounds) - 1).repeat(np.diff(bounds))
    return index_tensor(arm[read_order], device).argsort(stable=True)


def _add_block(values: Tensor, offset: int, read_position: Tensor, spans: np.ndarray, buffers: _Buffers) -> None:
    """Add one block of rows to the buffers, with torch operations.

    `spans` `(arms, 2)` gives the range of design rows that the block holds for each arm. Design row i is row
    `read_position[i] − offset` of `values`.
    """
    weight, baseline, matrix, moments, extremes = buffers
    for arm, (start, stop) in enumerate(spans.tolist()):
        if start < stop:
            x = values.index_select(0, read_position[start:stop] - offset).to(baseline.dtype).sub_(baseline).T
            if matrix is not None:
                matrix[1:, start:stop] = x
            extremes[:, arm] = extremes[:, arm].maximum(torch.stack([-x.amin(1), x.amax(1)]))
            row_weights = weight[None, start:stop]
            moments += torch.cat([product_in_blocks(row_weights, x.T), product_in_blocks(row_weights, x.square_().T)])


def _add_block_compiled(
    values: Tensor, offset: int, read_position: np.ndarray, spans: np.ndarray, buffers: _Buffers
) -> None:
    """Add one block of rows to the buffers, with a compiled loop on the CPU.

    There, torch's operations would read the block six times, and transpose it one entry at a time.
    """
    floats = values if values.dtype == torch.float32 else values.double()
    arrays = (np.empty((0, 0)) if tensor is None else tensor.numpy(force=True) for tensor in buffers)
    in_parallel(
        _add_columns,
        floats.shape[1],
        _COST_PER_ENTRY * values.numel(),
        floats.numpy(force=True),
        offset,
        read_position,
        spans,
        *arrays,
    )


@compiled
def _add_columns(
    first: int,
    last: int,
    values: np.ndarray,
    offset: int,
    read_position: np.ndarray,
    spans: np.ndarray,
    weight: np.ndarray,
    baseline: np.ndarray,
    matrix: np.ndarray,
    moments: np.ndarray,
    extremes: np.ndarray,
) -> None:
    """Add the columns `first` up to `last` of a block to the buffers. An empty `matrix` means that none is stored."""
    column = np.empty(_TRANSPOSE_ROWS)
    for arm in range(len(spans)):
        for start in range(spans[arm, 0], spans[arm, 1], _TRANSPOSE_ROWS):
            rows, row_weights = read_position[start : min(start + _TRANSPOSE_ROWS, spans[arm, 1])], weight[start:]
            for j in range(first, last):
                low, high = -extremes[0, arm, j], extremes[1, arm, j]
                for i in range(len(rows)):
                    value = column[i] = values[np.uint64(rows[i] - offset), j] - baseline[j]
                    if value < low or value > high:
                        low, high = min(low, value), max(high, value)
                total = squares = 0.0
                for i in range(len(rows)):
                    total += row_weights[i] * column[i]
                    squares += row_weights[i] * column[i] * column[i]
                moments[0, j] += total
                moments[1, j] += squares
                extremes[0, arm, j], extremes[1, arm, j] = -low, high
                if len(matrix):
                    destination = matrix[1 + j, start:]
                    for i in range(len(rows)):
                        destination[i] = column[i]
