"""Estimates, summaries, diagnostics, plots, subgroups and tables."""

import maketables
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from scipy import stats
from support import assert_same, covariates, simulate, simulate_instrument, with_normal_intervals

import torchcal as tc

ROLES = {"outcome": "y", "treatment": "t"}


@pytest.fixture(scope="module")
def fit():
    return tc.fit_effects(simulate(n=900, arms=3).eval("y = y > 1"), **ROLES)


def test_tidy_has_the_standard_errors_intervals_and_p_values(fit):
    ate = with_normal_intervals(fit.ate())
    table = ate.tidy(level=0.9)
    assert list(table.columns) == ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    assert table.index.name == "term" and ate.influence.shape == (900, 2)
    np.testing.assert_allclose(table["std_error"], ate.influence.std(0, correction=0) / 30)
    np.testing.assert_allclose(
        table[["conf_low", "conf_high"]].T, stats.norm.interval(0.9, ate.estimate, ate.std_error)
    )
    np.testing.assert_allclose(table["p_value"], stats.chi2.sf(table["statistic"] ** 2, 1))
    with pytest.raises(tc.DataError, match="level=95"):
        ate.confint(level=95)


def test_contrasts(fit):
    means = fit.means()
    assert means.pairwise().terms == ("1 - 0", "2 - 0", "2 - 1")
    contrast = means.contrast({2: 0.5, 1: 0.5, 0: -1})
    assert contrast.terms == ("0.5*1 + 0.5*2 - 0",)
    assert_same(contrast, fit.ate().transform(torch.mean), 1e-10)
    assert_same(means.pairwise().contrast([0, 0, 1]), fit.ate(1).contrast([0, 1]), 1e-10)
    with pytest.raises(tc.DataError, match="torch operations"):
        means.transform(lambda m: torch.tensor([m[0].item()]))


def test_ratios_have_intervals_on_the_log_scale(fit):
    means = with_normal_intervals(fit.means())
    (a, b), covariance = means.estimate[:2].numpy(), means.vcov()[:2, :2].numpy()
    for ratios, value, slopes in (
        (means.risk_ratio(), b / a, np.array([-1 / a, 1 / b])),
        (means.odds_ratio(), b / (1 - b) * (1 - a) / a, np.array([-1 / a / (1 - a), 1 / b / (1 - b)])),
    ):
        std_error, row = np.sqrt(slopes @ covariance @ slopes), ratios.tidy().loc["1 / 0"]
        limits = np.exp(stats.norm.interval(0.95, np.log(value), std_error))
        assert row.drop("p_value").tolist() == pytest.approx(
            [value, value * std_error, np.log(value) / std_error, *limits]
        )
    with pytest.raises(tc.DataError, match="positive means"):
        fit.ate(2).risk_ratio()


def test_the_joint_test_and_simultaneous_intervals(fit):
    ate = with_normal_intervals(fit.ate())
    statistic = float(ate.estimate @ ate.vcov().inverse() @ ate.estimate)
    assert with_normal_intervals(fit.means()).pairwise().joint_test() == pytest.approx(
        (statistic, 2, stats.chi2.sf(statistic, 2))
    )
    low, high = (ate.confint(joint=True).T - ate.estimate).numpy()
    assert stats.multivariate_normal(cov=ate.vcov()).cdf(high, lower_limit=low) == pytest.approx(0.95, abs=0.001)


def test_balance_and_weight_summaries_match_their_formulas():
    data = simulate()
    fit = tc.fit_effects(data, **ROLES)
    x, treated, weights = covariates(data), data["t"] == 1, fit.weights()
    np.testing.assert_allclose(fit.balance().tidy().loc[1, "before"], (x[treated].mean(0) - x.mean(0)) / x.std(0))
    row = fit.balance().summary().loc[1]
    assert row["relative_variance"] == pytest.approx(weights[treated].var() / weights[treated].mean() ** 2)
    assert row["effective_n"] == pytest.approx(weights[treated].sum() ** 2 / (weights[treated] ** 2).sum())
    assert row["max_after"] == pytest.approx(fit.penalties().loc["propensity[1]", "penalty"], rel=1e-5)
    after = (np.average(x[~treated], axis=0, weights=fit.weights(1)[~treated]) - x[treated].mean(0)) / x.std(0)
    np.testing.assert_allclose(fit.balance(1).tidy().loc[0, "after"], after)


def test_coefficients_are_in_the_users_units():
    data = simulate().eval("x0 = 100 * x0 + 7")
    table = tc.fit_effects(data, **ROLES, penalty=0, method="likelihood").coefficients().query("model == 'outcome[1]'")
    treated = data[data["t"] == 1]
    np.testing.assert_allclose(
        table["coefficient"],
        np.linalg.lstsq(np.c_[np.ones(len(treated)), covariates(treated)], treated["y"])[0],
        rtol=1e-5,
    )
    assert table["term"].tolist() == ["(intercept)", "x0", "x1", "x2", "x3", "x4"]


def test_the_summary_fits_one_screen_and_escapes_labels():
    data = simulate().rename(columns={"y": "<i>y"})
    fit = tc.fit_effects(data.assign(t=data["t"].map({0: "<b>", 1: "a&b"})), outcome="<i>y", treatment="t")
    text = repr(fit)
    assert all(word in text for word in ("t = a&b vs <b>", "effective_n", "max_before", "max_after", "smd_after"))
    assert len(text.splitlines()) < 35 and max(map(len, text.splitlines())) <= 100
    for result in (fit, fit.ate(), fit.balance(), fit.sensitivity(1.2)):
        html = result._repr_html_()
        assert "&lt;b&gt;" in html and "<b>" not in html and "<i>" not in html


def test_warnings_are_given_and_kept():
    data = simulate()
    with pytest.warns(tc.TuningWarning, match="grid's smallest") as caught:
        fit = tc.fit_effects(data, **ROLES, penalty=tc.CrossValidation(n_lambdas=2, min_ratio=0.9))
    assert caught[0].filename == __file__ and "Warning: The best penalty" in repr(fit)
    with pytest.warns(tc.OverlapWarning, match=r"Extreme weights.*arm 1"):
        tc.fit_effects(data, **ROLES, propensity=np.where(data.index == data["t"].idxmax(), 0.002, 0.5))
    with pytest.warns(tc.OverlapWarning, match="a propensity score near 0 for another arm"):
        tc.fit_effects(data.eval("rare = (t == 0) & (x4 > 1.5)"), **ROLES, method="likelihood", penalty=0)
    assert not tc.fit_effects(data, **ROLES, penalty=0.02).warnings


def test_plots_take_and_return_axes():
    data = simulate(p=40, arms=3).rename(columns={"x0": "cost in $ and $^_"})
    fit = tc.fit_effects(data, **ROLES)
    draws = [fit.balance().plot, fit.plot_weights, fit.plot_overlap, fit.plot_cv, fit.plot_path]
    draws += [
        fit.ate().plot,
        fit.ate().plot_influence,
        tc.fit_effects(data, **ROLES, penalty=0.1).sensitivity(1.5).plot,
    ]
    for draw in draws:
        figure, ax = pyplot.subplots()
        assert draw(ax) is ax and ax.has_data() and ax.get_xlabel()
        figure.canvas.draw()
    labels = [label.get_text() for label in fit.balance().plot().get_yticklabels()]
    assert len(labels) == 26 and labels[-1] == "worst of the other 15"
    pyplot.close("all")
    with pytest.raises(tc.DataError, match=r"outcome\[1\]"):
        fit.plot_cv(model="outcome")


def test_subgroups_have_their_own_fits_and_a_test():
    data = simulate(n=800).assign(sex=["f", "m"] * 400, w=[1, 3, 2, 2] * 200)
    data["y"] += data["t"] * (data["sex"] == "m")
    result = tc.fit_subgroups(data, by="sex", **ROLES, sample_weights="w")
    separate = [
        tc.fit_effects(rows.drop(columns="sex"), **ROLES, sample_weights="w").ate() for _, rows in data.groupby("sex")
    ]
    assert result.ate().terms == ("f: 1 - 0", "m: 1 - 0")
    for weights, group_estimates in zip(np.eye(2), separate, strict=True):
        assert_same(result.ate().contrast(weights), group_estimates, 1e-8)
    statistic = (separate[1].estimate - separate[0].estimate) ** 2 / sum(ate.std_error**2 for ate in separate)
    assert result.difference_test().statistic == pytest.approx(float(statistic))
    assert "Test of equal effects" in repr(result)
    with pytest.raises(tc.DataError, match=r"In the group where 'sex' is 'f': No row is in arm 1"):
        tc.fit_subgroups(data.eval("t = t * (sex == 'm')"), by="sex", **ROLES)


def test_subgroups_must_agree_on_their_arms_and_their_event():
    data = simulate(arms=3).assign(g=np.arange(400) % 2)
    roles = {"by": "g", "outcome": "y", "treatment": "t"}
    with pytest.raises(tc.DataError, match=r"In the group where 'g' is 1: No row is in arm 2"):
        tc.fit_subgroups(data.query("g == 0 or t < 2"), **roles)
    data["y"] = np.where(data["y"] > 1, "b", np.where(data["g"] == 0, "a", "c"))
    with pytest.raises(tc.DataError, match="has 3 levels of text"):
        tc.fit_subgroups(data, **roles)


def test_subgroups_covary_through_shared_clusters():
    data = simulate(n=200)
    twins = pd.concat([data.assign(twin="a"), data.assign(twin="b")])
    result = tc.fit_subgroups(twins, by="twin", **ROLES, clusters=twins.index)
    assert float(result.differences().std_error) < 1e-7 < float(result.ate().std_error[0])


def test_fits_and_estimates_work_in_maketables(fit):
    late = tc.fit_late(simulate_instrument(), **ROLES, instrument="z")
    table = maketables.ETable([fit, fit.att(), late], coef_fmt="b:.3f \n (se:.3f)").df
    cells = " ".join(table.to_numpy().ravel())
    assert f"{fit.ate().estimate[0]:.3f}" in cells and f"{late.late().std_error[0]:.3f}" in cells and "900" in cells


def test_aipw_scores_accept_predictions_from_any_model():
    data = simulate(arms=3)
    fit = tc.fit_effects(data, **ROLES, method="likelihood", variance="plugin")
    x, y, t = torch.tensor(covariates(data)), torch.tensor(data["y"].to_numpy()), torch.tensor(data["t"].to_numpy())
    propensity = fit.models["propensity"].probabilities(x)
    means = torch.cat([fit.models[f"outcome[{k}]"].mean(x) for k in range(3)], 1)
    assert_same(tc.Estimates.from_scores(tc.aipw_scores(y, t, propensity, means)), fit.means(), 1e-8)
    torch.testing.assert_close(
        tc.aipw_scores(y, t, 0.9995 * propensity, means), tc.aipw_scores(y, t, propensity, means)
    )
    assert_same(
        tc.Estimates.from_scores(tc.aipw_scores(y, t, propensity, means, among=1), denominator=t == 1),
        fit.means(1),
        1e-8,
    )
    inputs = (y[:9].requires_grad_(), propensity[:9].detach().requires_grad_(), means[:9].detach().requires_grad_())
    assert torch.autograd.gradcheck(lambda y, propensity, means: tc.aipw_scores(y, t[:9], propensity, means), inputs)
    with pytest.raises(tc.DataError, match="strictly between"):
        tc.aipw_scores(y, t, propensity.round(), means)


def test_late_scores_accept_predictions_from_any_model():
    data = simulate_instrument()
    fit = tc.fit_late(data, **ROLES, instrument="z", method="likelihood", variance="plugin")
    x, models = torch.tensor(covariates(data)), fit.models
    uptake = torch.cat([models[f"treatment[{z}]"].mean(x) for z in (0, 1)], 1)
    means = torch.cat([models[f"outcome[{z}, t={d}]"].mean(x) for z in (0, 1) for d in (0, 1)], 1).view(-1, 2, 2)
    columns = (torch.tensor(data[name].to_numpy()) for name in "ytz")
    scores, compliers = tc.late_scores(*columns, models["propensity"].probabilities(x)[:, 1], uptake, means)
    assert scores.requires_grad
    assert_same(tc.Estimates.from_scores(scores, denominator=compliers), fit.means(), 1e-8)


def test_a_fit_for_one_arm_reports_effects_in_that_arm():
    data = simulate(n=800).assign(sex=["f", "m"] * 400)
    result = tc.fit_subgroups(data, by="sex", **ROLES, among=1)
    for position, fit in enumerate(result.fits.values()):
        assert "Effects in arm 1" in repr(fit)
        assert_same(result.att().contrast(np.eye(2)[position]), fit.att(), 1e-8)
        assert_same(result.means(1).contrast(np.eye(4)[2 * position : 2 * position + 2]), fit.means(1), 1e-8)
    assert_same(result.differences(), result.att().pairwise(), 1e-8)


def test_scores_with_clusters_and_a_transform_that_returns_a_list():
    scores = torch.randn(50, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    doubled = tc.Estimates.from_scores(scores.repeat(2, 1), clusters=[f"unit {i % 50}" for i in range(100)])
    assert_same(doubled.transform(lambda m: [m[1], m[0]]), tc.Estimates.from_scores(scores.flip(1)), 1e-8)


def test_the_largest_difference_is_that_of_the_worst_arm():
    fit = tc.fit_effects(simulate(n=1_000, arms=5), **ROLES, penalty=0.05)
    assert fit.balance().max_before == fit.balance().summary()["max_before"].max()


def test_escape_latex_keeps_users_text_as_text_in_a_table():
    data = simulate(200).rename(columns={"y": "cost_$"})
    data["t"] = np.where(data["t"], "low_dose 5%", "a&b: [C(x)]")
    fit = tc.fit_effects(data, outcome="cost_$", treatment="t", penalty=0.1, search=False)
    table = maketables.ETable([tc.escape_latex(fit), tc.escape_latex(fit.means())]).make(type="tex")
    row = next(line for line in table.splitlines() if " - " in line)
    assert row.startswith(r"low\_dose 5\% - a\&b\symbol{58} \symbol{91}C{}(x)\symbol{93} & ")
    assert f"{fit.ate().estimate[0]:.3f}" in row and r"cost\_\$" in table and "5%" not in table
    assert tc.escape_latex("a\\b^~") == r"a\textbackslash{}b\textasciicircum{}\textasciitilde{}"
    with pytest.raises(tc.DataError, match="to_latex"):
        tc.escape_latex(fit.ate().tidy())


def test_arms_may_be_labelled_by_tuples():
    data = simulate(200)
    arms = [(0, "x"), (1, "x")]
    fit = tc.fit_effects(data.assign(t=[arms[t] for t in data["t"]]), **ROLES, penalty=0.1, search=False)
    assert list(fit.balance().summary().index) == list(fit.predict(data).columns) == arms and "(1, 'x')" in str(fit)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"outcome": ["y", "x0"]}, "outcome takes one column.*torchcal.stack"),
        ({"treatment": ["t", "x0"]}, r"treatment takes one column.*ngroup\(\)"),
        ({"predictions": {"propensity": torch.nn.Linear(5, 1)}}, r"not a model \(Linear\).*cross_val_predict"),
        ({"propensity": torch.nn.Sequential()}, r"not a model \(Sequential\).*predictions="),
    ],
)
def test_a_list_of_columns_or_a_model_in_place_of_a_column_is_named(options, words):
    with pytest.raises(tc.DataError, match=words):
        tc.fit_effects(simulate(200), **ROLES | options)
