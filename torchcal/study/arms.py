"""Sorts a study's rows into arms, and those with no outcome into strata of their own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchcal.data.frames import roles
from torchcal.data.frames.columns import is_ordered, missing_rows
from torchcal.errors import DataError, either
from torchcal.runtime.sums import RowSums
from torchcal.study.population import Aim, Population

# Fewer rows than this can't tune a model of who they are, and can lie beyond all the others by chance.
FEW_ROWS = 5
# Above any λ_max of a propensity model, whose gradient on a standardized regressor is a difference of two means.
EXCLUDING_PENALTY = 1e3


@dataclass(frozen=True, eq=False)
class Arms:
    """Each row's stratum, and the part that each stratum plays. The fields are those of `Strata`, on the host."""

    name: str
    arms: list[Any]
    labels: list[Any]
    stratum: np.ndarray
    assigned: np.ndarray
    weighted: list[int]
    population: Population
    ordered: bool = False

    def counts(self, sums: RowSums, *, lone: bool = False) -> list[int]:
        """The rows in each stratum, over all ranks. An arm whose mean is estimated needs two for a variance.

        With `lone`, the arm that `among` names may have one, and the caller must find its variance.
        """
        counts = _total(self.stratum, len(self.labels), sums)
        for t, (label, count) in enumerate(zip(self.labels, counts, strict=True)):
            if count < 2 and (t in self.weighted or (t == self.population.arm and not lone)):
                grouping = f" If {self.name!r} is continuous, group it into a few arms." * (len(self.arms) > 2)
                remedy = either(*small_arm_remedies(self.arms))
                raise DataError(f"Arm {label!r} of {self.name!r} has only {count} row. {remedy}{grouping}")
        return counts

    def with_stratum(self, label: str, rows: np.ndarray) -> "Arms":
        """The same, with the rows that are marked in one more stratum."""
        while label in map(str, self.labels):
            label = f"({label})"
        return replace(self, labels=[*self.labels, label], stratum=np.where(rows, len(self.labels), self.stratum))

    def with_target(self, count: int) -> "Arms":
        """These arms, each weighted to stand for this many more rows, which were assigned to none."""
        stratum, assigned = (np.r_[codes, np.full(count, -1)] for codes in (self.stratum, self.assigned))
        arms = replace(self, stratum=stratum, assigned=assigned, population=Population("target", [len(self.labels)]))
        return arms.with_stratum("target", assigned < 0)


def small_arm_remedies(arms: list[Any]) -> list[str]:
    """What to do about an arm with too few rows. Two arms can't spare one."""
    return ["merge it with another arm", "drop it"] if len(arms) > 2 else ["collect more rows for it"]


def read_arms(column: pd.Series, role: str, aim: Aim, sums: RowSums, *, binary: bool = False) -> Arms:
    """The levels of a column as arms. `role` is the column's argument, for messages."""
    arm, labels = roles.read_arms(column, role, sums, binary=binary)
    among = None if aim.among is None else roles.find_arm(aim.among, labels, "among")
    population = Population(aim.kind, list(range(len(labels))) if among is None else [among], among)
    weighted = [t for t in range(len(labels)) if t != among]
    return Arms(str(column.name), labels, labels, arm, arm, weighted, population, is_ordered(column.dtype))


def set_lost_aside(arms: Arms, outcome: pd.Series, known: bool, sums: RowSums) -> tuple[Arms, np.ndarray, str]:
    """Move the population's rows that have no outcome to a stratum of their own.

    Lost rows from outside the population are left out. With `known` probabilities they make one more stratum, since
    each arm's losses are then modelled apart. Returns the arms, which rows they keep, and a sentence on the losses.
    """
    lost, population = missing_rows(outcome), arms.population
    sizes, losses = (_total(arm, len(arms.arms), sums) for arm in (arms.stratum, arms.stratum[lost]))
    shares = []
    for label, size, loss in zip(arms.arms, sizes, losses, strict=True):
        shares.append(f"{loss:,} of {size:,} ({loss / size:.1%})" + f" in arm {label}" * (len(sizes) > 1))
        if loss and size - loss < 2:
            raise DataError(
                f"Arm {label!r} of {arms.name!r} has an outcome in only {size - loss} of its {size:,} rows. "
                + either(*small_arm_remedies(arms.arms))
            )
    inside = lost & (population.kind != "target") & np.isin(arms.stratum, population.strata)
    if any(sums.gather(bool(inside.any()))):
        population = replace(population, strata=[*population.strata, len(arms.labels)], lumped=True)
        arms = replace(arms.with_stratum("lost", inside), population=population, weighted=list(range(len(arms.arms))))
    if known and any(sums.gather(bool((lost & ~inside).any()))):
        arms = arms.with_stratum("lost elsewhere", lost & ~inside)
    kept = ~lost | inside | known
    remark = f"Outcomes lost, and taken as missing at random: {'; '.join(shares)}."
    return replace(arms, stratum=arms.stratum[kept], assigned=arms.assigned[kept]), kept, remark


def _total(arm: np.ndarray, arms: int, sums: RowSums) -> list[int]:
    return [int(count) for count in np.sum(sums.gather(np.bincount(arm, minlength=arms)), axis=0)]
