"""FisherScoring, paths and cross-validation, compared with cvxpy and direct computation."""

import copy
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import torch
from support import covariates, simulate, standardized

import torchcal as tc
from torchcal import nn, optim

DATA = simulate(n=150, p=6, arms=3)
X, ARM, Y = standardized(covariates(DATA)), DATA["t"].to_numpy().copy(), DATA["y"].to_numpy().copy()
MEMBER, ONES = np.eye(3)[ARM], np.c_[np.ones(150), X]
WEIGHT = np.exp(0.3 * X[:, :2]) * MEMBER[:, [1]]
EVENT, COUNT = (Y > 1).astype(float), np.round(np.abs(Y))
FACTORS = np.array([0, 1, 2, 1, 0.5, 1])


def calibration(eta):
    return cp.sum(cp.exp(eta[ARM == 1])) - cp.sum(cp.multiply(MEMBER[:, [0, 2]], eta))


def weighted(terms):
    return cp.sum(cp.multiply(WEIGHT, terms))


def multinomial(eta):
    return cp.sum(cp.log_sum_exp(cp.hstack([np.zeros((150, 1)), eta]), axis=1)) - cp.sum(
        cp.multiply(MEMBER[:, 1:], eta)
    )


def balancing(eta):
    signed = cp.multiply(1 - 2 * MEMBER[:, [1]], eta)
    return cp.sum(cp.exp(signed) + signed)


PROBLEMS = {
    "calibration": (nn.CalibrationLoss(1, 3), ARM, None, calibration),
    "multinomial": (nn.MultinomialLoss(3), ARM, None, multinomial),
    "balancing": (nn.BalancingLoss(), MEMBER[:, 1].copy(), None, balancing),
    "gaussian": (nn.GaussianLoss(), Y, WEIGHT, lambda eta: weighted(cp.square(Y[:, None] - eta)) / 2),
    "binomial": (
        nn.BinomialLoss(),
        EVENT,
        WEIGHT,
        lambda eta: weighted(cp.logistic(eta) - cp.multiply(EVENT[:, None], eta)),
    ),
    "poisson": (nn.PoissonLoss(), COUNT, WEIGHT, lambda eta: weighted(cp.exp(eta) - cp.multiply(COUNT[:, None], eta))),
}
PENALTIES = {
    "lasso": (optim.Lasso(0.03, FACTORS), lambda slopes: cp.sum(cp.abs(slopes), axis=0)),
    "group": (optim.GroupLasso(0.03, FACTORS), lambda slopes: cp.norm(slopes, axis=0)),
    "sum to zero": (
        optim.GroupLasso(0.03, FACTORS, centered=True),
        lambda slopes: cp.norm(cp.vstack([np.zeros((1, 6)), slopes]) - cp.Variable((1, 6)), axis=0),
    ),
    "none": (optim.Lasso(), lambda slopes: np.zeros(6)),
}


def objective(name, **options):
    loss, target, weight, _ = PROBLEMS[name]
    weight = None if weight is None else torch.tensor(weight)
    return optim.Objective(loss, torch.tensor(X), torch.tensor(target), weight=weight, **options)


def solve(problem, penalty, **options):
    model = nn.LinearModel(problem.width - 1, problem.outputs)
    return model, optim.FisherScoring(model.parameters(), penalty, **options).solve(problem)


@pytest.mark.parametrize("norm", PENALTIES)
@pytest.mark.parametrize("name", PROBLEMS)
def test_matches_cvxpy(name, norm, monkeypatch):
    penalty, norms = PENALTIES[norm]
    portable = solve(objective(name), penalty)[1]
    monkeypatch.setattr("torchcal.runtime.compiling._MIN_VALUES_TO_COMPILE", 1)
    model, result = solve(objective(name), penalty)
    assert portable.objective == pytest.approx(result.objective, abs=1e-9)
    coef = cp.Variable(model.coef.shape)
    problem = cp.Problem(cp.Minimize(PROBLEMS[name][3](ONES @ coef.T) / 150 + 0.03 * FACTORS @ norms(coef[:, 1:])))
    problem.solve(cp.CLARABEL, canon_backend="SCIPY")
    assert result.converged and result.kkt_residual <= 1e-7
    assert result.objective == pytest.approx(problem.value, abs=1e-7)
    np.testing.assert_allclose(model.coef.detach(), coef.value, atol=5e-4)


@pytest.mark.parametrize("curvature", ["expected", "majorized"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_curvature_reaches_the_same_optimum(name, curvature):
    expected = None if PROBLEMS[name][2] is None else torch.tensor(np.exp(0.3 * X[:, :2]) / 3)
    problem = objective(name, expected_weight=expected)
    model, result = solve(problem, optim.GroupLasso(0.05), curvature=curvature, max_steps=2_000)
    assert result.converged
    torch.testing.assert_close(model.coef, solve(problem, optim.GroupLasso(0.05))[0].coef, atol=1e-5, rtol=0)


def test_steps_descend_and_report_the_loss_plus_the_penalty():
    model, penalty = nn.PropensityModel(6, 3, reference=1), optim.GroupLasso(0.02)
    optimizer, problem, values = optim.FisherScoring(model.parameters(), penalty), objective("calibration"), []
    assert isinstance(optimizer, torch.optim.Optimizer)
    for _ in range(4):
        values.append(optimizer.step(problem).objective)
        direct = problem.loss(model(torch.tensor(X)), torch.tensor(ARM)) + penalty(model.coef)
        assert values[-1] == pytest.approx(direct.item(), abs=1e-12)
    assert values == sorted(values, reverse=True)


def test_survives_outside_changes_to_the_parameter_and_its_state():
    problem, model = objective("binomial"), nn.LinearModel(6, 2)
    optimizer = optim.FisherScoring(model.parameters(), optim.GroupLasso(0.02))
    best = optimizer.solve(problem).objective
    model.coef.data.add_(1)
    assert optimizer.solve(problem).objective == pytest.approx(best)
    other = optim.FisherScoring(nn.LinearModel(6, 2).parameters())
    other.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert other.solve(problem).objective == pytest.approx(best)


def test_an_unfinished_solve_reports_that_it_did_not_converge():
    result = solve(objective("poisson"), optim.Lasso(0.001), max_steps=1)[1]
    assert result.status == "max_steps" and not result.converged and result.kkt_residual > 1e-7


def test_nearly_collinear_regressors_give_the_least_squares_fit():
    x = torch.tensor(standardized(np.column_stack([(5 + X[:, 0] / 3) ** power for power in range(1, 5)])))
    model, result = solve(optim.Objective(nn.GaussianLoss(), x, torch.tensor(Y)), optim.Lasso(), tolerance=1e-10)
    design = np.c_[np.ones(150), x.numpy()]
    assert result.converged
    np.testing.assert_allclose(model(x).detach()[:, 0], design @ np.linalg.lstsq(design, Y)[0], atol=1e-3)


def test_the_path_ends_where_balance_becomes_infeasible():
    data = simulate(n=80, p=50)
    x, treated = standardized(covariates(data)), data["t"].to_numpy() == 1
    weights = cp.Variable(treated.sum(), nonneg=True)
    imbalance = cp.norm_inf(x[treated].T @ weights - x[~treated].sum(0)) / 80
    limit = cp.Problem(cp.Minimize(imbalance), [cp.sum(weights) == (~treated).sum()]).solve()
    problem = optim.Objective(nn.CalibrationLoss(1), torch.tensor(x), torch.tensor(treated).long())
    path = optim.solve_path(problem, lambdas=[2 * limit, 1.05 * limit, 0.95 * limit, 0.5 * limit])
    assert (len(path.lambdas), path.stopped) == (2, "unbounded")


@pytest.mark.parametrize("name", ["calibration", "multinomial", "gaussian"])
def test_batched_folds_equal_separate_fits(name):
    loss, target, weight, _ = PROBLEMS[name]
    folds, sample_weight = optim.stratified_folds(torch.tensor(ARM), 3), torch.linspace(0.5, 2, 150).double()
    cv = tc.CrossValidation(n_lambdas=4, min_ratio=0.3, patience=None)
    path = optim.cross_validate(objective(name, folds=folds, sample_weight=sample_weight), optim.GroupLasso(), cv)
    assert not path.coef[0, :, 1:].abs().max() > 1e-7 and path.coef[1, :, 1:].any()
    x, target, weight = (
        torch.tensor(X),
        torch.tensor(target),
        torch.ones(150, 1) if weight is None else torch.tensor(weight),
    )
    for fold in range(3):
        kept, out = folds != fold, folds == fold
        problem = optim.Objective(loss, x[kept], target[kept], weight=weight[kept], sample_weight=sample_weight[kept])
        model, _ = solve(problem, optim.GroupLasso(float(path.lambdas[-1])))
        held_out_loss = loss(
            model(x[out]), target[out], weight[out] * (sample_weight[out] / sample_weight[out].mean())[:, None]
        )
        assert float(path.fold_losses[-1, fold]) == pytest.approx(held_out_loss.item(), abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_patience_keeps_the_best_penalty_and_the_1se_rule_follows_its_definition(seed):
    data = simulate(n=300, p=60, seed=seed)
    x, y = torch.tensor(standardized(covariates(data))), torch.tensor(data["y"].to_numpy())
    problem = optim.Objective(nn.GaussianLoss(), x, y, folds=torch.arange(300) % 5)
    full_path, early, one_se = (
        optim.cross_validate(problem, cv=tc.CrossValidation(**options))
        for options in ({"patience": None}, {}, {"rule": "1se"})
    )
    means = full_path.fold_losses.mean(1)
    assert (len(full_path.lambdas), full_path.stopped, early.stopped) == (21, "grid", "patience")
    assert full_path.selected == early.selected == means.argmin()
    assert (
        one_se.selected
        == (means <= means.min() + full_path.fold_losses[full_path.selected].std() / 5**0.5).nonzero()[0]
    )


def test_folds_are_even_within_each_arm():
    table = (torch.tensor(ARM) * 5 + optim.stratified_folds(torch.tensor(ARM))).bincount().view(3, 5)
    assert (table.amax(1) - table.amin(1)).max() <= 1


@pytest.mark.slow
def test_works_where_compiled_code_cannot_be_cached():
    # With no locators, numba finds no place for a cache, as on a read-only installation.
    code = (
        "from numba.core.caching import CacheImpl; CacheImpl._locator_classes = [];"
        "import numpy as np; from torchcal.optim import kernels, quadratic;"
        "assert type(kernels.measure_step._cache).__name__ == 'NullCache';"
        "assert quadratic.penalty_values(-np.ones((1, 1, 2)), np.ones(2), None) == 2"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_proximal_adam_reaches_the_exact_zeros_of_the_group_lasso():
    problem, model = objective("calibration"), nn.PropensityModel(6, 3, reference=1)
    best = solve(problem, optim.GroupLasso(0.12))[0].coef
    optimizer = optim.ProximalAdam(model.parameters(), lr=0.05, lam=0.12, factors=torch.tensor([0.0] + [1] * 6))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 400)
    for _ in range(400):
        optimizer.zero_grad()
        problem.loss(model(torch.tensor(X)), torch.tensor(ARM)).backward()
        optimizer.step()
        scheduler.step()
    assert (best == 0).any() and torch.equal(model.coef == 0, best == 0)
    torch.testing.assert_close(model.coef, best, atol=1e-3, rtol=0)


def test_proximal_adam_resumes_from_its_state_and_leaves_other_groups_to_adam():
    def build(layer):
        return optim.ProximalAdam([{"params": [layer.weight], "lam": 0.3}, {"params": [layer.bias]}], lr=0.05)

    def train(layer, optimizer):
        for x, y in torch.utils.data.DataLoader(list(zip(X, Y, strict=True)) * 3, batch_size=50):
            optimizer.zero_grad()
            nn.GaussianLoss()(layer(x), y).backward()
            optimizer.step()

    torch.manual_seed(0)
    layer, calls = torch.nn.Linear(6, 2).double(), []
    optimizer = build(layer)
    optimizer.register_step_post_hook(lambda *_: calls.append(1))
    train(layer, optimizer)
    resumed_layer = copy.deepcopy(layer)
    resumed = build(resumed_layer)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    train(layer, optimizer)
    train(resumed_layer, resumed)
    assert len(calls) == 18
    assert torch.equal(layer.weight, resumed_layer.weight)
    assert (layer.weight == 0).all(0).any() and layer.bias.all()


def test_many_collinear_unpenalized_regressors_converge_with_float32_curvature():
    rng = np.random.default_rng(0)
    x = torch.tensor(
        standardized(np.tanh(rng.normal(size=(2_000, 2)) @ rng.normal(size=(2, 60)) / 3).astype(np.float32))
    ).double()
    y, weight = x[:, 0] + torch.tensor(rng.normal(size=2_000)), torch.tensor(rng.exponential(size=(2_000, 2)))
    problem = optim.Objective(nn.GaussianLoss(), x, y, weight=weight, folds=torch.arange(2_000) % 5)
    model = nn.LinearModel(60, 2, batch=6)
    assert (
        optim.FisherScoring(model.parameters(), optim.GroupLasso(0.01, np.arange(60) >= 40), tolerance=1e-4)
        .solve(problem)
        .converged
    )
    assert (model(x)[0] - x[:, :1]).square().mean() < 0.1


def test_a_model_with_nan_coefficients_is_rejected():
    model = nn.LinearModel(6, 2)
    model.coef.data[0, 1] = torch.nan
    with pytest.raises(tc.DataError, match="NaN"):
        optim.FisherScoring(model.parameters()).solve(objective("gaussian"))
