"""Covariates and predictions that would adjust the effect away get a warning, and harmless ones get none."""

import datetime

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from support import codes, message, std_errors_from

import torchcal as tc

N, RNG, QUICK = 600, np.random.default_rng(0), {"penalty": 0.05, "search": False}
ARM, X, NOISE = RNG.integers(2, size=N), RNG.normal(size=(N, 3)), RNG.normal(size=(3, N))
DAYS = np.ceil(RNG.exponential(365 * (1 + ARM)))
ENTERED = pd.Timestamp("2015-01-01") + pd.to_timedelta(RNG.integers(1_500, size=N), unit="D")
LEFT = ENTERED + pd.to_timedelta(DAYS, unit="D")
COHORT = pd.DataFrame({"arm": ARM, "age": 60 + 9 * X[:, 0], "died": NOISE[0] < 1, "time": DAYS})


def survival(columns, **options):
    roles = {"time": "time", "status": "died", "treatment": "arm", "horizons": 10}
    return tc.fit_survival(COHORT.assign(**columns), **roles | QUICK | options)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"entered": ENTERED, "left": LEFT}, {}),
        ({"entered": ENTERED, "left": LEFT}, {"covariates": ["left"]}),
        ({"entered": ENTERED.date, "left": LEFT.date, "time": np.ceil(DAYS / 30).clip(max=12)}, {}),
        ({"entered": 60 + X[:, 1], "left": 60 + X[:, 1] + DAYS / 365}, {}),
        ({"entered": (60 + 5 * X[:, 1]) // 1, "left": (60 + 5 * X[:, 1] + DAYS / 365) // 1}, {}),
    ],
    ids=["both dates", "the later date", "capped months", "ages", "ages in whole years"],
)
def test_the_columns_that_a_time_was_computed_from_are_named(columns, options):
    text = message(survival(columns, **options), "outcome_leak")
    assert "'entered'" in text and "'left'" in text


def test_the_date_of_entry_alone_is_a_valid_covariate():
    dates = {"entered": ENTERED, "left": LEFT, "notes": [[]] * N}
    assert "outcome_leak" not in codes(survival(dates, covariates=["entered", "age"]))


def test_a_placeholder_date_is_refused_in_a_covariate_and_harmless_in_an_unused_column():
    dates = {"entered": ENTERED, "valid_until": datetime.date.max}
    assert "outcome_leak" not in codes(survival(dates, covariates=["entered", "age"]))
    with pytest.raises(tc.DataError, match=r"'valid_until' has a date outside the years"):
        survival(dates)


def test_a_date_that_is_named_for_the_end_of_follow_up_is_reported_without_the_date_of_entry():
    assert "Leave 'last_seen' out" in message(survival({"last_seen": LEFT}), "outcome_leak")
    assert "outcome_leak" not in codes(survival({"last_vaccinated": ENTERED}))


def test_the_dates_that_an_outcome_was_computed_from_are_named():
    data = COHORT.assign(entered=ENTERED, left=LEFT)
    assert "Leave 'left' out" in message(tc.fit_effects(data, outcome="time", treatment="arm", **QUICK), "outcome_leak")


@pytest.mark.slow
def test_a_model_that_fails_because_of_a_leak_names_the_leak():
    with pytest.raises(tc.ConvergenceError, match=r"'log_time' gives the outcome.*likely cause"):
        survival({"log_time": NOISE[1], "time": np.exp(NOISE[1])}, horizons=2, penalty=None)


STRATIFIED = np.where(X[:, 0] > 0, 0.8, 0.2)
CLUSTER = np.arange(N) // 6
TRIALS = {
    "two arms": {"treatment": ARM, "propensity": 0.5},
    "three arms": {"treatment": RNG.integers(3, size=N), "propensity": np.full((N, 3), 1 / 3)},
    "stratified": {"treatment": RNG.binomial(1, STRATIFIED), "propensity": STRATIFIED},
    "clusters": {"treatment": ARM[CLUSTER], "propensity": 0.5, "clusters": CLUSTER},
}


@pytest.mark.parametrize("trial", TRIALS.values(), ids=TRIALS)
def test_a_mediator_in_a_trial_is_named(trial):
    treated = trial["treatment"] == 1
    data = pd.DataFrame({"before": X[:, 0], "site": X[CLUSTER, 1], "visits": treated + NOISE[0]})
    options = trial | {"outcome": (2 * data["visits"] + X[:, 0] + NOISE[1]).to_numpy()} | QUICK
    text = message(tc.fit_effects(data, **options), "imbalance_in_trial")
    assert "differ in 'visits' far" in text and "target=" not in text
    mended = tc.fit_effects(data.drop(columns="visits"), **options)
    assert not mended.warnings and std_errors_from(mended.ate()[0], 2) < 3


def test_chance_imbalance_in_a_trial_with_a_small_holdout_gets_no_warning():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, arm = rng.normal(size=(500, 120)), rng.binomial(1, 0.1, 500)
        x[:, :40], x[:, 40:80] = x[:, :40] > 2.3, np.exp(1.5 * x[:, 40:80])
        options = {"outcome": rng.normal(size=500), "treatment": arm, "propensity": 0.1, "penalty": 1, "search": False}
        assert "imbalance_in_trial" not in codes(tc.fit_effects(covariates=x, **options))
        assert not tc.fit_effects(covariates=x[:, 80:], **options).warnings


def test_a_missing_term_in_a_trial_is_no_bias():
    # A chance imbalance in the square is often worth a standard error, and the interval allows for that.
    for seed in range(8):
        rng = np.random.default_rng(seed)
        x, arm = rng.normal(size=(500, 2)), rng.integers(2, size=500)
        outcome = arm + 3 * x[:, 0] ** 2 + rng.normal(size=500)
        fit = tc.fit_effects(covariates=x, treatment=arm, outcome=outcome, propensity=0.5, penalty=0.05)
        assert len(fit.misfit()) and not fit.warnings


def test_rare_levels_that_end_cross_validation_in_a_trial_get_no_warning():
    rng = np.random.default_rng(0)
    rare, arm = rng.random((200, 60)) < 0.04, np.arange(200) % 2
    fit = tc.fit_propensity(covariates=1.0 * rare, treatment=arm, search=False)
    assert "unbounded" in [model.path.stopped for model in fit._models] and not fit.warnings


def test_a_sample_ratio_mismatch_shows_enough_digits():
    arm = np.arange(500_000) < 252_000
    fit = tc.fit_effects(outcome=np.arange(len(arm)) % 7, treatment=arm, propensity=0.5, **QUICK)
    assert "0.500 on average, but that arm has 50.4%" in message(fit, "propensity_mismatch")


@pytest.mark.parametrize("columns", [1, 2])
def test_predictions_that_were_made_from_the_rows_own_treatment_are_named(columns):
    confounder = np.abs(X[:, 0]) + 0.5 * X[:, 1] * X[:, 2]
    arm = 0.8 * (confounder - 0.8) > 1.7 * NOISE[0]
    outcome = arm + 1.5 * confounder + NOISE[1]

    def fit(inputs, covariates=X):
        predicted = cross_val_predict(make_pipeline(PolynomialFeatures(2), Ridge()), inputs, outcome)
        predictions = {"outcome": predicted[:, None] + np.arange(columns)}
        return tc.fit_effects(covariates=covariates, treatment=arm, outcome=outcome, predictions=predictions, **QUICK)

    assert "predictions['outcome']" in message(fit(np.c_[X, arm]), "predictions_saw_treatment")
    assert not fit(X).warnings and std_errors_from(fit(X).ate(), 1) < 3
    # A model may know confounders that are not among the covariates.
    assert "predictions_saw_treatment" not in codes(fit(X, covariates=X[:, 1:]))


def test_a_model_with_inputs_beyond_the_covariates_is_told_from_one_that_saw_the_treatment():
    hidden = NOISE[2] > 0
    arm = np.random.default_rng(1).random(N) < 0.15 + 0.7 * hidden

    def found(inputs, outcome):
        predictions = {"outcome": cross_val_predict(Ridge(), np.c_[X, inputs], outcome)}
        return codes(tc.fit_effects(covariates=X, treatment=arm, outcome=outcome, predictions=predictions, **QUICK))

    assert "predictions_saw_treatment" not in found(hidden, arm + 2 * hidden + X[:, 0] + NOISE[1])
    assert "predictions_saw_treatment" in found(np.c_[arm, NOISE[0]], arm + NOISE[0] + X[:, 0] + NOISE[1])
