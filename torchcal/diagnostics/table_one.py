"""Table 1 of a paper: each arm's covariates in their own units, before and after weighting."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchcal.diagnostics.balance import compared_arms, standardized_mean_differences
from torchcal.diagnostics.summary import format_to_std_error
from torchcal.diagnostics.tables import Table

# The second label of a row that shows a mean and a standard deviation. Every other row counts a level.
MEAN_AND_SD = "mean (SD)"


@dataclass(frozen=True, eq=False)
class CovariateSummary:
    """The numbers behind Table 1. A row is a numeric covariate, or one level of a categorical or 0/1 covariate.

    Attributes:
        rows: Each row's covariate, and its level or `MEAN_AND_SD`.
        is_level: `(rows,)`: whether a row is a level, so that its mean is a proportion.
        arms: The arms' headings.
        treated: The position of the arm that the other arms are weighted to resemble, or None.
        sizes: `(arms, 3)`: the number of rows, and the effective sample size before and after weighting.
        counts: `(arms, 2, rows)`: the number of rows at a level, and that number under weights with mean 1.
        means: `(arms, 2, rows)`: the means before and after weighting.
        variances: `(arms, 2, rows)`: the variances before and after weighting.
    """

    rows: list[tuple[str, str]]
    is_level: np.ndarray
    arms: list[str]
    treated: int | None
    sizes: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    def table(self) -> Table:
        """Format the numbers as Table 1."""
        pairs = compared_arms(len(self.arms), self.treated)
        differences = standardized_mean_differences(self.means, self.variances[:, 0], self.treated)
        largest_deviations = np.sqrt(np.nan_to_num(self.variances).max((0, 1)))
        columns = {}
        for stage, heading in enumerate(["Before weighting", "After weighting"]):
            for arm, name in enumerate(self.arms):
                sizes = [f"{size:,.0f}" for size in self.sizes[arm, [0, 1 + stage]]]
                deviations = np.sqrt(self.variances[arm, stage]) * (1 if self.sizes[arm, 0] > 1 else np.nan)
                numbers = self.counts[arm, stage], self.means[arm, stage], deviations, largest_deviations
                columns[heading, name] = [*sizes, *map(_format_cell, self.is_level, *numbers)]
            for (first, second), values in zip(pairs, differences[:, stage], strict=True):
                name = "SMD" if len(pairs) == 1 else f"SMD, {self.arms[first]} vs {self.arms[second]}"
                columns[heading, name] = ["", "", *("-" if math.isnan(value) else f"{value:z.3f}" for value in values)]
        return Table(columns, pd.MultiIndex.from_tuples([("N", "rows"), ("N", "effective"), *self.rows]))


def _format_cell(is_level: bool, count: float, mean: float, deviation: float, largest_deviation: float) -> str:
    """Format a level as "n (%)", or a number as "mean (SD)" to the third significant digit of its row's largest SD."""
    if math.isnan(mean):
        return "-"
    if is_level:
        return f"{count:z,.0f} ({mean:z.1%})"
    precision = largest_deviation / 10
    return f"{format_to_std_error(mean, precision)} ({format_to_std_error(deviation, precision)})"
