"""The best linear approximation of each arm's conditional mean in a few effect modifiers.

A slope depends on the mean of `V Y_t` for a modifier V, but the fit's calibration protects only the mean of `Y_t`
against errors in the models. Each arm therefore gets two extra regressions, with no penalty:

- The arm's residuals are regressed on the terms that the outcome model selected, the modifiers and their squares. This
  balances V times each of those terms, which makes the slope insensitive to the outcome model's error.
- V times the remaining residual is regressed on the terms that the propensity model selected. The second regression
  makes the slope insensitive to the propensity model's error.

Both corrections are linear in V, so a fitted curve does not depend on the basis that spans it, except through the
squares.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter
from torchcal.arms.means import arm_means
from torchcal.arms.regression import ArmRegressions, regress_arms
from torchcal.arms.scores import AIPWScores, average_over_target_groups
from torchcal.arms.weighting import PropensityWeights
from torchcal.data.regressors.standardized import Regressors, Scaling
from torchcal.design.base import StoredDesign
from torchcal.estimates.estimates import Estimates
from torchcal.inference.models import Model
from torchcal.nn.families import GAUSSIAN, Family
from torchcal.runtime.memory import require_memory
from torchcal.runtime.reductions import padded
from torchcal.study.data_split import DataSplit
from torchcal.study.strata import Strata
from torchcal.study.study import Study

# The thresholds here were chosen on the studies `projection` and `curve` in benchmarks/studies/questions.py.

# Changes estimates: the extra regressions of `projection()` have no penalty, so an arm may use one term for this many
# effective rows. The terms with the smallest coefficients are left out.
_MIN_ROWS_PER_TERM = 5
# Changes estimates: the approximate standard error of a standardized propensity coefficient, times the square root of
# the arm's effective sample size. `projection()` refits only the selected terms whose coefficients are at least one
# such standard error.
_PROPENSITY_STD_ERROR_SCALE = 1.5
# Changes estimates: `projection()` adjusts for a modifier's square only if the part of it that the earlier terms do not
# explain, standardized in the arm, has a fourth moment in the population below this value. That is three times the
# value for the square of a normal modifier. Above it, a few rows dominate the term, or the arm extrapolates it, as at
# the ends of a spline.
_MAX_SQUARE_FOURTH_MOMENT = 45.0
# Changes estimates: `projection()` leaves out a standardized modifier's square if the earlier terms leave it less
# variance than this value, as they do for the square of a dummy variable.
_MIN_SQUARE_VARIANCE = 1e-4


class ProjectionEstimates(NamedTuple):
    """The estimates of a projection on q modifiers, with the quantities that the bias check needs.

    Attributes:
        coefficients: The coefficients of the constant and then of each modifier, with the arms varying fastest.
        scores: The outcome's AIPW scores, with the corrected predictions that the slopes use.
        factors: `(n, q)`: each slope is the population's mean of the outcome times the slope's column.
        weights: `(n, q)`: the weights with which the rows of each arm represent `factors`.
    """

    coefficients: Estimates
    scores: AIPWScores
    factors: Tensor
    weights: Tensor


def project(
    study: Study,
    propensity_weights: PropensityWeights,
    point_aipw: AIPWScores,
    regressions: list[Model],
    modifiers: Tensor,
) -> ProjectionEstimates:
    """Project each arm's conditional mean on `modifiers` `(n, q)`, which are standardized in the population."""
    fitter = propensity_weights.fitter(study)
    strata = study.strata
    basis = padded(modifiers, before=1, value=1)
    population = strata.population
    population_weight = strata.population_weight(fitter.sampling)
    inverse_gram_array = np.linalg.inv(
        study.sums.total((basis.T * population_weight) @ basis) / study.sums.total(population_weight.sum())
    )
    inverse_gram = torch.from_numpy(inverse_gram_array).to(basis)
    fitters_for_arm = partial(
        _correction_fitters, fitter, study.family, propensity_weights, point_aipw, regressions, basis
    )
    arm_corrections = [
        _ArmCorrections(propensity_weights, point_aipw, t, *fitters_for_arm(t)) for t in strata.weighted_arms
    ]
    product_scores, weights = zip(
        *(_product_scores(strata, point_aipw, arm_corrections, modifier) for modifier in modifiers.T), strict=True
    )
    scores = [point_aipw, *product_scores]

    # The influence values come from the residual scores, so that they include the sampling error of the Gram matrix.
    among = None if population.is_everyone else population.strata
    totals = torch.stack([fitter.sampling.weight @ aipw.scores(strata.membership, among) for aipw in scores])
    initial_coef = inverse_gram @ totals[:, : len(strata.arms)] / population_weight.sum()
    initial_fit = padded(basis @ initial_coef, after=len(strata.labels) - len(strata.arms))
    residuals = [
        replace(aipw_j, prediction=aipw_j.prediction - basis[:, j, None] * initial_fit)
        for j, aipw_j in enumerate(scores)
    ]
    correction = arm_means(study, propensity_weights, residuals, population)
    correction = correction.contrast(np.kron(inverse_gram_array, np.eye(len(strata.arms))), correction.terms)
    coefficients = replace(correction, estimate=correction.estimate + initial_coef.flatten())
    slope_inverse_gram = inverse_gram[1:, 1:]
    return ProjectionEstimates(
        coefficients,
        _add_residual_predictions(point_aipw, arm_corrections),
        modifiers @ slope_inverse_gram,
        torch.stack(weights, dim=1) @ slope_inverse_gram,
    )


def _orthonormal_modifier_basis(basis: Tensor, arm_weight: Tensor, population_weight: Tensor) -> Tensor:
    """Return the `basis` and the modifiers' usable squares, made orthonormal under the arm's weights.

    A square is left out if it is nearly collinear with the earlier terms, or has heavy tails in the population.
    """
    arm_weight = arm_weight / arm_weight.sum()
    population_weight = population_weight / population_weight.sum()
    orthonormal = basis[:, :0]
    for j, column in enumerate([*basis.T, *basis.T[1:].square()]):
        residual = column - orthonormal @ (orthonormal.T @ (arm_weight * column))
        variance = arm_weight @ residual**2
        if j < basis.shape[1] or (
            variance > _MIN_SQUARE_VARIANCE
            and population_weight @ residual**4 < _MAX_SQUARE_FOURTH_MOMENT * variance**2
        ):
            orthonormal = torch.column_stack(
                [orthonormal, residual / variance.sqrt().clamp(min=torch.finfo(arm_weight.dtype).eps)]
            )
    return orthonormal


class _ArmCorrections:
    """One arm's two extra regressions. The weights and residuals are matrices `(n, K)`, with 0 outside its rows.

    Attributes:
        direct_weight: Each row's weight in representing each other stratum.
        residual: The residuals of the fit's outcome model.
        residual_fit: The regression of `residual` on the outcome model's terms and the modifiers.
        mu_counterfactual: The predictions of `residual_fit` for the rows of the other strata.
        mu_observed: The predictions of `residual_fit` for the arm's own rows.
        remaining_residual: `residual` minus `mu_observed`.
    """

    def __init__(
        self,
        propensity_weights: PropensityWeights,
        point_aipw: AIPWScores,
        arm: int,
        outcome_terms_fitter: ArmFitter,
        propensity_terms_fitter: ArmFitter,
    ) -> None:
        strata = outcome_terms_fitter.strata
        self.propensity_weights = propensity_weights
        self.propensity_terms_fitter = propensity_terms_fitter
        self.target_groups = {arm: strata.other_strata(arm)}
        in_arm = strata.membership[:, arm, None]
        mask = in_arm * in_arm.new_tensor([k in strata.other_strata(arm) for k in range(len(strata.labels))])
        self.direct_weight = propensity_weights.ratio * mask
        self.residual = point_aipw.residuals(propensity_weights.ratio) * mask
        self.residual_fit = self._regress(outcome_terms_fitter, self.residual)
        self.mu_counterfactual, self.mu_observed = self.residual_fit.predictions()
        self.remaining_residual = self.residual - self.mu_observed

    def _regress(self, fitter: ArmFitter, response: Tensor) -> ArmRegressions:
        """Fit a weighted linear regression of `response` `(n, K)` in this arm."""
        ratio = self.propensity_weights.regression_weights
        return regress_arms(
            fitter, "outcome", response, GAUSSIAN, ratio, tag=", projection", represented_strata=self.target_groups
        )

    def product_score_terms(self, modifier: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return this arm's contribution to the AIPW scores of the outcome times a modifier `(n, 1)`.

        Returns:
            The addition to the predictions, the correction, the correction for the adjusted variance, and the effective
            weight of each residual.
        """
        response = modifier * self.remaining_residual
        propensity_terms = self._regress(self.propensity_terms_fitter, response).score_terms(
            response, self.direct_weight
        )
        assert propensity_terms.adjustment is not None
        effective_weight = propensity_terms.adjustment.weight
        outcome_terms = self.residual_fit.score_terms(
            self.residual, modifier * effective_weight, modifier.expand_as(response)
        )
        assert outcome_terms.adjustment is not None
        adjusted = outcome_terms.adjustment.correction + effective_weight * (
            propensity_terms.adjustment.residual - response
        )
        return (
            outcome_terms.plug_in + propensity_terms.plug_in,
            propensity_terms.correction,
            adjusted,
            outcome_terms.adjustment.weight,
        )


def _product_scores(
    strata: Strata, point_aipw: AIPWScores, arm_corrections: list[_ArmCorrections], modifier: Tensor
) -> tuple[AIPWScores, Tensor]:
    """Return the AIPW scores of the outcome times a modifier `(n,)`, and each row's effective weight in their mean."""
    contributions = zip(*(arm.product_score_terms(modifier.unsqueeze(1)) for arm in arm_corrections), strict=True)
    added_prediction, correction, adjusted, weight = (
        torch.stack(contribution).sum(0) for contribution in contributions
    )
    scores = replace(
        point_aipw,
        prediction=modifier.unsqueeze(1) * point_aipw.prediction + added_prediction,
        correction=correction,
        adjusted_correction=adjusted,
        in_sample_shift=None if point_aipw.in_sample_shift is None else modifier * point_aipw.in_sample_shift,
    )
    return scores, modifier * strata.in_strata(strata.population.strata) + weight.sum(1)


def _add_residual_predictions(point_aipw: AIPWScores, arm_corrections: list[_ArmCorrections]) -> AIPWScores:
    """Return the outcome's AIPW scores, with the predictions of the residual regressions added to its predictions."""
    added_prediction = sum(arm.mu_counterfactual for arm in arm_corrections)
    fitted = sum(average_over_target_groups(arm.mu_observed, arm.direct_weight) for arm in arm_corrections)
    return replace(point_aipw, prediction=point_aipw.prediction + added_prediction, fitted=point_aipw.fitted + fitted)


def _correction_fitters(
    fitter: ArmFitter,
    family: Family,
    propensity_weights: PropensityWeights,
    point_aipw: AIPWScores,
    regressions: list[Model],
    basis: Tensor,
    arm: int,
) -> Iterator[ArmFitter]:
    """Return the fitters of one arm's two extra regressions: on the outcome model's terms, then the propensity's."""
    strata, sampling, member = fitter.strata, fitter.sampling, fitter.strata.membership
    link_derivative = family.variance(point_aipw.fitted.where(member[:, arm], point_aipw.prediction[:, arm]))
    weight = sampling.weight * propensity_weights.weights(strata.population) * member[:, arm]
    moments = torch.stack([(point_aipw.prediction[:, arm] - point_aipw.fitted).square(), link_derivative]) @ weight
    mean_squared_residual, curvature = sampling.sums.total(moments) / sampling.sums.total(weight.sum())
    std_error_scales = float(np.sqrt(mean_squared_residual) / max(curvature, 1e-300)), _PROPENSITY_STD_ERROR_SCALE
    models = [
        [model for model in candidates if model.model_id.arm in (arm, None)]
        for candidates in (regressions, propensity_weights.models)
    ]
    modifier_basis = _orthonormal_modifier_basis(basis, weight, strata.population_weight(sampling))
    pairs = [
        _correction_data_splits(
            data_split, arm, list(zip(models, std_error_scales, strict=True)), weight, modifier_basis, link_derivative
        )
        for data_split in fitter.data_splits
    ]
    settings = replace(
        fitter.settings,
        method="calibrated",
        variance="adjusted",
        refit=False,
        progress=False,
        penalties={"outcome": 0.0},
    )
    return (ArmFitter(strata, sampling, list(data_splits), settings) for data_splits in zip(*pairs, strict=True))


def _rank_selected_columns(data_split: DataSplit, models: list[Model], std_error: float) -> tuple[list[int], int]:
    """Return the columns that a data split's models selected, largest first, and how many reach one `std_error`.

    A term whose penalized coefficient is below one standard error is as likely as not to be noise. Such a term was
    selected because it resembles the arm's residuals, so refitting it would remove real differences.
    """
    position = {
        source_column: j for j, source_column in enumerate(data_split.regressors.scaling.source_columns, start=1)
    }
    sizes: dict[int, float] = {}
    for model in models:
        if data_split.fold in (None, model.model_id.fold):
            norms = np.abs(model.coef[:, 1:]).max(0) + std_error * (model.penalty == 0)
            source_columns = model.scaling.source_columns
            sizes |= {
                position[source_columns[j]]: norms[j] for j in np.flatnonzero(norms) if source_columns[j] in position
            }
    return sorted(sizes, key=lambda j: -sizes[j]), sum(bool(size >= std_error) for size in sizes.values())


def _correction_data_splits(
    data_split: DataSplit,
    arm: int,
    models: list[tuple[list[Model], float]],
    weight: Tensor,
    modifier_basis: Tensor,
    link_derivative: Tensor,
) -> tuple[DataSplit, DataSplit]:
    """Return two versions of a data split, with the regressors of the two extra regressions.

    The first has the modifiers and the outcome model's terms, times `link_derivative`. The second has the propensity
    model's terms. `models` pairs the outcome models, and then the propensity models, with the scale of their
    coefficients' standard errors.
    """
    arm_weight = weight[data_split.rows[data_split.stratum_slice(arm)]]
    link_derivative = link_derivative[data_split.rows]
    effective_n = float(arm_weight.sum().square() / arm_weight.square().sum())
    ranked = [
        _rank_selected_columns(data_split, candidates, std_error_scale / effective_n**0.5)
        for candidates, std_error_scale in models
    ]
    outcome_columns, propensity_columns = (columns[:n_strong] for columns, n_strong in ranked)
    while len(propensity_columns) + len(outcome_columns) > max(
        0, int(effective_n) // _MIN_ROWS_PER_TERM - modifier_basis.shape[1] - 2
    ):
        max(propensity_columns, outcome_columns, key=len).pop()

    terms = _term_matrix(data_split, outcome_columns, modifier_basis[data_split.rows].T)
    terms[1:] *= link_derivative / link_derivative.square().mean().sqrt().clamp(
        min=torch.finfo(link_derivative.dtype).tiny
    )
    # The outcome model's terms that are not refitted have also shrunk the residuals. Each adds a leverage of about the
    # row's share of the weight.
    leverage = torch.zeros_like(link_derivative)
    leverage[data_split.stratum_slice(arm)] = -torch.expm1(
        (len(outcome_columns) - len(ranked[0][0])) * arm_weight / arm_weight.sum()
    )
    leverage += (1 - leverage) * data_split.leverage.get("outcome", 0.0)
    outcome_split = replace(
        _data_split_with_terms(data_split, terms),
        leverage={"outcome": leverage},
        in_sample_shift=data_split.in_sample_shift,
    )
    return outcome_split, _data_split_with_terms(data_split, _term_matrix(data_split, propensity_columns, terms[:0]))


def _term_matrix(data_split: DataSplit, columns: list[int], leading: Tensor) -> Tensor:
    """Return a matrix `(terms, rows)` of the constant, the `leading` terms, and the data split's chosen `columns`."""
    design = data_split.regressors.design
    start = 1 + len(leading)
    task = f"The projection, with {len(columns):,} terms to balance,"
    remedy = "Use a larger penalty, or fewer rows."
    require_memory(8 * (start + len(columns)) * design.n_rows, design.device, task, remedy)
    matrix = leading.new_ones(start + len(columns), design.n_rows)
    matrix[1:start] = leading
    for block in design.dense_row_ranges():
        matrix[start:, block] = design.read(block, np.array(columns, dtype=np.int64))
    return matrix


def _data_split_with_terms(data_split: DataSplit, terms: Tensor) -> DataSplit:
    """Return a data split with the same rows, whose design is the matrix `terms`."""
    width = len(terms) - 1
    scaling = Scaling.create([f"term {j}" for j in range(width)], np.zeros(width), np.ones(width))
    return DataSplit(
        data_split.rows,
        data_split.stratum_bounds,
        Regressors(StoredDesign(terms), scaling, np.ones(width)),
        fold=data_split.fold,
    )
