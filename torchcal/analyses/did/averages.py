"""Joins the comparisons' cells, and averages the cells as `DidFit.att` asks."""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.analyses.did.comparison import Comparison
from torchcal.checks.panel import small_cohorts
from torchcal.errors import DataError
from torchcal.estimates.cohorts import CellEffects
from torchcal.estimates.combining import influence_on_all_units
from torchcal.estimates.estimates import Estimates, describe_estimand
from torchcal.study.panel import Panel


def join_cells(panel: Panel, comparisons: list[Comparison]) -> CellEffects:
    """Join the comparisons' cells in the panel's order, and adjust the variance of small cohorts."""
    # Each cell's comparison, and the cell's position among that comparison's cells.
    sources = {cell: (comparison, j) for comparison in comparisons for j, cell in enumerate(comparison.cells)}
    positions = {cell: position for position, cell in enumerate(sources)}
    order = [positions[cell] for cell in panel.cells]
    results = [comparison.effects for comparison in comparisons]
    terms = [term for result in results for term in result.terms]
    estimate = torch.cat([result.estimate for result in results])[order]
    sampling = panel.sampling(estimate)
    influence = influence_on_all_units(results, [comparison.units for comparison in comparisons], sampling)
    cohort, time = np.array([cell[:2] for cell in panel.cells]).T
    cells = CellEffects(
        tuple(terms[j] for j in order),
        estimate,
        influence[:, order],
        sampling,
        panel.encoded_outcome.info.name,
        cohort,
        time,
        torch.from_numpy(panel.start).to(influence.device),
        small_sample_intervals=panel.settings.variance != "plugin",
        sizes=np.array([sources[cell][0].size for cell in panel.cells]),
    )
    small_starts = sorted(small_cohorts(panel).keys() & set(cohort.tolist()))
    if not (cells.small_sample_intervals and small_starts):
        return cells

    def shares_and_residuals() -> Iterator[tuple[int, Tensor, Tensor]]:
        for start in small_starts:
            cohort_cells = [cell for cell in panel.cells if cell.cohort == start]
            residuals = estimate.new_full((sampling.n, len(cohort_cells)), torch.nan)
            for column, (comparison, j) in zip(residuals.T, map(sources.__getitem__, cohort_cells), strict=True):
                column[cells.start.new_tensor(comparison.residual_units)] = comparison.residuals[:, j]
            yield start, estimate.new_tensor(np.column_stack([*map(panel.cohort_shares, cohort_cells)])), residuals

    return cells.adjust_for_small_cohorts(shares_and_residuals())


def average_cells(cells: CellEffects, by: str | None, window: Any, overall: bool, periods: list[str]) -> Estimates:
    """Return the averages of `DidFit.att`, whose arguments these are. `periods` has the periods' labels."""
    if overall and by == "cell":
        raise DataError("overall=True needs by='event', 'cohort' or 'time'. For the average of the cells, call att().")
    event_time = cells.time - cells.cohort
    included = _in_window(event_time, window, after_start=overall or by not in ("event", "cell"))
    if by == "cell":
        return cells.each_cell(included)
    if by is None:
        averages = cells.averages(included[None], ["ATT"])
    else:
        keys = {"event": event_time, "cohort": cells.cohort, "time": cells.time}[by]
        levels = np.unique(keys[included])
        cell_sets = (keys == levels[:, None]) & included
        if overall and by == "cohort":  # A cohort counts by its size alone, however many cells it has.
            averages = cells.averages((cell_sets / cell_sets.sum(1, keepdims=True)).sum(0, keepdims=True), ["ATT"])
        else:
            averages = cells.averages(cell_sets, [str(level) if by == "event" else periods[level] for level in levels])
            averages = averages.contrast(np.full(len(levels), 1 / len(levels)), ["ATT"]) if overall else averages
        averages = describe_estimand(averages, grouping=by)
    return averages if window is None else describe_estimand(averages, window=f"{window[0]:g} to {window[1]:g}")


def _in_window(event_time: np.ndarray, window: Any, *, after_start: bool) -> np.ndarray:
    """Return a mask of the cells in a user's `window`, which with `after_start` must also be at or after the start."""
    is_eligible = event_time >= 0 if after_start else np.ones(len(event_time), dtype=bool)
    if window is None:
        return is_eligible
    if not isinstance(window, tuple | list) or len(window) != 2 or not all(isinstance(end, Real) for end in window):
        raise DataError(f"window={window!r} must be the first and the last period since the start, such as (0, 2).")
    included = is_eligible & (window[0] <= event_time) & (event_time <= window[1])
    if not included.any():
        kind = "cell at or after the start" if after_start else "cell"
        raise DataError(
            f"window={window!r} has no {kind}. Such cells lie from {event_time[is_eligible].min()} to "
            f"{event_time[is_eligible].max()} periods since the start, and a base period has none. Give a window in "
            "that range, with its first period first."
        )
    return np.asarray(included)
