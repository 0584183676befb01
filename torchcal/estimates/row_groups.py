"""The degrees of freedom that a study's design gives to a variance, whatever its outcomes happened to be.

The variance of a weighted mean is estimated from its units (rows, or clusters) in proportion to their squared weights.
A few heavy units therefore leave few degrees of freedom (Bell and McCaffrey 2002; Imbens and Kolesár 2016). The
outcomes can't be trusted to show this, because an interval misses just when the heavy units' residuals are small.

A group's variance has two *components* if there are clusters: one from errors that are independent between rows, and
one from errors that the rows of a cluster share. Without clusters it has only the first.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal.estimates.sampling import Sampling, cluster_totals
from torchcal.estimates.survey import SurveyStrata
from torchcal.runtime.reductions import group_totals
from torchcal.runtime.sums import RowSums


@dataclass(frozen=True, eq=False)
class DesignShares:
    """What the units' weights say about each component of each group's variance.

    Attributes:
        overlap: `(components, components)`: the sum over the units of the products of their shares of two components.
            A diagonal entry is the reciprocal of a component's degrees of freedom.
        inflation: `(components,)`: the factor that makes each component's estimate unbiased.
        borrowing: `(components,)`: the factor that multiplies a component in `overlap`, for any borrowed degrees of
            freedom.
    """

    overlap: np.ndarray
    inflation: np.ndarray
    borrowing: np.ndarray


@dataclass(frozen=True, eq=False)
class DesignNoise:
    """How noisy q estimated variances are, to judge by the weights. A variance's noise is 1 / its degrees of freedom.

    Attributes:
        own: `(q,)`: the noise if no group borrowed any degrees of freedom.
        with_borrowing: `(q,)`: the noise after any borrowing.
        inflation: `(q,)`: the factors that correct the variances' bias.
    """

    own: np.ndarray
    with_borrowing: np.ndarray
    inflation: np.ndarray

    @classmethod
    def of(cls, design: DesignShares, components: np.ndarray) -> "DesignNoise":
        """Combine the `components` `(components, q)` of the variances, by Satterthwaite's (1946) approximation."""
        corrected = design.inflation[:, None] * components
        total = corrected.sum(0)
        shares = corrected / np.where(total > 0, total, 1)
        own, with_borrowing = ((design.overlap @ x * x).sum(0) for x in (shares, design.borrowing[:, None] * shares))
        return cls(own, with_borrowing, np.where(total > 0, total / components.sum(0).clip(min=1e-300), 1))

    def df(self, observed_noise: np.ndarray, strata: SurveyStrata | None) -> np.ndarray:
        """Return the degrees of freedom, which are fewer than the weights give if the outcomes show more noise."""
        noise = self.with_borrowing + (observed_noise - self.own).clip(min=0)
        if strata is not None:
            # Each stratum's mean costs a degree of freedom.
            noise = np.maximum(noise * (int(strata.sizes.sum()) - 1), 1) / strata.df
        with np.errstate(divide="ignore"):
            return np.asarray(1 / noise.clip(max=1))


@dataclass(frozen=True, eq=False)
class RowGroups:
    """Groups of rows, such as arms or cohorts, that each have their own mean and their own residual variance.

    Attributes:
        codes: Each row's group, as a number, `(n,)`.
        weight: The weight of each row's outcome in the estimates, apart from the row's sample weight, `(n,)`. Only the
            relative weights within a group matter.
        is_left_out: For each group, whether its influence values use leave-one-out residuals. Other residuals are too
            small, because the group's mean was fitted to them.
        borrowed_df: For each group, the degrees of freedom that its variance gains from the variance of other rows.
    """

    codes: Tensor
    weight: Tensor
    is_left_out: np.ndarray
    borrowed_df: np.ndarray

    @classmethod
    def of(cls, codes: Tensor, weight: Tensor, is_left_out: list[bool]) -> "RowGroups":
        """Return groups whose variances are estimated from their own rows alone."""
        return cls(codes.long(), weight, np.array(is_left_out), np.zeros(len(is_left_out)))

    @property
    def n_groups(self) -> int:
        """The number of groups, some of which may have no rows."""
        return len(self.is_left_out)

    def crossed_with(self, other: "RowGroups", sums: RowSums) -> "RowGroups":
        """Return the groups for a function of two sets of estimates: one for each pair of their groups that occurs."""
        pair_codes = self.codes * other.n_groups + other.codes
        pairs = np.unique(np.concatenate(sums.gather(pair_codes.unique().cpu().numpy())))
        first, second = np.divmod(pairs, other.n_groups)
        return RowGroups(
            torch.searchsorted(pair_codes.new_tensor(pairs), pair_codes),
            self.weight.maximum(other.weight),
            self.is_left_out[first] | other.is_left_out[second],
            np.maximum(self.borrowed_df[first], other.borrowed_df[second]),
        )

    def padded(self, positions: Tensor, n: int) -> "RowGroups":
        """Return the groups of `n` rows, of which these are at `positions`. The others form a group of weight 0."""
        return RowGroups(
            self.codes.new_full((n,), self.n_groups).index_copy_(0, positions, self.codes),
            self.weight.new_zeros(n).index_copy_(0, positions, self.weight),
            np.r_[self.is_left_out, False],
            np.r_[self.borrowed_df, 0],
        )

    def total_by_group(self, values: Tensor) -> Tensor:
        """Return the sums of `values` `(n, ...)` in each group."""
        return group_totals(values, self.codes, self.n_groups)

    def variance_components(self, contributions: Tensor, clusters: Tensor | None) -> Tensor:
        """Return the size `(components, q)` of each component, from the rows' `contributions` to q estimates."""
        if_independent = self.total_by_group(contributions.square())
        if clusters is None:
            return if_independent
        cell_totals, cell_of_row = cluster_totals(contributions, clusters * self.n_groups + self.codes)
        group_of_cell = self.codes.new_zeros(len(cell_totals)).index_copy_(0, cell_of_row, self.codes)
        clustered = torch.zeros_like(if_independent).index_add_(0, group_of_cell, cell_totals.square())
        return torch.cat([if_independent.minimum(clustered), (clustered - if_independent).clamp(min=0)])

    def weight_sums(self, sampling: Sampling) -> Tensor:
        """Return the sums over this process's units that `design_shares` needs, `(5 + components, components)`.

        Let a be a unit's weight in a group, and v its part of a component. The first five rows count the units and sum
        `a`, `v`, `a v` and `a²`. The other rows sum the products of two components' v.
        """
        weight = self.weight.abs() * sampling.weight
        if sampling.clusters is None:
            powers = torch.stack([weight > 0, weight, weight**2, weight**3, weight**2, weight**4], dim=1)
            sums = self.total_by_group(powers).T
            return torch.cat([sums[:-1], sums[-1].diag()])
        n_clusters = int(sampling.clusters.max()) + 1
        cell_of_row = self.codes * n_clusters + sampling.clusters
        cells = group_totals(torch.stack([weight, weight**2]), cell_of_row, self.n_groups * n_clusters, dim=1)
        totals, squares = cells.view(2, self.n_groups, n_clusters)
        # These matrices have a row for each component, and a column for each cluster.
        variances, totals = torch.cat([squares, totals**2]), totals.repeat(2, 1)
        rows = [values.sum(1) for values in (totals > 0, totals, variances, variances * totals, totals**2)]
        return torch.cat([torch.stack(rows), variances @ variances.T])

    def design_shares(self, weight_sums: np.ndarray, has_strata: bool) -> DesignShares:
        """Compute the units' shares of each component, from the `weight_sums` of all the processes."""
        (n_units, total, variance, skewed_variance, squared_total), products = weight_sums[:5], weight_sums[5:]
        n_components = len(variance) // self.n_groups
        total, variance = (np.where(total > 0, values, 1) for values in (total, variance))
        # Estimating a group's mean costs one of its units' degrees of freedom.
        root_factor = np.sqrt(n_units / np.maximum(n_units - 1, 1)) / variance
        overlap = products * np.outer(root_factor, root_factor)
        borrowing = (1 + np.tile(self.borrowed_df, n_components) * overlap.diagonal()) ** -0.5
        # The expected share of a component that is left in the residuals from a weighted mean.
        retained = 1 - 2 * skewed_variance / (variance * total) + squared_total / total**2
        # With strata, the variance has its own correction for the estimated means.
        is_corrected = np.tile(self.is_left_out, n_components) | (n_units < 2) | has_strata
        return DesignShares(overlap, 1 / np.where(is_corrected, 1, retained.clip(min=1e-12)), borrowing)
