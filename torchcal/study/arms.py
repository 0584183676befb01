"""Sorts a study's rows into arms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from torchcal.checks.words import treated_doubt
from torchcal.data.frames import roles
from torchcal.data.frames.columns import is_ordered, missing_rows, require_complete
from torchcal.errors import DataError
from torchcal.runtime.sums import RowSums
from torchcal.study.population import Aim, population_arms

# Fewer rows than this can't tune a model of who they are, and can lie beyond all the others by chance.
FEW_ROWS = 5
# Above any λ_max of a propensity model, whose gradient on a standardized regressor is a difference of two means.
EXCLUDING_PENALTY = 1e3


@dataclass(frozen=True, eq=False)
class Uptake:
    """The treatment of an analysis with an instrument.

    Attributes:
        seen: The treatment levels under which the outcome is seen.
    """

    name: str
    labels: list[Any]
    taken: Tensor
    seen: list[int]


@dataclass(frozen=True, eq=False)
class Arms:
    """Each row's arm, and the part that each arm plays. The fields are those of `Study` and `Scope`, on the host."""

    name: str
    labels: list[Any]
    arm: np.ndarray
    targets: list[int]
    among: int | None
    assigned: np.ndarray | None = None
    treated_doubt: str | None = None

    def others(self, arm: int) -> list[int]:
        """As in `Study`."""
        return [k for k in population_arms(len(self.labels), self.among, self.assigned is not None) if k != arm]

    def counts(self, sums: RowSums) -> list[int]:
        """The rows in each arm, over all ranks. An arm whose mean is estimated needs two for a variance."""
        counts = _total(self.arm, len(self.labels), sums)
        for t, (label, count) in enumerate(zip(self.labels, counts, strict=True)):
            if count < 2 and (t in self.targets or t == self.among):
                raise DataError(
                    f"Arm {label!r} of {self.name!r} has only {count} row. Merge it with another arm or drop it; "
                    f"if {self.name!r} is continuous, group it into a few arms."
                )
        return counts

    def with_target(self, rows: int) -> "Arms":
        """These arms, each weighted to stand for a hidden one of this many more rows."""
        hidden = len(self.labels)
        arm = np.r_[self.arm, np.full(rows, hidden)]
        return replace(self, labels=_with_hidden(self.labels, "target"), arm=arm, among=hidden)


def read_arms(columns: Mapping[str, pd.Series], among: Any, aim: Aim, sums: RowSums) -> Arms:
    """The instrument's levels, or else the treatment's, or else whether the outcome is seen."""
    if "treatment" not in columns:
        seen = ~missing_rows(columns["outcome"])
        name = str(columns["outcome"].name)
        if not any(sums.gather(bool(seen.any()))) or all(sums.gather(bool(seen.all()))):
            raise DataError(
                f"The outcome {name!r} is missing in {'no' if seen.any() else 'every'} row. "
                "fit_mean needs some values, and NaN for the others."
            )
        return Arms(name, ["missing", "observed"], seen.astype(np.int64), [1], None)
    role = "instrument" if "instrument" in columns else "treatment"
    if role == "treatment" and "outcome" in columns and aim.missing_outcomes == "raise":
        require_complete(
            columns["outcome"],
            "Use missing_outcomes='weight' if they are missing at random given the covariates and the arm, or drop "
            "those rows. For a mean with no treatment, use fit_mean.",
        )
    arm, labels = roles.read_arms(columns[role], role, sums, binary=role == "instrument")
    reference = None if among is None else roles.find_arm(among, labels, "among")
    targets = [t for t in range(len(labels)) if t != reference]
    doubt = treated_doubt(labels, ordered=is_ordered(columns[role].dtype))
    return Arms(str(columns[role].name), labels, arm, targets, reference, treated_doubt=doubt)


def set_lost_aside(arms: Arms, outcome: pd.Series, aim: Aim, sums: RowSums) -> tuple[Arms, np.ndarray, str]:
    """Move the rows that have no outcome to a hidden arm, or leave them out if they are not in the population.

    Returns the arms of the rows that are kept, which rows those are, and a sentence on the losses.
    """
    lost, count = missing_rows(outcome), len(arms.labels)
    sizes, losses = (_total(arm, count, sums) for arm in (arms.arm, arms.arm[lost]))
    for label, size, loss in zip(arms.labels, sizes, losses, strict=True):
        if loss and size - loss < 2:
            raise DataError(
                f"Arm {label!r} of {arms.name!r} has an outcome in only {size - loss} of its {size:,} rows. "
                "Merge it with another arm, or drop it."
            )
    shares = [
        f"{n:,} of {size:,} ({n / size:.1%}) in arm {t}" for t, size, n in zip(arms.labels, sizes, losses, strict=True)
    ]
    remark = f"Outcomes lost, and taken as missing at random: {'; '.join(shares)}."
    counted = lost & (aim.population != "target") & (True if arms.among is None else arms.arm == arms.among)
    kept = ~lost | counted
    if not any(sums.gather(bool(counted.any()))):
        return replace(arms, arm=arms.arm[kept]), kept, remark
    labels, arm = _with_hidden(arms.labels, "lost"), np.where(lost, count, arms.arm)
    return Arms(arms.name, labels, arm[kept], list(range(count)), arms.among, arms.arm[kept]), kept, remark


def read_uptake(columns: Mapping[str, pd.Series], sums: RowSums) -> tuple[list[Any], np.ndarray, list[int]]:
    """The `labels`, `taken` and `seen` of an `Uptake`."""
    treatment = columns["treatment"]
    if len({value for shard in sums.gather(list(treatment.dropna().unique()[:2])) for value in shard}) == 1:
        raise DataError(
            f"The instrument {columns['instrument'].name!r} never moves the treatment {treatment.name!r}, which "
            "has one value only. Check both columns."
        )
    taken, labels = roles.read_arms(treatment, "treatment", sums, binary=True)
    absent = missing_rows(columns["outcome"])
    seen = [d for d in (0, 1) if not all(sums.gather(bool(absent[taken == d].all())))]
    require_complete(
        columns["outcome"][np.isin(taken, seen or [0, 1])],
        "Drop those rows. The outcome may be missing only under one whole level of the treatment.",
    )
    return labels, taken, seen


def _total(arm: np.ndarray, arms: int, sums: RowSums) -> list[int]:
    return [int(count) for count in np.sum(sums.gather(np.bincount(arm, minlength=arms)), axis=0)]


def _with_hidden(labels: list[Any], label: str) -> list[Any]:
    while label in map(str, labels):
        label = f"({label})"
    return [*labels, label]
