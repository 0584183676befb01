"""One run of each study of what the papers don't cover."""

import time

import numpy as np
from papers import records
from scipy import special

import torchcal as tc


def curved_sample(seed, design, n=5_000):
    """Ten normal covariates, and an average effect of 1."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, 10))
    x1, x2, x3, x4, x5 = x[:, :5].T
    if design == "products":
        curve = x1**2 - 1 + x2 * x3
        logit, base = 3 * np.tanh((0.5 * curve + 0.3 * x4) / 3), 0.8 * curve + x4 + 0.5 * x5
    elif design == "waves":
        curve = np.cos(2 * x1) + np.abs(x2) + np.sin(x3 + x4) - 0.9
        logit, base = 0.8 * curve, curve + 0.5 * x5
    else:
        logit, base = 0.8 * x1 - 0.4 * x2 + 0.2 * x3, x1 + 0.5 * (x2 + x3 + x4)
    treatment = (logit > rng.logistic(size=n)).astype(int)
    return {
        "covariates": x,
        "treatment": treatment,
        "outcome": base + treatment * (1 + 0.3 * x5) + rng.standard_normal(n),
    }


def boosted(sample, seed):
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    np.random.seed(seed)  # DoubleML draws its folds from numpy's global generator.
    options = {"max_depth": 3, "max_iter": 200, "early_stopping": True, "random_state": seed}
    data = DoubleMLData.from_arrays(sample["covariates"], sample["outcome"], sample["treatment"])
    fit = DoubleMLIRM(data, HistGradientBoostingRegressor(**options), HistGradientBoostingClassifier(**options)).fit()
    return float(fit.coef[0]), float(fit.se[0])


def learned(seed, design):
    """The network alone, with no smooth score beside it."""
    sample = curved_sample(seed, design)

    def ours(features):
        ate = tc.fit_effects(**sample, features=features, search=False, seed=seed).ate()
        return float(ate.estimate), float(ate.std_error)

    methods = {
        "linear terms": lambda: ours(None),
        "learned map": lambda: ours(tc.nn.Learned()),
        "DoubleML, boosting": lambda: boosted(sample, seed),
    }
    if seed >= 100:  # The baseline gets half the runs.
        del methods["DoubleML, boosting"]
    rows = []
    for method, run in methods.items():
        start = time.process_time()
        estimate, error = run()
        rows.append(
            {"method": method, "error": estimate - 1, "adjusted": error, "seconds": time.process_time() - start}
        )
    return rows


def both_learners(seed, design):
    options = {"features": tc.nn.Learned(), "search": tc.Search(smooth=False), "seed": seed}
    ate = tc.fit_effects(**curved_sample(seed, design), **options).ate()
    return [{"error": float(ate.estimate) - 1, "adjusted": float(ate.std_error)}]


def weak_instrument(seed, n=1_000):
    """A strongly confounded treatment, whose uptake the instrument moves by about 1 point. The effect is 1."""
    rng = np.random.default_rng(seed)
    x, hidden = rng.standard_normal((n, 5)), rng.standard_normal(n)
    instrument = (0.5 * x[:, 0] > rng.logistic(size=n)).astype(int)
    treatment = (0.03 * instrument + 0.3 * x[:, 1] + hidden > 0).astype(int)
    outcome = treatment + x[:, 0] + 0.5 * x[:, 1] + 2 * hidden + 0.3 * rng.standard_normal(n)
    fit = tc.fit_late(covariates=x, instrument=instrument, treatment=treatment, outcome=outcome, seed=seed)
    robust, (low, high) = fit.robust_confint(), fit.late().confint()[0].tolist()
    strength = float(fit.first_stage().tidy()["statistic"].iloc[0] ** 2)
    return [{"robust": 1 in robust, "wald": low <= 1 <= high, "bounded": robust.bounded, "F": strength}]


def sampling(seed, design):
    """The average effect is 1. Each design is fitted with its sample weights or clusters, and without."""
    rng = np.random.default_rng(seed)
    if design == "sample weights":
        # The chance of being sampled depends on the outcome's error, and on a covariate that changes the effect.
        x, error = rng.standard_normal((3_000, 20)), rng.standard_normal(3_000)
        treatment = (0.6 * x[:, 0] - 0.3 * x[:, 1] > rng.logistic(size=3_000)).astype(int)
        chance = 0.1 + 0.5 * special.expit(1.5 * x[:, 0] + error * (2 * treatment - 1))
        kept = rng.random(3_000) < chance
        x, error, treatment, option = x[kept], error[kept], treatment[kept], {"sample_weights": 1 / chance[kept]}
    else:
        # 100 clusters of 10 share parts of their covariates, their chance of treatment and their errors.
        cluster = np.repeat(np.arange(100), 10)
        x = (rng.standard_normal((100, 20))[cluster] + rng.standard_normal((1_000, 20))) / 2**0.5
        treatment = (
            0.6 * x[:, 0] - 0.3 * x[:, 1] + rng.logistic(size=100)[cluster] * 2 > rng.logistic(size=1_000)
        ).astype(int)
        error, option = rng.standard_normal(100)[cluster] + rng.standard_normal(1_000), {"clusters": cluster}
    outcome = treatment * (1 + 0.5 * x[:, 0]) + x[:, 0] + 0.5 * x[:, 1] + error
    shared = {"covariates": x, "treatment": treatment, "outcome": outcome, "seed": seed}
    fits = {"given": tc.fit_effects(**shared, **option), "ignored": tc.fit_effects(**shared)}
    return [row for method, fit in fits.items() for row in records(fit, tc.EffectsFit.ate, {"1 - 0": 1}, method=method)]


def other_estimands(seed, family):
    """The ATT and the ATE, with a count or a linear outcome, in the model-assisted paper's C1. Both are 0."""
    data = tc.datasets.model_assisted(seed=seed).data
    if family == "poisson":
        index = data[["x1", "x2", "x3", "x4"]].to_numpy() @ [0.3, 0.15, 0.15, 0.15]
        data = data.assign(outcome=np.random.default_rng([seed, 1]).poisson(np.exp(index)))
    # The last two are what a user can do about the penalty's bias.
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
