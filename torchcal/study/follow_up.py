"""The censored outcome of a study."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchcal.data.frames.columns import as_times
from torchcal.data.frames.roles import Outcome
from torchcal.data.frames.times import CENSORED, COMPETING, EVENT, read_endings, read_horizons, read_times
from torchcal.errors import DataError, some
from torchcal.nn.families import BINOMIAL, find_family
from torchcal.study.coding import Coding, count_filled
from torchcal.study.rows import Rows

# A time this near to a horizon, relatively, is at it. In float32, 0.7 is less than 0.7.
_ROUNDING = 1e-7


def time_text(time: float) -> str:
    """For a term or a message."""
    return f"{time:.10g}"


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row's `time` and `ending`, on the host and in the study's order. Nothing is cut at a horizon yet.

    Attributes:
        name: The time's column, with its unit if that is known.
        causes: The status column's codes, with the event's first.
    """

    name: str
    time: np.ndarray
    ending: np.ndarray
    causes: list[Any]
    horizons: np.ndarray

    @classmethod
    def read(cls, rows: Rows, horizons: Any, event: Any) -> "FollowUp":
        """From the columns `"time"` and `"status"`. Every arm must be followed up to every horizon, or to its end."""
        column = rows.columns["time"]
        name = f"{column.name}{' (days)' * (as_times(column) is not None)}"
        time, horizons = read_times(column), read_horizons(horizons)
        for horizon in horizons:
            time = np.where(np.abs(time - horizon) < _ROUNDING * horizon, horizon, time)
        found = cls(name, time, *read_endings(rows.columns["status"], event), horizons)
        for arm, label in enumerate(rows.arms.arms):
            longest = found.time[inside := rows.arms.stratum == arm].max()
            if longest < found.end and (found.ending[inside & (found.time == longest)] == CENSORED).any():
                raise DataError(
                    f"In arm {label!r} of {rows.arms.name!r}, the longest {name} is {time_text(longest)}, and is "
                    f"censored. Nothing is known there of the horizon {time_text(found.end)}. Use horizons up to "
                    f"{time_text(longest)}, and check that they have the unit of the times."
                )
        return found

    @property
    def end(self) -> float:
        """The last horizon."""
        return float(self.horizons[-1])

    def ended(self, kind: int, by: float) -> np.ndarray:
        """Which rows ended in this way by a time. One that is censored at that very time was followed up to it."""
        return np.asarray((self.ending == kind) & ((self.time < by) if kind == CENSORED else (self.time <= by)))

    def coding(self, status: pd.Series, data: pd.DataFrame | None, family: str) -> Coding:
        """The events that were seen, which stand for the outcome until it is imputed."""
        seen = pd.Series(self.ended(EVENT, self.end), status.index, float, status.name)
        info = Outcome(str(status.name), BINOMIAL if family == "auto" else find_family(family), None)
        return Coding(seen, seen.to_numpy(), info, count_filled(status, data))

    def remark(self, status: str) -> str:
        """What was taken as the event, and how the rows ended."""
        events, competing, censored = (self.ended(kind, self.end).sum() for kind in (EVENT, COMPETING, CENSORED))
        others = f" {competing:,} competing events ({some([*map(repr, self.causes[1:])])})," * (len(self.causes) > 1)
        return (
            f"By {self.name} = {time_text(self.end)}: {events:,} events ({status} is {self.causes[0]!r}),{others} and "
            f"{censored:,} rows censored."
        )
