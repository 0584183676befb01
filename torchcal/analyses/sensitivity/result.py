"""Bounds and intervals under unmeasured confounding, and the strength of confounding that overturns a conclusion."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch

from torchcal.analyses.result import Result, entry_point
from torchcal.analyses.sensitivity.bounds import Bound, Transformation, WorstCase, fit_bound, fit_worst_case
from torchcal.analyses.sensitivity.checks import crossed_bounds_concerns, zero_width_concerns
from torchcal.analyses.sensitivity.rosenbaum import fit_rosenbaum_bound
from torchcal.arms.means import arm_means
from torchcal.arms.scores import AIPWScores
from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.labels import resolve_treated_arm
from torchcal.data.frames.inputs import to_numpy
from torchcal.diagnostics import plots
from torchcal.errors import Concern, DataError, require_choice
from torchcal.estimates.distributions import tail_probability
from torchcal.estimates.estimates import Estimates
from torchcal.estimates.intervals import describe_intervals, limits_with_tail
from torchcal.estimates.risks import is_binary
from torchcal.inference.tuning import tuning_concerns
from torchcal.runtime.indexing import sum_columns
from torchcal.runtime.progress import progress_bar
from torchcal.study.population import Estimand
from torchcal.study.study import Study
from torchcal.study.support import Option

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Changes estimates: `breakdown()` searches odds ratios up to this value, and reports infinity if none of them is enough
# to reach the null value.
_MAX_BREAKDOWN_ODDS_RATIO = 100.0


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result):
    """Base class of the bounds under unmeasured confounding, at one or more odds ratios.

    `EffectsFit.sensitivity` and `MeanFit.sensitivity` create its subclasses, whose methods return tables of the bounds.
    `breakdown()` finds the odds ratio at which a conclusion no longer holds. Printing the result gives its summary.
    """

    _study: Study
    _propensity_weights: PropensityWeights
    _point_aipw: AIPWScores
    _relaxed: bool
    _bounds: list[tuple[float, Bound, Bound]]
    _sharp: bool = False
    _lower: float | None = None
    _model: str = "marginal"

    @classmethod
    def _from_fit(
        cls,
        study: Study,
        propensity_weights: PropensityWeights,
        point_aipw: AIPWScores,
        odds_ratio: Any,
        relaxed: bool,
        sharp: bool,
        lower: Any,
        model: str,
    ) -> Self:
        """Check the arguments, and fit both bounds at each odds ratio."""
        try:
            ratios = np.atleast_1d(to_numpy(odds_ratio)).astype(np.float64)
        except (TypeError, ValueError):
            ratios = np.array([np.nan])
        if ratios.ndim != 1 or not len(ratios) or not (np.isfinite(ratios) & (ratios >= 1)).all():
            raise DataError(
                f"odds_ratio={odds_ratio!r} must be a finite number of 1 or more, or a list of them. The ratio "
                "bounds the odds in both directions, so use 2 in place of 0.5."
                if lower is None
                else f"odds_ratio={odds_ratio!r} is the upper limit, and must be a finite number of 1 or more, or a "
                "list of them. Give the limit below 1 as lower=, as in sensitivity(2, lower=0.8)."
            )
        require_choice("relaxed", relaxed, (True, False))
        study.require_support(Option.SENSITIVITY)
        require_choice("sharp", sharp, (False, True))
        require_choice("model", model, ("marginal", "rosenbaum"))
        if model == "rosenbaum" and (sharp or lower is not None):
            argument = "sharp=True" if sharp else "lower="
            raise DataError(f"{argument} belongs to the marginal model, and not to model='rosenbaum'. Leave one out.")
        if lower is not None:
            study.require_support(Option.UNEQUAL_LIMITS)
            if isinstance(lower, bool) or not isinstance(lower, Real) or not 0 < float(lower) <= 1:
                raise DataError(
                    f"lower={lower!r} must be one number above 0 and at most 1. The limits lie on either side of 1, "
                    "with the upper limit in odds_ratio, as in sensitivity(2, lower=0.8)."
                )
            lower = float(lower)
        if sharp and study.outcome is not None and not is_binary(study.outcome, study.sampling):
            raise DataError(
                "sharp=True needs an outcome of 0 and 1 only, whose quantiles follow from its probability, and this "
                "outcome has other values. Leave out sharp=True: the bounds are then sharp if the outcome's quantiles "
                "are linear in the regressors."
            )
        result = cls(study, propensity_weights, point_aipw, relaxed, [], sharp, lower, model)
        result._bounds.extend(
            map(result._fit_bounds, progress_bar(ratios.tolist(), "Odds ratios", study.settings.progress))
        )
        return result

    def _fit_bounds(self, odds_ratio: float) -> tuple[float, Bound, Bound]:
        """Return an odds ratio with its fitted lower and upper bounds."""
        return odds_ratio, self._fit_bound(odds_ratio, -1), self._fit_bound(odds_ratio, 1)

    def _fit_bound(self, odds_ratio: float, sign: int) -> Bound:
        """Fit the upper bound if `sign` is 1, and the lower one if it is −1."""
        study, weights, point_aipw = self._study, self._propensity_weights, self._point_aipw
        # The weights' factors must average 1, so a limit of 1 on either side leaves no room for confounding.
        if 1 in (odds_ratio, self._lower):
            return Bound(point_aipw, np.zeros((len(study.strata.labels),) * 2), [])
        if self._model == "rosenbaum":
            return fit_rosenbaum_bound(study, weights, point_aipw, odds_ratio, sign)[0]
        return fit_bound(study, weights, point_aipw, Transformation(study, odds_ratio, self._lower, sign), self._sharp)

    @functools.cached_property
    @entry_point
    def _worst_cases(self) -> dict[float, list[WorstCase]]:
        """The worst cases of the lower and upper bounds at each odds ratio, which are fitted when first needed."""
        odds_ratios = progress_bar([entry[0] for entry in self._bounds], "Odds ratios", self._study.settings.progress)
        return {odds_ratio: [self._fit_worst_case(odds_ratio, sign) for sign in (-1, 1)] for odds_ratio in odds_ratios}

    def _fit_worst_case(self, odds_ratio: float, sign: int) -> WorstCase:
        """Fit the worst case of the upper bound if `sign` is 1, and of the lower one if it is −1."""
        study, weights = self._study, self._propensity_weights
        zeros = torch.zeros_like(weights.ratio)
        no_confounding = WorstCase(zeros + 1, zeros, np.zeros((len(study.strata.labels),) * 2))
        if 1 in (odds_ratio, self._lower):
            return no_confounding
        if self._model == "rosenbaum":
            multiplier = fit_rosenbaum_bound(study, weights, self._point_aipw, odds_ratio, sign)[1]
            return no_confounding._replace(multiplier=multiplier)
        return fit_worst_case(study, weights, Transformation(study, odds_ratio, self._lower, sign))

    def _estimand(self, name: str | None, arm: Any) -> Estimand:
        """Return the estimand with the given name, or the main estimand if `name` is None."""
        raise NotImplementedError

    def _bound_estimates(self, estimand: Estimand, sides: Sequence[Bound]) -> Estimates:
        """Return each term's lower bound and then each term's upper bound, before any relaxation."""
        study, scores = self._study, [bound.scores for bound in sides]
        means = arm_means(study, self._propensity_weights, scores, estimand.population, maximum=study.outcome_maximum)
        return means.contrast(_bound_weights(estimand))

    def _weighting_estimates(self, estimand: Estimand, sides: Sequence[WorstCase]) -> Estimates:
        """Return each term's lower bound and then each term's upper bound from weighting alone, before relaxation."""
        study, weights, scores = self._study, self._propensity_weights, [self._point_aipw] * len(sides)
        additions = [side.addition for side in sides]
        means = arm_means(study, weights, scores, estimand.population, "ipw", study.outcome_maximum, additions)
        return means.contrast(_bound_weights(estimand))

    def _bounds_table(
        self,
        estimand: Estimand,
        level: float = 0.95,
        side: str = "both",
        estimator: str = "augmented",
        bounds: Sequence[tuple[float, Bound, Bound]] | None = None,
    ) -> pd.DataFrame:
        """Return the table of an estimand's bounds and intervals, from `bounds` or by default the stored bounds."""
        require_choice("side", side, ("both", "lower", "upper"))
        require_choice("estimator", estimator, ("augmented", "ipw"))
        if estimator == "ipw" and self._model == "rosenbaum":
            raise DataError(
                "estimator='ipw' solves the marginal model's linear program, and model='rosenbaum' has no such "
                "program. Leave out one of the two arguments."
            )
        study, population = self._study, estimand.population
        tail = tail_probability(level, 2 if side == "both" else 1)
        weights = _bound_weights(estimand)
        arms = population.strata
        sampling = self._propensity_weights.model_sampling(study.sampling)
        membership, n_arms = study.strata.membership.to(sampling.weight), len(study.strata.arms)
        # An arm's mean is a total divided by the population's share of the rows, which weighting alone estimates.
        if estimator == "ipw":
            row_shares = membership[:, :n_arms] * self._propensity_weights.weights(population).unsqueeze(1)
        else:
            row_shares = sum_columns(membership, arms).unsqueeze(1)
        population_share = to_numpy(sampling.mean(row_shares))
        tables = []
        for odds_ratio, *sides in bounds or self._bounds:
            if estimator == "ipw":
                estimates = self._weighting_estimates(estimand, self._worst_cases[odds_ratio])
                relaxations = [worst_case.relaxation for worst_case in self._worst_cases[odds_ratio]]
            else:
                estimates = self._bound_estimates(estimand, sides)
                relaxations = [fitted_bound.relaxation for fitted_bound in sides]
            shifts = np.concatenate([values[:n_arms, arms].sum(1) / population_share for values in relaxations])
            relaxation = self._relaxed * (weights * shifts).sum(1)
            lower, upper = (to_numpy(estimates.estimate) + relaxation).reshape(2, -1)
            lower_limits, upper_limits = np.split(limits_with_tail(estimates, tail) + relaxation[:, None], 2)
            lower_se, upper_se = to_numpy(estimates.std_error).reshape(2, -1)
            columns = {
                "odds_ratio": odds_ratio,
                "term": estimand.terms,
                "lower": lower,
                "upper": upper,
                "lower_se": lower_se,
                "upper_se": upper_se,
                "conf_low": -np.inf if side == "upper" else lower_limits[:, 0],
                "conf_high": np.inf if side == "lower" else upper_limits[:, 1],
            }
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    @entry_point
    def worst_case_weights(self, among: Any = None) -> pd.DataFrame:
        """Return each row's weight under the confounding that moves its arm's mean furthest down, and furthest up.

        A row's weight has two parts: 1 for the row itself, if the row is in the population, and the odds of being in
        another arm. Confounding multiplies only the odds (Tan 2022, Corollary 1). Under the marginal model, an
        arm's mean outcome with these weights is its bound from `estimator="ipw"` with `relaxed=True`. Under Rosenbaum's
        model, the weighted mean is only close to the bound. The lower bound on an effect takes one arm's weights for
        the lower bound, and the reference arm's weights for the upper bound.

        Args:
            among: An arm's label, for weights that make every arm represent that arm. None gives the weights for the
                fit's own population.

        Returns:
            A data frame with the index of the fit's data, repeated for each odds ratio. The columns are `odds_ratio`,
            the factors `lower_multiplier` and `upper_multiplier`, and the weights `lower_weight` and `upper_weight`,
            which do not include the sample weights. A row that represents no other rows has the multiplier 1.

        Raises:
            DataError: If the fit's weights do not represent the requested population.
        """
        study, strata, propensity_weights = self._study, self._study.strata, self._propensity_weights
        population = strata.population_of_arm(among)
        others = propensity_weights.ratio * ~strata.membership * strata.observed.unsqueeze(1)
        others_total = sum_columns(others, population.strata)
        weight = propensity_weights.reported_weights(population) * strata.observed
        mass = 1.0 if propensity_weights.tilting is None else propensity_weights.tilting.mass
        tables = []
        for odds_ratio, sides in self._worst_cases.items():
            changes = [sum_columns(others * (side.multiplier - 1), population.strata) for side in sides]
            relative_changes = [(change / others_total).where(others_total > 0, 0) for change in changes]
            columns = [1 + study.expand_to_data_rows(change) for change in relative_changes]
            columns += [study.expand_to_data_rows(weight + mass * change) for change in changes]
            values = to_numpy(torch.stack(columns, dim=1).cpu().double())
            names = ["lower_multiplier", "upper_multiplier", "lower_weight", "upper_weight"]
            tables.append(pd.DataFrame(values, study.data_index, names))
            tables[-1].insert(0, "odds_ratio", odds_ratio)
        return pd.concat(tables)

    @entry_point
    def breakdown(
        self, estimand: str | None = None, *, arm: Any = None, null: float = 0.0, level: float = 0.95
    ) -> pd.DataFrame:
        """Find the smallest odds ratios at which the bounds, and their two-sided interval, reach a null value.

        The search refits the bounds about ten times for each term, and stops within about 0.3% of the answer. Any
        `lower` limit stays fixed, which caps the bounds' width however large the odds ratio is.

        Args:
            estimand: `"ate"`, `"att"` or `"means"`, or `"mean"` after `fit_mean`. By default, the estimand in the
                printed summary.
            arm: An arm's label: the reference arm for `"ate"`, the treated arm for `"att"`, or the arm whose rows the
                means refer to for `"means"`. None gives that estimand's default.
            null: The value to reach, such as 0 for no effect.
            level: The confidence level of the interval.

        Returns:
            A data frame indexed by `term`, with the odds ratios in the columns `bound` and `interval`. An odds ratio is
            1 if the null value is reached even without confounding, and infinity if an odds ratio of 100 is not enough.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the estimand's population.
        """
        chosen_estimand = self._estimand(estimand, arm)
        fitted_bounds = {math.log(entry[0]): entry for entry in self._bounds}
        if not math.isfinite(null):
            raise DataError(f"null={null!r} must be a finite number.")
        tried_log_ratios = {0.0, *fitted_bounds}

        @functools.cache
        def table_at(log_ratio: float) -> pd.DataFrame:
            tried_log_ratios.add(log_ratio)
            return self._bounds_table(
                chosen_estimand, level, bounds=[fitted_bounds.get(log_ratio) or self._fit_bounds(math.exp(log_ratio))]
            )

        def find_odds_ratio(row: int, low: str, high: str) -> float:
            is_above_null = table_at(0.0)["lower"][row] > null
            return _first_root(
                lambda x: table_at(x)[low][row] - null if is_above_null else null - table_at(x)[high][row],
                sorted(tried_log_ratios),
            )

        rows = [
            (find_odds_ratio(j, "lower", "upper"), find_odds_ratio(j, "conf_low", "conf_high"))
            for j in range(len(chosen_estimand.terms))
        ]
        return pd.DataFrame(rows, pd.Index(chosen_estimand.terms, name="term"), ["bound", "interval"])

    def plot(
        self, ax: "Axes | None" = None, *, estimand: str | None = None, arm: Any = None, level: float = 0.95
    ) -> "Axes":
        """Draw the bounds and their intervals against the odds ratio, starting from 1.

        Args:
            ax: The matplotlib axes to draw on. By default, a new figure is made.
            estimand: `"ate"`, `"att"` or `"means"`, or `"mean"` after `fit_mean`. By default, the estimand in the
                printed summary.
            arm: An arm's label: the reference arm for `"ate"`, the treated arm for `"att"`, or the arm whose rows the
                means refer to for `"means"`. None gives that estimand's default.
            level: The confidence level of the intervals.

        Returns:
            The axes with the plot.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        chosen_estimand = self._estimand(estimand, arm)
        bounds = [self._fit_bounds(1.0)] + [entry for entry in self._bounds if entry[0] != 1]
        assert self._study.outcome_info is not None
        null = 0.0 if (chosen_estimand.weights < 0).any() else None
        return plots.plot_bounds(
            self._bounds_table(chosen_estimand, level, bounds=bounds), self._study.outcome_info.name, level, null, ax
        )

    def _concerns(self) -> list[Concern]:
        models = [model for _, *sides in self._bounds for bound in sides for model in bound.models]
        tuning = tuning_concerns(models, self._study.sampling.n, self._study.designs)
        concerns = tuning + crossed_bounds_concerns(self._bounds_table(self._estimand(None, None)))
        largest_odds_ratio = max(entry[0] for entry in self._bounds)
        return concerns + zero_width_concerns(self._study.strata, models, largest_odds_ratio, self._lower)

    def _title(self) -> str:
        if self._model == "rosenbaum":
            return "Bounds under Rosenbaum's model of unmeasured confounding, with 95% intervals"
        settings = self._study.settings
        relaxed = self._relaxed and settings.calibrated and not settings.refit and not self._sharp
        kind = "Sharp bounds" if self._sharp else "Bounds"
        suffix = ", relaxed" if relaxed else ""
        return f"{kind} under unmeasured confounding{suffix}, with 95% intervals"

    def _summary_lines(self) -> list[str]:
        sharp_remark = (
            "The bounds hold if the propensity model is right, and are sharp if the outcome model is right too."
        )
        lines = [sharp_remark] if self._sharp else []
        strata = self._study.strata
        population = strata.population
        if self._model == "rosenbaum":
            lines.append(
                "The odds ratio is Rosenbaum's Γ. The bounds hold only if the expectile regressions are right."
            )
        if self._lower is not None:
            lines.append(
                f"Confounding may multiply the odds of {strata.describe_arm(0)} against {strata.describe_arm(1)} by "
                f"any factor from {self._lower:g} to the odds ratio."
            )
        if population.has_missing_outcomes or population.kind == "target":
            cause = "loss to follow-up" if population.has_missing_outcomes else "selection into the study"
            lines.append(f"The odds ratio covers confounding and {cause} together.")
        estimand = self._estimand(None, None)
        return lines + describe_intervals(self._bound_estimates(estimand, sides) for _, *sides in self._bounds)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"By odds ratio": self._bounds_table(self._estimand(None, None)).set_index(["odds_ratio", "term"])}


@dataclass(frozen=True, eq=False, repr=False)
class EffectsSensitivity(Sensitivity, record="effects sensitivity"):
    """Bounds on treatment effects and means under unmeasured confounding. `EffectsFit.sensitivity` creates it."""

    def _estimand(self, name: str | None, arm: Any) -> Estimand:
        strata = self._study.strata
        name = name or strata.default_estimand
        require_choice("estimand", name, ("ate", "att", "means"))
        if name == "att":
            return strata.att(resolve_treated_arm(strata, arm, "arm"))
        return strata.ate(arm) if name == "ate" else strata.means(arm)

    def means(
        self, among: Any = None, *, level: float = 0.95, side: str = "both", estimator: str = "augmented"
    ) -> pd.DataFrame:
        """Return the bounds on each arm's mean potential outcome.

        Args:
            among: An arm's label, for the means among the rows of that arm. None gives the means in the whole
                population. A fit made with `among` needs the same label here.
            level: The confidence level of the intervals.
            side: `"both"`, for an interval that covers the whole range between the bounds; or `"lower"` or `"upper"`,
                for a one-sided interval with only that limit, and the other limit infinite.
            estimator: `"augmented"`, which is the one to report; or `"ipw"`, for inverse probability weighting alone.
                The `"ipw"` bounds are the optimum of the marginal sensitivity model's linear program, whatever `method`
                and `sharp` were, and their standard errors treat the weights as known.

        Returns:
            A data frame with one row for each odds ratio and term. The columns are `odds_ratio`, `term`, the bounds
            `lower` and `upper`, their standard errors `lower_se` and `upper_se`, and the interval's limits `conf_low`
            and `conf_high`.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        return self._bounds_table(self._estimand("means", among), level, side, estimator)

    def ate(
        self, reference: Any = None, *, level: float = 0.95, side: str = "both", estimator: str = "augmented"
    ) -> pd.DataFrame:
        """Return the bounds on the average treatment effects.

        Args:
            reference: The label of the arm that the other arms are compared with. By default, the first arm.
            level: The confidence level of the intervals.
            side: `"both"`, for an interval that covers the whole range between the bounds; or `"lower"` or `"upper"`,
                for a one-sided interval with only that limit, and the other limit infinite.
            estimator: `"augmented"`, which is the one to report; or `"ipw"`, for inverse probability weighting alone.
                The `"ipw"` bounds are the optimum of the marginal sensitivity model's linear program, whatever `method`
                and `sharp` were, and their standard errors treat the weights as known.

        Returns:
            A data frame with one row for each odds ratio and term. The columns are `odds_ratio`, `term`, the bounds
            `lower` and `upper`, their standard errors `lower_se` and `upper_se`, and the interval's limits `conf_low`
            and `conf_high`.

        Raises:
            DataError: If an argument is invalid, or the fit was made with `among`.
        """
        return self._bounds_table(self._estimand("ate", reference), level, side, estimator)

    def att(
        self, treated: Any = None, *, level: float = 0.95, side: str = "both", estimator: str = "augmented"
    ) -> pd.DataFrame:
        """Return the bounds on the average effects on the treated.

        Args:
            treated: The label of the arm whose rows the effects refer to. By default, the fit's `among` if it has one,
                and otherwise the last arm.
            level: The confidence level of the intervals.
            side: `"both"`, for an interval that covers the whole range between the bounds; or `"lower"` or `"upper"`,
                for a one-sided interval with only that limit, and the other limit infinite.
            estimator: `"augmented"`, which is the one to report; or `"ipw"`, for inverse probability weighting alone.
                The `"ipw"` bounds are the optimum of the marginal sensitivity model's linear program, whatever `method`
                and `sharp` were, and their standard errors treat the weights as known.

        Returns:
            A data frame with one row for each odds ratio and term. The columns are `odds_ratio`, `term`, the bounds
            `lower` and `upper`, their standard errors `lower_se` and `upper_se`, and the interval's limits `conf_low`
            and `conf_high`.

        Raises:
            DataError: If an argument is invalid, or the fit's weights do not represent the requested population.
        """
        return self._bounds_table(
            self._estimand("att", resolve_treated_arm(self._study.strata, treated)), level, side, estimator
        )


@dataclass(frozen=True, eq=False, repr=False)
class MeanSensitivity(Sensitivity, record="mean sensitivity"):
    """Bounds on a mean whose outcome may not be missing at random. `MeanFit.sensitivity` creates it."""

    def _estimand(self, name: str | None, arm: Any) -> Estimand:
        require_choice("estimand", name, (None, "mean"))
        require_choice("arm", arm, (None,))
        strata = self._study.strata
        return Estimand(strata.population, np.eye(len(strata.arms))[strata.weighted_arms], ["mean"])

    def mean(self, *, level: float = 0.95, side: str = "both", estimator: str = "augmented") -> pd.DataFrame:
        """Return the bounds on the outcome's mean.

        Args:
            level: The confidence level of the intervals.
            side: `"both"`, for an interval that covers the whole range between the bounds; or `"lower"` or `"upper"`,
                for a one-sided interval with only that limit, and the other limit infinite.
            estimator: `"augmented"`, which is the one to report; or `"ipw"`, for inverse probability weighting alone.
                The `"ipw"` bounds are the optimum of the marginal sensitivity model's linear program, whatever `method`
                and `sharp` were, and their standard errors treat the weights as known.

        Returns:
            A data frame with one row for each odds ratio and term. The columns are `odds_ratio`, `term`, the bounds
            `lower` and `upper`, their standard errors `lower_se` and `upper_se`, and the interval's limits `conf_low`
            and `conf_high`.

        Raises:
            DataError: If an argument is invalid.
        """
        return self._bounds_table(self._estimand(None, None), level, side, estimator)


def _bound_weights(estimand: Estimand) -> np.ndarray:
    """Return the contrasts of the arms' lower and upper bounds that give an estimand's lower and upper bounds.

    A term's lower bound uses the lower bounds of the means that it adds, and the upper bounds of those it subtracts.
    """
    positive, negative = estimand.weights.clip(min=0), estimand.weights.clip(max=0)
    return np.block([[positive, negative], [negative, positive]])


def _first_root(distance: Callable[[float], float], tried_log_ratios: list[float]) -> float:
    """Return the smallest odds ratio at which `distance`, a function of the log odds ratio, falls to 0.

    The root is bracketed with `tried_log_ratios` first, because their bounds are already fitted.
    """
    from scipy.optimize import brentq

    if distance(0.0) <= 0:
        return 1.0
    low = 0.0
    limit = math.log(_MAX_BREAKDOWN_ODDS_RATIO)
    while low < limit:
        high = min((value for value in tried_log_ratios if value > low), default=min(max(2 * low, 0.25), limit))
        if distance(high) <= 0:
            return math.exp(brentq(distance, low, high, xtol=3e-3))
        low = high
    return math.inf
