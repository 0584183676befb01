"""Step three of a fit: estimates each arm's mean outcome from the weights and the regressions."""

import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter
from torchcal.arms.regression import ArmRegressions, regress_arms
from torchcal.arms.scores import AIPWScores
from torchcal.arms.weighting import PropensityWeights
from torchcal.errors import DataError, require_choice
from torchcal.estimates.estimates import Estimates, describe_estimand, mean_estimates
from torchcal.estimates.intervals import allow_for_small_sample
from torchcal.estimates.risks import RiskModel
from torchcal.estimates.row_groups import RowGroups
from torchcal.nn.families import Family
from torchcal.runtime.indexing import sum_columns
from torchcal.study.population import Population
from torchcal.study.study import Study

ESTIMATORS = ("augmented", "ipw", "regression")
# Changes estimates: the intervals of risks use standard errors that are divided by one minus the mean leverage of a
# ridge prediction. That leverage is taken to be at most this.
_MAX_PREDICTION_LEVERAGE = 0.5


def require_estimator(estimator: str, sample: bool) -> None:
    """Check that `sample` is a boolean, and that `sample=True` is used only with the augmented estimator."""
    require_choice("sample", sample, (False, True))
    if sample and estimator != "augmented":
        raise DataError("sample=True needs the augmented estimator's residuals. Leave out estimator=.")


def regress_among_arm(fitter: ArmFitter, outcome: Tensor, family: Family) -> ArmRegressions | None:
    """Fit an unweighted outcome regression in the arm that `among` names, which the estimates themselves don't need.

    Returns None if there is no such arm, or if it is weighted and so already has a regression.
    """
    strata = fitter.strata
    arm = strata.population.arm
    if arm is None or arm in strata.weighted_arms:
        return None
    return regress_arms(
        fitter, "outcome", outcome, family, fitter.zeros() + 1, represented_strata={arm: strata.weighted_arms[:1]}
    )


def outcome_residuals(fitter: ArmFitter, outcome: Tensor, family: Family, aipw: AIPWScores) -> Tensor:
    """Return each row's outcome residual `(n,)` from the regression in its own arm."""
    strata = fitter.strata
    residuals = outcome - aipw.fitted if aipw.left_out_residual is None else aipw.left_out_residual
    among_regression = regress_among_arm(fitter, outcome, family)
    if among_regression is None:
        return residuals
    plugin = fitter.settings.variance == "plugin"
    among_residuals = (
        outcome.unsqueeze(1) - among_regression.predictions()[1]
        if plugin
        else among_regression.left_out_residuals(outcome)
    )
    return among_residuals[:, strata.weighted_arms[0]].where(strata.in_strata(strata.population.strata), residuals)


def as_sample_estimates(
    study: Study,
    propensity_weights: PropensityWeights,
    aipw: AIPWScores,
    residuals: Tensor,
    population: Population,
    means: Estimates,
    maximum: float | None,
) -> Estimates:
    """Return the augmented `means` as sample estimates, whose variance treats the covariates and the arms as fixed.

    `maximum` is the outcome's largest possible value if the means are risks, and otherwise None.
    """
    assert study.outcome_info is not None
    strata, sampling = study.strata, study.sampling
    name = study.outcome_info.name
    in_population = strata.in_strata(population.strata).to(residuals)
    correction = aipw.correction if aipw.adjusted_correction is None else aipw.adjusted_correction
    residual_terms = strata.membership[:, : len(strata.arms)] * (
        in_population * residuals + correction[:, population.strata].sum(1)
    ).unsqueeze(1)
    mass = 1.0 if propensity_weights.tilting is None else propensity_weights.tilting.mass.unsqueeze(1)
    influence = mass * residual_terms / sampling.mean(mass * in_population.unsqueeze(1))
    influence -= sampling.mean(influence)
    estimates = Estimates(means.terms, means.estimate, influence, sampling.covariance(influence), sampling, name)
    if study.settings.small_sample_intervals:
        weight = propensity_weights.reported_weights(population)
        groups = RowGroups.of(strata.stratum, weight, [True] * len(strata.labels))
        risks = None if maximum is None else _risk_model(study, weight, [aipw], means.estimate, maximum)
        estimates = allow_for_small_sample(estimates, groups, risks)
    return describe_estimand(
        estimates, **strata.estimand_description(population, study.outcome_info) | {"inference": "for the sample"}
    )


def arm_means(
    study: Study,
    propensity_weights: PropensityWeights,
    responses: list[AIPWScores],
    population: Population,
    estimator: str = "augmented",
    maximum: float | None = None,
    additions: list[Tensor] | None = None,
) -> Estimates:
    """Estimate the mean of each response under each arm, in a population.

    The terms are the arms' labels, repeated for each response in turn. If the responses lie between 0 and a `maximum`,
    the means' intervals are those of risks. With `estimator="ipw"`, `additions` may hold a matrix `(n, K)` for each
    response, which is added to each row's weighted response where the row represents stratum k.
    """
    require_choice("estimator", estimator, ESTIMATORS)
    strata, membership = study.strata, study.strata.membership
    population_strata = None if population.is_everyone else population.strata
    denominator = (
        None
        if population_strata is None
        else strata.in_strata(population_strata).unsqueeze(1).to(propensity_weights.ratio.dtype)
    )
    n_arms = len(strata.arms)

    def join_arm_columns(matrices: list[Tensor]) -> Tensor:
        return torch.cat([matrix[:, :n_arms] for matrix in matrices], dim=1)

    # The scores that the variance is computed from, if they are not those of the estimate.
    variance_scores = None
    if estimator == "augmented":
        scores = [response.scores(membership, population_strata) for response in responses]
        if study.settings.variance == "adjusted":
            variance_scores = join_arm_columns(
                [response.scores(membership, population_strata, adjusted=True) for response in responses]
            )
    elif estimator == "ipw":
        weights = membership * propensity_weights.weights(population).unsqueeze(1)
        scores = [weights * response.prediction for response in responses]
        for score, addition in zip(scores, additions or [], strict=False):
            score += membership * sum_columns(addition, population.strata).unsqueeze(1)
        denominator = join_arm_columns([weights] * len(responses))
    else:
        scores = [
            response.fitted.unsqueeze(1).where(membership, response.prediction)
            if denominator is None
            else denominator * response.prediction
            for response in responses
        ]
        # Most of this estimator's variance comes from its coefficients, which its scores don't reflect, so it has no
        # standard error.
        variance_scores = torch.full_like(join_arm_columns(scores), torch.nan)
    terms = [str(label) for label in strata.arms] * len(responses)
    assert study.outcome_info is not None
    values = join_arm_columns(scores)
    if (tilting := propensity_weights.tilting) is not None:
        mass = tilting.mass.unsqueeze(1)
        tilting_correction = (
            tilting.estimation_correction(study.data_splits, strata.assigned_arm, values)
            if estimator == "augmented"
            else 0.0
        )
        values = mass * values + tilting_correction
        denominator = mass if denominator is None else mass * denominator
        variance_scores = None if variance_scores is None else mass * variance_scores + tilting_correction
    means = mean_estimates(terms, values, study.sampling, denominator, variance_scores, study.outcome_info.name)
    if study.settings.small_sample_intervals and estimator != "regression":
        weight = propensity_weights.reported_weights(population)
        is_left_out = [estimator == "augmented" and k in strata.weighted_arms for k in range(len(strata.labels))]
        risks = None if maximum is None else _risk_model(study, weight, responses, means.estimate, maximum)
        means = allow_for_small_sample(means, RowGroups.of(strata.stratum, weight, is_left_out), risks)
    return describe_estimand(means, **strata.estimand_description(population, study.outcome_info))


def _risk_model(
    study: Study, weight: Tensor, responses: list[AIPWScores], estimate: Tensor, maximum: float
) -> RiskModel:
    """Return the outcome model behind the risks `estimate`, which has each arm's risk for each response in turn.

    The arm that `among` names has no regression, so its rows' prediction is the arm's risk.
    """
    strata = study.strata
    n_arms = len(strata.arms)
    inflation = 1.0
    if responses[0].in_sample_shift is not None and not study.family.is_linear:
        # A logistic regression on a prediction that was fitted to the same outcomes gives that prediction a slope
        # above 1, which magnifies its noise beyond what the leave-one-out residuals show.
        inflation = (1 - min(study.learned_df_share("outcome"), _MAX_PREDICTION_LEVERAGE)) ** -2
    has_regression = strata.in_strata(strata.weighted_arms).unsqueeze(1)
    columns = []
    for response, risks in zip(responses, estimate.split(n_arms), strict=True):
        assert response.left_out_residual is not None
        outcome = response.prediction[:, :n_arms]  # A row's entry for its own arm is its outcome.
        fitted = response.fitted.unsqueeze(1).where(has_regression, risks)
        columns.append(
            (outcome, fitted, response.left_out_residual.unsqueeze(1).where(has_regression, outcome - risks))
        )
    arm_weights = (strata.membership[:, :n_arms] * weight.unsqueeze(1)).repeat(1, len(responses))
    outcomes, predictions, residuals = (torch.cat(parts, dim=1) for parts in zip(*columns, strict=True))
    return RiskModel(arm_weights, outcomes, predictions, residuals, maximum, inflation)
