"""The rows that an analysis uses: the caller's, and after them any of a target."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchcal.data.frames.columns import require_complete
from torchcal.data.regressors.covariates import Covariates
from torchcal.data.regressors.given import Given
from torchcal.study.arms import Arms
from torchcal.study.target import Target


def take(columns: Mapping[str, pd.Series], used: np.ndarray) -> dict[str, pd.Series]:
    """Some rows of each column."""
    return {role: column if len(used) == len(column) else column.iloc[used] for role, column in columns.items()}


@dataclass(frozen=True, eq=False)
class Rows:
    """What is known of the rows, on the host and before any encoding.

    Attributes:
        index: The labels of all the rows, in use or not. `blocks` and `given` cover these.
        used: The positions of those in use. `weight`, `clusters` and `arms` cover these.
        columns: The arguments that are one column, on the caller's own rows in use.
        cluster_labels: The label of each of the caller's cluster numbers.
    """

    index: pd.Index
    used: np.ndarray
    weight: np.ndarray
    clusters: np.ndarray | None
    cluster_labels: pd.Index
    arms: Arms
    columns: dict[str, pd.Series]
    blocks: Mapping[str, Covariates]
    given: Mapping[str, Given]
    target: Target | None = None

    @classmethod
    def of(
        cls,
        index: pd.Index,
        used: np.ndarray,
        weight: np.ndarray,
        arms: Arms,
        columns: Mapping[str, pd.Series],
        blocks: Mapping[str, Covariates],
        given: Mapping[str, Given],
    ) -> "Rows":
        """From `columns` on all the caller's rows, so that every subgroup numbers the clusters alike."""
        taken = take(columns, used)
        if "clusters" not in columns:
            return cls(index, used, weight, None, pd.Index([]), arms, taken, blocks, given)
        require_complete(taken["clusters"], "Give every row a cluster.")
        codes, labels = pd.factorize(columns["clusters"])
        return cls(index, used, weight, codes[used], labels, arms, taken, blocks, given)

    def with_target(self, target: Target) -> "Rows":
        """These rows, followed by the target's. The sample weights of each have mean 1."""
        return replace(
            self,
            index=self.index.to_flat_index().append(target.index.to_flat_index()),
            used=np.r_[self.used, len(self.index) + target.used],
            weight=np.r_[self.weight / self.weight.mean(), target.weight],
            clusters=None if self.clusters is None else target.cluster_codes(self.clusters, self.cluster_labels),
            arms=self.arms.with_target(len(target.used)),
            blocks=target.blocks,
            given=target.given,
            target=target,
        )

    def all_folds(self, own: np.ndarray, count: int) -> np.ndarray:
        """The caller's folds, with a target's rows dealt out among them. A cluster stays in one fold."""
        units = np.arange(len(self.used)) if self.clusters is None else self.clusters
        folds = np.arange(units.max() + 1, dtype=np.int64) % count
        folds[units[: len(own)]] = own
        return folds[units]
