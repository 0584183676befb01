"""The check that every fit gets: when it warns, what it says, and when it stays quiet."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from support import simulate, simulate_instrument

import torchcal as tc

ROLES = {"outcome": "y", "treatment": "t"}
QUICK = {"folds": 2, "epochs": 4}


def confounded(curve, n=1500, seed=0):
    """A frame whose effect is 1, and whose one confounder is `curve(frame)`."""
    frame, rng = simulate(n, seed=seed), np.random.default_rng([seed, 1])
    risk = curve(frame) - curve(frame).mean()
    frame["t"] = rng.binomial(1, expit(risk.clip(-2.5, 2.5)))
    return frame.assign(y=frame.t + risk + rng.normal(size=n))


def warned(function, *args, **kwargs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*args, **kwargs)
    return {type(warning.message) for warning in caught}


@pytest.mark.parametrize(
    ("curve", "term"),
    [(lambda f: 2 * f.x0.abs(), "x0"), (lambda f: f.x1 * f.x2, "x1.*x2"), (lambda f: 2.0 * (f.x3.abs() > 1), "x3")],
)
def test_the_warning_gives_the_size_the_terms_and_the_remedy(curve, term):
    with pytest.warns(tc.BiasWarning, match=f"too high.*{term}.*search=True") as caught:
        fit = tc.fit_effects(confounded(curve), **ROLES)
    bias = float(fit.ate().estimate) - 1
    assert float(re.search(r"by about ([\d.]+),", str(caught[-1].message))[1]) == pytest.approx(bias, rel=0.3)
    assert -fit.misfit()["shift"].sum() * float(fit.ate().std_error) == pytest.approx(bias, rel=0.3)


@pytest.mark.parametrize("curve", [lambda x: 2 * np.abs(x[:, 700]), lambda x: 1.5 * x[:, 300] * x[:, 900]])
def test_a_confounder_with_no_slope_is_found_among_many_columns(curve):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 1000))
    t = rng.binomial(1, expit(curve(x) - curve(x).mean()))
    with pytest.warns(tc.BiasWarning, match="x700|x300.*x900"):
        tc.fit_effects(covariates=x, treatment=t, outcome=curve(x) + rng.normal(size=1000), penalty=0.2)


def test_the_check_changes_no_estimate_and_can_be_turned_off():
    frame = confounded(lambda f: 2 * f.x0.abs())
    checked, plain = (tc.fit_effects(frame, **ROLES, search=search) for search in (None, False))
    pd.testing.assert_frame_equal(checked.ate().tidy(), plain.ate().tidy(), check_exact=True)
    assert checked.terms is None and checked.warnings and not plain.warnings
    pd.testing.assert_frame_equal(plain.misfit(), checked.misfit())


def test_sound_fits_are_quiet():
    doubts = {tc.BiasWarning, tc.OverlapWarning}
    assert not any(doubts & warned(tc.fit_effects, simulate(600, seed=seed), **ROLES) for seed in range(8))
    assert not doubts & warned(tc.fit_late, simulate_instrument(), **ROLES, instrument="z")
    assert not doubts & warned(tc.fit_propensity, simulate(2000).drop(columns="y"), treatment="t")


def test_a_missing_term_that_is_balanced_is_listed_without_a_warning():
    frame = simulate(3000)
    fit = tc.fit_effects(frame.assign(y=frame.y + 0.5 * frame.x3 * frame.x4), **ROLES)
    assert any("x3" in term and "x4" in term for term in fit.misfit().index)
    assert not any("bias" in text for text in fit.warnings)


def test_a_mean_and_weights_alone_are_checked():
    frame = confounded(lambda f: 2 * f.x0.abs())
    with pytest.warns(tc.BiasWarning, match="too high.*x0"):
        tc.fit_mean(frame.assign(y=frame.y.where(frame.t == 1)).drop(columns="t"), outcome="y")
    with pytest.warns(tc.BiasWarning, match="standard deviations off.*x0"):
        tc.fit_propensity(frame.drop(columns="y"), treatment="t")


def test_subgroups_are_checked():
    frame = confounded(lambda f: 2 * f.x0.abs()).assign(site=np.arange(1500) % 2)
    with pytest.warns(tc.BiasWarning, match="x0"):
        tc.fit_subgroups(frame, **ROLES, by="site")


def test_a_search_or_a_learned_map_that_falls_short_is_judged():
    frame = confounded(lambda f: f.x1 * f.x2)
    with pytest.warns(tc.BiasWarning, match="The search left them out"):
        tc.fit_effects(frame, **ROLES, search=tc.Search(max_factors=1))
    with pytest.warns(tc.BiasWarning, match="The learned map missed them"):
        tc.fit_effects(frame, **ROLES, features=tc.nn.Learned(torch.nn.Linear(5, 2), **QUICK), penalty=0.03)


@pytest.mark.parametrize(("value", "rows"), [(999, 1), (999, 20), (-99, 30), (9999, 3)])
def test_wild_values_are_named(value, rows):
    frame = confounded(lambda f: 1.5 * f.x0, n=1000)
    frame["age"] = (50 + 10 * frame.pop("x0")).round().clip(20, 80)
    frame.loc[frame.index[frame.t == int(value < 0)][:rows], "age"] = value
    with pytest.warns(tc.BiasWarning, match=f"'age' is {value} in {rows} row.*missing='indicator'"):
        tc.fit_effects(frame, **ROLES)


def test_a_wild_value_in_a_column_that_does_not_matter_is_left_alone():
    frame = simulate(1000)
    frame.loc[0, "x4"] = 999
    assert tc.BiasWarning not in warned(tc.fit_effects, frame, **ROLES)


def test_rows_with_next_to_no_chance_of_an_arm():
    frame, rng = simulate(1000), np.random.default_rng(1)
    frame["t"] = rng.binomial(1, expit(4 * frame.x0))
    with pytest.warns(tc.OverlapWarning, match="next to no chance of arm") as caught:
        tc.fit_effects(frame, **ROLES)
    share = re.search(r"about (\d+)%", " ".join(str(warning.message) for warning in caught))[1]
    assert int(share) / 100 == pytest.approx(np.mean(expit(4 * frame.x0) < 0.01), abs=0.05)


def test_a_rare_arm_is_not_poor_overlap():
    frame, rng = simulate(8000), np.random.default_rng(1)
    frame["t"] = rng.binomial(1, expit(-4 + 0.5 * frame.x0))
    assert not any("no chance" in text for text in tc.fit_effects(frame, **ROLES).warnings)


@pytest.mark.parametrize("step", ["misfit.Finder", "bias.bias_concerns"])
def test_a_check_that_fails_leaves_the_fit(step, monkeypatch):
    def broken(*_):
        raise MemoryError("no room")

    expected = tc.fit_effects(simulate(), **ROLES).ate().estimate
    monkeypatch.setattr(f"torchcal.checks.{step}", broken)
    with pytest.warns(tc.TorchcalWarning, match="could not run.*no room"):
        assert torch.equal(tc.fit_effects(simulate(), **ROLES).ate().estimate, expected)
