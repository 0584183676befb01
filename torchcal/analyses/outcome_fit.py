"""The base class of the fits that combine weights with a regression of one outcome: `EffectsFit` and `MeanFit`."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

from torch import Tensor

from torchcal.analyses.population import TargetFit
from torchcal.analyses.result import entry_point
from torchcal.analyses.steps import blaming_leaks, learn_features_and_fit_weights
from torchcal.arms.crude import crude_means
from torchcal.arms.means import (
    ESTIMATORS,
    arm_means,
    as_sample_estimates,
    outcome_residuals,
    regress_among_arm,
    require_estimator,
)
from torchcal.arms.regression import predict_arms, regress_arms
from torchcal.arms.scores import AIPWScores, build_aipw_scores
from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.extrapolation import extrapolation_concerns
from torchcal.checks.outcome import outcome_concerns
from torchcal.checks.weights import unobserved_weight_concerns
from torchcal.errors import Concern, ConvergenceError, DataError
from torchcal.estimates.estimates import Estimates
from torchcal.estimates.risks import is_binary
from torchcal.inference.models import Model
from torchcal.runtime.batching import run
from torchcal.study.new_rows import NewRows
from torchcal.study.population import Population
from torchcal.study.prepare import PreparedStudy
from torchcal.study.settings import Options
from torchcal.study.study import Study


@dataclass(frozen=True, eq=False, repr=False)
class OutcomeFit(TargetFit):
    """Base class of the fits that estimate the means of one outcome from its AIPW scores."""

    _aipw: AIPWScores

    @classmethod
    def _from_prepared(cls, prepared: PreparedStudy, options: Options) -> Self:
        """Fit the weights and outcome models of a prepared study, and check the finished fit."""
        with blaming_leaks(prepared.study):
            return cls._from_weights(*run(learn_features_and_fit_weights(prepared, options)))._with_checks()

    @classmethod
    def _from_weights(cls, study: Study, propensity_weights: PropensityWeights) -> Self:
        """Fit the outcome models under the given weights. In a process group, also compute the estimates at once."""
        assert study.outcome is not None
        fitter = propensity_weights.fitter(study)
        outcome = study.outcome
        regression = regress_arms(fitter, "outcome", outcome, study.family, propensity_weights.regression_weights)
        scores = build_aipw_scores(
            regression, outcome, propensity_weights.ratio, study.full_sample.in_sample_shift_by_row("outcome")
        )
        fit = cls._assemble(study, propensity_weights, regression.models, scores)
        if study.sums.is_distributed:
            precomputed = {
                f"{population.arm} {estimator}": fit._means(population, estimator)
                for population in study.strata.populations
                for estimator in ESTIMATORS
            }
            precomputed["crude"] = fit.crude()
            with suppress(DataError, ConvergenceError):  # The arm that `among` names may be too small to regress.
                for population in study.strata.populations:
                    precomputed[f"{population.arm} augmented of the sample"] = fit._means(population, "augmented", True)
            fit._precomputed_estimates.update(precomputed)
        return fit

    @entry_point
    def crude(self) -> Estimates:
        """Estimate each arm's mean outcome with no adjustment for the covariates.

        The means use the sample weights, and only the rows with an observed outcome. Call `pairwise()` or
        `risk_ratio()` on the result for the crude effect.

        Returns:
            `Estimates` with one term for each arm that has outcomes.
        """
        if precomputed := self._precomputed_estimates.get("crude"):
            return precomputed
        study, strata = self._study, self._strata
        assert study.outcome is not None
        terms = {arm: str(strata.arms[arm]) for arm in strata.representing_arms(strata.population)}
        return crude_means(study, strata.name, strata.stratum, terms, study.outcome, study.outcome_maximum)

    def _event_counts(self) -> list[float] | None:
        study, strata = self._study, self._strata
        # A fit in a process group is printed without the other processes, whose events are then unknown.
        if self._precomputed_estimates or study.outcome is None or not is_binary(study.outcome, study.sampling):
            return None
        events = (strata.membership & (study.outcome == 1).unsqueeze(1)).sum(0).tolist()
        return [events[arm] for arm in strata.representing_arms(strata.population)]

    @entry_point
    def predict(self, new: Any, *, feature_inputs: Any = None, predictions: Any = None, as_tensor: bool = False) -> Any:
        """Predict each arm's outcome for new rows.

        The predictions come from working models, which were fitted to make the averages accurate, and they have no
        intervals. To study how an effect varies, use `EffectsFit.projection`. With `features=Learned(...)`, the
        predictions of the cross-fitting folds are averaged.

        Args:
            new: The covariates of the new rows, in the form that the fit was given them, or None if the fit had none.
            feature_inputs: The feature map's inputs for the new rows, if the fit had `feature_inputs` and they are not
                columns of `new`.
            predictions: The external predictions for the new rows, if the fit had `predictions` and they are not
                columns of `new`.
            as_tensor: If True, return a tensor on the fit's device instead of a data frame.

        Returns:
            A data frame (or tensor) with one row for each new row and one column for each arm that has outcomes.

        Raises:
            DataError: If the new rows do not have the inputs that the fit used, or the fit was made in a process group
                with `among`.
        """
        study, strata = self._study, self._strata
        rows = NewRows(study, new, feature_inputs, predictions)
        arms = strata.representing_arms(strata.population)
        predict_fold = partial(
            predict_arms, strata, study.sampling.weight, self._regressions + self._among_models, arms
        )
        return rows.predict(predict_fold, [strata.arms[t] for t in arms], as_tensor=as_tensor)

    @cached_property
    def _among_models(self) -> list[Model]:
        """The outcome models of the arm that `among` names, which are fitted when they are first needed."""
        if self._precomputed_estimates and self._strata.population.arm is not None:
            raise DataError(
                "This fit was made in a process group, and has no outcome model for the arm that among= names. "
                "Fit without among= to predict."
            )
        assert self._study.outcome is not None
        regressions = regress_among_arm(self._fitter, self._study.outcome, self._study.family)
        return [] if regressions is None else regressions.models

    def _refit_with_weights(self, propensity_weights: PropensityWeights) -> Self:
        return self._from_weights(self._study, propensity_weights)

    def _concerns_from_rows(self) -> list[Concern]:
        study, fitter, models, scores = self._study, self._fitter, self._regressions, self._aipw
        return [
            *outcome_concerns(study, fitter.sampling, models, scores.fitted),
            *extrapolation_concerns(fitter, study.family, self._propensity_weights.ratio, models, [scores]),
            *unobserved_weight_concerns(study.strata, fitter.sampling),
            *super()._concerns_from_rows(),
        ]

    def _means(self, population: Population, estimator: str, sample: bool = False) -> Estimates:
        """Return each arm's mean in a population, from the precomputed estimates if the fit has them."""
        require_estimator(estimator, sample)
        suffix = " of the sample" if sample else ""
        if precomputed := self._precomputed_estimates.get(f"{population.arm} {estimator}{suffix}"):
            return precomputed
        if not sample:
            return arm_means(
                self._study, self._propensity_weights, [self._aipw], population, estimator, self._study.outcome_maximum
            )
        if self._precomputed_estimates:
            raise DataError(
                "This fit was made in a process group, and could not fit the outcome model in every arm, which the "
                "variance for the sample needs. Leave out sample=True."
            )
        means = self._means(population, estimator)
        return as_sample_estimates(
            self._study,
            self._propensity_weights,
            self._aipw,
            self._outcome_residuals,
            population,
            means,
            self._study.outcome_maximum,
        )

    @cached_property
    @entry_point
    def _outcome_residuals(self) -> Tensor:
        """Each row's residual `(n,)` under its own arm, for the variance with `sample=True`."""
        assert self._study.outcome is not None
        return outcome_residuals(self._fitter, self._study.outcome, self._study.family, self._aipw)
