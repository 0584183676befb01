"""How a panel is read: the codings that change nothing, the units that are dropped, and the errors."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import PANEL, assert_same, simulate_panel

import torchcal as tc

DATA = simulate_panel()
TIME, FIRST = DATA["time"], DATA["first"]
START, CONTROL = FIRST.where(FIRST > 0), DATA.unit[FIRST == 0].iloc[0]
INDICATOR_ROLES = {"first_treated": None, "treatment": "on"}
SHORT_CV = tc.CrossValidation(n_lambdas=4)
pytestmark = pytest.mark.filterwarnings("error::torchcal.TorchcalWarning")


def fit(data=DATA, **options):
    return tc.fit_did(data, **PANEL | {"covariates": ["x0", "x1"], "penalty": 0, "search": False} | options)


def assert_same_cells(first, second):
    assert_same(first.att("cell"), second.att("cell"), 1e-9)


@pytest.fixture(scope="module")
def default_fit():
    return fit()


@pytest.mark.parametrize("options", [{}, {"clusters": "g", "sample_weights": "w"}, {"search": True}], ids=str)
def test_the_order_of_the_rows_changes_nothing(options):
    shuffled = DATA.sample(frac=1, random_state=1)
    assert_same_cells(fit(shuffled, penalty=SHORT_CV, **options), fit(penalty=SHORT_CV, **options))


@pytest.mark.parametrize("code", [np.nan, np.inf, 9999, 5, None])
def test_the_code_of_the_never_treated_changes_nothing(code, default_fit):
    assert_same_cells(
        fit(DATA.assign(first=FIRST.astype(object if code is None else float).where(FIRST > 0, code))), default_fit
    )


def test_period_zero_is_a_start_only_if_the_never_treated_have_another_code(default_fit):
    shifted = DATA.assign(time=TIME - 3, first=START - 3)
    assert_same_cells(found := fit(shifted), default_fit)
    assert found.att("cohort").terms == ("0", "1")
    with pytest.raises(tc.DataError, match=r"0 may mean the period 0 or never treated\. Set it to NaN"):
        fit(shifted.fillna(0))
    # Cohort 1 starts after the end, and is not a never-treated code.
    with pytest.raises(tc.DataError, match="0 may mean"):
        fit(shifted.fillna(0)[TIME < 4])
    assert_same_cells(fit(shifted.fillna(9999)), default_fit)


def test_float32_rounding_does_not_move_a_start(default_fit):
    assert_same_cells(fit(DATA.assign(time=(2000 + TIME / 11).astype("float32"), first=2000 + START / 11)), default_fit)
    assert_same_cells(fit(DATA.assign(time=2000 + TIME / 11, first=(2000 + START / 11).astype("float32"))), default_fit)


def test_warns_if_controls_anticipate_a_start_after_the_last_period():
    data = DATA.assign(first=FIRST.mask(DATA.unit == CONTROL, 5))
    with pytest.warns(tc.TorchcalWarning, match="1 of the units that count as never treated start treatment so soon"):
        fit(data, anticipation=1)
    assert not fit(data.replace({"first": {5: 6}}), anticipation=1).warnings


def test_a_start_between_periods_moves_to_the_next(default_fit):
    assert_same_cells(found := fit(DATA.assign(time=2 * TIME, first=2 * START - 1)), default_fit)
    assert found.att("cohort").terms == ("6", "8") and found.att("event").terms == default_fit.att("event").terms
    assert "moved to the later" in str(found) and "moved" not in str(default_fit)


MONTHS = pd.date_range("2020-01-31", periods=4, freq="ME")
SEASONS = ["spring", "summer", "autumn", "winter"]
TIME_CODINGS = {
    "floats": (pd.Index([2001.0, 2002.0, 2003.0, 2004.0]), "2003"),
    "months": (MONTHS, "2020-03-31"),
    "date objects": (pd.Index(MONTHS.date), "2020-03-31"),
    "quarters as dates": (pd.date_range("2020", periods=4, freq="QS"), "2020-07-01"),
    "quarters": (pd.period_range("2020Q3", periods=4, freq="Q"), "2021Q1"),
    "levels": (pd.CategoricalIndex(SEASONS, SEASONS, ordered=True), "autumn"),
    "numbers as levels": (pd.CategoricalIndex([8, 9, 10, 11]), "10"),
}


@pytest.mark.parametrize("coding", TIME_CODINGS)
def test_the_coding_of_time_changes_only_the_labels(coding, default_fit, tmp_path):
    periods, label = TIME_CODINGS[coding]
    first = pd.Series(periods[FIRST - 1]).where(FIRST > 0)
    assert_same_cells(found := fit(DATA.assign(time=periods[TIME - 1], first=first)), default_fit)
    found.save(tmp_path / "fit.pt")
    assert tc.load(tmp_path / "fit.pt").att("cohort").terms[0] == found.att("time").terms[0] == label


def test_a_treatment_indicator_polars_and_vectors_give_the_same_fit(default_fit):
    assert_same_cells(fit(DATA.assign(on=TIME >= START), **INDICATOR_ROLES), default_fit)
    assert_same_cells(fit(pl.from_pandas(DATA)), default_fit)
    vectors = {role: DATA[name].to_numpy() for role, name in PANEL.items()}
    assert_same_cells(fit(None, **vectors, covariates=DATA[["x0", "x1"]].to_numpy()), default_fit)


def test_two_periods_may_be_false_and_true():
    data = DATA[TIME.between(2, 3)]
    assert_same_cells(
        fit(data.assign(time=data.time == 3, on=data.time >= START[data.index]), **INDICATOR_ROLES), fit(data)
    )


def test_warns_of_unevenly_spaced_periods(default_fit):
    with pytest.warns(tc.TorchcalWarning, match="unevenly spaced"):
        assert_same_cells(fit(DATA.assign(time=TIME.replace(1, -1), first=START)), default_fit)


ONE_ROW = (DATA.unit == CONTROL) & (TIME == 2)
DROPPED_UNITS = {
    "from the start": (DATA.assign(first=FIRST.mask(DATA.unit == CONTROL, 1)), {}, "no period before the treatment"),
    "a period": (DATA[~ONE_ROW], {}, "a missing period or outcome"),
    "an outcome": (DATA.assign(y=DATA.y.mask(ONE_ROW)), {}, "a missing period or outcome"),
    "a covariate": (DATA.assign(x0=DATA.x0.mask(ONE_ROW)), {"missing": "drop"}, "a missing covariate"),
}


@pytest.mark.parametrize("case", DROPPED_UNITS)
def test_an_incomplete_or_always_treated_unit_is_dropped_entirely(case):
    data, options, reason = DROPPED_UNITS[case]
    with pytest.warns(tc.TorchcalWarning, match=f"Dropped 1 unit with {reason}") as caught:
        found = fit(data, **options)
    assert_same_cells(found, fit(DATA[DATA.unit != CONTROL]))
    assert CONTROL not in found.index and len(caught) == 1


def test_a_unit_without_weight_is_left_out():
    assert_same_cells(found := fit(sample_weights=DATA.unit != CONTROL), fit(DATA[DATA.unit != CONTROL]))
    assert "sample weight is 0" in str(found)


UNIT = f"Unit {CONTROL} of 'unit' has"
ERRORS = {
    "two rows": (pd.concat([DATA, DATA[ONE_ROW]]), {}, f"{UNIT} more than one row where 'time' is 2"),
    "a treatment that switches off": (
        DATA.assign(on=(TIME >= START) | ONE_ROW),
        INDICATOR_ROLES,
        f"{UNIT} the treatment 'on' switch off",
    ),
    "a treatment that is not binary": (DATA.assign(on=FIRST), INDICATOR_ROLES, "must be 0 or 1"),
    "two starts": (DATA.assign(first=FIRST.mask(ONE_ROW, 3)), {}, f"{UNIT} several values of 'first'"),
    "two clusters": (DATA.assign(g=DATA.g.mask(ONE_ROW, -1)), {"clusters": "g"}, f"{UNIT} several values of 'g'"),
    "text as time": (DATA.astype({"time": str}), {}, "'10' comes before '9'"),
    "text as a start": (DATA.astype({"first": str}), {}, "can't be placed"),
    "a year among dates": (DATA.assign(time=MONTHS[TIME - 1], first=2020 + 0 * START), {}, "can't be placed"),
    "text among dates": (DATA.assign(time=MONTHS[TIME - 1], first="01/03/2020"), {}, "can't be placed"),
    "two folds": (DATA, {"penalty": tc.CrossValidation(folds=TIME)}, "several values of 'time'"),
    "an index": (DATA.set_index("unit"), {}, "reset_index"),
    "a feature map without covariates": (DATA, {"covariates": None, "features": tc.nn.Interactions()}, "no covariates"),
    "one control": (DATA[(FIRST > 0) | (DATA.unit == CONTROL)], {"controls": "not_yet"}, "one unit as their controls"),
    "a stray period": (pd.concat([DATA, DATA[ONE_ROW].assign(time=5)]), {}, "most often in 5"),
    "no time": (DATA.assign(time=TIME.mask(ONE_ROW)), {}, "'time' has 1 missing"),
    "no unit": (DATA.assign(unit=DATA.unit.mask(ONE_ROW)), {}, "'unit' has 1 missing"),
    "no covariate": (DATA.assign(x0=DATA.x0.mask(ONE_ROW)), {}, f"'x0' has 1 missing.*row {ONE_ROW.argmax()} "),
    "no never treated": (DATA[FIRST > 0], {}, "use controls='not_yet'"),
    "one cohort": (DATA[FIRST == 3], {"controls": "not_yet"}, "No cohort is left"),
    "no treated cell": (DATA[FIRST > 0], {"controls": "not_yet", "anticipation": 1}, "No cohort is left"),
    "no treated": (DATA[FIRST == 0], {}, "No cohort is left"),
    "one period": (DATA[TIME == 4], {}, "No cohort is left"),
    "no rows": (DATA.head(0), {}, "no rows"),
    "cross-sections": (DATA.assign(unit=DATA.index), {}, "Dropped 1,200 units with a missing period"),
    "both starts": (DATA, {"treatment": "first"}, "Give either"),
    "the outcome as a covariate": (DATA, {"covariates": ["y"]}, "is the outcome"),
    "a fraction": (DATA, {"anticipation": 0.5}, "a number of periods"),
    "the option name in R": (DATA, {"controls": "notyettreated"}, "'never', 'not_yet'"),
}


@pytest.mark.parametrize("case", ERRORS)
def test_an_error_names_its_cause(case):
    data, options, text = ERRORS[case]
    with pytest.raises(tc.DataError, match=text):
        fit(data, **options)


def test_without_never_treated_units_the_last_cohort_is_only_a_control():
    data = DATA[FIRST > 0]
    found = fit(data.assign(y=data.y.mask(data.time == 4)), controls="not_yet")
    assert_same_cells(found, fit(data[data.time < 4]))
    assert found.att("cell").terms == ("3: 2", "3: 3")
    assert "cohort 4 is only a control, and the periods from 4 on are left out" in str(found)


@pytest.mark.parametrize("missing", ["raise", "drop"])
@pytest.mark.parametrize("controls", ["never", "not_yet"])
def test_covariates_are_not_read_once_a_cohort_is_treated(controls, missing):
    time_varying = DATA.assign(x0=DATA.x0 + np.random.default_rng(0).normal(0, 0.1, len(DATA)))
    corrupted = time_varying.assign(x0=time_varying.x0.mask(TIME >= START), x1=time_varying.x1.mask(TIME >= START, 1e6))
    assert_same_cells(found := fit(corrupted, controls=controls, missing=missing), fit(time_varying, controls=controls))
    assert "The covariates' changes are not adjusted for" in str(found)


def test_outcome_codes_are_checked_before_differencing():
    high = (DATA.y > 2).astype(int)
    assert not fit(outcome=high).warnings
    assert_same_cells(fit(outcome=high.map({0: "no", 1: "yes"})), fit(outcome=high))
    with pytest.warns(tc.TorchcalWarning, match="is 9 in 1 row"):
        fit(outcome=high.mask(ONE_ROW, 9))
    with pytest.warns(tc.TorchcalWarning, match="only the values 1 and 2"):
        fit(outcome=high + 1)


def test_a_change_of_covariates_is_noted_even_if_no_cell_reads_it():
    data = DATA[TIME.between(2, 3)]
    assert "The covariates' changes are not adjusted for" in str(fit(data.assign(x0=data.x0 + data.time)))
    assert "The covariates' changes" not in str(fit(data, covariates=np.zeros((len(data), 0))))
