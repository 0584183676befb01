"""The augmented scores of the treatment and of the outcome under each treatment, by the level of an instrument."""

import numpy as np
import torch
from torch import Tensor

from torchcal.analyses.late.uptake import Uptake
from torchcal.arms.fitter import ArmFitter
from torchcal.arms.regression import regress_arms, regression_weights
from torchcal.arms.scores import Augmented, augment, over_versions
from torchcal.arms.weighting import Weighting
from torchcal.data.regressors.sources import array_source
from torchcal.data.regressors.standardized import Regressors, standardize
from torchcal.inference.models import Model
from torchcal.nn import LinearSpline
from torchcal.nn.families import BINOMIAL, Family
from torchcal.study.part import Part
from torchcal.study.settings import Settings
from torchcal.study.study import Study


def complier_scores(
    study: Study, weighting: Weighting, uptake: Uptake, knots: int | None
) -> tuple[list[Augmented], list[Model]]:
    """The scores of D, and then of `1(D = d) Y` for each d that is seen (Sun and Tan 2020, 13, 16, 17 and 26).

    With p the probability of treatment d, the second is the functional with the mass p, of the regression m of Y
    among the rows with that treatment. The residual `D Y − p m` splits into `D (Y − m)` and `m (D − p)`, and the
    adjusted variance corrects each by its own regression.
    """
    assert study.outcome is not None
    fitter, ratio, member = weighting.fitter(study), weighting.ratio, study.strata.member
    taken, outcome, drawn = uptake.taken.to(ratio), study.outcome.unsqueeze(1), study.whole.drawn_by_row("outcome")
    treatment = regress_arms(fitter, "treatment", taken, BINOMIAL, ratio)
    first = augment(treatment, taken, ratio, study.whole.drawn_by_row("treatment"))
    responses, models, (counterfactual, own) = [first], treatment.models, treatment.predictions()
    fitted = own.flip(1).where(member, counterfactual)
    splines = None if knots is None else [_splines(fitter, part, fitted, knots) for part in fitter.parts]
    for level in uptake.seen:
        at_level, sign = (taken == level).to(ratio).unsqueeze(1), 2 * level - 1
        mass, probability = (counterfactual, own) if level else (1 - counterfactual, 1 - own)
        response, scale, origin = _outcome_loss(fitter, study.family, outcome, at_level, probability)
        tag = f", {uptake.name}={uptake.labels[level]}"
        fit = regress_arms(fitter, "outcome", response, study.family, ratio, scale=scale, tag=tag, more=splines)
        for model in fit.models:
            model.shift_intercepts(np.array([origin]))

        fit = fit.weighted_by(regression_weights(ratio, at_level, calibrated=fitter.settings.calibrated))
        terms, adjusted = fit.score_terms(outcome, ratio * at_level, mass), None
        correction = terms.correction + sign * terms.fitted * first.correction
        if terms.adjustment is not None and first.adjusted is not None:
            adjusted = terms.adjustment.correction + sign * terms.fitted * first.adjusted
        prediction = (at_level * outcome).where(member, terms.plug_in)
        expected = over_versions(probability * terms.fitted, ratio * ~member)
        shift = None if drawn is None else at_level[:, 0] * drawn
        responses.append(Augmented(prediction, correction, adjusted, expected, shift))
        models += fit.models
    return responses, models


def _outcome_loss(
    fitter: ArmFitter, family: Family, outcome: Tensor, at_level: Tensor, probability: Tensor
) -> tuple[Tensor, Tensor, float]:
    """The response and the extra weights of the outcome's regression at one treatment level, and the outcome's origin.

    Loss (26) regresses `D Y / p`, in which a constant added to Y becomes noise. So a gaussian outcome is centred at
    that origin first, unless the caller gave a λ, which is defined for the paper's loss as it stands.
    """
    strata, sampling, origin = fitter.strata, fitter.sampling, 0.0
    if not fitter.settings.calibrated:
        return outcome, at_level, origin
    if family.linear and not depends_on_origin(fitter.settings, family):
        origin = float(sampling.mean(at_level * outcome) / sampling.mean(at_level))
    # The losses are linear in the response, so this is loss (26) even where the quotient leaves the family's range.
    scale = probability.maximum(torch.finfo(probability.dtype).eps * at_level)
    response = (at_level * (outcome - origin) / scale).where(scale > 0, 0)
    if family is BINOMIAL:
        # Where every outcome is 1, the loss falls for ever towards a prediction of 1, so that is taken at once.
        zeros = sampling.mean(strata.member * at_level * (1 - outcome))
        response = response.where(zeros[strata.stratum].unsqueeze(1) > 0, 1)
    return response, scale, origin


def depends_on_origin(settings: Settings, family: Family) -> bool:
    """Whether a constant added to the outcome would change the estimate, as it does in loss (26) with a given λ."""
    penalty = settings.penalties["outcome"]
    return settings.calibrated and family.linear and isinstance(penalty, float) and penalty > 0


def _splines(fitter: ArmFitter, part: Part, probabilities: Tensor, knots: int) -> Regressors:
    """Linear splines in the two fitted treatment `probabilities` (the paper's M2)."""
    fitted, sampling = probabilities[part.rows], fitter.sampling
    basis = LinearSpline(knots).fit(fitted, [f"uptake[{label}]" for label in fitter.strata.labels])
    source = array_source(basis(fitted), fitted.device, basis.names)
    weight, dtype = sampling.weight[part.rows], part.regressors.design.dtype
    return standardize(source, np.arange(len(fitted)), part.bounds, weight, dtype, sampling.sums)[0]
