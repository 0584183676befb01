"""Proximal Fisher scoring with a line search, on a growing working set."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError, require_choice
from torchcal.optim.checkpoints import restore_penalty, serializable_state
from torchcal.optim.objective import Objective
from torchcal.optim.penalties import Lasso, NormKind
from torchcal.optim.quadratic import minimize_quadratic, penalty_values
from torchcal.optim.stopping import StoppingRule
from torchcal.optim.workspace import Workspace
from torchcal.runtime.precision import in_full_precision

# Implementation detail: a step is accepted if it achieves this fraction of the decrease that the quadratic model
# predicted (Armijo's rule).
_ARMIJO_FRACTION = 1e-4
# Implementation detail: each backtrack keeps between a tenth and a half of the step length, so this many backtracks
# reach the rounding error.
_MAX_BACKTRACKS = 25
# Implementation detail: a backtrack keeps at least this fraction of the step length.
_MIN_BACKTRACK_FACTOR = 0.1
# Implementation detail: a backtrack keeps at most this fraction of the step length.
_MAX_BACKTRACK_FACTOR = 0.5
# Implementation detail: an increase of the objective this small, relative to its terms, is treated as rounding error.
_ROUNDING_SLACK = {torch.float64: 1e-13, torch.float32: 1e-6}
# Implementation detail: the quadratic model is solved to this fraction of the tolerance, so that its own error does not
# delay convergence.
_INNER_TOLERANCE_SHARE = 0.1
# Implementation detail: unless the loss is quadratic, one step makes limited progress. The first quadratic model at a
# penalty is therefore solved only to this fraction of the KKT residual (the forcing term).
_FIRST_FORCING = 2e-2
# Implementation detail: the forcing term of the later steps at a penalty, as a fraction of the KKT residual.
_FORCING = 5e-3
# Implementation detail: a solution this large has overflowed, because rounding has corrupted the curvature.
_MAX_COEFFICIENT = 1e100
# Implementation detail: a step that the line search cuts below this length shows that the quadratic model is poor. The
# damping then grows tenfold, and otherwise it shrinks tenfold.
_SHORT_STEP = 0.3
# Implementation detail: the damping is at least this large after a short step.
_MIN_RAISED_DAMPING = 1e-3
# Implementation detail: the damping never exceeds this value.
_MAX_DAMPING = 1e3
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
# Implementation detail: below this many entries, a pass over every column of a design costs little more than the
# overhead of starting a pass.
_MAX_SMALL_DESIGN_ENTRIES = 150_000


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


class _NoLearningRateError(DataError, KeyError):
    """The learning rate of `FisherScoring` was looked up. The error is a `KeyError` for code that probes for one."""

    __str__ = Exception.__str__  # `KeyError` would put the message in quotes.


class _ParameterGroup(dict[str, Any]):
    """The settings of `FisherScoring`, which tell a scheduler that there is no learning rate."""

    def __missing__(self, key: str) -> Any:
        if key != "lr":
            raise KeyError(key)
        raise _NoLearningRateError(
            "FisherScoring has no learning rate, since a line search sets the length of each step. Use no scheduler. "
            "To change the penalty between steps, set optimizer.penalty."
        )


class FisherScoring(torch.optim.Optimizer):
    """Minimizes `objective + penalty` over a linear model's coefficients (Xu and Tan 2022, Algorithms 1 and 2).

    Each step minimizes a penalized quadratic approximation by block coordinate descent, and then does a line search
    towards that minimum. An `Objective` takes the place of torch's closure:

        optimizer = FisherScoring(model.parameters(), penalty=Lasso(0.03))
        while optimizer.step(objective).status == "running":
            pass

    To move along a path of penalties, set `optimizer.penalty` and continue stepping.

    Args:
        params: One parameter, `(outputs, 1 + p)` or `(batch, outputs, 1 + p)`, such as that of a `LinearModel`.
        penalty: A `Lasso` or a `GroupLasso`. By default there is no penalty.
        curvature: The second derivatives that the steps use. `"observed"` is the loss's second derivative, reused
            between steps with secant updates. `"expected"` is its expectation under the model. `"majorized"` uses the
            largest value of that expectation in every row, as in the paper's equations 32 and 34. All three reach the
            same optimum, and they are listed from fastest to slowest.
        tolerance: The KKT residual at which to stop, relative to λ_max. The tolerance is raised if rounding error makes
            it unattainable.
        max_steps: The maximum number of steps at one penalty.

    Raises:
        DataError: If `params` is not exactly one tensor, `curvature` is not one of its choices, or `tolerance` is not
            positive.
    """

    def __init__(
        self,
        params: Iterable[Tensor],
        penalty: Lasso | None = None,
        *,
        curvature: str = "observed",
        tolerance: float = 1e-7,
        max_steps: int = 200,
    ) -> None:
        require_choice("curvature", curvature, ("observed", "expected", "majorized"))
        if not tolerance > 0:
            raise DataError(f"tolerance={tolerance!r} must be positive.")
        defaults = {"penalty": penalty or Lasso(), "curvature": curvature, "tolerance": tolerance}
        super().__init__(params, defaults | {"max_steps": max_steps})
        self._clear_cache()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Register the optimizer's only parameter group. The constructor calls this method.

        Args:
            param_group: A dict with one tensor under `"params"`, and any settings that override the defaults.

        Raises:
            DataError: If the optimizer already has a group, or the group does not hold exactly one tensor.
        """
        # The inherited method imports torch's compiler, which would add seconds to a process's first fit.
        group_params = param_group["params"]
        params = [group_params] if isinstance(group_params, Tensor) else list(group_params)
        if self.param_groups or len(params) != 1 or not isinstance(params[0], Tensor):
            raise DataError("FisherScoring takes one parameter: pass the parameters of a torchcal.nn.LinearModel.")
        self.param_groups.append(_ParameterGroup(self.defaults | param_group | {"params": params}))

    def _clear_cache(self) -> None:
        """Discard the cached workspace, so that the next step starts from the parameter alone."""
        self._workspace: Workspace | None = None
        self._written_coef: np.ndarray | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # load_state_dict also calls this method.
        super().__setstate__(state)
        self.param_groups = [_ParameterGroup(group) for group in self.param_groups]
        self.penalty = restore_penalty(self.penalty)
        self._clear_cache()

    def state_dict(self) -> dict[str, Any]:
        """Return the optimizer's settings and penalty, for a checkpoint.

        Returns:
            A dict of plain values and tensors, which `torch.load` accepts with its default options.
        """
        return serializable_state(super().state_dict())

    @property
    def penalty(self) -> Lasso:
        """The penalty that the next step will use."""
        return self.param_groups[0]["penalty"]

    @penalty.setter
    def penalty(self, penalty: Lasso) -> None:
        self.param_groups[0]["penalty"] = penalty

    def solve(self, objective: Objective) -> SolverResult:
        """Take steps until the status is no longer `"running"`, updating the parameter in place.

        Args:
            objective: The loss on the data.

        Returns:
            The `SolverResult` of the last step. Check its status, since a failure to converge raises no error.

        Raises:
            DataError: If `objective` is not an `Objective`, the coefficients have the wrong shape or are not finite, or
                the penalty factors are invalid.
        """
        result = self.step(objective)
        while result.status == "running":
            result = self.step(objective)
        return result

    @in_full_precision
    def step(self, closure: Objective) -> SolverResult:  # type: ignore[override]
        """Take one scoring step in place, unless the coefficients are already optimal.

        Args:
            closure: The `Objective` to minimize, in place of the function that other torch optimizers take.

        Returns:
            The `SolverResult` after the step.

        Raises:
            DataError: If `closure` is not an `Objective`, the coefficients have the wrong shape or are not finite, or
                the penalty factors are invalid.
        """
        return self._run_steps(closure, lambda: True)

    @torch.inference_mode()
    def _run_steps(self, objective: Objective, should_stop: Callable[[], bool] = lambda: False) -> SolverResult:
        """Take steps until the solve ends or `should_stop()` is true. The parameter is read and written once."""
        workspace = self._resume_workspace(objective)
        kind = self.penalty._norm_kind(objective.outputs)
        steps_before = workspace.steps
        result = self._iterate(workspace, kind)
        while result.status == "running" and not should_stop():
            result = self._iterate(workspace, kind)
        if workspace.steps > steps_before:
            self._write_parameter(workspace.coef)
        return result

    def _iterate(self, workspace: Workspace, kind: NormKind) -> SolverResult:
        """Take one step in the workspace, unless the tolerance is already met, and return the state of the solve."""
        relative_tolerance = self.param_groups[0]["tolerance"]
        stopping = StoppingRule.from_precision(
            workspace.objective.precision, workspace.lambda_max, relative_tolerance, workspace.attainable_residual
        )
        residual = (
            self._kkt_residual(workspace, kind, stopping.tolerance)
            if workspace.residual is None
            else workspace.residual
        )
        if not stopping.is_met(residual):
            proposal = self._minimize_model(workspace, kind, residual, stopping.tolerance)
            self._line_search(
                workspace, kind, proposal, everywhere=_needs_full_gradient(workspace, residual, stopping.tolerance)
            )
            workspace.steps += 1
            residual, stopping = self._check_progress(workspace, kind, residual, stopping)
        workspace.residual = None if stopping.is_met(residual) else residual
        return self._result(workspace, kind, residual, stopping)

    def _resume_workspace(self, objective: Objective) -> Workspace:
        """Return the last step's workspace, or a new one if the objective or the coefficients have changed."""
        if not isinstance(objective, Objective):
            raise DataError("FisherScoring.step takes a torchcal.optim.Objective in place of a closure.")
        parameter = self.param_groups[0]["params"][0]
        workspace = self._workspace
        current = parameter.detach().cpu().numpy()
        if workspace is None or workspace.objective is not objective or not np.array_equal(current, self._written_coef):  # type: ignore[arg-type]
            shape = (objective.batch, objective.outputs, objective.width)
            if parameter.shape not in (shape, shape[1:] if objective.batch == 1 else None):
                raise DataError(
                    f"The model's coefficients have shape {tuple(parameter.shape)}, and this objective needs "
                    f"{shape if objective.batch > 1 else shape[1:]}: (outputs, 1 + regressors), after any batch."
                )
            if not np.isfinite(current).all():
                raise DataError("The model's coefficients hold NaN or infinity. Set them to zero and start again.")
            coef = current.astype(np.float64).reshape(shape)
            workspace = self._workspace = Workspace(objective, coef, self.penalty._norm_kind(objective.outputs))
            self._write_parameter(workspace.coef)
        if workspace.penalty is not self.penalty and workspace.change_penalty(self.penalty):
            self._write_parameter(workspace.coef)
        return workspace

    def _write_parameter(self, coef: np.ndarray) -> None:
        """Copy `coef` to the parameter, and remember the stored values so that outside changes can be detected."""
        parameter = self.param_groups[0]["params"][0]
        rounded = torch.from_numpy(coef.reshape(parameter.shape).copy()).to(parameter.dtype)
        parameter.copy_(rounded)
        self._written_coef = rounded.numpy()

    def _kkt_residual(self, workspace: Workspace, kind: NormKind, tolerance: float) -> np.ndarray:
        """Return each problem's KKT residual, and add violating columns to the working sets.

        If the residual is within the tolerance on the working set, every column is checked.
        """
        violations = workspace.violations(kind)
        if workspace.full_gradient is None and violations.max() <= tolerance:
            workspace.evaluate(workspace.working_coef, everywhere=True)
            violations = workspace.violations(kind)
        workspace.update_working_sets(violations, kind, tolerance)
        return violations.max(1)

    def _minimize_model(
        self, workspace: Workspace, kind: NormKind, residual: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Return the minimizer of the penalized quadratic model of the loss, on the working sets."""
        reach = workspace.objective.loss.reach
        curvature, ridge = workspace.damped_curvature(self.param_groups[0]["curvature"])
        if math.isinf(reach):
            forcing = 0.0
        elif workspace.steps:
            forcing = _FORCING
        else:
            forcing = _FIRST_FORCING
        min_tolerance = _INNER_TOLERANCE_SHARE * tolerance
        on_working_sets = (
            workspace.gather_working_sets(workspace.working_coef),
            workspace.gather_working_sets(workspace.gradient),
            workspace.thresholds[workspace.columns][workspace.slots],
        )
        inner_tolerance = np.maximum(min_tolerance, forcing * residual)
        return workspace.scatter_working_sets(
            minimize_quadratic(
                curvature, ridge, *on_working_sets, kind, inner_tolerance, reach, residual > min_tolerance
            )
        )

    def _line_search(self, workspace: Workspace, kind: NormKind, proposal: np.ndarray, *, everywhere: bool) -> None:
        """Move towards `proposal`, backtracking until every problem's objective has decreased enough."""
        objective = workspace.objective
        start = workspace.working_coef
        thresholds = workspace.thresholds[workspace.columns]
        gradient = workspace.gradient
        value = workspace.value
        overflowed = ~(np.abs(proposal).max((1, 2)) < _MAX_COEFFICIENT)
        proposal[overflowed] = start[overflowed]
        direction = proposal - start
        penalty, trial_penalty = penalty_values(start, thresholds, kind), penalty_values(proposal, thresholds, kind)
        predicted_change = (gradient * direction).sum((1, 2)) + trial_penalty - penalty
        precision = objective.precision
        term_size = np.abs(value) + precision.gradient_size * np.abs(start).max((1, 2)) + np.abs(objective.constant)
        length = np.where(overflowed, 0.0, 1.0)
        trial = proposal
        for attempt in range(_MAX_BACKTRACKS + 1):
            workspace.evaluate(trial, everywhere=everywhere)
            actual_change = workspace.value + trial_penalty - value - penalty
            rejected = ~(
                actual_change
                <= _ARMIJO_FRACTION * length * predicted_change + _ROUNDING_SLACK[precision.dtype] * term_size
            ) & (length > 0)
            if not rejected.any():
                break
            with np.errstate(all="ignore"):
                interpolated = np.nan_to_num(
                    -predicted_change * length / (2 * (actual_change - predicted_change * length)), nan=0.0
                )
            # The last backtrack sets the length to 0, which returns the problem to its starting point.
            factor = interpolated.clip(_MIN_BACKTRACK_FACTOR, _MAX_BACKTRACK_FACTOR) * (attempt < _MAX_BACKTRACKS - 1)
            length = np.where(rejected, length * factor, length)
            trial = np.where((length == 1)[:, None, None], proposal, start + length[:, None, None] * direction)
            trial_penalty = penalty_values(trial, thresholds, kind)
        self._update_quadratic_model(workspace, length, trial - start, workspace.gradient - gradient)

    def _update_quadratic_model(
        self, workspace: Workspace, length: np.ndarray, step: np.ndarray, gradient_change: np.ndarray
    ) -> None:
        """Adapt the damping to a step's `length`, and record the step for a secant update of the curvature."""
        damping = workspace.damping
        workspace.damping = 0.1 * damping
        for b in (length < _SHORT_STEP).nonzero()[0]:
            workspace.damping[b] = min(10 * damping[b] + _MIN_RAISED_DAMPING, _MAX_DAMPING)
        # A curvature that was not summed over the rows comes from Gram matrices, and is exact.
        if self.param_groups[0]["curvature"] == "observed" and workspace.objective.cost.rows:
            workspace.secant = step, gradient_change

    def _check_progress(
        self, workspace: Workspace, kind: NormKind, previous_residual: np.ndarray, stopping: StoppingRule
    ) -> tuple[np.ndarray, StoppingRule]:
        """Return the KKT residual after a step, and the stopping rule to use from now on.

        A stall raises the tolerance, and slow progress discards the curvature so that it is recomputed.
        """
        observed = self.param_groups[0]["curvature"] == "observed"
        residual = self._kkt_residual(workspace, kind, stopping.tolerance)
        if (
            observed
            and workspace.needs_exact_curvature
            and stopping.has_stalled(previous_residual, residual, workspace.steps)
        ):
            workspace.attainable_residual = stopping.attainable_tolerance(residual)
            stopping = replace(stopping, tolerance=workspace.attainable_residual)
            residual = self._kkt_residual(workspace, kind, stopping.tolerance)
        # The first step at a penalty is the longest, so its residual comes mostly from the loss not being quadratic.
        # That residual is no evidence against an approximate curvature.
        is_informative = workspace.steps > 1 or not workspace.curvature_is_approximate
        if not observed or (
            is_informative
            and (residual > np.maximum(_SLOW_RESIDUAL_RATIO * previous_residual, stopping.tolerance)).any()
        ):
            workspace.needs_exact_curvature |= workspace.steps > _MAX_APPROXIMATE_STEPS
            workspace.curvature = None
        return residual, stopping

    def _result(
        self, workspace: Workspace, kind: NormKind, residual: np.ndarray, stopping: StoppingRule
    ) -> SolverResult:
        """Describe the current state of the solve as a `SolverResult`."""
        objective = workspace.objective
        total = workspace.value + penalty_values(workspace.working_coef, workspace.thresholds[workspace.columns], kind)
        if stopping.is_met(residual):
            status = "converged"
        elif stopping.is_unbounded(total, objective.floor):
            status = "unbounded"
        else:
            status = "running" if workspace.steps < self.param_groups[0]["max_steps"] else "max_steps"
        value = float(total[0] + objective.constant[0])
        return SolverResult(status, float(residual.max() / stopping.scale), value, workspace.steps)


def _needs_full_gradient(workspace: Workspace, residual: np.ndarray, tolerance: float) -> bool:
    """Return whether the next evaluation should compute the gradient on every column.

    That gradient is needed at the end, so it is computed if it is cheap or if this step may be the last. The gradient
    is also computed on the first step if each problem has its own curvature, which would have to be recomputed if a
    column entered late.
    """
    objective = workspace.objective
    last_step_ratio = _LAST_STEP_RATIO_QUADRATIC if math.isinf(objective.loss.reach) else _LAST_STEP_RATIO
    is_cheap = objective.cost.entries < _MAX_SMALL_DESIGN_ENTRIES or 2 * len(workspace.columns) > objective.width
    return bool(
        is_cheap or not (workspace.steps or workspace.has_common_set) or residual.max() < last_step_ratio * tolerance
    )
