"""Assigns folds that are stratified by arm and keep clusters together, and finds regressors that folds can hide."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.errors import DataError
from torchcal.optim.path import stratified_folds
from torchcal.runtime.indexing import index_tensor
from torchcal.runtime.reductions import count_codes
from torchcal.runtime.sums import RowSums

# Changes estimates: when cross-validation chooses between folds of clusters and folds of rows, it counts the rows whose
# level of a covariate occurs in only one fold. A row counts if it differs from the other folds by more than this many
# standard deviations. The value is far above rounding error, and far below the step of 2 or more that a standardized
# dummy takes.
_MIN_STANDARDIZED_DIFFERENCE = 0.01


class FoldsError(DataError):
    """A stratum is too small for the number of folds. A caller that knows the strata can improve the message.

    Attributes:
        stratum: The number of the stratum that is too small.
        problem: The predicate of a sentence about the stratum, such as "is too small for 5 folds: ...".
    """

    stratum: int
    problem: str


def assign_folds(arm: Tensor, clusters: Tensor | None, n_folds: int, seed: int) -> Tensor:
    """Return a random fold for each row, stratified by arm.

    A cluster's rows share a fold, and the cluster is stratified by the rarest arm among its rows.
    """
    if clusters is None:
        return stratified_folds(arm, n_folds, seed=seed)
    cluster_codes = torch.from_numpy(pd.factorize(clusters.cpu().numpy())[0]).to(arm.device)
    arm_size_rank = arm.bincount().argsort(stable=True).argsort()[arm]
    # The ranks are small integers, and MPS can take a minimum by group only of floats.
    strata = arm.new_zeros(int(cluster_codes.max()) + 1, dtype=torch.float32).scatter_reduce_(
        0, cluster_codes, arm_size_rank.float(), "amin", include_self=False
    )
    return stratified_folds(strata.long(), n_folds, seed=seed)[cluster_codes]


def make_folds(
    spec: int | Tensor,
    arm: Tensor,
    clusters: Tensor | None,
    labels: dict[int, Any],
    name: str,
    seed: int,
    sums: RowSums,
) -> Tensor:
    """Return each row's fold, and raise `FoldsError` if an arm is too small for the folds.

    Args:
        spec: The number of folds to assign at random, or a tensor of each row's fold.
        arm: Each row's arm number.
        clusters: Each row's cluster, or None.
        labels: The labels of the arms to check, keyed by arm number. Each must span at least two folds.
        name: The name of the column that gives the arms, for messages.
        seed: The random seed.
        sums: Adds up the counts over processes.
    """
    if isinstance(spec, Tensor):
        folds = spec
        n_folds = int(sums.maximum(torch.cat([spec, spec.new_zeros(1)]).max())) + 1
    else:
        folds = (assign_folds(arm, clusters, spec, seed + sums.rank) + sums.rank) % spec
        n_folds = spec
    unchecked_arm = max(labels, default=-1) + 1  # Arms numbered above the checked ones are counted as one arm.
    counts = sums.total(
        count_codes(arm.clamp(max=unchecked_arm) * n_folds + folds, (unchecked_arm + 1) * n_folds)
    ).reshape(-1, n_folds)
    for stratum, sizes in zip(labels, counts[list(labels)], strict=True):
        if np.count_nonzero(sizes) < 2 or (not isinstance(spec, Tensor) and sizes.sum() < n_folds):
            distribution = f"its {sizes.sum():.0f} rows lie in {np.count_nonzero(sizes)} of them"
            problem = f"is too small for {n_folds} folds: {distribution}"
            error = FoldsError(f"Arm {labels[stratum]!r} of {name!r} {problem}. Use fewer folds.")
            error.stratum, error.problem = stratum, problem
            raise error
    # Renumber the folds to skip empty ones, which occur when there are very few clusters.
    return index_tensor((counts.sum(0) > 0).cumsum() - 1, arm.device)[folds]


def unseen_level_share(design: Design, folds: Tensor, weight: Tensor) -> float:
    """Return the weighted share of rows that have a distinct value of a regressor constant in all other folds.

    An example is the rows of a categorical level that occurs in only one fold. A model fitted without that fold can't
    learn the level's effect.
    """
    n_folds = int(folds.max()) + 1
    noise = _random_probes(weight).unsqueeze(1)
    is_training_row = (folds != torch.arange(n_folds, device=folds.device).unsqueeze(1)).to(weight.dtype)
    probes = is_training_row * (
        noise - (is_training_row * noise).sum(2, keepdim=True) / is_training_row.sum(1, keepdim=True)
    )
    constant = _orthogonal_columns(design, probes)
    constant &= ~constant.all(0)
    if not constant.any():
        return 0.0
    combinations = design.predict(constant * np.random.default_rng(0).uniform(1, 2, constant.shape))
    training_values = combinations.gather(0, is_training_row.argmax(1).unsqueeze(0))
    unseen = (combinations - training_values).gather(1, folds.unsqueeze(1))[:, 0].abs() > _MIN_STANDARDIZED_DIFFERENCE
    return float((weight * unseen).sum() / weight.sum())


def count_cluster_level_regressors(design: Design, clusters: Tensor, weight: Tensor) -> int:
    """Return the number of regressors that are constant within every cluster and vary between clusters."""
    noise = _random_probes(weight)
    sizes = clusters.bincount()
    means = noise.new_zeros(len(noise), len(sizes)).index_add_(1, clusters, noise) / sizes.clamp(min=1)
    probes = torch.stack([noise - means[:, clusters], noise - noise.mean(1, keepdim=True)], dim=1)
    constant_within, constant_overall = _orthogonal_columns(design, probes)
    return int((constant_within & ~constant_overall).sum())


def _random_probes(like: Tensor) -> Tensor:
    """Return two fixed vectors of standard normal noise `(2, n)`, for testing whether columns are constant.

    A column is constant on a set of rows if it is orthogonal to both vectors, after they are centred on those rows.
    """
    return torch.from_numpy(np.random.default_rng(0).standard_normal((2, len(like)), dtype=np.float32)).to(like)


def _orthogonal_columns(design: Design, probes: Tensor) -> np.ndarray:
    """Return a mask `(q, width)` of the design's columns that are orthogonal to both sets of `probes` `(2, q, n)`.

    Two sets are used because a column could be nearly orthogonal to one of them by chance.
    """
    products = design.moments(probes.flatten(0, 1)).unflatten(0, probes.shape[:2]).abs().amax(0).cpu().numpy()
    return np.asarray(products < math.sqrt(torch.finfo(design.dtype).eps * design.n_rows))
