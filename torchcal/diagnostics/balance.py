"""How closely weighted arms resemble the population that they stand for."""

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

_LARGE_DIFFERENCE = 0.25
_SMALLEST_EFFECTIVE_SHARE = 0.1
_LARGEST_WEIGHT_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class BalanceTable:
    """The numbers behind a `Balance`.

    Attributes:
        differences: `(arms, 2, terms)`, before and after weighting.
        weights: `(arms, 5)`: rows, Kish's size before and after, relative variance, and one row's largest share.
    """

    arms: list[Any]
    terms: list[str]
    differences: np.ndarray
    weights: np.ndarray

    @classmethod
    def of_first_arms(cls, tables: list["BalanceTable"], arms: list[Any]) -> "BalanceTable":
        """The first arm of each table, under a new label. It has NaN for the terms that only other tables have."""
        terms = pd.Index(dict.fromkeys(term for table in tables for term in table.terms), dtype=object)
        differences = np.full((len(tables), 2, len(terms)), np.nan)
        for own, table in zip(differences, tables, strict=True):
            own[:, terms.get_indexer(table.terms)] = table.differences[0]
        return cls(arms, terms.tolist(), differences, np.stack([table.weights[0] for table in tables]))

    @property
    def sizes(self) -> np.ndarray:
        """The absolute differences, with 0 for a term that an arm doesn't have."""
        return np.asarray(np.nan_to_num(np.abs(self.differences)))

    def poorly_balanced(
        self, row: int, population: float = math.inf, tries: int = 1, parts: np.ndarray | int = 1
    ) -> tuple[list[int], np.ndarray]:
        """The terms on which one arm is far off after weighting, the worst first; and what chance would leave of each.

        Args:
            population: The effective size of the rows that the arm stands for, if they vary by chance too.
            tries: How many such tables are judged together.
            parts: For each term, the number of parts that the rows were divided into, of which the term covers one.
        """
        sizes, variance = np.abs(self.differences[row, 1]), 1 / self.weights[row, 2] + 1 / population
        chance = np.sqrt(2 * math.log(2 * len(sizes) * tries + 1) * parts * np.full(len(sizes), variance))
        return [j for j in np.argsort(-sizes, kind="stable") if sizes[j] > max(_LARGE_DIFFERENCE, chance[j])], chance

    def has_extreme_weights(self, row: int, expected: float) -> bool:
        """Whether one row dominates an arm's weights, or the arm's effective size is far below the `expected` one."""
        n, _, effective, _, share = self.weights[row]
        return dominates(share, n) or effective < _SMALLEST_EFFECTIVE_SHARE * expected


def dominates(share: float, n: float) -> bool:
    """Whether one of n rows has too large a `share` of the weight.

    Among few rows every share is large, so there it takes ten even shares, or more than all the others have.
    """
    return share > max(_LARGEST_WEIGHT_SHARE, min(10 / n, 0.5 + 1 / n))


@dataclass(frozen=True, eq=False, repr=False)
class Balance(Summarized):
    """Standardized calibration differences (Tan 2017, section 5), and the spread of the weights.

    A difference is an arm's mean of a regressor less the target population's mean, in standard deviations of the
    whole sample. "Before" has the sample weights only, and "after" has the propensity weights too.
    """

    _table: BalanceTable

    def tidy(self) -> pd.DataFrame:
        """The columns `before` and `after`, indexed by `arm` and `term`."""
        index = pd.MultiIndex.from_product([self._table.arms, self._table.terms], names=["arm", "term"])
        values = self._table.differences.transpose(0, 2, 1).reshape(-1, 2)
        return pd.DataFrame(values, index, ["before", "after"], copy=True).dropna(how="all")

    def summary(self) -> pd.DataFrame:
        """By arm: its rows, effective sample size, largest differences, and the weights' relative variance."""
        worst = self._table.sizes.max(2, initial=0)
        columns = {
            "n": self._table.weights[:, 0].round().astype(int),
            "effective_n": self._table.weights[:, 2],
            "max_before": worst[:, 0],
            "max_after": worst[:, 1],
            "relative_variance": self._table.weights[:, 3],
        }
        return pd.DataFrame(columns, index=pd.Index(self._table.arms, name="arm"), copy=True)

    @property
    def max_before(self) -> float:
        """The largest absolute difference in any arm, before weighting."""
        return float(self._table.sizes[:, 0].max(initial=0))

    @property
    def max_after(self) -> float:
        """The largest absolute difference in any arm, after weighting."""
        return float(self._table.sizes[:, 1].max(initial=0))

    def plot(self, ax: "Axes | None" = None, *, top: int = 25) -> "Axes":
        """Draw the `top` regressors' largest differences over the arms, and the largest among all the others."""
        return plots.balance(self._table.terms, self._table.sizes.max(0), top, ax)

    def _summary(self) -> Summary:
        return Summary(tables={"": self.summary()})


def means_by_arm(
    design: Design, spans: list[slice], sample_weight: Tensor, weight: Tensor, sums: RowSums
) -> np.ndarray:
    """The regressors' means `(arms, 2, p)` before and after weighting. Each arm is a range of rows."""
    both = torch.stack([sample_weight, sample_weight * weight])
    totals = sums.total(torch.stack([design.moments(both[:, rows], rows) for rows in spans]))
    return totals[:, :, 1:] / totals[:, :, :1]


def weight_statistics(spans: list[slice], sample_weight: Tensor, weight: Tensor, sums: RowSums) -> np.ndarray:
    """What `Balance` keeps about each arm's weights."""
    combined = sample_weight * weight
    terms = torch.stack(
        [torch.ones_like(weight), sample_weight, sample_weight**2, combined, combined**2, combined * weight]
    )
    tops = torch.stack([torch.cat([combined[rows], weight.new_zeros(1)]).max() for rows in spans])
    totals, tops = on_host(torch.stack([terms[:, rows].sum(1) for rows in spans]), tops)
    (n, base, base_squares, total, squares, second), largest = sums.total(totals).T, sums.maximum(tops)
    relative_variance = (second * base / total**2 - 1).clip(min=0) * n / (n - 1).clip(min=1)
    return np.column_stack([n, base**2 / base_squares, total**2 / squares, relative_variance, largest / total])
