"""What one scoring step leaves for the next: the working sets, gradients and curvature."""

import numpy as np
import torch

from torchcal.optim import kernels
from torchcal.optim.penalties import Kind, Lasso
from torchcal.optim.problem import Evaluation, SmoothProblem
from torchcal.optim.quadratic import violations
from torchcal.runtime.threads import in_parallel

# Multiplications above which a batch's Gram matrices are worth summing in float32, or sharing.
_COSTLY_GRAM = 3e6
# Rows for each column of the working set above which the folds' curvatures are close enough to share.
# Coupled outputs make a Gram matrix much dearer, so it pays to share sooner.
_ROWS_TO_SHARE, _ROWS_TO_SHARE_COUPLED = 30, 10
# A working set takes the columns within this share of their threshold, and this many more, to change less often.
_NEAR, _SPARE = 0.02, 12
# A stretch of a path foretells one up to this many times as long.
_LONGEST_FORECAST = 1.5


class Workspace:
    """A cache for `FisherScoring`. It only saves time: the parameter alone is the state.

    Each problem in the batch has a working set of its own, since folds select different regressors and a Gram matrix
    costs the square of its size.

    Attributes:
        coef: All the coefficients, `(batch, outputs, width)`.
        columns: The union of the working sets.
        slots: Each problem's working set, as positions in `columns`, `(batch, size)`. The intercept comes first.
        common: Whether they all have the same one.
        gradient: The gradient on `columns`.
        full_gradient: The gradient on every column, if it is known at the current coefficients.
        scale: λ_max, which tolerances are relative to.
        residual: Each problem's KKT residual, while a solve is under way.
        resolution: A KKT residual that the solver has found it can't get below.
        exact: Whether shortcuts in the curvature are ruled out at this penalty. `rough` is whether it has taken any.
        secant: A step on `columns` and its change of the gradient, to be fitted if the curvature is used again.
    """

    def __init__(self, objective: SmoothProblem, coef: np.ndarray, kind: Kind) -> None:
        """Measure λ_max at the model with intercepts alone, and start from that model unless `coef` is set."""
        self.objective, self.coef = objective, np.zeros_like(coef)
        self.residual: np.ndarray | None = None
        self.penalty: Lasso | None = None
        self.thresholds, self.damping = np.zeros(objective.width), np.zeros(objective.batch)
        self.steps, self.exact, self.rough, self.resolution = 0, False, False, 0.0
        self._forecast: np.ndarray | None = None
        self._stretch: tuple[float, np.ndarray] | None = None
        self._use(np.zeros(1, dtype=np.int64), None)
        self._move(objective.intercepts()[:, :, None], objective.null, everywhere=True)
        self.scale = float(self.pull(kind).max())
        if coef.any():
            self._use(np.union1d([0], np.flatnonzero(coef.any((0, 1)))), None)
            self.evaluate(coef.take(self.columns, axis=2), everywhere=True)

    def _use(self, columns: np.ndarray, slots: np.ndarray | None) -> None:
        batch, outputs = self.coef.shape[:2]
        self.columns, self.common = columns, slots is None
        self.slots = np.tile(np.arange(len(columns), dtype=np.int64), (batch, 1)) if slots is None else slots
        self._flat = self.slots[:, None] + len(columns) * np.arange(batch * outputs).reshape(batch, outputs, 1)
        self.curvature: np.ndarray | None = None
        self.secant: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def working(self) -> np.ndarray:
        """The coefficients of `columns`."""
        return self.coef.take(self.columns, axis=2)

    def own(self, values: np.ndarray) -> np.ndarray:
        """From values on `columns`, those on each problem's own working set."""
        return values.take(self._flat)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `own`, with zeros elsewhere."""
        result = np.zeros((*values.shape[:2], len(self.columns)))
        result.put(self._flat, values)
        return result

    def evaluate(self, coef: np.ndarray, *, everywhere: bool) -> None:
        """Move the coefficients of `columns` to `coef`."""
        self._move(coef, self.objective.evaluate(coef, self.columns, everywhere=everywhere), everywhere=everywhere)

    def _move(self, coef: np.ndarray, evaluation: Evaluation, *, everywhere: bool) -> None:
        self.value, gradient, self.held_out = evaluation
        self.coef[:, :, self.columns] = coef
        self.full_gradient = gradient if everywhere else None
        self.gradient = gradient.take(self.columns, axis=2) if everywhere else gradient

    def change_penalty(self, penalty: Lasso) -> bool:
        """Start a solve at another penalty. True if that moves the coefficients, since it leaves columns out."""
        self.thresholds = penalty._thresholds(self.objective.width)
        self.steps, self.exact, self.residual = 0, not penalty.lam, None
        excluded = np.isinf(self.thresholds)
        if moved := bool(excluded.any() and self.coef[:, :, excluded].any()):
            self.coef[:, :, excluded] = 0
        if moved or self.full_gradient is None:
            self.evaluate(self.working, everywhere=True)
        old, self.penalty = self.penalty, penalty
        self._foretell(old.lam - penalty.lam if old is not None and old.factors is penalty.factors else 0.0)
        return moved

    def _foretell(self, fall: float) -> None:
        """Guess the gradient at the solution after this fall of λ, from how it moved in the last stretch of a path."""
        assert self.full_gradient is not None
        self._forecast = None
        if self._stretch is not None and 0 < fall <= _LONGEST_FORECAST * self._stretch[0]:
            last_fall, start = self._stretch
            self._forecast = self.full_gradient + fall / last_fall * (self.full_gradient - start)
        self._stretch = fall, self.full_gradient

    def pull(self, kind: Kind) -> np.ndarray:
        """The size of each column's gradient in the first problem, in the norm that is dual to the penalty's."""
        assert self.full_gradient is not None
        return violations(np.zeros_like(self.coef[:1]), self.full_gradient[:1], np.zeros(self.coef.shape[2]), kind)[0]

    def violations(self, kind: Kind) -> np.ndarray:
        """The KKT violations of every column, or of `columns` if the other gradients are unknown."""
        if self.full_gradient is None:
            return violations(self.working, self.gradient, self.thresholds[self.columns], kind)
        return violations(self.coef, self.full_gradient, self.thresholds, kind)

    def admit(self, gaps: np.ndarray, kind: Kind, tolerance: float) -> None:
        """Choose the working sets afresh, if a column outside one has a violation in `gaps` above the tolerance."""
        everywhere = self.full_gradient is not None
        if self.slots.shape[1] == gaps.shape[1] or not gaps.max() > tolerance:
            return
        if not self.steps and self._forecast is not None:
            # Most of the columns that violate a new penalty stop doing so as others move.
            gaps = violations(self.coef, self._forecast, self.thresholds, kind)
        outside = gaps.copy()
        outside[np.arange(len(gaps))[:, None], self.columns[self.slots] if everywhere else self.slots] = -np.inf
        if outside.max() > tolerance:
            self._choose(gaps)

    def _choose(self, gaps: np.ndarray) -> None:
        everywhere = self.full_gradient is not None
        known = np.arange(self.objective.width) if everywhere else self.columns
        thresholds = self.thresholds[known]
        # A set keeps its nonzero columns, and takes the worst violators and those that nearly are.
        needed = (self.coef if everywhere else self.working).any(1) | (thresholds == 0)
        wanted = needed | (gaps > np.where(np.isinf(thresholds), 0, -_NEAR * thresholds))
        priority = np.where(needed, np.inf, gaps)
        size = min(wanted.sum(1).max() + _SPARE, 2 * needed.sum(1).max() + 20, np.isfinite(thresholds).sum())
        chosen = np.sort(np.argpartition(-priority, size - 1, axis=1)[:, :size], axis=1)
        union = np.bincount(chosen.ravel()).nonzero()[0]
        if everywhere and 2 * len(union) > len(known) and self._shares(len(known)):
            # One Gram matrix of all the columns costs less than the several on the way there.
            union = np.flatnonzero(np.isfinite(thresholds))
        gradient = self.gradient if self.full_gradient is None else self.full_gradient
        self._use(known[union], None if self._shares(len(union)) else np.searchsorted(union, chosen))
        self.gradient = gradient.take(union, axis=2)

    def _is_costly(self, size: int) -> bool:
        objective = self.objective
        if self.exact:
            return False
        return objective.batch * objective.outputs * objective.cost.rows * size**2 > _COSTLY_GRAM

    def _shares(self, size: int) -> bool:
        rows = _ROWS_TO_SHARE_COUPLED if self.objective.loss.coupled else _ROWS_TO_SHARE
        # Only the rows in which a column is nonzero count, so the folds of rare codes each have their own curvature.
        return self._is_costly(size) and self.objective.cost.entries / self.objective.width > rows * size

    def damped_curvature(self, method: str) -> tuple[np.ndarray, np.ndarray]:
        """The curvature on the working sets, and what to add to its diagonal to keep a step finite."""
        if self.curvature is None:
            self.curvature = self._sum_curvature(method)
        elif self.secant is not None:
            self._fit_secant(self.curvature, *self.secant)
        self.secant = None
        return self.curvature, self.damping[:, None, None] * self._diagonal + self._least_ridge

    def _fit_secant(self, curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
        side = curvature.shape[2] * curvature.shape[3]
        matrices, vectors = curvature.reshape(-1, side, side), (self.own(v).reshape(-1, side) for v in (step, change))
        in_parallel(kernels.secant_update, len(matrices), kernels.ENTRY_COST * matrices.size, matrices, *vectors)

    def _sum_curvature(self, method: str) -> np.ndarray:
        objective, size = self.objective, self.slots.shape[1]
        self.rough, shared = self._is_costly(size), self.common and self._shares(size)
        slots = None if self.common or objective.batch == 1 else self.slots
        curvature = objective.curvature(self.working, self.columns, slots, method, shared=shared, rough=self.rough)
        self._diagonal = np.abs(curvature.diagonal(axis1=2, axis2=4)).sum(2)
        mass = self._diagonal[:, :, :1]
        rounding = 1e-6 if self.rough or objective.precision.accurate == torch.float32 else 1e-11
        self._least_ridge = rounding * self._diagonal + (1e-14 * mass + 1e-290)
        if not objective.loss.coupled:
            # A column that is constant in the rows at hand is damped far more than the intercept, so it stays at 0.
            constant = curvature[:, :, 0, 0] ** 2 >= (1 - 1e-12) * mass * self._diagonal
            self._least_ridge += 1e-6 * mass * constant
        self._least_ridge[:, :, 0] = 1e-3 * rounding * mass[:, :, 0] + 1e-290
        return curvature
