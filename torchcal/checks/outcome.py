"""Checks for an outcome that is constant within an arm, or that the regressors predict almost exactly."""

import numpy as np
from torch import Tensor

from torchcal.checks.leaks import LEAK_REMEDY
from torchcal.errors import Concern, TorchcalWarning
from torchcal.estimates.sampling import Sampling
from torchcal.inference.models import Model
from torchcal.study.study import Study

# Decides a warning: a fit warns that a covariate may contain the outcome if the outcome models leave less than this
# share of the variance within arms unexplained. The share is lowered to allow for learned predictions that overfit.
_MIN_UNEXPLAINED_SHARE = 0.005


def outcome_concerns(study: Study, sampling: Sampling, models: list[Model], fitted: Tensor) -> list[Concern]:
    """Warn if the outcome models fit exactly, which leaves no residuals to estimate a variance from."""
    if constant_models := [model.name for model in models if np.isnan(model.penalty)]:
        text = (
            f"The outcome has one value only in the rows that were used to fit {', '.join(constant_models)}. The "
            "standard errors therefore leave out that arm's uncertainty, and intervals are too narrow."
        )
        return [Concern(TorchcalWarning, "constant_outcome", text, "Use an exact method for an outcome this rare.")]
    assert study.outcome is not None
    return exact_fit_concerns(study, sampling, models, study.outcome, fitted)


def exact_fit_concerns(
    study: Study, sampling: Sampling, models: list[Model], response: Tensor, fitted: Tensor
) -> list[Concern]:
    """Warn if the regressors predict a non-constant `response` almost exactly, under the row weights of `sampling`."""
    member = study.strata.membership[:, study.strata.weighted_arms].to(fitted.dtype)
    outcome = response.unsqueeze(1)
    variance = sampling.mean(member * (outcome - sampling.mean(member * outcome) / sampling.mean(member)) ** 2)
    # A learned prediction with a degree of freedom for every row would fit any outcome.
    residual_df_share = max(1 - study.learned_df_share("outcome"), 0)
    unexplained = sampling.mean(member * (outcome - fitted.unsqueeze(1)) ** 2).sum()
    if not unexplained < _MIN_UNEXPLAINED_SHARE * residual_df_share**2 * variance.sum():
        return []
    strongest = models[0].scaling.names[int(np.abs(models[0].coef[:, 1:]).max(0).argmax())]
    text = f"The regressors, chiefly {strongest!r}, predict the outcome almost exactly."
    already_warned = any(concern.code == "outcome_leak" for concern in study.concerns)
    return [] if already_warned else [Concern(TorchcalWarning, "outcome_leak", text, LEAK_REMEDY)]
