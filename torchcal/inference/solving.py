"""Solves one model with a smooth loss: tunes its penalty, reaches the final tolerance, and explains any failure."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Scaling
from torchcal.errors import (
    ConvergenceError,
    DataError,
    OverlapError,
    TorchcalError,
    join_remedies,
    with_optional_remedy,
)
from torchcal.nn import BalancingLoss
from torchcal.optim import CrossValidation, Lasso, Objective, Path
from torchcal.optim.path import PathSolver
from torchcal.optim.problem import Evaluation
from torchcal.optim.riesz import RieszObjective
from torchcal.optim.solver import Solver

# Changes estimates: the default of `tolerance`, which bounds how far a model's final solution may violate the
# optimality (KKT) conditions. A smaller value is more exact, and takes longer.
DEFAULT_TOLERANCE = 1e-7
# Decides an error: the largest `tolerance` that a fit accepts.
MAX_TOLERANCE = 1e-3
# Decides an error: a solve that fails with a linear predictor at least this large is reported as having no minimum, and
# otherwise as having stalled. A diverging solve moves some row's linear predictor by about 1 in each step, and so ends
# far beyond this value.
_DIVERGED_PREDICTOR = 20.0
# The coefficients, their penalty λ and KKT residual, and the path of solutions that led to them.
Solution = tuple[Tensor, float, float, Path | None]


@dataclass(frozen=True)
class FailureMessages:
    """The text of the errors for a model that can't be fitted, suggesting only arguments that the user's call has.

    Attributes:
        overlap_remedy: What to do if poor overlap leaves the loss with no minimum, as a clause.
        no_weights_opening: How the message starts if a calibration loss has no minimum.
        penalty_key: The model's key in the `penalty` argument, or None if that argument is the model's own penalty.
        keywords: Which of the keywords `tolerance` and `unpenalized` the user's call takes.
        optional_remedies: More remedies for a calibration loss with no minimum, by the option that each one needs.
            A remedy is shown only if the user's call can take its option.
    """

    overlap_remedy: str
    no_weights_opening: str = (
        "The calibration loss has no minimum, so no weights on the source rows balance the regressors"
    )
    penalty_key: str | None = None
    keywords: tuple[str, ...] = ()
    optional_remedies: Mapping[str, str] = field(default_factory=dict)


class ModelContext(NamedTuple):
    """The facts about a model that the solver needs for its checks and error messages.

    Attributes:
        name: The model's name.
        scaling: The regressors' names and scales.
        may_saturate: Whether the model may have as many unpenalized regressors as rows, as a model of weights may.
        messages: The text of the errors.
    """

    name: str
    scaling: Scaling
    may_saturate: bool
    messages: FailureMessages


def read_penalty(value: Any) -> float | CrossValidation:
    """Check and return one model's `penalty`. None means the default cross-validation."""
    if value is None or isinstance(value, CrossValidation):
        return value or CrossValidation()
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise DataError(f"penalty has {value!r}. Give a finite number, 0 or more, or a torchcal.CrossValidation().")
    return float(value)


def restrict_to_unpenalized(penalty: Lasso, selected: np.ndarray | np.bool_ | bool = False) -> Lasso:
    """A penalty that leaves the `selected` and the already unpenalized regressors unpenalized, and drops the rest."""
    return replace(penalty, lam=0.0, factors=np.where(selected | (np.asarray(penalty.factors) == 0), 0.0, np.inf))


def _truncate_path(path: Path, index: int, status: str) -> Path:
    """Cut a path before `index`, whose solve missed the final tolerance. The path then counts as ending early."""
    assert path.fold_losses is not None
    truncated = {name: getattr(path, name)[:index] for name in ("lambdas", "coef", "kkt_residuals", "fold_losses")}
    return replace(path, **truncated, stopped=status)


class ModelSolver:
    """Minimizes one objective with one kind of penalty, at a fixed or cross-validated λ."""

    def __init__(self, context: ModelContext, objective: Objective, penalty: Lasso, tolerance: float) -> None:
        self.context, self.objective, self.penalty, self.tolerance = context, objective, penalty, tolerance

    @cached_property
    def full_objective(self) -> Objective:
        """The objective on all the rows.

        The objective is made on first use, to reuse the sums from cross-validation.
        """
        return self.objective.without_folds()

    async def solve(self, rule: float | CrossValidation, *, refit: bool) -> Solution:
        """Solve at a given λ, or at the one that cross-validation selects. Then `refit` without a penalty if asked."""
        coef, lam, residual, path = await (
            self.solve_cross_validated(rule) if isinstance(rule, CrossValidation) else self.solve_at(rule)
        )
        if refit and lam:
            coef, residual = await self.refit(coef)
        return coef, lam, residual, path

    async def _path_solver(self, objective: Objective) -> PathSolver:
        """A solver for the path of penalties, which works to a looser tolerance than the final solve."""
        return await PathSolver.start(objective, self.penalty, tolerance=min(1e3 * self.tolerance, 1e-3))

    async def _final_solve(
        self, start: Tensor | None, penalty: Lasso, evaluation: Evaluation | None = None
    ) -> tuple[Tensor, float, str]:
        """Solve on all the rows, to the final tolerance. Returns the coefficients, KKT residual and status.

        `evaluation` is the loss and the gradient at `start`, if a path has already computed them.
        """
        solver = await Solver.start(self.full_objective, penalty, tolerance=self.tolerance)
        if start is not None:
            await solver.workspace.start_from(start.numpy()[None], evaluation)
        result = await solver.solve()
        return torch.from_numpy(solver.workspace.coef[0]), result.kkt_residual, result.status

    async def solve_cross_validated(self, cv: CrossValidation) -> Solution:
        """Solve at the λ that cross-validation selects, or at the nearest larger λ where the final solve converges."""
        solver = await self._path_solver(self.objective)
        path = await solver.cross_validate(cv)
        for index in range(-1 if path.selected is None else path.selected, -1, -1):
            lam = float(path.lambdas[index])
            coef, residual, status = await self._final_solve(
                path.coef[index], replace(self.penalty, lam=lam), solver.evaluations[index]
            )
            if status == "converged":
                return coef, lam, residual, replace(path, selected=index)
            path = _truncate_path(path, index, "unbounded" if self._has_diverged(coef) else status)
        # No penalty could be compared, so no penalized regressor is used.
        solver = await self._path_solver(self.full_objective)
        coef, residual, status = await self._final_solve(solver.coef, restrict_to_unpenalized(self.penalty))
        if not solver.null_result.converged or status != "converged":
            self._raise_if_stalled(coef, status if solver.null_result.converged else solver.null_result.status)
            raise self._unpenalized_terms_error(coef)
        return coef, solver.lambda_max, residual, replace(path, selected=None)

    async def solve_at(self, lam: float) -> Solution:
        """Solve at a given λ, by a path from larger penalties."""
        if lam == 0:
            return await self._solve_unpenalized()
        solver = await self._path_solver(self.full_objective)
        path = await solver.solve_along(solver.warm_start_penalties(lam))
        coef, status = solver.coef, path.stopped
        if status == "grid":
            coef, residual, status = await self._final_solve(
                coef, replace(self.penalty, lam=lam), solver.evaluations[-1]
            )
            if status == "converged":
                return coef, lam, residual, path
        self._raise_if_stalled(coef, status)
        raise self._no_minimum_error(solver, lam, coef, path.lambdas.tolist())

    async def _solve_unpenalized(self) -> Solution:
        """Solve with no penalty. If there is no minimum, the error suggests a penalty that works."""
        self._require_enough_rows(int(np.count_nonzero(self.context.scaling.scale)), "penalty=0")
        coef, residual, status = await self._final_solve(None, self.penalty)
        if status == "converged":
            return coef, 0.0, residual, None
        self._raise_if_stalled(coef, status)
        # Look for a penalty that works, but only for as long as the solves are quick.
        solver = await self._path_solver(self.full_objective)
        solved = []
        for lam in solver.warm_start_penalties(0.0)[:-1] if solver.null_result.converged else []:
            if np.count_nonzero(solver.coef.numpy().any(0)) > 50 or not (await solver.solve_at(lam)).converged:
                break
            solved.append(lam)
        raise self._no_minimum_error(solver, 0.0, coef, solved)

    async def refit(self, start: Tensor) -> tuple[Tensor, float]:
        """Refit the regressors that `start` selected, with no penalty. Returns the coefficients and KKT residual."""
        selected = start[:, 1:].numpy().any(0)
        self._require_enough_rows(int(selected.sum()), "refit=True")
        coef, residual, status = await self._final_solve(start, restrict_to_unpenalized(self.penalty, selected))
        if status != "converged":
            self._raise_if_stalled(coef, status)
            raise self._error_class(
                f"The model {self.context.name} can't be refitted without a penalty on the {selected.sum()} "
                f"regressors that it selected. The loss then has no minimum, chiefly because of "
                f"{self._diverging_regressors(coef)}. Use refit=False, or a larger penalty."
            )
        return coef, residual

    def _raise_if_stalled(self, coef: Tensor, status: str) -> None:
        """Raise `ConvergenceError` if a failed solve stalled and did not diverge, since the data may be fine."""
        if status == "unbounded" or self._has_diverged(coef):
            return
        can_loosen = "tolerance" in self.context.messages.keywords and self.tolerance < MAX_TOLERANCE
        remedy = join_remedies(
            "use dtype=torch.float64" if self.full_objective.precision.dtype == torch.float32 else "",
            "use a larger tolerance" if can_loosen else "",
            "drop some of the nearly collinear regressors",
        )
        raise ConvergenceError(
            f"The solver stalled before reaching tolerance={self.tolerance:g} in the model {self.context.name}, with "
            "no sign that the loss lacks a minimum. The likely cause is rounding, or regressors that are nearly "
            "collinear. " + remedy
        )

    def _has_diverged(self, coef: Tensor) -> bool:
        """Whether the coefficients give some row a linear predictor so large that the solve was diverging."""
        # A quadratic loss's predictor has the response's units, so its size says nothing.
        quadratic = math.isinf(self.full_objective.loss.reach)
        return not quadratic and not self.full_objective.largest_predictor(coef.numpy()) < _DIVERGED_PREDICTOR

    def _require_enough_rows(self, n_regressors: int, cause: str) -> None:
        """Raise if so many unpenalized regressors would fit the rows exactly. `cause` names the responsible option."""
        n_rows = self.full_objective.fewest_rows()
        if n_regressors + 1 >= n_rows > 1 and not self.context.may_saturate and n_regressors:
            raise DataError(
                f"With {cause}, the model {self.context.name} has {n_regressors:,} unpenalized regressors for "
                f"{n_rows:,.0f} rows, and would fit them exactly. Use a penalty, or fewer regressors."
            )

    @property
    def _is_calibration(self) -> bool:
        """Whether the model is one of weights that are fitted for balance."""
        return isinstance(self.objective, RieszObjective) or isinstance(self.objective.loss, BalancingLoss)

    @property
    def _no_minimum_opening(self) -> str:
        """The opening words of an error about a loss with no minimum."""
        context = self.context
        return (
            context.messages.no_weights_opening
            if self._is_calibration
            else f"The model {context.name} found no minimum"
        )

    @property
    def _error_class(self) -> type[TorchcalError]:
        """The class of error for a loss with no minimum."""
        # The calibration loss diverges only when the penalty asks for closer balance than any weights can reach.
        return OverlapError if self._is_calibration else ConvergenceError

    def _diverging_regressors(self, coef: Tensor) -> str:
        """The quoted names of the regressors whose coefficients diverged most."""
        magnitudes = np.abs(coef.numpy()[:, 1:]).max(0)
        largest = [j for j in np.argsort(-magnitudes)[:5] if magnitudes[j] > 0.2 * magnitudes.max()]
        return ", ".join(repr(self.context.scaling.names[j]) for j in largest) or "the intercept"

    def _no_minimum_error(self, solver: PathSolver, lam: float, coef: Tensor, solved: list[float]) -> Exception:
        """The error for a loss with no minimum at `lam`.

        The error names the regressors, and the smallest `solved` penalty.
        """
        if not solver.null_result.converged:
            return self._unpenalized_terms_error(solver.coef)
        working_penalty = 1.01 * min([value for value in solved if value > lam], default=solver.lambda_max)
        messages = self.context.messages
        argument = f"{working_penalty:.3g}"
        if messages.penalty_key is not None:
            argument = f"{{{messages.penalty_key!r}: {argument}}}"
        alternative = f", or {messages.overlap_remedy}" if self._is_calibration else ""
        error = self._error_class(
            f"{self._no_minimum_opening} at penalty {lam:g}, chiefly because of {self._diverging_regressors(coef)}. "
            f"Leave the penalty to cross-validation{alternative}. "
            f"penalty={argument} works for this model, though the other models may need a larger penalty."
        )
        for option, remedy in messages.optional_remedies.items():
            with_optional_remedy(error, option, remedy)
        return error

    def _unpenalized_terms_error(self, coef: Tensor) -> Exception:
        """The error for a loss that has no minimum even with only the unpenalized regressors."""
        messages = self.context.messages
        remedy = join_remedies(
            "take them out of unpenalized=" if "unpenalized" in messages.keywords else "", messages.overlap_remedy
        )
        return self._error_class(
            f"{self._no_minimum_opening} on the regressors that carry no penalty, chiefly "
            f"{self._diverging_regressors(coef)}. {remedy}"
        )
