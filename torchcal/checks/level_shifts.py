"""The part of the bias check that finds confounding by a categorical covariate with many levels."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchcal.checks.bias_inputs import BiasCheckInput, CheckedEstimate
from torchcal.checks.imbalance import Imbalance, TableRow, largest_by_magnitude
from torchcal.estimates.sampling import Sampling
from torchcal.learners.search.levels import ManyLevelCovariate, fit_fixed_effects
from torchcal.runtime.reductions import group_totals
from torchcal.study.strata import Strata

# Decides a warning: the shift from a categorical covariate with many levels rests on a few rows per level, so it counts
# only if it exceeds this many of its own standard errors.
_MIN_LEVEL_SHIFT_Z = 3.0
# Decides a warning: in the standard error of the shift from such a covariate, each squared residual is divided by 1
# minus its leverage, but by no less than this, so that a level with one row does not cause a division by 0.
_MIN_LEVERAGE_COMPLEMENT = 0.1


class LevelShifts:
    """The shifts if the effects of a covariate with many levels were estimated by one regression on all the arms.

    The residuals can't show these shifts, since each arm's own dummies have fitted part of its noise. So each level's
    mean prediction is replaced by the level's effect in the pooled regression.

    Attributes:
        level_imbalance: Each level's share of the population minus its share of each weighted arm.
        variances: The variance of each level's pooled effect.
        shifts: The shift in each arm's mean, in the response's units.
        differences: The standardized difference of the pooled effects in each arm.
    """

    def __init__(
        self,
        strata: Strata,
        sampling: Sampling,
        rows: Tensor,
        check_input: BiasCheckInput,
        levels: ManyLevelCovariate,
        imbalance: Imbalance,
    ) -> None:
        sums, codes = sampling.sums, levels.codes
        member, weight = strata.membership[rows].T, sampling.weight[rows]
        prediction = check_input.prediction[rows].T
        means = weight.new_zeros(len(member), len(levels.columns) + 1)
        for t in strata.weighted_arms:
            means[t] = levels.means(prediction[t, None], weight * member[[t, *strata.other_strata(t)]].any(0), sums)[0]
        centred = prediction - means[:, codes]
        # An arm with no regression of its own uses the first weighted arm's.
        offset = torch.where(
            member[strata.weighted_arms].any(0), (centred * member).sum(0), centred[strata.weighted_arms[0]]
        )
        observed_weight = weight * strata.observed[rows]
        variables = torch.cat([member[1:].to(offset), (check_input.response[rows] - offset)[None]])
        (effects,), slopes = fit_fixed_effects([levels], variables, observed_weight, sums)
        residual = variables[-1] - slopes @ variables[:-1] - effects[codes]
        means = means[: len(strata.arms)]
        totals = group_totals(imbalance.imbalance_weights, codes, means.shape[1], dim=1)
        self.name = f"{levels.name} ({len(levels.columns):,} levels)"
        self.level_imbalance = sums.total(totals)
        leverage = levels.leverage(observed_weight, sums)
        squares = _variance_by_level(sampling.clusters, rows, levels, leverage * residual, leverage)
        self.variances = sums.total(squares)
        self.shifts = (self.level_imbalance * (effects - means).cpu().numpy()).sum(1)
        self.differences = imbalance.mean_differences(effects[codes][None])[1]

    def table_rows(self, estimate: CheckedEstimate) -> Iterator[TableRow]:
        """Yield the covariate's row of an estimate's table, unless the shift may be noise."""
        shift = estimate.contrast @ self.shifts
        if shift**2 > _MIN_LEVEL_SHIFT_Z**2 * (estimate.contrast @ self.level_imbalance) ** 2 @ self.variances:
            yield (
                self.name,
                largest_by_magnitude(self.differences[estimate.contrast != 0])[0],
                shift / estimate.std_error,
            )


def _variance_by_level(
    clusters: Tensor | None, rows: Tensor, levels: ManyLevelCovariate, contributions: Tensor, leverage: Tensor
) -> Tensor:
    """The variance of each level's sum of `contributions`. A level's rows in one cluster count as one unit."""
    codes, count = levels.codes, len(levels.columns) + 1
    by_unit = torch.stack([contributions, leverage])
    if clusters is not None:
        units, unit = (clusters[rows] * count + codes).unique(return_inverse=True)
        codes = units % count
        by_unit = by_unit.new_zeros(2, len(units)).index_add_(1, unit, by_unit)
    squares = by_unit[0].square() / (1 - by_unit[1]).clamp(min=_MIN_LEVERAGE_COMPLEMENT)
    return contributions.new_zeros(count).index_add_(0, codes, squares)
