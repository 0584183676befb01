"""The five papers' simulation studies.

Each study's function performs one run, and returns a record for each method and term.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import torch
from intervals import margins
from scipy import special

import torchcal as tc

# Four of the papers use a grid that halves the penalty ten times. One step past the best penalty on this grid goes as
# far as three steps on the default grid, so the patience is 1.
HALVING_GRID = tc.CrossValidation(n_lambdas=11, min_ratio=2**-10, patience=1)
METHODS = ("calibrated", "likelihood")


def with_plugin_variance(result):
    """Return a copy of a fit, or of sensitivity bounds, that uses variance="plugin". No model is fitted again."""
    study = result._study
    return replace(
        result, _study=replace(study, settings=replace(study.settings, variance="plugin", small_sample_intervals=False))
    )


def records(fit, estimand, truth, **labels):
    """Return each term's estimation error, with its plug-in and adjusted standard errors and its default interval."""
    adjusted, plugin = estimand(fit), estimand(with_plugin_variance(fit))
    return [
        labels
        | {"term": term, "error": estimate - truth[term], "plugin": plugin_se, "adjusted": adjusted_se, "margins": pair}
        for term, estimate, plugin_se, adjusted_se, pair in zip(
            adjusted.terms,
            adjusted.estimate.tolist(),
            plugin.std_error.tolist(),
            adjusted.std_error.tolist(),
            margins(adjusted),
            strict=True,
        )
    ]


def regressors(simulation):
    return simulation.data.filter(regex="^x").to_numpy()


def without_bias_check(simulation):
    """Return the covariates as an option, and turn off the bias check.

    The bias check changes no estimate, and takes a fifth of the time.
    """
    return {"covariates": regressors(simulation), "search": False}


def model_assisted(seed, design, configuration):
    simulation = tc.datasets.model_assisted(design=design, configuration=configuration, seed=seed)
    data = simulation.data
    shared = {"outcome": data["outcome"].where(data["treatment"] == 1)} | without_bias_check(simulation)
    fits = {method: tc.fit_mean(**shared, method=method, penalty=HALVING_GRID, seed=seed) for method in METHODS}
    truth = {"mean": simulation.means["1"]}
    return [row for method, fit in fits.items() for row in records(fit, tc.MeanFit.mean, truth, method=method)]


def multi_valued(seed, design, p):
    simulation = tc.datasets.multi_valued(p=p, design=design, seed=seed)
    shared = {"treatment": simulation.data["treatment"], "seed": seed} | without_bias_check(simulation)
    likelihood = tc.fit_propensity(**shared, method="likelihood")
    rows = []
    for method in (*METHODS, "likelihood-grouped"):
        propensity = None if method == "calibrated" else likelihood
        fit = tc.fit_effects(**shared, outcome=simulation.data["outcome"], method=method, propensity=propensity)
        rows += records(fit, tc.EffectsFit.means, simulation.means, method=method)
    return rows


def late(seed, design, p):
    simulation = tc.datasets.late(p=p, design=design, seed=seed)
    data = simulation.data
    shared = {"penalty": HALVING_GRID, "seed": seed} | without_bias_check(simulation)
    columns = {role: data[role] for role in ("outcome", "treatment", "instrument")}
    # The paper's Table 2 (C4 and C5) is rerun with both outcome models, and its Table 1 with M1 only.
    outcome_models = {"M1": None, "M2": 3} if design in ("C4", "C5") else {"M1": None}
    rows = []
    for method in METHODS:
        propensity = tc.fit_propensity(**shared, treatment=data["instrument"], method=method)
        for model, knots in outcome_models.items():
            fit = tc.fit_late(**shared, **columns, method=method, propensity=propensity, uptake_knots=knots)
            rows += [row | {"term": model} for row in records(fit, tc.LateFit.means, simulation.means, method=method)]
    return rows


def sensitivity(seed, design, standardize):
    simulation = tc.datasets.sensitivity(design=design, standardize=standardize, seed=seed)
    shared = {"outcome": simulation.data["outcome"]} | without_bias_check(simulation)
    rows = []
    for method in METHODS:
        bounds = tc.fit_mean(**shared, method=method, penalty=HALVING_GRID, seed=seed).sensitivity([1, 1.5, 2])
        for adjusted, plugin in zip(
            bounds.mean(level=0.9).itertuples(), with_plugin_variance(bounds).mean().itertuples(), strict=True
        ):
            low, high = simulation.sharp_bounds(adjusted.odds_ratio)
            errors = {"lower": adjusted.lower - low, "upper": adjusted.upper - high}
            spreads = {
                "plugin": [plugin.lower_se, plugin.upper_se],
                "outer_margins": [adjusted.lower - adjusted.conf_low, adjusted.conf_high - adjusted.upper],
            }
            rows.append({"method": method, "term": f"{adjusted.odds_ratio:g}"} | errors | spreads)
    return rows


IPW_OUTCOMES = ("lin1", "lin2", "quad1", "quad2", "exp", "noise")
# The propensity paper's four fitted estimators, each with its `method` and `penalty`.
PROPENSITY_ESTIMATORS = {
    "ML": ("likelihood", 0),
    "RML": ("likelihood", HALVING_GRID),
    "CAL": ("calibrated", 0),
    "RCAL": ("calibrated", HALVING_GRID),
}


def propensity_errors(treated, true_score, log_odds):
    """Return the four measures of Tan (2017), figure 4, of how far fitted log odds are from the true ones."""
    true_log_odds, score = special.logit(true_score), special.expit(log_odds)

    def likelihood_risk(values):
        return np.mean(np.logaddexp(0, values) - true_score * values)

    def calibration_risk(values):
        return np.sum(np.exp(-values[treated]) + np.exp(-true_log_odds[treated]) * values[treated]) / len(values)

    return {
        "riskML": likelihood_risk(log_odds) - likelihood_risk(true_log_odds),
        "riskCAL": calibration_risk(log_odds) - calibration_risk(true_log_odds),
        "diff": np.sum(((score - true_score) ** 2 / true_score)[treated]) / len(treated),
        "rdiff": np.sum((true_score[treated] / score[treated] - 1) ** 2 / true_score[treated]) / len(treated),
    }


def propensity(seed, correct, n, p):
    samples = {name: tc.datasets.propensity(n, p, correct=correct, outcome=name, seed=seed) for name in IPW_OUTCOMES}
    simulation = samples["lin1"]
    treated = simulation.data["treatment"].to_numpy() == 1
    # The weights don't depend on the outcome, so one fit serves all six.
    shared = {"outcome": np.where(treated, 0.0, np.nan), "seed": seed} | without_bias_check(simulation)
    rows = []
    for estimator, (method, penalty) in PROPENSITY_ESTIMATORS.items():
        if penalty == 0 and p > 50:
            continue
        try:
            fit = tc.fit_mean(**shared, method=method, penalty=penalty)
        except (tc.OverlapError, tc.ConvergenceError):
            rows.append({"estimator": estimator, "has_minimum": False})
            continue
        name = fit.penalties().index[0]
        probabilities = fit.models[name].probabilities(torch.tensor(regressors(simulation))).detach()
        log_odds = probabilities.log().diff()[:, 0].numpy()
        errors = {
            outcome: np.average(sample.data["outcome"], weights=fit.weights()) - sample.means["1"]
            for outcome, sample in samples.items()
        }
        errors |= propensity_errors(treated, simulation.propensity[:, 1], log_odds)
        selected = int(fit.penalties().loc[name, "selected"])
        rows.append({"estimator": estimator, "has_minimum": True, "selected": selected} | errors)
    return rows


C1_TO_C3 = ("C1", "C2", "C3")
STUDIES = {
    model_assisted: [{"design": f"C{j}", "configuration": k} for j in range(1, 7) for k in (1, 2)],
    multi_valued: [{"design": design, "p": p} for p in (50, 300) for design in C1_TO_C3],
    late: [{"design": design, "p": 400} for design in C1_TO_C3]
    + [{"design": design, "p": 1000} for design in ("C4", "C5")],
    sensitivity: [{"design": design, "standardize": True} for design in C1_TO_C3]
    + [{"design": "C3", "standardize": False}],
    propensity: [
        {"correct": correct, "n": n, "p": p}
        for correct, n, p in product((True, False), (200, 400, 800), (4, 20, 50, 100, 200))
    ],
}
