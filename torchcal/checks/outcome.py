"""Checks for outcome models that leave too little in their residuals to estimate a variance from."""

import numpy as np
from torch import Tensor

from torchcal.checks.few_events import few_events_concerns
from torchcal.checks.leaks import LEAK_REMEDY
from torchcal.errors import Concern, TorchcalWarning, TuningWarning
from torchcal.estimates.sampling import Sampling
from torchcal.inference.models import Model
from torchcal.runtime.indexing import select_columns
from torchcal.study.settings import Settings
from torchcal.study.strata import Strata
from torchcal.study.study import Study

# Decides a warning: a fit warns that a covariate may contain the outcome if the outcome models leave less than this
# share of the variance within arms unexplained. The share is lowered to allow for learned predictions that overfit.
_MIN_UNEXPLAINED_SHARE = 0.005
# Decides a warning: an outcome model that has more regressors than rows gets a warning if its Lasso selected more than
# this many regressors for each row. The adjusted standard error is then 1.4 to 5 times its usual size.
_MAX_SELECTED_PER_ROW = 0.4


def outcome_concerns(study: Study, sampling: Sampling, models: list[Model], fitted: Tensor) -> list[Concern]:
    """Warn if the outcome models fit exactly, or have too few events or rows to estimate a variance from."""
    assert study.outcome is not None
    has_risk_intervals = study.settings.small_sample_intervals and study.has_binary_outcome
    if constant_models := [model.name for model in models if np.isnan(model.penalty)]:
        consequence = (
            "The intervals of risks and their differences allow for it, but are approximate."
            if has_risk_intervals
            else "The intervals are too narrow."
        )
        text = (
            f"The outcome has one value only in the rows that were used to fit {', '.join(constant_models)}. The "
            f"standard errors therefore leave out that arm's uncertainty. {consequence}"
        )
        return [Concern(TorchcalWarning, "constant_outcome", text, "Use an exact method for an outcome this rare.")]
    concerns = few_events_concerns(study.strata, sampling, study.outcome) if has_risk_intervals else []
    concerns += exact_fit_concerns(study, sampling, models, study.outcome, fitted)
    return concerns + overfit_concerns(study.strata, study.settings, models)


def overfit_concerns(strata: Strata, settings: Settings, models: list[Model]) -> list[Concern]:
    """Warn if a Lasso chose so many of its regressors that the adjusted variance overstates the estimate's variance.

    The adjusted variance holds the selected regressors fixed. When the selected regressors are many relative to the
    rows, a regression on them is far less stable than the Lasso, which would swap them for others.
    """
    if settings.variance == "plugin":
        return []
    for model in models:
        arm, n_selected = model.model_id.arm, len(model.support) - 1
        if arm is None or model.model_id.fold is not None or not model.penalty > 0:
            continue
        n_rows = strata.counts[arm]
        if len(model.scaling.names) > n_rows and n_selected > _MAX_SELECTED_PER_ROW * n_rows:
            text = (
                f"The model {model.name} selected {n_selected:,} regressors for {n_rows:,} rows. The standard errors "
                "allow for each of those regressors, and may be several times too large."
            )
            remedy = (
                "Use a larger penalty, such as penalty={'outcome': CrossValidation(rule='1se')}, and name the known "
                "confounders in unpenalized=, because a larger penalty on them would bias the estimate."
            )
            return [Concern(TuningWarning, "too_many_selected", text, remedy)]
    return []


def exact_fit_concerns(
    study: Study, sampling: Sampling, models: list[Model], response: Tensor, fitted: Tensor
) -> list[Concern]:
    """Warn if the regressors predict a non-constant `response` almost exactly, under the row weights of `sampling`."""
    member = select_columns(study.strata.membership, study.strata.weighted_arms).to(fitted.dtype)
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
