"""For whom a treatment works: the effect's best linear approximation in a few modifiers."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import torch

from torchcal.analyses.projection.slopes import Projected, project
from torchcal.analyses.result import Result
from torchcal.arms.scores import Augmented
from torchcal.arms.weighting import Weighting
from torchcal.checks.bias import check
from torchcal.checks.misfit import Misfit
from torchcal.checks.modifiers import modifier_concerns, require_variation
from torchcal.checks.probes import Checked, Probe, Slope
from torchcal.data.formula.syntax import declared_categorical
from torchcal.data.frames.columns import as_numbers
from torchcal.diagnostics import plots
from torchcal.diagnostics.summary import chi_squared_text
from torchcal.errors import Concern, DataError, require_choice, suggest
from torchcal.estimates.estimates import Estimates, JointTest, described, select
from torchcal.inference.models import Model
from torchcal.runtime.memory import require_memory
from torchcal.study.modifiers import Modifiers, read_modifiers
from torchcal.study.strata import Strata
from torchcal.study.study import Study
from torchcal.study.support import Option

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS = 60
# A curve is drawn between these quantiles of its modifier, so that a few far rows don't set the axis.
_DRAWN_QUANTILES = (0.01, 0.99)


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Result, record="projection"):
    """The result of `EffectsFit.projection`. With more than two arms, its terms read `"<effect>: <term>"`."""

    _treatment: str
    _outcome: str
    _effects: list[str]
    _modifiers: Modifiers
    # For each effect: its mean, and then its slopes. Kept about the modifiers' means, they lose no digits to an offset.
    _centred: Estimates
    _found: list[Concern]
    _misfit: Misfit | None = None

    @classmethod
    def _of(
        cls, study: Study, weighting: Weighting, point: Augmented, models: list[Model], given: Any, data: Any, arm: Any
    ) -> Self:
        study.require_support(Option.PROJECTION)
        strata, sampling = study.strata, weighting.fitted_on(study.sampling)
        if strata.main_effect == "att" and arm is not None:
            raise DataError("This fit has among=, so its effects are that arm against each other. Leave out reference.")
        _, contrasts, effects = strata.ate(arm) if strata.main_effect == "ate" else strata.att(None)
        modifiers = read_modifiers(study, strata.population_weight(sampling), given, data)
        require_variation(strata, modifiers, len(study.parts))
        centred = modifiers.values - modifiers.weight @ modifiers.values
        scale, like = np.sqrt(modifiers.weight @ centred**2), study.sampling.weight
        projected = project(study, weighting, point, models, torch.from_numpy(centred / scale).to(like))
        weights = np.vstack([np.kron(np.diag(np.r_[1, 1 / scale]), contrast) for contrast in contrasts])
        assert study.outcome_info is not None
        estimates = projected.coefficients.contrast(weights, _terms(effects, ["(mean)", *modifiers.names]))
        found, misfit = modifier_concerns(strata, sampling, weighting, modifiers), None
        if study.settings.check:
            units = like.new_tensor(scale)
            projected = projected._replace(factors=projected.factors / units, weights=projected.weights / units)
            slopes = _slopes(estimates, modifiers)
            probe = partial(_slopes_probe, strata, projected, slopes, contrasts)
            doubts, misfit = check(study, weighting, lambda: [(probe(), models)])
            found += doubts
        return cls(strata.name, study.outcome_info.name, effects, modifiers, estimates, found, misfit)

    def coefficients(self) -> Estimates:
        """The intercept, and then the change in the effect for one unit of each modifier."""
        modifiers = self._modifiers
        shift = np.eye(1 + len(modifiers.names))
        shift[0, 1:] = -modifiers.weight @ modifiers.values
        return self._combined(shift, ["(intercept)", *modifiers.names])

    def predict(self, new: Any, *, as_tensor: bool = False) -> Any:
        """The approximated effect at each row of `new`: a frame of the modifiers' columns, or a matrix of them.

        They are `Estimates`; or with `as_tensor`, their values alone `(rows, effects)`, on the fit's device.
        """
        require_choice("as_tensor", as_tensor, (False, True))
        values, rows = self._modifiers.at(new), len(self._centred.influence)
        terms = np.column_stack([np.ones(len(values)), values - self._modifiers.weight @ self._modifiers.values])
        if as_tensor:
            return self._centred.estimate.new_tensor(terms) @ self._centred.estimate.reshape(len(self._effects), -1).T
        count, device = len(values) * len(self._effects), self._centred.estimate.device
        what = f"Predicting {count:,} effects, with their influence values and covariance,"
        require_memory(8 * count * (rows + 2 * count), device, what, "Predict on a grid, or use coefficients().")
        labels = new.index if isinstance(new, pd.DataFrame | pd.Series) else range(len(values))
        return self._combined(terms, [str(label) for label in labels])

    def test(self) -> JointTest:
        """Test that every slope is 0: that the effects have no linear trend in any modifier."""
        return _slopes(self._centred, self._modifiers).joint_test()

    def misfit(self) -> pd.DataFrame:
        """As the fit's `misfit()`, for the slope that is furthest off."""
        if self._misfit is None:
            raise DataError("These slopes were not checked. Project a fit that was made without search=False.")
        return self._misfit.tidy()

    def plot(
        self, ax: "Axes | None" = None, *, modifier: Hashable = None, level: float = 0.95, joint: bool = False
    ) -> "Axes":
        """Draw the effect along one modifier, with the others at their means or their most common levels.

        Args:
            ax: The axes to draw on.
            modifier: A column's name. By default, the first.
            level: The band's confidence level.
            joint: Whether the band covers the whole curve at once, and not each point alone.
        """
        keys = list(self._modifiers.frame.columns)
        key = keys[0] if modifier is None else modifier
        if key not in keys:
            raise DataError(f"modifier={key!r} is not in this projection.{suggest(key, keys)} Use one of {keys}.")
        points, discrete = self._grid(key)
        grid = pd.DataFrame({other: points if other == key else self._typical(other) for other in keys})
        table = self.predict(grid).tidy(level=level, joint=joint)[["estimate", "conf_low", "conf_high"]]
        curves = dict(zip(self._effects, table.to_numpy().reshape(len(self._effects), len(points), 3), strict=True))
        label = (
            f"Effect on {self._outcome}, with {100 * level:g}% {'joint ' * joint}{'intervals' if discrete else 'band'}"
        )
        return plots.curves(points, curves, str(key), label, ax, discrete=discrete)

    def _shares(self, key: Hashable) -> pd.Series:
        """The population's share at each value of a column."""
        column = self._modifiers.frame[key].reset_index(drop=True)
        shares = pd.Series(self._modifiers.weight).groupby(column, observed=True).sum()
        return shares[shares > 0]

    def _is_discrete(self, key: Hashable) -> bool:
        encoding = self._modifiers.encoding
        declared = encoding.formula is not None and key in declared_categorical(encoding.formula.text)
        levels = any(column.key == key and column.levels is not None for column in encoding.columns)
        return declared or levels or len(self._shares(key)) == 2

    def _grid(self, key: Hashable) -> tuple[list[Any], bool]:
        shares = self._shares(key)
        if self._is_discrete(key):
            return shares.index.tolist(), True
        low, high = as_numbers(shares.index.to_series())[shares.cumsum().searchsorted(_DRAWN_QUANTILES)]  # type: ignore[index]
        return np.linspace(low, high, _GRID_POINTS).tolist(), False

    def _typical(self, key: Hashable) -> Any:
        if self._is_discrete(key):
            return self._shares(key).idxmax()
        return self._modifiers.weight @ as_numbers(self._modifiers.frame[key])

    def _combined(self, weights: np.ndarray, names: list[str]) -> Estimates:
        """The same combinations of each effect's mean and slopes."""
        found = self._centred.contrast(np.kron(np.eye(len(self._effects)), weights), _terms(self._effects, names))
        return described(found, effect=", ".join(self._effects), projection=f"on {sorted(self._modifiers.names)}")

    def _concerns(self) -> list[Concern]:
        return self._found

    def _title(self) -> str:
        return f"Best linear approximation of the effect of {self._treatment} on {self._outcome}"

    def _facts(self) -> list[str]:
        return [f"Test that every slope is 0: {chi_squared_text(*self.test())}"]

    def _tables(self) -> dict[str, pd.DataFrame]:
        caption = f"Coefficients of the effect {self._effects[0]}" if len(self._effects) == 1 else "Coefficients"
        return {caption: self.coefficients().tidy().drop(columns="statistic")}


def _slopes(centred: Estimates, modifiers: Modifiers) -> Estimates:
    """All but each effect's mean."""
    positions = [j for j in range(len(centred.terms)) if j % (1 + len(modifiers.names))]
    return select(centred, positions, [centred.terms[j] for j in positions])


def _slopes_probe(strata: Strata, projected: Projected, slopes: Estimates, contrasts: np.ndarray) -> Probe:
    """A projection's `slopes`: all those of the first of the `contrasts`, then those of the next, and so on."""
    pairs = product(contrasts, map(Slope, projected.factors.T, projected.weights.T))
    columns = zip(slopes.terms, pairs, slopes.std_error.tolist(), slopes.influence.T, strict=True)
    checked = [
        Checked(f"the slope of {term!r}", strata.population, contrast, error, influence, slope)
        for term, (contrast, slope), error, influence in columns
        if error > 0
    ]
    return Probe.of(strata, [(1.0, projected.scores)], checked)


def _terms(effects: list[str], names: list[str]) -> list[str]:
    return names if len(effects) == 1 else [f"{effect}: {name}" for effect in effects for name in names]
