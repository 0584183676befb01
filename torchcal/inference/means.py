"""Step three: arms' means from weights and regressions."""

import torch
from torch import Tensor

from torchcal.errors import require_choice
from torchcal.estimates.estimates import Estimates, mean_estimates
from torchcal.inference.influence import Augmented, augment
from torchcal.inference.regression import Regression
from torchcal.inference.variance import adjusted_correction
from torchcal.inference.weighting import Weighting
from torchcal.nn.losses import as_columns
from torchcal.study.population import Population
from torchcal.study.study import Study

ESTIMATORS = ("augmented", "ipw", "regression")


def augment_regression(study: Study, response: Tensor, ratio: Tensor, regression: Regression) -> Augmented:
    """The augmented scores of a response that was regressed as it is: `(n,)`, or `(n, K)` by version."""
    residual = as_columns(response) - regression.own
    adjusted = adjusted_correction(study, regression, residual, ratio)
    # A likelihood model also gives ratios for the arms that no regression stands for.
    wanted = ratio.new_tensor([k in study.population.strata for k in range(len(study.labels))])
    return augment(response, study.member, ratio * wanted, regression.cross, regression.own, adjusted)


def arm_means(
    study: Study,
    weighting: Weighting,
    responses: list[Augmented],
    population: Population,
    estimator: str = "augmented",
) -> Estimates:
    """The mean of each response under each arm, with the arms' labels as terms, one response after another."""
    require_choice("estimator", estimator, ESTIMATORS)
    member = study.member
    arms = None if population.is_everyone else population.strata
    group = None if arms is None else study.within(arms).unsqueeze(1).to(weighting.ratio.dtype)
    shown = len(study.arms)

    def joined(matrices: list[Tensor]) -> Tensor:
        return torch.cat([matrix[:, :shown] for matrix in matrices], dim=1)

    spread = None
    if estimator == "augmented":
        scores = [response.scores(member, arms) for response in responses]
        if study.settings.variance == "adjusted":
            spread = joined([response.scores(member, arms, adjusted=True) for response in responses])
    elif estimator == "ipw":
        weights = member * weighting.weights(population).unsqueeze(1)
        scores, group = [weights * response.prediction for response in responses], joined([weights] * len(responses))
    else:
        scores = [
            response.fitted.unsqueeze(1).where(member, response.prediction)
            if group is None
            else group * response.prediction
            for response in responses
        ]
        # Most of this estimator's variance comes from its coefficients, which its scores don't show.
        spread = torch.full_like(joined(scores), torch.nan)
    terms = [str(label) for label in study.arms] * len(responses)
    assert study.outcome_info is not None
    values, sampling, tilt = joined(scores), study.sampling, weighting.tilt
    if tilt is not None:
        # The tilt is no sample weight. It goes into the scores, with the share of the model that gave it.
        h, sampling = tilt.weight.unsqueeze(1), tilt.sampling
        passed = tilt.passed(study, values) if estimator == "augmented" else 0.0
        values, group = h * values + passed, h if group is None else h * group
        spread = None if spread is None else h * spread + passed
    return mean_estimates(terms, values, sampling, group, spread, study.outcome_info.name)
