"""Lays the rows of long data out by unit and period."""

import numpy as np
import pandas as pd
import torch

from torchcal.data.frames.columns import as_numbers, require_complete
from torchcal.data.frames.periods import NEVER, Periods
from torchcal.errors import DataError
from torchcal.runtime.memory import require_memory

# About the bytes that a fit holds for each unit and period, and for each unit and cell.
BYTES = 32


class Layout:
    """The units are sorted by their labels, so that the order of the rows changes nothing.

    Attributes:
        rows: The row for each unit and period, or −1.
    """

    def __init__(self, unit: pd.Series, time: pd.Series) -> None:
        if not len(unit):
            raise DataError("The data has no rows. Check any filter on them.")
        require_complete(unit, "Give those rows their unit, or drop them.")
        self._codes, units = pd.factorize(unit, sort=True)
        self.units, self.periods = units.rename(unit.name), Periods(time)
        n, count, period = len(units), len(self.periods.names), self.periods.codes
        what = f"A panel of {n:,} units and {count:,} periods"
        require_memory(BYTES * n * count, torch.device("cpu"), what, "Round the time to a few periods.")
        self.rows, positions = np.full((n, count), -1), np.arange(len(unit))
        self.rows[self._codes, period] = positions
        if len(twice := np.flatnonzero(self.rows[self._codes, period] != positions)):
            raise DataError(
                f"{self._called(self._codes[twice[0]])} has more than one row where {time.name!r} is "
                f"{self.periods.names[period[twice[0]]]}. Give one row for each unit and period."
            )
        self._one = self.rows.max(1)

    def _called(self, unit: int) -> str:
        return f"Unit {self.units[[unit]].tolist()[0]!r} of {self.units.name!r}"

    def fixed(self, column: pd.Series, values: np.ndarray | None = None) -> np.ndarray:
        """Each unit's one value of a column: of the numbers `values` that were read from it, or else its label's."""
        if values is None:
            require_complete(column, "Give every row a value.")
            values = pd.factorize(column)[0]
        own = np.asarray(values[self._one])
        if len(varied := self._codes[values != own[self._codes]]):
            raise DataError(f"{self._called(varied[0])} has several values of {column.name!r}. Give each unit one.")
        return own

    def switch(self, column: pd.Series) -> np.ndarray:
        """Each unit's start, from a treatment that switches on."""
        require_complete(column, "Drop those rows: every row needs its treatment.")
        if (values := as_numbers(column)) is None or not np.isin(values, (0, 1)).all():
            raise DataError(f"The treatment {column.name!r} must be 0 or 1. Pass a start's period as first_treated=.")
        on, off = ((self.rows >= 0) & (values[self.rows] == level) for level in (1, 0))
        if len(back := np.flatnonzero((on.cumsum(1) * off).any(1))):
            raise DataError(
                f"{self._called(back[0])} has the treatment {column.name!r} switch off again. Drop such units, or keep "
                "it on, for the effect of ever having been treated."
            )
        return np.where(on.any(1), on.argmax(1), NEVER)
