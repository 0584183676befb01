"""Judges whether a mean rests on predictions beyond every outcome that was seen."""

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter
from torchcal.arms.scores import Augmented
from torchcal.errors import BiasWarning, Concern, either
from torchcal.estimates.sampling import Sampling
from torchcal.inference.models import Model
from torchcal.nn.families import FAMILIES, Family
from torchcal.study.part import Part
from torchcal.study.strata import Strata

# In standard errors of a mean: how much of it may come from such predictions.
_LARGEST_EXCESS = 1.0


def extrapolation_concerns(
    fitter: ArmFitter, family: Family, ratio: Tensor, models: list[Model], responses: list[Augmented]
) -> list[Concern]:
    """Warn if a mean owes much to such predictions, which a log link makes of a skewed covariate."""
    return [found for response in responses if (found := _concern(fitter, family, ratio, models, response))][:1]


def _concern(
    fitter: ArmFitter, family: Family, ratio: Tensor, models: list[Model], response: Augmented
) -> Concern | None:
    strata, sampling, arms = fitter.strata, fitter.sampling, fitter.strata.population.strata
    least, most = _seen_range(strata, sampling, response)
    inside, member = strata.within(arms).unsqueeze(1), strata.member[:, strata.weighted]
    prediction = response.prediction[:, strata.weighted]
    capped = prediction.clamp(least, most)
    excess = (prediction - capped).where(inside, 0)
    # A line that dips below an outcome's floor does so in its own arm too, and the weighted residuals make up for it.
    weight = (ratio * ~strata.member)[:, arms].sum(1)
    made_up = member * (weight * (response.fitted - response.fitted.clamp(least, most))).unsqueeze(1)
    shift = sampling.mean(excess - made_up)

    # The fit's own standard error is blown up with its estimate, so the yardstick is that of the capped predictions.
    scores = capped * inside + member * response.correction[:, arms].sum(1, keepdim=True) + made_up
    share = sampling.mean(inside.to(scores.dtype))
    error = sampling.covariance(scores - sampling.mean(scores) / share * inside).diagonal().sqrt()
    sizes = (shift.abs() / error).where((error > 0) & (shift * sampling.mean(excess) > 0), 0)
    if sizes.max() < _LARGEST_EXCESS:
        return None
    column, low, high = int(sizes.argmax()), float(least) + 0.0, float(most)
    pull, row = (excess[:, column].abs() * sampling.weight).max(0)
    local = float(pull), float(prediction[row, column]), *_leading_term(fitter.parts, models, int(row))
    _, value, term, distance = max(sampling.sums.gather(local))
    where = " of the target" * (strata.population.kind == "target")
    return Concern(
        BiasWarning,
        f"Probable bias: {term!r} takes the predictions for arm {strata.labels[strata.weighted[column]]!r} as far as "
        f"{value:,.6g}, in a row{where} where it is {distance:.1f} standard deviations from its mean. The outcomes lie "
        f"between {low:,.6g} and {high:,.6g}, and predictions beyond them move that arm's mean by "
        f"{float(shift[column] / share):,.6g}.",
        either(
            f"use the logarithm of {term!r} if it is skewed", *_other_families(family, low, high), strata.overlap_remedy
        ),
    )


def _other_families(used: Family, low: float, high: float) -> list[str]:
    """Those that hold the outcomes' range, but for a log link, which extrapolates furthest."""
    others = [family for family in FAMILIES.values() if family is not used and not family.positive]
    return [f"try family={family.name!r}" for family in others if family.low <= low and high <= family.high]


def _seen_range(strata: Strata, sampling: Sampling, response: Augmented) -> tuple[Tensor, Tensor]:
    """The least and the greatest response, which stands as the prediction under a row's own arm."""
    own = response.prediction.gather(1, strata.stratum.unsqueeze(1))[:, 0]
    ends = sampling.sums.complete(torch.stack([-own, own]).where(strata.observed, -torch.inf).amax(1), largest=True)
    return -ends[0], ends[1]


def _leading_term(parts: list[Part], models: list[Model], row: int) -> tuple[str, float]:
    """The regressor that adds most to a row's linear predictors, and the row's distance from its mean."""
    part = next(part for part in parts if bool((part.rows == row).any()))
    position = int((part.rows == row).nonzero()[0, 0])
    regressors = part.regressors_for("outcome")
    x = regressors.design.read(slice(position, position + 1))[1:, 0].abs().cpu().numpy()
    fitted = [model for model in models if (model.identity.stage, model.identity.fold) == ("outcome", part.fold)]
    j = int((np.abs(np.vstack([model.coef[:, 1 : 1 + len(x)] for model in fitted])).max(0) * x).argmax())
    return regressors.scaling.names[j], float(x[j])
