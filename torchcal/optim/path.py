"""Solution paths over decreasing penalties, with warm starts, and cross-validation along such paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError, require_choice
from torchcal.optim.objective import Objective
from torchcal.optim.penalties import Lasso
from torchcal.optim.problem import Evaluation
from torchcal.optim.solver import Solver, SolverResult, check_solver_options
from torchcal.runtime.batching import run
from torchcal.runtime.indexing import index_tensor
from torchcal.runtime.precision import in_full_precision

# Changes estimates: when cross-validation continues past its grid of penalties, it stops at this fraction of λ_max. A
# final fit at the default tolerance still resolves such a penalty to 1%.
_MIN_EXTENDED_RATIO = 1e-5
# Changes estimates: when cross-validation continues past its grid of penalties, the solver's KKT residual must be at
# most this fraction of the penalty. That is the accuracy at the end of the default grid.
_MAX_RESIDUAL_SHARE = 0.01
# Changes estimates: cross-validation skips the last penalty that its patience allows if the held-out loss is rising
# faster and faster, and has risen by more than this many standard errors over the folds. On the papers' designs, ACIC
# 2016, IHDP and two dense designs, no path that had risen by more than 0.1 standard errors came back down.
_MIN_RISE_STD_ERRORS = 0.5


@dataclass(frozen=True, eq=False, init=False)
class CrossValidation:
    """Settings for choosing a model's penalty by cross-validating the model's own loss.

    λ_max is the smallest penalty at which the coefficients of all the penalized regressors are zero.

    Attributes:
        folds: The number of folds, which are drawn within each arm, or a fold label for each row.
        n_lambdas: The number of penalties in the grid, which decreases geometrically from λ_max. The default is 21.
        min_ratio: The smallest penalty in the grid, relative to λ_max. The default is 0.01.
        rule: `"min"` takes the penalty with the lowest held-out loss. `"1se"` takes the largest penalty whose loss is
            within one standard error of the lowest.
        patience: The number of grid points past the best penalty after which to stop. None runs the whole grid.
        extend: Whether to continue past the grid, in steps of the same ratio, for as long as the last penalty is the
            best. By default it is True, unless `n_lambdas` or `min_ratio` is given.

    Raises:
        DataError: If `rule` or `extend` is not one of its choices, `min_ratio` is not between 0 and 1, or a count is
            not an integer or is too small. `folds` and `n_lambdas` must be at least 2, and `patience` at least 1.
    """

    folds: Any = 5
    n_lambdas: int = 21
    min_ratio: float = 0.01
    rule: str = "min"
    patience: int | None = 3
    extend: bool = False

    def __init__(
        self,
        folds: Any = 5,
        n_lambdas: int | None = None,
        min_ratio: float | None = None,
        rule: str = "min",
        patience: int | None = 3,
        extend: bool | None = None,
    ) -> None:
        # The constructor is written by hand, because a grid that the user gives must be distinguished from the default.
        require_choice("extend", extend, (None, True, False))
        if extend is None:
            extend = n_lambdas is None and min_ratio is None
        vars(self).update(
            folds=folds,
            n_lambdas=self.n_lambdas if n_lambdas is None else n_lambdas,
            min_ratio=self.min_ratio if min_ratio is None else min_ratio,
            rule=rule,
            patience=patience,
            extend=extend,
        )
        self._check()

    def _check(self) -> None:
        """Raise `DataError` if a setting is invalid."""
        require_choice("rule", self.rule, ("min", "1se"))
        counts = {"n_lambdas": (self.n_lambdas, 2), "patience": (1 if self.patience is None else self.patience, 1)}
        if not hasattr(self.folds, "__len__"):
            counts["folds"] = (self.folds, 2)
        for name, (value, minimum) in counts.items():
            if not isinstance(value, Integral) or value < minimum:
                raise DataError(f"CrossValidation has {name}={value!r}. Give an integer, {minimum} or more.")
        if not isinstance(self.min_ratio, Real) or not 0 < self.min_ratio < 1:
            raise DataError(f"CrossValidation has min_ratio={self.min_ratio!r}. Give a number between 0 and 1.")

    def grid(self, lambda_max: float) -> list[float]:
        """Compute the grid of penalties to try.

        Args:
            lambda_max: The largest penalty.

        Returns:
            `n_lambdas` penalties that decrease geometrically from `lambda_max` to `min_ratio` times `lambda_max`.
        """
        return [lambda_max * self.min_ratio ** (j / (self.n_lambdas - 1)) for j in range(self.n_lambdas)]

    def _extension(self, lambda_max: float) -> list[float]:
        """Return the smaller penalties that may be tried after the grid. There are none unless `extend` is set."""
        steps = self.n_lambdas - 1
        last = math.floor(steps * math.log(_MIN_EXTENDED_RATIO, self.min_ratio) + 1e-9) if self.extend else 0
        return [lambda_max * self.min_ratio ** (j / steps) for j in range(self.n_lambdas, last + 1)]


@dataclass(frozen=True, eq=False)
class Path:
    """The converged solutions for a decreasing sequence of L penalties. The tensors are on the CPU.

    Attributes:
        lambdas: The penalties that were solved, `(L,)`.
        coef: The coefficients fitted on all the rows, `(L, outputs, 1 + p)`.
        kkt_residuals: Each solution's KKT residual relative to λ_max, or its duality gap for the check loss, `(L,)`.
        stopped: Why the path ends. The reason is `"grid"` if the grid was finished, `"patience"` if the held-out loss
            stopped improving, or else the status of the solve that failed next, `"unbounded"` or `"max_steps"`.
        fold_losses: Each fold's held-out loss, `(L, folds)`, or None if there were no folds.
        selected: The index of the penalty that cross-validation chose, or None if it did not run or solved no penalty.
    """

    lambdas: Tensor
    coef: Tensor
    kkt_residuals: Tensor
    stopped: str
    fold_losses: Tensor | None = None
    selected: int | None = None


class PathSolver:
    """Solves a sequence of penalties with one `Solver`, starting each from the last solution.

    Attributes:
        penalty: The norm and the penalty factors. The penalty's own `lam` is not used.
        null_result: How the solve of the null model ended. That model has no penalized regressor.
        lambda_max: The smallest penalty at which the null model is the solution.
        evaluations: The first problem's loss and gradient at each solution of the last path.
    """

    def __init__(self, solver: Solver, penalty: Lasso, null_result: SolverResult) -> None:
        self._solver = solver
        self.objective = solver.workspace.objective
        self.penalty = penalty
        self.null_result = null_result
        self.evaluations: list[Evaluation] = []
        self.lambda_max = self._find_lambda_max() if null_result.converged else 0.0

    @classmethod
    async def start(
        cls, objective: Objective, penalty: Lasso, *, tolerance: float, curvature: str = "observed"
    ) -> Self:
        """Fit the null model, and return a path solver that starts from it."""
        if not isinstance(objective, Objective):
            raise DataError(f"A path needs a torchcal.optim.Objective, and got a {type(objective).__name__}.")
        check_solver_options(curvature, tolerance)
        is_penalized = penalty._column_factors(objective.width)[1:] > 0
        null_penalty = replace(penalty, lam=1.0, factors=np.where(is_penalized, np.inf, 0.0))
        solver = await Solver.start(objective, null_penalty, tolerance=tolerance, curvature=curvature)
        return cls(solver, penalty, await solver.solve())

    def _find_lambda_max(self) -> float:
        """Return λ_max from the null model's gradient, or 0 if that gradient is only rounding error."""
        factors = self.penalty._column_factors(self.objective.width)
        norms = self._solver.workspace.gradient_norms()
        lambda_max = float(np.divide(norms, factors, out=np.zeros_like(norms), where=factors > 0).max())
        precision = self.objective.precision
        rounding_error = max(1e-10, 30 * torch.finfo(precision.dtype).eps) * precision.gradient_size
        return lambda_max if lambda_max > rounding_error else 0.0

    @property
    def coef(self) -> Tensor:
        """A copy of the first problem's coefficients."""
        return torch.from_numpy(self._solver.workspace.coef[0].copy())

    @property
    def held_out_losses(self) -> np.ndarray:
        """Each fold's held-out loss."""
        return self._solver.workspace.evaluation.held_out[1:]

    async def solve_at(self, lam: float, losses: Sequence[float] = ()) -> SolverResult:
        """Solve at the penalty `lam`, starting from the last solution.

        If `losses` holds the path's mean held-out losses so far, the solve is abandoned as soon as its own held-out
        loss clearly will not be the best.
        """
        solver = self._solver
        solver.penalty = replace(self.penalty, lam=lam)
        if not losses:
            return await solver.solve()
        best_loss, current_loss = min(losses), losses[-1]
        while (result := await solver.step()).status == "running":
            previous_loss, current_loss = current_loss, self.held_out_losses.mean()
            is_worse = previous_loss > best_loss and current_loss > best_loss
            if is_worse and current_loss - best_loss > 4 * (previous_loss - current_loss):
                break
        return result

    def warm_start_penalties(self, lam: float) -> list[float]:
        """Return penalties that halve from λ_max and end at `lam`, to provide warm starts."""
        halves = (self.lambda_max / 2**j for j in range(12))
        return [value for value in halves if value > lam * (1 + 1e-9)] + [lam]

    async def solve_along(
        self, lambdas: Sequence[float], patience: int | None = None, extension: Sequence[float] = ()
    ) -> Path:
        """Solve at each penalty in turn, until a solve fails or the held-out loss has stopped falling.

        After `lambdas`, the penalties in `extension` are solved for as long as the last one solved is the best.
        """
        grid_size = len(lambdas)
        lambdas = [*lambdas, *extension]
        coefs, residuals, self.evaluations = [], [], []
        losses: list[np.ndarray] = []
        mean_losses: list[float] = []
        stopped = "grid" if self.null_result.converged else self.null_result.status
        best_loss = math.inf
        best_position = 0
        for position, lam in enumerate(lambdas if self.null_result.converged else []):
            if position >= grid_size:
                if best_position < position - 1:
                    stopped = "grid" if position == grid_size else "patience"
                    break
                self._solver.tolerance = min(self._solver.tolerance, _MAX_RESIDUAL_SHARE * lam / self.lambda_max)
            # The last solve that the patience allows is by far the most expensive. It is skipped, or abandoned, if its
            # held-out loss cannot be the best.
            is_last_try = patience is not None and position - best_position >= patience
            if is_last_try and _is_clearly_rising(losses[best_position:]):
                stopped = "patience"
                break
            result = await self.solve_at(lam, mean_losses if is_last_try else ())
            if not result.converged:
                stopped = "patience" if result.status == "running" else result.status
                break
            coefs.append(self.coef)
            self.evaluations.append(self._solver.workspace.evaluation.without_folds())
            residuals.append(result.kkt_residual)
            losses.append(self.held_out_losses)
            mean_losses.append(sum(losses[-1].tolist()) / len(losses[-1]) if len(losses[-1]) else math.nan)
            if mean_losses[-1] < best_loss:
                best_loss = mean_losses[-1]
                best_position = position
            elif patience is not None and position - best_position >= patience and position + 1 < grid_size:
                stopped = "patience"
                break
        return Path(
            host_tensor(lambdas[: len(coefs)]),
            torch.stack(coefs) if coefs else self.coef.unsqueeze(0)[:0],
            host_tensor(residuals),
            stopped,
            host_tensor(losses).view(len(coefs), self.objective.batch - 1) if self.objective.batch > 1 else None,
        )

    async def cross_validate(self, cv: CrossValidation) -> Path:
        """Solve along the grid of `cv`, and return the path with the penalty that its rule selects."""
        lambda_max = self.lambda_max
        path = await (
            self.solve_along(cv.grid(lambda_max), cv.patience, cv._extension(lambda_max))
            if lambda_max
            else self.solve_along([])
        )
        if path.fold_losses is None:
            raise DataError("Cross-validation needs folds. Pass folds= to the Objective.")
        if not len(path.lambdas):
            return path
        losses = path.fold_losses.numpy()
        means = np.nan_to_num(losses.mean(1), nan=np.inf)
        best = int(means.argmin())
        if cv.rule == "1se":
            best = int((means <= means[best] + losses[best].std(ddof=1) / math.sqrt(losses.shape[1])).argmax())
        return replace(path, selected=best)


def _is_clearly_rising(losses: Sequence[np.ndarray]) -> bool:
    """Return whether the folds' held-out losses, from the best penalty on, rise clearly and at an increasing rate."""
    if len(losses) < 3 or not np.isfinite(losses).all():
        return False
    rises = np.diff(np.mean(losses, axis=1))
    total_rise = losses[-1] - losses[0]
    return bool(
        (np.diff(rises) > 0).all()
        and total_rise.mean() > _MIN_RISE_STD_ERRORS * total_rise.std(ddof=1) / math.sqrt(len(total_rise))
    )


def host_tensor(values: Any) -> Tensor:
    """Return numbers as a float64 tensor on the CPU, whatever the default device is."""
    return torch.from_numpy(np.array(values, dtype=np.float64))


@in_full_precision
def solve_path(
    objective: Objective,
    penalty: Lasso | None = None,
    lambdas: Sequence[float] | None = None,
    *,
    tolerance: float = 1e-7,
    curvature: str = "observed",
) -> Path:
    """Minimize a penalized objective for a sequence of penalties, largest first, with warm starts.

    Args:
        objective: The loss on the data.
        penalty: A `Lasso` or a `GroupLasso`, which gives the norm and the penalty factors. The penalty's own `lam` is
            not used. The default is a plain `Lasso`.
        lambdas: The penalties, in any order. The default is the grid of `CrossValidation()`.
        tolerance: The KKT residual at which each solve stops, relative to λ_max.
        curvature: The second derivatives that the steps use: `"observed"`, `"expected"` under the model, or
            `"majorized"`, an upper bound on the expected ones. All three reach the same optimum.

    Returns:
        The `Path` of solutions, which ends before the first solve that fails.

    Raises:
        DataError: If `tolerance`, `curvature`, a penalty or the penalty factors are invalid.
    """
    solver = run(PathSolver.start(objective, penalty or Lasso(), tolerance=tolerance, curvature=curvature))
    grid = CrossValidation().grid(solver.lambda_max) if lambdas is None else sorted(map(float, lambdas), reverse=True)
    return run(solver.solve_along(grid))


@in_full_precision
def cross_validate(
    objective: Objective, penalty: Lasso | None = None, cv: CrossValidation | None = None, *, tolerance: float = 1e-7
) -> Path:
    """Choose a penalty by cross-validation, for an objective that has folds.

    A penalty at which any fold has no minimum is left out, together with all the smaller penalties.

    Args:
        objective: The loss on the data, built with `folds=`.
        penalty: A `Lasso` or a `GroupLasso`, which gives the norm and the penalty factors. The penalty's own `lam` is
            not used. The default is a plain `Lasso`.
        cv: The grid and the selection rule, by default `CrossValidation()`. The objective's folds are used, not those
            of `cv`.
        tolerance: The KKT residual at which each solve stops, relative to λ_max.

    Returns:
        The `Path` of solutions, in which `selected` is the index of the chosen penalty. If no penalty could be solved,
        `selected` is None.

    Raises:
        DataError: If the objective has no folds, or if `tolerance` or the penalty factors are invalid.
    """
    solver = run(PathSolver.start(objective, penalty or Lasso(), tolerance=tolerance))
    return run(solver.cross_validate(cv or CrossValidation()))


def stratified_folds(strata: Tensor, folds: int = 5, *, seed: int = 0) -> Tensor:
    """Assign rows to folds at random, spreading each stratum evenly over the folds.

    The random order does not depend on which label a stratum has.

    Args:
        strata: Each row's stratum, such as its arm, `(n,)`.
        folds: The number of folds.
        seed: The seed of the random order.

    Returns:
        Each row's fold, numbered from 0, as a tensor `(n,)` on the device of `strata`.
    """
    # The host draws the order, so that a seed gives the same folds on every device.
    shuffled = index_tensor(np.random.default_rng(seed).permutation(len(strata)), strata.device)
    sorted_strata, positions = strata[shuffled].sort(stable=True)
    rank_in_stratum = torch.arange(len(strata), device=strata.device) - torch.searchsorted(sorted_strata, sorted_strata)
    return torch.empty_like(rank_in_stratum).index_copy_(0, shuffled[positions], rank_in_stratum % folds)
