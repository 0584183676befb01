"""Whom a study's estimates are about."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchcal.errors import DataError, offered, require_choice
from torchcal.study.support import Option


@dataclass(frozen=True, eq=False)
class Aim:
    """The arguments that choose the population, as they were given.

    Attributes:
        allow_small_among: Whether the arm that `among` names may have very few rows or clusters, because the analysis
            estimates that arm's variance in a way of its own.
    """

    among: Any = None
    target: Any = None
    missing_outcomes: str = "raise"
    allow_small_among: bool = False

    @property
    def kind(self) -> str:
        """As in `Population`."""
        require_choice("missing_outcomes", self.missing_outcomes, ("raise", "weight"))
        if isinstance(self.target, str) and self.target != "overlap":
            error = DataError(f"target={self.target!r} is not an option. Use 'overlap'.")
            offered(
                error, Option.TARGET_ROWS.value, "For another population, give a frame or matrix of its covariates."
            )
            raise offered(error, Option.AMONG.value, "For the effect in one arm, use among= in its place.")
        return "sample" if self.target is None else "overlap" if isinstance(self.target, str) else "target"

    @property
    def options(self) -> dict[Option, bool]:
        """For the table of support."""
        rows = self.kind == "target"
        return {Option.AMONG: self.among is not None, Option.TARGET: self.target is not None, Option.TARGET_ROWS: rows}


@dataclass(frozen=True)
class Population:
    """The rows that the weighted arms stand for.

    A study's rows lie in strata. The arms come first. Rows with no outcome, whether lost or a target's, make further
    strata, which never have weights or a regression. Other packages ask this class and `Strata` which strata to use.

    Attributes:
        kind: `"sample"`; `"overlap"`, for the same rows once they are tilted; or `"target"`, for another sample's.
        strata: Those that make it up.
        arm: The arm that all its rows were assigned to, if it is one arm's.
        lumped: Whether it has lost rows. An arm then has one model for all the strata, and not one for each.
    """

    kind: str
    strata: list[int]
    arm: int | None = None
    lumped: bool = False

    @property
    def is_everyone(self) -> bool:
        """Whether it has all the study's rows."""
        return self.arm is None and self.kind != "target"

    @property
    def options(self) -> dict[Option, bool]:
        """For the table of support."""
        return {
            Option.AMONG: self.arm is not None,
            Option.TARGET: self.kind != "sample",
            Option.LOST: self.lumped,
            Option.LOST_WITHOUT_AMONG: self.lumped and self.arm is None,
        }

    def others(self, arm: int) -> list[int]:
        """The strata that an arm is weighted to stand for, beside itself."""
        return [k for k in self.strata if k != arm]


class Estimand(NamedTuple):
    """Combinations of the arms' means in a population, with `weights` `(terms, arms)`."""

    population: Population
    weights: np.ndarray
    terms: list[str]
