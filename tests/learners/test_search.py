"""The term search (search=True): the terms that it finds, and the fits that use them."""

import dataclasses
import io
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from scipy.special import expit
from support import assert_same, simulate, std_errors_from

import torchcal as tc
from torchcal.data.regressors.row_readers import array_reader
from torchcal.data.regressors.standardized import standardize
from torchcal.learners.search import scan
from torchcal.learners.search.bins import Bins
from torchcal.learners.search.table import SearchColumns
from torchcal.nn.terms import ABOVE, FALLING, LINEAR, RISING, evaluate_products
from torchcal.runtime.sums import RowSums

ROLES = {"outcome": "y", "treatment": "t"}


def clinic(n=1500, seed=0, arms=2):
    """The confounder is being old and a smoker, and a BMI far from 27. Arm k's effect is k."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.integers(30, 80, n),
            "bmi": rng.normal(27, 4, n),
            "smoker": rng.integers(0, 2, n),
            "noise": rng.normal(size=n),
        }
    )
    risk = 1.5 * (frame.age > 60) * frame.smoker + np.abs(frame.bmi - 27) / 3 - 1.3
    t = (np.outer(risk, np.arange(arms) > 0) + rng.gumbel(size=(n, arms))).argmax(1)
    return frame.assign(t=t, y=t + 1.5 * risk + rng.normal(size=n)), risk.to_numpy()


def added_terms(fit):
    return fit.terms.names[fit.terms.in_features :]


@pytest.fixture(scope="module")
def frame():
    return clinic()[0]


@pytest.fixture(scope="module")
def fit(frame):
    return tc.fit_effects(frame, **ROLES, search=True)


def test_the_term_search_removes_a_bias_that_linear_terms_leave(frame, fit):
    assert std_errors_from(tc.fit_effects(frame, **ROLES, search=False).ate(), 1) > 6
    assert std_errors_from(fit.ate(), 1) < 2
    assert std_errors_from(fit.att(), 1) < 2
    assert not fit.warnings


def test_terms_are_named_in_the_callers_columns_and_units(frame, fit):
    values = pd.DataFrame(fit.terms(torch.tensor(frame.iloc[:, :4].to_numpy())).numpy(), columns=fit.terms.names)
    np.testing.assert_array_equal(values["(age > 60) * smoker"], (frame.age > 60) * frame.smoker)
    assert "(age > 60) * smoker" in fit.balance().tidy().reset_index()["term"].to_numpy()
    assert "outcome score" in set(fit.coefficients()["term"])
    assert not any("noise" in name for name in added_terms(fit))


def test_the_models_follow_the_truth_on_new_rows(fit):
    new, risk = clinic(seed=1)
    predicted = fit.models["outcome[1]"](fit.terms(torch.tensor(new.iloc[:, :4].to_numpy()))).detach().numpy()
    assert np.sqrt(np.mean((predicted[:, 0] - 1.5 * risk - 1) ** 2)) < 0.25


def test_the_fit_equals_a_fit_with_the_selected_terms_as_covariates(frame):
    x, options = frame.iloc[:, :4], {"treatment": frame.t, "penalty": 0.02}
    found = tc.fit_propensity(covariates=x, **options, search=True)
    given = tc.fit_propensity(covariates=found.terms(torch.tensor(x.to_numpy())), **options, search=False)
    np.testing.assert_allclose(found.weights(), given.weights(), rtol=1e-4)
    observed_arm_propensity = found.predict(x).to_numpy()[np.arange(len(x)), frame.t]
    np.testing.assert_allclose(1 / observed_arm_propensity, found.weights(), rtol=1e-6)
    np.testing.assert_allclose(found.predict(x.iloc[:3]), found.predict(x).iloc[:3], atol=1e-12)


def test_units_change_nothing(frame, fit):
    other = frame.assign(age=frame.age * 365 + 7, bmi=frame.bmi / 1e4, smoker=frame.smoker + 1, y=frame.y * 1e3 + 1e5)
    scaled = tc.fit_effects(other, **ROLES, search=True).ate()
    assert float(scaled.estimate) / 1e3 == pytest.approx(float(fit.ate().estimate), abs=1e-4)
    assert float(scaled.std_error) / 1e3 == pytest.approx(float(fit.ate().std_error), rel=1e-3)


def test_the_term_search_is_seeded_and_leaves_the_global_generators_unchanged(frame, fit):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    again = tc.fit_effects(frame, **ROLES, search=tc.Search())
    assert added_terms(again) == added_terms(fit)
    assert torch.equal(again.ate().estimate, fit.ate().estimate)
    assert torch.equal(torch.get_rng_state(), before[0]) and (np.random.get_state()[1] == before[1]).all()


def test_a_saved_fit_keeps_its_terms(frame, fit, tmp_path):
    fit.save(tmp_path / "fit.pt")
    loaded = tc.load(tmp_path / "fit.pt")
    pd.testing.assert_frame_equal(loaded.coefficients(), fit.coefficients())
    x = torch.tensor(frame.iloc[:, :4].to_numpy())
    assert torch.equal(loaded.terms(x), fit.terms(x))
    pd.testing.assert_frame_equal(loaded.misfit(), fit.misfit())
    assert_same(loaded.att(), fit.att(), 1e-9)


def test_terms_round_trip_through_a_checkpoint(frame, fit):
    file, restored, x = io.BytesIO(), tc.nn.Terms(), torch.tensor(frame.iloc[:, :4].to_numpy())
    torch.save(fit.terms.state_dict(), file)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert torch.equal(restored(x), fit.terms(x))


def test_sensitivity_starts_from_the_fit(fit):
    bounds = fit.sensitivity(odds_ratio=[1, 1.5]).ate()
    estimate = float(fit.ate().estimate)
    assert bounds.iloc[0][["lower", "upper"]].tolist() == pytest.approx([estimate] * 2, abs=1e-3)
    assert bounds.iloc[1]["lower"] < estimate - 0.1 and bounds.iloc[1]["upper"] > estimate + 0.1


@pytest.mark.parametrize(
    "options",
    [
        {"among": 1},
        {"penalty": 0},
        {"refit": True},
        {"method": "likelihood"},
        {"dtype": torch.float32},
        {"sample_weights": np.random.default_rng(0).uniform(0.5, 2, 1500)},
        {"clusters": np.arange(1500) // 5},
        {"covariates": "age + np.log(bmi) + C(smoker) + noise"},
        {"search": tc.Search(max_rows=900)},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.slow
def test_the_term_search_recovers_the_effect_with_each_option(frame, options):
    assert std_errors_from(tc.fit_effects(frame, **ROLES, **{"search": True} | options).att(), 1) < 2.5


def test_the_term_search_recovers_the_effects_of_three_arms():
    assert std_errors_from(tc.fit_effects(clinic(arms=3)[0], **ROLES, search=True).ate(), [1, 2]) < 2.5


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_term_search_removes_the_bias_for_binary_and_count_outcomes(family):
    frame, risk = clinic(2500)
    rng = np.random.default_rng(1)
    frame["y"] = rng.binomial(1, expit(1.5 * risk)) if family == "binomial" else rng.poisson(np.exp(0.6 * risk))
    assert std_errors_from(tc.fit_effects(frame, **ROLES, family=family, search=False).ate(), 0) > 4
    assert std_errors_from(tc.fit_effects(frame, **ROLES, family=family, search=True).ate(), 0) < 2.5


def test_a_missing_value_flag_can_be_a_factor():
    frame, rng = clinic()[0].drop(columns=["age", "bmi"]), np.random.default_rng(2)
    unknown = rng.random(len(frame)) < 0.4
    risk = 2.0 * (unknown == frame.smoker) - 1
    frame["t"] = rng.binomial(1, expit(risk))
    frame = frame.assign(y=frame.t + risk + rng.normal(size=len(frame)), noise=frame.noise.mask(unknown))
    fit = tc.fit_effects(frame, **ROLES, missing="indicator", search=True)
    assert std_errors_from(fit.ate(), 1) < 2.5
    assert any("smoker" in name and "noise" in name for name in added_terms(fit))


def test_the_term_search_works_with_fit_mean_and_fit_propensity():
    frame, risk = clinic()
    observed = frame.assign(y=frame.y.where(frame.t == 1)).drop(columns="t")
    assert std_errors_from(tc.fit_mean(observed, outcome="y", search=True).mean(), 1 + 1.5 * risk.mean()) < 2.5
    imbalances = []
    for search in (False, True):
        scores = tc.fit_propensity(frame.drop(columns="y"), treatment="t", search=search)
        imbalances.append(abs(np.average(risk, weights=scores.weights() * frame.t) - risk.mean()))
        assert np.isfinite(scores.predict(frame).to_numpy()).all()
    assert imbalances[1] < imbalances[0] / 2


def test_the_term_search_removes_the_bias_of_a_late():
    frame, risk = clinic(3000)
    rng = np.random.default_rng(3)
    hidden = rng.logistic(size=len(frame))
    frame = frame.assign(z=frame.t, t=(3 * (frame.t - 0.5) > hidden).astype(int))
    frame["y"] = frame.t + 1.5 * risk + 0.3 * hidden + rng.normal(size=len(frame))
    with pytest.warns(tc.BiasWarning, match="LATE is too high"):
        assert std_errors_from(tc.fit_late(frame, **ROLES, instrument="z").late(), 1) > 6
    assert std_errors_from(tc.fit_late(frame, **ROLES, instrument="z", search=True).late(), 1) < 2.5


def test_the_term_search_works_with_subgroups():
    frame = clinic(2400)[0].assign(site=np.arange(2400) % 2)
    assert std_errors_from(tc.fit_subgroups(frame, **ROLES, by="site", search=True).ate(), 1) < 2.5


def test_a_factor_of_many_small_levels_enters_as_a_whole():
    rng = np.random.default_rng(0)
    level = rng.integers(0, 150, 1500)
    hidden = rng.normal(size=150)[level]
    t = rng.binomial(1, expit(hidden))
    frame = pd.DataFrame({"site": pd.Categorical(level), "t": t, "y": t + 3 * hidden + rng.normal(size=1500)})
    with pytest.warns(tc.BiasWarning, match=r"site \(1\d\d levels\)"):
        assert std_errors_from(tc.fit_effects(frame, **ROLES).ate(), 1) > 2.5
    fit = tc.fit_effects(frame, **ROLES, search=True)
    assert "outcome by site" in added_terms(fit)
    assert std_errors_from(fit.ate(), 1) < 2


def test_a_linear_combination_of_columns_is_found():
    frame = simulate(2000)
    frame["y"] = 3 * np.sin(frame.x2 - frame.x3) + np.random.default_rng(1).normal(size=2000)
    weights = tc.fit_effects(frame, **ROLES, search=True).terms.get_extra_state()["ridges"][0]
    assert np.abs(weights).tolist() == pytest.approx([0, 0, 1, 1, 0], abs=0.1)
    assert weights[2] * weights[3] < 0


def test_heavy_tails_give_no_more_terms_than_normal_noise():
    def count(seed, heavy):
        frame, rng = simulate(1000, seed=seed), np.random.default_rng([seed, 1])
        frame = frame.assign(y=rng.standard_t(1.5 if heavy else 100, 1000), x4=rng.lognormal(0, 2, 1000))
        return len(added_terms(tc.fit_effects(frame, **ROLES, search=True, penalty=0.05)))

    assert sum(count(seed, True) - count(seed, False) for seed in range(4)) <= 4


def test_a_few_large_true_values_do_not_stall_the_search():
    frame, rng = simulate(2000), np.random.default_rng(1)
    frame["x4"] = rng.lognormal(size=2000)
    truth = frame.x4**3 / 10 + 2 * np.abs(frame.x0) + frame.x1 * frame.x2
    fit = tc.fit_effects(frame.assign(y=truth + rng.normal(size=2000) / 4), **ROLES, search=True)
    assert any("x1" in name and "x2" in name for name in added_terms(fit))
    assert any(name.count("x") == 1 and "x0" in name for name in added_terms(fit))


def test_settings_limit_the_terms(frame):
    assert not any("*" in name for name in added_terms(tc.fit_effects(frame, **ROLES, search=tc.Search(max_factors=1))))
    assert not added_terms(tc.fit_effects(frame, **ROLES, search=tc.Search(strictness=1e3)))


@pytest.mark.parametrize(
    "settings", [{"max_factors": 0}, {"max_terms": 1.5}, {"strictness": -1}, {"max_rows": 5}, {"smooth": "yes"}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(tc.DataError, match=next(iter(settings))):
        tc.Search(**settings)


def test_an_invalid_search_argument_is_rejected(frame):
    with pytest.raises(tc.DataError, match="search"):
        tc.fit_effects(frame, **ROLES, search="yes")


def test_the_term_search_finds_what_a_learned_feature_map_cannot(frame):
    options = ROLES | {"features": tc.nn.Learned(torch.nn.Linear(4, 1), folds=2, epochs=2)}
    assert std_errors_from(tc.fit_effects(frame, **options, search=False).ate(), 1) > 6
    assert std_errors_from(tc.fit_effects(frame, **options, search=True).ate(), 1) < 2


def test_each_folds_terms_are_selected_without_that_fold(frame):
    options = ROLES | {"features": tc.nn.Learned(folds=2, epochs=1), "search": True, "penalty": 0.1}
    frame = frame.assign(site=pd.Categorical(np.arange(1500) % 25), y=frame.y + np.arange(1500) % 25 / 8)
    fit = tc.fit_effects(frame, **options)
    in_fold = frame.index.isin(fit._study.data_splits[0].rows.tolist())
    other = tc.fit_effects(frame.assign(y=frame.y + 4 * in_fold * (frame.noise > 0)), **options)
    assert [a.get_extra_state() == b.get_extra_state() for a, b in zip(fit.terms, other.terms, strict=True)] == [1, 0]
    assert "outcome by site" in fit.terms[0].names


def test_both_learners_predict_new_rows(frame, tmp_path):
    x, features = frame.iloc[:, :4], tc.nn.Learned(folds=2, epochs=2)
    tc.fit_propensity(covariates=x, treatment=frame.t, features=features, search=True).save(tmp_path / "fit")
    fit = tc.load(tmp_path / "fit")
    data_split, study = fit._study.data_splits[1], fit._study
    one_fold = dataclasses.replace(fit, _study=dataclasses.replace(study, data_splits=[data_split]))
    observed_arm_propensity, rows = one_fold.predict(x).to_numpy()[np.arange(len(x)), frame.t], data_split.rows.numpy()
    np.testing.assert_allclose(1 / observed_arm_propensity[rows], fit.weights()[rows], rtol=1e-4)


def test_the_scans_gains_are_those_of_least_squares():
    rng = np.random.default_rng(0)
    x = torch.tensor(rng.integers(0, 8, (1, 400)), dtype=torch.float64)
    y, weight = (x[0] - 4).relu() + torch.tensor(rng.normal(size=400)), torch.tensor(rng.uniform(0.5, 2, 400))
    bins = Bins(x, 32, np.array([[0.0], [7.0]]), RowSums())

    def residual_sum_of_squares(*products):
        design = (evaluate_products([(), *products], x) * weight.sqrt()).T.numpy()
        return np.linalg.lstsq(design, (y * weight.sqrt()).numpy(), rcond=None)[1][0]

    line, kinds = (bins.linear_factor(0),), set()
    for gain, (_, term, *_) in scan.best_extensions(bins, np.array([True]), [()], weight * y, weight):
        base_terms = [line] if term[0].kind in (RISING, FALLING) else []
        assert gain == pytest.approx(
            residual_sum_of_squares(*base_terms) - residual_sum_of_squares(*base_terms, term), rel=1e-3
        )
        kinds.add(term[0].kind)
    assert kinds == {LINEAR, ABOVE, RISING}


def test_the_scan_proposes_the_best_knot_of_each_parent_and_column():
    rng = np.random.default_rng(1)
    x = torch.tensor(rng.integers(0, 8, (3, 2_000)), dtype=torch.float64)
    y = (x[0] > 2) * (x[1] - 3).relu() - 2.0 * (x[2] > 5) + torch.tensor(rng.normal(size=2_000))
    weight = torch.tensor(rng.uniform(0.5, 2, 2_000))
    bins = Bins(x, 32, np.array([[0.0] * 3, [7.0] * 3]), RowSums())
    parents = [(), (bins.factor(ABOVE, 2),)]

    def residual_sum_of_squares(*products):
        design, response = (evaluate_products(products, x) * weight.sqrt()).T.numpy(), (y * weight.sqrt()).numpy()
        return np.square(response - design @ np.linalg.lstsq(design, response, rcond=None)[0]).sum()

    n_checked = 0
    for gain, (parent, term, *_) in scan.best_extensions(bins, np.ones(3, bool), parents, weight * y, weight, 5.0):
        (factor,) = set(term) - set(parent)
        if factor.kind != LINEAR:
            base = [parent, (*parent, bins.linear_factor(factor.column))][: 2 if factor.kind == RISING else 1]
            knots = [bins.factor(factor.kind, k) for k in range(*bins.starts[factor.column : factor.column + 2])][:-1]
            remaining = [residual_sum_of_squares(*base, (*parent, knot)) for knot in knots]
            assert factor == knots[np.argmin(remaining)]
            assert gain == pytest.approx(residual_sum_of_squares(*base) - min(remaining), rel=1e-3) and gain > 5
            n_checked += 1
    assert n_checked >= 8


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("n_sampled", [0, 70])
@pytest.mark.parametrize("n_dense", [0, 1])
def test_a_sample_of_sparse_columns_has_the_designs_values_and_extremes(n_dense, n_sampled, dtype, monkeypatch):
    monkeypatch.setattr("torchcal.data.regressors.nonzeros.MIN_SPARSE_ENTRIES", 0)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 60)) * (rng.random((500, 60)) < 0.03)
    x[:, 1], x[:, 2], x[:, 3] = abs(x[:, 1]), -abs(x[:, 2]), 0
    x[:, :n_dense] = rng.normal(size=(500, n_dense))
    reader = array_reader(scipy.sparse.csr_array(x), torch.device("cpu"), [f"x{j}" for j in range(60)])
    design = standardize(reader, np.arange(500), [0, 500], torch.ones(500).double(), dtype, RowSums())[0].design
    columns, rows = np.r_[0:40, 45:60], rng.permutation(500)[:n_sampled]
    expected = design.to_dense()[columns + 1].double()
    with mock.patch.object(design, "read", side_effect=AssertionError("The rows were made dense.")):
        values, extremes = SearchColumns(design, columns, 55, np.zeros((0, 55))).take(rows)
    assert torch.equal(values, expected[:, rows])
    assert torch.equal(extremes, torch.stack([-expected.amin(1), expected.amax(1)]))
