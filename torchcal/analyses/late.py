"""Complier means and the local average treatment effect, with a binary instrument."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self, Unpack

import numpy as np
import torch
from torch import Tensor

from torchcal.analyses.balancing import measure_balance
from torchcal.analyses.fit import Fit
from torchcal.analyses.result import entry_point
from torchcal.analyses.steps import begin, weigh
from torchcal.checks.extrapolation import extrapolation_concerns
from torchcal.checks.instrument import origin_concerns, require_compliers, strength_concerns
from torchcal.checks.probes import Probe, late_probe
from torchcal.data.frames.roles import find_arm
from torchcal.data.regressors.sources import array_source
from torchcal.data.regressors.standardized import Regressors, standardize
from torchcal.errors import Concern, DataError
from torchcal.estimates.estimates import Estimates, described, select
from torchcal.estimates.robust import ConfidenceSet, ratio_confidence_set
from torchcal.inference.influence import Augmented, augment
from torchcal.inference.means import ESTIMATORS, arm_means, augment_regression
from torchcal.inference.regression import Regression, regress, regression_weights
from torchcal.inference.stage import Model
from torchcal.inference.variance import adjusted_correction
from torchcal.inference.weighting import Weighting
from torchcal.nn import LinearSpline
from torchcal.nn.families import BINOMIAL
from torchcal.runtime.sums import RowSums
from torchcal.study.arms import Uptake
from torchcal.study.part import Part
from torchcal.study.population import Aim
from torchcal.study.ranks import require_same
from torchcal.study.settings import Options
from torchcal.study.study import Study
from torchcal.study.support import Call, Option, require_support


@dataclass(frozen=True, eq=False, repr=False)
class LateFit(Fit, record="late fit"):
    """The result of `fit_late`. Its arms are the instrument's levels. See `EffectsFit` for `estimator`."""

    _uptake: Uptake
    _knots: int | None
    _responses: list[Augmented]  # the treatment, and then 1(D = d) Y for each d under which Y is seen
    _rates: list[float]  # the treated share at each level of the instrument

    @classmethod
    def _build(cls, study: Study, weighting: Weighting, uptake: Uptake, knots: int | None) -> Self:
        ratio = weighting.ratio
        taken = uptake.taken.to(ratio.dtype)
        treatment = regress(study, "treatment", taken.unsqueeze(1), BINOMIAL, ratio)
        responses, models = [augment_regression(study, "treatment", taken, ratio, treatment)], list(treatment.models)
        splines = None if knots is None else [_splines(study, part, treatment, knots) for part in study.parts]
        for level in uptake.seen:
            response, fitted = _outcome_under(study, ratio, uptake, level, treatment, responses[0], splines)
            responses.append(response)
            models += fitted
        member = study.member.to(ratio.dtype)
        rates = study.sampling.mean(member * taken.unsqueeze(1)) / study.sampling.mean(member)
        balance = measure_balance(study, weighting, study.population)
        fit = cls(study, weighting, models, balance, uptake, knots, responses, rates.tolist())
        if study.sums.shared:
            fit._known.update({how: fit._effects(how) for how in ESTIMATORS})
        return fit

    def _reweighted(self, weighting: Weighting) -> Self:
        return self._build(self._study, weighting, self._uptake, self._knots)

    def _effects(self, estimator: str) -> Estimates:
        """The instrument's effects: on the treatment, and then the numerator of each complier mean."""
        if estimator in self._known:
            return self._known[estimator]
        signs = np.diag([1] + [2 * level - 1 for level in self._uptake.seen])
        terms = ["first stage"] + [str(self._uptake.labels[level]) for level in self._uptake.seen]
        means = arm_means(self._study, self._weighting, self._responses, self._study.population, estimator)
        effects = means.contrast(np.kron(signs, [-1, 1]), terms)
        return described(effects, treatment=repr(self._uptake.name), instrument=repr(self._study.name))

    def first_stage(self, *, estimator: str = "augmented") -> Estimates:
        """The instrument's effect on the probability of treatment. Its size is the share of compliers."""
        return select(self._effects(estimator), [0], ["first stage"])

    def means(self, *, estimator: str = "augmented") -> Estimates:
        """The compliers' mean outcome under each treatment (under one, if the outcome is seen under one only)."""
        effects = self._effects(estimator)
        means = effects.transform(lambda effect: effect[1:] / effect[0], effects.terms[1:])
        return described(means, population="the compliers")

    def late(self, *, estimator: str = "augmented") -> Estimates:
        """The local average treatment effect: the treatment's second level against its first, among compliers."""
        self._require_both_means()
        return self.means(estimator=estimator).contrast([-1, 1], ["LATE"])

    def robust_confint(self, *, level: float = 0.95, term: Any = "LATE") -> ConfidenceSet:
        """A confidence set that stays valid under a weak instrument, as Anderson and Rubin's does.

        Args:
            level: Its confidence level.
            term: `"LATE"`, or a treatment's label for that complier mean.
        """
        effects = self._effects("augmented")
        weights = np.zeros((2, len(effects.terms)))
        weights[1, 0] = 1
        if term == "LATE":
            self._require_both_means()
            weights[0, 1:] = -1, 1
        else:
            weights[0, 1 + find_arm(term, [self._uptake.labels[d] for d in self._uptake.seen], "term")] = 1
        return ratio_confidence_set(effects.contrast(weights), level)

    def _require_both_means(self) -> None:
        if len(self._uptake.seen) < 2:
            raise DataError(
                f"The outcome is seen under one level of {self._uptake.name!r} only, so there is no LATE. "
                "means() has that level's complier mean."
            )

    def _probe(self) -> Probe:
        main = next(iter(self._headline().values()))
        return late_probe(self._study, self._responses, self._uptake.seen, main, self.first_stage())

    def _headline(self) -> dict[str, Estimates]:
        late = {"Local average treatment effect": self.late()} if len(self._uptake.seen) == 2 else {}
        return late | {"Complier means": self.means(), "First stage": self.first_stage()}

    def _title(self) -> str:
        assert self._study.outcome_info is not None
        return (
            f"Effect of {self._uptake.name} on {self._study.outcome_info.name}, with the instrument {self._study.name}"
        )

    def _facts(self) -> list[str]:
        facts = super()._facts()
        lacking = [
            kind for kind, rate in (("always-takers", 0), ("never-takers", 1)) if rate in np.round(self._rates, 12)
        ]
        facts += [f"There are no {' and no '.join(lacking)}."] if lacking else []
        lowers = float(self.first_stage().estimate) < 0
        return facts + [f"Level {self._study.labels[1]!r} of the instrument lowers uptake."] * lowers

    @property
    def _call(self) -> Call:
        return {**super()._call, Option.FIT_LATE: True}

    def _concerns(self) -> list[Concern]:
        return super()._concerns() + strength_concerns(self._study, self._uptake, self.first_stage())

    def _row_concerns(self) -> list[Concern]:
        literal = _origin_matters(self._study) and _is_literal(self._study)
        beyond = extrapolation_concerns(self._study, self._weighting.ratio, self._regressions, self._responses[1:])
        return beyond + super()._row_concerns() + (origin_concerns(self._study, self._uptake) if literal else [])


def _outcome_under(
    study: Study,
    ratio: Tensor,
    uptake: Uptake,
    level: int,
    treatment: Regression,
    treatment_scores: Augmented,
    splines: list[Regressors] | None,
) -> tuple[Augmented, list[Model]]:
    """The augmented scores of `1(D = level) Y` (Sun and Tan 2020, equations 13, 16, 17 and 26)."""
    assert study.outcome is not None and study.outcome_info is not None
    outcome, at_level = study.outcome.unsqueeze(1), (uptake.taken == level).to(ratio.dtype).unsqueeze(1)
    cross, own = (treatment.cross, treatment.own) if level else (1 - treatment.cross, 1 - treatment.own)
    response, scale, origin = outcome, at_level, _origin(study, at_level)
    if study.settings.calibrated:
        # The losses are linear in the response, so this is loss (26) even where the quotient leaves the family's range.
        scale = own.maximum(torch.finfo(own.dtype).eps * at_level)
        response = (at_level * (outcome - origin) / scale).where(scale > 0, 0)
        if study.outcome_info.family is BINOMIAL:
            # Where every outcome is 1, the loss falls for ever towards a prediction of 1, so that is taken at once.
            zeros = study.sampling.mean(study.member * at_level * (1 - outcome))
            response = response.where(zeros[study.stratum].unsqueeze(1) > 0, 1)
    tag = f", {uptake.name}={uptake.labels[level]}"
    fit = regress(study, "outcome", response, study.outcome_info.family, ratio, scale=scale, tag=tag, more=splines)
    fit.shift(origin)

    # The residual D Y − m m' splits into D (Y − m') and m' (D − m), and each is adjusted by its own regression.
    weight = regression_weights(study, ratio, at_level)
    adjusted = adjusted_correction(study, fit, outcome - fit.own, ratio * at_level, cross_scale=cross, weight=weight)
    if adjusted is not None and treatment_scores.adjusted is not None:
        adjusted += (2 * level - 1) * fit.own * treatment_scores.adjusted
    scores = augment((at_level * outcome)[:, 0], study.member, ratio, cross * fit.cross, own * fit.own, adjusted)
    drawn = study.drawn("outcome")
    return scores if drawn is None else replace(scores, drawn=at_level[:, 0] * drawn), fit.models


def _origin(study: Study, at_level: Tensor) -> float:
    """What to take out of a gaussian outcome before loss (26), and to put back after it.

    That loss regresses `D Y / m`, in which a constant added to Y becomes noise. So the outcome is centred, unless the
    caller gave a λ, which is defined for the paper's loss as it stands.
    """
    assert study.outcome is not None and study.outcome_info is not None
    if not _origin_matters(study) or _is_literal(study):
        return 0.0
    return float(study.sampling.mean(at_level * study.outcome.unsqueeze(1)) / study.sampling.mean(at_level))


def _origin_matters(study: Study) -> bool:
    return study.settings.calibrated and study.outcome_info is not None and study.outcome_info.family.linear


def _is_literal(study: Study) -> bool:
    penalty = study.settings.penalties["outcome"]
    return isinstance(penalty, float) and penalty > 0


def _splines(study: Study, part: Part, treatment: Regression, knots: int) -> Regressors:
    """Linear splines in the two fitted treatment probabilities (the paper's M2)."""
    fitted = treatment.own.flip(1).where(study.member, treatment.cross)[part.rows]
    basis = LinearSpline(knots).fit(fitted, [f"uptake[{label}]" for label in study.labels])
    source = array_source(basis(fitted), fitted.device, basis.names)
    weight, dtype = study.sampling.weight[part.rows], part.regressors.design.dtype
    return standardize(source, np.arange(len(fitted)), part.bounds, weight, dtype, study.sums)[0]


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
    """Estimate the effect of a binary treatment among those whom a binary instrument moves (Sun and Tan 2020).

    The instrument must be as good as random given the covariates, affect the outcome only through the treatment, and
    move everyone's uptake the same way. `propensity` and its penalty refer to the instrument.

    Args:
        data: A pandas or polars frame, or None.
        outcome: A column's name, or a vector. It may be NaN in all the rows of one treatment level.
        treatment: A column's name, or a vector, with two values.
        instrument: A column's name, or a vector, with two values.
        treatment_covariates: More regressors for the treatment models alone, in any form that `covariates` takes.
        outcome_covariates: More regressors for the outcome models alone.
        uptake_knots: A number of knots, to give the outcome models linear splines in the fitted treatment
            probabilities (the paper's M2 has 3). With 0 they get those probabilities without hinges.
        **options: See `Options`.
    """
    with (sums := RowSums(options.get("process_group"))).together():
        if uptake_knots is not None and (not isinstance(uptake_knots, Integral) or uptake_knots < 0):
            raise DataError(f"uptake_knots={uptake_knots!r} must be None or an integer, 0 or more.")
        require_support({Option.PROCESS_GROUP: sums.shared, Option.KNOTS: uptake_knots})
        require_same(sums, uptake_knots is None)
    columns = {"outcome": outcome, "treatment": treatment, "instrument": instrument}
    extras = {"treatment": treatment_covariates, "outcome": outcome_covariates}
    prepared = begin(data, options, columns, Aim(), extras=extras)
    (study, weighting), uptake = weigh(prepared, options), prepared.uptake
    assert uptake is not None
    fit = LateFit._build(study, weighting, uptake, None if uptake_knots is None else int(uptake_knots))
    require_compliers(study, uptake, fit.first_stage(), fit._rates)
    return fit._examined()
