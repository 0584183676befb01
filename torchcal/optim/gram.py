"""Least squares from Gram matrices, so that a whole cross-validated path reads the rows once."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.optim import kernels
from torchcal.runtime.sums import RowSums

# Beyond these the matrices cost more than a path's passes over the rows would, or take too much memory.
_MOST_COLUMNS, _MOST_ENTRIES = 450, 6_000_000


@dataclass(frozen=True, eq=False)
class Grams:
    """The weighted Gram matrix of each problem and output, `(batch, outputs, width, width)`, on the host."""

    matrices: np.ndarray

    @staticmethod
    def pay(batch: int, outputs: int, width: int) -> bool:
        """Whether they are the quicker way for a batch of folds."""
        return batch > 1 and width <= _MOST_COLUMNS and batch * outputs * width**2 <= _MOST_ENTRIES

    @classmethod
    def of(
        cls, design: Design, rows: slice, weights: Tensor, folds: Tensor, kept: np.ndarray, sums: RowSums
    ) -> "Grams":
        """Sum each fold's rows once. `weights` `(outputs, rows)` are the whole sample's; problems keep `kept`."""
        count = len(kept) - 1
        by_fold = weights.new_zeros(count, len(weights), design.width, design.width)
        for span in design.spans(rows, math.ceil(design.entries())):
            own = weights[:, span.start - rows.start : span.stop - rows.start]
            by_fold += design.block(span).group_grams(own, folds[span], count)
        totals = torch.from_numpy(sums.total(by_fold))
        shares = torch.from_numpy(np.vstack([np.ones(count), 1 - np.eye(count)]) / kept[:, None])
        return cls((shares @ totals.flatten(1)).unflatten(1, totals.shape[1:]).numpy())

    def sums(self, coef: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`Σ a Ψ` of each problem under its own weights and under the whole sample's, and its gradient."""
        gradient, overall = np.zeros(self.matrices.shape[:3]), np.zeros(len(coef))
        kernels.gram_products(self.matrices, coef, columns, gradient, overall)
        return (gradient.take(columns, axis=2) * coef).sum((1, 2)) / 2, overall / 2, gradient

    def curvature(self, columns: np.ndarray, slots: np.ndarray | None) -> np.ndarray:
        """The matrices on the working sets, laid out for `kernels`."""
        chosen = columns[None].repeat(len(self.matrices), 0) if slots is None else columns[slots]
        return kernels.submatrices(self.matrices, chosen)[:, :, :, None]
