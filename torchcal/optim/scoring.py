"""`FisherScoring`: the solver of smooth losses, with the interface of a torch optimizer."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.optim.checkpoints import restore_penalty, serializable_state
from torchcal.optim.objective import Objective
from torchcal.optim.penalties import Lasso
from torchcal.optim.solver import MAX_STEPS, Solver, SolverResult, check_solver_options
from torchcal.runtime.batching import run
from torchcal.runtime.precision import in_full_precision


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
        max_steps: int = MAX_STEPS,
    ) -> None:
        check_solver_options(curvature, tolerance)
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
        """Discard the cached solver, so that the next step starts from the parameter alone."""
        self._solver: Solver | None = None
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
        solver = self._resume_solver(closure)
        result = run(solver.step())
        self._write_parameter(solver.workspace.coef)
        return result

    def _resume_solver(self, objective: Objective) -> Solver:
        """Return the last step's solver, or a new one if the objective or the coefficients have changed."""
        if not isinstance(objective, Objective):
            raise DataError("FisherScoring.step takes a torchcal.optim.Objective in place of a closure.")
        settings = self.param_groups[0]
        parameter = settings["params"][0]
        solver = self._solver
        current = parameter.detach().cpu().numpy()
        is_unchanged = self._written_coef is not None and np.array_equal(current, self._written_coef)
        if solver is None or solver.workspace.objective is not objective or not is_unchanged:
            shape = (objective.batch, objective.outputs, objective.width)
            if parameter.shape not in (shape, shape[1:] if objective.batch == 1 else None):
                raise DataError(
                    f"The model's coefficients have shape {tuple(parameter.shape)}, and this objective needs "
                    f"{shape if objective.batch > 1 else shape[1:]}: (outputs, 1 + regressors), after any batch."
                )
            if not np.isfinite(current).all():
                raise DataError("The model's coefficients hold NaN or infinity. Set them to zero and start again.")
            solver = run(Solver.start(objective, self.penalty, tolerance=settings["tolerance"]))
            run(solver.workspace.start_from(current.astype(np.float64).reshape(shape)))
            self._solver = solver
        solver.penalty, solver.tolerance = self.penalty, settings["tolerance"]
        solver.curvature, solver.max_steps = settings["curvature"], settings["max_steps"]
        return solver

    @torch.inference_mode()
    def _write_parameter(self, coef: np.ndarray) -> None:
        """Copy `coef` to the parameter, and remember the stored values so that outside changes can be detected."""
        parameter = self.param_groups[0]["params"][0]
        rounded = torch.from_numpy(coef.reshape(parameter.shape).copy()).to(parameter.dtype)
        # Writing counts as a change even if the values are the same, and would invalidate the user's autograd graphs.
        if not torch.equal(rounded, parameter.cpu()):
            parameter.copy_(rounded)
        self._written_coef = rounded.numpy()
