"""Treatment effects for two or more arms."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import pandas as pd

from torchcal.analyses.docstrings import document_shared_keywords
from torchcal.analyses.outcome_fit import OutcomeFit
from torchcal.analyses.projection.result import Projection
from torchcal.analyses.result import entry_point
from torchcal.analyses.sensitivity.result import EffectsSensitivity
from torchcal.analyses.steps import check_before_fitting
from torchcal.checks.bias_inputs import BiasCheckInput, effects_check_input
from torchcal.checks.labels import resolve_treated_arm
from torchcal.checks.overlap import add_overlap_remedy
from torchcal.data.frames.columns import require_complete
from torchcal.errors import Concern, DataError, join_remedies
from torchcal.estimates.estimates import Estimates
from torchcal.study.arms import Arms
from torchcal.study.encoded_outcome import Subgroup
from torchcal.study.population import Estimand, PopulationArguments
from torchcal.study.prepare import PreparedStudy, StudyBuilder, open_study_builder
from torchcal.study.settings import Options
from torchcal.study.support import Option, remedy_if_supported


@dataclass(frozen=True, eq=False, repr=False)
class EffectsFit(OutcomeFit, record="effects fit"):
    """The result of `fit_effects`, which creates it.

    `ate()`, `att()` and `means()` give the estimates. `balance()` and `misfit()` help to check them, `sensitivity()`
    bounds them under unmeasured confounding, and `projection()` describes how the effect varies. Printing the fit gives
    its summary.
    """

    def means(self, among: Any = None, *, estimator: str = "augmented", sample: bool = False) -> Estimates:
        """Estimate each arm's mean potential outcome: `E(Y_t)`, or `E(Y_t | T = among)`.

        Args:
            among: An arm's label, for the means among the rows of that arm. None gives the means in the whole
                population. A fit made with `among` needs the same label here.
            estimator: `"augmented"`, the augmented inverse probability weighted (AIPW) estimator, which is the one to
                report; `"ipw"`, the weighted mean, whose standard error treats the weights as known; or `"regression"`,
                the mean prediction, which has no standard error.
            sample: If True, the estimate is the same, but its variance is conditional on the covariates and arms of
                these rows. The interval is then for this sample, not for the population that it was drawn from. Only
                the augmented estimator supports this.

        Returns:
            `Estimates` with one term for each arm.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        return self._means(self._strata.means(among).population, estimator, sample)

    def ate(self, reference: Any = None, *, estimator: str = "augmented", sample: bool = False) -> Estimates:
        """Estimate the average treatment effects, `E(Y_t − Y_reference)`.

        Args:
            reference: The label of the arm that the other arms are compared with. By default, the first arm.
            estimator: `"augmented"`, the augmented inverse probability weighted (AIPW) estimator, which is the one to
                report; `"ipw"`, the weighted mean, whose standard error treats the weights as known; or `"regression"`,
                the mean prediction, which has no standard error.
            sample: If True, the estimate is the same, but its variance is conditional on the covariates and arms of
                these rows. The interval is then for this sample, not for the population that it was drawn from. Only
                the augmented estimator supports this.

        Returns:
            `Estimates` with one term, such as `"1 - 0"`, for each arm other than the reference.

        Raises:
            DataError: If an argument is invalid, or the fit was made with `among`.
        """
        return self._estimate(self._strata.ate(reference), estimator, sample)

    def att(self, treated: Any = None, *, estimator: str = "augmented", sample: bool = False) -> Estimates:
        """Estimate the average effects on the treated, `E(Y_treated − Y_t | T = treated)`.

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
            `Estimates` with one term, such as `"1 - 0"`, for each arm other than the treated arm.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        return self._estimate(self._strata.att(resolve_treated_arm(self._strata, treated)), estimator, sample)

    def _estimate(self, estimand: Estimand, estimator: str = "augmented", sample: bool = False) -> Estimates:
        """Return the contrasts of the arms' means that an estimand defines."""
        return self._means(estimand.population, estimator, sample).contrast(estimand.weights, estimand.terms)

    @entry_point
    def sensitivity(
        self,
        odds_ratio: float | Sequence[float],
        *,
        relaxed: bool = True,
        sharp: bool = False,
        lower: float | None = None,
        model: str = "marginal",
    ) -> EffectsSensitivity:
        """Bound the effects and means under unmeasured confounding of a given strength (Tan 2022).

        Args:
            odds_ratio: The largest factor by which unmeasured confounding can change the odds of treatment, given the
                covariates. Give a number of 1 or more, or a list of such numbers.
            relaxed: If True, widen the bounds by the quantile model's penalty (section 5.1), which improves coverage.
            sharp: If True, take the quantiles of a 0/1 outcome from the outcome model's probabilities instead of from a
                linear quantile model. The bounds are then sharp if the outcome model is correct, and need no
                relaxation.
            lower: A lower limit in place of `1 / odds_ratio`, above 0 and at most 1. Confounding may then multiply the
                odds of the first arm against the second by any factor from `lower` to `odds_ratio`. So with a 0/1
                treatment, `sensitivity(2, lower=0.8)` lets the odds of being untreated be multiplied by 0.8 to 2, and
                the odds of being treated by 0.5 to 1.25.
            model: `"marginal"`, which limits how far a row's true odds are from the odds given its covariates; or
                `"rosenbaum"`, for which `odds_ratio` is Rosenbaum's Γ, the limit on the ratio of the true odds of two
                rows with the same covariates. Rosenbaum's bounds need a correct expectile regression, and ignore
                `relaxed`.

        Returns:
            An `EffectsSensitivity`, whose `ate()`, `att()` and `means()` give the bounds.

        Raises:
            DataError: If an odds ratio is below 1 or not finite, if `lower` is out of range, if `sharp` is True and the
                outcome is not 0/1, or if the arguments can't be combined with each other or with the fit's options.
        """
        return EffectsSensitivity._from_fit(
            self._study, self._propensity_weights, self._aipw, odds_ratio, relaxed, sharp, lower, model
        )

    @entry_point
    def projection(self, modifiers: Any, data: Any = None, *, reference: Any = None) -> Projection:
        """Estimate the best linear approximation of the conditional treatment effect in a few effect modifiers.

        The approximation is for the population of the fit's main effect. The true effect need not be linear in the
        modifiers. The treatment must not affect the modifiers, and any modifier that is a confounder must also be among
        the fit's covariates.

        Args:
            modifiers: Column names or a formula; or a frame or matrix with the rows that the fit was given, followed by
                the rows of its target if it has one.
            data: A frame of those rows, with the columns that `modifiers` names. By default, the fit's covariates.
            reference: The label of the arm that the other arms are compared with. By default, the first arm.
                The argument must be None in a fit made with `among`.

        Returns:
            A `Projection`, with the coefficients, predictions and a test that all the slopes are 0.

        Raises:
            DataError: If the modifiers cannot be used, if `reference` is given in a fit made with `among`, or if the
                fit was made in a process group.
        """
        study, models = self._study, self._regressions
        return Projection._from_fit(study, self._propensity_weights, self._aipw, models, modifiers, data, reference)

    def _concerns(self) -> list[Concern]:
        return add_overlap_remedy(self._strata, self._call_options, super()._concerns())

    def _bias_check_input(self) -> BiasCheckInput:
        return effects_check_input(self._strata, self._aipw, self._estimate)

    def _main_estimates(self) -> dict[str, Estimates]:
        among = self._strata.population.arm
        if among is None:
            return {
                f"Average treatment effects{self._population_suffix}": self.ate(),
                f"Means{self._population_suffix}": self.means(),
            }
        label = self._strata.arms[among]
        return {f"Effects in arm {label}": self.att(), f"Means in arm {label}": self.means(label)}

    def _summary_estimates(self) -> dict[str, Estimates]:
        strata, estimates = self._strata, self._main_estimates()
        with suppress(DataError):  # An older file of a fit in a process group has no crude means.
            effect = strata.default_effects()
            estimates["Crude effects, without adjustment"] = self.crude().contrast(effect.weights, effect.terms)
        return estimates

    def _title(self) -> str:
        assert self._study.outcome_info is not None
        return f"Effect of {self._strata.name} on {self._study.outcome_info.name}"


@document_shared_keywords()
@entry_point
def fit_effects(
    data: Any = None,
    *,
    outcome: Any,
    treatment: Any,
    among: Any = None,
    target: Any = None,
    missing_outcomes: str = "raise",
    **options: Unpack[Options],
) -> EffectsFit:
    """Estimate treatment effects for two or more arms (Tan 2018; Xu and Tan 2022).

    Each arm (level of the treatment) gets a calibrated propensity model and a weighted outcome model, which are
    combined by augmented inverse probability weighting. The covariates must include every confounder. By default, every
    column of `data` with no other role is a covariate.

    Args:
        data: A pandas or polars data frame, or None if every other argument holds its own values.
        outcome: A column's name, or a vector.
        treatment: A column's name, or a vector of the arms' labels.
        among: An arm's label, to fit only the models that effects in that arm need, as for the average effect on the
            treated (ATT). Such a fit needs less overlap than the ATE.
        target: The population that `means()` and `ate()` refer to: None, for the rows of `data`; a frame or matrix of
            another population's covariates; or `"overlap"`, for the units that could have received any arm. A frame's
            own sample weights, clusters and strata are read from the columns that those options name.
        missing_outcomes: `"raise"`, for an error if any outcome is missing; or `"weight"`, for outcomes that are
            missing at random given the covariates and the arm. Each arm's rows with an observed outcome are then
            weighted to represent the rows with a missing outcome too.
        **options: The keywords that the fit functions share (`torchcal.Options`), such as `covariates` and `penalty`.

    Returns:
        An `EffectsFit`. Print it for a summary, or call `ate()`, `att()` or `means()` for the estimates.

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
        >>> data = pd.DataFrame(rng.normal(size=(500, 3)), columns=["x1", "x2", "x3"])
        >>> data["t"] = rng.binomial(1, 1 / (1 + np.exp(-0.5 * data["x1"])))
        >>> data["y"] = 2 * data["t"] + data["x1"] + rng.normal(size=500)
        >>> fit = tc.fit_effects(data, outcome="y", treatment="t")
        >>> table = fit.ate().tidy()
        >>> table["estimate"].round().to_dict()
        {'1 - 0': 2.0}
    """
    columns = {"outcome": outcome, "treatment": treatment}
    population_arguments = PopulationArguments(among, target, missing_outcomes)
    with open_study_builder(None, data, options, columns, population_arguments) as builder:
        prepared = prepare_effects(builder)
    return EffectsFit._from_prepared(prepared, options)


def prepare_effects(builder: StudyBuilder, subgroup: Subgroup | None = None) -> PreparedStudy:
    """Read and check the outcome, treatment and covariates, for all the rows or for one subgroup."""
    rows = builder.read_rows(partial(read_arms_and_check_outcomes, builder), subgroup)
    return check_before_fitting(
        builder, *builder.prepare(rows, subgroup.encoded_outcome if subgroup else builder.encode_outcome(rows))
    )


def read_arms_and_check_outcomes(builder: StudyBuilder, columns: Mapping[str, pd.Series]) -> Arms:
    """Read the arms from the treatment. Raise if an outcome is missing, unless `missing_outcomes` is `"weight"`."""
    if builder.population_arguments.missing_outcomes == "raise":
        weighting_remedy = (
            "use missing_outcomes='weight' if they are missing at random given the covariates and the arm"
        )
        remedy = join_remedies(
            remedy_if_supported(builder.call, Option.MISSING_OUTCOMES, weighting_remedy), "drop those rows"
        )
        require_complete(columns["outcome"], f"{remedy} For a mean with no treatment, use fit_mean.")
    return builder.treatment_arms(columns)
