"""The inner problem of a scoring step: a penalized quadratic on the working set."""

import numpy as np
import torch

from torchcal.optim import kernels
from torchcal.optim.descent import descend
from torchcal.optim.penalties import CENTERED, ELEMENTWISE, Kind
from torchcal.runtime.threads import in_parallel

_ROUNDS = 8
# What `in_parallel` should count for each entry of the curvature, in multiplications.
_SWEEP_COST = 30
# Rounding in float32 sums can leave the curvature of collinear columns indefinite, by less than this share.
_RESCUE_RIDGE = 1e-4


def penalty_of(coef: np.ndarray, thresholds: np.ndarray, kind: Kind) -> np.ndarray:
    """The penalty of each problem in a batch."""
    out = np.empty(len(coef))
    kernels.penalty_values(coef, thresholds, kind, out)
    return out


def violations(coef: np.ndarray, gradient: np.ndarray, thresholds: np.ndarray, kind: Kind) -> np.ndarray:
    """Each column's distance from its KKT condition, `(batch, columns)`. It is negative where there is room."""
    out = np.empty((len(coef), coef.shape[2]))
    kernels.optimality(coef, gradient, thresholds, kind, out)
    return out


def minimize_quadratic(
    curvature: np.ndarray,
    ridge: np.ndarray,
    start: np.ndarray,
    gradient: np.ndarray,
    thresholds: np.ndarray,
    kind: Kind,
    tolerance: np.ndarray,
    reach: float,
    pending: np.ndarray,
) -> np.ndarray:
    """Minimize the `pending` models, and return all the coefficients. See `kernels` for the shapes.

    Coordinate descent finds the support. It crawls when regressors are nearly collinear, so after about as much work
    as a factorization costs, a Newton step on the support takes a turn.
    """
    origin, pending = np.concatenate([start[:, None], gradient[:, None]], axis=1), pending.copy()
    state = origin.copy()
    # A call into compiled code can't be interrupted, so it is kept short.
    sweeps = min(100 + start.shape[2], 20 + 1_000_000_000 // curvature.size) if thresholds.any() else 0
    arguments = curvature, ridge, origin, state, thresholds, kind, tolerance, reach, sweeps, pending
    for _ in range(_ROUNDS):
        in_parallel(descend, len(start), _SWEEP_COST * curvature.size, *arguments)
        for b in pending.nonzero()[0]:
            _newton_on_support(curvature[b], ridge[b], state[b, 0], state[b, 1], thresholds[b], kind)
        if not sweeps or not pending.any():
            break
    return state[:, 0]


def _newton_on_support(
    curvature: np.ndarray, ridge: np.ndarray, coef: np.ndarray, gradient: np.ndarray, thresholds: np.ndarray, kind: Kind
) -> None:
    """Improve one problem's `coef` in place, and keep `gradient` in step."""
    outputs, columns = coef.shape
    coupled = curvature.shape[2] > 1
    if outputs > 1 and not coupled and (kind is ELEMENTWISE or not thresholds.any()):
        for m in range(outputs):
            one = slice(m, m + 1)
            _newton_on_support(curvature[one], ridge[one], coef[one], gradient[one], thresholds, ELEMENTWISE)
        return

    support = np.flatnonzero(coef.any(0) | (thresholds == 0))
    size, strengths, start = len(support), thresholds[support], coef[:, support]
    model = np.zeros((outputs, size, outputs, size))
    for m in range(outputs):
        model[m, :, slice(None) if coupled else slice(m, m + 1)] = curvature[m][support][:, :, support]
    flat = model.reshape(outputs * size, -1)
    flat[np.diag_indices_from(flat)] += ridge[:, support].ravel()

    system = model.copy()
    if kind is ELEMENTWISE:
        unit = np.sign(start)
        free = ((start != 0) | (strengths == 0)).ravel()
    else:
        metric = np.eye(outputs) - (kind == CENTERED) / (outputs + 1)
        image = np.einsum("mk,kj->mj", metric, start)
        norms = np.sqrt((image * start).sum(0)).clip(min=1e-300)
        unit = image / norms
        bend = (metric - np.einsum("mj,kj->jmk", unit, unit)) * (strengths / norms)[:, None, None]
        system[:, np.arange(size), :, np.arange(size)] += bend
        free = np.ones(outputs * size, dtype=bool)

    # Host algebra goes through torch, because numpy's BLAS would start a second pool of threads.
    matrix = torch.from_numpy(system.reshape(flat.shape)[np.ix_(free, free)])
    root, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        matrix.diagonal().mul_(1 + _RESCUE_RIDGE)
        root, failed = torch.linalg.cholesky_ex(matrix)
    if failed:
        return
    slope = torch.from_numpy((gradient[:, support] + strengths * unit).ravel()[free])
    direction = np.zeros(outputs * size)
    direction[free] = -torch.cholesky_solve(slope[:, None], root)[:, 0].numpy()
    direction = direction.reshape(outputs, size)

    # A block that would pass through zero stops there. Try several lengths, and the one at which the first block does.
    def along(values: np.ndarray) -> np.ndarray:
        return unit * values if kind is ELEMENTWISE else np.broadcast_to((unit * values).sum(0), values.shape)

    approach = along(direction)
    crossing = np.divide(
        along(start), -approach, out=np.full_like(start, np.inf), where=(approach < 0) & (strengths > 0)
    )
    lengths = np.array([0.0, 1.0, 0.5, 0.2, 0.05, min(crossing.min(), 1.0)])[:, None, None]
    trials = np.where(lengths >= crossing, 0.0, start + lengths * direction)
    steps = (trials - start).reshape(len(trials), -1)
    pushed = (torch.from_numpy(steps) @ torch.from_numpy(flat)).numpy()
    values = ((gradient[:, support].ravel() + pushed / 2) * steps).sum(1)
    values += penalty_of(np.ascontiguousarray(trials), strengths, kind)
    step = np.zeros((outputs, columns))
    step[:, support] = trials[values.argmin()] - start
    coef[:, support] = trials[values.argmin()]
    gradient += ridge * step
    gradient += np.einsum("mjci,mj->ci" if coupled else "mjci,mj->mi", curvature, step)
