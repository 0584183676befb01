"""Treatment effects for two or more arms, and the mean of an outcome that is missing at random."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
from torch import Tensor

from torchcal.analyses.population import TargetFit
from torchcal.analyses.projection.result import Projection
from torchcal.analyses.result import entry_point
from torchcal.analyses.sensitivity.result import EffectsSensitivity, MeanSensitivity
from torchcal.analyses.steps import check_before_fitting, weigh
from torchcal.arms.means import ESTIMATORS, arm_means, of_sample, outcome_noise, regress_among, require_estimator
from torchcal.arms.regression import predict_arms, regress_arms
from torchcal.arms.scores import Augmented, augment
from torchcal.arms.weighting import Weighting
from torchcal.checks.extrapolation import extrapolation_concerns
from torchcal.checks.labels import treated_arm
from torchcal.checks.outcome import outcome_concerns
from torchcal.checks.overlap import offering_overlap
from torchcal.checks.probes import Probe, effects_probe, mean_probe
from torchcal.checks.weights import unseen_weight_concerns
from torchcal.data.frames.columns import missing_rows, require_complete
from torchcal.errors import Concern, ConvergenceError, DataError, either
from torchcal.estimates.estimates import Estimates, select
from torchcal.inference.models import Model
from torchcal.optim import CrossValidation
from torchcal.study.arms import EXCLUDING_PENALTY, FEW_ROWS, Arms
from torchcal.study.coding import Subgroup
from torchcal.study.new_rows import NewRows
from torchcal.study.population import Aim, Estimand, Population
from torchcal.study.prepare import Prepared, Reader, reading
from torchcal.study.settings import Options
from torchcal.study.study import Study
from torchcal.study.support import Call, Option, offer


@dataclass(frozen=True, eq=False, repr=False)
class _OutcomeFit(TargetFit):
    _augmented: Augmented

    @classmethod
    def _from(cls, prepared: Prepared, options: Options) -> Self:
        return cls._build(*weigh(prepared, options))._examined()

    @classmethod
    def _build(cls, study: Study, weighting: Weighting) -> Self:
        assert study.outcome is not None
        fitter, outcome = weighting.fitter(study), study.outcome
        regression = regress_arms(fitter, "outcome", outcome, study.family, weighting.for_regressions)
        scores = augment(regression, outcome, weighting.ratio, study.whole.drawn_by_row("outcome"))
        fit = cls._of(study, weighting, regression.models, scores)
        if study.sums.shared:
            known = {f"{p.arm} {how}": fit._means(p, how) for p in study.strata.populations for how in ESTIMATORS}
            with suppress(DataError, ConvergenceError):  # The arm that `among` names may be too small to regress.
                for p in study.strata.populations:
                    known[f"{p.arm} augmented of the sample"] = fit._means(p, "augmented", True)
            fit._known.update(known)
        return fit

    @entry_point
    def predict(self, new: Any, *, feature_inputs: Any = None, predictions: Any = None, as_tensor: bool = False) -> Any:
        """Each arm's predicted outcome for new rows, as a frame with a column for each arm that has outcomes.

        These are the working models, which were fitted to make the averages right. They have no intervals: for effects
        that vary, use `projection`. With a learned map, the folds' predictions are averaged.

        Args:
            new: The covariates, in the form that the fit was given them, or None if it had none.
            feature_inputs: The feature map's inputs, if the fit had them and they are not columns of `new`.
            predictions: The same for the fit's `predictions`.
            as_tensor: Return a tensor on the fit's device.
        """
        study, strata = self._study, self._strata
        rows, arms = NewRows(study, new, feature_inputs, predictions), strata.shown(strata.population)
        each = partial(predict_arms, strata, study.sampling.weight, self._regressions + self._among_models, arms)
        return rows.predict(each, [strata.arms[t] for t in arms], as_tensor=as_tensor)

    @cached_property
    def _among_models(self) -> list[Model]:
        """Those of the arm that `among` names, which are fitted when they are first needed."""
        if self._known and self._strata.population.arm is not None:
            raise DataError("This process group's fit has no regression in every arm. Fit without among= to predict.")
        assert self._study.outcome is not None
        found = regress_among(self._fitter, self._study.outcome, self._study.family)
        return [] if found is None else found.models

    def _reweighted(self, weighting: Weighting) -> Self:
        return self._build(self._study, weighting)

    def _row_concerns(self) -> list[Concern]:
        study, fitter, models, scores = self._study, self._fitter, self._regressions, self._augmented
        return [
            *outcome_concerns(study, fitter.sampling, models, scores.fitted),
            *extrapolation_concerns(fitter, study.family, self._weighting.ratio, models, [scores]),
            *unseen_weight_concerns(study.strata, fitter.sampling),
            *super()._row_concerns(),
        ]

    def _means(self, population: Population, estimator: str, sample: bool = False) -> Estimates:
        require_estimator(estimator, sample)
        if known := self._known.get(f"{population.arm} {estimator}{' of the sample' * sample}"):
            return known
        if not sample:
            return arm_means(self._study, self._weighting, [self._augmented], population, estimator)
        if self._known:
            raise DataError("This process group's fit has no regression in every arm. Leave out sample=True.")
        means = self._means(population, estimator)
        return of_sample(self._study, self._weighting, self._augmented, self._noise, population, means)

    @cached_property
    @entry_point
    def _noise(self) -> Tensor:
        assert self._study.outcome is not None
        return outcome_noise(self._fitter, self._study.outcome, self._study.family, self._augmented)


@dataclass(frozen=True, eq=False, repr=False)
class EffectsFit(_OutcomeFit, record="effects fit"):
    """The result of `fit_effects`.

    Each estimand takes `estimator=`: `"augmented"`, the one to report; `"ipw"`, the weighted mean, whose standard
    error takes the weights as known; or `"regression"`, the mean prediction, which has none.

    With `sample=True` the estimate is the same, and its variance is for the mean conditional effect of these very
    rows, and not for that of the population that they were drawn from.
    """

    def means(self, among: Any = None, *, estimator: str = "augmented", sample: bool = False) -> Estimates:
        """Each arm's mean potential outcome: `E(Y_t)`, or `E(Y_t | T = among)`."""
        return self._means(self._strata.means(among).population, estimator, sample)

    def ate(self, reference: Any = None, *, estimator: str = "augmented", sample: bool = False) -> Estimates:
        """Average treatment effects `E(Y_t − Y_reference)`. The default reference is the first arm."""
        return self._estimate(self._strata.ate(reference), estimator, sample)

    def att(self, treated: Any = None, *, estimator: str = "augmented", sample: bool = False) -> Estimates:
        """Effects in one arm, `E(Y_treated − Y_t | T = treated)`. The default is the last arm, or the fit's `among`."""
        return self._estimate(self._strata.att(treated_arm(self._strata, treated)), estimator, sample)

    def _estimate(self, estimand: Estimand, estimator: str = "augmented", sample: bool = False) -> Estimates:
        return self._means(estimand.population, estimator, sample).contrast(estimand.weights, estimand.terms)

    @entry_point
    def sensitivity(
        self, odds_ratio: float | Sequence[float], *, relaxed: bool = True, sharp: bool = False
    ) -> EffectsSensitivity:
        """Bounds under unmeasured confounding of this strength, or of each of these (Tan 2022).

        Args:
            odds_ratio: The most by which the odds of treatment can differ from those that the covariates give.
            relaxed: Widen the bounds by the quantile model's penalty (section 5.1), which improves coverage.
            sharp: For a 0/1 outcome, take its quantiles from the outcome model's probabilities, in place of a linear
                quantile model. The bounds are then sharp if the outcome model is right, and need no relaxation.
        """
        return EffectsSensitivity._of(self._study, self._weighting, self._augmented, odds_ratio, relaxed, sharp)

    @entry_point
    def projection(self, modifiers: Any, data: Any = None, *, reference: Any = None) -> Projection:
        """The effect's best linear approximation in a few modifiers, in the population of the fit's main effect.

        The effect need not be linear in them. The treatment must not affect them, and any that confounds it must also
        be among the fit's covariates.

        Args:
            modifiers: A frame or matrix with the rows that the fit was given, and then those of its target if it has
                one; or names or a formula.
            data: A frame of those rows, with the columns that `modifiers` names. By default, the fit's covariates.
            reference: As in `ate`.
        """
        study, models = self._study, self._regressions
        return Projection._of(study, self._weighting, self._augmented, models, modifiers, data, reference)

    def _concerns(self) -> list[Concern]:
        return offering_overlap(self._strata, self._call, super()._concerns())

    def _probe(self) -> Probe:
        return effects_probe(self._strata, self._augmented, self._estimate)

    def _headline(self) -> dict[str, Estimates]:
        if (among := self._strata.population.arm) is None:
            return {f"Average treatment effects{self._where}": self.ate(), f"Means{self._where}": self.means()}
        label = self._strata.arms[among]
        return {f"Effects in arm {label}": self.att(), f"Means in arm {label}": self.means(label)}

    def _title(self) -> str:
        assert self._study.outcome_info is not None
        return f"Effect of {self._strata.name} on {self._study.outcome_info.name}"


@dataclass(frozen=True, eq=False, repr=False)
class MeanFit(_OutcomeFit, record="mean fit"):
    """The result of `fit_mean`. Its arms are `"missing"` and `"observed"`, and only the second has weights.

    With a target, the rows that lack the outcome are left out, unless their probabilities are known.
    """

    def mean(self, *, estimator: str = "augmented", sample: bool = False) -> Estimates:
        """The outcome's mean over all the rows, or in the target. See `EffectsFit` for the arguments."""
        return select(self._means(self._strata.population, estimator, sample), self._strata.weighted, ["mean"])

    @entry_point
    def sensitivity(
        self, odds_ratio: float | Sequence[float], *, relaxed: bool = True, sharp: bool = False
    ) -> MeanSensitivity:
        """Bounds on the mean if the outcome is not missing at random. See `EffectsFit.sensitivity`."""
        return MeanSensitivity._of(self._study, self._weighting, self._augmented, odds_ratio, relaxed, sharp)

    @property
    def _call(self) -> Call:
        return {**super()._call, Option.FIT_MEAN: True}

    def _probe(self) -> Probe:
        return mean_probe(self._strata, self._augmented, self.mean())

    def _headline(self) -> dict[str, Estimates]:
        return {f"Mean{self._where}": self.mean()}

    def _title(self) -> str:
        missing = f", which is missing in {self._strata.counts[0]:,} rows" * (len(self.arms) > 1)
        return f"Mean of {self._strata.name}{missing}"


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

    Each arm gets a calibrated propensity model and a weighted outcome model, which are combined by augmented inverse
    probability weighting. The covariates must include every confounder.

    Args:
        data: A pandas or polars frame, or None if every other argument holds its own values.
        outcome: A column's name, or a vector.
        treatment: A column's name, or a vector of the arms' labels.
        among: An arm's label, to fit only what effects in that arm need. This needs less overlap than the ATE.
        target: The population that `means()` and `ate()` refer to: None, for the rows of `data`; a frame or matrix of
            another population's covariates; or `"overlap"`, for those who could have had any arm. A frame's own sample
            weights and clusters are read from the columns that those options name.
        missing_outcomes: `"raise"`; or `"weight"`, for outcomes that are missing at random given the covariates and
            the arm. Each arm's observed rows then stand for the lost ones too.
        **options: See `Options`.
    """
    columns, aim = {"outcome": outcome, "treatment": treatment}, Aim(among, target, missing_outcomes)
    with reading(None, data, options, columns, aim) as reader:
        prepared = read_effects(reader)
    return EffectsFit._from(prepared, options)


def read_effects(reader: Reader, subgroup: Subgroup | None = None) -> Prepared:
    """Read and judge the outcome and the treatment, of all the rows or of one subgroup."""
    rows = reader.read_rows(partial(arms_with_outcomes, reader), subgroup)
    return check_before_fitting(
        reader, *reader.prepare(rows, subgroup.coding if subgroup else reader.code_outcome(rows))
    )


def arms_with_outcomes(reader: Reader, columns: Mapping[str, pd.Series]) -> Arms:
    """The treatment's levels. Every row must have its outcome, unless missing ones are to be weighted for."""
    if reader.aim.missing_outcomes == "raise":
        weight = "use missing_outcomes='weight' if they are missing at random given the covariates and the arm"
        remedy = either(offer(reader.call, Option.LOST, weight), "drop those rows")
        require_complete(columns["outcome"], f"{remedy} For a mean with no treatment, use fit_mean.")
    return reader.treatment_arms(columns)


@entry_point
def fit_mean(data: Any = None, *, outcome: Any, target: Any = None, **options: Unpack[Options]) -> MeanFit:
    """Estimate the mean of an outcome that is missing (NaN) at random given the covariates (Tan 2018).

    Args:
        data: A pandas or polars frame, or None.
        outcome: A column's name, or a vector.
        target: As in `fit_effects`. With another population's rows, no outcome need be missing.
        **options: See `Options`.
    """
    with reading(Option.FIT_MEAN, data, options, {"outcome": outcome}, Aim(target=target)) as reader:
        rows = reader.read_rows(partial(_seen_or_not, reader))
        coding, penalties = reader.code_outcome(rows), reader.settings.penalties
        tuned = isinstance(penalties["propensity"], CrossValidation)
        if tuned and reader.aim.kind != "target" and rows.arms.counts(reader.sums)[0] < FEW_ROWS:
            reader.remarks.append(
                "Too few outcomes are missing to tune a model of which are, so the weights are equal."
            )
            reader.settings = replace(reader.settings, penalties=penalties | {"propensity": EXCLUDING_PENALTY})
        prepared = check_before_fitting(reader, *reader.prepare(rows, coding))
    return MeanFit._from(prepared, options)


def _seen_or_not(reader: Reader, columns: Mapping[str, pd.Series]) -> Arms:
    """The rows with and without the outcome as two arms. With a target there is one, unless probabilities are known."""
    seen, name, aim, sums = ~missing_rows(columns["outcome"]), str(columns["outcome"].name), reader.aim, reader.sums
    labels = ["observed"] if aim.kind == "target" and not reader.known else ["missing", "observed"]
    if not any(sums.gather(bool(seen.any()))) or (len(labels) == 2 and all(sums.gather(bool(seen.all())))):
        raise DataError(
            f"The outcome {name!r} is missing in {'no' if seen.any() else 'every'} row. "
            "fit_mean needs some values, and NaN for the others."
        )
    arm = seen.astype(np.int64) * (len(labels) - 1)
    return Arms(name, labels, labels, arm, arm, [len(labels) - 1], Population(aim.kind, list(range(len(labels)))))
