"""A study's arms, its rows without an outcome, and the population that the arms stand for."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.data.frames.names import without_point_zero
from torchcal.data.frames.roles import Outcome, find_arm
from torchcal.data.regressors.folds import FoldsError
from torchcal.errors import DataError, either, sentence
from torchcal.estimates.sampling import Sampling
from torchcal.study.arms import Arms, small_arm_remedies
from torchcal.study.population import Estimand, Population
from torchcal.study.support import Option, require_support


@dataclass(frozen=True, eq=False)
class Strata:
    """Each row's stratum: its arm, or the lost rows, or a target's rows. Matrices `(n, K)` have a column for each.

    Attributes:
        name: The name of the column that defines the arms.
        arms: The arms' labels. `labels` has those of all the strata, and `counts` their rows over all ranks.
        assigned: Each row's arm, even if it was lost, or −1 in a target.
        weighted: The arms that get weights and regressions.
        ordered: Whether the caller gave the arms their order.
    """

    name: str
    arms: list[Any]
    labels: list[Any]
    stratum: Tensor
    assigned: Tensor
    counts: list[int]
    weighted: list[int]
    population: Population
    ordered: bool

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

    def population_weight(self, sampling: Sampling) -> Tensor:
        """Each row's weight `(n,)` in the population, which is 0 outside it."""
        return sampling.weight * self.within(self.population.strata)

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

    def version_name(self, version: list[int]) -> str:
        """What a model's output for these strata is called."""
        return str(self.labels[version[0]]) if len(version) == 1 else "the rest"

    def unreached(self, arm: int) -> Tensor:
        """The rows that known probabilities don't carry an arm to: a target's, or else its own lost ones."""
        return self.assigned < 0 if self.population.kind == "target" else (self.assigned == arm) & (self.stratum != arm)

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

    def meaning(self, population: Population, outcome: Outcome) -> dict[str, str]:
        """What the arms' means in a population refer to, in words that the same call on other rows would give too."""
        whom = "everyone" if population.kind == "sample" else f"the {population.kind} population"
        whom = whom if population.arm is None else f"arm {_spelling(self.arms[population.arm])}"
        event = _spelling(outcome.event or 1)
        return {"treatment": repr(self.name), "event": event, "population": whom, "inference": "for the population"}

    @property
    def overlap_remedy(self) -> str:
        """The remedy for poor overlap that any call can follow."""
        if self.population.kind == "target":
            return "keep only the target's rows that the study could have included"
        return "keep only the rows where the arms overlap"

    def shares(self, strata: list[int], like: Tensor) -> Tensor:
        """The shares of some strata among their rows, by which a ratio that one model gives for them all is split."""
        sizes = like.new_tensor([self.counts[k] for k in strata])
        return sizes / sizes.sum()


def _spelling(label: Any) -> str:
    """A label's text, in which 1, 1.0 and True are the same."""
    return repr({"False": "0", "True": "1"}.get(str(label), without_point_zero(str(label))))


def is_target(strata: Arms | Strata, k: int) -> bool:
    """Whether a stratum holds a target's rows."""
    return k >= len(strata.arms) and strata.population.kind == "target" and k in strata.population.strata


def called(strata: Strata, k: int) -> str:
    """A stratum, as the subject of a sentence. A target's rows and the lost ones are no arm."""
    if k < len(strata.arms):
        return f"arm {strata.labels[k]!r} of {strata.name!r}"
    return "the target" if is_target(strata, k) else "the set of rows with no outcome"


@contextmanager
def explaining_folds(strata: Strata, *remedies: str) -> Iterator[None]:
    """Say which stratum was too small for some folds, with its own remedies and then these."""
    try:
        yield
    except FoldsError as error:
        k = error.stratum
        own = ["give it more rows"] if is_target(strata, k) else small_arm_remedies(strata.arms)
        raise DataError(f"{sentence(f'{called(strata, k)} {error.shortfall}')} {either(*own, *remedies)}") from None
