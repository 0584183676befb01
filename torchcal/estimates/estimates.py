"""Estimates with their influence values, and all the inference that follows from them."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchcal.data.frames.inputs import to_numpy
from torchcal.data.frames.roles import find_arm
from torchcal.diagnostics import plots
from torchcal.diagnostics.summary import Summarized, Summary
from torchcal.errors import DataError
from torchcal.estimates.arithmetic import operator_methods
from torchcal.estimates.sampling import Sampling
from torchcal.estimates.testing import adjusted_p_values
from torchcal.runtime.sums import RowSums, on_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_JOINT_DRAWS = 1 << 16
# An aspect of the meaning, such as the horizon, that differs from term to term.
MIXED = "mixed"


class JointTest(NamedTuple):
    """A Wald test. Its statistic is on the scale of the chi-squared distribution."""

    statistic: float
    df: int
    p_value: float


def critical_value(level: float, sides: int = 2) -> float:
    """The normal quantile for an interval at this level."""
    if not 0 < level < 1:
        raise DataError(f"level={level!r} must lie between 0 and 1, as 0.95 does.")
    return float(special.ndtri(1 - (1 - level) / sides))


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Summarized):
    """Asymptotically normal estimates.

    `a["1 - 0"]`, `a[0]`, `a[:2]` and `a[[0, 2]]` take terms by name or by position. `a + b`, `a - b`, `a * b` and
    `a / b` work term by term, by the delta method, and a single term is broadcast. Either side may also be a number,
    or a vector of known numbers. Two `Estimates` must come from the same rows, sample weights and clusters. For any
    other function, such as a logarithm, use `transform`.

    Attributes:
        terms: The estimates' names.
        estimate: Their values, `(terms,)`.
        influence: Their influence values `(n, terms)`, for the rows in use and in the caller's order. They have
            weighted mean zero, and don't include the sample weights.
    """

    terms: tuple[str, ...]
    estimate: Tensor
    influence: Tensor
    _covariance: Tensor
    _sampling: Sampling
    _outcome: str = "outcome"
    _log_scale: bool = False
    _effects: bool = False  # Whether every term compares means, so that a plot should mark no effect.
    # What they estimate, beyond what the terms say: {"population": "arm 1"}, for one. What is unknown has no entry.
    _meaning: dict[str, str] = field(default_factory=dict)
    # If these are functions of earlier estimates: the covariance of those, and the Jacobian.
    _derivation: tuple[Tensor, Tensor] | None = None

    __array_ufunc__ = None  # So that a numpy array on the left leaves the arithmetic to this class.

    @classmethod
    def from_scores(
        cls,
        scores: Tensor,
        terms: Sequence[str] | None = None,
        *,
        denominator: Tensor | None = None,
        sample_weights: Tensor | None = None,
        clusters: Any = None,
    ) -> "Estimates":
        """Estimate the means of `scores` `(n, terms)`, each divided by the mean of `denominator` if there is one.

        The scores may come from any model, by way of `aipw_scores` or `late_scores`.
        """
        scores = torch.as_tensor(scores).detach()
        scores = scores.reshape(len(scores), -1)
        sampling = Sampling.checked(len(scores), scores.device, sample_weights, clusters, RowSums())
        names = [str(j) for j in range(scores.shape[1])] if terms is None else [str(term) for term in terms]
        if len(names) != scores.shape[1]:
            raise DataError(f"terms has {len(names)} names for {scores.shape[1]} columns of scores. Give one for each.")
        if denominator is not None:
            if len(denominator) != len(scores):
                raise DataError(f"denominator has {len(denominator)} rows and scores {len(scores)}. They must match.")
            denominator = denominator.detach().reshape(len(scores), -1).to(sampling.weight.dtype)
        result = mean_estimates(names, scores.to(sampling.weight.dtype), sampling, denominator)
        if not bool(result.influence.isfinite().all()):
            raise DataError("The scores hold NaN or infinity, or the denominator's mean is 0. Check the predictions.")
        return result

    @property
    def std_error(self) -> Tensor:
        """The standard errors, `(terms,)`."""
        return self._covariance.diagonal().clamp(min=0).sqrt()

    @property
    def scores(self) -> Tensor:
        """Each row's score `(n, terms)`: the estimate plus the row's influence value.

        The mean of the scores under the sample weights is the estimate.
        """
        return self.estimate + self.influence

    def __getitem__(self, key: Any) -> "Estimates":
        terms, everything = list(self.terms), range(len(self.terms))
        keys = everything[key] if isinstance(key, slice) else list(key) if np.ndim(key) else [key]
        if not keys or any(isinstance(k, bool) or not isinstance(k, str | Integral) for k in keys):
            raise DataError(f"{key!r} selects no terms. Give names or positions among {terms}.")
        positions = [find_arm(k, terms, "term", "a term") if isinstance(k, str) else everything[k] for k in keys]
        return select(self, positions, [terms[j] for j in positions])

    __add__, __radd__ = operator_methods(operator.add, "+")
    __sub__, __rsub__ = operator_methods(operator.sub, "-")
    __mul__, __rmul__ = operator_methods(operator.mul, "*")
    __truediv__, __rtruediv__ = operator_methods(operator.truediv, "/")

    def __neg__(self) -> "Estimates":
        return -1 * self

    def vcov(self) -> Tensor:
        """The covariance matrix, `(terms, terms)`, with sample weights and clusters taken into account."""
        return self._covariance.clone()

    def _working_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates and their covariance, on the scale where they are taken to be normal."""
        value, covariance = (to_numpy(tensor).astype(np.float64) for tensor in (self.estimate, self._covariance))
        return (np.log(value), covariance / np.outer(value, value)) if self._log_scale else (value, covariance)

    def confint(self, *, level: float = 0.95, joint: bool = False) -> Tensor:
        """Intervals `(terms, 2)`. With `joint`, they cover all the terms at once with that probability."""
        value, covariance = self._working_scale()
        errors = np.sqrt(covariance.diagonal().clip(min=0))
        critical = critical_value(level)
        if joint and len(value) > 1 and np.isfinite(covariance).all():
            variances, axes = np.linalg.eigh(_correlation(covariance))
            with torch.device("cpu"):
                uniform = torch.quasirandom.SobolEngine(len(value), scramble=True, seed=0).draw(
                    _JOINT_DRAWS, dtype=torch.float64
                )
            draws = special.ndtri(uniform.numpy().clip(1e-12, 1 - 1e-12)) @ (axes * np.sqrt(variances.clip(min=0))).T
            critical = max(critical, float(np.quantile(np.abs(draws).max(1), level)))
        limits = value[:, None] + critical * errors[:, None] * [-1, 1]
        return torch.from_numpy(np.exp(limits) if self._log_scale else limits).to(self.estimate)

    def tidy(self, *, level: float = 0.95, joint: bool = False, adjust: str | None = None) -> pd.DataFrame:
        """A table by term. The statistic and the p-value test each term against 0, or against 1 for a ratio.

        Args:
            level: The intervals' confidence level.
            joint: Whether the intervals cover all the terms at once.
            adjust: `"holm"` adjusts the p-values to control the family-wise error rate over the terms, and `"bh"`
                (Benjamini and Hochberg) to control the false discovery rate. The intervals stay as they are.
        """
        estimate, spread = on_host(self.estimate, self._covariance)
        local = replace(self, estimate=estimate, _covariance=spread)
        value, covariance = local._working_scale()
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = value / np.sqrt(covariance.diagonal().clip(min=0))
        low, high = to_numpy(local.confint(level=level, joint=joint)).T
        columns = {
            "estimate": to_numpy(local.estimate),
            "std_error": to_numpy(local.std_error),
            "statistic": statistic,
            "p_value": adjusted_p_values(2 * special.ndtr(-np.abs(statistic)), adjust),
            "conf_low": low,
            "conf_high": high,
        }
        return pd.DataFrame(columns, index=pd.Index(self.terms, name="term"), dtype=np.float64, copy=True)

    def _mapped(self, terms: Sequence[str], estimate: Tensor, jacobian: Tensor, log_scale: bool = False) -> "Estimates":
        if len(terms) != len(estimate):
            raise DataError(f"terms has {len(terms)} names for {len(estimate)} results. Give one for each.")
        original, derivative = self._original_covariance_and_jacobian()
        return replace(
            self,
            terms=tuple(terms),
            estimate=estimate,
            influence=self.influence @ jacobian.T,
            _covariance=jacobian @ self._covariance @ jacobian.T,
            _log_scale=log_scale,
            _effects=log_scale,
            _derivation=(original, jacobian @ derivative),
        )

    def _original_covariance_and_jacobian(self) -> tuple[Tensor, Tensor]:
        return self._derivation or (self._covariance, torch.ones_like(self.estimate).diag())

    def transform(self, fn: Callable[[Tensor], Tensor], terms: Sequence[str] | None = None) -> "Estimates":
        """Apply a differentiable torch function to the vector of estimates, by the delta method."""
        with torch.inference_mode(False), torch.enable_grad():
            point = self.estimate.clone().requires_grad_()
            value = fn(point)
            if isinstance(value, list | tuple) and all(isinstance(item, Tensor) for item in value):
                value = torch.stack(list(value))
            if not isinstance(value, Tensor) or not value.requires_grad:
                raise DataError(
                    "fn must return a tensor made from its argument by torch operations, such as torch.stack."
                )
            value = value.reshape(-1)
            jacobian = torch.stack([torch.autograd.grad(entry, point, retain_graph=True)[0] for entry in value])
        if not bool(value.isfinite().all() & jacobian.isfinite().all()):
            raise DataError(
                f"fn or its derivative is not finite at the estimates {self.estimate.tolist()}. Check its domain."
            )
        default = ["transform"] if len(value) == 1 else [f"transform[{j}]" for j in range(len(value))]
        return self._mapped(default if terms is None else terms, value.detach(), jacobian)

    def contrast(self, weights: Any, terms: Sequence[str] | None = None) -> "Estimates":
        """Linear combinations: `weights` is a dict from term to weight, a vector, or a matrix with a row for each."""
        if isinstance(weights, Mapping | pd.Series):
            given, weights = weights, np.zeros(len(self.terms))
            for term, weight in given.items():
                weights[find_arm(term, list(self.terms), "weights")] = weight
        matrix = np.atleast_2d(to_numpy(weights).astype(np.float64))
        if matrix.shape[1:] != (len(self.terms),) or not np.isfinite(matrix).all():
            raise DataError(f"weights needs a finite number for each of the terms {list(self.terms)}.")
        jacobian = torch.from_numpy(matrix).to(self.estimate)
        names = [_describe(row, self.terms) for row in matrix] if terms is None else terms
        effects = (self._effects and not self._log_scale) or np.allclose(matrix.sum(1), 0)
        return replace(self._mapped(names, jacobian @ self.estimate, jacobian), _effects=effects)

    def _require_comparable(self) -> None:
        for aspect in (aspect for aspect, meaning in self._meaning.items() if meaning == MIXED):
            raise DataError(
                f"These terms are for several {aspect}s, which a comparison of them all would mix. Ask for one with "
                f"{aspect}=, or name the terms in contrast()."
            )

    def _against(self, reference: Any) -> list[tuple[int, int]]:
        base = 0 if reference is None else find_arm(reference, list(self.terms), "reference")
        return [(j, base) for j in range(len(self.terms)) if j != base]

    def pairwise(self) -> "Estimates":
        """Every later term less every earlier one."""
        self._require_comparable()
        return differences(self, [(b, a) for a, b in combinations(range(len(self.terms)), 2)])

    def risk_ratio(self, reference: Any = None) -> "Estimates":
        """Each mean over the reference's (the first, by default), with intervals and tests on the log scale."""
        ratios = self._ratios(torch.log, math.inf, "risk_ratio needs positive means", reference)
        return described(ratios, scale="a risk ratio")

    def odds_ratio(self, reference: Any = None) -> "Estimates":
        """Each mean's odds over the reference's, with intervals and tests on the log scale."""
        ratios = self._ratios(torch.logit, 1, "odds_ratio needs means between 0 and 1", reference)
        return described(ratios, scale="an odds ratio")

    def _ratios(self, link: Callable[[Tensor], Tensor], limit: float, need: str, reference: Any) -> "Estimates":
        self._require_comparable()
        if not bool(((self.estimate > 0) & (self.estimate < limit)).all()):
            raise DataError(f"{need}, and these are {self.estimate.tolist()}. Call it on means(), or use differences.")
        logs = differences(self.transform(link, self.terms), self._against(reference), sign="/")
        ratios = logs.estimate.exp()
        return logs._mapped(logs.terms, ratios, ratios.diag(), log_scale=True)

    def joint_test(self) -> JointTest:
        """Test that every term is 0, or 1 for ratios. Terms that repeat others add no degrees of freedom."""
        value, covariance = self._working_scale()
        scores = whitening(covariance, self.estimate.dtype) @ value
        statistic = float(scores @ scores)
        return JointTest(statistic, len(scores), float(special.chdtrc(len(scores), statistic)))

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the estimates and their intervals."""
        return plots.effects(self.tidy(level=level), self._outcome, level, self._log_scale, self._effects, ax)

    def plot_influence(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a normal QQ plot of the standardized influence values. Long tails mean that a few rows decide."""
        return plots.influence(to_numpy(self.influence * self._sampling.weight.unsqueeze(1)), self.terms, ax)

    def _summary(self) -> Summary:
        return Summary(tables={"": self.tidy()})

    # The plug-in attributes of the package maketables.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    def __maketables_stat__(self, key: str) -> Any:
        return {"N": self._sampling.n, "n_clusters": self._sampling.n_clusters}.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._outcome

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": "hetero" if self._sampling.clusters is None else "cluster"}


def mean_estimates(
    terms: Sequence[str],
    scores: Tensor,
    sampling: Sampling,
    denominator: Tensor | None = None,
    spread: Tensor | None = None,
    outcome: str = "outcome",
) -> Estimates:
    """Like `Estimates.from_scores`. If `spread` is given, it stands for the scores in the influence values."""
    denominator = torch.ones_like(scores[:, :1]) if denominator is None else denominator
    mass = sampling.mean(denominator)
    estimate = sampling.mean(scores) / mass
    influence = ((scores if spread is None else spread) - estimate * denominator) / mass
    influence -= sampling.mean(influence)
    return Estimates(tuple(terms), estimate, influence, sampling.covariance(influence), sampling, outcome)


def described(estimates: Estimates, **meaning: str) -> Estimates:
    """The same estimates, knowing more of what they estimate."""
    return replace(estimates, _meaning=estimates._meaning | meaning)


def whitening(covariance: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """Combinations `(rank, terms)` that are uncorrelated with variance 1, for terms computed in this precision."""
    if not (covariance.diagonal() > 0).all():
        raise DataError("A term has no standard error, so there is no joint test. Leave it out with contrast().")
    variances, axes = np.linalg.eigh(_correlation(covariance))
    kept = variances > 1e3 * torch.finfo(dtype).eps * variances.max()
    return np.asarray((axes[:, kept] / np.sqrt(variances[kept])).T / np.sqrt(covariance.diagonal()))


def select(estimates: Estimates, positions: list[int], terms: Sequence[str]) -> Estimates:
    """Some of the terms, under new names."""
    original, derivative = estimates._original_covariance_and_jacobian()
    return replace(
        estimates,
        terms=tuple(terms),
        estimate=estimates.estimate[positions],
        influence=estimates.influence[:, positions],
        _covariance=estimates._covariance[positions][:, positions],
        _derivation=(original, derivative[positions]),
    )


def differences(
    estimates: Estimates, pairs: Sequence[tuple[int, int]], terms: Sequence[str] | None = None, sign: str = "-"
) -> Estimates:
    """The first term of each pair less the second."""
    if not pairs:
        raise DataError(f"There is only the term {estimates.terms[0]!r}, and nothing to compare it with.")
    identity = np.eye(len(estimates.terms))
    names = [f"{_bracket(estimates.terms[a])} {sign} {_bracket(estimates.terms[b])}" for a, b in pairs]
    return estimates.contrast(np.array([identity[a] - identity[b] for a, b in pairs]), terms or names)


def _correlation(covariance: np.ndarray) -> np.ndarray:
    errors = np.sqrt(covariance.diagonal().clip(min=1e-300))
    return covariance / errors / errors[:, None]


def _bracket(term: str) -> str:
    return f"({term})" if " - " in term or " / " in term else term


def _describe(weights: np.ndarray, terms: Sequence[str]) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.4g}*'}{_bracket(term)}"
        for weight, term in sorted(zip(weights, terms, strict=True), key=lambda pair: pair[0] < 0)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ") or "0"
