"""Compiled loops over coefficients. No array here grows with the number of rows.

Coefficients and gradients have shape `(batch, outputs, columns)`. Curvature has shape
`(batch, outputs, columns, c, columns)`, where c is 1 if the outputs are separable, and otherwise the number of outputs.
`kind` is the code of the penalty's norm, from the module `penalties`. `thresholds` holds λ times each column's penalty
factor. A loop with the arguments `first` and `last` handles that range of problems, for `in_parallel`.
"""

import math

import numpy as np

from torchcal.optim.penalties import CENTERED, NormKind
from torchcal.runtime.compiling import compiled

# Implementation detail: the work, in multiplications, that `in_parallel` counts for each matrix entry that a loop
# reads.
ENTRY_COST = 10


@compiled
def fill_kkt_violations(
    coef: np.ndarray, gradient: np.ndarray, thresholds: np.ndarray, kind: NormKind, out: np.ndarray
) -> None:
    """Fill `out` `(batch, columns)` with each column's distance from its KKT condition.

    A column whose coefficients are zero and that satisfies its condition gets a negative number, which is minus its
    slack.
    """
    batch, outputs, columns = coef.shape
    for b in range(batch):
        for j in range(columns):
            if kind is None:
                worst = -np.inf
                for m in range(outputs):
                    value, derivative = coef[b, m, j], gradient[b, m, j]
                    violation = (
                        abs(derivative + math.copysign(thresholds[j], value))
                        if value
                        else abs(derivative) - thresholds[j]
                    )
                    if not violation <= worst:
                        worst = violation
                out[b, j] = worst
                continue
            centering = 1.0 / (outputs + 1) if kind == CENTERED else 0.0
            total = squares = 0.0
            for m in range(outputs):
                total += coef[b, m, j]
                squares += coef[b, m, j] ** 2
            penalty_scale = thresholds[j] / np.sqrt(squares - centering * total**2) if squares else 0.0
            violation_total = violation_squares = 0.0
            for m in range(outputs):
                violation = gradient[b, m, j] + penalty_scale * (coef[b, m, j] - centering * total)
                violation_total += violation
                violation_squares += violation**2
            distance = np.sqrt(violation_squares + (violation_total**2 if kind == CENTERED else 0.0))
            out[b, j] = distance if squares else distance - thresholds[j]


@compiled
def largest_violations(violations: np.ndarray, in_working_set: np.ndarray, out: np.ndarray) -> tuple[float, float]:
    """Fill `out` `(batch,)` with each problem's largest KKT violation, or with NaN if any violation is NaN.

    `violations` and the mask `in_working_set` are `(batch, columns)`. Returns the largest violation of all, and the
    largest violation outside the working sets.
    """
    largest = largest_outside = -np.inf
    for b in range(len(violations)):
        worst = -np.inf
        for j in range(violations.shape[1]):
            violation = violations[b, j]
            if violation > worst or violation != violation:
                worst = violation
            if violation > largest_outside and not in_working_set[b, j]:
                largest_outside = violation
        out[b] = worst
        if worst > largest or worst != worst:
            largest = worst
    return largest, largest_outside


@compiled
def measure_step(
    start: np.ndarray, end: np.ndarray, gradient: np.ndarray, thresholds: np.ndarray, kind: NormKind, out: np.ndarray
) -> None:
    """Fill `out` `(5, batch)` with what a line search needs to know about each problem's step.

    The rows are the penalty at the `start`, the penalty at the `end`, the inner product of the step and the `gradient`,
    and the largest absolute coefficient at the `start` and at the `end`. A coefficient of NaN counts as infinite.
    """
    batch, outputs, columns = start.shape
    for b in range(batch):
        for side in range(2):
            coef = end if side else start
            penalty = slope = largest = 0.0
            for j in range(columns):
                total = squares = norm = 0.0
                for m in range(outputs):
                    value = coef[b, m, j]
                    total, squares, norm = total + value, squares + value * value, norm + abs(value)
                    slope += gradient[b, m, j] * (value - start[b, m, j])
                    if not abs(value) <= largest:
                        largest = abs(value) if value == value else np.inf
                if kind is not None:
                    norm = np.sqrt(squares - (total**2 / (outputs + 1) if kind == CENTERED else 0.0))
                if norm:
                    penalty += thresholds[j] * norm
            out[side, b], out[2, b], out[3 + side, b] = penalty, slope, largest


@compiled
def secant_update(first: int, last: int, curvature: np.ndarray, step: np.ndarray, gradient_change: np.ndarray) -> None:
    """Apply a BFGS update to each of the matrices `curvature` `(q, s, s)`.

    Each updated matrix maps its `step` to the `gradient_change` that the step caused. Both have shape `(q, s)`.
    """
    size = step.shape[1]
    predicted_change = np.empty(size)
    for q in range(first, last):
        modelled = observed = 0.0
        for i in range(size):
            product = 0.0
            for j in range(size):
                product += curvature[q, i, j] * step[q, j]
            predicted_change[i] = product
            modelled += product * step[q, i]
            observed += gradient_change[q, i] * step[q, i]
        if modelled > 0 and 0.02 * modelled < observed < 50 * modelled:
            for i in range(size):
                added, removed = gradient_change[q, i] / observed, predicted_change[i] / modelled
                for j in range(size):
                    curvature[q, i, j] += added * gradient_change[q, j] - removed * predicted_change[j]


@compiled
def gram_products(
    first: int, last: int, grams: np.ndarray, coef: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """Add `G coef` to `out` `(2, batch, outputs, width)`, with each problem's own G and with the first problem's.

    `coef` holds the coefficients of `columns`, most of which are zero.
    """
    for b in range(first, last):
        for m in range(coef.shape[1]):
            for j in range(len(columns)):
                value = coef[b, m, j]
                if value:
                    for use_first in range(2):
                        row, product = grams[0 if use_first else b, m, columns[j]], out[use_first, b, m]
                        for i in range(len(row)):
                            product[i] += row[i] * value


@compiled
def copy_submatrices(first: int, last: int, matrices: np.ndarray, working_sets: np.ndarray, out: np.ndarray) -> None:
    """Copy the rows and columns of each problem's working set from `matrices` to `out`.

    `matrices` has shape `(batch, outputs, width, width)`, and `working_sets` has shape `(batch, size)`.
    """
    for b in range(first, last):
        for m in range(matrices.shape[1]):
            for i in range(working_sets.shape[1]):
                row, out_row = matrices[b, m, working_sets[b, i]], out[b, m, i]
                for j in range(len(out_row)):
                    out_row[j] = row[np.uint64(working_sets[b, j])]
