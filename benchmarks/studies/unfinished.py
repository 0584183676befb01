"""Why the multi-valued paper's RMLs is more biased than ours: its study, with a Lasso that is stopped too soon.

Nothing here uses torchcal's outcome models. The propensity scores are those of the other likelihood fits.
"""

import numba
import numpy as np
import torch
from papers import THREE, regressors

import torchcal as tc

# Sweeps of coordinate descent. Twenty are enough at the penalties that get chosen.
SWEEPS = (20, 2, 1)


@numba.njit(fastmath=True)
def descend(gram, moments, lam, sweeps):
    """Sweep the columns in order, from the model with the intercept alone."""
    coef, gradient = np.zeros(len(moments)), moments.copy()
    for _ in range(sweeps):
        for j in range(len(coef)):
            pull = gram[j, j] * coef[j] + gradient[j]
            change = np.sign(pull) * max(abs(pull) - lam * (j > 0), 0) / gram[j, j] - coef[j]
            if change:
                coef[j] += change
                gradient -= change * gram[j]
    return coef


def lasso(x, y, sweeps):
    """Coefficients for `x`, whose first column is 1, cross-validated on the paper's grid by the same descent."""

    def fits(rows, lambdas):
        gram, moments = x[rows].T @ x[rows] / rows.sum(), y[rows] @ x[rows] / rows.sum()
        return np.column_stack([descend(gram, moments, lam, sweeps) for lam in lambdas])

    grid = tc.CrossValidation().grid(np.abs((y - y.mean()) @ x).max() / len(y))
    folds = np.arange(len(y)) % 5
    losses = sum(((y[folds == k, None] - x[folds == k] @ fits(folds != k, grid)) ** 2).sum(0) for k in range(5))
    return fits(folds >= 0, [grid[losses.argmin()]])[:, 0]


def unfinished_lasso(seed, design, p):
    simulation = tc.datasets.multi_valued(p=p, design=design, seed=seed)
    x, arm, y = regressors(simulation), simulation.data["treatment"].to_numpy(), simulation.data["outcome"].to_numpy()
    propensity = tc.fit_propensity(treatment=arm, covariates=x, method="likelihood", seed=seed).predict(x).to_numpy()
    x, rows = np.column_stack([np.ones(len(x)), x]), []
    for sweeps in SWEEPS:
        predictions = np.column_stack([x @ lasso(x[arm == t], y[arm == t], sweeps) for t in range(4)])
        means = tc.Estimates.from_scores(tc.aipw_scores(*map(torch.tensor, (y, arm, propensity, predictions))))
        rows += [
            {"sweeps": sweeps, "term": term, "error": estimate - simulation.means[term], "plugin": error}
            for term, estimate, error in means.tidy()[["estimate", "std_error"]].itertuples()
        ]
    return rows


STUDIES = {unfinished_lasso: [{"design": design, "p": p} for p in (50, 300) for design in THREE]}
