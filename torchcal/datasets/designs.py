"""The papers' data-generating configurations."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from torchcal.datasets import covariates as laws
from torchcal.errors import DataError, require_choice

_ASSIGNMENT = np.array([1, -0.5, 0.25, 0.1])
_UPTAKE, _RESPONSE = np.array([0.25, 1, 0.5, -1.5]), np.array([0.5, 1, 1, 1])
_HALVING = np.array([1, 0.5, 0.25, 0.125])
_ARM_LOGITS = np.array([[0, 0, 0, 0], [1, -0.5, -0.25, 0.125], [-0.5, -0.25, 0.125, 1], [-0.25, 0.125, 1, -0.5]])
_IPW_OUTCOMES: dict[str, tuple[Callable[[np.ndarray], np.ndarray], float]] = {
    "lin1": (lambda x: _index(x, [1, 0.5, 0.5, 0.5]), 0.0),
    "lin2": (lambda x: _index(x, [1, 2, 2, 2]), 0.0),
    "quad1": (lambda x: (np.maximum(x, 0) ** 2).sum(1), 2.0),
    "quad2": (lambda x: (np.minimum(x, 0) ** 2).sum(1), 2.0),
    "exp": (lambda x: np.exp(x / 2).sum(1), 4 * math.exp(1 / 8)),
}


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated sample, and the truth about its population.

    Attributes:
        data: The regressors `x1`, `x2`, ..., and whichever of `outcome`, `treatment` and `instrument` the design has.
        means: The true means, under the terms of the fit's `means()` or `mean()`.
        propensity: The true probability of each arm, or of each level of the instrument, `(n, arms)`.
    """

    data: pd.DataFrame
    means: dict[str, float]
    propensity: np.ndarray
    _missing_share: float | None = None

    def sharp_bounds(self, odds_ratio: float) -> tuple[float, float]:
        """The sharp bounds on the mean, in the sensitivity paper's designs (whose errors are standard normal)."""
        if self._missing_share is None or not 1 <= odds_ratio < math.inf:
            raise DataError("Sharp bounds are known for datasets.sensitivity, at finite odds ratios of 1 or more.")
        check_loss = float(laws.normal_density(special.ndtri(odds_ratio / (1 + odds_ratio))))
        reach = (odds_ratio - 1 / odds_ratio) * check_loss * self._missing_share
        return self.means["mean"] - reach, self.means["mean"] + reach


def _index(x: np.ndarray, slopes: np.ndarray | list[float]) -> np.ndarray:
    return np.asarray((x[:, :4] * slopes).sum(1))


def _start(n: int, p: int, least: int, seed: int) -> np.random.Generator:
    if n < 1 or p < least:
        raise DataError(f"This design needs n of 1 or more and p of {least} or more, and has n={n} and p={p}.")
    return np.random.default_rng(seed)


def _frame(x: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    return pd.concat([pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(x.shape[1])]), pd.DataFrame(columns)], axis=1)


def _assign(rng: np.random.Generator, logit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    chance = special.expit(logit)
    return (rng.random(len(logit)) < chance).astype(np.int64), np.column_stack([1 - chance, chance])


def propensity(n: int = 800, p: int = 200, *, correct: bool = True, outcome: str = "lin1", seed: int = 0) -> Simulation:
    """Tan (2017), section 4. The outcome is the same under both arms.

    Args:
        n: The number of rows.
        p: The number of regressors.
        correct: Whether the logistic model in the regressors is right. If not, the first four are transformed.
        outcome: `"lin1"`, `"lin2"`, `"quad1"`, `"quad2"` or `"exp"`, which have no error term, or `"noise"`.
        seed: The same seed gives the same regressors and treatment for every `outcome`.
    """
    require_choice("outcome", outcome, (*_IPW_OUTCOMES, "noise"))
    rng = _start(n, p, 4, seed)
    x = rng.standard_normal((n, p))
    treatment, chances = _assign(rng, -_index(x, _ASSIGNMENT))
    function, mean = _IPW_OUTCOMES.get(outcome, (lambda x: rng.standard_normal(n), 0.0))
    values = function(x[:, :4])
    if not correct:
        transformed = laws.kang_schafer(x)
        x[:, :4] = (transformed - transformed.mean(0)) / transformed.std(0)
    return Simulation(_frame(x, treatment=treatment, outcome=values), {"0": mean, "1": mean}, chances)


def model_assisted(
    n: int = 800, p: int = 200, *, design: str = "C1", configuration: int = 1, seed: int = 0
) -> Simulation:
    """Tan (2018), section 4. The paper defines the outcome under treatment; here it is the same under control.

    Args:
        n: The number of rows.
        p: The number of regressors.
        design: `"C1"` (both models right), `"C2"` (outcome model wrong) or `"C3"` (propensity model wrong), for a
            linear outcome. `"C4"` to `"C6"` are the same for a 0/1 outcome.
        configuration: 1 or 2. In 2, the strongest confounder matters less to the outcome.
        seed: The random seed.
    """
    require_choice("design", design, ("C1", "C2", "C3", "C4", "C5", "C6"))
    require_choice("configuration", configuration, (1, 2))
    rng = _start(n, p, 4, seed)
    x = laws.truncated_normal(rng, n, p)
    regressors, slopes = laws.dagger(x), (1 if configuration == 1 else 0.25, 0.5, 0.5, 0.5)
    treatment, chances = _assign(rng, -_index(x if design in ("C3", "C6") else regressors, _ASSIGNMENT))
    predictor = _index(x if design in ("C2", "C5") else regressors, list(slopes))
    if design in ("C1", "C2", "C3"):
        outcome, mean = predictor + rng.standard_normal(n), 0.0
    else:
        outcome, mean = _assign(rng, predictor)[0], 0.5 if design == "C5" else _logistic_mean(slopes)
    return Simulation(_frame(regressors, treatment=treatment, outcome=outcome), {"0": mean, "1": mean}, chances)


@functools.cache
def _logistic_mean(slopes: tuple[float, ...]) -> float:
    points, weights = laws.truncated_quadrature()
    return float((weights * special.expit(_index(laws.dagger(points), list(slopes)))).sum())


def multi_valued(n: int = 1000, p: int = 50, *, design: str = "C1", seed: int = 0) -> Simulation:
    """Xu and Tan (2022), section 6: four arms, whose means are 0, 1, 2 and 3.

    `design` is `"C1"` (both models right), `"C2"` (outcome model wrong) or `"C3"` (propensity model wrong).
    """
    require_choice("design", design, ("C1", "C2", "C3"))
    rng = _start(n, p, 13, seed)
    x = laws.correlated_normal(rng, n, p)
    plain, transformed = x[:, :13], laws.bent(x[:, :13])
    logits = np.column_stack([_index(transformed if design == "C3" else plain, slopes) for slopes in _ARM_LOGITS])
    arm = (logits + rng.gumbel(size=(n, 4))).argmax(1)
    terms = np.take_along_axis(
        transformed if design == "C2" else plain, np.c_[arm, 4 + 2 * arm, 5 + 2 * arm, 6 + 2 * arm], 1
    )
    outcome = arm + _index(terms, [1, -1, -1, 1]) + rng.standard_normal(n)
    return Simulation(
        _frame(x, treatment=arm, outcome=outcome), {str(k): float(k) for k in range(4)}, special.softmax(logits, 1)
    )


def late(n: int = 800, p: int = 400, *, design: str = "C1", seed: int = 0) -> Simulation:
    """Sun and Tan (2020), section 4. The outcome is seen only under treatment, and the instrument lowers uptake.

    `design` is `"C1"` (instrument model right), `"C2"` (also, with the other models further off) or `"C3"`
    (instrument model wrong). `"C4"` and `"C5"` are C1 and C2 with a randomized instrument.
    """
    require_choice("design", design, ("C1", "C2", "C3", "C4", "C5"))
    rng = _start(n, p, 4, seed)
    x = laws.truncated_normal(rng, n, p)
    regressors, transformed = laws.dagger(x), design not in ("C2", "C5")
    logit = _index(x if design == "C3" else regressors, _ASSIGNMENT) * (design not in ("C4", "C5"))
    instrument, chances = _assign(rng, logit)
    hidden, drivers = rng.logistic(size=n), regressors if transformed else x
    treatment = (1 - 2.5 * instrument + _index(drivers, _UPTAKE) >= hidden).astype(np.int64)
    outcome = np.where(treatment == 1, _index(drivers, _RESPONSE) + 2 * hidden + rng.standard_normal(n), np.nan)
    data = _frame(regressors, instrument=instrument, treatment=treatment, outcome=outcome)
    return Simulation(data, {"1": _complier_mean(transformed)}, chances)


@functools.cache
def _complier_mean(transformed: bool) -> float:
    """Compliers are those whose logistic U lies between their two thresholds."""
    points, weights = laws.truncated_quadrature()
    drivers = laws.dagger(points) if transformed else points
    thresholds = 1 + _index(drivers, _UPTAKE) - np.array([[2.5], [0]])
    share = np.diff(special.expit(thresholds), axis=0)[0]
    hidden = np.diff(thresholds * special.expit(thresholds) - np.logaddexp(0, thresholds), axis=0)[0]
    return float((weights * (share * _index(drivers, _RESPONSE) + 2 * hidden)).sum() / (weights * share).sum())


def sensitivity(
    n: int = 800, p: int = 200, *, design: str = "C1", standardize: bool = True, seed: int = 0
) -> Simulation:
    """Tan (2022), section 6, for `fit_mean`: the outcome is NaN in the untreated rows.

    Args:
        n: The number of rows.
        p: The number of regressors.
        design: `"C1"` (all models right), `"C2"` (outcome models wrong) or `"C3"` (propensity model wrong).
        standardize: Whether the transformed covariates of C2 and C3 are standardized. The paper's text doesn't say so.
        seed: The random seed.
    """
    require_choice("design", design, ("C1", "C2", "C3"))
    rng = _start(n, p, 4, seed)
    x = laws.correlated_normal(rng, n, p)
    transformed = laws.bent(x[:, :4], standardize=standardize)
    seen, chances = _assign(rng, 1 + _index(transformed if design == "C3" else x, _HALVING))
    outcome = _index(transformed if design == "C2" else x, _HALVING) + rng.standard_normal(n)
    mean = laws.BENT_MEAN * float(_HALVING.sum()) if design == "C2" and not standardize else 0.0
    data = _frame(x, outcome=np.where(seen == 1, outcome, np.nan))
    return Simulation(data, {"mean": mean}, chances, _missing_share(design == "C3", standardize))


@functools.cache
def _missing_share(transformed: bool, standardize: bool) -> float:
    points, weights = laws.correlated_quadrature()
    drivers = laws.bent(points, standardize=standardize) if transformed else points
    return float((weights * special.expit(-1 - _index(drivers, _HALVING))).sum())
