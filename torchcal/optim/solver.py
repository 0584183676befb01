"""Proximal Fisher scoring with a line search, on a growing working set. Every smooth model is solved here."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from torchcal.errors import DataError, require_choice
from torchcal.optim.line_search import line_search
from torchcal.optim.penalties import Lasso
from torchcal.optim.problem import SmoothProblem
from torchcal.optim.quadratic import minimize_quadratic, penalty_values
from torchcal.optim.stopping import StoppingRule
from torchcal.optim.workspace import Workspace

# Implementation detail: the quadratic model is solved to this fraction of the tolerance, so that its own error does not
# delay convergence.
_INNER_TOLERANCE_SHARE = 0.1
# Implementation detail: unless the loss is quadratic, one step makes limited progress. A quadratic model is therefore
# solved only to this fraction of the KKT residual (the forcing term).
_FORCING = 5e-3
# Implementation detail: the forcing term of the first step at a penalty, which makes the least progress.
_FIRST_FORCING = 2e-2
# Implementation detail: the forcing term of a first step that starts from the solution that `PathForecast` predicts.
# That step may be the only one at its penalty.
_FORECAST_FORCING = 5e-4
# Implementation detail: if a step leaves more than this fraction of the KKT residual, the curvature is recomputed.
_SLOW_RESIDUAL_RATIO = 0.3
# Implementation detail: a solve that is still slow after this many steps stops approximating its curvature.
_MAX_APPROXIMATE_STEPS = 4
# Implementation detail: for a quadratic loss, the next step is likely to be the last once the KKT residual is within
# this multiple of the tolerance.
_LAST_STEP_RATIO_QUADRATIC = 3e3
# Implementation detail: for any other loss, the next step is likely to be the last once the KKT residual is within this
# multiple of the tolerance.
_LAST_STEP_RATIO = 20
# Decides an error: a solve that has not converged after this many steps at one penalty has failed.
MAX_STEPS = 200


@dataclass(frozen=True)
class SolverResult:
    """The state of a solve after a step. For a batch of problems, the status and residual are those of the worst.

    Attributes:
        status: `"converged"`; `"running"`, if more steps are needed; `"unbounded"`, if the objective has no minimum; or
            `"max_steps"`, if the allowed steps are used up.
        kkt_residual: The largest violation of the optimality conditions, relative to λ_max. Until the status is
            `"converged"`, it may cover only the working set, which is the columns that the solver is updating.
        objective: The value of the penalized objective. In a batch, it is the value for the first problem.
        steps: The number of scoring steps taken at this penalty.
    """

    status: str
    kkt_residual: float
    objective: float
    steps: int

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold on every column, to the tolerance."""
        return self.status == "converged"


def check_solver_options(curvature: str, tolerance: float) -> None:
    """Raise `DataError` if `curvature` is not one of its choices, or `tolerance` is not positive."""
    require_choice("curvature", curvature, ("observed", "expected", "majorized"))
    if not tolerance > 0:
        raise DataError(f"tolerance={tolerance!r} must be positive.")


class Solver:
    """Minimizes one objective plus a penalty (Xu and Tan 2022, Algorithms 1 and 2).

    The methods that pass over the rows are coroutines, so that `torchcal.runtime.batching` can run several solvers as
    one batch. `FisherScoring` is the same solver with the interface of a torch optimizer, and documents the arguments.
    """

    def __init__(self, workspace: Workspace, penalty: Lasso, tolerance: float, curvature: str) -> None:
        self.workspace = workspace
        self.penalty = penalty
        self.tolerance = tolerance
        self.curvature = curvature
        self.max_steps = MAX_STEPS
        self._stopping = self._stopping_rule()

    @classmethod
    async def start(
        cls, objective: SmoothProblem, penalty: Lasso, *, tolerance: float, curvature: str = "observed"
    ) -> Self:
        """Return a solver whose coefficients are those of the intercept-only model."""
        workspace = Workspace(objective, penalty._norm_kind(objective.outputs), await objective._evaluate_null())
        return cls(workspace, penalty, tolerance, curvature)

    def _stopping_rule(self) -> StoppingRule:
        """Return the thresholds for the current tolerance."""
        workspace = self.workspace
        return StoppingRule.from_precision(
            workspace.objective.precision, workspace.lambda_max, self.tolerance, workspace.attainable_residual
        )

    async def solve(self) -> SolverResult:
        """Take steps until the status is no longer `"running"`."""
        result = await self.step()
        while result.status == "running":
            result = await self.step()
        return result

    async def step(self) -> SolverResult:
        """Take one step at the current `penalty`, unless the tolerance is already met, and return the solve's state."""
        workspace = self.workspace
        if workspace.penalty is not self.penalty:
            await workspace.change_penalty(self.penalty)
        if self.tolerance != self._stopping.relative_tolerance:
            self._stopping = self._stopping_rule()
        if not workspace.is_solving:
            await self._check_optimality()
        if not self._stopping.is_met(workspace.largest_residual):
            proposal = await self._minimize_model()
            start, start_gradient = workspace.working_coef, workspace.gradient
            lengths = await line_search(workspace, proposal, everywhere=self._needs_full_gradient())
            workspace.adapt_damping(lengths)
            # A curvature that was not summed over the rows comes from Gram matrices, and is exact.
            if self.curvature == "observed" and workspace.objective.cost.rows:
                workspace.secant = start, start_gradient
            workspace.steps += 1
            await self._check_progress()
        workspace.is_solving = not self._stopping.is_met(workspace.largest_residual)
        return self._result()

    async def _check_optimality(self) -> None:
        """Update each problem's KKT residual in the workspace, and add violating columns to the working sets.

        If the residual is within the tolerance on the working set, every column is checked.
        """
        workspace, tolerance = self.workspace, self._stopping.tolerance
        workspace.measure_violations()
        if workspace.full_gradient is None and workspace.largest_residual <= tolerance:
            await workspace.evaluate(workspace.working_coef, everywhere=True)
            workspace.measure_violations()
        workspace.update_working_sets(tolerance)

    async def _minimize_model(self) -> np.ndarray:
        """Return the minimizer of the penalized quadratic model of the loss, on the working sets."""
        workspace = self.workspace
        objective = workspace.objective
        curvature, ridge = await workspace.damped_curvature(self.curvature)
        is_quadratic = math.isinf(objective.loss.reach)
        forecast = None
        # The folds share a working set only in a large sample, whose path is smooth enough to extrapolate.
        if not workspace.steps and not is_quadratic and workspace.has_common_set:
            forecast = workspace.forecast.quadratic_solution(workspace.columns)
        if is_quadratic:
            forcing = 0.0
        elif forecast:
            forcing = _FORECAST_FORCING
        elif workspace.steps:
            forcing = _FORCING
        else:
            forcing = _FIRST_FORCING
        min_tolerance = _INNER_TOLERANCE_SHARE * self._stopping.tolerance
        solution = minimize_quadratic(
            curvature,
            ridge,
            workspace.gather_working_sets(*(forecast or (workspace.working_coef, workspace.gradient))),
            workspace.slot_thresholds,
            workspace.kind,
            np.maximum(min_tolerance, forcing * workspace.residual),
            objective.loss.reach,
            workspace.residual > (-math.inf if forecast else min_tolerance),
        )
        return workspace.scatter_working_sets(solution)

    def _needs_full_gradient(self) -> bool:
        """Return whether the next evaluation should compute the gradient on every column.

        That gradient is needed at the end, so it is computed if it is cheap or if this step may be the last. The
        gradient is also computed on the first step after the working sets have grown, if each problem has its own
        curvature, which would have to be recomputed if a column entered late.
        """
        workspace = self.workspace
        objective = workspace.objective
        last_step_ratio = _LAST_STEP_RATIO_QUADRATIC if math.isinf(objective.loss.reach) else _LAST_STEP_RATIO
        is_cheap = objective.cost.entries < objective.cost.overhead or 2 * len(workspace.columns) > objective.width
        may_be_last = workspace.largest_residual < last_step_ratio * self._stopping.tolerance
        # In a large sample, each penalty after the first two usually takes as many steps as the previous penalty.
        if workspace.has_common_set and workspace.forecast.n_solutions > 1:
            may_be_last |= workspace.steps + 1 == workspace.steps_at_last_penalty
        columns_are_entering = not workspace.steps and workspace.has_new_sets and not workspace.has_common_set
        return is_cheap or columns_are_entering or may_be_last

    async def _check_progress(self) -> None:
        """Update the KKT residuals after a step.

        A stall raises the tolerance, and slow progress discards the curvature so that it is recomputed.
        """
        workspace, stopping = self.workspace, self._stopping
        observed = self.curvature == "observed"
        previous_residual, previous_largest = workspace.residual.tolist(), workspace.largest_residual
        await self._check_optimality()
        if (
            observed
            and workspace.needs_exact_curvature
            and stopping.has_stalled(previous_largest, workspace.largest_residual, workspace.steps)
        ):
            workspace.attainable_residual = stopping.attainable_tolerance(workspace.largest_residual)
            stopping = self._stopping = replace(stopping, tolerance=workspace.attainable_residual)
            await self._check_optimality()
        # The first step at a penalty is the longest, so its residual comes mostly from the loss not being quadratic.
        # That residual is no evidence against an approximate curvature.
        is_informative = workspace.steps > 1 or not workspace.curvature_is_approximate
        is_slow = any(
            after > stopping.tolerance and after > _SLOW_RESIDUAL_RATIO * before
            for before, after in zip(previous_residual, workspace.residual.tolist(), strict=True)
        )
        if not observed or (is_informative and is_slow):
            workspace.needs_exact_curvature |= workspace.steps > _MAX_APPROXIMATE_STEPS
            workspace.curvature = None

    def _result(self) -> SolverResult:
        """Describe the current state of the solve as a `SolverResult`."""
        workspace, stopping = self.workspace, self._stopping
        objective = workspace.objective
        if workspace.penalty_values is None:
            values = penalty_values(workspace.working_coef, workspace.working_thresholds, workspace.kind)
            workspace.penalty_values = values.tolist()
        totals = [a + b for a, b in zip(workspace.value.tolist(), workspace.penalty_values, strict=True)]
        if not workspace.is_solving:
            status = "converged"
        elif stopping.is_unbounded(totals, objective.floor.tolist()):
            status = "unbounded"
        else:
            status = "running" if workspace.steps < self.max_steps else "max_steps"
        value = totals[0] + float(objective.constant[0])
        return SolverResult(status, workspace.largest_residual / stopping.scale, value, workspace.steps)
