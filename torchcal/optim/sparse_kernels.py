"""Compiled loops over the nonzeros of a rectangle of a sparse matrix.

A rectangle is `ranges` `(columns, 2)` into a matrix's `rows` and `values`, and its `first` row. Read by row, it is
`starts` `(rows + 1,)` into `columns` and `values`. Indices are cast to unsigned, which spares a test for wrap-around.

Products with q vectors take three at a time, whose sums then stay in registers. The last is repeated to make three.
"""

import numpy as np
from numpy import uint64 as unsigned

from torchcal.optim.compiling import compiled

# A triangle is mirrored this many rows at a time, so that both the reads and the writes stay in cache.
_TILE = 32


@compiled
def locate(starts: np.ndarray, rows: np.ndarray, row: int) -> np.ndarray:
    """Each column's first entry from `row` on, or else its end."""
    found = np.empty(len(starts) - 1, dtype=np.uint64)
    for j in range(len(found)):
        low, high = starts[j], starts[j + 1]
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
        found[j] = low
    return found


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
    last = slopes.shape[1] - 1
    for j in range(len(ranges)):
        for lane in range(0, last + 1, 3):
            a, b, c = unsigned(lane), unsigned(min(lane + 1, last)), unsigned(min(lane + 2, last))
            slope_a, slope_b, slope_c = slopes[j, a], slopes[j, b], slopes[j, c]
            if slope_a == slope_b == slope_c == 0:
                continue
            for entry in range(ranges[j, 0], ranges[j, 1]):
                row, value = unsigned(rows[entry] - first), values[entry]
                sums = out[row, a] + value * slope_a, out[row, b] + value * slope_b, out[row, c] + value * slope_c
                out[row, a], out[row, b], out[row, c] = sums


@compiled
def gather(
    ranges: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, weights: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out` `(columns, q)` with the transpose's product with `weights` `(rows, q)`."""
    last = weights.shape[1] - 1
    for j in range(len(ranges)):
        for lane in range(0, last + 1, 3):
            a, b, c = unsigned(lane), unsigned(min(lane + 1, last)), unsigned(min(lane + 2, last))
            sum_a = sum_b = sum_c = 0.0
            for entry in range(ranges[j, 0], ranges[j, 1]):
                row, value = unsigned(rows[entry] - first), np.float64(values[entry])
                sum_a += value * weights[row, a]
                sum_b += value * weights[row, b]
                sum_c += value * weights[row, c]
            out[j, a], out[j, b], out[j, c] = sum_a, sum_b, sum_c


@compiled
def by_row(
    ranges: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, height: int, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rectangle read by row, with its columns numbered by `places`, which ascend."""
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
            columns[place], ordered[place] = places[j], values[entry]
            starts[cursor] += 1
    return starts[:-1], columns, ordered


@compiled
def grams(
    starts: np.ndarray, columns: np.ndarray, values: np.ndarray, weights: np.ndarray, shift: np.ndarray, out: np.ndarray
) -> None:
    """Add `Σ w (x − shift)(x − shift)'` to the symmetric `out` `(q, columns, columns)`, for weights `(q, rows)`."""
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
            line, own, left = gram[j], shift[j], mass * shift[j] - sums[j]
            for k in range(j + 1):
                line[k] += left * shift[k] - own * sums[k]
        for top in range(0, len(shift), _TILE):
            for k in range(min(top + _TILE, len(shift))):
                for j in range(max(top, k), min(top + _TILE, len(shift))):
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
