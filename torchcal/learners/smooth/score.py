"""The smooth score: a ridge regression on all the cells together, beside the few terms that stand out from it."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Scaling
from torchcal.learners.response import Noise, Response
from torchcal.learners.smooth.families import COUNT, Families, choose_families
from torchcal.learners.smooth.ridge import Problem, Ridge, Solution
from torchcal.nn.curve import Curve

# The log evidence by which the smooth score must beat the terms alone.
_CONVINCING = 3.0
# Penalties that predict best leave a bias in the estimate. So they are divided by the first of these that spends no
# more than this share of the rows as degrees of freedom.
_LOOSENINGS, _MOST_SPENT = (4.0, 2.0), 0.25
_SCORING_STEPS = 3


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
        return np.c_[self.lines, np.tile(self.slopes, (len(self.lines), 1))]

    def curve(self, scaling: Scaling) -> Curve:
        """The shapes' part, as a function of the regressors in their own units."""
        columns = self.families.inputs - 1
        return Curve(columns, scaling.center[columns], scaling.scale[columns], self.slopes, self.families.shapes)

    def curve_values(self) -> Tensor:
        """The same on the design's rows."""
        coef = np.r_[np.zeros(self.lines.shape[1]), self.slopes]
        return self.families.expansion().design.predict(coef[None])[:, 0]


def fit_smooth(
    offered: Families, response: Response, terms: Tensor, coef: np.ndarray, factors: np.ndarray, seed: int
) -> Smooth | None:
    """The smooth score, if the evidence favours it over a sparse model.

    Args:
        terms: That model's `(terms, n)`, the constant first, with each cell's coefficients in `coef` `(cells, terms)`.
    """
    cells, sums = offered.lines.cells, response.sums
    mass, squares = sums.total(torch.stack([response.weight.sum(), response.weight.square().sum()]))
    # Kish's effective size. On this scale, a weighted sum has the variance that least squares takes it to have.
    size, response = mass**2 / squares, replace(response, weight=response.weight * (mass / squares))
    owners, patterns = _free_columns(coef)
    free = terms[owners] * torch.from_numpy(patterns).to(terms)[:, cells]
    costs = np.where(owners > 0, math.log(size) / 2 + factors[owners] * math.log(max(len(offered.lines.columns), 8)), 0)
    sparse = (torch.from_numpy(coef).to(terms) @ terms).gather(0, cells.relu()[None])[0]
    mean = response.average(response.values)
    residual, weight = response.working(sparse, mean)
    noise = Noise.of(residual, response.tamed(residual, weight)[0], response.clusters, len(terms))
    offset = response.average(sparse)  # Taking it out keeps a large one from costing precision.
    problem = Problem(sparse - offset + residual, free, costs, noise, size * noise.fill)

    families, ridge, solution = choose_families(offered, problem, seed)
    solution = ridge.tune(solution.ratios)
    rival = ridge.solve(np.zeros(COUNT))
    if solution.evidence < rival.evidence + _CONVINCING:
        return None
    kept = (solution.coef != 0) | (costs == 0)
    predictor, solution = offset + ridge.predictor(solution), _loosened(ridge, solution, np.where(kept, 0, np.inf))
    used = solution.ratios > 0
    families = families.only(used)
    expansion = families.expansion()
    free = free[np.flatnonzero(kept).tolist()]
    for _ in range(1 if response.family.linear else _SCORING_STEPS):
        residual, weight = response.working(predictor, mean)
        noise = replace(noise, weight=weight)
        problem = Problem(predictor - offset + residual, free, np.zeros(len(free)), noise, problem.size)
        ridge = Ridge(expansion, problem, COUNT, seed)
        solution = ridge.solve(solution.ratios)
        predictor = response.step(predictor, offset + ridge.predictor(solution))
    slopes = (solution.coef[:, None] * patterns[kept]).T @ np.eye(coef.shape[1])[owners[kept]]
    total, width = expansion.coefficients(solution.slopes[None])[:, 0], offered.lines.design.width
    return Smooth(
        families,
        slopes,
        total[:, :width],
        total[0, width:],
        predictor,
        solution.degrees.sum(),
        ridge.leverage(solution),
    )


def _free_columns(coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each free column's term, and what multiplies it in each cell.

    Each cell has an intercept. A term enters alike in all the cells, and also as the sparse model has it.
    """
    uneven = [j for j in range(1, coef.shape[1]) if np.ptp(coef[:, j]) > 0]
    owners = np.r_[np.zeros(len(coef), dtype=np.int64), 1 : coef.shape[1], np.array(uneven, dtype=np.int64)]
    return owners, np.vstack([np.eye(len(coef)), np.ones((coef.shape[1] - 1, len(coef))), coef[:, uneven].T])


def _loosened(ridge: Ridge, solution: Solution, costs: np.ndarray) -> Solution:
    looser = (ridge.solve(solution.ratios * factor, costs) for factor in _LOOSENINGS)
    return next((found for found in looser if found.degrees.sum() <= _MOST_SPENT * ridge.problem.size), solution)
