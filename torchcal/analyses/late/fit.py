"""Complier means and the local average treatment effect, with a binary instrument."""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Self, Unpack

import numpy as np

from torchcal.analyses.balancing import measure_balance
from torchcal.analyses.docstrings import document_shared_keywords
from torchcal.analyses.fit import Fit
from torchcal.analyses.late.checks import (
    level_order_concerns,
    require_compliers,
    uncentred_outcome_concerns,
    weak_instrument_concerns,
)
from torchcal.analyses.late.scores import complier_scores, depends_on_outcome_mean
from torchcal.analyses.late.uptake import Uptake, instrument_responses, read_uptake
from torchcal.analyses.result import entry_point
from torchcal.analyses.steps import blaming_leaks, check_before_fitting, learn_features_and_fit_weights
from torchcal.arms.crude import crude_means
from torchcal.arms.means import ESTIMATORS, arm_means
from torchcal.arms.scores import AIPWScores
from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.bias_inputs import BiasCheckInput, CheckedEstimate
from torchcal.checks.extrapolation import extrapolation_concerns
from torchcal.data.frames.roles import find_arm
from torchcal.errors import Concern, DataError
from torchcal.estimates.estimates import Estimates, describe_estimand, select_terms
from torchcal.estimates.robust import ConfidenceSet, ratio_confidence_set
from torchcal.runtime.batching import run
from torchcal.runtime.sums import RowSums
from torchcal.study.arms import read_arms
from torchcal.study.population import PopulationArguments
from torchcal.study.prepare import open_study_builder
from torchcal.study.ranks import require_same_options
from torchcal.study.settings import Options
from torchcal.study.strata import term_labels
from torchcal.study.study import Study
from torchcal.study.support import CallOptions, Option, require_support


@dataclass(frozen=True, eq=False, repr=False)
class LateFit(Fit, record="late fit"):
    """The result of `fit_late`, which creates it.

    `late()`, `means()` and `first_stage()` give the estimates, and `robust_confint()` gives a confidence set that is
    valid with a weak instrument. The fit's arms are the levels of the instrument, so its weights and balance refer to
    the instrument. Printing the fit gives its summary.
    """

    _uptake: Uptake
    _knots: int | None
    # The AIPW scores of the treatment D, and then of 1(D = d) Y for each level d under which Y is observed.
    _responses: list[AIPWScores]
    # The share of treated rows at each level of the instrument.
    _treated_shares: list[float]

    @classmethod
    def _from_weights(
        cls, study: Study, propensity_weights: PropensityWeights, uptake: Uptake, knots: int | None
    ) -> Self:
        """Fit the treatment and outcome models under the given weights of the instrument."""
        responses, models = complier_scores(study, propensity_weights, uptake, knots)
        member, treatment = (
            study.strata.membership.to(propensity_weights.ratio),
            uptake.treatment.to(propensity_weights.ratio),
        )
        treated_shares = study.sampling.mean(member * treatment.unsqueeze(1)) / study.sampling.mean(member)
        balance = measure_balance(study, propensity_weights, study.strata.population)
        fit = cls(study, propensity_weights, models, balance, uptake, knots, responses, treated_shares.tolist())
        if study.sums.is_distributed:
            fit._precomputed_estimates.update(
                {estimator: fit._instrument_effects(estimator) for estimator in ESTIMATORS} | {"crude": fit.crude()}
            )
        return fit

    def _refit_with_weights(self, propensity_weights: PropensityWeights) -> Self:
        return self._from_weights(self._study, propensity_weights, self._uptake, self._knots)

    def _instrument_effects(self, estimator: str) -> Estimates:
        """Return the instrument's effect on the treatment, followed by the numerator of each complier mean."""
        if estimator in self._precomputed_estimates:
            return self._precomputed_estimates[estimator]
        signs = np.diag([1] + [2 * level - 1 for level in self._uptake.observed_levels])
        terms = ["first stage"] + [str(self._uptake.labels[level]) for level in self._uptake.observed_levels]
        means = arm_means(self._study, self._propensity_weights, self._responses, self._strata.population, estimator)
        effects = means.contrast(np.kron(signs, [-1, 1]), terms)
        return describe_estimand(effects, treatment=repr(self._uptake.name), instrument=repr(self._strata.name))

    def first_stage(self, *, estimator: str = "augmented") -> Estimates:
        """Estimate the instrument's effect on the probability of treatment.

        The absolute value of this effect is the share of compliers.

        Args:
            estimator: `"augmented"`, the augmented inverse probability weighted (AIPW) estimator, which is the one to
                report; `"ipw"`, the weighted mean, whose standard error treats the weights as known; or `"regression"`,
                the mean prediction, which has no standard error.

        Returns:
            `Estimates` with the single term `"first stage"`.

        Raises:
            DataError: If `estimator` is not one of these values.
        """
        return select_terms(self._instrument_effects(estimator), [0], ["first stage"])

    def means(self, *, estimator: str = "augmented") -> Estimates:
        """Estimate the compliers' mean potential outcome under each level of the treatment.

        Args:
            estimator: `"augmented"`, the augmented inverse probability weighted (AIPW) estimator, which is the one to
                report; `"ipw"`, the weighted mean, whose standard error treats the weights as known; or `"regression"`,
                the mean prediction, which has no standard error.

        Returns:
            `Estimates` with one term for each treatment level under which the outcome is observed.

        Raises:
            DataError: If `estimator` is not one of these values.
        """
        effects = self._instrument_effects(estimator)
        means = effects.transform(lambda effect: effect[1:] / effect[0], effects.terms[1:])
        return describe_estimand(means, population="the compliers")

    def late(self, *, estimator: str = "augmented") -> Estimates:
        """Estimate the local average treatment effect: the second treatment level minus the first, among compliers.

        Args:
            estimator: `"augmented"`, the augmented inverse probability weighted (AIPW) estimator, which is the one to
                report; `"ipw"`, the weighted mean, whose standard error treats the weights as known; or `"regression"`,
                the mean prediction, which has no standard error.

        Returns:
            `Estimates` with the single term `"LATE"`.

        Raises:
            DataError: If the outcome is observed under only one treatment level, or `estimator` is invalid.
        """
        self._require_both_means()
        return self.means(estimator=estimator).contrast([-1, 1], ["LATE"])

    @entry_point
    def crude(self) -> Estimates:
        """Estimate the mean outcome under each level of the treatment taken, without the instrument or the covariates.

        Returns:
            `Estimates` with one term for each treatment level under which the outcome is observed. Call `pairwise()` on
            the result for the crude effect.
        """
        if precomputed := self._precomputed_estimates.get("crude"):
            return precomputed
        study, uptake = self._study, self._uptake
        assert study.outcome is not None
        terms = {level: str(uptake.labels[level]) for level in uptake.observed_levels}
        return crude_means(study, uptake.name, uptake.treatment, terms, study.outcome, study.outcome_maximum)

    def robust_confint(self, *, level: float = 0.95, term: Any = "LATE") -> ConfidenceSet:
        """Return an Anderson-Rubin type confidence set, which stays valid when the instrument is weak.

        Args:
            level: The confidence level.
            term: `"LATE"`, or the label of a treatment level for the compliers' mean under that level.

        Returns:
            A `ConfidenceSet`, which can be an interval, two rays or the whole real line.

        Raises:
            DataError: If an argument is invalid, or the outcome is not observed under a level that `term` needs.
        """
        effects = self._instrument_effects("augmented")
        weights = np.zeros((2, len(effects.terms)))
        weights[1, 0] = 1
        if term == "LATE":
            self._require_both_means()
            weights[0, 1:] = -1, 1
        else:
            weights[0, 1 + find_arm(term, [self._uptake.labels[d] for d in self._uptake.observed_levels], "term")] = 1
        return ratio_confidence_set(effects.contrast(weights), level)

    def _require_both_means(self) -> None:
        """Raise `DataError` unless the outcome is observed under both levels of the treatment."""
        if len(self._uptake.observed_levels) < 2:
            raise DataError(
                f"The outcome is observed under one level of {self._uptake.name!r} only, so there is no LATE. "
                "Use means() for the compliers' mean outcome under that level."
            )

    def _bias_check_input(self) -> BiasCheckInput:
        """Return what the bias check needs for θ, which is the LATE or the only complier mean.

        To first order, the estimate of θ moves with the instrument's effect on `Y − θ D`.
        """
        main_estimate = next(iter(self._main_estimates().values()))
        observed_levels = self._uptake.observed_levels
        treatment, *outcomes = self._responses
        sign = -1.0 if observed_levels == [0] else 1.0
        weighted_responses = [(-float(main_estimate.estimate), treatment), *((sign, outcome) for outcome in outcomes)]
        name = "the {}" if len(observed_levels) == 2 else "the complier mean under {}"
        contrasts = np.array([[-1, 1]]) / float(self.first_stage().estimate)
        return BiasCheckInput.from_scores(
            self._strata,
            weighted_responses,
            CheckedEstimate.from_estimates(name, main_estimate, self._strata.population, contrasts),
        )

    def _main_estimates(self) -> dict[str, Estimates]:
        late = {"Local average treatment effect": self.late()} if len(self._uptake.observed_levels) == 2 else {}
        return late | {"Complier means": self.means(), "First stage": self.first_stage()}

    def _summary_estimates(self) -> dict[str, Estimates]:
        estimates = self._main_estimates()
        with suppress(DataError):  # The outcome may be observed under one level only.
            estimates["Crude effect, without the instrument or adjustment"] = self.crude().pairwise()
        return estimates

    @property
    def _term_labels(self) -> dict[str, str]:
        def effect_label(name: str, levels: list[Any]) -> str:
            return term_labels(name, levels)[f"{levels[1]} - {levels[0]}"]

        uptake, strata = self._uptake, self._strata
        effects = {
            "LATE": effect_label(uptake.name, uptake.labels),
            "first stage": effect_label(strata.name, strata.arms),
        }
        return term_labels(uptake.name, uptake.labels) | effects

    def _title(self) -> str:
        assert self._study.outcome_info is not None
        return (
            f"Effect of {self._uptake.name} on {self._study.outcome_info.name}, with the instrument {self._strata.name}"
        )

    def _summary_lines(self) -> list[str]:
        lines = super()._summary_lines()
        absent_types = [
            kind
            for kind, rate in (("always-takers", 0), ("never-takers", 1))
            if rate in np.round(self._treated_shares, 12)
        ]
        if absent_types:
            lines.append(f"There are no {' and no '.join(absent_types)}.")
        if float(self.first_stage().estimate) < 0:
            lines.append(f"Level {self._strata.labels[1]!r} of the instrument lowers uptake.")
        return lines

    @property
    def _call_options(self) -> CallOptions:
        return {**super()._call_options, Option.FIT_LATE: True}

    def _concerns(self) -> list[Concern]:
        return super()._concerns() + weak_instrument_concerns(self._strata.name, self._uptake, self.first_stage())

    def _concerns_from_rows(self) -> list[Concern]:
        study, ratio = self._study, self._propensity_weights.ratio
        concerns = extrapolation_concerns(self._fitter, study.family, ratio, self._regressions, self._responses[1:])
        concerns += super()._concerns_from_rows()
        if study.outcome is not None and depends_on_outcome_mean(study.settings, study.family):
            concerns += uncentred_outcome_concerns(study.sampling, study.outcome, self._uptake)
        return concerns


@document_shared_keywords(Option.FIT_LATE)
@entry_point
def fit_late(
    data: Any = None,
    *,
    outcome: Any,
    treatment: Any,
    instrument: Any,
    treatment_covariates: Any = None,
    outcome_covariates: Any = None,
    uptake_knots: int | None = None,
    **options: Unpack[Options],
) -> LateFit:
    """Estimate the local average treatment effect (LATE) with a binary instrument (Sun and Tan 2020).

    The LATE is the effect of a binary treatment among compliers, the units whose treatment is changed by the
    instrument. The instrument must be as good as random given the covariates, affect the outcome only through the
    treatment, and move every unit's treatment in the same direction. In the keywords, `propensity` and its penalty
    refer to the instrument.

    Args:
        data: A pandas or polars data frame, or None if every other argument holds its own values.
        outcome: A column's name, or a vector. The outcome may be NaN in all the rows of one treatment level.
        treatment: A column's name, or a vector, with two values.
        instrument: A column's name, or a vector, with two values.
        treatment_covariates: Extra regressors for the treatment models only, in any form that `covariates` takes.
        outcome_covariates: Extra regressors for the outcome models only, in any form that `covariates` takes.
        uptake_knots: A number of knots, to add linear splines in the fitted treatment probabilities to the outcome
            models (the paper's model M2 has 3). With 0, the probabilities are added as linear terms. With None, they
            are not added.
        **options: The keywords that the fit functions share (`torchcal.Options`), such as `covariates` and `penalty`.

    Returns:
        A `LateFit`. Print it for a summary, or call `late()`, `means()`, `first_stage()` or `robust_confint()`.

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
        >>> data = pd.DataFrame({"x": rng.normal(size=1000), "z": rng.binomial(1, 0.5, 1000)})
        >>> confounder = rng.normal(size=1000)  # Not measured.
        >>> data["t"] = (2 * data["z"] + confounder > 1).astype(int)
        >>> data["y"] = 2 * data["t"] + data["x"] + confounder + rng.normal(size=1000)
        >>> fit = tc.fit_late(data, outcome="y", treatment="t", instrument="z")
        >>> round(fit.late().estimate.item())
        2
    """
    sums = RowSums(options.get("process_group"))
    with sums.propagate_errors():
        if uptake_knots is not None and (not isinstance(uptake_knots, Integral) or uptake_knots < 0):
            raise DataError(f"uptake_knots={uptake_knots!r} must be None or an integer, 0 or more.")
        require_support({Option.PROCESS_GROUP: sums.is_distributed, Option.KNOTS: uptake_knots})
        require_same_options(sums, uptake_knots is None)
    columns = {"outcome": outcome, "treatment": treatment, "instrument": instrument}
    extra_covariates = {"treatment": treatment_covariates, "outcome": outcome_covariates}
    with open_study_builder(
        Option.FIT_LATE, data, options, columns, PopulationArguments(), extra_covariates
    ) as builder:
        rows = builder.read_rows(
            lambda used_columns: read_arms(
                used_columns["instrument"], "instrument", builder.population_arguments, builder.sums, binary=True
            )
        )
        encoded_outcome = builder.encode_outcome(rows)
        uptake = read_uptake(builder, rows.columns)
        prepared = check_before_fitting(
            builder, *builder.prepare(rows, encoded_outcome), extra_model_types=["treatment"]
        )
    prepared = prepared.with_concerns(level_order_concerns(rows.columns["treatment"], uptake.labels))
    with blaming_leaks(prepared.study):
        study, propensity_weights = run(
            learn_features_and_fit_weights(prepared, options, partial(instrument_responses, prepared.study, uptake))
        )
        fit = LateFit._from_weights(
            study, propensity_weights, uptake, None if uptake_knots is None else int(uptake_knots)
        )
    require_compliers(study.strata.name, uptake, fit.first_stage(), fit._treated_shares)
    return fit._with_checks()
