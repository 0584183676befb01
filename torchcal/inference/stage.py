"""Fits one working model: tunes its penalty, solves it to the final tolerance, and explains any failure."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors import Regressors, Scaling
from torchcal.errors import ConvergenceError, DataError, OverlapError
from torchcal.nn import CalibrationLoss, CheckLoss, LinearModel, SmoothLoss
from torchcal.optim import CrossValidation, FisherScoring, GroupLasso, Lasso, Objective, Path, QuantileProblem
from torchcal.optim.path import PathSolver
from torchcal.study.study import Part, Study


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted working model.

    Attributes:
        family: An outcome's family, `"propensity"` or `"quantile"`.
        outputs: A name for each output.
        coef: `(outputs, 1 + p)`, for standardized regressors.
        path: The solutions on the way to the penalty. It has fold losses if the penalty was cross-validated.
        arm: The reference arm of a propensity model.
        shrunk: Whether a learned map's leading terms had to be penalized like the others.
    """

    name: str
    family: str
    outputs: list[str]
    coef: np.ndarray
    scaling: Scaling
    penalty: float
    kkt_residual: float
    path: Path | None
    arm: int = 0
    shrunk: bool = False

    @property
    def support(self) -> np.ndarray:
        """The design's columns that are in use, the constant among them."""
        return np.union1d([0], np.flatnonzero(self.coef.any(0)))


class Stage:
    """Fits the models of one kind on one part, all with the same penalty rule and folds.

    Args:
        fixed: Penalties by model name, which replace the rule.
    """

    def __init__(
        self,
        study: Study,
        part: Part,
        name: str,
        fixed: Mapping[str, float] | None = None,
        more: Regressors | None = None,
    ) -> None:
        self.study, self.part, self.name, self.fixed = study, part, name, fixed or {}
        regressors = part.regressors
        if name == "outcome" and part.outcome_factors is not None:
            regressors = replace(regressors, factors=part.outcome_factors)
        elif name == "treatment":
            # Uptake is often nearly certain, so free terms would separate a fold's rows. The weights balance them.
            regressors = replace(regressors, factors=self._with_learned_terms_penalized(regressors.factors))
        self.regressors = regressors.join(part.extras.get(name)).join(more)
        self.rule = study.settings.penalties[name]
        self.folds = study.folds(name, part)
        self.sample_weight = study.sampling.weight[part.rows]

    def _with_learned_terms_penalized(self, factors: np.ndarray) -> np.ndarray:
        factors = factors.copy()
        factors[len(self.study.whole.regressors.factors) : len(self.part.regressors.factors)] = 1
        return factors

    def _model(
        self, name: str, family: str, outputs: list[str], fit: tuple[Tensor, float, float, Path | None]
    ) -> Model:
        coef, lam, residual, path = fit
        return Model(name, family, outputs, coef.numpy(), self.regressors.scaling, lam, residual, path)

    def constant(self, name: str, outputs: list[str], value: float) -> Model:
        """The model of a response that has one value, which is exact without a solve."""
        coef = np.zeros((len(outputs), self.regressors.design.width))
        coef[:, 0] = value
        return self._model(name + self.part.suffix, "gaussian", outputs, (torch.from_numpy(coef), np.nan, 0.0, None))

    def fit(
        self, name: str, family: str, outputs: list[str], loss: SmoothLoss, target: Tensor, weight: Tensor | None = None
    ) -> Model:
        """Fit a smooth loss on the part's rows."""
        name += self.part.suffix
        settings = self.study.settings
        rule = self.fixed.get(name, self.rule)
        objective = Objective(
            loss,
            self.regressors.design,
            target,
            weight=weight,
            sample_weight=self.sample_weight,
            folds=self.folds if isinstance(rule, CrossValidation) else None,
            process_group=self.study.sums.group,
        )
        centered = family == "propensity" and settings.constraint == "sum"

        def solved(factors: np.ndarray) -> Model:
            solve = _Solve(self, name, objective, GroupLasso(0.0, factors, centered=centered))
            coef, lam, residual, path = (
                solve.cross_validated(rule) if isinstance(rule, CrossValidation) else solve.at(rule)
            )
            if settings.refit and lam:
                coef, residual = solve.refit(coef)
            return self._model(name, family, outputs, (coef, lam, residual, path))

        try:
            return solved(self.regressors.factors)
        except (OverlapError, ConvergenceError):
            factors = self._with_learned_terms_penalized(self.regressors.factors)
            if np.array_equal(factors, self.regressors.factors):
                raise
            return replace(solved(factors), shrunk=True)

    def fit_quantile(self, name: str, quantile: float, target: Tensor, weight: Tensor) -> Model:
        """Fit a weighted quantile regression on the part's rows."""
        name += self.part.suffix
        problem = QuantileProblem(
            CheckLoss(quantile),
            self.regressors.design,
            target,
            weight=weight,
            sample_weight=self.sample_weight,
            folds=self.folds,
        )
        penalty, path = Lasso(0.0, self.regressors.factors), None
        if isinstance(self.rule, CrossValidation):
            path = problem.cross_validate(self.rule, penalty)
            penalty = (
                _only(penalty) if path.selected is None else replace(penalty, lam=float(path.lambdas[path.selected]))
            )
        else:
            penalty = replace(penalty, lam=self.rule)
        result = problem.solve(penalty)
        if result.converged and self.study.settings.refit and penalty.lam:
            penalty = _only(penalty, result.coef[0, 1:].numpy() != 0)
            result = problem.solve(penalty)
        if not result.converged:
            raise ConvergenceError(
                f"The model {name} stopped at a duality gap of {result.duality_gap:.1e}. "
                "Give a larger penalty under 'quantile', or fewer regressors."
            )
        return self._model(name, "quantile", [f"{quantile:.4g}"], (result.coef, penalty.lam, result.duality_gap, path))


def _only(penalty: Lasso, selected: np.ndarray | np.bool_ | bool = False) -> Lasso:
    """No penalty on these regressors and on those that never had one. The others are left out."""
    return replace(penalty, lam=0.0, factors=np.where(selected | (np.asarray(penalty.factors) == 0), 0.0, np.inf))


class _Solve:
    def __init__(self, stage: Stage, name: str, objective: Objective, penalty: Lasso) -> None:
        self.stage, self.name, self.objective, self.penalty = stage, name, objective, penalty
        self.whole = objective._without_folds()
        self.tolerance = stage.study.settings.tolerance

    def _solver(self, objective: Objective) -> PathSolver:
        return PathSolver(objective, self.penalty, tolerance=min(1e3 * self.tolerance, 1e-3))

    def _finish(self, start: Tensor | None, penalty: Lasso) -> tuple[Tensor, float, str]:
        """Solve on all the rows, to the final tolerance."""
        model = LinearModel(self.whole.width - 1, self.whole.outputs, device="cpu")
        if start is not None:
            model.coef.data.copy_(start)
        result = FisherScoring(model.parameters(), penalty, tolerance=self.tolerance).solve(self.whole)
        return model.coef.data, result.kkt_residual, result.status

    def cross_validated(self, cv: CrossValidation) -> tuple[Tensor, float, float, Path]:
        solver = self._solver(self.objective)
        path = solver.cross_validate(cv)
        for index in range(-1 if path.selected is None else path.selected, -1, -1):
            lam = float(path.lambdas[index])
            coef, residual, status = self._finish(path.coef[index], replace(self.penalty, lam=lam))
            if status == "converged":
                return coef, lam, residual, replace(path, selected=index)
        # No penalty could be compared, so no penalized regressor is used.
        solver = self._solver(self.whole)
        coef, residual, status = self._finish(solver.coef, _only(self.penalty))
        if not solver.null.converged or status != "converged":
            raise self._failure_of_free_terms(coef)
        return coef, solver.lambda_max, residual, replace(path, selected=None)

    def at(self, lam: float) -> tuple[Tensor, float, float, Path | None]:
        if lam == 0:
            return self._unpenalized()
        solver = self._solver(self.whole)
        path = solver.walk(solver.approach(lam))
        coef = solver.coef
        if path.stopped == "grid":
            coef, residual, status = self._finish(coef, replace(self.penalty, lam=lam))
            if status == "converged":
                return coef, lam, residual, path
        raise self._failure(solver, lam, coef, path.lambdas.tolist())

    def _unpenalized(self) -> tuple[Tensor, float, float, None]:
        self._require_enough_rows(int(np.count_nonzero(self.stage.regressors.scaling.scale)), "penalty=0")
        coef, residual, status = self._finish(None, self.penalty)
        if status == "converged":
            return coef, 0.0, residual, None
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
        coef, residual, status = self._finish(start, _only(self.penalty, selected))
        if status != "converged":
            raise self._error(
                f"The model {self.name} has no fit without a penalty on the {selected.sum()} regressors that it "
                f"selected, chiefly {self._culprits(coef)}. Use refit=False, or a larger penalty."
            )
        return coef, residual

    def _require_enough_rows(self, regressors: int, cause: str) -> None:
        rows = self.whole._fewest_rows()
        if regressors + 1 >= rows > 1 and self.stage.name != "propensity" and regressors:
            raise DataError(
                f"With {cause}, the model {self.name} has {regressors:,} free regressors for {rows:,.0f} rows, and "
                "would fit them exactly. Use a penalty, or fewer regressors."
            )

    @property
    def _calibrating(self) -> bool:
        return isinstance(self.objective.loss, CalibrationLoss)

    @property
    def _error(self) -> type[Exception]:
        # The calibration loss stalls only at the edge of the balance that can be reached.
        return OverlapError if self._calibrating else ConvergenceError

    def _culprits(self, coef: Tensor) -> str:
        """The regressors along which the coefficients ran off."""
        sizes = np.abs(coef.numpy()[:, 1:]).max(0)
        worst = [j for j in np.argsort(-sizes)[:5] if sizes[j] > 0.2 * sizes.max()]
        return ", ".join(repr(self.stage.regressors.scaling.names[j]) for j in worst) or "the intercept"

    def _failure(self, solver: PathSolver, lam: float, coef: Tensor, solved: list[float]) -> Exception:
        """An error that names the regressors along which `coef` ran off, and the smallest penalty that was `solved`."""
        if not solver.null.converged:
            return self._failure_of_free_terms(solver.coef)
        works = 1.01 * min([value for value in solved if value > lam], default=solver.lambda_max)
        advice = " If one arm lacks such rows, among= may still work, or drop those rows." * self._calibrating
        return self._error(
            f"{self._what_failed()} at penalty {lam:g}, chiefly because of {self._culprits(coef)}. "
            f"penalty={{{self.stage.name!r}: {works:.3g}}} works for this model, or leave the penalty to "
            f"cross-validation.{advice}"
        )

    def _failure_of_free_terms(self, coef: Tensor) -> Exception:
        return self._error(
            f"{self._what_failed()} on the regressors that carry no penalty, chiefly {self._culprits(coef)}. "
            "Take them out of unpenalized, or keep only the rows where the arms overlap."
        )

    def _what_failed(self) -> str:
        loss, study = self.objective.loss, self.stage.study
        if not isinstance(loss, CalibrationLoss):
            return f"The model {self.name} found no minimum"
        return f"No weights balance arm {study.labels[loss.arm]!r} of {study.name!r}{self.stage.part.suffix}"
