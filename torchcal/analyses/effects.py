"""Treatment effects for two or more arms, and the mean of an outcome that is missing at random."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np
import pandas as pd

from torchcal.analyses.fit import Fit, entry_point, measure_balance
from torchcal.analyses.given import weigh_population
from torchcal.analyses.population import profile, profile_table
from torchcal.analyses.projection import Projection
from torchcal.analyses.sensitivity import EffectsSensitivity, MeanSensitivity
from torchcal.checks.extrapolation import extrapolation_concerns
from torchcal.checks.labels import treated_arm
from torchcal.checks.outcome import outcome_cautions
from torchcal.checks.overlap import offering_overlap
from torchcal.checks.probes import effects_probe, mean_probe
from torchcal.checks.shifts import Probe
from torchcal.checks.weights import unseen_weight_concerns
from torchcal.data.frames.inputs import to_numpy
from torchcal.diagnostics import plots
from torchcal.diagnostics.summary import Summary
from torchcal.errors import DataError, OverlapWarning, TorchcalWarning, require_choice
from torchcal.estimates.estimates import Estimates, differences, select
from torchcal.inference.influence import Augmented
from torchcal.inference.means import ESTIMATORS, arm_means, augment_regression
from torchcal.inference.regression import regress
from torchcal.inference.stage import Model
from torchcal.inference.weighting import Weighting
from torchcal.study.population import Aim
from torchcal.study.prepare import Prepared, prepare
from torchcal.study.settings import Options
from torchcal.study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLACES = {"sample": "", "target": " in the target population", "overlap": " in the overlap population"}
_MOST_TERMS_SHOWN = 6


@dataclass(frozen=True, eq=False, repr=False)
class _OutcomeFit(Fit):
    _augmented: Augmented
    # With a target: each regressor's standardized mean `(2, p)` in the study's rows, and in the population.
    _profile: np.ndarray | None = field(default=None, kw_only=True)

    @classmethod
    def _from(cls, prepared: Prepared, options: Options) -> Self:
        study, weighting = weigh_population(prepared.study, options.get("propensity"), prepared.probabilities)
        return cls._build(study, weighting)._examined()

    @classmethod
    def _build(cls, study: Study, weighting: Weighting) -> Self:
        assert study.outcome is not None and study.outcome_info is not None
        regression = regress(study, "outcome", study.outcome.unsqueeze(1), study.outcome_info.family, weighting.ratio)
        augmented = augment_regression(study, study.outcome, weighting.ratio, regression)
        balance = measure_balance(study, weighting, study.among)
        fit = cls(study, weighting, regression.models, balance, augmented, _profile=profile(study, weighting))
        if study.sums.group is not None:
            groups = [None, *range(len(study.labels))] if study.among is None and not study.scope else [study.among]
            fit._known.update({f"{k} {how}": fit._means(k, how) for k in groups for how in ESTIMATORS})
        return fit

    def _reweighted(self, weighting: Weighting) -> Self:
        return self._build(self._study, replace(weighting, tilt=self._weighting.tilt))

    @property
    def _models(self) -> list[Model]:
        tilt = self._weighting.tilt
        return super()._models + ([] if tilt is None else tilt.models)

    def _row_concerns(self) -> list[TorchcalWarning]:
        cautions = outcome_cautions(self._study, self._regressions, self._augmented)
        beyond = extrapolation_concerns(self._study, self._weighting.ratio, self._regressions, [self._augmented])
        return [
            *map(TorchcalWarning, cautions),
            *beyond,
            *unseen_weight_concerns(self._study),
            *super()._row_concerns(),
        ]

    def _means(self, among: int | None, estimator: str) -> Estimates:
        known = self._known.get(f"{among} {estimator}")
        return known or arm_means(self._study, self._weighting, [self._augmented], among, estimator)


@dataclass(frozen=True, eq=False, repr=False)
class EffectsFit(_OutcomeFit):
    """The result of `fit_effects`.

    Each estimand takes `estimator=`: `"augmented"`, the one to report; `"ipw"`, the weighted mean, whose standard
    error takes the weights as known; or `"regression"`, the mean prediction, which has none.
    """

    def means(self, among: Any = None, *, estimator: str = "augmented") -> Estimates:
        """Each arm's mean potential outcome: `E(Y_t)`, or `E(Y_t | T = among)`."""
        return self._means(self._study.population(among), estimator)

    def ate(self, reference: Any = None, *, estimator: str = "augmented") -> Estimates:
        """Average treatment effects `E(Y_t − Y_reference)`. The default reference is the first arm."""
        return differences(self.means(estimator=estimator), *self._study.ate_contrasts(reference))

    def att(self, treated: Any = None, *, estimator: str = "augmented") -> Estimates:
        """Effects in one arm, `E(Y_treated − Y_t | T = treated)`. The default is the last arm, or the fit's `among`."""
        arm, pairs, terms = self._study.att_contrasts(treated_arm(self._study, treated))
        return differences(self._means(arm, estimator), pairs, terms)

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

    def population(self) -> pd.DataFrame:
        """For a fit with `target`: each regressor's mean in the `study` and in the `target`, and their `difference`.

        The difference is in standard deviations of all the rows.
        """
        if self._profile is None:
            raise DataError("This fit has no target, so its population is its own rows. Fit with target=.")
        return profile_table(self._study, self._profile)

    def plot_overlap(self, ax: "Axes | None" = None, *, arm: Any = None) -> "Axes":
        """Draw the fitted probability of one arm (by default the last, `among` or the target) in each weighted arm.

        With lost outcomes, it is each row's probability of being seen in its own arm.
        """
        study = self._study
        if study.scope is None:
            return super().plot_overlap(ax, arm=arm)
        if not study.pooled and arm is None:
            return super().plot_overlap(ax)
        require_choice("arm", arm, (None,))
        chance, own = 1 / to_numpy(self._weighting.ratio.sum(1)), to_numpy(study.arm)
        groups = {study.labels[t]: chance[own == t] for t in study.targets}
        return plots.boxes(groups, "Fitted probability of being in the arm and followed up", study.name, ax)

    def _concerns(self) -> list[TorchcalWarning]:
        scope = self._study.scope
        return offering_overlap(self._study, [*map(OverlapWarning, scope.gaps if scope else []), *super()._concerns()])

    def _summary(self) -> Summary:
        summary = super()._summary()
        if self._profile is None:
            return summary
        table, tables = self.population(), list(summary.tables.items())
        largest = table.iloc[np.argsort(-table["difference"].abs().to_numpy(), kind="stable")[:_MOST_TERMS_SHOWN]]
        if len(largest):
            tables.insert(
                len(self._headline()), ("The population, where its means differ most from the study's", largest)
            )
        return replace(summary, tables=dict(tables))

    def _probe(self) -> Probe:
        return effects_probe(self._study, self._augmented, lambda among: self._means(among, "augmented"))

    def _headline(self) -> dict[str, Estimates]:
        among, scope = self._study.among, self._study.scope
        if among is None or self._study.main_effect == "ate":
            where = _PLACES[scope.population if scope else "sample"]
            return {f"Average treatment effects{where}": self.ate(), f"Means{where}": self.means()}
        label = self._study.labels[among]
        return {f"Effects in arm {label}": self.att(), f"Means in arm {label}": self.means(label)}

    def _title(self) -> str:
        assert self._study.outcome_info is not None
        return f"Effect of {self._study.name} on {self._study.outcome_info.name}"


@dataclass(frozen=True, eq=False, repr=False)
class MeanFit(_OutcomeFit):
    """The result of `fit_mean`. Its arms are `"missing"` and `"observed"`, and only the second has weights."""

    def mean(self, *, estimator: str = "augmented") -> Estimates:
        """The outcome's mean over all the rows. See `EffectsFit` for `estimator`."""
        return select(self._means(None, estimator), [1], ["mean"])

    @entry_point
    def sensitivity(
        self, odds_ratio: float | Sequence[float], *, relaxed: bool = True, sharp: bool = False
    ) -> MeanSensitivity:
        """Bounds on the mean if the outcome is not missing at random. See `EffectsFit.sensitivity`."""
        return MeanSensitivity._of(self._study, self._weighting, self._augmented, odds_ratio, relaxed, sharp)

    def _probe(self) -> Probe:
        return mean_probe(self._study, self._augmented, self.mean())

    def _headline(self) -> dict[str, Estimates]:
        return {"Mean": self.mean()}

    def _title(self) -> str:
        return f"Mean of {self._study.name}, which is missing in {self._study.counts[0]:,} rows"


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
    columns, aim = {"outcome": outcome, "treatment": treatment}, Aim(missing_outcomes, target)
    return EffectsFit._from(prepare(data, options, columns, among=among, aim=aim), options)


@entry_point
def fit_mean(data: Any = None, *, outcome: Any, **options: Unpack[Options]) -> MeanFit:
    """Estimate the mean of an outcome that is missing (NaN) at random given the covariates (Tan 2018).

    Args:
        data: A pandas or polars frame, or None.
        outcome: A column's name, or a vector.
        **options: See `Options`.
    """
    return MeanFit._from(prepare(data, options, {"outcome": outcome}), options)
