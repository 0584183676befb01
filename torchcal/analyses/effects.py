"""Treatment effects for two or more arms, and the mean of an outcome that is missing at random."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, Unpack

from torchcal.analyses.fit import Fit, entry_point, measure_balance
from torchcal.analyses.given import weigh
from torchcal.analyses.judgement.outcome import outcome_cautions
from torchcal.analyses.probes import effects_probe, mean_probe
from torchcal.analyses.sensitivity import EffectsSensitivity, MeanSensitivity
from torchcal.errors import TorchcalWarning
from torchcal.inference.estimates import Estimates, differences, select
from torchcal.inference.influence import Augmented
from torchcal.inference.means import ESTIMATORS, arm_means, augment_regression
from torchcal.inference.misfit import Probe
from torchcal.inference.regression import regress
from torchcal.inference.weighting import Weighting
from torchcal.study.prepare import Prepared, prepare
from torchcal.study.settings import Options
from torchcal.study.study import Study


@dataclass(frozen=True, eq=False, repr=False)
class _OutcomeFit(Fit):
    _augmented: Augmented

    @classmethod
    def _from(cls, prepared: Prepared, options: Options) -> Self:
        weighting = weigh(prepared.study, options.get("propensity"), prepared.probabilities)
        return cls._build(prepared.study, weighting)._examined()

    @classmethod
    def _build(cls, study: Study, weighting: Weighting) -> Self:
        assert study.outcome is not None and study.outcome_info is not None
        regression = regress(study, "outcome", study.outcome.unsqueeze(1), study.outcome_info.family, weighting.ratio)
        augmented = augment_regression(study, study.outcome, weighting.ratio, regression)
        fit = cls(study, weighting, regression.models, measure_balance(study, weighting, study.among), augmented)
        if study.sums.group is not None:
            groups = [None, *range(len(study.labels))] if study.among is None else [study.among]
            fit._known.update({f"{k} {how}": fit._means(k, how) for k in groups for how in ESTIMATORS})
        return fit

    def _reweighted(self, weighting: Weighting) -> Self:
        return self._build(self._study, weighting)

    def _row_concerns(self) -> list[TorchcalWarning]:
        cautions = outcome_cautions(self._study, self._regressions, self._augmented)
        return [*map(TorchcalWarning, cautions), *super()._row_concerns()]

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
        arm, pairs, terms = self._study.att_contrasts(treated)
        return differences(self._means(arm, estimator), pairs, terms)

    @entry_point
    def sensitivity(self, odds_ratio: float | Sequence[float], *, relaxed: bool = True) -> EffectsSensitivity:
        """Bounds under unmeasured confounding of this strength, or of each of these (Tan 2022).

        Args:
            odds_ratio: The most by which the odds of treatment can differ from those that the covariates give.
            relaxed: Widen the bounds by the quantile model's penalty (section 5.1), which improves coverage.
        """
        return EffectsSensitivity._of(self._study, self._weighting, self._augmented, odds_ratio, relaxed)

    def _probe(self) -> Probe:
        return effects_probe(self._study, self._augmented, lambda among: self._means(among, "augmented"))

    def _headline(self) -> dict[str, Estimates]:
        among = self._study.among
        if among is None:
            return {"Average treatment effects": self.ate(), "Means": self.means()}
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
    def sensitivity(self, odds_ratio: float | Sequence[float], *, relaxed: bool = True) -> MeanSensitivity:
        """Bounds on the mean if the outcome is not missing at random. See `EffectsFit.sensitivity`."""
        return MeanSensitivity._of(self._study, self._weighting, self._augmented, odds_ratio, relaxed)

    def _probe(self) -> Probe:
        return mean_probe(self._study, self._augmented, self.mean())

    def _headline(self) -> dict[str, Estimates]:
        return {"Mean": self.mean()}

    def _title(self) -> str:
        return f"Mean of {self._study.name}, which is missing in {self._study.counts[0]:,} rows"


@entry_point
def fit_effects(
    data: Any = None, *, outcome: Any, treatment: Any, among: Any = None, **options: Unpack[Options]
) -> EffectsFit:
    """Estimate treatment effects for two or more arms (Tan 2018; Xu and Tan 2022).

    Each arm gets a calibrated propensity model and a weighted outcome model, which are combined by augmented inverse
    probability weighting. The covariates must include every confounder.

    Args:
        data: A pandas or polars frame, or None if every other argument holds its own values.
        outcome: A column's name, or a vector.
        treatment: A column's name, or a vector of the arms' labels.
        among: An arm's label, to fit only what effects in that arm need. This needs less overlap than the ATE.
        **options: See `Options`.
    """
    return EffectsFit._from(prepare(data, options, {"outcome": outcome, "treatment": treatment}, among=among), options)


@entry_point
def fit_mean(data: Any = None, *, outcome: Any, **options: Unpack[Options]) -> MeanFit:
    """Estimate the mean of an outcome that is missing (NaN) at random given the covariates (Tan 2018).

    Args:
        data: A pandas or polars frame, or None.
        outcome: A column's name, or a vector.
        **options: See `Options`.
    """
    return MeanFit._from(prepare(data, options, {"outcome": outcome}), options)
