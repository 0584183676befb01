"""A response to be learnt, and the least-squares problem that each of its scoring steps is."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcal.nn.families import Family
from torchcal.runtime.sums import RowSums

# The thresholds here were chosen on the search's tuning designs.
# A row counts for no more than a residual of this many root mean squares would. Otherwise a few such rows crowd the
# candidates with terms that fit only them. The root mean square is itself taken again without their excess.
_CLIP, _CLIPPINGS = 4.0, 2
# No row's variance is taken as less than this share of the average, and no scoring step moves a predictor further.
_LEAST_VARIANCE, _LONGEST_STEP = 0.04, 3.0
_EDGE = 1e-9
# The least share of a residual's variance that is taken to lie within the clusters.
_LEAST_WITHIN = 1e-3
# The least share of the clusters' degrees of freedom that a model is taken to have left.
_LEAST_SPARE = 0.25


def link(mean: Tensor, family: Family) -> np.ndarray:
    """The predictor of a mean, which is kept just inside the family's range."""
    return family.link(mean.cpu().double().clamp(family.low + _EDGE, family.high - _EDGE)).numpy()


@dataclass(frozen=True, eq=False)
class Response:
    """What to predict. Rows of weight 0 are left out."""

    values: Tensor
    weight: Tensor
    family: Family
    clusters: Tensor | None
    sums: RowSums

    def take(self, rows: Tensor) -> "Response":
        """The same on some rows, with their clusters numbered from 0."""
        clusters = None if self.clusters is None else self.clusters[rows].unique(return_inverse=True)[1]
        return Response(self.values[rows], self.weight[rows], self.family, clusters, self.sums)

    def average(self, values: Tensor) -> float:
        """The weighted mean of a vector."""
        return float(self._average(values))

    def _average(self, values: Tensor) -> Tensor:
        total, mass = self.sums.complete(torch.stack([self.weight @ values, self.weight.sum()]))
        return total / mass.clamp(min=torch.finfo(mass.dtype).tiny)

    def totals(self, weights: Tensor) -> np.ndarray:
        """The values' sums with `weights` `(q, n)`, and the sandwich's variances if the values are noise: `(2, q)`."""
        shares = weights * self.values
        if self.clusters is not None:
            shares = torch.zeros_like(shares).index_add_(1, self.clusters, shares)
        return self.sums.total(torch.stack([shares.sum(1), shares.square().sum(1)]))

    def working(self, predictor: Tensor, mean: float) -> tuple[Tensor, Tensor]:
        """The residual and the weight of a scoring step from a predictor. `mean` is the response's own."""
        fitted = self.family.mean(predictor)
        typical = self.family.variance(fitted.new_tensor(mean)).clamp(min=1e-12)
        variance = self.family.variance(fitted).maximum(_LEAST_VARIANCE * typical)
        return (self.values - fitted) / variance, self.weight * variance

    def tamed(self, residual: Tensor, weight: Tensor) -> tuple[Tensor, float]:
        """The working weight with the outliers' lowered, and the variance of a residual of weight 1."""
        squares, limit = residual.square() * weight / self.weight.clamp(min=1e-30), weight.new_tensor(math.inf)
        for _ in range(_CLIPPINGS):
            limit = _CLIP**2 * self._average(squares.clamp(max=limit))
        return weight * (limit / squares).nan_to_num(1).clamp(max=1), float(limit) / _CLIP**2

    def step(self, predictor: Tensor, proposed: Tensor) -> Tensor:
        """The predictor after a damped step towards another."""
        if self.family.linear:
            return proposed
        return predictor + (proposed - predictor).clamp(-_LONGEST_STEP, _LONGEST_STEP)


@dataclass(frozen=True, eq=False)
class Noise:
    """Residuals that have a part of their own, whose precision is `weight`, and a part that their cluster shares.

    Least squares on `whiten`ed vectors is generalized least squares, which doesn't take the shared part for signal.

    Attributes:
        shared: For each row, the share of its cluster's mean that is put down to the cluster.
        within: The share of the residuals' variance that is their own.
        fill: The whitened residuals' squares, as a share of what so many independent ones would have. It is 1 unless
            a cluster's residuals are all but equal.
    """

    weight: Tensor
    clusters: Tensor | None = None
    shared: Tensor | float = 0.0
    within: float = 1.0
    fill: float = 1.0

    @classmethod
    def of(cls, residual: Tensor, weight: Tensor, clusters: Tensor | None, spent: int) -> Self:
        """By the analysis of variance, for a model that may have `spent` so many of the clusters' degrees of freedom.

        Clusters never span ranks, so no sum leaves this one.
        """
        if clusters is None:
            return cls(weight)
        plain = cls(weight, clusters)
        means, mass = plain.means(residual), plain.totals(weight)
        seen, count = (weight > 0).to(weight), (weight / mass.clamp(min=1e-30)).sum()
        parts = [weight @ (residual - means).square(), weight @ means.square(), seen.sum(), count, weight.sum()]
        inside, between, rows, groups, total = torch.stack(parts).tolist()
        if rows - groups < 0.5 or not between > 0:
            return plain
        overall = (inside + between) / rows
        own = max(inside / (rows - groups), _LEAST_WITHIN * overall)
        ratio = max(between / own / max(1 - spent / groups, _LEAST_SPARE) - groups, 0.0) / total
        shared = ratio * mass / (1 + ratio * mass)
        fill = (inside + float((weight * (1 - shared)) @ means.square())) / own / rows
        return cls(weight, clusters, shared, min(own / overall, 1.0), min(fill, 1.0))

    def totals(self, values: Tensor) -> Tensor:
        """For `values` `(..., n)`, the sum over each row's cluster."""
        if self.clusters is None:
            return values
        return torch.zeros_like(values).index_add_(-1, self.clusters, values).index_select(-1, self.clusters)

    def means(self, values: Tensor) -> Tensor:
        """Like `totals`, for the weighted mean."""
        return self.totals(values * self.weight) / self.totals(self.weight).clamp(min=1e-30)

    def whiten(self, values: Tensor) -> Tensor:
        """Overwrite `values` `(..., n)` so that their plain products are those under `weigh`."""
        if self.clusters is not None:
            values -= (1 - (1 - self.shared) ** 0.5) * self.means(values)
        return values.mul_(self.weight.sqrt())

    def weigh(self, values: Tensor) -> Tensor:
        """`values` `(..., n)` times the residuals' precision matrix."""
        return self.weight * (values if self.clusters is None else values - self.shared * self.means(values))
