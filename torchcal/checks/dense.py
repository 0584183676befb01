"""The part of the bias check that finds confounding spread over many regressors, none of which is strong alone.

A ridge regression of the residuals r on columns Z would shift an estimate by `g' Z (Z'Z + λ)⁻¹ Z' r`. The imbalance
weights g hold each row's contribution to the difference between the population and the weighted arms. The shift is a
weighted sum of the residuals, so its standard error is known, and a shift counts only if it is well beyond that.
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
from torchcal.learners.ridge.solvers import conjugate_gradients
from torchcal.learners.search.bins import Bins
from torchcal.learners.search.searcher import TermSearcher
from torchcal.runtime.sums import from_host, on_host

# Decides a warning: the penalty of the ridge regression of the residuals, as a share of a column's sum of squares.
# Chosen on the designs used to tune the ridge prediction.
_RIDGE_PENALTY = 0.01
# Decides a warning: the numbers of conjugate-gradient steps of that ridge regression after which its shift is measured.
# The first steps follow the columns' leading principal components, and later steps add noise as well as signal, so the
# largest shift that is beyond its noise counts. Chosen on the designs used to tune the ridge prediction, and on the
# embeddings of four language models.
_CONJUGATE_GRADIENT_STEPS = 3, 6, 12, 24
# Decides a warning: the ridge regression takes further steps only while its equations' squared error is above this
# share of its first value. Unless the columns are strongly correlated, three steps leave less.
_MIN_UNSOLVED_SHARE = 0.1
# Decides a warning: the ridge regression takes further steps only if its shift so far exceeds this many of its own
# standard errors, which saves the time in most sound fits.
_MIN_PROMISING_Z = 1.5
# Decides a warning: a shift in an estimate counts only if it exceeds this many of its own standard errors. The
# shrinkage of a sparse fit alone gives about one. Chosen on the designs used to tune the ridge prediction.
_MIN_SHIFT_Z = 3.5
# Decides a warning: the squares of the columns are examined on all the rows only if, on a sample of the rows, their
# chi-squared statistic is this many standard deviations above its mean. Chosen on the designs used to tune the ridge
# prediction.
_MIN_SQUARES_Z = 2.0
# Implementation detail: added to the diagonal per unit of weight, so that a constant square leaves the system solvable.
_DIAGONAL_JITTER = 1e-6


class DenseShift(NamedTuple):
    """The shift in each estimate from adding many columns together to the outcome models.

    Attributes:
        name: The columns in words, which is their label in the table of `misfit()`.
        shifts: How far each estimate would shift, or 0 if the shift may be noise, `(estimates,)`.
        values: For each estimate, the most imbalanced linear combination of the columns, `(estimates, n)`.
    """

    name: str
    shifts: np.ndarray
    values: Tensor


def dense_shifts(
    searcher: TermSearcher, residual: Response, sampled_residual: Response, imbalance_weights: Tensor, df_share: float
) -> Iterator[DenseShift]:
    """Yield the shifts from all the regressors together, and then from the squares of the searcher's columns.

    Args:
        searcher: The term search, whose columns and sample of rows are used.
        residual: The residuals on all the rows.
        sampled_residual: The residuals on the searcher's sample of rows.
        imbalance_weights: g in the module's formula, `(estimates, n)`.
        df_share: The regressions' degrees of freedom as a share of the rows. The residuals have lost the same share of
            the signal that the regressors could show (Bellec and Zhang 2022).
    """
    yield _shift_from_regressors(searcher, residual, imbalance_weights, df_share)
    yield from _shift_from_squares(searcher, residual, sampled_residual, imbalance_weights)


class _GroupCentring:
    """Centres vectors within groups of rows, since each arm has its own intercept, and applies the row weights."""

    def __init__(self, residual: Response, codes: Tensor, n_groups: int) -> None:
        self.residual, self.weight, self.sums = residual, residual.weight, residual.sums
        self.member_weights = (codes == torch.arange(n_groups, device=codes.device).unsqueeze(1)) * self.weight
        self.group_weights = self.sums.all_reduce(self.member_weights.sum(1)).clamp(
            min=torch.finfo(self.weight.dtype).tiny
        )

    def __call__(self, values: Tensor) -> Tensor:
        means = self.sums.all_reduce(values @ self.member_weights.T) / self.group_weights
        return (values * self.weight).addmm_(means, self.member_weights, alpha=-1)

    def cross_products(self, blocks: Iterable[tuple[slice, Tensor]]) -> Tensor:
        """`self(values) @ values.T` over all ranks, for `values` on the host that come in blocks of rows."""
        uncentred = totals = self.weight.new_zeros(())
        for rows, values in blocks:
            block = dense_block(values)
            uncentred = uncentred + block.grams(self.weight[None, None, rows])[0, 0]
            totals = totals + block.moments(self.member_weights[:, rows]).T
        uncentred, totals = (torch.from_numpy(self.sums.total(partial)) for partial in (uncentred, totals))
        return uncentred - totals / self.group_weights @ totals.T

    def sums_and_z(self, values: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """The sums of the residuals weighted by each of `values` `(q, n)`, and their absolute z statistics."""
        totals, variances = self.residual.weighted_sums_and_variances(self(values))
        return totals, np.abs(totals) / np.sqrt(variances.clip(min=np.finfo(variances.dtype).tiny))


def _shift_from_regressors(
    searcher: TermSearcher, residual: Response, imbalance_weights: Tensor, df_share: float
) -> DenseShift:
    """The shifts from a ridge regression on all the regressors, except the dummies of covariates with many levels."""
    design, groups, sums = searcher.table.design, searcher.search_space.groups, searcher.sums
    centring = _GroupCentring(residual, groups.codes, groups.indicators.shape[1])
    used = np.arange(design.width) > 0
    for levels in searcher.categoricals:
        used[1 + levels.columns] = False
    total_weight, right_sides = on_host(centring.group_weights.sum(), design.moments(imbalance_weights))
    penalty = _RIDGE_PENALTY * float(total_weight)
    predictions = []

    def multiply(slopes: np.ndarray) -> np.ndarray:
        predictions.append(design.predict(slopes).T)
        return penalty * slopes + used * sums.total(design.moments(centring(predictions[-1])))

    values = torch.zeros_like(imbalance_weights)
    shifts, unsolved_share = np.zeros(len(values)), np.ones(len(values))
    steps = conjugate_gradients(multiply, used * sums.total(right_sides))
    for n_steps in np.diff(_CONJUGATE_GRADIENT_STEPS, prepend=0).tolist():
        for step in islice(steps, n_steps):
            for value, prediction, length in zip(values, predictions.pop(), step.length.tolist(), strict=True):
                value.add_(prediction, alpha=length)
            unsolved_share *= step.residual_ratio
        totals, z = centring.sums_and_z(values)
        shifts = np.where((z > _MIN_SHIFT_Z) & (np.abs(totals) > np.abs(shifts)), totals, shifts)
        if not ((unsolved_share > _MIN_UNSOLVED_SHARE) & (z > _MIN_PROMISING_Z)).any():
            break
    return DenseShift(f"{used.sum():,} regressors together", shifts / (1 - df_share), values)


def _shift_from_squares(
    searcher: TermSearcher, residual: Response, sampled_residual: Response, imbalance_weights: Tensor
) -> Iterator[DenseShift]:
    """Yield the shifts from a ridge regression on the squares of the searcher's columns, if any is beyond its noise.

    The regression uses the searcher's sample of rows, and the imbalance uses all the rows. The searcher must keep its
    sample on the host, where the small linear systems are solved.
    """
    groups, sums, bins = searcher.search_space.groups, searcher.sums, searcher.bins
    columns = np.flatnonzero(~bins.two_valued[: searcher.n_columns])
    if not len(columns):
        return
    centring = _GroupCentring(sampled_residual, searcher.group_codes, groups.indicators.shape[1])
    jitter = _DIAGONAL_JITTER * sums.total(sampled_residual.weight.sum())
    products = centring.cross_products(_sampled_square_blocks(bins, columns, sampled_residual))
    gram = products[:-1, :-1] + (_RIDGE_PENALTY * products.diagonal()[:-1] + jitter).diag()
    residual_moments = products[-1, :-1]
    factor = torch.linalg.lu_factor(gram)
    residual_slopes = torch.linalg.lu_solve(*factor, residual_moments[:, None])[:, 0]
    r_squared = residual_moments @ residual_slopes / products[-1, -1].clamp(min=1e-300)
    if r_squared * searcher.n_sampled < len(columns) + _MIN_SQUARES_Z * (2 * len(columns)) ** 0.5:
        return
    means = sums.all_reduce(imbalance_weights.sum(1)) / sums.all_reduce(residual.weight.sum())
    moments = imbalance_weights.new_zeros(len(columns), len(imbalance_weights))
    start = 0
    for x in searcher.table.blocks(columns):
        rows = slice(start, start + x.shape[1])
        start = rows.stop
        centred = imbalance_weights[:, rows].addr(means, residual.weight[rows], alpha=-1)
        moments += dense_block(_clipped_squares(bins, columns, x.to(imbalance_weights))).moments(centred).T
    slopes = torch.linalg.lu_solve(*factor, torch.from_numpy(sums.total(moments))).T.to(sampled_residual.values)
    fitted = torch.cat(
        [slopes @ block[:-1] for _, block in _sampled_square_blocks(bins, columns, sampled_residual)], dim=1
    )
    totals, z = centring.sums_and_z(fitted)
    shifts = np.where(z > _MIN_SHIFT_Z, totals, 0)
    if shifts.any():
        slopes = slopes.to(imbalance_weights)
        values = torch.cat(
            [slopes @ _clipped_squares(bins, columns, x.to(imbalance_weights)) for x in searcher.table.blocks(columns)],
            dim=1,
        )
        yield DenseShift(f"the squares of {len(columns):,} columns together", shifts, values)


def _sampled_square_blocks(bins: Bins, columns: np.ndarray, residual: Response) -> Iterator[tuple[slice, Tensor]]:
    """Yield blocks of the searcher's sample of rows, each with the squares of some columns and, last, the residual."""
    for rows in row_blocks(slice(0, len(residual.values)), len(columns), residual.values.device):
        block = residual.values.new_empty(len(columns) + 1, rows.stop - rows.start)
        block[:-1] = bins.clipped[:, rows].index_select(0, torch.from_numpy(columns))
        block[-1] = residual.values[rows]
        block[:-1].square_()
        yield rows, block


def _clipped_squares(bins: Bins, columns: np.ndarray, x: Tensor) -> Tensor:
    """The squares of the values `x` of some columns, after clipping each column to its bounds in `bins`."""
    low, high = from_host(x, bins.low[columns, None], bins.high[columns, None])
    return x.clamp(low, high).square_()
