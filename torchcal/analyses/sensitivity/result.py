"""Bounds and intervals under unmeasured confounding, and the confounding at which a conclusion breaks down."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from torchcal.analyses.result import Result, entry_point
from torchcal.analyses.sensitivity.bounds import Bound, fit_bound, is_binary
from torchcal.arms.means import arm_means
from torchcal.arms.scores import Augmented
from torchcal.arms.weighting import Weighting
from torchcal.checks.labels import treated_arm
from torchcal.data.frames.inputs import to_numpy
from torchcal.diagnostics import plots
from torchcal.errors import Concern, DataError, TorchcalWarning, require_choice
from torchcal.estimates.estimates import critical_value
from torchcal.inference.tuning import tuning_concerns
from torchcal.runtime.progress import progress_bar
from torchcal.study.population import Estimand
from torchcal.study.study import Study
from torchcal.study.support import Option

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_ODDS_RATIO = 100.0


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """Bounds at some odds ratios.

    Its estimands are frames with the columns `odds_ratio`, `term`, `lower`, `upper`, `lower_se`, `upper_se`,
    `conf_low` and `conf_high`. Each takes `level=`, and `side=`: `"both"`, for an interval that covers the whole
    range between the bounds; or `"lower"` or `"upper"`, for that limit alone, with the other infinite.
    """

    _study: Study
    _weighting: Weighting
    _point: Augmented
    _relaxed: bool
    _bounds: list[tuple[float, Bound, Bound]]
    _sharp: bool = False

    @classmethod
    def _of(
        cls, study: Study, weighting: Weighting, point: Augmented, odds_ratio: Any, relaxed: bool, sharp: bool
    ) -> Self:
        try:
            ratios = np.atleast_1d(to_numpy(odds_ratio)).astype(np.float64)
        except (TypeError, ValueError):
            ratios = np.array([np.nan])
        if ratios.ndim != 1 or not len(ratios) or not (np.isfinite(ratios) & (ratios >= 1)).all():
            raise DataError(
                f"odds_ratio={odds_ratio!r} must be a finite number of 1 or more, or a list of them. It bounds the "
                "odds in both directions, so use 2 in place of 0.5."
            )
        require_choice("relaxed", relaxed, (True, False))
        study.require_support(Option.SENSITIVITY)
        require_choice("sharp", sharp, (False, True))
        if sharp and study.outcome is not None and not is_binary(study.outcome):
            raise DataError(
                "sharp=True needs an outcome of 0 and 1 only, whose quantiles follow from its probability. Leave it "
                "out: the bounds are then sharp if the outcome's quantiles are linear in the regressors."
            )
        result = cls(study, weighting, point, relaxed, [], sharp)
        result._bounds.extend(map(result._fit, progress_bar(ratios.tolist(), "Odds ratios", study.settings.progress)))
        return result

    def _fit(self, odds_ratio: float) -> tuple[float, Bound, Bound]:
        lower, upper = (
            fit_bound(self._study, self._weighting, self._point, odds_ratio, sign, self._sharp) for sign in (-1, 1)
        )
        return odds_ratio, lower, upper

    def _estimand(self, name: str | None, arm: Any) -> Estimand:
        """The estimand of this name, or the main one."""
        raise NotImplementedError

    def _table(
        self,
        estimand: Estimand,
        level: float = 0.95,
        side: str = "both",
        bounds: Sequence[tuple[float, Bound, Bound]] | None = None,
    ) -> pd.DataFrame:
        require_choice("side", side, ("both", "lower", "upper"))
        study, population = self._study, estimand.population
        critical = critical_value(level, 2 if side == "both" else 1)
        # A term's lower bound takes the lower bounds of the means that it adds, and the upper ones of the others.
        adds, takes = estimand.weights.clip(min=0), estimand.weights.clip(max=0)
        weights = np.block([[adds, takes], [takes, adds]])
        arms, sampling = population.strata, self._weighting.fitted_on(study.sampling)
        share = float(sampling.mean(study.strata.member[:, arms].to(sampling.weight)).sum())
        tables = []
        for odds_ratio, *sides in bounds or self._bounds:
            means = arm_means(study, self._weighting, [bound.scores for bound in sides], population)
            estimates = means.contrast(weights)
            shifts = np.concatenate([b.relaxation[: len(study.strata.arms), arms].sum(1) / share for b in sides])
            lower, upper = (to_numpy(estimates.estimate) + self._relaxed * (weights * shifts).sum(1)).reshape(2, -1)
            lower_se, upper_se = to_numpy(estimates.std_error).reshape(2, -1)
            columns = {
                "odds_ratio": odds_ratio,
                "term": estimand.terms,
                "lower": lower,
                "upper": upper,
                "lower_se": lower_se,
                "upper_se": upper_se,
                "conf_low": -np.inf if side == "upper" else lower - critical * lower_se,
                "conf_high": np.inf if side == "lower" else upper + critical * upper_se,
            }
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    @entry_point
    def breakdown(
        self, estimand: str | None = None, *, arm: Any = None, null: float = 0.0, level: float = 0.95
    ) -> pd.DataFrame:
        """The smallest odds ratios at which the `bound`, and the two-sided `interval`, reach a null value.

        The search refits the bounds some ten times for each term, and stops within about 0.3%. The result is 1 if no
        confounding is needed, and infinity if an odds ratio of 100 is not enough.

        Args:
            estimand: `"ate"`, `"att"` or `"means"`, or `"mean"` after `fit_mean`. By default, that of the summary.
            arm: That estimand's `reference`, `treated` or `among`.
            null: The value to reach.
            level: The interval's confidence level.
        """
        chosen, known = self._estimand(estimand, arm), {math.log(entry[0]): entry for entry in self._bounds}
        if not math.isfinite(null):
            raise DataError(f"null={null!r} must be a finite number.")
        tried = {0.0, *known}

        @functools.cache
        def table(log_ratio: float) -> pd.DataFrame:
            tried.add(log_ratio)
            return self._table(chosen, level, bounds=[known.get(log_ratio) or self._fit(math.exp(log_ratio))])

        def search(row: int, low: str, high: str) -> float:
            above = table(0.0)["lower"][row] > null
            return _first_root(
                lambda x: table(x)[low][row] - null if above else null - table(x)[high][row], sorted(tried)
            )

        rows = [(search(j, "lower", "upper"), search(j, "conf_low", "conf_high")) for j in range(len(chosen.terms))]
        return pd.DataFrame(rows, pd.Index(chosen.terms, name="term"), ["bound", "interval"])

    def plot(
        self, ax: "Axes | None" = None, *, estimand: str | None = None, arm: Any = None, level: float = 0.95
    ) -> "Axes":
        """Draw the bounds and intervals against the odds ratio, from 1. See `breakdown` for the arguments."""
        chosen = self._estimand(estimand, arm)
        bounds = [self._fit(1.0)] + [entry for entry in self._bounds if entry[0] != 1]
        assert self._study.outcome_info is not None
        null = 0.0 if (chosen.weights < 0).any() else None
        return plots.bounds(self._table(chosen, level, bounds=bounds), self._study.outcome_info.name, level, null, ax)

    def _concerns(self) -> list[Concern]:
        models = [model for _, *sides in self._bounds for bound in sides for model in bound.models]
        tuning = tuning_concerns(models, self._study.sampling.n, self._study.designs)
        return tuning + _crossing_concerns(self._table(self._estimand(None, None)))

    def _title(self) -> str:
        relaxed = self._relaxed and self._study.settings.calibrated and not self._sharp
        kind = "Sharp bounds" if self._sharp else "Bounds"
        return f"{kind} under unmeasured confounding{', relaxed' * relaxed}, with 95% intervals"

    def _facts(self) -> list[str]:
        sharp = "The bounds hold if the propensity model is right, and are sharp if the outcome model is right too."
        facts = [sharp] * self._sharp
        if (population := self._study.strata.population).lumped or population.kind == "target":
            cause = "loss to follow-up" if population.lumped else "selection into the study"
            facts.append(f"The odds ratio covers confounding and {cause} together.")
        return facts

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"By odds ratio": self._table(self._estimand(None, None)).set_index(["odds_ratio", "term"])}


@dataclass(frozen=True, eq=False, repr=False)
class EffectsSensitivity(Sensitivity, record="effects sensitivity"):
    """The result of `EffectsFit.sensitivity`."""

    def _estimand(self, name: str | None, arm: Any) -> Estimand:
        strata = self._study.strata
        name = name or strata.main_effect
        require_choice("estimand", name, ("ate", "att", "means"))
        if name == "att":
            return strata.att(treated_arm(strata, arm, "arm"))
        return strata.ate(arm) if name == "ate" else strata.means(arm)

    def means(self, among: Any = None, *, level: float = 0.95, side: str = "both") -> pd.DataFrame:
        """Bounds on each arm's mean."""
        return self._table(self._estimand("means", among), level, side)

    def ate(self, reference: Any = None, *, level: float = 0.95, side: str = "both") -> pd.DataFrame:
        """Bounds on the average treatment effects."""
        return self._table(self._estimand("ate", reference), level, side)

    def att(self, treated: Any = None, *, level: float = 0.95, side: str = "both") -> pd.DataFrame:
        """Bounds on the effects in one arm."""
        return self._table(self._estimand("att", treated_arm(self._study.strata, treated)), level, side)


@dataclass(frozen=True, eq=False, repr=False)
class MeanSensitivity(Sensitivity, record="mean sensitivity"):
    """The result of `MeanFit.sensitivity`."""

    def _estimand(self, name: str | None, arm: Any) -> Estimand:
        require_choice("estimand", name, (None, "mean"))
        require_choice("arm", arm, (None,))
        strata = self._study.strata
        return Estimand(strata.population, np.eye(len(strata.arms))[strata.weighted], ["mean"])

    def mean(self, *, level: float = 0.95, side: str = "both") -> pd.DataFrame:
        """Bounds on the mean."""
        return self._table(self._estimand(None, None), level, side)


def _crossing_concerns(table: pd.DataFrame) -> list[Concern]:
    """Warn if a lower bound lies above its upper bound."""
    crossed = table["odds_ratio"][table["lower"] > table["upper"] + 1e-6 * table["lower_se"]]
    text = (
        f"At odds_ratio={crossed.max():g} a lower bound exceeds its upper bound, because tuning moves them "
        "more than the confounding does."
    )
    return [Concern(TorchcalWarning, text, "Read the interval, or fix the penalties.")] if len(crossed) else []


def _first_root(distance: Callable[[float], float], tried: list[float]) -> float:
    """The odds ratio at which `distance`, a function of its log, first falls to 0. The `tried` logs cost nothing."""
    from scipy.optimize import brentq

    if distance(0.0) <= 0:
        return 1.0
    low, limit = 0.0, math.log(_LARGEST_ODDS_RATIO)
    while low < limit:
        high = min((value for value in tried if value > low), default=min(max(2 * low, 0.25), limit))
        if distance(high) <= 0:
            return math.exp(brentq(distance, low, high, xtol=3e-3))
        low = high
    return math.inf
