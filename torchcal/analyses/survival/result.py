"""`SurvivalFit`, the result of `fit_survival`: risks, restricted means, average hazards and curves."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.analyses.balancing import measure_balance
from torchcal.analyses.fit import Fit
from torchcal.analyses.result import entry_point
from torchcal.analyses.survival.crude import crude_risks
from torchcal.analyses.survival.endpoints import Endpoint, fit_endpoint
from torchcal.analyses.survival.hazards import strong_regressors
from torchcal.analyses.survival.imputation import ImputedOutcomes, impute
from torchcal.arms.means import arm_means, as_sample_estimates, outcome_residuals, require_estimator
from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.bias_inputs import BiasCheckTask, effects_check_input
from torchcal.checks.extrapolation import extrapolation_concerns
from torchcal.checks.labels import resolve_treated_arm
from torchcal.data.frames.inputs import to_numpy
from torchcal.data.frames.status import EVENT
from torchcal.data.frames.times import read_horizons
from torchcal.diagnostics import time_plots
from torchcal.errors import Concern, DataError, require_choice
from torchcal.estimates.bands import plugin_risk_band
from torchcal.estimates.combining import stack
from torchcal.estimates.estimates import MIXED, Estimates, describe_estimand, select_terms
from torchcal.estimates.reporting import AVERAGE_HAZARD
from torchcal.inference.models import Model
from torchcal.runtime.progress import progress_bar
from torchcal.study.follow_up import FollowUp, format_time
from torchcal.study.population import Estimand
from torchcal.study.study import Study
from torchcal.study.support import CallOptions, Option

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Changes estimates: `curves()` estimates the risks at the horizons, and at the times that divide the events into this
# many groups of equal size. Each time needs its own regressions, and the simultaneous band covers all of these times.
_CURVE_GRID_POINTS = 20


@dataclass(frozen=True, eq=False, repr=False)
class SurvivalFit(Fit, record="survival fit"):
    """The result of `fit_survival`, which creates it.

    A risk is the probability of the event by a horizon. `risk()`, `ate()`, `att()` and `restricted_mean()` give the
    estimates, and `curves()` and `plot()` show the risks over time. Terms are ordered by horizon, and have names such
    as `"1 - 0 by 30"`. Printing the fit gives its summary.
    """

    # The inherited field `_regressions` holds the Cox models.
    _follow_up: FollowUp
    _risk_endpoints: list[Endpoint]
    _restricted_mean_endpoint: Endpoint
    # A preliminary imputation of the event by the last horizon, if learners were trained on it.
    _learner_response: Tensor | None = None

    @classmethod
    def _from_weights(
        cls,
        study: Study,
        propensity_weights: PropensityWeights,
        follow_up: FollowUp,
        cox_models: list[Model],
        imputed: ImputedOutcomes,
        learner_response: Tensor | None,
    ) -> Self:
        """Regress the imputed risk at each horizon, and the imputed event-free time, under the given weights."""
        strong_columns = strong_regressors(propensity_weights.fitter(study), follow_up, cox_models)
        fit = partial(fit_endpoint, study, propensity_weights, strong_columns, learner_response)
        risks = _fit_risks(fit, imputed, dict(enumerate(follow_up.horizons)), study.settings.progress)
        restricted_mean = _fit_restricted_mean(fit, imputed, follow_up.last_horizon)
        balance = measure_balance(study, propensity_weights, study.strata.population)
        return cls(
            study,
            propensity_weights,
            cox_models,
            balance,
            follow_up,
            [*risks.values()],
            restricted_mean,
            learner_response,
        )

    @property
    def horizons(self) -> tuple[float, ...]:
        """The times by which risks were estimated, in the unit of the times, or in days if the times were durations."""
        return tuple(self._follow_up.horizons.tolist())

    def risk(self, horizon: Any = None, among: Any = None) -> Estimates:
        """Estimate each arm's risk: the probability of the event by a horizon.

        Args:
            horizon: One of the fit's horizons, or None for all of them.
            among: An arm's label, for the means among the rows of that arm. None gives the means in the whole
                population. A fit made with `among` needs the same label here.

        Returns:
            `Estimates` with one term for each arm, or with terms such as `"1 by 30"` if `horizon` is None.

        Raises:
            DataError: If `horizon` was not fitted, or the fit's weights do not represent the requested population.
        """
        if horizon is None:
            return self._estimate_endpoints(self._risk_endpoints, self._strata.means(among))
        return self._estimate(self._risk_endpoints[self._horizon_position(horizon)], self._strata.means(among))

    def risk_ratios(self, reference: Any = None, among: Any = None) -> Estimates:
        """Estimate the risk ratios at every horizon: each arm's risk over the reference arm's risk.

        Args:
            reference: The label of the arm in the denominator. By default, the first arm.
            among: An arm's label, for the risks among the rows of that arm. By default, the fit's own population.

        Returns:
            `Estimates` with terms such as `"1 / 0 by 30"`, whose intervals and tests are computed on the log scale.

        Raises:
            DataError: If an argument is invalid, or an arm's risk by some horizon is not positive.
        """
        among = self._among_label if among is None else among
        ratios, terms = [], []
        for horizon, endpoint in zip(self.horizons, self._risk_endpoints, strict=True):
            risks = self.risk(horizon, among)
            if not bool((risks.estimate > 0).all()):
                raise DataError(
                    f"An arm has no risk {endpoint.name}, so there is no ratio at that horizon. For a later horizon, "
                    "use risk(horizon).risk_ratio()."
                )
            ratios.append(risks.risk_ratio(reference))
            terms += [f"{term} {endpoint.name}" for term in ratios[-1].terms]
        return _join_horizons(ratios, terms)

    @entry_point
    def crude(self, horizon: Any = None) -> Estimates:
        """Estimate each arm's risk with no adjustment for the covariates, by Kaplan and Meier's method.

        With competing risks, the method is Aalen and Johansen's. Both use the sample weights.

        Args:
            horizon: One of the fit's horizons, or None for all of them.

        Returns:
            `Estimates` with the terms of `risk(horizon)`.

        Raises:
            DataError: If `horizon` was not fitted.
        """
        risks = crude_risks(self._study, self._follow_up, self._follow_up.horizons)
        if horizon is not None:
            return risks[self._horizon_position(horizon)]
        return _join_horizons(
            risks, [f"{arm} {endpoint.name}" for endpoint in self._risk_endpoints for arm in self.arms]
        )

    def _horizon_position(self, horizon: Any) -> int:
        """Return the position of a horizon among those of the fit. None stands for the last horizon."""
        requested = read_horizons(self.horizons[-1] if horizon is None else horizon, "horizon").tolist()
        if len(requested) > 1 or requested[0] not in self.horizons:
            raise DataError(f"horizon={horizon!r} was not fitted. Use one of {list(self.horizons)}, or see curves().")
        return self.horizons.index(requested[0])

    def ate(self, reference: Any = None, *, estimator: str = "augmented", sample: bool = False) -> Estimates:
        """Estimate the risk differences at every horizon: each arm's risk minus the reference arm's risk.

        Args:
            reference: The label of the arm that the other arms are compared with. By default, the first arm.
            estimator: `"augmented"`, the augmented inverse probability weighted (AIPW) estimator, which is the one to
                report; `"ipw"`, the weighted mean, whose standard error treats the weights as known; or `"regression"`,
                the mean prediction, which has no standard error.
            sample: If True, the estimate is the same, but its variance is conditional on the covariates and arms of
                these rows. The interval is then for this sample, not for the population that it was drawn from. Only
                the augmented estimator supports this.

        Returns:
            `Estimates` with terms such as `"1 - 0 by 30"`.

        Raises:
            DataError: If an argument is invalid, or the fit was made with `among`.
        """
        return self._estimate_endpoints(self._risk_endpoints, self._strata.ate(reference), estimator, sample)

    def att(self, treated: Any = None, *, estimator: str = "augmented", sample: bool = False) -> Estimates:
        """Estimate the risk differences among the treated at every horizon: the treated arm minus each other arm.

        Args:
            treated: The label of the arm whose rows the effects refer to. By default, the fit's `among` if it has one,
                and otherwise the last arm.
            estimator: `"augmented"`, the augmented inverse probability weighted (AIPW) estimator, which is the one to
                report; `"ipw"`, the weighted mean, whose standard error treats the weights as known; or `"regression"`,
                the mean prediction, which has no standard error.
            sample: If True, the estimate is the same, but its variance is conditional on the covariates and arms of
                these rows. The interval is then for this sample, not for the population that it was drawn from. Only
                the augmented estimator supports this.

        Returns:
            `Estimates` with terms such as `"1 - 0 by 30"`.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        return self._estimate_endpoints(
            self._risk_endpoints, self._strata.att(resolve_treated_arm(self._strata, treated)), estimator, sample
        )

    @entry_point
    def restricted_mean(self, among: Any = None, *, horizon: Any = None) -> Estimates:
        """Estimate each arm's restricted mean survival time: the mean time free of any event, up to a horizon.

        Competing events also end the event-free time. Call `pairwise()` on the result for the arms' differences.

        Args:
            among: An arm's label, for the means among the rows of that arm. None gives the means in the whole
                population. A fit made with `among` needs the same label here.
            horizon: One of the fit's horizons. By default, the last. An earlier one's regressions are fitted at the
                first call, and the bias check doesn't cover them.

        Returns:
            `Estimates` with one term for each arm.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        estimand, position = self._strata.means(among), self._horizon_position(horizon)
        end, endpoints = self.horizons[position], self._restricted_mean_endpoints
        if end not in endpoints:
            follow_up = replace(self._follow_up, horizons=self._follow_up.horizons[: position + 1])
            imputed = impute(self._fitter, follow_up, self._regressions, follow_up.horizons)
            endpoints[end] = _fit_restricted_mean(self._endpoint_fitter(), imputed, end)
        return self._estimate(endpoints[end], estimand)

    def rate(self, horizon: Any = None, among: Any = None) -> Estimates:
        """Estimate each arm's average hazard: its risk over its restricted mean time (Uno and Horiguchi 2023).

        The average hazard is the number of events per unit of time at risk, had no row been censored. Call
        `risk_ratio()` on the result for a ratio of hazards that doesn't assume them to be proportional.

        Args:
            horizon: One of the fit's horizons, up to which the hazard is averaged. By default, the last.
            among: An arm's label, for the hazards among the rows of that arm. By default, the fit's own population.

        Returns:
            `Estimates` with one term for each arm.

        Raises:
            DataError: If `horizon` was not fitted, or the fit's weights do not represent the requested population.
        """
        among = self._among_label if among is None else among
        end = self.horizons[self._horizon_position(horizon)]
        risks, means = self.risk(end, among), self.restricted_mean(among, horizon=end)
        value = risks.estimate / means.estimate
        # The ratio is linearized here, because a linear function of risks keeps their limits for few events.
        slopes = torch.cat([(1 / means.estimate).diag(), (-value / means.estimate).diag()], dim=1)
        rates = select_terms(stack([risks, means]).contrast(slopes) + value, list(range(len(value))), risks.terms)
        return describe_estimand(rates, measure=AVERAGE_HAZARD, horizon=f"by {format_time(end)}")

    def at_risk(self) -> pd.DataFrame:
        """Count the rows at risk at each horizon, which are the rows whose time is at or after the horizon.

        Returns:
            A data frame indexed by `horizon`, with one column for each arm. The counts ignore sample weights.
        """
        return self._count_at_risk(self._follow_up.horizons).rename_axis("horizon")

    @entry_point
    def curves(self, among: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Estimate each arm's risk over time, at the horizons and at about 20 quantiles of the event times.

        Each time has its own regressions, so a curve is not always increasing. The regressions are fitted at the first
        call.

        Args:
            among: An arm's label, for the means among the rows of that arm. None gives the means in the whole
                population. A fit made with `among` needs the same label here.
            level: The confidence level of the band.

        Returns:
            A data frame with the columns `time`, `arm`, `estimate`, `std_error`, `conf_low` and `conf_high`. The limits
            form a simultaneous band, which covers every arm at all of these times at once.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        estimand = self._strata.means(among)
        arms = self.arms
        risks = self._estimate_endpoints([*self._curve_endpoints.values()], estimand)
        if self._study.settings.small_sample_intervals:
            table = risks.tidy(level=level, joint=True).drop(columns=["statistic", "p_value"])
        else:
            table = plugin_risk_band(risks, self.balance(among).summary()["effective_n"].to_numpy(), level)
        return table.set_axis(
            pd.MultiIndex.from_product([self._curve_endpoints, arms], names=["time", "arm"])
        ).reset_index()

    @entry_point
    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        among: Any = None,
        level: float = 0.95,
        scale: str = "risk",
        crude: bool = False,
    ) -> "Axes":
        """Draw the curves over time with their simultaneous band, above a table of the numbers at risk.

        The plot sorts each arm's risks and limits from `curves()` into increasing order, so that a risk never falls.
        Sorting keeps the band's coverage, and may move a horizon's point a little from its estimate in `risk()`.

        Args:
            ax: The matplotlib axes to draw on. By default, a new figure is made.
            among: An arm's label, for the risks among the rows of that arm. By default, the fit's `among` if it has
                one, and otherwise the whole population.
            level: The confidence level of the band.
            scale: `"risk"`, for each arm's probability of the event; `"survival"`, for one minus that probability; or
                `"difference"`, for the risk differences of `ate()`, or with `among` those of `att()`.
            crude: Whether to add the unadjusted curves of `crude()`, as dashed lines.

        Returns:
            The axes with the plot.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        require_choice("scale", scale, ("risk", "survival", "difference"))
        require_choice("crude", crude, (False, True))
        among, strata, follow_up = self._among_label if among is None else among, self._strata, self._follow_up
        if scale == "difference":
            estimand = strata.ate(None) if among is None else strata.att(among)
            table = self._estimate_endpoints([*self._curve_endpoints.values()], estimand).tidy(level=level, joint=True)
        else:
            estimand, table = strata.means(among), self.curves(among, level=level)
        times = np.array([*self._curve_endpoints])
        values = table[["estimate", "conf_low", "conf_high"]].to_numpy().reshape(len(times), -1, 3)
        crude_values = None
        if crude:
            crude_values = np.stack([to_numpy(risks.estimate) for risks in crude_risks(self._study, follow_up, times)])
            crude_values = crude_values @ estimand.weights.T
        first_event = follow_up.time[follow_up.event_type == EVENT].min(initial=times[0])
        curves = time_plots.RiskCurves(
            times, values, crude_values, [self._term_labels[term] for term in estimand.terms], first_event
        )
        event = self._event_name
        quantity = {
            "risk": f"Risk of {event}",
            "survival": "Survival probability" if len(follow_up.causes) == 1 else f"One minus the risk of {event}",
            "difference": f"Difference in the risk of {event}",
        }[scale]
        suffix = "" if among is None else f" in arm {among}"
        labels = follow_up.name, f"{quantity}{suffix}, with a {100 * level:g}% band"
        return time_plots.plot_risk_curves(curves, scale, self.horizons, self._count_at_risk, labels, ax)

    def _count_at_risk(self, times: np.ndarray) -> pd.DataFrame:
        """Return the number of rows at risk in each arm (columns) at each of the `times` (rows)."""
        time, stratum = self._follow_up.time, to_numpy(self._strata.stratum)
        counts = [np.bincount(stratum[time >= cutoff], minlength=len(self.arms)) for cutoff in times]
        return pd.DataFrame(counts, times, pd.Index(self.arms, name=self._strata.name, tupleize_cols=False))

    @cached_property
    def _curve_endpoints(self) -> dict[float, Endpoint]:
        """The endpoints of the risk curves, keyed by time. Times other than the horizons are fitted on first use."""
        follow_up = self._follow_up
        fitted = dict(zip(self.horizons, self._risk_endpoints, strict=True))
        event_times = np.sort(follow_up.time[follow_up.ended_by(EVENT, follow_up.last_horizon)])
        positions = np.unique(np.arange(1, _CURVE_GRID_POINTS) * len(event_times) // _CURVE_GRID_POINTS)[
            : len(event_times)
        ]
        times = np.union1d(event_times[positions], follow_up.horizons).tolist()
        imputed = impute(self._fitter, follow_up, self._regressions, np.array(times))
        new_times = {j: time for j, time in enumerate(times) if time not in fitted}
        new = _fit_risks(self._endpoint_fitter(), imputed, new_times, self._study.settings.progress)
        return dict(sorted((fitted | new).items()))

    @cached_property
    def _restricted_mean_endpoints(self) -> dict[float, Endpoint]:
        """The endpoints of the restricted means that have been fitted so far, keyed by horizon."""
        return {self._follow_up.last_horizon: self._restricted_mean_endpoint}

    def _endpoint_fitter(self) -> Callable[..., Endpoint]:
        """Return `fit_endpoint` with this fit's weights and regressors."""
        strong_columns = strong_regressors(self._fitter, self._follow_up, self._regressions)
        return partial(fit_endpoint, self._study, self._propensity_weights, strong_columns, self._learner_response)

    def _estimate(
        self, endpoint: Endpoint, estimand: Estimand, estimator: str = "augmented", sample: bool = False
    ) -> Estimates:
        """Return an estimand's estimates for one endpoint."""
        require_estimator(estimator, sample)
        study, propensity_weights, scores = self._study, self._propensity_weights, endpoint.scores
        horizons = (end for end, fitted in self._restricted_mean_endpoints.items() if fitted is endpoint)
        maximum = next(horizons, 1.0)  # A restricted mean is at most its horizon, and a risk at most 1.
        means = arm_means(study, propensity_weights, [scores], estimand.population, estimator, maximum)
        if sample:
            residuals = entry_point(outcome_residuals)(
                self._fitter, endpoint.outcome(study.strata), endpoint.family, scores
            )
            means = as_sample_estimates(
                study, propensity_weights, scores, residuals, estimand.population, means, maximum
            )
        return describe_estimand(
            means.contrast(estimand.weights, estimand.terms), event=self._event_name, horizon=endpoint.name
        )

    def _estimate_endpoints(
        self, endpoints: list[Endpoint], estimand: Estimand, *estimator_arguments: Any
    ) -> Estimates:
        """Return an estimand's estimates for several endpoints, joined into one `Estimates`."""
        terms = [f"{term} {endpoint.name}" for endpoint in endpoints for term in estimand.terms]
        return _join_horizons(
            [self._estimate(endpoint, estimand, *estimator_arguments) for endpoint in endpoints], terms
        )

    @property
    def _event_name(self) -> str:
        """The name of the status column, with the code of the event unless that is its only cause, coded 1."""
        assert self._study.outcome_info is not None
        causes = self._follow_up.causes
        name = self._study.outcome_info.name
        return f"{name} = {causes[0]}" if causes != [1] else name

    @property
    def _among_label(self) -> Any:
        """The label of the arm that `among` named, or None."""
        arm = self._strata.population.arm
        return None if arm is None else self.arms[arm]

    @property
    def _endpoints(self) -> list[Endpoint]:
        """Every fitted endpoint: the risk at each horizon, and then the restricted mean."""
        return [*self._risk_endpoints, self._restricted_mean_endpoint]

    @property
    def _models(self) -> list[Model]:
        return super()._models + [model for endpoint in self._endpoints for model in endpoint.models]

    @property
    def _call_options(self) -> CallOptions:
        return {**super()._call_options, Option.FIT_SURVIVAL: True}

    def _refit_with_weights(self, propensity_weights: PropensityWeights) -> Self:
        follow_up, cox_models = self._follow_up, self._regressions
        imputed = impute(self._fitter, follow_up, cox_models, follow_up.horizons)
        return self._from_weights(
            self._study, propensity_weights, follow_up, cox_models, imputed, self._learner_response
        )

    def _bias_check_tasks(self) -> Iterator[BiasCheckTask]:
        for endpoint in self._endpoints:
            yield (
                effects_check_input(self._strata, endpoint.scores, partial(self._estimate_endpoints, [endpoint])),
                endpoint.models,
            )

    def _concerns_from_rows(self) -> list[Concern]:
        ratio = self._propensity_weights.ratio
        concerns_by_horizon = (
            extrapolation_concerns(self._fitter, endpoint.family, ratio, endpoint.models, [endpoint.scores])
            for endpoint in self._risk_endpoints
        )
        return next(filter(None, concerns_by_horizon), []) + super()._concerns_from_rows()

    def _main_estimates(self) -> dict[str, Estimates]:
        among, strata = self._among_label, self._strata
        suffix = "" if among is None else f" in arm {among}"
        effect = strata.default_effects()
        event_text = "every cause" if len(self._follow_up.causes) > 1 else "the event"
        time_caption = (
            f"{self._follow_up.name} free of {event_text}, up to {format_time(self._follow_up.last_horizon)}{suffix}"
        )
        return {
            f"Risk differences{suffix}": self._estimate_endpoints(self._risk_endpoints, effect),
            f"Risks{suffix}": self.risk(among=among),
            f"Differences in the mean {time_caption}": self._estimate(self._restricted_mean_endpoint, effect),
            f"Mean {time_caption}": self.restricted_mean(among),
        }

    def _summary_estimates(self) -> dict[str, Estimates]:
        (caption, differences), *others = self._main_estimates().items()
        estimates, effect = {caption: differences}, self._strata.default_effects()
        with suppress(DataError):  # An arm may have no events.
            estimates[caption.replace("differences", "ratios", 1)] = self.risk_ratios()
        crude = self.crude().contrast(np.kron(np.eye(len(self.horizons)), effect.weights), differences.terms)
        return estimates | dict(others) | {"Crude risk differences, without adjustment": crude}

    @property
    def _term_labels(self) -> dict[str, str]:
        labels = super()._term_labels
        return labels | {
            f"{term} {endpoint.name}": f"{label}, at {self._follow_up.describe_horizon(horizon)}"
            for term, label in labels.items()
            for horizon, endpoint in zip(self.horizons, self._risk_endpoints, strict=True)
        }

    def _event_counts(self) -> list[float]:
        has_event = self._follow_up.ended_by(EVENT, self._follow_up.last_horizon)
        return np.bincount(to_numpy(self._strata.stratum), has_event).tolist()

    def _title(self) -> str:
        return f"Effect of {self._strata.name} on the time to {self._event_name}"

    def _summary_lines(self) -> list[str]:
        linear_endpoints = [endpoint.name for endpoint in self._endpoints if endpoint.family is not self._study.family]
        remark = (
            f"The logistic regression did not converge, and a linear one took its place: {'; '.join(linear_endpoints)}."
        )
        lines = super()._summary_lines()
        return [*lines, remark] if linear_endpoints else lines

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"Rows at risk, by horizon and arm": self.at_risk()}


def _join_horizons(parts: list[Estimates], terms: list[str]) -> Estimates:
    """Join the estimates at several horizons into one `Estimates` with the given terms."""
    estimates = select_terms(stack(parts), list(range(len(terms))), terms)
    return describe_estimand(estimates, horizon=MIXED) if len(parts) > 1 else estimates


def _fit_restricted_mean(fit: Callable[..., Endpoint], imputed: ImputedOutcomes, horizon: float) -> Endpoint:
    """Fit the endpoint of the imputed time free of any event, up to the `horizon` that the imputation ended at."""
    return fit(f"in mean time to {format_time(horizon)}", imputed.event_free_share, horizon)


def _fit_risks(
    fit: Callable[[str, Tensor], Endpoint], imputed: ImputedOutcomes, times: dict[int, float], progress: bool | None
) -> dict[float, Endpoint]:
    """Fit the endpoints of the imputed risks, keyed by time. `times` maps columns of `imputed.risks` to their times."""
    return {
        time: fit(f"by {format_time(time)}", imputed.risks[:, column])
        for column, time in progress_bar(list(times.items()), "Horizons", progress)
    }
