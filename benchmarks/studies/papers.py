"""The five papers' simulation studies.

Each study's function performs one run, and returns a record for each method and term.
"""

from dataclasses import replace

import numpy as np
from intervals import margins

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


def propensity(seed, correct, p):
    outcomes = ("lin1", "lin2", "quad1", "quad2", "exp", "noise")
    samples = {name: tc.datasets.propensity(p=p, correct=correct, outcome=name, seed=seed) for name in outcomes}
    treated = samples["lin1"].data["treatment"].to_numpy() == 1
    # The weights don't depend on the outcome, so one fit serves all six.
    shared = {"outcome": np.where(treated, 0.0, np.nan)} | without_bias_check(samples["lin1"])
    rows = []
    for method in METHODS:
        weights = tc.fit_mean(**shared, method=method, penalty=HALVING_GRID, seed=seed).weights()
        for name, sample in samples.items():
            error = np.average(sample.data["outcome"], weights=weights) - sample.means["1"]
            rows.append({"method": method, "term": name, "error": float(error)})
    return rows


C1_TO_C3 = ("C1", "C2", "C3")
STUDIES = {
    model_assisted: [{"design": f"C{j}", "configuration": k} for j in range(1, 7) for k in (1, 2)],
    multi_valued: [{"design": design, "p": p} for p in (50, 300) for design in C1_TO_C3],
    late: [{"design": design, "p": 400} for design in C1_TO_C3]
    + [{"design": design, "p": 1000} for design in ("C4", "C5")],
    sensitivity: [{"design": design, "standardize": True} for design in C1_TO_C3]
    + [{"design": "C3", "standardize": False}],
    propensity: [{"correct": correct, "p": p} for correct in (True, False) for p in (4, 20, 50, 100, 200)],
}
