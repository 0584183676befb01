"""Proximal Fisher scoring with a line search, on a growing working set."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError, require_choice
from torchcal.optim import kernels
from torchcal.optim.objective import Objective
from torchcal.optim.penalties import Lasso
from torchcal.optim.quadratic import minimize_quadratic, penalty_of
from torchcal.optim.workspace import Workspace

_BACKTRACKS = 25
# The square root of the least damping: no gradient this small, relative to its terms, is sure to be resolved.
_COLLINEAR = 3e-6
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
        super().__setstate__(state)
        self._forget()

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

    @torch.inference_mode()
    def step(self, closure: Objective) -> SolverResult:  # type: ignore[override]
        """Take one scoring step, unless the coefficients are optimal already."""
        options = self.param_groups[0]
        space, observed = self._resume(closure), options["curvature"] == "observed"
        kind = self.penalty._norm_kind(closure.outputs)
        noise = 4 * torch.finfo(closure._design.dtype).eps * closure._gradient_size
        scale = max(space.scale, 1e3 * noise, 1e-300)
        rounding = noise if closure._design.dtype == torch.float32 else 50 * noise
        tolerance = max(options["tolerance"] * scale, rounding, space.resolution)

        residual = self._residual(space, kind, tolerance) if space.residual is None else space.residual
        if not residual.max() <= tolerance:
            self._advance(space, kind, residual, tolerance)
            self._write(space.coef)
            space.steps += 1
            before, residual = residual, self._residual(space, kind, tolerance)
            limit = _COLLINEAR * closure._gradient_size
            if observed and space.exact and space.steps > 2 and 0.8 * before.max() < residual.max() <= limit:
                # What is left lies along columns that are collinear but for rounding, as in data kept in float32.
                tolerance = space.resolution = max(tolerance, min(2 * residual.max(), limit))
                residual = self._residual(space, kind, tolerance)
            slow = (residual > np.maximum(0.3 * before, tolerance)).any()
            if slow or not observed:
                space.exact |= space.steps > 4
                space.curvature = None

        space.residual = None if residual.max() <= tolerance else residual
        total = space.value + penalty_of(space.coef, space.thresholds, kind)
        if residual.max() <= tolerance:
            status = "converged"
        elif (total < closure._floor - 1e3 * noise).any():
            status = "unbounded"
        else:
            status = "running" if space.steps < options["max_steps"] else "max_steps"
        return SolverResult(status, float(residual.max() / scale), float(total[0] + closure._constant[0]), space.steps)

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
        if space.penalty is not self.penalty:
            space.penalty, space.thresholds = self.penalty, self.penalty._thresholds(objective.width)
            space.steps, space.exact, space.residual = 0, not self.penalty.lam, None
            if space.coef[:, :, np.isinf(space.thresholds)].any():
                space.coef[:, :, np.isinf(space.thresholds)] = 0
                self._write(space.coef)
                space.evaluate(space.working, everywhere=True)
            elif space.full_gradient is None:
                space.evaluate(space.working, everywhere=True)
        return space

    def _write(self, coef: np.ndarray) -> None:
        parameter = self.param_groups[0]["params"][0]
        rounded = torch.from_numpy(coef).to(parameter.dtype, copy=True).view(parameter.shape)
        parameter.copy_(rounded)
        self._written = rounded.numpy()

    def _residual(self, space: Workspace, kind: int, tolerance: float) -> np.ndarray:
        """Each problem's KKT residual. If it is small on the working set, every column is checked."""
        gaps = space.violations(kind)
        if space.full_gradient is None and gaps.max() <= tolerance:
            space.evaluate(space.working, everywhere=True)
            gaps = space.violations(kind)
        space.admit(gaps, tolerance)
        return gaps.max(1)

    def _advance(self, space: Workspace, kind: int, residual: np.ndarray, tolerance: float) -> None:
        """Solve the quadratic model, and backtrack until every problem's objective has fallen enough."""
        objective, start = space.objective, space.working
        method, reach = self.param_groups[0]["curvature"], objective.loss.reach
        curvature, ridge = space.damped_curvature(method)
        thresholds, gradient, value = space.thresholds[space.columns], space.gradient, space.value
        accuracy = np.maximum(
            0.1 * tolerance, (0.0 if math.isinf(reach) else 2e-2 if not space.steps else 5e-3) * residual
        )
        own = (space.own(start), space.own(gradient), thresholds[space.slots])
        goal = space.spread(
            minimize_quadratic(curvature, ridge, *own, kind, accuracy, reach, residual > 0.1 * tolerance)
        )

        spoilt = ~(np.abs(goal).max((1, 2)) < 1e100)
        goal[spoilt] = start[spoilt]
        direction = goal - start
        penalty = penalty_of(start, thresholds, kind)
        promised = (gradient * direction).sum((1, 2)) + penalty_of(goal, thresholds, kind) - penalty
        terms = np.abs(value) + objective._gradient_size * np.abs(start).max((1, 2)) + np.abs(objective._constant)
        slack = (1e-13 if objective._design.dtype == torch.float64 else 1e-6) * terms
        # The gradient on every column is needed at the end, so ask for it when this step may be the last.
        everywhere = bool(
            objective._grams is not None
            or objective._n_curved * objective.width < _SMALL_DESIGN
            or 2 * len(space.columns) > objective.width
            or residual.max() < (3e3 if math.isinf(reach) else 50) * tolerance
        )
        length, trial = np.where(spoilt, 0.0, 1.0), goal
        for attempt in range(_BACKTRACKS + 1):
            space.evaluate(trial, everywhere=everywhere)
            rise = space.value + penalty_of(trial, thresholds, kind) - value - penalty
            refused = ~(rise <= 1e-4 * length * promised + slack) & (length > 0)
            if not refused.any():
                break
            with np.errstate(all="ignore"):
                parabola = np.nan_to_num(-promised * length / (2 * (rise - promised * length)), nan=0.0)
            length = np.where(refused, length * parabola.clip(0.1, 0.5) * (attempt < _BACKTRACKS - 1), length)
            trial = np.where((length == 1)[:, None, None], goal, start + length[:, None, None] * direction)

        space.damping = np.where(length < 0.3, np.minimum(10 * space.damping + 1e-3, 1e3), 0.1 * space.damping)
        if method == "observed":
            side = curvature.shape[2] * curvature.shape[3]
            step, change = space.own(trial - start), space.own(space.gradient - gradient)
            kernels.secant_update(curvature.reshape(-1, side, side), step.reshape(-1, side), change.reshape(-1, side))
