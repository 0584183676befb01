"""The comparisons that a staggered design makes. Periods and starts are counted from 0."""

from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

from torchcal.data.frames.periods import NEVER
from torchcal.errors import DataError, require_choice


class Cell(NamedTuple):
    """A cohort's change from the `base` period to the `time`, against that of the cohorts that start at `controls`."""

    cohort: int
    time: int
    base: int
    controls: tuple[int, ...]

    @property
    def earlier(self) -> int:
        """The period whose covariates it adjusts for."""
        return min(self.time, self.base)


@dataclass(frozen=True)
class Scheme:
    """The arguments of `fit_did` that choose its cells."""

    controls: str
    base: str
    anticipation: int

    def __post_init__(self) -> None:
        require_choice("controls", self.controls, ("never", "not_yet"))
        require_choice("base", self.base, ("varying", "universal"))
        if isinstance(self.anticipation, bool) or not isinstance(self.anticipation, Integral) or self.anticipation < 0:
            raise DataError(f"anticipation={self.anticipation!r} must be a number of periods, 0 or more.")
        vars(self)["anticipation"] = int(self.anticipation)

    def cells(self, cohorts: list[int], periods: int) -> list[Cell]:
        """By cohort, and then by time."""
        found = []
        for cohort in cohorts:
            others = [other for other in cohorts if other != cohort and self.controls == "not_yet"]
            for time in range(periods):
                base = time - 1 if self.base == "varying" and time < cohort else cohort - 1 - self.anticipation
                later = [other for other in others if other > max(time, base) + self.anticipation]
                found += [Cell(cohort, time, base, (*later, NEVER))] * (0 <= base != time)
        return found
