"""The checked data of one analysis."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames.roles import Outcome, find_arm
from torchcal.errors import DataError
from torchcal.estimates.sampling import Sampling
from torchcal.runtime.sums import RowSums
from torchcal.study.part import Part, Recipe
from torchcal.study.population import Scope, population_arms
from torchcal.study.settings import Settings


@dataclass(frozen=True, eq=False)
class Study:
    """The rows in use, in the caller's order. Matrices `(n, K)` throughout the package follow that order.

    Attributes:
        index: The labels of all the caller's rows, and then of a target's.
        used: The positions of the rows in use.
        name: The name of the column that defines the arms.
        labels: The arms' labels, a hidden arm's among them. See `Scope`.
        counts: The rows in each arm, over all ranks.
        targets: The arms that get weights and regressions.
        among: The one arm that they are weighted to stand for, or None for all the others.
        outcome: The outcome, with 0 where it is unseen.
        whole: All the rows, with the regressors that they have in common.
        remarks: What was done to the data, for the summary.
        cautions: Reasons to doubt the result, which become warnings.
        scope: The population, if it is not simply the rows or one arm of them.
        treated_doubt: Why the last arm may not be the treated one, if its label gives a reason.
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
    scope: Scope | None = None
    treated_doubt: str | None = None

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
    def pooled(self) -> bool:
        """Whether rows were lost, so that each arm has one model for all the rows that it stands for."""
        return self.scope is not None and self.scope.assigned is not None

    @property
    def arms(self) -> list[Any]:
        """The labels of the arms that are not hidden."""
        hidden = self.pooled or (self.scope is not None and self.scope.population == "target")
        return self.labels[:-1] if hidden else self.labels

    @property
    def observed(self) -> Tensor:
        """Which rows' outcomes are seen, as booleans `(n,)`."""
        arms = self.targets if self.among in (None, len(self.arms)) else [*self.targets, self.among]
        return self.member[:, arms].any(1)

    @property
    def target_weight(self) -> Tensor:
        """Each row's weight `(n,)` in the population of the main effect, which is 0 outside it."""
        return self.sampling.weight * self.member[:, self.population_arms(self.among)].any(1)

    @property
    def main_effect(self) -> str:
        """The estimand to report when none is named."""
        return "ate" if self.among in (None, len(self.arms)) else "att"

    def population_arms(self, among: int | None) -> list[int]:
        """The arms whose rows make up everyone, or those who were assigned to one arm."""
        return population_arms(len(self.labels), among, self.pooled)

    def others(self, arm: int) -> list[int]:
        """The arms that this one is weighted to stand for."""
        return [k for k in self.population_arms(self.among) if k != arm]

    def versions(self, arm: int) -> list[list[int]]:
        """The `others`, in the groups that share a version of this arm's regression."""
        others = self.others(arm)
        return [[k] for k in others] if self.settings.calibrated and not self.pooled else [others]

    def version_name(self, version: list[int]) -> str:
        """What a model's output for these arms is called."""
        return str(self.labels[version[0]]) if len(version) == 1 else "the rest"

    def fitted_arm(self, label: Any, argument: str) -> int:
        """The number of an arm that the others have been weighted to stand for."""
        arm = find_arm(label, self.arms, argument)
        if self.scope is not None and self.scope.population != "sample":
            raise DataError(
                f"This fit's weights are for its target, so it says nothing about effects in arm {label!r}. "
                f"Use ate() or means(), or fit again with among={label!r} in place of target."
            )
        if self.pooled and self.among is None:
            raise DataError(
                f"With lost outcomes, effects in arm {label!r} need weights of their own. Fit with among={label!r}."
            )
        if self.among is not None and arm != self.among:
            raise DataError(
                f"This fit has among={self.labels[self.among]!r}, so it says nothing about effects in arm {label!r}. "
                "Fit again with that among, or with none."
            )
        return arm

    def population(self, among: Any) -> int | None:
        """The arm in which means are wanted, which for a target is the hidden one, or None for everyone."""
        if among is None and self.among is not None and self.main_effect == "att":
            label = self.labels[self.among]
            raise DataError(
                f"This fit has among={label!r}, so it has no estimates for everyone. "
                f"Use att() or means(among={label!r}), or fit again without among."
            )
        return self.among if among is None else self.fitted_arm(among, "among")

    def _named(self, pairs: list[tuple[int, int]]) -> tuple[list[tuple[int, int]], list[str]]:
        return pairs, [f"{self.labels[a]} - {self.labels[b]}" for a, b in pairs]

    def ate_contrasts(self, reference: Any) -> tuple[list[tuple[int, int]], list[str]]:
        """The pairs of arms whose differences are the average effects, and their names."""
        base = 0 if reference is None else find_arm(reference, self.arms, "reference")
        return self._named([(t, base) for t in range(len(self.arms)) if t != base])

    def att_contrasts(self, treated: Any) -> tuple[int, list[tuple[int, int]], list[str]]:
        """The treated arm, the pairs of arms whose differences are the effects in it, and their names."""
        default = self.arms[-1 if self.among in (None, len(self.arms)) else self.among]
        arm = self.fitted_arm(default if treated is None else treated, "treated")
        return arm, *self._named([(arm, t) for t in range(len(self.arms)) if t != arm])

    def zeros(self) -> Tensor:
        """A matrix `(n, K)`."""
        return self.sampling.weight.new_zeros(len(self.arm), len(self.labels))

    def per_row(self, values: Tensor, name: str) -> pd.Series:
        """Values for the rows in use, under the caller's index, with 0 for the rows left out."""
        full = np.zeros(len(self.index))
        full[self.used] = values.cpu().numpy()
        index = self.index if self.scope is None or self.scope.index is None else self.scope.index
        return pd.Series(full[: len(index)], index=index, name=name)
