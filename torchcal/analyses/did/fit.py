"""Difference-in-differences with staggered adoption (Callaway and Sant'Anna 2021; Sant'Anna and Zhao 2020)."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
import torch

from torchcal.analyses.did.comparison import Comparison, compare
from torchcal.analyses.fit import penalty_table
from torchcal.analyses.result import Result, entry_point
from torchcal.checks.bias import attempt, bias_concerns
from torchcal.checks.misfit import Misfit
from torchcal.checks.panel import has_error, once, panel_concerns, panel_outcome_concerns, small_cohorts, summed
from torchcal.data.frames.periods import NEVER
from torchcal.diagnostics import plots
from torchcal.diagnostics.balance import Balance, BalanceTable
from torchcal.diagnostics.summary import chi_squared_text
from torchcal.errors import Concern, DataError, require_choice, some
from torchcal.estimates.cohorts import CellEffects
from torchcal.estimates.combining import combine
from torchcal.estimates.estimates import Estimates, JointTest, described, select
from torchcal.runtime.progress import progress_bar
from torchcal.study.cells import Scheme
from torchcal.study.panel import CONTROLS, Panel
from torchcal.study.prepare import describe_call
from torchcal.study.settings import Options
from torchcal.study.study import Study
from torchcal.study.support import Option, require_support

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class DidFit(Result, record="did fit"):
    """The result of `fit_did`. Printing it gives its summary."""

    _cells: CellEffects
    _scheme: Scheme
    _outcome: str
    _units: pd.Index
    _periods: list[str]
    _balance: BalanceTable
    _penalties: pd.DataFrame
    _remarks: list[str]
    _found: list[Concern]
    _misfit: Misfit | None = None

    @property
    def index(self) -> pd.Index:
        """The labels of the units that were used, in the order of the influence values."""
        return self._units

    def att(self, by: str | None = None) -> Estimates:
        """The effect on the treated, averaged over the cells with weights that follow the cohorts' sizes.

        Args:
            by: None, for all the cells from their cohort's start on; `"cohort"` or `"time"`, to split those; `"event"`,
                for every cell by the periods since the start; or `"cell"`, with terms `"<cohort>: <time>"`.
        """
        require_choice("by", by, (None, "event", "cohort", "time", "cell"))
        cells, event = self._cells, self._cells.time - self._cells.cohort
        if by is None:
            return cells.averages((event >= 0)[None], ["ATT"])
        if by == "cell":
            return cells.averages(np.eye(len(event), dtype=bool), cells.effects.terms)
        keys, used = (event, True) if by == "event" else (cells.cohort if by == "cohort" else cells.time, event >= 0)
        rows = np.unique(keys[used])
        terms = [str(row) if by == "event" else self._periods[row] for row in rows]
        return described(cells.averages((keys == rows[:, None]) & used, terms), grouping=by)

    def pre_trends(self) -> JointTest:
        """Test that the event study is 0 before the treatment and its anticipation."""
        events = self.att("event")
        early = np.array(events.terms, dtype=int) < -self._scheme.anticipation
        if not (rows := np.flatnonzero(early & has_error(events)).tolist()):
            raise DataError("No change is seen before a cohort's base period, so there is no trend. Add earlier ones.")
        return select(events, rows, [events.terms[j] for j in rows]).joint_test()

    def balance(self) -> Balance:
        """How far each set of weighted controls is from its cohort."""
        return Balance(self._balance)

    def penalties(self) -> pd.DataFrame:
        """By set of weights and model: its penalty, the regressors that it selected, and its final KKT residual."""
        return self._penalties.copy()

    def misfit(self) -> pd.DataFrame:
        """The terms that the models lack, and how far each would move `att()`. See `Fit.misfit`."""
        if self._misfit is None:
            raise DataError("This fit was not checked for missing terms. Fit with covariates, and no search=False.")
        return self._misfit.tidy()

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the event study, with each period's interval, and the band that covers them all at once."""
        events, scheme = self.att("event"), self._scheme
        tables = [events.tidy(level=level, joint=joint).rename(index=int) for joint in (False, True)]
        base = -1 - scheme.anticipation if scheme.base == "universal" else None
        return plots.event_study(tables[0], tables[1], base, self._outcome, level, ax)

    def _title(self) -> str:
        return f"Effect on {self._outcome}, by difference-in-differences"

    def _facts(self) -> list[str]:
        with suppress(DataError):
            return [*self._remarks, f"Test of parallel pre-trends: {chi_squared_text(*self.pre_trends())}"]
        return self._remarks

    def _tables(self) -> dict[str, pd.DataFrame]:
        captions = {None: "Average effect on the treated", "event": "By periods since the start", "cohort": "By cohort"}
        tables = {caption: self.att(by).tidy().drop(columns="statistic") for by, caption in captions.items()}
        if self._balance.terms:
            worst = self.balance().summary().sort_values("max_after", ascending=False, kind="stable").head()
            tables["The least balanced controls, and their largest standardized differences from the cohort"] = worst
        return tables

    def _concerns(self) -> list[Concern]:
        return self._found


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
    """Estimate the effect of a treatment that units take up at different times, and keep.

    Each cohort's change in the outcome is compared with that of controls who are weighted to resemble it. Given the
    covariates, the two must have had parallel trends without the treatment.

    Args:
        data: A pandas or polars frame, with a row for each unit and period.
        outcome: A column's name, or a vector, like the next four.
        unit: The units' labels.
        time: Numbers, dates, pandas periods or an ordered categorical.
        first_treated: When the unit's treatment starts. For the never treated: missing, infinite, 0, or after the end.
        treatment: In place of `first_treated`, 0 before the start and 1 from then on.
        controls: `"never"`, for the never treated; or `"not_yet"`, to add the cohorts that start later.
        base: What a period before the start is compared with: `"varying"`, the one before it; or `"universal"`, the
            last before the start and its anticipation, as later periods always are.
        anticipation: How many periods before its start the treatment may already act.
        **options: See `Options`. No covariates are used unless they are named.
    """
    if (first_treated is None) == (treatment is None):
        raise DataError("Give either first_treated=, each unit's start, or treatment=, which turns from 0 to 1.")
    roles = {"outcome": outcome, "unit": unit, "time": time}
    roles |= {"first_treated": first_treated} if treatment is None else {"treatment": treatment}
    require_support(describe_call(Option.FIT_DID, options))
    own: dict[str, Any] = {**options, "covariates": [] if options.get("covariates") is None else options["covariates"]}
    panel = Panel(data, roles, Scheme(controls, base, anticipation), own)
    own |= {"progress": False if options.get("progress") is False else None}
    own |= {} if panel.has_covariates else {"penalty": 0, "search": False}
    groups, fits = panel.comparisons(), list[Comparison]()
    for cells in progress_bar(groups, "Cohorts", panel.settings.progress):
        # Each study is dropped with its regressors, but for the last, which words the check's remedy.
        for fit, study in compare(roles, own, panel, cells, len(groups)):  # noqa: B007
            fits.append(fit)
    return _checked(_assembled(panel, options, fits), fits, study)


def _cell_effects(panel: Panel, fits: list[Comparison]) -> CellEffects:
    """All the fits' cells, in the panel's order."""
    places = {cell: place for place, cell in enumerate(cell for fit in fits for cell in fit.cells)}
    order, terms = [places[cell] for cell in panel.cells], [term for fit in fits for term in fit.effects.terms]
    joined = combine([fit.effects for fit in fits], [fit.units for fit in fits], terms)
    effects = described(select(joined, order, [terms[j] for j in order]), population="the treated cohorts")
    cohort, time = np.array([cell[:2] for cell in panel.cells]).T
    start = torch.from_numpy(panel.start).to(effects.estimate.device)
    cells, residuals = CellEffects(effects, cohort, time, start), [own for fit in fits for own in fit.residuals.T]
    if panel.settings.variance == "plugin" or not (small := sorted(small_cohorts(panel).keys() - {NEVER})):
        return cells
    own = {g: torch.stack([residuals[j] for j in np.compress(cohort == g, order)], dim=1) for g in small}
    return cells.allowing_for(own, start == NEVER)


def _assembled(panel: Panel, options: Options, fits: list[Comparison]) -> DidFit:
    alone = len(fits) == len({fit.cohort for fit in fits})
    times = ["" if alone else f" in {some([panel.names[cell.time] for cell in fit.cells], 3)}" for fit in fits]
    names = [f"{CONTROLS} for {fit.cohort}{when}" for fit, when in zip(fits, times, strict=True)]
    balance = BalanceTable.of_first_arms([fit.balance for fit in fits], names)
    penalties = pd.concat([penalty_table(fit.models) for fit in fits], keys=names, names=["weights"])
    cells, remarks = _cell_effects(panel, fits), _remarks(panel, fits, len(balance.terms))
    found = panel_concerns(panel, list(dict.fromkeys(fit.cohort for fit in fits if fit.unweighted)), cells.effects)
    found += panel_outcome_concerns(panel, options)
    for where, concern in once([(fit.cohort, fit.concerns) for fit in fits], Concern.topic):
        found.append(replace(concern, finding=where + concern.finding))
    outcome = panel.coding.info.name
    return DidFit(cells, panel.scheme, outcome, panel.units, panel.names, balance, penalties, remarks, found)


def _remarks(panel: Panel, fits: list[Comparison], regressors: int) -> list[str]:
    counts = {"unit": len(panel.units)} | ({"cluster": len(set(panel.clusters))} if panel.clustered else {})
    counts |= {"period": panel.rows.shape[1], "cell": len(panel.cells), "regressor": regressors}
    sizes = ", ".join(f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items())
    choices = vars(panel.scheme) | {"method": panel.settings.method, "variance": panel.settings.variance}
    # Remarks of one kind start with the same words.
    others = once([(fit.cohort, fit.remarks) for fit in fits], lambda text: tuple(text.split()[:2]))
    first = "; ".join([sizes, *(f"{key}: {value}" for key, value in choices.items())])
    return [first, *panel.remarks, *map("".join, others)]


def _checked(fit: DidFit, fits: list[Comparison], study: Study) -> DidFit:
    """With the check of the simple average. Its parts may each be off by little, but all in one direction."""
    total = sum(own.mass for own in fits)
    findings = [(own.mass / total, own.finding) for own in fits if own.finding and own.finding.misfit.estimate]
    if not findings:
        return fit

    def judged() -> tuple[list[Concern], Misfit]:
        finding = summed(findings, float(fit.att().std_error))
        return bias_concerns(study, finding), finding.misfit

    concerns, misfit = attempt(judged)
    return replace(fit, _found=fit._found + concerns, _misfit=misfit)
