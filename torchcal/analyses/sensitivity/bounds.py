"""One side of the bounds under the marginal sensitivity model (Tan 2022, sections 4 and 5).

With more than two arms, the model holds for each pair of arms, and arm t stands for arm k with the weights π_k / π_t.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter, identify
from torchcal.arms.regression import ArmFit, ArmRegressions, regress_arms, regression_weights, version_weights
from torchcal.arms.scores import Augmented
from torchcal.arms.weighting import Weighting
from torchcal.inference.models import Model
from torchcal.inference.regression import WeightedFit, on_all_rows
from torchcal.nn import CheckLoss
from torchcal.nn.families import BINOMIAL, GAUSSIAN, Family
from torchcal.storage.layout import saved_as
from torchcal.study.study import Study


@saved_as("bound")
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
    arms = len(study.strata.labels)
    if odds_ratio == 1:
        return Bound(point, np.zeros((arms, arms)), [])
    assert study.outcome is not None
    fitter, outcome, family = weighting.fitter(study), study.outcome.unsqueeze(1), study.family
    ratio, emphasized = weighting.ratio, weighting.for_regressions
    check = CheckLoss((odds_ratio if sign > 0 else 1) / (odds_ratio + 1))
    gap, tag = sign * (odds_ratio - 1 / odds_ratio), f", {'upper' if sign > 0 else 'lower'} bound at {odds_ratio:g}"
    if sharp:
        counterfactual, own = _binary_quantiles(fitter, study.outcome, family, ratio, check.quantile)
        models, penalties = list[Model](), np.zeros((arms, arms))
    else:
        quantiles, penalties = _fit_quantiles(fitter, study.outcome, ratio, check.quantile, tag)
        (counterfactual, own), models = quantiles.predictions(), quantiles.models

    def transformed(value: Tensor, quantile: Tensor) -> Tensor:
        return value + gap * check.terms(quantile, value)

    if sharp or (family is BINOMIAL and is_binary(outcome)):
        # The transformed outcome is `base + slope · Y`, so a logistic model of Y gives its mean (section 5.2).
        zero, one = torch.zeros_like(outcome), torch.ones_like(outcome)
        base, slope = transformed(zero, counterfactual), transformed(one, own) - transformed(zero, own)
        scale = slope if fitter.settings.calibrated else None
        fit = regress_arms(fitter, "outcome", outcome, family, emphasized, scale=scale, tag=tag)
        terms = fit.score_terms(outcome, ratio * slope, transformed(one, counterfactual) - base)
        prediction, correction = base + terms.plug_in, terms.correction
        adjusted = None if terms.adjustment is None else terms.adjustment.correction
    else:
        # A transformed count or proportion can leave its family's range. There the point fit keeps the outcome's own
        # part, and a linear model takes the rest.
        response = transformed(outcome, own) - (0.0 if family.linear else outcome)
        fit = regress_arms(fitter, "outcome", response, GAUSSIAN, emphasized, tag=tag)
        terms = fit.score_terms(response, ratio)
        prediction, correction = terms.plug_in, terms.correction
        adjusted = None if terms.adjustment is None else terms.adjustment.correction
        if not family.linear:
            prediction, correction = prediction + point.prediction, correction + point.correction
            adjusted = None if adjusted is None or point.adjusted is None else adjusted + point.adjusted
    prediction = outcome.where(study.strata.member, prediction)
    scores = replace(point, prediction=prediction, correction=correction, adjusted=adjusted)
    return Bound(scores, gap * penalties, models + fit.models)


def is_binary(outcome: Tensor) -> bool:
    """Whether every outcome is 0 or 1."""
    return bool(((outcome == 0) | (outcome == 1)).all())


def _binary_quantiles(
    fitter: ArmFitter, outcome: Tensor, family: Family, ratio: Tensor, quantile: float
) -> tuple[Tensor, Tensor]:
    """The quantiles of a 0/1 outcome, as `predictions` are: 1 where its probability exceeds `1 − quantile`, or else 0.

    A row's own probability leaves the row out. Otherwise a surprising outcome would pull it across the threshold, and
    escape the large weight that it is due, which narrows both the bounds and their intervals.
    """
    fit = regress_arms(fitter, "outcome", outcome, family, ratio)
    counterfactual, own = fit.predictions()[0], outcome.unsqueeze(1) - fit.left_out_residuals(outcome)
    return (counterfactual > 1 - quantile).to(ratio), (own > 1 - quantile).to(ratio)


def _fit_quantiles(
    fitter: ArmFitter, outcome: Tensor, ratio: Tensor, quantile: float, tag: str
) -> tuple[ArmRegressions, np.ndarray]:
    """The weighted quantile regressions, and the value `(K, K)` of each one's penalty if the method is calibrated."""
    strata, calibrated, fits = fitter.strata, fitter.settings.calibrated, []
    weights, penalties = regression_weights(ratio, None, calibrated=calibrated), np.zeros((ratio.shape[1],) * 2)
    for part in fitter.parts:
        stage = fitter.stage("quantile", part)
        share = float(stage.sample_weight.sum()) / fitter.sampling.n
        for t in strata.weighted:
            versions, span = fitter.versions(strata.others(t)), part.span(t)
            for version in versions:
                pair = f" for {strata.labels[version[0]]}" if len(versions) > 1 else ""
                identity = identify("quantile", part, f"quantile[{strata.labels[t]}{pair}{tag}]", t)
                weight = version_weights(weights[part.rows[span]], [version], calibrated=calibrated)
                padded = on_all_rows(weight, span, len(part.rows))[:, 0]
                model = stage.fit_quantile(identity, quantile, outcome[part.rows], padded)
                fits.append(ArmFit(part, t, version, WeightedFit(stage, model, span, weight)))
                if calibrated:
                    size = float(np.sum(model.loadings * np.abs(model.coef[0, 1:])))
                    penalties[t, version[0]] += share * model.penalty * size
    return ArmRegressions(fitter, fits), penalties
