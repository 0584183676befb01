"""Lays long data out by unit and period, and sets each group of cells as a study of two arms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcal.data.frames.columns import as_numbers, require_complete
from torchcal.data.frames.inputs import Inputs
from torchcal.data.frames.periods import NEVER, period_names, read_periods, read_starts
from torchcal.data.frames.roles import read_sample_weights
from torchcal.data.regressors.changes import changes
from torchcal.errors import DataError
from torchcal.nn.families import GAUSSIAN
from torchcal.runtime.memory import require_memory
from torchcal.runtime.sums import RowSums
from torchcal.study.arguments import complete_rows, read_arguments
from torchcal.study.cells import Cell, Scheme
from torchcal.study.coding import Subgroup, code_outcome
from torchcal.study.settings import read_settings

CONTROLS = "controls"
# About the bytes that are held for each unit and period, and for each unit and cell.
_BYTES = 32


class Panel:
    """The units in use, sorted by their labels, so that the order of the caller's rows changes nothing.

    Attributes:
        rows: The caller's row for each unit and period.
        start: Each unit's first treated period. `clusters` has its cluster, which may be itself.
        dropped: How many units were, for each reason.
    """

    def __init__(self, data: Any, roles: Mapping[str, Any], scheme: Scheme, options: Mapping[str, Any]) -> None:
        inputs, self.scheme, self.settings = Inputs(data), scheme, read_settings(options)
        more = {key: options[key] for key in ("sample_weights", "clusters") if options.get(key) is not None}
        columns = {role: inputs.vector(role, value) for role, value in {**roles, **more}.items()}
        blocks, given = read_arguments(options, {}, inputs, self.settings.missing)
        self.coding = code_outcome(columns["outcome"], inputs.frame, GAUSSIAN.name, options.get("event"), RowSums())
        self.frame, self.index, self.dropped, self.remarks = (
            inputs.frame,
            inputs.index,
            dict[str, int](),
            self.coding.remarks,
        )
        self._lay_out(columns["unit"], columns["time"])
        start = columns["treatment" if "treatment" in columns else "first_treated"]
        self.name = start.name
        self.start = (
            self._switch(start) if "treatment" in columns else self._fixed(start, read_starts(start, self.periods))
        )
        self.clusters, weighted = np.arange(len(self.units)), np.ones(len(self.units), dtype=bool)
        if (column := columns.get("clusters")) is not None:
            require_complete(column, "Give every row a cluster.")
            self.clusters = self._fixed(column, pd.factorize(column)[0])
        if (column := columns.get("sample_weights")) is not None:
            weighted = self._fixed(column, read_sample_weights(column)) > 0
            self.remarks += [f"Left out {(~weighted).sum():,} units whose sample weight is 0."] * (not weighted.all())
        self._choose(weighted, complete_rows(blocks, given, self.settings.missing, len(self.index)))
        read = [b.array if b.frame is None else b.frame for b in blocks.values()] + [g.values for g in given.values()]
        self._changes = changes(dict(enumerate(read)), self.rows.T[:-1].copy())
        self.has_covariates = len(read) > 1 or read[0].shape[1] > 0 or bool(blocks["covariates"].formula)

    def _lay_out(self, unit: pd.Series, time: pd.Series) -> None:
        if not len(unit):
            raise DataError("The data has no rows. Check any filter on them.")
        require_complete(unit, "Give those rows their unit, or drop them.")
        self._unit, units = pd.factorize(unit, sort=True)
        self.units, (period, self.periods) = units.rename(unit.name), read_periods(time)
        self.names, shape = period_names(self.periods), (len(units), len(self.periods))
        what, remedy = f"A panel of {shape[0]:,} units and {shape[1]:,} periods", "Round the time to a few periods."
        require_memory(_BYTES * shape[0] * shape[1], torch.device("cpu"), what, remedy)
        self.rows, positions = np.full(shape, -1), np.arange(len(unit))
        self.rows[self._unit, period] = positions
        if len(twice := np.flatnonzero(self.rows[self._unit, period] != positions)):
            raise DataError(
                f"{self._called(self._unit[twice[0]])} has more than one row where {time.name!r} is "
                f"{self.names[period[twice[0]]]}. Give one row for each unit and period: combine or drop the others."
            )

    def _called(self, unit: int) -> str:
        return f"Unit {self.units[[unit]].tolist()[0]!r} of {self.units.name!r}"

    def _fixed(self, column: pd.Series, values: np.ndarray) -> np.ndarray:
        """Each unit's one value, of those that a column has for its rows."""
        own = np.asarray(values[self.rows.max(1)])
        if len(varied := self._unit[values != own[self._unit]]):
            raise DataError(f"{self._called(varied[0])} has several values of {column.name!r}. Give each unit one.")
        return own

    def _switch(self, column: pd.Series) -> np.ndarray:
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

    def _choose(self, kept: np.ndarray, complete: np.ndarray) -> None:
        """Keep the units that have all that their cells read. Which cells there are depends on who is kept."""
        seen, ahead = (self.rows >= 0) & ~np.isnan(self.coding.values[self.rows]), self.scheme.anticipation
        kept = self._without(
            kept, self.start <= ahead, "no period before the treatment" + " and its anticipation" * bool(ahead)
        )
        while kept.any():
            last, before = int(self.start[kept].max()), kept
            end, start = min(len(self.periods), last - ahead), np.where(self.start == last, NEVER, self.start)
            self.cells = self.scheme.cells(np.unique(start[kept])[:-1].tolist(), end)
            kept = self._without(kept, ~seen[:, :end].all(1), "a missing period or outcome")
            if not complete.all():
                kept = self._without(kept, (self._read(start) & ~complete[self.rows]).any(1), "a missing covariate")
            if np.array_equal(kept, before):
                break
        self._require_cells(kept)
        if last != NEVER:
            self.remarks.append(
                f"No unit is never treated, so cohort {self.names[last]} is only a control, and the periods from "
                f"{self.names[end]} on are left out."
            )
        self.units, self.rows, self.start, self.clusters = (
            self.units[kept],
            self.rows[kept, :end],
            start[kept],
            self.clusters[kept],
        )
        what = f"The influence of {len(self.units):,} units on {len(self.cells):,} cells"
        require_memory(_BYTES * len(self.units) * len(self.cells), torch.device("cpu"), what, "Use fewer periods.")

    def _without(self, kept: np.ndarray, lacking: np.ndarray, reason: str) -> np.ndarray:
        if count := int((kept & lacking).sum()):
            self.dropped[reason] = self.dropped.get(reason, 0) + count
        return np.asarray(kept & ~lacking)

    def _read(self, start: np.ndarray) -> np.ndarray:
        """Whose covariates some cell reads, in each period."""
        read = np.zeros((len(self.periods) + 1, len(self.periods)), dtype=bool)
        for cell in self.cells:
            read[[cell.cohort, *cell.controls[:-1], -1], cell.earlier] = True
        return np.asarray(read[start.clip(max=len(self.periods))])

    @property
    def losses(self) -> str:
        """A sentence on the units that were dropped, if any were."""
        reasons = ", and ".join(f"{count:,} unit{'s' * (count > 1)} with {why}" for why, count in self.dropped.items())
        return reasons and f"Dropped {reasons}."

    def _require_cells(self, kept: np.ndarray) -> None:
        if kept.any() and self.start[kept].max() != NEVER and self.scheme.controls == "never":
            text = f"No unit is never treated. Use controls='not_yet', which compares with later cohorts. {self.losses}"
            raise DataError(text.rstrip())
        if not kept.any() or all(cell.time < cell.cohort for cell in self.cells):
            raise DataError(
                f"{self.losses} No cohort is left that is seen before and after its start, beside untreated units. "
                f"Check {self.name!r}, and that every unit has a row for every period.".lstrip()
            )

    def size(self, start: int) -> int:
        """How many units or clusters a cohort has."""
        return int(np.count_nonzero(np.bincount(self.clusters[self.start == start])))

    def members(self, cell: Cell) -> np.ndarray:
        """The positions of a cell's units: its cohort and its controls."""
        return np.flatnonzero(np.isin(self.start, [cell.cohort, *cell.controls]))

    def comparisons(self) -> list[list[Cell]]:
        """The cells, in groups that have the same cohort, controls and covariate values."""
        moves = {start: self._changes[:, self.start == start].any(1) for start in np.unique(self.start).tolist()}
        groups: dict[tuple[Any, ...], list[Cell]] = {}
        for cell in self.cells:
            steps = np.any([moves[start][: cell.earlier] for start in (cell.cohort, *cell.controls)], axis=0).sum()
            groups.setdefault((cell.cohort, cell.controls, steps), []).append(cell)
        if any(steps for *_, steps in groups):
            self.remarks.append("Covariates come from each cell's earlier period. Their changes are not adjusted for.")
        return list(groups.values())

    def differences(self, cells: list[Cell], units: np.ndarray) -> np.ndarray:
        """The changes `(units, cells)` in these units' outcomes."""
        outcome = self.coding.values[self.rows[units]]
        return np.asarray(outcome.take([c.time for c in cells], 1) - outcome.take([c.base for c in cells], 1))

    def as_arms(self, cell: Cell, time: Any) -> tuple[pd.Series, Subgroup]:
        """A treatment for the caller's rows, and those of them that make a cell's study."""
        units, arms = self.members(cell), [CONTROLS, self.names[cell.cohort]]
        rows, codes = self.rows[units, cell.earlier], np.zeros(len(self.index), dtype=np.int8)
        codes[rows] = self.start[units] == cell.cohort
        treatment = pd.Series(pd.Categorical.from_codes(codes, arms, ordered=True), self.index, name=self.name)
        return treatment, Subgroup(time, rows, arms, None)
