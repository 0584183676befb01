"""Judges the outcome models' predictions."""

import numpy as np
from torch import Tensor

from torchcal.checks.leaks import LEAK_REMEDY
from torchcal.errors import Concern, TorchcalWarning
from torchcal.estimates.sampling import Sampling
from torchcal.inference.models import Model
from torchcal.study.study import Study

_LEAST_UNEXPLAINED = 0.005


def outcome_concerns(study: Study, sampling: Sampling, models: list[Model], fitted: Tensor) -> list[Concern]:
    """An outcome that its models fit exactly leaves no residuals to estimate a variance from."""
    if constant := [model.name for model in models if np.isnan(model.penalty)]:
        text = (
            f"The outcome has one value only in the rows of {', '.join(constant)}, so the standard errors leave out "
            "that arm's uncertainty."
        )
        return [Concern(TorchcalWarning, text, "Use an exact method for an outcome this rare.")]
    assert study.outcome is not None
    return exactness_concerns(study, sampling, models, study.outcome, fitted)


def exactness_concerns(
    study: Study, sampling: Sampling, models: list[Model], response: Tensor, fitted: Tensor
) -> list[Concern]:
    """Warn if the regressors predict a `response` that varies almost exactly, under the row weights of `sampling`."""
    member, outcome = study.strata.member[:, study.strata.weighted].to(fitted.dtype), response.unsqueeze(1)
    spread = sampling.mean(member * (outcome - sampling.mean(member * outcome) / sampling.mean(member)) ** 2)
    # A score with a degree of freedom for every row would fit any outcome.
    spare = max(1 - study.spent("outcome"), 0)
    unexplained = sampling.mean(member * (outcome - fitted.unsqueeze(1)) ** 2).sum()
    if not unexplained < _LEAST_UNEXPLAINED * spare**2 * spread.sum():
        return []
    leading = models[0].scaling.names[int(np.abs(models[0].coef[:, 1:]).max(0).argmax())]
    text = f"The regressors, chiefly {leading!r}, predict the outcome almost exactly."
    named = any(concern.remedy == LEAK_REMEDY for concern in study.concerns)
    return [Concern(TorchcalWarning, text, LEAK_REMEDY)] * (not named)
