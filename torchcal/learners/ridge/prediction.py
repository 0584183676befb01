"""Fits the ridge prediction: a ridge regression of a response, plus a few unpenalized terms from the term search.

Two kinds of group appear here. The *groups of rows* (plain "groups" in shapes and names) are usually the arms. One
regression covers all of them, and each has its own intercept. A *penalty group* is a block of columns that share one
penalty: the linear terms, their interactions with the groups of rows, squares, products, or random Fourier features.
The last three blocks are the *basis functions*. A penalty is stored as its reciprocal, the *variance ratio*.

The prediction is fitted on the same rows that it predicts. The prediction's leverages let the standard errors correct
for that.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Scaling
from torchcal.learners.response import ResidualCovariance, Response
from torchcal.learners.ridge.penalty_groups import N_PENALTY_GROUPS, SQUARES, PenaltyGroups, choose_penalty_groups
from torchcal.learners.ridge.regression import RidgeProblem, RidgeRegression, RidgeSolution
from torchcal.nn.curve import Curve

# Changes estimates: the ridge prediction is kept only if its log marginal likelihood exceeds that of the selected terms
# alone by this much, times `Search.strictness`.
_MIN_LIKELIHOOD_GAIN = 3.0
# Changes estimates: the penalties that predict best leave a bias in the estimate. The ridge prediction therefore
# divides them by the first of these factors that keeps its degrees of freedom within their limit.
_UNDERSMOOTHING_FACTORS = (4.0, 2.0)
# Changes estimates: the ridge prediction's penalties are reduced below their tuned values only if its degrees of
# freedom then stay within this fraction of the effective sample size.
_MAX_DF_SHARE = 0.25
# Changes estimates: the final ridge prediction of a binary or count response takes this many Fisher scoring steps.
# More steps are more exact and take longer.
_SCORING_STEPS = 3
# Changes estimates: a selected term stays in the ridge prediction if it raises the log marginal likelihood by ½ log n,
# plus log p for each of the functions that are multiplied to make the term, as in the extended BIC. The number of
# regressors p is taken to be at least this, because even one regressor offers several knots.
_MIN_CHOICES_PER_FACTOR = 8
# Changes estimates: with clusters, the variance between them is estimated again this many times, each time from the
# residuals of a ridge regression on the linear terms.
_CLUSTER_VARIANCE_UPDATES = 2


@dataclass(frozen=True, eq=False)
class RidgePrediction:
    """A fitted ridge prediction.

    Attributes:
        penalty_groups: The penalty groups that were kept.
        term_coef: `(groups, terms)`: the coefficients of the sparse model's terms, most of which are 0.
        linear_coef: `(groups, width)`: the coefficients of the design's columns: the constant and the standardized
            regressors.
        basis_coef: The coefficients of the basis functions.
        predictor: Each row's linear predictor. The coefficients give it only up to an intercept for each group.
        df: The degrees of freedom of the penalized columns.
        leverage: Each row's share of those degrees of freedom.
    """

    penalty_groups: PenaltyGroups
    term_coef: np.ndarray
    linear_coef: np.ndarray
    basis_coef: np.ndarray
    predictor: Tensor
    df: float
    leverage: Tensor

    @property
    def all_slopes(self) -> np.ndarray:
        """Each group's coefficients of the design's columns, followed by those of the basis functions."""
        return np.c_[self.linear_coef, np.outer(self.penalty_groups.group_scales, self.basis_coef)]

    def nonlinear_part(self, scaling: Scaling) -> Curve:
        """Return the sum of the basis functions, as a function of the regressors in their original units."""
        columns = self.penalty_groups.inputs - 1  # The design's first column is the constant.
        return Curve(
            columns,
            scaling.center[columns],
            scaling.scale[columns],
            self.basis_coef,
            self.penalty_groups.basis_functions,
        )

    def nonlinear_values(self) -> Tensor:
        """Return the sum of the basis functions on each of the design's rows."""
        coef = np.r_[np.zeros(self.linear_coef.shape[1]), self.basis_coef]
        return self.penalty_groups.penalized_columns().design.predict(coef[None])[:, 0]


class SparseModel(NamedTuple):
    """A model with a few selected terms. A ridge prediction is compared with it, and may retain some of its terms.

    Attributes:
        terms: The terms' values `(terms, n)`, starting with the constant.
        coef: Each group's coefficients, `(groups, terms)`.
        n_factors: `(terms,)`: the number of factors in each term.
    """

    terms: Tensor
    coef: np.ndarray
    n_factors: np.ndarray

    def predictor(self, group_codes: Tensor) -> Tensor:
        """Return each row's linear predictor by its group's coefficients. A row in no group (−1) uses group 0's."""
        return (torch.from_numpy(self.coef).to(self.terms) @ self.terms).gather(0, group_codes.relu()[None])[0]


def fit_ridge_prediction(
    candidates: PenaltyGroups, response: Response, sparse_model: SparseModel, strictness: float, seed: int
) -> RidgePrediction | None:
    """Fit the ridge prediction. Returns None unless the marginal likelihood favours it over the sparse model.

    The steps are: choose the penalty groups, their penalties and the sparse model's terms by marginal likelihood;
    compare the result with the terms alone; reduce the penalties; and refit at those penalties.

    Args:
        candidates: The penalty groups to choose from.
        response: The response to predict.
        sparse_model: The terms that the term search selected, with their coefficients.
        strictness: A multiplier of the gain in log marginal likelihood that the ridge prediction needs.
        seed: The seed of the random vectors with which large problems are solved.
    """
    linear = candidates.linear
    term_index, multipliers = _unpenalized_columns(sparse_model.coef)
    unpenalized = (
        sparse_model.terms[term_index] * torch.from_numpy(multipliers).to(sparse_model.terms)[:, linear.group_codes]
    )
    scoring = _ScoringState.start(response, sparse_model.predictor(linear.group_codes), len(sparse_model.terms))
    # Each term must raise the log marginal likelihood by its cost to be kept. The intercepts cost nothing.
    factor_cost = math.log(max(len(linear.columns), _MIN_CHOICES_PER_FACTOR))
    costs = np.where(
        term_index > 0, math.log(scoring.effective_n) / 2 + sparse_model.n_factors[term_index] * factor_cost, 0
    )

    for _ in range(0 if response.clusters is None else _CLUSTER_VARIANCE_UPDATES):
        scoring = scoring.with_cluster_variance(
            RidgeRegression(linear, scoring.problem(unpenalized, costs), N_PENALTY_GROUPS, seed)
        )
    penalty_groups, ridge, solution = choose_penalty_groups(candidates, scoring.problem(unpenalized, costs), seed)
    solution = ridge.tune(solution.variance_ratios)
    terms_alone = ridge.solve(np.zeros(N_PENALTY_GROUPS))  # A variance ratio of 0 is an infinite penalty.
    if solution.log_marginal_likelihood < terms_alone.log_marginal_likelihood + strictness * _MIN_LIKELIHOOD_GAIN:
        return None

    selected = np.flatnonzero((solution.coef != 0) | (costs == 0))
    variance_ratios = _undersmooth(ridge, solution, selected).variance_ratios
    penalty_groups = penalty_groups.subset(variance_ratios > 0)
    unpenalized = unpenalized[selected.tolist()]
    penalized_columns = penalty_groups.penalized_columns()
    # The tuned fit is the starting point of the Fisher scoring steps at the reduced penalties.
    scoring = scoring.updated(ridge.predictor(solution), damped=False)
    for _ in range(1 if response.family.is_linear else _SCORING_STEPS):
        ridge = RidgeRegression(
            penalized_columns, scoring.problem(unpenalized, np.zeros(len(selected))), N_PENALTY_GROUPS, seed
        )
        solution = ridge.solve(variance_ratios)
        scoring = scoring.updated(ridge.predictor(solution))

    # A term may have two columns, so each group's coefficients are summed over the columns of each term.
    column_coef = solution.coef[:, None] * multipliers[selected]
    term_of_column = np.eye(len(sparse_model.terms))[term_index[selected]]
    term_coef = column_coef.T @ term_of_column
    linear_coef = penalized_columns.coefficients(solution.slopes[None])[:, 0, : linear.design.width]
    basis_coef = solution.slopes[penalized_columns.penalty_group >= SQUARES]
    df, leverage = solution.df.sum(), ridge.leverage(solution)
    return RidgePrediction(penalty_groups, term_coef, linear_coef, basis_coef, scoring.predictor, df, leverage)


@dataclass(frozen=True, eq=False)
class _ScoringState:
    """The state of Fisher scoring (IRLS) at one linear predictor, from which the next step is a least-squares problem.

    Attributes:
        effective_n: Kish's effective sample size. The weights are scaled to sum to it, so that a weighted sum has the
            variance that least squares assumes.
        offset: A constant that is subtracted from the working response, because a large mean would cost precision.
    """

    response: Response
    effective_n: float
    offset: float
    predictor: Tensor
    residual: Tensor
    covariance: ResidualCovariance

    @classmethod
    def start(cls, response: Response, predictor: Tensor, model_df: int) -> Self:
        """Return the state at an initial predictor, from a model with `model_df` degrees of freedom."""
        total_weight, squares = response.sums.total(
            torch.stack([response.weight.sum(), response.weight.square().sum()])
        )
        response = replace(response, weight=response.weight * (total_weight / squares))
        residual, weight = response.working_residual_and_weight(predictor, response.average(response.values))
        if response.family.is_linear:  # In other families the outliers would be the rare events, which are the signal.
            weight = response.winsorize(residual, weight)[0]
        covariance = ResidualCovariance.estimate(residual, weight, response.clusters, model_df)
        return cls(response, total_weight**2 / squares, response.average(predictor), predictor, residual, covariance)

    def problem(self, unpenalized: Tensor, costs: np.ndarray) -> RidgeProblem:
        """Return the least-squares problem of the next scoring step."""
        working_response = self.predictor - self.offset + self.residual
        return RidgeProblem(
            working_response,
            unpenalized,
            costs,
            self.covariance,
            self.effective_n * self.covariance.effective_row_share,
        )

    def with_cluster_variance(self, ridge: RidgeRegression) -> Self:
        """Return the state with the variance between clusters that remains after a ridge regression is tuned.

        The sparse model's residuals still hold any dense signal in covariates that are constant within clusters. That
        signal would pass for noise, and the ridge regression would be penalized too heavily to remove it.
        """
        solution = ridge.tune()
        residual = ridge.problem.response - ridge.predictor(solution)
        model_df = solution.df.sum() + np.count_nonzero(solution.coef)
        covariance = ResidualCovariance.estimate(residual, self.covariance.weight, self.response.clusters, model_df)
        return replace(self, covariance=covariance)

    def updated(self, fitted: Tensor, damped: bool = True) -> Self:
        """Return the state after a step to `fitted`.

        Outliers were downweighted for tuning only. The outliers regain their full weight here, to keep the fit
        unbiased.
        """
        response = self.response
        predictor = self.offset + fitted
        predictor = response.damped_step(self.predictor, predictor) if damped else predictor
        residual, weight = response.working_residual_and_weight(predictor, response.average(response.values))
        return replace(self, predictor=predictor, residual=residual, covariance=replace(self.covariance, weight=weight))


def _unpenalized_columns(coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the term of each unpenalized column, and the column's multiplier in each group of rows.

    Each group has an intercept. Each term gets a column that is common to all the groups. A term whose coefficient
    varies between groups gets a second column, with the sparse model's coefficients as its multipliers.
    """
    varying_terms = [j for j in range(1, coef.shape[1]) if np.ptp(coef[:, j]) > 0]
    term_index = np.r_[np.zeros(len(coef), dtype=np.int64), 1 : coef.shape[1], np.array(varying_terms, dtype=np.int64)]
    return term_index, np.vstack([np.eye(len(coef)), np.ones((coef.shape[1] - 1, len(coef))), coef[:, varying_terms].T])


def _undersmooth(ridge: RidgeRegression, solution: RidgeSolution, selected: np.ndarray) -> RidgeSolution:
    """Return a fit with smaller penalties if one stays within the limit on degrees of freedom, or else `solution`."""
    costs = np.where(np.isin(np.arange(len(solution.coef)), selected), 0, np.inf)
    candidates = (ridge.solve(solution.variance_ratios * factor, costs) for factor in _UNDERSMOOTHING_FACTORS)
    return next(
        (candidate for candidate in candidates if candidate.df.sum() <= _MAX_DF_SHARE * ridge.problem.effective_n),
        solution,
    )
