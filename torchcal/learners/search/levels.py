"""Categorical covariates with many levels. No single dummy of such a covariate is strong, so it enters as a whole."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchcal.data.regressors.dummies import combine_regressors, find_dummy_sets
from torchcal.data.regressors.standardized import Regressors
from torchcal.learners.response import Response, apply_link
from torchcal.runtime.reductions import group_totals
from torchcal.runtime.sums import RowSums

# Changes estimates: the term search treats a categorical covariate with at least this many levels as a whole, through
# its levels' effects and treatment shares, because no single dummy of such a covariate is strong.
MIN_LEVELS = 20
# Changes estimates: the term search uses a categorical covariate with many levels if the F test of equal means across
# its levels has a p-value below this.
_F_TEST_LEVEL = 1e-3
# Changes estimates: the effects of two or more categorical covariates with many levels are fitted by subtracting each
# one's level means in turn, this many times. More sweeps are more exact and take longer.
_DEMEANING_SWEEPS = 20


@dataclass(frozen=True, eq=False)
class ManyLevelCovariate:
    """A categorical covariate with many levels.

    Attributes:
        name: The covariate's name.
        columns: The positions of its dummies among the regressors.
        codes: Each row's level, numbered from 1. The code is 0 for a row in which all the dummies are 0.
    """

    name: str
    columns: np.ndarray
    codes: Tensor

    def means(self, values: Tensor, weight: Tensor, sums: RowSums) -> Tensor:
        """Return each level's weighted means `(q, 1 + levels)` of `values` `(q, n)`.

        An empty level gets the overall mean.
        """
        weighted = torch.cat([values * weight, weight[None]])
        totals = sums.total(group_totals(weighted, self.codes, len(self.columns) + 1, dim=1))
        overall = totals[:-1].sum(1, keepdims=True) / max(totals[-1].sum(), 1e-300)
        means = np.where(totals[-1] > 0, totals[:-1] / totals[-1].clip(min=1e-300), overall)
        return torch.from_numpy(means).to(values)

    def leverage(self, weight: Tensor, sums: RowSums) -> Tensor:
        """Return each row's share of the total weight of its level."""
        return weight / self._level_weights(weight, sums)[self.codes].clamp(min=1e-30)

    def _level_weights(self, weight: Tensor, sums: RowSums) -> Tensor:
        """Return the total weight of each level, over all processes."""
        level_weights = group_totals(weight, self.codes, len(self.columns) + 1)
        return sums.all_reduce(level_weights)

    def on_link_scale(self, effects: Tensor, response: Response, sums: RowSums) -> np.ndarray:
        """Convert the levels' effects on a response's mean to the scale of its linear predictor.

        Each level is given one extra row at the overall mean, which keeps the result finite.
        """
        if response.family.is_linear:
            return effects.cpu().double().numpy()
        level_weights = self._level_weights(response.weight, sums)
        mean = float(sums.total(response.weight @ response.values)) / float(level_weights.sum())
        means = (mean + effects - effects @ level_weights / level_weights.sum()).clamp(
            response.family.low, response.family.high
        )
        return apply_link((level_weights * means + mean) / (level_weights + 1), response.family)

    def is_significant(self, values: Tensor, weight: Tensor, sums: RowSums) -> bool:
        """Return whether the mean of `values` `(n,)` differs significantly between the levels, by the F test."""
        means = self.means(values[None], weight, sums)[0]
        fitted = means[self.codes]
        observed = (weight > 0).to(values)
        level_counts = self._level_weights(observed, sums).cpu().numpy()
        moments = torch.stack([torch.ones_like(fitted), fitted, fitted.square(), (values - fitted).square()])
        total_weight, total, squares, within_squares = sums.total(moments @ weight)
        between_df, within_df = np.count_nonzero(level_counts) - 1, level_counts.sum() - np.count_nonzero(level_counts)
        if min(between_df, within_df) < 1:
            return False
        statistic = (squares - total**2 / total_weight) / between_df / max(within_squares / within_df, 1e-300)
        return bool(special.fdtrc(between_df, within_df, statistic) < _F_TEST_LEVEL)


def find_many_level_covariates(regressors: Regressors, n_searchable: int, sums: RowSums) -> list[ManyLevelCovariate]:
    """Return the categorical covariates with many levels among the first `n_searchable` regressors."""
    categoricals = []
    for name, columns in find_dummy_sets(regressors, n_searchable, MIN_LEVELS, sums):
        dummy_sums, codes = combine_regressors(
            regressors, columns, np.stack([np.ones(len(columns)), 1 + np.arange(len(columns))])
        )
        coding_errors = torch.stack([(dummy_sums * (1 - dummy_sums)).abs(), (codes - codes.round()).abs()])
        if sums.maximum(coding_errors.max()) < 0.1:
            categoricals.append(ManyLevelCovariate(name, columns, codes.round().long()))
    return categoricals


def fit_fixed_effects(
    categoricals: Sequence[ManyLevelCovariate], values: Tensor, weight: Tensor, sums: RowSums
) -> tuple[list[Tensor], Tensor]:
    """Regress the last row of `values` `(q + 1, n)` on the other rows and on fixed effects for each categorical.

    Returns each categorical's effects `(1 + levels,)`, and the coefficients `(q,)` of the other rows.
    """
    demeaned = values.clone()
    means = [values.new_zeros(len(values), len(categorical.columns) + 1) for categorical in categoricals]
    for _ in range(_DEMEANING_SWEEPS if len(categoricals) > 1 else 1):
        for categorical, total in zip(categoricals, means, strict=True):
            step = categorical.means(demeaned, weight, sums)
            total += step
            demeaned -= step[:, categorical.codes]
    gram = sums.total((demeaned[:-1] * weight) @ demeaned.T)
    # With this small ridge penalty, the fixed effects absorb any regressor that is constant within levels.
    ridge = 1e-9 * sums.total(values[:-1].square() @ weight) + 1e-200
    coef = torch.from_numpy(np.linalg.solve(gram[:, :-1] + np.diag(ridge), gram[:, -1])).to(values)
    return [total[-1] - coef @ total[:-1] for total in means], coef
