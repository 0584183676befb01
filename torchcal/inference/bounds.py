"""One side of the bounds under the marginal sensitivity model (Tan 2022, sections 4 and 5).

With more than two arms, the model holds for each pair of arms, and arm t stands for arm k with the weights π_k / π_t.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.inference.influence import Augmented
from torchcal.inference.regression import Regression, regress, version_weights
from torchcal.inference.stage import Model, Stage
from torchcal.inference.variance import adjusted_correction, left_out_residuals
from torchcal.inference.weighting import Weighting
from torchcal.nn import CheckLoss
from torchcal.nn.families import BINOMIAL, GAUSSIAN
from torchcal.study.study import Study


@dataclass(frozen=True, eq=False)
class Bound:
    """The scores of a lower or an upper bound.

    Attributes:
        relaxation: `(K, K)`: what the relaxation adds to the bound on `E(R_k Y_t)`, indexed by t and then k.
    """

    scores: Augmented
    relaxation: np.ndarray
    models: list[Model]


def fit_bound(study: Study, weighting: Weighting, point: Augmented, odds_ratio: float, sign: int, sharp: bool) -> Bound:
    """Fit the upper bound if `sign` is 1, and the lower one if it is −1. `sharp` needs a 0/1 outcome."""
    arms = len(study.labels)
    if odds_ratio == 1:
        return Bound(point, np.zeros((arms, arms)), [])
    assert study.outcome is not None and study.outcome_info is not None
    outcome, family, member = study.outcome.unsqueeze(1), study.outcome_info.family, study.member
    ratio, emphasized = weighting.ratio, weighting.for_regressions
    check = CheckLoss((odds_ratio if sign > 0 else 1) / (odds_ratio + 1))
    gap, tag = sign * (odds_ratio - 1 / odds_ratio), f", {'upper' if sign > 0 else 'lower'} bound at {odds_ratio:g}"
    if sharp:
        quantiles, penalties = _binary_quantiles(study, ratio, check.quantile), np.zeros((arms, arms))
    else:
        quantiles, penalties = _fit_quantiles(study, ratio, check.quantile, tag)

    def transformed(value: Tensor, quantile: Tensor) -> Tensor:
        return value + gap * check.terms(quantile, value)

    response, weights = transformed(outcome, quantiles.own), ratio * ~member
    if sharp or (family is BINOMIAL and is_binary(study)):
        # The transformed outcome is `base + slope · Y`, so a logistic model of Y gives its mean (section 5.2).
        zero, one = torch.zeros_like(outcome), torch.ones_like(outcome)
        base, cross_base = transformed(zero, quantiles.own), transformed(zero, quantiles.cross)
        slope, cross_slope = transformed(one, quantiles.own) - base, transformed(one, quantiles.cross) - cross_base
        scale = slope if study.settings.calibrated else None
        fit = regress(study, "outcome", outcome, family, emphasized, scale=scale, tag=tag)
        cross, correction = cross_base + cross_slope * fit.cross, weights * slope * (outcome - fit.own)
        adjusted = adjusted_correction(study, fit, outcome - fit.own, ratio * slope, cross_scale=cross_slope)
    else:
        # A transformed count or proportion can leave its family's range. There the point fit keeps the outcome's own
        # part, and a linear model takes the rest.
        whole = family.linear
        response = response if whole else response - outcome
        fit = regress(study, "outcome", response, GAUSSIAN, emphasized, tag=tag)
        cross, correction = fit.cross, weights * (response - fit.own)
        adjusted = adjusted_correction(study, fit, response - fit.own, ratio)
        if not whole:
            cross, correction = cross + point.prediction, correction + point.correction
            adjusted = None if adjusted is None or point.adjusted is None else adjusted + point.adjusted
    scores = replace(point, prediction=outcome.where(member, cross), correction=correction, adjusted=adjusted)
    return Bound(scores, gap * penalties, quantiles.models + fit.models)


def is_binary(study: Study) -> bool:
    """Whether every outcome is 0 or 1."""
    assert study.outcome is not None
    return bool(((study.outcome == 0) | (study.outcome == 1)).all())


def _binary_quantiles(study: Study, ratio: Tensor, quantile: float) -> Regression:
    """The quantiles of a 0/1 outcome: 1 where its fitted probability exceeds `1 − quantile`, and otherwise 0.

    A row's own probability leaves the row out. Otherwise a surprising outcome would pull it across the threshold, and
    escape the large weight that it is due, which narrows both the bounds and their intervals.
    """
    assert study.outcome is not None and study.outcome_info is not None
    outcome = study.outcome.unsqueeze(1)
    fit = regress(study, "outcome", outcome, study.outcome_info.family, ratio)
    own = outcome - left_out_residuals(study, fit, outcome - fit.own)
    cross, own = ((chance > 1 - quantile).to(ratio.dtype) for chance in (fit.cross, own))
    return Regression(ratio, cross, own)


def _fit_quantiles(study: Study, ratio: Tensor, quantile: float, tag: str) -> tuple[Regression, np.ndarray]:
    """The weighted quantile regressions, and the value `(K, K)` of each one's penalty if the method is calibrated."""
    assert study.outcome is not None
    regression, calibrated = Regression.start(study, ratio), study.settings.calibrated
    penalties = np.zeros((len(study.labels), len(study.labels)))
    for part in study.parts:
        stage = Stage(study, part, "quantile")
        share = float(stage.sample_weight.sum()) / study.sampling.n
        for t in study.weighted:
            weights = version_weights(study, part, t, regression.weight).T
            for versions, weight in zip(study.versions(t), weights, strict=True):
                pair = f" for {study.labels[versions[0]]}" if len(weights) > 1 else ""
                identity = stage.identify(f"quantile[{study.labels[t]}{pair}{tag}]", t)
                model = stage.fit_quantile(identity, quantile, study.outcome[part.rows], weight)
                regression.models.append(model)
                regression.record(study, stage, t, versions, model)
                if calibrated:
                    size = float(np.sum(stage.loadings * np.abs(model.coef[0, 1:])))
                    penalties[t, versions[0]] += share * model.penalty * size
    return regression, penalties
