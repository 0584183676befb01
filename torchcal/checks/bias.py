"""Runs the bias check, which looks in a fit's residuals for terms that the models lack, and words its warnings."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
import pandas as pd
import torch

from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.bias_inputs import BiasCheckInput, BiasCheckTask, CheckedEstimate
from torchcal.checks.few_events import events_per_regressor_concerns
from torchcal.checks.misfit import LARGE_SHIFT, BiasCheck, BiasFinding, MisfitTable, check_weights
from torchcal.checks.outliers import Outliers
from torchcal.errors import BiasWarning, Concern, TorchcalWarning, pluralize
from torchcal.estimates.estimates import mean_estimates
from torchcal.estimates.sampling import Sampling
from torchcal.inference.models import Model
from torchcal.runtime.signals import reraise_if_from_signal
from torchcal.study.settings import Settings
from torchcal.study.strata import Strata
from torchcal.study.study import Study

StepResult = TypeVar("StepResult")
# Decides a warning: a fit of weights alone, with no outcome, warns of bias if the standardized difference of some term
# is at least this large after weighting. The value is the usual bound on a standardized difference.
_LARGE_IMBALANCE = 0.1
# Decides a warning: a bias warning names outliers as the cause, or else many columns together, if they account for at
# least this share of the bias. Otherwise the warning names the missing terms.
_MIN_SHARE_OF_BIAS = 0.5
# Implementation detail: the most terms that a warning names.
_MAX_TERMS_NAMED = 3
# Implementation detail: if the term search left terms out, the warning suggests this share of the current strictness.
_SUGGESTED_STRICTNESS_RATIO = 0.7
# Decides a warning: outcome models count as nearly saturated when their degrees of freedom reach this share of the
# rows, because their residuals then reveal almost no bias. Chosen on the designs used to tune the ridge prediction.
_SATURATED_DF_SHARE = 0.6
# Decides a warning: nearly saturated outcome models get a warning if the mean prediction in an arm differs from the
# mean in the population by more than this many standard errors, because the penalty's shrinkage then affects the
# estimate. Chosen on the designs used to tune the ridge prediction.
_MAX_PREDICTION_DIFFERENCE_Z = 3.0


def run_bias_check(
    study: Study, propensity_weights: PropensityWeights, make_tasks: Callable[[], Iterable[BiasCheckTask]]
) -> tuple[list[Concern], MisfitTable | None]:
    """Run the bias check, and return its warnings and its table of terms. The table is None if the check failed."""

    def run() -> tuple[list[Concern], MisfitTable]:
        finding, task = largest_finding(study, propensity_weights, make_tasks())
        concerns = (
            bias_concerns(study, finding)
            or saturation_concerns(study, propensity_weights, *task)
            or events_per_regressor_concerns(study, propensity_weights, task[0])
        )
        return concerns, finding.misfit

    return try_bias_check(run)


def largest_finding(
    study: Study, propensity_weights: PropensityWeights, tasks: Iterable[BiasCheckTask]
) -> tuple[BiasFinding, BiasCheckTask]:
    """Check each of a fit's responses, and return the finding with the largest bias and the task that gave it."""
    findings = ((check_response(study, propensity_weights, *task), task) for task in tasks)
    return max(findings, key=lambda pair: pair[0].adjusted_shift)


def try_bias_check(step: Callable[[], tuple[list[Concern], StepResult]]) -> tuple[list[Concern], StepResult | None]:
    """Run a step of the bias check. Any error becomes a warning, so that the caller does not lose a finished fit."""
    try:
        return step()
    except Exception as error:
        reraise_if_from_signal(error)
        return [failed_check_concern(error)], None


def check_response(
    study: Study, propensity_weights: PropensityWeights, check_input: BiasCheckInput | None, regressions: list[Model]
) -> BiasFinding:
    """Return the finding for the most biased estimate of one response, or for the weights if there is no response.

    Estimates for the fit's own population are preferred, unless only another estimate has a large bias.
    """
    with study.sums.propagate_errors():
        if check_input is None:
            return check_weights(study, propensity_weights)
        df_share = min(_degrees_of_freedom_share(study, regressions), _SATURATED_DF_SHARE)
        estimates = check_input.estimates
        findings = BiasCheck(study, propensity_weights, check_input, df_share).findings() if estimates else []
    population = study.strata.population
    in_population = [f for f, estimate in zip(findings, estimates, strict=True) if estimate.population == population]
    empty = BiasFinding(MisfitTable("", [], np.zeros(0), np.zeros(0)), np.nan)
    preferred, overall = (
        max(group, key=lambda f: f.adjusted_shift, default=empty) for group in (in_population, findings)
    )
    return overall if preferred.adjusted_shift < LARGE_SHIFT <= overall.adjusted_shift else preferred


def _degrees_of_freedom_share(study: Study, regressions: list[Model]) -> float:
    """The degrees of freedom of the outcome models and their learned predictions, per row of the weighted arms."""
    n_coefficients = sum(len(model.support) for model in regressions if model.model_id.model_type == "outcome")
    return min(
        n_coefficients / sum(study.strata.counts[t] for t in study.strata.weighted_arms)
        + study.learned_df_share("outcome"),
        1,
    )


def bias_concerns(study: Study, finding: BiasFinding) -> list[Concern]:
    """Return the warning for a finding of the bias check, or no warning if the bias or imbalance is small."""
    if finding.misfit.estimate and finding.adjusted_shift < LARGE_SHIFT:
        return []
    table = finding.misfit.tidy()
    if not finding.misfit.estimate:
        imbalanced = table[table.imbalance.abs() >= _LARGE_IMBALANCE]
        if imbalanced.empty:
            return []
        text = (
            f"Probable bias: after weighting, the arms' means are still up to {imbalanced.imbalance.abs().max():.2f} "
            f"standard deviations off the population's on terms such as {_format_terms(imbalanced.index)}. If those "
            "terms affect the outcome, an estimate that uses these weights is confounded."
        )
        return [Concern(BiasWarning, "imbalanced_terms", text, _missing_terms_remedy(study))]
    outliers, outlier_shift = max(finding.outliers, key=lambda pair: abs(pair[1]), default=(None, 0.0))
    shift = max(finding.misfit.total_shift, outlier_shift, key=abs)
    opening = (
        f"Probable bias: {finding.misfit.estimate} is too {'low' if shift > 0 else 'high'} by about "
        f"{abs(shift) * finding.std_error:,.{_decimal_places(shift * finding.std_error)}f}, or {abs(shift):.1f} "
        "standard errors."
    )
    if outliers is not None and abs(outlier_shift) >= min(abs(shift) * _MIN_SHARE_OF_BIAS, LARGE_SHIFT):
        return [_outlier_concern(study.strata, study.full_sample.rows, opening, outliers)]
    if abs(finding.dense_shift) >= abs(shift) * _MIN_SHARE_OF_BIAS:
        text = f"{opening} The remaining confounding is spread over many columns, and no single column explains it."
        remedy = _dense_bias_remedy(study.settings)
        remedy += _feature_map_remedy(study)
        return [Concern(BiasWarning, "dense_confounding", text, remedy)]
    leading_terms = table.index[table["shift"] * shift > 0]
    text = (
        f"{opening} The models lack terms such as {_format_terms(leading_terms)}, which predict the residuals and are "
        "still imbalanced after weighting."
    )
    return [Concern(BiasWarning, "missing_terms", text, _missing_terms_remedy(study))]


def saturation_concerns(
    study: Study, propensity_weights: PropensityWeights, check_input: BiasCheckInput | None, regressions: list[Model]
) -> list[Concern]:
    """Warn if an estimate depends on penalized regressions that nearly interpolate their rows."""
    if check_input is None or not any(model.penalty > 0 for model in regressions):
        return []
    df_share = _degrees_of_freedom_share(study, regressions)
    sampling = propensity_weights.model_sampling(study.sampling)
    if df_share < _SATURATED_DF_SHARE or not any(
        _predictions_differ(study.strata, sampling, check_input, estimate) for estimate in check_input.estimates
    ):
        return []
    text = (
        f"Possible bias: the outcome models' degrees of freedom are {df_share:.0%} of the number of rows, and the arms "
        "differ in their predicted outcomes. The penalty's shrinkage can then bias the estimate, and the residuals are "
        "too small to correct that bias or to measure it."
    )
    remedy = "Use fewer regressors, such as leading principal components, or more rows."
    return [Concern(BiasWarning, "saturated_outcome_model", text, remedy)]


def _predictions_differ(
    strata: Strata, sampling: Sampling, check_input: BiasCheckInput, estimate: CheckedEstimate
) -> bool:
    """Whether, before weighting, the mean of some arm's predictions differs between that arm and the population."""
    in_population = strata.in_strata(estimate.population.strata)
    arms = [t for t in strata.weighted_arms if estimate.contrast[t] and estimate.population.other_strata(t)]
    groups = torch.column_stack([strata.membership[:, arms], in_population]).to(sampling.weight)
    shares = groups / sampling.mean(groups)
    predicted = check_input.prediction[:, arms]
    centred = predicted - sampling.mean(predicted * shares[:, :-1])
    differences = mean_estimates([str(t) for t in arms], centred * (shares[:, -1:] - shares[:, :-1]), sampling)
    return bool((differences.estimate.abs() > _MAX_PREDICTION_DIFFERENCE_Z * differences.std_error).any())


def failed_check_concern(error: Exception) -> Concern:
    """Return the warning that the bias check itself failed. The fit is valid without the check."""
    text = f"The check for missing terms could not run ({type(error).__name__}: {error}), so nothing was checked."
    return Concern(
        TorchcalWarning,
        "bias_check_failed",
        f"{text} The estimates are not affected.",
        "search=False turns the check off.",
    )


def _decimal_places(value: float) -> int:
    """The number of decimal places that shows two significant digits of a value."""
    return max(0, 1 - int(np.floor(np.log10(abs(value)))))


def _format_terms(terms: pd.Index) -> str:
    """The first few terms, quoted and joined by commas."""
    return ", ".join(map(repr, terms[:_MAX_TERMS_NAMED]))


def _missing_terms_remedy(study: Study) -> str:
    """The advice for missing terms, which depends on whether the fit used the term search or a learned feature map."""
    if study.settings.search is not None:
        less_strict = f"search=Search(strictness={_SUGGESTED_STRICTNESS_RATIO * study.settings.search.strictness:.2g})"
        advice = (
            f"The term search left them out. Add them as covariates, or try {less_strict}, which admits weaker terms."
        )
    elif len(study.data_splits) > 1:
        advice = "The learned feature map missed them. Add them as covariates, or fit with search=True too."
    else:
        advice = "Fit with search=True, which finds and adds such terms, or add them as covariates."
    return f"{advice}{_feature_map_remedy(study)} The fit's misfit() lists all the terms that were found."


def _feature_map_remedy(study: Study) -> str:
    """Further advice, with a leading space, if the check has read a feature map's inputs that are not regressors."""
    if study.unused_map_inputs is None:
        return ""
    action = "add those inputs, or summaries of them, to the covariates"
    if not study.preprocessor.has_feature_inputs:
        action = "pass the covariates as feature_inputs= too, so that the map's output no longer replaces them"
    return (
        " The feature map may have lost information that is in its inputs, and a search sees only the map's output. "
        f"First {action}, or use another feature map."
    )


def _dense_bias_remedy(settings: Settings) -> str:
    """The advice for bias that is spread over many columns."""
    if not settings.tries_ridge_prediction:
        return "Fit with search=True, which adds a ridge-regression prediction from all the columns to the models."
    return (
        "A ridge-regression prediction was tried, and did not remove the bias. Use fewer regressors, or name the "
        "likely confounders in unpenalized=, so that their coefficients are not shrunk."
    )


def _outlier_concern(strata: Strata, order: torch.Tensor, opening: str, outliers: Outliers) -> Concern:
    """The bias warning that names a column's outliers as the cause. `order` has the positions of the design's rows."""
    if strata.population.kind == "target" and bool((strata.assigned_arm[order][outliers.rows] < 0).all()):
        # Imputing would not help, because the study has no rows with missing values to represent the target's.
        where, action = " of the target", "correct or drop those rows"
    else:
        where, action = "", "set it to NaN and use missing='indicator'"
    values = " or ".join(f"{value:.12g}" for value in outliers.values)
    return Concern(
        BiasWarning,
        "covariate_outliers",
        f"{opening} Column {outliers.name!r} is {values} in {pluralize(outliers.count, 'row')}{where}, and "
        f"otherwise between {outliers.other_range[0]:.6g} and {outliers.other_range[1]:.6g}. Such outliers "
        "dominate the column's balance and its coefficient, so the other rows are poorly adjusted for it.",
        f"If that is a code for 'unknown', {action}. If it is real, transform the column.",
    )
