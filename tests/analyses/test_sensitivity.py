"""The quantile solver and the bounds, against linear programs and closed forms."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from support import covariates, simulate, standardized

import torchcal as tc
from torchcal import nn, optim

ROLES = {"outcome": "y", "treatment": "t"}


def minimum_by_highs(x, y, weight, tau, strengths):
    n = len(y)
    columns = np.c_[np.ones(n), x]
    costs = np.r_[0, strengths, 0, strengths, tau * weight / n, (1 - tau) * weight / n]
    return optimize.linprog(costs, A_eq=np.c_[columns, -columns, np.eye(n), -np.eye(n)], b_eq=y, method="highs").fun


@pytest.mark.parametrize("outcome", ["continuous", "binary", "counts"])
@pytest.mark.parametrize(("n", "p"), [(200, 10), (100, 150)])
def test_the_quantile_solver_matches_highs(outcome, n, p):
    data = simulate(n=n, p=p)
    x, weight = standardized(covariates(data)), np.exp(0.5 * data["x2"].to_numpy()) * (np.arange(n) % 7 > 0)
    x[:, 3] = x[:, 0]
    y = {"continuous": data["y"], "binary": data["y"] > 0, "counts": data["y"].abs().round()}[outcome].to_numpy(float)
    factors, loss = np.r_[np.ones(p - 1), 0], nn.CheckLoss(0.6)
    problem = optim.QuantileProblem(loss, torch.tensor(x), torch.tensor(y), weight=torch.tensor(weight))
    lambdas = [1.0, 0.1, 0.03, 0.005]
    if p < n:
        lambdas.append(0.0)
    path = problem.path(lambdas, optim.Lasso(0, factors))
    assert path.stopped == "grid" and path.kkt_residuals.max() <= 1e-8
    assert not path.coef[0, 0, 1:-1].any()
    for lam, coef in zip(lambdas, path.coef, strict=True):
        value = loss(torch.tensor(x) @ coef[0, 1:] + coef[0, 0], torch.tensor(y), torch.tensor(weight))
        assert float(value + optim.Lasso(lam, factors)(coef)) == pytest.approx(
            minimum_by_highs(x, y, weight, 0.6, lam * factors), abs=1e-7
        )


@pytest.mark.parametrize("sign", [1, -1])
def test_the_relaxed_bound_matches_the_primal_program_of_proposition_5(sign):
    """The relaxed bound is the value of the primal program (43). A constant mean model adds no augmentation."""
    data, odds_ratio, lam = simulate(n=200), 2.0, 0.02
    fit = tc.fit_effects(data, **ROLES, penalty={"propensity": 0.05, "quantile": lam, "outcome": 1e3})
    treated = data["t"].to_numpy() == 1
    x, y, odds = (
        standardized(covariates(data))[treated],
        data["y"].to_numpy()[treated],
        fit.weights().to_numpy()[treated] - 1,
    )
    moments, slack = x.T * odds / 200, (odds_ratio - 1 / odds_ratio) * lam
    program = optimize.linprog(
        -sign * odds * y / 200,
        A_ub=np.r_[moments, -moments],
        b_ub=np.r_[moments.sum(1), -moments.sum(1)] + slack,
        A_eq=odds[None],
        b_eq=[odds.sum()],
        bounds=(1 / odds_ratio, odds_ratio),
    )
    bound = fit.sensitivity(odds_ratio).means().loc[1, "upper" if sign > 0 else "lower"]
    assert bound == pytest.approx(y.sum() / 200 - sign * program.fun, abs=1e-6)


@pytest.mark.parametrize("method", ["calibrated", "likelihood", "likelihood-grouped"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_an_odds_ratio_of_one_gives_the_point_estimate(method, family):
    data = simulate(arms=3)
    data["y"] = {"gaussian": data["y"], "binomial": data["y"] > 1, "poisson": data["y"].abs().round()}[family]
    fit = tc.fit_effects(data, **ROLES, method=method, family=family, penalty=0.02)
    bounds = fit.sensitivity([1, 1 + 1e-7, 1.5])
    for estimand in ("means", "ate", "att"):
        point, table = getattr(fit, estimand)(), getattr(bounds, estimand)()
        values = table[["lower", "upper", "lower_se", "upper_se"]].to_numpy().reshape(3, -1, 4)
        expected = np.column_stack([point.estimate, point.estimate, point.std_error, point.std_error])
        np.testing.assert_allclose(values[0], expected, atol=1e-12)
        np.testing.assert_allclose(values[1], expected, atol=1e-5)
        assert (values[2, :, 0] < expected[:, 0]).all() and (values[2, :, 1] > expected[:, 1]).all()


def test_bounds_for_four_arms_approach_the_sharp_ones():
    """With normal errors, arm t's mean in another arm can move by (Λ − 1/Λ) φ(z_τ), and in its own arm not at all."""
    simulation = tc.datasets.multi_valued(n=12_000, p=13)
    bounds = tc.fit_effects(simulation.data, outcome="outcome", treatment="treatment", penalty=0).sensitivity(2)
    max_shift = 1.5 * stats.norm.pdf(stats.norm.ppf(2 / 3))
    table, shifts = bounds.means(), max_shift * (1 - simulation.propensity.mean(0))
    assert (np.abs(table["upper"] - np.arange(4) - shifts) < 3 * table["upper_se"]).all()
    assert (np.abs(table["lower"] - np.arange(4) + shifts) < 3 * table["lower_se"]).all()
    np.testing.assert_allclose((table["upper"] - table["lower"]) / 2, shifts, rtol=0.08)
    np.testing.assert_allclose((bounds.att()["upper"] - bounds.att()["lower"]) / 2, max_shift, rtol=0.1)


@pytest.mark.parametrize("method", ["calibrated", "likelihood"])
def test_logistic_bounds_are_the_sharp_ones_in_a_saturated_model(method):
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=2_000)
    observed, y = rng.random(2_000) < 0.4 + 0.3 * x, (rng.random(2_000) < 0.15 + 0.65 * x) * 1.0
    table = (
        tc.fit_mean(outcome=np.where(observed, y, np.nan), covariates=x, penalty=0, method=method).sensitivity(2).mean()
    )
    rate = np.array([y[observed & (x == level)].mean() for level in (0, 1)])[x]
    upper, lower = np.minimum(2 * rate, 1 - (1 - rate) / 2), np.maximum(rate / 2, 1 - 2 * (1 - rate))
    expected = [np.where(observed, y, side).mean() for side in (lower, upper)]
    assert table.loc[0, ["lower", "upper"]].tolist() == pytest.approx(expected, abs=1e-6)


def test_relaxation_widens_calibrated_bounds_only():
    for method in ("calibrated", "likelihood"):
        fit = tc.fit_effects(simulate(), **ROLES, method=method)
        relaxed, unrelaxed = (fit.sensitivity(1.5, relaxed=choice).ate().iloc[0] for choice in (True, False))
        if method == "calibrated":
            assert relaxed.lower < unrelaxed.lower and relaxed.upper > unrelaxed.upper
        else:
            assert relaxed.equals(unrelaxed)


def test_one_and_two_sided_intervals():
    bounds = tc.fit_effects(simulate(), **ROLES, penalty=0.02, among=1, variance="plugin").sensitivity(1.5)
    both, upper = bounds.att(level=0.9).iloc[0], bounds.att(side="upper").iloc[0]
    assert list(both.index) == ["odds_ratio", "term", "lower", "upper", "lower_se", "upper_se", "conf_low", "conf_high"]
    assert both.conf_low == pytest.approx(both.lower - 1.6448536 * both.lower_se)
    assert (upper.conf_low, upper.conf_high) == (-np.inf, pytest.approx(both.conf_high))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_bound_or_interval_reaches_the_null_at_the_breakdown_point(sign):
    fit = tc.fit_effects(simulate().eval(f"y = {sign} * y"), **ROLES, penalty=0.02)
    bounds = fit.sensitivity(1.2)
    breakdown = bounds.breakdown().loc["1 - 0"]
    bounds_at_breakdown = fit.sensitivity(breakdown.tolist()).ate()
    assert 1 < breakdown["interval"] < breakdown["bound"]
    assert bounds_at_breakdown.loc[0, "lower" if sign > 0 else "upper"] == pytest.approx(0, abs=0.005)
    assert bounds_at_breakdown.loc[1, "conf_low" if sign > 0 else "conf_high"] == pytest.approx(0, abs=0.005)
    assert bounds.breakdown(null=float(fit.ate().estimate) + 0.01).loc["1 - 0", "interval"] == 1
    assert bounds.breakdown(null=1e3).loc["1 - 0", "bound"] == np.inf


@pytest.mark.parametrize("odds_ratio", [0.5, np.inf, np.nan, [1.2, -1], [], "high", None])
def test_bad_odds_ratios_are_rejected(odds_ratio):
    with pytest.raises(tc.DataError, match=r"odds_ratio.*1 or more"):
        tc.fit_effects(simulate(), **ROLES, penalty=0.05).sensitivity(odds_ratio)


def test_refitted_bounds_are_those_of_the_selected_regressors_without_a_penalty():
    data = simulate()[["y", "t", "x0"]]
    refitted, unpenalized = (
        tc.fit_effects(data, outcome="y", treatment="t", **options).sensitivity(1.5).ate()
        for options in ({"penalty": 1e-3, "refit": True}, {"penalty": 0})
    )
    np.testing.assert_allclose(refitted[["lower", "upper"]], unpenalized[["lower", "upper"]], atol=1e-5)


@pytest.mark.parametrize("method", ["calibrated", "likelihood", "likelihood-grouped"])
@pytest.mark.parametrize("arms", [2, 3])
def test_sharp_bounds_for_a_binary_outcome_are_the_closed_form_in_each_group(arms, method):
    """With one categorical covariate and no penalty, every probability is a group's weighted share."""
    data, rng, ratio = simulate(1500, 2, arms), np.random.default_rng(0), 3
    data["cell"] = np.digitize(data["x0"], [-0.9, 0, 0.9])
    data["y"] = rng.random(1500) < np.array([0.12, 0.4, 0.6, 0.88])[data["cell"]]
    data["w"] = rng.uniform(0.5, 2, 1500)
    options = {"covariates": "C(cell)", "sample_weights": "w", "clusters": np.arange(1500) // 5, "penalty": 0}
    bounds = tc.fit_effects(data, **ROLES, **options, method=method).sensitivity(ratio, sharp=True)

    size, events = (w.groupby([data["cell"], data["t"]]).sum().unstack() for w in (data["w"], data["w"] * data["y"]))
    m, others = events / size, size.rsub(size.sum(axis=1), axis=0)
    ends = {
        "lower": np.maximum(m / ratio, ratio * m - ratio + 1),
        "upper": np.minimum(ratio * m, 1 - (1 - m) / ratio),
    }
    for side, end in ends.items():
        expected = (events + others * end).sum() / data["w"].sum()
        assert bounds.means()[side].tolist() == pytest.approx(expected.tolist(), abs=1e-6)
    assert "sharp if the outcome model is right" in " ".join(repr(bounds).split())


def test_a_rows_own_outcome_does_not_determine_its_quantile():
    """Each arm has 21 events in 100 rows: above the threshold of 0.205, but below it once an event is left out."""
    t, ratio = np.arange(200) % 2, 1 / 0.205 - 1
    options = {"covariates": np.random.default_rng(0).normal(size=(200, 1)), "penalty": 1e3, "search": False}
    fit = tc.fit_effects(outcome=np.arange(200) < 42, treatment=t, **options)
    # The events then have the weight Λ in the mean model, and the other rows 1 / Λ.
    others = 1 - (1 - 0.21 * ratio / (0.21 * ratio + 0.79 / ratio)) / ratio
    assert fit.sensitivity(ratio, sharp=True).means()["upper"].tolist() == pytest.approx([(0.21 + others) / 2] * 2)


def test_sharp_bounds_are_narrower_and_need_a_binary_outcome():
    data = simulate(3000, 3)
    with pytest.raises(tc.DataError, match="0 and 1 only"):
        tc.fit_effects(data, **ROLES, penalty=0).sensitivity(2, sharp=True)
    fit = tc.fit_effects(data.assign(y=data["y"] > 0.5), **ROLES, penalty=0.005)
    linear, sharp = (fit.sensitivity(4, sharp=sharp).ate().iloc[0] for sharp in (False, True))
    assert linear["lower"] + 0.02 < sharp["lower"] < sharp["upper"] < linear["upper"] - 0.02
