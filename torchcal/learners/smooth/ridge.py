"""Ridge regression with a penalty for each family, chosen by the marginal likelihood: the evidence (MacKay 1992)."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal.learners.response import Noise
from torchcal.learners.smooth.expansion import Expansion
from torchcal.learners.smooth.systems import system_of

# A family starts with this share of the noise's variance, and drops out if it uses fewer degrees of freedom than this.
_FIRST_SHARE, _IDLE = 0.3, 0.5
# Tuning ends once a round gains less log evidence than this.
_MOST_ROUNDS, _SETTLED = 12, 0.3
# What a family's own penalty costs, in log evidence.
_FAMILY_COST = 2.0
# The least penalty on a column of variance 1, as a share of the rows, in units of its design's rounding error's root.
_LEAST_PENALTY = 0.03
# A free column is passed over if less than this share of its square is left, and no residual's is taken as less.
_COLLINEAR = 1e-7
_MOST_MOVES = 300


@dataclass(frozen=True, eq=False)
class Problem:
    """Least squares of `response` `(n,)` on some `free` columns `(f, n)`, and on an expansion's.

    Attributes:
        costs: `(f,)`: the log evidence that each free column must gain to be kept. 0 keeps it always.
        size: What the rows are worth, as a number of independent rows of equal weight.
    """

    response: Tensor
    free: Tensor
    costs: np.ndarray
    noise: Noise
    size: float


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit at some penalties.

    Attributes:
        ratios: For each family, a slope's prior variance over the noise's, which is one over its penalty.
        coef: Those of the free columns, and 0 for one that was not kept.
        degrees: Each family's degrees of freedom.
        evidence: The log of the restricted marginal likelihood, less the costs, and up to a constant.
        next_ratios: Those that MacKay's update gives.
    """

    ratios: np.ndarray
    slopes: np.ndarray
    coef: np.ndarray
    degrees: np.ndarray
    evidence: float
    next_ratios: np.ndarray


class Ridge:
    """One problem on one expansion. The free columns are profiled out, so choosing among them needs no new solve."""

    def __init__(self, expansion: Expansion, problem: Problem, families: int, seed: int) -> None:
        self.expansion, self.problem, self.generator = expansion, problem, np.random.default_rng(seed)
        vectors = torch.cat([problem.free, problem.response[None]])
        weighed, sums = problem.noise.weigh(vectors), expansion.sums
        self.squares, self.moments = sums.total(weighed @ vectors.T), expansion.moments(weighed)
        self.system = system_of(expansion, problem.noise, self.generator)
        self.members = expansion.family == np.arange(families)[:, None]
        rounding = torch.finfo(expansion.design.dtype).eps
        self.most = 1 / (_LEAST_PENALTY * rounding**0.5 * max(float(sums.total(problem.noise.weight.sum())), 1e-300))

    def solve(self, ratios: np.ndarray, costs: np.ndarray | None = None) -> Solution:
        """The fit at these penalties, with the free columns that pay their `costs`, by default the problem's."""
        ratios, costs = ratios.clip(max=self.most), self.problem.costs if costs is None else costs
        scale = np.sqrt(ratios)[self.expansion.family]
        sides = self.moments * scale
        solutions, degrees, log_determinant = self.system.solve(scale, sides)
        left = self.squares - sides @ solutions.T
        left, floor = (left + left.T) / 2, _COLLINEAR * self.squares.diagonal() + 1e-300
        kept = _choose(left, floor, costs, self.problem.size)
        block, coef = np.ix_(kept, kept), np.zeros(len(costs))
        inverse = np.linalg.inv(left[block])
        coef[kept] = inverse @ left[kept, -1]
        unit_slopes = solutions[-1] - coef @ solutions[:-1]
        residual, spare = max(left[-1, -1] - coef @ left[:-1, -1], floor[-1]), max(self.problem.size - len(kept), 1)
        # What a free column shares with a family is neither the family's to spend, nor charged to it.
        degrees = self.members @ (degrees - (inverse @ solutions[kept] * solutions[kept]).sum(0))
        log_determinant += np.linalg.slogdet(left[block])[1] - np.linalg.slogdet(self.squares[block])[1]
        charges = costs[kept].sum() + _FAMILY_COST * np.count_nonzero(ratios)
        evidence = -(log_determinant + self.problem.size * math.log(residual)) / 2 - charges
        updated = ratios * (self.members @ unit_slopes**2) / degrees.clip(min=_IDLE) * spare / residual
        updated[degrees < _IDLE] = 0
        return Solution(ratios, scale * unit_slopes, coef, degrees, evidence, updated)

    def tune(self, start: np.ndarray | None = None, costs: np.ndarray | None = None) -> Solution:
        """The fit at the penalties with the most evidence. A family whose ratio at the `start` is 0 starts afresh."""
        sizes = self.members.sum(1)
        typical = self.problem.size / max(float(self.expansion.sums.total(self.problem.noise.weight.sum())), 1e-300)
        ratios = _FIRST_SHARE * typical / self.problem.noise.within / sizes.clip(min=1)
        best = self.solve((ratios if start is None else np.where(start > 0, start, ratios)) * (sizes > 0), costs)
        for _ in range(_MOST_ROUNDS):
            last, best = best, self.solve(best.next_ratios, costs)
            if best.evidence < last.evidence + _SETTLED:
                return max(last, best, key=lambda solution: solution.evidence)
        return best

    def predictor(self, solution: Solution) -> Tensor:
        """The fitted values `(n,)`."""
        free = self.problem.free
        return torch.from_numpy(solution.coef).to(free) @ free + self.expansion.predict(solution.slopes[None])[0]

    def residuals(self, vectors: Tensor, ratios: np.ndarray) -> Tensor:
        """What the families leave of other responses `(q, n)`."""
        scale = np.sqrt(ratios)[self.expansion.family]
        sides = scale * self.expansion.moments(self.problem.noise.weigh(vectors))
        return vectors - self.expansion.predict(scale * self.system.solve(scale, sides).solutions)

    def leverage(self, solution: Solution) -> Tensor:
        """Each row's leverage on the families, or its cluster's if that is more. Random draws estimate them."""
        noise, scale = self.problem.noise, np.sqrt(solution.ratios)[self.expansion.family]
        draws = self.expansion.predict(scale * self.system.draws(scale, self.generator))
        draws -= torch.from_numpy(self._means(draws)).to(draws).unsqueeze(1)
        weighed = noise.weigh(draws)
        own = (draws * weighed).mean(0)
        unit = solution.degrees.sum() / max(float(self.expansion.sums.total(own.sum())), 1e-300)
        if noise.clusters is not None:
            own = own.maximum((noise.means(draws) * noise.totals(weighed)).mean(0) * (noise.weight > 0))
        return unit * own

    def _means(self, vectors: Tensor) -> np.ndarray:
        weight, sums = self.problem.noise.weight, self.expansion.sums
        return np.asarray(sums.total(vectors @ weight) / sums.total(weight.sum()))


def _choose(left: np.ndarray, floor: np.ndarray, costs: np.ndarray, size: float) -> list[int]:
    """Add or drop the free column that gains most, until none does. The response is the last of `left`.

    `left` holds the columns' products once the families have taken their share. It is swept (Goodnight 1979).
    """
    left, kept = left.copy(), np.zeros(len(costs), dtype=bool)
    for _ in range(_MOST_MOVES):
        pivots, residual = left.diagonal()[:-1], max(left[-1, -1], floor[-1])
        usable = kept | (pivots > floor[:-1])
        after = (residual - left[:-1, -1] ** 2 / np.where(usable, pivots, 1)).clip(min=floor[-1])
        gains = size / 2 * np.log(residual / after) - np.where(kept, -costs, costs)
        gains = np.where(usable, np.where(costs == 0, np.where(kept, 0, np.inf), gains), 0)
        if not gains[j := int(gains.argmax())] > 0:
            break
        column, pivot = left[:, j].copy(), left[j, j]
        left -= np.outer(column, column) / pivot
        left[j] = left[:, j] = column / abs(pivot)
        left[j, j], kept[j] = -1 / pivot, not kept[j]
    return np.flatnonzero(kept).tolist()
