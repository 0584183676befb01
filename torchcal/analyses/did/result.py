"""`DidFit`, the result of `fit_did`: averages of the cells, the test of pre-trends, diagnostics and the plot."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from torch import Tensor

from torchcal.analyses.covariate_summary import require_covariates
from torchcal.analyses.did.averages import average_cells
from torchcal.analyses.result import Result
from torchcal.checks.misfit import MisfitTable
from torchcal.checks.panel import has_std_error
from torchcal.data.frames.inputs import to_numpy
from torchcal.diagnostics import time_plots
from torchcal.diagnostics.balance import Balance, BalanceTable
from torchcal.diagnostics.table_one import CovariateSummary
from torchcal.diagnostics.tables import Table
from torchcal.errors import Concern, DataError, require_choice
from torchcal.estimates.cohorts import CellEffects
from torchcal.estimates.estimates import Estimates, select_terms
from torchcal.estimates.intervals import describe_intervals
from torchcal.estimates.reporting import summary_table
from torchcal.estimates.testing import JointTest, describe_test
from torchcal.study.cells import ComparisonOptions
from torchcal.study.unbalanced import CrossSections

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
    # By comparison: the positions of its units, and their weights. None in a file that was saved without them.
    _weights: dict[str, tuple[np.ndarray, Tensor]] | None = None
    # By cohort: the numbers of Table 1. Empty if the fit has not kept its covariates.
    _covariates: dict[str, CovariateSummary] = field(default_factory=dict)
    _unit_noun: str = "unit"

    @property
    def index(self) -> pd.Index:
        """The labels of the units (or the rows of cross-sections) in use, in the order of the influence values."""
        return self._units

    def att(
        self,
        by: str | None = None,
        *,
        window: tuple[float, float] | None = None,
        overall: bool = False,
        base: str | None = None,
    ) -> Estimates:
        """Estimate the average effect on the treated, overall or by cohort, period or time since the start.

        The effects of the cohort-period cells are averaged with weights proportional to the cohorts' sizes.

        Args:
            by: None, for one average of all the cells at or after their cohort's start; `"cohort"` or `"time"`, to
                average those cells by cohort or by period; `"event"`, to average every cell by the number of periods
                since the start (an event study); or `"cell"`, for each cell's own effect.
            window: The first and the last number of periods since the start, such as `(0, 2)`, to use only the cells
                between them.
            overall: If True, return one average of the terms at or after the start, as R's `did` does. Event times and
                periods count equally, and cohorts count by their sizes.
            base: `"universal"`, to measure the periods before the start from the base period, as `plot()` does, even if
                the fit compared each with the period before it. By default, the fit's own `base`.

        Returns:
            `Estimates`. The terms are `"ATT"`, the cohorts, the periods, the numbers of periods since the start, or
            `"<cohort>: <time>"`, according to `by`. With `overall`, the term is `"ATT"`.

        Raises:
            DataError: If an argument is invalid, no cell lies in the `window`, or the cells' covariance would not fit
                in memory.
        """
        require_choice("by", by, (None, "event", "cohort", "time", "cell"))
        require_choice("overall", overall, (False, True))
        require_choice("base", base, (None, *dict.fromkeys([self._comparison_options.base, "universal"])))
        return average_cells(self._cells_with_base(base), by, window, overall, self._periods)

    def _cells_with_base(self, base: str | None) -> CellEffects:
        """Return the cells, with those before the start measured from the base period if `base` is "universal"."""
        if base in (None, self._comparison_options.base):
            return self._cells
        return self._cells.from_base_period(self._comparison_options.anticipation, self._periods)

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

    def balance(self, *, versus: str = "population") -> Balance:
        """Return the covariate balance between each cohort and its weighted controls.

        Args:
            versus: `"population"`, for the controls' mean minus the cohort's, in standard deviations of both together;
                or `"arms"`, for the standardized mean difference that papers report: the cohort's mean minus the
                controls', in the cohort's standard deviations.

        Returns:
            A `Balance` in which each set of weighted controls is one arm. In repeated cross-sections, so is each cell's
            cohort in the earlier period.

        Raises:
            DataError: If `versus` is invalid, or the fit was saved without the differences between arms.
        """
        require_choice("versus", versus, ("population", "arms"))
        return Balance(self._balance) if versus == "population" else self._balance.versus_arms()

    def table_one(self) -> Table:
        """Describe the covariates of each cohort and of its controls, as `Fit.table_one` does.

        Returns:
            A `Table` of text, with the cohort as the first level of the index. If a cohort's cells have several sets of
            weights, the rows describe the set of the first cell at or after the start, and the index names its periods.

        Raises:
            DataError: If a feature map has replaced the covariates, or the fit was saved without them.
        """
        require_covariates(next(iter(self._covariates.values()), None))
        return Table(pd.concat({f"Cohort {cohort}": summary.table() for cohort, summary in self._covariates.items()}))

    def weights(self) -> pd.DataFrame:
        """Return the weights that make the controls resemble the cohort, in each comparison.

        The weights do not include the sample weights. In repeated cross-sections, the cohort's rows in the earlier
        period have weights too.

        Returns:
            A data frame with a row for each label in `index`, and a column for each set of weights, named as in
            `penalties()`. A unit that a comparison doesn't weight has 0.

        Raises:
            DataError: If the fit was saved without its weights.
        """
        if self._weights is None:
            raise DataError("This fit was saved by a release that did not keep the controls' weights. Fit it again.")
        table = np.zeros((len(self._weights), len(self._units)))
        for column, (units, weights) in zip(table, self._weights.values(), strict=True):
            column[units] = to_numpy(weights)
        return pd.DataFrame(table.T, self._units, pd.Index(self._weights, name="weights"))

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

    def plot(
        self, ax: "Axes | None" = None, *, level: float = 0.95, window: tuple[float, float] | None = None
    ) -> "Axes":
        """Draw the event study, with a pointwise interval for each period and a simultaneous band over all periods.

        Every period is measured from the base period, whatever the fit's `base`, so a steady difference in trends is a
        straight line. `att("event", base="universal")` has the numbers. The cohorts' sizes are written below the axis.

        Args:
            ax: The matplotlib axes to draw on. By default, a new figure is made.
            level: The confidence level of the intervals and the band.
            window: The first and the last number of periods since the start to draw, such as `(-3, 3)`.

        Returns:
            The axes with the plot.

        Raises:
            DataError: If an argument is invalid, or no cell lies in the `window`.
        """
        cells = self._cells_with_base("universal")
        event_study = average_cells(cells, "event", window, False, self._periods)
        table, band = (event_study.tidy(level=level, joint=joint).rename(index=int) for joint in (False, True))
        sizes = pd.Series(cells.cell_sizes, name=f"Treated {self._unit_noun}s").groupby(cells.time - cells.cohort).sum()
        base = -1 - self._comparison_options.anticipation
        shown_base = base if window is None or window[0] <= base <= window[1] else None
        return time_plots.plot_event_study(table, band, sizes[table.index], shown_base, self._outcome, level, ax)

    def _title(self) -> str:
        data = " of repeated cross-sections" if self._unit_noun == CrossSections.unit_noun else ""
        return f"Effect on {self._outcome}, by difference-in-differences{data}"

    def _summary_lines(self) -> list[str]:
        lines = [*self._remarks, *describe_intervals(map(self.att, _TABLE_CAPTIONS))]
        with suppress(DataError):
            lines.append(f"Test of parallel pre-trends: {describe_test(self.pre_trends())}")
        return lines

    def _tables(self) -> dict[str, pd.DataFrame]:
        captions = dict(_TABLE_CAPTIONS)
        if self._comparison_options.base == "varying":
            captions["event"] += " (before the start, each is a change from the period before it)"
        tables = {caption: summary_table(self.att(by), {}) for by, caption in captions.items()}
        if self._balance.terms:
            least_balanced = self.balance().summary().sort_values("max_after", ascending=False, kind="stable").head()
            tables["The least balanced controls, and their largest standardized differences from the cohort"] = (
                least_balanced
            )
        return tables

    def _concerns(self) -> list[Concern]:
        return self._stored_concerns
