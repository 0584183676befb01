"""The check for bias that is spread over many regressors, none of which stands out.

A ridge regression of the residuals r on columns Z would move an estimate by `g' Z (Z'Z + λ)⁻¹ Z' r`, where g holds
each row's part in the gap between the population and the weighted arms. That is a weighted sum of the residuals, so
its own noise is known, and it counts only where it is well beyond that.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.learners.response import Response
from torchcal.learners.search.finder import Finder
from torchcal.learners.smooth.systems import conjugate_gradients

# These were chosen on the smooth score's tuning designs.
# The penalty, as a share of a column's square, and the steps of conjugate gradients. Later ones add mostly noise.
_PENALTY, _STEPS = 0.01, 3
# How many times its noise a move must be. A sparse fit's own shrinkage gives about one.
_EVIDENCE = 3.5
# The squares are followed up on all the rows only if their chi-squared statistic is so many deviations above its mean.
_PROMISING = 2.0
_LEAST_SPREAD = 1e-6


class Move(NamedTuple):
    """What some columns together would do to each estimate.

    Attributes:
        sizes: `(estimates,)`: how far each would move, or 0 if that may be noise.
        values: `(estimates, n)`: for each, the sum of the columns on which the arms are furthest off.
    """

    name: str
    sizes: np.ndarray
    values: Tensor


def dense_moves(finder: Finder, residual: Response, gaps: Tensor, spent: float) -> Iterator[Move]:
    """Those by the regressors, and by the squares of the finder's columns.

    Args:
        gaps: g `(estimates, n)`.
        spent: The share of the rows that the regressions spent as degrees of freedom. Their residuals have lost as
            much of what the regressors could show (Bellec and Zhang 2022).
    """
    move = _by_regressors(finder, residual, gaps)
    yield move._replace(sizes=move.sizes / (1 - spent))
    yield from _by_squares(finder, residual, gaps)


class _Within:
    """Weights vectors, less their cell's mean, since each arm has its own intercept."""

    def __init__(self, residual: Response, codes: Tensor, count: int) -> None:
        self.residual, self.weight, self.sums = residual, residual.weight, residual.sums
        self.members = (codes == torch.arange(count, device=codes.device).unsqueeze(1)) * self.weight
        self.masses = self.sums.total(self.members.sum(1)).clip(min=1e-300)

    def __call__(self, values: Tensor) -> Tensor:
        means = torch.from_numpy(self.sums.total(values @ self.members.T) / self.masses).to(values)
        return values * self.weight - means @ self.members

    def sizes(self, values: Tensor) -> np.ndarray:
        """The residuals' sums with the weights `values` `(q, n)`, where they are beyond their noise."""
        totals, variances = self.residual.totals(self(values))
        return np.where(totals**2 > _EVIDENCE**2 * variances, totals, 0)


def _by_regressors(finder: Finder, residual: Response, gaps: Tensor) -> Move:
    design, cells, sums = finder.table.design, finder.ground.cells, finder.sums
    within, used = _Within(residual, cells.codes, cells.marks.shape[1]), np.arange(design.width) > 0
    for levels in finder.levels:
        used[1 + levels.columns] = False
    penalty, images = _PENALTY * within.masses.sum(), []

    def multiply(slopes: np.ndarray) -> np.ndarray:
        images.append(design.predict(slopes).T)
        return penalty * slopes + used * sums.total(design.moments(within(images[-1])))

    values = torch.zeros_like(gaps)
    for step in islice(conjugate_gradients(multiply, used * sums.total(design.moments(gaps))), _STEPS):
        values += torch.from_numpy(step.length).to(gaps).unsqueeze(1) * images.pop()
    return Move(f"{used.sum():,} regressors together", within.sizes(values), values)


def _by_squares(finder: Finder, residual: Response, gaps: Tensor) -> Iterator[Move]:
    """On the finder's rows, but for the gaps."""
    cells, sums, bins = finder.ground.cells, finder.sums, finder.bins
    bent = np.flatnonzero(~bins.two_valued[: finder.width]).tolist()
    if not bent:
        return
    sample = residual.take(finder.rows)
    within, squares = _Within(sample, cells.codes[finder.rows], cells.marks.shape[1]), bins.held[bent].square()
    table = torch.cat([squares.to(gaps), sample.values[None]])
    products = sums.total(within(table) @ table.T)
    gram = products[:-1, :-1] + np.diag(_PENALTY * products.diagonal()[:-1] + _LEAST_SPREAD * within.masses.sum())
    explained = products[-1, :-1] @ np.linalg.solve(gram, products[-1, :-1]) / max(products[-1, -1], 1e-300)
    if explained * finder.size < len(bent) + _PROMISING * (2 * len(bent)) ** 0.5:
        return
    everywhere = finder.table.multiply([(bins.plain(j), bins.plain(j)) for j in bent])
    centred = (
        gaps
        - torch.from_numpy(sums.total(gaps.sum(1)) / sums.total(residual.weight.sum())).to(gaps)[:, None]
        * residual.weight
    )
    slopes = torch.from_numpy(np.linalg.solve(gram, sums.total(everywhere @ centred.T)).T).to(gaps)
    yield Move(f"the squares of {len(bent):,} columns together", within.sizes(slopes @ table[:-1]), slopes @ everywhere)
