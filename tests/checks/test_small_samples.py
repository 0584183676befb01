"""Warnings about too few events, clusters or rows, and their absence where the intervals allow for those."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from support import PANEL, simulate, simulate_panel

import torchcal as tc

pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")
DATA, ROW = simulate(), np.arange(400)
QUICK = {"outcome": "y", "treatment": "t", "penalty": 0.05, "search": False}


def codes(fit):
    return [diagnostic.code for diagnostic in fit.diagnostics]


@pytest.mark.parametrize(
    ("clusters", "default", "plugin"),
    [
        (ROW % 3, ["few_clusters"], ["few_clusters"]),
        (ROW % 8, [], ["few_clusters"]),
        (np.where(ROW < 320, 0, ROW % 8), ["unequal_clusters"], ["few_clusters"]),
        (np.where(ROW < 330, ROW // 55, ROW % 25 + 6) * (ROW >= 110), [], ["unequal_clusters"]),
    ],
)
def test_few_clusters_get_a_warning_only_if_the_intervals_do_not_allow_for_them(clusters, default, plugin):
    assert codes(tc.fit_effects(DATA, **QUICK, clusters=clusters)) == default
    assert codes(tc.fit_effects(DATA, **QUICK, clusters=clusters, variance="plugin")) == plugin


@pytest.mark.parametrize(
    ("n_controls", "variance", "warns"), [(3, "adjusted", True), (8, "adjusted", False), (8, "plugin", True)]
)
def test_few_controls_get_a_warning_only_if_the_intervals_do_not_allow_for_them(n_controls, variance, warns):
    data = simulate_panel(100)
    controls = data.loc[data["first"] == 0, "unit"].unique()
    fit = tc.fit_did(data[~data["unit"].isin(controls[n_controls:])], **PANEL, variance=variance)
    assert ("few_controls" in codes(fit)) == warns


@pytest.mark.parametrize("kind", ["event", "non-event"])
def test_an_arm_with_a_handful_of_events_gets_a_warning(kind):
    def warnings(count):
        outcome = DATA.groupby("t").cumcount() < np.where(DATA["t"], count, 30)
        return tc.fit_effects(DATA.assign(y=outcome if kind == "event" else ~outcome), **QUICK).warnings

    assert not warnings(5) and warnings(4)[0].startswith(f"Arm 1 of 't' has only 4 {kind}s, which is too few")


@pytest.mark.parametrize(
    ("penalty", "variance", "warns"), [(0.02, "adjusted", True), (0.02, "plugin", False), (0.6, "adjusted", False)]
)
def test_a_lasso_that_nearly_spans_its_rows_gets_a_warning(penalty, variance, warns):
    data, noise = simulate_panel(80), np.random.default_rng(0).normal(size=(80, 200))
    options = {"penalty": {"propensity": 0.5, "outcome": penalty}, "variance": variance, "search": False}
    fit = tc.fit_did(data, **PANEL, covariates=noise[data["unit"]], **options)
    assert ("too_many_selected" in codes(fit)) == warns


def rare_outcome_fit(confounding, seed=0, n=1_000, p=200):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    dense = x.sum(1) / p**0.5
    log_odds = {"dense": 1.2 * dense, "sparse": x[:, 0], "none": 0}[confounding]
    treated, outcome = rng.random(n) < expit(log_odds), rng.random(n) < expit(-2.5 + 0.3 * dense)
    penalty = tc.CrossValidation(n_lambdas=4, min_ratio=0.4)
    return tc.fit_effects(
        outcome=outcome, treatment=treated, covariates=x, features=torch.nn.Flatten(), penalty=penalty
    )


@pytest.mark.parametrize("confounding", ["dense", "sparse", "none"])
def test_few_events_for_many_features_get_a_warning_only_if_the_arms_differ_in_many(confounding):
    # The short grid of penalties leaves the one strong confounder unbalanced.
    expected = {"dense": ["few_events_per_regressor"], "sparse": ["imbalanced_arms"], "none": []}
    assert codes(rare_outcome_fit(confounding)) == expected[confounding]


def test_a_fit_that_tried_the_ridge_prediction_is_not_told_to_add_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1_000, 200))
    dense = x.sum(1) / 200**0.5
    treated, outcome = rng.random(1_000) < expit(0.7 * dense), rng.random(1_000) < expit(-1.6 + 0.7 * dense)
    fit = tc.fit_effects(outcome=outcome, treatment=treated, covariates=x, features=torch.nn.Flatten())
    assert codes(fit) == ["dense_confounding"] and "search=True" not in fit.warnings[0]


def test_a_ridge_prediction_widens_the_intervals_of_risks_by_its_leverage():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 80))
    outcome = rng.random(600) < expit(1.5 * x.sum(1) / 80**0.5)
    fit = tc.fit_effects(outcome=outcome, treatment=ROW[:2].repeat(300), covariates=x, features=torch.nn.Flatten())
    leverage = fit._study.learned_df_share("outcome")
    assert leverage > 0.08
    assert float(fit.ate().confint().diff() / fit.ate().std_error) == pytest.approx(3.92 / (1 - leverage), rel=0.02)


@pytest.mark.slow
def test_the_search_adjusts_for_dense_confounding_at_the_clusters_level():
    estimates, cluster = [], np.arange(800) // 8
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(100, 40))
        confounder = x.sum(1) / 40**0.5
        treated = rng.random(100) < expit(0.8 * confounder)
        outcome = (1.5 * confounder + rng.normal(size=100))[cluster] + 0.3 * rng.normal(size=800)
        fit = tc.fit_effects(
            outcome=outcome, treatment=treated[cluster], covariates=x[cluster], clusters=cluster, search=True
        )
        estimates.append(fit.ate().tidy())
    runs = pd.concat(estimates)
    assert abs(runs["statistic"].mean()) < 0.6 and (runs["p_value"] < 0.05).mean() <= 0.15
