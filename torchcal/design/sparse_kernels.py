"""Compiled loops over the nonzero entries of a sparse submatrix.

The submatrix is split into chunks at the rows `edges`. Chunk k of column j has the matrix's `rows` and `values` from
`bounds[k, j]` to `bounds[k + 1, j]`. Each loop runs the tasks from `first` to `last`, and a task is one chunk unless
the loop says otherwise. In compressed sparse row (CSR) format, the submatrix is `starts` `(rows + 1,)`, which index
`columns` and `values`. Indices are cast to unsigned, so that numba does not test them for negative values.

Products with q vectors handle `LANES` vectors at a time. Each chunk transposes those vectors to a table
`(rows, LANES)`, so that their numbers for an entry lie in one cache line.
"""

import numpy as np
from numpy import uint64 as unsigned

from torchcal.design.lanes import LANES, add_to_table_rows, sum_table_rows
from torchcal.runtime.compiling import compiled, compiled_helper


@compiled
def find_column_offsets(starts: np.ndarray, rows: np.ndarray, row: int) -> np.ndarray:
    """Return the position of each column's first entry at or after `row`, or the column's end if there is none."""
    offsets = np.empty(len(starts) - 1, dtype=np.uint64)
    for j in range(len(offsets)):
        low, high = starts[j], starts[j + 1]
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
        offsets[j] = low
    return offsets


@compiled
def add_to(
    first: int,
    last: int,
    edges: np.ndarray,
    bounds: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    positions: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add each entry to `out` `(columns, m)` at its row's entry in `positions`, unless that is negative."""
    for j in range(len(out)):
        for entry in range(bounds[first, j], bounds[last, j]):
            position = positions[unsigned(rows[entry] - edges[0])]
            if position >= 0:
                out[j, position] += values[entry]


@compiled
def predict(
    first: int,
    last: int,
    edges: np.ndarray,
    bounds: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    slopes: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` `(q, rows)` with the product with `slopes` `(q, columns)`, minus the `offsets` `(q,)`."""
    column_slopes = np.zeros(LANES)
    for chunk in range(first, last):
        start, n_rows = edges[chunk], edges[chunk + 1] - edges[chunk]
        for vector in range(0, len(slopes), LANES):
            table, n_lanes = _zero_table(n_rows), min(LANES, len(slopes) - vector)
            for j in range(slopes.shape[1]):
                is_active = False
                for lane in range(n_lanes):
                    column_slopes[lane] = slopes[vector + lane, j]
                    is_active |= column_slopes[lane] != 0
                if is_active:
                    add_to_table_rows(
                        (rows, values, bounds[chunk, j], bounds[chunk + 1, j], start), table, column_slopes
                    )
            for lane in range(n_lanes):
                out_row, offset = out[vector + lane, start - edges[0] :], offsets[vector + lane]
                for row in range(n_rows):
                    out_row[row] = table[row, lane] - offset


@compiled_helper
def _zero_table(n_rows: int) -> np.ndarray:
    """Return zeros `(n_rows, LANES)`, in which each row is aligned with a cache line."""
    buffer = np.zeros((n_rows + 1) * LANES)
    first = -(np.int64(buffer.ctypes.data) // buffer.itemsize) % LANES
    return buffer[first : first + n_rows * LANES].reshape(n_rows, LANES)


@compiled
def moments(
    first: int,
    last: int,
    edges: np.ndarray,
    bounds: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` `(chunks, columns, q)` with each chunk's weighted column sums, for `weights` `(q, rows)`."""
    column_sums = np.zeros(LANES)
    for chunk in range(first, last):
        start, n_rows = edges[chunk], edges[chunk + 1] - edges[chunk]
        table = _zero_table(n_rows)
        for vector in range(0, len(weights), LANES):
            n_lanes = min(LANES, len(weights) - vector)
            for row in range(n_rows):
                for lane in range(n_lanes):
                    table[row, lane] = weights[unsigned(vector + lane), unsigned(start - edges[0] + row)]
            for j in range(bounds.shape[1]):
                sum_table_rows((rows, values, bounds[chunk, j], bounds[chunk + 1, j], start), table, column_sums)
                for lane in range(n_lanes):
                    out[chunk, j, unsigned(vector + lane)] = column_sums[lane]


@compiled
def to_csr(
    first: int,
    last: int,
    edges: np.ndarray,
    bounds: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    csr_values: np.ndarray,
) -> None:
    """Write the submatrix in CSR format, except for the last of the `starts`. Each row's columns are increasing."""
    for chunk in range(first, last):
        start, offset = edges[chunk], np.int64(0)
        cursors = np.zeros(edges[chunk + 1] - start, dtype=np.int64)
        for j in range(bounds.shape[1]):
            offset += np.int64(bounds[chunk, j] - bounds[0, j])
            for entry in range(bounds[chunk, j], bounds[chunk + 1, j]):
                cursors[unsigned(rows[entry] - start)] += 1
        for row in range(len(cursors)):
            starts[start - edges[0] + row] = offset
            cursors[row], offset = offset, offset + cursors[row]
        for j in range(bounds.shape[1]):
            for entry in range(bounds[chunk, j], bounds[chunk + 1, j]):
                local_row = unsigned(rows[entry] - start)
                position = unsigned(cursors[local_row])
                columns[position], csr_values[position] = j, values[entry]
                cursors[local_row] += 1


@compiled
def grams(
    first: int,
    last: int,
    tasks_per_matrix: int,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    positions: np.ndarray,
    shift: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add `Σ w (x − shift)(x − shift)'` to the q matrices in `out`, for `weights` `(q, rows)` and CSR entries.

    Each matrix has the columns at its own row of `positions` `(q, columns)`, and leaves out those at −1. A task
    computes some of the rows of one matrix. The rows are assigned to the tasks in rotation, because the columns with
    the most entries often come first.
    """
    size = out.shape[1]
    indices, x = np.empty(size + 1, dtype=np.uint64), np.empty(size + 1)
    for task in range(first, last):
        vector, in_task = task // tasks_per_matrix, np.zeros(size, dtype=np.bool_)
        gram, position_of, sums, center, weight_total = (
            out[vector],
            positions[vector],
            np.zeros(size),
            np.zeros(size),
            0.0,
        )
        in_task[task % tasks_per_matrix :: tasks_per_matrix] = True
        for j in range(len(position_of)):
            if position_of[j] >= 0:
                center[position_of[j]] = shift[j]
        for row in range(weights.shape[1]):
            weight, count = weights[vector, row], unsigned(0)
            if weight == 0:
                continue
            weight_total += weight
            for entry in range(unsigned(starts[row]), unsigned(starts[row + 1])):
                indices[count], x[count] = position_of[columns[entry]], values[entry]
                count += unsigned(position_of[columns[entry]] >= 0)
            for a in range(count):
                scaled = weight * x[a]
                sums[indices[a]] += scaled
                if in_task[indices[a]]:
                    for b in range(count):
                        gram[indices[a], indices[b]] += scaled * x[b]
        for j in range(task % tasks_per_matrix, size, tasks_per_matrix):
            gram_row, left, right = gram[j], weight_total * center[j] - sums[j], center[j]
            for k in range(size):
                gram_row[k] += left * center[k] - right * sums[k]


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
    for matrix in range(len(matrices)):
        for row in range(first, last):
            for entry in range(starts[row], starts[row + 1]):
                j, lower_sum = columns[entry], 0.0
                for other in range(unsigned(starts[row]), unsigned(entry)):
                    lower_sum += matrices[matrix, j, columns[other]] * values[other]
                out[matrix, row] += values[entry] * (2 * lower_sum + matrices[matrix, j, j] * values[entry])
