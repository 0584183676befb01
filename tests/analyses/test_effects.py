"""fit_effects, fit_propensity and fit_mean: the papers' identities, and a plain implementation of their formulas."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from support import assert_same, covariates, simulate, standardized

import torchcal as tc

ROLES = {"outcome": "y", "treatment": "t"}


@given(seed=st.integers(0, 999), arms=st.integers(2, 4), constraint=st.sampled_from(["reference", "sum"]))
def test_weights_sum_to_n_and_imbalance_is_bounded_by_the_penalty(seed, arms, constraint):
    data = simulate(arms=arms, seed=seed)
    fit = tc.fit_propensity(data.drop(columns="y"), treatment="t", penalty=0.05, constraint=constraint)
    weights, x = fit.weights().to_numpy(), standardized(covariates(data))
    for t in range(arms):
        arm_weights = weights * (data["t"] == t).to_numpy()
        assert arm_weights.sum() == pytest.approx(len(data), rel=1e-6)
        assert (
            np.abs(arm_weights @ x).max() / len(data)
            <= 0.05 * (np.sqrt(arms - 1) if constraint == "reference" else 1) + 1e-6
        )
        np.testing.assert_allclose(
            fit.balance().tidy().loc[t, "after"], arm_weights @ x / arm_weights.sum(), atol=1e-10
        )


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_matches_a_plain_implementation(family):
    data = simulate(arms=3)
    data["y"] = {"gaussian": data["y"], "binomial": data["y"] > 1, "poisson": data["y"].abs().round()}[family] * 1.0
    fit = tc.fit_effects(data, **ROLES, family=family, penalty={"propensity": 0.03, "outcome": 0}, variance="plugin")
    x, arm, y = covariates(data), data["t"].to_numpy(), data["y"].to_numpy()
    learner = {
        "gaussian": LinearRegression(),
        "binomial": LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12),
        "poisson": PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12),
    }[family]
    scores = np.zeros((len(y), 3, 3))
    for t in range(3):
        propensity_scores = fit.models[f"propensity[{t}]"].probabilities(torch.tensor(x)).detach().numpy()
        for k in range(3):
            w = propensity_scores[:, k] / propensity_scores[:, t]
            learner.fit(x[arm == t], y[arm == t], sample_weight=w[arm == t])
            m = learner.predict_proba(x)[:, 1] if family == "binomial" else learner.predict(x)
            scores[:, t, k] = (arm == k) * m + (arm == t) * w * (y - m)
    np.testing.assert_allclose(fit.means().estimate, scores.sum(2).mean(0), atol=1e-6)
    np.testing.assert_allclose(fit.means().vcov(), np.cov(scores.sum(2).T, ddof=0) / len(y), rtol=1e-4)
    effect = scores[:, 1, 1] - scores[:, 0, 1]
    att = effect.sum() / (arm == 1).sum()
    row = fit.att(1).tidy().loc["1 - 0"]
    assert [row.estimate, row.std_error] == pytest.approx(
        [att, np.linalg.norm(effect - att * (arm == 1)) / (arm == 1).sum()], rel=1e-4
    )


def test_ipw_and_regression_estimates_match_their_formulas():
    data = simulate()
    fit = tc.fit_effects(data, **ROLES, penalty=0.03)
    x, treated = torch.tensor(covariates(data)), data["t"] == 1
    assert float(fit.means(estimator="ipw").estimate[1]) == pytest.approx(
        np.average(data["y"][treated], weights=fit.weights()[treated])
    )
    regression = fit.means(estimator="regression")
    assert float(regression.estimate[1]) == pytest.approx(fit.models["outcome[1]"].mean(x).mean().item())
    assert regression.std_error.isnan().all()


def test_terms_follow_the_arms_order():
    data = simulate(arms=3)
    names = pd.Categorical.from_codes(data["t"], ["none", "low", "high", "unused"], ordered=True)
    fit = tc.fit_effects(data.assign(t=names), **ROLES, penalty=0.05)
    assert fit.means().terms == ("none", "low", "high")
    assert fit.ate().terms == ("low - none", "high - none")
    assert fit.ate("low").terms == ("none - low", "high - low")
    assert fit.att().terms == ("high - none", "high - low")
    assert tc.fit_effects(data.assign(t=names.as_unordered()), **ROLES, penalty=0.05).arms == ("high", "low", "none")
    with pytest.raises(tc.DataError, match="Did you mean 'high'"):
        fit.att("hihg")


@pytest.mark.parametrize("method", ["calibrated", "likelihood"])
def test_among_gives_the_same_att(method):
    for arms, penalty in ((2, None), (3, 0)):
        data = simulate(arms=arms)
        among = tc.fit_effects(data, **ROLES, among=1, penalty=penalty, method=method)
        assert_same(among.att(), tc.fit_effects(data, **ROLES, penalty=penalty, method=method).att(1))
    with pytest.raises(tc.DataError, match="att"):
        among.ate()
    with pytest.raises(tc.DataError, match="among=1"):
        among.att(0)


def test_among_works_where_the_ate_lacks_overlap():
    data = simulate()
    data["only_controls"] = ((data["t"] == 0) & (data.index % 2 == 0)) * 1.0
    with pytest.raises(tc.OverlapError, match=r"arm 1 .*'only_controls'") as caught:
        tc.fit_effects(data, **ROLES, penalty=0.01)
    suggested_penalty = float(str(caught.value).split("{'propensity': ")[1].split("}")[0])
    with pytest.warns(tc.OverlapWarning, match="only_controls"):
        tc.fit_effects(data, **ROLES, penalty={"propensity": suggested_penalty})
    with pytest.warns(tc.OverlapWarning, match="only_controls"):
        tc.fit_effects(data, **ROLES)
    assert tc.fit_effects(data, **ROLES, penalty=0.01, among=1).balance().max_after < 0.03
    with pytest.raises(tc.OverlapError, match="unpenalized"):
        tc.fit_effects(data, **ROLES, unpenalized=["only_controls"])


def test_unpenalized_regressors_are_balanced_exactly():
    after = tc.fit_effects(simulate(), **ROLES, unpenalized=["x3", 4]).balance().tidy()["after"].unstack()
    assert after[["x3", "x4"]].abs().max(axis=None) < 1e-7 < after["x0"].abs().min()


def test_refit_is_the_unpenalized_fit_on_the_selected_regressors():
    data, options = simulate(), {"method": "likelihood", "treatment": "t"}
    fit = tc.fit_propensity(data.drop(columns="y"), **options, penalty=0.04, refit=True)
    selected = fit.coefficients()["term"].tolist()[1:]
    assert 0 < len(selected) < 5
    np.testing.assert_allclose(
        fit.weights(), tc.fit_propensity(data, **options, penalty=0, covariates=selected).weights(), rtol=1e-6
    )


def test_the_grouped_likelihood_selects_one_set_for_all_arms():
    data = simulate(arms=3, p=8)
    grouped = tc.fit_effects(data, **ROLES, method="likelihood-grouped", penalty=0.05).models["outcome"]
    x, membership = covariates(data), np.eye(3)[data["t"]]
    residual = membership * (data[["y"]].to_numpy() - grouped(torch.tensor(x)).detach().numpy())
    gradient_norm = np.linalg.norm(standardized(x).T @ residual / len(x), axis=1)
    selected = (grouped.weight != 0).numpy()
    assert (selected.all(0) == selected.any(0)).all() and 0 < selected[0].sum() < 8
    np.testing.assert_allclose(gradient_norm[selected[0]], 0.05, rtol=1e-5)
    assert gradient_norm[~selected[0]].max() < 0.05


def test_a_propensity_fit_can_be_reused_and_predicts_its_own_weights():
    data = simulate(arms=3)
    design = data.drop(columns="y")
    propensity = tc.fit_propensity(design, treatment="t")
    assert_same(tc.fit_effects(data, **ROLES, propensity=propensity).ate(), tc.fit_effects(data, **ROLES).ate(), 1e-10)
    for fit in (propensity, tc.fit_propensity(design, treatment="t", method="likelihood")):
        np.testing.assert_allclose(1 / fit.predict(design).to_numpy()[np.arange(400), data["t"]], fit.weights())
    among = tc.fit_propensity(design, treatment="t", among=1)
    propensity_scores = among.predict(design).to_numpy()
    np.testing.assert_allclose(propensity_scores[:, 1] / propensity_scores[np.arange(400), data["t"]], among.weights())
    with pytest.raises(tc.DataError, match="other rows"):
        tc.fit_effects(data[::-1], **ROLES, propensity=propensity)
    with pytest.raises(tc.DataError, match="outcome 'y' among its covariates"):
        tc.fit_effects(data, **ROLES, propensity=tc.fit_propensity(data, treatment="t"))


def test_known_probabilities_in_any_form_give_the_same_fit():
    data = simulate()
    fits = [
        tc.fit_effects(frame, **ROLES, propensity=known)
        for frame, known in ((data, 0.4), (data, np.tile([0.6, 0.4], (400, 1))), (data.assign(score=0.4), "score"))
    ]
    for fit in fits:
        np.testing.assert_allclose(fit.weights(), np.where(data["t"], 1 / 0.4, 1 / 0.6))
        assert_same(fit.ate(), fits[0].ate(), 1e-10)
    with pytest.raises(tc.DataError, match="strictly between"):
        tc.fit_effects(data, **ROLES, propensity=1.0)


def test_fit_mean_is_one_arm_of_fit_effects():
    data = simulate()
    fit = tc.fit_mean(data.assign(y=data["y"].where(data["t"] == 1)).drop(columns="t"), outcome="y")
    assert fit.mean().terms == ("mean",)
    assert_same(fit.mean(), tc.fit_effects(data, **ROLES).means().contrast([0, 1]), 1e-10)
    assert ((fit.weights() > 0) == (data["t"] == 1)).all()
    with pytest.raises(tc.DataError, match="missing in no row"):
        tc.fit_mean(data, outcome="y")


def test_the_path_holds_the_fits_at_fixed_penalties():
    data = simulate()
    path = tc.fit_effects(
        data, **ROLES, penalty={"propensity": tc.CrossValidation(n_lambdas=4), "outcome": 0.02}
    ).path()
    row = path.loc[(1, "1")]
    fixed = tc.fit_effects(data, **ROLES, penalty={"propensity": row["penalty propensity[1]"], "outcome": 0.02})
    assert row["estimate"] == pytest.approx(float(fixed.means().estimate[1]))
    imbalance = tc.fit_propensity(data.drop(columns="y"), treatment="t").path().xs("1", level="term")["max_after"]
    assert imbalance.diff().max() < 1e-6 and imbalance.iloc[-1] < imbalance.iloc[0] / 2


def test_a_fit_changes_no_input_or_global_state_and_is_immutable():
    data = simulate()
    x, t, y = (
        torch.tensor(covariates(data), requires_grad=True),
        torch.tensor(data["t"].to_numpy()),
        data["y"].to_numpy().copy(),
    )
    copies, features = (x.detach().clone(), t.clone(), y.copy()), tc.nn.Interactions()
    state = torch.get_rng_state(), torch.get_default_dtype(), torch.get_num_threads()
    with torch.inference_mode():
        fit = tc.fit_effects(outcome=y, treatment=t, covariates=x, features=features)
    assert torch.equal(x, copies[0]) and torch.equal(t, copies[1]) and (y == copies[2]).all() and not features.names
    assert (
        torch.equal(torch.get_rng_state(), state[0])
        and (torch.get_default_dtype(), torch.get_num_threads()) == state[1:]
    )
    before = fit.ate().tidy()
    y[:] = 0
    fit.models["outcome[1]"].coef.data.zero_()
    fit.ate().estimate.zero_()
    pd.testing.assert_frame_equal(fit.ate().tidy(), before)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.arms = ()


def test_no_estimate_comes_from_an_unconverged_fit(monkeypatch):
    monkeypatch.setattr("torchcal.optim.solver.MAX_STEPS", 1)
    with pytest.raises(tc.ConvergenceError, match=r"outcome\[0\]"):
        tc.fit_effects(simulate().eval("y = y > 1"), **ROLES, propensity=0.5, penalty=0.001)


def test_an_arm_without_events_gets_a_warning_and_a_mean_of_zero():
    data = simulate().eval("y = (y > 1) & (t == 1)")
    with pytest.warns(tc.TorchcalWarning, match="one value only"):
        fit = tc.fit_effects(data, **ROLES)
    assert float(fit.means().estimate[0]) == 0 and float(fit.ate().std_error) > 0


def test_progress_is_shown_only_on_request(capsys):
    tc.fit_effects(simulate(), **ROLES, penalty=0.05)
    assert not capsys.readouterr().err
    tc.fit_effects(simulate(), **ROLES, penalty=0.05, progress=True)
    assert "Propensity models" in capsys.readouterr().err


@pytest.mark.parametrize("missing", [1, 3])
def test_fit_mean_with_very_few_missing_outcomes(missing):
    data = simulate().sort_values("x2", ignore_index=True)
    fit = tc.fit_mean(data.assign(y=data["y"].where(data.index >= missing)), outcome="y")
    assert float(fit.mean().estimate) == pytest.approx(data["y"].mean(), abs=0.02) and "weights are equal" in repr(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": simulate()["y"] - simulate()["x1"]}, "chiefly 'y', predict the outcome almost exactly"),
        ({"propensity": 0.8}, "arm 1 a probability of 0.80"),
        (
            {"clusters": np.where(simulate()["t"], np.arange(400) % 3, np.arange(400))},
            "Arm 1 of 't' has only 3 clusters",
        ),
    ],
)
def test_likely_mistakes_get_a_warning(options, message):
    with pytest.warns(tc.TorchcalWarning, match=message):
        tc.fit_effects(simulate(), **ROLES | options, penalty=0.02)


def test_the_grouped_likelihood_rejects_an_exact_fit_in_one_arm():
    data = simulate(p=18).assign(t=np.arange(400) < 14)
    with pytest.raises(tc.DataError, match="for 14 rows"):
        tc.fit_effects(data, **ROLES, method="likelihood-grouped", penalty={"outcome": 0})


def test_an_unpenalized_regressor_that_no_weights_can_balance_is_named():
    data = simulate()
    data["rare"] = ((data["t"] == 0) & (data["x1"] > 0.5)) * 1.0
    for penalty in (0.1, None):
        with pytest.raises(tc.OverlapError, match=r"carry no penalty, chiefly 'rare'\. Take them out of unpenalized"):
            tc.fit_effects(data, outcome="y", treatment="t", unpenalized="rare", penalty=penalty)
