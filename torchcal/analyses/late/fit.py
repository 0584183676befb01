"""Complier means and the local average treatment effect, with a binary instrument."""

from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Self, Unpack

import numpy as np

from torchcal.analyses.balancing import measure_balance
from torchcal.analyses.fit import Fit
from torchcal.analyses.late.checks import level_order_concerns, origin_concerns, require_compliers, strength_concerns
from torchcal.analyses.late.scores import complier_scores, depends_on_origin
from torchcal.analyses.late.uptake import Uptake, instrument_responses, read_uptake
from torchcal.analyses.result import entry_point
from torchcal.analyses.steps import check_before_fitting, weigh
from torchcal.arms.means import ESTIMATORS, arm_means
from torchcal.arms.scores import Augmented
from torchcal.arms.weighting import Weighting
from torchcal.checks.extrapolation import extrapolation_concerns
from torchcal.checks.probes import Checked, Probe
from torchcal.data.frames.roles import find_arm
from torchcal.errors import Concern, DataError
from torchcal.estimates.estimates import Estimates, described, select
from torchcal.estimates.robust import ConfidenceSet, ratio_confidence_set
from torchcal.runtime.sums import RowSums
from torchcal.study.arms import read_arms
from torchcal.study.population import Aim
from torchcal.study.prepare import reading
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
        responses, models = complier_scores(study, weighting, uptake, knots)
        member, taken = study.strata.member.to(weighting.ratio), uptake.taken.to(weighting.ratio)
        rates = study.sampling.mean(member * taken.unsqueeze(1)) / study.sampling.mean(member)
        balance = measure_balance(study, weighting, study.strata.population)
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
        means = arm_means(self._study, self._weighting, self._responses, self._strata.population, estimator)
        effects = means.contrast(np.kron(signs, [-1, 1]), terms)
        return described(effects, treatment=repr(self._uptake.name), instrument=repr(self._strata.name))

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
        """The LATE θ, or the one complier mean. To first order it moves with the instrument's effect on `Y − θ D`."""
        main = next(iter(self._headline().values()))
        seen, (treatment, *outcomes) = self._uptake.seen, self._responses
        sign = -1.0 if seen == [0] else 1.0
        parts = [(-float(main.estimate), treatment), *((sign, outcome) for outcome in outcomes)]
        name = "the {}" if len(seen) == 2 else "the complier mean under {}"
        contrasts = np.array([[-1, 1]]) / float(self.first_stage().estimate)
        return Probe.of(self._strata, parts, Checked.each(name, main, self._strata.population, contrasts))

    def _headline(self) -> dict[str, Estimates]:
        late = {"Local average treatment effect": self.late()} if len(self._uptake.seen) == 2 else {}
        return late | {"Complier means": self.means(), "First stage": self.first_stage()}

    def _title(self) -> str:
        assert self._study.outcome_info is not None
        return (
            f"Effect of {self._uptake.name} on {self._study.outcome_info.name}, with the instrument {self._strata.name}"
        )

    def _facts(self) -> list[str]:
        facts = super()._facts()
        lacking = [
            kind for kind, rate in (("always-takers", 0), ("never-takers", 1)) if rate in np.round(self._rates, 12)
        ]
        facts += [f"There are no {' and no '.join(lacking)}."] if lacking else []
        lowers = float(self.first_stage().estimate) < 0
        return facts + [f"Level {self._strata.labels[1]!r} of the instrument lowers uptake."] * lowers

    @property
    def _call(self) -> Call:
        return {**super()._call, Option.FIT_LATE: True}

    def _concerns(self) -> list[Concern]:
        return super()._concerns() + strength_concerns(self._strata.name, self._uptake, self.first_stage())

    def _row_concerns(self) -> list[Concern]:
        study, ratio = self._study, self._weighting.ratio
        found = extrapolation_concerns(self._fitter, study.family, ratio, self._regressions, self._responses[1:])
        found += super()._row_concerns()
        if study.outcome is not None and depends_on_origin(study.settings, study.family):
            found += origin_concerns(study.sampling, study.outcome, self._uptake)
        return found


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
    with reading(Option.FIT_LATE, data, options, columns, Aim(), extras) as reader:
        rows = reader.read_rows(
            lambda used: read_arms(used["instrument"], "instrument", reader.aim, reader.sums, binary=True)
        )
        coding, uptake = reader.code_outcome(rows), read_uptake(reader, rows.columns)
        prepared = check_before_fitting(reader, *reader.prepare(rows, coding), more_stages=["treatment"])
    prepared = prepared.with_concerns(level_order_concerns(rows.columns["treatment"], uptake.labels))
    study, weighting = weigh(prepared, options, partial(instrument_responses, prepared.study, uptake))
    fit = LateFit._build(study, weighting, uptake, None if uptake_knots is None else int(uptake_knots))
    require_compliers(study.strata.name, uptake, fit.first_stage(), fit._rates)
    return fit._examined()
