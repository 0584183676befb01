"""Compiled loops over coefficients. Nothing here grows with the number of rows.

Coefficients and gradients have shape `(batch, outputs, columns)`. Curvature has shape
`(batch, outputs, columns, c, columns)`, where c is 1 if the outputs are separable and their number if not.
`kind` names the penalty's norm (see `penalties`), and `thresholds` holds λ times each column's loading.
"""

import math

import numpy as np

from torchcal.optim.penalties import CENTERED, Kind
from torchcal.runtime.compiling import compiled

# What `in_parallel` should count for each entry of a matrix that a loop reads, in multiplications.
ENTRY_COST = 10


@compiled
def optimality(coef: np.ndarray, gradient: np.ndarray, thresholds: np.ndarray, kind: Kind, out: np.ndarray) -> None:
    """Fill `out` `(batch, columns)` with each column's distance from its KKT condition.

    A column at zero that satisfies its condition gets a negative number: its room to spare.
    """
    batch, outputs, columns = coef.shape
    for b in range(batch):
        for j in range(columns):
            if kind is None:
                worst = -np.inf
                for m in range(outputs):
                    value, slope = coef[b, m, j], gradient[b, m, j]
                    gap = abs(slope + math.copysign(thresholds[j], value)) if value else abs(slope) - thresholds[j]
                    if not gap <= worst:
                        worst = gap
                out[b, j] = worst
                continue
            centering = 1.0 / (outputs + 1) if kind == CENTERED else 0.0
            total = squares = 0.0
            for m in range(outputs):
                total += coef[b, m, j]
                squares += coef[b, m, j] ** 2
            pull = thresholds[j] / np.sqrt(squares - centering * total**2) if squares else 0.0
            gap_total = gap_squares = 0.0
            for m in range(outputs):
                gap = gradient[b, m, j] + pull * (coef[b, m, j] - centering * total)
                gap_total += gap
                gap_squares += gap**2
            distance = np.sqrt(gap_squares + (gap_total**2 if kind == CENTERED else 0.0))
            out[b, j] = distance if squares else distance - thresholds[j]


@compiled
def penalty_values(coef: np.ndarray, thresholds: np.ndarray, kind: Kind, out: np.ndarray) -> None:
    """Fill `out` `(batch,)` with the penalty."""
    batch, outputs, columns = coef.shape
    for b in range(batch):
        out[b] = 0.0
        for j in range(columns):
            total = squares = sizes = 0.0
            for m in range(outputs):
                value = coef[b, m, j]
                total, squares, sizes = total + value, squares + value * value, sizes + abs(value)
            if kind is not None:
                sizes = np.sqrt(squares - (total**2 / (outputs + 1) if kind == CENTERED else 0.0))
            if sizes:
                out[b] += thresholds[j] * sizes


@compiled
def secant_update(first: int, last: int, curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
    """BFGS updates of matrices `(q, s, s)`, so that each maps its `step` to its gradient's `change`, `(q, s)`."""
    size = step.shape[1]
    image = np.empty(size)
    for q in range(first, last):
        modelled = observed = 0.0
        for i in range(size):
            product = 0.0
            for j in range(size):
                product += curvature[q, i, j] * step[q, j]
            image[i] = product
            modelled += product * step[q, i]
            observed += change[q, i] * step[q, i]
        if modelled > 0 and 0.02 * modelled < observed < 50 * modelled:
            for i in range(size):
                gain, loss = change[q, i] / observed, image[i] / modelled
                for j in range(size):
                    curvature[q, i, j] += gain * change[q, j] - loss * image[j]


@compiled
def gram_products(
    first: int, last: int, grams: np.ndarray, coef: np.ndarray, columns: np.ndarray, out: np.ndarray
) -> None:
    """Add `G coef` to `out` `(2, batch, outputs, width)`: with each problem's own G, and with the first problem's.

    `coef` holds the coefficients of `columns`, most of them zero.
    """
    for b in range(first, last):
        for m in range(coef.shape[1]):
            for j in range(len(columns)):
                value = coef[b, m, j]
                if value:
                    for side in range(2):
                        row, product = grams[0 if side else b, m, columns[j]], out[side, b, m]
                        for i in range(len(row)):
                            product[i] += row[i] * value


@compiled
def submatrices(first: int, last: int, matrices: np.ndarray, chosen: np.ndarray, out: np.ndarray) -> None:
    """Of `matrices` `(batch, outputs, width, width)`, copy each problem's `chosen` rows and columns `(batch, size)`."""
    for b in range(first, last):
        for m in range(matrices.shape[1]):
            for i in range(chosen.shape[1]):
                row, into = matrices[b, m, chosen[b, i]], out[b, m, i]
                for j in range(len(into)):
                    into[j] = row[np.uint64(chosen[b, j])]
