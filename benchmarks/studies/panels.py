"""Measures the coverage of fit_did, and compares it with diff-diff: python benchmarks/studies/panels.py

The results are in docs/evidence/panels.md. Finished runs are kept in benchmarks/runs.
"""

import warnings

import numpy as np
import runner
from panel_designs import ROLES, panel
from tables import markdown

import torchcal as tc

SMALL_PANEL = {"n": 400, "p": 10}
# Phrases that identify the warnings that these designs are expected to give.
BIAS_PHRASE = "Probable bias"
TRENDS_PHRASE = "did not have parallel trends"
SMALL_COHORT_PHRASE = "with fewer than"
EXPECTED_PHRASES = BIAS_PHRASE, SMALL_COHORT_PHRASE, "Too small to cross-validate", TRENDS_PHRASE
# The arguments of `panel` and the options of `fit_did`, for each design.
DESIGNS = {
    "100 covariates": ({}, {}),
    "The same, each cell by fit_effects": ({}, {}),
    "The same, by diff-diff": ({}, {}),
    "Not yet treated, universal base": ({}, {"controls": "not_yet", "base": "universal"}),
    "Eight periods": ({"periods": 8, "cohorts": (4, 7)}, {}),
    "Clusters of five": ({"per_cluster": 5, "p": 20}, {"clusters": "cluster"}),
    "A square in both models": ({"nonlinearity": 0.3, "p": 20}, {}),
    "The same, search=True": ({"nonlinearity": 0.3, "p": 20}, {"search": True}),
    "Cohorts of 1 and 1": (SMALL_PANEL | {"sizes": (1, 1)}, {}),
    "Cohorts of 2 and 3": (SMALL_PANEL | {"sizes": (2, 3)}, {}),
    "Cohorts of 4 and 1": (SMALL_PANEL | {"sizes": (4, 1)}, {}),
    "The same, plug-in variance": (SMALL_PANEL | {"sizes": (4, 1)}, {"variance": "plugin"}),
    "The same, twice the controls' noise": (SMALL_PANEL | {"sizes": (4, 1), "noise": 2}, {}),
    "Cohorts of 2 and 3, 100 covariates": ({"n": 400, "sizes": (2, 3)}, {}),
    "Cohorts of 2 and 3 clusters of five": ({"p": 10, "per_cluster": 5, "sizes": (2, 3)}, {"clusters": "cluster"}),
    "Cohorts of 6 and 12": (SMALL_PANEL | {"sizes": (6, 12)}, {}),
    "Cohorts of 15 and 20": (SMALL_PANEL | {"sizes": (15, 20)}, {}),
}


def covers(estimates, truth, **options):
    """Return whether each estimate's confidence interval contains the truth."""
    low, high = estimates.confint(**options).numpy().T
    return (low <= truth) & (truth <= high)


def fit_torchcal(frame, names, seed, **options):
    """Run `fit_did`, and return its simple average, which of its intervals cover, and which warnings it gave."""
    fit = tc.fit_did(frame, **ROLES, covariates=names, seed=seed, **options)
    simple, events = fit.att(), fit.att("event")
    warning_text = " ".join(fit.warnings)
    truth = np.array([int(term) >= 0 for term in events.terms])
    return {
        "estimate": float(simple.estimate),
        "std_error": float(simple.std_error),
        "covers": bool(covers(simple, 1).all()),
        "averages": float(np.r_[covers(fit.att("cohort"), 1), covers(fit.att("time"), 1)].mean()),
        "band": bool(covers(events, truth, joint=True).all()),
        "rejects": fit.pre_trends().p_value < 0.05,
        "biased": BIAS_PHRASE in warning_text,
        "trends": TRENDS_PHRASE in warning_text,
        "small": SMALL_COHORT_PHRASE in warning_text,
        "other": any(not any(phrase in text for phrase in EXPECTED_PHRASES) for text in fit.warnings),
    }


def cell_by_cell(frame, names, seed):
    """Estimate the simple average, without a standard error, from a separate Lasso for each cohort-period cell."""
    units = frame.drop_duplicates("unit").set_index("unit")
    y = frame.pivot(index="unit", columns="time", values="y")
    cells = []
    for cohort in np.unique(units["first"])[1:]:
        compared = units[units["first"].isin([0, cohort])]
        for time in y.columns[y.columns >= cohort]:
            call = {
                "outcome": (y[time] - y[cohort - 1])[compared.index],
                "treatment": compared["first"] > 0,
                "among": True,
            }
            fit = tc.fit_effects(**call, covariates=compared[names], seed=seed, search=False)
            cells.append((float(fit.att().estimate), call["treatment"].sum()))
    estimates, sizes = zip(*cells, strict=True)
    return {"estimate": np.average(estimates, weights=sizes)}


def diff_diff(frame, names, seed):
    from diff_diff import CallawaySantAnna

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = CallawaySantAnna().fit(frame, *ROLES.values(), covariates=names)
    estimate, std_error = float(result.overall_att), float(result.overall_se)
    return {"estimate": estimate, "std_error": std_error, "covers": abs(estimate - 1) <= 1.96 * std_error}


def staggered(seed, design):
    panel_arguments, options = DESIGNS[design]
    if "diff-diff" in design:
        method = diff_diff
    elif "fit_effects" in design:
        method = cell_by_cell
    else:
        method = fit_torchcal
    return [method(*panel(seed, **panel_arguments), seed, **options)]


def format_share(values):
    return f"{values.dropna().astype(float).mean():.1%}" if values.notna().any() else ""


def summarize(design, runs):
    """Return the table's row for the runs of one design."""
    error = runs.estimate - 1
    return {
        "Design": design,
        "Runs": int(error.notna().sum()),
        "Bias": f"{error.mean():.3f}",
        "RMSE": f"{error.pow(2).mean() ** 0.5:.3f}",
        "SE": f"{runs.std_error.mean():.3f}".replace("nan", ""),
        "Covers": format_share(runs.covers),
        **{name: format_share(runs[key]) for name, key in SHARE_COLUMNS.items()},
    }


# The columns that show a share of the runs, and the key of each in a record.
SHARE_COLUMNS = {
    "By cohort or time": "averages",
    "The band covers": "band",
    "Rejects": "rejects",
    "BiasWarning": "biased",
    "Trends warning": "trends",
    "Small cohorts": "small",
    "Other warning": "other",
}

if __name__ == "__main__":
    results, failures = runner.run_from_command_line(__doc__, staggered, "design", DESIGNS)
    print(markdown([summarize(name, runs) for name, runs in results.items()]), failures, sep="\n")
