"""Fits a lower or an upper bound under the marginal sensitivity model (Tan 2022, sections 4 and 5).

With more than two arms, the model holds for each pair of arms, and arm t represents arm k with the weights π_k / π_t.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter, make_model_id
from torchcal.arms.regression import ArmFit, ArmRegressions, regress_arms, regression_weights, target_group_weights
from torchcal.arms.scores import AIPWScores
from torchcal.arms.weighting import PropensityWeights
from torchcal.estimates.risks import is_binary
from torchcal.inference.models import Model
from torchcal.inference.regression import WeightedFit, pad_to_all_rows
from torchcal.nn.families import BINOMIAL, GAUSSIAN, Family
from torchcal.storage.layout import saved_as
from torchcal.study.study import Study


@saved_as("bound")
@dataclass(frozen=True, eq=False)
class Bound:
    """A fitted lower or upper bound.

    Attributes:
        scores: The AIPW scores of the transformed outcome, whose mean is the bound.
        relaxation: `(K, K)`: the amount that the relaxation adds to the bound on `E(R_k Y_t)`, indexed by t and then k.
            `R_k` is the indicator of arm k.
        models: The quantile and outcome models that were fitted for the bound.
    """

    scores: AIPWScores
    relaxation: np.ndarray
    models: list[Model]


class WorstCase(NamedTuple):
    """The reweighting that attains a bound from weighting alone (section 5.1). K is the number of strata.

    Attributes:
        multiplier: `(n, K)`: the factor of each row's weight for representing stratum k.
        addition: `(n, K)`: each row's weight times the amount that the transformation adds to the row's outcome.
        relaxation: `(K, K)`: the amount that the relaxation adds to the bound, as in `Bound`.
    """

    multiplier: Tensor
    addition: Tensor
    relaxation: np.ndarray


class Transformation:
    """The transformed outcome `Y + width · ρ_τ(Y, q)` whose mean is a bound, for the check loss ρ and a τ-quantile q.

    If a weight can be multiplied by any factor from Λ₁ to Λ₂, the upper bound has `τ = (Λ₂ − 1) / (Λ₂ − Λ₁)` and the
    width `Λ₂ − Λ₁` (supplement I, equation S5). The lower bound has `1 − τ` and the negative of that width.

    Args:
        study: The study. The limits `lower` and `odds_ratio` apply to the last arm's weights, which are the odds of the
            other arm against the last arm. The other arm's weights have the inverse limits.
        odds_ratio: The upper limit, above 1.
        lower: The lower limit, below 1, or None for `1 / odds_ratio`.
        sign: 1 for the upper bound, and −1 for the lower one.

    Attributes:
        quantiles: τ for each stratum, which is an arm, the rows with no outcome, or a target population's rows.
        widths: The width for each stratum.
        of_columns: τ and the width `(2, K)`, for a matrix whose column t refers to arm t.
        of_rows: τ and the width `(2, n, 1)`, for a matrix whose rows refer to their own arms.
        tag: Text to add to the names of the bound's models.
    """

    def __init__(self, study: Study, odds_ratio: float, lower: float | None, sign: int) -> None:
        strata = study.strata
        low, high = (np.full(len(strata.labels), limit) for limit in (1 / odds_ratio, odds_ratio))
        if lower is not None:
            low[-1], high[:-1] = lower, 1 / lower
        self.quantiles = (high - 1 if sign > 0 else 1 - low) / (high - low)
        self.widths = sign * (high - low)
        self.of_columns = study.sampling.weight.new_tensor(np.stack([self.quantiles, self.widths]))
        self.of_rows = self.of_columns[:, strata.stratum, None]
        self.tag = model_tag(odds_ratio, sign)


def model_tag(odds_ratio: float, sign: int) -> str:
    """Return the text that the names of a bound's models end with."""
    return f", {'upper' if sign > 0 else 'lower'} bound at {odds_ratio:g}"


def _transform(value: Tensor, quantile: Tensor, parameters: Tensor) -> Tensor:
    """Return the transformed outcome. `parameters` is a `Transformation`'s `of_columns` or `of_rows`."""
    level, width = parameters
    residual = value - quantile
    return value + width * (level * residual + (-residual).relu())


def fit_bound(
    study: Study,
    propensity_weights: PropensityWeights,
    point_aipw: AIPWScores,
    transformation: Transformation,
    sharp: bool,
) -> Bound:
    """Fit a bound by the augmented estimator. `sharp` needs a 0/1 outcome."""
    assert study.outcome is not None
    fitter = propensity_weights.fitter(study)
    outcome = study.outcome.unsqueeze(1)
    family = study.family
    ratio, regression_ratio = propensity_weights.ratio, propensity_weights.regression_weights
    tag, of_columns, of_rows = transformation.tag, transformation.of_columns, transformation.of_rows
    if sharp:
        q_counterfactual, q_observed = _binary_quantiles(fitter, study.outcome, family, ratio, transformation)
        models: list[Model] = []
        relaxation = np.zeros((ratio.shape[1], ratio.shape[1]))
    else:
        quantiles, relaxation, _ = _fit_quantiles(fitter, study.outcome, ratio, transformation)
        q_counterfactual, q_observed = quantiles.predictions()
        models = quantiles.models

    if sharp or (family is BINOMIAL and is_binary(outcome, study.sampling)):
        # The transformed outcome is `base + slope · Y`, so a logistic model of Y gives its mean (section 5.2).
        zero, one = torch.zeros_like(outcome), torch.ones_like(outcome)
        base = _transform(zero, q_counterfactual, of_columns)
        slope = _transform(one, q_observed, of_rows) - _transform(zero, q_observed, of_rows)
        scale = slope if fitter.settings.calibrated else None
        fit = regress_arms(fitter, "outcome", outcome, family, regression_ratio, scale=scale, tag=tag)
        terms = fit.score_terms(outcome, ratio * slope, _transform(one, q_counterfactual, of_columns) - base)
        prediction, correction = base + terms.plug_in, terms.correction
        adjusted = None if terms.adjustment is None else terms.adjustment.correction
    else:
        # A transformed count or proportion can leave its family's range. In that case the original fit models the
        # outcome itself, and a linear model is fitted to what the transformation adds.
        response = _transform(outcome, q_observed, of_rows) - (0.0 if family.is_linear else outcome)
        fit = regress_arms(fitter, "outcome", response, GAUSSIAN, regression_ratio, tag=tag)
        terms = fit.score_terms(response, ratio)
        prediction, correction = terms.plug_in, terms.correction
        adjusted = None if terms.adjustment is None else terms.adjustment.correction
        if not family.is_linear:
            prediction, correction = prediction + point_aipw.prediction, correction + point_aipw.correction
            adjusted = (
                None
                if adjusted is None or point_aipw.adjusted_correction is None
                else adjusted + point_aipw.adjusted_correction
            )
    prediction = outcome.where(study.strata.membership, prediction)
    scores = replace(point_aipw, prediction=prediction, correction=correction, adjusted_correction=adjusted)
    return Bound(scores, relaxation, models + fit.models)


def fit_worst_case(study: Study, propensity_weights: PropensityWeights, transformation: Transformation) -> WorstCase:
    """Solve the linear program (43) of a bound from weighting alone, through its dual, a quantile regression.

    The dual has the weights in its loss, whichever method fitted the weights.
    """
    assert study.outcome is not None
    fitter = propensity_weights.fitter(study).with_method("calibrated")
    ratio, outcome = propensity_weights.ratio, study.outcome.unsqueeze(1)
    quantiles, relaxation, row_slopes = _fit_quantiles(fitter, study.outcome, ratio, transformation)
    addition = _transform(outcome, quantiles.predictions()[1], transformation.of_rows) - outcome
    multiplier = 1 + transformation.of_rows[1] * row_slopes
    return WorstCase(multiplier, ratio * addition * ~study.strata.membership, relaxation)


def _binary_quantiles(
    fitter: ArmFitter, outcome: Tensor, family: Family, ratio: Tensor, transformation: Transformation
) -> tuple[Tensor, Tensor]:
    """Return the counterfactual and observed-arm quantiles of a 0/1 outcome.

    A τ-quantile is 1 where the outcome's probability exceeds `1 − τ`, and otherwise 0. The probability under a
    row's own arm leaves that row out. Otherwise a surprising outcome would pull its probability across the threshold
    and avoid the large weight that it should get, which would narrow both the bounds and their intervals.
    """
    fit = regress_arms(fitter, "outcome", outcome, family, ratio)
    mu_counterfactual = fit.predictions()[0]
    mu_observed = outcome.unsqueeze(1) - fit.left_out_residuals(outcome)
    q_counterfactual = mu_counterfactual > 1 - transformation.of_columns[0]
    return q_counterfactual.to(ratio), (mu_observed > 1 - transformation.of_rows[0]).to(ratio)


def _fit_quantiles(
    fitter: ArmFitter, outcome: Tensor, ratio: Tensor, transformation: Transformation
) -> tuple[ArmRegressions, np.ndarray, Tensor]:
    """Return the weighted quantile regressions, their relaxation `(K, K)`, and their dual solutions `(n, K)`.

    The relaxation is the transformation's width times each penalty term. The likelihood methods have none.
    """
    strata, calibrated, tag = fitter.strata, fitter.settings.calibrated, transformation.tag
    row_slopes = fitter.zeros()
    fits = []
    weights = regression_weights(ratio, None, calibrated=calibrated)
    penalties = np.zeros((ratio.shape[1], ratio.shape[1]))
    for data_split in fitter.data_splits:
        model_fitter = fitter.model_fitter("quantile", data_split)
        split_share = float(model_fitter.sample_weight.sum()) / fitter.sampling.n
        for t in strata.weighted_arms:
            target_groups = fitter.target_groups(strata.other_strata(t))
            span = data_split.stratum_slice(t)
            for target_group in target_groups:
                group_suffix = f" for {strata.labels[target_group[0]]}" if len(target_groups) > 1 else ""
                model_id = make_model_id("quantile", data_split, f"quantile[{strata.labels[t]}{group_suffix}{tag}]", t)
                weight = target_group_weights(weights[data_split.rows[span]], [target_group], calibrated=calibrated)
                weight_on_all_rows = pad_to_all_rows(weight, span, len(data_split.rows))[:, 0]
                model, slopes = model_fitter.fit_quantile(
                    model_id, float(transformation.quantiles[t]), outcome[data_split.rows], weight_on_all_rows
                )
                fits.append(ArmFit(data_split, t, target_group, WeightedFit(model_fitter, model, span, weight)))
                row_slopes[fits[-1].matrix_index] = slopes[span, None]
                if calibrated:
                    weighted_l1_norm = float(np.sum(model.penalty_factors * np.abs(model.coef[0, 1:])))
                    penalties[t, target_group[0]] += split_share * model.penalty * weighted_l1_norm
    return ArmRegressions(fitter, fits), transformation.widths[:, None] * penalties, row_slopes
