"""Chooses the units and cohort-period cells of a panel, and sets up each group of cells as a study of two arms."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcal.data.frames.inputs import Inputs
from torchcal.data.frames.panel_layout import BYTES_PER_PANEL_ENTRY, PanelLayout
from torchcal.data.frames.periods import NEVER
from torchcal.data.frames.roles import read_sample_weights
from torchcal.data.regressors.changes import changes_between_periods
from torchcal.errors import DataError, abbreviated_list, pluralize
from torchcal.estimates.sampling import Sampling
from torchcal.estimates.survey import SurveyStrata
from torchcal.nn.families import GAUSSIAN
from torchcal.optim import CrossValidation
from torchcal.runtime.indexing import index_tensor
from torchcal.runtime.memory import require_memory
from torchcal.runtime.sums import RowSums, from_host
from torchcal.study.arguments import complete_rows, read_regressor_arguments
from torchcal.study.cells import Cell, ComparisonOptions
from torchcal.study.covariate_gaps import CovariateGaps
from torchcal.study.encoded_outcome import Subgroup, encode_outcome
from torchcal.study.rows import read_sampling_columns
from torchcal.study.settings import read_settings

CONTROLS = "controls"


class Panel:
    """The units of a panel that are in use, and the cohort-period cells to estimate.

    This class keeps the units that are seen in every period. The subclasses in `unbalanced.py` keep others too.

    Attributes:
        units: The labels of the units.
        rows: `(units, periods)`: the position in the data of each unit's row for each period.
        observed: `(units, periods)`: whether the unit has a row there, with an outcome and a positive sample weight.
        start: Each unit's first treated period, or `NEVER`.
        starts_inside_period: Whether each unit's start seems to fall inside a period that counts as untreated.
        weight: Each unit's sample weight, which is the mean of its positive weights before its start.
        clusters: Each unit's cluster. Without the argument `clusters`, every unit is its own cluster.
        cells: The cells to estimate.
        lost_cells: The cells that were left out, because too few units are seen in their periods.
        unbalanced_remedy: A sentence that offers `unbalanced="pairs"` if that would keep more units, or else "".
        n_anticipating: The number of units that count as never treated, but start so soon after the last period that
            they may anticipate the treatment within the panel.
    """

    # What one of the `units` is called in messages, and the headings of a comparison's arms in Table 1.
    unit_noun = "unit"
    arm_headings: tuple[str, ...] = ("Controls", "Cohort")

    def __init__(
        self, data: Any, roles: Mapping[str, Any], comparison_options: ComparisonOptions, options: Mapping[str, Any]
    ) -> None:
        self.inputs = Inputs(data)
        self.comparison_options = comparison_options
        self.settings = read_settings(options)
        inputs, missing = self.inputs, self.settings.missing
        columns = {role: inputs.vector(role, value) for role, value in roles.items()}
        columns |= read_sampling_columns(inputs, options)
        self.encoded_outcome = encode_outcome(
            columns["outcome"], inputs.frame, GAUSSIAN.name, options.get("event"), RowSums()
        )
        self.remarks = self.encoded_outcome.remarks
        self._dropped = Counter[str]()
        self.lost_cells: list[Cell] = []
        self.unbalanced_remedy = ""
        self._read_units(columns)
        covariate_blocks, raw_inputs = read_regressor_arguments(options, {}, inputs, missing)
        covariate_values = [block.array if block.frame is None else block.frame for block in covariate_blocks.values()]
        covariate_values += [raw_input.values for raw_input in raw_inputs.values()]
        self.has_covariates = len(covariate_values) > 1 or covariate_values[0].shape[1] > 0
        if options.get("features") is not None and not self.has_covariates:
            raise DataError("There are features, and no covariates to make them from. Name some in covariates=.")
        self._covariate_gaps = CovariateGaps(covariate_blocks.values(), self.rows, self.period_names, missing)
        self._is_complete = complete_rows(covariate_blocks, raw_inputs, missing, len(inputs.index))
        self._keep_units(self._choose_units())
        self._changes = self._find_changes(covariate_values)

    def _find_changes(self, covariate_values: list[Any]) -> np.ndarray:
        """Return a mask `(periods − 1, units)` of where an untreated unit's covariates or sample weight change."""
        # A period in which a unit has no row repeats the unit's previous row, or else its first.
        rows = pd.DataFrame(self.rows.T).where(self.rows.T >= 0).ffill().bfill().to_numpy(np.int64)
        untreated = np.arange(1, len(rows))[:, None] < self.start
        covariate_changes = changes_between_periods(dict(enumerate(covariate_values)), rows) & untreated
        weight_changes = (np.diff(self._row_weight[rows], axis=0) != 0) & untreated
        if covariate_changes.any():
            self.remarks.append(
                "Covariates come from each cell's earlier period. The covariates' changes are not adjusted for."
            )
        if weight_changes.any():
            self.remarks.append("Sample weights come from each cell's earlier period.")
        return np.asarray(covariate_changes | weight_changes)

    def _read_units(self, columns: Mapping[str, pd.Series]) -> None:
        """Arrange the rows by unit and period, and read each unit's start, cluster and sample weight."""
        layout = PanelLayout(columns["unit"], columns["time"])
        self.units, self.rows = layout.units, layout.rows
        self.period_names, self.evenly_spaced = layout.periods.names, layout.periods.evenly_spaced
        column = columns["treatment" if "treatment" in columns else "first_treated"]
        n_periods = len(self.period_names)
        if "treatment" in columns:
            start = layout.first_treated_periods(column)
            self.starts_inside_period = np.zeros(len(start), dtype=bool)
        else:  # Every way of coding "never treated" becomes NEVER.
            start_periods, is_inside = layout.periods.first_treated_periods(column)
            self.starts_inside_period = is_inside[layout.rows.max(1)]
            start = layout.value_per_unit(
                column,
                np.where(start_periods > n_periods - 1 + self.comparison_options.anticipation, NEVER, start_periods),
            )
        self.treatment_name = column.name
        self.n_anticipating = int(((start > n_periods - 1) & (start != NEVER)).sum())
        self.start = np.where(start > n_periods - 1, NEVER, np.ceil(start)).astype(np.int64)
        if n_moved := int(((start < self.start) & (self.start != NEVER)).sum()):
            self.remarks.append(
                f"For {n_moved:,} units the start lies between two periods, and was moved to the later one."
            )
        self._survey_strata = None
        if "strata" in columns:
            layout.value_per_unit(columns["strata"])  # Raises unless each unit stays in one stratum.
            self._survey_strata = SurveyStrata.read(columns["strata"], columns.get("clusters", columns["unit"]))
        self.clustered = "clusters" in columns
        self.clusters = layout.value_per_unit(columns["clusters"]) if self.clustered else np.arange(len(start))
        weights = columns.get("sample_weights")
        self._row_weight = np.ones(len(column)) if weights is None else read_sample_weights(weights)
        weight_by_period = np.where(self.rows >= 0, self._row_weight[self.rows], 0)
        # The treatment may affect the later weights, so those count only for a unit that has no earlier one.
        earlier = weight_by_period * (np.arange(n_periods) < self.start[:, None])
        counted = np.where(earlier.any(1, keepdims=True), earlier, weight_by_period)
        self.weight = counted.sum(1) / np.count_nonzero(counted, axis=1).clip(min=1)
        self.observed = (weight_by_period > 0) & ~np.isnan(self.encoded_outcome.values[self.rows])
        for rule in dict.fromkeys(self.settings.penalties.values()):
            if isinstance(rule, CrossValidation) and hasattr(rule.folds, "__len__"):
                # Raises unless the fold labels are constant within each unit.
                layout.value_per_unit(self.inputs.vector("folds", rule.folds))

    def _choose_units(self) -> np.ndarray:
        """Return a boolean mask of the units that have all the data that their cells need, and set `cells`.

        The cells depend on which units are kept, so units are dropped repeatedly until nothing changes.
        """
        keep = self.weight > 0
        if not keep.all():
            self.remarks.append(f"Left out {(~keep).sum():,} {self.unit_noun}s whose sample weight is 0.")
        anticipation = self.comparison_options.anticipation
        starts_too_early = "no period before the treatment"
        if anticipation:
            starts_too_early += " and its anticipation"
        keep = self._drop_units(keep, self.start <= anticipation, starts_too_early)
        previous_keep = np.zeros(0, dtype=bool)
        remarks: list[str] = []
        while keep.any() and not np.array_equal(keep, previous_keep):
            previous_keep = keep
            start, n_periods = self._starts_and_period_count(keep)
            all_cells = self.comparison_options.cells(np.unique(start[keep])[:-1].tolist(), n_periods)
            self.cells, remarks = self._covariate_gaps.estimable_cells(all_cells, self.comparison_options.anticipation)
            keep = self._drop_unusable_units(keep, start, n_periods)
        self.remarks += remarks
        return keep

    def _drop_unusable_units(self, keep: np.ndarray, start: np.ndarray, n_periods: int) -> np.ndarray:
        """Return the mask `keep` without the units that lack data which the `cells` need in the first `n_periods`."""
        observed = self.observed[:, :n_periods]
        most_missing_period = self.period_names[observed[keep].sum(0).argmin()]
        usable = self._drop_units(
            keep, ~observed.all(1), f"a missing period or outcome (most often in {most_missing_period})"
        )
        if not self._is_complete.all():
            is_lacking = self._covariates_needed(start) & ~self._is_complete[self.rows] & usable[:, None]
            reason = f"a missing covariate{self._covariate_gaps.describe_commonest(is_lacking)}"
            usable = self._drop_units(usable, is_lacking.any(1), reason)
        if (keep & ~usable).any():
            self.unbalanced_remedy = (
                "With unbalanced='pairs', each cell uses every unit that is seen in its two periods."
            )
        return usable

    def _starts_and_period_count(self, keep: np.ndarray) -> tuple[np.ndarray, int]:
        """Return each unit's start, with the latest cohort recoded as `NEVER`, and the number of usable periods.

        The usable periods are those before the latest cohort may anticipate its treatment.
        """
        last_start = int(self.start[keep].max())
        return np.where(self.start == last_start, NEVER, self.start), min(
            len(self.period_names), last_start - self.comparison_options.anticipation
        )

    def _drop_units(self, keep: np.ndarray, drop: np.ndarray, reason: str) -> np.ndarray:
        """Return the mask `keep` without the units in the mask `drop`, and count the dropped units under `reason`."""
        self._dropped += Counter({reason: int((keep & drop).sum())})
        return np.asarray(keep & ~drop)

    def _covariates_needed(self, start: np.ndarray) -> np.ndarray:
        """Return booleans `(units, periods)` that say whether some cell uses the unit's covariates in that period."""
        needed = np.zeros((len(self.period_names) + 1, len(self.period_names)), dtype=bool)
        for cell in self.cells:
            needed[[cell.cohort, *cell.controls[:-1], -1], cell.covariate_period] = True
        return np.asarray(needed[start.clip(max=len(self.period_names))])

    def _keep_units(self, keep: np.ndarray) -> None:
        """Keep only the units in the mask `keep` and the usable periods, and raise if too little is left."""
        last_start = self.start[keep].max() if keep.any() else NEVER
        self._dropped_cohorts = np.setdiff1d(self.start, [NEVER, *self.start[keep]]).tolist()
        if last_start != NEVER and self.comparison_options.controls == "never":
            remedy = (
                "If some units are never treated, give them a missing start. Otherwise use controls='not_yet', which "
                "takes the later cohorts as controls."
            )
            raise DataError(
                f"{self.dropped_units_text} No never-treated units are left. {remedy} {self.unbalanced_remedy}".strip()
            )
        if not keep.any() or all(cell.time < cell.cohort for cell in self.cells):
            raise DataError(
                f"{self.dropped_units_text} No cohort is left that is observed before and after its start while other "
                f"units are untreated. Check the column {self.treatment_name!r}, which says when each unit is "
                f"treated. {self.unbalanced_remedy or self.lost_cells_text}".strip()
            )
        start, n_periods = self._starts_and_period_count(keep)
        self.units, self.rows, self.start = self.units[keep], self.rows[keep, :n_periods], start[keep]
        self.weight, self.clusters = self.weight[keep], self.clusters[keep]
        self.observed = self.observed[keep, :n_periods]
        self.starts_inside_period = self.starts_inside_period[keep]
        if last_start != NEVER:
            self.remarks.append(
                f"No unit is never treated, so cohort {self.period_names[last_start]} is only a control, and the "
                f"periods from {self.period_names[n_periods]} on are left out."
            )
        if len(self.cluster_weights(NEVER)) < 2:
            raise DataError(
                f"The last periods have one {'cluster' if self.clustered else 'unit'} as their controls, so the "
                "controls' variance can't be estimated. Drop its rows, and use controls='not_yet' to take a later "
                "cohort as the controls."
            )
        description = f"The influence of {len(self.units):,} units on {len(self.cells):,} cells"
        require_memory(
            BYTES_PER_PANEL_ENTRY * len(self.units) * len(self.cells),
            torch.device("cpu"),
            description,
            "Use fewer periods.",
        )

    @property
    def dropped_units_text(self) -> str:
        """Text that counts the dropped units by reason and names any lost cohort, or "" if no unit was dropped."""
        reasons = ", and ".join(
            f"{pluralize(count, self.unit_noun)} with {reason}" for reason, count in self._dropped.items()
        )
        cohorts = abbreviated_list([f"cohort {self.period_names[start]}" for start in self._dropped_cohorts])
        lost = f" Nothing is left of {cohorts}." if cohorts else ""
        return f"Dropped {reasons}.{lost}" if reasons else ""

    @property
    def lost_cells_text(self) -> str:
        """A sentence that names the `lost_cells` and says why they were lost, or an empty string if there are none."""
        names = self.period_names
        cells = [f"cohort {names[g]} in {names[t]} against {names[base]}" for g, t, base, _ in self.lost_cells]
        text = f"Too few {self.unit_noun}s of the cohort or of its controls are seen in both periods for"
        clusters = " The controls must come from two clusters or more." if self.clustered else ""
        return f"{text} {abbreviated_list(cells)}.{clusters}" if cells else ""

    def sampling(self, like: torch.Tensor) -> Sampling:
        """Return the units' sample weights, clusters and strata, with the device and dtype of a tensor."""
        clusters = index_tensor(self.clusters, like.device) if self.clustered else None
        strata = self._survey_strata and self._survey_strata.take(self.rows.max(1))
        return Sampling.from_weights(from_host(like, self.weight)[0], clusters, RowSums(), strata)

    def describe_cells(self, cells: list[Cell]) -> str:
        """Return the words that open an error about the cells of one comparison."""
        return f"In cohort {self.period_names[cells[0].cohort]}"

    def cohort_shares(self, cell: Cell) -> np.ndarray:
        """Return each unit's share `(units,)` of the cohort's weight in a cell, which is 0 outside the cohort."""
        units, weights = self.cell_units(cell), np.zeros(len(self.start))
        weights[units] = self._row_weight[self._cell_rows(cell, units)] * (self.start[units] == cell.cohort)
        return weights / weights.sum()

    def _cell_rows(self, cell: Cell, units: np.ndarray) -> np.ndarray:
        """Return the positions in the data of the rows that give a cell's `units` their covariates and weights."""
        return self.rows[units, cell.covariate_period]

    def cluster_weights(self, start: int) -> np.ndarray:
        """Return the total sample weight of each cluster (or unit) in the cohort with this start."""
        totals = np.bincount(self.clusters[self.start == start], self.weight[self.start == start])
        return totals[totals > 0]

    def cell_units(self, cell: Cell) -> np.ndarray:
        """Return the positions of a cell's units: those of its cohort and of its controls."""
        return np.flatnonzero(np.isin(self.start, [cell.cohort, *cell.controls]))

    def comparisons(self) -> list[list[Cell]]:
        """Group the cells that can share their weights: those with the same units, covariates and sample weights."""
        changes_by_cohort = {
            cohort: np.asarray(self._changes[:, self.start == cohort].any(1))
            for cohort in np.unique(self.start).tolist()
        }
        groups: dict[tuple[Any, ...], list[Cell]] = {}
        for cell in self.cells:
            n_changes = np.any(
                [changes_by_cohort[start][: cell.covariate_period] for start in (cell.cohort, *cell.controls)], axis=0
            ).sum()
            groups.setdefault((cell.cohort, cell.controls, n_changes, self._units_key(cell)), []).append(cell)
        return list(groups.values())

    def _units_key(self, cell: Cell) -> Hashable:
        """Return a value that differs between two cells of the same cohorts if the cells have different units."""
        return None

    def responses(self, cells: list[Cell], units: np.ndarray) -> np.ndarray:
        """Return the change in outcome `(units, cells)` from each cell's base period to its time."""
        outcome = self.encoded_outcome.values[self.rows[units]]
        return np.asarray(outcome.take([c.time for c in cells], 1) - outcome.take([c.base for c in cells], 1))

    def treatment_for_cell(self, cell: Cell, time: Any) -> tuple[pd.Series, Subgroup]:
        """Return a column for the data that sorts a cell's rows into arms, and the rows that form the cell's study.

        The last arm is the one that the others are weighted to resemble.
        """
        units, index = self.cell_units(cell), self.inputs.index
        rows = self._cell_rows(cell, units)
        codes = np.zeros(len(index), dtype=np.int8)
        arms, codes[rows] = self._arms(cell, units)
        treatment = pd.Series(pd.Categorical.from_codes(codes, arms, ordered=True), index, name=self.treatment_name)
        return treatment, Subgroup(time, rows, arms, None)

    def _arms(self, cell: Cell, units: np.ndarray) -> tuple[list[str], np.ndarray]:
        """Return the labels of a cell's arms, which are its controls and its cohort, and the arm of each of `units`."""
        return [CONTROLS, self.period_names[cell.cohort]], self.start[units] == cell.cohort
