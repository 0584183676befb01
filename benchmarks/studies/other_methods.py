"""Simulations of the methods that the papers define and do not simulate.

Each study's function performs one run, and returns a record for each method.
"""

import functools

import numpy as np
from papers import records, regressors
from scipy import optimize, special, stats

import torchcal as tc

METHODS = ("calibrated", "doubly-calibrated", "balancing")
PAPER_DESIGNS = {"neither": "C4", "outcome": "C5", "propensity": "C6"}
# For each design with quadratic terms: the outcome's family, and the intercept of its linear predictor.
OUTCOMES = {"common": ("binomial", -1.0), "rare": ("binomial", -3.5), "count": ("poisson", -0.5)}
OUTCOMES["three arms"] = OUTCOMES["common"]


def population(rng, n, p, design, wrong):
    """Draw covariates, with each arm's probability and mean outcome. A wrong model lacks a square and a product."""
    family, intercept = OUTCOMES[design]
    arms = np.arange(3 if design == "three arms" else 2)
    x = rng.normal(size=(n, p))
    omitted = 0.5 * (x[:, 0] ** 2 - 1).clip(max=4) + 0.5 * (x[:, 0] * x[:, 1]).clip(-4, 4)
    logit = 0.6 * x[:, 0] - 0.4 * x[:, 1] + 0.3 * x[:, 2] + omitted * (wrong == "propensity")
    predictor = x[:, 0] + 0.5 * x[:, 1] + 0.5 * x[:, 3] + omitted * (wrong == "outcome")
    probabilities = special.softmax(np.outer(logit, arms / arms[-1]), axis=1)
    if family == "poisson":
        return x, probabilities, np.exp(intercept + 0.5 * (predictor[:, None] + arms))
    return x, probabilities, special.expit(intercept + predictor[:, None] + 0.5 * arms)


@functools.cache
def true_effect(design, wrong):
    """Return the effect of the last arm against the first, from two million draws. Three arms get the ATT."""
    _, probabilities, means = population(np.random.default_rng(0), 2_000_000, 4, design, wrong)
    weights = probabilities[:, -1] if design == "three arms" else None
    return float(np.average(means[:, -1] - means[:, 0], weights=weights))


def either_model(seed, design, wrong, p):
    if design == "paper":
        simulation = tc.datasets.model_assisted(p=p, design=PAPER_DESIGNS[wrong], seed=seed)
        x, (treatment, outcome) = regressors(simulation), simulation.data[["treatment", "outcome"]].to_numpy().T
        family, truth = "binomial", 0.0
    else:
        rng = np.random.default_rng(seed)
        x, probabilities, means = population(rng, 1_000, p, design, wrong)
        treatment = (np.log(probabilities) + rng.gumbel(size=probabilities.shape)).argmax(1)
        mean, family = means[np.arange(len(x)), treatment], OUTCOMES[design][0]
        outcome = rng.poisson(mean) if family == "poisson" else rng.binomial(1, mean)
        truth = true_effect(design, wrong)
    among = 2 if design == "three arms" else None
    estimand = tc.EffectsFit.ate if among is None else tc.EffectsFit.att
    rows = []
    for method in METHODS if among is None else METHODS[:2]:
        fit = tc.fit_effects(
            outcome=outcome, treatment=treatment, covariates=x, family=family, among=among, method=method, seed=seed
        )
        codes = sorted({diagnostic.code for diagnostic in fit.diagnostics})
        rows += records(fit, estimand, dict.fromkeys(estimand(fit).terms, truth), method=method, codes=codes)[:1]
    return rows


def normal_expectile(odds_ratio):
    """Return the q that solves `Γ E(Z − q)₊ = E(q − Z)₊` for a standard normal Z."""
    return optimize.brentq(lambda q: (odds_ratio - 1) * (stats.norm.pdf(q) - q * stats.norm.sf(q)) - q, 0, 10)


def true_bounds(design, options):
    """Return the sharp bounds on the mean in a design of the sensitivity paper, for the `sensitivity` options."""
    simulation = tc.datasets.sensitivity(design=design)
    mean = simulation.means["mean"]
    # The errors are normal, so every bound is the mean plus a constant times the share of missing outcomes.
    missing_share = (simulation.sharp_bounds(2)[1] - mean) / (1.5 * stats.norm.pdf(stats.norm.ppf(2 / 3)))
    upper = options["odds_ratio"]
    width = upper - options.get("lower", 1 / upper)
    marginal_shift = width * stats.norm.pdf(stats.norm.ppf((upper - 1) / width))
    shift = missing_share * (normal_expectile(upper) if "model" in options else marginal_shift)
    return mean - shift, mean + shift


BOUNDS = {
    "Λ = 2": ({"odds_ratio": 2}, "augmented"),
    "Λ = 2, lower=0.8": ({"odds_ratio": 2, "lower": 0.8}, "augmented"),
    "Λ = 2, weighting alone": ({"odds_ratio": 2}, "ipw"),
    "Γ = 2": ({"odds_ratio": 2, "model": "rosenbaum"}, "augmented"),
    "Γ = 8": ({"odds_ratio": 8, "model": "rosenbaum"}, "augmented"),
}


def other_bounds(seed, design, p):
    simulation = tc.datasets.sensitivity(p=p, design=design, seed=seed)
    fit = tc.fit_mean(outcome=simulation.data["outcome"], covariates=regressors(simulation), search=False, seed=seed)
    rows = []
    for name, (options, estimator) in BOUNDS.items():
        bounds = fit.sensitivity(**options).mean(estimator=estimator).iloc[0]
        low, high = true_bounds(design, options)
        errors = {"lower": bounds["lower"] - low, "upper": bounds["upper"] - high}
        rows.append(
            {"bounds": name, "covers": bool(bounds["conf_low"] <= low and high <= bounds["conf_high"])} | errors
        )
    return rows


STUDIES = {
    either_model: [
        {"design": design, "wrong": wrong, "p": p}
        for design in ("paper", *OUTCOMES)
        for wrong in (PAPER_DESIGNS if design in ("paper", "common") else ("outcome", "propensity"))
        for p in ((30, 200) if design in ("paper", "common") else (30,))
    ],
    other_bounds: [{"design": design, "p": p} for design in ("C1", "C2", "C3") for p in (30, 200)],
}
