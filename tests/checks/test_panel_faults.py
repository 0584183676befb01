"""Panels whose starts, covariates, clusters or size could give a wrong number or exhaust the memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special
from support import PANEL, assert_same, codes, message, needs_shared, shared_data, simulate_panel, std_errors_from

import torchcal as tc
from torchcal.estimates.sampling import Sampling
from torchcal.estimates.testing import joint_critical_value

DATA = simulate_panel(200)
TIME, START = DATA["time"], DATA["first"].where(DATA["first"] > 0)
MONTHS = pd.date_range("2021-01-01", periods=6, freq="MS")


def fit(data=DATA, **options):
    return tc.fit_did(data, **PANEL | {"penalty": 0, "search": False} | options)


def monthly(days):
    """The panel with months as periods, and starts that are some days after their month's first."""
    return DATA.assign(time=MONTHS[TIME - 1], first=START.map(dict(enumerate(MONTHS, 1))) + pd.Timedelta(days=days))


@pytest.mark.parametrize(
    "data",
    [
        monthly(2),
        DATA.assign(time=2000 + TIME, first=2000.25 + START),
        DATA.assign(time=7 * TIME, first=7 * START + 1),
    ],
    ids=["months", "years", "weeks as day numbers"],
)
def test_a_start_inside_a_period_gets_a_warning(data):
    n_treated, n_last = (DATA["first"] > 0).sum() // 4, (START == 4).sum() // 4
    text = message(fit(data), "start_inside_period")
    assert f"For {n_treated} units" in text and f"{n_last} of those units count as never treated" in text


def test_starts_that_are_inside_no_untreated_period_get_no_warning():
    month_ends = monthly(2).assign(time=lambda data: data["time"] + pd.offsets.MonthEnd())
    next_month = monthly(0).assign(first=lambda data: data["first"].fillna(MONTHS[4]))  # April is shorter than March.
    waves = DATA.assign(time=2000 + 5 * TIME, first=1998 + 5 * START)
    business_days = monthly(2).assign(time=lambda data: data["time"] + pd.offsets.BMonthEnd())
    assert "start_inside_period" not in codes(fit(business_days))
    for data in monthly(0), month_ends, next_month, waves:
        assert not fit(data).warnings
        assert_same(fit(data).att(), fit().att())


def test_periods_of_anticipation_are_measured_from_the_last_unaffected_period():
    data = pd.DataFrame({"unit": np.repeat(range(100), 7), "time": np.tile(range(1, 8), 100)}).eval(
        "first = unit % 2 * 6"
    )
    data["y"] = ((data["first"] > 0) & (data["time"] >= 4)) + 0.1 * np.random.default_rng(0).normal(size=700)
    event_study = fit(data, anticipation=2).att("event")
    assert event_study.terms == ("-4", "-3", "-2", "-1", "0", "1")
    np.testing.assert_allclose(event_study.estimate, [0, 0, 1, 1, 1, 1], atol=0.1)
    assert_same(event_study[2:], fit(data, anticipation=2, base="universal").att("event")[2:])


@pytest.mark.parametrize("options", [{}, {"missing": "drop"}, {"base": "universal", "controls": "not_yet"}])
def test_a_lagged_covariate_costs_only_the_cells_of_the_first_period(options):
    data = DATA.assign(lag=DATA.groupby("unit")["x0"].shift())
    found = fit(data, covariates=["lag"], **options)
    assert_same(found.att(), fit(covariates=["x0"], **options).att())
    assert "'lag' is missing throughout 1" in str(found) and std_errors_from(found.att(), 1) < 3


def test_a_covariate_that_is_missing_in_a_base_period_is_named():
    data = DATA.assign(lag=DATA.groupby("unit")["x0"].shift(2))
    with pytest.raises(tc.DataError, match=r"'lag' is missing throughout 2, which is the base period of cohort 3"):
        fit(data, covariates=["lag"], missing="drop")
    assert fit(data[data["first"] != 3], covariates=["lag"]).att("cohort").terms == ("4",)
    patchy = DATA.assign(x0=DATA["x0"].mask((TIME == 2) & (DATA["unit"] < 20)))
    assert "(most often 'x0' in 2)" in message(fit(patchy, covariates=["x0"], missing="drop"), "units_dropped")


@needs_shared
def test_every_cohort_that_clusters_leave_unweighted_is_named():
    data = shared_data("mpdta.csv").eval("state = countyreal // 1000")
    roles = {"outcome": "lemp", "unit": "countyreal", "time": "year", "first_treated": "first.treat"}
    plain, clustered = (tc.fit_did(data, **roles, covariates=["lpop"], clusters=key) for key in (None, "state"))
    assert not plain.warnings and "entered the propensity model: cohort 2004." in str(plain)
    text = message(clustered, "unweighted_cohorts")
    assert "cohort 2004" in text and "cohorts 2006, 2007" in text
    exact = tc.fit_did(data, **roles, covariates=["lpop"], clusters="state", penalty={"propensity": 0})
    assert "unweighted_cohorts" not in codes(exact) and exact.balance().max_after < 1e-5


def test_an_unweighted_cohort_of_many_clusters_is_named_in_the_summary_without_a_warning():
    cluster, rng = np.arange(1_500) // 15, np.random.default_rng(0)
    is_treated, x = cluster < 40, rng.normal(size=100)[cluster]
    x += 0.35 * is_treated - np.where(is_treated, x[is_treated].mean(), x[~is_treated].mean())
    units = pd.DataFrame({"x": x, "cluster": cluster, "first": 2 * is_treated}).reset_index(names="unit")
    data = units.merge(pd.Series([1, 2], name="time"), how="cross").assign(y=rng.normal(size=3_000))
    found = fit(data, covariates=["x"], clusters="cluster", penalty={"propensity": 10})
    assert found.balance().max_after > 0.3 and not found.warnings
    assert "entered the propensity model: cohort 2." in str(found)


def test_no_covariance_of_all_the_cells_is_built_unless_it_is_asked_for(monkeypatch):
    widths, covariance = [], Sampling.covariance
    monkeypatch.setattr(Sampling, "covariance", lambda self, x: widths.append(x.shape[1]) or covariance(self, x))
    unit, time = np.repeat(range(120), 12), np.tile(range(1, 13), 120)
    outcome = np.random.default_rng(0).normal(size=len(unit))
    found = tc.fit_did(outcome=outcome, unit=unit, time=time, first_treated=np.where(unit < 80, 3 + unit % 8, 0))
    assert str(found) and max(widths) < 24 and len(found.att("cell").terms) == 88
    monkeypatch.setattr("torchcal.runtime.memory._MAX_UNCHECKED_BYTES", 0)
    monkeypatch.setattr("torchcal.runtime.memory.available_memory", lambda _: 100_000)
    with pytest.raises(tc.DataError, match=r"covariance of 88 cells.*Average them"):
        found.att("cell")


def test_a_joint_band_holds_one_block_of_draws_at_a_time():
    tracemalloc.start()
    critical = joint_critical_value(np.eye(200), 0.95)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert critical == pytest.approx(special.ndtri((1 + 0.95 ** (1 / 200)) / 2), abs=0.01)
    assert peak < 65_536 * 200 * torch.float64.itemsize / 3
