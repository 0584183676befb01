"""Compiled loops over the nonzeros of a rectangle of a sparse matrix.

A rectangle is `ranges` `(columns, 2)` into a matrix's `rows` and `values`, and its `first` row. Read by row, it is
`starts` `(rows + 1,)` into `columns` and `values`. Indices are cast to unsigned, which spares a test for wrap-around.
"""

import numpy as np
from numpy import uint64 as unsigned

from torchcal.optim.compiling import compiled


@compiled
def locate(starts: np.ndarray, rows: np.ndarray, columns: np.ndarray, first: int, last: int) -> np.ndarray:
    """The ranges of these columns' entries from row `first` up to row `last`."""
    ranges = np.empty((len(columns), 2), dtype=np.uint64)
    for j, column in enumerate(columns):
        low = starts[column]
        for side, row in enumerate((first, last)):
            high = starts[column + 1]
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
            ranges[j, side] = low
    return ranges


@compiled
def add_to(
    ranges: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, places: np.ndarray, out: np.ndarray
) -> None:
    """Add each entry to `out` `(columns, m)` at its row's place, unless that is negative."""
    for j in range(len(ranges)):
        for entry in range(ranges[j, 0], ranges[j, 1]):
            place = places[unsigned(rows[entry] - first)]
            if place >= 0:
                out[j, place] += values[entry]


@compiled
def scatter(
    ranges: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, slopes: np.ndarray, out: np.ndarray
) -> None:
    """Add the product with `slopes` `(columns, q)` to `out` `(rows, q)`."""
    for j in range(len(ranges)):
        used = False
        for lane in range(slopes.shape[1]):
            used |= slopes[j, lane] != 0
        if used:
            for entry in range(ranges[j, 0], ranges[j, 1]):
                row, value = unsigned(rows[entry] - first), values[entry]
                for lane in range(slopes.shape[1]):
                    out[row, lane] += value * slopes[j, lane]


@compiled
def gather(
    ranges: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, weights: np.ndarray, out: np.ndarray
) -> None:
    """Add the transpose's product with `weights` `(rows, q)` to `out` `(columns, q)`."""
    for j in range(len(ranges)):
        for entry in range(ranges[j, 0], ranges[j, 1]):
            row, value = unsigned(rows[entry] - first), values[entry]
            for lane in range(weights.shape[1]):
                out[j, lane] += value * weights[row, lane]


@compiled
def by_row(
    ranges: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, height: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rectangle read by row. Each row's columns ascend."""
    # Counts go two places on, so that filling a row moves its start from one place on to the next row's start.
    starts = np.zeros(height + 2, dtype=np.int64)
    for j in range(len(ranges)):
        for entry in range(ranges[j, 0], ranges[j, 1]):
            starts[unsigned(rows[entry] - first + 2)] += 1
    for row in range(height + 1):
        starts[row + 1] += starts[row]
    columns, ordered = np.empty(starts[-1], dtype=np.uint32), np.empty(starts[-1])
    for j in range(len(ranges)):
        for entry in range(ranges[j, 0], ranges[j, 1]):
            cursor = unsigned(rows[entry] - first + 1)
            place = unsigned(starts[cursor])
            columns[place], ordered[place] = j, values[entry]
            starts[cursor] += 1
    return starts[:-1], columns, ordered


@compiled
def grams(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, weights: np.ndarray, shift: np.ndarray, out: np.ndarray
) -> None:
    """Fill the zeros `out` `(q, columns, columns)` with `Σ w (x − shift)(x − shift)'`, for weights `(q, rows)`."""
    for lane in range(len(weights)):
        gram, sums, mass = out[lane], np.zeros(len(shift)), 0.0
        for row in range(weights.shape[1]):
            if weights[lane, row] == 0:
                continue
            mass += weights[lane, row]
            for entry in range(starts[row], starts[row + 1]):
                j, scaled = columns[entry], weights[lane, row] * values[entry]
                sums[j] += scaled
                for other in range(unsigned(starts[row]), unsigned(entry + 1)):
                    gram[j, columns[other]] += scaled * values[other]
        for j in range(len(shift)):
            for k in range(j + 1):
                gram[j, k] += (mass * shift[j] - sums[j]) * shift[k] - shift[j] * sums[k]
                gram[k, j] = gram[j, k]


@compiled
def quadratic_forms(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, matrices: np.ndarray, out: np.ndarray
) -> None:
    """Add each row's `x' M x` to `out` `(q, rows)`, for symmetric `matrices` `(q, columns, columns)`."""
    for lane in range(len(matrices)):
        for row in range(out.shape[1]):
            for entry in range(starts[row], starts[row + 1]):
                j, earlier = columns[entry], 0.0
                for other in range(unsigned(starts[row]), unsigned(entry)):
                    earlier += matrices[lane, j, columns[other]] * values[other]
                out[lane, row] += values[entry] * (2 * earlier + matrices[lane, j, j] * values[entry])
