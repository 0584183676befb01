"""Finds the ranges of rows that contribute to an objective, with a single wait for the device."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.runtime.reductions import padded
from torchcal.runtime.sums import RowSums, on_host


class RowRanges(NamedTuple):
    """The rows in which the terms of a loss `a Ψ(η) − b η` are nonzero, and two figures over all ranks.

    Attributes:
        cumulant_rows: The range of rows outside which `a` is zero.
        linear_rows: The range of rows outside which `b` is zero.
        n_folds: The number of folds, over all ranks.
        min_weight: The smallest positive value of `a` times the sample weight, over all ranks.
    """

    cumulant_rows: slice
    linear_rows: slice
    n_folds: int
    min_weight: float

    @classmethod
    def from_weights(
        cls, cumulant_weight: Tensor, linear_weight: Tensor, sample_weight: Tensor, folds: Tensor | None, sums: RowSums
    ) -> "RowRanges":
        """Find the ranges from each row's `a` (`cumulant_weight`) and `b` (`linear_weight`), and check the folds."""
        weighted = torch.cat([(cumulant_weight * sample_weight.unsqueeze(1)).flatten(), cumulant_weight.new_zeros(1)])
        min_weight = weighted.where(weighted > 0, math.inf).min()
        fold_bounds = min_weight.new_zeros(2)
        if folds is not None and len(folds):
            fold_bounds = torch.stack([-folds.min(), folds.max() + 1]).to(min_weight)
        local_maxima, *ranges = on_host(
            torch.cat([-min_weight[None], fold_bounds]),
            _nonzero_row_bounds(cumulant_weight),
            _nonzero_row_bounds(linear_weight),
        )
        negated_min_weight, negated_first_fold, n_folds = sums.maximum(local_maxima)
        if folds is not None and (folds.is_floating_point() or negated_first_fold > 0):
            raise DataError("folds must hold integers from 0, as stratified_folds gives.")
        return cls(slice(*ranges[0].tolist()), slice(*ranges[1].tolist()), int(n_folds), -negated_min_weight)


def nonzero_row_range(values: Tensor) -> slice:
    """Return the shortest range of rows outside which `values` `(n, m)` is zero."""
    return slice(*_nonzero_row_bounds(values).tolist())


def _nonzero_row_bounds(values: Tensor) -> Tensor:
    """Return the start and the stop of the nonzero rows as a tensor on the device. Both are 0 if there are none."""
    # The added row covers a process that has no rows.
    is_nonzero = padded(values.ne(0).any(1).byte(), after=1)
    return torch.stack([is_nonzero.argmax(), len(is_nonzero) - is_nonzero.flip(0).argmax()]) * is_nonzero.max()
