"""The checked data of one analysis."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.roles import Outcome, find_arm
from torchcal.errors import DataError
from torchcal.optim.sums import RowSums
from torchcal.study.part import Part, Recipe
from torchcal.study.sampling import Sampling
from torchcal.study.settings import Settings


@dataclass(frozen=True, eq=False)
class Study:
    """The rows in use, in the caller's order. Matrices `(n, K)` throughout the package follow that order.

    Attributes:
        index: The labels of all the caller's rows.
        used: The positions of the rows in use.
        name: The name of the column that defines the arms.
        counts: The rows in each arm, over all ranks.
        targets: The arms that get weights and regressions.
        among: The one arm that they are weighted to stand for, or None for all the others.
        outcome: The outcome, with 0 where it is unseen.
        whole: All the rows, with the regressors that they have in common.
        remarks: What was done to the data, for the summary.
        cautions: Reasons to doubt the result, which become warnings.
    """

    settings: Settings
    index: pd.Index
    used: np.ndarray
    name: str
    labels: list[Any]
    arm: Tensor
    counts: list[int]
    targets: list[int]
    among: int | None
    sampling: Sampling
    outcome: Tensor | None
    outcome_info: Outcome | None
    whole: Part
    parts: list[Part]
    recipe: Recipe
    remarks: list[str]
    cautions: list[str] = field(default_factory=list)

    def cautioned(self, cautions: list[str]) -> "Study":
        """This study with more cautions."""
        return replace(self, cautions=self.cautions + cautions)

    @property
    def sums(self) -> RowSums:
        """Where sums over rows go."""
        return self.sampling.sums

    @property
    def member(self) -> Tensor:
        """Which arm each row is in, as booleans `(n, K)`."""
        return self.arm.unsqueeze(1) == torch.arange(len(self.labels), device=self.arm.device)

    @property
    def observed(self) -> Tensor:
        """Which rows' outcomes are seen, as booleans `(n,)`."""
        arms = self.targets if self.among is None else [*self.targets, self.among]
        return self.member[:, arms].any(1)

    @property
    def main_effect(self) -> str:
        """The estimand to report when none is named."""
        return "ate" if self.among is None else "att"

    def others(self, arm: int) -> list[int]:
        """The arms that this one is weighted to stand for."""
        return [k for k in range(len(self.labels)) if k != arm and self.among in (None, k)]

    def fitted_arm(self, label: Any, argument: str) -> int:
        """The number of an arm that the others have been weighted to stand for."""
        arm = find_arm(label, self.labels, argument)
        if self.among is not None and arm != self.among:
            raise DataError(
                f"This fit has among={self.labels[self.among]!r}, so it says nothing about effects in arm {label!r}. "
                "Fit again with that among, or with none."
            )
        return arm

    def population(self, among: Any) -> int | None:
        """The arm in which means are wanted, or None for everyone."""
        if among is None and self.among is not None:
            label = self.labels[self.among]
            raise DataError(
                f"This fit has among={label!r}, so it has no estimates for everyone. "
                f"Use att() or means(among={label!r}), or fit again without among."
            )
        return None if among is None else self.fitted_arm(among, "among")

    def _named(self, pairs: list[tuple[int, int]]) -> tuple[list[tuple[int, int]], list[str]]:
        return pairs, [f"{self.labels[a]} - {self.labels[b]}" for a, b in pairs]

    def ate_contrasts(self, reference: Any) -> tuple[list[tuple[int, int]], list[str]]:
        """The pairs of arms whose differences are the average effects, and their names."""
        base = 0 if reference is None else find_arm(reference, self.labels, "reference")
        return self._named([(t, base) for t in range(len(self.labels)) if t != base])

    def att_contrasts(self, treated: Any) -> tuple[int, list[tuple[int, int]], list[str]]:
        """The treated arm, the pairs of arms whose differences are the effects in it, and their names."""
        default = len(self.labels) - 1 if self.among is None else self.among
        arm = default if treated is None else self.fitted_arm(treated, "treated")
        return arm, *self._named([(arm, t) for t in range(len(self.labels)) if t != arm])

    def zeros(self) -> Tensor:
        """A matrix `(n, K)`."""
        return self.sampling.weight.new_zeros(len(self.arm), len(self.labels))

    def per_row(self, values: Tensor, name: str) -> pd.Series:
        """Values for the rows in use, under the caller's index, with 0 for the rows left out."""
        full = np.zeros(len(self.index))
        full[self.used] = values.cpu().numpy()
        return pd.Series(full, index=self.index, name=name)
