"""fit_survival, against its identities, the reference fits, and a plain implementation of the manual's formulas."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from matplotlib import pyplot
from scipy import optimize, stats
from support import SHARED, TIMES, assert_same, covariates, needs_shared, shared_data, simulate_times

import torchcal as tc
from torchcal.analyses.survival.imputation import impute
from torchcal.estimates.bands import plugin_risk_band

DATA = simulate_times().assign(w=np.random.default_rng(2).uniform(0.5, 2, 300), g=np.arange(300) // 3)
TIED = DATA.assign(time=np.floor(DATA["time"] * 20) / 20)
NAMES = ["x0", "x1", "x2"]
ENTRIES = json.loads((SHARED / "reference" / "survival.json").read_text()) if SHARED.is_dir() else []
COMPETING = {"status": "cause", "event": 1}


def fit(data=DATA, **options):
    return tc.fit_survival(data, **TIMES | {"covariates": NAMES, "penalty": 0.03, "search": False} | options)


def assert_same_risks_and_means(first, second, within=1e-4, unit=1):
    assert_same(first.risk(), second.risk(), within)
    assert_same(first.restricted_mean().contrast(np.eye(len(first.arms)) / unit), second.restricted_mean(), within)


@needs_shared
@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry["name"])
def test_reference_fits(entry):
    data = shared_data(entry["data"])
    if "join" in entry:
        data = data.join(shared_data(entry["join"])[["days", "death"]])
    data = data.query(entry["rows"]) if "rows" in entry else data
    for name, expression in entry.get("derived", {}).items():
        data = data.assign(**{name: data.eval(expression)})
    result, tolerance = tc.fit_survival(data, **entry["call"]), entry["tolerance"]
    for method, expected in (entry["expected"] | entry.get("if_logistic", {})).items():
        table, (estimate, std_error) = getattr(result, method)().tidy(), np.transpose(expected)
        assert (np.abs(table["estimate"] - estimate) < tolerance["estimate"] * std_error).all()
        assert (np.abs(table["std_error"] - std_error) < tolerance["std_error"] * std_error).all()


def product_limit(rows, weight):
    """Return the Aalen-Johansen risks of cause 1 by 0.5 and by 1, and the area under the Kaplan-Meier curve."""
    time, cause = torch.tensor(rows["time"].to_numpy()), torch.tensor(rows["cause"].to_numpy())
    event_times = time[(cause > 0) & (time <= 1)].unique()
    at, size = time == event_times[:, None], (time >= event_times[:, None]).double() @ weight
    curve = torch.cat([torch.ones(1), (1 - (at & (cause > 0)).double() @ weight / size).cumprod(0)])
    jumps = curve[:-1] * ((at & (cause == 1)).double() @ weight) / size
    widths = event_times.diff(prepend=torch.zeros(1), append=torch.ones(1))
    return torch.stack([jumps[event_times <= 0.5].sum(), jumps.sum(), widths @ curve])


@pytest.mark.parametrize(("data", "within"), [(TIED, 1e-7), (simulate_times(1_500).assign(w=1.0), 0.01)])
@pytest.mark.parametrize("weighted", [False, True])
def test_no_covariates_give_the_product_limit_estimates_and_their_jackknife(data, within, weighted):
    result = fit(data, **COMPETING, covariates=[], variance="plugin", sample_weights="w" if weighted else None)
    for arm, rows in data.groupby("t"):
        weight = torch.tensor(rows["w"].to_numpy() if weighted else np.ones(len(rows)))
        slopes = torch.autograd.functional.jacobian(lambda w, rows=rows: product_limit(rows, w), weight)
        table = pd.concat([result.risk().tidy(), result.restricted_mean().tidy()]).iloc[arm::2]
        std_errors = (slopes * weight).norm(dim=1).numpy()
        np.testing.assert_allclose(table["std_error"], std_errors, rtol=within)
        assert np.abs((table["estimate"] - product_limit(rows, weight).numpy()) / std_errors).max() < within


def test_no_covariates_give_greenwoods_standard_errors():
    risks = fit(TIED, covariates=[], variance="plugin").risk(1).tidy()
    for arm, rows in TIED.groupby("t"):
        events = rows[(rows["status"] == 1) & (rows["time"] <= 1)]["time"].value_counts()
        size = np.array([(rows["time"] >= event_time).sum() for event_time in events.index])
        survival = (1 - events / size).prod()
        std_error = survival * (events / size / (size - events)).sum() ** 0.5
        assert risks.iloc[arm][["estimate", "std_error"]].tolist() == pytest.approx([1 - survival, std_error], rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"sample_weights": "w", "clusters": "g"}, {"among": 1, "family": "gaussian"}])
def test_no_censoring_gives_fit_effects(options):
    data, among = DATA.assign(status=DATA["status"] | (DATA["time"] < 1)), options.get("among")
    result, call = fit(data, **options), {"treatment": "t", "covariates": NAMES, "penalty": 0.03, "search": False}
    assert not [name for name in result.models if name.startswith(("event", "censoring"))]
    for j, horizon in enumerate(result.horizons):
        plain = tc.fit_effects(data, outcome=(data["time"] <= horizon) * 1, **call, **options)
        assert_same(result.risk(horizon, among), plain.means(among))
        for keywords in ({}, {"sample": True}, {"estimator": "ipw"}):
            assert_same(result.att(**keywords).contrast(np.eye(2)[[j]]), plain.att(**keywords))
    plain = tc.fit_effects(data, outcome=data["time"].clip(upper=1), **call, **{"family": "binomial"} | options)
    assert_same(result.restricted_mean(among), plain.means(among))


def test_the_unit_of_time_and_the_order_of_the_rows_change_nothing():
    expected = fit(**COMPETING)
    assert_same_risks_and_means(fit(DATA.sample(frac=1, random_state=0), **COMPETING), expected)
    tuned = COMPETING | {"penalty": tc.CrossValidation(folds=2, n_lambdas=5)}
    assert_same_risks_and_means(
        fit(DATA.eval("time = time * 1e6"), horizons=[5e5, 1e6], **tuned), fit(**tuned), unit=1e6
    )


def test_integer_weights_count_as_copies():
    copies = 1 + np.arange(300) % 3
    weighted, repeated = fit(TIED, sample_weights=copies), fit(TIED.loc[TIED.index.repeat(copies)])
    torch.testing.assert_close(weighted.risk().estimate, repeated.risk().estimate, atol=1e-6, rtol=0)


def plain_hazards(x, event_indicators, at_risk):
    """Return Cox relative hazards. `at_risk[i, j]` says whether row j is at risk at row i's event or censoring."""

    def loss(coef):
        return (np.log(at_risk[event_indicators] @ np.exp(x @ coef)) - x[event_indicators] @ coef).sum()

    return np.exp(x @ optimize.minimize(loss, np.zeros(x.shape[1]), jac="3-point", tol=1e-9).x)


def plain_grouped_jump(hazards, has_event):
    """Return the jump of the baseline hazard that maximizes the likelihood of one time's events among those at risk."""

    def score(jump):
        return (hazards / np.expm1(jump * hazards))[has_event].sum() - hazards[~has_event].sum()

    return optimize.brentq(score, 1e-9, 50 / hazards.max(), xtol=1e-14)


def plain_imputation(rows, horizon, mean, grouped_hazards=None):
    """Impute the outcomes by the manual's backward recursion, one time point after another.

    `grouped_hazards` has the relative hazards of the three event types, if the times are on a coarse grid.
    """
    time, cause, x = rows["time"].to_numpy(), rows["cause"].to_numpy(), covariates(rows)
    event_indicators = np.array([(cause == 1) & (time <= 1), (cause == 2) & (time <= 1), (cause == 0) & (time < 1)])
    later, tied = time > time[:, None], time == time[:, None]
    hazards = (
        np.array([plain_hazards(x, event_indicators[j], later | tied & ((cause == 0) | (j < 2))) for j in range(3)])
        if grouped_hazards is None
        else grouped_hazards
    )
    weight, steps = np.ones(len(rows)), []
    for u in np.unique(time[time <= horizon]):
        for event_types, at_risk in ([0, 1], time >= u), ([2], (time > u) | (time == u) & (cause == 0)):
            counts = event_indicators[event_types] @ (1 * (time == u))
            if counts.sum() and (u < horizon or event_types != [2]):
                jumps = -np.log(1 - counts.sum() / at_risk.sum()) * counts / counts.sum()
                increments, before = (
                    hazards[event_types] * (jumps / hazards[event_types][:, at_risk].mean(1))[:, None],
                    weight,
                )
                if grouped_hazards is not None:
                    has_event = event_indicators[event_types].any(0) & (time == u)
                    increments *= plain_grouped_jump(increments.sum(0)[at_risk], has_event[at_risk])
                if event_types == [2]:
                    weight = np.where(at_risk, weight * np.exp(increments[0]) * (time > u), weight)
                steps.append((u, increments if event_types != [2] else None, before - weight))
    expected = np.full(len(rows), float(mean))
    imputed = weight * (time.clip(max=1) if mean else (cause == 1) & (time <= horizon))
    for u, increments, released in reversed(steps):
        imputed += expected * released
        if increments is not None:
            value = u if mean else increments[0] / increments.sum(0)
            expected = value + np.exp(-increments.sum(0)) * (expected - value)
    return imputed


@pytest.mark.parametrize(
    ("data", "within", "is_coarse"),
    [
        (DATA.assign(time=np.floor(DATA["time"] * 100) / 100), 1e-5, False),
        (DATA.assign(time=np.floor(DATA["time"] * 6) / 6), 1e-5, True),
        (simulate_times(600), 0.02, False),
    ],
    ids=["ties", "grid", "blocks"],
)
def test_the_imputed_outcomes_are_those_of_the_formulas(data, within, is_coarse):
    result = fit(data, **COMPETING, penalty=0)
    imputed = impute(result._fitter, result._follow_up, result._regressions, np.array(result.horizons))
    for arm, rows in data.groupby("t"):
        hazards = None
        if is_coarse:  # tests/optim/test_cox.py checks the coefficients.
            coef = result.coefficients().query("term != '(intercept)'").groupby("model")["coefficient"].agg(list)
            hazards = np.exp(
                [covariates(rows) @ coef[f"{name}[{arm}]"] for name in ("event", "competing", "censoring")]
            )
        expected = [plain_imputation(rows, *arguments, hazards) for arguments in ((0.5, False), (1, False), (1, True))]
        actual = torch.column_stack([imputed.risks, imputed.event_free_share])[rows.index.to_numpy().copy()].numpy()
        np.testing.assert_allclose(actual, np.transpose(expected), atol=within)
        assert actual.min() < 0 and actual.max() > 1


def test_terms_are_ordered_by_horizon_and_comparisons_need_a_single_horizon():
    result = fit(simulate_times(400, arms=3))
    assert list(result.risk().terms) == [f"{arm} by {h}" for h in (0.5, 1) for arm in range(3)]
    assert list(result.ate(reference=2).terms) == [f"{arm} - 2 by {h}" for h in (0.5, 1) for arm in range(2)]
    assert_same(result.risk(1), result.risk().contrast(np.eye(6)[3:]))
    assert_same(result.ate(), result.risk().contrast(np.kron(np.eye(2), [[-1, 1, 0], [-1, 0, 1]])))
    risks = result.risk(horizon=1)
    torch.testing.assert_close(risks.risk_ratio().estimate, risks.estimate[1:] / risks.estimate[0])
    assert len(result.restricted_mean().pairwise().terms) == 3
    for method in ("pairwise", "risk_ratio", "odds_ratio"):
        with pytest.raises(tc.DataError, match="horizon"):
            getattr(result.risk(), method)()
    with pytest.raises(tc.DataError, match=r"not fitted. Use one of \[0.5, 1.0\]"):
        result.risk(0.7)


def test_the_numbers_at_risk_count_the_rows_at_the_horizon():
    expected = [(TIED["time"] >= h).groupby(TIED["t"]).sum() for h in (0.5, 1)]
    np.testing.assert_array_equal(fit(TIED, sample_weights="w").at_risk(), expected)


def test_the_curves_pass_through_the_risks_in_a_band_that_is_wider_than_the_intervals():
    result = fit()
    curves, risks = result.curves(), result.risk().tidy()
    at_horizons = curves[curves["time"].isin(result.horizons)]
    np.testing.assert_allclose(at_horizons[["estimate", "std_error"]], risks[["estimate", "std_error"]])
    widths = (at_horizons["conf_high"] - at_horizons["conf_low"]) / (2 * at_horizons["std_error"])
    assert widths.between(2.6, stats.norm.isf(0.025 / len(curves)) + 0.1).all()
    assert (result.curves(level=0.5)["conf_high"] < curves["conf_high"]).all()
    between = curves["time"].iloc[10]
    assert_same(curves.iloc[10:12], fit(horizons=[between, 1]).risk(between), 0.02)


def test_the_band_has_a_width_before_an_arms_first_event():
    data = DATA.assign(time=DATA["time"] + 0.3 * DATA["t"])
    first = fit(data).curves().query("arm == 1").iloc[0]
    assert first["estimate"] == first["conf_low"] == 0 and 0.01 < first["conf_high"] < 0.1


def test_the_band_is_clopper_and_pearsons_with_no_covariates_or_censoring():
    curves = fit(DATA.assign(status=1), covariates=[], variance="plugin").curves()
    rows = DATA["t"].value_counts()[curves["arm"]].to_numpy()
    events = (curves["estimate"] * rows).round()
    below = stats.binom.cdf(events, rows, curves["conf_high"])
    above = stats.binom.sf(events - 1, rows, curves["conf_low"])[events > 0]
    assert 0.025 / len(curves) < below[0] < 0.005
    np.testing.assert_allclose(np.r_[below, above], below[0], rtol=0.1)


def test_an_event_in_a_row_of_low_weight_does_not_narrow_the_band():
    data = DATA.assign(time=DATA["time"] + 0.3 * DATA["t"])
    low_weight_row = data.index[data["t"] == 1][0]
    data.loc[low_weight_row, ["time", "status", "w"]] = 0, 1, 0.05
    with_event, without = (
        fit(rows, covariates=[], sample_weights="w").curves().query("arm == 1").iloc[0]
        for rows in (data, data.drop(low_weight_row))
    )
    assert with_event["estimate"] > without["estimate"] == 0
    assert with_event["conf_high"] == pytest.approx(without["conf_high"], rel=0.1)


def one_arm_band(risks, std_errors, size=10_000):
    """Return the plug-in variance's band for one arm whose estimates are independent."""
    scores = torch.tensor(risks) + torch.tensor(np.kron([[1.0], [-1.0]], np.diag(std_errors))) * len(risks) * 2**0.5
    return plugin_risk_band(tc.Estimates.from_scores(scores, variance="plugin"), np.array([size]), 0.95)


def test_the_band_stays_wide_at_a_time_whose_standard_error_is_far_below_the_others():
    usual, one_small_std_error = one_arm_band([0.2] * 3, [0.02] * 3), one_arm_band([0.2] * 3, [0.01, 0.02, 0.02])
    np.testing.assert_allclose(one_small_std_error["std_error"], [0.01, 0.02, 0.02])
    np.testing.assert_allclose(
        one_small_std_error[["conf_low", "conf_high"]], usual[["conf_low", "conf_high"]], rtol=1e-3
    )


@pytest.mark.parametrize("risk", [0.999, 1.0, 1.01])
def test_the_band_follows_the_standard_error_of_a_risk_near_one(risk):
    assert 0.88 < one_arm_band([risk], [0.02])["conf_low"].item() < 0.96


def test_the_plot_and_the_summary_show_the_numbers_at_risk():
    result = fit(DATA.assign(t=DATA["t"].map({0: "$5 a day", 1: r"$\bad$"})))
    ax = result.plot()
    ax.figure.canvas.draw()
    counts = {str((rows["time"] >= tick).sum()) for tick in ax.get_xticks() for _, rows in DATA.groupby("t")}
    assert len(counts) > 6 and counts <= {text.get_text() for text in ax.texts}
    np.testing.assert_allclose(ax.lines[1].get_ydata(), [0, 0, *sorted(result.curves()["estimate"][1::2])])
    pyplot.close("all")
    assert all(words in repr(result) for words in ("Risk differences", "Rows at risk", "rows censored", "Mean time"))


@pytest.mark.parametrize("data", [DATA, TIED], ids=["continuous", "tied"])
def test_the_crude_risks_are_aalen_and_johansens_with_their_variance(data):
    result = fit(data, **COMPETING, sample_weights="w", features=tc.nn.Learned(folds=2, epochs=1), penalty=0.5)
    for arm, rows in data.groupby("t"):
        weight = torch.tensor(rows["w"].to_numpy())
        slopes = torch.autograd.functional.jacobian(lambda w, rows=rows: product_limit(rows, w), weight)
        crude = result.crude()[[f"{arm} by 0.5", f"{arm} by 1"]]
        torch.testing.assert_close(crude.estimate, product_limit(rows, weight)[:2])
        torch.testing.assert_close(crude.std_error, (slopes * weight).norm(dim=1)[:2], rtol=0.01, atol=0)
    assert_same(result.crude(0.5), result.crude()[:2])


@pytest.mark.parametrize("among", [None, 1])
def test_an_earlier_restricted_mean_and_the_average_hazards_are_the_product_limits_without_covariates(among):
    result = fit(**COMPETING, covariates=[], horizons=[0.5, 1, 1.5], among=among)
    limits = torch.stack([product_limit(rows, torch.ones(len(rows)).double()) for _, rows in DATA.groupby("t")])
    torch.testing.assert_close(result.restricted_mean(among, horizon=1).estimate, limits[:, 2])
    torch.testing.assert_close(result.rate(1).estimate, limits[:, 1] / limits[:, 2])
    torch.testing.assert_close(result.risk_ratios().estimate[:2], limits[1, :2] / limits[0, :2])
    assert result.rate().terms == ("0", "1") and result.risk_ratios(1).terms[0] == "0 / 1 by 0.5"
    assert_same(result.rate(), result.rate(1.5))


def test_an_earlier_restricted_mean_is_that_of_a_fit_that_ends_there(tmp_path):
    uncensored = DATA.assign(status=1)
    result, shorter = fit(uncensored), fit(uncensored, horizons=[0.5])
    result.save(tmp_path / "fit.pt")
    for item in result, tc.load(tmp_path / "fit.pt"):
        pd.testing.assert_frame_equal(item.restricted_mean(horizon=0.5).tidy(), shorter.restricted_mean().tidy())
    with pytest.raises(tc.DataError, match=r"horizon=0\.7 was not fitted"):
        result.rate(0.7)


def test_the_risk_ratios_are_those_of_each_horizon_and_are_in_the_summary():
    result = fit(DATA.rename(columns={"time": "years"}), time="years")
    expected = pd.concat([result.risk(horizon).risk_ratio().tidy() for horizon in result.horizons])
    np.testing.assert_allclose(result.risk_ratios().tidy(), expected)
    assert result._tables()["Risk ratios"].index.tolist() == [f"t = 1 vs 0, at {h} years" for h in (0.5, 1)]
    early = fit(horizons=[1e-9, 1])
    assert "Risk ratios" not in str(early)
    with pytest.raises(tc.DataError, match="no risk by 1e-09"):
        early.risk_ratios()


def test_the_e_value_of_a_ratio_of_hazards_converts_it_unless_the_event_is_rare():
    ratio = fit().rate().risk_ratio()
    value = float(ratio.estimate)
    converted = (1 - 0.5 ** np.sqrt(value)) / (1 - 0.5 ** np.sqrt(1 / value))
    assert ratio.e_value().iloc[0, :2].tolist() == pytest.approx([value, converted])
    assert ratio.e_value(rare=True)["E-value"].item() == pytest.approx((1 + np.sqrt(1 - value)) / value)
    with pytest.raises(tc.DataError, match="ratios of one kind"):
        tc.stack([ratio, fit().risk_ratios()]).e_value()


def test_an_average_hazard_has_the_delta_methods_error_and_no_negative_limit():
    result = fit(horizons=[1e-9, 1])
    assert_same(result.rate(), result.risk(1) / result.restricted_mean())
    table = result.rate(1e-9).tidy()
    assert (table["conf_low"].abs() < 1e-6 * table["conf_high"]).all()


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (["alive", "dead", "moved"], {"censored": "alive", "event": "dead"}),
        ([1, 0, 2], {"censored": 1, "event": 0}),
        ([1, 2, 3], {"censored": [1], "event": 2}),
    ],
)
def test_censored_names_the_status_of_the_censored_rows(labels, options):
    result = fit(DATA.assign(CNSR=np.array(labels)[DATA["cause"]]), status="CNSR", **options)
    assert_same_risks_and_means(result, fit(**COMPETING))
    assert not result.warnings


def test_censored_takes_several_levels_and_names_an_unknown_one():
    data = DATA.assign(status=np.array(["alive", "dead", "lost"])[DATA["cause"]])
    assert_same_risks_and_means(fit(data, censored=np.array(["alive", "lost"])), fit(status=DATA["cause"] == 1))
    with pytest.raises(tc.DataError, match=r"censored='Alive' is not a level of the status 'status'.*mean 'alive'"):
        fit(data, censored="Alive")
    with pytest.raises(tc.DataError, match="all are censored"):
        fit(data, censored=["alive", "lost", "dead"])


def test_the_plots_on_three_scales_agree_and_a_risk_never_falls():
    data = simulate_times(100, 12)
    result = fit(data, covariates=None, penalty={"propensity": 0.3, "hazard": 0.1, "outcome": 0.003})
    assert (result.curves().groupby("arm")["estimate"].diff() < 0).any()
    risk, survival, difference = (result.plot(scale=scale, crude=True) for scale in ("risk", "survival", "difference"))
    curves = np.array([line.get_ydata() for line in risk.lines])
    assert len(curves) == 4 and (np.diff(curves) > -1e-12).all()
    np.testing.assert_allclose([line.get_ydata() for line in survival.lines], 1 - curves)
    ends = [line.get_ydata()[-1] for line in difference.lines[:2]]
    assert ends == pytest.approx([float(result.ate().estimate[1]), float(result.crude(1).pairwise().estimate)])
    first_event = data.query("status == 1")["time"].min()
    assert risk.collections[0].get_paths()[0].vertices[:, 0].min() == first_event
    pyplot.close("all")


def test_sparse_and_dense_covariates_give_the_same_results(monkeypatch):
    monkeypatch.setattr("torchcal.data.regressors.nonzeros.MIN_SPARSE_ENTRIES", 0)
    x = np.c_[covariates(DATA) > 1, np.random.default_rng(0).random((300, 40)) < 0.04] * 1.0
    result = fit(covariates=scipy.sparse.csr_array(x), penalty=0.1)
    assert "Sparse" in type(result._study.full_sample.regressors.design).__name__
    assert_same_risks_and_means(result, fit(covariates=x, penalty=0.1))


def test_float32_agrees_with_float64():
    assert_same_risks_and_means(fit(dtype=torch.float32, **COMPETING), fit(**COMPETING), 0.01)


def test_a_linear_regression_replaces_a_logistic_regression_that_has_no_minimum():
    data = simulate_times(200, 25)
    call = {"covariates": covariates(data), "horizons": [0.1, 1], "penalty": {"hazard": 0.1, "outcome": 0}}
    result = fit(data, **call, propensity=0.5)
    assert "a linear one took its place: by 0.1" in repr(result)
    assert_same(result.risk(0.1), fit(data, **call, propensity=0.5, family="gaussian").risk(0.1))


def test_the_bias_check_finds_a_missing_term_and_the_term_search_adds_it():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1_500, 2))
    nonlinearity = np.abs(x[:, 0]) - 0.8
    event, censoring = rng.exponential(size=1_500) / np.exp(1.5 * nonlinearity), rng.exponential(3, 1_500)
    call = {
        "time": event.clip(max=censoring),
        "status": event < censoring,
        "treatment": 1.5 * nonlinearity > rng.logistic(size=1_500),
    }
    with pytest.warns(tc.BiasWarning, match="too (high|low).*x0"):
        plain = tc.fit_survival(**call, covariates=x, horizons=1)
    result = tc.fit_survival(**call, covariates=x, horizons=1, search=True)
    assert plain.ate().tidy()["statistic"].item() > 4 and abs(result.ate().tidy()["statistic"].item()) < 2
    assert not result.warnings
    assert result.coefficients().query("model == 'event[True]'")["term"].str.contains("x0 |score").any()


def test_the_path_ends_near_the_fit():
    result = fit(penalty={"propensity": tc.CrossValidation(folds=2, n_lambdas=3), "hazard": 0.03, "outcome": 0.03})
    differences = (result.path().xs("1 - 0 by 1", level="term")["estimate"] - float(result.ate().estimate[1])).abs()
    assert differences.min() < 1e-5 and differences.max() > 0.01


# The grid of penalties stays close to λ_max, so the lasso selects almost no regressors.
STRONG_PENALTY = {"outcome": tc.CrossValidation(n_lambdas=2, min_ratio=0.99)}


def slopes(result, model):
    table = result.coefficients().query("model == @model").set_index("term")
    return table["coefficient"].reindex(NAMES, fill_value=0).to_numpy()


def test_strong_regressors_of_the_cox_models_are_unpenalized_with_a_tuned_penalty_but_not_a_fixed_one():
    data, fixed_penalty = simulate_times(1_000), {"outcome": 10.0}
    tuned, fixed = (fit(data, penalty=penalty, propensity=0.5) for penalty in (STRONG_PENALTY, fixed_penalty))
    unpenalized = fit(data, penalty=fixed_penalty, propensity=0.5, unpenalized=["x0", "x1"])
    for model in ("outcome[0, by 0.5]", "outcome[1, in mean time to 1]"):
        assert not slopes(fixed, model).any() and (np.abs(slopes(tuned, model)[:2]) > 0.2).all()
        np.testing.assert_allclose(slopes(tuned, model), slopes(unpenalized, model), atol=0.01)


def test_a_tuned_cox_model_leaves_its_strong_regressors_unpenalized():
    data = simulate_times(1_000)
    tuned = fit(data, penalty={"hazard": tc.CrossValidation(n_lambdas=2, min_ratio=0.2), "outcome": 0.03})
    for model, strong in {"event[0]": ["x0", "x1"], "censoring[1]": ["x0"]}.items():
        penalty = {"hazard": tuned.penalties().loc[model, "penalty"], "outcome": 0.03}
        unpenalized, shrunk = (fit(data, penalty=penalty, **options) for options in ({"unpenalized": strong}, {}))
        np.testing.assert_allclose(slopes(tuned, model), slopes(unpenalized, model), atol=1e-5)
        assert slopes(shrunk, model)[0] < 0.9 * slopes(tuned, model)[0]


def test_a_horizon_with_few_events_leaves_only_the_strongest_regressor_unpenalized():
    data = simulate_times(1_000)
    eighth = data.query("status == 1").groupby("t")["time"].nsmallest(8).max()
    result = fit(data, penalty=STRONG_PENALTY, propensity=0.5, horizons=[eighth, 1])
    first, *others = np.abs(slopes(result, f"outcome[0, by {eighth:.10g}]"))
    assert first > 0.1 and max(others) < 0.02


def test_a_strong_regressor_that_separates_a_horizons_events_is_penalized_after_all():
    data = simulate_times(600).eval("x0 = 1.0 * (x0 > 0)").eval("time = time + 0.5 * (1 - x0)")
    result = fit(data, penalty=STRONG_PENALTY, horizons=[0.4, 1])
    assert "linear one" not in repr(result) and "predictions were penalized" not in " ".join(result.warnings)
    assert abs(slopes(result, "outcome[0, by 0.4]")[0]) < 0.1 and slopes(result, "outcome[0, by 1]")[0] > 1


@pytest.mark.parametrize("censoring_slope", [1.5, None], ids=["both right", "wrong censoring model"])
def test_times_on_a_coarse_grid_give_the_true_risk(censoring_slope):
    # Breslow's method is off by 0.02 or more here.
    rng, n = np.random.default_rng(0), 40_000
    x, arm = rng.normal(size=n), np.arange(n) % 8 > 0
    event = np.ceil(rng.exponential(2 * np.exp(-1.5 * x)))
    censoring = np.ceil(rng.exponential(2 * np.exp(-censoring_slope * x if censoring_slope else 1 - 2.0 * (x > 0))))
    data = pd.DataFrame({"x0": x, "t": arm, "time": np.minimum(event, censoring), "status": event <= censoring})
    risk = fit(data, covariates=["x0"], horizons=2, penalty=0).risk()[1]
    assert abs(float(risk.estimate) - (event <= 2).mean()) < 2 * float(risk.std_error) < 0.01
