"""Risks and restricted mean times, from times to an event that may be censored."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd
from torch import Tensor

from torchcal.analyses.balancing import measure_balance
from torchcal.analyses.fit import Fit
from torchcal.analyses.result import entry_point
from torchcal.analyses.steps import check_before_fitting, weigh
from torchcal.analyses.survival.checks import censoring_concerns, follow_up_concerns
from torchcal.analyses.survival.endpoints import Endpoint, fit_endpoint
from torchcal.analyses.survival.hazards import fit_hazards, strong_regressors
from torchcal.analyses.survival.imputation import Imputed, impute
from torchcal.arms.fitter import ArmFitter
from torchcal.arms.means import arm_means, of_sample, outcome_noise, require_estimator
from torchcal.arms.weighting import Weighting
from torchcal.checks.extrapolation import extrapolation_concerns
from torchcal.checks.labels import treated_arm
from torchcal.checks.probes import Examinee, effects_probe
from torchcal.data.frames.inputs import to_numpy
from torchcal.data.frames.times import EVENT, read_horizons
from torchcal.diagnostics import plots
from torchcal.errors import Concern, DataError
from torchcal.estimates.arithmetic import joined
from torchcal.estimates.bands import risk_band
from torchcal.estimates.estimates import MIXED, Estimates, described
from torchcal.inference.models import Model
from torchcal.runtime.progress import progress_bar
from torchcal.study.follow_up import FollowUp, time_text
from torchcal.study.learning import outcome_responses
from torchcal.study.population import Aim, Estimand
from torchcal.study.prepare import reading
from torchcal.study.settings import Options
from torchcal.study.study import Study
from torchcal.study.support import Call, Option, require_support

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS = 20


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalFit(Fit, record="survival fit"):
    """The result of `fit_survival`. Its terms go horizon by horizon, as in `"1 - 0 by 30"`.

    `estimator=` and `sample=` are as in `EffectsFit`.
    """

    # The regressions that it inherits are the Cox models.
    _follow_up: FollowUp
    _risks: list[Endpoint]
    _free: Endpoint
    # The first imputation of the last risk, if learners made regressors from it.
    _learned_from: Tensor | None = None

    @classmethod
    def _build(
        cls,
        study: Study,
        weighting: Weighting,
        follow_up: FollowUp,
        hazards: list[Model],
        imputed: Imputed,
        learned_from: Tensor | None,
    ) -> Self:
        strong = strong_regressors(weighting.fitter(study), follow_up, hazards)
        fit = partial(fit_endpoint, study, weighting, strong, learned_from)
        risks = _fit_risks(fit, imputed, dict(enumerate(follow_up.horizons)), study.settings.progress)
        free = fit(f"in mean time to {time_text(follow_up.end)}", imputed.free, follow_up.end)
        balance = measure_balance(study, weighting, study.strata.population)
        return cls(study, weighting, hazards, balance, follow_up, [*risks.values()], free, learned_from)

    @property
    def horizons(self) -> tuple[float, ...]:
        """In the unit of the times, or in days if those were durations."""
        return tuple(self._follow_up.horizons.tolist())

    def risk(self, horizon: Any = None, among: Any = None) -> Estimates:
        """Each arm's chance of the event by every horizon, or by one: in everyone, or in the arm `among`.

        For a ratio, use `risk(horizon=h).risk_ratio()`.
        """
        if horizon is None:
            return self._across(self._risks, self._strata.means(among))
        wanted = read_horizons(horizon, "horizon").tolist()
        if len(wanted) > 1 or wanted[0] not in self.horizons:
            raise DataError(f"horizon={horizon!r} was not fitted. Use one of {list(self.horizons)}, or see curves().")
        return self._estimate(self._risks[self.horizons.index(wanted[0])], self._strata.means(among))

    def ate(self, reference: Any = None, *, estimator: str = "augmented", sample: bool = False) -> Estimates:
        """Each arm's risk less that of the reference, which is by default the first."""
        return self._across(self._risks, self._strata.ate(reference), estimator, sample)

    def att(self, treated: Any = None, *, estimator: str = "augmented", sample: bool = False) -> Estimates:
        """Risk differences in one arm. The default is the last, or the fit's `among`."""
        return self._across(self._risks, self._strata.att(treated_arm(self._strata, treated)), estimator, sample)

    def restricted_mean(self, among: Any = None) -> Estimates:
        """Each arm's mean time free of every cause, up to the last horizon. `pairwise()` gives their differences."""
        return self._estimate(self._free, self._strata.means(among))

    def at_risk(self) -> pd.DataFrame:
        """By horizon and arm, the number of rows whose time is at or past it. Sample weights play no part."""
        return self._at_risk(self._follow_up.horizons).rename_axis("horizon")

    @entry_point
    def curves(self, among: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Each `arm`'s risk at each `time` of a grid, which has the horizons and about 20 quantiles of the events.

        `conf_low` and `conf_high` are a band that covers every arm at all those times at once. Each time has its own
        regressions, which are fitted at the first call, so a curve can dip.
        """
        estimand, arms = self._strata.means(among), self.arms
        risks, sizes = self._across([*self._grid.values()], estimand), self.balance(among).summary()["effective_n"]
        table = risk_band(risks, sizes.to_numpy(), level)
        return table.set_axis(pd.MultiIndex.from_product([self._grid, arms], names=["time", "arm"])).reset_index()

    def plot(self, ax: "Axes | None" = None, *, among: Any = None, level: float = 0.95) -> "Axes":
        """Draw the `curves`, over the numbers at risk. A fit with `among` draws that arm's."""
        among = self._among if among is None else among
        label = f"Risk of {self._event}{'' if among is None else f' in arm {among}'}, with a {100 * level:g}% band"
        names = self._follow_up.name, label, self._strata.name
        return plots.risks(self.curves(among, level=level), self.horizons, self._at_risk, names, ax)

    def _at_risk(self, times: np.ndarray) -> pd.DataFrame:
        time, stratum = self._follow_up.time, to_numpy(self._strata.stratum)
        counts = [np.bincount(stratum[time >= at], minlength=len(self.arms)) for at in times]
        return pd.DataFrame(counts, times, pd.Index(self.arms, name=self._strata.name, tupleize_cols=False))

    @cached_property
    def _grid(self) -> dict[float, Endpoint]:
        follow_up, fitted = self._follow_up, dict(zip(self.horizons, self._risks, strict=True))
        events = np.sort(follow_up.time[follow_up.ended(EVENT, follow_up.end)])
        places = np.unique(np.arange(1, _GRID_POINTS) * len(events) // _GRID_POINTS)[: len(events)]
        times = np.union1d(events[places], follow_up.horizons).tolist()
        imputed = impute(self._fitter, follow_up, self._regressions, np.array(times))
        others = {j: time for j, time in enumerate(times) if time not in fitted}
        strong = strong_regressors(self._fitter, follow_up, self._regressions)
        fit = partial(fit_endpoint, self._study, self._weighting, strong, self._learned_from)
        return dict(sorted((fitted | _fit_risks(fit, imputed, others, self._study.settings.progress)).items()))

    def _estimate(
        self, endpoint: Endpoint, estimand: Estimand, estimator: str = "augmented", sample: bool = False
    ) -> Estimates:
        require_estimator(estimator, sample)
        study, weighting, scores = self._study, self._weighting, endpoint.scores
        means = arm_means(study, weighting, [scores], estimand.population, estimator)
        if sample:
            noise = entry_point(outcome_noise)(self._fitter, endpoint.outcome(study.strata), endpoint.family, scores)
            means = of_sample(study, weighting, scores, noise, estimand.population, means)
        return described(means.contrast(estimand.weights, estimand.terms), event=self._event, horizon=endpoint.name)

    def _across(self, endpoints: list[Endpoint], estimand: Estimand, *how: Any) -> Estimates:
        terms = [f"{term} {endpoint.name}" for endpoint in endpoints for term in estimand.terms]
        found = joined([self._estimate(endpoint, estimand, *how) for endpoint in endpoints], terms)
        return described(found, horizon=MIXED) if len(endpoints) > 1 else found

    @property
    def _event(self) -> str:
        assert self._study.outcome_info is not None
        causes = self._follow_up.causes
        return self._study.outcome_info.name + f" = {causes[0]}" * (len(causes) > 1)

    @property
    def _among(self) -> Any:
        return None if (arm := self._strata.population.arm) is None else self.arms[arm]

    @property
    def _endpoints(self) -> list[Endpoint]:
        return [*self._risks, self._free]

    @property
    def _models(self) -> list[Model]:
        return super()._models + [model for endpoint in self._endpoints for model in endpoint.models]

    @property
    def _call(self) -> Call:
        return {**super()._call, Option.FIT_SURVIVAL: True}

    def _reweighted(self, weighting: Weighting) -> Self:
        follow_up, hazards = self._follow_up, self._regressions
        imputed = impute(self._fitter, follow_up, hazards, follow_up.horizons)
        return self._build(self._study, weighting, follow_up, hazards, imputed, self._learned_from)

    def _examinees(self) -> Iterator[Examinee]:
        for endpoint in self._endpoints:
            yield effects_probe(self._strata, endpoint.scores, partial(self._across, [endpoint])), endpoint.models

    def _row_concerns(self) -> list[Concern]:
        ratio = self._weighting.ratio
        each = (extrapolation_concerns(self._fitter, e.family, ratio, e.models, [e.scores]) for e in self._risks)
        return next(filter(None, each), []) + super()._row_concerns()

    def _headline(self) -> dict[str, Estimates]:
        among, strata = self._among, self._strata
        where, effect = ("", strata.ate(None)) if among is None else (f" in arm {among}", strata.att(None))
        free = "every cause" if len(self._follow_up.causes) > 1 else "the event"
        time = f"{self._follow_up.name} free of {free}, up to {time_text(self._follow_up.end)}{where}"
        return {
            f"Risk differences{where}": self._across(self._risks, effect),
            f"Risks{where}": self.risk(among=among),
            f"Differences in the mean {time}": self._estimate(self._free, effect),
            f"Mean {time}": self.restricted_mean(among),
        }

    def _title(self) -> str:
        return f"Effect of {self._strata.name} on the time to {self._event}"

    def _facts(self) -> list[str]:
        lines = [endpoint.name for endpoint in self._endpoints if endpoint.family is not self._study.family]
        remark = f"The logistic regression had no fit, and a linear one took its place: {'; '.join(lines)}."
        return super()._facts() + [remark] * bool(lines)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"Rows at risk, by horizon and arm": self.at_risk()}


def _fit_risks(
    fit: Callable[[str, Tensor], Endpoint], imputed: Imputed, times: dict[int, float], progress: bool | None
) -> dict[float, Endpoint]:
    """The endpoints of some of the imputed risks, which `times` has by their columns."""
    return {
        time: fit(f"by {time_text(time)}", imputed.risks[:, column])
        for column, time in progress_bar(list(times.items()), "Horizons", progress)
    }


@entry_point
def fit_survival(
    data: Any = None,
    *,
    time: Any,
    status: Any,
    treatment: Any,
    horizons: Any,
    among: Any = None,
    **options: Unpack[Options],
) -> SurvivalFit:
    """Estimate the effects of a treatment on the time to an event, which may be censored.

    Cox models in each arm replace every censored outcome by a doubly robust imputed one, and the rest is `fit_effects`.
    The covariates must include every confounder, and all that predicts both the censoring and the event.

    Args:
        data: A pandas or polars frame, or None if every other argument holds its own values.
        time: A column's name, or a vector, like the next two: how long the row was followed, as a number or a duration.
        status: How that ended: 0 or False for censored, and otherwise a cause's code. Among several, `event=` names the
            one of interest, and the others compete.
        treatment: The arms' labels.
        horizons: The times by which the risks are wanted, in increasing order. Follow-up is cut at the last.
        among: An arm's label, to fit only what effects in that arm need.
        **options: See `Options`.
    """
    others = {Option.TARGET: "target" in options, Option.LOST: "missing_outcomes" in options}
    require_support({Option.FIT_SURVIVAL: True, **others})
    columns = {"time": time, "status": status, "treatment": treatment}
    with reading(Option.FIT_SURVIVAL, data, options, columns, Aim(among)) as reader:
        rows = reader.read_rows(reader.treatment_arms)
        follow_up = FollowUp.read(rows, horizons, options.get("event"))
        coding = follow_up.coding(rows.columns["status"], reader.inputs.frame, reader.settings.family)
        reader.remarks.append(follow_up.remark(coding.info.name))
        prepared = check_before_fitting(reader, *reader.prepare(rows, coding))
    prepared = prepared.with_concerns(follow_up_concerns(prepared.study, follow_up))
    study, learned_from = prepared.study, None
    if prepared.learns:  # The learners need a response before the Cox models can have their regressors.
        fitter = ArmFitter.of(study)
        first = impute(fitter, follow_up, fit_hazards(fitter, follow_up), follow_up.horizons)
        learned_from = first.risks[:, -1].clamp(0, 1)
    responses = partial(outcome_responses, study.strata, study.whole, learned_from, study.family)
    study, weighting = weigh(prepared, options, responses)
    hazards = fit_hazards(fitter := weighting.fitter(study), follow_up)
    imputed = impute(fitter, follow_up, hazards, follow_up.horizons)
    censoring = censoring_concerns(study.strata, study.sampling, follow_up, imputed)
    study = replace(study, concerns=study.concerns + censoring)
    return SurvivalFit._build(study, weighting, follow_up, hazards, imputed, learned_from)._examined()
