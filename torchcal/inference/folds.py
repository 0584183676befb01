"""The folds on which penalties are cross-validated."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames.columns import require_complete
from torchcal.data.frames.roles import read_levels
from torchcal.data.regressors.folds import count_cluster_level, make_folds, unseen_share
from torchcal.design.base import Design
from torchcal.errors import DataError
from torchcal.estimates.sampling import Sampling
from torchcal.runtime.sums import RowSums

# Folds hide a covariate if they leave this share of the rows with a level that the other folds lack, beyond the share
# that folds of single rows leave. A few rare codes stay below it.
_MOST_UNSEEN = 0.05
# Regressors that are constant within clusters begin to tell them apart when there is one for this many clusters.
_CLUSTERS_PER_TERM = 10
# Groups were assigned by cluster if less than this share of the smallest group shares a cluster with another group.
_LEAST_MIXED = 0.1


def read_fold_labels(column: pd.Series, clusters: pd.Series | None, sums: RowSums) -> tuple[np.ndarray, int]:
    """A user's fold labels as numbers from 0, and how many folds there are."""
    require_complete(column, "Give every row a fold.")
    codes, found = read_levels(column, sums)
    if not 2 <= len(found) <= 100:
        raise DataError(f"The fold labels have {len(found):,} distinct values. Give between 2 and 100.")
    if clusters is not None and column.groupby(clusters, observed=True).nunique().max() > 1:
        raise DataError("The fold labels split a cluster. Give each cluster's rows one label.")
    return codes, len(found)


@dataclass(frozen=True, eq=False)
class FoldSplitter:
    """Splits some rows of a sample into folds, stratified by groups of rows such as the treatment arms.

    Attributes:
        groups: Each row's group `(n,)`, in the order of the `sampling`.
        required: The label of each group that must span several folds. `name` is that of their column.
        rows: The position of each of the `design`'s rows among the n.
        cache: The folds that have already been drawn for these rows and groups.
    """

    sampling: Sampling
    groups: Tensor
    required: dict[int, Any]
    name: str
    seed: int
    design: Design
    rows: Tensor
    cache: dict[Hashable, Tensor]

    def folds(self, given: int | Tensor) -> Tensor:
        """The fold of each of the design's rows, from a number of folds or from a fold for each of the n rows.

        Folds keep clusters whole, unless the regressors tell the clusters apart. The estimate then uses each cluster's
        own effect, which whole-cluster folds would find useless and shrink away. Where groups were assigned by cluster,
        folds of rows would instead reward a model for learning the assignment by heart, so the clusters stay whole.
        """
        clusters = self.sampling.clusters
        folds = self._split(given, clusters)
        if clusters is None or isinstance(given, Tensor) or not self.hides_levels(folds):
            return folds
        return self._split(given, None)

    def hides_levels(self, folds: Tensor) -> bool:
        """Whether these folds hide effects of the regressors from cross-validation, which folds of rows would show."""
        design, weight, clusters = self.design, self.sampling.weight[self.rows], self.sampling.clusters
        if clusters is not None:
            if _assigned_by_cluster(self.groups, clusters):
                return False
            own = clusters[self.rows]
            if _CLUSTERS_PER_TERM * count_cluster_level(design, own, weight) > len(own.unique()):
                return True
        if (unseen := unseen_share(design, folds, weight)) < _MOST_UNSEEN:
            return False
        shuffled = folds[torch.from_numpy(np.random.default_rng(0).permutation(len(folds))).to(folds.device)]
        return unseen - unseen_share(design, shuffled, weight) >= _MOST_UNSEEN

    def _split(self, given: int | Tensor, clusters: Tensor | None) -> Tensor:
        if (key := (given, clusters is None, self.seed, *self.required)) not in self.cache:
            rows, back = self.rows.sort()
            own = given[rows] if isinstance(given, Tensor) else int(given)
            units = None if clusters is None else clusters[rows]
            folds = make_folds(own, self.groups[rows], units, self.required, self.name, self.seed, self.sampling.sums)
            self.cache[key] = torch.empty_like(folds).index_copy_(0, back, folds)
        return self.cache[key]


def _assigned_by_cluster(groups: Tensor, clusters: Tensor) -> bool:
    sizes = groups.bincount()
    smallest = groups == sizes.where(sizes > 0, len(groups) + 1).argmin()
    mixed = torch.isin(clusters[smallest], clusters[~smallest]).sum()
    return bool((mixed < _LEAST_MIXED * smallest.sum()) & ~smallest.all())
