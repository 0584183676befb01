"""Blocks (submatrices) of a design, and the few products from which every pass over the rows is built."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

# Implementation detail: the number of entries in a block on a CPU, where a block's temporaries should stay in the
# cache.
_CPU_BLOCK_ENTRIES = 1 << 21
# Implementation detail: the number of entries in a block on a GPU, which is fastest with a few large kernel launches.
_ACCELERATOR_BLOCK_ENTRIES = 1 << 24


def block_entries(device: torch.device) -> int:
    """Return the maximum number of entries in a block on this device."""
    return _CPU_BLOCK_ENTRIES if device.type == "cpu" else _ACCELERATOR_BLOCK_ENTRIES


def row_blocks(rows: slice, width: int, device: torch.device) -> list[slice]:
    """Split a range of rows into blocks of nearly equal size, for work that holds `width` numbers per row."""
    max_rows = max(256, block_entries(device) // max(width, 1))
    n_rows = rows.stop - rows.start
    n_blocks = -(-n_rows // max_rows)
    return [
        slice(rows.start + n_rows * i // n_blocks, rows.start + n_rows * (i + 1) // n_blocks) for i in range(n_blocks)
    ]


def large_empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Allocate a large float tensor, without setting its values.

    On a CPU, numpy allocates the memory, because it asks the system for huge pages.
    """
    if device.type != "cpu":
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(shape, dtype=np.float32 if dtype == torch.float32 else np.float64))


def large_zeros(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Allocate a large float tensor of zeros, to which sums will be added."""
    if device.type != "cpu":
        return torch.zeros(shape, dtype=dtype, device=device)
    # `np.zeros` leaves the pages untouched. Adding to untouched pages takes longer than filling the pages first.
    zeros = large_empty(shape, dtype, device)
    zeros.numpy().fill(0)
    return zeros


def add_submatrices(out: Tensor, values: Tensor, rows: Tensor, columns: Tensor) -> None:
    """Add matrices `(batch, q, m, k)` to `out` at `rows` `(batch, m)` and `columns` `(batch, k)`.

    A row or column whose index is −1 is skipped.
    """
    rows = rows[:, None, :, None]
    columns = columns[:, None, None, :]
    size = out.shape[-1]
    row_offsets = torch.arange(len(out) * out.shape[1], device=out.device).view(*out.shape[:2], 1, 1) * size
    flat_indices = (row_offsets + rows.clamp(min=0)) * size + columns.clamp(min=0)
    out.view(-1).index_add_(
        0, flat_indices.flatten(), values.where((rows >= 0) & (columns >= 0), 0).to(out.dtype).flatten()
    )


class Block(ABC):
    """A submatrix of a design, stored in whichever layout suits it.

    Each product is computed in the dtype of its argument, and does not modify the argument. In the shapes below, q is
    the number of vectors that are multiplied at once.
    """

    @abstractmethod
    def dense(self) -> Tensor:
        """Return the values `(columns, rows)`, which the caller must not modify."""

    @abstractmethod
    def predict(self, slopes: Tensor) -> Tensor:
        """Return the linear predictors `(q, rows)` for `slopes` `(q, columns)`."""

    @abstractmethod
    def moments(self, weights: Tensor) -> Tensor:
        """Return the weighted column sums `(q, columns)` for `weights` `(q, rows)`."""

    @abstractmethod
    def grams(self, weights: Tensor, slots: Tensor | None = None) -> Tensor:
        """Return weighted Gram matrices `(batch, q, size, size)` for `weights` `(batch, q, rows)` of either sign.

        The matrices cover all the columns, or each problem's `slots` `(batch, size)`, which are positions among the
        columns.
        """

    def add_grams(self, out: Tensor, weights: Tensor, slots: Tensor | None = None) -> None:
        """Add the result of `grams` to the contiguous `out`. A sparse block's sums cost less than a copy would."""
        out += self.grams(weights, slots)

    def add_grams_at(self, out: Tensor, weights: Tensor, positions: Tensor) -> None:
        """Add weighted Gram matrices to `out`, with each column at the position that `positions` gives it.

        `positions` `(batch, columns)` has a row for each problem. A column whose position is −1 is left out.
        """
        add_submatrices(out, self.grams(weights), positions, positions)

    def squared_norms(self, roots: Tensor) -> Tensor:
        """Return each row's `‖R x‖²`, `(q, rows)`, for the matrices R in `roots` `(q, any, columns)`."""
        return (roots @ self.dense().to(roots.dtype)).square_().sum(1)

    def add_group_grams(self, out: Tensor, weights: Tensor, groups: Tensor) -> None:
        """Add each group's Gram matrices to `out` `(groups, q, columns, columns)`, for `weights` `(q, rows)` ≥ 0."""
        in_group = groups == torch.arange(len(out), device=groups.device).unsqueeze(1)
        self.add_grams(out, in_group.unsqueeze(1) * weights)
