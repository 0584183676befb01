"""Risks and restricted mean times, from times to an event that may be censored."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd
from torch import Tensor

from torchcal.analyses.balancing import measure_balance
from torchcal.analyses.docstrings import document_shared_keywords
from torchcal.analyses.fit import Fit
from torchcal.analyses.result import entry_point
from torchcal.analyses.steps import blaming_leaks, check_before_fitting, learn_features_and_fit_weights
from torchcal.analyses.survival.checks import censoring_concerns, follow_up_concerns
from torchcal.analyses.survival.coding import status_concerns, time_concerns
from torchcal.analyses.survival.endpoints import Endpoint, fit_endpoint
from torchcal.analyses.survival.hazards import fit_hazards, strong_regressors
from torchcal.analyses.survival.imputation import ImputedOutcomes, impute
from torchcal.arms.fitter import ArmFitter
from torchcal.arms.means import arm_means, as_sample_estimates, outcome_residuals, require_estimator
from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.bias_inputs import BiasCheckTask, effects_check_input
from torchcal.checks.extrapolation import extrapolation_concerns
from torchcal.checks.labels import resolve_treated_arm
from torchcal.data.frames.inputs import to_numpy
from torchcal.data.frames.status import EVENT
from torchcal.data.frames.times import read_horizons
from torchcal.diagnostics import plots
from torchcal.errors import Concern, DataError
from torchcal.estimates.arithmetic import concatenate_estimates
from torchcal.estimates.bands import plugin_risk_band
from torchcal.estimates.estimates import MIXED, Estimates, describe_estimand
from torchcal.inference.models import Model
from torchcal.runtime.batching import run
from torchcal.runtime.progress import progress_bar
from torchcal.study.follow_up import FollowUp, format_time
from torchcal.study.learning import outcome_responses
from torchcal.study.population import Estimand, PopulationArguments
from torchcal.study.prepare import PreparedStudy, open_study_builder
from torchcal.study.settings import Options
from torchcal.study.study import Study
from torchcal.study.support import CallOptions, Option, require_support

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
        restricted_mean = fit(
            f"in mean time to {format_time(follow_up.last_horizon)}", imputed.event_free_share, follow_up.last_horizon
        )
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

        For a risk ratio, use `risk(horizon=h).risk_ratio()`.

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
        requested = read_horizons(horizon, "horizon").tolist()
        if len(requested) > 1 or requested[0] not in self.horizons:
            raise DataError(f"horizon={horizon!r} was not fitted. Use one of {list(self.horizons)}, or see curves().")
        return self._estimate(self._risk_endpoints[self.horizons.index(requested[0])], self._strata.means(among))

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

    def restricted_mean(self, among: Any = None) -> Estimates:
        """Estimate each arm's restricted mean survival time: the mean time free of any event, up to the last horizon.

        Competing events also end the event-free time. Call `pairwise()` on the result for the arms' differences.

        Args:
            among: An arm's label, for the means among the rows of that arm. None gives the means in the whole
                population. A fit made with `among` needs the same label here.

        Returns:
            `Estimates` with one term for each arm.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        return self._estimate(self._restricted_mean_endpoint, self._strata.means(among))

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

    def plot(self, ax: "Axes | None" = None, *, among: Any = None, level: float = 0.95) -> "Axes":
        """Draw each arm's risk curve with its simultaneous band, above a table of the numbers at risk.

        Args:
            ax: The matplotlib axes to draw on. By default, a new figure is made.
            among: An arm's label, for the risks among the rows of that arm. By default, the fit's `among` if it has
                one, and otherwise the whole population.
            level: The confidence level of the band.

        Returns:
            The axes with the plot.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        among = self._among_label if among is None else among
        suffix = "" if among is None else f" in arm {among}"
        label = f"Risk of {self._event_name}{suffix}, with a {100 * level:g}% band"
        names = self._follow_up.name, label, self._strata.name
        return plots.plot_risk_curves(self.curves(among, level=level), self.horizons, self._count_at_risk, names, ax)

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
        strong_columns = strong_regressors(self._fitter, follow_up, self._regressions)
        fit = partial(fit_endpoint, self._study, self._propensity_weights, strong_columns, self._learner_response)
        return dict(sorted((fitted | _fit_risks(fit, imputed, new_times, self._study.settings.progress)).items()))

    def _estimate(
        self, endpoint: Endpoint, estimand: Estimand, estimator: str = "augmented", sample: bool = False
    ) -> Estimates:
        """Return an estimand's estimates for one endpoint."""
        require_estimator(estimator, sample)
        study, propensity_weights, scores = self._study, self._propensity_weights, endpoint.scores
        maximum = self._follow_up.last_horizon if endpoint is self._restricted_mean_endpoint else 1.0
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
        estimates = concatenate_estimates(
            [self._estimate(endpoint, estimand, *estimator_arguments) for endpoint in endpoints], terms
        )
        return describe_estimand(estimates, horizon=MIXED) if len(endpoints) > 1 else estimates

    @property
    def _event_name(self) -> str:
        """The name of the status column, with the code of the event if there are competing causes."""
        assert self._study.outcome_info is not None
        causes = self._follow_up.causes
        name = self._study.outcome_info.name
        return f"{name} = {causes[0]}" if len(causes) > 1 else name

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
        effect = strata.ate(None) if among is None else strata.att(None)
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


def _fit_risks(
    fit: Callable[[str, Tensor], Endpoint], imputed: ImputedOutcomes, times: dict[int, float], progress: bool | None
) -> dict[float, Endpoint]:
    """Fit the endpoints of the imputed risks, keyed by time. `times` maps columns of `imputed.risks` to their times."""
    return {
        time: fit(f"by {format_time(time)}", imputed.risks[:, column])
        for column, time in progress_bar(list(times.items()), "Horizons", progress)
    }


@document_shared_keywords(Option.FIT_SURVIVAL)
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

    Cox models in each arm replace every censored outcome by a doubly robust imputed outcome, which is then analysed as
    in `fit_effects`. The covariates must include every confounder, and every variable that predicts both the censoring
    and the event.

    Args:
        data: A pandas or polars data frame, or None if every other argument holds its own values.
        time: A column's name, or a vector, with how long each row was followed, as a number or a duration.
        status: A column's name, or a vector, with how the follow-up ended: 0 or False for censored, and otherwise the
            code of a cause. If there are several causes, `event` names the cause of interest, and the others are
            competing risks.
        treatment: A column's name, or a vector of the arms' labels.
        horizons: The times by which to estimate the risk of the event, in increasing order. Follow-up is cut off at the
            last horizon.
        among: An arm's label, to fit only the models that effects in that arm need, as for the average effect on the
            treated (ATT). Such a fit needs less overlap than the ATE.
        **options: The keywords that the fit functions share (`torchcal.Options`), such as `covariates` and `penalty`.
            The regressions are logistic or linear, so `family` cannot be `"poisson"`.

    Returns:
        A `SurvivalFit`. Print it for a summary, or call `risk()`, `ate()`, `restricted_mean()` or `plot()`.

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
        >>> data = pd.DataFrame({"x": rng.normal(size=600), "t": rng.binomial(1, 0.5, 600)})
        >>> event_time = rng.exponential(30 * np.exp(data["t"] - 0.5 * data["x"]))  # Treatment delays the event.
        >>> censoring_time = rng.exponential(100, size=600)
        >>> data["days"] = np.minimum(event_time, censoring_time)
        >>> data["died"] = event_time <= censoring_time
        >>> fit = tc.fit_survival(data, time="days", status="died", treatment="t", horizons=[30])
        >>> fit.ate().terms
        ('1 - 0 by 30',)
        >>> fit.ate().estimate.item() < 0
        True
    """
    unsupported_options = {Option.TARGET: "target" in options, Option.MISSING_OUTCOMES: "missing_outcomes" in options}
    require_support({Option.FIT_SURVIVAL: True, **unsupported_options})
    columns = {"time": time, "status": status, "treatment": treatment}
    with open_study_builder(Option.FIT_SURVIVAL, data, options, columns, PopulationArguments(among)) as builder:
        rows = builder.read_rows(builder.treatment_arms)
        follow_up = FollowUp.read(rows, horizons, options.get("event"))
        encoded_outcome = follow_up.observed_event_outcome(
            rows.columns["status"], builder.inputs.frame, builder.settings.family
        )
        builder.remarks.append(follow_up.remark(encoded_outcome.info.name))
        prepared = check_before_fitting(builder, *builder.prepare(rows, encoded_outcome))
    data_frame = builder.inputs.frame
    prepared = prepared.with_concerns(
        status_concerns(follow_up, rows.columns["status"], data_frame, options.get("event"))
        + time_concerns(follow_up, rows, data_frame)
        + follow_up_concerns(prepared.study, follow_up, rows, data_frame)
    )
    with blaming_leaks(prepared.study):
        return _fit_prepared(prepared, follow_up, options)._with_checks()


def _fit_prepared(prepared: PreparedStudy, follow_up: FollowUp, options: Options) -> SurvivalFit:
    """Fit the weights and the Cox models, impute the censored outcomes, and regress the imputed outcomes."""
    study = prepared.study
    learner_response = None
    if prepared.has_learners:
        # The final Cox models use the learned regressors, so the learners are trained on a preliminary imputation.
        fitter = ArmFitter.of(study)
        preliminary = impute(fitter, follow_up, fit_hazards(fitter, follow_up), follow_up.horizons)
        learner_response = preliminary.risks[:, -1].clamp(0, 1)
    responses = partial(outcome_responses, study.strata, study.full_sample, learner_response, study.family)
    study, propensity_weights = run(learn_features_and_fit_weights(prepared, options, responses))
    fitter = propensity_weights.fitter(study)
    cox_models = fit_hazards(fitter, follow_up)
    imputed = impute(fitter, follow_up, cox_models, follow_up.horizons)
    censoring = censoring_concerns(study.strata, study.sampling, follow_up, imputed)
    study = replace(study, concerns=study.concerns + censoring)
    return SurvivalFit._from_weights(study, propensity_weights, follow_up, cox_models, imputed, learner_response)
