"""Sample weights, clusters and strata, and the one place where they enter means and variances."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames.containers import as_tensors, to_numpy
from torchcal.errors import DataError
from torchcal.estimates.survey import SurveyStrata, nest_clusters
from torchcal.nn.losses import as_columns
from torchcal.runtime.draws import subsample_rows
from torchcal.runtime.reductions import group_totals, product_in_blocks
from torchcal.runtime.sums import RowSums, accurate_dtype, on_device

# Decides an error: before two estimates are combined, the pattern of rises and falls of their variables over this many
# rows is compared, to detect estimates from different rows. The pattern is stored as one integer, and 3 ** 39 fits in
# 64 bits.
_FINGERPRINT_ROWS = 40
# Decides an error: a variable helps to detect estimates from different rows only if it has at least this many rises and
# this many falls over the compared rows. A column that the rows are sorted by lacks one kind, and would look the same
# in any sample.
_MIN_RISES_AND_FALLS = 5


@dataclass(frozen=True, eq=False)
class Sampling:
    """The sample weights, clusters and survey strata of the rows.

    Attributes:
        weight: The sample weights, rescaled to mean 1.
        weight_scale: The mean of the original sample weights, by which they were divided.
        clusters: Each row's cluster, as a number. Some numbers may be unused.
        n: The number of rows, over all processes.
        n_clusters: The number of clusters, or None if there are none.
        sums: Sums over the rows of all processes.
        fingerprints: For some variables of the data, an integer that encodes their rises and falls from row to row, or
            0 if they have too few. Other rows, or the same rows in another order, give other integers.
        strata: The strata of a stratified survey, or None.
    """

    weight: Tensor
    weight_scale: float
    clusters: Tensor | None
    n: int
    n_clusters: int | None
    sums: RowSums
    fingerprints: Tensor | None = None
    strata: SurveyStrata | None = None

    @classmethod
    def from_weights(
        cls, weight: Tensor, clusters: Tensor | None, sums: RowSums, strata: SurveyStrata | None = None
    ) -> "Sampling":
        """Return the sampling for sample weights on any scale."""
        n, total = sums.total(torch.stack([weight.new_full((), len(weight)), weight.sum()]))
        n_clusters = None if clusters is None else len(clusters.unique())
        if n_clusters == 1:
            raise DataError("clusters has one value only, so there is no variance to estimate. Check the column.")
        strata = None if strata is None else strata.to(weight.device)
        return cls(weight / (total / n), float(total / n), clusters, round(n), n_clusters, sums, strata=strata)

    @classmethod
    def from_user_input(
        cls, n: int, device: torch.device, weight: Any, clusters: Any, strata: Any, sums: RowSums
    ) -> "Sampling":
        """Return the sampling of `n` rows, after validating a user's sample weights, clusters and strata."""
        weight = torch.ones(n, device=device) if weight is None else on_device(as_tensors(weight)[0].detach(), device)
        if weight.shape != (n,) or not bool((weight >= 0).all() & weight.isfinite().all() & weight.any()):
            raise DataError(f"sample_weights needs shape ({n},) and finite numbers, none negative and not all zero.")
        clusters = None if clusters is None else _read_labels(clusters, "clusters", n)
        if strata is not None:
            labels = _read_labels(strata, "strata", n)
            clusters = None if clusters is None else nest_clusters(clusters, labels)
            strata = SurveyStrata.read(labels, clusters)
        codes = None if clusters is None else torch.from_numpy(pd.factorize(clusters)[0]).to(device)
        return cls.from_weights(weight.to(accurate_dtype(device)), codes, sums, strata)

    def with_fingerprints(self, read_rows: Callable[[np.ndarray], Tensor]) -> "Sampling":
        """Return a copy with the fingerprints of the variables that `read_rows` returns.

        Call this method for the covariates first, and then for any outcomes.
        """
        values = read_rows(subsample_rows(len(self.weight), _FINGERPRINT_ROWS)).flatten(1).to(self.weight)
        rises, falls = values[1:] > values[:-1], values[1:] < values[:-1]
        steps = rises + 2 * falls
        fingerprints = (steps * 3 ** torch.arange(len(steps), device=steps.device).unsqueeze(1)).sum(0)
        fingerprints = fingerprints.where(rises.sum(0).minimum(falls.sum(0)) >= _MIN_RISES_AND_FALLS, 0)
        if self.fingerprints is not None:
            # Estimates on the same rows often have different outcomes, so an outcome's fingerprint is kept only if
            # there is already another fingerprint.
            fingerprints = torch.cat([self.fingerprints, fingerprints * self.fingerprints.any()])
        return replace(self, fingerprints=fingerprints)

    def difference_from(self, other: "Sampling") -> str:
        """Return a clause that says why two samplings are not of the same rows, or "" if no difference is found."""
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
        if not np.array_equal(self._stratum_partition(), other._stratum_partition()):
            return "their strata differ"
        fingerprints, other_fingerprints = self._fingerprint_set(), other._fingerprint_set()
        if fingerprints and other_fingerprints and not fingerprints & other_fingerprints:
            return "no covariate or outcome is the same in both, so they seem to have other rows, or another order"
        return ""

    def _partition(self) -> np.ndarray:
        """Return each row's cluster, with the clusters numbered in order of first appearance."""
        return np.arange(len(self.weight)) if self.clusters is None else pd.factorize(to_numpy(self.clusters))[0]

    def _stratum_partition(self) -> np.ndarray:
        """Return each row's stratum, numbered in order of first appearance, or an empty array without strata."""
        return np.zeros(0) if self.strata is None else pd.factorize(to_numpy(self.strata.codes))[0]

    def _fingerprint_set(self) -> set[int]:
        """Return the fingerprints that are not 0."""
        return set() if self.fingerprints is None else set(self.fingerprints.tolist()) - {0}

    def mean(self, values: Tensor) -> Tensor:
        """Return the weighted means of the columns of `values` `(n, q)`."""
        totals = product_in_blocks(self.weight[None], as_columns(values))
        return self.sums.all_reduce(totals.view(values.shape[1:])) / self.n

    def row_contributions(self, influence: Tensor) -> Tensor:
        """Return each row's contribution `(n, q)` to the errors of estimates, from their influence values."""
        return influence * (self.weight / self.n).unsqueeze(1)

    def unit_contributions(self, contributions: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return the contributions of the independent units, from those of the rows.

        A unit is a cluster, or a row if there are no clusters. With strata, the units are centred within each stratum,
        and the second result is the number of units that each row of the first stands for. Otherwise it is None.
        """
        if self.strata is not None:
            if self.clusters is None:
                return self.strata.centre(contributions, self.strata.codes)
            totals, unit_of_row = cluster_totals(contributions, self.clusters)
            unit_strata = unit_of_row.new_zeros(len(totals)).index_copy_(0, unit_of_row, self.strata.codes)
            return self.strata.centre(totals, unit_strata)
        if self.clusters is None:
            return contributions, None
        return group_totals(contributions, self.clusters, int(self.clusters.max()) + 1), None

    def covariance(self, influence: Tensor) -> Tensor:
        """Return the covariance of estimates from their influence values, allowing for any clusters and strata."""
        totals, counts = self.unit_contributions(self.row_contributions(influence))
        totals = totals if counts is None else totals * counts.sqrt()
        return self.sums.all_reduce(product_in_blocks(totals.T, totals)).to(influence)


def _read_labels(labels: Any, argument: str, n: int) -> pd.Series:
    """Return a user's labels as a column, and raise `DataError` unless each of `n` rows has one."""
    values = to_numpy(labels)
    if values.shape != (n,) or pd.isna(values).any():
        raise DataError(f"{argument} needs shape ({n},), with a label for each row and none missing.")
    return pd.Series(values, name=argument)


def effective_number(weights: Tensor | np.ndarray) -> float:
    """Return the effective number of rows or clusters that have these weights, by Kish's formula."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def cluster_totals(values: Tensor, clusters: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sums of `values` in each nonempty cluster, and each row's position among those clusters."""
    labels, codes = clusters.unique(return_inverse=True)
    return group_totals(values, codes, len(labels)), codes
