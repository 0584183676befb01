"""Missing outcomes, another population as the target, and the overlap population."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from scipy import special
from support import assert_same, covariates, simulate

import torchcal as tc

ROLES = {"outcome": "y", "treatment": "t"}
EXACT = {"penalty": 0, "variance": "plugin"}
NAMES = ["x0", "x1", "x2"]


def with_missing_outcomes(n=600, arms=2, seed=0):
    data = simulate(n, 3, arms, seed)
    rng = np.random.default_rng(seed + 100)
    missing_outcome = rng.random(n) < special.expit(-1.5 + 0.6 * data["x0"] + 0.3 * data["t"])
    return data.assign(y=data["y"].mask(missing_outcome), w=rng.uniform(0.5, 2, n), g=rng.integers(0, 80, n))


def simulate_target(n=300, seed=1):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(0.3, 0.8, (n, 3)), columns=NAMES)


def select_term(estimates, position):
    return estimates.contrast(np.eye(len(estimates.terms))[position])


@pytest.mark.parametrize(
    "options",
    [
        EXACT,
        EXACT | {"method": "likelihood"},
        {"penalty": 0.03, "sample_weights": "w", "clusters": "g"},
    ],
)
def test_weighting_for_missing_outcomes_agrees_with_fit_mean_on_each_arm(options):
    data = with_missing_outcomes(arms=3)
    fit = tc.fit_effects(data, **ROLES, covariates=NAMES, missing_outcomes="weight", **options)
    assert fit.arms == (0, 1, 2)
    for t in fit.arms:
        separate = tc.fit_mean(data.assign(y=data["y"].where(data["t"] == t)), outcome="y", covariates=NAMES, **options)
        assert_same(select_term(fit.means(), t), separate.mean())
    actual, expected = fit.sensitivity(1.5).means().iloc[2], separate.sensitivity(1.5).mean().iloc[0]
    assert actual["lower":"upper_se"].tolist() == pytest.approx(expected["lower":"upper_se"].tolist(), abs=1e-5)
    # The two fits group the rows without an outcome differently, which changes the degrees of freedom slightly.
    assert actual["conf_low":].tolist() == pytest.approx(expected["conf_low":].tolist(), abs=0.01 * actual["lower_se"])


def test_effects_in_one_arm_include_its_rows_with_missing_outcomes():
    data = with_missing_outcomes(arms=3)
    fit = tc.fit_effects(data, **ROLES, covariates=NAMES, missing_outcomes="weight", among=1, **EXACT)
    treated = data[data["t"] == 1]
    assert_same(select_term(fit.means(1), 1), tc.fit_mean(treated, outcome="y", covariates=NAMES, **EXACT).mean())
    observed = data[data["t"] == 0].dropna()
    pair = tc.fit_effects(pd.concat([observed, treated.fillna(0)]), **ROLES, covariates=NAMES, among=1, **EXACT)
    assert_same(select_term(fit.means(1), 0), select_term(pair.means(1), 0))
    assert fit.weights().groupby(data["t"]).sum().tolist() == pytest.approx([len(treated)] * 3)
    assert fit.balance().max_after < 1e-6


def test_missing_outcomes_are_reported_and_the_default_error_names_the_option():
    data = with_missing_outcomes().drop(columns=["w", "g"])
    with pytest.raises(tc.DataError, match="missing_outcomes='weight'"):
        tc.fit_effects(data, **ROLES)
    fit = tc.fit_effects(data, **ROLES, missing_outcomes="weight", penalty=0)
    n_missing, size = data["y"].isna()[data["t"] == 1].agg(["sum", "size"])
    assert f"{n_missing} of {size} ({n_missing / size:.1%}) in arm 1" in " ".join(repr(fit).split())
    assert (fit.weights()[data["y"].isna()] == 0).all()
    with pytest.raises(tc.DataError, match="among=1"):
        fit.att()
    with pytest.raises(tc.DataError, match="outcome in only 0"):
        tc.fit_effects(data.assign(y=data["y"].where(data["t"] == 0)), **ROLES, missing_outcomes="weight")


@pytest.mark.parametrize("among", [None, 1])
def test_one_missing_outcome_or_none_changes_little(among):
    data = simulate(p=3).assign(g=np.arange(400) // 4)
    options = ROLES | {"among": among, "clusters": "g"}
    complete = tc.fit_effects(data, **options).means(among)
    assert_same(tc.fit_effects(data, **options, missing_outcomes="weight").means(among), complete, 1e-9)
    data.loc[data["t"].idxmax(), "y"] = np.nan
    assert_same(tc.fit_effects(data, **options, missing_outcomes="weight").means(among), complete, 0.3)


@pytest.mark.parametrize("options", [EXACT, EXACT | {"method": "likelihood"}, {}])
def test_a_target_is_one_more_arm(options):
    data, target = simulate(500, 3, arms=3), simulate_target()
    fit = tc.fit_effects(data, **ROLES, target=target, **options)
    stacked = tc.fit_effects(pd.concat([data, target.assign(t=3, y=0.0)]), **ROLES, among=3, **options)
    assert fit.means().terms == ("0", "1", "2")
    assert_same(fit.means(), stacked.means(3).contrast(np.eye(4)[:3]))
    assert len(fit.ate().influence) == len(fit.index) == 800
    assert fit.weights().index.equals(data.index)


def test_balance_is_against_the_target():
    data, target = simulate(500, 3), simulate_target()
    fit = tc.fit_effects(data, **ROLES, target=target, penalty=0)
    treated = data[data["t"] == 1]
    imbalance = (treated[NAMES].mean() - target.mean()) / pd.concat([data[NAMES], target]).std(ddof=0)
    assert fit.balance().tidy().loc[1, "before"].tolist() == pytest.approx(imbalance.tolist())
    assert np.average(treated[NAMES], 0, fit.weights()[treated.index]) == pytest.approx(target.mean(), abs=1e-6)
    assert fit.population()["target"].tolist() == pytest.approx(target.mean().tolist())


@pytest.mark.parametrize("form", [np.asarray, torch.tensor, scipy.sparse.csr_array])
def test_a_target_may_be_a_matrix(form):
    data, target = simulate(300, 3), simulate_target()
    arrays = {"outcome": data["y"], "treatment": data["t"], "covariates": form(covariates(data))}
    fit = tc.fit_effects(**arrays, target=form(target.to_numpy()), penalty=0.02)
    assert_same(fit.ate(), tc.fit_effects(data, **ROLES, target=target[NAMES[::-1]], penalty=0.02).ate())


def test_a_targets_own_weights_and_clusters_count():
    data, target = with_missing_outcomes(), simulate_target()
    options = ROLES | EXACT | {"sample_weights": "w", "clusters": "g", "missing_outcomes": "weight"}
    weighted = target.assign(w=np.arange(300) % 3, g=np.arange(300) + 1000)
    repeated = weighted.loc[weighted.index.repeat(weighted["w"])].drop(columns="w")
    first, second = (tc.fit_effects(data, **options, target=rows) for rows in (weighted, repeated))
    assert_same(first.means(), second.means())
    assert "no column for sample_weights" in " ".join(repr(second).split())


def test_mismatches_between_the_target_and_the_study_are_named():
    data, target = simulate(400, 3).assign(site=pd.Categorical(np.arange(400) % 2)), simulate_target().assign(site=1.0)

    def fit(rows):
        return tc.fit_effects(data, **ROLES, target=rows, penalty=0.05)

    assert fit(target).population().loc["site[1]", "target"] == pytest.approx(1)
    assert "unused: height" in " ".join(repr(fit(target.assign(height=1.8))).split())
    with pytest.raises(tc.DataError, match="lacks the covariate 'x1'"):
        fit(target.drop(columns="x1"))
    with pytest.raises(tc.DataError, match="100 rows have a level of 'site' that the study lacks: 2"):
        fit(target.assign(site=np.arange(300) % 3))
    with pytest.raises(tc.DataError, match="In target, 'x2' has 1 missing"):
        fit(target.assign(x2=target["x2"].shift()))
    with pytest.warns(tc.OverlapWarning, match=r"10\.\d% have 'x2' outside"):
        fit(target.assign(x2=target["x2"].where(target.index >= 30, 5)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "treated"}, "Use 'overlap'"),
        ({"target": "overlap", "among": 1}, "Give only one"),
        ({"target": simulate_target().head(1)}, "at least 2 rows .* and has 1"),
        ({"target": np.zeros((9, 2))}, "same columns"),
        ({"missing_outcomes": "drop"}, "not an option"),
    ],
)
def test_invalid_population_options_are_rejected(options, message):
    with pytest.raises(tc.DataError, match=message):
        tc.fit_effects(with_missing_outcomes(), **ROLES, covariates=NAMES, **{"missing_outcomes": "weight"} | options)


def calibrated_odds(x, reweighted, reference, weight):
    """Return exp(x'γ) for every row, where γ makes the `reweighted` rows' weighted sums match the `reference` rows'."""
    coef = np.zeros(x.shape[1])
    for _ in range(30):
        odds = reweighted * weight * np.exp(x @ coef)
        coef -= np.linalg.solve((x.T * odds) @ x, x.T @ (odds - reference * weight))
    return np.exp(x @ coef)


def augmented_mean(x, y, weight, regression_weight, in_population):
    """Return a population's mean and plug-in standard error, from weights that are 0 outside an arm's observed rows."""
    fitted = x @ np.linalg.solve((x.T * regression_weight) @ x, x.T @ (regression_weight * y))
    scores = in_population * fitted + weight * (y - fitted)
    mean = scores.sum() / in_population.sum()
    return mean, np.linalg.norm(scores - mean * in_population) / in_population.sum()


def trial_with_unequal_probabilities(n=900):
    """Simulate three arms with a nonlinear outcome, and known probabilities that follow no logistic model."""
    data, rng = simulate(n, 3), np.random.default_rng(5)
    probabilities = special.softmax(np.c_[np.zeros(n), np.cos(2 * data["x0"]), np.abs(data["x1"]) - 1], axis=1)
    data["t"] = (np.log(probabilities) + rng.gumbel(size=(n, 3))).argmax(1)
    missing_outcome = rng.random(n) < special.expit(-1 + 0.7 * data["x0"] * (data["t"] - 1))
    return data.assign(y=data["y"] + data["x0"] ** 2), probabilities, missing_outcome.to_numpy()


@pytest.mark.parametrize("among", [None, 1])
def test_known_probabilities_leave_only_the_missingness_to_model(among):
    data, probabilities, missing_outcome = trial_with_unequal_probabilities()
    options = {"propensity": probabilities, "missing_outcomes": "weight", "among": among}
    fit = tc.fit_effects(data.assign(y=data["y"].mask(missing_outcome)), **ROLES, **EXACT, **options)
    x, arm = np.c_[np.ones(len(data)), data[NAMES]], data["t"].to_numpy()
    in_population = np.ones(len(data)) if among is None else arm == among
    for t, result in enumerate(fit.means(among).tidy()[["estimate", "std_error"]].to_numpy()):
        design_weight = (1 if among is None else probabilities[:, among]) / probabilities[:, t]
        observed = (arm == t) & ~missing_outcome
        odds = calibrated_odds(x, observed, (arm == t) & missing_outcome, design_weight)
        weight = observed * design_weight * (1 + odds)
        assert fit.weights()[arm == t].tolist() == pytest.approx(weight[arm == t], rel=1e-5)
        expected = augmented_mean(x, data["y"].to_numpy(), weight, observed * design_weight * odds, in_population)
        assert result == pytest.approx(expected, 1e-5)


def test_known_probabilities_leave_only_the_selection_to_model():
    (data, probabilities, _), target = trial_with_unequal_probabilities(), simulate_target()
    fit = tc.fit_effects(data, **ROLES, **EXACT, propensity=probabilities, target=target)
    both = pd.concat([data, target.assign(t=-1, y=0.0)])
    x, arm = np.c_[np.ones(len(both)), both[NAMES]], both["t"].to_numpy()
    for t, result in enumerate(fit.means().tidy()[["estimate", "std_error"]].to_numpy()):
        design_weight = np.r_[1 / probabilities[:, t], np.ones(len(target))]
        weight = (arm == t) * design_weight * calibrated_odds(x, arm == t, arm < 0, design_weight)
        assert result == pytest.approx(augmented_mean(x, both["y"].to_numpy(), weight, weight, arm < 0), 1e-5)
    assert fit.balance().max_after < 1e-6


def test_an_arm_with_no_missing_outcomes_keeps_its_known_weights():
    data, probabilities, missing_outcome = trial_with_unequal_probabilities()
    options = ROLES | EXACT | {"propensity": probabilities}
    fit = tc.fit_effects(
        data.assign(y=data["y"].mask(missing_outcome & (data["t"] == 2))), **options, missing_outcomes="weight"
    )
    complete = data["t"] < 2
    assert fit.weights()[complete].tolist() == pytest.approx(
        tc.fit_effects(data, **options).weights()[complete].tolist()
    )
    assert [name for name in fit.models if "propensity" in name] == ["propensity[2]"]


@pytest.mark.parametrize("n_missing", [1, 6])
def test_a_fold_may_have_few_of_an_arms_missing_outcomes_or_none(n_missing):
    data = simulate(1000, 3).assign(t=np.arange(1000) % 2)
    missing_rows = np.r_[0 : 2 * n_missing : 2, 1:120:2]
    data["y"] = (10 + data["t"] + data["x0"] + np.random.default_rng(1).normal(size=1000)).drop(index=missing_rows)
    options = ROLES | {"propensity": 0.5, "missing_outcomes": "weight"}
    fit = tc.fit_effects(data, **options, features=tc.nn.Learned(folds=3, epochs=3))
    assert_same(fit.ate(), tc.fit_effects(data, **options).ate(), 0.7)
    assert not fit.warnings
    with pytest.raises(tc.DataError, match=r"learned feature map needs .* the set of rows with no outcome"):
        tc.fit_effects(data, **options, features=tc.nn.Learned(folds=8))


@pytest.mark.parametrize("target", [None, simulate_target()], ids=["missing outcomes", "target"])
def test_known_probabilities_are_checked_with_missing_outcomes_and_targets(target):
    data = with_missing_outcomes(2000)
    options = ROLES | {"covariates": NAMES, "missing_outcomes": "weight", "target": target, "search": False}
    propensity_scores = special.expit(0.3 * data["x0"] + 0.5 * data["x1"])
    assert not tc.fit_effects(data, **options, propensity=propensity_scores).warnings
    with pytest.warns(tc.TorchcalWarning, match="pass 1 minus it"):
        tc.fit_effects(data, **options, propensity=1 - propensity_scores)
    propensity_scores = special.expit(5 * data["x1"]).clip(1e-9, 1 - 1e-9)
    message = "a propensity score near 0 for arm" if target is None else "Extreme weights"
    with pytest.warns(tc.OverlapWarning, match=message):
        tc.fit_effects(
            data.assign(t=np.random.default_rng(9).binomial(1, propensity_scores)),
            **options,
            propensity=propensity_scores,
        )


@pytest.mark.parametrize("target", ["overlap", simulate_target()], ids=["overlap", "target"])
@pytest.mark.parametrize("options", [{}, {"method": "likelihood", "penalty": 0.02}])
def test_fit_propensity_gives_the_same_weights_as_fit_effects(target, options):
    data = simulate(500, 3, arms=3)
    effects = tc.fit_effects(data, **ROLES, target=target, **options)
    separate = tc.fit_propensity(data.drop(columns="y"), treatment="t", target=target, **options)
    pd.testing.assert_series_equal(separate.weights(), effects.weights())
    pd.testing.assert_frame_equal(separate.population(), effects.population())
    truth = special.softmax(np.c_[np.zeros(500), 0.5 * data["x1"] + 0.3 * data["x0"], 0.5 * data["x2"]], axis=1)
    assert separate.predict(data).columns.tolist() == [0, 1, 2]
    assert np.abs(separate.predict(data) - truth).mean().max() < 0.08


@pytest.mark.parametrize(
    ("target", "known"), [(simulate_target(), False), (simulate_target(), True), ("overlap", False), ("overlap", True)]
)
def test_a_mean_in_another_population_is_that_of_an_arm(target, known):
    data = simulate(500, 3)
    options = EXACT | {
        "target": target,
        "propensity": special.expit(0.3 * data["x0"] + 0.5 * data["x1"]) if known else None,
    }
    arms = tc.fit_effects(data, **ROLES, **options)
    mean = tc.fit_mean(data[NAMES].assign(y=data["y"].where(data["t"] == 1)), outcome="y", **options)
    assert_same(mean.mean(), select_term(arms.means(), 1))
    actual, expected = mean.sensitivity(1.5).mean().iloc[0], arms.sensitivity(1.5).means().iloc[1]
    assert actual["lower":].tolist() == pytest.approx(expected["lower":].tolist(), abs=1e-4)


def test_a_mean_is_transported_to_a_target_even_if_no_outcome_is_missing():
    data, target = simulate(500, 3).drop(columns="t"), simulate_target()
    fit = tc.fit_mean(data.assign(y=data["x0"] - 2 * data["x2"]), outcome="y", target=target, penalty=0)
    assert float(fit.mean().estimate) == pytest.approx((target["x0"] - 2 * target["x2"]).mean())
    assert "Mean in the target population" in repr(fit)


def test_with_known_probabilities_the_overlap_tilting_function_acts_as_a_sample_weight():
    data = simulate(p=3)
    propensity_scores = special.expit(0.3 * data["x0"] + 0.5 * data["x1"])
    options = ROLES | {"propensity": propensity_scores, "penalty": 0}
    tilted = tc.fit_effects(data, **options, sample_weights=propensity_scores * (1 - propensity_scores))
    assert_same(tc.fit_effects(data, **options, target="overlap").means(), tilted.means())


def test_overlap_influence_values_are_the_derivatives_in_the_sample_weights():
    data = simulate(300, 3, arms=3)
    data["y"] += 2 * data["t"] * data["x1"] + data["x0"] ** 2
    weight = np.random.default_rng(0).uniform(0.5, 2, 300)

    def means(weight):
        return tc.fit_effects(data, **ROLES, target="overlap", sample_weights=weight, tolerance=1e-11, **EXACT).means()

    influence, direction = means(weight).influence.numpy(), np.random.default_rng(1).normal(size=300)
    up, down = (means(weight * (1 + sign * 1e-4 * direction)).estimate.numpy() for sign in (1, -1))
    assert (up - down) / 2e-4 == pytest.approx((weight * direction) @ influence / weight.sum(), abs=1e-5)


def test_the_overlap_population_is_described_and_balanced():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(3000, 3))
    propensity_scores = special.expit(4 * x[:, 0] - 2)
    t = rng.binomial(1, propensity_scores)
    data = pd.DataFrame(x, columns=NAMES).assign(t=t, y=t * (1 + x[:, 0]) + x[:, 0] + rng.normal(size=3000))
    with warnings.catch_warnings(action="error", category=tc.OverlapWarning):
        fit = tc.fit_effects(data, **ROLES, target="overlap")
    center = np.average(x[:, 0], weights=propensity_scores * (1 - propensity_scores))
    assert abs(float(fit.ate().estimate) - 1 - center) < 2.5 * float(fit.ate().std_error)
    assert fit.population().loc["x0", "target"] == pytest.approx(center, abs=0.05)
    assert np.average(x[t == 1, 0], weights=fit.weights()[t == 1]) == pytest.approx(center, abs=0.08)
    assert fit.balance().max_after < 0.1 < fit.balance().max_before
    assert "The population, where its means differ most" in repr(fit)


@pytest.mark.parametrize("target", [None, "overlap", simulate_target()], ids=["sample", "overlap", "target"])
def test_each_population_is_saved_and_has_every_method(target, tmp_path):
    data = with_missing_outcomes(arms=3)
    folds = tc.CrossValidation(folds=data["g"] % 3)
    options = {
        "sample_weights": "w",
        "clusters": "g",
        "penalty": {"propensity": folds, "outcome": 0.02, "quantile": 0.1},
    }
    fit = tc.fit_effects(data, **ROLES, **options, missing_outcomes="weight", target=target)
    fit.save(tmp_path / "fit.pt")
    loaded = tc.load(tmp_path / "fit.pt")
    assert repr(loaded) == repr(fit)
    assert_same(loaded.projection(["x0"]).coefficients(), fit.projection(["x0"]).coefficients(), 1e-9)
    bounds = loaded.sensitivity([1, 1.5]).ate()
    assert bounds["lower"][:2].tolist() == pytest.approx(fit.ate().estimate.tolist())
    assert (bounds["lower"][2:].to_numpy() < bounds["lower"][:2].to_numpy()).all()
    assert fit.ate(estimator="ipw").terms == fit.ate(estimator="regression").terms == ("1 - 0", "2 - 0")
    assert set(fit.models) == set(fit.penalties().index)
    assert len(fit.plot_overlap().get_yticks()) == len(fit.plot_weights().get_yticks()) == 3


def test_subgroups_accept_missing_outcomes():
    data = with_missing_outcomes()
    options = ROLES | {"covariates": NAMES, "missing_outcomes": "weight", "target": "overlap", "penalty": 0.02}
    groups = tc.fit_subgroups(data, by=data["g"] < 40, **options)
    assert_same(select_term(groups.ate(), 1), tc.fit_effects(data[data["g"] < 40], **options).ate())


def overlap_warnings(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        function(*arguments, **options)
    return [str(item.message) for item in caught if issubclass(item.category, tc.OverlapWarning)]


@pytest.mark.parametrize(
    "options", [{}, {"method": "likelihood", "penalty": 0}, {"among": 1}, {"target": simulate_target()}]
)
def test_every_overlap_warning_suggests_the_overlap_population(options):
    data = simulate(1000, 3)
    data["t"] = np.random.default_rng(0).binomial(1, special.expit(6 * data["x0"]))
    messages = overlap_warnings(tc.fit_effects, data, **ROLES, **options, search=False)
    assert messages and all(message.count("target='overlap'") == 1 for message in messages)


def test_a_rare_arm_among_many_dissimilar_rows_gives_no_warning_for_the_overlap_population():
    data = simulate(6000, 3)
    data["t"] = np.random.default_rng(0).binomial(1, special.expit(3 * data["x0"] - 8))
    assert overlap_warnings(tc.fit_effects, data, **ROLES, target="overlap", search=False) == []


def test_the_overlap_population_is_not_suggested_where_it_does_not_apply():
    data = simulate(1000, 3)
    data["t"] = np.random.default_rng(0).binomial(1, special.expit(6 * data["x0"]))
    survey = data.assign(y=data["y"].where(data["t"] == 1)).drop(columns="t")
    messages = overlap_warnings(tc.fit_mean, survey, outcome="y", search=False)
    heavy = {"sample_weights": 1 + 500 * (data.index == 0), "penalty": 1e3, "search": False}
    sample_weight_messages = [
        m for m in overlap_warnings(tc.fit_effects, simulate(1000, 3), **ROLES, **heavy) if "sample_weights" in m
    ]
    assert messages and sample_weight_messages
    assert not any("target=" in message for message in messages + sample_weight_messages)


@pytest.mark.parametrize("population", ["sample", "target", "overlap"])
def test_the_term_search_removes_the_bias_in_each_population(population, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (2000, 3)), columns=NAMES)
    step = (data["x0"].abs() > 0.5).to_numpy()
    t = (np.c_[np.zeros(2000), 2 * step - 1, step] + rng.gumbel(size=(2000, 3))).argmax(1)
    y = pd.Series(t + 3 * step + data["x1"] + rng.normal(size=2000)).mask(rng.random(2000) < 0.1 + 0.2 * step)
    data = data.assign(t=t, y=y, w=rng.uniform(0.5, 2, 2000), g=np.arange(2000) // 5)
    target = {"sample": None, "overlap": "overlap", "target": 0.9 * data[NAMES][:500]}[population]
    options = ROLES | {"target": target, "missing_outcomes": "weight", "sample_weights": "w", "clusters": "g"}
    with pytest.warns(tc.BiasWarning, match="x0"):
        plain = tc.fit_effects(data, **options).ate()
    assert plain.confint()[0, 0] > 1.5
    tc.fit_effects(data, **options, search=True).save(tmp_path / "fit.pt")
    searched = tc.load(tmp_path / "fit.pt")
    assert ((searched.ate().estimate - torch.tensor([1, 2])).abs() < 2.5 * searched.ate().std_error).all()
    assert target is None or searched.population().index.tolist() == NAMES
    assert searched.projection(["x1"]).test().p_value > 0.01
