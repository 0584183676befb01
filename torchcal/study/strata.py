"""A study's strata (its arms, and its rows without an outcome), and the populations that the arms represent."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.data.frames.names import strip_point_zero
from torchcal.data.frames.roles import Outcome, find_arm
from torchcal.data.regressors.folds import FoldsError
from torchcal.errors import DataError, as_sentence, join_remedies
from torchcal.estimates.sampling import Sampling
from torchcal.runtime.indexing import is_any_of
from torchcal.study.arms import Arms, small_arm_remedies
from torchcal.study.population import Estimand, Population
from torchcal.study.support import Option, require_support


@dataclass(frozen=True, eq=False)
class Strata:
    """Each row's stratum, which is its arm, the rows with a missing outcome, or the rows of a target population.

    Matrices of shape `(n, K)` have a column for each stratum.

    Attributes:
        name: The name of the column that defines the arms.
        arms: The labels of the arms.
        labels: The labels of all the strata, with the arms first.
        stratum: `(n,)`: each row's stratum, as a position in `labels`.
        assigned_arm: `(n,)`: each row's arm, even if its outcome is missing, or −1 for a row of the target population.
        counts: The number of rows in each stratum, over all processes.
        weighted_arms: The arms that get weights and regressions.
        population: The population that the weighted arms represent.
        ordered: Whether the user chose the order of the arms.
    """

    name: str
    arms: list[Any]
    labels: list[Any]
    stratum: Tensor
    assigned_arm: Tensor
    counts: list[int]
    weighted_arms: list[int]
    population: Population
    ordered: bool

    @property
    def membership(self) -> Tensor:
        """Which stratum each row is in, as booleans `(n, K)`."""
        return torch.stack([self.stratum == k for k in range(len(self.labels))], dim=1)

    def in_strata(self, strata: list[int]) -> Tensor:
        """Return a boolean mask `(n,)` of the rows that are in any of the given strata."""
        return is_any_of(self.stratum, strata)

    def representing_arms(self, population: Population) -> list[int]:
        """Return the arms whose rows represent a population: the weighted arms, and the population's own arm."""
        return [t for t in range(len(self.arms)) if t in self.weighted_arms or t == population.arm]

    def arms_and_treated(self, population: Population) -> tuple[list[int], int | None]:
        """Return the `representing_arms`, and the position among them of the population's own arm if it has one."""
        arms = self.representing_arms(population)
        return arms, None if population.arm is None else arms.index(population.arm)

    def describe_arm(self, arm: int) -> str:
        """Return an arm in the user's names, such as "qsmk = 1"."""
        return f"{self.name} = {strip_point_zero(str(self.labels[arm]))}"

    @property
    def observed(self) -> Tensor:
        """Which rows' outcomes are used, as booleans `(n,)`."""
        return self.in_strata(self.representing_arms(self.population))

    @property
    def compared_strata(self) -> list[int]:
        """The strata that the propensity models compare, except the rows with a missing outcome, which may be few."""
        return (
            self.weighted_arms
            if self.population.has_missing_outcomes
            else sorted({*self.weighted_arms, *self.population.strata})
        )

    def population_weight(self, sampling: Sampling) -> Tensor:
        """Return each row's sample weight `(n,)`, with 0 for the rows outside the population."""
        return sampling.weight * self.in_strata(self.population.strata)

    @property
    def default_estimand(self) -> str:
        """The estimand to report when the user names none: `"att"` for a fit with `among`, and otherwise `"ate"`."""
        return "ate" if self.population.arm is None else "att"

    @property
    def populations(self) -> list[Population]:
        """All the populations that the weights can represent.

        Weights for the whole sample can also represent each arm, unless some outcomes are missing.
        """
        population = self.population
        includes_each_arm = (
            population.kind == "sample" and population.arm is None and not population.has_missing_outcomes
        )
        if not includes_each_arm:
            return [population]
        return [population, *(Population("sample", [k], k) for k in population.strata)]

    def other_strata(self, arm: int) -> list[int]:
        """Return the strata, other than the arm itself, that an arm is weighted to represent."""
        return self.population.other_strata(arm)

    def target_group_name(self, target_group: list[int]) -> str:
        """Return the name of a model's output for a target group, the strata that this output represents."""
        return str(self.labels[target_group[0]]) if len(target_group) == 1 else "the rest"

    def rows_needing_model(self, arm: int) -> Tensor:
        """Return a boolean mask of the rows that known treatment probabilities alone can't weight an arm to represent.

        The mask marks the rows of the target population if there is one, and otherwise the arm's rows with a missing
        outcome.
        """
        return (
            self.assigned_arm < 0
            if self.population.kind == "target"
            else (self.assigned_arm == arm) & (self.stratum != arm)
        )

    def population_of_arm(self, label: Any, argument: str = "among") -> Population:
        """Return the population of the arm with this label, or the study's own population if `label` is None.

        Raises if the weights can't represent that arm. `argument` names the user's keyword, for messages.
        """
        if label is None:
            return self.population
        arm = find_arm(label, self.arms, argument)
        require_support({Option.EFFECTS_IN_ARM: True, **self.population.options}, label)
        matches = [population for population in self.populations if population.arm == arm]
        if matches:
            return matches[0]
        raise DataError(
            f"This fit has among={self.arms[self.population.strata[0]]!r}, so it says nothing about effects in arm "
            f"{label!r}. Fit again with among={label!r}."
        )

    def means(self, among: Any) -> Estimand:
        """Return the estimand of each arm's mean outcome in the arm `among`, or in the study's population for None."""
        if among is None and (arm := self.population.arm) is not None:
            require_support({Option.ESTIMATES_FOR_EVERYONE: True, **self.population.options}, self.arms[arm])
        return Estimand(self.population_of_arm(among), np.eye(len(self.arms)), [str(label) for label in self.arms])

    def ate(self, reference: Any) -> Estimand:
        """Return the estimand of each other arm's mean minus that of the `reference` arm, by default the first."""
        base = 0 if reference is None else find_arm(reference, self.arms, "reference")
        return self._effects(self.means(None).population, [(t, base) for t in range(len(self.arms)) if t != base])

    def att(self, treated: Any) -> Estimand:
        """Return the estimand of the `treated` arm's mean minus each other arm's, in the rows of the `treated` arm.

        The default is the arm that `among` named, or else the last arm.
        """
        default = self.arms[-1 if self.population.arm is None else self.population.arm]
        population = self.population_of_arm(default if treated is None else treated, "treated")
        arm = population.strata[0]
        return self._effects(population, [(arm, t) for t in range(len(self.arms)) if t != arm])

    def default_effects(self) -> Estimand:
        """Return the effects that `default_estimand` names, with the default reference or treated arm."""
        return self.ate(None) if self.population.arm is None else self.att(None)

    def _effects(self, population: Population, pairs: list[tuple[int, int]]) -> Estimand:
        """Return the estimand of the difference between the means of each pair of arms."""
        unit_vectors = np.eye(len(self.arms))
        terms = [f"{self.arms[a]} - {self.arms[b]}" for a, b in pairs]
        return Estimand(population, np.array([unit_vectors[a] - unit_vectors[b] for a, b in pairs]), terms)

    def estimand_description(self, population: Population, outcome: Outcome) -> dict[str, str]:
        """Describe what the arms' means in a population estimate.

        `pool` compares these descriptions, so the same call on other rows must give the same words.
        """
        population_name = "everyone" if population.kind == "sample" else f"the {population.kind} population"
        population_name = (
            population_name if population.arm is None else f"arm {_canonical_label(self.arms[population.arm])}"
        )
        event = _canonical_label(outcome.event or 1)
        return {
            "treatment": repr(self.name),
            "event": event,
            "population": population_name,
            "inference": "for the population",
        }

    @property
    def overlap_remedy(self) -> str:
        """A remedy for poor overlap that applies to every call, as a clause for a message."""
        if self.population.kind == "target":
            return "keep only the target's rows that the study could have included"
        return "keep only the rows where the arms overlap"

    def row_shares(self, strata: list[int]) -> list[float]:
        """Return each given stratum's share of their combined rows.

        When one model gives a single weight for several strata, these shares divide it among them.
        """
        total = sum(self.counts[k] for k in strata)
        return [self.counts[k] / total for k in strata]


def term_labels(name: str, levels: list[Any]) -> dict[str, str]:
    """Map the terms that a column's levels can form, such as "1 - 0", to labels such as "qsmk = 1 vs 0"."""
    labels = {str(level): f"{name} = {level}" for level in levels}
    return labels | {f"{a} {symbol} {b}": f"{name} = {a} vs {b}" for a in levels for b in levels for symbol in "-/"}


def _canonical_label(label: Any) -> str:
    """Return a label as text, spelled so that 1, 1.0 and True are the same."""
    return repr({"False": "0", "True": "1"}.get(str(label), strip_point_zero(str(label))))


def is_target(strata: Arms | Strata, k: int) -> bool:
    """Return whether stratum `k` holds the rows of a target population."""
    return k >= len(strata.arms) and strata.population.kind == "target" and k in strata.population.strata


def describe_stratum(strata: Strata, k: int) -> str:
    """Return a noun phrase for stratum `k` in a message: an arm, the target, or the rows with no outcome."""
    if k < len(strata.arms):
        return f"arm {strata.labels[k]!r} of {strata.name!r}"
    return "the target" if is_target(strata, k) else "the set of rows with no outcome"


@contextmanager
def explaining_fold_errors(strata: Strata, *remedies: str) -> Iterator[None]:
    """Turn a `FoldsError` into a `DataError` that names the stratum that is too small for the folds.

    The message offers the remedies for that stratum, followed by `remedies`.
    """
    try:
        yield
    except FoldsError as error:
        k = error.stratum
        stratum_remedies = ["give it more rows"] if is_target(strata, k) else small_arm_remedies(strata.arms)
        raise DataError(
            f"{as_sentence(f'{describe_stratum(strata, k)} {error.problem}')} "
            f"{join_remedies(*stratum_remedies, *remedies)}"
        ) from None
