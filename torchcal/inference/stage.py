"""The working models of one kind: their regressors, folds and penalty rule."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Regressors, Scaling
from torchcal.errors import ConvergenceError, OverlapError
from torchcal.inference.solving import Solve, Subject, only
from torchcal.nn import CalibrationLoss, CheckLoss, SmoothLoss
from torchcal.optim import CrossValidation, GroupLasso, Lasso, Objective, Path, QuantileProblem
from torchcal.study.folding import stage_folds
from torchcal.study.part import Part
from torchcal.study.study import Study


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted working model.

    Attributes:
        family: An outcome's family, `"propensity"` or `"quantile"`.
        outputs: A name for each output.
        coef: `(outputs, 1 + p)`, for standardized regressors.
        path: The solutions on the way to the penalty. It has fold losses if the penalty was cross-validated.
        arm: The reference arm of a propensity model.
        shrunk: Whether it had to fall back on its regressors' second set of penalty factors.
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
        self.regressors = part.regressors_for(name).join(more)
        self.rule = study.settings.penalties[name]
        self.folds = stage_folds(study, name, part)
        self.sample_weight = study.sampling.weight[part.rows]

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
        subject = Subject(name, self.name, self.regressors.scaling, self._failure(name, loss), family == "propensity")
        *preferred, last = self.regressors.attempts()

        def solved(factors: np.ndarray) -> Model:
            solve = Solve(subject, objective, GroupLasso(0.0, factors, centered=centered), settings.tolerance)
            return self._model(name, family, outputs, solve.by(rule, refit=settings.refit))

        for factors in preferred:
            with suppress(OverlapError, ConvergenceError):
                return solved(factors)
        return replace(solved(last), shrunk=bool(preferred))

    def _failure(self, name: str, loss: SmoothLoss) -> str:
        if not isinstance(loss, CalibrationLoss):
            return f"The model {name} found no minimum"
        return f"No weights balance arm {self.study.labels[loss.arm]!r} of {self.study.name!r}{self.part.suffix}"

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
                only(penalty) if path.selected is None else replace(penalty, lam=float(path.lambdas[path.selected]))
            )
        else:
            penalty = replace(penalty, lam=self.rule)
        result = problem.solve(penalty)
        if result.converged and self.study.settings.refit and penalty.lam:
            penalty = only(penalty, result.coef[0, 1:].numpy() != 0)
            result = problem.solve(penalty)
        if not result.converged:
            raise ConvergenceError(
                f"The model {name} stopped at a duality gap of {result.duality_gap:.1e}. "
                "Give a larger penalty under 'quantile', or fewer regressors."
            )
        return self._model(name, "quantile", [f"{quantile:.4g}"], (result.coef, penalty.lam, result.duality_gap, path))
