"""The parts of a printed summary that the fits share: the sample, the covariates, and the table of arms."""

import pandas as pd

from torchcal.arms.weighting import PropensityWeights
from torchcal.diagnostics.balance import Balance
from torchcal.errors import abbreviated_list, pluralize
from torchcal.study.strata import Strata
from torchcal.study.study import Study

# Implementation detail: the most covariates that a summary lists by name.
_MAX_COVARIATES_IN_SUMMARY = 12


def sample_line(study: Study, propensity_weights: PropensityWeights) -> str:
    """Return a summary's line on the size of the sample, and on the main options."""
    settings = study.settings
    sampling = study.sampling
    n_regressors = len(study.data_splits[0].regressors.scaling.names)
    sizes = [f"{sampling.n:,} rows", pluralize(n_regressors, "regressor")]
    if sampling.n_clusters:
        sizes.append(f"{sampling.n_clusters:,} clusters")
    if sampling.strata is not None:
        sizes.append(sampling.strata.count_text)
    if len(study.data_splits) > 1:
        sizes.append(f"{len(study.data_splits)} cross-fitting folds")
    has_known_probabilities = propensity_weights.user_supplied and not propensity_weights.from_earlier_fit
    method_names = ["known probabilities"] if has_known_probabilities else []
    if not has_known_probabilities or propensity_weights.models:
        method_names.append(settings.method)
    if settings.refit:
        method_names.append("refitted")
    choices = [f"method: {', '.join(method_names)}"]
    if study.outcome_info:
        choices += [f"family: {study.outcome_info.family.name}", f"variance: {settings.variance}"]
    return f"{', '.join(sizes)}; {'; '.join(choices)}"


def covariates_line(names: list[str]) -> str:
    """Return a summary's line that names the first few covariates, or an empty string if there are none."""
    return f"Covariates: {abbreviated_list(names, _MAX_COVARIATES_IN_SUMMARY)}." if names else ""


def arms_table(
    strata: Strata, balance: Balance, between_arms: Balance | None, events: list[float] | None
) -> tuple[str, pd.DataFrame]:
    """Return the caption and the table of each arm's size, events and balance. What is None is left out."""
    caption, table = "Arms", balance.summary()
    columns = {"n": table["n"], **({} if events is None else {"events": events}), "effective_n": table["effective_n"]}
    if len(balance.tidy()):
        caption += ", and their largest standardized differences from the population (max)"
        columns |= {"max_before": table["max_before"], "max_after": table["max_after"]}
        if between_arms is not None:
            caption += " and between arms (smd)"
            largest = between_arms.summary()
            columns |= {"smd_before": largest["max_before"], "smd_after": largest["max_after"]}
    labels = [strata.describe_arm(arm) for arm in strata.representing_arms(strata.population)]
    return caption, pd.DataFrame(columns).set_axis(labels)
