"""Folds that respect arms and clusters."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.errors import DataError
from torchcal.optim.path import stratified_folds
from torchcal.runtime.sums import RowSums, tally

# In standard deviations: far above rounding, and far below the step of 2 or more that a standardized dummy takes.
_LEAST_STEP = 0.01


class FoldsError(DataError):
    """A stratum is too small for the folds. A caller that knows the strata can say more.

    Attributes:
        shortfall: What is wrong with the `stratum`, as the predicate of a sentence.
    """

    stratum: int
    shortfall: str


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
    others = max(labels, default=-1) + 1  # The arms beyond those that are checked count as one.
    table = sums.total(tally(arm.clamp(max=others) * count + folds, (others + 1) * count)).reshape(-1, count)
    for stratum, sizes in zip(labels, table[list(labels)], strict=True):
        if np.count_nonzero(sizes) < 2 or (not isinstance(spec, Tensor) and sizes.sum() < count):
            spread = f"its {sizes.sum():.0f} rows lie in {np.count_nonzero(sizes)} of them"
            shortfall = f"is too small for {count} folds: {spread}"
            error = FoldsError(f"Arm {labels[stratum]!r} of {name!r} {shortfall}. Use fewer folds.")
            error.stratum, error.shortfall = stratum, shortfall
            raise error
    # Folds that came out empty, as with very few clusters, are left out.
    return torch.from_numpy((table.sum(0) > 0).cumsum() - 1).to(arm.device)[folds]


def unseen_share(design: Design, folds: Tensor, weight: Tensor) -> float:
    """The weighted share of the rows that stand out on a regressor which is constant in all the other folds.

    Such are the rows of a level that lies within one fold. A model fitted without that fold knows nothing of it.
    """
    count, noise = int(folds.max()) + 1, _noise(weight).unsqueeze(1)
    outside = (folds != torch.arange(count, device=folds.device).unsqueeze(1)).to(weight.dtype)
    probes = outside * (noise - (outside * noise).sum(2, keepdim=True) / outside.sum(1, keepdim=True))
    constant = _orthogonal(design, probes)
    constant &= ~constant.all(0)
    if not constant.any():
        return 0.0
    marks = design.predict(constant * np.random.default_rng(0).uniform(1, 2, constant.shape))
    elsewhere = marks.gather(0, outside.argmax(1).unsqueeze(0))
    unseen = (marks - elsewhere).gather(1, folds.unsqueeze(1))[:, 0].abs() > _LEAST_STEP
    return float((weight * unseen).sum() / weight.sum())


def count_cluster_level(design: Design, clusters: Tensor, weight: Tensor) -> int:
    """How many regressors are constant within every cluster, and vary between them."""
    noise, sizes = _noise(weight), clusters.bincount()
    means = noise.new_zeros(len(noise), len(sizes)).index_add_(1, clusters, noise) / sizes.clamp(min=1)
    probes = torch.stack([noise - means[:, clusters], noise - noise.mean(1, keepdim=True)], dim=1)
    within, overall = _orthogonal(design, probes)
    return int((within & ~overall).sum())


def _noise(like: Tensor) -> Tensor:
    """Random numbers `(2, n)`. A column is constant on some rows if it is orthogonal to both sets, centred there."""
    return torch.from_numpy(np.random.default_rng(0).standard_normal((2, len(like)), dtype=np.float32)).to(like)


def _orthogonal(design: Design, probes: Tensor) -> np.ndarray:
    """Which columns `(q, width)` are orthogonal to both sets of `probes` `(2, q, n)`. One could be so by chance."""
    products = design.moments(probes.flatten(0, 1)).unflatten(0, probes.shape[:2]).abs().amax(0).cpu().numpy()
    return np.asarray(products < math.sqrt(torch.finfo(design.dtype).eps * design.n_rows))
