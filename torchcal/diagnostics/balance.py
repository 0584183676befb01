"""How closely weighted arms resemble the population that they stand for."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.diagnostics import plots
from torchcal.diagnostics.summary import Summarized, Summary
from torchcal.optim.design import Design
from torchcal.optim.sums import RowSums

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGE_DIFFERENCE = 0.25
_SMALLEST_EFFECTIVE_SHARE = 0.1
_LARGEST_WEIGHT_SHARE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Balance(Summarized):
    """Standardized calibration differences (Tan 2017, section 5), and the spread of the weights.

    A difference is an arm's mean of a regressor less the target population's mean, in standard deviations of the
    whole sample. "Before" has the sample weights only, and "after" has the propensity weights too.
    """

    _arms: list[Any]
    _terms: list[str]
    _differences: np.ndarray  # (arms, 2, terms)
    _weights: np.ndarray  # (arms, 5): rows, Kish's size before and after, relative variance, largest share

    def tidy(self) -> pd.DataFrame:
        """The columns `before` and `after`, indexed by `arm` and `term`."""
        index = pd.MultiIndex.from_product([self._arms, self._terms], names=["arm", "term"])
        return pd.DataFrame(self._differences.transpose(0, 2, 1).reshape(-1, 2), index, ["before", "after"], copy=True)

    def summary(self) -> pd.DataFrame:
        """By arm: its rows, effective sample size, largest differences, and the weights' relative variance."""
        worst = np.abs(self._differences).max(2, initial=0)
        columns = {
            "n": self._weights[:, 0].round().astype(int),
            "effective_n": self._weights[:, 2],
            "max_before": worst[:, 0],
            "max_after": worst[:, 1],
            "relative_variance": self._weights[:, 3],
        }
        return pd.DataFrame(columns, index=pd.Index(self._arms, name="arm"), copy=True)

    @property
    def max_before(self) -> float:
        """The largest absolute difference in any arm, before weighting."""
        return float(np.abs(self._differences[:, 0]).max(initial=0))

    @property
    def max_after(self) -> float:
        """The largest absolute difference in any arm, after weighting."""
        return float(np.abs(self._differences[:, 1]).max(initial=0))

    def plot(self, ax: "Axes | None" = None, *, top: int = 25) -> "Axes":
        """Draw the `top` regressors' largest differences over the arms, and the largest among all the others."""
        return plots.balance(self._terms, np.abs(self._differences).max(0), top, ax)

    def _concerns(self, shared: int, folds: int) -> list[str]:
        """Plain sentences on poor overlap and extreme weights. Terms past the first `shared` cover one fold each."""
        found, parts = [], np.where(np.arange(len(self._terms)) < shared, 1, folds)
        for label, (_, after), (n, size, effective, _, share) in zip(
            self._arms, self._differences, self._weights, strict=True
        ):
            # Chance alone leaves about this much among so many regressors.
            chance = np.sqrt(2 * math.log(2 * len(after) + 1) * parts / effective)
            large = np.abs(after) * (np.abs(after) > np.maximum(_LARGE_DIFFERENCE, chance))
            if large.any():
                found.append(
                    f"Poor overlap: after weighting, arm {label!r} is still {large.max():.2f} standard "
                    f"deviations off on {self._terms[large.argmax()]!r}, so the estimate extrapolates. "
                    "Try a smaller penalty or among=, or keep only the rows where the arms overlap."
                )
            if effective < _SMALLEST_EFFECTIVE_SHARE * size or share > max(_LARGEST_WEIGHT_SHARE, 10 / size):
                found.append(
                    f"Extreme weights: the {n:,.0f} rows of arm {label!r} count as {effective:,.0f}, and one has "
                    f"{share:.0%} of the weight, so intervals may be too narrow. Try a larger penalty or among=, or "
                    "keep only the rows where the arms overlap."
                )
        return found

    def _summary(self) -> Summary:
        return Summary(tables={"": self.summary()})


def calibration_differences(
    design: Design, spans: list[slice], target: slice | None, sample_weight: Tensor, weight: Tensor, sums: RowSums
) -> np.ndarray:
    """Differences `(arms, 2, p)` on a standardized design, whose arms are ranges of rows. The target may be one too."""
    both = torch.stack([sample_weight, sample_weight * weight])
    ranges = spans if target is None else [*spans, target]
    totals = sums.total(torch.stack([design.moments(both[:, rows], rows) for rows in ranges]))
    means = totals[:, :, 1:] / totals[:, :, :1]
    return means if target is None else means[:-1] - means[-1]


def weight_statistics(spans: list[slice], sample_weight: Tensor, weight: Tensor, sums: RowSums) -> np.ndarray:
    """What `Balance` keeps about each arm's weights."""
    combined = sample_weight * weight
    terms = torch.stack(
        [torch.ones_like(weight), sample_weight, sample_weight**2, combined, combined**2, combined * weight]
    )
    n, base, base_squares, total, squares, second = sums.total(torch.stack([terms[:, rows].sum(1) for rows in spans])).T
    largest = sums.maximum(torch.stack([torch.cat([combined[rows], weight.new_zeros(1)]).max() for rows in spans]))
    relative_variance = (second * base / total**2 - 1).clip(min=0) * n / (n - 1)
    return np.column_stack([n, base**2 / base_squares, total**2 / squares, relative_variance, largest / total])
