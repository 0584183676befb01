"""Risks and restricted mean times, from times to an event that may be censored."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from torchcal.analyses.docstrings import document_shared_keywords
from torchcal.analyses.result import entry_point
from torchcal.analyses.steps import blaming_leaks, check_before_fitting, learn_features_and_fit_weights
from torchcal.analyses.survival.checks import censoring_concerns, follow_up_concerns
from torchcal.analyses.survival.coding import status_concerns, time_concerns
from torchcal.analyses.survival.hazards import fit_hazards
from torchcal.analyses.survival.imputation import impute
from torchcal.analyses.survival.result import SurvivalFit
from torchcal.arms.fitter import ArmFitter
from torchcal.runtime.batching import run
from torchcal.study.follow_up import FollowUp
from torchcal.study.learning import outcome_responses
from torchcal.study.population import PopulationArguments
from torchcal.study.prepare import PreparedStudy, open_study_builder
from torchcal.study.settings import Options
from torchcal.study.support import Option, require_support


@document_shared_keywords(Option.FIT_SURVIVAL)
@entry_point
def fit_survival(
    data: Any = None,
    *,
    time: Any,
    status: Any,
    treatment: Any,
    horizons: Any,
    among: Any = None,
    censored: Any = None,
    **options: Unpack[Options],
) -> SurvivalFit:
    """Estimate the effects of a treatment on the time to an event, which may be censored.

    Cox models in each arm replace every censored outcome by a doubly robust imputed outcome, which is then analysed as
    in `fit_effects`. The covariates must include every confounder, and every variable that predicts both the censoring
    and the event.

    Args:
        data: A pandas or polars data frame, or None if every other argument holds its own values.
        time: A column's name, or a vector, with how long each row was followed, as a number or a duration.
        status: A column's name, or a vector, with how the follow-up ended: the code for censored, or the code of a
            cause. If there are several causes, `event` names the cause of interest, and the others are competing risks.
        treatment: A column's name, or a vector of the arms' labels.
        horizons: The times by which to estimate the risk of the event, in increasing order. Follow-up is cut off at the
            last horizon.
        among: An arm's label, to fit only the models that effects in that arm need, as for the average effect on the
            treated (ATT). Such a fit needs less overlap than the ATE.
        censored: The status that means censored, such as `"alive"` or 1, or a list of such. By default, 0 or False.
        **options: The keywords that the fit functions share (`torchcal.Options`), such as `covariates` and `penalty`.
            The regressions are logistic or linear, so `family` cannot be `"poisson"`.

    Returns:
        A `SurvivalFit`. Print it for a summary, or call `risk()`, `ate()`, `restricted_mean()` or `plot()`.

    Raises:
        DataError: If the data or an argument cannot be used, or two options cannot be combined.
        OverlapError: If no weights can balance the covariates.
        ConvergenceError: If a solver stops before it reaches the optimum.
        TypeError: If a keyword is unknown.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import torchcal as tc
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.normal(size=600), "t": rng.binomial(1, 0.5, 600)})
        >>> event_time = rng.exponential(30 * np.exp(data["t"] - 0.5 * data["x"]))  # Treatment delays the event.
        >>> censoring_time = rng.exponential(100, size=600)
        >>> data["days"] = np.minimum(event_time, censoring_time)
        >>> data["died"] = event_time <= censoring_time
        >>> fit = tc.fit_survival(data, time="days", status="died", treatment="t", horizons=[30])
        >>> fit.ate().terms
        ('1 - 0 by 30',)
        >>> fit.ate().estimate.item() < 0
        True
    """
    unsupported_options = {Option.TARGET: "target" in options, Option.MISSING_OUTCOMES: "missing_outcomes" in options}
    require_support({Option.FIT_SURVIVAL: True, **unsupported_options})
    columns = {"time": time, "status": status, "treatment": treatment}
    with open_study_builder(Option.FIT_SURVIVAL, data, options, columns, PopulationArguments(among)) as builder:
        rows = builder.read_rows(builder.treatment_arms)
        follow_up = FollowUp.read(rows, horizons, options.get("event"), censored)
        encoded_outcome = follow_up.observed_event_outcome(
            rows.columns["status"], builder.inputs.frame, builder.settings.family
        )
        builder.remarks.append(follow_up.remark(encoded_outcome.info.name))
        prepared = check_before_fitting(builder, *builder.prepare(rows, encoded_outcome))
    data_frame = builder.inputs.frame
    prepared = prepared.with_concerns(
        status_concerns(follow_up, rows.columns["status"], data_frame, options.get("event"), censored)
        + time_concerns(follow_up, rows, data_frame)
        + follow_up_concerns(prepared.study, follow_up, rows, data_frame)
    )
    with blaming_leaks(prepared.study):
        return _fit_prepared(prepared, follow_up, options)._with_checks()


def _fit_prepared(prepared: PreparedStudy, follow_up: FollowUp, options: Options) -> SurvivalFit:
    """Fit the weights and the Cox models, impute the censored outcomes, and regress the imputed outcomes."""
    study = prepared.study
    learner_response = None
    if prepared.has_learners:
        # The final Cox models use the learned regressors, so the learners are trained on a preliminary imputation.
        fitter = ArmFitter.of(study)
        preliminary = impute(fitter, follow_up, fit_hazards(fitter, follow_up), follow_up.horizons)
        learner_response = preliminary.risks[:, -1].clamp(0, 1)
    responses = partial(outcome_responses, study.strata, study.full_sample, learner_response, study.family)
    study, propensity_weights = run(learn_features_and_fit_weights(prepared, options, responses))
    fitter = propensity_weights.fitter(study)
    cox_models = fit_hazards(fitter, follow_up)
    imputed = impute(fitter, follow_up, cox_models, follow_up.horizons)
    censoring = censoring_concerns(study.strata, study.sampling, follow_up, imputed)
    study = replace(study, concerns=study.concerns + censoring)
    return SurvivalFit._from_weights(study, propensity_weights, follow_up, cox_models, imputed, learner_response)
