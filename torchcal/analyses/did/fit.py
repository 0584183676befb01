"""Difference-in-differences with staggered adoption (Callaway and Sant'Anna 2021; Sant'Anna and Zhao 2020)."""

from contextlib import suppress
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
import torch

from torchcal.analyses.did.comparison import Comparison, fit_comparisons
from torchcal.analyses.did.equal_weights import report_equal_weights
from torchcal.analyses.docstrings import document_shared_keywords
from torchcal.analyses.fit import penalty_table
from torchcal.analyses.result import Result, entry_point
from torchcal.checks.bias import bias_concerns, try_bias_check
from torchcal.checks.misfit import MisfitTable
from torchcal.checks.panel import (
    combine_findings,
    has_std_error,
    merge_by_topic,
    panel_concerns,
    panel_outcome_concerns,
    small_cohorts,
)
from torchcal.data.frames.periods import NEVER
from torchcal.diagnostics import plots
from torchcal.diagnostics.balance import Balance, BalanceTable
from torchcal.errors import Concern, DataError, abbreviated_list, require_choice
from torchcal.estimates.cohorts import CellEffects
from torchcal.estimates.combining import influence_on_union
from torchcal.estimates.estimates import Estimates, describe_estimand, select_terms
from torchcal.estimates.intervals import describe_intervals
from torchcal.estimates.survey import SurveyStrata
from torchcal.estimates.testing import JointTest, describe_test
from torchcal.runtime.batching import run
from torchcal.study.cells import ComparisonOptions
from torchcal.study.panel import CONTROLS, Panel
from torchcal.study.prepare import describe_call
from torchcal.study.settings import Options
from torchcal.study.study import Study
from torchcal.study.support import Option, require_support

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The summary's tables, by the argument of `att` that gives each.
_TABLE_CAPTIONS = {None: "Average effect on the treated", "event": "By periods since the start", "cohort": "By cohort"}


@dataclass(frozen=True, eq=False, repr=False)
class DidFit(Result, record="did fit"):
    """The result of `fit_did`, which creates it.

    A cohort is the set of units that start treatment in the same period, and a cell is one cohort in one period.
    `att()` averages the cells' effects, `pre_trends()` tests for parallel trends before treatment, and `plot()` draws
    the event study. Printing the fit gives its summary.
    """

    _cells: CellEffects
    _comparison_options: ComparisonOptions
    _outcome: str
    _units: pd.Index
    _periods: list[str]
    _balance: BalanceTable
    _penalties: pd.DataFrame
    _remarks: list[str]
    _stored_concerns: list[Concern]
    _misfit: MisfitTable | None = None

    @property
    def index(self) -> pd.Index:
        """The labels of the units that the fit used, in the order of the influence values."""
        return self._units

    def att(self, by: str | None = None) -> Estimates:
        """Estimate the average effect on the treated, overall or by cohort, period or time since the start.

        The effects of the cohort-period cells are averaged with weights proportional to the cohorts' sizes.

        Args:
            by: None, for one average of all the cells at or after their cohort's start; `"cohort"` or `"time"`, to
                average those cells by cohort or by period; `"event"`, to average every cell by the number of periods
                since the start (an event study); or `"cell"`, for each cell's own effect.

        Returns:
            `Estimates`. The terms are `"ATT"`, the cohorts, the periods, the numbers of periods since the start, or
            `"<cohort>: <time>"`, according to `by`.

        Raises:
            DataError: If `by` is not one of these values, or if the cells' covariance would not fit in memory.
        """
        require_choice("by", by, (None, "event", "cohort", "time", "cell"))
        cells = self._cells
        event_time = cells.time - cells.cohort
        if by is None:
            return cells.averages((event_time >= 0)[None], ["ATT"])
        if by == "cell":
            return cells.each_cell()
        keys = {"event": event_time, "cohort": cells.cohort, "time": cells.time}[by]
        included = np.ones(len(event_time), dtype=bool) if by == "event" else event_time >= 0
        levels = np.unique(keys[included])
        terms = [str(level) if by == "event" else self._periods[level] for level in levels]
        return describe_estimand(cells.averages((keys == levels[:, None]) & included, terms), grouping=by)

    def pre_trends(self) -> JointTest:
        """Test that the event study's effects are all 0 before the treatment and any anticipation of it.

        The test is `Estimates.joint_test` of the effects before the treatment and of their sum. The sum changes nothing
        in a Wald test. If the units are too few for a Wald test of so many periods, the test uses the largest t
        statistic, and the sum then lets the test detect a gradual drift.

        Returns:
            A `JointTest`, with the statistic, the number of terms tested and the p-value.

        Raises:
            DataError: If no earlier period has an estimate with a standard error.
        """
        event_study = self.att("event")
        is_pre_treatment = np.array(event_study.terms, dtype=int) < -self._comparison_options.anticipation
        rows = np.flatnonzero(is_pre_treatment & has_std_error(event_study.std_error)).tolist()
        if not rows:
            raise DataError(
                "No change in the outcome is observed before any cohort's base period, so there is no trend to test. "
                "Add earlier periods to the data."
            )
        leads = select_terms(event_study, rows, [event_study.terms[j] for j in rows])
        if self._cells.small_sample_intervals and len(rows) > 1:
            leads = leads.contrast(np.vstack([np.eye(len(rows)), np.ones(len(rows))]), [*leads.terms, "sum"])
            leads = leads[np.flatnonzero(has_std_error(leads.std_error)).tolist()]
        return leads.joint_test()

    def balance(self) -> Balance:
        """Return the covariate balance between each cohort and its weighted controls.

        Returns:
            A `Balance` in which each set of weighted controls is one arm.
        """
        return Balance(self._balance)

    def penalties(self) -> pd.DataFrame:
        """Return the penalty of each fitted model.

        Returns:
            A data frame indexed by `weights` (the set of weighted controls) and `model`. The columns are `penalty` (λ),
            `selected` (the number of selected regressors) and `kkt_residual` (how far the final solution is from
            meeting the optimality conditions).
        """
        return self._penalties.copy()

    def misfit(self) -> pd.DataFrame:
        """Return the terms that the models appear to omit, and how far each term would move `att()`.

        The terms come from the bias check, a short search of the fit's residuals.

        Returns:
            A data frame indexed by `term`, which is empty if the check finds no omitted term. The column `estimate`
            names the estimate that appears most biased, `imbalance` is the term's largest standardized difference after
            weighting, and `shift` is how far adding the term would move that estimate, in standard errors.

        Raises:
            DataError: If the bias check did not run, as in a fit without covariates or with `search=False`.
        """
        if self._misfit is None:
            raise DataError(
                "This fit was not checked for missing terms. Fit with covariates, and without search=False."
            )
        return self._misfit.tidy()

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the event study, with a pointwise interval for each period and a simultaneous band over all periods.

        Args:
            ax: The matplotlib axes to draw on. By default, a new figure is made.
            level: The confidence level of the intervals and the band.

        Returns:
            The axes with the plot.
        """
        event_study = self.att("event")
        comparison_options = self._comparison_options
        tables = [event_study.tidy(level=level, joint=joint).rename(index=int) for joint in (False, True)]
        base = -1 - comparison_options.anticipation if comparison_options.base == "universal" else None
        return plots.plot_event_study(tables[0], tables[1], base, self._outcome, level, ax)

    def _title(self) -> str:
        return f"Effect on {self._outcome}, by difference-in-differences"

    def _summary_lines(self) -> list[str]:
        lines = [*self._remarks, *describe_intervals(map(self.att, _TABLE_CAPTIONS))]
        with suppress(DataError):
            lines.append(f"Test of parallel pre-trends: {describe_test(self.pre_trends())}")
        return lines

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {caption: self.att(by).tidy().drop(columns="statistic") for by, caption in _TABLE_CAPTIONS.items()}
        if self._balance.terms:
            least_balanced = self.balance().summary().sort_values("max_after", ascending=False, kind="stable").head()
            tables["The least balanced controls, and their largest standardized differences from the cohort"] = (
                least_balanced
            )
        return tables

    def _concerns(self) -> list[Concern]:
        return self._stored_concerns


@document_shared_keywords(Option.FIT_DID)
@entry_point
def fit_did(
    data: Any = None,
    *,
    outcome: Any,
    unit: Any,
    time: Any,
    first_treated: Any = None,
    treatment: Any = None,
    controls: str = "never",
    base: str = "varying",
    anticipation: int = 0,
    **options: Unpack[Options],
) -> DidFit:
    """Estimate the effect of a treatment that units start at different times, by difference-in-differences.

    Once a unit starts the treatment, it must stay treated. A cohort is the set of units that start in the same period.
    Each cohort's change in the outcome is compared with the change among controls that are weighted to resemble the
    cohort. Given the covariates, the two groups must have parallel trends in the absence of treatment.

    Args:
        data: A pandas or polars data frame, with a row for each unit and period.
        outcome: A column's name, or a vector.
        unit: A column's name, or a vector, with the units' labels.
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
    roles = {"outcome": outcome, "unit": unit, "time": time}
    roles |= {"first_treated": first_treated} if treatment is None else {"treatment": treatment}
    require_support(describe_call(Option.FIT_DID, options))
    comparison_keywords: dict[str, Any] = {
        **options,
        "covariates": [] if options.get("covariates") is None else options["covariates"],
    }
    panel = Panel(data, roles, ComparisonOptions(controls, base, anticipation), comparison_keywords)
    comparison_keywords |= {"progress": False if options.get("progress") is False else None}
    if not panel.has_covariates:
        comparison_keywords |= {"penalty": 0, "search": False}
    comparisons, study = run(fit_comparisons(roles, comparison_keywords, panel))
    return _with_bias_check(_assemble_fit(panel, options, comparisons), comparisons, study)


def _cell_effects(panel: Panel, comparisons: list[Comparison]) -> CellEffects:
    """Join the comparisons' cells in the panel's order, and adjust the variance of small cohorts."""
    positions = {
        cell: position for position, cell in enumerate(cell for comparison in comparisons for cell in comparison.cells)
    }
    order = [positions[cell] for cell in panel.cells]
    terms = [term for comparison in comparisons for term in comparison.effects.terms]
    results = [comparison.effects for comparison in comparisons]
    sampling, influence = influence_on_union(results, [comparison.units for comparison in comparisons])
    cohort, time = np.array([cell[:2] for cell in panel.cells]).T
    start = torch.from_numpy(panel.start).to(influence.device)
    estimate = torch.cat([result.estimate for result in results])[order]
    outcome = panel.encoded_outcome.info.name
    cells = CellEffects(
        tuple(terms[j] for j in order), estimate, influence[:, order], sampling, outcome, cohort, time, start
    )
    residuals = [column for comparison in comparisons for column in comparison.residuals.T]
    if panel.settings.variance == "plugin":
        return cells
    cells = replace(cells, small_sample_intervals=True)
    small_cohort_starts = sorted(small_cohorts(panel).keys() - {NEVER})
    if not small_cohort_starts:
        return cells
    control_residuals = {
        g: torch.stack([residuals[j] for j in np.compress(cohort == g, order)], dim=1) for g in small_cohort_starts
    }
    return cells.adjust_for_small_cohorts(control_residuals, start == NEVER)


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
    balance = BalanceTable.of_first_arms([comparison.balance for comparison in comparisons], names)
    penalties = pd.concat(
        [penalty_table(comparison.models) for comparison in comparisons], keys=names, names=["weights"]
    )
    cells = _cell_effects(panel, comparisons)
    remarks = _summary_remarks(panel, comparisons, len(balance.terms), cells.sampling.strata)
    weight_concerns, weight_remarks = report_equal_weights(
        [(comparison.cohort, comparison.equal_weights) for comparison in comparisons if comparison.equal_weights]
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
        cells, panel.comparison_options, outcome, panel.units, panel.period_names, balance, penalties, remarks, concerns
    )


def _summary_remarks(
    panel: Panel, comparisons: list[Comparison], n_regressors: int, strata: SurveyStrata | None
) -> list[str]:
    """Return the lines of the summary: the sizes and options, and then each kind of remark once."""
    counts = {"unit": len(panel.units)}
    if panel.clustered:
        counts["cluster"] = len(set(panel.clusters))
    counts |= {"period": panel.rows.shape[1], "cell": len(panel.cells), "regressor": n_regressors}
    sizes = ", ".join(f"{count:,} {name}{'' if count == 1 else 's'}" for name, count in counts.items())
    if strata is not None:
        sizes += f", {strata.count_text}"
    choices = vars(panel.comparison_options) | {"method": panel.settings.method, "variance": panel.settings.variance}
    # Remarks of one kind start with the same words.
    comparison_remarks = merge_by_topic(
        [(comparison.cohort, comparison.remarks) for comparison in comparisons], lambda text: tuple(text.split()[:2])
    )
    first_line = "; ".join([sizes, *(f"{key}: {value}" for key, value in choices.items())])
    return [first_line, *panel.remarks, *map("".join, comparison_remarks)]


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
