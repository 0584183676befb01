"""Compiled loops over coefficients. Nothing here grows with the number of rows.

Coefficients and gradients have shape `(batch, outputs, columns)`. Curvature has shape
`(batch, outputs, columns, c, columns)`, where c is 1 if the outputs are separable and their number if not.
`kind` names the penalty's norm (see `penalties`), and `thresholds` holds λ times each column's loading.
"""

import numpy as np

from torchcal.optim.penalties import CENTERED, ELEMENTWISE
from torchcal.runtime.compiling import compiled


@compiled
def optimality(coef: np.ndarray, gradient: np.ndarray, thresholds: np.ndarray, kind: int, out: np.ndarray) -> None:
    """Fill `out` `(batch, columns)` with each column's distance from its KKT condition.

    A column at zero that satisfies its condition gets a negative number: its room to spare.
    """
    batch, outputs, columns = coef.shape
    centering = 1.0 / (outputs + 1) if kind == CENTERED else 0.0
    for b in range(batch):
        for j in range(columns):
            if kind == ELEMENTWISE:
                worst = -np.inf
                for m in range(outputs):
                    value, slope = coef[b, m, j], gradient[b, m, j]
                    gap = abs(slope + np.copysign(thresholds[j], value)) if value else abs(slope) - thresholds[j]
                    if not gap <= worst:
                        worst = gap
                out[b, j] = worst
                continue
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
def penalty_values(coef: np.ndarray, thresholds: np.ndarray, kind: int, out: np.ndarray) -> None:
    """Fill `out` `(batch,)` with the penalty."""
    batch, outputs, columns = coef.shape
    centering = 1.0 / (outputs + 1) if kind == CENTERED else 0.0
    for b in range(batch):
        out[b] = 0.0
        for j in range(columns):
            total = squares = sizes = 0.0
            for m in range(outputs):
                total += coef[b, m, j]
                squares += coef[b, m, j] ** 2
                sizes += abs(coef[b, m, j])
            if sizes:
                out[b] += thresholds[j] * (sizes if kind == ELEMENTWISE else np.sqrt(squares - centering * total**2))


@compiled
def descend(
    curvature: np.ndarray,
    ridge: np.ndarray,
    start: np.ndarray,
    start_gradient: np.ndarray,
    coef: np.ndarray,
    gradient: np.ndarray,
    thresholds: np.ndarray,
    kind: int,
    tolerance: np.ndarray,
    budget: np.ndarray,
    sweeps: int,
    pending: np.ndarray,
) -> None:
    """Block coordinate descent on the penalized quadratic models that are `pending`, in place.

    The updates are those of Xu and Tan (2022), equations 33 and 35. Each problem has its own row of `thresholds`.
    `ridge` is added to the curvature H's diagonal, and `gradient` stays the model's gradient at `coef`.

    A problem stops pending once a sweep moves no gradient by more than its tolerance. It also stops once its step d
    from `start` has d' H d above its `budget`, where the model says little, or below 0, where rounding has spoilt H.
    """
    batch, outputs, columns, couplings, _ = curvature.shape
    centering = 1.0 / (outputs + 1) if kind == CENTERED else 0.0
    diagonal, wanted = np.empty(outputs), np.empty(outputs)
    for b in range(batch):
        for _ in range(sweeps):
            if not pending[b]:
                break
            moved = 0.0
            for j in range(columns):
                total = squares = 0.0
                for m in range(outputs):
                    # Absolute row sums bound a coupled block from above.
                    diagonal[m] = ridge[b, m, j]
                    for c in range(couplings):
                        diagonal[m] += abs(curvature[b, m, j, c, j])
                    wanted[m] = diagonal[m] * coef[b, m, j] - gradient[b, m, j]
                    total += wanted[m]
                    squares += wanted[m] ** 2
                threshold = thresholds[b, j]
                excess = np.sqrt(squares + (total**2 if kind == CENTERED else 0.0)) - threshold
                size = shift = 0.0
                if kind != ELEMENTWISE and threshold > 0 and excess > 0:
                    # The new block is size · v, where (size D + threshold Q) v = wanted and v' Q v = 1, with
                    # Q = I − centering 11'. Newton's method on 1 / ‖v‖ climbs to that size from below.
                    for _ in range(50):
                        pulled = spread = 0.0
                        for m in range(outputs):
                            inverse = 1.0 / (size * diagonal[m] + threshold)
                            pulled += wanted[m] * inverse
                            spread += inverse
                        boost = threshold * centering / (1.0 - threshold * centering * spread)
                        shift = boost * pulled
                        v_total = v_squares = 0.0
                        for m in range(outputs):
                            v = (wanted[m] + shift) / (size * diagonal[m] + threshold)
                            v_total += v
                            v_squares += v * v
                        norm = np.sqrt(v_squares - centering * v_total**2)
                        if norm - 1.0 < 1e-12 and size > 0:
                            break
                        slope = left = right = 0.0
                        for m in range(outputs):
                            inverse = 1.0 / (size * diagonal[m] + threshold)
                            v = (wanted[m] + shift) * inverse
                            slope += (v - centering * v_total) * inverse * diagonal[m] * v
                            left += (v - centering * v_total) * inverse
                            right += inverse * diagonal[m] * v
                        size += (norm - 1.0) * norm**2 / (slope + boost * left * right)
                for m in range(outputs):
                    if kind == ELEMENTWISE or threshold == 0:
                        new = np.copysign(max(abs(wanted[m]) - threshold, 0.0), wanted[m]) / diagonal[m]
                    else:
                        new = size * (wanted[m] + shift) / (size * diagonal[m] + threshold) if size > 0 else 0.0
                    change = new - coef[b, m, j]
                    if change:
                        coef[b, m, j] = new
                        moved = max(moved, abs(change) * diagonal[m])
                        gradient[b, m, j] += ridge[b, m, j] * change
                        for c in range(couplings):
                            row, slopes = curvature[b, m, j, c], gradient[b, c if couplings > 1 else m]
                            for i in range(columns):
                                slopes[i] += row[i] * change
            travelled = 0.0
            for m in range(outputs):
                for j in range(columns):
                    travelled += (coef[b, m, j] - start[b, m, j]) * (gradient[b, m, j] - start_gradient[b, m, j])
            pending[b] = moved > tolerance[b] and 0 <= travelled < budget[b]


@compiled
def secant_update(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
    """BFGS updates of matrices `(q, s, s)`, so that each maps its `step` to its gradient's `change`, `(q, s)`."""
    count, size = step.shape
    image = np.empty(size)
    for q in range(count):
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
def gram_products(grams: np.ndarray, coef: np.ndarray, columns: np.ndarray, out: np.ndarray, first: np.ndarray) -> None:
    """Add `G coef` to `out` for each problem's own G, and `coef' G coef` to `first` for the first problem's G.

    `coef` holds the coefficients of `columns`, most of them zero.
    """
    batch, outputs, size = coef.shape
    for b in range(batch):
        for m in range(outputs):
            for j in range(size):
                value = coef[b, m, j]
                if value:
                    row, product, common = grams[b, m, columns[j]], out[b, m], grams[0, m, columns[j]]
                    for i in range(len(row)):
                        product[i] += row[i] * value
                    total = 0.0
                    for i in range(size):
                        total += common[columns[i]] * coef[b, m, i]
                    first[b] += value * total


@compiled
def submatrices(matrices: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Of `matrices` `(batch, outputs, width, width)`, each problem's `chosen` rows and columns `(batch, size)`."""
    batch, size = chosen.shape
    out = np.empty((batch, matrices.shape[1], size, size))
    for b in range(batch):
        for m in range(matrices.shape[1]):
            for i in range(size):
                for j in range(size):
                    out[b, m, i, j] = matrices[b, m, chosen[b, i], chosen[b, j]]
    return out
