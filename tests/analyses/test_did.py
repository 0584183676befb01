"""Difference-in-differences: estimates, weights shared between cells, and small cohorts.

Unusual inputs are tested in test_panels.py.
"""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from matplotlib import pyplot
from simulated_device import simulated
from support import PANEL, SHARED, assert_same, needs_shared, shared_data, simulate_panel

import torchcal as tc

DATA, NAMES = simulate_panel(), ["x0", "x1"]
REFERENCE = json.loads((SHARED / "reference" / "panels.json").read_text()) if SHARED.is_dir() else []
warnings_are_errors = pytest.mark.filterwarnings("error::torchcal.TorchcalWarning")
pytestmark = pytest.mark.filterwarnings("ignore::torchcal.TorchcalWarning")


def fit(data=DATA, **options):
    return tc.fit_did(data, **PANEL | {"covariates": NAMES, "penalty": 0, "search": False} | options)


def weight_set_labels(result):
    return result.balance().summary().index.tolist()


def panel_with_cohort_sizes(*sizes, **options):
    data = simulate_panel(**options)
    kept = [data.unit[data["first"] == start].unique()[:size] for start, size in zip((3, 4), sizes, strict=True)]
    return data[(data["first"] == 0) | data.unit.isin(np.concatenate(kept))]


@needs_shared
@pytest.mark.parametrize("entry", REFERENCE, ids=lambda entry: entry["name"])
def test_the_reference_values(entry):
    data = shared_data(entry["data"])
    data = data.assign(**{name: data.eval(text) for name, text in entry.get("columns", {}).items()})
    result = tc.fit_did(data, **entry["call"])
    for by, rows in entry["expected"].items():
        table = result.att(None if by == "simple" else by).tidy()[["estimate", "std_error"]]
        assert (np.abs(table.to_numpy() - rows) / np.array(rows)[:, 1:]).max() < 0.002
    assert result.pre_trends()[:2] == pytest.approx(entry["pre_trends"], rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": 0.05},
        {"clusters": "g", "sample_weights": "w"},
        {"method": "likelihood", "variance": "plugin"},
        {"penalty": 0.05, "refit": True},
        {"penalty": None, "search": True},
    ],
    ids=str,
)
def test_a_cell_estimate_equals_the_att_of_the_outcome_change(options):
    wide, units = DATA.pivot(index="unit", columns="time", values="y"), DATA.groupby("unit").first()
    cells = fit(controls="not_yet", **options).att("cell")
    for cohort, time, base, controls in (3, 2, 1, [0, 4]), (3, 3, 2, [0, 4]), (3, 4, 2, [0]), (4, 2, 1, [0, 3]):
        cell_units = units.assign(y=wide[time] - wide[base], t=units["first"] == cohort)
        cell_units = cell_units[cell_units.t | cell_units["first"].isin(controls)]
        call = {"covariates": NAMES, "penalty": 0, "search": False} | options
        expected = tc.fit_effects(cell_units, outcome="y", treatment="t", among=True, **call).att()
        assert_same(cells.contrast({f"{cohort}: {time}": 1}), expected)


def test_influence_values_of_averages_equal_their_derivatives_in_the_sample_weights():
    options, step = {"variance": "plugin", "tolerance": 1e-11, "controls": "not_yet"}, 1e-4
    baseline = fit(**options)
    for unit in DATA.groupby("first").unit.first():
        perturbed = fit(sample_weights=1 + step * (DATA.unit == unit), **options)
        for by in None, "event", "time":
            slope = (perturbed.att(by).estimate - baseline.att(by).estimate) / step * len(baseline.index)
            torch.testing.assert_close(
                slope, baseline.att(by).influence[baseline.index.get_loc(unit)], atol=1e-3, rtol=1e-3
            )


@warnings_are_errors
def test_the_default_recovers_the_effect_and_shares_weights_within_a_cohort():
    result = tc.fit_did(simulate_panel(1_500, p=10), **PANEL, covariates=". - g - w")
    assert float(result.att().estimate) == pytest.approx(1, abs=0.15) and result.pre_trends().p_value > 0.01
    assert weight_set_labels(result) == ["controls for 3", "controls for 4"] and len(result.penalties()) == 4
    assert result.balance().tidy().loc["controls for 3"].index.tolist() == [f"x{j}" for j in range(10)]
    assert result.balance().max_after < 0.25 * result.balance().max_before
    assert "changes are not" not in str(result) and result.misfit()["shift"].abs().sum() < 1
    unadjusted = tc.fit_did(simulate_panel(1_500, p=10), **PANEL)
    assert float(unadjusted.att().estimate) > 1.2 and unadjusted.pre_trends().p_value < 0.001


FORMS = {
    "columns": lambda x: {"covariates": x},
    "levels": lambda x: {"covariates": pd.DataFrame({"sign": np.where(x.x0 > 0, "up", "down")})},
    "tensor": lambda x: {"covariates": torch.tensor(x.to_numpy())},
    "sparse": lambda x: {"covariates": scipy.sparse.csr_array(x.clip(lower=0))},
    "sparse columns": lambda x: {"covariates": x.clip(lower=0).astype(pd.SparseDtype(float, 0))},
    "text": lambda x: {"features": lambda texts: [*map(float, texts)], "feature_inputs": x.x0.astype(str).tolist()},
}


@pytest.mark.parametrize("form", FORMS)
def test_cells_share_weights_until_the_covariates_change_in_any_input_form(form):
    def fit_in_form(data):
        return fit(data, **{"covariates": None} | FORMS[form](data[NAMES]))

    time_varying = DATA.assign(x0=DATA.x0.where(DATA.time < 3, -DATA.x0))
    assert weight_set_labels(fit_in_form(DATA)) == ["controls for 3", "controls for 4"]
    result = fit_in_form(time_varying)
    assert weight_set_labels(result) == ["controls for 3 in 2, 3, 4", "controls for 4 in 2, 3", "controls for 4 in 4"]
    shuffled = time_varying.sample(frac=1, random_state=0, ignore_index=True)
    assert_same(fit_in_form(shuffled).att("cell"), result.att("cell"), 1e-9)


def test_a_torch_dataset_is_assumed_to_vary_over_time():
    dataset = torch.utils.data.TensorDataset(torch.tensor(DATA[NAMES].to_numpy()))
    result = fit(covariates=None, features=torch.nn.Flatten(), feature_inputs=dataset)
    assert len(weight_set_labels(result)) == 5
    assert_same(result.att("cell"), fit().att("cell"))


def test_the_bias_check_warns_about_the_simple_average_and_the_term_search_removes_the_bias():
    data = simulate_panel(1_500, nonlinearity=0.4)
    with pytest.warns(tc.BiasWarning, match="the average effect is too high.*x0") as caught:
        result = fit(data, search=None)
    std_error, excess = float(result.att().std_error), float(result.att().estimate) - 1
    assert [warning.message.code for warning in caught] == ["trends_not_parallel", "missing_terms"]
    assert result.misfit()["shift"].sum() * std_error == pytest.approx(-excess, rel=0.4)
    searched = fit(data, search=True, penalty=None)
    assert abs(float(searched.att().estimate) - 1) < min(2.5 * std_error, excess / 2)
    assert searched.balance().tidy().notna().all().all() and np.isfinite(searched.balance().max_after)
    with pytest.raises(tc.DataError, match="not checked"):
        fit().misfit()


@pytest.mark.parametrize(
    "step",
    [
        "checks.misfit.TermSearcher",
        "analyses.did.comparison._average_effect_check_input",
        "analyses.did.fit.bias_concerns",
    ],
)
def test_a_failed_bias_check_warns_and_leaves_the_estimate_unchanged(step, monkeypatch):
    def broken(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(f"torchcal.{step}", broken)
    with pytest.warns(tc.TorchcalWarning, match="could not run.*no room"):
        assert_same(fit(search=None).att(), fit().att())


def test_each_kind_of_warning_is_given_once_and_lists_its_cohorts():
    heavy = 1 + 400 * (DATA.unit == DATA.unit[DATA["first"] == 0].iloc[0])
    (text,) = [text for text in fit(sample_weights=heavy, controls="not_yet").warnings if "Extreme" in text]
    assert text.startswith("In cohort 3 (and in cohort 4): Extreme weights")


@pytest.mark.parametrize("size", [1, 2, 5])
@pytest.mark.parametrize("noise", [0.1, 10])
def test_a_small_cohort_is_at_least_as_noisy_as_the_controls(size, noise):
    data = panel_with_cohort_sizes(size, 40)
    data = data.assign(y=data.y.where(data["first"] != 3, noise * data.y))
    wide = data.pivot(index=["first", "unit"], columns="time", values="y")
    change = wide[4] - wide[2]
    (cohort, controls), count = (change[start] - change[start].mean() for start in (3, 0)), len(change[0])
    control_variance = (controls / (1 - 1 / count)).pow(2).mean()
    cohort_variance = cohort.pow(2).mean() / (1 - 1 / size) ** 2 if size > 1 else 0
    result = fit(data, covariates=None)
    std_error = float(result.att("cell").contrast({"3: 4": 1}).std_error)
    assert std_error**2 == pytest.approx(max(cohort_variance, control_variance) / size + control_variance / count)
    (text,) = result.warnings
    assert f"fewer than 15 units: cohort 3 (size {size})." in text


def test_a_cohort_of_one_cluster_has_the_noise_of_a_cluster():
    data = simulate_panel(1_200)
    data = data.assign(g=data["first"] * 1_000 + data.groupby("first").unit.rank(method="dense") // 10)
    data = data[(data["first"] != 3) | (data.g == 3_001)]
    shock = np.random.default_rng(0).normal(0, 5, (5_000, 5))[data.g.astype(int), data.time]
    result = fit(data.assign(y=data.y + shock), clusters="g", penalty=None)
    assert float(result.att("cell").std_error[0]) == pytest.approx(5 * 2**0.5, rel=0.25)
    assert "fewer than 15 clusters: cohort 3 (size 1)." in result.warnings[0]
    assert "a propensity model: cohort 3." in result.warnings[1]


@pytest.mark.parametrize("options", [{}, {"search": True}, {"method": "likelihood"}, {"unpenalized": "x0"}], ids=str)
def test_a_cohort_too_small_to_cross_validate_keeps_equal_weights(options):
    result = fit(panel_with_cohort_sizes(1, 4), **{"penalty": None, "search": None} | options)
    assert "cohort 3 (size 1), cohort 4 (size 4)" in result.warnings[0]
    assert "cohorts 3, 4. The controls keep equal" in result.warnings[1]
    assert result.balance().summary().relative_variance.max() < 1e-12 and len(result.warnings) == 2
    assert result.att("cell").std_error.gt(0.5).all()


def test_a_cohort_counts_as_small_if_a_few_units_have_most_of_its_weight():
    heavy = DATA.unit.isin(DATA.unit[DATA["first"] == 3].unique()[:3])
    warning = fit(sample_weights=1 + 200 * heavy, penalty=0.2).warnings[0]
    assert "so unequal in weight that their effective number is 4)" in warning


def test_equal_weights_get_a_warning_if_the_cohort_is_far_from_the_controls():
    data = panel_with_cohort_sizes(2, 40)
    assert "the mean of 'x1'" in fit(data.assign(x1=data.x1.mask(data["first"] == 3, 50)), penalty=None).warnings[-1]


def test_a_constant_outcome_change_gets_a_warning_and_is_left_out_of_the_pre_trend_test():
    result = fit(DATA.assign(y=DATA.y.where(DATA.time > 2, DATA.time / 3)))
    assert "cells '3: 2', '4: 2', the change in the outcome doesn't vary" in result.warnings[0]
    assert result.pre_trends().df == 1


def test_without_a_penalty_a_small_cohort_is_balanced_exactly_or_named_in_an_error():
    data = panel_with_cohort_sizes(2, 40)
    assert fit(data).balance().max_after < 1e-6
    with pytest.raises(tc.OverlapError, match="In cohort 3: No weights balance"):
        fit(data.assign(x0=data.x0 + 9 * (data["first"] == 3)))


def test_pre_trends_need_a_period_before_the_base():
    result = fit(DATA[(DATA.time > 1) & (DATA["first"] != 4)])
    assert result.att("event").terms == ("0", "1") and "pre-trends" not in str(result)
    with pytest.raises(tc.DataError, match="no trend"):
        result.pre_trends()


@pytest.mark.parametrize("base", ["varying", "universal"])
def test_the_plot_has_the_joint_band_and_the_base(base):
    result = fit(DATA.rename(columns={"y": "$y$"}), outcome="$y$", base=base, anticipation=1)
    ax, band = result.plot(level=0.9), result.att("event", base="universal").tidy(level=0.9, joint=True)
    bars = [[bar.get_center()[0], bar.get_y(), bar.get_y() + bar.get_height()] for bar in ax.patches]
    np.testing.assert_allclose(bars, np.c_[band.index.astype(int), band.conf_low, band.conf_high], atol=1e-12)
    assert [line.get_xydata()[0].tolist() for line in ax.lines if line.get_label() == "base period"] == [[-2, 0]]
    assert r"\$y\$" in ax.get_ylabel()
    pyplot.close("all")


def test_fit_did_runs_on_a_device():
    call = {
        "data": panel_with_cohort_sizes(2, 40),
        "clusters": "g",
        "penalty": tc.CrossValidation(n_lambdas=3),
        "search": None,
    }
    with simulated() as device:
        result = fit(**call, device=device).att("event")
        assert result.estimate.device == device
        table = result.tidy()
    pd.testing.assert_frame_equal(table, fit(**call).att("event").tidy(), rtol=1e-4)
