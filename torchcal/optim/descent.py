"""Compiled block coordinate descent on a penalized quadratic. The module `kernels` describes the shapes.

On correlated columns, sweeps in a fixed order converge very slowly (Sun and Ye 2021). Later sweeps therefore take the
columns in a random order, and extrapolate along the direction of the last two sweeps. On the features of a neural
network, that needs a tenth as many sweeps.
"""

import math

import numpy as np

from torchcal.optim.penalties import CENTERED, NormKind
from torchcal.runtime.compiling import compiled, compiled_helper

# Implementation detail: the number of initial sweeps in a fixed order and without extrapolation. Easy problems finish
# within these sweeps, in which the first of several identical columns takes their whole coefficient.
_PLAIN_SWEEPS = 3
# Implementation detail: an extrapolation is halved until it lowers the objective, but not below this length.
_MIN_EXTRAPOLATION = 0.05
# Implementation detail: the penalty's slope along an extrapolation is measured over this length.
_SLOPE_PROBE_LENGTH = 1e-6


@compiled
def coordinate_descent(
    first: int,
    last: int,
    curvature: np.ndarray,
    ridge: np.ndarray,
    start: np.ndarray,
    state: np.ndarray,
    thresholds: np.ndarray,
    kind: NormKind,
    tolerance: np.ndarray,
    reach: float,
    sweeps: int,
    pending: np.ndarray,
) -> None:
    """Run coordinate descent in place on the quadratic models that are `pending`.

    `start` and `state` `(batch, 2, outputs, columns)` hold coefficients, and the model's gradient at those
    coefficients. `ridge` is added to the diagonal of the curvature H. Each problem has its own row of `thresholds`.

    A problem stops being pending once a sweep changes no gradient by more than its tolerance. A problem also stops once
    its step d from `start` has moved the predictors beyond the loss's `reach`, where the quadratic model is unreliable,
    or once d' H d is negative, which shows that rounding has made H indefinite.
    """
    outputs, columns, couplings, _ = curvature.shape[1:]
    order, earlier_states = np.empty(columns, np.int64), np.empty((2, 2, outputs, columns))
    for b in range(first, last):
        intercept_curvature, random_state = 0.0, 0
        for m in range(outputs):
            for c in range(couplings):
                intercept_curvature += abs(curvature[b, m, 0, c, 0])
        for sweep in range(sweeps):
            if not pending[b]:
                break
            _extrapolate(state[b], earlier_states[sweep % 2], thresholds[b], kind, sweep >= _PLAIN_SWEEPS)
            for j in range(columns):
                random_state = (random_state * 1103515245 + 12345) % 2**31
                swap_index = random_state * (j + 1) >> 31 if sweep >= _PLAIN_SWEEPS else j
                order[j], order[swap_index] = order[swap_index], j
            max_change = _sweep(curvature[b], ridge[b], state[b], thresholds[b], kind, order)
            squared_distance = 0.0
            for m in range(outputs):
                for j in range(columns):
                    squared_distance += (state[b, 0, m, j] - start[b, 0, m, j]) * (
                        state[b, 1, m, j] - start[b, 1, m, j]
                    )
            pending[b] = max_change > tolerance[b] and 0 <= squared_distance < reach * reach * (
                intercept_curvature + 1e-300
            )


@compiled_helper
def _sweep(
    curvature: np.ndarray,
    ridge: np.ndarray,
    state: np.ndarray,
    thresholds: np.ndarray,
    kind: NormKind,
    order: np.ndarray,
) -> float:
    """Update each column once (Xu and Tan 2022, equations 33 and 35), and return the largest change of a gradient."""
    outputs, columns, couplings, _ = curvature.shape
    diagonal, update, max_change = np.empty(outputs), np.empty(outputs), 0.0
    for j in order:
        for m in range(outputs):
            diagonal[m] = ridge[m, j]
            for c in range(couplings):  # Absolute row sums bound a coupled block from above.
                diagonal[m] += abs(curvature[m, j, c, j])
            update[m] = diagonal[m] * state[0, m, j] - state[1, m, j]
        if kind is not None:
            _shrink_group(update, diagonal, thresholds[j], 1.0 / (outputs + 1) if kind == CENTERED else 0.0)
        else:
            for m in range(outputs):
                excess = abs(update[m]) - thresholds[j]
                update[m] = 0.0 if excess <= 0 else math.copysign(excess, update[m]) / diagonal[m]
        for m in range(outputs):
            change = update[m] - state[0, m, j]
            if change:
                state[0, m, j] = update[m]
                state[1, m, j] += ridge[m, j] * change
                if abs(change) * diagonal[m] > max_change:
                    max_change = abs(change) * diagonal[m]
                for c in range(couplings):
                    row, gradient = curvature[m, j, c], state[1, c if couplings > 1 else m]
                    for i in range(columns):
                        gradient[i] += row[i] * change
    return max_change


@compiled_helper
def _shrink_group(update: np.ndarray, diagonal: np.ndarray, threshold: float, centering: float) -> None:
    """Solve for one group of coefficients under the group Lasso, overwriting `update` with the solution.

    The solution is `size · v`, where `(size D + threshold Q) v = update` and `v' Q v = 1`. D is the `diagonal`, and Q
    is `I − centering 11'`. Newton's method on `1 / ‖v‖` approaches `size` from below.
    """
    outputs, total, squares, size, shift = len(update), 0.0, 0.0, 0.0, 0.0
    if threshold == 0:
        for m in range(outputs):
            update[m] /= diagonal[m]
        return
    for value in update:
        total, squares = total + value, squares + value * value
    for _ in range(50 if np.sqrt(squares + (total**2 if centering else 0.0)) > threshold else 0):
        weighted_total = inverse_total = 0.0
        for m in range(outputs):
            inverse = 1.0 / (size * diagonal[m] + threshold)
            weighted_total += update[m] * inverse
            inverse_total += inverse
        rank_one_factor = threshold * centering / (1.0 - threshold * centering * inverse_total)
        shift = rank_one_factor * weighted_total
        v_total = v_squares = 0.0
        for m in range(outputs):
            v = (update[m] + shift) / (size * diagonal[m] + threshold)
            v_total += v
            v_squares += v * v
        norm = np.sqrt(v_squares - centering * v_total**2)
        if norm - 1.0 < 1e-12 and size > 0:
            break
        slope = left = right = 0.0
        for m in range(outputs):
            inverse = 1.0 / (size * diagonal[m] + threshold)
            v = (update[m] + shift) * inverse
            slope += (v - centering * v_total) * inverse * diagonal[m] * v
            left += (v - centering * v_total) * inverse
            right += inverse * diagonal[m] * v
        size += (norm - 1.0) * norm**2 / (slope + rank_one_factor * left * right)
    for m in range(outputs):
        update[m] = size * (update[m] + shift) / (size * diagonal[m] + threshold) if size > 0 else 0.0


@compiled_helper
def _extrapolate(state: np.ndarray, earlier: np.ndarray, thresholds: np.ndarray, kind: NormKind, enabled: bool) -> None:
    """If `enabled`, extrapolate `state` along the line from an `earlier` state, towards the minimum on that line.

    The state is then copied to `earlier`. The gradient is linear along the line, so the curvature is not needed.
    """
    _, outputs, columns = state.shape
    length = slope = line_curvature = 0.0
    if enabled:
        for m in range(outputs):
            for j in range(columns):
                step = state[0, m, j] - earlier[0, m, j]
                slope += step * state[1, m, j]
                line_curvature += step * (state[1, m, j] - earlier[1, m, j])
        length = -(slope + _penalty_slope(state[0], earlier[0], _SLOPE_PROBE_LENGTH, thresholds, kind)) / line_curvature
    accepted_length = 0.0
    while _MIN_EXTRAPOLATION < length < np.inf and line_curvature > 0:
        if slope + length * line_curvature / 2 + _penalty_slope(state[0], earlier[0], length, thresholds, kind) < 0:
            accepted_length = length
            break
        length /= 2
    for part in range(2):
        for m in range(outputs):
            for j in range(columns):
                if accepted_length:
                    state[part, m, j] += accepted_length * (state[part, m, j] - earlier[part, m, j])
                earlier[part, m, j] = state[part, m, j]


@compiled_helper
def _penalty_slope(
    coef: np.ndarray, earlier: np.ndarray, length: float, thresholds: np.ndarray, kind: NormKind
) -> float:
    """Return the change of the penalty over an extrapolation, divided by the extrapolation's length.

    The change is computed directly, because a difference of two norms would be lost in their rounding error.
    """
    outputs, slope = len(coef), 0.0
    for j in range(coef.shape[1]):
        old_squares = new_squares = cross_product = old_total = new_total = step_total = 0.0
        for m in range(outputs):
            before, step = coef[m, j], coef[m, j] - earlier[m, j]
            after = before + length * step
            if kind is None:
                slope += thresholds[j] * step * (before + after) / (abs(before) + abs(after)) if step else 0.0
            else:
                old_squares, new_squares, cross_product = (
                    old_squares + before * before,
                    new_squares + after * after,
                    cross_product + step * (before + after),
                )
                old_total, new_total, step_total = old_total + before, new_total + after, step_total + step
        if kind is not None and new_squares:
            centering = 1.0 / (outputs + 1) if kind == CENTERED else 0.0
            norms = np.sqrt(old_squares - centering * old_total**2) + np.sqrt(new_squares - centering * new_total**2)
            slope += thresholds[j] * (cross_product - centering * step_total * (old_total + new_total)) / norms
    return slope
