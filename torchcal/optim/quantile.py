"""Lasso-penalized weighted quantile regression, solved exactly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.design.dense import DenseBlock
from torchcal.design.wrapping import as_design
from torchcal.errors import DataError
from torchcal.nn.losses import CheckLoss, SmoothedCheckLoss
from torchcal.optim.interior import interior_iterates
from torchcal.optim.objective import Objective
from torchcal.optim.path import CrossValidation, Path, PathSolver, host_tensor
from torchcal.optim.penalties import Lasso
from torchcal.optim.row_ranges import nonzero_row_range
from torchcal.runtime.batching import run
from torchcal.runtime.precision import in_full_precision

# Implementation detail: the working set of columns can grow at once by its own size plus this many columns. A problem
# with no more columns than this needs no smoothed solution to start from.
_WORKING_SET_INCREMENT = 30
# Changes estimates: quantile regression ranks its penalties on a smoothed loss, which is solved to this tolerance,
# relative to λ_max. A smaller value ranks them more precisely and takes longer. The final fit is solved exactly.
_SMOOTHED_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class QuantileResult:
    """The result of an exact solve of a `QuantileProblem`.

    Attributes:
        status: `"converged"`, or `"max_steps"` if the solver stopped before it reached the tolerance.
        coef: The coefficients `(1, 1 + p)`, with the intercept first, on the CPU.
        objective: The value of the penalized objective.
        duality_gap: An upper bound on how far the objective is above its minimum, relative to the objective of the best
            constant prediction.
        row_slopes: The dual solution `(n,)`, on the regressors' device: the check loss's slope at each row's residual.
            The slope is τ above the fit and τ − 1 below it. A row on the fit has the value between those two at which
            the optimality conditions hold, and a row with no weight has 0. None if the solver found no solution.
    """

    status: str
    coef: Tensor
    objective: float
    duality_gap: float
    row_slopes: Tensor | None = None

    @property
    def converged(self) -> bool:
        """Whether the duality gap is within the tolerance."""
        return self.status == "converged"


def _weighted_quantile(values: Tensor, weights: Tensor, quantile: float) -> float:
    """Return the smallest value that has a share `quantile` of the total weight at or below it."""
    sorted_values, order = values.sort()
    # A cumulative sum of floats is not deterministic on CUDA. One of integers is, and their rounding is negligible.
    cumulative = (weights[order] / weights.sum() * 2**60).long().cumsum(0)
    return float(sorted_values[(cumulative < int(quantile * int(cumulative[-1]))).sum()])


class QuantileProblem:
    """Weighted quantile regression with a Lasso penalty (Tan 2022, equation 31).

    The loss is `Σ_i s_i weight_i ρ_τ(target_i, η_i) / Σ_i s_i`, for the check loss ρ_τ, linear predictors η and sample
    weights s. An interior point method solves the problem on a growing working set of columns, and a dual solution that
    is feasible for every column certifies the result. Ties, as in a 0/1 target, cause no difficulty: if the minimum is
    not unique, the result lies inside the set of minima.

    Args:
        loss: A `CheckLoss`, which gives the quantile τ.
        x: The regressors `(n, p)`, dense or sparse, without a constant. The regressors are used as they are, so scale
            them first.
        target: The outcomes `(n,)`.
        weight: Weights `(n,)`, which are not rescaled.
        sample_weight: The sample weights s `(n,)`, whose overall scale has no effect.
        folds: Each row's fold, numbered from 0, `(n,)`. Only `cross_validate` uses the folds.
        tolerance: The duality gap at which to stop, relative to the objective of the best constant prediction.

    Raises:
        DataError: If `x` is not a finite float32 or float64 matrix, the target or a weight is not a finite vector with
            one entry per row, or the weights are negative or all zero.
    """

    @in_full_precision
    def __init__(
        self,
        loss: CheckLoss,
        x: Tensor | Design,
        target: Tensor,
        *,
        weight: Tensor | None = None,
        sample_weight: Tensor | None = None,
        folds: Tensor | None = None,
        tolerance: float = 1e-8,
    ) -> None:
        self.loss = loss
        self.tolerance = tolerance
        design = self._design = as_design(x)
        # The last steps need float64, so on a device without it the working set is moved to the host.
        self._device = design.device if design.sum_dtype == torch.float64 else torch.device("cpu")
        if any(v is not None and v.shape != (design.n_rows,) for v in (target, weight, sample_weight)):
            raise DataError(
                f"target, weight and sample_weight must be vectors of {design.n_rows} entries, one per row."
            )
        values = target.detach().to(self._device).double()
        row_weights = torch.ones_like(values) if sample_weight is None else sample_weight.to(self._device).double()
        row_weights = row_weights / row_weights.sum() * (1 if weight is None else weight.detach().to(self._device))
        if not bool(
            values.isfinite().all() & row_weights.isfinite().all() & (row_weights >= 0).all() & (row_weights > 0).any()
        ):
            raise DataError("Targets and weights must be finite, and weights not negative nor all zero.")
        row_weights = row_weights.where(row_weights > 1e-14 * row_weights.max(), 0)
        self._rows = nonzero_row_range(row_weights.unsqueeze(1))
        self._weighted_rows = row_weights[self._rows].nonzero()[:, 0]
        self._row_weights = row_weights[self._rows][self._weighted_rows]
        weighted_targets = values[self._rows][self._weighted_rows]

        self._shift = _weighted_quantile(weighted_targets, self._row_weights, loss.quantile)
        self._target = weighted_targets - self._shift
        self._null_loss = float(self._row_weights @ loss.terms(torch.zeros_like(weighted_targets), self._target))
        self._mean_abs_deviation = float(self._row_weights @ self._target.abs() / self._row_weights.sum())
        self._warm_start: tuple[np.ndarray, np.ndarray] | None = None
        self._smooth_target = (values - self._shift).to(design.sum_dtype).to(design.device)
        self._smooth_options = weight, sample_weight
        self._folds = folds

    def _smoothed_solver(self, penalty: Lasso, folds: Tensor | None) -> PathSolver:
        """Return a solver for the smoothed check loss, whose bandwidth shrinks as the effective sample size grows."""
        effective_size = float(self._row_weights.sum() ** 2 / self._row_weights.square().sum())
        bandwidth = 0.25 * self._mean_abs_deviation * (math.log(self._design.width + 1) / effective_size) ** 0.25
        loss = SmoothedCheckLoss(self.loss.quantile, bandwidth or 1.0)
        weight, sample_weight = self._smooth_options
        objective = Objective(
            loss, self._design, self._smooth_target, weight=weight, sample_weight=sample_weight, folds=folds
        )
        return run(PathSolver.start(objective, penalty, tolerance=_SMOOTHED_TOLERANCE))

    def _column_products(self, multipliers: Tensor) -> np.ndarray:
        """Return the inner product of every column with the rows' dual multipliers."""
        design = self._design
        padded = multipliers.new_zeros(1, self._rows.stop - self._rows.start).index_copy_(
            1, self._weighted_rows, multipliers[None]
        )
        total = multipliers.new_zeros(design.width)
        for span in design.block_row_ranges(self._rows):
            span_multipliers = padded[:, span.start - self._rows.start : span.stop - self._rows.start]
            block = design.block(span)
            if self._device != design.device:
                block = DenseBlock(block.dense().to(self._device))
            total += block.moments(span_multipliers)[0]
        return total.cpu().numpy()

    def _read_columns(self, columns: np.ndarray) -> Tensor:
        """Return some columns as a float64 matrix `(columns, rows)`, in the rows that have positive weight."""
        design = self._design
        x = torch.cat(
            [design.read(block, columns) for block in design.block_row_ranges(self._rows, len(columns))], dim=1
        )
        return (
            (x if len(self._weighted_rows) == x.shape[1] else x[:, self._weighted_rows.to(x.device)])
            .to(self._device)
            .double()
        )

    def _start_from(self, smoothed: PathSolver, coef: Tensor) -> None:
        """Store the coefficients and the multipliers of a smoothed solution as the start of the next solve."""
        predictor = self._design.predict(coef.numpy(), self._rows)[:, 0].to(self._device)[self._weighted_rows].double()
        derivative = smoothed.objective.loss.cumulant(predictor, self._target)[1]
        self._warm_start = (
            coef[0].numpy(),
            np.abs(self._column_products(self._row_weights * (self.loss.quantile - derivative))),
        )

    @in_full_precision
    def solve(self, penalty: Lasso | None = None) -> QuantileResult:
        """Minimize the penalized objective exactly, starting from the last solution if there is one.

        Args:
            penalty: A `Lasso`. By default there is no penalty.

        Returns:
            A `QuantileResult`. Check its status, since a failure to converge raises no error.

        Raises:
            DataError: If the penalty factors are invalid.
        """
        penalty = penalty or Lasso()
        width = self._design.width
        thresholds = penalty._thresholds(width)
        allowed = np.isfinite(thresholds)
        if not self._null_loss:
            return self._result(np.zeros(width), 0.0, 0.0, torch.zeros_like(self._target))
        if self._warm_start is None and penalty.lam and allowed.sum() > _WORKING_SET_INCREMENT:
            smoothed = self._smoothed_solver(penalty, None)
            path = run(smoothed.solve_along(smoothed.warm_start_penalties(penalty.lam)))
            self._start_from(smoothed, path.coef[-1] if len(path.coef) else torch.zeros_like(smoothed.coef))
        start, abs_gradient = self._warm_start or (np.zeros(width), np.full(width, np.inf))
        candidates = np.flatnonzero(allowed & (abs_gradient >= 0.8 * thresholds))
        limit = 2 * np.count_nonzero(start) + _WORKING_SET_INCREMENT
        candidates = candidates[np.argsort(thresholds[candidates] - abs_gradient[candidates], kind="stable")[:limit]]
        columns = np.union1d(candidates, np.flatnonzero(allowed & ((start != 0) | (thresholds == 0))))
        while True:
            result, abs_gradient = self._solve_on(columns, thresholds, start)
            outside = np.setdiff1d(np.flatnonzero(allowed), columns)
            if result is not None:
                start = result.coef[0].numpy().copy()
                start[0] -= self._shift
                self._warm_start = start, abs_gradient
                return result
            entering = outside[abs_gradient[outside] > 0.85 * thresholds[outside]]
            entering = entering[
                np.argsort(thresholds[entering] - abs_gradient[entering], kind="stable")[
                    : len(columns) + _WORKING_SET_INCREMENT
                ]
            ]
            columns = np.union1d(columns, entering)

    def _solve_on(
        self, columns: np.ndarray, thresholds: np.ndarray, start: np.ndarray
    ) -> tuple[QuantileResult | None, np.ndarray]:
        """Solve on some columns, and return the result and the absolute subgradient of the loss on every column.

        The result is None if other columns must be added to the working set.
        """
        x = self._read_columns(columns)
        tau = self.loss.quantile
        working_thresholds = torch.from_numpy(thresholds[columns]).to(self._device)
        outside = np.ones(len(thresholds), dtype=bool)
        outside[columns] = False
        best = QuantileResult("max_steps", host_tensor(start[None]), math.inf, math.inf)
        abs_gradient = np.zeros(len(thresholds))
        check_gaps = [1e-4, 1e-2] if np.isfinite(thresholds[outside]).any() else []
        initial_coef = torch.from_numpy(start[columns]).to(self._device)
        for coef, multipliers, gap in interior_iterates(
            x, self._target, (tau - 1) * self._row_weights, tau * self._row_weights, working_thresholds, initial_coef
        ):
            finishing = gap <= self.tolerance * self._null_loss
            if not finishing and not (check_gaps and gap <= check_gaps[-1] * self._null_loss):
                continue
            check_gaps = [level for level in check_gaps if level * self._null_loss < gap]
            abs_gradient = np.abs(self._column_products(multipliers))
            if (abs_gradient[outside] > thresholds[outside]).any():
                return None, abs_gradient
            if not finishing:
                continue
            # A coefficient that is small relative to its constraint's slack is zero at the optimum.
            working_gradient = torch.from_numpy(abs_gradient[columns]).to(self._device)
            rounded = coef.where(
                coef.abs() * working_thresholds >= self._mean_abs_deviation * (working_thresholds - working_gradient), 0
            )
            for candidate in (rounded, coef):
                value = float(
                    self._row_weights @ self.loss.terms(candidate @ x, self._target)
                    + working_thresholds @ candidate.abs()
                )
                # Rounding errors leave the multipliers slightly infeasible, and the violation is added to the gap.
                dual_bound = float(
                    self._target @ multipliers - (working_gradient - working_thresholds).relu() @ coef.abs()
                )
                full_coef = np.zeros(len(thresholds))
                full_coef[columns] = candidate.cpu().numpy()
                result = self._result(full_coef, value, max(value - dual_bound, 0.0) / self._null_loss, multipliers)
                if result.converged and candidate is rounded:
                    return result, abs_gradient
                best = min(best, result, key=lambda item: item.duality_gap)
            if gap <= 1e-6 * self.tolerance * self._null_loss:
                break
        return best, abs_gradient

    def _result(self, coef: np.ndarray, value: float, gap: float, multipliers: Tensor) -> QuantileResult:
        """Build a `QuantileResult`, after adding the target's shift back to the intercept of `coef` in place."""
        coef[0] += self._shift
        row_slopes = multipliers.new_zeros(self._design.n_rows)
        row_slopes[self._rows].index_copy_(0, self._weighted_rows, multipliers / self._row_weights)
        status = "converged" if gap <= self.tolerance else "max_steps"
        return QuantileResult(
            status, host_tensor(coef[None]), value, gap, row_slopes.to(self._design.sum_dtype).to(self._design.device)
        )

    @in_full_precision
    def path(self, lambdas: Sequence[float], penalty: Lasso | None = None) -> Path:
        """Solve exactly for a sequence of penalties, largest first.

        Args:
            lambdas: The penalties, in any order.
            penalty: A `Lasso` that gives the penalty factors. The penalty's own `lam` is not used.

        Returns:
            The `Path` of solutions, which ends before the first solve that fails. The path's `kkt_residuals` hold the
            duality gaps.

        Raises:
            DataError: If a penalty or the penalty factors are invalid.
        """
        grid = sorted(map(float, lambdas), reverse=True)
        results = []
        stopped = "grid"
        for lam in grid:
            result = self.solve(replace(penalty or Lasso(), lam=lam))
            if not result.converged:
                stopped = result.status
                break
            results.append(result)
        coef = host_tensor([result.coef.numpy() for result in results]).view(len(results), 1, self._design.width)
        return Path(host_tensor(grid[: len(results)]), coef, host_tensor([r.duality_gap for r in results]), stopped)

    @in_full_precision
    def cross_validate(self, cv: CrossValidation | None = None, penalty: Lasso | None = None) -> Path:
        """Choose a penalty by cross-validating a smoothed check loss on the problem's folds.

        Pass the selected penalty to `solve` for the exact fit.

        Args:
            cv: The grid and the selection rule, by default `CrossValidation()`. The problem's folds are used, not those
                of `cv`.
            penalty: A `Lasso` that gives the penalty factors. The penalty's own `lam` is not used.

        Returns:
            A `Path` in which `selected` is the index of the chosen penalty. The path's coefficients and losses are
            those of the smoothed loss.

        Raises:
            DataError: If the problem has no folds, or the folds or the penalty factors are invalid.
        """
        smoothed = self._smoothed_solver(penalty or Lasso(), self._folds)
        path = run(smoothed.cross_validate(cv or CrossValidation()))
        if path.selected is not None:
            self._start_from(smoothed, path.coef[path.selected].clone())
        path.coef[:, :, 0] += self._shift
        return path
