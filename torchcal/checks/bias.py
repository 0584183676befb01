"""Judges whether a fit lacks terms that matter."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np
import pandas as pd
import torch

from torchcal.arms.weighting import Weighting
from torchcal.checks.misfit import LARGE_SHIFT, EstimateCheck, Finding, Misfit, check_weights
from torchcal.checks.probes import Checked, Examinee, Probe
from torchcal.checks.wild import Wild
from torchcal.errors import BiasWarning, Concern, TorchcalWarning
from torchcal.estimates.estimates import mean_estimates
from torchcal.estimates.sampling import Sampling
from torchcal.inference.models import Model
from torchcal.learners.search.settings import Search
from torchcal.runtime.signals import raise_interruption
from torchcal.study.strata import Strata
from torchcal.study.study import Study

Found = TypeVar("Found")
# With no outcome, the usual bound on a standardized difference.
_LARGE_IMBALANCE = 0.1
_TERMS_NAMED = 3
# The share of its strictness that a remedy offers to a search which left terms out.
_LOOSER = 0.7
# Regressions that have spent this share of the rows leave residuals that show next to nothing. Their shrinkage then
# matters if the arms' predictions differ by so many standard errors. Chosen on the smooth score's tuning designs.
_SATURATED, _APART = 0.6, 3.0
_LOST_BY_MAP = (
    " The map may have lost what is in its inputs, which a search doesn't see: add those, or summaries of them, to the "
    "covariates first, or use another map."
)


def check(
    study: Study, weighting: Weighting, examinees: Callable[[], Iterable[Examinee]]
) -> tuple[list[Concern], Misfit | None]:
    """The check's warnings and its table."""

    def run() -> tuple[list[Concern], Misfit]:
        finding, examinee = worst(study, weighting, examinees())
        return bias_concerns(study, finding) or saturation_concerns(study, weighting, *examinee), finding.misfit

    return attempt(run)


def worst(study: Study, weighting: Weighting, examinees: Iterable[Examinee]) -> tuple[Finding, Examinee]:
    """The largest finding among a fit's responses, and whose it is."""
    found = ((examine(study, weighting, *examinee), examinee) for examinee in examinees)
    return max(found, key=lambda pair: pair[0].size)


def attempt(step: Callable[[], tuple[list[Concern], Found]]) -> tuple[list[Concern], Found | None]:
    """Run a step of the check. It is an extra, so its failure must not cost the caller a finished fit."""
    try:
        return step()
    except Exception as error:
        raise_interruption(error)
        return [unchecked(error)], None


def examine(study: Study, weighting: Weighting, probe: Probe | None, regressions: list[Model]) -> Finding:
    """What the check finds for the estimate that is furthest off. Those of the fit's own population come first."""
    with study.sums.together():
        if probe is None:
            return check_weights(study, weighting)
        spent = min(_spent(study, regressions), _SATURATED)
        findings = EstimateCheck(study, weighting, probe, spent).findings() if probe.checked else []
    population = study.strata.population
    own = [f for f, estimand in zip(findings, probe.checked, strict=True) if estimand.population == population]
    nothing = Finding(Misfit("", [], np.zeros(0), np.zeros(0)), np.nan)
    first, overall = (max(group, key=lambda f: f.size, default=nothing) for group in (own, findings))
    return overall if first.size < LARGE_SHIFT <= overall.size else first


def _spent(study: Study, regressions: list[Model]) -> float:
    """The share of the weighted arms' rows that the outcome models and their scores spent as degrees of freedom."""
    own = sum(len(model.support) for model in regressions if model.identity.stage == "outcome")
    return min(own / sum(study.strata.counts[t] for t in study.strata.weighted) + study.spent("outcome"), 1)


def bias_concerns(study: Study, finding: Finding) -> list[Concern]:
    """The warning that a finding calls for, if any."""
    if finding.misfit.estimate and finding.size < LARGE_SHIFT:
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
        return [_wild_concern(study.strata, study.whole.rows, opening, wild)]
    if abs(finding.dense) >= abs(shift) / 2:
        text = f"{opening} It is spread over many columns, and none stands out."
        remedy = _dense_remedy(study.settings.search) + _LOST_BY_MAP * (study.unused is not None)
        return [Concern(BiasWarning, text, remedy)]
    leading = table.index[table["shift"] * shift > 0]
    return [Concern(BiasWarning, f"{opening} The models lack terms such as {_listed(leading)}.", _remedy(study))]


def saturation_concerns(
    study: Study, weighting: Weighting, probe: Probe | None, regressions: list[Model]
) -> list[Concern]:
    """Penalized regressions that nearly interpolate, while an estimate rests on them."""
    if probe is None or not any(model.penalty > 0 for model in regressions):
        return []
    spent, sampling = _spent(study, regressions), weighting.fitted_on(study.sampling)
    if spent < _SATURATED or not any(_are_apart(study.strata, sampling, probe, own) for own in probe.checked):
        return []
    finding = (
        f"Possible bias: the outcome models spend {spent:.0%} of the rows as degrees of freedom, and the arms "
        "differ in what they predict. What the penalty has shrunk can then be neither restored nor measured."
    )
    return [Concern(BiasWarning, finding, "Use fewer regressors, such as leading principal components, or more rows.")]


def _are_apart(strata: Strata, sampling: Sampling, probe: Probe, estimand: Checked) -> bool:
    """Whether an arm's predictions have, before weighting, another mean in its own rows than in the population."""
    inside, weight = strata.within(estimand.population.strata), sampling.weight
    arms = [t for t in strata.weighted if estimand.contrast[t] and estimand.population.others(t)]
    groups = torch.column_stack([strata.member[:, arms], inside]).to(weight)
    shares, predicted = groups / sampling.mean(groups), probe.prediction[:, arms]
    centred = predicted - sampling.mean(predicted * shares[:, :-1])
    gaps = mean_estimates([str(t) for t in arms], centred * (shares[:, -1:] - shares[:, :-1]), sampling)
    return bool((gaps.estimate.abs() > _APART * gaps.std_error).any())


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
        looser = f"search=Search(strictness={_LOOSER * study.settings.search.strictness:.2g})"
        advice = f"The search left them out. Add them as covariates, or try {looser}"
    elif len(study.parts) > 1:
        advice = "The learned map missed them. Add them as covariates, or fit with search=True too"
    else:
        advice = "Fit with search=True, or add them as covariates"
    return f"{advice}.{_LOST_BY_MAP * (study.unused is not None)} misfit() has the table."


def _dense_remedy(search: Search | None) -> str:
    if search is None or not search.smooth:
        return "Fit with search=True, for its smooth score."
    return "The search did not remove it. Use fewer regressors, or name the likely confounders in unpenalized=."


def _wild_concern(strata: Strata, order: torch.Tensor, opening: str, wild: Wild) -> Concern:
    where, mend = "", "set it to NaN and use missing='indicator'"
    if strata.population.kind == "target" and bool((strata.assigned[order][wild.rows] < 0).all()):
        where, mend = " of the target", "mend or drop those rows"  # The study has no such rows to stand for them.
    values = " or ".join(f"{value:.12g}" for value in wild.values)
    return Concern(
        BiasWarning,
        f"{opening} Column {wild.name!r} is {values} in {wild.count:,} row{'s' * (wild.count > 1)}{where}, and "
        f"otherwise between {wild.bulk[0]:.6g} and {wild.bulk[1]:.6g}, so those few rule its balance and its slope.",
        f"If that is a code for 'unknown', {mend}. If it is real, transform the column.",
    )
