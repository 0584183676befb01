"""Simulation studies of features that the papers do not cover. Each study's function performs one run."""

import time

import numpy as np
from intervals import margins
from papers import records
from scipy import special

import torchcal as tc


def nonlinear_sample(seed, design, n=5_000):
    """Simulate ten normal covariates and an ATE of 1. The confounding is nonlinear in "products" and "waves"."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, 10))
    x1, x2, x3, x4, x5 = x[:, :5].T
    if design == "products":
        nonlinear = x1**2 - 1 + x2 * x3
        logit = 3 * np.tanh((0.5 * nonlinear + 0.3 * x4) / 3)
        base = 0.8 * nonlinear + x4 + 0.5 * x5
    elif design == "waves":
        nonlinear = np.cos(2 * x1) + np.abs(x2) + np.sin(x3 + x4) - 0.9
        logit = 0.8 * nonlinear
        base = nonlinear + 0.5 * x5
    else:
        logit = 0.8 * x1 - 0.4 * x2 + 0.2 * x3
        base = x1 + 0.5 * (x2 + x3 + x4)
    treatment = (logit > rng.logistic(size=n)).astype(int)
    return {
        "covariates": x,
        "treatment": treatment,
        "outcome": base + treatment * (1 + 0.3 * x5) + rng.standard_normal(n),
    }


def fit_boosted_double_ml(sample, seed):
    """Return the ATE and its standard error from DoubleML with gradient boosting."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    np.random.seed(seed)  # DoubleML draws its folds from numpy's global generator.
    options = {"max_depth": 3, "max_iter": 200, "early_stopping": True, "random_state": seed}
    data = DoubleMLData.from_arrays(sample["covariates"], sample["outcome"], sample["treatment"])
    fit = DoubleMLIRM(data, HistGradientBoostingRegressor(**options), HistGradientBoostingClassifier(**options)).fit()
    return float(fit.coef[0]), float(fit.se[0])


def learned(seed, design):
    """Compare linear terms, a trained feature map and DoubleML. The term search and the ridge prediction are off."""
    sample = nonlinear_sample(seed, design)

    def fit_torchcal(features):
        ate = tc.fit_effects(**sample, features=features, search=False, seed=seed).ate()
        return float(ate.estimate), float(ate.std_error), margins(ate)[0]

    methods = {
        "linear terms": lambda: fit_torchcal(None),
        "network": lambda: fit_torchcal(tc.nn.Learned()),
        "DoubleML, boosting": lambda: (*fit_boosted_double_ml(sample, seed), None),
    }
    if seed >= 100:  # DoubleML gets half as many runs.
        del methods["DoubleML, boosting"]
    rows = []
    for method, run in methods.items():
        start = time.process_time()
        estimate, std_error, pair = run()
        rows.append(
            {
                "method": method,
                "error": estimate - 1,
                "adjusted": std_error,
                "margins": pair,
                "seconds": time.process_time() - start,
            }
        )
    return rows


def both_learners(seed, design):
    """Fit a trained feature map together with the term search, without the ridge prediction."""
    options = {"features": tc.nn.Learned(), "search": tc.Search(smooth=False), "seed": seed}
    ate = tc.fit_effects(**nonlinear_sample(seed, design), **options).ate()
    return [{"error": float(ate.estimate) - 1, "adjusted": float(ate.std_error), "margins": margins(ate)[0]}]


def weak_instrument(seed, n=1_000):
    """Fit a strongly confounded treatment whose effect is 1. The instrument changes uptake by about 1 point in 100."""
    rng = np.random.default_rng(seed)
    x, hidden = rng.standard_normal((n, 5)), rng.standard_normal(n)
    instrument = (0.5 * x[:, 0] > rng.logistic(size=n)).astype(int)
    treatment = (0.03 * instrument + 0.3 * x[:, 1] + hidden > 0).astype(int)
    outcome = treatment + x[:, 0] + 0.5 * x[:, 1] + 2 * hidden + 0.3 * rng.standard_normal(n)
    fit = tc.fit_late(covariates=x, instrument=instrument, treatment=treatment, outcome=outcome, seed=seed)
    robust = fit.robust_confint()
    low, high = fit.late().confint()[0].tolist()
    first_stage_f = float(fit.first_stage().tidy()["statistic"].iloc[0] ** 2)
    return [{"robust": 1 in robust, "wald": low <= 1 <= high, "bounded": robust.bounded, "F": first_stage_f}]


def sampling(seed, design):
    """Fit a design with its sample weights or clusters, and again without them. The ATE is 1."""
    rng = np.random.default_rng(seed)
    if design == "sample weights":
        # The probability of being sampled depends on the outcome's error, and on a covariate that changes the effect.
        x = rng.standard_normal((3_000, 20))
        error = rng.standard_normal(3_000)
        treatment = (0.6 * x[:, 0] - 0.3 * x[:, 1] > rng.logistic(size=3_000)).astype(int)
        sampling_probability = 0.1 + 0.5 * special.expit(1.5 * x[:, 0] + error * (2 * treatment - 1))
        sampled = rng.random(3_000) < sampling_probability
        x, error, treatment = x[sampled], error[sampled], treatment[sampled]
        option = {"sample_weights": 1 / sampling_probability[sampled]}
    else:
        # There are 100 clusters of 10 rows. The covariates, the log odds of treatment and the errors each have a
        # component that a cluster's rows share.
        cluster = np.repeat(np.arange(100), 10)
        x = (rng.standard_normal((100, 20))[cluster] + rng.standard_normal((1_000, 20))) / 2**0.5
        treatment = (
            0.6 * x[:, 0] - 0.3 * x[:, 1] + rng.logistic(size=100)[cluster] * 2 > rng.logistic(size=1_000)
        ).astype(int)
        error = rng.standard_normal(100)[cluster] + rng.standard_normal(1_000)
        option = {"clusters": cluster}
    outcome = treatment * (1 + 0.5 * x[:, 0]) + x[:, 0] + 0.5 * x[:, 1] + error
    shared = {"covariates": x, "treatment": treatment, "outcome": outcome, "seed": seed}
    fits = {"given": tc.fit_effects(**shared, **option), "ignored": tc.fit_effects(**shared)}
    return [row for method, fit in fits.items() for row in records(fit, tc.EffectsFit.ate, {"1 - 0": 1}, method=method)]


def other_estimands(seed, family):
    """Estimate the ATE and the ATT, both 0, in the model-assisted paper's C1 with a count or a continuous outcome."""
    data = tc.datasets.model_assisted(seed=seed).data
    if family == "poisson":
        index = data[["x1", "x2", "x3", "x4"]].to_numpy() @ [0.3, 0.15, 0.15, 0.15]
        data = data.assign(outcome=np.random.default_rng([seed, 1]).poisson(np.exp(index)))
    # The last two options are ways in which a user might reduce the bias that the penalty causes.
    options = {"default": {}, "refit": {"refit": True}, "unpenalized x1 to x4": {"unpenalized": range(4)}}
    rows = []
    for method, option in options.items():
        try:
            fit = tc.fit_effects(data, outcome="outcome", treatment="treatment", family=family, seed=seed, **option)
        except tc.OverlapError as error:
            rows.append({"failure": f"{method}: {error}"})
            continue
        for name, estimand in (("ATE", tc.EffectsFit.ate), ("ATT", tc.EffectsFit.att)):
            rows += [row | {"term": name} for row in records(fit, estimand, {"1 - 0": 0}, method=method)]
    return rows


STUDIES = {
    learned: [{"design": design} for design in ("products", "waves", "linear")],
    both_learners: [{"design": design} for design in ("products", "waves", "linear")],
    weak_instrument: [{}],
    sampling: [{"design": design} for design in ("sample weights", "clusters")],
    other_estimands: [{"family": family} for family in ("gaussian", "poisson")],
}
