"""The population that a study's estimates refer to."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchcal.errors import DataError, require_choice, with_optional_remedy
from torchcal.study.support import Option


@dataclass(frozen=True, eq=False)
class PopulationArguments:
    """The arguments that choose the population, as the user gave them.

    Attributes:
        among: The label of the arm in which effects are estimated, or None.
        target: None, `"overlap"`, or the covariates of another population.
        missing_outcomes: `"raise"` or `"weight"`.
        allow_small_among: Whether the arm that `among` names may have very few rows or clusters, because the analysis
            estimates that arm's variance in another way.
    """

    among: Any = None
    target: Any = None
    missing_outcomes: str = "raise"
    allow_small_among: bool = False

    @property
    def kind(self) -> str:
        """The kind of population: `"sample"`, `"overlap"` or `"target"`. Raises if an argument has an invalid value."""
        require_choice("missing_outcomes", self.missing_outcomes, ("raise", "weight"))
        if isinstance(self.target, str) and self.target != "overlap":
            error = DataError(f"target={self.target!r} is not an option. Use 'overlap'.")
            with_optional_remedy(
                error, Option.TARGET_ROWS.value, "For another population, give a frame or matrix of its covariates."
            )
            raise with_optional_remedy(error, Option.AMONG.value, "For the effect in one arm, use among= instead.")
        if self.target is None:
            return "sample"
        return "overlap" if isinstance(self.target, str) else "target"

    @property
    def options(self) -> dict[Option, bool]:
        """The options that these arguments turn on, for `require_support`."""
        has_target_rows = self.kind == "target"
        return {
            Option.AMONG: self.among is not None,
            Option.TARGET: self.target is not None,
            Option.TARGET_ROWS: has_target_rows,
        }


@dataclass(frozen=True)
class Population:
    """The rows that the weighted arms represent.

    A study's rows are divided into strata, of which the arms come first. Rows with a missing outcome and the rows of a
    target population form further strata, which never have weights or a regression. Other packages ask this class and
    `Strata` which strata to use.

    Attributes:
        kind: `"sample"` for the study's own rows, `"overlap"` for those rows under overlap weights, or `"target"` for
            the rows of another sample.
        strata: The strata that make up the population.
        arm: The arm that all the population's rows were assigned to, or None if there is no single such arm.
        has_missing_outcomes: Whether the population includes rows with a missing outcome. Each arm's models then have
            one output for all the other strata together, instead of one for each.
    """

    kind: str
    strata: list[int]
    arm: int | None = None
    has_missing_outcomes: bool = False

    @property
    def is_everyone(self) -> bool:
        """Whether the population consists of all the study's rows."""
        return self.arm is None and self.kind != "target"

    @property
    def options(self) -> dict[Option, bool]:
        """The options that this population implies, for `require_support`."""
        return {
            Option.AMONG: self.arm is not None,
            Option.TARGET: self.kind != "sample",
            Option.TARGET_ROWS: self.kind == "target",
            Option.MISSING_OUTCOMES: self.has_missing_outcomes,
            Option.MISSING_OUTCOMES_WITHOUT_AMONG: self.has_missing_outcomes and self.arm is None,
        }

    def other_strata(self, arm: int) -> list[int]:
        """Return the strata, other than the arm itself, that an arm is weighted to represent."""
        return [k for k in self.strata if k != arm]


class Estimand(NamedTuple):
    """Linear combinations of the arms' means in a population, with coefficients `weights` `(terms, arms)`."""

    population: Population
    weights: np.ndarray
    terms: list[str]
