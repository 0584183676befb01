"""The ridge-regression prediction: its solver against plain linear algebra, and the fits that use the prediction."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from scipy.optimize import minimize
from scipy.special import expit
from support import assert_same, dense_confounding, simulate, std_errors_from

import torchcal as tc
from torchcal.design.base import StoredDesign
from torchcal.learners.response import ResidualCovariance
from torchcal.learners.ridge import solvers
from torchcal.learners.ridge.expansion import PenalizedColumns
from torchcal.learners.ridge.regression import RidgeProblem, RidgeRegression
from torchcal.runtime.sums import RowSums

NETWORK = {"features": torch.nn.Flatten()}


def uses_ridge_prediction(fit):
    return "use a ridge-regression prediction as a regressor" in str(fit)


class ReferenceRidge:
    """A weighted ridge regression, optionally clustered, and its reference solution by plain linear algebra.

    There are two penalty groups and two groups of rows. The second penalty group's columns have opposite signs in the
    two groups of rows.
    """

    def __init__(self, clustered, n=200, p=30):
        rng = np.random.default_rng(0)
        x, groups, weight = rng.normal(size=(n, p)), rng.integers(2, size=n), rng.uniform(0.5, 1.5, n)
        self.z, self.unpenalized = np.c_[x, x * (2 * groups[:, None] - 1)], np.eye(2)[groups]
        self.y = self.z @ (rng.normal(size=2 * p) * np.repeat([0.5, 0.2], p)) + groups + rng.normal(size=n)
        self.covariance, residual_covariance = np.diag(1 / weight), ResidualCovariance(torch.tensor(weight))
        if clustered:
            clusters = torch.arange(n) // 5
            self.covariance += 0.7 * (clusters[:, None] == clusters).numpy()
            cluster_weight = ResidualCovariance(residual_covariance.weight, clusters).cluster_sums(
                residual_covariance.weight
            )
            residual_covariance = ResidualCovariance(
                residual_covariance.weight, clusters, 0.7 * cluster_weight / (1 + 0.7 * cluster_weight)
            )
        design, group_indicators = (
            StoredDesign(torch.tensor(np.c_[np.ones(n), x].T.copy())),
            np.repeat([[1, -1], [1, 1]], p, 1),
        )
        penalized_columns = PenalizedColumns(
            design, torch.tensor(groups), np.r_[1 : p + 1, 1 : p + 1], group_indicators, np.repeat([0, 1], p), RowSums()
        )
        self.ridge = RidgeRegression(
            penalized_columns,
            RidgeProblem(torch.tensor(self.y), torch.tensor(self.unpenalized.T), np.zeros(2), residual_covariance, n),
            2,
            0,
        )

    def hat(self, ratios):
        columns, precision = np.c_[self.unpenalized, self.z], np.linalg.inv(self.covariance)
        penalty = np.diag(np.r_[0, 0, np.repeat(1 / ratios, self.z.shape[1] // 2)])
        return columns @ np.linalg.solve(columns.T @ precision @ columns + penalty, columns.T @ precision)

    def log_marginal_likelihood(self, ratios):
        """Return the restricted log likelihood, computed from the n × n covariance."""
        total = self.covariance + self.z * np.repeat(ratios, self.z.shape[1] // 2) @ self.z.T
        information = self.unpenalized.T @ np.linalg.solve(total, self.unpenalized)
        residual = self.y - self.unpenalized @ np.linalg.solve(
            information, self.unpenalized.T @ np.linalg.solve(total, self.y)
        )
        logs = np.linalg.slogdet(total)[1] + np.linalg.slogdet(information)[1]
        return -(logs + len(self.y) * np.log(residual @ np.linalg.solve(total, residual))) / 2


@pytest.mark.parametrize("clustered", [False, True])
def test_the_ridge_is_generalized_least_squares(clustered, monkeypatch):
    monkeypatch.setattr(
        StoredDesign, "dense_row_ranges", lambda *_, **__: [slice(j, min(j + 7, 200)) for j in range(0, 200, 7)]
    )
    reference, ratios, others = ReferenceRidge(clustered), np.array([0.2, 0.03]), np.array([0.01, 0.5])
    solution, hat = reference.ridge.solve(ratios), reference.hat(ratios)
    np.testing.assert_allclose(reference.ridge.predictor(solution), hat @ reference.y, atol=1e-8)
    assert solution.df.sum() == pytest.approx(np.trace(hat) - 2)
    gain = solution.log_marginal_likelihood - reference.ridge.solve(others).log_marginal_likelihood
    assert gain == pytest.approx(reference.log_marginal_likelihood(ratios) - reference.log_marginal_likelihood(others))


def test_tuning_maximizes_the_marginal_likelihood():
    reference = ReferenceRidge(clustered=False)
    best = -minimize(lambda logs: -reference.log_marginal_likelihood(np.exp(logs)), [-2, -2], method="Nelder-Mead").fun
    assert reference.log_marginal_likelihood(reference.ridge.tune().variance_ratios) == pytest.approx(best, abs=0.1)


def test_the_leverages_follow_the_hat_matrix():
    reference, ratios = ReferenceRidge(clustered=False), np.array([0.2, 0.03])
    leverage, exact = reference.ridge.leverage(reference.ridge.solve(ratios)).numpy(), reference.hat(ratios).diagonal()
    assert leverage.sum() == pytest.approx(exact.sum() - 2) and np.corrcoef(leverage, exact)[0, 1] > 0.6


@pytest.mark.parametrize("clustered", [False, True])
def test_conjugate_gradients_agree_with_the_cholesky_solver(clustered, monkeypatch):
    ratios = np.array([0.2, 0.03])
    exact = ReferenceRidge(clustered).ridge.solve(ratios)
    monkeypatch.setattr(solvers, "_MAX_CHOLESKY_COLUMNS", 0)
    found = ReferenceRidge(clustered).ridge.solve(ratios)
    np.testing.assert_allclose(found.slopes, exact.slopes, atol=1e-3)
    assert found.df == pytest.approx(exact.df, rel=0.03)
    assert found.log_marginal_likelihood == pytest.approx(exact.log_marginal_likelihood, abs=2)


def test_the_clusters_share_of_the_residual_variance_is_estimated():
    rng, clusters = np.random.default_rng(0), torch.arange(8000) // 8
    residual = torch.tensor(rng.normal(size=8000) + 2 * rng.normal(size=1000)[clusters])
    residual_covariance = ResidualCovariance.estimate(residual, torch.ones_like(residual), clusters, 0)
    assert residual_covariance.within_share == pytest.approx(1 / 5, rel=0.1)
    assert float(residual_covariance.cluster_shrinkage[0]) == pytest.approx(32 / 33, abs=0.01)


@pytest.fixture(scope="module")
def arguments():
    return dense_confounding()[0]


@pytest.fixture(scope="module")
def fit(arguments):
    return tc.fit_effects(**arguments, **NETWORK)


def test_a_networks_features_get_a_ridge_prediction_that_removes_the_bias(arguments, fit):
    plain = tc.fit_effects(**arguments)
    assert std_errors_from(plain.ate(), 1) > 4 and plain.terms is None
    assert std_errors_from(fit.ate(), 1) < 2 and not fit.warnings
    least_squares = np.linalg.lstsq(
        np.c_[arguments["treatment"], np.ones(800), arguments["covariates"]], arguments["outcome"]
    )[0][0]
    assert std_errors_from(fit.ate(), least_squares) < 0.75
    assert 50 < int(str(fit).split("ridge-regression prediction as a regressor, with ")[1].split()[0]) <= 100


def test_the_term_search_keeps_the_ridge_prediction_unless_it_is_disabled(arguments, fit):
    found = tc.fit_effects(**arguments, search=True)
    assert uses_ridge_prediction(found) and std_errors_from(found.ate(), float(fit.ate().estimate)) < 0.5
    assert not uses_ridge_prediction(tc.fit_effects(**arguments, **NETWORK, search=tc.Search(smooth=False)))


@pytest.mark.parametrize("options", [{"search": False}, {"penalty": 0.05}, {"penalty": {"outcome": 0.05}}], ids=str)
def test_a_fixed_penalty_or_search_false_adds_no_ridge_prediction(arguments, options):
    fit = tc.fit_effects(**arguments, **NETWORK, **options)
    assert fit.terms is None
    assert_same(fit.ate(), tc.fit_effects(**arguments, **options).ate(), 1e-9)


def test_a_feature_map_with_named_terms_gets_no_ridge_prediction(arguments):
    assert tc.fit_effects(**arguments, features=tc.nn.LinearSpline(1, ["x0"])).terms is None


def test_a_sparse_signal_uses_the_selected_terms_prediction():
    frame, roles = simulate(600, p=30), {"outcome": "y", "treatment": "t"}
    assert "use the selected terms' prediction as a regressor" in str(tc.fit_effects(frame, **roles, search=True))
    assert_same(tc.fit_effects(frame, **roles, **NETWORK).ate(), tc.fit_effects(frame, **roles).ate(), 1e-9)


def test_the_ridge_prediction_is_seeded_and_invariant_to_units(arguments, fit):
    before, scales = torch.get_rng_state(), np.geomspace(1e-3, 1e3, 100)
    other = arguments | {"covariates": arguments["covariates"] * scales + 5, "outcome": arguments["outcome"] + 1e5}
    assert_same(tc.fit_effects(**other, **NETWORK).ate(), fit.ate(), 1e-3)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    "options",
    [
        {"among": 1},
        {"target": "overlap"},
        {"method": "likelihood"},
        {"dtype": torch.float32},
        {"sample_weights": np.random.default_rng(0).uniform(0.5, 2, 800)},
        {"clusters": np.arange(800) // 4},
        {"features": tc.nn.Learned(folds=2, epochs=2)},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.slow
def test_the_ridge_prediction_recovers_the_effect_with_each_option(arguments, options):
    fit = tc.fit_effects(**arguments, **NETWORK | options)
    assert uses_ridge_prediction(fit) and std_errors_from(fit.att() if "among" in options else fit.ate(), 1) < 2.5


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_ridge_prediction_works_for_binary_and_count_outcomes(family):
    (arguments, risk), rng = dense_confounding(), np.random.default_rng(1)
    arguments["outcome"] = rng.binomial(1, expit(2 * risk)) if family == "binomial" else rng.poisson(np.exp(0.6 * risk))
    fit = tc.fit_effects(**arguments, **NETWORK, family=family)
    assert uses_ridge_prediction(fit) and std_errors_from(fit.ate(), 0) < 2.5


def test_a_rare_events_rows_are_not_taken_for_outliers():
    arguments, risk = dense_confounding(6000, 50)
    arguments["outcome"] = np.random.default_rng(1).binomial(1, expit(risk - 4.5))
    assert uses_ridge_prediction(
        tc.fit_effects(**arguments, **NETWORK, penalty=tc.CrossValidation(folds=2, n_lambdas=2))
    )


def test_shifting_the_outcome_changes_nothing_with_a_factor_of_many_levels(arguments):
    site = np.arange(800) % 25
    x = pd.DataFrame(arguments["covariates"]).add_prefix("x").assign(site=pd.Categorical(site))
    fits = [
        tc.fit_effects(
            **arguments | {"covariates": x, "outcome": arguments["outcome"] + site / 5 + offset}, search=True
        )
        for offset in (0, 1000)
    ]
    assert uses_ridge_prediction(fits[0]) and "outcome by site" in fits[0].terms.names
    assert_same(*(fit.ate() for fit in fits), 1e-3)
    assert float(fits[0].ate().std_error) < 0.11


def test_one_arms_nonlinearity_is_not_imposed_on_another():
    rng = np.random.default_rng(0)
    x, t = rng.normal(size=(800, 10)), rng.binomial(1, 0.25, 800)
    index, line = x.sum(1) / 10**0.5, x @ rng.normal(0, 0.3, 10)
    truth = np.where(t, line, np.exp(0.8 * index))
    fit = tc.fit_effects(covariates=x, treatment=t, outcome=truth + rng.normal(size=800) / 2, **NETWORK)
    control, treated = (
        fit.models[f"outcome[{arm}]"](fit.terms(torch.tensor(x))).detach().numpy()[:, 0] for arm in (0, 1)
    )
    assert uses_ridge_prediction(fit) and (treated - line).std() < 0.2 and (control - np.exp(0.8 * index)).std() < 0.3
    sizes = [score[fit.terms.names.index("outcome curve")] for score in fit.terms.get_extra_state()["scores"]]
    assert abs(sizes[1]) < 0.3 * sizes[0]


def test_three_arms_and_more_columns_than_rows():
    fit = tc.fit_effects(**dense_confounding(arms=3)[0], **NETWORK)
    assert uses_ridge_prediction(fit) and std_errors_from(fit.ate(), [1, 2]) < 2.5
    arguments, rng = dense_confounding(300, 40)[0], np.random.default_rng(1)
    arguments["covariates"] = arguments["covariates"] @ rng.normal(size=(40, 350)) + rng.normal(size=(300, 350))
    fit = tc.fit_effects(**arguments, **NETWORK)
    assert uses_ridge_prediction(fit) and std_errors_from(fit.ate(), 1) < 2.5


def test_copies_of_a_row_in_one_cluster_count_as_that_row(arguments, fit):
    copies = {key: values.repeat(3, axis=0) for key, values in arguments.items()}
    assert_same(tc.fit_effects(**copies, **NETWORK, clusters=np.arange(2400) // 3).ate(), fit.ate(), 0.1)


def test_the_ridge_prediction_works_with_fit_mean_and_fit_late():
    (arguments, risk), rng = dense_confounding(), np.random.default_rng(1)
    x, z, hidden = arguments["covariates"], arguments["treatment"], rng.logistic(size=800)
    fit = tc.fit_mean(covariates=x, outcome=np.where(z, arguments["outcome"], np.nan), **NETWORK)
    assert uses_ridge_prediction(fit) and std_errors_from(fit.mean(sample=True), 1 + risk.mean()) < 2.5
    taken = (4 * (z - 0.5) + risk > hidden).astype(int)
    fit = tc.fit_late(covariates=x, instrument=z, treatment=taken, outcome=arguments["outcome"] - z + taken, **NETWORK)
    assert uses_ridge_prediction(fit) and std_errors_from(fit.late(), 1) < 2.5


def test_a_sparse_matrix_gives_what_a_dense_one_does(monkeypatch):
    monkeypatch.setattr("torchcal.data.regressors.nonzeros.MIN_SPARSE_ENTRIES", 0)
    rng = np.random.default_rng(0)
    x = (rng.random((800, 80)) < 0.03) * 1.0
    t = rng.binomial(1, expit((risk := x @ rng.normal(0, 0.6, 80)) / 2))
    options = {"treatment": t, "outcome": t + risk + rng.normal(size=800), "search": True, "penalty": 0.05}
    sparse, dense = (tc.fit_effects(covariates=v, **options) for v in (scipy.sparse.csr_array(x), x))
    assert uses_ridge_prediction(sparse) and sparse._study.full_sample.regressors.design.entries_per_row() < 40
    assert_same(sparse.ate(), dense.ate(), 1e-3)


def test_a_smooth_nonlinearity_is_learned_saved_and_predicted_on_new_rows(tmp_path):
    def curve(x):
        return 2 * np.cos(1.2 * x.sum(1) / 6**0.5)

    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 1200, 6))
    t = rng.binomial(1, expit(0.7 * curve(x) - 0.5))
    fit = tc.fit_effects(covariates=x, treatment=t, outcome=t + curve(x) + rng.normal(size=1200) / 2, **NETWORK)
    fit.save(tmp_path / "fit")
    loaded = tc.load(tmp_path / "fit")
    assert str(loaded) == str(fit) and "outcome curve" in loaded.terms.names
    assert_same(loaded.att(sample=True), fit.att(sample=True), 1e-9)
    in_sample, predicted = (loaded.models["outcome[1]"](loaded.terms(torch.tensor(v)))[:, 0].detach() for v in (x, new))
    np.testing.assert_allclose(in_sample[t == 1], fit._aipw.fitted[t == 1], atol=1e-6)
    assert np.median(np.abs(predicted.numpy() - 1 - curve(new))) < 0.2
    bounds = loaded.sensitivity(1).ate().iloc[0]
    assert bounds["lower"] == pytest.approx(float(fit.ate().estimate), abs=1e-3)


def test_a_learned_feature_maps_input_matrix_gets_a_ridge_prediction(arguments):
    other = pd.DataFrame({"noise": np.random.default_rng(1).normal(size=800)})
    inputs = {
        "covariates": other,
        "feature_inputs": arguments["covariates"],
        "features": tc.nn.Learned(folds=2, epochs=2),
    }
    fit = tc.fit_effects(**arguments | inputs)
    assert uses_ridge_prediction(fit) and std_errors_from(fit.ate(), 1) < 2.5


def test_the_term_search_does_not_mistake_cluster_noise_for_terms():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(40), 20)
    x, t = np.c_[rng.normal(size=(40, 3))[cluster], rng.normal(size=800)], rng.permutation(40)[cluster] % 2
    arguments = {
        "covariates": x,
        "treatment": t,
        "outcome": t + x[:, 3] + rng.normal(size=40)[cluster] + rng.normal(size=800),
    }
    assert len(tc.fit_effects(**arguments, search=True).terms.names) > 12
    fit = tc.fit_effects(**arguments, search=True, clusters=cluster)
    assert fit.terms.names[4:] == ["outcome score"]
