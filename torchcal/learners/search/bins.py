"""Columns cut into quantile bins, and histograms over them."""

import numpy as np
import torch
from torch import Tensor

from torchcal.learners.search.passes import bag_sums, sort_into_bins
from torchcal.nn.terms import ABOVE, BELOW, LINEAR, Factor
from torchcal.runtime.sums import RowSums

# Rows for each bin that place the knots.
_ROWS_PER_BIN = 16
# A step lies this share of the way from its knot to the next, so that rounding can't move a tied row across it.
_STEP_OFFSET = 1e-4
# A factor is held constant beyond this many times the inner knots' span from them, so that a wild value can't rule it.
_FENCE = 1.0


class Bins:
    """The bins of `x` `(columns, rows)`, laid end to end. A bin holds the values above one knot, up to the next.

    Args:
        extremes: `(2, q)`: the least and the most of the first columns, over the rows that `x` was drawn from.

    Attributes:
        column: Each bin's column.
        starts: Each column's first bin, and the number of bins.
        knots: Each bin's largest value.
        values: Each bin's mean, over all ranks.
        low: For each column, the lower fence. `high` is the upper one.
    """

    def __init__(self, x: Tensor, most: int, extremes: np.ndarray, sums: RowSums) -> None:
        self.x, self.sums = x, sums
        self.smallest, self.largest = sums.maximum(torch.stack([-x.amin(1), x.amax(1)])) * [[-1], [1]]
        grid = np.column_stack([_quantiles(x, most, sums), self.largest])
        distinct = np.column_stack([np.ones(len(x), dtype=bool), np.diff(grid) > 0])
        # A column that is nearly always at its largest value still gets a knot below that.
        lone = (distinct.sum(1) == 1) & (self.smallest < self.largest)
        grid[lone, 0], distinct[lone, -1] = self.smallest[lone], True
        self.column, self.knots = distinct.nonzero()[0], grid[distinct]
        self.starts = np.r_[0, distinct.sum(1).cumsum()]
        self.gaps = np.r_[np.diff(self.knots), np.inf]
        self.gaps[self.starts[1:] - 1] = np.inf
        self._fence(grid)
        self._vouch(extremes)
        self._sort(distinct)

    def _fence(self, grid: np.ndarray) -> None:
        first, last = grid[:, 0], grid[:, -2]
        span = np.where(last > first, last - first, self.largest - self.smallest)
        self.low, self.high = first - _FENCE * span, last + _FENCE * span
        self.middle = grid[:, (grid.shape[1] - 1) // 2]

    def _vouch(self, extremes: np.ndarray) -> None:
        """Note the columns that have no value far beyond those of these rows."""
        low, high = self.smallest[: extremes.shape[1]], self.largest[: extremes.shape[1]]
        self._seen_whole = np.zeros(len(self.x), dtype=bool)
        self._seen_whole[: len(low)] = np.maximum(low - extremes[0], extremes[1] - high) <= _FENCE * (high - low)

    def _sort(self, distinct: np.ndarray) -> None:
        """List each bin's rows, so that a histogram is one pass of sums."""
        x, edges = self.x, np.full(distinct.shape, np.inf)
        edges[distinct] = self.knots + _STEP_OFFSET * self.gaps
        low, high = (torch.from_numpy(fence[:, None]).to(x).float() for fence in (self.low, self.high))
        self.held = x.to(torch.float32, copy=True).clamp_(low, high)
        self._rows, self._offsets, totals = sort_into_bins(x, self.held, np.sort(edges), self.starts)
        totals, sizes = self.sums.total(torch.stack([totals, self._offsets.diff().float()]))
        self.values = np.where(sizes > 0, totals / sizes.clip(min=1), self.knots)
        ends = self.starts[:-1], self.starts[1:] - 1
        spread = np.maximum(self.values[ends[0]] - self.smallest, self.largest - self.values[ends[1]])
        self.two_valued = (np.diff(self.starts) == 2) & (spread < 1e-3 * (self.largest - self.smallest))

    def histograms(self, weights: Tensor) -> Tensor:
        """This rank's sums `(q, bins)` of `weights` `(q, rows)` in each bin. They only steer, in float32."""
        return bag_sums(self._rows, self._offsets, weights.float().T.contiguous()).T.contiguous()

    def factor(self, kind: int, position: int) -> Factor:
        """A step or a hinge at the top of a bin."""
        j, knot = int(self.column[position]), self.knots[position]
        knot += _STEP_OFFSET * self.gaps[position] if kind in (ABOVE, BELOW) else 0
        return Factor(j, kind, float(knot), float(self.low[j]), float(self.high[j]))

    def plain(self, column: int) -> Factor:
        """A column as a factor: about its median, or as an indicator if it has two values."""
        if self.two_valued[column]:
            return self.factor(ABOVE, self.starts[column])
        return Factor(column, LINEAR, float(self.middle[column]), float(self.low[column]), float(self.high[column]))

    def whole(self, column: int) -> Factor:
        """A column as it is, with no fences, unless it has wild values that these rows say nothing of."""
        if self.two_valued[column] or not self._seen_whole[column]:
            return self.plain(column)
        return Factor(column, LINEAR, 0.0, -np.inf, np.inf)

    def position(self, factor: Factor) -> int:
        """The bin at whose top a step or a hinge lies."""
        start, stop = self.starts[factor.column : factor.column + 2]
        return int(start + np.searchsorted(self.knots[start:stop], factor.knot, side="right") - 1)


def _quantiles(x: Tensor, bins: int, sums: RowSums) -> np.ndarray:
    """Inner knots `(columns, bins − 1)`, each a value that occurs. The rows are in random order."""
    ordered = np.sort(x[:, : _ROWS_PER_BIN * bins].cpu().double().numpy())
    shards = sums.gather((x.shape[1], ordered[:, np.arange(1, bins) * ordered.shape[1] // bins]))
    if len(shards) == 1:
        return shards[0][1]
    knots = np.concatenate([knots for _, knots in shards], axis=1)
    order = knots.argsort(1, kind="stable")
    mass = np.repeat([size for size, _ in shards], bins - 1)[order].cumsum(1)
    wanted = (np.arange(bins - 1) + 0.5) / (bins - 1) * mass[0, -1]
    return np.take_along_axis(np.take_along_axis(knots, order, 1), (mass[:, None] < wanted[:, None]).sum(2), 1)
