"""Estimates with their influence values, and all the inference that follows from them."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchcal.data.frames.containers import as_tensors, to_numpy
from torchcal.data.frames.roles import find_arm
from torchcal.diagnostics import plots
from torchcal.diagnostics.summary import Summarized, Summary
from torchcal.diagnostics.tables import Table
from torchcal.errors import DataError, require_choice
from torchcal.estimates.arithmetic import operator_methods
from torchcal.estimates.derivatives import changing_rows, value_and_jacobian
from torchcal.estimates.distributions import tail_probability
from torchcal.estimates.intervals import as_small_sample_means, describe_intervals
from torchcal.estimates.reference import Reference
from torchcal.estimates.reporting import AVERAGE_HAZARD, HAZARD_RATIO, ODDS_RATIO, RISK_RATIO, e_values, paper_table
from torchcal.estimates.sampling import Sampling
from torchcal.estimates.small_sample import SmallSample
from torchcal.estimates.testing import (
    JointTest,
    adjusted_p_values,
    joint_critical_value,
    small_sample_test,
    whitening_matrix,
)
from torchcal.runtime.sums import RowSums, from_host, on_host

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In an estimand description, the value of an aspect (such as the horizon) that differs from term to term.
MIXED = "mixed"


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Summarized):
    """Asymptotically normal estimates, with their influence values and covariance.

    The methods of a fit, such as `ate()`, return this class. To build one from your own scores, use `from_scores`.

    Intervals and tests allow for a small effective sample: few clusters, a few heavily weighted rows, few events, or a
    skewed outcome. They use Student's t distribution, Wilson's limits for risks, and a correction for skew, all of
    which approach the normal interval as the sample grows. With `variance="plugin"` they are normal at any size.

    `a["1 - 0"]`, `a[0]`, `a[:2]` and `a[[0, 2]]` select terms by name or by position. `a + b`, `a - b`, `a * b` and
    `a / b` work term by term, by the delta method, and a single term is broadcast. Either side may also be a number, or
    a vector of known numbers. Two `Estimates` must come from the same rows, sample weights, clusters and strata. For
    any other function, such as a logarithm, use `transform`.

    Attributes:
        terms: The names of the estimates.
        estimate: The point estimates, `(terms,)`.
        influence: The influence values `(n, terms)`, for the rows that were used, in the order of the input data. The
            values have weighted mean zero, and are not multiplied by the sample weights.
    """

    terms: tuple[str, ...]
    estimate: Tensor
    influence: Tensor
    _covariance: Tensor
    _sampling: Sampling
    _outcome: str = "outcome"
    _log_scale: bool = False
    _are_effects: bool = False  # Whether every term compares means, so that a plot marks the null value.
    # Aspects of the estimand that the terms' names omit, such as {"population": "arm 1"}. Unknown ones have no entry.
    _estimand_description: dict[str, str] = field(default_factory=dict)
    # For functions of earlier estimates: the covariance of the earlier estimates, and the Jacobian of the functions.
    _derivation: tuple[Tensor, Tensor] | None = None
    # What the reference distribution is computed from, or None if that distribution is the normal one.
    _small_sample: SmallSample | None = None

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
        strata: Any = None,
        variance: str = "adjusted",
    ) -> "Estimates":
        """Estimate the means of per-row scores, such as AIPW scores.

        The scores may come from any model, by way of `aipw_scores` or `late_scores`.

        Args:
            scores: The scores, `(n, terms)` or `(n,)`.
            terms: A name for each column of `scores`. The default is "0", "1" and so on.
            denominator: Per-row values, `(n,)` or `(n, terms)`. If given, each estimate is the mean of the scores
                divided by the mean of these values.
            sample_weights: A nonnegative weight for each row, `(n,)`.
            clusters: A cluster label for each row, for cluster-robust standard errors.
            strata: A label for each row, of the stratum of a survey within which the row or its cluster was sampled.
            variance: `"adjusted"`, for intervals and tests that allow for a small sample; or `"plugin"`, for normal
                intervals and chi-squared tests. The standard errors are the same either way.

        Returns:
            The estimates, with one term for each column of `scores`.

        Raises:
            DataError: If the lengths of the arguments do not match, the sample weights, clusters or strata are
                invalid, a score is not finite, or the mean of `denominator` is 0.
        """
        require_choice("variance", variance, ("adjusted", "plugin"))
        scores = as_tensors(scores)[0].detach()
        scores = scores.reshape(len(scores), -1)
        sampling = Sampling.from_user_input(len(scores), scores.device, sample_weights, clusters, strata, RowSums())
        names = [str(j) for j in range(scores.shape[1])] if terms is None else [str(term) for term in terms]
        if len(names) != scores.shape[1]:
            raise DataError(f"terms has {len(names)} names for {scores.shape[1]} columns of scores. Give one for each.")
        if denominator is not None:
            if len(denominator) != len(scores):
                raise DataError(
                    f"denominator has {len(denominator)} rows and scores {len(scores)}. The numbers must match."
                )
            denominator = as_tensors(scores, denominator)[1].detach().reshape(len(scores), -1).to(sampling.weight.dtype)
        scores = scores.to(sampling.weight.dtype)
        result = mean_estimates(names, scores, sampling, denominator)
        if not bool(result.influence.isfinite().all()):
            raise DataError("The scores hold NaN or infinity, or the denominator's mean is 0. Check the predictions.")
        return result if variance == "plugin" else as_small_sample_means(result, scores, denominator)

    @property
    def std_error(self) -> Tensor:
        """The standard errors, `(terms,)`."""
        return self._covariance.diagonal().clamp(min=0).sqrt()

    @property
    def scores(self) -> Tensor:
        """Each row's score `(n, terms)`: the estimate plus the row's influence value.

        The mean of the scores, weighted by the sample weights, is the estimate.
        """
        return self.estimate + self.influence

    def __getitem__(self, key: Any) -> "Estimates":
        """Select terms by name, position, slice, or a list of names and positions."""
        terms, all_positions = list(self.terms), range(len(self.terms))
        keys: Sequence[Any]
        if isinstance(key, slice):
            keys = all_positions[key]
        elif np.ndim(key):
            keys = list(key)
        else:
            keys = [key]
        if not keys or any(isinstance(k, bool) or not isinstance(k, str | Integral) for k in keys):
            raise DataError(f"{key!r} selects no terms. Give names or positions among {terms}.")
        positions = [find_arm(k, terms, "term", "a term") if isinstance(k, str) else all_positions[k] for k in keys]
        return select_terms(self, positions, [terms[j] for j in positions])

    __add__, __radd__ = operator_methods(operator.add, "+")
    __sub__, __rsub__ = operator_methods(operator.sub, "-")
    __mul__, __rmul__ = operator_methods(operator.mul, "*")
    __truediv__, __rtruediv__ = operator_methods(operator.truediv, "/")

    def __neg__(self) -> "Estimates":
        return -1 * self

    def vcov(self) -> Tensor:
        """Return the covariance matrix of the estimates.

        Returns:
            A tensor `(terms, terms)`, which takes the sample weights, clusters and strata into account.
        """
        return self._covariance.clone()

    @cached_property
    def _host_copy(self) -> "Estimates":
        """A copy that has everything on the host but the rows' values. One transfer from the device makes it."""
        if self._small_sample is None:
            estimate, covariance = on_host(self.estimate, self._covariance)
            return replace(self, estimate=estimate, _covariance=covariance)
        small_sample, (estimate, covariance) = self._small_sample.on_host_with(self.estimate, self._covariance)
        return replace(self, estimate=estimate, _covariance=covariance, _small_sample=small_sample)

    def _on_inference_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates and their covariance on the scale on which they are normal: the log scale for ratios."""
        host_copy = self._host_copy
        value, covariance = (
            to_numpy(values).astype(np.float64) for values in (host_copy.estimate, host_copy._covariance)
        )
        return (np.log(value), covariance / np.outer(value, value)) if self._log_scale else (value, covariance)

    @cached_property
    def _reference(self) -> Reference:
        """The distribution that intervals and p-values come from."""
        value, covariance = self._on_inference_scale()
        std_error = np.sqrt(covariance.diagonal().clip(min=0))
        if (small_sample := self._host_copy._small_sample) is None:
            return Reference.normal(value, std_error)
        slope = np.exp(-value) if self._log_scale else np.ones_like(value)
        return small_sample.reference(value, std_error, slope, self.influence, self._sampling)

    def _limits(self, level: float, joint: bool) -> np.ndarray:
        """Return the confidence limits `(terms, 2)` on the host."""
        tail, reference = tail_probability(level), self._reference
        if joint and len(self.terms) > 1:
            reference = reference.for_simultaneous_intervals()
            covariance = self._on_inference_scale()[1]
            if np.isfinite(covariance).all():
                tail = min(tail, special.ndtr(-joint_critical_value(covariance, level)))
        limits = reference.limits(tail)
        with np.errstate(over="ignore"):
            return np.exp(limits) if self._log_scale else limits

    def confint(self, *, level: float = 0.95, joint: bool = False) -> Tensor:
        """Compute confidence intervals. Those of ratios are computed on the log scale and transformed back.

        In a small sample an interval is longer than the normal one, and need not be symmetric about the estimate.

        Args:
            level: The confidence level.
            joint: Whether the intervals are simultaneous, so that they cover all the terms at once with probability
                `level`.

        Returns:
            The lower and upper limit of each term, `(terms, 2)`.

        Raises:
            DataError: If `level` is not between 0 and 1.
        """
        return torch.from_numpy(self._limits(level, joint)).to(self.estimate)

    def tidy(self, *, level: float = 0.95, joint: bool = False, adjust: str | None = None) -> pd.DataFrame:
        """Return the estimates, with tests and confidence intervals, as a table.

        Args:
            level: The confidence level of the intervals.
            joint: Whether the intervals are simultaneous, so that they cover all the terms at once.
            adjust: How to adjust the p-values for multiple testing. `"holm"` controls the family-wise error rate over
                the terms, and `"bh"` (Benjamini and Hochberg) controls the false discovery rate. The intervals are not
                affected.

        Returns:
            A table indexed by `term`, with the columns `estimate`, `std_error`, `statistic`, `p_value`, `conf_low` and
            `conf_high`. The statistic and the two-sided p-value test each term against 0, or against 1 for a ratio.
            The statistic is the estimate divided by its standard error. The unadjusted p-value is below `1 − level`
            just when the term's own interval excludes that value.

        Raises:
            DataError: If `level` is not between 0 and 1, or `adjust` is not one of its choices.
        """
        low, high = self._limits(level, joint).T
        reference = self._reference
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = reference.value / reference.std_error
        columns = {
            "estimate": to_numpy(self._host_copy.estimate),
            "std_error": to_numpy(self._host_copy.std_error),
            "statistic": statistic,
            "p_value": adjusted_p_values(reference.p_values(), adjust),
            "conf_low": low,
            "conf_high": high,
        }
        return pd.DataFrame(columns, index=pd.Index(self.terms, name="term"), dtype=np.float64, copy=True)

    def table(self, *, level: float = 0.95, joint: bool = False) -> Table:
        """Format the estimates for a paper, rounded to the precision that their standard errors justify.

        Args:
            level: The confidence level of the intervals.
            joint: Whether the intervals are simultaneous, so that they cover all the terms at once.

        Returns:
            A `Table` of text, which exports to Markdown, LaTeX and HTML. Each term has its estimate, standard error and
            interval. Differences and ratios also have a p-value, unless the intervals are simultaneous.

        Raises:
            DataError: If `level` is not between 0 and 1.
        """
        return paper_table(self, level, joint)

    def e_value(self, *, level: float = 0.95, rare: bool = False) -> Table:
        """Compute the E-value of each ratio (VanderWeele and Ding 2017).

        The E-value is the smallest risk ratio that an unmeasured confounder would need to have with both the treatment
        and the outcome, given the covariates, to explain the ratio away.

        Args:
            level: The confidence level of the interval.
            rare: Whether under about 15% of the rows have the outcome. An odds ratio or a ratio of average hazards is
                then taken as a risk ratio. By default it is converted to one by that paper's approximation for a common
                outcome, which gives a smaller E-value. The argument has no effect on a risk ratio.

        Returns:
            A `Table` with a row for each term. The columns are `Ratio`, `As a risk ratio` if the ratio was converted,
            `E-value`, and `E-value of the CI`. The last is that of the confidence limit nearer to 1, or 1 if the
            interval includes 1.

        Raises:
            DataError: If the estimates are not the result of `risk_ratio` or `odds_ratio`, or an argument is invalid.
        """
        require_choice("rare", rare, (False, True))
        return e_values(self, level, rare)

    def _apply_delta_method(
        self,
        terms: Sequence[str],
        estimate: Tensor,
        jacobian: Tensor,
        is_nonlinear: Tensor | bool = False,
        log_scale: bool = False,
    ) -> "Estimates":
        """Return the estimates of a function of these estimates, given the function's value and Jacobian."""
        if len(terms) != len(estimate):
            raise DataError(f"terms has {len(terms)} names for {len(estimate)} results. Give one for each.")
        original_covariance, earlier_jacobian = self._original_covariance_and_jacobian()
        return replace(
            self,
            terms=tuple(terms),
            estimate=estimate,
            influence=self.influence @ jacobian.T,
            _covariance=jacobian @ self._covariance @ jacobian.T,
            _log_scale=log_scale,
            _are_effects=log_scale,
            _derivation=(original_covariance, jacobian @ earlier_jacobian),
            _small_sample=self._small_sample and self._small_sample.derive(jacobian, is_nonlinear),
        )

    def _original_covariance_and_jacobian(self) -> tuple[Tensor, Tensor]:
        """Return the covariance of the estimates that these derive from, and the Jacobian with respect to those."""
        return self._derivation or (self._covariance, torch.ones_like(self.estimate).diag())

    def transform(self, fn: Callable[[Tensor], Tensor], terms: Sequence[str] | None = None) -> "Estimates":
        """Apply a differentiable function to the vector of estimates, by the delta method.

        Args:
            fn: A function made of torch operations. The function takes the estimates `(terms,)`, and returns a tensor,
                or a list or tuple of tensors.
            terms: A name for each result. The default is "transform", or "transform[0]", "transform[1]" and so on.

        Returns:
            The estimates of the function's values.

        Raises:
            DataError: If the result of `fn` is not computed from its argument by torch operations, if the result or its
                derivative is not finite, or if `terms` has the wrong length.
        """
        value, jacobian = value_and_jacobian(fn, self.estimate)
        if not bool(value.isfinite().all() & jacobian.isfinite().all()):
            raise DataError(
                f"fn or its derivative is not finite at the estimates {self.estimate.tolist()}. Check its domain."
            )
        default_names = ["transform"] if len(value) == 1 else [f"transform[{j}]" for j in range(len(value))]
        is_nonlinear = self._small_sample is not None and changing_rows(jacobian, fn, self.estimate)
        return self._apply_delta_method(default_names if terms is None else terms, value, jacobian, is_nonlinear)

    def contrast(self, weights: Any, terms: Sequence[str] | None = None) -> "Estimates":
        """Estimate linear combinations of the terms.

        Args:
            weights: A dict or Series from term to weight, in which omitted terms have weight 0; a vector with a weight
                for each term; or a matrix with one row for each combination.
            terms: A name for each combination. By default the name spells out the combination.

        Returns:
            The estimates of the combinations.

        Raises:
            DataError: If `weights` names an unknown term, has the wrong shape or is not finite, or if `terms` has the
                wrong length.
        """
        if isinstance(weights, Mapping | pd.Series):
            weight_by_term, weights = weights, np.zeros(len(self.terms))
            for term, weight in weight_by_term.items():
                weights[find_arm(term, list(self.terms), "weights")] = weight
        matrix = np.atleast_2d(to_numpy(weights).astype(np.float64))
        if matrix.shape[1:] != (len(self.terms),) or not np.isfinite(matrix).all():
            raise DataError(f"weights needs a finite number for each of the terms {list(self.terms)}.")
        (jacobian,) = from_host(self.estimate, matrix)
        names = [_contrast_name(row, self.terms) for row in matrix] if terms is None else terms
        are_effects = (self._are_effects and not self._log_scale) or np.allclose(matrix.sum(1), 0)
        return replace(self._apply_delta_method(names, jacobian @ self.estimate, jacobian), _are_effects=are_effects)

    def _require_comparable(self) -> None:
        """Raise `DataError` if the terms differ in some aspect of the estimand, such as the horizon."""
        for aspect, description in self._estimand_description.items():
            if description == MIXED:
                raise DataError(
                    f"These terms are for several {aspect}s, so comparing them all would mix different {aspect}s. "
                    f"Ask for one with {aspect}=, or name the terms in contrast()."
                )

    def _pairs_with_reference(self, reference: Any) -> list[tuple[int, int]]:
        """Pair the position of every other term with that of the reference term, which is the first by default."""
        base = 0 if reference is None else find_arm(reference, list(self.terms), "reference")
        return [(j, base) for j in range(len(self.terms)) if j != base]

    def pairwise(self) -> "Estimates":
        """Estimate the difference between every two terms.

        Returns:
            The estimates of each later term minus each earlier term.

        Raises:
            DataError: If there is only one term, or if the terms are not comparable, as with risks at several horizons.
        """
        self._require_comparable()
        return differences(self, [(b, a) for a, b in combinations(range(len(self.terms)), 2)])

    def risk_ratio(self, reference: Any = None) -> "Estimates":
        """Estimate the ratio of each mean to a reference mean.

        Args:
            reference: The name of the term in the denominator. The default is the first term.

        Returns:
            The ratios, whose intervals and tests are computed on the log scale.

        Raises:
            DataError: If a mean is not positive, `reference` is not a term, there is only one term, or the terms are
                not comparable, as with risks at several horizons.
        """
        ratios = self._ratios(torch.log, math.inf, "risk_ratio needs positive means", reference)
        are_hazards = self._estimand_description.get("measure") == AVERAGE_HAZARD
        return describe_estimand(ratios, scale=HAZARD_RATIO if are_hazards else RISK_RATIO)

    def odds_ratio(self, reference: Any = None) -> "Estimates":
        """Estimate the ratio of each mean's odds to the odds of a reference mean.

        Args:
            reference: The name of the term in the denominator. The default is the first term.

        Returns:
            The odds ratios, whose intervals and tests are computed on the log scale.

        Raises:
            DataError: If a mean is not strictly between 0 and 1, `reference` is not a term, there is only one term, or
                the terms are not comparable, as with risks at several horizons.
        """
        ratios = self._ratios(torch.logit, 1, "odds_ratio needs means between 0 and 1", reference)
        return describe_estimand(ratios, scale=ODDS_RATIO)

    def _ratios(
        self, link: Callable[[Tensor], Tensor], upper_limit: float, requirement: str, reference: Any
    ) -> "Estimates":
        """Return the exponentials of the differences from a reference term on the scale of `link`.

        `requirement` starts the error message for means that are not between 0 and `upper_limit`.
        """
        self._require_comparable()
        if not bool(((self.estimate > 0) & (self.estimate < upper_limit)).all()):
            raise DataError(
                f"{requirement}, and these are {self.estimate.tolist()}. Call it on means(), or use differences."
            )
        log_ratios = differences(self.transform(link, self.terms), self._pairs_with_reference(reference), symbol="/")
        ratios = log_ratios.estimate.exp()
        return log_ratios._apply_delta_method(
            log_ratios.terms, ratios, ratios.diag(), is_nonlinear=True, log_scale=True
        )

    def joint_test(self) -> JointTest:
        """Test that every term is 0, or 1 for ratios, by a Wald test.

        The p-value comes from the F distribution of Hotelling's T², which allows for the noise in the estimated
        covariance. If there are over two terms for every five degrees of freedom of that covariance, the test is of
        the largest t statistic instead. With `variance="plugin"`, the p-value comes from the chi-squared distribution.

        Returns:
            A `JointTest` with the statistic, the number of terms tested and the p-value. In a Wald test, a term that is
            a linear combination of the others does not count.

        Raises:
            DataError: If a term has no positive standard error.
        """
        value, covariance = self._on_inference_scale()
        whitener = whitening_matrix(covariance, self.estimate.dtype)
        statistic, rank = float(np.square(whitener @ value).sum()), len(whitener)
        if self._small_sample is None:
            return JointTest(statistic, rank, float(special.chdtrc(rank, statistic)))
        return small_sample_test(statistic, rank, *self._joint_df_and_inflation(), self.tidy(), self._reference.df)

    def _joint_df_and_inflation(self) -> tuple[float, float]:
        """Return the degrees of freedom of the whole covariance matrix, and the factor that corrects its bias."""
        host_copy = self._host_copy
        if host_copy._small_sample is None:
            return math.inf, 1.0
        whitener = whitening_matrix(to_numpy(host_copy._covariance).astype(np.float64), self.estimate.dtype)
        return host_copy._small_sample.joint_df_and_inflation(whitener, self.influence, self._sampling)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the estimates and their confidence intervals as a forest plot.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is created.
            level: The confidence level of the intervals.

        Returns:
            The axes.

        Raises:
            DataError: If `level` is not between 0 and 1.
        """
        return plots.plot_effects(self.tidy(level=level), self._outcome, level, self._log_scale, self._are_effects, ax)

    def plot_influence(self, ax: "Axes | None" = None) -> "Axes":
        """Draw a normal QQ plot of the standardized influence values.

        Long tails mean that a few rows dominate the estimate.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is created.

        Returns:
            The axes.
        """
        return plots.plot_influence(to_numpy(self.influence * self._sampling.weight.unsqueeze(1)), self.terms, ax)

    def _summary(self) -> Summary:
        return Summary(lines=describe_intervals([self]), tables={"": self.tidy()})

    # The plug-in interface of the package maketables, which makes regression tables.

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
    variance_scores: Tensor | None = None,
    outcome: str = "outcome",
) -> Estimates:
    """Estimate the means of `scores` `(n, terms)`, each divided by the mean of `denominator` if one is given.

    If `variance_scores` is given, it replaces the scores in the influence values, and so in the standard errors.
    """
    denominator = torch.ones_like(scores[:, :1]) if denominator is None else denominator
    mean_denominator = sampling.mean(denominator)
    estimate = sampling.mean(scores) / mean_denominator
    influence = ((scores if variance_scores is None else variance_scores) - estimate * denominator) / mean_denominator
    influence -= sampling.mean(influence)
    return Estimates(tuple(terms), estimate, influence, sampling.covariance(influence), sampling, outcome)


def describe_estimand(estimates: Estimates, **aspects: str) -> Estimates:
    """Return a copy of the estimates with more aspects in their estimand description."""
    return replace(estimates, _estimand_description=estimates._estimand_description | aspects)


def select_terms(estimates: Estimates, positions: list[int], terms: Sequence[str]) -> Estimates:
    """Return the terms at some positions, under new names."""
    original_covariance, jacobian = estimates._original_covariance_and_jacobian()
    small_sample = estimates._small_sample
    return replace(
        estimates,
        terms=tuple(terms),
        estimate=estimates.estimate[positions],
        influence=estimates.influence[:, positions],
        _covariance=estimates._covariance[positions][:, positions],
        _derivation=(original_covariance, jacobian[positions]),
        _small_sample=small_sample and small_sample.derive(torch.ones_like(estimates.estimate).diag()[positions]),
    )


def differences(
    estimates: Estimates, pairs: Sequence[tuple[int, int]], terms: Sequence[str] | None = None, symbol: str = "-"
) -> Estimates:
    """Return the first term of each pair minus the second. The default names join the two terms with `symbol`."""
    if not pairs:
        raise DataError(f"There is only the term {estimates.terms[0]!r}, and nothing to compare it with.")
    identity = np.eye(len(estimates.terms))
    names = [f"{_parenthesize(estimates.terms[a])} {symbol} {_parenthesize(estimates.terms[b])}" for a, b in pairs]
    return estimates.contrast(np.array([identity[a] - identity[b] for a, b in pairs]), terms or names)


def _parenthesize(term: str) -> str:
    """Put a term's name in parentheses if the term is a difference or a ratio."""
    return f"({term})" if " - " in term or " / " in term else term


def _contrast_name(weights: np.ndarray, terms: Sequence[str]) -> str:
    """Return the name of a linear combination, such as `b - 0.5*a`, with the positive weights first."""
    parts = []
    for weight, term in sorted(zip(weights, terms, strict=True), key=lambda pair: pair[0] < 0):
        if weight:
            sign = "-" if weight < 0 else "+"
            multiplier = "" if abs(weight) == 1 else f"{abs(weight):.4g}*"
            parts.append(f"{sign} {multiplier}{_parenthesize(term)}")
    return " ".join(parts).removeprefix("+ ") or "0"
