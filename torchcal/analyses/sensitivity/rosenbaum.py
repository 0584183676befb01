"""Fits a lower or an upper bound under Rosenbaum's model (Tan 2022, supplement I, equation S7 and its score).

Given the covariates, the upper bound on an arm's mean in the other arms is the expectile q of level `Γ / (Γ + 1)`,
which solves `E[Γ (Y − q)₊ − (q − Y)₊ | x] = 0` (Yadlowsky and others 2022). The lower bound exchanges the two sides.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcal.analyses.sensitivity.bounds import Bound, model_tag
from torchcal.arms.regression import ArmRegressions, regress_arms
from torchcal.arms.scores import AIPWScores
from torchcal.arms.weighting import PropensityWeights
from torchcal.inference.models import ModelId
from torchcal.nn.families import BINOMIAL
from torchcal.study.study import Study

# Changes estimates: an expectile regression cross-validates its penalty in this many of its first reweighting steps,
# by which time the weights have nearly settled. The later steps keep the last of those penalties.
_CROSS_VALIDATED_STEPS = 3
# Changes estimates: the most reweighting steps of an expectile regression. About five are usual. With `refit=True` the
# steps can alternate between two sets of regressors, and the bound's score then corrects the last fit by one more step.
_MAX_STEPS = 20


def fit_rosenbaum_bound(
    study: Study, propensity_weights: PropensityWeights, point_aipw: AIPWScores, odds_ratio: float, sign: int
) -> tuple[Bound, Tensor]:
    """Fit the upper bound if `sign` is 1, and the lower one if it is −1.

    Returns:
        The bound, and the factors `(n, K)` by which the worst-case confounding multiplies each row's weights.
    """
    assert study.outcome is not None
    outcome, ratio, n_strata = study.outcome.unsqueeze(1), propensity_weights.ratio, len(study.strata.labels)
    tag = model_tag(odds_ratio, sign)
    expectiles, is_beyond = _fit_expectiles(study, propensity_weights, point_aipw.fitted, odds_ratio, sign)
    # The rows beyond the expectile count Γ times as much as the others, and the factors must average 1 at each x.
    side_fit = regress_arms(
        expectiles.fitter, "outcome", is_beyond, BINOMIAL, propensity_weights.regression_weights, tag=f"{tag}, side"
    )
    multiplier = (1 + (odds_ratio - 1) * is_beyond) / (1 + (odds_ratio - 1) * side_fit.predictions()[1])
    terms = expectiles.score_terms(outcome, ratio * multiplier)
    scores = replace(
        point_aipw,
        prediction=outcome.where(study.strata.membership, terms.plug_in),
        correction=terms.correction,
        adjusted_correction=None if terms.adjustment is None else terms.adjustment.correction,
    )
    return Bound(scores, np.zeros((n_strata, n_strata)), expectiles.models + side_fit.models), multiplier


def _fit_expectiles(
    study: Study, propensity_weights: PropensityWeights, start: Tensor, odds_ratio: float, sign: int
) -> tuple[ArmRegressions, Tensor]:
    """Fit each arm's expectile with the outcome's own link, by iteratively reweighting the outcome regression.

    The weights are `2 Γ / (Γ + 1)` beyond the last fit and `2 / (Γ + 1)` on its other side, so that Γ = 1 gives the
    outcome regression itself. The first weights come from the predictions `start` `(n,)`.

    Returns:
        The regressions, and a matrix `(n, K)` that is 1 where the outcome lies beyond the expectile, and otherwise 0.
    """
    assert study.outcome is not None
    fitter, outcome = propensity_weights.fitter(study), study.outcome.unsqueeze(1)
    ratio = propensity_weights.regression_weights
    regress = partial(regress_arms, fitter, "outcome", outcome, study.family, ratio, tag=model_tag(odds_ratio, sign))
    is_beyond = (sign * (outcome - start.unsqueeze(1)) > 0).to(ratio).expand_as(ratio)
    # The entries that a regression is fitted on: a weighted arm's rows, in the columns of the strata it represents.
    is_fitted = fitter.zeros()
    penalties: dict[ModelId, float] = {}
    for step in range(1, _MAX_STEPS + 1):
        scale = (1 + (odds_ratio - 1) * is_beyond) * 2 / (odds_ratio + 1)
        fit = regress(scale=scale, fixed_penalties=penalties)
        if step == _CROSS_VALIDATED_STEPS:
            penalties = {model.model_id: model.penalty for model in fit.models}
        for arm_fit in fit.fits:
            is_fitted[arm_fit.matrix_index] = 1
        residual = (outcome - fit.predictions()[1]) * is_fitted
        was_beyond, is_beyond = is_beyond, (sign * residual > 0).to(ratio)
        # A row that changes sides by a rounding error has no effect, so each change counts by its residual.
        size = ratio * residual.abs()
        changed, total = torch.stack([(size * (is_beyond != was_beyond)).sum(), (size * scale).sum()]).tolist()
        if changed <= study.settings.tolerance * total:
            break
    return fit, is_beyond
