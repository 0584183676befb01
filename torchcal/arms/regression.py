"""Step two of a fit: the regressions within each arm, and the terms that they contribute to the AIPW scores.

Under the calibrated method, an arm has one weighted regression for each target group, a set of strata that the arm is
weighted to represent.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter, make_model_id
from torchcal.data.regressors.prediction import linear_predictors
from torchcal.data.regressors.row_readers import RowReader
from torchcal.data.regressors.standardized import Regressors
from torchcal.inference.debiasing import ScoreTerms, score_terms
from torchcal.inference.model_fitter import ModelFitter
from torchcal.inference.models import Model, ModelId
from torchcal.inference.regression import (
    WeightedFit,
    inverse_link,
    pad_to_all_rows,
    solve_regression,
    summarize_response,
)
from torchcal.inference.variance import HatMatrix, VarianceAdjustment
from torchcal.nn.families import Family
from torchcal.nn.losses import as_columns
from torchcal.runtime.batching import gather, run
from torchcal.runtime.indexing import index_tensor, select_columns, sum_columns
from torchcal.study.data_split import DataSplit
from torchcal.study.strata import Strata


class ArmFit(NamedTuple):
    """One arm's regression on one data split, with an output for each of `other_strata` or one output for them all."""

    data_split: DataSplit
    arm: int
    other_strata: list[int]
    fit: WeightedFit

    @property
    def matrix_index(self) -> tuple[Tensor, Tensor]:
        """The index into a matrix `(n, K)` that selects the arm's rows and the columns of `other_strata`."""
        return self.data_split.rows[self.fit.rows, None], index_tensor(self.other_strata, self.data_split.rows.device)


@dataclass(frozen=True, eq=False)
class ArmRegressions:
    """Every arm's regression of one response.

    A response is `(n,)`, or `(n, K)` if it differs between target groups.
    """

    fitter: ArmFitter
    fits: list[ArmFit]

    @property
    def models(self) -> list[Model]:
        """The fitted models, each listed once even if several arms share it."""
        return list(dict.fromkeys(arm_fit.fit.model for arm_fit in self.fits))

    def predictions(self) -> tuple[Tensor, Tensor]:
        """Return each row's counterfactual and observed-arm predictions, both `(n, K)`.

        Column t of the first is the prediction under arm t, for the rows that arm t represents. Column k of the second
        is the prediction under the row's own arm, from the regression that represents stratum k.
        """
        mu_counterfactual, mu_observed = self.fitter.zeros(), self.fitter.zeros()
        for arm_fit in self.fits:
            data_split = arm_fit.data_split
            means = arm_fit.fit.predict().expand(-1, len(arm_fit.other_strata))
            mu_observed[arm_fit.matrix_index] = means[arm_fit.fit.rows]
            for output, k in enumerate(arm_fit.other_strata):
                mu_counterfactual[data_split.rows[data_split.stratum_slice(k)], arm_fit.arm] = means[
                    data_split.stratum_slice(k), output
                ]
        return mu_counterfactual, mu_observed

    def score_terms(self, response: Tensor, ratio: Tensor, mass: Tensor | None = None) -> ScoreTerms:
        """Return the terms `(n, K)` of the scores for `E[R_k · mass_t · m_t(x)]`.

        Here `m_t` is the regression in arm t, and `R_k` is the indicator of a stratum k that arm t represents. Column t
        of the `plug_in` term belongs to arm t. The other terms are in column k of each arm's own rows.

        Args:
            ratio: `(n, K)`: each row's weight for representing stratum k.
            mass: `(n, K)`, with a column for each arm t. The default is 1.
        """
        fitter = self.fitter
        response = as_columns(response).expand_as(ratio)
        adjustment = (
            VarianceAdjustment(fitter.zeros(), fitter.zeros()) if fitter.settings.variance == "adjusted" else None
        )
        result = ScoreTerms(fitter.zeros(), fitter.zeros(), fitter.zeros(), adjustment)
        for arm_fit in self.fits:
            data_split, arm, other_strata, fit = arm_fit
            functional = fitter.functional(data_split, arm, other_strata, None if mass is None else mass[:, arm])
            index = arm_fit.matrix_index
            terms = score_terms(fit, functional, ratio[index], response[index], adjusted=adjustment is not None)
            result.plug_in[data_split.rows, arm] = terms.plug_in.sum(1)
            result.fitted[index], result.correction[index] = terms.fitted, terms.correction
            if adjustment is not None and terms.adjustment is not None:
                adjustment.weight[index], adjustment.residual[index] = terms.adjustment
        return result

    def left_out_residuals(self, response: Tensor) -> Tensor:
        """Return the residuals `(n, K)` of a response `(n,)`, each as if its row or cluster had been left out."""
        result = self.fitter.zeros()
        for arm_fit in self.fits:
            fitted = arm_fit.fit.predict()[arm_fit.fit.rows]
            index = arm_fit.matrix_index
            residual = (response[index[0]] - fitted).expand(-1, len(arm_fit.other_strata))
            result[index] = HatMatrix(arm_fit.fit, fitted).leave_out_residuals(residual)
        return result

    def with_weights(self, weight: Tensor) -> "ArmRegressions":
        """Return the same fitted models with other weights `(n, K)`, which change only their hat matrices."""
        return replace(
            self,
            fits=[
                arm_fit._replace(fit=replace(arm_fit.fit, weight=weight[arm_fit.matrix_index])) for arm_fit in self.fits
            ],
        )


def regression_weights(ratio: Tensor, scale: Tensor | None, *, calibrated: bool) -> Tensor:
    """Return the weights of a regression: `ratio` if the method is calibrated and otherwise 1, times any `scale`."""
    weight = ratio if calibrated else torch.ones_like(ratio)
    return weight if scale is None else weight * scale


def target_group_weights(weight: Tensor, target_groups: list[list[int]], *, calibrated: bool) -> Tensor:
    """Reduce `weight` `(rows, K)` to one column for each target group.

    Under the calibrated method, a group's weight is the sum of the weights of its strata.
    """
    return torch.stack(
        [
            sum_columns(weight, target_group) if calibrated else weight[:, target_group[0]]
            for target_group in target_groups
        ],
        1,
    )


def regress_arms(
    fitter: ArmFitter,
    model_type: str,
    response: Tensor,
    family: Family,
    ratio: Tensor,
    *,
    scale: Tensor | None = None,
    tag: str = "",
    represented_strata: Mapping[int, list[int]] | None = None,
    extra_regressors: Sequence[Regressors] | None = None,
    unpenalized_if_possible: Sequence[Sequence[int]] | None = None,
    fixed_penalties: Mapping[ModelId, float] | None = None,
) -> ArmRegressions:
    """Regress a response on the regressors, within each arm and each data split.

    Args:
        model_type: The model type, whose penalty and extra regressors apply.
        ratio: `(n, K)`: each row's weight for representing each stratum. Only the calibrated method uses it.
        scale: A further factor of the weights, `(n, 1)` or `(n, K)`.
        tag: Text to add to the models' names.
        represented_strata: The arms to fit, each with the strata that it represents. The default is the study's
            weighted arms.
        extra_regressors: Further regressors, for each data split.
        unpenalized_if_possible: For each data split, the regressors to leave unpenalized unless the fit then fails.
        fixed_penalties: Penalties for particular models, which replace the penalty in the settings.
    """
    strata = fitter.strata
    fits = []
    represented_strata = represented_strata or {t: strata.other_strata(t) for t in strata.weighted_arms}
    weights = regression_weights(ratio, scale, calibrated=fitter.settings.calibrated)
    for position, data_split in enumerate(fitter.data_splits):
        model_fitter = fitter.model_fitter(
            model_type,
            data_split,
            arms=list(represented_strata),
            extra_regressors=extra_regressors[position] if extra_regressors else None,
            unpenalized_if_possible=unpenalized_if_possible[position] if unpenalized_if_possible else (),
        )
        split = _SplitRegressions(
            fitter, data_split, model_fitter, model_type, family, tag, represented_strata, fixed_penalties or {}
        )
        fits += run(split.fit(as_columns(response).expand_as(ratio), weights))
    return ArmRegressions(fitter, fits)


@dataclass(frozen=True, eq=False)
class _SplitRegressions:
    """The arms' regressions on one data split.

    Attributes:
        model_type: The model type, whose penalty and extra regressors apply.
        tag: Text to add to the models' names.
        represented_strata: The arms to fit, each with the strata that it represents.
        fixed_penalties: Penalties for particular models, which replace the penalty of `model_fitter`.
    """

    fitter: ArmFitter
    data_split: DataSplit
    model_fitter: ModelFitter
    model_type: str
    family: Family
    tag: str
    represented_strata: Mapping[int, list[int]]
    fixed_penalties: Mapping[ModelId, float]

    async def fit(self, response: Tensor, weights: Tensor) -> list[ArmFit]:
        """Fit every arm's regression of `response` `(n, K)` with `weights` `(n, K)`."""
        fitter, data_split, model_fitter = self.fitter, self.data_split, self.model_fitter
        strata, settings = fitter.strata, fitter.settings
        # The response and weights of the arms that are fitted together, by one group Lasso.
        grouped: dict[int, tuple[Tensor, Tensor]] = {}

        async def fit_arm(t: int) -> ArmFit | None:
            target_groups = fitter.target_groups(self.represented_strata[t])
            span = data_split.stratum_slice(t)
            rows = data_split.rows[span]
            values = select_columns(response, [target_group[0] for target_group in target_groups])[rows]
            weight = target_group_weights(weights[rows], target_groups, calibrated=settings.calibrated)
            if (
                settings.method == "likelihood-grouped"
                and summarize_response(values, weight, model_fitter.sums)[0] is None
            ):
                grouped[t] = values, weight
                return None
            name = f"{self.model_type}[{strata.labels[t]}{self.tag}]"
            model_id = make_model_id(self.model_type, data_split, name, t)
            outputs = (
                [*map(strata.target_group_name, target_groups)] if settings.calibrated else [str(strata.labels[t])]
            )
            arm_model_fitter = model_fitter.with_fixed_penalty(model_id, self.fixed_penalties)
            fit = await solve_regression(arm_model_fitter, model_id, outputs, self.family, span, values, weight)
            return ArmFit(data_split, t, self.represented_strata[t], fit)

        batch_size = model_fitter.batch_size(len(strata.labels) - 1)
        description = f"{self.model_type.capitalize()} models"
        fits = await gather(fit_arm, list(self.represented_strata), batch_size, description, settings.progress)
        return [fit for fit in fits if fit is not None] + (await self._fit_grouped(grouped) if grouped else [])

    async def _fit_grouped(self, grouped: Mapping[int, tuple[Tensor, Tensor]]) -> list[ArmFit]:
        """Fit some arms as the outputs of one model. `grouped` has each arm's response and weights on its own rows."""
        data_split, model_type = self.data_split, self.model_type
        n = len(data_split.rows)
        outputs = [str(self.fitter.strata.labels[t]) for t in grouped]
        padded = (
            [pad_to_all_rows(column, data_split.stratum_slice(t), n) for column in pair] for t, pair in grouped.items()
        )
        values, weight = (torch.cat(columns, dim=1) for columns in zip(*padded, strict=True))
        name = f"{model_type}[{self.tag.removeprefix(', ')}]" if self.tag else model_type
        model_id = make_model_id(model_type, data_split, name, None)
        model_fitter = self.model_fitter.with_fixed_penalty(model_id, self.fixed_penalties)
        joint = await solve_regression(model_fitter, model_id, outputs, self.family, slice(0, n), values, weight)
        fits = []
        for output, (t, (_, weight)) in enumerate(grouped.items()):
            other_strata = self.represented_strata[t]
            span = data_split.stratum_slice(t)
            fit = WeightedFit(self.model_fitter, joint.model, span, weight.expand(-1, len(other_strata)), output)
            fits.append(ArmFit(data_split, t, other_strata, fit))
        return fits


def predict_arms(
    strata: Strata, like: Tensor, models: list[Model], arms: list[int], row_reader: RowReader, n: int, fold: int | None
) -> Tensor:
    """Predict the response `(n, arms)` under the given arms for `n` new rows, with the models of one fold.

    An arm's outputs for several target groups are averaged in proportion to the groups' numbers of rows.
    """
    columns: dict[str, Tensor] = {}
    for model in models:
        if model.model_id.fold != fold:
            continue
        assert model.family is not None
        predictor = linear_predictors(row_reader, model.scaling, model.coef, like.new_empty(n, len(model.coef)))
        means = inverse_link(predictor, model.family)
        arm = model.model_id.arm
        if arm is None:
            columns |= dict(zip(model.outputs, means.T, strict=True))
        elif len(model.coef) > 1:
            columns[str(strata.labels[arm])] = means @ like.new_tensor(strata.row_shares(strata.other_strata(arm)))
        else:
            columns[str(strata.labels[arm])] = means[:, 0]
    return torch.stack([columns[str(strata.labels[t])] for t in arms], dim=1)
