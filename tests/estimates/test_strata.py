"""Stratified surveys."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from simulated_device import simulated
from support import PANEL, SHARED, TIMES, needs_shared, shared_data, simulate_instrument, simulate_panel, simulate_times

import torchcal as tc
from torchcal.inference import Functional, Sample, calibrate, debias, regress

N = 360
ROW = np.arange(N)
SURVEY = {"region": np.array(["north", "south", "east"])[ROW % 3], "psu": ROW // 3 % 8, "w": 1.0 + ROW % 3}
DATA = simulate_instrument(N, 2).assign(**SURVEY, older=ROW % 24 < 10)
DATA["y"] += 3 * (ROW % 3) * DATA["t"]
ROLES = {"outcome": "y", "treatment": "t"}
QUICK = {"covariates": ["x0", "x1"], "penalty": 0.05, "search": False, "sample_weights": "w"}


def survey_covariance(influence, data, units):
    """The textbook covariance of weighted means in a stratified sample whose units are drawn with replacement."""
    contributions = pd.DataFrame(np.asarray(influence) * (data["w"] / data["w"].sum()).to_numpy()[:, None])
    totals = contributions.groupby([data["region"].to_numpy(), np.asarray(units)]).sum()
    return sum(len(stratum) * stratum.cov().to_numpy() for _, stratum in totals.groupby(level=0))


@needs_shared
def test_the_difference_and_its_standard_error_are_those_of_rs_survey_package():
    reference = json.loads((SHARED / "reference" / "peers.json").read_text())["survey"]
    data = shared_data("rhc.csv")
    row = np.arange(len(data))
    design = {"strata": row % 12, "clusters": row // 12 % 3, "sample_weights": 1 + row % 12 / 4}
    plugin, default = (
        tc.fit_effects(data, outcome="survived30", treatment="rhc", covariates=[], **design, variance=variance)
        for variance in ("plugin", "adjusted")
    )
    found = [float(plugin.ate().estimate), float(plugin.ate().std_error)]
    assert found == pytest.approx(reference["difference in survived30 by rhc"], abs=1e-8)
    assert 8 < default.ate()._reference.df.item() <= reference["degrees of freedom of the design"]
    assert "36 clusters, 12 strata" in repr(default)


def own_estimator(clusters=None, **_):
    labels = None if clusters is None else DATA[clusters]
    sample = Sample(DATA[["x0", "x1"]], sample_weights=DATA["w"], clusters=labels, strata=DATA["region"])
    mean = debias(regress(calibrate(sample, Functional(DATA["t"] == 1), penalty=0.05), DATA["y"], penalty=0.05))
    scores = tc.Estimates.from_scores(DATA["x0"], sample_weights=DATA["w"], clusters=labels, strata=DATA["region"])
    return tc.stack([mean, sample.mean(DATA["y"]), scores])


ANALYSES = {
    "effects": lambda **options: tc.fit_effects(DATA, **ROLES, **options).means(),
    "overlap": lambda **options: tc.fit_effects(DATA, **ROLES, target="overlap", **options).ate(),
    "projection": lambda **options: tc.fit_effects(DATA, **ROLES, **options).projection(["x0"]).coefficients(),
    "mean": lambda **options: tc.fit_mean(DATA, outcome=DATA["y"].where(DATA["t"] == 1), **options).mean(),
    "late": lambda **options: tc.fit_late(DATA, **ROLES, instrument="z", **options).late(),
    "subgroups": lambda **options: tc.fit_subgroups(DATA, **ROLES, by="older", **options).ate(),
    "survival": lambda **options: tc.fit_survival(simulate_times(N).assign(**SURVEY), **TIMES, **options).risk(),
    "own": own_estimator,
}


@pytest.mark.parametrize("clusters", ["psu", None])
@pytest.mark.parametrize("analysis", ANALYSES)
def test_the_covariance_is_the_textbooks(analysis, clusters):
    estimates = ANALYSES[analysis](**QUICK, strata="region", clusters=clusters)
    expected = survey_covariance(estimates.influence, DATA, DATA["psu"] if clusters else ROW)
    np.testing.assert_allclose(estimates.vcov(), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("clusters", ["psu", None])
def test_a_panel_counts_its_units_in_the_strata_and_not_its_rows(clusters):
    data = simulate_panel(120).eval("region = unit % 3").eval("psu = unit // 6")
    fit = tc.fit_did(data, **PANEL, sample_weights="w", strata="region", clusters=clusters, variance="plugin")
    units, events = data.drop_duplicates("unit"), fit.att("event")
    np.testing.assert_allclose(events.vcov(), survey_covariance(events.influence, units, units[clusters or "unit"]))
    assert "3 strata" in repr(fit)
    with pytest.raises(tc.DataError, match="Unit 0 of 'unit' has several values of 'time'"):
        tc.fit_did(data, **PANEL, strata="time")
    with pytest.raises(tc.DataError, match=r"^The stratum True of .* has only one value of 'unit'"):
        tc.fit_did(data, **PANEL, strata=data["unit"] == 5)


def test_strata_change_no_estimate_and_remove_the_variation_between_them():
    plain, stratified = (tc.fit_effects(DATA, **ROLES, **QUICK, strata=strata).ate() for strata in (None, "region"))
    assert torch.equal(plain.estimate, stratified.estimate) and stratified.std_error < 0.95 * plain.std_error
    with pytest.raises(tc.DataError, match="their strata differ"):
        plain - stratified


def test_the_column_of_strata_is_not_a_covariate():
    fit = tc.fit_effects(DATA[["x0", "t", "y", "region"]], **ROLES, strata="region", penalty=0)
    assert "1 regressor, 3 strata" in repr(fit)


def test_part_of_a_survey_keeps_the_strata_sizes_of_the_whole():
    kept = (DATA["region"] != "east") | (DATA["psu"] == 0)
    design = ROLES | QUICK | {"strata": "region", "clusters": "psu"}
    with pytest.raises(tc.DataError, match=r"The stratum 'east' of 'region' has only one value of 'psu'.*weight of 0"):
        tc.fit_effects(DATA[kept], **design)
    zeroed = DATA.assign(w=DATA["w"] * kept)
    ate = tc.fit_effects(zeroed, **design).ate()
    influence = np.zeros((N, 1))
    influence[kept] = ate.influence
    np.testing.assert_allclose(ate.vcov(), survey_covariance(influence, zeroed, DATA["psu"]))


def test_rows_that_are_left_out_give_the_interval_of_rows_with_a_tiny_weight():
    rng = np.random.default_rng(0)
    stratum, weight = 1 * (np.arange(4000) % 20 == 0), rng.integers(0, 2, 4000)
    call = {"outcome": 20 * stratum + rng.normal(size=4000), "treatment": rng.integers(0, 2, 4000), "strata": stratum}
    call |= {"covariates": stratum[:, None], "penalty": 0, "search": False}
    dropped, kept = (tc.fit_effects(**call, sample_weights=weight + tiny).means() for tiny in (0, 1e-12))
    torch.testing.assert_close(dropped.confint(), kept.confint(), rtol=1e-4, atol=0)


@pytest.mark.parametrize("columns", [["region", "psu"], ["psu"], []])
def test_a_target_is_a_separate_survey(columns):
    target = simulate_instrument(N, 2, seed=1).assign(**SURVEY)[["x0", "x1", "w", *columns]]
    ate = tc.fit_effects(DATA, **ROLES, **QUICK, strata="region", clusters="psu", target=target).ate()
    target = target.assign(region=target.get("region", "all") + " of the target", psu=target.get("psu", ROW))
    both = pd.concat([DATA, target], ignore_index=True)
    np.testing.assert_allclose(ate.vcov(), survey_covariance(ate.influence, both, both["psu"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": DATA["region"].mask(ROW == 7)}, "Give every row a stratum"),
        ({"strata": "region", "clusters": DATA["psu"].mask(ROW == 7)}, "Give every row a cluster"),
        ({"strata": ROW}, "Each of the strata 0, 1, .* has only one row"),
        ({"strata": "psu", "clusters": "psu"}, "Each of the strata 0, 1, .* of 'psu' has only one value of 'psu'"),
        ({"strata": "regio"}, "region"),
    ],
)
def test_bad_strata_are_rejected(options, message):
    with pytest.raises(tc.DataError, match=message):
        tc.fit_effects(DATA, **ROLES, **QUICK, **options)


def test_bad_strata_of_a_sample_are_rejected():
    with pytest.raises(tc.DataError, match=r"strata needs shape \(360,\)"):
        Sample(DATA[["x0"]], strata=ROW[1:])
    with pytest.raises(tc.DataError, match="The stratum 'b' of 'strata' has only one row"):
        tc.Estimates.from_scores(torch.ones(3), strata=["a", "a", "b"])


@pytest.mark.parametrize("clusters", ["psu", None])
def test_a_device_gives_the_same_intervals_and_tests(clusters):
    def results(device):
        fit = tc.fit_subgroups(
            DATA.eval("y = y > 1"), **ROLES, **QUICK, by="older", strata="region", clusters=clusters, device=device
        )
        return [*fit.ate().tidy(joint=True).to_numpy().ravel(), *fit.ate().joint_test()]

    with simulated() as device:
        on_device = results(device)
    assert on_device == pytest.approx(results("cpu"), rel=1e-5)
