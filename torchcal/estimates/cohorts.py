"""Averages of the cohort-period effects of a staggered adoption design (Callaway and Sant'Anna 2021)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcal.estimates.estimates import Estimates
from torchcal.estimates.intervals import allow_for_small_sample
from torchcal.estimates.row_groups import RowGroups
from torchcal.estimates.sampling import Sampling, cluster_totals
from torchcal.runtime.memory import require_memory

# Implementation detail: the approximate bytes that the cells' own estimates need for each pair of cells.
_BYTES_PER_PAIR_OF_CELLS = 64
# Changes estimates: the variance of a small cohort is bounded below by that of the controls, which makes it steadier
# than its own units alone would. The bound counts as the controls' degrees of freedom, up to this many. Chosen on the
# designs of benchmarks/studies/panels.py.
_MAX_BORROWED_DF = 5


@dataclass(frozen=True, eq=False)
class CellEffects:
    """The effect in each cell of a panel, where a cell is one cohort in one period.

    A long panel has tens of thousands of cells, so a covariance is computed only for the averages that are asked for.

    Attributes:
        terms: The cells' names.
        estimate: The cells' effects, `(cells,)`.
        influence: The effects' influence values, `(units, cells)`.
        sampling: The units' sample weights and clusters.
        outcome: The outcome's name.
        cohort: Each cell's cohort, as the period in which its treatment starts.
        time: Each cell's period.
        start: The period in which each unit's treatment starts.
        min_covariances: For each small cohort, the covariance that its cells would have if its units were as variable
            as the controls.
        small_sample_intervals: Whether the intervals and tests allow for a small sample.
        sizes: The number of the cohort's units in each cell, or None in a file that was saved without them.
    """

    terms: tuple[str, ...]
    estimate: Tensor
    influence: Tensor
    sampling: Sampling
    outcome: str
    cohort: np.ndarray
    time: np.ndarray
    start: Tensor
    min_covariances: dict[int, Tensor] = field(default_factory=dict)
    small_sample_intervals: bool = False
    sizes: np.ndarray | None = None

    @cached_property
    def cell_sizes(self) -> np.ndarray:
        """The number of the cohort's units in each cell. A file without `sizes` is of a balanced panel."""
        if self.sizes is not None:
            return self.sizes
        return np.asarray((self.start.cpu().numpy() == self.cohort[:, None]).sum(1))

    def from_base_period(self, anticipation: int, period_names: list[str]) -> "CellEffects":
        """Return the cells of a varying base, with those before the treatment measured from the cohort's base period.

        The change from the base period to an earlier period is minus the sum of the one-period changes between them. A
        period is left out if one of those changes has no estimate.
        """
        estimates, influences, cohorts, times, sizes, min_covariances = [], [], [], [], [], {}
        for cohort in np.unique(self.cohort).tolist():
            cells = np.flatnonzero(self.cohort == cohort)
            time, base = self.time[cells], cohort - 1 - anticipation
            is_lead = time <= base
            # Row i marks the one-period changes from that of cell i to that of the base period.
            is_summed = (time >= time[:, None]) & is_lead
            is_kept = ~is_lead | (is_summed.sum(1) == base + 1 - time)
            matrix = np.where(is_lead[:, None], -1.0 * is_summed, np.eye(len(cells)))[is_kept]
            weights, columns = self.estimate.new_tensor(matrix), slice(cells[0], cells[-1] + 1)
            estimates.append(weights @ self.estimate[columns])
            influences.append(self.influence[:, columns] @ weights.T)
            cohorts += [cohort] * len(matrix)
            times += (time - is_lead)[is_kept].tolist()
            sizes += np.where(matrix != 0, self.cell_sizes[cells], len(self.start)).min(1).tolist()
            if cohort in self.min_covariances and len(matrix):
                min_covariances[cohort] = weights @ self.min_covariances[cohort] @ weights.T
        return replace(
            self,
            terms=tuple(f"{period_names[g]}: {period_names[t]}" for g, t in zip(cohorts, times, strict=True)),
            estimate=torch.cat(estimates),
            influence=torch.cat(influences, dim=1),
            cohort=np.array(cohorts),
            time=np.array(times),
            min_covariances=min_covariances,
            sizes=np.array(sizes),
        )

    def averages(self, cell_sets: np.ndarray, terms: Sequence[str]) -> Estimates:
        """Return the means of sets of cells, weighted by their cohorts' estimated shares of the units.

        `cell_sets` `(terms, cells)` is a mask of the cells in each mean, or a factor of each cell's weight.
        """
        sampling, cell_estimates = self.sampling, self.estimate
        cohorts = np.unique(self.cohort)
        unit_in_cohort = (self.start.unsqueeze(1) == self.start.new_tensor(cohorts)).to(cell_estimates)
        cell_in_cohort, inclusion = (
            cell_estimates.new_tensor(self.cohort[:, None] == cohorts),
            cell_estimates.new_tensor(cell_sets),
        )
        cohort_share = cell_in_cohort @ sampling.mean(unit_in_cohort)
        inclusion /= (inclusion @ cohort_share).unsqueeze(1)
        weights = inclusion * cohort_share
        estimate = weights @ cell_estimates
        influence = (
            self.influence @ weights.T
            + unit_in_cohort @ ((inclusion * (cell_estimates - estimate.unsqueeze(1))) @ cell_in_cohort).T
        )
        covariance = sampling.covariance(influence)
        for cohort in self.min_covariances:
            rows = self.start.new_tensor(np.flatnonzero(cell_sets[:, self.cohort == cohort].any(1)))
            covariance[rows.unsqueeze(1), rows] += self._variance_shortfall(cohort, weights[rows], influence[:, rows])
        description = {"population": "the treated cohorts"}
        estimates = Estimates(
            tuple(terms),
            estimate,
            influence,
            covariance,
            sampling,
            self.outcome,
            _are_effects=True,
            _estimand_description=description,
        )
        return allow_for_small_sample(estimates, self._cohort_groups) if self.small_sample_intervals else estimates

    @cached_property
    def _cohort_groups(self) -> RowGroups:
        """The units' groups for the degrees of freedom: each cohort, and last the never-treated units."""
        starts, codes = self.start.unique(return_inverse=True)
        is_small = np.isin(starts.tolist(), list(self.min_covariances))
        is_control, clusters = codes == len(starts) - 1, self.sampling.clusters
        n_controls = int(is_control.sum()) if clusters is None else len(clusters[is_control].unique())
        borrowed_df = is_small * float(min(n_controls - 1, _MAX_BORROWED_DF))
        is_left_out = np.r_[is_small[:-1], True]
        return RowGroups(codes, torch.ones_like(self.sampling.weight), is_left_out, borrowed_df)

    def each_cell(self, included: np.ndarray) -> Estimates:
        """Return the effect in each cell of a mask, and raise `DataError` if their covariance won't fit in memory."""
        cells = np.flatnonzero(included)
        n_cells = len(cells)
        require_memory(
            _BYTES_PER_PAIR_OF_CELLS * n_cells**2,
            self.estimate.device,
            f"The covariance of {n_cells:,} cells",
            "Average them by event, cohort or time, or use fewer periods.",
        )
        return self.averages(cells[:, None] == np.arange(len(included)), [self.terms[j] for j in cells])

    def rough_std_errors(self) -> Tensor:
        """Return each cell's standard error, without the minimum variance of a small cohort."""
        sampling = self.sampling
        contributions = sampling.row_contributions(self.influence)
        by_cluster = contributions if sampling.clusters is None else cluster_totals(contributions, sampling.clusters)[0]
        return torch.as_tensor(by_cluster.norm(dim=0))

    def _variance_shortfall(self, cohort: int, weights: Tensor, influence: Tensor) -> Tensor:
        """Return the covariance to add so that a cohort contributes at least its minimum variance to each average.

        The addition has the correlations of the cohort's minimum covariance.
        """
        cohort_weights = weights[:, self.start.new_tensor(np.flatnonzero(self.cohort == cohort))]
        min_covariance = cohort_weights @ self.min_covariances[cohort] @ cohort_weights.T
        current_variance = self.sampling.covariance(influence * (self.start == cohort).unsqueeze(1)).diagonal()
        scale = (1 - current_variance / min_covariance.diagonal()).nan_to_num(0).clamp(0, 1).sqrt()
        return min_covariance * scale * scale.unsqueeze(1)

    def adjust_for_small_cohorts(self, cohorts: Iterable[tuple[int, Tensor, Tensor]]) -> "CellEffects":
        """Return a copy with the adjusted variance for small cohorts.

        Each of `cohorts` holds a small cohort's start, and two matrices `(units, the cohort's cells)`: each unit's
        share of the cohort's weight in each cell, and the controls' residuals, with NaN for every other unit.
        """
        sampling = self.sampling
        influence = self.influence.clone()
        min_covariances = {}
        weight = sampling.weight
        clusters = torch.arange(len(weight), device=weight.device) if sampling.clusters is None else sampling.clusters
        for cohort, shares, residuals in cohorts:
            units = (self.start == cohort).nonzero()
            share = shares[units[:, 0]]
            cluster_shares, codes = cluster_totals(share, clusters[units[:, 0]])
            # As if each cluster were left out of the cohort's mean, in the cells that have more than one.
            remaining = (1 - cluster_shares).where((cluster_shares > 0).sum(0) > 1, 1)
            influence[units, self.start.new_tensor(np.flatnonzero(self.cohort == cohort))] /= remaining[codes]
            is_control = ~residuals.isnan().all(1)
            total_covariance, cluster_covariance = _covariance_components(
                residuals[is_control], weight[is_control].unsqueeze(1), clusters[is_control]
            )
            min_covariances[cohort] = (share.T @ share) * (total_covariance - cluster_covariance) + (
                cluster_shares.T @ cluster_shares
            ) * cluster_covariance
            if residuals[is_control].isnan().any():  # Covariances from different units need not fit together.
                min_covariances[cohort] = _nearest_covariance(min_covariances[cohort])
        return replace(
            self,
            influence=influence.sub_(sampling.mean(influence)),
            min_covariances=min_covariances,
        )


def _covariance_components(residuals: Tensor, weight: Tensor, clusters: Tensor) -> tuple[Tensor, Tensor]:
    """Return the covariance of a unit's residuals `(n, q)`, and the part of it that two units of one cluster share.

    Each entry comes from the units whose two residuals are not NaN.
    """
    values, is_seen = residuals.nan_to_num(0), (~residuals.isnan()).to(residuals)
    total = ((weight * values).T @ values / ((weight * is_seen).T @ is_seen)).nan_to_num(0)
    if len(clusters.unique()) == len(clusters):
        return total, torch.zeros_like(total)

    def pair_products(columns: Tensor) -> Tensor:
        cluster_sums = cluster_totals(columns, clusters)[0]
        return cluster_sums.T @ cluster_sums - columns.T @ columns

    mean_products = pair_products(weight * values) / pair_products(weight * is_seen)
    return total, _nearest_covariance(mean_products.where(pair_products(is_seen) > 0, 0))


def _nearest_covariance(matrix: Tensor) -> Tensor:
    """Return a symmetric matrix with its negative eigenvalues set to 0."""
    eigenvalues, eigenvectors = torch.linalg.eigh(matrix.cpu())
    return ((eigenvectors * eigenvalues.clamp(min=0)) @ eigenvectors.T).to(matrix)
