"""One run of each paper's simulation study. A run returns a record for each method and term."""

from dataclasses import replace

import numpy as np

import torchcal as tc

# Four of the papers halve the penalty ten times. One step past the best one goes as far as the default grid's three.
HALVING = tc.CrossValidation(n_lambdas=11, min_ratio=2**-10, patience=1)
METHODS = ("calibrated", "likelihood")


def with_plugin_variance(result):
    """The same fit or bounds under variance="plugin", which would otherwise take a second run to the same models."""
    study = result._study
    return replace(result, _study=replace(study, settings=replace(study.settings, variance="plugin")))


def records(fit, estimand, truth, **labels):
    adjusted, plugin = estimand(fit), estimand(with_plugin_variance(fit))
    return [
        labels | {"term": term, "error": estimate - truth[term], "plugin": plugin_se, "adjusted": adjusted_se}
        for term, estimate, plugin_se, adjusted_se in zip(
            adjusted.terms,
            adjusted.estimate.tolist(),
            plugin.std_error.tolist(),
            adjusted.std_error.tolist(),
            strict=True,
        )
    ]


def regressors(simulation):
    return simulation.data.filter(regex="^x").to_numpy()


def unchecked(simulation):
    """The covariates, with the check for bias off. It changes no estimate, and takes a fifth of the time."""
    return {"covariates": regressors(simulation), "search": False}


def model_assisted(seed, design, configuration):
    simulation = tc.datasets.model_assisted(design=design, configuration=configuration, seed=seed)
    data = simulation.data
    shared = {"outcome": data["outcome"].where(data["treatment"] == 1)} | unchecked(simulation)
    fits = {method: tc.fit_mean(**shared, method=method, penalty=HALVING, seed=seed) for method in METHODS}
    truth = {"mean": simulation.means["1"]}
    return [row for method, fit in fits.items() for row in records(fit, tc.MeanFit.mean, truth, method=method)]


def multi_valued(seed, design, p):
    simulation = tc.datasets.multi_valued(p=p, design=design, seed=seed)
    shared = {"treatment": simulation.data["treatment"], "seed": seed} | unchecked(simulation)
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
    shared = {"penalty": HALVING, "seed": seed} | unchecked(simulation)
    columns = {role: data[role] for role in ("outcome", "treatment", "instrument")}
    rows = []
    for method in METHODS:
        propensity = tc.fit_propensity(**shared, treatment=data["instrument"], method=method)
        # Table 2 has both outcome models. Of Table 1, the part with M1 is rerun.
        for model, knots in {"M1": None, "M2": 3}.items() if design in ("C4", "C5") else [("M1", None)]:
            fit = tc.fit_late(**shared, **columns, method=method, propensity=propensity, uptake_knots=knots)
            rows += [row | {"term": model} for row in records(fit, tc.LateFit.means, simulation.means, method=method)]
    return rows


def sensitivity(seed, design, standardize):
    simulation = tc.datasets.sensitivity(design=design, standardize=standardize, seed=seed)
    shared = {"outcome": simulation.data["outcome"]} | unchecked(simulation)
    rows = []
    for method in METHODS:
        bounds = tc.fit_mean(**shared, method=method, penalty=HALVING, seed=seed).sensitivity([1, 1.5, 2])
        for adjusted, plugin in zip(
            bounds.mean().itertuples(), with_plugin_variance(bounds).mean().itertuples(), strict=True
        ):
            low, high = simulation.sharp_bounds(adjusted.odds_ratio)
            errors = {"lower": adjusted.lower - low, "upper": adjusted.upper - high}
            spreads = {"plugin": [plugin.lower_se, plugin.upper_se], "adjusted": [adjusted.lower_se, adjusted.upper_se]}
            rows.append({"method": method, "term": f"{adjusted.odds_ratio:g}"} | errors | spreads)
    return rows


def propensity(seed, correct, p):
    outcomes = ("lin1", "lin2", "quad1", "quad2", "exp", "noise")
    samples = {name: tc.datasets.propensity(p=p, correct=correct, outcome=name, seed=seed) for name in outcomes}
    treated = samples["lin1"].data["treatment"].to_numpy() == 1
    # The weights don't depend on the outcome, so one fit serves all six.
    shared = {"outcome": np.where(treated, 0.0, np.nan)} | unchecked(samples["lin1"])
    rows = []
    for method in METHODS:
        weights = tc.fit_mean(**shared, method=method, penalty=HALVING, seed=seed).weights()
        for name, sample in samples.items():
            error = np.average(sample.data["outcome"], weights=weights) - sample.means["1"]
            rows.append({"method": method, "term": name, "error": float(error)})
    return rows


THREE = ("C1", "C2", "C3")
STUDIES = {
    model_assisted: [{"design": f"C{j}", "configuration": k} for j in range(1, 7) for k in (1, 2)],
    multi_valued: [{"design": design, "p": p} for p in (50, 300) for design in THREE],
    late: [{"design": design, "p": 400} for design in THREE]
    + [{"design": design, "p": 1000} for design in ("C4", "C5")],
    sensitivity: [{"design": design, "standardize": True} for design in THREE]
    + [{"design": "C3", "standardize": False}],
    propensity: [{"correct": correct, "p": p} for correct in (True, False) for p in (4, 20, 50, 100, 200)],
}
