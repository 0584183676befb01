"""Takes in a block of dense rows: sums its columns up, and stores it transposed."""

import numpy as np
import torch
from torch import Tensor

from torchcal.runtime.compiling import compiled
from torchcal.runtime.threads import in_parallel

# Rows that are transposed at once, and the columns of one task. An entry costs about as much as this many products.
_ROWS, _COLUMNS, _COST = 256, 8, 16


def take_in(values: Tensor, pivot: Tensor, weight: Tensor, matrix: Tensor | None, start: int) -> Tensor:
    """Put `values` `(rows, p)`, less the `pivot`, into the design's `matrix` from row `start` on, if there is one.

    Returns their weighted sums and sums of squares, and the largest of their negatives and of themselves, `(4, p)`.
    `values` may be overwritten.
    """
    if values.device.type == "cpu":
        # torch would read the block six times, and transposes an entry at a time.
        summary, stored = np.zeros((4, len(pivot))), np.empty((0, 0)) if matrix is None else matrix.numpy()
        summary[2:] = -np.inf
        arrays = (tensor.numpy(force=True) for tensor in (values, pivot, weight))
        in_parallel(_take_in, -(-len(pivot) // _COLUMNS), _COST * values.numel(), *arrays, stored, start, summary)
        return torch.from_numpy(summary)
    values = values.sub_(pivot).T
    if matrix is not None:
        matrix[1:, start : start + len(weight)] = values
    return torch.stack([values @ weight, values.square() @ weight, -values.amin(1), values.amax(1)])


@compiled
def _take_in(
    first: int,
    last: int,
    values: np.ndarray,
    pivot: np.ndarray,
    weight: np.ndarray,
    matrix: np.ndarray,
    start: int,
    summary: np.ndarray,
) -> None:
    column = np.empty(_ROWS)
    for row in range(0, len(values), _ROWS):
        rows, masses = values[row : row + _ROWS], weight[row : row + _ROWS]
        for j in range(first * _COLUMNS, min(last * _COLUMNS, len(pivot))):
            for i in range(len(rows)):
                column[i] = rows[i, j] - pivot[j]
            total = squares = 0.0
            for i in range(len(rows)):
                total += masses[i] * column[i]
                squares += masses[i] * column[i] ** 2
            least, most = -summary[2, j], summary[3, j]
            for i in range(len(rows)):
                least, most = min(least, column[i]), max(most, column[i])
            summary[0, j] += total
            summary[1, j] += squares
            summary[2, j], summary[3, j] = -least, most
            if len(matrix):
                into = matrix[1 + j, start + row :]
                for i in range(len(rows)):
                    into[i] = column[i]
