"""What a paper prints: standardized mean differences, Table 1, crude means, E-values, and their export."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from matplotlib import pyplot
from simulated_device import simulated
from support import assert_same, codes, message, needs_shared, shared_data, simulate, simulate_instrument

import torchcal as tc

RNG = np.random.default_rng(0)
NAMES = ["x0", "age", "smoker", "site"]
CASES = [(arms, among, weights) for arms in (2, 3) for among in (None, 0, arms - 1) for weights in (None, "w")]
STAGES = ["Before weighting", "After weighting"]


def cohort(arms=2, n=600):
    data, rng = simulate(n, 3, arms), np.random.default_rng(1)
    data = data.assign(age=50 + 10 * data["x1"] * (1 + data["t"] / 2), smoker=(data["x0"] + data["x2"] > 1) * 1)
    return data.assign(site=rng.choice(list("abc"), n), w=rng.uniform(0.3, 3, n), died=(data["y"] > 1.5) * 1)


def fit(data, **options):
    call = {"outcome": "y", "treatment": "t", "covariates": NAMES, "penalty": 0.06, "search": False}
    return tc.fit_effects(data, **call | options)


def mean_and_variance(values, weight):
    seen = values.notna()
    return np.average(values[seen], weights=weight[seen]), np.cov(values[seen], aweights=weight[seen]).item()


def plain_smd(data, values, weights, among):
    """The differences of the pairs of arms under `weights`, whose first is the sample weights."""
    arms = [data["t"] == arm for arm in sorted(set(data["t"]))]
    means = [mean_and_variance(values[arm], weights[-1][arm])[0] for arm in arms]
    variances = [mean_and_variance(values[arm], weights[0][arm])[1] for arm in arms]
    pairs = [(arm, 0) for arm in range(1, len(arms))]
    if among is not None and len(arms) > 2:
        pairs = [(among, arm) for arm in range(len(arms)) if arm != among]
    scales = [(variances[a] + variances[b]) / 2 if among is None else variances[among] for a, b in pairs]
    return [(means[a] - means[b]) / scale**0.5 for (a, b), scale in zip(pairs, scales, strict=True)]


def numbers(cell):
    return [float(number.replace(",", "")) for number in re.findall(r"-?[\d,.]+", cell)]


def assert_describes(table, data, columns, sample_weight, weight, among=None):
    """Check every cell of Table 1, given each row's values by its label, up to the cell's rounding."""
    assert table.index.tolist() == [("N", "rows"), ("N", "effective"), *columns]
    n_arms = data["t"].nunique()
    for stage, w in zip(STAGES, [sample_weight, sample_weight * weight], strict=True):
        for arm in range(n_arms):
            rows, cells = data["t"] == arm, table[stage, f"t = {arm}"]
            assert numbers(cells["N", "rows"]) == [rows.sum()]
            assert numbers(cells["N", "effective"]) == [round(w[rows].sum() ** 2 / (w[rows] ** 2).sum())]
            for label, values in columns.items():
                mean, variance = mean_and_variance(values[rows], w[rows])
                if label[1] == "mean (SD)":
                    assert numbers(cells[label]) == pytest.approx([mean, variance**0.5], abs=0.008 * variance**0.5)
                else:
                    count = values[rows].sum() if stage == STAGES[0] else (values * w)[rows].sum() / w[rows].mean()
                    assert cells[label] == f"{count:.0f} ({mean:.1%})"
        for label, values in columns.items():
            shown = table[stage].loc[label].iloc[n_arms:].astype(float).tolist()
            assert shown == pytest.approx(plain_smd(data, values, [sample_weight, w], among), abs=6e-4)


def table_rows(data):
    rows = {("x0", "mean (SD)"): data["x0"], ("age", "mean (SD)"): data["age"], ("smoker", "1"): data["smoker"]}
    return rows | {("site", level): (data["site"] == level) * 1 for level in "abc"}


@pytest.mark.parametrize(("arms", "among", "weights"), CASES)
def test_the_differences_between_arms_and_table_one_equal_plain_computations(arms, among, weights):
    data = cohort(arms)
    sample_weight = data["w"] ** (weights is not None)
    fitted_for_it = fit(data, among=among, sample_weights=weights)
    for result, argument in (fitted_for_it, None), (fit(data, sample_weights=weights), among):
        weight, balance = result.weights(argument), result.balance(argument, versus="arms").tidy()
        for term, values in zip(balance.index.unique("term"), table_rows(data).values(), strict=True):
            for stage, w in {"before": sample_weight, "after": sample_weight * weight}.items():
                expected = plain_smd(data, values, [sample_weight, w], among)
                assert balance[stage].xs(term, level="term").tolist() == pytest.approx(expected, abs=1e-9)
        assert_describes(result.table_one(argument), data, table_rows(data), sample_weight, weight, among)
        reference = among if arms > 2 and among is not None else 0
        assert balance.index.unique("arm").tolist() == [arm for arm in range(arms) if arm != reference]


@pytest.mark.parametrize(
    "options",
    [
        {"covariates": "x0 + bs(age, df=4) + smoker * site"},
        {"features": tc.nn.Interactions()},
        {"features": torch.nn.Tanh(), "feature_inputs": ["x2"]},
        {"features": tc.nn.Learned(folds=2, epochs=1)},
        {"search": True},
        {"dtype": torch.float32},
        {"target": "overlap"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_table_one_has_the_covariates_in_their_own_units_whatever_the_regressors_are(options):
    data = cohort()
    data.loc[::7, "age"], data.loc[::11, "smoker"] = np.nan, np.nan
    result = fit(data, missing="indicator", sample_weights="w", **options)
    rows = {}
    for label, values in table_rows(data).items():
        rows |= {label: values} | ({(label[0], "<missing>"): values.isna() * 1} if values.isna().any() else {})
    assert_describes(result.table_one(), data, rows, data["w"], result.weights())
    assert result.balance(versus="arms").tidy().notna().all(axis=None)


def test_an_outlier_in_one_arm_does_not_hide_the_other_arms_spread():
    data = cohort()
    data.loc[data.index[data["t"] == 1][:3], "x0"] = 1e6
    before = fit(data, among=0, penalty=1).balance(versus="arms").tidy()["before"]
    assert before[1, "x0"] == pytest.approx(plain_smd(data, data["x0"], [data["w"] ** 0], 0)[0])


@pytest.mark.parametrize("covariates", [NAMES, "x0 + age", np.eye(600)[:, :3]], ids=["names", "formula", "matrix"])
def test_a_fit_whose_network_replaces_the_covariates_has_no_table_one(covariates):
    data = cohort().assign(age=lambda data: data["age"].mask(data.index % 9 == 0))
    result = fit(data, covariates=covariates, features=torch.nn.Tanh(), missing="indicator", penalty=1)
    with pytest.raises(tc.DataError, match="no Table 1"):
        result.table_one()


def test_a_number_that_a_formula_makes_categorical_is_counted_by_level():
    table = fit(cohort().eval("grade = (x2 > 0) * 2 + smoker"), covariates="x0 + C(grade)").table_one()
    assert table.loc["grade"].index.tolist() == ["0", "1", "2", "3"]


def test_sparse_and_dense_covariates_give_the_same_tables(monkeypatch):
    monkeypatch.setattr("torchcal.data.regressors.nonzeros.MIN_SPARSE_ENTRIES", 0)
    data = cohort()
    x = np.c_[(RNG.random((600, 20)) < 0.04) * 1.0, data["x0"], (RNG.random((600, 20)) < 0.04) * RNG.random((600, 20))]
    sparse, dense = (fit(data, covariates=values, among=1) for values in (scipy.sparse.csr_array(x), x))
    assert type(sparse._study.full_sample.regressors.design).__name__ == "JoinedDesign"
    np.testing.assert_allclose(sparse.balance(versus="arms").tidy(), dense.balance(versus="arms").tidy(), atol=1e-5)
    pd.testing.assert_frame_equal(sparse.table_one()[STAGES[0]], dense.table_one()[STAGES[0]])


def test_a_level_that_the_treated_lack_is_measured_in_both_arms_variance():
    data = cohort().assign(rare=lambda data: (data["t"] == 0) * (data.index % 20 == 0) * 1, constant=3.0)
    before = fit(data, covariates=["x0", "rare", "constant"], among=1).balance(versus="arms").tidy()["before"]
    assert before[1, "rare"] == pytest.approx(plain_smd(data, data["rare"], [data["w"] ** 0], None)[0])
    assert before[1, "constant"] == 0


def test_the_reports_of_a_fit_on_a_device_are_those_on_the_host():
    data = cohort(3)
    with simulated() as device:
        result = fit(data, outcome="died", device=device)
        text, table = str(result), result.table_one()
    assert text == str(fit(data, outcome="died")) and table.equals(fit(data, outcome="died").table_one())


@needs_shared
def test_the_usual_limit_is_drawn_only_for_the_usual_difference():
    result = tc.fit_propensity(shared_data("rhc.csv").drop(columns="survived30"), treatment="rhc", penalty=0.08)
    balances = result.balance(), result.balance(versus="arms")
    assert [(balance.tidy()["after"].abs() > 0.1).sum() for balance in balances] == [0, 30]
    assert [[line.get_xdata()[0] for line in balance.plot().lines] for balance in balances] == [[], [0.1]]
    pyplot.close("all")


def test_a_balance_plot_shows_a_factor_of_two_levels_once():
    data = cohort().assign(sex=lambda data: np.where(data["x2"] > 0, "female", "male"))
    ax = fit(data, covariates=["sex", "site"]).balance(versus="arms").plot()
    assert {label.get_text() for label in ax.get_yticklabels()} == {"sex[male]", "site[a]", "site[b]", "site[c]"}
    pyplot.close("all")


def test_arms_that_differ_far_more_than_each_differs_from_the_population_get_a_warning():
    data = simulate(4_000)
    loose, tight = (fit(data, covariates=["x0", "x1"], penalty=penalty) for penalty in (0.16, 0.05))
    assert loose.balance().max_after < 0.2 and codes(loose) == {"imbalanced_arms"} and not codes(tight)
    assert f"{loose.balance(versus='arms').max_after:.2f}" in message(loose, "imbalanced_arms")
    by_chance = fit(data.head(60).assign(t=np.arange(60) % 2), covariates=RNG.normal(size=(60, 20)), penalty=5)
    assert by_chance.balance(versus="arms").max_after > 0.4 and not codes(by_chance)


@pytest.mark.parametrize("options", [{}, {"among": 1}, {"among": 0}, {"among": 1, "method": "likelihood"}])
def test_the_overlap_plot_mirrors_the_histograms_of_both_arms(options):
    data = cohort()
    result = tc.fit_propensity(data, treatment="t", covariates=NAMES, penalty=0.02, **options)
    ax, scores = result.plot_overlap(), result.predict(data)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["t = 0", "t = 1"]
    for arm, sign in (0, -1), (1, 1):
        rows = data["t"] == arm
        own = scores[arm] if arm == options.get("among", 1) else 1 - scores[arm]
        for patch, weight in zip(ax.patches[2 * arm :], [data["w"] ** 0, result.weights()], strict=False):
            shares, edges, _ = patch.get_data()
            expected = np.histogram(own[rows].clip(edges[0], edges[-1]), edges, weights=weight[rows])[0]
            np.testing.assert_allclose(sign * shares, expected / weight[rows].sum(), atol=1e-9)
    pyplot.close("all")


@pytest.mark.parametrize("among", [None, 2])
def test_the_overlap_plot_of_three_arms_has_boxes(among):
    ax = fit(cohort(3), among=among).plot_overlap()
    assert not ax.patches and [label.get_text() for label in ax.get_yticklabels()] == ["0", "1", "2"][:among]
    pyplot.close("all")


@pytest.mark.parametrize("outcome", ["y", "died"])
def test_the_crude_means_are_the_weighted_means_of_the_arms(outcome):
    data, clusters = cohort(3), np.arange(600) // 4
    result = fit(data, outcome=outcome, sample_weights="w", clusters=clusters, among=2)
    member = pd.get_dummies(data["t"]).to_numpy(float)
    options = {"denominator": member, "sample_weights": data["w"], "clusters": clusters}
    expected = tc.Estimates.from_scores(member * data[[outcome]].to_numpy(), **options)
    pd.testing.assert_frame_equal(result.crude().tidy(), expected.tidy())
    means = [np.average(rows[outcome], weights=rows["w"]) for _, rows in data.groupby("t")]
    assert result.crude().estimate.tolist() == pytest.approx(means)


def test_every_fit_with_an_outcome_has_crude_means():
    data = simulate_instrument()
    options = {"outcome": "y", "covariates": ["x0", "x1"], "penalty": 0.05, "search": False}
    late = tc.fit_late(data, treatment="t", instrument="z", **options)
    assert late.crude().estimate.tolist() == pytest.approx(data.groupby("t")["y"].mean().tolist())
    groups = tc.fit_subgroups(data, treatment="t", by="z", **options)
    assert groups.crude().estimate.tolist() == pytest.approx(data.groupby(["z", "t"])["y"].mean().tolist())
    assert groups.table_one().loc["z = 1"].equals(groups.fits[1].table_one())
    incomplete = data.assign(y=data["y"].where(data["z"] == 1))
    mean = tc.fit_mean(incomplete, **options)
    assert float(mean.crude().estimate) == pytest.approx(incomplete["y"].mean()) and mean.table_one().shape == (4, 2)
    lost = tc.fit_effects(incomplete, treatment="t", missing_outcomes="weight", **options)
    assert lost.crude().estimate.tolist() == pytest.approx(incomplete.groupby("t")["y"].mean().tolist())
    with pytest.raises(tc.DataError, match="weights one arm only"):
        mean.balance(versus="arms")


def test_the_rows_without_an_outcome_are_not_taken_for_an_arm_without_events():
    data = cohort()
    assert not tc.fit_mean(data, outcome=data["died"].where(data.index % 3 > 0), covariates=["x0", "x1"]).warnings


def test_the_summary_leads_with_the_question_the_answer_and_the_warnings():
    data = cohort().rename(columns={"t": "qsmk"})
    result = fit(data, treatment="qsmk", outcome="died", penalty=0, clusters=np.arange(600) % 3)
    for text in str(result), result._repr_html_():
        order = ["Effect of qsmk on died", "qsmk = 1 vs 0", "Warning:", "Covariates: x0, age, smoker, site.", "Crude"]
        assert sorted(order, key=text.index) == order and "enalt" not in text and not re.search(r"\de-\d", text)
    tables = result._tables()
    assert "p_value" not in tables["Means"] and "p_value" in tables["Average treatment effects"]
    crude, arms = list(tables.values())[-2:]
    assert crude["estimate"].item() == pytest.approx(data.groupby("qsmk")["died"].mean().diff()[1])
    assert arms["events"].tolist() == data.groupby("qsmk")["died"].sum().tolist()
    assert arms["smd_before"].max() == result.balance(versus="arms").max_before
    assert "x11 and 18 more." in str(tc.fit_propensity(simulate(p=29), treatment="t", penalty=0.2, search=False))


def ratio_with(estimate, low):
    """Two risks, whose ratio has the given estimate and lower limit."""
    noise = torch.tensor([-1.0, 1.0], dtype=torch.float64) * np.log(estimate / low) / 1.959964 * 2**0.5
    scores = 0.1 * torch.stack([1 + 0 * noise, estimate * (1 + noise)], dim=1)
    return tc.Estimates.from_scores(scores, variance="plugin")


def test_the_e_value_is_that_of_vanderweele_and_dings_example():
    risks = ratio_with(3.9, 1.8)
    for ratio in risks.risk_ratio(), risks.risk_ratio(reference="1"):
        assert ratio.e_value().iloc[0, 1:].tolist() == pytest.approx([7.26, 3.0], abs=0.005)
    assert ratio_with(1.5, 0.9).risk_ratio().e_value().iloc[0].tolist() == pytest.approx([1.5, 2.366, 1], abs=1e-3)


@pytest.mark.parametrize(("arms", "among", "weights"), CASES[::3])
@pytest.mark.parametrize(("scale", "rare", "power"), [("risk", False, 1), ("odds", False, 0.5), ("odds", True, 1)])
def test_the_e_value_is_the_weakest_confounding_that_explains_a_ratio(arms, among, weights, scale, rare, power):
    means = fit(cohort(arms), outcome="died", among=among, sample_weights=weights).means(among)
    ratios = getattr(means, f"{scale}_ratio")()
    table, limits = ratios.e_value(level=0.9, rare=rare), ratios.tidy(level=0.9)
    for column, ratio in {"E-value": "estimate", "E-value of the CI": "conf_low"}.items():
        bias_factor = table[column] ** 2 / (2 * table[column] - 1)
        np.testing.assert_allclose(bias_factor, limits[ratio] ** power)


def test_an_e_value_needs_ratios_of_one_kind():
    means = fit(cohort(), outcome="died").means()
    mixed = tc.stack([means.risk_ratio(), means.odds_ratio()])
    for estimates in means, means.pairwise(), means.risk_ratio().transform(torch.log), mixed:
        with pytest.raises(tc.DataError, match="needs ratios of one kind"):
            estimates.e_value()


def test_the_table_of_estimates_has_the_treatments_name_and_p_values_only_for_effects():
    result = fit(cohort())
    row = result.ate().tidy(level=0.9).iloc[0]
    interval = f"{row.conf_low:.3f} to {row.conf_high:.3f}"
    assert result.ate().table(level=0.9).to_markdown().splitlines()[::2] == [
        "| t | Estimate | SE | 90% CI | p |",
        rf"| 1 - 0 | {row.estimate:.3f} | {row.std_error:.3f} | {interval} | \<0.001 |",
    ]
    assert "p" not in result.means().table() and "p" not in result.ate().table(joint=True)


@pytest.mark.parametrize(
    ("form", "escaped"),
    [
        ("markdown", [r"a\|b\_%\$", r"\<b\>\&", r"\[1\] \*2\*"]),
        ("latex", [r"a\textbar{}b\_\%\$", r"\textless{}b\textgreater{}\&", r"\symbol{91}1\symbol{93} {*}2{*}"]),
        ("html", ["a|b_%$", "&lt;b&gt;&amp;", "[1]"]),
    ],
)
def test_exported_tables_keep_users_text_as_text(form, escaped, tmp_path):
    data = cohort().assign(
        site=lambda data: data["site"].replace("a", "[1]\n*2*"), t=lambda data: data["t"].map({0: "<b>&", 1: "é"})
    )
    result = fit(data.rename(columns={"t": "a|b_%$"}), treatment="a|b_%$")
    for table, words in (result.table_one().tail(3), escaped), (result.means().table(), escaped[:2]):
        text = getattr(table, f"to_{form}")()
        assert all(word in text for word in words) and "<b>" not in text
        getattr(table, f"to_{form}")(tmp_path / "table")
        assert (tmp_path / "table").read_text(encoding="utf-8") == text


def test_any_frame_exports_as_a_table():
    table = tc.Table(pd.DataFrame({"n": [1200, 7], "share": [0.5, 2e-8]}, pd.Index([60.0, 0.25], name="horizon")))
    assert table.to_markdown().splitlines()[::2] == ["| horizon | n | share |", "| 60 | 1200 | 0.500 |"]
    assert table.to_markdown(index=False).splitlines()[3] == "| 7 | 2e-08 |"
    assert "nan" not in table.shift().to_html()
    assert all(text in table.to_latex(index=False, float_format="%.1f%%") for text in ("{rr}", r"1200 & 0.5\%"))
    assert table.index.name == "horizon" and table["share"].dtype == float


def test_the_reports_are_unchanged_by_saving(tmp_path):
    result = fit(cohort(3), outcome="died", covariates="x0 + age + site")
    result.save(tmp_path / "fit.pt")
    loaded = tc.load(tmp_path / "fit.pt")
    assert loaded.table_one().equals(result.table_one()) and str(loaded) == str(result)
    assert_same(loaded.crude(), result.crude())
