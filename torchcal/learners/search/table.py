"""The rows and columns of a design that a search looks at."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Regressors
from torchcal.design.base import Design, row_blocks
from torchcal.design.dense import dense_block
from torchcal.learners.search.passes import copy_rows
from torchcal.nn.terms import Product, multiply_out
from torchcal.runtime.draws import some_rows
from torchcal.runtime.sums import RowSums

# The values that the look for bends may read, unless that leaves it fewer rows than this.
_MOST_VALUES, _FEWEST_ROWS = 1_000_000, 256
# A distance from the mean is cut at the first, and its spread is taken as the second or more, as a rare flag's is tiny.
_FURTHEST, _LEAST_SPREAD = 3.0, 0.5


def sample_rows(groups: np.ndarray, count: int, most: int, seed: int, sums: RowSums) -> np.ndarray:
    """About `most` of the rows whose group is not −1, in random order. Small groups are kept whole."""
    sizes = np.sum(sums.gather(np.bincount(groups + 1, minlength=count + 1)), axis=0)[1:]
    ranked = np.sort(sizes)
    cap = ((most - np.r_[0, ranked.cumsum()[:-1]]) / np.arange(count, 0, -1)).max()
    chances = np.r_[0, cap / sizes.clip(min=1)].astype(np.float32)
    generator = np.random.default_rng([seed, sums.rank])
    order = generator.permutation(len(groups))
    return order[generator.random(len(groups), dtype=np.float32) < chances[groups[order] + 1]]


def rows_to_search(n: int, scale: float) -> int:
    """A term that shifts an estimate by a standard error has a t statistic of n^¼ or more in one of the two models.

    So a multiple of √n rows will show it, however large the sample.
    """
    return math.ceil(scale * math.sqrt(n))


def screen(regressors: Regressors, allowed: np.ndarray, signals: Tensor, most: int, sums: RowSums) -> np.ndarray:
    """The `allowed` columns, or the `most` of them that go best with one of the `signals` `(q, n)`."""
    columns = np.flatnonzero(allowed)
    if len(columns) <= most:
        return columns
    totals = sums.complete(torch.cat([signals.sum(1), signals.new_full((1,), signals.shape[1])]))
    signals, design = signals - totals[:-1, None] / totals[-1], regressors.design
    squares, moments, *bends = sums.totals(
        signals.square().sum(1), design.moments(signals), *_bend_sums(design, signals, sums.rank)
    )
    slopes = np.abs(moments / np.sqrt(squares).clip(min=1e-300)[:, None]).max(0)
    strength = np.maximum(slopes, _bends(*bends))[1 + columns]
    return np.sort(columns[np.argsort(-strength.astype(np.float32), kind="stable")[:most]])


def _bend_sums(design: Design, signals: Tensor, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """What `_bends` needs, from a sample of the rows."""
    rows = design.index(some_rows(design.n_rows, max(_MOST_VALUES // design.width, _FEWEST_ROWS), seed))
    x, signals = design.read(rows).abs().clamp_(max=_FURTHEST).to(signals), signals[:, rows]
    signals = torch.cat([torch.ones_like(signals[:1]), signals, signals.abs()])
    moments = dense_block(x).moments(signals)
    return moments, torch.linalg.vector_norm(x, dim=1).square(), torch.stack([signals.sum(1), signals.square().sum(1)])


def _bends(moments: np.ndarray, squares: np.ndarray, signals: np.ndarray) -> np.ndarray:
    """The largest z statistic of each column's distance from its mean, against a centred signal or the size of one.

    A square goes with the signal, and a product with its size, although neither has any slope.
    """
    (n, *totals), own = signals
    means, mean = np.array(totals)[:, None] / n, moments[0] / n
    spread = np.sqrt((squares / n - mean**2).clip(min=_LEAST_SPREAD**2))
    sizes = np.sqrt((own[1:, None] - n * means**2).clip(min=1e-6 * own[1:, None] + 1e-300))
    return np.asarray(np.abs((moments[1:] - n * means * mean) / sizes).max(0) / spread)


@dataclass(frozen=True, eq=False)
class Table:
    """Some `columns` of a standardized design, numbered from 0 without its constant, and sums of them.

    Attributes:
        first_ridge: The number by which a factor refers to the first sum.
        ridges: The sums' weights, `(ridges, columns)`.
    """

    design: Design
    columns: np.ndarray
    first_ridge: int
    ridges: np.ndarray

    def weights(self, column: int) -> np.ndarray:
        """What a factor's column is, as a sum of the `columns`."""
        if column >= self.first_ridge:
            return np.asarray(self.ridges[column - self.first_ridge])
        return np.asarray(np.arange(len(self.columns)) == column, dtype=np.float64)

    def blocks(self, places: np.ndarray) -> Iterator[Tensor]:
        """Some of the columns, a block of rows at a time."""
        design, wanted = self.design, self.columns[places] + 1
        return (design.read(rows, wanted) for rows in row_blocks(slice(0, design.n_rows), len(wanted), design.device))

    def take(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """The values `(columns, rows)` of some rows, and each column's negated least and its most, in all rows."""
        design, back = self.design, rows.argsort()
        result = torch.empty(len(self.columns), len(rows), dtype=design.accurate, device=design.device)
        extremes, ordered = result.new_full((2, len(result)), -torch.inf), rows[back]
        for block, x, columns in design.pieces(self.columns + 1):
            own = slice(*ordered.searchsorted([block.start, block.stop]))
            copy_rows(x, columns, design.index(ordered[own] - block.start), result, design.index(back[own]), extremes)
        return result, extremes

    def multiply(self, products: Sequence[Product]) -> Tensor:
        """The values `(products, n)`, on every row, of products of these columns."""
        used = sorted({factor.column for product in products for factor in product})
        local = [tuple(factor._replace(column=used.index(factor.column)) for factor in product) for product in products]
        weights = np.array([self.weights(column) for column in used]).reshape(len(used), len(self.columns))
        needed = np.flatnonzero(weights.any(0))
        mix = torch.from_numpy(weights[:, needed]).to(self.design.accurate).to(self.design.device)
        return torch.cat([multiply_out(local, mix @ x.to(mix)) for x in self.blocks(needed)], dim=1)
