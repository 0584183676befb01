"""Block coordinate descent on a penalized quadratic, compiled. The shapes are those of `kernels`.

On correlated columns, sweeps in a fixed order crawl (Sun and Ye 2021). So later sweeps take the columns in a random
order, and go on along the line of the last two. On a network's features that takes a tenth of the sweeps.
"""

import math

import numpy as np

from torchcal.optim.penalties import CENTERED, Kind
from torchcal.runtime.compiling import compiled, inner

# Easy problems end within these sweeps, in which the first of some equal columns takes their whole coefficient.
_PLAIN_SWEEPS = 3
# A leap is halved until it lowers the objective, but not below this length. Its slope is taken at the second one.
_SHORTEST_LEAP, _TINY_LEAP = 0.05, 1e-6


@compiled
def descend(
    first: int,
    last: int,
    curvature: np.ndarray,
    ridge: np.ndarray,
    start: np.ndarray,
    state: np.ndarray,
    thresholds: np.ndarray,
    kind: Kind,
    tolerance: np.ndarray,
    reach: float,
    sweeps: int,
    pending: np.ndarray,
) -> None:
    """Improve the models that are `pending`, in place. Each has its own row of `thresholds`.

    `start` and `state` `(batch, 2, outputs, columns)` hold coefficients, and the model's gradient at them. `ridge` is
    added to the diagonal of the curvature H.

    A problem stops pending once a sweep moves no gradient by more than its tolerance. It also stops once its step d
    from `start` has moved the predictors beyond the loss's `reach`, where the model says little, or has d' H d below 0,
    where rounding has spoilt H.
    """
    outputs, columns, couplings, _ = curvature.shape[1:]
    order, earlier = np.empty(columns, np.int64), np.empty((2, 2, outputs, columns))
    for b in range(first, last):
        mass, draw = 0.0, 0
        for m in range(outputs):
            for c in range(couplings):
                mass += abs(curvature[b, m, 0, c, 0])
        for sweep in range(sweeps):
            if not pending[b]:
                break
            _leap(state[b], earlier[sweep % 2], thresholds[b], kind, sweep >= _PLAIN_SWEEPS)
            for j in range(columns):
                draw = (draw * 1103515245 + 12345) % 2**31
                place = draw * (j + 1) >> 31 if sweep >= _PLAIN_SWEEPS else j
                order[j], order[place] = order[place], j
            moved = _sweep(curvature[b], ridge[b], state[b], thresholds[b], kind, order)
            travelled = 0.0
            for m in range(outputs):
                for j in range(columns):
                    travelled += (state[b, 0, m, j] - start[b, 0, m, j]) * (state[b, 1, m, j] - start[b, 1, m, j])
            pending[b] = moved > tolerance[b] and 0 <= travelled < reach * reach * (mass + 1e-300)


@inner
def _sweep(
    curvature: np.ndarray, ridge: np.ndarray, state: np.ndarray, thresholds: np.ndarray, kind: Kind, order: np.ndarray
) -> float:
    """Update each column once (Xu and Tan 2022, equations 33 and 35). Returns the largest move of a gradient."""
    outputs, columns, couplings, _ = curvature.shape
    diagonal, wanted, moved = np.empty(outputs), np.empty(outputs), 0.0
    for j in order:
        for m in range(outputs):
            diagonal[m] = ridge[m, j]
            for c in range(couplings):  # Absolute row sums bound a coupled block from above.
                diagonal[m] += abs(curvature[m, j, c, j])
            wanted[m] = diagonal[m] * state[0, m, j] - state[1, m, j]
        if kind is not None:
            _shrink_group(wanted, diagonal, thresholds[j], 1.0 / (outputs + 1) if kind == CENTERED else 0.0)
        else:
            for m in range(outputs):
                excess = abs(wanted[m]) - thresholds[j]
                wanted[m] = 0.0 if excess <= 0 else math.copysign(excess, wanted[m]) / diagonal[m]
        for m in range(outputs):
            change = wanted[m] - state[0, m, j]
            if change:
                state[0, m, j] = wanted[m]
                state[1, m, j] += ridge[m, j] * change
                if abs(change) * diagonal[m] > moved:
                    moved = abs(change) * diagonal[m]
                for c in range(couplings):
                    row, slopes = curvature[m, j, c], state[1, c if couplings > 1 else m]
                    for i in range(columns):
                        slopes[i] += row[i] * change
    return moved


@inner
def _shrink_group(wanted: np.ndarray, diagonal: np.ndarray, threshold: float, centering: float) -> None:
    """Replace `wanted` by the block `size · v`, where `(size D + threshold Q) v = wanted` and `v' Q v = 1`.

    Q is `I − centering 11'`. Newton's method on `1 / ‖v‖` climbs to that size from below.
    """
    outputs, total, squares, size, shift = len(wanted), 0.0, 0.0, 0.0, 0.0
    if threshold == 0:
        for m in range(outputs):
            wanted[m] /= diagonal[m]
        return
    for value in wanted:
        total, squares = total + value, squares + value * value
    for _ in range(50 if np.sqrt(squares + (total**2 if centering else 0.0)) > threshold else 0):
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
        wanted[m] = size * (wanted[m] + shift) / (size * diagonal[m] + threshold) if size > 0 else 0.0


@inner
def _leap(state: np.ndarray, earlier: np.ndarray, thresholds: np.ndarray, kind: Kind, wanted: bool) -> None:
    """If `wanted`, go on along the line from an `earlier` state, towards its lowest point. Then note this state there.

    The gradient is linear along that line, so this reads no curvature.
    """
    now, then, half = state.ravel(), earlier.ravel(), state.size // 2
    length = slope = bend = 0.0
    if wanted:
        for i in range(half):
            slope += (now[i] - then[i]) * now[half + i]
            bend += (now[i] - then[i]) * (now[half + i] - then[half + i])
        length = -(slope + _rise(state[0], earlier[0], _TINY_LEAP, thresholds, kind)) / bend
    while _SHORTEST_LEAP < length < np.inf and bend > 0:
        if slope + length * bend / 2 + _rise(state[0], earlier[0], length, thresholds, kind) < 0:
            for i in range(len(now)):
                now[i] += length * (now[i] - then[i])
            break
        length /= 2
    for i in range(len(now)):
        then[i] = now[i]


@inner
def _rise(coef: np.ndarray, earlier: np.ndarray, length: float, thresholds: np.ndarray, kind: Kind) -> float:
    """How much a leap raises the penalty, over its length. A difference of norms would be lost in their rounding."""
    outputs, rise = len(coef), 0.0
    for j in range(coef.shape[1]):
        old = new = cross = old_total = new_total = step_total = 0.0
        for m in range(outputs):
            before, step = coef[m, j], coef[m, j] - earlier[m, j]
            after = before + length * step
            if kind is None:
                rise += thresholds[j] * step * (before + after) / (abs(before) + abs(after)) if step else 0.0
            else:
                old, new, cross = old + before * before, new + after * after, cross + step * (before + after)
                old_total, new_total, step_total = old_total + before, new_total + after, step_total + step
        if kind is not None and new:
            share = 1.0 / (outputs + 1) if kind == CENTERED else 0.0
            norms = np.sqrt(old - share * old_total**2) + np.sqrt(new - share * new_total**2)
            rise += thresholds[j] * (cross - share * step_total * (old_total + new_total)) / norms
    return rise
