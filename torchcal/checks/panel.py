"""Judges a panel, and gathers the concerns of its many fits into a few."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch

from torchcal.checks.codes import code_concerns
from torchcal.checks.inputs import FEW_CLUSTERS_IN_AN_ARM, coding_concerns
from torchcal.checks.misfit import Finding, Misfit
from torchcal.data.frames.inputs import to_numpy
from torchcal.data.frames.periods import NEVER
from torchcal.errors import Concern, TorchcalWarning, some
from torchcal.estimates.estimates import Estimates
from torchcal.runtime.sums import RowSums
from torchcal.study.panel import Panel

Item = TypeVar("Item")
_ROUNDING = 1e-9
# The warning on small cohorts, by variance.
_SMALL = {
    "adjusted": (
        "Cohorts with {}. Their intervals take them to be at least as noisy as the controls, and are too narrow if "
        "they are far noisier.",
        "",
    ),
    "plugin": (
        "Intervals are too narrow, and pre_trends() rejects too often, for cohorts with {}.",
        "variance='adjusted' allows for their size.",
    ),
}


def small_cohorts(panel: Panel) -> dict[int, str]:
    """Those whose own units say little of their variance, with their sizes in words. NEVER may be among them."""
    found = {}
    for start in np.unique(panel.start).tolist():
        masses = panel.masses(start)
        if (effective := round(masses.sum() ** 2 / np.square(masses).sum())) < FEW_CLUSTERS_IN_AN_ARM:
            uneven = len(masses) >= FEW_CLUSTERS_IN_AN_ARM
            found[start] = f"{len(masses):,}" + f", so uneven that they count as {effective}" * uneven
    return found


def panel_concerns(panel: Panel, unweighted: Sequence[str], effects: Estimates) -> list[Concern]:
    """Those of the data, and of the cells' `effects`. The cohorts that are `unweighted` kept equal weights."""
    found = [(panel.losses, "The estimates are for the other units.")] * bool(panel.losses)
    if not panel.even:
        text = "The periods are unevenly spaced, and event time counts them all alike."
        found.append((text, "Look for a missing one, or give them as dates."))
    if panel.anticipating:
        text = f"{panel.anticipating:,} of the never treated start so soon after the end that they anticipate it."
        found.append((f"{text} They bias the last periods.", "Drop those units, or those periods."))
    small, kind = small_cohorts(panel), "clusters" if panel.clustered else "units"
    if (size := small.pop(NEVER, None)) and not panel.clustered:  # Each fit judges its controls' clusters.
        found.append((f"Few units ({size}) are controls throughout, so intervals may be too narrow.", ""))
    if named := ", ".join(f"{panel.names[start]} ({size})" for start, size in small.items()):
        text, remedy = _SMALL[panel.settings.variance]
        found.append((text.format(f"fewer than {FEW_CLUSTERS_IN_AN_ARM} {kind}: {named}"), remedy))
    if unweighted:
        text = f"Too small to cross-validate weights for: {_cohorts(unweighted, len(unweighted))}."
        found.append((text, "The controls keep equal weights there, so only the outcome model adjusts."))
    if exact := [repr(effects.terms[j]) for j in np.flatnonzero(~has_error(effects))]:
        text = f"In the cells {some(exact)} the outcome's change doesn't vary, so they have no standard error."
        found.append((text, "pre_trends() leaves out any period that has none."))
    return [Concern(TorchcalWarning, *parts) for parts in found]


def has_error(estimates: Estimates) -> np.ndarray:
    """Which terms have a standard error that is more than the others' rounding."""
    errors = estimates.std_error
    return to_numpy(errors > _ROUNDING * errors.max())


def panel_outcome_concerns(panel: Panel, options: Mapping[str, Any]) -> list[Concern]:
    """Codes in the outcome, which its changes would hide."""
    found, values = coding_concerns(panel.coding, options, RowSums()), panel.coding.values[panel.rows.ravel()]
    ends = np.array([values.min(), values.max()])
    # A code is an extreme, and has few decimals. That spares most quantities a closer look.
    if panel.settings.family == "auto" and np.isclose(ends, ends.round(2), atol=0, rtol=1e-7).any():
        found += code_concerns(panel.coding.info.name, torch.from_numpy(values), len(values), RowSums())
    return found


def _cohorts(names: Sequence[str], most: int = 5) -> str:
    return f"cohort{'s' * (len(names) > 1)} {some(names, most)}"


def once(fits: Sequence[tuple[str, list[Item]]], kind: Callable[[Item], Hashable]) -> Iterator[tuple[str, Item]]:
    """The items of each kind from the first fit that has any, each after words on the cohorts that have that kind."""
    first: dict[Hashable, list[Item]] = {}
    cohorts: dict[Hashable, dict[str, None]] = {}
    for cohort, items in fits:
        for item in items:
            first.setdefault(kind(item), items)
            cohorts.setdefault(kind(item), {})[cohort] = None
    for key, (name, *others) in cohorts.items():
        where = f"In cohort {name}{f' (and in {_cohorts(others)})' if others else ''}: "
        for item in dict.fromkeys(item for item in first[key] if kind(item) == key):
            yield "" if all(item in items for _, items in fits) else where, item


def summed(findings: Sequence[tuple[float, Finding]], error: float) -> Finding:
    """What the check finds for a weighted sum of estimates, whose standard error is `error`."""
    scaled = [(weight * finding.error / error, finding) for weight, finding in findings]
    shift, imbalance = defaultdict[str, float](float), defaultdict[str, float](float)
    for scale, finding in scaled:
        for term, gap, move in zip(finding.misfit.terms, finding.misfit.imbalance, finding.misfit.shift, strict=True):
            shift[term], imbalance[term] = shift[term] + scale * move, max(imbalance[term], gap, key=abs)
    misfit = Misfit(
        findings[0][1].misfit.estimate, [*shift], np.array([*imbalance.values()]), np.array([*shift.values()])
    )
    wild = [(odd, scale * due) for scale, finding in scaled for odd, due in finding.wild]
    return Finding(
        misfit,
        error,
        wild=[(odd, sum(due for other, due in wild if other.name == odd.name)) for odd, _ in wild],
        dense=sum(scale * finding.dense for scale, finding in scaled),
        margin=sum(scale * finding.margin for scale, finding in scaled),
    )
