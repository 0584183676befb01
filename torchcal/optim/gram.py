"""Least squares from Gram matrices, so that a whole cross-validated path reads the rows once."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.design.blocks import large_zeros
from torchcal.optim import kernels
from torchcal.runtime.sums import RowSums
from torchcal.runtime.threads import in_parallel

# Beyond this many columns the matrices must be no larger than the rows that they stand for, and never beyond this size.
_FEW_COLUMNS, _MOST_ENTRIES = 450, 6_000_000
# The folds' matrices become the problems' in place, this many entries at a time.
_MIXED_AT_ONCE = 1 << 15


@dataclass(frozen=True, eq=False)
class Grams:
    """The weighted Gram matrix of each problem and output, `(batch, outputs, width, width)`, on the host."""

    matrices: np.ndarray

    @staticmethod
    def pay(batch: int, outputs: int, width: int, entries: float) -> bool:
        """Whether they are the quicker way for a batch of folds, whose rows hold so many `entries`."""
        size = batch * outputs * width**2
        return batch > 1 and size <= _MOST_ENTRIES and (width <= _FEW_COLUMNS or size <= entries)

    @classmethod
    def of(
        cls, design: Design, rows: slice, weights: Tensor, folds: Tensor, kept: np.ndarray, sums: RowSums
    ) -> "Grams":
        """Sum each fold's rows once. `weights` `(outputs, rows)` are the whole sample's; problems keep `kept`."""
        count = len(kept) - 1
        total = large_zeros((len(kept), len(weights), design.width, design.width), weights.dtype, weights.device)
        for span in design.spans(rows, count * len(weights)):
            own = weights[:, span.start - rows.start : span.stop - rows.start]
            design.block(span).add_group_grams(total[1:], own, folds[span])
        matrices = sums.total(total)
        shares = torch.from_numpy(np.vstack([np.ones(count), 1 - np.eye(count)]) / kept[:, None])
        for some in torch.from_numpy(matrices).flatten(1).split(_MIXED_AT_ONCE, dim=1):
            some.copy_(shares @ some[1:])
        return cls(matrices)

    def sums(self, coef: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`Σ a Ψ` of each problem under its own weights and under the whole sample's, and its gradient."""
        products = np.zeros((2, *self.matrices.shape[:3]))
        work = kernels.ENTRY_COST * coef.size * products.shape[3]
        in_parallel(kernels.gram_products, len(coef), work, self.matrices, coef, columns, products)
        own, overall = (products.take(columns, axis=3) * coef).sum((2, 3)) / 2
        return own, overall, products[0]

    def curvature(self, columns: np.ndarray, slots: np.ndarray | None) -> np.ndarray:
        """The matrices on the working sets, laid out for `kernels`."""
        chosen = columns[None].repeat(len(self.matrices), 0) if slots is None else columns[slots]
        out = np.empty((*self.matrices.shape[:2], chosen.shape[1], chosen.shape[1]))
        in_parallel(kernels.submatrices, len(out), kernels.ENTRY_COST * out.size, self.matrices, chosen, out)
        return out[:, :, :, None]
