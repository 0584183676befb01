"""The doubly calibrated and balancing methods, against their estimating equations and cvxpy; and the path's plot."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse
import torch
from support import TIMES, assert_same, codes, covariates, simulate, simulate_instrument, simulate_times, standardized

import torchcal as tc

ROLES = {"outcome": "y", "treatment": "t"}
DOUBLY = ROLES | {"method": "doubly-calibrated"}
BALANCING = ROLES | {"method": "balancing"}


def draw(family, arms=2, n=500):
    """Return a frame with an outcome of the family, its constant and standardized regressors, and sample weights."""
    data = simulate(n, 4, arms)
    data["y"] = 1.0 * (data["y"] > 1) if family == "binomial" else np.exp(data["y"] / 2).round()
    weight = np.random.default_rng(1).uniform(0.5, 2, n)
    weight /= weight.mean()
    return data, np.c_[np.ones(n), standardized(covariates(data), weight)], weight


def predictors(fit, name, data):
    return fit.models[name](torch.tensor(covariates(data))).detach().numpy()


def mean_and_variance(predictor, family):
    mean = 1 / (1 + np.exp(-predictor)) if family == "binomial" else np.exp(predictor)
    return mean, mean * (1 - mean) if family == "binomial" else mean


def minimize(f, outputs, loss, penalty):
    """Return the linear predictors that minimize the mean of `loss`, plus a group Lasso penalty."""
    coef = cp.Variable((f.shape[1], outputs))
    objective = cp.sum(loss(f @ coef)) / len(f) + penalty * cp.sum(cp.norm(coef[1:], 2, axis=1))
    cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    return f @ coef.value


def regression_loss(y, weight, family):
    cumulant = cp.logistic if family == "binomial" else cp.exp
    return lambda eta: cp.multiply(weight, cumulant(eta) - cp.multiply(np.broadcast_to(y, weight.shape), eta))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(("arms", "among"), [(2, None), (2, 1), (3, None), (3, 0)])
def test_the_unpenalized_doubly_calibrated_fit_solves_its_three_sets_of_equations(family, arms, among):
    data, f, s = draw(family, arms)
    fit = tc.fit_effects(data, **DOUBLY, family=family, among=among, penalty=0, sample_weights=s, tolerance=1e-10)
    member, y = np.eye(arms)[data["t"]], data[["y"]].to_numpy()
    for t in (t for t in range(arms) if t != among):
        others = member[:, [k for k in range(arms) if k != t and among in (None, k)]]
        initial, variance = mean_and_variance(predictors(fit, f"outcome[{t}, initial]", data), family)
        odds = member[:, [t]] * np.exp(predictors(fit, f"propensity[{t}]", data))
        final = mean_and_variance(predictors(fit, f"outcome[{t}]", data), family)[0]
        for terms in member[:, [t]] * (y - initial), variance * (odds - others), odds * (y - final):
            np.testing.assert_allclose((s * f.T) @ terms / len(f), 0, atol=1e-7)
    balance = fit.balance().tidy()
    assert balance["after"].abs().max() > 1e-3 and balance["variance_weighted"].abs().max() < 1e-7


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("arms", [2, 3])
def test_the_penalized_doubly_calibrated_fit_matches_cvxpy(family, arms):
    data, f, s = draw(family, arms, n=300)
    penalty = {"propensity": 0.008, "outcome": 0.015}
    fit = tc.fit_effects(data, **DOUBLY, family=family, penalty=penalty, sample_weights=s, variance="plugin")
    member, y, s = np.eye(arms)[data["t"]], data[["y"]].to_numpy(), s[:, None]
    for t in range(arms):
        own, others = member[:, [t]], np.delete(member, t, axis=1)
        initial = minimize(f, 1, regression_loss(y, s * own, family), penalty["outcome"])
        scale = s * mean_and_variance(initial, family)[1] * np.ones(arms - 1)

        def calibration_loss(eta, scale=scale, own=own, others=others):
            return cp.multiply(scale * own, cp.exp(eta)) - cp.multiply(scale * others, eta)

        odds = own * np.exp(minimize(f, arms - 1, calibration_loss, penalty["propensity"]))
        final = minimize(f, arms - 1, regression_loss(y, s * odds, family), penalty["outcome"])
        final = mean_and_variance(final, family)[0]
        scores = (own * y)[:, 0] + (others * final + odds * (y - final)).sum(1)
        np.testing.assert_allclose(fit.weights()[own[:, 0] > 0], 1 + odds.sum(1)[own[:, 0] > 0], rtol=1e-3)
        assert float(fit.means().estimate[t]) == pytest.approx(np.mean(s[:, 0] * scores), abs=1e-4)


def test_a_linear_outcome_gives_the_default_fit():
    doubly, default = (tc.fit_effects(simulate(), **call) for call in (DOUBLY, ROLES))
    assert doubly.ate().tidy().equals(default.ate().tidy()) and doubly.models.keys() == default.models.keys()


def test_the_units_of_a_count_change_no_weight_and_no_warning():
    """The calibration loss is proportional to the counts, and so are its penalty and its held-out losses."""
    data = draw("poisson", n=4000)[0]
    for min_ratio, warns in (0.5, True), (0.05, False):
        penalty = tc.CrossValidation(n_lambdas=5, min_ratio=min_ratio)
        small, large = (
            tc.fit_effects(data.assign(y=data["y"] * unit), **DOUBLY, family="poisson", penalty=penalty, search=False)
            for unit in (1e-3, 1e3)
        )
        np.testing.assert_allclose(small.weights(), large.weights(), rtol=1e-4)
        assert small.warnings == large.warnings
        assert any("smallest for propensity[0]" in warning for warning in small.warnings) == warns


def test_imbalance_where_the_outcome_hardly_varies_is_no_cause_for_a_warning():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 2))
    t = 0.6 * x[:, 0] + 0.5 * (x[:, 0] ** 2 - 1).clip(max=4) > rng.logistic(size=4000)
    call = {"outcome": x[:, 0] - 3.5 > rng.logistic(size=4000), "treatment": t, "covariates": x, "search": False}
    fit = tc.fit_effects(**call, method="doubly-calibrated", penalty=0)
    assert fit.balance().max_after > 0.3 and not fit.warnings
    unweighted = tc.fit_effects(**call, method="doubly-calibrated", penalty={"propensity": 1, "outcome": 0})
    assert codes(unweighted) & {"poor_balance", "imbalanced_arms"}


def test_an_arm_with_no_events_gets_the_default_weights():
    data = draw("binomial")[0].eval("y = y * t")
    doubly, default = (tc.fit_effects(data, **call, penalty=0.01).weights()[data["t"] == 0] for call in (DOUBLY, ROLES))
    np.testing.assert_allclose(doubly, default, rtol=1e-6)


@pytest.mark.parametrize("penalty", [0, 0.1])
def test_the_balancing_fit_solves_its_equations_and_matches_cvxpy(penalty):
    data, f, s = draw("binomial")
    fit = tc.fit_effects(data, **BALANCING, penalty=penalty, sample_weights=s, tolerance=1e-10)
    sign = 2 * data[["t"]].to_numpy() - 1
    differences = (s * fit.weights().to_numpy() * sign[:, 0]) @ f / len(f)
    assert abs(differences[0]) < 1e-8 and np.abs(differences).max() == pytest.approx(penalty, abs=1e-8)

    def loss(eta):
        against_own_arm = cp.multiply(-sign, eta)
        return cp.multiply(s[:, None], cp.exp(against_own_arm) + against_own_arm)

    log_odds = minimize(f, 1, loss, penalty)
    np.testing.assert_allclose(fit.weights(), 1 + np.exp(-sign * log_odds)[:, 0], rtol=1e-3)
    scores = tc.fit_propensity(
        data.drop(columns="y"), treatment="t", method="balancing", penalty=penalty, sample_weights=s
    )
    np.testing.assert_allclose(scores.predict(data)[1], 1 / (1 + np.exp(-log_odds[:, 0])), atol=1e-4)


def test_the_balancing_fit_weights_its_regressions_by_the_odds():
    data = simulate()
    fit = tc.fit_effects(data, **BALANCING, penalty=0)
    for t in 0, 1:
        terms = (data["t"] == t) * (fit.weights() - 1) * (data["y"] - predictors(fit, f"outcome[{t}]", data)[:, 0])
        np.testing.assert_allclose(terms @ standardized(covariates(data)), 0, atol=1e-4)


def test_balancing_for_the_treated_is_calibration():
    balancing, default = (tc.fit_effects(simulate(), **call, among=1).att() for call in (BALANCING, ROLES))
    assert balancing.tidy().equals(default.tidy())


def test_a_level_in_one_arm_only_has_no_balancing_weights():
    data = simulate().eval("rare = 1.0 * (t == 1) * (index < 12)")
    with pytest.raises(tc.OverlapError, match=r"No weights balance the arms of 't'.*'rare'"):
        tc.fit_effects(data, **BALANCING, penalty=0)


@pytest.mark.parametrize("call", [DOUBLY, BALANCING])
def test_sample_weights_count_as_repeated_rows_and_sparse_columns_as_dense_ones(call, monkeypatch):
    data = draw("binomial")[0]
    x, repeats = covariates(data) * (covariates(data) > 0.8), 1 + np.arange(500) % 3
    rows, options = np.repeat(np.arange(500), repeats), {"penalty": 0.004, "variance": "plugin"}
    repeated = tc.fit_effects(data.iloc[rows], **call, **options, covariates=x[rows], clusters=rows)
    monkeypatch.setattr("torchcal.data.regressors.nonzeros.MIN_SPARSE_ENTRIES", 0)
    x = scipy.sparse.hstack([scipy.sparse.csr_array(x), scipy.sparse.csr_array((500, 30))])
    weighted = tc.fit_effects(data, **call, **options, covariates=x, sample_weights=repeats)
    assert weighted._study.designs[0].entries_per_row() < 20
    assert_same(weighted.ate(), repeated.ate(), within=2e-3)


@pytest.mark.parametrize("call", [ROLES, DOUBLY, BALANCING])
def test_the_path_ends_at_the_fit_and_counts_its_regressors(call):
    fit = tc.fit_effects(draw("binomial")[0], **call, penalty=0.004)
    path = fit.path().xs("1 - 0", level="term")
    terms = fit.coefficients().query("model.str.startswith('propensity')")["term"]
    assert path["selected"].iloc[[0, -1]].tolist() == [0, terms.nunique() - 1]
    assert path["estimate"].iloc[-1] == pytest.approx(float(fit.ate().estimate))
    assert path["relative_variance"].iloc[-1] == pytest.approx(fit.balance().summary()["relative_variance"].max())


def test_the_plot_of_the_path_draws_the_table():
    fit = tc.fit_effects(simulate(arms=3), **ROLES, penalty=0.05)
    path, ax = fit.path().xs("2 - 0", level="term"), fit.plot_estimate_path()
    line = next(line for line in ax.lines if line.get_label() == "2 - 0")
    assert any(np.array_equal(line.get_xdata(), path[column]) for column in path.filter(like="penalty"))
    drawn = [line.get_ydata(), *(panel.lines[0].get_ydata() for panel in ax.figure.axes[1:])]
    np.testing.assert_array_equal(np.transpose(drawn), path[["estimate", "max_imbalance", "relative_variance"]])
    assert [int(label.get_text()) for label in ax.child_axes[0].get_xticklabels()] == path["selected"].tolist()
    plt.close("all")


@pytest.mark.parametrize(
    ("make", "panels"),
    [
        (lambda: tc.fit_propensity(simulate().drop(columns="y"), treatment="t", penalty=0.1), 2),
        (lambda: tc.fit_late(simulate_instrument(300), **ROLES, instrument="z", penalty=0.1), 3),
        (lambda: tc.fit_survival(simulate_times(), **TIMES, penalty=0.05), 3),
        (lambda: tc.fit_effects(simulate().replace({"t": {0: "$a_{", 1: "_$b"}}), **ROLES, penalty=9.0), 3),
    ],
)
def test_the_plot_of_the_path_divides_a_subplot_for_every_kind_of_fit(make, panels):
    figure, (left, right) = plt.subplots(1, 2)
    assert make().plot_estimate_path(right) is right and len(figure.axes) == 1 + panels
    figure.canvas.draw()
    assert all(panel.get_position().x0 > left.get_position().x1 for panel in figure.axes[1:])
    plt.close("all")


def test_the_plot_of_the_path_needs_a_penalty_and_a_subplot():
    with pytest.raises(tc.DataError, match="no penalty"):
        tc.fit_effects(simulate(), **ROLES, penalty=0).plot_estimate_path()
    with pytest.raises(tc.DataError, match="must be a subplot"):
        tc.fit_effects(simulate(), **ROLES, penalty=0.2).plot_estimate_path(plt.figure().add_axes((0, 0, 1, 1)))
    plt.close("all")
