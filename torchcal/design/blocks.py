"""A rectangle of a design, and the few products that every pass over the rows is made of."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

# Entries in a block. On a CPU a block's temporaries should stay in cache; a GPU wants few and large launches.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 1 << 21, 1 << 24


def block_entries(device: torch.device) -> int:
    """The most numbers in a block."""
    return _CPU_BLOCK if device.type == "cpu" else _ACCELERATOR_BLOCK


def row_blocks(rows: slice, width: int, device: torch.device) -> list[slice]:
    """Cut a range of rows into even blocks, for work that holds `width` numbers for each row."""
    size = max(256, block_entries(device) // max(width, 1))
    length = rows.stop - rows.start
    count = -(-length // size)
    return [slice(rows.start + length * i // count, rows.start + length * (i + 1) // count) for i in range(count)]


def large_zeros(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Float zeros. numpy asks the system for huge pages, which are cleared by the thread that first writes to them."""
    if device.type != "cpu":
        return torch.zeros(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.zeros(shape, dtype=np.float32 if dtype == torch.float32 else np.float64))


def add_at(out: Tensor, values: Tensor, rows: Tensor, columns: Tensor) -> None:
    """Add matrices `(batch, q, m, k)` to `out` at `rows` `(batch, m)` and `columns` `(batch, k)`, but not at −1."""
    rows, columns, size = rows[:, None, :, None], columns[:, None, None, :], out.shape[-1]
    origins = torch.arange(len(out) * out.shape[1], device=out.device).view(*out.shape[:2], 1, 1) * size
    places = (origins + rows.clamp(min=0)) * size + columns.clamp(min=0)
    out.view(-1).index_add_(0, places.flatten(), values.where((rows >= 0) & (columns >= 0), 0).to(out.dtype).flatten())


class Block(ABC):
    """Some rows of some columns of a design, in whatever layout suits it.

    Each product is computed in the dtype of its argument, and leaves the argument as it was.
    """

    @abstractmethod
    def dense(self) -> Tensor:
        """The values `(columns, rows)`, which must not be changed."""

    @abstractmethod
    def predict(self, slopes: Tensor) -> Tensor:
        """Linear predictors `(q, rows)` for `slopes` `(q, columns)`."""

    @abstractmethod
    def moments(self, weights: Tensor) -> Tensor:
        """Weighted column sums `(q, columns)` for `weights` `(q, rows)`."""

    @abstractmethod
    def grams(self, weights: Tensor, slots: Tensor | None = None) -> Tensor:
        """Weighted Gram matrices `(batch, q, size, size)` for `weights` `(batch, q, rows)` of either sign.

        They cover all the columns, or each problem's `slots` `(batch, size)` among them.
        """

    def add_grams(self, out: Tensor, weights: Tensor, slots: Tensor | None = None) -> None:
        """Add `grams` to the contiguous `out`. For a sparse block a copy would cost more than the sums."""
        out += self.grams(weights, slots)

    def place_grams(self, out: Tensor, weights: Tensor, places: Tensor) -> None:
        """Like `add_grams`, with each column at a problem's own `places` `(batch, columns)`, or left out at −1."""
        add_at(out, self.grams(weights), places, places)

    def squared_norms(self, roots: Tensor) -> Tensor:
        """Each row's `‖R x‖²`, `(q, rows)`, for matrices R in `roots` `(q, any, columns)`."""
        return (roots @ self.dense().to(roots.dtype)).square_().sum(1)

    def add_group_grams(self, out: Tensor, weights: Tensor, groups: Tensor) -> None:
        """Add each group's Gram matrices to `out` `(groups, q, columns, columns)`, for `weights` `(q, rows)` ≥ 0."""
        members = groups == torch.arange(len(out), device=groups.device).unsqueeze(1)
        self.add_grams(out, members.unsqueeze(1) * weights)
