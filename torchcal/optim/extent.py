"""What an objective must know of its rows before any sum, learnt with one wait for the device."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.runtime.sums import RowSums, on_host


class Extent(NamedTuple):
    """Where the terms of a loss `a Ψ(η) − b η` lie.

    Attributes:
        curved: The range of rows outside which `a` is zero. `linear` is that of `b`.
        folds: How many there are, on all ranks.
        lightest: The least positive `a`, times its sample weight, on any rank.
    """

    curved: slice
    linear: slice
    folds: int
    lightest: float

    @classmethod
    def of(cls, curved: Tensor, linear: Tensor, sample_weight: Tensor, folds: Tensor | None, sums: RowSums) -> "Extent":
        """From each row's `a` and `b`."""
        weighted = torch.cat([(curved * sample_weight.unsqueeze(1)).flatten(), curved.new_zeros(1)])
        least = weighted.where(weighted > 0, math.inf).min()
        ends = least.new_zeros(2) if folds is None else torch.stack([-folds.min(), folds.max() + 1]).to(least)
        facts, *ranges = on_host(torch.cat([-least[None], ends]), _ends(curved), _ends(linear))
        negated_least, negated_first, count = sums.maximum(facts)
        if folds is not None and (folds.is_floating_point() or negated_first > 0):
            raise DataError("folds must hold integers from 0, as stratified_folds gives.")
        return cls(slice(*ranges[0].tolist()), slice(*ranges[1].tolist()), int(count), -negated_least)


def occupied(values: Tensor) -> slice:
    """The shortest range of rows outside which `values` is zero."""
    return slice(*_ends(values).tolist())


def _ends(values: Tensor) -> Tensor:
    used = torch.nn.functional.pad(values.ne(0).any(1).byte(), (0, 1))
    return torch.stack([used.argmax(), len(used) - used.flip(0).argmax()]) * used.max()
