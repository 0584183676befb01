"""The result class `Projection`: the best linear approximation of a treatment effect in a few modifiers."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch

from torchcal.analyses.projection.slopes import ProjectionEstimates, project
from torchcal.analyses.result import Result
from torchcal.arms.scores import AIPWScores
from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.bias import run_bias_check
from torchcal.checks.bias_inputs import BiasCheckInput, CheckedEstimate, SlopeWeights
from torchcal.checks.misfit import MisfitTable
from torchcal.checks.modifiers import modifier_concerns, require_variation
from torchcal.data.formula.syntax import declared_categorical
from torchcal.data.frames.columns import as_numbers
from torchcal.diagnostics import plots
from torchcal.errors import Concern, DataError, did_you_mean, require_choice
from torchcal.estimates.estimates import Estimates, describe_estimand, select_terms
from torchcal.estimates.intervals import describe_intervals
from torchcal.estimates.testing import JointTest, describe_test
from torchcal.inference.models import Model
from torchcal.runtime.memory import require_memory
from torchcal.study.modifiers import Modifiers, read_modifiers
from torchcal.study.strata import Strata
from torchcal.study.study import Study
from torchcal.study.support import Option

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Implementation detail: the number of points at which the curve of a continuous modifier is drawn.
_PLOT_GRID_POINTS = 60
# Implementation detail: a curve is drawn between these quantiles of its modifier, so that a few outliers do not set the
# range of the axis.
_PLOT_RANGE_QUANTILES = (0.01, 0.99)


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Result, record="projection"):
    """The best linear approximation of a conditional treatment effect in a few effect modifiers.

    `EffectsFit.projection` creates it. With more than two arms, its terms have the form `"<effect>: <term>"`. Printing
    it gives its summary.
    """

    _treatment: str
    _outcome: str
    _effect_names: list[str]
    _modifiers: Modifiers
    # For each effect, its mean and then its slopes. The modifiers are centred at their means, so that a modifier with a
    # large offset costs no precision.
    _centred_coefficients: Estimates
    _stored_concerns: list[Concern]
    _misfit: MisfitTable | None = None

    @classmethod
    def _from_fit(
        cls,
        study: Study,
        propensity_weights: PropensityWeights,
        point_aipw: AIPWScores,
        models: list[Model],
        modifier_argument: Any,
        data: Any,
        reference: Any,
    ) -> Self:
        """Read the modifiers, estimate the projection from the parts of a fit, and check its slopes for bias."""
        study.require_support(Option.PROJECTION)
        strata = study.strata
        sampling = propensity_weights.model_sampling(study.sampling)
        if strata.default_estimand == "att" and reference is not None:
            raise DataError(
                "This fit has among=, so its effects compare that arm with each of the other arms, and a reference "
                "arm cannot be chosen. Leave out reference."
            )
        _, contrasts, effects = strata.ate(reference) if strata.default_estimand == "ate" else strata.att(None)
        modifiers = read_modifiers(study, strata.population_weight(sampling), modifier_argument, data)
        require_variation(strata, modifiers, len(study.data_splits))
        centred = modifiers.values - modifiers.weight @ modifiers.values
        scale = np.sqrt(modifiers.weight @ centred**2)
        template = study.sampling.weight
        projected = project(
            study, propensity_weights, point_aipw, models, torch.from_numpy(centred / scale).to(template)
        )
        weights = np.vstack([np.kron(np.diag(np.r_[1, 1 / scale]), contrast) for contrast in contrasts])
        assert study.outcome_info is not None
        estimates = projected.coefficients.contrast(weights, _term_names(effects, ["(mean)", *modifiers.names]))
        concerns = modifier_concerns(strata, sampling, propensity_weights, modifiers)
        misfit = None
        if study.settings.bias_check:
            scale_tensor = template.new_tensor(scale)
            projected = projected._replace(
                factors=projected.factors / scale_tensor, weights=projected.weights / scale_tensor
            )
            slopes = _select_slopes(estimates, modifiers)
            make_check_input = partial(_slopes_check_input, strata, projected, slopes, contrasts)
            bias_concerns, misfit = run_bias_check(study, propensity_weights, lambda: [(make_check_input(), models)])
            concerns += bias_concerns
        return cls(strata.name, study.outcome_info.name, effects, modifiers, estimates, concerns, misfit)

    def coefficients(self) -> Estimates:
        """Estimate the coefficients of the linear approximation.

        Returns:
            `Estimates` with the term `"(intercept)"`, followed by the change in the effect for one unit of each
            modifier.
        """
        modifiers = self._modifiers
        uncentring = np.eye(1 + len(modifiers.names))
        uncentring[0, 1:] = -modifiers.weight @ modifiers.values
        return self._linear_combinations(uncentring, ["(intercept)", *modifiers.names])

    def predict(self, new: Any, *, as_tensor: bool = False) -> Any:
        """Estimate the approximated effect at given values of the modifiers.

        Args:
            new: A frame with the modifiers' columns, or a matrix of them.
            as_tensor: If True, return only the point estimates, as a tensor on the fit's device.

        Returns:
            `Estimates` with one term for each effect and row of `new`, or a tensor `(rows, effects)`.

        Raises:
            DataError: If the modifiers cannot be read from `new`, or so many estimates would not fit in memory.
        """
        require_choice("as_tensor", as_tensor, (False, True))
        values = self._modifiers.evaluate(new)
        n_fit_rows = len(self._centred_coefficients.influence)
        design = np.column_stack([np.ones(len(values)), values - self._modifiers.weight @ self._modifiers.values])
        if as_tensor:
            return (
                self._centred_coefficients.estimate.new_tensor(design)
                @ self._centred_coefficients.estimate.reshape(len(self._effect_names), -1).T
            )
        n_estimates = len(values) * len(self._effect_names)
        device = self._centred_coefficients.estimate.device
        task = f"Predicting {n_estimates:,} effects, with their influence values and covariance,"
        require_memory(
            8 * n_estimates * (n_fit_rows + 2 * n_estimates), device, task, "Predict on a grid, or use coefficients()."
        )
        labels = new.index if isinstance(new, pd.DataFrame | pd.Series) else range(len(values))
        return self._linear_combinations(design, [str(label) for label in labels])

    def test(self) -> JointTest:
        """Test that every slope is 0, that is, that the effects have no linear trend in any modifier.

        Returns:
            A `JointTest`, with the statistic, the number of terms tested and the p-value.
        """
        return _select_slopes(self._centred_coefficients, self._modifiers).joint_test()

    def misfit(self) -> pd.DataFrame:
        """Return the terms that the models appear to omit, for the slope that appears most biased.

        The terms come from the bias check, a short search of the fit's residuals.

        Returns:
            A data frame indexed by `term`, which is empty if the check finds no omitted term. The column `estimate`
            names the estimate that appears most biased, `imbalance` is the term's largest standardized difference after
            weighting, and `shift` is how far adding the term would move that estimate, in standard errors.

        Raises:
            DataError: If the bias check did not run, as in a fit made with `search=False`.
        """
        if self._misfit is None:
            raise DataError(
                "These slopes were not checked for missing terms. "
                "Call projection() on a fit that was made without search=False."
            )
        return self._misfit.tidy()

    def plot(
        self, ax: "Axes | None" = None, *, modifier: Hashable = None, level: float = 0.95, joint: bool = False
    ) -> "Axes":
        """Draw the effect against one modifier, with the other modifiers at their means or most common levels.

        Args:
            ax: The matplotlib axes to draw on. By default, a new figure is made.
            modifier: The name of the modifier's column. By default, the first.
            level: The confidence level of the band.
            joint: If True, draw a simultaneous band, which covers the whole curve at once, instead of a pointwise one.

        Returns:
            The axes with the plot.

        Raises:
            DataError: If `modifier` is not a column of this projection.
        """
        keys = list(self._modifiers.frame.columns)
        key = keys[0] if modifier is None else modifier
        if key not in keys:
            raise DataError(f"modifier={key!r} is not in this projection.{did_you_mean(key, keys)} Use one of {keys}.")
        points, discrete = self._plot_grid(key)
        grid = pd.DataFrame({other: points if other == key else self._typical_value(other) for other in keys})
        table = self.predict(grid).tidy(level=level, joint=joint)[["estimate", "conf_low", "conf_high"]]
        curves = dict(
            zip(self._effect_names, table.to_numpy().reshape(len(self._effect_names), len(points), 3), strict=True)
        )
        interval_name = "intervals" if discrete else "band"
        if joint:
            interval_name = f"joint {interval_name}"
        label = f"Effect on {self._outcome}, with {100 * level:g}% {interval_name}"
        return plots.plot_effect_curves(points, curves, str(key), label, ax, discrete=discrete)

    def _value_shares(self, key: Hashable) -> pd.Series:
        """Return the share of the population at each value of a modifier's column."""
        column = self._modifiers.frame[key].reset_index(drop=True)
        shares = pd.Series(self._modifiers.weight).groupby(column, observed=True).sum()
        return shares[shares > 0]

    def _is_discrete(self, key: Hashable) -> bool:
        """Return whether a modifier's column is categorical or has only two values."""
        encoding = self._modifiers.encoding
        is_declared_categorical = encoding.formula is not None and key in declared_categorical(encoding.formula.text)
        has_levels = any(column.key == key and column.levels is not None for column in encoding.columns)
        return is_declared_categorical or has_levels or len(self._value_shares(key)) == 2

    def _plot_grid(self, key: Hashable) -> tuple[list[Any], bool]:
        """Return the values at which to plot a modifier, and whether they are discrete."""
        shares = self._value_shares(key)
        if self._is_discrete(key):
            return shares.index.tolist(), True
        low, high = as_numbers(shares.index.to_series())[shares.cumsum().searchsorted(_PLOT_RANGE_QUANTILES)]  # type: ignore[index]
        return np.linspace(low, high, _PLOT_GRID_POINTS).tolist(), False

    def _typical_value(self, key: Hashable) -> Any:
        """Return a modifier's most common level if it is discrete, and otherwise its mean."""
        if self._is_discrete(key):
            return self._value_shares(key).idxmax()
        return self._modifiers.weight @ as_numbers(self._modifiers.frame[key])

    def _linear_combinations(self, weights: np.ndarray, names: list[str]) -> Estimates:
        """Apply the same linear combinations, `weights`, to each effect's mean and slopes."""
        estimates = self._centred_coefficients.contrast(
            np.kron(np.eye(len(self._effect_names)), weights), _term_names(self._effect_names, names)
        )
        return describe_estimand(
            estimates, effect=", ".join(self._effect_names), projection=f"on {sorted(self._modifiers.names)}"
        )

    def _concerns(self) -> list[Concern]:
        return self._stored_concerns

    def _title(self) -> str:
        return f"Best linear approximation of the effect of {self._treatment} on {self._outcome}"

    def _summary_lines(self) -> list[str]:
        return [f"Test that every slope is 0: {describe_test(self.test())}", *describe_intervals([self.coefficients()])]

    def _tables(self) -> dict[str, pd.DataFrame]:
        caption = (
            f"Coefficients of the effect {self._effect_names[0]}" if len(self._effect_names) == 1 else "Coefficients"
        )
        return {caption: self.coefficients().tidy().drop(columns="statistic")}


def _select_slopes(centred: Estimates, modifiers: Modifiers) -> Estimates:
    """Return the slopes among the centred coefficients, leaving out each effect's mean."""
    positions = [j for j in range(len(centred.terms)) if j % (1 + len(modifiers.names))]
    return select_terms(centred, positions, [centred.terms[j] for j in positions])


def _slopes_check_input(
    strata: Strata, projected: ProjectionEstimates, slopes: Estimates, contrasts: np.ndarray
) -> BiasCheckInput:
    """Return what the bias check needs for the `slopes`, which are ordered by contrast and then by modifier."""
    pairs = product(contrasts, map(SlopeWeights, projected.factors.T, projected.weights.T))
    columns = zip(slopes.terms, pairs, slopes.std_error.tolist(), slopes.influence.T, strict=True)
    checked_estimates = [
        CheckedEstimate(f"the slope of {term!r}", strata.population, contrast, std_error, influence, slope)
        for term, (contrast, slope), std_error, influence in columns
        if std_error > 0
    ]
    return BiasCheckInput.from_scores(strata, [(1.0, projected.scores)], checked_estimates)


def _term_names(effects: list[str], names: list[str]) -> list[str]:
    """Return the names of the terms, each prefixed with its effect if there are several effects."""
    return names if len(effects) == 1 else [f"{effect}: {name}" for effect in effects for name in names]
