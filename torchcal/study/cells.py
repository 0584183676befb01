"""The comparisons of a staggered difference-in-differences design. Periods and starts are numbered from 0."""

from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

from torchcal.data.frames.periods import NEVER
from torchcal.errors import DataError, require_choice


class Cell(NamedTuple):
    """One comparison of a cohort's change in outcome with the change in its control cohorts.

    Attributes:
        cohort: The period in which the cohort starts treatment.
        time: The period whose effect is estimated.
        base: The period from which the change is measured.
        controls: The start periods of the control cohorts. The last is `NEVER`, for the never-treated units.
    """

    cohort: int
    time: int
    base: int
    controls: tuple[int, ...]

    @property
    def covariate_period(self) -> int:
        """The period whose covariates the comparison adjusts for: the earlier of `time` and `base`."""
        return min(self.time, self.base)


@dataclass(frozen=True)
class ComparisonOptions:
    """The arguments of `fit_did` that choose its cells."""

    controls: str
    base: str
    anticipation: int
    unbalanced: str = "drop"

    def __post_init__(self) -> None:
        require_choice("controls", self.controls, ("never", "not_yet"))
        require_choice("base", self.base, ("varying", "universal"))
        require_choice("unbalanced", self.unbalanced, ("drop", "pairs"))
        if isinstance(self.anticipation, bool) or not isinstance(self.anticipation, Integral) or self.anticipation < 0:
            raise DataError(f"anticipation={self.anticipation!r} must be a number of periods, 0 or more.")
        vars(self)["anticipation"] = int(self.anticipation)

    def cells(self, cohorts: list[int], n_periods: int) -> list[Cell]:
        """List the cells of the given cohorts, ordered by cohort and then by time."""
        cells = []
        for cohort in cohorts:
            other_cohorts = [other for other in cohorts if other != cohort and self.controls == "not_yet"]
            for time in range(n_periods):
                last_unaffected = cohort - 1 - self.anticipation
                base = time - 1 if self.base == "varying" and time <= last_unaffected else last_unaffected
                not_yet_treated = [other for other in other_cohorts if other > max(time, base) + self.anticipation]
                if base >= 0 and base != time:
                    cells.append(Cell(cohort, time, base, (*not_yet_treated, NEVER)))
        return cells
