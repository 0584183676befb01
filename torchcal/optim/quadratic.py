"""The inner problem of a scoring step: a penalized quadratic on the working set."""

import numpy as np
import torch

from torchcal.optim import kernels
from torchcal.optim.descent import coordinate_descent
from torchcal.optim.penalties import CENTERED, ELEMENTWISE, NormKind
from torchcal.runtime.threads import in_parallel

# Implementation detail: the maximum number of alternations between coordinate descent and a Newton step.
_MAX_ROUNDS = 8
# Implementation detail: the work, in multiplications, that `in_parallel` counts for each entry of the curvature.
_SWEEP_COST = 30
# Implementation detail: if a Cholesky factorization fails, the diagonal is raised by this fraction. Rounding in float32
# sums can make the curvature of collinear columns indefinite, but by less than that.
_FALLBACK_RIDGE = 1e-4


def penalty_values(coef: np.ndarray, thresholds: np.ndarray, kind: NormKind) -> np.ndarray:
    """Return the value of the penalty for each problem in a batch."""
    # Measuring a step of length 0 gives the penalty, and saves compiling a second loop.
    out = np.empty((5, len(coef)))
    kernels.measure_step(coef, coef, coef, thresholds, kind, out)
    return out[0]


def kkt_violations(coef: np.ndarray, gradient: np.ndarray, thresholds: np.ndarray, kind: NormKind) -> np.ndarray:
    """Return each column's distance from its KKT condition, `(batch, columns)`. A negative value means slack."""
    out = np.empty((len(coef), coef.shape[2]))
    kernels.fill_kkt_violations(coef, gradient, thresholds, kind, out)
    return out


def minimize_quadratic(
    curvature: np.ndarray,
    ridge: np.ndarray,
    start: np.ndarray,
    thresholds: np.ndarray,
    kind: NormKind,
    tolerance: np.ndarray,
    reach: float,
    pending: np.ndarray,
) -> np.ndarray:
    """Minimize the quadratic models that are `pending`, and return the coefficients of all the problems.

    Coordinate descent finds the support, but it is very slow when regressors are nearly collinear. So after about as
    much work as a factorization costs, it alternates with a Newton step on the support.

    `start` `(batch, 2, outputs, columns)` holds the coefficients to start from, and the gradient there. The module
    `kernels` describes the other shapes. `pending` is overwritten.
    """
    if not np.count_nonzero(thresholds):
        return start[:, 0] + _newton_steps(curvature, ridge, start[:, 1]) * pending[:, None, None]
    state = start.copy()
    # A call into compiled code can't be interrupted, so it is kept short.
    sweeps = min(100 + start.shape[3], 20 + 1_000_000_000 // curvature.size)
    arguments = curvature, ridge, start, state, thresholds, kind, tolerance, reach, sweeps, pending
    for _ in range(_MAX_ROUNDS):
        in_parallel(coordinate_descent, len(start), _SWEEP_COST * curvature.size, *arguments)
        unsolved = pending.nonzero()[0].tolist()
        if not unsolved:
            break
        for b in unsolved:
            _newton_on_support(curvature[b], ridge[b], state[b, 0], state[b, 1], thresholds[b], kind)
    return state[:, 0]


def _solve_positive_definite(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve the linear systems `(q, s, s)` for `vectors` `(q, s)`. `matrices` may be overwritten.

    A system that is not positive definite, even with a slightly larger diagonal, gets the solution 0.
    """
    # Host algebra goes through torch, because numpy's BLAS would start a second pool of threads.
    systems = torch.from_numpy(matrices)
    factors, status = torch.linalg.cholesky_ex(systems)
    failed = status.numpy() > 0
    if failed.any():
        np.einsum("qii->qi", matrices)[failed] *= 1 + _FALLBACK_RIDGE
        factors, status = torch.linalg.cholesky_ex(systems)
        failed = status.numpy() > 0
    solutions = torch.cholesky_solve(torch.from_numpy(vectors[:, :, None]), factors).numpy()[:, :, 0]
    solutions[failed] = 0
    return solutions


def _newton_steps(curvature: np.ndarray, ridge: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Return the step to the minimum of each quadratic model, when no column is penalized."""
    size = curvature.shape[2] * curvature.shape[3]
    matrices = curvature.reshape(-1, size, size).copy()
    np.einsum("qii->qi", matrices)[:] += ridge.reshape(-1, size)
    return _solve_positive_definite(matrices, -gradient.reshape(-1, size)).reshape(gradient.shape)


def _newton_on_support(
    curvature: np.ndarray,
    ridge: np.ndarray,
    coef: np.ndarray,
    gradient: np.ndarray,
    thresholds: np.ndarray,
    kind: NormKind,
) -> None:
    """Take a Newton step on one problem's nonzero or unpenalized columns. `coef` and `gradient` change in place."""
    outputs, columns = coef.shape
    coupled = curvature.shape[2] > 1
    if outputs > 1 and not coupled and (kind is ELEMENTWISE or not thresholds.any()):
        for m in range(outputs):
            output = slice(m, m + 1)
            _newton_on_support(
                curvature[output], ridge[output], coef[output], gradient[output], thresholds, ELEMENTWISE
            )
        return

    support = np.flatnonzero(coef.any(0) | (thresholds == 0))
    size = len(support)
    support_thresholds = thresholds[support]
    start = coef[:, support]
    hessian = np.zeros((outputs, size, outputs, size))
    for m in range(outputs):
        hessian[m, :, slice(None) if coupled else slice(m, m + 1)] = curvature[m][support][:, :, support]
    flat_hessian = hessian.reshape(outputs * size, -1)
    flat_hessian[np.diag_indices_from(flat_hessian)] += ridge[:, support].ravel()

    system = hessian.copy()
    if kind is ELEMENTWISE:
        norm_gradient = np.sign(start)
        movable = ((start != 0) | (support_thresholds == 0)).ravel()
    else:
        metric = np.eye(outputs) - (kind == CENTERED) / (outputs + 1)
        metric_start = np.einsum("mk,kj->mj", metric, start)
        norms = np.sqrt((metric_start * start).sum(0)).clip(min=1e-300)
        norm_gradient = metric_start / norms
        penalty_hessian = (metric - np.einsum("mj,kj->jmk", norm_gradient, norm_gradient)) * (
            support_thresholds / norms
        )[:, None, None]
        system[:, np.arange(size), :, np.arange(size)] += penalty_hessian
        movable = np.ones(outputs * size, dtype=bool)

    matrix = system.reshape(flat_hessian.shape)[np.ix_(movable, movable)]
    penalized_gradient = (gradient[:, support] + support_thresholds * norm_gradient).ravel()[movable]
    direction = np.zeros(outputs * size)
    direction[movable] = _solve_positive_definite(matrix[None], -penalized_gradient[None])[0]
    direction = direction.reshape(outputs, size)

    # A group of coefficients that would pass through zero stops at zero. Several step lengths are tried, including the
    # length at which the first group reaches zero.
    def radial_component(values: np.ndarray) -> np.ndarray:
        return (
            norm_gradient * values
            if kind is ELEMENTWISE
            else np.broadcast_to((norm_gradient * values).sum(0), values.shape)
        )

    radial_speed = radial_component(direction)
    zero_crossing = np.divide(
        radial_component(start),
        -radial_speed,
        out=np.full_like(start, np.inf),
        where=(radial_speed < 0) & (support_thresholds > 0),
    )
    lengths = np.array([0.0, 1.0, 0.5, 0.2, 0.05, min(zero_crossing.min(), 1.0)])[:, None, None]
    trials = np.where(lengths >= zero_crossing, 0.0, start + lengths * direction)
    steps = (trials - start).reshape(len(trials), -1)
    gradient_changes = (torch.from_numpy(steps) @ torch.from_numpy(flat_hessian)).numpy()
    values = ((gradient[:, support].ravel() + gradient_changes / 2) * steps).sum(1)
    values += penalty_values(np.ascontiguousarray(trials), support_thresholds, kind)
    step = np.zeros((outputs, columns))
    step[:, support] = trials[values.argmin()] - start
    coef[:, support] = trials[values.argmin()]
    gradient += ridge * step
    gradient += np.einsum("mjci,mj->ci" if coupled else "mjci,mj->mi", curvature, step)
