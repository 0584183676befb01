"""Averages of the effects in a staggered design's cells (Callaway and Sant'Anna 2021)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.estimates.estimates import Estimates
from torchcal.estimates.sampling import cluster_totals


@dataclass(frozen=True, eq=False)
class CellEffects:
    """Each cell's effect, on all the units.

    Attributes:
        cohort: Each cell's, as the period of its start. `time` has each cell's own period, and `start` each unit's.
        floors: For each small cohort, the covariance of its cells if its units were as noisy as the controls.
    """

    effects: Estimates
    cohort: np.ndarray
    time: np.ndarray
    start: Tensor
    floors: dict[int, Tensor] = field(default_factory=dict)

    def averages(self, chosen: np.ndarray, terms: Sequence[str]) -> Estimates:
        """The means of some sets of cells, `chosen` `(terms, cells)`, weighted by their cohorts' estimated shares."""
        effects, sampling, like = self.effects, self.effects._sampling, self.effects.estimate
        cohorts = np.unique(self.cohort)
        member = (self.start.unsqueeze(1) == self.start.new_tensor(cohorts)).to(like)
        belongs, inside = like.new_tensor(self.cohort[:, None] == cohorts), like.new_tensor(chosen)
        share = belongs @ sampling.mean(member)
        inside /= (inside @ share).unsqueeze(1)
        weights = inside * share
        estimate = weights @ like
        influence = effects.influence @ weights.T + member @ ((inside * (like - estimate.unsqueeze(1))) @ belongs).T
        covariance = sampling.covariance(influence)
        for cohort in self.floors:
            rows = self.start.new_tensor(np.flatnonzero(chosen[:, self.cohort == cohort].any(1)))
            covariance[rows.unsqueeze(1), rows] += self._shortfall(cohort, weights[rows], influence[:, rows])
        return replace(
            effects,
            terms=tuple(terms),
            estimate=estimate,
            influence=influence,
            _covariance=covariance,
            _effects=True,
            _derivation=None,
        )

    def _shortfall(self, cohort: int, weights: Tensor, influence: Tensor) -> Tensor:
        """What raises a cohort's part in each average's variance to its floor, with the floor's correlations."""
        own = weights[:, self.start.new_tensor(np.flatnonzero(self.cohort == cohort))]
        floor = own @ self.floors[cohort] @ own.T
        held = self.effects._sampling.covariance(influence * (self.start == cohort).unsqueeze(1)).diagonal()
        scale = (1 - held / floor.diagonal()).nan_to_num(0).clamp(0, 1).sqrt()
        return floor * scale * scale.unsqueeze(1)

    def allowing_for(self, residuals: Mapping[int, Tensor], controls: Tensor) -> "CellEffects":
        """With the adjusted variance of some small cohorts, from the `controls`' residuals in each one's cells."""
        sampling, influence, floors = self.effects._sampling, self.effects.influence.clone(), {}
        weight = sampling.weight
        clusters = torch.arange(len(weight), device=weight.device) if sampling.clusters is None else sampling.clusters
        for cohort, values in residuals.items():
            units = (self.start == cohort).nonzero()
            share = weight[units] / weight[units].sum()
            whole, codes = cluster_totals(share, clusters[units[:, 0]])
            if len(whole) > 1:  # As if each cluster were left out of the cohort's mean.
                influence[units, self.start.new_tensor(np.flatnonzero(self.cohort == cohort))] /= 1 - whole[codes]
            total, common = _noise(values, weight[controls].unsqueeze(1), clusters[controls])
            floors[cohort] = share.square().sum() * (total - common) + whole.square().sum() * common
        return replace(
            self, effects=replace(self.effects, influence=influence - sampling.mean(influence)), floors=floors
        )


def _noise(residuals: Tensor, weight: Tensor, clusters: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance of a unit's residuals `(n, q)`, and the part of it that two units of a cluster share."""
    both = torch.cat([weight, weight * residuals], dim=1)
    sums = cluster_totals(both, clusters)[0]
    total, pairs = both[:, 1:].T @ residuals / weight.sum(), sums.T @ sums - both.T @ both
    if len(sums) == len(both):
        return total, torch.zeros_like(total)
    values, axes = torch.linalg.eigh((pairs[1:, 1:] / pairs[0, 0]).cpu())
    return total, ((axes * values.clamp(min=0)) @ axes.T).to(total)
