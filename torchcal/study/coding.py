"""How the outcome becomes numbers. That is decided once, on all the rows in use, and subgroups share it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchcal.data.frames.columns import missing_rows
from torchcal.data.frames.roles import Outcome, read_levels, read_outcome
from torchcal.errors import DataError
from torchcal.runtime.sums import RowSums


@dataclass(frozen=True, eq=False)
class Coding:
    """An outcome as it came, and as numbers.

    Attributes:
        column: The rows in use, of all the subgroups, indexed by their positions. `values` has their numbers.
        filled: How many are True or False, though the data's column of the same name is missing there.
    """

    column: pd.Series
    values: np.ndarray
    info: Outcome
    filled: int

    @property
    def remarks(self) -> list[str]:
        """For the summary."""
        return [] if self.info.event is None else [f"The outcome is 1 where {self.info.name} is {self.info.event!r}."]

    def values_of(self, rows: pd.Series) -> np.ndarray:
        """The numbers for some of the column's rows."""
        return self.values if len(rows) == len(self.column) else self.values[self.column.index.get_indexer(rows.index)]


def code_outcome(column: pd.Series, data: pd.DataFrame | None, family: str, event: Any, sums: RowSums) -> Coding:
    """Read an outcome."""
    values, info = read_outcome(column, family, sums, event)
    return Coding(column, values, info, sum(sums.gather(count_filled(column, data))))


def count_filled(column: pd.Series, data: pd.DataFrame | None) -> int:
    """As in `Coding`. A comparison keeps the name of the column of `data` that it was made from."""
    if column.dtype.kind != "b" or data is None or column.name not in list(data.columns):
        return 0
    absent = data[column.name].isna().to_numpy()[column.index]
    # An outcome with one value in all the other rows only tells whether the column is missing.
    return int((absent & ~missing_rows(column)).sum()) if column[~absent].nunique() > 1 else 0


@dataclass(frozen=True, eq=False)
class Subgroup:
    """One group's `rows`, as positions, with the `arms` and the `coding` of all the groups of the argument `by`.

    Without a coding the study has no outcome yet.
    """

    by: Any
    rows: np.ndarray
    arms: list[Any]
    coding: Coding | None

    def require_arms(self, treatment: pd.Series) -> None:
        """Raise unless the group's rows in use have every arm."""
        found = read_levels(treatment, RowSums())[1]
        if lacking := [arm for arm in self.arms if arm not in found]:
            raise DataError(
                f"No row is in arm {lacking[0]!r} of {treatment.name!r}, which other groups have. Merge this group "
                "with another, or drop its rows."
            )
