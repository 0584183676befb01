"""Chooses and reads the rows and columns of a design that the term search uses."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Regressors
from torchcal.design.base import Design, row_blocks
from torchcal.design.dense import dense_block
from torchcal.design.sparse import is_sparse_on_host
from torchcal.learners.search.kernels import copy_rows
from torchcal.nn.terms import Product, evaluate_products
from torchcal.runtime.draws import subsample_rows
from torchcal.runtime.sums import RowSums

# Changes estimates: when there are too many columns to search, the screen for nonlinear associations reads a sample of
# rows with about this many values in all. More values detect weaker associations and take longer.
_MAX_SCREENING_VALUES = 1_000_000
# Changes estimates: the term search's screen for nonlinear associations samples at least this many rows, however many
# columns there are.
_MIN_SCREENING_ROWS = 256
# Changes estimates: the term search's screen for nonlinear associations caps a value's distance from its column's mean
# at this many standard deviations.
_MAX_SCREENING_DISTANCE = 3.0
# Changes estimates: the term search's screen for nonlinear associations takes the standard deviation of a standardized
# column's distance from its mean to be at least this, because that of a rare indicator is tiny.
_MIN_DISTANCE_STD = 0.5


def sample_rows(groups: np.ndarray, n_groups: int, max_rows: int, seed: int, sums: RowSums) -> np.ndarray:
    """Sample about `max_rows` of the rows whose group is not −1, in random order. Small groups are kept whole."""
    sizes = np.sum(sums.gather(np.bincount(groups + 1, minlength=n_groups + 1)), axis=0)[1:]
    sorted_sizes = np.sort(sizes)
    max_per_group = ((max_rows - np.r_[0, sorted_sizes.cumsum()[:-1]]) / np.arange(n_groups, 0, -1)).max()
    probabilities = np.r_[0, max_per_group / sizes.clip(min=1)].astype(np.float32)
    generator = np.random.default_rng([seed, sums.rank])
    order = generator.permutation(len(groups))
    return order[generator.random(len(groups), dtype=np.float32) < probabilities[groups[order] + 1]]


def rows_to_search(n: int, scale: float) -> int:
    """Return the number of rows to sample for a search, which is `scale` times √n.

    A term that shifts an estimate by one standard error has a t statistic of at least n^¼ in the outcome model or in
    the treatment model. A multiple of √n rows is therefore enough to detect it, however large the sample is.
    """
    return math.ceil(scale * math.sqrt(n))


def screen_columns(
    regressors: Regressors, eligible: np.ndarray, signals: Tensor, max_columns: int, sums: RowSums
) -> np.ndarray:
    """Return the `eligible` columns, or the `max_columns` of them most associated with one of `signals` `(q, n)`."""
    columns = np.flatnonzero(eligible)
    if len(columns) <= max_columns:
        return columns
    totals = sums.all_reduce(torch.cat([signals.sum(1), signals.new_full((1,), signals.shape[1])]))
    signals = signals - totals[:-1, None] / totals[-1]
    design = regressors.design
    squares, moments, *nonlinearity_sums = sums.totals(
        signals.square().sum(1), design.moments(signals), *_nonlinearity_sums(design, signals, sums.rank)
    )
    slopes = np.abs(moments / np.sqrt(squares).clip(min=1e-300)[:, None]).max(0)
    strength = np.maximum(slopes, _nonlinearity_statistics(*nonlinearity_sums))[1 + columns]
    return np.sort(columns[np.argsort(-strength.astype(np.float32), kind="stable")[:max_columns]])


def _nonlinearity_sums(design: Design, signals: Tensor, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the sums that `_nonlinearity_statistics` needs, from a sample of the rows."""
    rows = design.device_index(
        subsample_rows(design.n_rows, max(_MAX_SCREENING_VALUES // design.width, _MIN_SCREENING_ROWS), seed)
    )
    x, signals = design.read(rows).abs().clamp_(max=_MAX_SCREENING_DISTANCE).to(signals), signals[:, rows]
    signals = torch.cat([torch.ones_like(signals[:1]), signals, signals.abs()])
    moments = dense_block(x).moments(signals)
    return moments, x.square_().sum(1), torch.stack([signals.sum(1), signals.square().sum(1)])


def _nonlinearity_statistics(moments: np.ndarray, squares: np.ndarray, signal_sums: np.ndarray) -> np.ndarray:
    """Return each column's largest z statistic for a nonlinear association with a centred signal.

    The column's distance from its mean is tested against each signal, which detects a square, and against the signal's
    absolute value, which detects a product. Neither kind of term gives the column a linear slope.
    """
    (n, *totals), signal_squares = signal_sums
    signal_means, mean_distance = np.array(totals)[:, None] / n, moments[0] / n
    distance_std = np.sqrt((squares / n - mean_distance**2).clip(min=_MIN_DISTANCE_STD**2))
    signal_norms = np.sqrt(
        (signal_squares[1:, None] - n * signal_means**2).clip(min=1e-6 * signal_squares[1:, None] + 1e-300)
    )
    return np.asarray(np.abs((moments[1:] - n * signal_means * mean_distance) / signal_norms).max(0) / distance_std)


@dataclass(frozen=True, eq=False)
class SearchColumns:
    """The columns of a standardized design that the search uses, and linear combinations of them.

    Attributes:
        design: The design.
        columns: The columns' numbers in the design, counted from 0 without its constant.
        first_combination: The column number by which a factor refers to the first linear combination.
        linear_combinations: The combinations' weights, `(combinations, columns)`.
    """

    design: Design
    columns: np.ndarray
    first_combination: int
    linear_combinations: np.ndarray

    def weights(self, column: int) -> np.ndarray:
        """Return the weights that express a factor's column as a linear combination of `columns`."""
        if column >= self.first_combination:
            return np.asarray(self.linear_combinations[column - self.first_combination])
        return np.asarray(np.arange(len(self.columns)) == column, dtype=np.float64)

    def blocks(self, positions: np.ndarray) -> Iterator[Tensor]:
        """Yield the columns at some positions, one block of rows at a time."""
        design, design_columns = self.design, self.columns[positions] + 1
        return (
            design.read(rows, design_columns)
            for rows in row_blocks(slice(0, design.n_rows), len(design_columns), design.device)
        )

    def take(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the values `(columns, rows)` of some rows, and each column's −minimum and maximum over all rows."""
        design = self.design
        if design.n_rows and is_sparse_on_host(design, self.columns + 1):
            return self._take_from_nonzeros(rows)
        order = rows.argsort()
        result = torch.empty(len(self.columns), len(rows), dtype=design.sum_dtype, device=design.device)
        extremes = result.new_full((2, len(result)), -torch.inf)
        sorted_rows = rows[order]
        for block, x, columns in design.iter_column_blocks(self.columns + 1):
            in_block = slice(*sorted_rows.searchsorted([block.start, block.stop]))
            positions = design.device_index(np.stack([sorted_rows[in_block] - block.start, order[in_block]]))
            copy_rows(x, columns, positions[0], result, positions[1], extremes)
        return result, extremes

    def _take_from_nonzeros(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the result of `take` for sparse columns on the host, making only the requested rows dense."""
        matrix, shift = self.design.to_shifted_sparse(slice(0, self.design.n_rows), self.columns + 1)
        dtype = self.design.dtype

        def design_values(stored: np.ndarray) -> Tensor:
            # The shift is subtracted in the design's dtype, so that the values are exactly those that `read` gives.
            return torch.from_numpy(stored).to(dtype).sub_(torch.from_numpy(shift[:, None]).to(dtype)).double()

        low, high = (design_values(extreme.toarray().reshape(-1, 1)) for extreme in (matrix.min(0), matrix.max(0)))
        return design_values(matrix[rows].T.toarray(order="C")), torch.cat([-low, high], dim=1).T

    def evaluate(self, products: Sequence[Product]) -> Tensor:
        """Return the values `(products, n)` of some terms on every row of the design."""
        if not products:
            return torch.empty(0, self.design.n_rows, dtype=self.design.sum_dtype, device=self.design.device)
        used = sorted({factor.column for product in products for factor in product})
        renumbered = [
            tuple(factor._replace(column=used.index(factor.column)) for factor in product) for product in products
        ]
        weights = np.array([self.weights(column) for column in used]).reshape(len(used), len(self.columns))
        needed = np.flatnonzero(weights.any(0))
        combination = torch.from_numpy(weights[:, needed]).to(self.design.sum_dtype).to(self.design.device)
        return torch.cat(
            [evaluate_products(renumbered, combination @ x.to(combination)) for x in self.blocks(needed)], dim=1
        )
