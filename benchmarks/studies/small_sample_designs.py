"""Simulated studies in which few events, clusters or rows carry the variance.

Each function draws one data set from a seed, and returns its fit and the true values.
"""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import survival_designs
import torch
from panel_designs import ROLES as PANEL_ROLES
from scipy.special import expit

import torchcal as tc

ROTTERDAM = Path(__file__).parents[3] / "shared" / "data" / "rotterdam.csv"
# Nodes and weights for the mean of a function of one standard normal variable.
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
NODE_WEIGHTS = NODE_WEIGHTS / NODE_WEIGHTS.sum()


def few_events(seed, events, n=3_000, confounding=0.9, log_odds_ratio=0.0, among=None):
    """Draw a yes/no outcome with about `events` events among the treated, who are a sixth of the rows.

    One index of five covariates raises the risk. The index's coefficient in the log odds of treatment is `confounding`,
    so the treated are sicker if that is positive, and their weights are uneven unless it is 0.
    """
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, 5))
    index = x @ [0.8, 0.4, 0.4, 0.2, 0]

    def propensity(index):
        return expit(-1.9 + confounding * index)

    def risk(intercept, index, arm):
        return expit(intercept + 0.6 * index + log_odds_ratio * arm)

    intercepts = np.linspace(-9, 2, 500)
    expected_events = n * risk(intercepts[:, None], NODES, 1) @ (NODE_WEIGHTS * propensity(NODES))
    intercept = np.interp(events, expected_events, intercepts)
    treated = rng.random(n) < propensity(index)
    outcome = rng.random(n) < risk(intercept, index, treated)
    fit = tc.fit_effects(outcome=outcome * 1.0, treatment=treated * 1, covariates=x, among=among)
    population = NODE_WEIGHTS * (1 if among is None else propensity(NODES))
    return fit, [np.average(risk(intercept, NODES, arm), weights=population) for arm in (0, 1)]


@functools.cache
def _rotterdam_population():
    """Return the Rotterdam patients' covariates, their fitted propensity scores, and their relative hazards."""
    import statsmodels.api as sm

    data = pd.read_csv(ROTTERDAM)
    x = data[["age", "meno", "grade", "chemo"]].assign(nodes=np.log1p(data.nodes), pgr=np.log1p(data.pgr))
    x = x.to_numpy(float)
    log_hazard = x @ sm.PHReg(data.dtime, x, data.death).fit().params
    return x, sm.Logit(data.hormon, sm.add_constant(x)).fit(disp=0).predict(), np.exp(log_hazard - log_hazard.mean())


def rotterdam(seed):
    """Resample real patients, and draw a treatment that sicker patients get more often and that has no effect."""
    x, propensity, hazard = _rotterdam_population()
    rng = np.random.default_rng(seed)
    rows = rng.integers(len(x), size=len(x))
    treated = rng.random(len(x)) < propensity[rows]
    death = 15.5 * (rng.exponential(size=len(x)) / hazard[rows]) ** (1 / 1.4)
    leaves = rng.uniform(4, 16, len(x))
    follow_up = {"time": np.minimum(death, leaves), "status": death <= leaves, "horizons": [1, 2, 5]}
    fit = tc.fit_survival(**follow_up, treatment=treated, covariates=x[rows])
    return fit, [[np.mean(-np.expm1(-hazard * (horizon / 15.5) ** 1.4))] * 2 for horizon in fit.horizons]


def survival(seed, as_features=False, **design):
    """Draw one of the designs of `survival_designs`. `as_features` marks the columns as a network's features."""
    design = survival_designs.Design(**design)
    data = design.draw(seed)
    fit = tc.fit_survival(
        data,
        **survival_designs.ROLES,
        covariates=list(data.filter(like="x")),
        horizons=survival_designs.HORIZONS,
        features=torch.nn.Flatten() if as_features else None,
        seed=seed,
    )
    times, risks, _ = design.truth()
    return fit, [[np.interp(horizon, times, risk) for risk in risks] for horizon in fit.horizons]


def unequal_clusters(rng, n_clusters, mean_size):
    """Return each row's cluster. The sizes are lognormal, with a coefficient of variation of about 0.9."""
    sizes = np.ceil(mean_size * rng.lognormal(-0.32, 0.8, n_clusters)).astype(int) + 1
    return np.repeat(np.arange(n_clusters), sizes)


def few_clusters(seed, clusters, by_cluster=True, treated_share=0.5, correlation=0.2, binary=False, among=None):
    """Draw clusters of unequal sizes, whose random effects make up the share `correlation` of the errors' variance.

    The treatment is assigned to whole clusters, or else to rows, in which case its effect varies between clusters.
    """
    rng = np.random.default_rng(seed)
    cluster = unequal_clusters(rng, clusters, 30)
    n = len(cluster)
    x = rng.standard_normal((n, 3))
    x[:, 0] += 0.5 * rng.standard_normal(clusters)[cluster]
    if by_cluster:
        treated = (rng.permutation(clusters) < treated_share * clusters)[cluster]
    else:
        treated = rng.random(n) < expit(0.5 * x[:, 0])
    cluster_effects = rng.standard_normal((clusters, 2))[cluster, treated * 1]
    error = correlation**0.5 * cluster_effects + (1 - correlation) ** 0.5 * rng.standard_normal(n)
    outcome = x @ [0.5, 0.3, 0] + error
    outcome = (outcome > 1) * 1.0 if binary else outcome + treated
    fit = tc.fit_effects(outcome=outcome, treatment=treated * 1, covariates=x, clusters=cluster, among=among)
    return fit, 0.0 if binary else 1.0


def _long_frame(outcome, **unit_columns):
    """Return a panel's long frame, from its outcomes `(units, periods)` and the columns that describe its units."""
    n_units, n_periods = outcome.shape
    frame = pd.DataFrame({"unit": np.arange(n_units), **unit_columns}).loc[np.repeat(np.arange(n_units), n_periods)]
    return frame.assign(time=np.tile(np.arange(1, n_periods + 1), n_units), y=outcome.ravel()).reset_index(drop=True)


def clustered_panel(seed, clusters, cohorts=(3,), by_cluster=True, noise=1.0):
    """Draw four periods of units in clusters of unequal sizes, which share a fifth of their errors' variance.

    Half the clusters start a treatment with an effect of 1, or else half the units of each cluster do, with an effect
    that varies between clusters. The treated units' errors are `noise` times as large as the others'.
    """
    rng = np.random.default_rng(seed)
    cluster = unequal_clusters(rng, clusters, 15)
    n, time = len(cluster), np.arange(1, 5)
    starts = [start for cohort in cohorts for start in (0, cohort)]
    first = rng.permutation(np.resize(starts, clusters))[cluster] if by_cluster else rng.choice(starts, n)
    is_treated = (first > 0)[:, None]
    shared_errors = rng.standard_normal((clusters, 2, 4))[cluster, (first > 0) * 1]
    errors = (0.2**0.5 * shared_errors + 0.8**0.5 * rng.standard_normal((n, 4))) * np.where(is_treated, noise, 1)
    outcome = rng.standard_normal((n, 1)) + 0.3 * time + is_treated * (time >= first[:, None]) + errors
    return tc.fit_did(_long_frame(outcome, first=first, cluster=cluster), **PANEL_ROLES, clusters="cluster"), 1.0


def lognormal(seed, n=600, n_treated=60, sigma=1.0, confounding=0.5, among=None):
    """Draw costs whose logarithm has the residual standard deviation `sigma`, and which the treatment doubles."""
    rng = np.random.default_rng(seed)
    treated = np.arange(n) < n_treated
    x = rng.standard_normal((n, 5))
    x[:, 0] += confounding * treated
    cost = np.exp(0.3 * x[:, 0] + sigma * rng.standard_normal(n)) * (1 + treated)
    fit = tc.fit_effects(outcome=cost, treatment=treated * 1, covariates=x, among=among)
    treated_share = n_treated / n if among is None else 1
    untreated_mean = np.exp((0.3**2 + sigma**2) / 2) * (1 + treated_share * np.expm1(0.3 * confounding))
    return fit, [untreated_mean, 2 * untreated_mean]


def long_panel(seed, leads, n_controls=30, n_treated=20, noise=1.0, drift=0.0, shock=0.0):
    """Draw a panel with `leads` estimates before the treatment. The treated have `noise` times the controls' errors.

    The trends are parallel, unless the treated units `drift` by so much over all the early periods together, or get
    a `shock` in one of them.
    """
    rng = np.random.default_rng(seed)
    is_treated = np.arange(n_treated + n_controls) < n_treated
    time = np.arange(1, leads + 4)
    departure = drift * time / leads + shock * (time == 2 + leads // 2)
    errors = rng.standard_normal((len(is_treated), len(time)))
    outcome = np.where(is_treated[:, None], noise * errors + departure, errors)
    return tc.fit_did(_long_frame(outcome, first=is_treated * (leads + 2)), **PANEL_ROLES), 0.0


def wide_panel(seed, n=200, p=2_000, **options):
    """Draw five periods of n units with p covariates, of which one matters. The `options` go to `fit_did`."""
    rng = np.random.default_rng(seed)
    x, time = rng.standard_normal((n, p)), np.arange(1, 6)
    first = np.where(rng.random(n) < expit(0.4 + 0.5 * x[:, 0]), rng.choice([3, 5], n), 0)[:, None]
    outcome = 0.4 * time * x[:, :1] + (first > 0) * (time >= first) + rng.standard_normal((n, 5))
    frame = _long_frame(outcome, first=first[:, 0])
    return tc.fit_did(frame, **PANEL_ROLES, covariates=x[frame.unit], **options), 1.0


def twenty_treated(seed, test, n_terms, effect=0.0):
    """Draw 20 treated rows and 200 controls for a joint test of `n_terms` restrictions, which hold if `effect` is 0.

    The `test` is of a projection's `"slopes"`, of equal effects in `"subgroups"`, or of the effects of several
    `"arms"`, each of which has 20 rows.
    """
    rng = np.random.default_rng(seed)
    arm = np.r_[np.zeros(200, dtype=int), np.repeat(np.arange(n_terms if test == "arms" else 1) + 1, 20)]
    x = pd.DataFrame(rng.standard_normal((len(arm), n_terms if test == "slopes" else 2))).add_prefix("x")
    group = np.arange(len(arm)) % (n_terms + 1)
    modifier = {"slopes": x["x0"], "subgroups": group == 0, "arms": arm == 1}[test]
    outcome = 0.5 * x["x1"] + effect * modifier * (arm > 0) + rng.standard_normal(len(arm))
    data = x.assign(y=outcome, arm=arm, group=group)
    roles = {"outcome": "y", "treatment": "arm", "covariates": list(x)}
    if test == "subgroups":
        return tc.fit_subgroups(data, by="group", **roles), 0.0
    fit = tc.fit_effects(data, **roles)
    return fit.projection(x) if test == "slopes" else fit, 0.0


def cluster_level_confounding(seed, clusters=100, size=8, p=40):
    """Draw clusters whose treatment and p covariates are the same in all their rows. The covariates' sum confounds."""
    rng = np.random.default_rng(seed)
    x, cluster = rng.normal(size=(clusters, p)), np.repeat(np.arange(clusters), size)
    confounder = x.sum(1) / p**0.5
    treated = 1 * (rng.random(clusters) < expit(0.8 * confounder))
    outcome = (treated + 1.5 * confounder + rng.normal(size=clusters))[cluster] + 0.3 * rng.normal(size=len(cluster))
    labels = cluster if size > 1 else None
    fit = tc.fit_effects(
        outcome=outcome, treatment=treated[cluster], covariates=x[cluster], clusters=labels, search=True
    )
    return fit, 1.0


def dense_features(seed, n=1_000, p=200, intercept=-1.1, log_odds_ratio=-0.5, n_confounders=200, confounding=0.7):
    """Draw a yes/no outcome, and p columns marked as a network's features. The sum of the first columns confounds."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, p))
    confounder = x[:, :n_confounders].sum(1) / n_confounders**0.5
    treated = rng.random(n) < expit(confounding * confounder)
    outcome = rng.random(n) < expit(intercept + 0.8 * confounder + log_odds_ratio * treated)
    fit = tc.fit_effects(outcome=outcome * 1.0, treatment=treated * 1, covariates=x, features=torch.nn.Flatten())
    return fit, [NODE_WEIGHTS @ expit(intercept + 0.8 * NODES + log_odds_ratio * arm) for arm in (0, 1)]
