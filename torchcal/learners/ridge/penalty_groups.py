"""Chooses the penalty groups of a ridge prediction. A penalty group is a set of columns that share one penalty.

The five penalty groups are the linear terms, their interactions with the groups of rows (usually the arms), squares,
products of two columns, and random Fourier features (cosines).
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.design.blocks import row_blocks
from torchcal.learners.ridge.expansion import PenalizedColumns
from torchcal.learners.ridge.regression import RidgeProblem, RidgeRegression, RidgeSolution
from torchcal.nn.curve import BasisFunctions
from torchcal.runtime.sums import RowSums

# Implementation detail: the code of the penalty group of linear terms.
LINEAR_TERMS = 0
# Implementation detail: the code of the penalty group of linear terms times group indicators.
GROUP_INTERACTIONS = 1
# Implementation detail: the code of the penalty group of squares. This code and the later ones are the nonlinear
# groups.
SQUARES = 2
# Implementation detail: the code of the penalty group of products.
PRODUCTS = 3
# Implementation detail: the code of the penalty group of random Fourier features.
COSINES = 4
# Implementation detail: the number of penalty groups.
N_PENALTY_GROUPS = 5
# Changes estimates: with more regressors than this, the ridge prediction uses products of their leading principal
# components instead of the products of every two regressors, whose number grows quadratically.
_MAX_COLUMNS_FOR_PRODUCTS = 32
# Changes estimates: the number of leading principal components whose products the ridge prediction uses when there are
# many regressors.
_N_PRINCIPAL_COMPONENTS = 12
# Changes estimates: the number of random Fourier features (cosines) in the ridge prediction. More features approximate
# a smooth function better and take longer.
_N_COSINES = 256
# Changes estimates: the lowest frequency of the ridge prediction's cosines, on standardized regressors. The frequencies
# are drawn uniformly on the log scale.
_MIN_FREQUENCY = 0.5
# Changes estimates: the highest frequency of the ridge prediction's cosines, on standardized regressors.
_MAX_FREQUENCY = 3.0
# Changes estimates: the directions of the ridge prediction's cosines are adapted to the gradients of the fit this many
# times. Each update costs another fit.
_DIRECTION_UPDATES = 3
# Changes estimates: with more regressors than this, the ridge prediction uses no cosines.
_MAX_COLUMNS_FOR_COSINES = 100
# Changes estimates: the score test that decides whether the ridge prediction tries a group of regressors estimates its
# null distribution from this many random sign flips of the residuals.
_N_SIGN_FLIPS = 16
# Changes estimates: the ridge prediction tries a group of regressors if its score statistic exceeds the mean under
# random sign flips by more than this many standard deviations.
_MIN_SCORE_TEST_Z = 2.0
# Changes estimates: the ridge prediction omits a regressor's square if regressing the square on the regressor leaves at
# most this fraction of its mean square. Nothing is left if the regressor has two values.
_TWO_VALUED_TOLERANCE = 1e-3
# Changes estimates: when the arms' slopes differ, the ridge prediction refits each arm's multiple of its nonlinear part
# at most this many times.
_MAX_RESCALINGS = 3
# Changes estimates: a refit of each arm's multiple of the ridge prediction's nonlinear part is kept only if it raises
# the log marginal likelihood by at least this much.
_MIN_RESCALING_GAIN = 5.0


@dataclass(frozen=True, eq=False)
class PenaltyGroups:
    """The linear terms of a ridge regression, and the other penalty groups that may be added to them.

    Attributes:
        linear: The linear terms.
        contrasts: `(contrasts, groups)`: the ways in which the linear terms' slopes may differ between the groups of
            rows. Each contrast has mean 0.
        inputs: The design's columns that the basis functions take.
        basis_functions: The squares, products and cosines.
        group_scales: `(groups,)`: the multiplier of the basis functions in each group of rows.
    """

    linear: PenalizedColumns
    contrasts: np.ndarray
    inputs: np.ndarray
    basis_functions: BasisFunctions
    group_scales: np.ndarray

    def penalized_columns(self) -> PenalizedColumns:
        """Return the columns of all the penalty groups, with the basis functions last."""
        columns = self.linear.columns
        n_interactions = len(self.contrasts) * len(self.linear.columns)
        multipliers = self.contrasts.T.repeat(len(columns), axis=1)
        with_interactions = self.linear.with_columns(
            np.tile(columns, len(self.contrasts)), multipliers, np.full(n_interactions, GROUP_INTERACTIONS)
        )
        return with_interactions.with_basis_functions(self.basis_functions, self.inputs, self.group_scales, SQUARES)

    def subset(self, keep: np.ndarray) -> "PenaltyGroups":
        """Return the linear terms and the other penalty groups that the mask `keep` `(N_PENALTY_GROUPS,)` selects."""
        squared_columns, axes, directions, phases = self.basis_functions
        ends = [None if flag else 0 for flag in keep]
        basis_functions = BasisFunctions(
            squared_columns[: ends[SQUARES]],
            axes[: ends[PRODUCTS]],
            directions[: ends[COSINES]],
            phases[: ends[COSINES]],
        )
        return replace(self, contrasts=self.contrasts[: ends[GROUP_INTERACTIONS]], basis_functions=basis_functions)


def initial_basis_functions(
    design: Design, inputs: np.ndarray, rows: Tensor, sums: RowSums, seed: int
) -> BasisFunctions:
    """Return every basis function that the columns `inputs` allow, judging from a sample of `rows`.

    The directions of the cosines are drawn isotropically.
    """
    width = len(inputs)
    powers = torch.zeros(5, width, dtype=design.sum_dtype, device=design.device)
    gram = powers.new_zeros(width, width)
    for block in row_blocks(slice(0, len(rows)), width, design.device):
        z = design.read(rows[block], inputs)
        square = z.square()
        powers += torch.stack([v.sum(1) for v in (torch.ones_like(z), z, square, square * z, square.square())])
        gram += z @ z.T
    count, *totals = sums.total(powers)
    m1, m2, m3, m4 = np.array(totals) / count.clip(min=1)
    # The residual variance of a column's square given the column, which is 0 if the column has two values.
    unexplained = m4 - m2**2 - (m3 - m1 * m2) ** 2 / (m2 - m1**2).clip(min=1e-12)
    axes = np.eye(width)
    if width > _MAX_COLUMNS_FOR_PRODUCTS:
        eigenvalues, eigenvectors = torch.linalg.eigh(torch.from_numpy(sums.total(gram) / count.clip(min=1)))
        axes = (eigenvectors / eigenvalues.clamp(min=1).sqrt()).T[-_N_PRINCIPAL_COMPONENTS:].numpy().copy()
    generator = np.random.default_rng(seed)
    n_cosines = _N_COSINES if width <= _MAX_COLUMNS_FOR_COSINES else 0
    frequencies = np.exp(generator.uniform(np.log(_MIN_FREQUENCY), np.log(_MAX_FREQUENCY), (n_cosines, 1)))
    directions = frequencies * generator.standard_normal((n_cosines, width)) / width**0.5
    return BasisFunctions(
        np.flatnonzero(unexplained > _TWO_VALUED_TOLERANCE * m4),
        axes,
        directions,
        generator.uniform(0, 2 * np.pi, n_cosines),
    )


def choose_penalty_groups(
    candidates: PenaltyGroups, problem: RidgeProblem, seed: int
) -> tuple[PenaltyGroups, RidgeRegression, RidgeSolution]:
    """Return the penalty groups that improve on the linear terms alone, with their ridge regression and its solution.

    Unpenalized columns that have a cost, which are the search's terms, are left out of these fits.
    """
    costs = np.where(problem.costs > 0, np.inf, 0)
    ridge = RidgeRegression(candidates.linear, problem, N_PENALTY_GROUPS, seed)
    solution = ridge.tune(costs=costs)
    promising = _score_test(candidates, ridge, solution, seed)
    promising[COSINES] = len(candidates.basis_functions.phases) and promising[SQUARES:].any()
    best = (candidates.subset(np.zeros(N_PENALTY_GROUPS)), ridge, solution)
    penalty_groups = candidates.subset(promising)
    n_fits = 1 + _DIRECTION_UPDATES if promising[COSINES] else int(promising.any())
    for iteration in range(n_fits):
        if iteration:
            penalty_groups = _adapt_directions(penalty_groups, candidates.basis_functions.directions, ridge, solution)
        ridge = RidgeRegression(penalty_groups.penalized_columns(), problem, N_PENALTY_GROUPS, seed)
        solution = ridge.tune(solution.variance_ratios, costs)
        best = max(best, (penalty_groups, ridge, solution), key=lambda fit: fit[2].log_marginal_likelihood)
    return _fit_group_scales(*best, costs, seed)


def _fit_group_scales(
    penalty_groups: PenaltyGroups, ridge: RidgeRegression, solution: RidgeSolution, costs: np.ndarray, seed: int
) -> tuple[PenaltyGroups, RidgeRegression, RidgeSolution]:
    """Give each group of rows its own multiple of the nonlinear part, if the groups' linear slopes differ.

    Otherwise the nonlinearity of a large arm would be forced on a small arm.
    """
    problem, contrasts = ridge.problem, penalty_groups.contrasts
    for _ in range(
        _MAX_RESCALINGS
        if solution.variance_ratios[GROUP_INTERACTIONS] > 0 and solution.variance_ratios[SQUARES:].any()
        else 0
    ):
        nonlinear_part = ridge.penalized_columns.predict(
            (solution.slopes * (ridge.penalized_columns.penalty_group >= SQUARES))[None]
        )
        unpenalized = torch.cat(
            [
                problem.unpenalized,
                nonlinear_part * torch.from_numpy(contrasts).to(nonlinear_part)[:, penalty_groups.linear.group_codes],
            ]
        )
        extended = replace(problem, unpenalized=unpenalized, costs=np.r_[costs, np.zeros(len(contrasts))])
        changes = (
            RidgeRegression(ridge.penalized_columns, extended, N_PENALTY_GROUPS, seed)
            .solve(solution.variance_ratios)
            .coef[-len(contrasts) :]
        )
        rescaled = replace(penalty_groups, group_scales=penalty_groups.group_scales * (1 + changes @ contrasts))
        new_ridge = RidgeRegression(rescaled.penalized_columns(), problem, N_PENALTY_GROUPS, seed)
        new_solution = new_ridge.tune(solution.variance_ratios, costs)
        if new_solution.log_marginal_likelihood < solution.log_marginal_likelihood + _MIN_RESCALING_GAIN:
            break
        penalty_groups, ridge, solution = rescaled, new_ridge, new_solution
    return penalty_groups, ridge, solution


def _score_test(candidates: PenaltyGroups, ridge: RidgeRegression, solution: RidgeSolution, seed: int) -> np.ndarray:
    """Return a mask of the penalty groups, other than the linear terms, that pass a score test on the residuals.

    The null distribution comes from random sign flips, so the test allows heteroskedasticity. The test needs no Gram
    matrix.
    """
    covariance = ridge.problem.covariance
    columns = candidates.penalized_columns()
    residual = ridge.problem.response - ridge.predictor(solution)
    draws = np.random.default_rng([seed, columns.sums.rank]).integers(
        2, size=(_N_SIGN_FLIPS, len(residual)), dtype=np.int8
    )
    signs = 2 * torch.from_numpy(draws).to(residual.device) - 1
    # A covariate that is constant within clusters uses a degree of freedom of the clusters, not of the rows.
    leverage = (
        solution.df.sum() / ridge.problem.effective_n if covariance.clusters is None else ridge.leverage(solution)
    )
    leave_one_out = residual / (1 - torch.as_tensor(leverage).to(residual)).clamp(min=0.05)
    flipped = ridge.residuals(
        leave_one_out * (signs if covariance.clusters is None else signs[:, covariance.clusters]),
        solution.variance_ratios,
    )
    vectors = covariance.apply_precision(torch.cat([residual[None], flipped]))
    totals = columns.sums.total(torch.cat([vectors, covariance.weight[None]]).sum(1))
    vectors -= torch.from_numpy(totals[:-1, None] / totals[-1]).to(vectors) * covariance.weight
    statistic, *null_statistics = columns.moments(vectors) ** 2 @ (
        columns.penalty_group[:, None] == np.arange(N_PENALTY_GROUPS)
    )
    return (statistic > np.mean(null_statistics, 0) + _MIN_SCORE_TEST_Z * np.std(null_statistics, 0)) & (
        np.arange(N_PENALTY_GROUPS) != LINEAR_TERMS
    )


def _adapt_directions(
    penalty_groups: PenaltyGroups, initial_directions: np.ndarray, ridge: RidgeRegression, solution: RidgeSolution
) -> PenaltyGroups:
    """Adapt the cosines' initial directions to a fit, by the square root of its average gradient outer product."""
    linear, inputs, basis_functions = penalty_groups.linear, penalty_groups.inputs, penalty_groups.basis_functions
    weight = ridge.problem.covariance.weight
    slopes = torch.from_numpy(solution.slopes[-sum(basis_functions.group_sizes) :]).to(weight)
    linear_slopes = torch.from_numpy(
        linear.coefficients(solution.slopes[None, : len(linear.columns)])[0, 0, inputs]
    ).to(weight)
    outer_products = weight.new_zeros(len(inputs), len(inputs))
    for rows in row_blocks(slice(0, len(weight)), len(slopes), weight.device):
        with torch.enable_grad():
            z = linear.design.read(rows, inputs).to(weight.dtype).clone().requires_grad_()
            gradient = torch.autograd.grad((slopes @ basis_functions.expand(z)).sum(), z)[0] + linear_slopes.unsqueeze(
                1
            )
        outer_products += (gradient * weight[rows]) @ gradient.T
    eigenvalues, eigenvectors = np.linalg.eigh(linear.sums.total(outer_products))
    root = eigenvectors * np.sqrt(eigenvalues.clip(min=0) / max(eigenvalues.mean(), 1e-300)) @ eigenvectors.T
    return replace(penalty_groups, basis_functions=basis_functions._replace(directions=initial_directions @ root))
