"""The check for bias that is spread over many regressors, none of which stands out.

A ridge regression of the residuals r on columns Z would move an estimate by `g' Z (Z'Z + λ)⁻¹ Z' r`, where g holds
each row's part in the gap between the population and the weighted arms. That is a weighted sum of the residuals, so
its own noise is known, and it counts only where it is well beyond that.
"""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.design.blocks import row_blocks
from torchcal.design.dense import dense_block
from torchcal.learners.response import Response
from torchcal.learners.search.bins import Bins
from torchcal.learners.search.finder import Finder
from torchcal.learners.smooth.systems import conjugate_gradients
from torchcal.runtime.sums import on_host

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


def dense_moves(finder: Finder, residual: Response, sample: Response, gaps: Tensor, spent: float) -> Iterator[Move]:
    """Those by the regressors, and by the squares of the finder's columns.

    Args:
        sample: The `residual` on the finder's rows.
        gaps: g `(estimates, n)`.
        spent: The share of the rows that the regressions spent as degrees of freedom. Their residuals have lost as
            much of what the regressors could show (Bellec and Zhang 2022).
    """
    yield _by_regressors(finder, residual, gaps, spent)
    yield from _by_squares(finder, residual, sample, gaps)


class _Within:
    """Weights vectors, less their cell's mean, since each arm has its own intercept."""

    def __init__(self, residual: Response, codes: Tensor, count: int) -> None:
        self.residual, self.weight, self.sums = residual, residual.weight, residual.sums
        self.members = (codes == torch.arange(count, device=codes.device).unsqueeze(1)) * self.weight
        self.masses = self.sums.complete(self.members.sum(1)).clamp(min=torch.finfo(self.weight.dtype).tiny)

    def __call__(self, values: Tensor) -> Tensor:
        means = self.sums.complete(values @ self.members.T) / self.masses
        return (values * self.weight).addmm_(means, self.members, alpha=-1)

    def products(self, blocks: Iterable[tuple[slice, Tensor]]) -> Tensor:
        """`self(values) @ values.T` over all ranks, for `values` on the host that come in blocks of rows."""
        plain = totals = self.weight.new_zeros(())
        for rows, values in blocks:
            plain, totals = plain + (values * self.weight[rows]) @ values.T, totals + values @ self.members[:, rows].T
        plain, totals = (torch.from_numpy(self.sums.total(partial)) for partial in (plain, totals))
        return plain - totals / self.masses @ totals.T

    def sizes(self, values: Tensor) -> np.ndarray:
        """The residuals' sums with the weights `values` `(q, n)`, where they are beyond their noise."""
        totals, variances = self.residual.totals(self(values))
        return np.where(totals**2 > _EVIDENCE**2 * variances, totals, 0)


def _by_regressors(finder: Finder, residual: Response, gaps: Tensor, spent: float) -> Move:
    design, cells, sums = finder.table.design, finder.ground.cells, finder.sums
    within, used = _Within(residual, cells.codes, cells.marks.shape[1]), np.arange(design.width) > 0
    for levels in finder.levels:
        used[1 + levels.columns] = False
    mass, sides = on_host(within.masses.sum(), design.moments(gaps))
    penalty, images = _PENALTY * float(mass), []

    def multiply(slopes: np.ndarray) -> np.ndarray:
        images.append(design.predict(slopes).T)
        return penalty * slopes + used * sums.total(design.moments(within(images[-1])))

    values = torch.zeros_like(gaps)
    for step in islice(conjugate_gradients(multiply, used * sums.total(sides)), _STEPS):
        values.addcmul_(torch.from_numpy(step.length).to(gaps).unsqueeze(1), images.pop())
    return Move(f"{used.sum():,} regressors together", within.sizes(values) / (1 - spent), values)


def _by_squares(finder: Finder, residual: Response, sample: Response, gaps: Tensor) -> Iterator[Move]:
    """On the finder's rows, but for the gaps. Its effort must be `on_host`, where their small systems are solved."""
    cells, sums, bins = finder.ground.cells, finder.sums, finder.bins
    bent = np.flatnonzero(~bins.two_valued[: finder.width])
    if not len(bent):
        return
    within, least = _Within(sample, finder.codes, cells.marks.shape[1]), _LEAST_SPREAD * sums.total(sample.weight.sum())
    products = within.products(_sampled(bins, bent, sample))
    gram, pulls = products[:-1, :-1] + (_PENALTY * products.diagonal()[:-1] + least).diag(), products[-1, :-1]
    factor = torch.linalg.lu_factor(gram)
    explained = pulls @ torch.linalg.lu_solve(*factor, pulls[:, None])[:, 0] / products[-1, -1].clamp(min=1e-300)
    if explained * finder.size < len(bent) + _PROMISING * (2 * len(bent)) ** 0.5:
        return
    means = sums.complete(gaps.sum(1)) / sums.complete(residual.weight.sum())
    moments, start = gaps.new_zeros(len(bent), len(gaps)), 0
    for x in finder.table.blocks(bent):
        rows = slice(start, start := start + x.shape[1])
        own = gaps[:, rows].addr(means, residual.weight[rows], alpha=-1)
        moments += dense_block(_squares(bins, bent, x.to(gaps))).moments(own).T
    slopes = torch.linalg.lu_solve(*factor, torch.from_numpy(sums.total(moments))).T.to(sample.values)
    fitted = torch.cat([slopes @ block[:-1] for _, block in _sampled(bins, bent, sample)], dim=1)
    if (sizes := within.sizes(fitted)).any():
        slopes = slopes.to(gaps)
        values = torch.cat([slopes @ _squares(bins, bent, x.to(gaps)) for x in finder.table.blocks(bent)], dim=1)
        yield Move(f"the squares of {len(bent):,} columns together", sizes, values)


def _sampled(bins: Bins, columns: np.ndarray, sample: Response) -> Iterator[tuple[slice, Tensor]]:
    """In blocks of the finder's rows, these columns' squares, and below them the residual."""
    for rows in row_blocks(slice(0, len(sample.values)), len(columns), sample.values.device):
        block = sample.values.new_empty(len(columns) + 1, rows.stop - rows.start)
        block[:-1], block[-1] = bins.held[:, rows].index_select(0, torch.from_numpy(columns)), sample.values[rows]
        block[:-1].square_()
        yield rows, block


def _squares(bins: Bins, columns: np.ndarray, x: Tensor) -> Tensor:
    """Of these columns' values `x`, held within their fences."""
    low, high = (torch.from_numpy(fence[columns, None]).to(x) for fence in (bins.low, bins.high))
    return x.clamp(low, high).square_()
