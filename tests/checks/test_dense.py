"""The bias check (for terms that the models lack) when the bias is spread over many columns or rows are clustered."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from support import dense_confounding

import torchcal as tc


def test_dense_bias_is_measured_and_its_remedy_works():
    call = dense_confounding()[0]
    with pytest.warns(tc.BiasWarning, match="too high.*spread over many columns.*search=True") as caught:
        plain = tc.fit_effects(**call)
    with_search = tc.fit_effects(**call, search=True)
    size = float(re.search(r"by about ([\d.]+),", str(caught[-1].message))[1])
    assert size == pytest.approx(float(plain.ate().estimate - with_search.ate().estimate), rel=0.5)
    assert plain.misfit().index[0] == "100 regressors together" and not with_search.warnings
    assert torch.equal(plain.ate().estimate, tc.fit_effects(**call, search=False).ate().estimate)


def test_the_output_of_a_feature_map_is_checked():
    call = dense_confounding()[0]
    inputs = {"covariates": np.cos(np.arange(800))[:, None], "feature_inputs": call["covariates"].reshape(-1, 10, 10)}
    with pytest.warns(tc.BiasWarning, match="spread over many columns"):
        tc.fit_effects(**call | inputs, features=torch.nn.Flatten(), penalty=0.05)


def test_many_slight_nonlinearities_are_found():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 50))
    risk = (x**2 - 1).sum(1) / 10
    t = rng.binomial(1, expit(0.7 * risk))
    with pytest.warns(tc.BiasWarning, match="too high"):
        fit = tc.fit_effects(covariates=x, treatment=t, outcome=risk / 2 + rng.normal(size=1500))
    assert fit.misfit().index[0] == "the squares of 50 columns together"


def test_the_last_of_many_arms_is_checked_and_block_sizes_do_not_change_the_result(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 50))
    risk = (x**2 - 1).sum(1) / 10
    t = np.where(rng.random(4000) < expit(risk - 1), 7, rng.integers(7, size=4000))
    call = {"covariates": x, "treatment": t, "outcome": 2 * risk + rng.normal(size=4000), "penalty": 0.02}
    table = tc.fit_effects(**call).misfit()
    assert table.index[0] == "the squares of 50 columns together" and "7" in table.estimate.iloc[0]
    monkeypatch.setattr("torchcal.checks.misfit._ESTIMATES_PER_BATCH", 1000)
    monkeypatch.setattr("torchcal.checks.dense.row_blocks", lambda rows, *_: [slice(0, 99), slice(99, rows.stop)])
    pd.testing.assert_frame_equal(tc.fit_effects(**call).misfit(), table, rtol=1e-8)


def test_models_that_nearly_interpolate_get_a_warning():
    rng = np.random.default_rng(0)
    t = rng.integers(2, size=200)
    x = rng.normal(size=(200, 300)) + 0.15 * rng.binomial(1, 0.2 + 0.6 * t)[:, None]
    with pytest.warns(tc.BiasWarning, match="Possible bias.*degrees of freedom"):
        tc.fit_effects(covariates=x, treatment=t, outcome=x.sum(1) / 8 + rng.normal(size=200), search=True)
    fit = tc.fit_effects(covariates=x, treatment=t, outcome=x.sum(1), features=torch.nn.Flatten())
    assert not any("computed from" in text for text in fit.warnings)


def cluster_trial(seed, shift=0.0):
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(40), 20)
    t = rng.permutation(40)[cluster] % 2
    x = np.c_[rng.normal(size=(40, 3))[cluster], rng.normal(size=800) + shift * t]
    y = t + x[:, 3] + 0.5 * x[:, 0] + rng.normal(size=40)[cluster] + rng.normal(size=800)
    return {"covariates": x, "treatment": t, "outcome": y, "clusters": cluster}


def test_a_cluster_randomized_trial_gets_no_warning():
    assert [text for seed in range(6, 12) for text in tc.fit_effects(**cluster_trial(seed)).warnings] == []


def test_imbalance_gets_a_warning_if_the_treatment_varies_within_clusters():
    rng, site = np.random.default_rng(0), np.repeat(np.arange(30), 60)
    x = rng.normal(size=(30, 1))[site]
    call = {"covariates": x, "treatment": rng.binomial(1, expit(x[:, 0])), "outcome": rng.normal(size=1800)}
    with pytest.warns(tc.OverlapWarning, match="mean of 'x0' in arm .* standard deviations off"):
        tc.fit_effects(**call, clusters=site, penalty=1.0)


def test_imbalance_gets_a_warning_if_the_column_varies_within_clusters():
    with pytest.warns(tc.OverlapWarning, match="mean of 'x3' in arm .* standard deviations off"):
        tc.fit_effects(**cluster_trial(1, shift=0.8), penalty=1.0)


@pytest.mark.parametrize("seed", range(3))
def test_confounding_outside_the_leading_principal_components_is_measured(seed):
    # The columns' variances fall steeply along their principal components, as those of a language model do.
    rng, n, p = np.random.default_rng(seed), 1_500, 150
    components = rng.normal(size=(n, p))
    x = components / np.arange(1, p + 1) ** 0.7 @ np.linalg.qr(rng.normal(size=(p, p)))[0]
    confounder = components[:, 10:60].sum(1) / 50**0.5
    t = 0.7 * confounder > rng.logistic(size=n)
    fit = tc.fit_effects(covariates=x, treatment=t, outcome=t + confounder + rng.normal(size=n), penalty=0.04)
    error = float((fit.ate().estimate - 1) / fit.ate().std_error)
    assert error > 4 and -fit.misfit()["shift"].sum() == pytest.approx(error, rel=0.4)
