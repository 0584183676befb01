"""Assigns rows to the folds on which penalties are cross-validated."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames.columns import require_complete
from torchcal.data.frames.roles import read_levels
from torchcal.data.regressors.folds import count_cluster_level_regressors, make_folds, unseen_level_share
from torchcal.design.base import Design
from torchcal.errors import DataError
from torchcal.estimates.sampling import Sampling
from torchcal.runtime.indexing import index_tensor
from torchcal.runtime.sums import RowSums

# Changes estimates: folds hide a covariate's effect from cross-validation if the share of rows with a level that the
# other folds lack exceeds the share under random folds by at least this much. A few rare levels stay below it. Folds of
# whole clusters that hide a covariate are replaced by folds of rows, and a user's own folds get a warning.
_MAX_UNSEEN_LEVEL_SHARE = 0.05
# Changes estimates: regressors that are constant within clusters begin to identify the clusters when there is more than
# one such regressor for this many clusters. Cross-validation then uses folds of rows, and not of whole clusters.
_MIN_CLUSTERS_PER_REGRESSOR = 10
# Changes estimates: treatment counts as assigned by cluster if less than this share of the smallest arm's rows are in a
# cluster with rows of another arm. Cross-validation then always keeps clusters whole.
_MIN_MIXED_SHARE = 0.1


def read_fold_labels(column: pd.Series, clusters: pd.Series | None, sums: RowSums) -> tuple[np.ndarray, int]:
    """Check a user's fold labels, and return them as numbers from 0, with the number of folds."""
    require_complete(column, "Give every row a fold.")
    codes, labels = read_levels(column, sums)
    if not 2 <= len(labels) <= 100:
        raise DataError(f"The fold labels have {len(labels):,} distinct values. Give between 2 and 100.")
    if clusters is not None and column.groupby(clusters, observed=True).nunique().max() > 1:
        raise DataError("The fold labels split a cluster. Give each cluster's rows one label.")
    return codes, len(labels)


@dataclass(frozen=True, eq=False)
class FoldSplitter:
    """Splits some rows of a sample into folds, stratified by groups of rows such as the treatment arms.

    Attributes:
        sampling: The sample weights and clusters of all n rows.
        groups: Each row's group `(n,)`, in the order of the `sampling`.
        required_groups: The label of each group that must span several folds.
        name: The name of the column that gives the groups, for error messages.
        seed: The random seed of the folds.
        design: The regressors of the rows to split.
        rows: The position of each of the design's rows among the n.
        cache: The folds that have already been drawn for these rows and groups.
    """

    sampling: Sampling
    groups: Tensor
    required_groups: dict[int, Any]
    name: str
    seed: int
    design: Design
    rows: Tensor
    cache: dict[Hashable, Tensor]

    def folds(self, requested: int | Tensor) -> Tensor:
        """Return the fold of each of the design's rows. `requested` is a number of folds, or a fold for all n rows.

        Folds keep clusters whole, unless the regressors identify the clusters. The estimate then uses each cluster's
        own effect, which folds of whole clusters would find useless and shrink to 0. If the groups were assigned by
        cluster, folds of rows would reward a model for memorizing the assignment, so the clusters stay whole.
        """
        clusters = self.sampling.clusters
        folds = self._split(requested, clusters)
        if clusters is None or isinstance(requested, Tensor) or not self.hides_levels(folds):
            return folds
        return self._split(requested, None)

    def hides_levels(self, folds: Tensor) -> bool:
        """Whether these folds hide effects of the regressors from cross-validation, which folds of rows would show."""
        design, weight, clusters = self.design, self.sampling.weight[self.rows], self.sampling.clusters
        if clusters is not None:
            if _assigned_by_cluster(self.groups, clusters):
                return False
            row_clusters = clusters[self.rows]
            if _MIN_CLUSTERS_PER_REGRESSOR * count_cluster_level_regressors(design, row_clusters, weight) > len(
                row_clusters.unique()
            ):
                return True
        unseen = unseen_level_share(design, folds, weight)
        if unseen < _MAX_UNSEEN_LEVEL_SHARE:
            return False
        shuffled = folds[index_tensor(np.random.default_rng(0).permutation(len(folds)), folds.device)]
        return unseen - unseen_level_share(design, shuffled, weight) >= _MAX_UNSEEN_LEVEL_SHARE

    def _split(self, requested: int | Tensor, clusters: Tensor | None) -> Tensor:
        """Draw folds, or return the cached ones. The folds keep the `clusters` whole, unless that is None."""
        key = (requested, clusters is None, self.seed, *self.required_groups)
        if key not in self.cache:
            rows, order = self.rows.sort()
            count_or_labels = requested[rows] if isinstance(requested, Tensor) else int(requested)
            row_clusters = None if clusters is None else clusters[rows]
            folds = make_folds(
                count_or_labels,
                self.groups[rows],
                row_clusters,
                self.required_groups,
                self.name,
                self.seed,
                self.sampling.sums,
            )
            self.cache[key] = torch.empty_like(folds).index_copy_(0, order, folds)
        return self.cache[key]


def _assigned_by_cluster(groups: Tensor, clusters: Tensor) -> bool:
    """Whether few rows of the smallest group share a cluster with another group."""
    sizes = groups.bincount()
    in_smallest = groups == sizes.where(sizes > 0, len(groups) + 1).argmin()
    n_mixed = torch.isin(clusters[in_smallest], clusters[~in_smallest]).sum()
    return bool((n_mixed < _MIN_MIXED_SHARE * in_smallest.sum()) & ~in_smallest.all())
