"""A response to predict, and the weighted least-squares problems that fit it.

A response that is not Gaussian is fitted by Fisher scoring, also known as iteratively reweighted least squares (IRLS).
The constants in this module were chosen on the tuning designs that `learners.search` lists.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcal.nn.families import Family
from torchcal.runtime.sums import RowSums

# Changes estimates: when terms are selected, a row counts for no more than it would with a residual of this many root
# mean squares. Otherwise a few outliers would fill the candidates with terms that fit only those rows.
_MAX_STANDARDIZED_RESIDUAL = 4.0
# Changes estimates: the root mean square of the residuals, which sets the limit for outliers when terms are selected,
# is computed this many times. Each pass after the first winsorizes the residuals at the previous limit.
_WINSORIZING_PASSES = 2
# Changes estimates: in the reweighted least squares of the term search and the ridge prediction, a row's variance is
# taken to be at least this fraction of the variance at the response's mean.
_MIN_RELATIVE_VARIANCE = 0.04
# Changes estimates: one Fisher scoring step of the term search or the ridge prediction changes a row's linear predictor
# by at most this much.
_MAX_SCORING_STEP = 3.0
# Implementation detail: a mean is kept this far inside its family's range, so that the link function is finite.
_RANGE_MARGIN = 1e-9
# Changes estimates: with clusters, the term search and the ridge prediction take at least this fraction of the residual
# variance to lie within the clusters.
_MIN_WITHIN_CLUSTER_SHARE = 1e-3
# Changes estimates: when the term search and the ridge prediction estimate the variance between clusters, they take the
# model to have left at least this fraction of the clusters' degrees of freedom.
_MIN_RESIDUAL_DF_SHARE = 0.25


def apply_link(mean: Tensor, family: Family) -> np.ndarray:
    """Return the linear predictor for a mean, after moving the mean just inside the family's range."""
    return family.link(mean.cpu().double().clamp(family.low + _RANGE_MARGIN, family.high - _RANGE_MARGIN)).numpy()


@dataclass(frozen=True, eq=False)
class Response:
    """A response `(n,)` with its sample weights, family and clusters. Rows of weight 0 are ignored."""

    values: Tensor
    weight: Tensor
    family: Family
    clusters: Tensor | None
    sums: RowSums

    def take(self, rows: Tensor) -> "Response":
        """Return the response on a subset of the rows, with the clusters renumbered from 0."""
        clusters = None if self.clusters is None else self.clusters[rows].unique(return_inverse=True)[1]
        return Response(self.values[rows], self.weight[rows], self.family, clusters, self.sums)

    def average(self, values: Tensor) -> float:
        """Return the weighted mean of a vector."""
        return float(self._average(values))

    def _average(self, values: Tensor) -> Tensor:
        """Return the weighted mean of a vector, as a tensor that stays on its device."""
        total, total_weight = self.sums.all_reduce(torch.stack([self.weight @ values, self.weight.sum()]))
        return total / total_weight.clamp(min=torch.finfo(total_weight.dtype).tiny)

    def weighted_sums_and_variances(self, weights: Tensor) -> np.ndarray:
        """Return `(2, q)`: the response's sums under each row of `weights` `(q, n)`, and their sandwich variances.

        The variances assume that the response is pure noise, as residuals are.
        """
        contributions = weights * self.values
        if self.clusters is not None:
            contributions = torch.zeros_like(contributions).index_add_(1, self.clusters, contributions)
        return self.sums.total(torch.stack([contributions.sum(1), contributions.square().sum(1)]))

    def working_residual_and_weight(self, predictor: Tensor, mean: float) -> tuple[Tensor, Tensor]:
        """Return the IRLS working residual and weight at a linear predictor. `mean` is the mean of the response."""
        fitted = self.family.mean(predictor)
        variance_at_mean = self.family.variance(fitted.new_full((), mean)).clamp(min=1e-12)
        variance = self.family.variance(fitted).maximum(_MIN_RELATIVE_VARIANCE * variance_at_mean)
        return (self.values - fitted) / variance, self.weight * variance

    def winsorize(self, residual: Tensor, weight: Tensor) -> tuple[Tensor, float]:
        """Return the working weights with outliers downweighted, and the variance of a residual of weight 1."""
        squares = residual.square() * weight / self.weight.clamp(min=1e-30)
        limit = weight.new_full((), math.inf)
        for _ in range(_WINSORIZING_PASSES):
            limit = _MAX_STANDARDIZED_RESIDUAL**2 * self._average(squares.clamp(max=limit))
        return weight * (limit / squares).nan_to_num(1).clamp(max=1), float(limit) / _MAX_STANDARDIZED_RESIDUAL**2

    def damped_step(self, predictor: Tensor, proposed: Tensor) -> Tensor:
        """Return the linear predictor after a step towards `proposed`. The step is capped in a nonlinear family."""
        if self.family.is_linear:
            return proposed
        return predictor + (proposed - predictor).clamp(-_MAX_SCORING_STEP, _MAX_SCORING_STEP)


@dataclass(frozen=True, eq=False)
class ResidualCovariance:
    """The covariance of residuals that have an independent part for each row and a random effect for each cluster.

    Least squares on vectors that have passed through `whiten` is generalized least squares, which does not mistake the
    cluster effects for signal.

    Attributes:
        weight: The precision of each row's independent part.
        clusters: Each row's cluster, or None.
        cluster_shrinkage: For each row, the fraction of its cluster's mean residual that is attributed to the cluster
            effect.
        within_share: The fraction of the residual variance that lies within clusters.
        effective_row_share: The sum of squares of the whitened residuals, as a fraction of that of equally many
            independent residuals. The fraction is 1 unless the residuals within a cluster are nearly equal.
    """

    weight: Tensor
    clusters: Tensor | None = None
    cluster_shrinkage: Tensor | float = 0.0
    within_share: float = 1.0
    effective_row_share: float = 1.0

    @classmethod
    def estimate(cls, residual: Tensor, weight: Tensor, clusters: Tensor | None, model_df: float) -> Self:
        """Estimate the variance components by a one-way analysis of variance.

        `model_df` is how many of the clusters' degrees of freedom the model may have used. A cluster never spans
        processes, so all the sums are local.
        """
        if clusters is None:
            return cls(weight)
        independent = cls(weight, clusters)
        means, cluster_weight = independent.cluster_means(residual), independent.cluster_sums(weight)
        observed = (weight > 0).to(weight)
        cluster_count = (weight / cluster_weight.clamp(min=1e-30)).sum()
        statistics = [
            weight @ (residual - means).square(),
            weight @ means.square(),
            observed.sum(),
            cluster_count,
            weight.sum(),
        ]
        within_squares, between_squares, n_rows, n_clusters, total_weight = torch.stack(statistics).tolist()
        if n_rows - n_clusters < 0.5 or not between_squares > 0:
            return independent
        total_variance = (within_squares + between_squares) / n_rows
        within_variance = max(within_squares / (n_rows - n_clusters), _MIN_WITHIN_CLUSTER_SHARE * total_variance)
        variance_ratio = (
            max(
                between_squares / within_variance / max(1 - model_df / n_clusters, _MIN_RESIDUAL_DF_SHARE) - n_clusters,
                0.0,
            )
            / total_weight
        )
        shrinkage = variance_ratio * cluster_weight / (1 + variance_ratio * cluster_weight)
        effective_row_share = (
            (within_squares + float((weight * (1 - shrinkage)) @ means.square())) / within_variance / n_rows
        )
        return cls(
            weight, clusters, shrinkage, min(within_variance / total_variance, 1.0), min(effective_row_share, 1.0)
        )

    def cluster_sums(self, values: Tensor) -> Tensor:
        """Return, for each row, the sum of `values` `(..., n)` over the row's cluster."""
        if self.clusters is None:
            return values
        return torch.zeros_like(values).index_add_(-1, self.clusters, values).index_select(-1, self.clusters)

    def cluster_means(self, values: Tensor) -> Tensor:
        """Return, for each row, the weighted mean of `values` `(..., n)` over the row's cluster."""
        return self.cluster_sums(values * self.weight) / self.cluster_sums(self.weight).clamp(min=1e-30)

    def whiten(self, values: Tensor) -> Tensor:
        """Whiten `values` `(..., n)` in place, so that their inner products are weighted by the precision matrix."""
        if self.clusters is not None:
            values -= (1 - (1 - self.cluster_shrinkage) ** 0.5) * self.cluster_means(values)
        return values.mul_(self.weight.sqrt())

    def apply_precision(self, values: Tensor) -> Tensor:
        """Return `values` `(..., n)` multiplied by the inverse of the residual covariance matrix."""
        return self.weight * (
            values if self.clusters is None else values - self.cluster_shrinkage * self.cluster_means(values)
        )
