"""Checks the data before any model is fitted: columns that may be misread, folds and clusters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from torch import Tensor

from torchcal.checks.codes import one_and_two_concerns, unknown_code_concerns
from torchcal.checks.differences import difference_concerns
from torchcal.checks.feature_maps import feature_map_concerns
from torchcal.checks.known_propensity import known_propensity_concerns, known_propensity_remarks
from torchcal.checks.labels import suggests_no_event
from torchcal.checks.leaks import leak_concerns
from torchcal.checks.predictions import prediction_concerns
from torchcal.checks.target import target_concerns
from torchcal.data.formula.syntax import declared_categorical
from torchcal.data.frames.columns import is_ordered, labelled_number_message
from torchcal.data.frames.roles import read_levels
from torchcal.data.regressors.encoding import Encoding
from torchcal.errors import Concern, DataError, TorchcalWarning, as_sentence
from torchcal.estimates.sampling import Sampling, cluster_totals, effective_number
from torchcal.optim import CrossValidation
from torchcal.runtime.sums import RowSums
from torchcal.study.encoded_outcome import EncodedOutcome
from torchcal.study.folds import cross_validation_folds
from torchcal.study.prepare import PreparedStudy
from torchcal.study.rows import Rows
from torchcal.study.strata import Strata, describe_stratum, is_target
from torchcal.study.study import Study
from torchcal.study.support import CallOptions, Option, remedy_if_supported

# Decides a warning: a fit with normal intervals (`variance="plugin"`) warns if the sample has fewer clusters than this.
_MIN_CLUSTERS = 30
# Decides a warning: an arm's variance is estimated from its own clusters, so a fit with normal intervals warns if an
# arm has fewer than this. In a panel, a cohort whose effective number of units or clusters is below this counts as
# small: it gets a warning, and under the adjusted variance it is taken to vary at least as much as the controls.
MIN_CLUSTERS_PER_ARM = 15
# Decides a warning: the default intervals allow for few clusters, so such a fit warns only if an arm has fewer than
# this. The same number applies to the never-treated units of a panel.
MIN_CLUSTERS_FOR_T = 4
# Decides a warning: a fit warns if an arm's clusters are so unequal in weight that their effective number (Kish's
# formula) is below this.
_MIN_EFFECTIVE_CLUSTERS = 8
# Decides a warning: the default intervals allow for unequal clusters, so with those the effective number must also be
# below this share of the arm's clusters, or below half of `MIN_CLUSTERS_FOR_T`. One huge cluster is often a mistake.
_MIN_EFFECTIVE_CLUSTER_SHARE = 0.2


def check_data(
    prepared: PreparedStudy,
    rows: Rows,
    data: pd.DataFrame | None,
    options: Mapping[str, Any],
    model_types: Sequence[str],
    *,
    allow_small_among: bool,
) -> Study:
    """Run every check that needs no fit, and return the study with the resulting concerns and remarks.

    Args:
        prepared: The study, with the details of the call that it was built from.
        rows: The call's rows as they were read.
        data: The call's data frame, if it has one.
        options: The call's keywords.
        model_types: The types of model that will be fitted, such as "propensity" and "outcome".
        allow_small_among: Whether the arm that `among` names may have very few rows or clusters.
    """
    study, strata, sampling = prepared.study, prepared.study.strata, prepared.study.sampling
    concerns, remarks = target_concerns(rows.target, rows.arms) if rows.target else ([], [])
    concerns += _misread_column_concerns(prepared, rows, options) + _fold_concerns(study, model_types)
    concerns += _cluster_concerns(strata, sampling, allow_small_among, study.settings.small_sample_intervals)
    concerns += unknown_code_concerns(study)
    if study.outcome is not None:
        leaks = leak_concerns(strata, study.full_sample, study.outcome, study.sums)
        concerns += leaks or difference_concerns(study, rows, data, study.outcome, "the outcome")
    concerns += feature_map_concerns(prepared) + prediction_concerns(study, prepared.predictions)
    if prepared.probabilities is not None:
        concerns += known_propensity_concerns(study, prepared.probabilities)
        remarks += known_propensity_remarks(strata, sampling.sums, prepared.probabilities)
    return replace(study, concerns=list(dict.fromkeys(concerns)), remarks=study.remarks + remarks)


def _misread_column_concerns(prepared: PreparedStudy, rows: Rows, options: Mapping[str, Any]) -> list[Concern]:
    """Warn of covariates and outcomes that could be read in more than one way."""
    study, encoded_outcome = prepared.study, prepared.encoded_outcome
    encodings = [block.encoding for block in rows.covariate_blocks.values() if block.encoding]
    concerns = [concern for encoding in encodings for concern in labelled_number_concerns(encoding, prepared.call)]
    if encoded_outcome is not None:
        concerns += outcome_encoding_concerns(encoded_outcome, options, study.sums)
    return concerns


def _fold_concerns(study: Study, model_types: Sequence[str]) -> list[Concern]:
    """Warn if the user's own cross-validation folds put all the rows of a covariate's level in one fold."""
    rules = {model_type: study.settings.penalties[model_type] for model_type in model_types}
    user_folds = (
        cross_validation_folds(study, model_type)
        for model_type, rule in rules.items()
        if isinstance(rule, CrossValidation) and isinstance(rule.folds, Tensor)
    )
    if study.sums.is_distributed or not any(
        splitter.hides_levels(folds) for splitter, folds in filter(None, user_folds)
    ):
        return []
    text = (
        "The given folds keep the levels of some covariate together, each level within one fold. A held-out level is "
        "then never in the training rows, so cross-validation shrinks the effects of those levels to 0. If that "
        "covariate is a confounder, the estimate is biased."
    )
    return [Concern(TorchcalWarning, "folds_hide_levels", text, "Give CrossValidation a number as folds=.")]


def labelled_number_concerns(encoding: Encoding, call: CallOptions | None = None) -> list[Concern]:
    """Warn of columns that were encoded as dummies, though they look like numbers with a few labelled values."""
    declared = declared_categorical(encoding.formula.text) if encoding.formula else ()
    texts = [
        labelled_number_message(column.key, column.levels[:-1] if column.n_missing else column.levels)
        for column in encoding.columns
        if column.levels and column.key not in declared
    ]
    action = remedy_if_supported(call or {}, Option.FORMULA, "use C() in a formula") or "pass them as columns"
    remedy = f"Each level got its own dummy, which adjusts poorly for a quantity. If you want dummies, {action}."
    return [Concern(TorchcalWarning, "numbers_as_dummies", text, remedy) for text in texts if text]


def outcome_encoding_concerns(
    encoded_outcome: EncodedOutcome, options: Mapping[str, Any], sums: RowSums
) -> list[Concern]:
    """Warn of an outcome that may have been misread. `event` and `family` silence the doubts that they settle."""
    concerns = _filled_outcome_concerns(encoded_outcome)
    if encoded_outcome.info.event is None:
        if options.get("family", "auto") == "auto":
            concerns += one_and_two_concerns(encoded_outcome.column, sums)
    elif options.get("event") is None:
        concerns += _event_label_concerns(encoded_outcome, sums)
    return concerns


def _filled_outcome_concerns(encoded_outcome: EncodedOutcome) -> list[Concern]:
    """Warn if the outcome has values where the data's column of that name is missing, as `data["y"] > 0` does."""
    if not encoded_outcome.n_filled_in:
        return []
    name = encoded_outcome.column.name
    text = (
        f"The outcome has a value in {encoded_outcome.n_filled_in:,} rows where the data's column {name!r} is "
        "missing. If the outcome was made by a comparison, which gives True or False even for a missing value, those "
        "missing outcomes were counted as observed."
    )
    remedy = f"Keep them missing, as with .where(data[{name!r}].notna()), or rename the outcome if this is intended."
    return [Concern(TorchcalWarning, "missing_outcomes_filled", text, remedy)]


def _event_label_concerns(encoded_outcome: EncodedOutcome, sums: RowSums) -> list[Concern]:
    """Warn if the event of a two-level outcome was chosen by order, and its label suggests the absence of an event."""
    info, column = encoded_outcome.info, encoded_outcome.column
    labels = sorted(read_levels(column, sums)[1], key=lambda label: str(label) == info.event)
    if len(labels) != 2 or not suggests_no_event(labels[0], labels[1], ordered=is_ordered(column.dtype)):
        return []
    text = (
        f"The outcome is 1 where {info.name} is {labels[1]!r}, because that is the later of its two levels. If the "
        f"event that you mean is {labels[0]!r}, every effect is reversed."
    )
    return [Concern(TorchcalWarning, "ambiguous_event", text, "Say which with event=.")]


def _cluster_concerns(strata: Strata, sampling: Sampling, allow_small_among: bool, uses_t: bool) -> list[Concern]:
    """Warn of few or unequal clusters, and raise if an arm has only one. An arm's variance uses its own clusters.

    `uses_t` says whether the intervals use Student's t, and so allow for all but the fewest clusters.
    """
    clusters, n_clusters = sampling.clusters, sampling.n_clusters
    if clusters is None or n_clusters is None:
        return []
    # For an effect in one arm or in a target, the clusters of that population matter too.
    arms = strata.weighted_arms if strata.population.is_everyone else strata.compared_strata
    sizes = {t: _cluster_weights(strata, sampling, clusters, t) for t in arms}
    if allow_small_among:
        sizes = {t: size for t, size in sizes.items() if t in strata.weighted_arms or len(size) >= MIN_CLUSTERS_PER_ARM}
    count, arm = min((len(size), t) for t, size in sizes.items())
    arm_name = describe_stratum(strata, arm)
    if count == 1:
        text = as_sentence(f"{arm_name} lies in one cluster, so its variance can't be estimated")
        text += " More clusters are needed."
        if is_target(strata, arm):
            text += " If its rows are independent, leave the cluster column out of the target."
        raise DataError(text)
    if n_clusters < _MIN_CLUSTERS and not uses_t:
        text = (
            f"With only {n_clusters} clusters, intervals may be too narrow. Standard errors are estimated from the "
            "variation between clusters, so treat the intervals and p-values as approximate."
        )
        return [Concern(TorchcalWarning, "few_clusters", text)]
    if count < (MIN_CLUSTERS_FOR_T if uses_t else MIN_CLUSTERS_PER_ARM):
        text = as_sentence(
            f"{arm_name} has only {count} clusters, so intervals may be too narrow. Part of the estimate's "
            "variance is computed from those clusters alone, so treat the intervals and p-values as approximate"
        )
        return [Concern(TorchcalWarning, "few_clusters", text)]
    n_effective, arm = min((effective_number(size), t) for t, size in sizes.items())
    limit_with_t = max(_MIN_EFFECTIVE_CLUSTER_SHARE * len(sizes[arm]), MIN_CLUSTERS_FOR_T / 2)
    if n_effective < _MIN_EFFECTIVE_CLUSTERS and (n_effective < limit_with_t or not uses_t):
        text = (
            f"The {len(sizes[arm]):,} clusters of {describe_stratum(strata, arm)} are so unequal in size that their "
            f"effective number is {n_effective:.0f}, and one has {sizes[arm].max() / sizes[arm].sum():.0%} of the "
            "weight, so intervals may be too narrow."
        )
        remedy = "Check the largest cluster, whose label may be a code for 'unknown'."
        return [Concern(TorchcalWarning, "unequal_clusters", text, remedy)]
    return []


def _cluster_weights(strata: Strata, sampling: Sampling, clusters: Tensor, arm: int) -> Tensor:
    """The total sample weight of each cluster that has rows in an arm."""
    in_arm = strata.stratum == arm
    return cluster_totals(sampling.weight[in_arm], clusters[in_arm])[0]
