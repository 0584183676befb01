"""Checks a difference-in-differences panel, and merges the warnings of its many fits into a few."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.checks.codes import code_concerns
from torchcal.checks.inputs import MIN_CLUSTERS_FOR_T, MIN_CLUSTERS_PER_ARM, outcome_encoding_concerns
from torchcal.checks.misfit import BiasFinding, MisfitTable
from torchcal.data.frames.inputs import to_numpy
from torchcal.data.frames.periods import NEVER
from torchcal.errors import BiasWarning, Concern, TorchcalWarning, abbreviated_list, pluralize
from torchcal.estimates.cohorts import CellEffects
from torchcal.estimates.sampling import effective_number
from torchcal.estimates.testing import JointTest, describe_test
from torchcal.runtime.sums import RowSums
from torchcal.study.panel import Panel
from torchcal.study.unbalanced import CrossSections, UnbalancedPanel

Item = TypeVar("Item")
# Decides a warning: a standard error of at most this share of the largest one is taken as 0, since it is only rounding
# error. A cohort-period cell with no standard error gets a warning, and the test of pre-trends omits such a period.
_MIN_RELATIVE_STD_ERROR = 1e-9
# Decides a warning: the outcome is searched for codes such as 99 only if its minimum or maximum has at most this many
# decimals. Most measured quantities have more, which saves the search.
_MAX_CODE_DECIMALS = 2
# Decides a warning: `fit_did` warns if its test of parallel trends before the treatment has a p-value below this, which
# is then the share of sound fits that get the warning.
_PRE_TREND_LEVEL = 0.01
# Decides a warning: cross-sections look like a panel if some column has at least this many rows for each of its values,
# and never two in one period.
_MIN_ROWS_PER_IDENTIFIER = 1.5
# The text and the remedy of the warning about small cohorts, for each value of the `variance` option.
_SMALL_COHORT_MESSAGES = {
    "adjusted": (
        "Cohorts with {}. These cohorts are too small to estimate their own variance, so the controls' variance is "
        "used as a lower bound. A small cohort's intervals are too narrow if its outcomes vary far more than the "
        "controls' outcomes.",
        "Rely on the overall effect more than on the effects in these cohorts.",
    ),
    "plugin": (
        "Intervals are too narrow, and pre_trends() rejects too often, for cohorts with {}.",
        "variance='adjusted' allows for their size.",
    ),
}


def is_small_cohort(panel: Panel, start: int) -> bool:
    """Whether the cohort that starts in a period has too few units or clusters to estimate its own variance."""
    return round(effective_number(panel.cluster_weights(start))) < MIN_CLUSTERS_PER_ARM


def small_cohorts(panel: Panel) -> dict[int, str]:
    """The cohorts that are too small to estimate their own variance, as a map from first treated period to size.

    Each size is text for a message. The never-treated units may be included, under the key `NEVER`.
    """
    sizes = {}
    for start in np.unique(panel.start).tolist():
        if is_small_cohort(panel, start):
            weights = panel.cluster_weights(start)
            sizes[start] = f"{len(weights):,}"
            if len(weights) >= MIN_CLUSTERS_PER_ARM:
                sizes[start] += f", so unequal in weight that their effective number is {effective_number(weights):.0f}"
    return sizes


def panel_concerns(panel: Panel, cells: CellEffects) -> list[Concern]:
    """Warn of problems in a panel's data, and in the effects of its cells."""
    concerns = []
    if panel.dropped_units_text:
        remedy = f"The estimates are for the other {panel.unit_noun}s. {panel.unbalanced_remedy}".rstrip()
        concerns.append(Concern(TorchcalWarning, "units_dropped", panel.dropped_units_text, remedy))
    if panel.lost_cells:
        concerns.append(_lost_cells_concern(panel))
    if isinstance(panel, CrossSections) and not panel.clustered:
        concerns += _forgotten_unit_concerns(panel)
    if not panel.evenly_spaced:
        text = "The periods are unevenly spaced, but event time counts each period as one step, whatever its length."
        remedy = "Look for a missing period, or give the periods as dates."
        concerns.append(Concern(TorchcalWarning, "uneven_periods", text, remedy))
    if panel.n_anticipating:
        text = (
            f"{panel.n_anticipating:,} of the units that count as never treated start treatment so soon after the last "
            "period that they already anticipate it. Using them as controls biases the effects in the last periods."
        )
        concerns.append(Concern(TorchcalWarning, "anticipating_controls", text, "Drop those units, or those periods."))
    if panel.starts_inside_period.any():
        concerns.append(_partly_treated_concern(panel))
    sizes = small_cohorts(panel)
    noun = "clusters" if panel.clustered else f"{panel.unit_noun}s"
    never_treated_size = sizes.pop(NEVER, None)
    allows_for_size = (
        panel.settings.small_sample_intervals
        and round(effective_number(panel.cluster_weights(NEVER))) >= MIN_CLUSTERS_FOR_T
    )
    # With clusters, each cohort's fit checks those of its controls.
    if never_treated_size and not panel.clustered and not allows_for_size:
        text = (
            f"Few units ({never_treated_size}) are controls throughout, so intervals may be too narrow. Treat the "
            "intervals and p-values as approximate."
        )
        concerns.append(Concern(TorchcalWarning, "few_controls", text))
    if listing := ", ".join(f"cohort {panel.period_names[start]} (size {size})" for start, size in sizes.items()):
        text, remedy = _SMALL_COHORT_MESSAGES[panel.settings.variance]
        where = " in some period" if isinstance(panel, UnbalancedPanel) else ""
        text = text.format(f"fewer than {MIN_CLUSTERS_PER_ARM} {noun}{where}: {listing}")
        concerns.append(Concern(TorchcalWarning, "small_cohorts", text, remedy))
    if constant_cells := [repr(cells.terms[j]) for j in np.flatnonzero(~has_std_error(cells.rough_std_errors()))]:
        text = (
            f"In the cohort-period cells {abbreviated_list(constant_cells)}, the change in the outcome doesn't vary "
            "between units, so those effects have no standard error."
        )
        remedy = "pre_trends() leaves out any period that has none."
        concerns.append(Concern(TorchcalWarning, "constant_changes", text, remedy))
    return concerns


def _lost_cells_concern(panel: Panel) -> Concern:
    """The warning that some cells were left out, because their cohort or their controls are not seen."""
    text = f"Left out {pluralize(len(panel.lost_cells), 'cohort-period cell')}. {panel.lost_cells_text}"
    remedy = "The averages are over the other cells, which att('cell') lists."
    return Concern(TorchcalWarning, "cells_left_out", text, remedy)


def _forgotten_unit_concerns(panel: CrossSections) -> list[Concern]:
    """Warn if a column of the data looks like the labels of units that are followed over time."""
    frame, rows = panel.inputs.frame, panel.rows.max(1)
    columns = [] if frame is None else [item for item in frame.items() if not panel.inputs.role_of(item[0])]
    # Whole numbers and text are tried first, since a covariate that is constant within a unit also identifies it.
    for name, column in sorted(columns, key=lambda item: item[1].dtype.kind == "f"):
        with suppress(TypeError):  # A column may hold values that can't be labels, such as lists.
            if _are_unit_labels(pd.factorize(column.iloc[rows], use_na_sentinel=False)[0], panel):
                text = (
                    f"The rows look like a panel, with at most one row in each period for each value of {name!r}. They "
                    "were taken as independent rows of repeated cross-sections, so the standard errors may be far off."
                )
                remedy = "If the same units are followed over time, pass their labels as unit=, or as clusters=."
                return [Concern(TorchcalWarning, "rows_look_like_a_panel", text, remedy)]
    return []


def _are_unit_labels(codes: np.ndarray, panel: CrossSections) -> bool:
    """Whether each of the rows' `codes` has one start and at most one row a period, and most have several rows."""
    n_labels = codes.max() + 1
    if not len(codes) / panel.rows.shape[1] <= n_labels <= len(codes) / _MIN_ROWS_PER_IDENTIFIER:
        return False
    table = pd.DataFrame({"unit": codes, "period": panel.rows.argmax(1), "start": panel.start})
    return not table.duplicated(["unit", "period"]).any() and (~table.duplicated(["unit", "start"])).sum() == n_labels


def pre_trend_concerns(panel: Panel, test: JointTest) -> list[Concern]:
    """Warn if the test of parallel trends before the treatment rejects them.

    Under the plug-in variance, small cohorts make the test reject most sound fits, which another warning says.
    """
    if not test.p_value < _PRE_TREND_LEVEL or (panel.settings.variance == "plugin" and small_cohorts(panel)):
        return []
    text = (
        f"The cohorts and their controls did not have parallel trends before the treatment: {describe_test(test)}. "
        "A difference in trends that continues is counted as an effect."
    )
    remedy = (
        "Look at plot(). Add the covariates that explain the trends, or use anticipation= if the treatment may have "
        "acted before its start."
    )
    return [Concern(BiasWarning, "trends_not_parallel", text, remedy)]


def _partly_treated_concern(panel: Panel) -> Concern:
    """The warning that some units start inside a period, which was taken to be untreated."""
    n_controls = (panel.starts_inside_period & (panel.start == NEVER)).sum()
    text = (
        f"For {pluralize(int(panel.starts_inside_period.sum()), 'unit')}, the start in {panel.treatment_name!r} falls "
        "inside a period, if each period is labelled by its beginning. The treatment was taken to start in the next "
        "period, so the base period may already be affected, which makes the effects too small."
    )
    if n_controls:
        text += f" {n_controls:,} of those units count as never treated, and so are controls."
    remedy = (
        "Set each start to the label of the period that it falls in, so that the period counts as treated. If the "
        "outcomes were measured before those starts, set each start to the next period's label."
    )
    return Concern(TorchcalWarning, "start_inside_period", text, remedy)


def has_std_error(std_errors: Tensor) -> np.ndarray:
    """Whether each standard error is more than rounding error, relative to the largest."""
    return to_numpy(std_errors > _MIN_RELATIVE_STD_ERROR * std_errors.max())


def panel_outcome_concerns(panel: Panel, options: Mapping[str, Any]) -> list[Concern]:
    """Warn of a misread outcome or of codes in it. The fits see only changes over time, which would hide the codes."""
    concerns = outcome_encoding_concerns(panel.encoded_outcome, options, RowSums())
    values = panel.encoded_outcome.values[panel.rows[panel.observed]]
    extremes = np.array([values.min(), values.max()])
    rounded = extremes.round(_MAX_CODE_DECIMALS)
    if panel.settings.family == "auto" and np.isclose(extremes, rounded, atol=0, rtol=1e-7).any():
        concerns += code_concerns(panel.encoded_outcome.info.name, torch.from_numpy(values), len(values), RowSums())
    return concerns


def format_cohorts(names: Sequence[str], max_names: int = 5) -> str:
    """Some cohorts for a message, such as "cohorts 3, 4"."""
    noun = "cohorts" if len(names) > 1 else "cohort"
    return f"{noun} {abbreviated_list(names, max_names)}"


def merge_by_topic(
    fits: Sequence[tuple[str, list[Item]]], topic_of: Callable[[Item], Hashable]
) -> Iterator[tuple[str, Item]]:
    """Merge the concerns or remarks of the cohorts' `fits`, so that each topic is reported once.

    For each topic, yields the items of the first fit that has any. Each comes with a prefix that names the cohorts with
    that topic, or with an empty prefix if every fit has the same item.
    """
    first_items: dict[Hashable, list[Item]] = {}
    cohorts: dict[Hashable, dict[str, None]] = {}
    for cohort, items in fits:
        for item in items:
            first_items.setdefault(topic_of(item), items)
            cohorts.setdefault(topic_of(item), {})[cohort] = None
    for topic, (name, *others) in cohorts.items():
        prefix = f"In cohort {name} (and in {format_cohorts(others)}): " if others else f"In cohort {name}: "
        for item in dict.fromkeys(item for item in first_items[topic] if topic_of(item) == topic):
            yield "" if all(item in items for _, items in fits) else prefix, item


def combine_findings(findings: Sequence[tuple[float, BiasFinding]], std_error: float) -> BiasFinding:
    """Combine weighted findings of the bias check into one for the weighted sum, whose standard error is given."""
    scaled = [(weight * finding.std_error / std_error, finding) for weight, finding in findings]
    shifts, imbalances = defaultdict[str, float](float), defaultdict[str, float](float)
    for scale, finding in scaled:
        table = finding.misfit
        for term, imbalance, shift in zip(table.terms, table.imbalance, table.shift, strict=True):
            shifts[term] += scale * shift
            imbalances[term] = max(imbalances[term], imbalance, key=abs)
    misfit = MisfitTable(
        findings[0][1].misfit.estimate, [*shifts], np.array([*imbalances.values()]), np.array([*shifts.values()])
    )
    outliers = [(column, scale * shift) for scale, finding in scaled for column, shift in finding.outliers]
    return BiasFinding(
        misfit,
        std_error,
        outliers=[
            (column, sum(shift for other, shift in outliers if other.name == column.name)) for column, _ in outliers
        ],
        dense_shift=sum(scale * finding.dense_shift for scale, finding in scaled),
        margin=sum(scale * finding.margin for scale, finding in scaled),
    )
