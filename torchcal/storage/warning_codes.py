"""Finds the codes of the warnings in files of version 3 and older, which kept only each warning's class and text."""

import re

# For each code, a pattern in the text as those releases worded it. The first match counts.
_PATTERNS = {
    "covariate_outliers": r"Probable bias: .* and otherwise between",
    "extrapolated_predictions": r"takes the predictions for arm",
    "dense_confounding": r"spread over many columns",
    "missing_terms": r"models lack terms",
    "imbalanced_terms": r"the weighted arms are still up to",
    "saturated_outcome_model": r"Possible bias:",
    "bias_check_failed": r"check for missing terms could not run",
    "outcome_coded_one_and_two": r"has only the values 1 and 2",
    "unknown_code_in_outcome": r"The outcome .* rows?, and otherwise from",
    "ambiguous_event": r"The outcome is 1 where",
    "missing_outcomes_filled": r"The outcome has a value in",
    "constant_outcome": r"The outcome has one value only",
    "uncentred_outcome": r"mean is far from 0",
    "outcome_leak": r"the outcome almost exactly",
    "numbers_as_dummies": r"a number with labelled values",
    "ambiguous_treated_arm": r"as the treated level of",
    "folds_hide_levels": r"The given folds keep",
    "small_cohorts": r"[Cc]ohorts with fewer than",
    "unequal_clusters": r"clusters of .* are so uneven",
    "few_clusters": r"only [\d,]+ clusters",
    "propensity_mismatch": r"propensity gives arm",
    "propensity_reversed": r"propensity gives a high probability",
    "in_sample_predictions": r"is suspiciously good",
    "predictions_penalized": r"so they were penalized",
    "feature_inputs_cast": r"inputs were cast from",
    "target_outside_study": r"rows unlike any in the study",
    "low_propensity": r"next to no chance of",
    "poor_balance": r"Poor overlap: after weighting",
    "extreme_weights": r"Extreme weights:",
    "penalty_at_grid_end": r"the grid's smallest",
    "penalty_path_unbounded": r"some fold had no fit",
    "penalty_path_not_converged": r"cross-validation ended early",
    "weak_instrument": r"The instrument .* is weak",
    "sparse_modifier": r"The slope of .* rests on about",
    "intercept_added": r"leaves out the intercept",
    "no_censoring_code": r"no row was taken as censored",
    "horizon_beyond_follow_up": r"is left at the horizon",
    "few_events": r"has (no|only \d+) events? by",
    "heavy_censoring": r"Nearly all are censored",
    "units_dropped": r"^Dropped [\d,]+ units? with",
    "uneven_periods": r"periods are unevenly spaced",
    "anticipating_controls": r"that they anticipate it",
    "few_controls": r"are controls throughout",
    "unweighted_cohorts": r"Too small to cross-validate",
    "constant_changes": r"change doesn't vary",
}


def code_of_old_warning(text: str, caused_by_sample_weights: bool) -> str:
    """Return the code of a warning from its text, or `"unclassified"` if the text is not recognized."""
    if caused_by_sample_weights:
        return "extreme_sample_weights"
    return next((code for code, pattern in _PATTERNS.items() if re.search(pattern, text)), "unclassified")
