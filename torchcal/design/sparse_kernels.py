"""Compiled loops over the nonzeros of a rectangle of a sparse matrix.

A rectangle is cut into pieces at the rows `edges`, and piece k of column j has a matrix's `rows` and `values` from
`cuts[k, j]` to `cuts[k + 1, j]`. A task is a piece, unless a loop says otherwise. Read by row, a rectangle is `starts`
`(rows + 1,)` into `columns` and `values`. Indices are cast to unsigned, to spare a test for wrap-around.

Products with q vectors take a few at a time, whose sums then stay in registers. The last is repeated to make up a set.
Each piece turns its rows to `(rows, q)`, so that an entry meets its q numbers in one cache line.
"""

from functools import partial

import numpy as np
from numpy import uint64 as unsigned

from torchcal.runtime.compiling import compiled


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
    first: int,
    last: int,
    edges: np.ndarray,
    cuts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each entry to `out` `(columns, m)` at its row's own place, unless that is negative."""
    for j in range(len(out)):
        for entry in range(cuts[first, j], cuts[last, j]):
            place = places[unsigned(rows[entry] - edges[0])]
            if place >= 0:
                out[j, place] += values[entry]


@compiled
def scatter(
    first: int,
    last: int,
    edges: np.ndarray,
    cuts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` `(q, rows)` with the product with `slopes` `(q, columns)`, less the `offsets` `(q,)`."""
    top = len(slopes) - 1
    for piece in range(first, last):
        start, height = edges[piece], edges[piece + 1] - edges[piece]
        sums = np.zeros((height, len(slopes)))
        for j in range(slopes.shape[1]):
            for lane in range(0, top + 1, 3):
                a, b, c = unsigned(lane), unsigned(min(lane + 1, top)), unsigned(min(lane + 2, top))
                slope_a, slope_b, slope_c = slopes[a, j], slopes[b, j], slopes[c, j]
                if slope_a == slope_b == slope_c == 0:
                    continue
                for entry in range(cuts[piece, j], cuts[piece + 1, j]):
                    i, value = unsigned(rows[entry] - start), values[entry]
                    new = sums[i, a] + value * slope_a, sums[i, b] + value * slope_b, sums[i, c] + value * slope_c
                    sums[i, a], sums[i, b], sums[i, c] = new
        for lane in range(len(slopes)):
            into, offset = out[lane, start - edges[0] :], offsets[lane]
            for row in range(height):
                into[row] = sums[row, lane] - offset


# Its runs are short and its reads scattered, so vector instructions would slow it by half.
@partial(compiled, reorder=False)
def gather(
    first: int,
    last: int,
    edges: np.ndarray,
    cuts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` `(pieces, q, columns)` with the transpose's product with `weights` `(q, rows)`."""
    top = len(weights) - 1
    for piece in range(first, last):
        start, height = edges[piece], edges[piece + 1] - edges[piece]
        turned, into = np.empty((height, len(weights))), out[piece]
        for row in range(height):
            for lane in range(len(weights)):
                turned[row, lane] = weights[lane, unsigned(start - edges[0] + row)]
        for lane in range(0, top + 1, 6):
            a, b, c = unsigned(lane), unsigned(min(lane + 1, top)), unsigned(min(lane + 2, top))
            d, e, f = unsigned(min(lane + 3, top)), unsigned(min(lane + 4, top)), unsigned(min(lane + 5, top))
            for j in range(cuts.shape[1]):
                sum_a = sum_b = sum_c = sum_d = sum_e = sum_f = 0.0
                for entry in range(cuts[piece, j], cuts[piece + 1, j]):
                    i, value = unsigned(rows[entry] - start), np.float64(values[entry])
                    sum_a += value * turned[i, a]
                    sum_b += value * turned[i, b]
                    sum_c += value * turned[i, c]
                    sum_d += value * turned[i, d]
                    sum_e += value * turned[i, e]
                    sum_f += value * turned[i, f]
                into[a, j], into[b, j], into[c, j] = sum_a, sum_b, sum_c
                into[d, j], into[e, j], into[f, j] = sum_d, sum_e, sum_f


@compiled
def by_row(
    first: int,
    last: int,
    edges: np.ndarray,
    cuts: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    ordered: np.ndarray,
) -> None:
    """Fill in the rectangle read by row, but for the last of the `starts`. Each row's columns ascend."""
    for piece in range(first, last):
        start, before = edges[piece], np.int64(0)
        cursors = np.zeros(edges[piece + 1] - start, dtype=np.int64)
        for j in range(cuts.shape[1]):
            before += np.int64(cuts[piece, j] - cuts[0, j])
            for entry in range(cuts[piece, j], cuts[piece + 1, j]):
                cursors[unsigned(rows[entry] - start)] += 1
        for row in range(len(cursors)):
            starts[start - edges[0] + row] = before
            cursors[row], before = before, before + cursors[row]
        for j in range(cuts.shape[1]):
            for entry in range(cuts[piece, j], cuts[piece + 1, j]):
                own = unsigned(rows[entry] - start)
                place = unsigned(cursors[own])
                columns[place], ordered[place] = j, values[entry]
                cursors[own] += 1


@compiled
def grams(
    first: int,
    last: int,
    shares: int,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    places: np.ndarray,
    shift: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add `Σ w (x − shift)(x − shift)'` to the q matrices in `out`, for `weights` `(q, rows)`.

    Each has the columns at its own `places` `(q, columns)`, and leaves out those at −1. A task is a share of the lines
    of one matrix. They are dealt out in turn, since the common columns often come first.
    """
    size = out.shape[1]
    at, x = np.empty(size + 1, dtype=np.uint64), np.empty(size + 1)
    for task in range(first, last):
        lane, lines = task // shares, np.zeros(size, dtype=np.bool_)
        gram, own, sums, center, mass = out[lane], places[lane], np.zeros(size), np.zeros(size), 0.0
        lines[task % shares :: shares] = True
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
                if lines[at[a]]:
                    for b in range(count):
                        gram[at[a], at[b]] += scaled * x[b]
        for j in range(task % shares, size, shares):
            line, left, right = gram[j], mass * center[j] - sums[j], center[j]
            for k in range(size):
                line[k] += left * center[k] - right * sums[k]


@compiled
def quadratic_forms(
    first: int,
    last: int,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    matrices: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add `x' M x` to `out` `(q, rows)`, for symmetric `matrices` `(q, columns, columns)`. A task is a row."""
    for lane in range(len(matrices)):
        for row in range(first, last):
            for entry in range(starts[row], starts[row + 1]):
                j, earlier = columns[entry], 0.0
                for other in range(unsigned(starts[row]), unsigned(entry)):
                    earlier += matrices[lane, j, columns[other]] * values[other]
                out[lane, row] += values[entry] * (2 * earlier + matrices[lane, j, j] * values[entry])
