"""The mean of an outcome that is missing at random."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from torchcal.analyses.docstrings import document_shared_keywords
from torchcal.analyses.outcome_fit import OutcomeFit
from torchcal.analyses.result import entry_point
from torchcal.analyses.sensitivity.result import MeanSensitivity
from torchcal.analyses.steps import check_before_fitting
from torchcal.checks.bias_inputs import BiasCheckInput, mean_check_input
from torchcal.data.frames.columns import missing_rows
from torchcal.errors import DataError
from torchcal.estimates.estimates import Estimates, select_terms
from torchcal.optim import CrossValidation
from torchcal.study.arms import MIN_ROWS_TO_MODEL, NULL_MODEL_PENALTY, Arms
from torchcal.study.population import Population, PopulationArguments
from torchcal.study.prepare import StudyBuilder, open_study_builder
from torchcal.study.settings import Options
from torchcal.study.support import CallOptions, Option


@dataclass(frozen=True, eq=False, repr=False)
class MeanFit(OutcomeFit, record="mean fit"):
    """The result of `fit_mean`, which creates it.

    `mean()` gives the estimate. The fit's arms are `"missing"` and `"observed"`, and only the second has weights. With
    a target population, the rows with a missing outcome are left out, unless their probabilities of being observed are
    known.
    """

    def mean(self, *, estimator: str = "augmented", sample: bool = False) -> Estimates:
        """Estimate the outcome's mean over all the rows, or in the target population if the fit has one.

        Args:
            estimator: `"augmented"`, the augmented inverse probability weighted (AIPW) estimator, which is the one to
                report; `"ipw"`, the weighted mean, whose standard error treats the weights as known; or `"regression"`,
                the mean prediction, which has no standard error.
            sample: If True, the estimate is the same, but its variance is conditional on the covariates and arms of
                these rows. The interval is then for this sample, not for the population that it was drawn from. Only
                the augmented estimator supports this.

        Returns:
            `Estimates` with the single term `"mean"`.

        Raises:
            DataError: If an argument is invalid.
        """
        return select_terms(
            self._means(self._strata.population, estimator, sample), self._strata.weighted_arms, ["mean"]
        )

    @entry_point
    def sensitivity(
        self,
        odds_ratio: float | Sequence[float],
        *,
        relaxed: bool = True,
        sharp: bool = False,
        lower: float | None = None,
        model: str = "marginal",
    ) -> MeanSensitivity:
        """Bound the mean when the outcome may not be missing at random (Tan 2022).

        Args:
            odds_ratio: The largest factor by which unmeasured variables can change the odds that the outcome is
                observed, given the covariates. Give a number of 1 or more, or a list of such numbers.
            relaxed: If True, widen the bounds by the quantile model's penalty (section 5.1), which improves coverage.
            sharp: If True, take the quantiles of a 0/1 outcome from the outcome model's probabilities instead of from a
                linear quantile model. The bounds are then sharp if the outcome model is correct, and need no
                relaxation.
            lower: A lower limit in place of `1 / odds_ratio`, above 0 and at most 1. Confounding may then multiply the
                odds of a missing outcome by any factor from `lower` to `odds_ratio`.
            model: `"marginal"`, which limits how far a row's true odds are from the odds given its covariates; or
                `"rosenbaum"`, for which `odds_ratio` is Rosenbaum's Γ, the limit on the ratio of the true odds of two
                rows with the same covariates. Rosenbaum's bounds need a correct expectile regression, and ignore
                `relaxed`.

        Returns:
            A `MeanSensitivity`, whose `mean()` gives the bounds.

        Raises:
            DataError: If an odds ratio is below 1 or not finite, if `lower` is out of range, if `sharp` is True and the
                outcome is not 0/1, or if the arguments can't be combined with each other or with the fit's options.
        """
        return MeanSensitivity._from_fit(
            self._study, self._propensity_weights, self._aipw, odds_ratio, relaxed, sharp, lower, model
        )

    @property
    def _call_options(self) -> CallOptions:
        return {**super()._call_options, Option.FIT_MEAN: True}

    def _bias_check_input(self) -> BiasCheckInput:
        return mean_check_input(self._strata, self._aipw, self.mean())

    def _main_estimates(self) -> dict[str, Estimates]:
        return {f"Mean{self._population_suffix}": self.mean()}

    def _summary_estimates(self) -> dict[str, Estimates]:
        estimates = self._main_estimates()
        with suppress(DataError):  # An older file of a fit in a process group has no crude mean.
            estimates["Crude mean, without adjustment"] = self.crude()
        return estimates

    @property
    def _term_labels(self) -> dict[str, str]:
        return dict.fromkeys(["mean", "observed"], self._strata.name)

    def _title(self) -> str:
        missing = f", which is missing in {self._strata.counts[0]:,} rows" if len(self.arms) > 1 else ""
        return f"Mean of {self._strata.name}{missing}"


@document_shared_keywords(Option.FIT_MEAN)
@entry_point
def fit_mean(data: Any = None, *, outcome: Any, target: Any = None, **options: Unpack[Options]) -> MeanFit:
    """Estimate the mean of an outcome that is missing at random given the covariates (Tan 2018).

    The rows with an observed outcome are weighted to represent all the rows. In the keywords, `propensity` refers to
    the probability that the outcome is observed.

    Args:
        data: A pandas or polars data frame, or None if every other argument holds its own values.
        outcome: A column's name, or a vector, with NaN where the outcome is missing.
        target: The population that the mean refers to: None, for the rows of `data`; a frame or matrix of another
            population's covariates; or `"overlap"`, for the units whose outcome could have been either observed or
            missing. A frame's own sample weights, clusters and strata are read from the columns that those options
            name. With another population's rows, no outcome needs to be missing.
        **options: The keywords that the fit functions share (`torchcal.Options`), such as `covariates` and `penalty`.

    Returns:
        A `MeanFit`. Print it for a summary, or call `mean()` for the estimate.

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
        >>> data = pd.DataFrame({"x": rng.normal(size=500)})
        >>> observed = rng.random(500) < 1 / (1 + np.exp(-1 - 0.5 * data["x"]))
        >>> data["y"] = np.where(observed, 5 + data["x"] + rng.normal(size=500), np.nan)
        >>> fit = tc.fit_mean(data, outcome="y")
        >>> round(fit.mean().estimate.item())
        5
    """
    with open_study_builder(
        Option.FIT_MEAN, data, options, {"outcome": outcome}, PopulationArguments(target=target)
    ) as builder:
        rows = builder.read_rows(partial(_arms_by_missingness, builder))
        encoded_outcome = builder.encode_outcome(rows)
        penalties = builder.settings.penalties
        is_cross_validated = isinstance(penalties["propensity"], CrossValidation)
        if (
            is_cross_validated
            and builder.population_arguments.kind != "target"
            and rows.arms.count_rows(builder.sums)[0] < MIN_ROWS_TO_MODEL
        ):
            builder.remarks.append(
                "Too few outcomes are missing to cross-validate a model of missingness, so the weights are equal."
            )
            builder.settings = replace(builder.settings, penalties=penalties | {"propensity": NULL_MODEL_PENALTY})
        prepared = check_before_fitting(builder, *builder.prepare(rows, encoded_outcome))
    return MeanFit._from_prepared(prepared, options)


def _arms_by_missingness(builder: StudyBuilder, columns: Mapping[str, pd.Series]) -> Arms:
    """Return the rows with a missing outcome and the rows with an observed outcome as two arms.

    With a target's rows, only "observed" is an arm, unless the probabilities of being observed are known.
    """
    observed = ~missing_rows(columns["outcome"])
    name = str(columns["outcome"].name)
    population_arguments, sums = builder.population_arguments, builder.sums
    labels = (
        ["observed"]
        if population_arguments.kind == "target" and not builder.has_known_probabilities
        else ["missing", "observed"]
    )
    if not any(sums.gather(bool(observed.any()))) or (len(labels) == 2 and all(sums.gather(bool(observed.all())))):
        raise DataError(
            f"The outcome {name!r} is missing in {'no' if observed.any() else 'every'} row. "
            "fit_mean needs an observed outcome in some rows, and NaN in the rows where it is missing."
        )
    arm = observed.astype(np.int64) * (len(labels) - 1)
    return Arms(
        name,
        labels,
        labels,
        arm,
        arm,
        [len(labels) - 1],
        Population(population_arguments.kind, list(range(len(labels)))),
    )
