"""Sample weights and clusters, and the one place where they enter means and variances."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames.inputs import to_numpy
from torchcal.errors import DataError
from torchcal.runtime.draws import some_rows
from torchcal.runtime.sums import RowSums, accurate_dtype, on_device

# A fingerprint is read from so many rows, since 3 ** 39 fits in 64 bits, and needs so many rises and falls each.
# A column that the rows are sorted by has none of one kind, and would look alike in any sample.
_FINGERPRINT_ROWS, _FEWEST_CHANGES = 40, 5


@dataclass(frozen=True, eq=False)
class Sampling:
    """How the rows were sampled.

    Attributes:
        weight: The sample weights, rescaled to mean 1.
        unit: What they were divided by.
        clusters: Each row's cluster, as a number. Some numbers may be unused.
        n: The number of rows, over all ranks.
        fingerprints: For some variables of the data, a number that records their rises and falls from row to row, or 0
            if they have too few. Other rows, or the same rows in another order, give other numbers.
    """

    weight: Tensor
    unit: float
    clusters: Tensor | None
    n: int
    n_clusters: int | None
    sums: RowSums
    fingerprints: Tensor | None = None

    @classmethod
    def of(cls, weight: Tensor, clusters: Tensor | None, sums: RowSums) -> "Sampling":
        """From weights on any scale."""
        n, total = sums.total(torch.stack([weight.new_tensor(len(weight)), weight.sum()]))
        count = None if clusters is None else len(clusters.unique())
        if count == 1:
            raise DataError("clusters has one value only, so there is no variance to estimate. Check the column.")
        return cls(weight / (total / n), float(total / n), clusters, round(n), count, sums)

    @classmethod
    def checked(cls, n: int, device: torch.device, weight: Any, clusters: Any, sums: RowSums) -> "Sampling":
        """The sampling of n rows, after checking a user's sample weights and cluster labels."""
        weight = torch.ones(n, device=device) if weight is None else on_device(torch.as_tensor(weight).detach(), device)
        if weight.shape != (n,) or not bool((weight >= 0).all() & weight.isfinite().all() & weight.any()):
            raise DataError(f"sample_weights needs shape ({n},) and finite numbers, none negative and not all zero.")
        if clusters is not None:
            labels = to_numpy(clusters)
            if labels.shape != (n,) or ((codes := pd.factorize(labels)[0]) < 0).any():
                raise DataError(f"clusters needs shape ({n},), with a label for each row and none missing.")
            clusters = torch.from_numpy(codes).to(device)
        return cls.of(weight.to(accurate_dtype(device)), clusters, sums)

    def with_fingerprints(self, fetch: Callable[[np.ndarray], Tensor]) -> "Sampling":
        """A copy with the fingerprints of the variables that `fetch` reads: the covariates first, then any outcomes."""
        values = fetch(some_rows(len(self.weight), _FINGERPRINT_ROWS)).flatten(1).to(self.weight)
        rises, falls = values[1:] > values[:-1], values[1:] < values[:-1]
        steps = rises + 2 * falls
        found = (steps * 3 ** torch.arange(len(steps), device=steps.device).unsqueeze(1)).sum(0)
        found = found.where(rises.sum(0).minimum(falls.sum(0)) >= _FEWEST_CHANGES, 0)
        if self.fingerprints is not None:
            # Two estimates on the same rows often have different outcomes, so outcomes alone must not tell rows apart.
            found = torch.cat([self.fingerprints, found * self.fingerprints.any()])
        return replace(self, fingerprints=found)

    def difference_from(self, other: "Sampling") -> str:
        """What shows that two samplings are not of the same rows, as a clause, or nothing if nothing does."""
        if self is other:
            return ""
        if self.weight.shape != other.weight.shape:
            return f"one has {len(self.weight):,} rows, and the other {len(other.weight):,}"
        if self.weight.device != other.weight.device:
            return f"one is on the device {self.weight.device}, and the other on {other.weight.device}"
        if not torch.allclose(self.weight, other.weight, rtol=1e-5):
            return "their sample weights differ"
        if not np.array_equal(self._partition(), other._partition()):
            return "their clusters differ"
        mine, theirs = self._fingerprint_set(), other._fingerprint_set()
        if mine and theirs and not mine & theirs:
            return "no covariate or outcome is the same in both, so they seem to have other rows, or another order"
        return ""

    def _partition(self) -> np.ndarray:
        """Each row's cluster, numbered in the order in which they first appear."""
        return np.arange(len(self.weight)) if self.clusters is None else pd.factorize(to_numpy(self.clusters))[0]

    def _fingerprint_set(self) -> set[int]:
        return set() if self.fingerprints is None else set(self.fingerprints.tolist()) - {0}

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
