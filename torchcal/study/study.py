"""The checked data of one analysis."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames.names import without_point_zero
from torchcal.data.frames.roles import Outcome, find_arm
from torchcal.data.regressors.standardized import Regressors
from torchcal.errors import Concern, DataError
from torchcal.estimates.sampling import Sampling
from torchcal.nn.families import GAUSSIAN, Family
from torchcal.runtime.sums import RowSums
from torchcal.study.part import Part
from torchcal.study.population import Estimand, Population
from torchcal.study.recipe import Recipe
from torchcal.study.settings import Settings
from torchcal.study.support import Option, require_support


@dataclass(frozen=True, eq=False)
class Study:
    """The rows in use, in the caller's order. Matrices `(n, K)` follow that order, with a column for each stratum.

    Attributes:
        index: The labels of all the caller's rows, and then of a target's. `own_index` has the caller's alone.
        used: The positions of the rows in use.
        name: The name of the column that defines the arms.
        arms: The arms' labels. `labels` has those of all the strata, and `counts` their rows over all ranks.
        assigned: Each row's arm, even if it was lost, or −1 in a target.
        weighted: The arms that get weights and regressions.
        outcome: The outcome, with 0 where it is unseen.
        whole: All the rows, with the regressors that they have in common.
        remarks: What was done to the data, for the summary.
        concerns: Those that show in the data, before any model is fitted.
        ordered: Whether the caller gave the arms their order.
        unused: A map's inputs, on the rows of `whole`, if they are no regressors. They are kept only for the check.
    """

    settings: Settings
    index: pd.Index
    used: np.ndarray
    name: str
    arms: list[Any]
    labels: list[Any]
    stratum: Tensor
    assigned: Tensor
    counts: list[int]
    weighted: list[int]
    population: Population
    sampling: Sampling
    outcome: Tensor | None
    outcome_info: Outcome | None
    whole: Part
    parts: list[Part]
    recipe: Recipe
    remarks: list[str]
    concerns: list[Concern] = field(default_factory=list)
    own_index: pd.Index | None = None
    ordered: bool = False
    unused: Regressors | None = None

    @property
    def family(self) -> Family:
        """The outcome's. Without one, its predictions are taken as they are."""
        return GAUSSIAN if self.outcome_info is None else self.outcome_info.family

    @property
    def sums(self) -> RowSums:
        """Where sums over rows go."""
        return self.sampling.sums

    @property
    def member(self) -> Tensor:
        """Which stratum each row is in, as booleans `(n, K)`."""
        return self.stratum.unsqueeze(1) == torch.arange(len(self.labels), device=self.stratum.device)

    def within(self, strata: list[int]) -> Tensor:
        """Which rows are in any of these strata, as booleans `(n,)`."""
        return self.stratum.new_tensor([k in strata for k in range(len(self.labels))], dtype=torch.bool)[self.stratum]

    def shown(self, population: Population) -> list[int]:
        """The arms whose rows stand for a population."""
        return [t for t in range(len(self.arms)) if t in self.weighted or t == population.arm]

    @property
    def observed(self) -> Tensor:
        """Which rows' outcomes are used, as booleans `(n,)`."""
        return self.within(self.shown(self.population))

    @property
    def compared(self) -> list[int]:
        """The strata on either side of a propensity model, but for lost rows, which may be few."""
        return self.weighted if self.population.lumped else sorted({*self.weighted, *self.population.strata})

    @property
    def population_weight(self) -> Tensor:
        """Each row's weight `(n,)` in the population, which is 0 outside it."""
        return self.sampling.weight * self.within(self.population.strata)

    @property
    def main_effect(self) -> str:
        """The estimand to report when none is named."""
        return "ate" if self.population.arm is None else "att"

    @property
    def populations(self) -> list[Population]:
        """All that the weights can stand for. The sample's own rows serve each arm too, if none was lost."""
        population = self.population
        serves_arms = population.kind == "sample" and population.arm is None and not population.lumped
        return [population, *(Population("sample", [k], k) for k in population.strata if serves_arms)]

    def others(self, arm: int) -> list[int]:
        """The strata that an arm is weighted to stand for."""
        return self.population.others(arm)

    def versions(self, arm: int) -> list[list[int]]:
        """The `others`, in the groups that share an output of this arm's models."""
        others = self.others(arm)
        return [[k] for k in others] if self.settings.calibrated and not self.population.lumped else [others]

    def version_name(self, version: list[int]) -> str:
        """What a model's output for these strata is called."""
        return str(self.labels[version[0]]) if len(version) == 1 else "the rest"

    def unreached(self, arm: int) -> Tensor:
        """The rows that known probabilities don't carry an arm to: a target's, or else its own lost ones."""
        return self.assigned < 0 if self.population.kind == "target" else (self.assigned == arm) & (self.stratum != arm)

    @property
    def options(self) -> dict[Option, bool]:
        """For the table of support."""
        return {Option.PROCESS_GROUP: self.sums.shared, **self.population.options}

    def require_support(self, option: Option, arm: object = None) -> None:
        """Raise unless a fit of this study can do this."""
        require_support({option: True, **self.options}, arm)

    def population_in(self, label: Any, argument: str = "among") -> Population:
        """Those in the arm with this label, if the weights can stand for them. For None, the study's population."""
        if label is None:
            return self.population
        arm = find_arm(label, self.arms, argument)
        require_support({Option.IN_ARM: True, **self.population.options}, label)
        if found := [population for population in self.populations if population.arm == arm]:
            return found[0]
        raise DataError(
            f"This fit has among={self.arms[self.population.strata[0]]!r}, so it says nothing about effects in arm "
            f"{label!r}. Fit again with among={label!r}."
        )

    def means(self, among: Any) -> Estimand:
        """Each arm's mean in one arm, or for None in everyone or a target."""
        if among is None and (arm := self.population.arm) is not None:
            require_support({Option.IN_EVERYONE: True, **self.population.options}, self.arms[arm])
        return Estimand(self.population_in(among), np.eye(len(self.arms)), [str(label) for label in self.arms])

    def ate(self, reference: Any) -> Estimand:
        """Each other arm less the reference, which is by default the first."""
        base = 0 if reference is None else find_arm(reference, self.arms, "reference")
        return self._effects(self.means(None).population, [(t, base) for t in range(len(self.arms)) if t != base])

    def att(self, treated: Any) -> Estimand:
        """One arm less each other, in that arm. By default it is the population's, or else the last."""
        default = self.arms[-1 if self.population.arm is None else self.population.arm]
        population = self.population_in(default if treated is None else treated, "treated")
        arm = population.strata[0]
        return self._effects(population, [(arm, t) for t in range(len(self.arms)) if t != arm])

    def _effects(self, population: Population, pairs: list[tuple[int, int]]) -> Estimand:
        arms, terms = np.eye(len(self.arms)), [f"{self.arms[a]} - {self.arms[b]}" for a, b in pairs]
        return Estimand(population, np.array([arms[a] - arms[b] for a, b in pairs]), terms)

    def meaning(self, population: Population) -> dict[str, str]:
        """What the arms' means in a population refer to, in words that the same call on other rows would give too."""
        assert self.outcome_info is not None
        whom = "everyone" if population.kind == "sample" else f"the {population.kind} population"
        whom = whom if population.arm is None else f"arm {_spelling(self.arms[population.arm])}"
        event = _spelling(self.outcome_info.event or 1)
        return {"treatment": repr(self.name), "event": event, "population": whom, "inference": "for the population"}

    def spent(self, stage: str) -> float:
        """The share of the weighted arms' rows that a stage's scores took as degrees of freedom."""
        if (leverage := self.whole.leverage.get(stage)) is None:
            return 0.0
        total = self.sums.total((leverage * self.within(self.weighted)[self.whole.rows]).sum())
        return float(total) / sum(self.counts[t] for t in self.weighted)

    def drawn(self, stage: str) -> Tensor | None:
        """As in `Part`, in the study's order of rows."""
        values = self.whole.drawn.get(stage)
        return None if values is None else torch.empty_like(values).index_copy_(0, self.whole.rows, values)

    def zeros(self) -> Tensor:
        """A matrix `(n, K)`."""
        return self.sampling.weight.new_zeros(len(self.stratum), len(self.labels))

    @property
    def callers_index(self) -> pd.Index:
        """The labels of the caller's own rows, in use or not."""
        return self.index if self.own_index is None else self.own_index

    def per_row(self, values: Tensor) -> Tensor:
        """Values for the rows in use, on all the caller's own, with 0 for those left out."""
        used = torch.from_numpy(self.used).long().to(values.device)
        return values.new_zeros(len(self.index)).index_copy_(0, used, values)[: len(self.callers_index)]


def _spelling(label: Any) -> str:
    """A label's text, in which 1, 1.0 and True are the same."""
    return repr({"False": "0", "True": "1"}.get(str(label), without_point_zero(str(label))))
