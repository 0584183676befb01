"""The sums over the units (rows, or clusters) that give a variance its degrees of freedom, and an estimate its skew."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.design.blocks import row_blocks
from torchcal.estimates.row_groups import DesignShares, RowGroups
from torchcal.estimates.sampling import Sampling
from torchcal.runtime.sums import on_host

# Changes estimates: a process group sums the products of every four terms' influence values, so that no interval needs
# the rows of other processes. With more terms than this, the sums would be too many. The intervals then have no
# correction for skew, and their degrees of freedom come from the weights alone.
_MAX_POOLED_TERMS = 16


class Moments(NamedTuple):
    """Sums over the units of powers of their contributions c to q estimates, on the host.

    Attributes:
        third: `(q,)`: the sums of `c³`.
        fourth: `(q,)`: the sums of `c⁴`.
        fourth_of_norm: The sum of `‖c‖⁴`, where the norm is over the q estimates.
        components: `(components, q)`: the components of each estimate's variance, as in `RowGroups`.
        shares: The units' shares of those components.
    """

    third: np.ndarray
    fourth: np.ndarray
    fourth_of_norm: np.ndarray
    components: np.ndarray
    shares: DesignShares


def moments_of_rows(influence: Tensor, sampling: Sampling, groups: RowGroups) -> Moments:
    """Compute the moments of influence values `(n, q)`, if this process holds all the rows."""
    contributions = sampling.row_contributions(influence)
    totals, counts = sampling.unit_contributions(contributions)
    squares = totals.square()
    counted = squares if counts is None else squares * counts
    powers = (counted * totals).sum(0), (counted * squares).sum(0), counted.sum(1) @ squares.sum(1)
    components = groups.variance_components(contributions, sampling.clusters)
    sums = on_host(*powers, components, groups.weight_sums(sampling))
    third, fourth, fourth_of_norm, by_component, weight_sums = (values.double().numpy() for values in sums)
    return Moments(
        third, fourth, fourth_of_norm, by_component, groups.design_shares(weight_sums, sampling.strata is not None)
    )


@dataclass(frozen=True, eq=False)
class PooledMoments:
    """Sums over the rows of every process, from which one process can compute the moments of any contrast.

    Attributes:
        third: `(k, k, k)`: the sums of products of three contributions to k original estimates, or None.
        fourth: `(k, k, k, k)`: the sums of products of four contributions, or None.
        group_covariances: `(groups, k, k)`: each group's part of the original estimates' covariance.
        shares: The rows' shares of each group's variance.
        jacobian: `(terms, k)`: the derivatives of the present terms with respect to the original estimates.
    """

    third: np.ndarray | None
    fourth: np.ndarray | None
    group_covariances: np.ndarray
    shares: DesignShares
    jacobian: np.ndarray

    @classmethod
    def of(cls, influence: Tensor, sampling: Sampling, groups: RowGroups) -> "PooledMoments":
        """Sum over the rows of all the processes, each of which must make this call."""
        contributions, k = sampling.row_contributions(influence), influence.shape[1]
        # The contributions are scaled to variance 1, so that their fourth powers neither overflow nor vanish.
        scale = np.sqrt(sampling.sums.total(contributions.square().sum(0)))
        contributions = contributions / contributions.new_tensor(np.where(scale > 0, scale, 1))
        by_group = [contributions[groups.codes == code] for code in range(groups.n_groups)]
        group_covariances = sampling.sums.total(torch.stack([values.T @ values for values in by_group]))
        third = fourth = None
        if k <= _MAX_POOLED_TERMS:
            products = contributions.new_zeros(k * k, k + k * k)
            for rows in row_blocks(slice(0, len(contributions)), k * k, contributions.device):
                block = contributions[rows]
                pairs = (block.unsqueeze(1) * block.unsqueeze(2)).flatten(1)
                products += pairs.T @ torch.cat([block, pairs], dim=1)
            totals = sampling.sums.total(products)
            third, fourth = totals[:, :k].reshape(k, k, k), totals[:, k:].reshape(k, k, k, k)
        shares = groups.design_shares(sampling.sums.total(groups.weight_sums(sampling)), has_strata=False)
        return cls(third, fourth, group_covariances, shares, np.diag(scale))

    def derive(self, jacobian: np.ndarray) -> "PooledMoments":
        """Return the sums for functions of the present terms."""
        return replace(self, jacobian=jacobian @ self.jacobian)

    def moments(self) -> Moments:
        """Compute the moments of the present terms."""
        jacobian, (q, k) = self.jacobian, self.jacobian.shape
        components = ((jacobian @ self.group_covariances) * jacobian).sum(2)
        if self.third is None or self.fourth is None:
            return Moments(np.zeros(q), np.zeros(q), np.zeros(()), components, self.shares)
        pairs = (jacobian[:, None] * jacobian[:, :, None]).reshape(q, k * k)
        third = (pairs @ self.third.reshape(k * k, k) * jacobian).sum(1)
        products = pairs @ self.fourth.reshape(k * k, k * k) @ pairs.T
        return Moments(third, products.diagonal(), products.sum(), components, self.shares)
