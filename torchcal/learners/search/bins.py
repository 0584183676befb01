"""Quantile bins of the searched columns, and histograms over the bins."""

import numpy as np
import torch
from torch import Tensor

from torchcal.learners.search.kernels import bin_sums, sort_into_bins
from torchcal.nn.terms import ABOVE, BELOW, LINEAR, Factor
from torchcal.runtime.sums import RowSums

# Changes estimates: the term search places a column's knots at the quantiles of a random sample with this many rows per
# bin. More rows give more even bins and take longer to sort.
_QUANTILE_ROWS_PER_BIN = 16
# Implementation detail: a step's threshold lies this fraction of the way from its knot to the next knot, so that
# rounding cannot move a tied row across it.
_STEP_OFFSET = 1e-4
# Changes estimates: in the terms that the search builds, a column is clipped at this multiple of the range of its inner
# knots beyond the first and the last of them, so that an outlier cannot dominate a term.
_CLIP_MARGIN = 1.0


class Bins:
    """The quantile bins of every column of `x`, numbered consecutively from one column to the next.

    A bin holds the values above one knot, up to and including the next knot.

    Args:
        x: The sampled values, `(columns, rows)`.
        max_bins: The most bins for one column.
        extremes: `(2, q)`: the minimum and maximum of the first q columns, over all the rows that `x` was drawn from.
        sums: Sums over the rows of all processes.

    Attributes:
        column: Each bin's column.
        starts: Each column's first bin, followed by the total number of bins.
        knots: Each bin's largest value.
        knot_spacing: The distance from each knot to the next, which is infinite for a column's last bin.
        means: Each bin's mean, over all processes.
        low: Each column's lower clipping limit.
        high: Each column's upper clipping limit.
        clipped: `x` in float32, clipped to those limits.
        two_valued: Whether each column has only two values.
    """

    def __init__(self, x: Tensor, max_bins: int, extremes: np.ndarray, sums: RowSums) -> None:
        self.x, self.sums = x, sums
        self.minimum, self.maximum = sums.maximum(torch.stack([-x.amin(1), x.amax(1)])) * [[-1], [1]]
        grid = np.column_stack([_quantiles(x, max_bins, sums), self.maximum])
        distinct = np.column_stack([np.ones(len(x), dtype=bool), np.diff(grid) > 0])
        # A column that is nearly always at its largest value still gets a knot below that.
        single_bin = (distinct.sum(1) == 1) & (self.minimum < self.maximum)
        grid[single_bin, 0], distinct[single_bin, -1] = self.minimum[single_bin], True
        self.column, self.knots = distinct.nonzero()[0], grid[distinct]
        self.starts = np.r_[0, distinct.sum(1).cumsum()]
        self.knot_spacing = np.r_[np.diff(self.knots), np.inf]
        self.knot_spacing[self.starts[1:] - 1] = np.inf
        self._set_clip_limits(grid)
        self._check_sample_range(extremes)
        self._sort_rows(distinct)

    def _set_clip_limits(self, grid: np.ndarray) -> None:
        """Set each column's clipping limits and median from its quantiles."""
        first, last = grid[:, 0], grid[:, -2]
        span = np.where(last > first, last - first, self.maximum - self.minimum)
        self.low, self.high = first - _CLIP_MARGIN * span, last + _CLIP_MARGIN * span
        self.median = grid[:, (grid.shape[1] - 1) // 2]

    def _check_sample_range(self, extremes: np.ndarray) -> None:
        """Record which columns have no value in the full data that lies far outside the range of the sampled rows."""
        low, high = self.minimum[: extremes.shape[1]], self.maximum[: extremes.shape[1]]
        self._sample_covers_range = np.zeros(len(self.x), dtype=bool)
        self._sample_covers_range[: len(low)] = np.maximum(low - extremes[0], extremes[1] - high) <= _CLIP_MARGIN * (
            high - low
        )

    def _sort_rows(self, distinct: np.ndarray) -> None:
        """List each bin's rows, so that a histogram takes one pass of sums, and compute the bins' means."""
        x = self.x
        edges = np.full(distinct.shape, np.inf)
        edges[distinct] = self.knots + _STEP_OFFSET * self.knot_spacing
        low, high = torch.from_numpy(np.stack([self.low, self.high])[:, :, None]).to(x).float()
        self.clipped = x.to(torch.float32, copy=True).clamp_(low, high)
        self._rows, self._offsets, totals = sort_into_bins(x, self.clipped, np.sort(edges), self.starts)
        totals, counts = self.sums.total(torch.stack([totals, self._offsets.diff().float()]))
        self.means = np.where(counts > 0, totals / counts.clip(min=1), self.knots)
        end_bins = self.starts[:-1], self.starts[1:] - 1
        distance_to_extreme = np.maximum(self.means[end_bins[0]] - self.minimum, self.maximum - self.means[end_bins[1]])
        self.two_valued = (np.diff(self.starts) == 2) & (distance_to_extreme < 1e-3 * (self.maximum - self.minimum))

    def histograms(self, weights: Tensor) -> Tensor:
        """Return this process's sums `(q, bins)` of `weights` `(q, rows)` in each bin.

        The sums only serve to propose candidate terms, so float32 is enough.
        """
        return bin_sums(self._rows, self._offsets, weights.float().T.contiguous()).T.contiguous()

    def factor(self, kind: int, position: int) -> Factor:
        """Return a step or a hinge whose knot is the upper edge of the bin at `position`."""
        j, knot = int(self.column[position]), self.knots[position]
        knot += _STEP_OFFSET * self.knot_spacing[position] if kind in (ABOVE, BELOW) else 0
        return Factor(j, kind, float(knot), float(self.low[j]), float(self.high[j]))

    def linear_factor(self, column: int) -> Factor:
        """Return a column as a factor: clipped and centred at its median, or as an indicator if it has two values."""
        if self.two_valued[column]:
            return self.factor(ABOVE, self.starts[column])
        return Factor(column, LINEAR, float(self.median[column]), float(self.low[column]), float(self.high[column]))

    def unclipped_factor(self, column: int) -> Factor:
        """Return a column as a factor without clipping, unless it has two values or outliers that the sample missed."""
        if self.two_valued[column] or not self._sample_covers_range[column]:
            return self.linear_factor(column)
        return Factor(column, LINEAR, 0.0, -np.inf, np.inf)

    def position(self, factor: Factor) -> int:
        """Return the position of the bin whose upper edge is the knot of a step or a hinge."""
        start, stop = self.starts[factor.column : factor.column + 2]
        return int(start + np.searchsorted(self.knots[start:stop], factor.knot, side="right") - 1)


def _quantiles(x: Tensor, n_bins: int, sums: RowSums) -> np.ndarray:
    """Return the inner knots `(columns, n_bins − 1)`, each an observed value. The rows must be in random order."""
    ordered = np.sort(x[:, : _QUANTILE_ROWS_PER_BIN * n_bins].cpu().double().numpy())
    shards = sums.gather((x.shape[1], ordered[:, np.arange(1, n_bins) * ordered.shape[1] // n_bins]))
    if len(shards) == 1:
        return shards[0][1]
    knots = np.concatenate([knots for _, knots in shards], axis=1)
    order = knots.argsort(1, kind="stable")
    cumulative_rows = np.repeat([size for size, _ in shards], n_bins - 1)[order].cumsum(1)
    quantile_rows = (np.arange(n_bins - 1) + 0.5) / (n_bins - 1) * cumulative_rows[0, -1]
    return np.take_along_axis(
        np.take_along_axis(knots, order, 1), (cumulative_rows[:, None] < quantile_rows[:, None]).sum(2), 1
    )
