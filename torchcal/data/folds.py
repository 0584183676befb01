"""Folds that respect arms and clusters."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.optim.path import stratified_folds
from torchcal.optim.sums import RowSums


def deal_folds(arm: Tensor, clusters: Tensor | None, count: int, seed: int) -> Tensor:
    """A fold for each row. A cluster's rows stay together, and count towards the rarest arm among them."""
    if clusters is None:
        return stratified_folds(arm, count, seed=seed)
    units = torch.from_numpy(pd.factorize(clusters.cpu().numpy())[0]).to(arm.device)
    rarity = arm.bincount().argsort(stable=True).argsort()[arm]
    strata = rarity.new_zeros(int(units.max()) + 1).scatter_reduce_(0, units, rarity, "amin", include_self=False)
    return stratified_folds(strata, count, seed=seed)[units]


def make_folds(
    spec: int | Tensor,
    arm: Tensor,
    clusters: Tensor | None,
    labels: dict[int, Any],
    name: str,
    seed: int,
    sums: RowSums,
) -> Tensor:
    """Deal `spec` folds, or take the fold numbers in it, and check that the arms in `labels` span several."""
    if isinstance(spec, Tensor):
        folds, count = spec, int(sums.maximum(torch.cat([spec, spec.new_zeros(1)]).max())) + 1
    else:
        folds, count = (deal_folds(arm, clusters, spec, seed + sums.rank) + sums.rank) % spec, spec
    arms = int(sums.maximum(arm.max())) + 1
    table = sums.total((arm * count + folds).bincount(minlength=arms * count)).reshape(arms, count)
    for label, sizes in zip(labels.values(), table[list(labels)], strict=True):
        if np.count_nonzero(sizes) < 2 or (not isinstance(spec, Tensor) and sizes.sum() < count):
            raise DataError(
                f"Arm {label!r} of {name!r} is too small for {count} folds: its {sizes.sum():.0f} rows lie in "
                f"{np.count_nonzero(sizes)} of them. Merge it with another arm, drop it, use fewer folds, or give "
                "penalty= a number."
            )
    # Folds that came out empty, as with very few clusters, are left out.
    return torch.from_numpy((table.sum(0) > 0).cumsum() - 1).to(arm.device)[folds]
