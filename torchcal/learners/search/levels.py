"""Categorical covariates with many levels. No one dummy of theirs is strong, so each enters as a whole."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchcal.data.regressors.dummies import dummy_sets, sum_columns
from torchcal.data.regressors.standardized import Regressors
from torchcal.learners.response import Response, link
from torchcal.runtime.sums import RowSums

MANY_LEVELS = 20
_SIGNIFICANCE = 1e-3
_SWEEPS = 20


@dataclass(frozen=True, eq=False)
class Levels:
    """One such covariate.

    Attributes:
        columns: Its dummies among the regressors.
        codes: Each row's level, counted from 1. It is 0 for a row that has none of them.
    """

    name: str
    columns: np.ndarray
    codes: Tensor

    def means(self, values: Tensor, weight: Tensor, sums: RowSums) -> Tensor:
        """Each level's weighted means `(q, 1 + levels)` of `values` `(q, n)`. An empty level has the overall mean."""
        empty = values.new_zeros(len(values) + 1, len(self.columns) + 1)
        totals = sums.total(empty.index_add_(1, self.codes, torch.cat([values * weight, weight[None]])))
        overall = totals[:-1].sum(1, keepdims=True) / max(totals[-1].sum(), 1e-300)
        means = np.where(totals[-1] > 0, totals[:-1] / totals[-1].clip(min=1e-300), overall)
        return torch.from_numpy(means).to(values)

    def leverage(self, weight: Tensor, sums: RowSums) -> Tensor:
        """Each row's share of its level's weight."""
        return weight / self._sizes(weight, sums)[self.codes].clamp(min=1e-30)

    def _sizes(self, weight: Tensor, sums: RowSums) -> Tensor:
        sizes = weight.new_zeros(len(self.columns) + 1).index_add_(0, self.codes, weight)
        return sums.complete(sizes)

    def on_link_scale(self, effects: Tensor, response: Response, sums: RowSums) -> np.ndarray:
        """Carry the levels' effects on a response's mean to its predictor. One average row keeps each finite."""
        if response.family.linear:
            return effects.cpu().double().numpy()
        sizes = self._sizes(response.weight, sums)
        mean = float(sums.total(response.weight @ response.values)) / float(sizes.sum())
        means = (mean + effects - effects @ sizes / sizes.sum()).clamp(response.family.low, response.family.high)
        return link((sizes * means + mean) / (sizes + 1), response.family)

    def matters(self, values: Tensor, weight: Tensor, sums: RowSums) -> bool:
        """Whether `values` `(n,)` differ between the levels by more than chance, by the F test."""
        means = self.means(values[None], weight, sums)[0]
        fitted, seen = means[self.codes], (weight > 0).to(values)
        rows = self._sizes(seen, sums).cpu().numpy()
        parts = torch.stack([torch.ones_like(fitted), fitted, fitted.square(), (values - fitted).square()])
        mass, total, squares, within = sums.total(parts @ weight)
        between, spare = np.count_nonzero(rows) - 1, rows.sum() - np.count_nonzero(rows)
        if min(between, spare) < 1:
            return False
        statistic = (squares - total**2 / mass) / between / max(within / spare, 1e-300)
        return bool(special.fdtrc(between, spare, statistic) < _SIGNIFICANCE)


def find_levels(regressors: Regressors, count: int, sums: RowSums) -> list[Levels]:
    """Those among the first `count` regressors."""
    found = []
    for name, columns in dummy_sets(regressors, count, MANY_LEVELS, sums):
        ones, codes = sum_columns(regressors, columns, np.stack([np.ones(len(columns)), 1 + np.arange(len(columns))]))
        faults = torch.stack([(ones * (1 - ones)).abs(), (codes - codes.round()).abs()])
        if sums.maximum(faults.max()) < 0.1:
            found.append(Levels(name, columns, codes.round().long()))
    return found


def absorb(sets: Sequence[Levels], values: Tensor, weight: Tensor, sums: RowSums) -> tuple[list[Tensor], Tensor]:
    """Regress the last of `values` `(q + 1, n)` on the others and on every set of levels.

    Returns each set's effects `(1 + levels,)`, and the coefficients `(q,)`.
    """
    within = values.clone()
    means = [values.new_zeros(len(values), len(levels.columns) + 1) for levels in sets]
    for _ in range(_SWEEPS if len(sets) > 1 else 1):
        for levels, total in zip(sets, means, strict=True):
            step = levels.means(within, weight, sums)
            total += step
            within -= step[:, levels.codes]
    gram = sums.total((within[:-1] * weight) @ within.T)
    # What is constant within the levels is left to them.
    ridge = 1e-9 * sums.total(values[:-1].square() @ weight) + 1e-200
    coef = torch.from_numpy(np.linalg.solve(gram[:, :-1] + np.diag(ridge), gram[:, -1])).to(values)
    return [total[-1] - coef @ total[:-1] for total in means], coef
