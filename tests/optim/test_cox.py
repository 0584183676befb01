"""The Cox objective, compared with cvxpy and autograd."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import optimize
from support import covariates, simulate_times, standardized

from torchcal import nn, optim
from torchcal.optim.cox import CoxObjective

N, DATA = 90, simulate_times(90, 5)
X, EVENT = torch.tensor(standardized(covariates(DATA))), torch.tensor(DATA["status"].to_numpy(float))
# A few ties, which get Breslow's method, and a coarse grid, which gets the likelihood of grouped times.
TIMES, GRID = (torch.tensor(np.floor(steps * DATA["time"].to_numpy()).astype(int)) for steps in (300, 4))
WEIGHT, FOLDS = torch.linspace(0.5, 1.5, N, dtype=torch.float64), torch.arange(N) % 3


def objective(times=TIMES, **options):
    return CoxObjective(nn.PoissonLoss(), X, EVENT, times=times, sample_weight=WEIGHT, **options)


def negative_log_partial_likelihood(slopes, weight):
    """Return the negative log partial likelihood, with Breslow's method for ties."""
    totals = (TIMES[:, None] <= TIMES).double() @ (weight * (X @ slopes).exp())
    return (weight * EVENT) @ (totals.clamp(min=1e-300).log() - X @ slopes)


@pytest.mark.parametrize("penalty", [0, 0.05])
def test_matches_cvxpy(penalty):
    assert len(TIMES[EVENT > 0].unique()) < EVENT.sum()
    model = nn.LinearModel(5, 1)
    assert optim.FisherScoring(model.parameters(), optim.Lasso(penalty)).solve(objective()).converged
    slopes, weight, times = cp.Variable(5), WEIGHT.numpy() / N, TIMES.numpy()
    eta, event_weight = X.numpy() @ slopes, weight * EVENT.numpy()
    loss = sum(
        event_weight[times == u].sum() * cp.log_sum_exp((eta + np.log(weight))[times >= u]) for u in np.unique(times)
    )
    cp.Problem(cp.Minimize(loss - event_weight @ eta + penalty * cp.norm1(slopes))).solve(cp.CLARABEL)
    np.testing.assert_allclose(model.coef.detach()[0, 1:], slopes.value, atol=2e-4)


def test_the_loss_of_a_fold_is_what_its_rows_add_to_the_partial_likelihood():
    cv = optim.CrossValidation(folds=3, n_lambdas=3, min_ratio=0.2, patience=None, extend=False)
    path = optim.cross_validate(objective(folds=FOLDS), cv=cv)
    for fold in range(3):
        weight, losses = WEIGHT * (fold != FOLDS), []
        for penalty in path.lambdas:
            model = nn.LinearModel(5, 1)
            problem = CoxObjective(nn.PoissonLoss(), X, EVENT, times=TIMES, sample_weight=weight)
            optim.FisherScoring(model.parameters(), optim.Lasso(float(penalty))).solve(problem)
            slopes = model.coef.detach()[0, 1:]
            added = negative_log_partial_likelihood(slopes, WEIGHT) - negative_log_partial_likelihood(slopes, weight)
            losses.append(float(added / (WEIGHT - weight).sum()))
        np.testing.assert_allclose(np.diff(path.fold_losses[:, fold]), np.diff(losses), atol=1e-3)


def grouped_fit(weight, slopes=None):
    """Return the slopes and the loss of a complementary log-log regression on one row for each person and time."""
    times = GRID[EVENT > 0].unique().numpy()
    at_risk = GRID.numpy()[:, None] >= times
    ends = (GRID.numpy()[:, None] == times) & (EVENT.numpy()[:, None] > 0)

    def loss(parameters):
        coef = parameters[:5] if slopes is None else slopes
        hazard = np.exp((X.numpy() @ coef)[:, None] + parameters[5:])
        return weight.numpy() @ (at_risk * np.where(ends, -np.log(-np.expm1(-hazard)), hazard)).sum(1)

    result = optimize.minimize(loss, np.zeros(5 + len(times)), jac="3-point", tol=1e-7)
    return result.x[:5], result.fun


def test_a_coarse_grid_matches_a_complementary_log_log_regression():
    model = nn.LinearModel(5, 1)
    result = optim.FisherScoring(model.parameters()).solve(objective(GRID))
    assert result.converged and result.steps < 15
    np.testing.assert_allclose(model.coef.detach()[0, 1:], grouped_fit(WEIGHT)[0], atol=1e-4)


def test_on_a_coarse_grid_the_loss_of_a_fold_is_what_its_rows_add_to_the_likelihood():
    slopes, problem = np.linspace(-0.5, 0.5, 5), objective(GRID, folds=FOLDS)
    held_out = problem.evaluate(np.tile(np.r_[0, slopes], (4, 1, 1)), np.arange(6), everywhere=True).held_out
    weight = WEIGHT * (FOLDS != 0)
    added = grouped_fit(WEIGHT, slopes)[1] - grouped_fit(weight, slopes)[1]
    assert held_out[1] == pytest.approx(added / float((WEIGHT - weight).sum()), abs=1e-4)
