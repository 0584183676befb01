"""The population that a study's estimates refer to, where that is not simply its rows."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from torch import Tensor

from torchcal.errors import DataError, require_choice


@dataclass(frozen=True, eq=False)
class Aim:
    """The arguments `missing_outcomes` and `target`, as they were given."""

    missing_outcomes: str = "raise"
    target: Any = None

    @property
    def population(self) -> str:
        """`"sample"`, `"overlap"`, or `"target"` for another population's rows."""
        return "sample" if self.target is None else "overlap" if isinstance(self.target, str) else "target"

    def check(self, among: Any, propensity: Any, distributed: bool) -> None:
        """Raise if the arguments are not options, or don't go with the call's other ones."""
        require_choice("missing_outcomes", self.missing_outcomes, ("raise", "weight"))
        if isinstance(self.target, str) and self.target != "overlap":
            raise DataError(
                f"target={self.target!r} is not an option. Use 'overlap', or a frame or matrix of another population's "
                "covariates. For the effect in one arm, use among=."
            )
        if self.target is not None and among is not None:
            raise DataError("target= and among= each name the population in which the effect is wanted. Give one.")
        if self.population == "target" and distributed:
            raise DataError("process_group doesn't cover the rows of a target. Fit in one process.")
        if self.population == "target" and propensity is not None:
            raise DataError(
                "propensity= gives the chances of the arms within the study, and the weights must also carry each arm "
                "to the target. Leave it out: one model for each arm does both."
            )


@dataclass(frozen=True, eq=False)
class Scope:
    """Who the estimates are about, in a study with lost outcomes or a target.

    Rows that count in the population but have no outcome, whether lost or a target's, make a hidden arm. It comes after
    the treatment's arms, and never has weights or a regression.

    Attributes:
        population: As in `Aim`.
        assigned: With lost rows in the hidden arm, each row's treatment. Otherwise None.
        index: With a target, the labels of the caller's own rows, which come first.
        gaps: Sentences on what the target has and the study lacks.
    """

    population: str
    assigned: Tensor | None = None
    index: pd.Index | None = None
    gaps: list[str] = field(default_factory=list)


def population_arms(count: int, among: int | None, lost: bool) -> list[int]:
    """Which of `count` arms make up everyone, or the arm `among`. Any `lost` rows, in the last arm, are part of it."""
    return list(range(count)) if among is None else [among] + [count - 1] * lost
