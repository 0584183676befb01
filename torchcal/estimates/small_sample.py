"""What `Estimates` carry for intervals and tests that hold in small samples, and the reference distribution it gives.

Every term is a function of *original estimates*, such as the arms' means. Contrasts and other functions only
update the terms' derivatives, so a term gets the same interval whatever other terms it is joined with.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from torchcal.design.blocks import block_entries
from torchcal.estimates.moments import PooledMoments, moments_of_rows
from torchcal.estimates.reference import Reference
from torchcal.estimates.risks import RiskCombinations, RiskModel, correlation_factor, risk_table
from torchcal.estimates.row_groups import DesignNoise, RowGroups
from torchcal.estimates.sampling import Sampling
from torchcal.runtime.indexing import index_tensor
from torchcal.runtime.sums import from_host, on_host

# Changes estimates: the degrees of freedom that the observed influence values give are at least this many. One outlying
# outcome can carry nearly all the variance, but it then inflates the standard error as much as it moves the estimate.
# The degrees of freedom that the weights give can be fewer.
_MIN_OBSERVED_DF = 4
# Changes estimates: a few units look skewed by chance, so the correction for skew counts by half if the weights give
# this many degrees of freedom, and fades out quickly with fewer. Chosen on the designs of
# benchmarks/studies/small_samples.py.
_DF_AT_HALF_SKEW = 10
# Implementation detail: the terms' moments are computed in blocks of at least this many terms, to limit memory.
_MIN_TERMS_PER_BLOCK = 16


@dataclass(frozen=True, eq=False)
class OriginalEstimates:
    """A set of estimates that one call computed from the rows. The estimates share their groups of rows.

    Attributes:
        groups: The groups of rows, and the rows' weights.
        table: `(5, k)`. Its rows hold the estimates; their variances; the variances that their intervals use; and, for
            risks, their effective sizes and their largest possible values. The last two are 0 for other estimates.
    """

    groups: RowGroups
    table: Tensor


@dataclass(frozen=True, eq=False)
class SmallSample:
    """How some terms depend on original estimates.

    Attributes:
        originals: The sets of original estimates that the terms are functions of.
        jacobians: For each set, the derivatives `(terms, k)` of the terms with respect to its estimates.
        is_nonlinear: `(terms,)`: whether each term is a nonlinear function of the original estimates.
        pooled: In a process group, sums over the rows of all the processes. Otherwise None.
    """

    originals: list[OriginalEstimates]
    jacobians: list[Tensor]
    is_nonlinear: Tensor
    pooled: PooledMoments | None = None

    @classmethod
    def of(
        cls,
        estimate: Tensor,
        influence: Tensor,
        variance: Tensor,
        sampling: Sampling,
        groups: RowGroups,
        risks: RiskModel | None,
    ) -> "SmallSample":
        """Describe original estimates. `risks` is their outcome model if they are risks, and otherwise None."""
        zeros = torch.zeros_like(estimate)
        risk_rows = (
            torch.stack([variance, zeros, zeros]) if risks is None else risk_table(estimate, variance, risks, sampling)
        )
        table = torch.cat([estimate[None], variance[None], risk_rows])
        pooled = PooledMoments.of(influence, sampling, groups) if sampling.sums.is_distributed else None
        return cls([OriginalEstimates(groups, table)], [(zeros + 1).diag()], zeros > 0, pooled)

    @classmethod
    def concatenate(cls, parts: Sequence["SmallSample"], influence: Tensor, sampling: Sampling) -> "SmallSample":
        """Join the terms of several parts, whose influence values are the columns of `influence`."""
        originals = list(dict.fromkeys(original for part in parts for original in part.originals))
        jacobians = [torch.cat([part._jacobian_for(original) for part in parts]) for original in originals]
        result = cls(originals, jacobians, torch.cat([part.is_nonlinear for part in parts]))
        pooled = [part.pooled for part in parts if part.pooled is not None]
        if not pooled:
            return result
        if all(part.group_covariances is pooled[0].group_covariances for part in pooled):
            return replace(result, pooled=replace(pooled[0], jacobian=np.vstack([part.jacobian for part in pooled])))
        return replace(result, pooled=PooledMoments.of(influence, sampling, _crossed_groups(originals, sampling)))

    def _jacobian_for(self, original: OriginalEstimates) -> Tensor:
        """Return the terms' derivatives with respect to a set of estimates, which are 0 for an unrelated set."""
        if original in self.originals:
            return self.jacobians[self.originals.index(original)]
        return original.table.new_zeros(len(self.is_nonlinear), original.table.shape[1])

    def derive(self, jacobian: Tensor, is_nonlinear: Tensor | bool = False) -> "SmallSample":
        """Return the description of functions of the terms, given their Jacobian and which of them are nonlinear."""
        return SmallSample(
            self.originals,
            [jacobian @ earlier for earlier in self.jacobians],
            ((jacobian != 0) & self.is_nonlinear).any(1) | is_nonlinear,
            None if self.pooled is None else self.pooled.derive(jacobian.cpu().double().numpy()),
        )

    def padded(self, positions: Tensor, n: int) -> "SmallSample":
        """Return the description on `n` rows, among which the present rows are at `positions`."""
        originals = [replace(original, groups=original.groups.padded(positions, n)) for original in self.originals]
        return replace(self, originals=originals)

    def reference(
        self, value: np.ndarray, std_error: np.ndarray, slope: np.ndarray, influence: Tensor, sampling: Sampling
    ) -> Reference:
        """Return the terms' reference distribution. Call this method on the result of `on_host_with`.

        Args:
            value: The terms' values on the scale of inference.
            std_error: The terms' standard errors on that scale.
            slope: The derivative of each term's scale of inference with respect to the term.
            influence: The terms' influence values.
            sampling: The rows' sample weights, clusters and strata.
        """
        jacobian, table, uses_set = self._arrays()
        is_from_risks = ~((jacobian != 0) & (table[4] == 0)).any(1) & uses_set.any(1)
        variance = (std_error / slope) ** 2
        standardizer = np.where(variance > 0, variance, np.inf) ** -0.5
        df, inflation, skewness = np.full_like(value, np.inf), np.ones_like(value), np.zeros_like(value)
        for pattern, terms in _blocks_of_terms(uses_set, standardizer > 0, influence):
            if self.pooled is None:
                (factors,) = from_host(influence, standardizer[terms])
                standardized = influence[:, index_tensor(terms, influence.device)] * factors
                moments = moments_of_rows(standardized, sampling, self._groups(pattern, sampling))
            else:
                moments = self.pooled.derive(np.diag(standardizer)[terms]).moments()
            design = DesignNoise.of(moments.shares, moments.components)
            # The limits for risks already allow for skew, and so for the part of the variance that moves with the risk.
            # The rest of the variance has this relative variance, which is 2 / df.
            relative_variance = moments.fourth - moments.third**2 - design.own
            noise_of_risks = (relative_variance / 2).clip(max=1 / _MIN_OBSERVED_DF)
            observed_noise = np.where(is_from_risks[terms], noise_of_risks, _observed_noise(moments.fourth, 1))
            df[terms], inflation[terms] = design.df(observed_noise, sampling.strata), design.inflation
            damped_skewness = moments.third / (1 + (_DF_AT_HALF_SKEW * design.own) ** 2)
            skewness[terms] = np.where(is_from_risks[terms], 0, damped_skewness)
        is_combination = is_from_risks & ~self.is_nonlinear.numpy() & np.isfinite(variance)
        factor, risks = correlation_factor(variance, jacobian, table), None
        if is_combination.any():
            terms = np.flatnonzero(is_combination)
            risks = RiskCombinations.of(terms, value[terms], factor[terms], inflation[terms], jacobian[terms], table)
        scale = slope * np.sqrt(inflation * factor * (jacobian**2 @ table[2]))
        return Reference(value, std_error, scale, df, skewness, risks)

    def joint_df_and_inflation(
        self, whitener: np.ndarray, influence: Tensor, sampling: Sampling
    ) -> tuple[float, float]:
        """Return the degrees of freedom of the terms' whole covariance matrix, and the factor that corrects its bias.

        `whitener` `(rank, terms)` holds linear combinations of the terms that are uncorrelated, with variance 1. Call
        this method on the result of `on_host_with`.
        """
        jacobian, table, uses_set = self._arrays()
        if self.pooled is None:
            whitened = influence @ influence.new_tensor(whitener).T
            moments = moments_of_rows(whitened, sampling, self._groups(uses_set.max(0), sampling))
        else:
            moments = self.pooled.derive(whitener).moments()
        design = DesignNoise.of(moments.shares, moments.components.sum(1, keepdims=True))
        df = design.df(_observed_noise(moments.fourth_of_norm, len(whitener)), sampling.strata)
        observed, raised = table[1:3] @ np.square(whitener @ jacobian).sum(0)
        return df.item(), design.inflation.item() * raised / observed

    def on_host_with(self, *others: Tensor) -> tuple["SmallSample", list[Tensor]]:
        """Copy the small tensors to the host along with some `others`, in one transfer. The rows' groups stay."""
        n = len(self.originals)
        is_nonlinear, *copies = on_host(
            self.is_nonlinear, *(original.table for original in self.originals), *self.jacobians, *others
        )
        originals = [replace(original, table=table) for original, table in zip(self.originals, copies[:n], strict=True)]
        return SmallSample(originals, copies[n : 2 * n], is_nonlinear, self.pooled), copies[2 * n :]

    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the Jacobian and the table of all the sets, and a mask `(terms, sets)` of the sets in use."""
        jacobians = [jacobian.double().numpy() for jacobian in self.jacobians]
        table = np.hstack([original.table.double().numpy() for original in self.originals])
        return np.hstack(jacobians), table, np.column_stack([jacobian.any(1) for jacobian in jacobians])

    def _groups(self, is_used: np.ndarray, sampling: Sampling) -> RowGroups:
        """Return the groups of rows for terms that depend on the sets of estimates that `is_used` marks."""
        return _crossed_groups([self.originals[j] for j in np.flatnonzero(is_used)] or self.originals, sampling)


def _blocks_of_terms(
    uses_set: np.ndarray, is_wanted: np.ndarray, influence: Tensor
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the wanted terms in blocks that use the same sets of estimates, each after the mask of those sets."""
    block_size = max(_MIN_TERMS_PER_BLOCK, block_entries(influence.device) // len(influence))
    for pattern in np.unique(uses_set[is_wanted], axis=0):
        terms = np.flatnonzero((uses_set == pattern).all(1) & is_wanted)
        for start in range(0, len(terms), block_size):
            yield pattern, terms[start : start + block_size]


def _crossed_groups(originals: list[OriginalEstimates], sampling: Sampling) -> RowGroups:
    """Return the groups in which all the rows have the same group in every set of estimates."""
    return reduce(
        lambda first, second: first.crossed_with(second, sampling.sums), (original.groups for original in originals)
    )


def _observed_noise(fourth: np.ndarray, rank: int) -> np.ndarray:
    """Return the reciprocal of the degrees of freedom that the units' observed shares give a covariance matrix.

    `fourth` is the sum of the units' squared shares, if the shares sum to the matrix's `rank`. Normal errors on G equal
    units give it the mean `rank (rank + 2) (G − 1) / (G (G + 1))` (Mardia 1970), so the result is about 1 / (G − 1).
    """
    with np.errstate(divide="ignore"):
        return np.asarray(1 / (rank * (rank + 2) / fourth - 3).clip(min=_MIN_OBSERVED_DF))
