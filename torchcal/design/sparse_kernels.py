"""Compiled loops over the nonzeros of a rectangle of a sparse matrix.

A rectangle is each column's `begin` and `end` in a matrix's `rows` and `values`, and its `first` row. Read by row, it
is `starts` `(rows + 1,)` into `columns` and `values`. Indices are cast to unsigned, to spare a test for wrap-around.

Products with q vectors take a few at a time, whose sums then stay in registers. The last is repeated to make up a set.
"""

from functools import partial

import numpy as np
from numpy import uint64 as unsigned

from torchcal.runtime.compiling import compiled

# Columns go to threads this many at a time, so that two seldom write to one cache line.
_DEALT = 4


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
    begin: np.ndarray,
    end: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    first: int,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each entry to `out` `(columns, m)` at its row's place, unless that is negative."""
    for j in range(len(begin)):
        for entry in range(begin[j], end[j]):
            place = places[unsigned(rows[entry] - first)]
            if place >= 0:
                out[j, place] += values[entry]


@compiled
def scatter(
    begin: np.ndarray,
    end: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    first: int,
    slopes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the product with `slopes` `(columns, q)` to `out` `(rows, q)`."""
    last = slopes.shape[1] - 1
    for j in range(len(begin)):
        for lane in range(0, last + 1, 3):
            a, b, c = unsigned(lane), unsigned(min(lane + 1, last)), unsigned(min(lane + 2, last))
            slope_a, slope_b, slope_c = slopes[j, a], slopes[j, b], slopes[j, c]
            if slope_a == slope_b == slope_c == 0:
                continue
            for entry in range(begin[j], end[j]):
                row, value = unsigned(rows[entry] - first), values[entry]
                sums = out[row, a] + value * slope_a, out[row, b] + value * slope_b, out[row, c] + value * slope_c
                out[row, a], out[row, b], out[row, c] = sums


# Its runs are short and its reads scattered, so vector instructions would slow it by half.
@partial(compiled, reorder=False)
def gather(
    share: int,
    stop: int,
    shares: int,
    begin: np.ndarray,
    end: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    first: int,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` `(columns, q)` with the transpose's product with `weights` `(rows, q)`, for some of the `shares`.

    The columns are dealt out to the shares in turn, since the common ones often come first.
    """
    last = weights.shape[1] - 1
    for j in range(len(begin)):
        if not share <= j // _DEALT % shares < stop:
            continue
        for lane in range(0, last + 1, 6):
            a, b, c = unsigned(lane), unsigned(min(lane + 1, last)), unsigned(min(lane + 2, last))
            d, e, f = unsigned(min(lane + 3, last)), unsigned(min(lane + 4, last)), unsigned(min(lane + 5, last))
            sum_a = sum_b = sum_c = sum_d = sum_e = sum_f = 0.0
            for entry in range(begin[j], end[j]):
                row, value = unsigned(rows[entry] - first), np.float64(values[entry])
                sum_a += value * weights[row, a]
                sum_b += value * weights[row, b]
                sum_c += value * weights[row, c]
                sum_d += value * weights[row, d]
                sum_e += value * weights[row, e]
                sum_f += value * weights[row, f]
            out[j, a], out[j, b], out[j, c] = sum_a, sum_b, sum_c
            out[j, d], out[j, e], out[j, f] = sum_d, sum_e, sum_f


@compiled
def by_row(
    begin: np.ndarray, end: np.ndarray, rows: np.ndarray, values: np.ndarray, first: int, height: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rectangle read by row. Each row's columns ascend."""
    # Counts go two places on, so that filling a row moves its start from one place on to the next row's start.
    starts = np.zeros(height + 2, dtype=np.int64)
    for j in range(len(begin)):
        for entry in range(begin[j], end[j]):
            starts[unsigned(rows[entry] - first + 2)] += 1
    for row in range(height + 1):
        starts[row + 1] += starts[row]
    columns, ordered = np.empty(starts[-1], dtype=np.uint32), np.empty(starts[-1])
    for j in range(len(begin)):
        for entry in range(begin[j], end[j]):
            cursor = unsigned(rows[entry] - first + 1)
            place = unsigned(starts[cursor])
            columns[place], ordered[place] = j, values[entry]
            starts[cursor] += 1
    return starts[:-1], columns, ordered


@compiled
def grams(
    first: int,
    last: int,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    shift: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add `Σ w (x − shift)(x − shift)'` to some of the q matrices in `out`, for `weights` `(q, rows)`.

    Each has the columns at its own `places` `(q, columns)`, and leaves out those at −1.
    """
    size = out.shape[1]
    at, x = np.empty(size + 1, dtype=np.uint64), np.empty(size + 1)
    for lane in range(first, last):
        gram, own, sums, center, mass = out[lane], places[lane], np.zeros(size), np.zeros(size), 0.0
        for j in range(len(own)):
            if own[j] >= 0:
                center[own[j]] = shift[j]
        for row in range(weights.shape[1]):
            weight, count = weights[lane, row], unsigned(0)
            if weight == 0:
                continue
            mass += weight
            for entry in range(unsigned(starts[row]), unsigned(starts[row + 1])):
                at[count], x[count] = own[columns[entry]], values[entry]
                count += unsigned(own[columns[entry]] >= 0)
            for a in range(count):
                scaled = weight * x[a]
                sums[at[a]] += scaled
                for b in range(count):
                    gram[at[a], at[b]] += scaled * x[b]
        for j in range(size):
            line, left, right = gram[j], mass * center[j] - sums[j], center[j]
            for k in range(size):
                line[k] += left * center[k] - right * sums[k]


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
