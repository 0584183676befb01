"""Judges whether a fit lacks terms that matter."""

import numpy as np
import pandas as pd

from torchcal.checks.misfit import LARGE_SHIFT, EstimateCheck, Finding, Misfit, check_weights
from torchcal.checks.probes import Probe
from torchcal.checks.wild import Wild
from torchcal.errors import BiasWarning, Concern, TorchcalWarning
from torchcal.inference.weighting import Weighting
from torchcal.study.study import Study

# With no outcome, the usual bound on a standardized difference.
_LARGE_IMBALANCE = 0.1
_TERMS_NAMED = 3


def examine(study: Study, weighting: Weighting, probe: Probe | None) -> Finding:
    """What the check finds for the estimate that is furthest off. Those of the fit's own population come first."""
    with study.sums.together():
        if probe is None:
            return check_weights(study, weighting)
        findings = EstimateCheck(study, weighting, probe).findings() if probe.checked else []
    own = [f for f, estimand in zip(findings, probe.checked, strict=True) if estimand.population == study.population]
    nothing = Finding(Misfit("", [], np.zeros(0), np.zeros(0)), np.nan)
    first, overall = (max(group, key=_size, default=nothing) for group in (own, findings))
    return overall if _size(first) < LARGE_SHIFT <= _size(overall) else first


def _size(finding: Finding) -> float:
    return max(abs(shift) for shift in [finding.misfit.total, *(due for _, due in finding.wild)])


def bias_concerns(study: Study, finding: Finding) -> list[Concern]:
    """The warning that a finding calls for, if any."""
    if finding.misfit.estimate and _size(finding) < LARGE_SHIFT:
        return []
    table = finding.misfit.tidy()
    if not finding.misfit.estimate:
        large = table[table.imbalance.abs() >= _LARGE_IMBALANCE]
        if large.empty:
            return []
        text = f"the weighted arms are still up to {large.imbalance.abs().max():.2f} standard deviations off"
        return [Concern(BiasWarning, f"Probable bias: {text} on terms such as {_listed(large.index)}.", _remedy(study))]
    wild, due = max(finding.wild, key=lambda pair: abs(pair[1]), default=(None, 0.0))
    shift = max(finding.misfit.total, due, key=abs)
    opening = (
        f"Probable bias: {finding.misfit.estimate} is too {'low' if shift > 0 else 'high'} by about "
        f"{abs(shift) * finding.error:,.{_decimals(shift * finding.error)}f}, or {abs(shift):.1f} standard errors."
    )
    if wild is not None and abs(due) >= min(abs(shift) / 2, LARGE_SHIFT):
        return [_wild_concern(opening, wild)]
    leading = table.index[table["shift"] * shift > 0]
    return [Concern(BiasWarning, f"{opening} The models lack terms such as {_listed(leading)}.", _remedy(study))]


def unchecked(error: Exception) -> Concern:
    """Say that the check failed. The fit stands without it."""
    text = f"The check for missing terms could not run ({type(error).__name__}: {error}), so nothing was checked."
    return Concern(TorchcalWarning, f"{text} The estimates are not affected.", "search=False turns the check off.")


def _decimals(value: float) -> int:
    """How many places show two digits."""
    return max(0, 1 - int(np.floor(np.log10(abs(value)))))


def _listed(terms: pd.Index) -> str:
    return ", ".join(map(repr, terms[:_TERMS_NAMED]))


def _remedy(study: Study) -> str:
    if study.settings.search is not None:
        advice = "The search left them out. Add them as covariates, or try search=Search(strictness=0.7)"
    elif len(study.parts) > 1:
        advice = "The learned map missed them. Add them as covariates, or fit with search=True too"
    else:
        advice = "Fit with search=True, or add them as covariates"
    return f"{advice}. misfit() has the table."


def _wild_concern(opening: str, wild: Wild) -> Concern:
    values = " or ".join(f"{value:.12g}" for value in wild.values)
    return Concern(
        BiasWarning,
        f"{opening} Column {wild.name!r} is {values} in {wild.count:,} row{'s' * (wild.count > 1)}, and otherwise "
        f"between {wild.bulk[0]:.6g} and {wild.bulk[1]:.6g}, so those few rule its balance and its slope.",
        "If that is a code for 'unknown', set it to NaN and use missing='indicator'. If it is real, transform the "
        "column.",
    )
