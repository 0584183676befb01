"""Proximal Fisher scoring with a line search, on a growing working set."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError, require_choice
from torchcal.optim.checkpoints import plain_state, restored_penalty
from torchcal.optim.objective import Objective
from torchcal.optim.penalties import Kind, Lasso
from torchcal.optim.quadratic import minimize_quadratic, penalty_of
from torchcal.optim.stopping import Stopping
from torchcal.optim.workspace import Workspace
from torchcal.runtime.precision import precise

# A step is taken if it gains this share of what the quadratic model promised (Armijo's rule).
_SUFFICIENT_GAIN = 1e-4
# Each backtrack keeps between a tenth and a half of the length, so this many reach the rounding error.
_BACKTRACKS, _SHORTEST_CUT, _LONGEST_CUT = 25, 0.1, 0.5
# A rise of the objective this small, relative to its terms, is rounding.
_SLACK = {torch.float64: 1e-13, torch.float32: 1e-6}
# The quadratic model is solved to this share of the tolerance, so that its own error doesn't hold up the end.
_INNER_SHARE = 0.1
# Unless the loss is quadratic, a step gains only so much, and these shares of the residual are accurate enough.
_FIRST_FORCING, _FORCING = 2e-2, 5e-3
# A solution this large has overflowed, from a curvature that rounding has spoilt.
_OVERFLOWED = 1e100
# A step cut below this length shows a poor model. Damping then grows tenfold within these limits, or else shrinks.
_SHORT_STEP, _LEAST_DAMPING, _MOST_DAMPING = 0.3, 1e-3, 1e3
# A step that leaves more than this share of the residual had a stale curvature.
_SLOW = 0.3
# A solve that is still slow after this many steps gives up the shortcuts in its curvature.
_STEPS_WITH_SHORTCUTS = 4
# Within these multiples of the tolerance, one more step is likely to be the last: for a quadratic loss, and otherwise.
_LAST_STEP_QUADRATIC, _LAST_STEP = 3e3, 20
# Below this many entries, a pass over every column of a design costs little more than starting one.
_SMALL_DESIGN = 150_000


@dataclass(frozen=True)
class SolverResult:
    """How a solve stands. For a batch of problems it describes the worst.

    Attributes:
        status: `"converged"`; `"running"`; `"unbounded"`, if the objective has no minimum; or `"max_steps"`.
        kkt_residual: The largest violation of the optimality conditions, relative to λ_max. Until the status is
            `"converged"` it may cover only the working set.
        objective: The penalized objective (of the first problem in a batch).
        steps: The scoring steps taken at this penalty.
    """

    status: str
    kkt_residual: float
    objective: float
    steps: int

    @property
    def converged(self) -> bool:
        """Whether the optimality conditions hold on every column, to the tolerance."""
        return self.status == "converged"


class FisherScoring(torch.optim.Optimizer):
    """Minimizes `objective + penalty` over a linear model's coefficients (Xu and Tan 2022, Algorithms 1 and 2).

    Each step solves a penalized quadratic model by block coordinate descent, and searches along the line to its
    solution. The `Objective` takes the place of the closure:

        optimizer = FisherScoring(model.parameters(), penalty=Lasso(0.03))
        while optimizer.step(objective).status == "running":
            pass

    To move along a path, set `optimizer.penalty` and go on stepping.

    Args:
        params: One parameter, `(outputs, 1 + p)` or `(batch, outputs, 1 + p)`, such as a `LinearModel`'s.
        penalty: A `Lasso` or a `GroupLasso`. By default there is none.
        curvature: `"observed"`, the loss's second derivative, reused between steps with secant updates;
            `"expected"`, its expectation under the model; or `"majorized"`, that expectation's largest value in every
            row, as in the paper's equations 32 and 34. They reach the same optimum, in this order of speed.
        tolerance: The KKT residual at which to stop, relative to λ_max. It is raised to what rounding allows.
        max_steps: The steps allowed at one penalty.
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
        self._forget()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # The inherited method imports torch's compiler, which would add seconds to a process's first fit.
        given = param_group["params"]
        params = [given] if isinstance(given, Tensor) else list(given)
        if self.param_groups or len(params) != 1 or not isinstance(params[0], Tensor):
            raise DataError("FisherScoring takes one parameter: pass the parameters of a torchcal.nn.LinearModel.")
        self.param_groups.append(self.defaults | param_group | {"params": params})

    def _forget(self) -> None:
        self._workspace: Workspace | None = None
        self._written: np.ndarray | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # load_state_dict ends here too.
        super().__setstate__(state)
        self.penalty = restored_penalty(self.penalty)
        self._forget()

    def state_dict(self) -> dict[str, Any]:
        """The settings and the penalty, as plain values and tensors."""
        return plain_state(super().state_dict())

    @property
    def penalty(self) -> Lasso:
        """The penalty that the next step will use."""
        return self.param_groups[0]["penalty"]

    @penalty.setter
    def penalty(self, penalty: Lasso) -> None:
        self.param_groups[0]["penalty"] = penalty

    def solve(self, objective: Objective) -> SolverResult:
        """Step until the status is no longer `"running"`."""
        while (result := self.step(objective)).status == "running":
            pass
        return result

    @precise
    def step(self, closure: Objective) -> SolverResult:  # type: ignore[override]
        """Take one scoring step, unless the coefficients are optimal already."""
        return self._advance(closure, lambda: True)

    @torch.inference_mode()
    def _advance(self, objective: Objective, enough: Callable[[], bool] = lambda: False) -> SolverResult:
        """Step until the solve is over, or has gone far `enough`. The parameter is read and written once."""
        space, kind = self._resume(objective), self.penalty._norm_kind(objective.outputs)
        steps = space.steps
        while (result := self._iterate(space, kind)).status == "running" and not enough():
            pass
        if space.steps > steps:
            self._write(space.coef)
        return result

    def _iterate(self, space: Workspace, kind: Kind) -> SolverResult:
        relative = self.param_groups[0]["tolerance"]
        stopping = Stopping.of(space.objective.precision, space.scale, relative, space.resolution)
        residual = self._residual(space, kind, stopping.tolerance) if space.residual is None else space.residual
        if not stopping.met(residual):
            goal = self._minimize_model(space, kind, residual, stopping.tolerance)
            self._search_line(space, kind, goal, everywhere=_wants_every_gradient(space, residual, stopping.tolerance))
            space.steps += 1
            residual, stopping = self._review(space, kind, residual, stopping)
        space.residual = None if stopping.met(residual) else residual
        return self._result(space, kind, residual, stopping)

    def _resume(self, objective: Objective) -> Workspace:
        """Pick up the last step's work, if the objective and the coefficients are as it left them."""
        if not isinstance(objective, Objective):
            raise DataError("FisherScoring.step takes a torchcal.optim.Objective in place of a closure.")
        parameter = self.param_groups[0]["params"][0]
        space, current = self._workspace, parameter.detach().cpu().numpy()
        if space is None or space.objective is not objective or not np.array_equal(current, self._written):  # type: ignore[arg-type]
            shape = (objective.batch, objective.outputs, objective.width)
            if parameter.shape not in (shape, shape[1:] if objective.batch == 1 else None):
                raise DataError(
                    f"The model's coefficients have shape {tuple(parameter.shape)}, and this objective needs "
                    f"{shape if objective.batch > 1 else shape[1:]}: (outputs, 1 + regressors), after any batch."
                )
            if not np.isfinite(current).all():
                raise DataError("The model's coefficients hold NaN or infinity. Set them to zero and start again.")
            coef = current.astype(np.float64).reshape(shape)
            space = self._workspace = Workspace(objective, coef, self.penalty._norm_kind(objective.outputs))
            self._write(space.coef)
        if space.penalty is not self.penalty and space.change_penalty(self.penalty):
            self._write(space.coef)
        return space

    def _write(self, coef: np.ndarray) -> None:
        parameter = self.param_groups[0]["params"][0]
        rounded = torch.from_numpy(coef.reshape(parameter.shape).copy()).to(parameter.dtype)
        parameter.copy_(rounded)
        self._written = rounded.numpy()

    def _residual(self, space: Workspace, kind: Kind, tolerance: float) -> np.ndarray:
        """Each problem's KKT residual. If it is small on the working set, every column is checked."""
        gaps = space.violations(kind)
        if space.full_gradient is None and gaps.max() <= tolerance:
            space.evaluate(space.working, everywhere=True)
            gaps = space.violations(kind)
        space.admit(gaps, kind, tolerance)
        return gaps.max(1)

    def _minimize_model(self, space: Workspace, kind: Kind, residual: np.ndarray, tolerance: float) -> np.ndarray:
        """The minimum of the penalized quadratic model of the loss, on the working sets."""
        reach = space.objective.loss.reach
        curvature, ridge = space.damped_curvature(self.param_groups[0]["curvature"])
        forcing = 0.0 if math.isinf(reach) else _FORCING if space.steps else _FIRST_FORCING
        finest = _INNER_SHARE * tolerance
        own = (space.own(space.working), space.own(space.gradient), space.thresholds[space.columns][space.slots])
        accuracy = np.maximum(finest, forcing * residual)
        return space.spread(minimize_quadratic(curvature, ridge, *own, kind, accuracy, reach, residual > finest))

    def _search_line(self, space: Workspace, kind: Kind, goal: np.ndarray, *, everywhere: bool) -> None:
        """Move towards `goal`, backtracking until every problem's objective has fallen enough."""
        objective, start = space.objective, space.working
        thresholds, gradient, value = space.thresholds[space.columns], space.gradient, space.value
        spoilt = ~(np.abs(goal).max((1, 2)) < _OVERFLOWED)
        goal[spoilt] = start[spoilt]
        direction = goal - start
        penalty, proposed = penalty_of(start, thresholds, kind), penalty_of(goal, thresholds, kind)
        promised = (gradient * direction).sum((1, 2)) + proposed - penalty
        precision = objective.precision
        terms = np.abs(value) + precision.gradient_size * np.abs(start).max((1, 2)) + np.abs(objective.constant)
        length, trial = np.where(spoilt, 0.0, 1.0), goal
        for attempt in range(_BACKTRACKS + 1):
            space.evaluate(trial, everywhere=everywhere)
            rise = space.value + proposed - value - penalty
            refused = ~(rise <= _SUFFICIENT_GAIN * length * promised + _SLACK[precision.dtype] * terms) & (length > 0)
            if not refused.any():
                break
            with np.errstate(all="ignore"):
                parabola = np.nan_to_num(-promised * length / (2 * (rise - promised * length)), nan=0.0)
            cut = parabola.clip(_SHORTEST_CUT, _LONGEST_CUT) * (attempt < _BACKTRACKS - 1)
            length = np.where(refused, length * cut, length)
            trial = np.where((length == 1)[:, None, None], goal, start + length[:, None, None] * direction)
            proposed = penalty_of(trial, thresholds, kind)
        self._mend_model(space, length, trial - start, space.gradient - gradient)

    def _mend_model(self, space: Workspace, length: np.ndarray, step: np.ndarray, change: np.ndarray) -> None:
        """Fit the damping to a step's `length`, and the curvature to the `change` that it made in the gradient."""
        damping, space.damping = space.damping, 0.1 * space.damping
        for b in (length < _SHORT_STEP).nonzero()[0]:
            space.damping[b] = min(10 * damping[b] + _LEAST_DAMPING, _MOST_DAMPING)
        # A curvature that was not summed over the rows comes from Gram matrices, and is exact.
        if self.param_groups[0]["curvature"] == "observed" and space.objective.cost.rows:
            space.secant = step, change

    def _review(
        self, space: Workspace, kind: Kind, before: np.ndarray, stopping: Stopping
    ) -> tuple[np.ndarray, Stopping]:
        """The residual after a step. A stall raises the tolerance, and slow progress renews the curvature."""
        observed = self.param_groups[0]["curvature"] == "observed"
        residual = self._residual(space, kind, stopping.tolerance)
        if observed and space.exact and stopping.stalled(before, residual, space.steps):
            space.resolution = stopping.resolution(residual)
            stopping = replace(stopping, tolerance=space.resolution)
            residual = self._residual(space, kind, stopping.tolerance)
        # The first step at a penalty is the longest, so what it leaves is mostly the loss's own bend.
        judged = space.steps > 1 or not space.rough
        if not observed or (judged and (residual > np.maximum(_SLOW * before, stopping.tolerance)).any()):
            space.exact |= space.steps > _STEPS_WITH_SHORTCUTS
            space.curvature = None
        return residual, stopping

    def _result(self, space: Workspace, kind: Kind, residual: np.ndarray, stopping: Stopping) -> SolverResult:
        objective = space.objective
        total = space.value + penalty_of(space.working, space.thresholds[space.columns], kind)
        if stopping.met(residual):
            status = "converged"
        elif stopping.unbounded(total, objective.floor):
            status = "unbounded"
        else:
            status = "running" if space.steps < self.param_groups[0]["max_steps"] else "max_steps"
        value = float(total[0] + objective.constant[0])
        return SolverResult(status, float(residual.max() / stopping.scale), value, space.steps)


def _wants_every_gradient(space: Workspace, residual: np.ndarray, tolerance: float) -> bool:
    """The gradient on every column is needed at the end, so ask for it if it is cheap or this step may be the last.

    It is also asked for early if each problem has a curvature of its own, which a late column would make it sum again.
    """
    objective = space.objective
    near = _LAST_STEP_QUADRATIC if math.isinf(objective.loss.reach) else _LAST_STEP
    cheap = objective.cost.entries < _SMALL_DESIGN or 2 * len(space.columns) > objective.width
    return bool(cheap or not (space.steps or space.common) or residual.max() < near * tolerance)
