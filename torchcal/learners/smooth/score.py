"""The smooth score: a ridge regression on all the cells together, beside the few terms that stand out from it."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Scaling
from torchcal.learners.response import Noise, Response
from torchcal.learners.smooth.families import COUNT, SQUARES, Families, choose_families
from torchcal.learners.smooth.ridge import Problem, Ridge, Solution
from torchcal.nn.curve import Curve

# The log evidence by which the smooth score must beat the terms alone.
_CONVINCING = 3.0
# Penalties that predict best leave a bias in the estimate. So they are divided by the first of these that spends no
# more than this share of the rows as degrees of freedom.
_LOOSENINGS, _MOST_SPENT = (4.0, 2.0), 0.25
_SCORING_STEPS = 3
# A term is charged for the choice of each factor, among at least so many: a column has several knots.
_FEWEST_CHOICES = 8


@dataclass(frozen=True, eq=False)
class Smooth:
    """A fitted predictor, but for each cell's intercept.

    Attributes:
        terms: `(cells, terms)`: the slopes of the sparse model's terms, most of which are 0.
        lines: `(cells, width)`: those of the design's columns.
        slopes: Those of the families' shapes.
        degrees: The families' degrees of freedom, and `leverage` each row's share of them.
    """

    families: Families
    terms: np.ndarray
    lines: np.ndarray
    slopes: np.ndarray
    predictor: Tensor
    degrees: float
    leverage: Tensor

    @property
    def all_slopes(self) -> np.ndarray:
        """Each cell's slopes of the columns, and then of the shapes."""
        return np.c_[self.lines, np.outer(self.families.sizes, self.slopes)]

    def curve(self, scaling: Scaling) -> Curve:
        """The shapes' part, as a function of the regressors in their own units."""
        columns = self.families.inputs - 1
        return Curve(columns, scaling.center[columns], scaling.scale[columns], self.slopes, self.families.shapes)

    def curve_values(self) -> Tensor:
        """The same on the design's rows."""
        coef = np.r_[np.zeros(self.lines.shape[1]), self.slopes]
        return self.families.expansion().design.predict(coef[None])[:, 0]


class Sparse(NamedTuple):
    """A model of a few terms: a smooth score's rival, and its source of those that stand out.

    Attributes:
        terms: `(terms, n)`, the constant first.
        coef: `(cells, terms)`: each cell's coefficients.
        factors: `(terms,)`: how many columns each term multiplies.
    """

    terms: Tensor
    coef: np.ndarray
    factors: np.ndarray

    def predictor(self, cells: Tensor) -> Tensor:
        """Each row's, in its own cell."""
        return (torch.from_numpy(self.coef).to(self.terms) @ self.terms).gather(0, cells.relu()[None])[0]


def fit_smooth(offered: Families, response: Response, sparse: Sparse, strictness: float, seed: int) -> Smooth | None:
    """The smooth score, if the evidence favours it over the sparse model."""
    lines, (owners, patterns) = offered.lines, _free_columns(sparse.coef)
    free = sparse.terms[owners] * torch.from_numpy(patterns).to(sparse.terms)[:, lines.cells]
    scoring = _Scoring.of(response, sparse.predictor(lines.cells), len(sparse.terms))
    choices = math.log(max(len(lines.columns), _FEWEST_CHOICES))
    costs = np.where(owners > 0, math.log(scoring.size) / 2 + sparse.factors[owners] * choices, 0)

    families, ridge, solution = choose_families(offered, scoring.problem(free, costs), seed)
    solution = ridge.tune(solution.ratios)
    if solution.evidence < ridge.solve(np.zeros(COUNT)).evidence + strictness * _CONVINCING:
        return None

    kept = np.flatnonzero((solution.coef != 0) | (costs == 0))
    ratios = _loosened(ridge, solution, kept).ratios
    families, free = families.only(ratios > 0), free[kept.tolist()]
    expansion, scoring = families.expansion(), scoring.moved(ridge.predictor(solution), damped=False)
    for _ in range(1 if response.family.linear else _SCORING_STEPS):
        ridge = Ridge(expansion, scoring.problem(free, np.zeros(len(kept))), COUNT, seed)
        solution = ridge.solve(ratios)
        scoring = scoring.moved(ridge.predictor(solution))

    terms = (solution.coef[:, None] * patterns[kept]).T @ np.eye(len(sparse.terms))[owners[kept]]
    columns = expansion.coefficients(solution.slopes[None])[:, 0, : lines.design.width]
    shapes = solution.slopes[expansion.family >= SQUARES]
    degrees, leverage = solution.degrees.sum(), ridge.leverage(solution)
    return Smooth(families, terms, columns, shapes, scoring.predictor, degrees, leverage)


@dataclass(frozen=True, eq=False)
class _Scoring:
    """A response at a predictor, from where a scoring step is a problem of least squares.

    Attributes:
        size: Kish's effective size. The weights sum to it, so that a weighted sum has the variance that least squares
            takes it to have.
        offset: What the problems take from the predictor. A large one would cost precision.
    """

    response: Response
    size: float
    offset: float
    predictor: Tensor
    residual: Tensor
    noise: Noise

    @classmethod
    def of(cls, response: Response, predictor: Tensor, spent: int) -> Self:
        mass, squares = response.sums.total(torch.stack([response.weight.sum(), response.weight.square().sum()]))
        response = replace(response, weight=response.weight * (mass / squares))
        residual, weight = response.working(predictor, response.average(response.values))
        if response.family.linear:  # In other families the outliers would be the rare events, which are the signal.
            weight = response.tamed(residual, weight)[0]
        noise = Noise.of(residual, weight, response.clusters, spent)
        return cls(response, mass**2 / squares, response.average(predictor), predictor, residual, noise)

    def problem(self, free: Tensor, costs: np.ndarray) -> Problem:
        working = self.predictor - self.offset + self.residual
        return Problem(working, free, costs, self.noise, self.size * self.noise.fill)

    def moved(self, fitted: Tensor, damped: bool = True) -> Self:
        """At a problem's `fitted` values. Outliers have their whole weight there, or the score would be biased."""
        response, predictor = self.response, self.offset + fitted
        predictor = response.step(self.predictor, predictor) if damped else predictor
        residual, weight = response.working(predictor, response.average(response.values))
        return replace(self, predictor=predictor, residual=residual, noise=replace(self.noise, weight=weight))


def _free_columns(coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each free column's term, and what multiplies it in each cell.

    Each cell has an intercept. A term enters alike in all the cells, and also as the sparse model has it.
    """
    uneven = [j for j in range(1, coef.shape[1]) if np.ptp(coef[:, j]) > 0]
    owners = np.r_[np.zeros(len(coef), dtype=np.int64), 1 : coef.shape[1], np.array(uneven, dtype=np.int64)]
    return owners, np.vstack([np.eye(len(coef)), np.ones((coef.shape[1] - 1, len(coef))), coef[:, uneven].T])


def _loosened(ridge: Ridge, solution: Solution, kept: np.ndarray) -> Solution:
    costs = np.where(np.isin(np.arange(len(solution.coef)), kept), 0, np.inf)
    looser = (ridge.solve(solution.ratios * factor, costs) for factor in _LOOSENINGS)
    return next((found for found in looser if found.degrees.sum() <= _MOST_SPENT * ridge.problem.size), solution)
