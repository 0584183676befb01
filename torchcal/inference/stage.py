"""The working models of one kind: their regressors, folds and penalty rule."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Regressors, Scaling
from torchcal.errors import ConvergenceError, OverlapError
from torchcal.inference.solving import Solution, Solve, Subject, only
from torchcal.nn import CalibrationLoss, CheckLoss, SmoothLoss
from torchcal.nn.families import GAUSSIAN, Family
from torchcal.optim import CrossValidation, GroupLasso, Lasso, Objective, Path, QuantileProblem
from torchcal.study.folding import stage_folds
from torchcal.study.part import Part
from torchcal.study.strata import narrowing
from torchcal.study.study import Study


@dataclass(frozen=True)
class Identity:
    """Which of a fit's models this is.

    Attributes:
        name: For printing only.
        stage: Its key in the `penalty` argument.
        arm: The arm that it weights or predicts, or None if the arms share it.
        fold: That of its `Part`.
    """

    name: str
    stage: str
    arm: int | None
    fold: int | None


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted working model.

    Attributes:
        family: What turns its predictors into predictions. None for a propensity model.
        outputs: A name for each output.
        coef: `(outputs, 1 + p)`, for standardized regressors.
        path: The solutions on the way to the penalty. It has fold losses if the penalty was cross-validated.
        shrunk: Whether it had no fit until the learners' free regressors were penalized too.
    """

    identity: Identity
    family: Family | None
    outputs: list[str]
    coef: np.ndarray
    scaling: Scaling
    penalty: float
    kkt_residual: float
    path: Path | None
    shrunk: bool = False

    @property
    def name(self) -> str:
        """For printing."""
        return self.identity.name

    @property
    def support(self) -> np.ndarray:
        """The design's columns that are in use, the constant among them."""
        return np.union1d([0], np.flatnonzero(self.coef.any(0)))


class Stage:
    """Fits the models of one kind on one part, all with the same penalty rule and folds.

    Args:
        fixed: Penalties of some models, which replace the rule.
        more: Regressors to add to the part's.
        spared: Regressors to free besides the learners'. A model that then has no fit goes without, and doesn't warn.
    """

    def __init__(
        self,
        study: Study,
        part: Part,
        name: str,
        fixed: Mapping[Identity, float] | None = None,
        more: Regressors | None = None,
        spared: Sequence[int] = (),
    ) -> None:
        self.study, self.part, self.name, self.fixed = study, part, name, fixed or {}
        self.regressors = part.regressors_for(name).join(more)
        self.free, self.spared = part.free.get(name, []), [*spared]
        self.loadings = self._freeing(self.free + self.spared)
        self.rule = study.settings.penalties[name]
        self.folds = stage_folds(study, name, part)
        self.sample_weight = study.sampling.weight[part.rows]

    def _freeing(self, regressors: list[int]) -> np.ndarray:
        loadings = self.regressors.loadings.copy()
        loadings[regressors] = 0
        return loadings

    def identify(self, name: str, arm: int | None) -> Identity:
        """The identity of one of this stage's models."""
        return Identity(name + self.part.suffix, self.name, arm, self.part.fold)

    def _model(self, identity: Identity, family: Family | None, outputs: list[str], solution: Solution) -> Model:
        coef, lam, residual, path = solution
        return Model(identity, family, outputs, coef.numpy(), self.regressors.scaling, lam, residual, path)

    def constant(self, identity: Identity, outputs: list[str], value: float) -> Model:
        """The model of a response that has one value, which is exact without a solve."""
        coef = np.zeros((len(outputs), self.regressors.design.width))
        coef[:, 0] = value
        return self._model(identity, GAUSSIAN, outputs, (torch.from_numpy(coef), np.nan, 0.0, None))

    def fit(
        self,
        identity: Identity,
        outputs: list[str],
        loss: SmoothLoss,
        response: Tensor,
        weight: Tensor | None = None,
        kind: Callable[..., Objective] = Objective,
    ) -> Model:
        """Fit a smooth loss on the part's rows, in this `kind` of objective. The model has no family yet."""
        settings, rule = self.study.settings, self.fixed.get(identity, self.rule)
        objective = kind(
            loss,
            self.regressors.design,
            response,
            weight=weight,
            sample_weight=self.sample_weight,
            folds=self.folds if isinstance(rule, CrossValidation) else None,
            process_group=self.study.sums.group,
        )
        weighting = self.name == "propensity"
        centered = weighting and settings.constraint == "sum"
        subject = self._subject(identity, loss, weighting)

        def solved(free: list[int]) -> Model:
            penalty = GroupLasso(0.0, self._freeing(free), centered=centered)
            solution = Solve(subject, objective, penalty, settings.tolerance).by(rule, refit=settings.refit)
            return self._model(identity, None, outputs, solution)

        for free in [self.free + self.spared] * bool(self.spared) + [self.free] * bool(self.free):
            with suppress(OverlapError, ConvergenceError):
                return solved(free)
        return replace(solved([]), shrunk=bool(self.free))

    def _subject(self, identity: Identity, loss: SmoothLoss, weighting: bool) -> Subject:
        study, failure, arm = self.study, f"The model {identity.name} found no minimum", None
        if identity.arm is not None and isinstance(loss, CalibrationLoss):
            arm, against = study.labels[identity.arm], " with the target" * (study.population.kind == "target")
            failure = f"No weights balance arm {arm!r} of {study.name!r}{against}{self.part.suffix}"
        return Subject(identity.name, self.name, self.regressors.scaling, failure, weighting, narrowing(study), arm)

    def fit_quantile(self, identity: Identity, quantile: float, response: Tensor, weight: Tensor) -> Model:
        """Fit a weighted quantile regression on the part's rows."""
        problem = QuantileProblem(
            CheckLoss(quantile),
            self.regressors.design,
            response,
            weight=weight,
            sample_weight=self.sample_weight,
            folds=self.folds,
        )
        penalty, path = Lasso(0.0, self.loadings), None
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
                f"The model {identity.name} stopped at a duality gap of {result.duality_gap:.1e}. "
                "Give a larger penalty under 'quantile', or fewer regressors."
            )
        solution = result.coef, penalty.lam, result.duality_gap, path
        return self._model(identity, GAUSSIAN, [f"{quantile:.4g}"], solution)
