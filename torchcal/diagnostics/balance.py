"""Covariate balance: how closely the weighted arms resemble the population that they represent."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.diagnostics import plots
from torchcal.diagnostics.summary import Summarized, Summary
from torchcal.runtime.sums import RowSums, on_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Decides a warning: a regressor is poorly balanced if its absolute standardized difference after weighting exceeds this
# value, and also exceeds what chance would give at the arm's effective sample size.
_MAX_STANDARDIZED_DIFFERENCE = 0.25
# Decides a warning: an arm's weights are extreme if its effective sample size is below this share of its number of
# rows. For the overlap population, the comparison is with the number of rows in the smallest arm.
_MIN_EFFECTIVE_SHARE = 0.1
# Decides a warning: an arm's weights are extreme if one row has more than this share of the arm's total weight. The
# limit is higher in a small arm, where every row's share is large.
_MAX_WEIGHT_SHARE = 0.1
# Decides a warning: in a small arm, one row's weight is extreme only if it also exceeds this many times the mean
# weight, or its share exceeds the limit for a very small arm.
_MAX_WEIGHT_OVER_MEAN = 10
# Decides a warning: in a very small arm of n rows, one row's weight is extreme if its share of the total exceeds this
# value plus 1 / n, so that it outweighs all the other rows together.
_MAX_WEIGHT_SHARE_IN_TINY_ARM = 0.5


@dataclass(frozen=True, eq=False)
class BalanceTable:
    """The arrays behind a `Balance`.

    Attributes:
        arms: The arms' labels.
        terms: The regressors' names.
        differences: `(arms, 2, terms)`: the standardized differences before and after weighting.
        weights: `(arms, 5)`: the number of rows, Kish's effective sample size before and after weighting, the weights'
            relative variance, and the largest share of the weight that one row has.
    """

    arms: list[Any]
    terms: list[str]
    differences: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_first_arms(cls, tables: list["BalanceTable"], arms: list[Any]) -> "BalanceTable":
        """Combine the first arm of each table, labelled by `arms`. A term that a table lacks is NaN for its arm."""
        terms = pd.Index(dict.fromkeys(term for table in tables for term in table.terms), dtype=object)
        differences = np.full((len(tables), 2, len(terms)), np.nan)
        for arm_differences, table in zip(differences, tables, strict=True):
            arm_differences[:, terms.get_indexer(table.terms)] = table.differences[0]
        return cls(arms, terms.tolist(), differences, np.stack([table.weights[0] for table in tables]))

    @property
    def absolute_differences(self) -> np.ndarray:
        """The absolute differences `(arms, 2, terms)`, with 0 for a term that an arm does not have."""
        return np.asarray(np.nan_to_num(np.abs(self.differences)))

    def poorly_balanced_terms(
        self, row: int, population_size: float = math.inf, n_tables: int = 1, n_splits: np.ndarray | int = 1
    ) -> tuple[list[int], np.ndarray]:
        """Find the terms on which one arm is poorly balanced after weighting.

        Args:
            row: The arm's position in the table.
            population_size: The effective size of the rows that the arm represents, if their means are also random.
            n_tables: The number of such tables that are checked together.
            n_splits: For each term, the number of data splits that the rows were divided into, of which the term covers
                one.

        Returns:
            The positions of those terms, worst first, and for every term the difference that chance could give.
        """
        absolute_differences = np.abs(self.differences[row, 1])
        variance = 1 / self.weights[row, 2] + 1 / population_size
        chance_limits = np.sqrt(
            2
            * math.log(2 * len(absolute_differences) * n_tables + 1)
            * n_splits
            * np.full(len(absolute_differences), variance)
        )
        return [
            j
            for j in np.argsort(-absolute_differences, kind="stable")
            if absolute_differences[j] > max(_MAX_STANDARDIZED_DIFFERENCE, chance_limits[j])
        ], chance_limits

    def has_extreme_weights(self, row: int, expected_n: float) -> bool:
        """Return whether one row dominates an arm's weights, or the arm's effective size is far below `expected_n`."""
        n, _, effective_n, _, largest_share = self.weights[row]
        return is_dominant_weight(largest_share, n) or effective_n < _MIN_EFFECTIVE_SHARE * expected_n


def is_dominant_weight(share: float, n: float) -> bool:
    """Return whether a row with this `share` of the total weight of n rows has too much of it.

    With few rows every share is large, so the row must then have ten times the mean weight, or more than all the other
    rows together.
    """
    return share > max(_MAX_WEIGHT_SHARE, min(_MAX_WEIGHT_OVER_MEAN / n, _MAX_WEIGHT_SHARE_IN_TINY_ARM + 1 / n))


@dataclass(frozen=True, eq=False, repr=False)
class Balance(Summarized):
    """Covariate balance before and after weighting, and the variability of the weights.

    A fit's `balance()` method creates it. Balance is measured by standardized calibration differences (Tan 2017,
    section 5): an arm's mean of a regressor minus the target population's mean, in standard deviations of the whole
    sample. "Before" uses only the sample weights, and "after" uses the propensity weights too. Printing a `Balance`
    gives its `summary()`.
    """

    _table: BalanceTable

    @property
    def _arm_index(self) -> pd.Index:
        """The arms' labels as an index of one level, even if they are tuples."""
        return pd.Index(self._table.arms, name="arm", tupleize_cols=False)

    def tidy(self) -> pd.DataFrame:
        """Return the standardized difference of every regressor in every arm.

        Returns:
            A data frame indexed by `arm` and `term`, with the differences `before` and `after` weighting.
        """
        index = pd.MultiIndex.from_product([self._arm_index, self._table.terms], names=["arm", "term"])
        values = self._table.differences.transpose(0, 2, 1).reshape(-1, 2)
        return pd.DataFrame(values, index, ["before", "after"], copy=True).dropna(how="all")

    def summary(self) -> pd.DataFrame:
        """Return the balance and the variability of the weights in each arm.

        Returns:
            A data frame indexed by `arm`. The columns are `n` (the number of rows), `effective_n` (Kish's effective
            sample size after weighting), `max_before` and `max_after` (the largest absolute standardized differences),
            and `relative_variance` (the weights' variance divided by their squared mean).
        """
        largest_differences = self._table.absolute_differences.max(2, initial=0)
        columns = {
            "n": self._table.weights[:, 0].round().astype(int),
            "effective_n": self._table.weights[:, 2],
            "max_before": largest_differences[:, 0],
            "max_after": largest_differences[:, 1],
            "relative_variance": self._table.weights[:, 3],
        }
        return pd.DataFrame(columns, index=self._arm_index, copy=True)

    @property
    def max_before(self) -> float:
        """The largest absolute standardized difference in any arm, before weighting."""
        return float(self._table.absolute_differences[:, 0].max(initial=0))

    @property
    def max_after(self) -> float:
        """The largest absolute standardized difference in any arm, after weighting."""
        return float(self._table.absolute_differences[:, 1].max(initial=0))

    def plot(self, ax: "Axes | None" = None, *, top: int = 25) -> "Axes":
        """Draw each regressor's largest absolute difference over the arms, before and after weighting (a Love plot).

        Args:
            ax: The matplotlib axes to draw on. By default, a new figure is made.
            top: The number of regressors to show, starting with the least balanced. One more row shows the largest
                difference among all the other regressors.

        Returns:
            The axes with the plot.
        """
        return plots.plot_balance(self._table.terms, self._table.absolute_differences.max(0), top, ax)

    def _summary(self) -> Summary:
        return Summary(tables={"": self.summary()})


def means_by_arm(
    design: Design, spans: list[slice], sample_weight: Tensor, weight: Tensor, sums: RowSums
) -> np.ndarray:
    """Return the regressors' means `(arms, 2, p)` before and after weighting. `spans` has each arm's range of rows."""
    weights = torch.stack([sample_weight, sample_weight * weight])
    totals = sums.total(torch.stack([design.moments(weights[:, rows], rows) for rows in spans]))
    return totals[:, :, 1:] / totals[:, :, :1]


def weight_statistics(spans: list[slice], sample_weight: Tensor, weight: Tensor, sums: RowSums) -> np.ndarray:
    """Return the statistics `(arms, 5)` of each arm's weights that `BalanceTable.weights` holds."""
    combined = sample_weight * weight
    terms = torch.stack(
        [torch.ones_like(weight), sample_weight, sample_weight**2, combined, combined**2, combined * weight]
    )
    max_weights = torch.stack([torch.cat([combined[rows], weight.new_zeros(1)]).max() for rows in spans])
    totals, max_weights = on_host(torch.stack([terms[:, rows].sum(1) for rows in spans]), max_weights)
    n, sample_total, sample_squares, total, squares, second_moment = sums.total(totals).T
    largest = sums.maximum(max_weights)
    relative_variance = (second_moment * sample_total / total**2 - 1).clip(min=0) * n / (n - 1).clip(min=1)
    return np.column_stack(
        [n, sample_total**2 / sample_squares, total**2 / squares, relative_variance, largest / total]
    )
