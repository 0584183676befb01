"""Sample weights and clusters, and the one place where they enter means and variances."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames.inputs import to_numpy
from torchcal.errors import DataError
from torchcal.runtime.sums import RowSums, accurate_dtype


@dataclass(frozen=True, eq=False)
class Sampling:
    """How the rows were sampled.

    Attributes:
        weight: The sample weights, rescaled to mean 1.
        unit: What they were divided by.
        clusters: Each row's cluster, as a number. Some numbers may be unused.
        n: The number of rows, over all ranks.
    """

    weight: Tensor
    unit: float
    clusters: Tensor | None
    n: int
    n_clusters: int | None
    sums: RowSums

    @classmethod
    def of(cls, weight: Tensor, clusters: Tensor | None, sums: RowSums) -> "Sampling":
        """From weights on any scale."""
        n, total = sums.total(torch.stack([weight.new_tensor(len(weight)), weight.sum()]))
        count = None if clusters is None else len(clusters.unique())
        if count == 1:
            raise DataError("clusters has one value only, so there is no variance to estimate. Check the column.")
        return cls(weight / (total / n), float(total / n), clusters, round(n), count, sums)

    @classmethod
    def checked(cls, scores: Tensor, weight: Tensor | None, clusters: Any) -> "Sampling":
        """From a user's own vectors, for the rows of `scores`."""
        device = scores.device
        weight = torch.ones_like(scores[:, 0]) if weight is None else torch.as_tensor(weight, device=device).detach()
        if weight.shape != scores.shape[:1] or not bool((weight >= 0).all() & weight.isfinite().all() & weight.any()):
            raise DataError("sample_weights needs a finite number for each row, none negative and not all zero.")
        if clusters is not None:
            clusters = torch.from_numpy(pd.factorize(to_numpy(clusters))[0]).to(device)
            if clusters.shape != weight.shape or bool((clusters < 0).any()):
                raise DataError("clusters needs a label for each row, none missing.")
        return cls.of(weight.to(accurate_dtype(device)), clusters, RowSums())

    def mean(self, values: Tensor) -> Tensor:
        """The weighted means of the columns of `values` `(n, q)`."""
        return self.sums.complete(self.weight @ values) / self.n

    def covariance(self, influence: Tensor) -> Tensor:
        """The covariance of estimates with these influence values."""
        shares = influence * (self.weight / self.n).unsqueeze(1)
        if self.clusters is not None:
            shares = shares.new_zeros(int(self.clusters.max()) + 1, shares.shape[1]).index_add_(
                0, self.clusters, shares
            )
        return self.sums.complete(shares.T @ shares).to(influence)


def cluster_totals(values: Tensor, clusters: Tensor) -> tuple[Tensor, Tensor]:
    """The sums of the rows of `values` in each cluster that has some, and each row's place among those."""
    found, codes = clusters.unique(return_inverse=True)
    return values.new_zeros(len(found), *values.shape[1:]).index_add_(0, codes, values), codes
