"""Unequal limits, Rosenbaum's model, the bounds from weighting alone, and the worst-case weights."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy import optimize, special, stats
from support import codes, covariates, simulate, standardized

import torchcal as tc

ROLES = {"outcome": "y", "treatment": "t"}
SIDES = {"lower": -1, "upper": 1}


def worst_total(x, y, odds, limits, penalty, sign):
    """Solve the program (43) of Tan (2022) by HiGHS. `odds` are the rows' weights, divided by the sample's size."""
    moments, slack = x.T * odds, (limits[1] - limits[0]) * penalty
    program = optimize.linprog(
        -sign * odds * y,
        A_ub=np.r_[moments, -moments],
        b_ub=np.r_[moments.sum(1), -moments.sum(1)] + slack,
        A_eq=odds[None],
        b_eq=[odds.sum()],
        bounds=limits,
    )
    return -sign * program.fun


@pytest.mark.parametrize("method", ["calibrated", "likelihood", "balancing"])
@pytest.mark.parametrize(("lower", "penalty"), [(None, 0), (None, 0.02), (0.8, 0), (0.2, 0.02)])
@pytest.mark.parametrize("is_binary", [False, True])
def test_weighting_bounds_and_worst_case_weights_solve_the_linear_program(method, lower, penalty, is_binary):
    data, s = simulate(200), np.random.default_rng(0).uniform(0.5, 2, 200)
    data["y"] = 1.0 * (data["y"] > 0.5) if is_binary else data["y"]
    penalties = {"propensity": 0.05, "quantile": penalty, "outcome": 0.05}
    fit = tc.fit_effects(data, **ROLES, method=method, penalty=penalties, sample_weights=s)
    bounds, low = fit.sensitivity(2, lower=lower), lower or 0.5
    table, worst = bounds.means(estimator="ipw"), bounds.worst_case_weights()
    for t, limits in enumerate([(0.5, 1 / low), (low, 2)]):
        rows = data["t"].to_numpy() == t
        x, y, share = standardized(covariates(data), s)[rows], data["y"].to_numpy()[rows], s[rows] / s.sum()
        odds = share * (fit.weights().to_numpy()[rows] - 1)
        for side, sign in SIDES.items():
            total = worst_total(x, y, odds, limits, penalty, sign)
            assert table.loc[t, side] == pytest.approx((share @ y + total) / (share + odds).sum(), abs=1e-6)
            multiplier = worst[f"{side}_multiplier"].to_numpy()[rows]
            assert limits[0] - 1e-9 <= multiplier.min() and multiplier.max() <= limits[1] + 1e-9
            assert odds * multiplier @ y == pytest.approx(total, abs=1e-6)
            assert odds @ multiplier == pytest.approx(odds.sum(), abs=1e-7)
            assert np.abs(odds * (multiplier - 1) @ x).max() <= (limits[1] - limits[0]) * penalty + 1e-7
            np.testing.assert_allclose(share * worst[f"{side}_weight"][rows], share + odds * multiplier)


@pytest.mark.parametrize("lower", [0.8, 0.2])
def test_augmented_bounds_with_a_constant_mean_model_are_the_linear_programs(lower):
    fit = tc.fit_effects(simulate(200), **ROLES, penalty={"propensity": 0.05, "quantile": 0.02, "outcome": 1e3})
    bounds = fit.sensitivity(2, lower=lower)
    for table in bounds.ate, bounds.att:
        np.testing.assert_allclose(table()[[*SIDES]], table(estimator="ipw")[[*SIDES]], atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"among": 2},
        {"among": 0, "method": "likelihood"},
        {"method": "likelihood", "refit": True},
        {"missing_outcomes": "weight"},
        {"target": "overlap"},
        {"target": simulate(80, seed=1)},
        {"propensity": np.full((400, 3), 1 / 3)},
        {"features": tc.nn.Learned(folds=2, epochs=1), "penalty": 0.15},
    ],
)
def test_the_worst_case_weights_give_the_bounds_in_every_population(options):
    data, s = simulate(arms=3).set_axis(np.arange(400)[::-1]), np.random.default_rng(0).uniform(0.5, 2, 400)
    data = data.assign(y=data["y"].mask((np.arange(400) % 8 == 0) & ("missing_outcomes" in options)), s=s * (s > 0.55))
    if isinstance(options.get("target"), pd.DataFrame):
        options = {"target": options["target"].assign(s=1.0)}
    fit = tc.fit_effects(data, **ROLES, sample_weights="s", search=False, **{"penalty": 0.03} | options)
    bounds, among = fit.sensitivity([1, 1.5]), options.get("among")
    table, worst = bounds.means(among, estimator="ipw"), bounds.worst_case_weights(among)
    point = fit.means(among, estimator="ipw").tidy()
    np.testing.assert_allclose(
        table[["lower", "upper_se", "conf_low", "conf_high"]][:3],
        point[["estimate", "std_error", "conf_low", "conf_high"]],
    )
    assert worst.query("odds_ratio == 1")["upper_weight"].equals(fit.weights())
    for side in SIDES:
        weight = worst.query("odds_ratio == 1.5")[f"{side}_weight"] * data["s"]
        means = (weight * data["y"]).groupby(data["t"]).sum() / weight.groupby(data["t"]).sum()
        np.testing.assert_allclose(means, table[side][3:], atol=1e-6)


@pytest.mark.parametrize(("is_binary", "sharp"), [(False, False), (True, False), (True, True)])
def test_inverse_limits_give_the_usual_bounds(is_binary, sharp):
    data = simulate()
    fit = tc.fit_effects(data.assign(y=data["y"] > 0.5) if is_binary else data, **ROLES)
    usual, given = (fit.sensitivity(2.5, lower=lower, sharp=sharp) for lower in (None, 0.4))
    pd.testing.assert_frame_equal(given.ate(), usual.ate(), atol=1e-7)


def test_exchanging_the_arms_inverts_the_limits_and_a_limit_of_one_allows_no_confounding():
    data = simulate()
    fit, exchanged = (tc.fit_effects(frame, **ROLES, penalty=0.02) for frame in (data, data.eval("t = 1 - t")))
    bounds = fit.sensitivity(2, lower=0.8)
    expected = exchanged.sensitivity(1.25, lower=0.5).means()[[*SIDES]][::-1]
    np.testing.assert_allclose(bounds.means()[[*SIDES]], expected, atol=1e-6)
    assert "odds of t = 0 against t = 1 by any factor from 0.8" in " ".join(repr(bounds).split())
    for odds_ratio, lower in (2, 1), (1, 0.5):
        no_room = fit.sensitivity(odds_ratio, lower=lower)
        assert no_room.ate().loc[0, [*SIDES]].tolist() == [float(fit.ate().estimate)] * 2
        assert codes(no_room) == {"limit_of_one"}
    assert not bounds.warnings and not fit.sensitivity([1, 2], lower=0.8).warnings


@pytest.mark.parametrize("options", [{}, {"sharp": True}, {"model": "rosenbaum"}])
@pytest.mark.parametrize("method", ["calibrated", "likelihood-grouped"])
def test_bounds_warn_of_an_arm_with_no_events(options, method):
    data = simulate().eval("y = y > 1")
    for frame, expected in (data, set()), (data.eval("y = y & (t == 1)"), {"bounds_of_constant_outcome"}):
        bounds = tc.fit_effects(frame, **ROLES, method=method, penalty=0.02).sensitivity(3, **options)
        assert codes(bounds) == expected and all("t = 0" in warning for warning in bounds.warnings)


def grouped_binary_fit(arms):
    """Return a saturated fit, and functions of each group and arm: the risk, the events, and the other arms' size."""
    data, rng = simulate(1500, 2, arms), np.random.default_rng(0)
    data["cell"] = np.digitize(data["x0"], [-0.9, 0, 0.9])
    data["y"] = rng.random(1500) < np.array([0.08, 0.3, 0.62, 0.92])[data["cell"]]
    w = pd.Series(rng.uniform(0.5, 2, 1500))
    fit = tc.fit_effects(data, **ROLES, covariates="C(cell)", sample_weights=w, penalty=0)
    size, events = (v.groupby([data["cell"], data["t"]]).sum().unstack() / w.sum() for v in (w, w * data["y"]))
    return fit, events / size, events, size.rsub(size.sum(axis=1), axis=0)


@pytest.mark.parametrize("sharp", [False, True])
def test_unequal_limits_give_the_closed_form_for_a_binary_outcome(sharp):
    fit, risk, events, others = grouped_binary_fit(2)
    low, high = np.array([1 / 3, 0.7]), np.array([1 / 0.7, 3])
    ends = {
        "lower": np.maximum(low * risk, 1 - high * (1 - risk)),
        "upper": np.minimum(high * risk, 1 - low * (1 - risk)),
    }
    table = fit.sensitivity(3, lower=0.7, sharp=sharp).means()
    for side, end in ends.items():
        np.testing.assert_allclose(table[side], (events + others * end).sum(), atol=1e-6)


@pytest.mark.parametrize("arms", [2, 3])
def test_rosenbaums_bounds_multiply_the_odds_of_a_binary_outcome_by_gamma(arms):
    fit, risk, events, others = grouped_binary_fit(arms)
    table = fit.sensitivity(3, model="rosenbaum").means()
    for side, sign in SIDES.items():
        end = special.expit(special.logit(risk) + sign * np.log(3))
        np.testing.assert_allclose(table[side], (events + others * end).sum(), atol=1e-6)


@pytest.mark.parametrize("method", ["calibrated", "likelihood", "likelihood-grouped"])
def test_rosenbaums_bounds_match_the_closed_form_for_a_normal_outcome(method):
    fit = tc.fit_effects(simulate(20_000, 3), **ROLES, penalty=1e-4, method=method, search=False)
    bounds = fit.sensitivity([1 + 1e-9, 2, 6], model="rosenbaum")
    table, point = bounds.att().set_index("odds_ratio"), fit.att()
    for gamma in 2, 6:
        shift = optimize.brentq(lambda q, g=gamma: (g - 1) * (stats.norm.pdf(q) - q * stats.norm.sf(q)) - q, 0, 5)
        assert (table.loc[gamma, "upper"] - table.loc[gamma, "lower"]) / 2 == pytest.approx(shift, rel=0.02)
        for side, sign in SIDES.items():
            assert abs(table.loc[gamma, side] - 1 - sign * shift) < 3 * table.loc[gamma, f"{side}_se"]
    expected = [float(point.estimate), float(point.std_error)]
    assert table.iloc[0][["upper", "upper_se"]].tolist() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("penalty", [0, 0.03])
def test_the_expectile_regression_matches_cvxpy(penalty):
    data = simulate(300)
    fit = tc.fit_effects(data, **ROLES, among=1, penalty=penalty)
    controls = data["t"].to_numpy() == 0
    x, y = standardized(covariates(data))[controls], data["y"].to_numpy()[controls]
    odds = fit.weights().to_numpy()[controls]
    _, *sides = fit.sensitivity(4, model="rosenbaum")._bounds[0]
    for bound, level in zip(sides, (0.2, 0.8), strict=True):
        coef = cp.Variable(6)
        residual = y - coef[0] - x @ coef[1:]
        loss = odds @ (level * cp.square(cp.pos(residual)) + (1 - level) * cp.square(cp.neg(residual))) / 300
        cp.Problem(cp.Minimize(loss + penalty * cp.norm1(coef[1:]))).solve(solver=cp.CLARABEL)
        np.testing.assert_allclose(bound.models[0].coef[0], coef.value, atol=1e-5)


def test_rosenbaums_bounds_on_counts_are_linear_programs_in_a_saturated_model():
    """Within a group, the multipliers average 1 and lie between r and Γ r, for any r (Tan 2022, Lemma S1)."""
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=400)
    observed, y = rng.random(400) < 0.4 + 0.3 * x, rng.poisson(1 + 3 * x)
    fit = tc.fit_mean(outcome=np.where(observed, y, np.nan), covariates=x, penalty=0, family="poisson")
    bounds = fit.sensitivity(3, model="rosenbaum")
    for side, sign in SIDES.items():
        total = y[observed].sum()
        for level in 0, 1:
            values = y[observed & (x == level)]
            multiplier, r = cp.Variable(len(values)), cp.Variable()
            constraints = [multiplier >= r, multiplier <= 3 * r, cp.sum(multiplier) == len(values)]
            optimum = sign * cp.Problem(cp.Maximize(sign * values @ multiplier), constraints).solve()
            total += optimum / len(values) * np.sum(~observed & (x == level))
        assert bounds.mean().loc[0, side] == pytest.approx(total / 400, abs=1e-5)
        assert bounds.worst_case_weights()[f"{side}_weight"] @ y == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "estimator"), [({"lower": 0.8}, "augmented"), ({}, "ipw"), ({"model": "rosenbaum"}, "augmented")]
)
def test_sample_weights_count_as_repeated_rows_and_sparse_columns_as_dense_ones(options, estimator, monkeypatch):
    data = simulate()
    x, repeats = covariates(data) * (covariates(data) > 0.8), 1 + np.arange(400) % 3
    rows, call = np.repeat(np.arange(400), repeats), ROLES | {"penalty": 0.01, "variance": "plugin"}
    repeated = tc.fit_effects(data.iloc[rows], **call, covariates=x[rows], clusters=rows)
    monkeypatch.setattr("torchcal.data.regressors.nonzeros.MIN_SPARSE_ENTRIES", 0)
    x = scipy.sparse.hstack([scipy.sparse.csr_array(x), scipy.sparse.csr_array((400, 30))])
    weighted = tc.fit_effects(data, **call, covariates=x, sample_weights=repeats)
    assert weighted._study.designs[0].entries_per_row() < 20
    tables = (fit.sensitivity(2, **options).ate(estimator=estimator) for fit in (weighted, repeated))
    pd.testing.assert_frame_equal(*tables, atol=1e-3)


@pytest.mark.parametrize(
    ("odds_ratio", "options", "message"),
    [
        (0.8, {"lower": 2}, "odds_ratio=0.8 is the upper limit"),
        (0.8, {"lower": 0.5}, "odds_ratio=0.8 is the upper limit"),
        *[(2, {"lower": lower}, "above 0 and at most 1") for lower in (1.5, 3, 0, -1, np.nan, "low", [0.5], True)],
        (2, {"model": "Rosenbaum"}, "'rosenbaum'"),
        (2, {"model": "rosenbaum", "lower": 0.8}, "lower= belongs to the marginal model"),
        (2, {"model": "rosenbaum", "sharp": True}, "sharp=True belongs to the marginal model"),
    ],
)
def test_bad_limits_are_rejected(odds_ratio, options, message):
    with pytest.raises(tc.DataError, match=message):
        tc.fit_effects(simulate(), **ROLES, penalty=0.05).sensitivity(odds_ratio, **options)


def test_bad_estimators_are_rejected():
    bounds = tc.fit_effects(simulate(), **ROLES, penalty=0.05).sensitivity(2, model="rosenbaum")
    for estimator, message in ("ipw", "no such program"), ("regression", "'augmented'"):
        with pytest.raises(tc.DataError, match=message):
            bounds.ate(estimator=estimator)
