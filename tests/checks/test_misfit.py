"""The bias check, which looks for terms that a fit's models lack: when it warns, and what the warning says."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from support import message, needs_shared, shared_data, simulate, simulate_instrument

import torchcal as tc

ROLES = {"outcome": "y", "treatment": "t"}
QUICK = {"folds": 2, "epochs": 4}


def confounded(confounder, n=1500, seed=0):
    """A frame whose effect is 1, and whose one confounder is `confounder(frame)`."""
    frame, rng = simulate(n, seed=seed), np.random.default_rng([seed, 1])
    risk = confounder(frame) - confounder(frame).mean()
    frame["t"] = rng.binomial(1, expit(risk.clip(-2.5, 2.5)))
    return frame.assign(y=frame.t + risk + rng.normal(size=n))


def warning_types(function, *args, **kwargs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*args, **kwargs)
    return {type(warning.message) for warning in caught}


@pytest.mark.parametrize(
    ("confounder", "term"),
    [(lambda f: 2 * f.x0.abs(), "x0"), (lambda f: f.x1 * f.x2, "x1.*x2"), (lambda f: 2.0 * (f.x3.abs() > 1), "x3")],
)
def test_the_warning_gives_the_size_the_terms_and_the_remedy(confounder, term):
    with pytest.warns(tc.BiasWarning, match=f"too high.*{term}.*search=True") as caught:
        fit = tc.fit_effects(confounded(confounder), **ROLES)
    bias = float(fit.ate().estimate) - 1
    assert float(re.search(r"by about ([\d.]+),", str(caught[-1].message))[1]) == pytest.approx(bias, rel=0.3)
    assert -fit.misfit()["shift"].sum() * float(fit.ate().std_error) == pytest.approx(bias, rel=0.3)


@pytest.mark.parametrize("confounder", [lambda x: 2 * np.abs(x[:, 700]), lambda x: 1.5 * x[:, 300] * x[:, 900]])
def test_a_confounder_with_no_slope_is_found_among_many_columns(confounder):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 1000))
    t = rng.binomial(1, expit(confounder(x) - confounder(x).mean()))
    with pytest.warns(tc.BiasWarning, match="x700|x300.*x900"):
        tc.fit_effects(covariates=x, treatment=t, outcome=confounder(x) + rng.normal(size=1000), penalty=0.2)


def test_the_bias_check_changes_no_estimate_and_can_be_turned_off():
    frame = confounded(lambda f: 2 * f.x0.abs())
    checked, plain = (tc.fit_effects(frame, **ROLES, search=search) for search in (None, False))
    pd.testing.assert_frame_equal(checked.ate().tidy(), plain.ate().tidy(), check_exact=True)
    assert checked.terms is None and checked.warnings and not plain.warnings
    pd.testing.assert_frame_equal(plain.misfit(), checked.misfit())


def test_well_specified_fits_get_no_bias_or_overlap_warning():
    unwanted = {tc.BiasWarning, tc.OverlapWarning}
    assert not any(unwanted & warning_types(tc.fit_effects, simulate(600, seed=seed), **ROLES) for seed in range(8))
    assert not unwanted & warning_types(tc.fit_late, simulate_instrument(), **ROLES, instrument="z")
    assert not unwanted & warning_types(tc.fit_propensity, simulate(2000).drop(columns="y"), treatment="t")


def test_a_missing_term_that_is_balanced_is_listed_without_a_warning():
    frame = simulate(3000)
    fit = tc.fit_effects(frame.assign(y=frame.y + 0.5 * frame.x3 * frame.x4), **ROLES)
    assert any("x3" in term and "x4" in term for term in fit.misfit().index)
    assert not any("bias" in text for text in fit.warnings)


def test_fit_mean_and_fit_propensity_are_checked():
    frame = confounded(lambda f: 2 * f.x0.abs())
    with pytest.warns(tc.BiasWarning, match="too high.*x0"):
        tc.fit_mean(frame.assign(y=frame.y.where(frame.t == 1)).drop(columns="t"), outcome="y")
    with pytest.warns(tc.BiasWarning, match="standard deviations off.*x0"):
        tc.fit_propensity(frame.drop(columns="y"), treatment="t")


def test_subgroups_are_checked():
    frame = confounded(lambda f: 2 * f.x0.abs()).assign(site=np.arange(1500) % 2)
    with pytest.warns(tc.BiasWarning, match="x0"):
        tc.fit_subgroups(frame, **ROLES, by="site")


def test_a_term_search_or_learned_feature_map_that_misses_a_term_gets_a_warning():
    frame = confounded(lambda f: f.x1 * f.x2)
    with pytest.warns(tc.BiasWarning, match="The term search left them out"):
        tc.fit_effects(frame, **ROLES, search=tc.Search(max_factors=1))
    with pytest.warns(tc.BiasWarning, match="The learned feature map missed them"):
        tc.fit_effects(frame, **ROLES, features=tc.nn.Learned(torch.nn.Linear(5, 2), **QUICK), penalty=0.03)


@pytest.mark.parametrize(("value", "rows"), [(999, 1), (999, 20), (-99, 30), (9999, 3)])
def test_outliers_are_named_in_the_warning(value, rows):
    frame = confounded(lambda f: 1.5 * f.x0, n=1000)
    frame["age"] = (50 + 10 * frame.pop("x0")).round().clip(20, 80)
    frame.loc[frame.index[frame.t == int(value < 0)][:rows], "age"] = value
    with pytest.warns(tc.BiasWarning, match=f"'age' is {value} in {rows} row.*missing='indicator'"):
        tc.fit_effects(frame, **ROLES)


def test_an_outlier_in_an_irrelevant_column_gets_no_bias_warning():
    frame = simulate(1000)
    frame.loc[0, "x4"] = 999
    assert tc.BiasWarning not in warning_types(tc.fit_effects, frame, **ROLES)


def test_the_overlap_warning_gives_the_share_of_propensity_scores_near_zero():
    frame, rng = simulate(1000), np.random.default_rng(1)
    frame["t"] = rng.binomial(1, expit(4 * frame.x0))
    with pytest.warns(tc.OverlapWarning, match="propensity score near 0 for arm") as caught:
        tc.fit_effects(frame, **ROLES)
    share = re.search(r"about (\d+)%", " ".join(str(warning.message) for warning in caught))[1]
    assert int(share) / 100 == pytest.approx(np.mean(expit(4 * frame.x0) < 0.01), abs=0.05)


def test_a_rare_arm_is_not_poor_overlap():
    frame, rng = simulate(8000), np.random.default_rng(1)
    frame["t"] = rng.binomial(1, expit(-4 + 0.5 * frame.x0))
    assert not any("propensity score near 0" in text for text in tc.fit_effects(frame, **ROLES).warnings)


@pytest.mark.parametrize("step", ["misfit.TermSearcher", "bias.bias_concerns"])
def test_a_bias_check_that_fails_warns_and_leaves_the_estimate_unchanged(step, monkeypatch):
    def broken(*_):
        raise MemoryError("no room")

    expected = tc.fit_effects(simulate(), **ROLES).ate().estimate
    monkeypatch.setattr(f"torchcal.checks.{step}", broken)
    with pytest.warns(tc.TorchcalWarning, match="could not run.*no room"):
        assert torch.equal(tc.fit_effects(simulate(), **ROLES).ate().estimate, expected)


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("seed", [0, 1, 2, 8, 9])
def test_the_bias_of_the_default_late_of_401k_plans_is_reported_whatever_the_seed(seed):
    fit = tc.fit_late(shared_data("401k.csv"), outcome="net_tfa", treatment="p401", instrument="e401", seed=seed)
    assert "the LATE is too low" in message(fit, "missing_terms")
