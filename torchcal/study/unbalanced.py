"""Panels whose cells have different units: unbalanced panels, and repeated cross-sections."""

from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchcal.data.frames.periods import NEVER
from torchcal.estimates.sampling import effective_number
from torchcal.study.cells import Cell
from torchcal.study.panel import CONTROLS, Panel


class UnbalancedPanel(Panel):
    """A panel in which each cell uses the units that are seen in both its periods."""

    # The fewest units that each arm of a cell needs. The controls also need two clusters, for their variance.
    _min_units: tuple[int, ...] = (2, 1)

    def _read_units(self, columns: Mapping[str, pd.Series]) -> None:
        super()._read_units(columns)
        self._start_is_inferred = "treatment" in columns

    def _drop_unusable_units(self, keep: np.ndarray, start: np.ndarray, n_periods: int) -> np.ndarray:
        """Move the cells that have too few units to `lost_cells`, and keep the units that are seen in any period.

        A unit that is in no cell still counts in its cohort's size, so the sizes don't depend on the choice of cells.
        """
        keep = self._drop_unreadable_units(keep) & self.observed[:, :n_periods].any(1)
        cells = []
        for cell in self.cells:
            units = np.flatnonzero(keep & self._is_in_cell(cell, start))
            arm_sizes = np.bincount(self._arms(cell, units)[1], minlength=len(self._min_units))
            controls = [group for group in self._groups(cell, units) if (self.start[group] != cell.cohort).any()]
            if (arm_sizes >= self._min_units).all() and all(len(set(self.clusters[group])) > 1 for group in controls):
                cells.append(cell)
            elif all(cell[:2] != lost[:2] for lost in self.lost_cells):
                self.lost_cells.append(cell)
        self.cells = cells
        return keep

    def _drop_unreadable_units(self, keep: np.ndarray) -> np.ndarray:
        """Return the mask `keep` without the units that have no outcome, or whose switch came on during a gap."""
        keep = self._drop_units(keep, ~self.observed.any(1), "no outcome")
        if not self._start_is_inferred:
            return keep
        is_treated = self.start != NEVER
        follows_gap = self.rows[np.arange(len(keep)), np.where(is_treated, self.start - 1, 0)] < 0
        reason = "no row just before the first treated row, so that the start is unknown (first_treated= can give it)"
        return self._drop_units(keep, is_treated & follows_gap, reason)

    def _is_in_cell(self, cell: Cell, start: np.ndarray) -> np.ndarray:
        """Return a mask of the units that a cell can use, if the units' first treated periods are `start`."""
        is_seen = self.observed[:, cell.time] & self.observed[:, cell.base]
        has_covariates = self._is_complete[self.rows[:, cell.covariate_period]]
        return np.asarray(np.isin(start, [cell.cohort, *cell.controls]) & is_seen & has_covariates)

    def _groups(self, cell: Cell, units: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the positions of the units in each arm of a cell."""
        labels, arm = self._arms(cell, units)
        return (units[arm == code] for code in range(len(labels)))

    def cell_units(self, cell: Cell) -> np.ndarray:
        return np.flatnonzero(self._is_in_cell(cell, self.start))

    def _units_key(self, cell: Cell) -> Hashable:
        return np.packbits(self._is_in_cell(cell, self.start)).tobytes()

    def cluster_weights(self, start: int) -> np.ndarray:
        """Return the clusters' total sample weights in a cohort's (or the controls') smallest arm of any cell."""
        return self._smallest_arms.get(start, super().cluster_weights(start))

    @cached_property
    def _smallest_arms(self) -> dict[int, np.ndarray]:
        """The result of `cluster_weights` for each cohort, and for the controls under the key `NEVER`."""
        smallest: dict[int, np.ndarray] = {}
        for cell in self.cells:
            for group in self._groups(cell, self.cell_units(cell)):
                start = cell.cohort if self.start[group[0]] == cell.cohort else NEVER
                totals = np.bincount(self.clusters[group], self._row_weight[self._cell_rows(cell, group)])
                smallest[start] = min(smallest.get(start, totals), totals, key=effective_number)
        return {start: totals[totals > 0] for start, totals in smallest.items()}

    def describe_cells(self, cells: list[Cell]) -> str:
        return f"{super().describe_cells(cells)}, period {self.period_names[cells[0].time]}"


class CrossSections(UnbalancedPanel):
    """Repeated cross-sections, as a panel in which every row is a unit that is seen once.

    A cell has four arms: the controls and the cohort, each in the cell's earlier period and in its later period.
    """

    unit_noun = "row"
    arm_headings = ("Controls, earlier", "Controls, later", "Cohort, earlier", "Cohort, later")
    _min_units = (2, 2, 2, 2)

    def _read_units(self, columns: Mapping[str, pd.Series]) -> None:
        super()._read_units({**columns, "unit": pd.Series(np.arange(len(columns["time"])), name="row")})
        self.units = self.inputs.index

    def _find_changes(self, covariate_values: list[Any]) -> np.ndarray:
        return np.zeros((0, len(self.start)), dtype=bool)

    def _drop_unreadable_units(self, keep: np.ndarray) -> np.ndarray:
        return self._drop_units(super()._drop_unreadable_units(keep), ~self._is_complete, "a missing covariate")

    def _is_in_cell(self, cell: Cell, start: np.ndarray) -> np.ndarray:
        is_seen = self.observed[:, cell.time] | self.observed[:, cell.base]
        return np.asarray(np.isin(start, [cell.cohort, *cell.controls]) & is_seen)

    def _units_key(self, cell: Cell) -> Hashable:
        return cell

    def _cell_rows(self, cell: Cell, units: np.ndarray) -> np.ndarray:
        return np.maximum(self.rows[units, cell.time], self.rows[units, cell.base])

    def _arms(self, cell: Cell, units: np.ndarray) -> tuple[list[str], np.ndarray]:
        periods = sorted([cell.time, cell.base])
        names = CONTROLS, f"cohort {self.period_names[cell.cohort]}"
        labels = [f"{name} in {self.period_names[period]}" for name in names for period in periods]
        return labels, 2 * (self.start[units] == cell.cohort) + self.observed[units, periods[1]]

    def responses(self, cells: list[Cell], units: np.ndarray) -> np.ndarray:
        """Return the outcomes `(units, 1)` of one cell's rows."""
        return np.asarray(self.encoded_outcome.values[self._cell_rows(cells[0], units), None])

    def cohort_shares(self, cell: Cell) -> np.ndarray:
        """Return each row's share of the cohort's weight in a cell, of which each of the two periods has half."""
        shares = super().cohort_shares(cell)
        for period in cell.time, cell.base:
            shares[self.observed[:, period]] /= 2 * shares[self.observed[:, period]].sum()
        return shares

    def clusters_with_cohort_split(self, cohort: int) -> np.ndarray:
        """Return a cluster for each row of the data, in which each row of a cohort is a cluster of its own.

        A cohort of a few clusters has too few to cross-validate its models by cluster.
        """
        clusters = len(self.inputs.index) + np.arange(len(self.inputs.index))
        others = self.start != cohort
        clusters[self.rows.max(1)[others]] = self.clusters[others]
        return clusters
