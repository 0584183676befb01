"""The working sets, gradients and curvature that one scoring step keeps for the next."""

import numpy as np
import torch

from torchcal.optim import kernels
from torchcal.optim.forecast import PathForecast
from torchcal.optim.penalties import Lasso, NormKind
from torchcal.optim.problem import Evaluation, SmoothProblem, request_evaluation
from torchcal.optim.quadratic import kkt_violations
from torchcal.runtime.batching import Request
from torchcal.runtime.threads import in_parallel

# Implementation detail: above this many multiplications, a batch's Gram matrices are summed in float32, and may be
# shared by the folds.
_MIN_COSTLY_GRAM_WORK = 3e6
# Implementation detail: with more rows than this per column of the working set, the folds' curvatures are similar
# enough to share one matrix.
_MIN_ROWS_TO_SHARE = 30
# Implementation detail: the rows per column above which the folds share a curvature if the outputs are coupled.
# Coupling makes a Gram matrix much more expensive, so sharing pays off sooner.
_MIN_ROWS_TO_SHARE_COUPLED = 10
# Implementation detail: a working set also takes the columns whose gradient is within this fraction of their threshold,
# so that the set changes less often.
_NEAR_THRESHOLD_SHARE = 0.02
# Implementation detail: a working set takes up to this many additional columns, so that it changes less often.
_EXTRA_COLUMNS = 12
# Implementation detail: a step that the line search cuts below this length shows that the quadratic model is poor. The
# damping then grows tenfold, and otherwise it shrinks tenfold.
_SHORT_STEP = 0.3
# Implementation detail: the damping is at least this large after a short step.
_MIN_RAISED_DAMPING = 1e-3
# Implementation detail: the damping never exceeds this value.
_MAX_DAMPING = 1e3


class Workspace:
    """The coefficients of a `Solver`, and everything that the solver knows at those coefficients.

    A working set is the set of columns that the solver updates. Each problem in the batch has its own, because folds
    select different regressors and the cost of a Gram matrix grows with the square of its size.

    Attributes:
        kind: The code of the penalty's norm.
        coef: All the coefficients, `(batch, outputs, width)`.
        columns: The union of the working sets.
        slots: Each problem's working set, as positions in `columns`, `(batch, size)`. The intercept comes first.
        has_common_set: Whether all the problems have the same working set.
        has_new_sets: Whether the working sets have been chosen anew at the current penalty.
        working_coef: The coefficients of `columns`.
        evaluation: The objective's last evaluation. After a solve has converged, its gradient covers every column.
        gradient: The gradient on `columns`.
        full_gradient: The gradient on every column, if it is known at the current coefficients.
        thresholds: λ times the penalty factor of every column.
        working_thresholds: The thresholds of `columns`.
        slot_thresholds: The thresholds of each problem's working set, `(batch, size)`.
        penalty_values: Each problem's penalty at the current coefficients, if it is known.
        lambda_max: λ_max, which tolerances are relative to.
        residual: Each problem's KKT residual, as `measure_violations` last found it.
        largest_residual: The largest of those residuals.
        is_solving: Whether a solve at the current penalty has started and has not converged.
        steps_at_last_penalty: The number of steps that the previous penalty took.
        attainable_residual: A KKT residual that the solver has found it cannot get below.
        needs_exact_curvature: Whether approximations of the curvature are ruled out at this penalty.
        curvature_is_approximate: Whether the current curvature was computed with an approximation.
        secant: The coefficients of `columns` and their gradient before the last step, which update the curvature if it
            is reused.
    """

    def __init__(self, objective: SmoothProblem, kind: NormKind, null: Evaluation) -> None:
        """Start from the intercept-only model, whose evaluation is `null`, and compute λ_max there."""
        self.objective = objective
        self.kind = kind
        self.coef = np.zeros((objective.batch, objective.outputs, objective.width))
        self.penalty: Lasso | None = None
        self.penalty_values: list[float] | None = None
        self.thresholds = np.zeros(objective.width)
        self.residual = np.zeros(objective.batch)
        self.largest_residual = 0.0
        self.is_solving = False
        self.steps = self.steps_at_last_penalty = 0
        self.needs_exact_curvature = False
        self.curvature_is_approximate = False
        self.attainable_residual = 0.0
        self.forecast = PathForecast()
        self._damping: np.ndarray | None = None
        self._set_working_sets(np.zeros(1, dtype=np.int64), None)
        self._store_evaluation(np.ascontiguousarray(objective.intercepts()[:, :, None]), null, everywhere=True)
        self.lambda_max = float(self.gradient_norms().max())

    async def start_from(self, coef: np.ndarray, evaluation: Evaluation | None = None) -> None:
        """Move to the coefficients `coef` `(batch, outputs, width)`, unless they are all zero.

        `evaluation` is the objective's evaluation at `coef` with the gradient on every column, if that is known.
        """
        if not coef.any():
            return
        is_used = np.asarray(coef.any((0, 1)))
        is_used[0] = True
        self._set_working_sets(np.flatnonzero(is_used), None)
        if evaluation is None:
            await self.evaluate(coef.take(self.columns, axis=2), everywhere=True)
        else:
            self._store_evaluation(coef.take(self.columns, axis=2), evaluation, everywhere=True)

    def _set_working_sets(self, columns: np.ndarray, slots: np.ndarray | None) -> None:
        """Set the working sets, and discard the curvature. If `slots` is None, every problem uses all of `columns`."""
        batch, outputs, width = self.coef.shape
        self.columns = columns
        self.has_common_set = slots is None
        self.has_new_sets = True
        self.slots = np.arange(len(columns), dtype=np.int64)[None].repeat(batch, 0) if slots is None else slots
        self.working_coef = self.coef.take(columns, axis=2)
        self._flat_indices = self.slots[:, None] + len(columns) * np.arange(batch * outputs).reshape(batch, outputs, 1)
        self._in_working_set = np.zeros((batch, width), dtype=bool)
        self._in_working_set[np.arange(batch)[:, None], columns.take(self.slots)] = True
        self._select_thresholds()
        self.curvature: np.ndarray | None = None
        self.secant: tuple[np.ndarray, np.ndarray] | None = None

    def _select_thresholds(self) -> None:
        """Store the thresholds of `columns` and of the working sets."""
        self.working_thresholds = self.thresholds.take(self.columns)
        self.slot_thresholds = self.working_thresholds.take(self.slots)

    def gather_working_sets(self, coef: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Select each problem's working set from two arrays on `columns`. The result is `(batch, 2, outputs, size)`."""
        result = np.empty((len(coef), 2, *self._flat_indices.shape[1:]))
        result[:, 0], result[:, 1] = coef.take(self._flat_indices), gradient.take(self._flat_indices)
        return result

    def scatter_working_sets(self, values: np.ndarray) -> np.ndarray:
        """Place `values`, which are given on each problem's working set, on `columns`, with zeros elsewhere."""
        result = np.zeros(self.working_coef.shape)
        result.put(self._flat_indices, values)
        return result

    async def evaluate(self, coef: np.ndarray, *, everywhere: bool) -> None:
        """Set the coefficients of `columns` to `coef`, and evaluate the objective there."""
        evaluation = await request_evaluation(self.objective, coef, self.columns, everywhere=everywhere)
        self._store_evaluation(coef, evaluation, everywhere=everywhere)

    def _store_evaluation(self, coef: np.ndarray, evaluation: Evaluation, *, everywhere: bool) -> None:
        """Store the coefficients of `columns`, and their evaluation."""
        self.evaluation = evaluation
        self.value, gradient, _ = evaluation
        self.working_coef = self.coef[:, :, self.columns] = coef
        self.full_gradient = gradient if everywhere else None
        self.gradient = gradient.take(self.columns, axis=2) if everywhere else gradient

    async def change_penalty(self, penalty: Lasso) -> None:
        """Start a solve at another penalty. The coefficients of any columns that it excludes become zero."""
        previous = self.penalty
        self.thresholds = penalty._thresholds(self.objective.width)
        self._select_thresholds()
        self.kind = penalty._norm_kind(self.objective.outputs)
        excluded = np.isinf(self.working_thresholds)
        if np.count_nonzero(excluded) and self.working_coef[:, :, excluded].any():
            self.secant = None
            await self.evaluate(np.where(excluded, 0.0, self.working_coef), everywhere=True)
        elif self.full_gradient is None:
            await self.evaluate(self.working_coef, everywhere=True)
        assert self.full_gradient is not None
        if previous and previous.factors is penalty.factors and penalty.lam < previous.lam and not self.is_solving:
            self.forecast.advance(previous.lam, self.coef, self.full_gradient, penalty.lam)
        else:
            self.forecast.clear()
        self.penalty = penalty
        self.penalty_values = None
        self.has_new_sets = False
        self.steps_at_last_penalty, self.steps = self.steps, 0
        self.needs_exact_curvature = not penalty.lam
        self.is_solving = False

    def gradient_norms(self) -> np.ndarray:
        """Return the norm of each column's gradient in the first problem, in the dual norm of the penalty."""
        assert self.full_gradient is not None
        zeros = np.zeros(self.coef[:1].shape)
        return kkt_violations(zeros, self.full_gradient[:1], zeros[0, 0], self.kind)[0]

    def measure_violations(self) -> None:
        """Store the KKT violations of every column, or only of `columns` if the other gradients are unknown."""
        if self.full_gradient is None:
            self._violations = kkt_violations(self.working_coef, self.gradient, self.working_thresholds, self.kind)
            in_working_set = self._in_working_set.take(self.columns, axis=1)
        else:
            self._violations = kkt_violations(self.coef, self.full_gradient, self.thresholds, self.kind)
            in_working_set = self._in_working_set
        self.largest_residual, self._largest_outside = kernels.largest_violations(
            self._violations, in_working_set, self.residual
        )

    def update_working_sets(self, tolerance: float) -> None:
        """Choose new working sets if a column outside a problem's set has a KKT violation above the tolerance."""
        violations, largest_outside = self._violations, self._largest_outside
        if not self.largest_residual > tolerance or self.slots.shape[1] == violations.shape[1]:
            return
        if not self.steps and (gradient := self.forecast.linear_gradient()) is not None:
            # Most columns that violate the KKT conditions at a new penalty stop doing so as other coefficients move.
            violations = kkt_violations(self.coef, gradient, self.thresholds, self.kind)
            _, largest_outside = kernels.largest_violations(violations, self._in_working_set, np.empty(len(violations)))
        if largest_outside > tolerance:
            self._choose_working_sets(violations)

    def _choose_working_sets(self, column_violations: np.ndarray) -> None:
        """Choose each problem's working set from the columns' KKT violations."""
        everywhere = self.full_gradient is not None
        thresholds = self.thresholds if everywhere else self.working_thresholds
        is_allowed = np.isfinite(thresholds)
        # A working set keeps its nonzero and unpenalized columns, and adds the worst violators and near violators.
        required = (self.coef if everywhere else self.working_coef).any(1) | (thresholds == 0)
        preferred = required | (column_violations > np.where(is_allowed, -_NEAR_THRESHOLD_SHARE * thresholds, 0))
        size = min(
            max(preferred.sum(1).tolist()) + _EXTRA_COLUMNS,
            2 * max(required.sum(1).tolist()) + 20,
            np.count_nonzero(is_allowed),
        )
        working_sets = np.where(required, -np.inf, -column_violations).argpartition(size - 1, axis=1)[:, :size]
        working_sets.sort(axis=1)
        union = np.bincount(working_sets.ravel()).nonzero()[0]
        if everywhere and 2 * len(union) > len(thresholds) and self._should_share_curvature(len(thresholds)):
            # One Gram matrix of all the columns costs less than several matrices of a growing working set.
            union = is_allowed.nonzero()[0]
        gradient = self.gradient if self.full_gradient is None else self.full_gradient
        self._set_working_sets(
            union if everywhere else self.columns.take(union),
            None if self._should_share_curvature(len(union)) else union.searchsorted(working_sets),
        )
        self.gradient = gradient.take(union, axis=2)

    def _should_approximate(self, size: int) -> bool:
        """Return whether a curvature on `size` columns may be approximated, and is costly enough to justify it."""
        objective = self.objective
        if self.needs_exact_curvature:
            return False
        return objective.batch * objective.outputs * objective.cost.rows * size**2 > _MIN_COSTLY_GRAM_WORK

    def _should_share_curvature(self, size: int) -> bool:
        """Return whether the folds should share one curvature on `size` columns."""
        min_rows_per_column = _MIN_ROWS_TO_SHARE_COUPLED if self.objective.loss.coupled else _MIN_ROWS_TO_SHARE
        # Only the rows in which a column is nonzero count, so with rare indicators each fold has its own curvature.
        return (
            self._should_approximate(size)
            and self.objective.cost.entries / self.objective.width > min_rows_per_column * size
        )

    def adapt_damping(self, step_lengths: list[float]) -> None:
        """Raise the damping of each problem whose step the line search cut short, and lower that of the others."""
        if self._damping is not None or min(step_lengths) < _SHORT_STEP:
            damping = np.zeros(len(step_lengths)) if self._damping is None else self._damping
            raised = np.minimum(10 * damping + _MIN_RAISED_DAMPING, _MAX_DAMPING)
            self._damping = np.where(np.array(step_lengths) < _SHORT_STEP, raised, 0.1 * damping)

    async def damped_curvature(self, method: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the curvature on the working sets, and the ridge to add to its diagonal to keep a step finite."""
        if self.curvature is None:
            self.curvature = await self._sum_curvature(method)
        elif self.secant is not None:
            self._fit_secant(self.curvature, *self.secant)
        self.secant = None
        if self._damping is None:
            return self.curvature, self._min_ridge
        return self.curvature, self._damping[:, None, None] * self._diagonal + self._min_ridge

    def _fit_secant(self, curvature: np.ndarray, earlier_coef: np.ndarray, earlier_gradient: np.ndarray) -> None:
        """Update `curvature` in place by BFGS, from the last step and the resulting change of the gradient."""
        size = curvature.shape[2] * curvature.shape[3]
        matrices = curvature.reshape(-1, size, size)
        indices = self._flat_indices.reshape(-1, size)
        changes = (self.working_coef - earlier_coef).take(indices), (self.gradient - earlier_gradient).take(indices)
        in_parallel(kernels.secant_update, len(matrices), kernels.ENTRY_COST * matrices.size, matrices, *changes)

    async def _sum_curvature(self, method: str) -> np.ndarray:
        """Compute the curvature on the working sets, and store its diagonal and the smallest ridge that it needs."""
        objective = self.objective
        size = self.slots.shape[1]
        rough = self.curvature_is_approximate = self._should_approximate(size)
        shared = self.has_common_set and self._should_share_curvature(size)
        slots = None if self.has_common_set or objective.batch == 1 else self.slots
        arguments = self.working_coef, self.columns, slots, method
        if objective.cost.rows:
            curvature = await Request(
                objective.curvature, objective._plan_curvature, *arguments, shared=shared, rough=rough
            )
        else:
            curvature = objective.curvature(*arguments, shared=shared, rough=rough)
        self._diagonal = np.abs(curvature.diagonal(axis1=2, axis2=4)).sum(2)
        intercept_curvature = self._diagonal[:, :, :1]
        rounding = 1e-6 if self.curvature_is_approximate or objective.precision.sum_dtype == torch.float32 else 1e-11
        self._min_ridge = rounding * self._diagonal + (1e-14 * intercept_curvature + 1e-290)
        if not objective.loss.coupled:
            # A column that is constant in these rows is damped far more than the intercept, so it stays at 0.
            is_constant = curvature[:, :, 0, 0] ** 2 >= (1 - 1e-12) * intercept_curvature * self._diagonal
            self._min_ridge += 1e-6 * intercept_curvature * is_constant
        self._min_ridge[:, :, 0] = 1e-3 * rounding * intercept_curvature[:, :, 0] + 1e-290
        return curvature
