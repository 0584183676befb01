"""Data in the forms that users have gives the same result as clean data."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same, covariates, simulate, simulate_instrument

import torchcal as tc
from torchcal.study.folds import cross_validation_folds

ROLES = {"outcome": "y", "treatment": "t"}
SEEDS = st.integers(0, 10_000)
PENALTIES = st.sampled_from([None, 0.02, 0])


def ate(data=None, **options):
    return tc.fit_effects(data, **ROLES | options).ate()


def results_of_four_fits(data, **options):
    """One result of each fit function, on a frame from `simulate_instrument`."""
    plain = data.drop(columns="z")
    return (
        ate(plain, **options),
        tc.fit_late(data, **ROLES, instrument="z", **options).late(),
        tc.fit_mean(plain.assign(y=data["y"].where(data["t"] == 1)).drop(columns="t"), outcome="y", **options).mean(),
        tc.fit_propensity(plain.drop(columns="y"), treatment="t", **options).balance().summary(),
    )


def assert_all_same(first, second, within=1e-4):
    for one, other in zip(first[:3], second[:3], strict=True):
        assert_same(one, other, within)
    np.testing.assert_allclose(first[3], second[3], rtol=within, atol=1e-6)


FRAMES = {
    "polars": lambda data: pl.DataFrame(data.to_dict("list")),
    "nullable": lambda data: data.convert_dtypes(),
    "float32": lambda data: data.astype("float32"),
    "objects": lambda data: data.astype(object),
    "decimals": lambda data: data.assign(x0=[decimal.Decimal(value) for value in data["x0"]]),
    "dict": lambda data: data.to_dict("list"),
    "repeated index": lambda data: data.set_index(data.index % 7),
    "multi index": lambda data: data.set_index([data.index % 7, data.index.astype(str)]),
    "odd names": lambda data: data.rename(columns={"x0": 0, "x1": "a b: [c]", "x2": ("x", 2), "x3": "", "x4": "0"}),
    "text arms": lambda data: data.assign(t=data["t"].map({0: "control", 1: "drug"})),
    "boolean arms": lambda data: data.assign(t=data["t"] == 1),
    "unused levels": lambda data: data.assign(t=pd.Categorical(data["t"], [5, 0, 1], ordered=True)),
    "polars enum": lambda data: pl.DataFrame(data.to_dict("list")).with_columns(
        pl.col("t").replace_strict({0: "z", 1: "a"}, return_dtype=pl.Enum(["unused", "z", "a"]))
    ),
}


@pytest.mark.parametrize("form", FRAMES)
def test_every_kind_of_frame_gives_the_same_estimate(form):
    data = simulate()
    assert_same(ate(FRAMES[form](data)), ate(data))


ARRAYS = {
    "numpy": np.asarray,
    "fortran": np.asfortranarray,
    "list": np.ndarray.tolist,
    "tensor": torch.tensor,
    "float32 tensor": lambda x: torch.tensor(x).float(),
    "frame": pd.DataFrame,
    "scipy csr": scipy.sparse.csr_matrix,
    "scipy coo": scipy.sparse.coo_array,
    "torch coo": lambda x: torch.tensor(x).to_sparse(),
    "torch csr": lambda x: torch.tensor(x).to_sparse_csr(),
}


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("form", ARRAYS)
def test_every_kind_of_array_gives_the_same_estimate(form):
    data = simulate()
    y, t = data[["y"]].to_numpy(), torch.tensor(data["t"].to_numpy())
    assert_same(ate(outcome=y, treatment=t, covariates=ARRAYS[form](covariates(data))), ate(data))


def test_a_column_passed_by_value_is_not_also_a_covariate():
    data = simulate()
    for outcome in (data["y"], data["y"].to_numpy()):
        assert_same(ate(data, outcome=outcome, treatment=data["t"].tolist()), ate(data))


@pytest.mark.parametrize(("levels", "event"), [((False, True), "True"), (("no", "yes"), "yes"), (("no", "Yes"), "Yes")])
def test_a_yes_no_outcome_says_which_level_is_one(levels, event):
    data = simulate().eval("y = (y > 0.5) * 1")
    fit = tc.fit_effects(data.assign(y=np.array(levels)[data["y"]]), **ROLES)
    assert_same(fit.ate(), ate(data))
    assert f"1 where y is '{event}'" in repr(fit) and "binomial" in repr(fit)


def test_per_row_results_carry_the_index():
    data = simulate().set_axis([f"unit {i}" for i in range(400, 0, -1)])
    fit = tc.fit_propensity(data.drop(columns="y"), treatment="t")
    assert fit.weights().index.equals(data.index) and fit.index.equals(data.index)
    assert fit.predict(data[5:9]).index.equals(data.index[5:9])
    with pytest.raises(tc.DataError, match="index of outcome differs"):
        ate(data, outcome=data["y"].sort_values())


def test_every_level_of_a_text_covariate_is_balanced():
    data = simulate()
    data["site"] = np.array(["a", "b", "c"])[np.digitize(data["x0"], [-0.5, 0.5])]
    fit = tc.fit_effects(data, **ROLES, penalty=0.01)
    assert fit.balance().tidy().loc[1].loc[["site[a]", "site[b]", "site[c]"], "after"].abs().max() < 0.0101
    assert_same(fit.ate(), ate(pd.get_dummies(data, columns=["site"]), penalty=0.01))
    assert_same(ate(data, penalty=0), ate(pd.get_dummies(data, columns=["site"], drop_first=True), penalty=0))
    assert tc.fit_effects(data, **ROLES, unpenalized="site").balance().tidy().loc[
        (1, "site[b]"), "after"
    ] == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("terms", [["x0", "site"], "x0 * site + bs(x1, df=4, extrapolation='clip')"])
def test_predict_repeats_the_encoding_and_names_an_unseen_level(terms):
    data = simulate().assign(site=list("abcd") * 100)
    fit = tc.fit_propensity(data, treatment="t", covariates=terms, penalty=0.01)
    pd.testing.assert_frame_equal(fit.predict(data.iloc[[2, 6], ::-1]), fit.predict(data).iloc[[2, 6]])
    with pytest.raises(tc.DataError, match="'site' has the level 'e'"):
        fit.predict(data.assign(site="e"))
    with pytest.raises(tc.DataError, match="'x0' is absent"):
        fit.predict(data.drop(columns="x0"))


def test_a_formula_matches_columns_computed_by_hand():
    data = simulate().assign(code=[1, 2, 3, 4] * 100).rename(columns={"x2": "my x"})
    by_hand = pd.get_dummies(data[["x0", "x1", "code", "t", "y"]], columns=["code"])
    by_hand = by_hand.assign(product=data["x0"] * data["x1"], curve=np.exp(data["my x"]))
    assert_same(ate(data, covariates="~ x0 * x1 + C(code) + np.exp(`my x`)", penalty=0.01), ate(by_hand, penalty=0.01))


@given(seed=SEEDS, penalty=PENALTIES, unit=st.sampled_from([1e-12, -3.0, 1e15]))
def test_covariate_units_and_offsets_change_nothing(seed, penalty, unit):
    data = simulate_instrument(n=400, seed=seed)
    changed = data.assign(x0=data["x0"] * unit, x1=data["x1"] * 60 + 1.7e9)
    assert_all_same(results_of_four_fits(changed, penalty=penalty), results_of_four_fits(data, penalty=penalty))


@given(seed=SEEDS, unit=st.sampled_from([1e-9, -2.0, 1e9]))
def test_the_estimate_scales_with_the_units_of_the_outcome(seed, unit):
    data = simulate(seed=seed, arms=3)
    assert_same(ate(data.assign(y=unit * (data["y"] + 1e6))).transform(lambda effect: effect / unit), ate(data))


@given(seed=SEEDS, penalty=PENALTIES)
def test_constant_and_duplicated_columns_change_nothing(seed, penalty):
    data = simulate_instrument(n=400, seed=seed)
    changed = data.assign(constant=0.1, copy=data["x0"], flipped=3 - 2 * data["x1"])
    assert_all_same(results_of_four_fits(changed, penalty=penalty), results_of_four_fits(data, penalty=penalty))


@given(seed=SEEDS, method=st.sampled_from(["calibrated", "likelihood"]))
def test_collinear_columns_change_nothing_without_a_penalty(seed, method):
    data = simulate(seed=seed, arms=3)
    assert_same(
        ate(data.eval("total = x0 + 2 * x1 - x2"), penalty=0, method=method), ate(data, penalty=0, method=method)
    )


@given(seed=SEEDS, method=st.sampled_from(["calibrated", "likelihood"]))
def test_columns_that_are_collinear_but_for_rounding(seed, method):
    data = simulate(seed=seed).eval("y = (y - x0 - x1 / 2) / 10")
    rounded = data.eval("total = 100 + x0 + 2 * x1").astype("float32")
    assert_same(ate(rounded, penalty=0, method=method), ate(data, penalty=0, method=method), 0.05)


@given(seed=SEEDS)
def test_the_order_of_rows_and_columns_changes_nothing(seed):
    data = simulate(seed=seed, arms=3).assign(fold=np.arange(400) % 5)
    options = {"penalty": tc.CrossValidation(folds="fold")}
    assert_same(ate(data.sample(frac=1, random_state=seed).iloc[:, ::-1], **options), ate(data, **options))


def test_a_column_that_is_constant_in_one_arm_or_fold_needs_a_propensity_penalty():
    data = simulate()
    rare = data.assign(rare=(data.index == np.flatnonzero(data["t"] == 0)[0]) * 1.0)
    assert_same(ate(rare), ate(data), 0.5)
    # In arm 1 the column is collinear with the intercept, so that arm's regression is the same without the column.
    means = [
        tc.fit_effects(frame, **ROLES, propensity=0.5, penalty=0).means().contrast([0, 1]) for frame in (rare, data)
    ]
    assert float(means[0].estimate) == pytest.approx(float(means[1].estimate), abs=1e-6)
    with pytest.raises(tc.OverlapError, match="'rare'"):
        ate(rare, penalty=0)


def test_dates_and_durations_act_as_numbers():
    data = simulate()
    data["x0"] = (data["x0"] * 100).round()
    days = pd.to_timedelta(data["x0"], unit="D")
    start = pd.Timestamp("2020-01-01")
    for column in (days, start + days, (start + days).dt.tz_localize("Asia/Tokyo"), (start + days).dt.date):
        assert_same(ate(data.assign(x0=column)), ate(data))


def test_more_columns_than_rows_need_a_penalty():
    data = simulate(n=150, p=400)
    effect = ate(data)
    assert abs(float(effect.estimate) - 1) < 3 * float(effect.std_error) < 1
    with pytest.raises(tc.OverlapError):
        ate(data, penalty=0)
    with pytest.raises(tc.OverlapError, match="perfectly"):
        ate(data, penalty=0, method="likelihood")
    with pytest.raises(tc.DataError, match="fit them exactly"):
        ate(data, penalty=0, propensity=0.5)


def test_missing_covariates_are_dropped_or_filled_with_an_indicator():
    data = simulate().assign(site=list("abcd") * 100)
    data.loc[::10, "x0"], data.loc[5::40, "site"] = np.nan, None
    dropped = tc.fit_effects(data, **ROLES, missing="drop")
    assert_same(dropped.ate(), ate(data.dropna()))
    assert "Dropped 50 of 400 rows" in repr(dropped) and dropped.index.equals(data.dropna().index)
    assert ((dropped.weights() == 0) == data.isna().any(axis=1)).all()
    flagged = tc.fit_effects(data, **ROLES, missing="indicator")
    by_hand = data.assign(flag=data["x0"].isna()).fillna({"x0": data["x0"].mean(), "site": "unknown"})
    assert_same(flagged.ate(), ate(by_hand))
    assert "x0 (40), site (10)" in repr(flagged)
    arrays = {"outcome": data["y"], "treatment": data["t"], "covariates": covariates(data)}
    assert_same(ate(**arrays, missing="indicator"), ate(by_hand.drop(columns="site")))
    assert_same(ate(data, covariates="x0 + x1 + x2 + x3 + x4 + site", missing="indicator"), flagged.ate())


@given(seed=SEEDS, scale=st.sampled_from([1e-8, 7.0, 1e9]))
def test_rescaled_sample_weights_change_nothing_and_zero_drops_the_row(seed, scale):
    data = simulate_instrument(n=400, seed=seed)
    data["w"] = np.random.default_rng(seed).integers(0, 5, size=400)
    changed = data.assign(w=scale * data["w"], x0=data["x0"].where(data["w"] > 0))
    assert_all_same(
        results_of_four_fits(changed, sample_weights="w"), results_of_four_fits(data.query("w > 0"), sample_weights="w")
    )


@given(seed=SEEDS)
def test_sample_weights_act_as_repeats_in_scaling_tuning_and_diagnostics(seed):
    data = simulate(n=300, seed=seed).assign(
        w=np.random.default_rng(seed).integers(1, 4, size=300), fold=np.arange(300) % 5
    )
    options = ROLES | {"penalty": tc.CrossValidation(folds="fold"), "variance": "plugin"}
    repeated = data.loc[data.index.repeat(data["w"])].drop(columns="w")
    weighted, copies = (
        tc.fit_effects(data, **options, sample_weights="w"),
        tc.fit_effects(repeated, **options, clusters=repeated.index),
    )
    assert_same(weighted.ate(), copies.ate())
    np.testing.assert_allclose(weighted.penalties()["penalty"], copies.penalties()["penalty"], rtol=1e-5)
    np.testing.assert_allclose(weighted.balance().tidy(), copies.balance().tidy(), atol=1e-6)
    np.testing.assert_allclose(weighted.weights(), copies.weights().groupby(level=0).first(), rtol=1e-5)


def test_clusters_stay_in_one_fold_and_enter_the_variance():
    data = simulate().assign(school=[f"s{i % 40}" for i in range(400)])
    fit = tc.fit_effects(data, **ROLES, clusters="school")
    study = fit._study
    folds = pd.Series(cross_validation_folds(study, "propensity")[1].numpy(), study.full_sample.rows.numpy())
    assert folds.groupby(data["school"]).nunique().max() == 1 and folds.nunique() == 5
    totals = pd.Series(fit.ate().influence[:, 0].numpy()).groupby(data["school"]).sum()
    assert float(fit.ate().std_error) == pytest.approx(np.linalg.norm(totals) / 400)
    with pytest.warns(tc.TorchcalWarning, match="only 10 clusters"):
        ate(data.drop(columns="school"), clusters=np.arange(400) % 10, variance="plugin")


def test_passing_a_series_derived_from_a_covariate_keeps_the_covariate():
    data = simulate()
    for option, values in {"sample_weights": 1 + (data["x0"] > 0), "clusters": data["x0"].round(2)}.items():
        assert_same(ate(data, **{option: values}), ate(data, **{option: values.to_numpy()}))
    groups = [tc.fit_subgroups(data, **ROLES, by=by).ate() for by in (data["x0"] > 0, data["x0"].to_numpy() > 0)]
    assert_same(*groups)


def test_formulas_use_the_values_and_order_of_a_categorical():
    data = simulate()
    data["grade"] = pd.cut(data["x0"], [-9, 0, 1, 9], labels=["low", "mid", "high"])
    data["x1_code"] = pd.Categorical(1 + (data["x1"] > 0))
    by_hand = data.assign(a=data["x0"] > 0, b=data["x1"] > 0)
    formula = "I(grade >= 'mid') + I(x1_code == 2)"
    assert_same(ate(data, covariates=formula, penalty=0), ate(by_hand, covariates=["a", "b"], penalty=0))
    fit = tc.fit_propensity(data, treatment="t", covariates="x1 + C(x1_code)", unpenalized=np.int64(0))
    assert len(fit.predict(data.assign(x1=0.123))) == 400


def test_less_common_containers_give_the_same_fit():
    data = simulate().assign(level=list("abcd") * 100, count=[1, 2, 3, None] * 100)
    options = {"penalty": 0.03, "missing": "indicator"}
    expected = tc.fit_effects(data, outcome="y", treatment="t", **options).ate()
    frame = pl.DataFrame({key: column.tolist() for key, column in data.items()}, nan_to_null=True).with_columns(
        pl.col("level").cast(pl.Categorical), pl.col("count").fill_nan(None).cast(pl.Int64)
    )
    assert_same(tc.fit_effects(frame, outcome=frame["y"], treatment="t", **options).ate(), expected, 1e-8)

    columns = {"outcome": data["y"], "treatment": data["t"], "missing": "indicator"}
    expected = tc.fit_effects(covariates=data[["count"]], **columns, penalty=0.03).ate()
    for column in (data["count"], np.ma.masked_equal(data["count"].fillna(-9).to_numpy(), -9)):
        assert_same(tc.fit_effects(covariates=column, **columns, penalty=torch.tensor(0.03)).ate(), expected, 1e-5)


def test_known_probabilities_are_matched_to_the_arms_by_name():
    data = simulate()
    propensity_scores = 1 / (1 + np.exp(-0.5 * data["x0"]))
    forms = (propensity_scores, pd.DataFrame({1: propensity_scores, 0: 1 - propensity_scores}))
    assert_same(*(tc.fit_effects(data, outcome="y", treatment="t", propensity=p).ate() for p in forms), 1e-8)


def test_a_fit_on_numeric_columns_predicts_from_a_matrix():
    data = simulate().drop(columns="y")
    fit = tc.fit_propensity(data, treatment="t")
    np.testing.assert_allclose(fit.predict(data.drop(columns="t").to_numpy()), fit.predict(data))
