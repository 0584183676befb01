"""Chooses a panel's units and cells, and sets each group of cells as a study of two arms."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcal.data.frames.inputs import Inputs
from torchcal.data.frames.long import BYTES, Layout
from torchcal.data.frames.periods import NEVER
from torchcal.data.frames.roles import read_sample_weights
from torchcal.data.regressors.changes import changes
from torchcal.errors import DataError
from torchcal.nn.families import GAUSSIAN
from torchcal.optim import CrossValidation
from torchcal.runtime.memory import require_memory
from torchcal.runtime.sums import RowSums
from torchcal.study.arguments import complete_rows, read_arguments
from torchcal.study.cells import Cell, Scheme
from torchcal.study.coding import Subgroup, code_outcome
from torchcal.study.settings import read_settings

CONTROLS = "controls"


class Panel:
    """The units in use, and their cells.

    Attributes:
        rows: The caller's row for each unit and period.
        start: Each unit's first treated period. `weight` has its sample weight, and `clusters` its cluster, or itself.
        anticipating: How many of the never treated start so soon after the end that they may feel it before.
    """

    def __init__(self, data: Any, roles: Mapping[str, Any], scheme: Scheme, options: Mapping[str, Any]) -> None:
        self.inputs, self.scheme, self.settings = Inputs(data), scheme, read_settings(options)
        inputs, missing = self.inputs, self.settings.missing
        more = {key: options[key] for key in ("sample_weights", "clusters") if options.get(key) is not None}
        columns = {role: inputs.vector(role, value) for role, value in {**roles, **more}.items()}
        self.coding = code_outcome(columns["outcome"], inputs.frame, GAUSSIAN.name, options.get("event"), RowSums())
        self.remarks, self._dropped = self.coding.remarks, Counter[str]()
        self._read_units(columns)
        blocks, given = read_arguments(options, {}, inputs, missing)
        read = [b.array if b.frame is None else b.frame for b in blocks.values()] + [g.values for g in given.values()]
        self.has_covariates = len(read) > 1 or read[0].shape[1] > 0
        if options.get("features") is not None and not self.has_covariates:
            raise DataError("There are features, and no covariates to make them from. Name some in covariates=.")
        self._keep(self._choose(complete_rows(blocks, given, missing, len(inputs.index))))
        untreated = np.arange(1, self.rows.shape[1])[:, None] < self.start
        self._changes = changes(dict(enumerate(read)), self.rows.T.copy()) & untreated
        if self._changes.any():
            self.remarks.append("Covariates come from each cell's earlier period. Their changes are not adjusted for.")

    def _read_units(self, columns: Mapping[str, pd.Series]) -> None:
        layout = Layout(columns["unit"], columns["time"])
        self.units, self.rows, self.names, self.even = (
            layout.units,
            layout.rows,
            layout.periods.names,
            layout.periods.even,
        )
        column, count = columns["treatment" if "treatment" in columns else "first_treated"], len(self.names)
        if "treatment" in columns:
            start = layout.switch(column)
        else:  # All the codes for never are one.
            places = layout.periods.starts(column)
            start = layout.fixed(column, np.where(places > count - 1 + self.scheme.anticipation, NEVER, places))
        self.name, self.anticipating = column.name, int(((start > count - 1) & (start != NEVER)).sum())
        self.start = np.where(start > count - 1, NEVER, np.ceil(start)).astype(np.int64)
        if moved := int(((start < self.start) & (self.start != NEVER)).sum()):
            self.remarks.append(f"For {moved:,} units the start lies between two periods, and moved to the later.")
        self.clustered, self.weight = "clusters" in columns, np.ones(len(start))
        self.clusters = layout.fixed(columns["clusters"]) if self.clustered else np.arange(len(start))
        if (weights := columns.get("sample_weights")) is not None:
            self.weight = layout.fixed(weights, read_sample_weights(weights))
        for rule in dict.fromkeys(self.settings.penalties.values()):
            if isinstance(rule, CrossValidation) and hasattr(rule.folds, "__len__"):
                layout.fixed(self.inputs.vector("folds", rule.folds))

    def _choose(self, complete: np.ndarray) -> np.ndarray:
        """The units that have all that their cells read. Which cells there are depends on who is kept."""
        if not (kept := self.weight > 0).all():
            self.remarks.append(f"Left out {(~kept).sum():,} units whose sample weight is 0.")
        seen, ahead = (self.rows >= 0) & ~np.isnan(self.coding.values[self.rows]), self.scheme.anticipation
        early = "no period before the treatment" + " and its anticipation" * bool(ahead)
        kept, before = self._without(kept, self.start <= ahead, early), np.zeros(0, dtype=bool)
        while kept.any() and not np.array_equal(kept, before):
            before, (start, end) = kept, self._ending(kept)
            self.cells = self.scheme.cells(np.unique(start[kept])[:-1].tolist(), end)
            worst = self.names[seen[kept, :end].sum(0).argmin()]
            kept = self._without(kept, ~seen[:, :end].all(1), f"a missing period or outcome (most often in {worst})")
            if not complete.all():
                kept = self._without(kept, (self._read(start) & ~complete[self.rows]).any(1), "a missing covariate")
        return kept

    def _ending(self, kept: np.ndarray) -> tuple[np.ndarray, int]:
        """The starts, with the latest taken as never, and the number of periods before those units may feel it."""
        last = int(self.start[kept].max())
        return np.where(self.start == last, NEVER, self.start), min(len(self.names), last - self.scheme.anticipation)

    def _without(self, kept: np.ndarray, lacking: np.ndarray, reason: str) -> np.ndarray:
        self._dropped += Counter({reason: int((kept & lacking).sum())})
        return np.asarray(kept & ~lacking)

    def _read(self, start: np.ndarray) -> np.ndarray:
        """Whose covariates some cell reads, in each period."""
        read = np.zeros((len(self.names) + 1, len(self.names)), dtype=bool)
        for cell in self.cells:
            read[[cell.cohort, *cell.controls[:-1], -1], cell.earlier] = True
        return np.asarray(read[start.clip(max=len(self.names))])

    def _keep(self, kept: np.ndarray) -> None:
        last = self.start[kept].max() if kept.any() else NEVER
        if last != NEVER and self.scheme.controls == "never":
            remedy = "Give them a missing start if there are some, or use controls='not_yet', for the later cohorts."
            raise DataError(f"{self.losses} No never-treated units are left. {remedy}".lstrip())
        if not kept.any() or all(cell.time < cell.cohort for cell in self.cells):
            raise DataError(
                f"{self.losses} No cohort is left that is seen before and after its start, beside untreated units. "
                f"Check {self.name!r}, and that every unit has a row for every period.".lstrip()
            )
        start, end = self._ending(kept)
        self.units, self.rows, self.start = self.units[kept], self.rows[kept, :end], start[kept]
        self.weight, self.clusters = self.weight[kept], self.clusters[kept]
        if last != NEVER:
            only = f"No unit is never treated, so cohort {self.names[last]} is only a control"
            self.remarks.append(f"{only}, and the periods from {self.names[end]} on are left out.")
        if len(self.masses(NEVER)) < 2:
            raise DataError(
                f"The last periods have one {'cluster' if self.clustered else 'unit'} as their controls, so its noise "
                "can't be estimated. Drop its rows, and let a later cohort serve, with controls='not_yet'."
            )
        what = f"The influence of {len(self.units):,} units on {len(self.cells):,} cells"
        require_memory(BYTES * len(self.units) * len(self.cells), torch.device("cpu"), what, "Use fewer periods.")

    @property
    def losses(self) -> str:
        """A sentence on the units that were dropped, if any were."""
        reasons = ", and ".join(f"{count:,} unit{'s' * (count > 1)} with {why}" for why, count in self._dropped.items())
        return reasons and f"Dropped {reasons}."

    def masses(self, start: int) -> np.ndarray:
        """The sample weight of each of a cohort's units or clusters."""
        totals = np.bincount(self.clusters[self.start == start], self.weight[self.start == start])
        return totals[totals > 0]

    def members(self, cell: Cell) -> np.ndarray:
        """The positions of a cell's units: its cohort and its controls."""
        return np.flatnonzero(np.isin(self.start, [cell.cohort, *cell.controls]))

    def comparisons(self) -> list[list[Cell]]:
        """The cells, in groups that have the same cohort, controls and covariate values."""
        moves = {g: np.asarray(self._changes[:, self.start == g].any(1)) for g in np.unique(self.start).tolist()}
        groups: dict[tuple[Any, ...], list[Cell]] = {}
        for cell in self.cells:
            steps = np.any([moves[start][: cell.earlier] for start in (cell.cohort, *cell.controls)], axis=0).sum()
            groups.setdefault((cell.cohort, cell.controls, steps), []).append(cell)
        return list(groups.values())

    def differences(self, cells: list[Cell], units: np.ndarray) -> np.ndarray:
        """The changes `(units, cells)` in these units' outcomes."""
        outcome = self.coding.values[self.rows[units]]
        return np.asarray(outcome.take([c.time for c in cells], 1) - outcome.take([c.base for c in cells], 1))

    def as_arms(self, cell: Cell, time: Any) -> tuple[pd.Series, Subgroup]:
        """A treatment for the caller's rows, and those of them that make a cell's study."""
        units, arms, index = self.members(cell), [CONTROLS, self.names[cell.cohort]], self.inputs.index
        rows, codes = self.rows[units, cell.earlier], np.zeros(len(index), dtype=np.int8)
        codes[rows] = self.start[units] == cell.cohort
        treatment = pd.Series(pd.Categorical.from_codes(codes, arms, ordered=True), index, name=self.name)
        return treatment, Subgroup(time, rows, arms, None)
