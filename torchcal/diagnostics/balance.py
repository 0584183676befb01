"""Covariate balance: how closely the weighted arms resemble the population that they represent."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.diagnostics import plots
from torchcal.diagnostics.summary import Summarized, Summary
from torchcal.errors import DataError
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
# Implementation detail: a variance is taken as 0 if its share of the mean square is below this many rounding errors.
_ROUNDING_ERRORS_IN_VARIANCE = 100


@dataclass(frozen=True, eq=False)
class BalanceTable:
    """The arrays behind a `Balance`.

    Attributes:
        arms: The arms' labels.
        terms: The regressors' names.
        differences: `(arms, 2, terms)`: the standardized differences before and after weighting.
        weights: `(arms, 5)`: the number of rows, Kish's effective sample size before and after weighting, the weights'
            relative variance, and the largest share of the weight that one row has.
        between_arms: `(arms, 2, terms)`: the standardized mean differences between the arms, which are NaN for the
            reference arm. None if they have not been measured, since they need another pass over the rows.
        variance_weighted: `(arms, terms)`: the differences after weighting when each row is also weighted by the
            outcome's fitted variance, which are what the doubly calibrated method balances. None for other methods.
    """

    arms: list[Any]
    terms: list[str]
    differences: np.ndarray
    weights: np.ndarray
    between_arms: np.ndarray | None = None
    variance_weighted: np.ndarray | None = None

    @classmethod
    def concatenate(cls, tables: list["BalanceTable"]) -> "BalanceTable":
        """Join the arms of several tables. A term that a table lacks is NaN for its arms."""
        terms = pd.Index(dict.fromkeys(term for table in tables for term in table.terms), dtype=object)
        blocks = []
        for table in tables:
            blocks.append(np.full((2, len(table.arms), 2, len(terms)), np.nan))
            blocks[-1][..., terms.get_indexer(table.terms)] = table.differences, table.between_arms
        differences, between_arms = np.concatenate(blocks, axis=1)
        arms = [arm for table in tables for arm in table.arms]
        return cls(arms, terms.tolist(), differences, np.concatenate([table.weights for table in tables]), between_arms)

    def versus_arms(self) -> "Balance":
        """Return the `Balance` of the differences between the arms, and raise `DataError` if the table has none."""
        if self.between_arms is None:
            raise DataError(
                "This fit has no differences between arms, because it weights one arm only, or was saved without them. "
                "Leave out versus=, to compare the weighted rows with the population."
            )
        return Balance(replace(self, differences=self.between_arms, variance_weighted=None), _is_between_arms=True)

    @property
    def pair_differences(self) -> np.ndarray:
        """The rows of `between_arms` but the reference arm's, which are in the order of `compared_arms`."""
        assert self.between_arms is not None
        return np.delete(self.between_arms, np.isnan(self.between_arms).all((1, 2)).argmax(), axis=0)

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
        if self.variance_weighted is not None:  # A difference where the outcome hardly varies does no harm.
            absolute_differences = np.minimum(absolute_differences, np.abs(self.variance_weighted[row]))
        chance_limits = self.chance_limits(row, population_size, n_tables, n_splits)
        return [
            j
            for j in np.argsort(-absolute_differences, kind="stable")
            if absolute_differences[j] > max(_MAX_STANDARDIZED_DIFFERENCE, chance_limits[j])
        ], chance_limits

    def chance_limits(self, row: int, other_size: float, n_tables: int, n_splits: np.ndarray | int) -> np.ndarray:
        """Return the largest difference that chance could give, by term, between an arm and rows of an effective size.

        The other arguments are those of `poorly_balanced_terms`.
        """
        variance = np.full(len(self.terms), 1 / self.weights[row, 2] + 1 / other_size)
        return np.sqrt(2 * math.log(2 * len(self.terms) * n_tables + 1) * n_splits * variance)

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

    A fit's `balance()` method creates it. "Before" uses only the sample weights, and "after" uses the propensity
    weights too. Printing a `Balance` gives its `summary()`. The differences are of one of two kinds:

    - By default, standardized calibration differences (Tan 2017, section 5): an arm's mean of a regressor minus the
      target population's mean, in standard deviations of the whole sample.
    - With `versus="arms"`, the standardized mean differences (SMD) that papers report, and to which the usual limit of
      0.1 applies. These compare two arms, and can be twice as large. The reference arm has no differences of its own.
    """

    _table: BalanceTable
    _is_between_arms: bool = False

    @property
    def _arm_index(self) -> pd.Index:
        """The arms' labels as an index of one level, even if they are tuples."""
        return pd.Index(self._table.arms, name="arm", tupleize_cols=False)

    def tidy(self) -> pd.DataFrame:
        """Return the standardized difference of every regressor in every arm.

        Returns:
            A data frame indexed by `arm` and `term`, with the differences `before` and `after` weighting. A doubly
            calibrated fit adds `variance_weighted`, the difference when each row is also weighted by the outcome's
            fitted variance, which is the difference that the weights are fitted to remove.
        """
        index = pd.MultiIndex.from_product([self._arm_index, self._table.terms], names=["arm", "term"])
        values = self._table.differences.transpose(0, 2, 1).reshape(-1, 2)
        table = pd.DataFrame(values, index, ["before", "after"], copy=True)
        if self._table.variance_weighted is not None:
            table["variance_weighted"] = self._table.variance_weighted.flatten()
        return table.dropna(how="all")

    def summary(self) -> pd.DataFrame:
        """Return the balance and the variability of the weights in each arm.

        Returns:
            A data frame indexed by `arm`. The columns are `n` (the number of rows), `effective_n` (Kish's effective
            sample size after weighting), `max_before` and `max_after` (the largest absolute standardized differences),
            and `relative_variance` (the weights' variance divided by their squared mean).
        """
        largest_differences = self._table.absolute_differences.max(2, initial=0)
        if self._table.terms:
            largest_differences[np.isnan(self._table.differences).all(2)] = np.nan  # The reference arm.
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

        A categorical covariate with two levels is shown once. With `versus="arms"`, a line marks the limit of 0.1.

        Args:
            ax: The matplotlib axes to draw on. By default, a new figure is made.
            top: The number of regressors to show, starting with the least balanced. One more row shows the largest
                difference among all the other regressors.

        Returns:
            The axes with the plot.
        """
        terms, differences = self._table.terms, np.nan_to_num(self._table.differences)
        # The dummies of two levels are neighbours, such as sex[female] and sex[male], whose differences are opposite.
        covariates = np.array([term.partition("[")[0] for term in terms])
        is_opposite = np.isclose(differences[..., :-1], -differences[..., 1:], atol=1e-5).all((0, 1))
        first_levels = np.flatnonzero(is_opposite & (covariates[:-1] == covariates[1:]))
        shown = np.delete(np.arange(len(terms)), first_levels)
        largest = np.abs(differences[..., shown]).max(0)
        return plots.plot_balance([terms[j] for j in shown], largest, top, self._is_between_arms, ax)

    def _summary(self) -> Summary:
        return Summary(tables={"": self.summary()})


def compared_arms(n_arms: int, treated: int | None) -> list[tuple[int, int]]:
    """Return the pairs of arms whose difference, the first minus the second, is a standardized mean difference.

    Each arm is compared with the first arm, except that an ATT of three or more arms compares the `treated` arm with
    each other arm, as its effects do.
    """
    if treated is None or n_arms == 2:
        return [(arm, 0) for arm in range(1, n_arms)]
    return [(treated, arm) for arm in range(n_arms) if arm != treated]


def standardized_mean_differences(means: np.ndarray, variances: np.ndarray, treated: int | None) -> np.ndarray:
    """Return the differences `(pairs, 2, p)` of the `means` `(arms, 2, p)`, for each pair of `compared_arms`.

    The divisor is the root of the two arms' mean variance before weighting, or of the `treated` arm's variance for an
    ATT. A regressor that is constant in the treated arm takes the mean variance too. One that is constant in both arms
    has no scale, so its difference is 0 or, if the two constants differ, infinite.
    """
    first, second = np.array(compared_arms(len(means), treated), dtype=int).reshape(-1, 2).T
    variance = (variances[first] + variances[second]) / 2
    if treated is not None:
        variance = np.where(variances[treated] > 0, variances[treated], variance)
    is_constant = (variance[:, None] == 0) & np.isclose(means[first], means[second], atol=1e-6)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(is_constant, 0, (means[first] - means[second]) / np.sqrt(variance[:, None]))


def unbiased_variances(moments: np.ndarray, effective_n: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """Return variances from the means and mean squares `moments` of values of a `dtype`.

    With equal weights, the divisor is n − 1.
    """
    variances = moments[1] - moments[0] ** 2
    rounding = _ROUNDING_ERRORS_IN_VARIANCE * max(torch.finfo(dtype).eps, 1e-13)  # Long sums round too.
    is_zero = (variances < rounding * moments[1]) | (effective_n <= 1)
    return np.where(is_zero, 0, variances * effective_n / np.where(is_zero, 1, effective_n - 1))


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
