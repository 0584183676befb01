"""Checks whether an arm's mean depends on predictions outside the range of the observed outcomes.

The rows fall into K *strata*: the arms, and then any rows with a missing outcome or rows of a target population. The
estimand's population is a set of strata.
"""

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter
from torchcal.arms.scores import AIPWScores
from torchcal.errors import BiasWarning, Concern, join_remedies
from torchcal.estimates.sampling import Sampling
from torchcal.inference.models import Model
from torchcal.nn.families import FAMILIES, Family
from torchcal.runtime.indexing import select_columns, sum_columns
from torchcal.study.data_split import DataSplit
from torchcal.study.strata import Strata

# Decides a warning: a fit warns if predictions outside the range of the observed outcomes shift an arm's mean by at
# least this many standard errors.
_MAX_EXTRAPOLATION_SHIFT = 1.0


def extrapolation_concerns(
    fitter: ArmFitter, family: Family, ratio: Tensor, models: list[Model], responses: list[AIPWScores]
) -> list[Concern]:
    """Warn, once, if out-of-range predictions shift a mean. A log link with a skewed covariate gives such predictions.

    Args:
        fitter: The study's strata, sample weights and data splits.
        family: The outcome's family.
        ratio: `(n, K)`: each stratum's propensity score divided by that of the row's own arm.
        models: The fitted outcome regressions.
        responses: The AIPW scores of each response. A fit has one outcome, but an instrument gives several responses.
    """
    concerns = [_extrapolation_concern(fitter, family, ratio, models, aipw) for aipw in responses]
    return [concern for concern in concerns if concern][:1]


def _extrapolation_concern(
    fitter: ArmFitter, family: Family, ratio: Tensor, models: list[Model], aipw: AIPWScores
) -> Concern | None:
    """The warning about out-of-range predictions of one response, or None if they shift no mean much.

    The shift is the change in an arm's AIPW mean when every prediction is clipped to the observed range. Three terms of
    the AIPW scores enter it. `aipw.prediction` has each row's predictions under the other arms, and its observed
    response under its own arm. `aipw.fitted` is the prediction under the row's own arm. `aipw.correction` has the
    weighted residuals.
    """
    strata, sampling = fitter.strata, fitter.sampling
    population_strata = strata.population.strata
    minimum, maximum = _observed_range(strata, sampling, aipw)
    in_population = strata.in_strata(population_strata).unsqueeze(1)
    member = select_columns(strata.membership, strata.weighted_arms)
    prediction = select_columns(aipw.prediction, strata.weighted_arms)
    clipped = prediction.clamp(minimum, maximum)
    excess = (prediction - clipped).where(in_population, 0)
    # A linear model that predicts below the outcome's minimum also does so in its own arm, where the weighted residuals
    # compensate for it. The weight is the one with which a row represents the population's other strata.
    weight = sum_columns(ratio * ~strata.membership, population_strata)
    compensation = member * (weight * (aipw.fitted - aipw.fitted.clamp(minimum, maximum))).unsqueeze(1)
    shift = sampling.mean(excess - compensation)

    # Extreme predictions also inflate the fit's standard error, so use the standard error with clipped predictions.
    scores = (
        clipped * in_population + member * sum_columns(aipw.correction, population_strata).unsqueeze(1) + compensation
    )
    share = sampling.mean(in_population.to(scores.dtype))
    std_error = sampling.covariance(scores - sampling.mean(scores) / share * in_population).diagonal().sqrt()
    # The shift doesn't count if the compensation reverses its sign.
    standardized_shift = (shift.abs() / std_error).where((std_error > 0) & (shift * sampling.mean(excess) > 0), 0)
    if standardized_shift.max() < _MAX_EXTRAPOLATION_SHIFT:
        return None
    column = int(standardized_shift.argmax())
    low, high = float(minimum) + 0.0, float(maximum)  # Adding 0 turns −0 into 0 for printing.
    contribution, row = (excess[:, column].abs() * sampling.weight).max(0)
    worst_row = (
        float(contribution),
        float(prediction[row, column]),
        *_most_influential_regressor(fitter.data_splits, models, int(row)),
    )
    _, value, term, distance = max(sampling.sums.gather(worst_row))  # The worst row over all the processes.
    where = " of the target" if strata.population.kind == "target" else ""
    return Concern(
        BiasWarning,
        "extrapolated_predictions",
        f"Probable bias: {term!r} takes the predictions for arm {strata.labels[strata.weighted_arms[column]]!r} as "
        f"far as {value:,.6g}, in a row{where} where {term!r} is {distance:.1f} standard deviations from its mean. "
        f"The observed outcomes lie between {low:,.6g} and {high:,.6g}, and predictions outside that range shift the "
        f"estimated mean for that arm by {float(shift[column] / share):,.6g}.",
        join_remedies(
            f"use the logarithm of {term!r} if it is skewed",
            *_other_family_remedies(family, low, high),
            strata.overlap_remedy,
        ),
    )


def _other_family_remedies(current: Family, low: float, high: float) -> list[str]:
    """Remedies that name the other families that cover the outcomes' range, except log links, which extrapolate far."""
    others = [family for family in FAMILIES.values() if family is not current and not family.has_positive_mean]
    return [f"try family={family.name!r}" for family in others if family.low <= low and high <= family.high]


def _observed_range(strata: Strata, sampling: Sampling, aipw: AIPWScores) -> tuple[Tensor, Tensor]:
    """The smallest and largest observed response. `aipw.prediction` holds the response under a row's own arm."""
    response = aipw.prediction.gather(1, strata.stratum.unsqueeze(1))[:, 0]
    signed = torch.stack([-response, response]).where(strata.observed, -torch.inf)
    extremes = sampling.sums.all_reduce(signed.amax(1), largest=True)
    return -extremes[0], extremes[1]


def _most_influential_regressor(data_splits: list[DataSplit], models: list[Model], row: int) -> tuple[str, float]:
    """The name of the regressor that adds most to a row's linear predictors, and its absolute standardized value."""
    split = next(split for split in data_splits if bool((split.rows == row).any()))
    position = int((split.rows == row).nonzero()[0, 0])
    regressors = split.regressors_for("outcome")
    x = regressors.design.read(slice(position, position + 1))[1:, 0].abs().cpu().numpy()
    regressions = [
        model for model in models if (model.model_id.model_type, model.model_id.fold) == ("outcome", split.fold)
    ]
    j = int((np.abs(np.vstack([model.coef[:, 1 : 1 + len(x)] for model in regressions])).max(0) * x).argmax())
    return regressors.scaling.names[j], float(x[j])
