"""Fits penalized working models on one set of regressors. Every model in torchcal is fitted here."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchcal.data.regressors.standardized import Regressors
from torchcal.errors import ConvergenceError, OverlapError
from torchcal.inference.models import Identity, Model
from torchcal.inference.solving import DEFAULT_TOLERANCE, FailureMessages, Solution, Solve, Subject, only
from torchcal.nn import CheckLoss, SmoothLoss
from torchcal.nn.families import GAUSSIAN, Family
from torchcal.optim import CrossValidation, GroupLasso, Lasso, Objective, QuantileProblem
from torchcal.runtime.sums import RowSums


@dataclass(frozen=True, eq=False)
class Stage:
    """The rows and regressors of one kind of model, and how it is penalized. Vectors follow the design's rows.

    Attributes:
        rule: A penalty λ, or how to cross-validate one. `folds` then has each row's fold.
        free: Regressors to leave unpenalized. If the fit then fails, these are penalized, and `Model.shrunk` is set.
        spared: More regressors to leave unpenalized. If the fit then fails, these are penalized without a warning.
        leverage: Each row's leverage on regressors that were made from the response, if there are any.
        leverage_by_cluster: Whether that leverage is the whole cluster's, and not the row's alone.
        refit: Whether to refit the selected regressors without a penalty.
        centered: Whether a group Lasso has the sum-to-zero constraint.
        may_saturate: Whether a model may have as many unpenalized regressors as rows, as a model of weights may.
    """

    regressors: Regressors
    sample_weight: Tensor
    clusters: Tensor | None
    sums: RowSums
    rule: float | CrossValidation
    folds: Tensor | None
    messages: FailureMessages
    free: Sequence[int] = ()
    spared: Sequence[int] = ()
    leverage: Tensor | None = None
    leverage_by_cluster: bool = False
    refit: bool = False
    centered: bool = False
    may_saturate: bool = False
    tolerance: float = DEFAULT_TOLERANCE

    def _loadings_without(self, free: Sequence[int]) -> np.ndarray:
        loadings = self.regressors.loadings.copy()
        loadings[list(free)] = 0
        return loadings

    def _model(
        self, identity: Identity, family: Family | None, outputs: list[str], solution: Solution, loadings: np.ndarray
    ) -> Model:
        coef, lam, residual, path = solution
        scaling = self.regressors.scaling
        return Model(identity, family, outputs, coef.numpy(), scaling, lam, residual, path, loadings=loadings)

    def constant(self, identity: Identity, outputs: list[str], value: float) -> Model:
        """The model of a response that has one value, which is exact without a solve."""
        coef = np.zeros((len(outputs), self.regressors.design.width))
        coef[:, 0] = value
        return Model(identity, GAUSSIAN, outputs, coef, self.regressors.scaling, np.nan, 0.0, None)

    def fit(
        self,
        identity: Identity,
        outputs: list[str],
        loss: SmoothLoss,
        response: Tensor,
        weight: Tensor | None = None,
        kind: Callable[..., Objective] = Objective,
    ) -> Model:
        """Fit a smooth loss on the stage's rows, in this `kind` of objective. The model has no family yet."""
        objective = kind(
            loss,
            self.regressors.design,
            response,
            weight=weight,
            sample_weight=self.sample_weight,
            folds=self.folds if isinstance(self.rule, CrossValidation) else None,
            process_group=self.sums.group,
        )
        subject = Subject(identity.name, self.regressors.scaling, self.may_saturate, self.messages)

        def solved(free: Sequence[int]) -> Model:
            loadings = self._loadings_without(free)
            solve = Solve(subject, objective, GroupLasso(0.0, loadings, centered=self.centered), self.tolerance)
            return self._model(identity, None, outputs, solve.by(self.rule, refit=self.refit), loadings)

        if self.spared:
            with suppress(OverlapError, ConvergenceError):
                return solved([*self.free, *self.spared])
        if self.free:
            with suppress(OverlapError, ConvergenceError):
                return solved(self.free)
        return replace(solved([]), shrunk=bool(self.free))

    def fit_quantile(self, identity: Identity, quantile: float, response: Tensor, weight: Tensor) -> Model:
        """Fit a weighted quantile regression on the stage's rows."""
        problem = QuantileProblem(
            CheckLoss(quantile),
            self.regressors.design,
            response,
            weight=weight,
            sample_weight=self.sample_weight,
            folds=self.folds,
        )
        loadings = self._loadings_without(self.free)
        penalty, path = Lasso(0.0, loadings), None
        if isinstance(self.rule, CrossValidation):
            path = problem.cross_validate(self.rule, penalty)
            penalty = (
                only(penalty) if path.selected is None else replace(penalty, lam=float(path.lambdas[path.selected]))
            )
        else:
            penalty = replace(penalty, lam=self.rule)
        result = problem.solve(penalty)
        if result.converged and self.refit and penalty.lam:
            penalty = only(penalty, result.coef[0, 1:].numpy() != 0)
            result = problem.solve(penalty)
        if not result.converged:
            raise ConvergenceError(
                f"The model {identity.name} stopped at a duality gap of {result.duality_gap:.1e}. "
                "Give a larger penalty under 'quantile', or fewer regressors."
            )
        solution = result.coef, penalty.lam, result.duality_gap, path
        return self._model(identity, GAUSSIAN, [f"{quantile:.4g}"], solution, loadings)
