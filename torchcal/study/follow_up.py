"""The follow-up times and event types of a study with a censored outcome."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchcal.data.frames.columns import as_times
from torchcal.data.frames.roles import Outcome
from torchcal.data.frames.status import CENSORED, COMPETING, EVENT, read_event_types
from torchcal.data.frames.times import read_horizons, read_times
from torchcal.errors import DataError, abbreviated_list
from torchcal.nn.families import BINOMIAL, find_family
from torchcal.study.encoded_outcome import EncodedOutcome, count_filled_in
from torchcal.study.rows import Rows

# A column's name that is a unit of time, or that `FollowUp.read` has ended with "(days)".
_TIME_UNIT_PATTERN = re.compile(r"^(second|minute|hour|day|week|month|year)s$|days(?=\)$)", re.IGNORECASE)


def format_time(time: float) -> str:
    """Format a time for the name of a term or for a message."""
    return f"{time:.10g}"


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row's follow-up time and event type, on the host and in the study's row order, not truncated at any horizon.

    Attributes:
        name: The name of the time column, with its unit if that is known.
        time: Each row's follow-up time.
        event_type: How each row's follow-up ended: `EVENT`, `COMPETING` or `CENSORED`.
        causes: The codes in the status column, with the code of the event of interest first.
        horizons: The times at which risks are estimated, in increasing order.
    """

    name: str
    time: np.ndarray
    event_type: np.ndarray
    causes: list[Any]
    horizons: np.ndarray

    @classmethod
    def read(cls, rows: Rows, horizons: Any, event: Any, censored: Any) -> "FollowUp":
        """Read the columns `"time"` and `"status"`, and check each arm's follow-up against the last horizon."""
        column = rows.columns["time"]
        name = f"{column.name}" if as_times(column) is None else f"{column.name} (days)"
        horizons = read_horizons(horizons)
        follow_up = cls(
            name, read_times(column, horizons), *read_event_types(rows.columns["status"], event, censored), horizons
        )
        for arm, label in enumerate(rows.arms.arms):
            in_arm = rows.arms.stratum == arm
            longest = follow_up.time[in_arm].max()
            if (
                longest < follow_up.last_horizon
                and (follow_up.event_type[in_arm & (follow_up.time == longest)] == CENSORED).any()
            ):
                raise DataError(
                    f"In arm {label!r} of {rows.arms.name!r}, the longest {name} is {format_time(longest)}, and is "
                    f"censored. The arm's risk at the horizon {format_time(follow_up.last_horizon)} therefore can't "
                    f"be estimated. Use horizons up to {format_time(longest)}, and check that they have the same unit "
                    "as the times."
                )
        return follow_up

    @property
    def last_horizon(self) -> float:
        """The last horizon."""
        return float(self.horizons[-1])

    def describe_horizon(self, horizon: float) -> str:
        """Return a horizon in the user's names: "60 months" if the time's name is a unit, and otherwise "t = 60"."""
        unit = _TIME_UNIT_PATTERN.search(self.name)
        return f"{format_time(horizon)} {unit[0]}" if unit else f"{self.name} = {format_time(horizon)}"

    def ended_by(self, event_type: int, horizon: float) -> np.ndarray:
        """Return a boolean mask of the rows whose follow-up ended with this event type by the `horizon`.

        A row censored exactly at the horizon was followed up to it, so it does not count as censored.
        """
        return np.asarray(
            (self.event_type == event_type)
            & ((self.time < horizon) if event_type == CENSORED else (self.time <= horizon))
        )

    def observed_event_outcome(self, status: pd.Series, data: pd.DataFrame | None, family: str) -> EncodedOutcome:
        """Return the indicator of an observed event by the last horizon, which is the outcome until that is imputed."""
        observed_events = pd.Series(self.ended_by(EVENT, self.last_horizon), status.index, float, status.name)
        info = Outcome(str(status.name), BINOMIAL if family == "auto" else find_family(family), None)
        return EncodedOutcome(observed_events, observed_events.to_numpy(), info, count_filled_in(status, data))

    def remark(self, status: str) -> str:
        """Return a line for the summary that names the event and counts the rows of each event type."""
        events, competing, censored = (
            self.ended_by(kind, self.last_horizon).sum() for kind in (EVENT, COMPETING, CENSORED)
        )
        competing_text = ""
        if len(self.causes) > 1:
            competing_text = f" {competing:,} competing events ({abbreviated_list([*map(repr, self.causes[1:])])}),"
        return (
            f"By {self.name} = {format_time(self.last_horizon)}: {events:,} events ({status} is "
            f"{self.causes[0]!r}),{competing_text} and "
            f"{censored:,} rows censored."
        )
