"""Times and statuses that are coded otherwise than fit_survival reads them."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, codes, message

import torchcal as tc

N, RNG = 800, np.random.default_rng(0)
EVENT, LEAVES, ENTRY = RNG.geometric(0.15, N), RNG.geometric(0.15, N), RNG.integers(120, size=N)
MONTHS = np.minimum(EVENT, LEAVES)
DATA = pd.DataFrame({"arm": np.arange(N) % 2, "time": MONTHS / 12, "status": 1 * (EVENT <= LEAVES)})


def fit(data=DATA, **options):
    roles = {"time": "time", "status": "status", "treatment": "arm", "horizons": 0.5, "covariates": []}
    return tc.fit_survival(data, **roles | {"penalty": 0, "search": False} | options)


@pytest.mark.parametrize(
    "time",
    [
        (2005 + (ENTRY + MONTHS) / 12) - (2005 + ENTRY / 12),
        np.where(DATA["status"], np.float32(MONTHS) * np.float32(1 / 12), np.float32(MONTHS / 12)),
    ],
    ids=["decimal years", "float32"],
)
def test_times_that_are_tied_but_for_rounding_are_tied(time):
    assert len(np.unique(time)) > len(np.unique(MONTHS))
    assert_same(fit(DATA.assign(time=time)).risk(), fit().risk(), 1e-8)


def test_a_time_just_below_zero_is_zero_and_small_real_differences_are_kept():
    first = MONTHS == 1
    assert_same(*(fit(DATA.assign(time=DATA["time"].mask(first, zero))).risk() for zero in (-1e-13, 0)), 1e-8)
    earlier = [fit(DATA.eval(f"time = time - {gap} * (1 - status)")) for gap in (1e-5, 0.04)]
    assert_same(earlier[0].risk(), earlier[1].risk(), 1e-8)
    assert (earlier[0].risk().estimate > fit().risk().estimate + 0.01).all()


def test_times_with_larger_rounding_errors_get_a_warning():
    time = np.round(2005 + (ENTRY + MONTHS) / 12, 3) - np.round(2005 + ENTRY / 12, 3)
    assert "steps of about 0.08" in message(fit(DATA.assign(time=time)), "nearly_tied_times")
    assert not fit(DATA.assign(time=DATA["time"] * RNG.uniform(0.8, 1, N))).warnings and not fit().warnings


@pytest.mark.parametrize("name", ["CNSR", "OSCNSR", "is_censored", "alive", "event_free"])
def test_a_status_that_is_named_for_censoring_gets_a_warning(name):
    data = DATA.assign(**{name: 1 - DATA["status"]})
    assert f"status=data[{name!r}] == 0" in message(fit(data, status=name), "status_marks_censoring")
    mended = fit(data, status=data[name] == 0)
    assert not mended.warnings and not fit(data, status=name, event=1).warnings
    assert_same(mended.risk(), fit().risk())


@pytest.mark.parametrize(
    "name", ["uncensored", "not_censored", "license_lost", "census_exit", "smoke_free", "inactive"]
)
def test_other_names_get_no_warning(name):
    assert not fit(DATA.rename(columns={"status": name}), status=name).warnings


def test_several_reasons_for_censoring_are_not_mistaken_for_rs_coding():
    data = DATA.assign(CNSR=(1 - DATA["status"]) * (1 + DATA["arm"]))
    with pytest.raises(tc.DataError, match=r"status=data\['CNSR'\] == 0") as error:
        fit(data, status="CNSR")
    assert "subtract" not in str(error.value)
    assert "status_marks_censoring" in codes(fit(data, status="CNSR", event=1))


@pytest.mark.parametrize("code", [-99, -1, 9, 99, "lost"])
def test_a_code_for_unknown_is_not_silently_a_competing_cause(code):
    data = DATA.assign(status=DATA["status"].astype(object).mask((DATA["status"] == 0) & (ENTRY < 60), code))
    with pytest.raises(tc.DataError, match=f"If {code!r} means lost"):
        fit(data)
    assert "name both in a list as censored=" in message(fit(data, event=1), "unknown_code_in_status")


def test_causes_that_are_numbered_in_sequence_get_no_warning():
    assert not fit(DATA.assign(status=DATA["status"] * (1 + ENTRY % 9)), event=1).warnings


def test_a_code_among_the_times_gets_a_warning():
    assert "is 999 in" in message(fit(DATA.assign(time=DATA["time"].mask(ENTRY < 5, 999))), "unknown_code_in_time")


HALF = DATA["time"] * RNG.uniform(0.2, 0.8, N)
INTERVALS = pd.concat([DATA.assign(begin=0.0, time=HALF, status=0), DATA.assign(begin=HALF)]).sort_index(kind="stable")
INTERVALS = INTERVALS.reset_index(names="person")


@pytest.mark.parametrize(
    ("data", "clusters"),
    [
        (INTERVALS, "person"),
        (INTERVALS, None),
        (INTERVALS.drop(columns="begin").sample(frac=1, random_state=0), "person"),
        (INTERVALS.eval("time = time - begin").sort_values("status"), "person"),
        (INTERVALS.eval("time = time - begin").eval("begin = begin + 2005").sort_values("status"), "person"),
        (INTERVALS.eval("time = time - begin").drop(columns="begin"), "person"),
        (DATA.assign(entry_time=HALF), None),
    ],
    ids=["start and stop", "no clusters", "no starts", "lengths", "calendar starts", "lengths alone", "late entry"],
)
def test_rows_that_are_intervals_get_a_warning(data, clusters):
    assert "are not supported" in message(fit(data, clusters=clusters), "rows_are_intervals")


def test_columns_that_are_always_below_the_time_are_not_start_times():
    data = DATA.assign(time=MONTHS, payments=RNG.binomial(MONTHS - 1, 0.9), second_line_start=MONTHS // 2)
    assert not fit(data, horizons=6).warnings


@pytest.mark.parametrize("first_label", [900_000_000, 1e300, np.inf])
def test_a_column_of_large_numbers_is_not_a_column_of_start_times(first_label):
    data = DATA.assign(family=np.arange(N) // 2, household_number=first_label + np.arange(N) // 2)
    assert not fit(data, clusters="family").warnings


def test_zero_cannot_be_named_as_the_event():
    with pytest.raises(tc.DataError, match=r"by default 0 means censored.*== 0"):
        fit(event=0)


def test_real_clusters_are_not_intervals():
    data = DATA.assign(family=np.arange(N) // 2, children=ENTRY % 3, time=MONTHS)
    assert not fit(data.sort_values("status"), clusters="family", horizons=6).warnings


@pytest.mark.parametrize("horizons", [np.array([[0.25, 0.5]]), [[0.25, 0.5]]])
def test_nested_horizons_get_a_remedy_that_works(horizons):
    with pytest.raises(tc.DataError, match=r"np.ravel\(horizons\)"):
        fit(horizons=horizons)
    assert fit(horizons=np.ravel(horizons)).horizons == (0.25, 0.5)
