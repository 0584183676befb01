"""Solves one smooth model: tunes its penalty, reaches the final tolerance, and explains any failure."""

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
from torchcal.errors import ConvergenceError, DataError, OverlapError, TorchcalError, either, offered
from torchcal.nn import LinearModel
from torchcal.optim import CrossValidation, FisherScoring, Lasso, Objective, Path
from torchcal.optim.path import PathSolver
from torchcal.optim.riesz import RieszObjective

DEFAULT_TOLERANCE, LOOSEST_TOLERANCE = 1e-7, 1e-3
# A solve on its way to infinity moves some row's linear predictor by about 1 in a step, and so ends far beyond this.
_RUN_OFF = 20.0
# Coefficients, their λ and KKT residual, and the path to them.
Solution = tuple[Tensor, float, float, Path | None]


@dataclass(frozen=True)
class FailureMessages:
    """The text of the errors for a model that can't be fitted, suggesting only arguments that the user's call has.

    Attributes:
        overlap_remedy: What to do if poor overlap leaves the loss with no minimum, as a clause.
        no_weights: How the sentence starts if a calibration loss has no minimum.
        penalty_key: The model's key in the `penalty` argument, or None if that argument is the model's own penalty.
        keywords: Which of the keywords `tolerance` and `unpenalized` the user's call takes.
        offers: More remedies for a calibration loss with no minimum, by option, as `errors.offered` takes them.
    """

    overlap_remedy: str
    no_weights: str = "The calibration loss has no minimum, so no weights on the source rows balance the regressors"
    penalty_key: str | None = None
    keywords: tuple[str, ...] = ()
    offers: Mapping[str, str] = field(default_factory=dict)


class Subject(NamedTuple):
    """The model that a solve is for. See `Stage` for `may_saturate`."""

    name: str
    scaling: Scaling
    may_saturate: bool
    messages: FailureMessages


def read_penalty(value: Any) -> float | CrossValidation:
    """Check one model's `penalty`. None stands for the default cross-validation."""
    if value is None or isinstance(value, CrossValidation):
        return value or CrossValidation()
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise DataError(f"penalty has {value!r}. Give a finite number, 0 or more, or a torchcal.CrossValidation().")
    return float(value)


def only(penalty: Lasso, selected: np.ndarray | np.bool_ | bool = False) -> Lasso:
    """No penalty on these regressors and on those that never had one. The others are left out."""
    return replace(penalty, lam=0.0, factors=np.where(selected | (np.asarray(penalty.factors) == 0), 0.0, np.inf))


def _ended_at(path: Path, index: int, status: str) -> Path:
    """A path whose solve at `index` fell short of the final tolerance. It is then judged like any that ends early."""
    assert path.fold_losses is not None
    kept = {name: getattr(path, name)[:index] for name in ("lambdas", "coef", "kkt_residuals", "fold_losses")}
    return replace(path, **kept, stopped=status)


class Solve:
    """One objective under one kind of penalty."""

    def __init__(self, subject: Subject, objective: Objective, penalty: Lasso, tolerance: float) -> None:
        self.subject, self.objective, self.penalty, self.tolerance = subject, objective, penalty, tolerance

    @cached_property
    def whole(self) -> Objective:
        """The problem on all the rows. It is split off late, so that it inherits what the folds' path has summed."""
        return self.objective.without_folds()

    def by(self, rule: float | CrossValidation, *, refit: bool) -> Solution:
        """The solution at a given λ, or at the one that cross-validation selects."""
        coef, lam, residual, path = self.cross_validated(rule) if isinstance(rule, CrossValidation) else self.at(rule)
        if refit and lam:
            coef, residual = self.refit(coef)
        return coef, lam, residual, path

    def _solver(self, objective: Objective) -> PathSolver:
        return PathSolver(objective, self.penalty, tolerance=min(1e3 * self.tolerance, 1e-3))

    def _finish(self, start: Tensor | None, penalty: Lasso) -> tuple[Tensor, float, str]:
        """Solve on all the rows, to the final tolerance."""
        model = LinearModel(self.whole.width - 1, self.whole.outputs, device="cpu")
        if start is not None:
            model.coef.data.copy_(start)
        result = FisherScoring(model.parameters(), penalty, tolerance=self.tolerance).solve(self.whole)
        return model.coef.data, result.kkt_residual, result.status

    def cross_validated(self, cv: CrossValidation) -> Solution:
        solver = self._solver(self.objective)
        path = solver.cross_validate(cv)
        for index in range(-1 if path.selected is None else path.selected, -1, -1):
            lam = float(path.lambdas[index])
            coef, residual, status = self._finish(path.coef[index], replace(self.penalty, lam=lam))
            if status == "converged":
                return coef, lam, residual, replace(path, selected=index)
            path = _ended_at(path, index, "unbounded" if self._has_run_off(coef) else status)
        # No penalty could be compared, so no penalized regressor is used.
        solver = self._solver(self.whole)
        coef, residual, status = self._finish(solver.coef, only(self.penalty))
        if not solver.null.converged or status != "converged":
            self._require_run_off(coef, status if solver.null.converged else solver.null.status)
            raise self._failure_of_free_terms(coef)
        return coef, solver.lambda_max, residual, replace(path, selected=None)

    def at(self, lam: float) -> Solution:
        if lam == 0:
            return self._unpenalized()
        solver = self._solver(self.whole)
        path = solver.walk(solver.approach(lam))
        coef, status = solver.coef, path.stopped
        if status == "grid":
            coef, residual, status = self._finish(coef, replace(self.penalty, lam=lam))
            if status == "converged":
                return coef, lam, residual, path
        self._require_run_off(coef, status)
        raise self._failure(solver, lam, coef, path.lambdas.tolist())

    def _unpenalized(self) -> Solution:
        self._require_enough_rows(int(np.count_nonzero(self.subject.scaling.scale)), "penalty=0")
        coef, residual, status = self._finish(None, self.penalty)
        if status == "converged":
            return coef, 0.0, residual, None
        self._require_run_off(coef, status)
        # Look for a penalty that works, but only for as long as the solves are quick.
        solver, solved = self._solver(self.whole), []
        for lam in solver.approach(0.0)[:-1] if solver.null.converged else []:
            if np.count_nonzero(solver.coef.numpy().any(0)) > 50 or not solver.move_to(lam).converged:
                break
            solved.append(lam)
        raise self._failure(solver, 0.0, coef, solved)

    def refit(self, start: Tensor) -> tuple[Tensor, float]:
        selected = start[:, 1:].numpy().any(0)
        self._require_enough_rows(int(selected.sum()), "refit=True")
        coef, residual, status = self._finish(start, only(self.penalty, selected))
        if status != "converged":
            self._require_run_off(coef, status)
            raise self._error(
                f"The model {self.subject.name} has no fit without a penalty on the {selected.sum()} regressors "
                f"that it selected, chiefly {self._culprits(coef)}. Use refit=False, or a larger penalty."
            )
        return coef, residual

    def _require_run_off(self, coef: Tensor, status: str) -> None:
        """Raise if a solve that failed at `coef` merely stalled, since that says nothing about the data."""
        if status == "unbounded" or self._has_run_off(coef):
            return
        can_loosen = "tolerance" in self.subject.messages.keywords and self.tolerance < LOOSEST_TOLERANCE
        remedy = either(
            "use dtype=torch.float64" if self.whole.precision.dtype == torch.float32 else "",
            "use a larger tolerance" if can_loosen else "",
            "drop some such regressors",
        )
        raise ConvergenceError(
            f"The solver stalled short of tolerance={self.tolerance:g} in the model {self.subject.name}, with no sign "
            "that the model lacks a fit. The likely cause is rounding, or regressors that are nearly collinear. "
            + remedy
        )

    def _has_run_off(self, coef: Tensor) -> bool:
        # A quadratic loss's predictor has the response's units, so its size says nothing.
        quadratic = math.isinf(self.whole.loss.reach)
        return not quadratic and not self.whole.largest_predictor(coef.numpy()) < _RUN_OFF

    def _require_enough_rows(self, regressors: int, cause: str) -> None:
        rows = self.whole.fewest_rows()
        if regressors + 1 >= rows > 1 and not self.subject.may_saturate and regressors:
            raise DataError(
                f"With {cause}, the model {self.subject.name} has {regressors:,} free regressors for {rows:,.0f} "
                "rows, and would fit them exactly. Use a penalty, or fewer regressors."
            )

    @property
    def _calibrating(self) -> bool:
        return isinstance(self.objective, RieszObjective)

    @property
    def _no_minimum(self) -> str:
        subject = self.subject
        return subject.messages.no_weights if self._calibrating else f"The model {subject.name} found no minimum"

    @property
    def _error(self) -> type[TorchcalError]:
        # The calibration loss runs off only at the edge of the balance that can be reached.
        return OverlapError if self._calibrating else ConvergenceError

    def _culprits(self, coef: Tensor) -> str:
        """The regressors along which the coefficients ran off."""
        sizes = np.abs(coef.numpy()[:, 1:]).max(0)
        worst = [j for j in np.argsort(-sizes)[:5] if sizes[j] > 0.2 * sizes.max()]
        return ", ".join(repr(self.subject.scaling.names[j]) for j in worst) or "the intercept"

    def _failure(self, solver: PathSolver, lam: float, coef: Tensor, solved: list[float]) -> Exception:
        """An error that names the regressors along which `coef` ran off, and the smallest penalty that was `solved`."""
        if not solver.null.converged:
            return self._failure_of_free_terms(solver.coef)
        works = 1.01 * min([value for value in solved if value > lam], default=solver.lambda_max)
        messages = self.subject.messages
        argument = f"{works:.3g}" if messages.penalty_key is None else f"{{{messages.penalty_key!r}: {works:.3g}}}"
        error = self._error(
            f"{self._no_minimum} at penalty {lam:g}, chiefly because of {self._culprits(coef)}. "
            f"Leave the penalty to cross-validation{f', or {messages.overlap_remedy}' if self._calibrating else ''}. "
            f"penalty={argument} works for this model, though another may need more."
        )
        for option, remedy in messages.offers.items():
            offered(error, option, remedy)
        return error

    def _failure_of_free_terms(self, coef: Tensor) -> Exception:
        messages = self.subject.messages
        remedy = either(
            "take them out of unpenalized=" if "unpenalized" in messages.keywords else "", messages.overlap_remedy
        )
        return self._error(
            f"{self._no_minimum} on the regressors that carry no penalty, chiefly {self._culprits(coef)}. {remedy}"
        )
