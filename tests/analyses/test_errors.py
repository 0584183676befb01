"""Bad input gets an error that names its cause, before any model is fitted."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from support import covariates, simulate

import torchcal as tc

DATA = simulate()
ROW = DATA.index
X = covariates(DATA)


def with_bad_value(column, value):
    return {column: DATA[column].where(ROW != 7, value)}


CASES = {
    "missing covariate": (with_bad_value("x1", np.nan), {}, r"'x1' has 1 missing.*row 7.*missing='indicator'"),
    "missing nullable": ({"x1": pd.array([None] + [1] * 399, dtype="Int64")}, {}, "'x1' has 1 missing"),
    "blank text": ({"site": ["a", "b", " ", "a"] * 100}, {}, "'site' has 100 missing"),
    "infinite covariate": (with_bad_value("x1", np.inf), {"missing": "drop"}, "'x1' has 1 infinite"),
    "missing outcome": (with_bad_value("y", np.nan), {"missing": "drop"}, "'y' has 1 missing.*fit_mean"),
    "infinite outcome": (with_bad_value("y", -np.inf), {}, "'y' has 1 infinite"),
    "missing treatment": (with_bad_value("t", np.nan), {}, "'t' has 1 missing"),
    "NaN in a matrix": ({}, {"covariates": np.where(X > 3, np.nan, X)}, r"'x\d' has \d missing"),
    "infinity in a tensor": ({}, {"covariates": torch.tensor(np.where(X > 3, np.inf, X))}, r"'x\d' has \d infinite"),
    "NaN from a formula": ({}, {"covariates": "np.log(x0)"}, r"'np.log\(x0\)' is NaN"),
    "decimal commas": (
        {"x1": DATA["x1"].round(1).astype(str).str.replace(".", ",")},
        {},
        "'x1' holds numbers.*decimal",
    ),
    "numbers with a code": (
        {"x1": with_bad_value("x1", 0)["x1"].astype(str).replace("0.0", "n/a")},
        {},
        "'x1' holds numbers",
    ),
    "outcome as text": ({"y": DATA["y"].astype(str)}, {}, "'y' holds numbers stored as text"),
    "dates as text": ({"day": ["2020-01-02", "2020-01-03"] * 200}, {}, "'day' holds dates"),
    "text identifier": ({"who": [f"p{i}" for i in ROW]}, {}, "'who' looks like an identifier"),
    "row counter": ({"n": ROW + 1}, {}, "'n' looks like an identifier"),
    "numeric identifier": ({"patient_id": ROW * 17.0}, {}, "'patient_id' looks like an identifier"),
    "continuous treatment": ({"t": DATA["x0"] + 1}, {}, "'t' has 400 distinct values.*continuous"),
    "one arm": ({"t": 1}, {}, "'t' has only the value 1"),
    "labels by case": ({"t": ["Drug", "drug", "none", "none"] * 100}, {}, "'t' has the labels 'Drug' and 'drug'"),
    "labels by spaces": ({"site": ["a", "a ", "b", "b"] * 100}, {}, "'site' has the labels 'a' and 'a '"),
    "small arm": ({"t": DATA["t"].where(ROW > 2, 2)}, {}, "Arm 2 of 't' is too small for 5 folds"),
    "arm in one cluster": ({}, {"clusters": np.where(DATA["t"], -1, ROW)}, "Arm 1 of 't' lies in one cluster"),
    "covariate separates the arms": ({"dose": DATA["t"] * (1 + DATA["x0"] ** 2)}, {}, "'dose' perfectly predicts 't'"),
    "levels separate the arms": (
        {"ward": (DATA["t"] * 4 + ROW % 4).astype("category")},
        {},
        "'ward' perfectly predicts 't'",
    ),
    "negative weights": ({"w": DATA["x0"] + 1}, {"sample_weights": "w"}, "'w' have .* negative"),
    "zero weights": ({"w": 0}, {"sample_weights": "w"}, "No rows are left"),
    "missing cluster": ({"g": with_bad_value("t", np.nan)["t"]}, {"clusters": "g"}, "'g' has 1 missing"),
    "binomial range": ({}, {"family": "binomial"}, "'y' has .* not between 0 and 1"),
    "poisson range": ({}, {"family": "poisson"}, "'y' has .* not 0 or more"),
    "three text outcomes": ({"y": ["good", "bad", "fair", "good"] * 100}, {}, "'y' has 3 levels"),
    "misspelt column": ({"income": 1.0}, {"covariates": ["x0", "incom"]}, "Did you mean 'income'"),
    "misspelt in a formula": ({"income": 1.0}, {"covariates": "x0 + np.log(Income)"}, "Did you mean 'income'"),
    "misspelt regressor": ({"income": 1.0}, {"unpenalized": ["incom"]}, "Did you mean 'income'"),
    "outcome as covariate": ({}, {"covariates": "x0 + y"}, "'y' is the outcome"),
    "outcome in a frame of covariates": ({}, {"covariates": DATA.drop(columns="t")}, "'y' is the outcome"),
    "formula with a left side": ({}, {"covariates": "t ~ x0"}, "left side"),
    "lengths": ({}, {"outcome": np.zeros(399)}, "outcome has 399 rows, but data has 400"),
    "outcome matrix": ({}, {"outcome": X}, r"outcome has shape \(400, 5\)"),
    "images without a feature map": ({}, {"covariates": np.ones((400, 2, 2))}, "features="),
    "fold labels": ({}, {"penalty": tc.CrossValidation(folds=[0, 1])}, "folds has 2 rows"),
    "split cluster": ({}, {"penalty": tc.CrossValidation(folds=ROW % 5), "clusters": ROW // 2}, "split a cluster"),
    "negative penalty": ({}, {"penalty": -1}, "penalty has -1"),
    "penalty key": ({}, {"penalty": {"outcomes": 1}}, "Did you mean 'outcome'"),
    "method": ({}, {"method": "rcal"}, "method='rcal' is not an option"),
    "several labels for among": ({}, {"among": np.array([0, 1])}, "one label"),
    "device": ({}, {"device": "cuda:99"}, "device='cuda:99'"),
    "expression": ({}, {"outcome": pl.col("y")}, "outcome has the type Expr"),
    "among": ({}, {"among": 2}, "among=2 is not an arm"),
}


@pytest.fixture(autouse=True)
def forbid_solving(monkeypatch):
    monkeypatch.delattr("torchcal.optim.solver.Solver.step")


@pytest.mark.parametrize("case", CASES)
def test_bad_input_raises_an_error_that_names_the_cause(case):
    columns, options, message = CASES[case]
    with pytest.raises(tc.DataError, match=message):
        tc.fit_effects(DATA.assign(**columns), **{"outcome": "y", "treatment": "t"} | options)


@pytest.mark.parametrize("options", [{"features": tc.nn.Interactions()}, {"features": torch.nn.Linear(400, 50_000)}])
def test_features_that_would_not_fit_in_memory_are_rejected(options, monkeypatch):
    monkeypatch.setattr("torchcal.runtime.memory.available_memory", lambda device: 10**8)
    with pytest.raises(tc.DataError, match=r"features.* needs .* GB"):
        tc.fit_effects(simulate(n=600, p=400), outcome="y", treatment="t", **options)


def test_bad_keywords_containers_and_settings_are_rejected():
    with pytest.raises(TypeError, match="Did you mean 'clusters'"):
        tc.fit_effects(DATA, outcome="y", treatment="t", cluster="x0")
    with pytest.raises(tc.DataError, match="More than one column is named 'x0'"):
        tc.fit_effects(DATA.rename(columns={"x1": "x0"}), outcome="y", treatment="t")
    with pytest.raises(tc.DataError, match="collect"):
        tc.fit_effects(pl.LazyFrame({"y": [1]}), outcome="y", treatment="t")
    with pytest.raises(tc.DataError, match="covariates=x"):
        tc.fit_effects(X, outcome=DATA["y"], treatment=DATA["t"])
    with pytest.raises(tc.DataError, match="min_ratio"):
        tc.CrossValidation(min_ratio=2)
    assert issubclass(tc.DataError, ValueError) and issubclass(tc.OverlapError, tc.TorchcalError)
