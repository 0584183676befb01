"""Difference-in-differences with staggered adoption (Callaway and Sant'Anna 2021; Sant'Anna and Zhao 2020)."""

from contextlib import suppress
from dataclasses import replace
from operator import attrgetter
from typing import Any, Unpack

import pandas as pd

from torchcal.analyses.did.averages import join_cells
from torchcal.analyses.did.comparison import Comparison, fit_comparisons
from torchcal.analyses.did.equal_weights import report_equal_weights
from torchcal.analyses.did.result import DidFit
from torchcal.analyses.docstrings import document_shared_keywords
from torchcal.analyses.fit import penalty_table
from torchcal.analyses.result import entry_point
from torchcal.analyses.summaries import covariates_line
from torchcal.checks.bias import bias_concerns, try_bias_check
from torchcal.checks.misfit import MisfitTable
from torchcal.checks.panel import (
    combine_findings,
    merge_by_topic,
    panel_concerns,
    panel_outcome_concerns,
    pre_trend_concerns,
)
from torchcal.diagnostics.balance import BalanceTable
from torchcal.errors import Concern, DataError, abbreviated_list
from torchcal.estimates.survey import SurveyStrata
from torchcal.runtime.batching import run
from torchcal.study.cells import ComparisonOptions
from torchcal.study.panel import CONTROLS, Panel
from torchcal.study.prepare import describe_call
from torchcal.study.settings import Options
from torchcal.study.study import Study
from torchcal.study.support import Option, require_support
from torchcal.study.unbalanced import CrossSections, UnbalancedPanel


@document_shared_keywords(Option.FIT_DID)
@entry_point
def fit_did(
    data: Any = None,
    *,
    outcome: Any,
    unit: Any = None,
    time: Any,
    first_treated: Any = None,
    treatment: Any = None,
    controls: str = "never",
    base: str = "varying",
    anticipation: int = 0,
    unbalanced: str = "drop",
    **options: Unpack[Options],
) -> DidFit:
    """Estimate the effect of a treatment that units start at different times, by difference-in-differences.

    Once a unit starts the treatment, it must stay treated. A cohort is the set of units that start in the same period.
    Each cohort's change in the outcome is compared with the change among controls that are weighted to resemble the
    cohort. Given the covariates, the two groups must have parallel trends in the absence of treatment.

    Args:
        data: A pandas or polars data frame, with a row for each unit and period, or with repeated cross-sections.
        outcome: A column's name, or a vector.
        unit: A column's name, or a vector, with the units' labels. None is for repeated cross-sections, in which
            each period has other individuals. `first_treated` then gives the start of each row's group, such as its
            state, and the covariates adjust for changes in the groups' composition too.
        time: A column's name, or a vector, with the periods: numbers, dates, pandas periods or an ordered categorical.
        first_treated: A column's name, or a vector, with the time at which the unit's treatment starts. For a unit that
            is never treated, give a missing value, infinity, 0, or a time after the last period.
        treatment: A column's name, or a vector, that is 0 before the unit's start and 1 from then on. Give either
            `treatment` or `first_treated`.
        controls: `"never"`, to use the never-treated units as controls; or `"not_yet"`, to add the cohorts that start
            later.
        base: The period that an unaffected period is compared with: `"varying"`, the period just before it; or
            `"universal"`, the last period before the start and any anticipation. The periods of anticipation, and those
            from the start on, are always compared with the latter.
        anticipation: The number of periods before its start in which the treatment may already have an effect.
        unbalanced: What to do about units that lack some periods: `"drop"`, to drop those units with a warning; or
            `"pairs"`, to estimate each cohort's effect in each period from the units that are seen both in that period
            and in its base period.
        **options: The keywords that the fit functions share (`torchcal.Options`), such as `covariates` and `penalty`.
            Unlike the other fit functions, `fit_did` uses no covariates unless `covariates` names them. The changes are
            modelled linearly, so `family` cannot be `"binomial"` or `"poisson"`.

    Returns:
        A `DidFit`. Print it for a summary, or call `att()`, `pre_trends()` or `plot()`.

    Raises:
        DataError: If the data or an argument cannot be used, or two options cannot be combined.
        OverlapError: If no weights can balance the covariates.
        ConvergenceError: If a solver stops before it reaches the optimum.
        TypeError: If a keyword is unknown.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import torchcal as tc
        >>> rng = np.random.default_rng(0)
        >>> units = pd.DataFrame({"id": range(300), "start": rng.choice([0, 2022, 2023], 300)})  # 0: never treated
        >>> data = units.merge(pd.DataFrame({"year": range(2020, 2024)}), how="cross")
        >>> treated = (data["start"] > 0) & (data["year"] >= data["start"])
        >>> data["y"] = 2 * treated + 0.5 * (data["year"] - 2020) + rng.normal(size=len(data))
        >>> fit = tc.fit_did(data, outcome="y", unit="id", time="year", first_treated="start")
        >>> round(fit.att().estimate.item())
        2
        >>> fit.att(by="event").terms
        ('-2', '-1', '0', '1')
    """
    if (first_treated is None) == (treatment is None):
        raise DataError("Give either first_treated=, each unit's start, or treatment=, which turns from 0 to 1.")
    comparison_options = ComparisonOptions(controls, base, anticipation, unbalanced)
    if unit is None and (treatment is not None or unbalanced == "pairs"):
        raise DataError(
            "Without unit=, the rows are repeated cross-sections, which need first_treated= and have no pairs of "
            "periods. For a panel, pass unit=. Otherwise give each row its group's start, and leave out unbalanced=."
        )
    roles = {"outcome": outcome, **({} if unit is None else {"unit": unit}), "time": time}
    roles |= {"first_treated": first_treated} if treatment is None else {"treatment": treatment}
    require_support(describe_call(Option.FIT_DID, options))
    comparison_keywords: dict[str, Any] = {
        **options,
        "covariates": [] if options.get("covariates") is None else options["covariates"],
    }
    panel_class = CrossSections if unit is None else {"drop": Panel, "pairs": UnbalancedPanel}[unbalanced]
    panel = panel_class(data, roles, comparison_options, comparison_keywords)
    comparison_keywords |= {"progress": False if options.get("progress") is False else None}
    if not panel.has_covariates:
        comparison_keywords |= {"penalty": 0, "search": False}
    comparisons, study = run(fit_comparisons(roles, comparison_keywords, panel))
    fit = _with_bias_check(_assemble_fit(panel, options, comparisons), comparisons, study)
    with suppress(DataError):  # There may be no period to test.
        fit = replace(fit, _stored_concerns=pre_trend_concerns(panel, fit.pre_trends()) + fit._stored_concerns)
    return fit


def _assemble_fit(panel: Panel, options: Options, comparisons: list[Comparison]) -> DidFit:
    """Combine the comparisons' effects, balance, penalties and concerns into one `DidFit`."""
    one_per_cohort = len(comparisons) == len({comparison.cohort for comparison in comparisons})
    period_suffixes = [
        ""
        if one_per_cohort
        else f" in {abbreviated_list([panel.period_names[cell.time] for cell in comparison.cells], 3)}"
        for comparison in comparisons
    ]
    names = [
        f"{CONTROLS} for {comparison.cohort}{suffix}"
        for comparison, suffix in zip(comparisons, period_suffixes, strict=True)
    ]
    balance = BalanceTable.concatenate(
        [
            replace(c.balance, arms=[f"{arm} for {c.cohort}{suffix}" for arm in c.balance.arms])
            for c, suffix in zip(comparisons, period_suffixes, strict=True)
        ]
    )
    penalties = pd.concat(
        [penalty_table(comparison.models) for comparison in comparisons], keys=names, names=["weights"]
    )
    cells = join_cells(panel, comparisons)
    remarks = _summary_remarks(panel, comparisons, len(balance.terms), cells.sampling.strata)
    weighted_cohorts = {comparison.cohort for comparison in comparisons if not comparison.equal_weights}
    weight_concerns, weight_remarks = report_equal_weights(
        [
            (f"{c.cohort} (in some cells)" if c.cohort in weighted_cohorts else c.cohort, c.equal_weights)
            for c in comparisons
            if c.equal_weights
        ]
    )
    remarks += weight_remarks
    concerns = panel_concerns(panel, cells) + weight_concerns
    concerns += panel_outcome_concerns(panel, options)
    for prefix, concern in merge_by_topic(
        [(comparison.cohort, comparison.concerns) for comparison in comparisons], attrgetter("code")
    ):
        concerns.append(replace(concern, finding=prefix + concern.finding))
    outcome = panel.encoded_outcome.info.name
    return DidFit(
        cells,
        panel.comparison_options,
        outcome,
        panel.units,
        panel.period_names,
        balance,
        penalties,
        remarks,
        concerns,
        _weights={name: (c.units, c.weights) for name, c in zip(names, comparisons, strict=True)},
        _covariates={
            c.cohort + suffix: c.covariates
            for c, suffix in zip(comparisons, period_suffixes, strict=True)
            if c.covariates
        },
        _unit_noun=panel.unit_noun,
    )


def _summary_remarks(
    panel: Panel, comparisons: list[Comparison], n_regressors: int, strata: SurveyStrata | None
) -> list[str]:
    """Return the lines of the summary: the sizes and options, and then each kind of remark once."""
    counts = {panel.unit_noun: len(panel.units)}
    if panel.clustered:
        counts["cluster"] = len(set(panel.clusters))
    counts |= {"period": panel.rows.shape[1], "cell": len(panel.cells), "regressor": n_regressors}
    sizes = ", ".join(f"{count:,} {name}{'' if count == 1 else 's'}" for name, count in counts.items())
    if strata is not None:
        sizes += f", {strata.count_text}"
    choices = vars(panel.comparison_options) | {"method": panel.settings.method, "variance": panel.settings.variance}
    if choices["unbalanced"] == "drop":
        del choices["unbalanced"]
    covariates = dict.fromkeys(name for c in comparisons if c.covariates for name, _ in c.covariates.rows)
    # Remarks of one kind start with the same words.
    comparison_remarks = merge_by_topic(
        [(comparison.cohort, comparison.remarks) for comparison in comparisons], lambda text: tuple(text.split()[:2])
    )
    first_line = "; ".join([sizes, *(f"{key}: {value}" for key, value in choices.items())])
    return [first_line, covariates_line([*covariates]), *panel.remarks, *map("".join, comparison_remarks)]


def _with_bias_check(fit: DidFit, comparisons: list[Comparison], study: Study) -> DidFit:
    """Return the fit with the bias check of the overall ATT.

    The comparisons are checked together because each may have a small bias, all in the same direction.
    """
    total_weight = sum(comparison.aggregation_weight for comparison in comparisons)
    findings = [
        (comparison.aggregation_weight / total_weight, comparison.bias_finding)
        for comparison in comparisons
        if comparison.bias_finding and comparison.bias_finding.misfit.estimate
    ]
    if not findings:
        return fit

    def run_bias_check() -> tuple[list[Concern], MisfitTable]:
        finding = combine_findings(findings, float(fit.att().std_error))
        return bias_concerns(study, finding), finding.misfit

    concerns, misfit = try_bias_check(run_bias_check)
    return replace(fit, _stored_concerns=fit._stored_concerns + concerns, _misfit=misfit)
