"""The errors and warnings of fit_survival for unusual times, statuses and horizons."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import ROOT, TIMES, assert_same, simulate_times

import torchcal as tc

DATA = simulate_times(400)
TIME, STATUS, ARM = DATA["time"], DATA["status"], DATA["t"]
DAYS = pd.to_timedelta(TIME, unit="D")
pytestmark = pytest.mark.filterwarnings("error::torchcal.TorchcalWarning")


def fit(data=DATA, **options):
    return tc.fit_survival(data, **TIMES | {"covariates": ["x0", "x1"], "penalty": 0.03, "search": False} | options)


def test_a_horizon_beyond_an_arms_follow_up_is_rejected():
    cut = (ARM == 1) & (TIME > 0.75)
    data = DATA.assign(time=TIME.mask(cut, 0.75), status=STATUS.mask(cut, 0))
    with pytest.raises(tc.DataError, match=r"arm 1 of 't', the longest time is 0.75.*horizon 1\b"):
        fit(data)
    assert_same(fit(data, horizons=0.75).risk(), fit(horizons=0.75).risk())


def test_follow_up_that_ends_at_the_horizon_in_float32_reaches_it():
    data = DATA.assign(time=TIME.clip(upper=0.7).astype("float32"), status=STATUS * (TIME < 0.7))
    assert_same(fit(data, horizons=0.7).risk(), fit(horizons=0.7).risk())


def test_an_arm_with_no_row_left_at_the_horizon_gets_a_warning():
    with pytest.warns(tc.TorchcalWarning, match="No row of arm 1 of 't' is left at the horizon 1"):
        found = fit(DATA.assign(time=TIME.mask(ARM == 1, TIME % 0.8), status=STATUS | ARM))
    assert float(found.risk(1).estimate[1]) == pytest.approx(1)


# fmt: off
BAD_COLUMNS = {
    "several causes": ({"status": DATA["cause"] * 2}, r"status 'status' has several causes: 2, 4.*event=[^R]*$"),
    "R's coding": ({"status": STATUS + 1}, r"'status' has several.*event=.*R's coding.*censored=1"),
    "labels": ({"status": STATUS.map({0: "alive", 1: "dead"})}, "'status' has labels such as 'alive', and no 0"),
    "no event": ({"status": 0}, "'status' is 0 in every row"),
    "a missing status": ({"status": STATUS.mask(DATA.index == 7)}, "'status'.*missing"),
    "a negative time": ({"time": TIME.mask(DATA.index == 7, -1)}, "'time' has 1 negative values, the first in row 7"),
    "a missing time": ({"time": TIME.mask(DATA.index == 7)}, "'time'.*missing"),
    "a missing duration": ({"time": DAYS.mask(DATA.index == 7)}, "'time'.*missing"),
    "an infinite time": ({"time": TIME.mask(DATA.index == 7, np.inf)}, "'time'.*infinite"),
    "dates": ({"time": pd.Timestamp("2020-01-01") + DAYS}, "'time' holds dates. Subtract each row's start"),
    "date objects": ({"time": (pd.Timestamp("2020-01-01") + DAYS).dt.date}, "'time' holds dates"),
    "text": ({"time": "long"}, "'time' holds no numbers"),
    "time and status swapped": ({"time": STATUS > 0, "status": TIME}, "'time' holds no numbers"),
}
# fmt: on


@pytest.mark.parametrize(("columns", "message"), BAD_COLUMNS.values(), ids=BAD_COLUMNS)
def test_the_error_for_a_bad_column_names_the_column(columns, message):
    with pytest.raises(tc.DataError, match=message):
        fit(DATA.assign(**columns))


def test_a_cause_that_no_row_has_is_rejected():
    with pytest.raises(tc.DataError, match=r"event=3.*'cause'"):
        fit(status="cause", event=3)


def test_a_status_that_is_never_zero_gets_a_warning():
    with pytest.warns(tc.TorchcalWarning, match="never 0.*R's coding.*censored=1"):
        fit(status=STATUS + 1, event=2)


@pytest.mark.parametrize("horizons", [0, [-1, 1], [1, 0.5], [1, 1], [], None, "a year", [np.nan], np.inf, True, [[1]]])
def test_horizons_must_be_positive_and_increasing(horizons):
    with pytest.raises(tc.DataError, match="horizons"):
        fit(horizons=horizons)


def test_too_many_horizons_are_rejected():
    with pytest.raises(tc.DataError, match=r"51 horizons\. Give at most 50"):
        fit(horizons=np.linspace(0.1, 1, 51))


def test_times_of_zero_give_the_same_risks_as_tiny_positive_times():
    early = TIME < 0.05
    assert_same(*(fit(DATA.assign(time=TIME.mask(early, first))).risk() for first in (0, 1e-9)))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("horizons", [[0.5, 1], pd.to_timedelta([12, 24], unit="h"), np.array([12, 24], "m8[h]")])
def test_durations_become_days(frame, horizons):
    found = fit(frame(DATA.assign(time=DAYS, status=STATUS > 0)), horizons=horizons)
    assert found.horizons == (0.5, 1) and "time (days)" in repr(found)
    assert_same(found.restricted_mean(), fit().restricted_mean())
    assert_same(found.risk(horizons[0]), found.risk(0.5))


def test_an_arm_with_no_event_has_a_risk_of_zero_and_a_warning():
    with pytest.warns(tc.TorchcalWarning, match="Arm 1 of 't' has no event by time 0.5.*leaves out its uncertainty"):
        found = fit(DATA.assign(status=STATUS.mask((ARM == 1) & (TIME <= 0.5), 0)))
    assert float(found.risk(0.5).estimate[1]) == 0 < float(found.risk(1).estimate[1])


def test_an_arm_with_very_few_events_gets_a_warning():
    removed_events = TIME[(STATUS == 1) & (ARM == 0) & (TIME <= 0.5)].index[2:]
    with pytest.warns(tc.TorchcalWarning, match="Arm 0 of 't' has only 2 events by time 0.5"):
        fit(status=STATUS.mask(DATA.index.isin(removed_events), 0))


def censored_at(rate):
    rng = np.random.default_rng(0)
    data = simulate_times(2_000)
    event, censoring = rng.exponential(3, 2_000), rng.exponential(size=2_000) / data.eval(rate)
    return data.assign(time=censoring.clip(upper=event), status=event < censoring)


@pytest.mark.parametrize(
    ("rate", "rows"),
    [("0.5 + 3 * t", "for arm 1 of 't'"), ("0.3 * exp(2 * x1 * t)", r"for rows that represent \d+% of arm 1")],
)
def test_a_low_probability_of_staying_uncensored_gets_a_warning(rate, rows):
    with pytest.warns(tc.OverlapWarning, match=f"censored: {rows}.*Use an earlier horizon"):
        fit(censored_at(rate))
    assert not fit(censored_at(rate), horizons=0.1).warnings


def test_the_time_and_the_status_cannot_be_covariates():
    assert fit(DATA.drop(columns="cause"), covariates=None).balance().tidy().index.size == 2 * 3
    with pytest.raises(tc.DataError, match="'time' is the time"):
        fit(covariates=["x0", "time"])


@pytest.mark.parametrize("leak", [np.log(TIME), DATA["cause"], STATUS * (TIME <= 0.5)], ids=["time", "status", "early"])
def test_a_covariate_computed_from_the_time_or_status_gets_a_warning(leak):
    with pytest.warns(tc.TorchcalWarning) as caught:
        fit(DATA.assign(x1=leak), penalty=0.1)
    assert any("'x1' gives the outcome almost exactly" in str(warning.message) for warning in caught)


def test_the_manual_says_what_is_not_supported():
    page = " ".join((ROOT / "docs" / "survival.md").read_text().lower().split())
    for words in ("late entry", "covariates that change", "repeated events", "censoring is as good as random"):
        assert words in page
    with pytest.raises(TypeError, match="entry"):
        fit(entry="x0")
