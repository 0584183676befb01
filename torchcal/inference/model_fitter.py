"""Fits penalized models on one set of regressors. Every model in torchcal is fitted here."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchcal.data.regressors.standardized import Regressors
from torchcal.errors import ConvergenceError, OverlapError
from torchcal.inference.models import Model, ModelId
from torchcal.inference.solving import (
    DEFAULT_TOLERANCE,
    FailureMessages,
    ModelContext,
    ModelSolver,
    Solution,
    restrict_to_unpenalized,
)
from torchcal.nn import CheckLoss, SmoothLoss
from torchcal.nn.families import GAUSSIAN, Family
from torchcal.optim import CrossValidation, GroupLasso, Lasso, Objective, QuantileProblem
from torchcal.optim.block_cache import MAX_COPY_SHARE
from torchcal.runtime.batching import choose_batch_size
from torchcal.runtime.sums import RowSums

# Implementation detail: while a model is being solved, it holds about this many numbers for each row and output.
_NUMBERS_PER_ROW_AND_OUTPUT = 10


@dataclass(frozen=True, eq=False)
class ModelFitter:
    """Fits one type of model, with given rows, regressors and penalty. Vectors are in the order of the design's rows.

    Attributes:
        regressors: The standardized regressors, with their penalty factors.
        sample_weight: Each row's sample weight.
        clusters: Each row's cluster, or None.
        sums: Adds sums over rows across processes.
        penalty_rule: A penalty λ, or how to cross-validate one.
        folds: Each row's fold, if the penalty is cross-validated.
        messages: The text of the errors for a model that can't be fitted.
        unpenalized: Regressors to leave unpenalized. If the fit then fails, they are penalized, and
            `Model.used_fallback_penalty` is set, which leads to a warning.
        unpenalized_if_possible: More regressors to leave unpenalized. If the fit then fails, they are penalized without
            a warning.
        leverage: Each row's leverage on regressors that were made from the response, if there are any.
        leverage_by_cluster: Whether that leverage is the whole cluster's, and not the row's alone.
        refit: Whether to refit the selected regressors without a penalty.
        centered: Whether a group Lasso has the sum-to-zero constraint.
        may_saturate: Whether a model may have as many unpenalized regressors as rows, as a model of weights may.
        tolerance: The largest KKT residual of a final solution.
    """

    regressors: Regressors
    sample_weight: Tensor
    clusters: Tensor | None
    sums: RowSums
    penalty_rule: float | CrossValidation
    folds: Tensor | None
    messages: FailureMessages
    unpenalized: Sequence[int] = ()
    unpenalized_if_possible: Sequence[int] = ()
    leverage: Tensor | None = None
    leverage_by_cluster: bool = False
    refit: bool = False
    centered: bool = False
    may_saturate: bool = False
    tolerance: float = DEFAULT_TOLERANCE

    def with_fixed_penalty(self, model_id: ModelId, fixed_penalties: Mapping[ModelId, float]) -> "ModelFitter":
        """Return the fitter with a model's penalty from `fixed_penalties`, if the mapping has that model."""
        return replace(self, penalty_rule=fixed_penalties.get(model_id, self.penalty_rule))

    def batch_size(self, n_outputs: int) -> int:
        """Return how many models with this many outputs to solve at once on these rows."""
        design = self.regressors.design
        numbers_per_row = _NUMBERS_PER_ROW_AND_OUTPUT * n_outputs + MAX_COPY_SHARE * design.entries_per_row()
        return choose_batch_size(
            design.device, self.sums, int(design.n_rows * numbers_per_row) * design.sum_dtype.itemsize
        )

    def _penalty_factors(self, unpenalized: Sequence[int]) -> np.ndarray:
        """The regressors' penalty factors, with 0 for the `unpenalized` ones."""
        penalty_factors = self.regressors.penalty_factors.copy()
        penalty_factors[list(unpenalized)] = 0
        return penalty_factors

    def _make_model(
        self,
        model_id: ModelId,
        family: Family | None,
        outputs: list[str],
        solution: Solution,
        penalty_factors: np.ndarray,
    ) -> Model:
        """The record of a model, from its solution."""
        coef, lam, residual, path = solution
        scaling = self.regressors.scaling
        return Model(
            model_id, family, outputs, coef.numpy(), scaling, lam, residual, path, penalty_factors=penalty_factors
        )

    def constant_model(self, model_id: ModelId, outputs: list[str], value: float) -> Model:
        """Return the model of a response that has only one value, which is exact and needs no solver."""
        coef = np.zeros((len(outputs), self.regressors.design.width))
        coef[:, 0] = value
        return Model(model_id, GAUSSIAN, outputs, coef, self.regressors.scaling, np.nan, 0.0, None)

    async def fit(
        self,
        model_id: ModelId,
        outputs: list[str],
        loss: SmoothLoss,
        response: Tensor,
        weight: Tensor | None = None,
        make_objective: Callable[..., Objective] = Objective,
    ) -> Model:
        """Fit a smooth loss, in the objective that `make_objective` builds. The returned model has no family yet."""
        objective = make_objective(
            loss,
            self.regressors.design,
            response,
            weight=weight,
            sample_weight=self.sample_weight,
            folds=self.folds if isinstance(self.penalty_rule, CrossValidation) else None,
            process_group=self.sums.group,
        )
        context = ModelContext(model_id.name, self.regressors.scaling, self.may_saturate, self.messages)

        async def fit_with(unpenalized: Sequence[int]) -> Model:
            penalty_factors = self._penalty_factors(unpenalized)
            solver = ModelSolver(
                context, objective, GroupLasso(0.0, penalty_factors, centered=self.centered), self.tolerance
            )
            return self._make_model(
                model_id, None, outputs, await solver.solve(self.penalty_rule, refit=self.refit), penalty_factors
            )

        if self.unpenalized_if_possible:
            with suppress(OverlapError, ConvergenceError):
                return await fit_with([*self.unpenalized, *self.unpenalized_if_possible])
        if self.unpenalized:
            with suppress(OverlapError, ConvergenceError):
                return await fit_with(self.unpenalized)
        return replace(await fit_with([]), used_fallback_penalty=bool(self.unpenalized))

    def fit_quantile(
        self, model_id: ModelId, quantile: float, response: Tensor, weight: Tensor
    ) -> tuple[Model, Tensor]:
        """Fit a weighted quantile regression on the fitter's rows. Returns the model and its `row_slopes` `(n,)`."""
        problem = QuantileProblem(
            CheckLoss(quantile),
            self.regressors.design,
            response,
            weight=weight,
            sample_weight=self.sample_weight,
            folds=self.folds,
        )
        penalty_factors = self._penalty_factors(self.unpenalized)
        penalty = Lasso(0.0, penalty_factors)
        path = None
        if isinstance(self.penalty_rule, CrossValidation):
            path = problem.cross_validate(self.penalty_rule, penalty)
            penalty = (
                restrict_to_unpenalized(penalty)
                if path.selected is None
                else replace(penalty, lam=float(path.lambdas[path.selected]))
            )
        else:
            penalty = replace(penalty, lam=self.penalty_rule)
        result = problem.solve(penalty)
        if result.converged and self.refit and penalty.lam:
            penalty = restrict_to_unpenalized(penalty, result.coef[0, 1:].numpy() != 0)
            result = problem.solve(penalty)
        if not result.converged:
            raise ConvergenceError(
                f"The model {model_id.name} did not converge: it stopped at a duality gap of "
                f"{result.duality_gap:.1e}. Give a larger penalty under the key 'quantile', or use fewer regressors."
            )
        solution = result.coef, penalty.lam, result.duality_gap, path
        assert result.row_slopes is not None
        return self._make_model(model_id, GAUSSIAN, [f"{quantile:.4g}"], solution, penalty_factors), result.row_slopes
