"""Step three: arms' means from weights and regressions."""

import torch
from torch import Tensor

from torchcal.errors import require_choice
from torchcal.inference.estimates import Estimates, mean_estimates
from torchcal.inference.influence import Augmented, augment
from torchcal.inference.regression import Regression
from torchcal.inference.variance import adjusted_correction
from torchcal.inference.weighting import Weighting
from torchcal.study.study import Study

ESTIMATORS = ("augmented", "ipw", "regression")


def augment_regression(study: Study, response: Tensor, ratio: Tensor, regression: Regression) -> Augmented:
    """The augmented scores of a response `(n,)` that was regressed as it is."""
    adjusted = adjusted_correction(study, regression, response.unsqueeze(1) - regression.own, ratio)
    return augment(response, study.member, ratio, regression.cross, regression.own, adjusted)


def arm_means(
    study: Study,
    weighting: Weighting,
    responses: list[Augmented],
    among: int | None = None,
    estimator: str = "augmented",
) -> Estimates:
    """The mean of each response under each arm, with the arms' labels as terms, one response after another."""
    require_choice("estimator", estimator, ESTIMATORS)
    member = study.member
    group = None if among is None else member[:, among, None].to(weighting.ratio.dtype)
    spread = None
    if estimator == "augmented":
        scores = [response.scores(member, among) for response in responses]
        if study.settings.variance == "adjusted":
            spread = torch.cat([response.scores(member, among, adjusted=True) for response in responses], dim=1)
    elif estimator == "ipw":
        weights = member * weighting.weights(among).unsqueeze(1)
        scores, group = [weights * response.prediction for response in responses], weights.repeat(1, len(responses))
    else:
        scores = [
            response.fitted.unsqueeze(1).where(member, response.prediction)
            if group is None
            else group * response.prediction
            for response in responses
        ]
        # Most of this estimator's variance comes from its coefficients, which its scores don't show.
        spread = torch.full_like(torch.cat(scores, dim=1), torch.nan)
    terms = [str(label) for label in study.labels] * len(responses)
    assert study.outcome_info is not None
    return mean_estimates(terms, torch.cat(scores, dim=1), study.sampling, group, spread, study.outcome_info.name)
