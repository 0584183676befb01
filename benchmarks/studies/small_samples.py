"""Measures intervals and tests in small effective samples: python benchmarks/studies/small_samples.py

The results are in docs/evidence/small-samples.md. Finished runs are kept in benchmarks/runs.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import runner
import small_sample_designs as designs
import unseen_small_samples as unseen
from scipy import stats
from tables import markdown

import torchcal as tc

NORMAL_QUANTILE = stats.norm.ppf(0.975)


def record(estimand, estimates, truth, is_ratio=False):
    """Record where one term's 95% interval lies, and the same for the normal interval with its standard error."""
    row = estimates.tidy().iloc[0]
    margins = NORMAL_QUANTILE * row.std_error * np.array([-1, 1])
    normal_low, normal_high = row.estimate * np.exp(margins / row.estimate) if is_ratio else row.estimate + margins
    return {
        "estimand": estimand,
        "too_high": bool(row.conf_low > truth),
        "too_low": bool(row.conf_high < truth),
        "length": row.conf_high - row.conf_low,
        "normal_covers": bool(normal_low <= truth <= normal_high),
        "normal_length": normal_high - normal_low,
    }


def difference_and_ratio(means, true_means, suffix=""):
    """Record the difference of two means and, if both are positive, their ratio."""
    rows = [record(f"Difference{suffix}", means.pairwise(), true_means[1] - true_means[0])]
    if (means.estimate > 0).all():
        rows.append(record(f"Ratio{suffix}", means.risk_ratio(), true_means[1] / true_means[0], is_ratio=True))
    return rows


def of_means(fit, truth, among=None):
    return difference_and_ratio(fit.means(among), truth)


def of_risks(fit, truth):
    return [
        row
        for horizon, true_risks in zip(fit.horizons, truth, strict=True)
        for row in difference_and_ratio(fit.risk(horizon), true_risks, f" by {horizon:g}")
    ]


def of_effect(method, fit, truth):
    return [record(method.upper(), getattr(fit, method)(), truth)]


def of_joint_test(fit, _):
    """Record whether the fit's joint test rejects at 5%, and whether the chi-squared test of the same terms does."""
    if isinstance(fit, tc.DidFit):
        events = fit.att("event")
        test, terms = fit.pre_trends(), events[[term for term in events.terms if int(term) < 0]]
    elif isinstance(fit, tc.SubgroupFit):
        test, terms = fit.difference_test(), fit.differences()
    elif isinstance(fit, tc.Projection):
        test, terms = fit.test(), fit.coefficients()[1:]
    else:
        test, terms = fit.ate().joint_test(), fit.ate()
    value = terms.estimate.numpy()
    chi_squared_p_value = stats.chi2.sf(value @ np.linalg.pinv(terms.vcov().numpy()) @ value, len(value))
    rejects = {"rejects": test.p_value < 0.05, "chi_squared_rejects": bool(chi_squared_p_value < 0.05)}
    return [rejects | {"largest_t": "largest" in test.reference}]


def of_std_error(fit, truth):
    """Record the standard error of a panel's ATT, and whether the fit warned that its Lasso selected too much."""
    effect = fit.att()
    too_many = any(diagnostic.code == "too_many_selected" for diagnostic in fit.diagnostics)
    sizes = {"std_error": float(effect.std_error), "error": float(effect.estimate) - truth}
    return [record("ATT", effect, truth) | sizes | {"too_many_selected": too_many}]


ATE, ATT, LATE = (partial(of_effect, method) for method in ("ate", "att", "late"))
CLUSTER_COUNTS = (8, 12, 20, 40)
PANEL_SIZES = [(3, 30), (7, 30), (12, 30), (23, 30), (7, 500), (23, 500)]
OTHER_TESTS = {"Four arms of 20": ("arms", 4), "Four subgroups": ("subgroups", 3), "Two slopes": ("slopes", 2)}
WIDE_SURVIVAL = {"p": 200, "dense": True, "as_features": True}
FEW_EVENTS = {"intercept": -2.3}
LARGER_PENALTY = {"penalty": {"outcome": tc.CrossValidation(rule="1se")}}
# For each section and design: the function that draws and fits the design, its arguments, and what to record.
SECTIONS = {
    "Few events": {f"{k} treated events": (designs.few_events, {"events": k}, of_means) for k in (10, 20, 50, 150)}
    | {
        "15 treated events, healthier treated": (designs.few_events, {"events": 15, "confounding": -0.9}, of_means),
        "Rotterdam": (designs.rotterdam, {}, of_risks),
        "A rare event, censored": (designs.survival, {"risk": 0.06}, of_risks),
    },
    "Few clusters": {f"Arms, {k} clusters": (designs.few_clusters, {"clusters": k}, ATE) for k in CLUSTER_COUNTS}
    | {f"Panel, {k} clusters": (designs.clustered_panel, {"clusters": k}, ATT) for k in CLUSTER_COUNTS}
    | {
        "Arms, 8 clusters, ATT": (designs.few_clusters, {"clusters": 8, "among": 1}, ATT),
        "Arms within 8 clusters": (designs.few_clusters, {"clusters": 8, "by_cluster": False}, ATE),
        "Arms, 12 clusters, yes/no outcome": (designs.few_clusters, {"clusters": 12, "binary": True}, ATE),
        "Panel, 12 clusters, noisier treated": (designs.clustered_panel, {"clusters": 12, "noise": 2}, ATT),
    },
    "Skew": {
        "Lognormal, 60 treated of 600": (designs.lognormal, {}, of_means),
        "Lognormal, 60 treated of 600, ATT": (designs.lognormal, {"among": 1}, partial(of_means, among=1)),
        "Lognormal, 60 treated of 600, sigma 1.4": (designs.lognormal, {"sigma": 1.4}, of_means),
    },
    "Joint tests": {
        f"{leads} leads, {n} controls{label}": (
            designs.long_panel,
            {"leads": leads, "n_controls": n} | departure,
            of_joint_test,
        )
        for leads, n in PANEL_SIZES
        for label, departure in {"": {}, ", shock": {"shock": 1.0}, ", drift": {"drift": 2.0}}.items()
    }
    | {
        f"{name}{label}": (designs.twenty_treated, {"test": test, "n_terms": k, "effect": effect}, of_joint_test)
        for name, (test, k) in OTHER_TESTS.items()
        for label, effect in {"": 0.0, ", effect": 1.0}.items()
    },
    "Ridge prediction": {
        "100 clusters, 40 cluster-level covariates": (designs.cluster_level_confounding, {}, ATE),
        "The same as 100 single rows": (designs.cluster_level_confounding, {"size": 1}, ATE),
        "200 features, censored": (designs.survival, WIDE_SURVIVAL, of_risks),
        "200 features, 230 events": (designs.dense_features, {}, of_means),
        "200 features, 90 events": (designs.dense_features, FEW_EVENTS, of_means),
        "200 features, 90 events, randomized": (designs.dense_features, FEW_EVENTS | {"confounding": 0}, of_means),
        "200 features, 90 events, 3 confounders": (designs.dense_features, FEW_EVENTS | {"n_confounders": 3}, of_means),
    },
    "Wide panel": {
        "The default": (designs.wide_panel, {}, of_std_error),
        "A larger penalty": (designs.wide_panel, LARGER_PENALTY, of_std_error),
        "The same, confounder unpenalized": (designs.wide_panel, LARGER_PENALTY | {"unpenalized": [0]}, of_std_error),
    },
    "Large samples": {
        "10,000 rows, 500 treated events": (designs.few_events, {"events": 500, "n": 10_000}, of_means),
        "10,000 rows, lognormal": (designs.lognormal, {"n": 10_000, "n_treated": 5_000}, of_means),
        "500 clusters": (designs.few_clusters, {"clusters": 500}, ATE),
    },
    "New designs": {
        "A survey of 8 strata": (unseen.health_survey, {}, of_means),
        "An instrument in 14 schools": (unseen.encouraged_schools, {}, LATE),
        "Hospital days, by an estimator of one's own": (unseen.hospital_days, {}, difference_and_ratio),
    },
}
DESIGNS = {name: design for section in SECTIONS.values() for name, design in section.items()}


def small_sample(seed, name):
    """Run the named design once."""
    draw, arguments, read = DESIGNS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tc.TorchcalWarning)
        fit, truth = draw(seed, **arguments)
    warned = any(issubclass(warning.category, tc.TorchcalWarning) for warning in caught)
    return [row | {"warned": warned} for row in read(fit, truth)]


def percent(flags):
    return f"{100 * flags.astype(float).mean():.1f}"


def interval_row(runs):
    """Return the table's columns for the runs of one design and estimand."""
    missed = runs.too_high.astype(bool) | runs.too_low.astype(bool)
    return {
        "Normal": percent(runs.normal_covers),
        "Default": percent(~missed),
        "Too low, too high": f"{percent(runs.too_low)}, {percent(runs.too_high)}",
        "Length": f"{runs.length.median() / runs.normal_length.median():.3f}",
        "Warned": percent(runs.warned),
        "Missed with no warning": percent(missed & ~runs.warned.astype(bool)),
    }


def std_error_row(runs):
    """Return the table's columns for runs that recorded their standard errors."""
    return {
        "Runs": len(runs),
        "RMSE": f"{runs.error.pow(2).mean() ** 0.5:.2f}",
        "Median standard error": f"{runs.std_error.median():.2f}",
        "Largest standard error": f"{runs.std_error.max():.2f}",
        "Coverage": interval_row(runs)["Default"],
    }


def table(results, names):
    """Return the rows of one section's table."""
    rows = []
    for name in names:
        runs = results[results.name == name].dropna(subset="warned").dropna(axis=1, how="all")
        if "rejects" in runs:
            columns = {"Chi-squared": "chi_squared_rejects", "Default": "rejects", "By the largest t": "largest_t"}
            rows.append(
                {"Design": name, "Runs": len(runs)} | {key: percent(runs[column]) for key, column in columns.items()}
            )
        elif "too_many_selected" in runs:
            groups = runs.groupby("too_many_selected")
            rows += [{"Design": name, "too_many_selected": key} | std_error_row(group) for key, group in groups]
        else:
            groups = runs.groupby("estimand") if len(runs) else []
            rows += [
                {"Design": name, "Estimand": key, "Runs": len(group)} | interval_row(group) for key, group in groups
            ]
    return pd.DataFrame(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the sections or designs with one of these in their names")
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--processes", type=int, help="one for each core by default")
    arguments = parser.parse_args()
    chosen = {
        title: [name for name in section if any(word in f"{title} {name}" for word in arguments.words or [""])]
        for title, section in SECTIONS.items()
    }
    jobs = [{"name": name} for names in chosen.values() for name in names]
    max_runs = dict.fromkeys(SECTIONS["Wide panel"], 100)
    runner.run(
        {small_sample: jobs}, lambda _, job: min(arguments.runs, max_runs.get(job["name"], np.inf)), arguments.processes
    )
    results = runner.results(small_sample)
    for title, names in chosen.items():
        if names:
            print(f"## {title}\n\n{markdown(table(results, names))}\n")
    print(results.groupby("name")["failure"].value_counts().to_string() if "failure" in results else "No run failed.")
