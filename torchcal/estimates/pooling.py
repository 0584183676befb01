"""Rubin's rules, which combine the estimates from several imputations of missing data."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchcal.diagnostics.summary import Summarized, Summary
from torchcal.errors import Concern, DataError, TorchcalWarning
from torchcal.estimates.distributions import (
    critical_value_reaching,
    format_df,
    t_quantile,
    tail_probability,
    two_sided_p_value,
)
from torchcal.estimates.estimates import Estimates
from torchcal.estimates.reference import Reference
from torchcal.estimates.testing import JointTest, referred_to, small_sample_test, whitening_matrix

# Implementation detail: below this relative increase in variance, the F distribution of the pooled joint test equals
# the chi-squared distribution to all the digits that matter.
_MIN_VARIANCE_INCREASE = 1e-5
# Decides a warning: `pool` warns if the standard deviation of a term's estimates across imputations exceeds this many
# within-imputation standard errors. Over 90% of the information would then be missing, so the estimates may be of
# different things.
_MAX_BETWEEN_IMPUTATION_SPREAD = 3.0


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Summarized):
    """Estimates that are combined over multiple imputations by Rubin's rules. `pool` returns this class.

    Attributes:
        terms: The names of the estimates.
        imputations: The number of imputations that were pooled.
    """

    terms: tuple[str, ...]
    imputations: int
    # The mean estimate, and the covariances within and between imputations. For ratios, all are on the log scale.
    _mean: np.ndarray
    _within: np.ndarray
    _between: np.ndarray
    _log_scale: bool
    _dtype: torch.dtype
    # Each imputation's reference distribution.
    _references: list[Reference]
    # The mean degrees of freedom and inflation of the imputations' joint tests.
    _joint_df: float
    _joint_inflation: float

    @property
    def estimate(self) -> Tensor:
        """The mean of the estimates over the imputations, `(terms,)`. For ratios it is the geometric mean."""
        return torch.tensor(self.tidy()["estimate"].to_numpy())

    @property
    def std_error(self) -> Tensor:
        """The standard errors, `(terms,)`."""
        return torch.tensor(self.tidy()["std_error"].to_numpy())

    def confint(self, *, level: float = 0.95) -> Tensor:
        """Compute confidence intervals from Student's t distribution, with the imputations' own corrections.

        Args:
            level: The confidence level.

        Returns:
            The lower and upper limit of each term, `(terms, 2)`.

        Raises:
            DataError: If `level` is not between 0 and 1.
        """
        return torch.tensor(self.tidy(level=level)[["conf_low", "conf_high"]].to_numpy())

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the pooled estimates as a table.

        Args:
            level: The confidence level of the intervals.

        Returns:
            A table indexed by `term`, with the columns `estimate`, `std_error`, `statistic`, `p_value`, `conf_low`,
            `conf_high`, `df` (the degrees of freedom of the t distribution) and `fmi` (the fraction of missing
            information). The statistic and the p-value test each term against 0, or against 1 for a ratio.

        Raises:
            DataError: If `level` is not between 0 and 1.
        """
        tail = tail_probability(level)
        between_variance = (1 + 1 / self.imputations) * self._between.diagonal()
        total_variance = self._within.diagonal().clip(min=0) + between_variance
        with np.errstate(divide="ignore", invalid="ignore"):
            between_share = np.where(between_variance > 0, between_variance / total_variance, 0)
            std_error = np.sqrt(total_variance)
            rubin_df = (self.imputations - 1) / between_share**2
            # Barnard and Rubin's (1999) degrees of freedom, without their factor that is below 1 if nothing is missing.
            complete_data_noise = np.mean([1 / reference.df for reference in self._references], axis=0)
            df = 1 / (1 / rubin_df + np.nan_to_num(complete_data_noise / (1 - between_share)).clip(max=1))
            statistic = self._mean / std_error

        def distances(critical: np.ndarray) -> np.ndarray:
            """Return the distances `(terms, 2)` to the limits, from those within the imputations and between them."""
            within = [reference.limits_at(critical) - reference.value[:, None] for reference in self._references]
            outwards = (np.array(within) * [-1, 1]).clip(min=0)
            return np.asarray(np.sqrt(np.square(outwards).mean(0) + (critical**2 * between_variance)[:, None]))

        value, towards_zero = self._mean, (np.arange(len(self.terms)), (self._mean < 0).astype(int))
        possible_range = np.mean([reference.possible_range() for reference in self._references], axis=0)
        low, high = np.clip((value[:, None] + distances(t_quantile(df, tail)) * [-1, 1]).T, *possible_range.T)
        critical_at_zero = critical_value_reaching(np.abs(value), lambda critical: distances(critical)[towards_zero])
        if self._log_scale:
            value, low, high, std_error = np.exp(value), np.exp(low), np.exp(high), np.exp(value) * std_error
        columns = {
            "estimate": value,
            "std_error": std_error,
            "statistic": statistic,
            "p_value": two_sided_p_value(df, critical_at_zero),
            "conf_low": low,
            "conf_high": high,
            "df": df,
            "fmi": between_share + (1 - between_share) * 2 / (rubin_df + 3),
        }
        return pd.DataFrame(columns, index=pd.Index(self.terms, name="term"), copy=True)

    def joint_test(self) -> JointTest:
        """Test that every term is 0, or 1 for ratios, by the D1 test of Li, Raghunathan and Rubin (1991).

        Returns:
            A `JointTest`. The test's `statistic / df` is D1, and its p-value refers D1 to an F distribution. In
            a small sample the test changes as `Estimates.joint_test` does.

        Raises:
            DataError: If a term has no positive standard error within the imputations.
        """
        whitener = whitening_matrix(self._within, self._dtype)
        # m is the number of imputations and k the number of independent terms.
        m = self.imputations
        k, t = len(whitener), len(whitener) * (m - 1)
        increase = (1 + 1 / m) * np.trace(whitener @ self._between @ whitener.T).clip(min=0) / k
        statistic = float(np.sum((whitener @ self._mean) ** 2) / (1 + increase))
        inverse_increase = 1 / max(increase, _MIN_VARIANCE_INCREASE)
        df = (
            4 + (t - 4) * (1 + (1 - 2 / t) * inverse_increase) ** 2
            if t > 4
            else t * (1 + 1 / k) * (1 + inverse_increase) ** 2 / 2
        )
        imputation_df = df if increase > _MIN_VARIANCE_INCREASE else np.inf
        if np.isfinite(self._joint_df):
            table, within_df = self.tidy(), self._joint_df / (1 + increase)
            return small_sample_test(
                statistic, k, within_df, self._joint_inflation, table, table["df"].to_numpy(), imputation_df
            )
        if np.isinf(imputation_df):
            return JointTest(statistic, k, float(special.chdtrc(k, statistic)))
        return referred_to(f"F with {k} and {format_df(df)} df", statistic, k, special.fdtrc(k, df, statistic / k))

    def _summary(self) -> Summary:
        return Summary(f"Pooled over {self.imputations} imputations, by Rubin's rules", tables={"": self.tidy()})


def pool(estimates: Iterable[Estimates]) -> Pooled:
    """Combine the same estimates from each of several imputed data sets, by Rubin's rules.

    The variance is the mean variance within the m imputations, plus `1 + 1/m` times the variance between them. Ratios
    are pooled on the log scale. Apply any contrast or transform before pooling. A `TorchcalWarning` is given if the
    estimates differ between imputations by far more than their standard errors.

    Args:
        estimates: One `Estimates` for each imputation, such as `[fit.ate() for fit in fits]`.

    Returns:
        The pooled estimates.

    Raises:
        DataError: If there are fewer than two entries, if an entry is not an `Estimates` or has no standard errors, or
            if the entries estimate different things, such as an ATE and an ATT.
    """
    imputations = list(estimates) if isinstance(estimates, Iterable) else [estimates]
    for item in imputations:
        if not isinstance(item, Estimates):
            raise DataError(
                f"pool was given a {type(item).__name__}. Give a list of Estimates, as in [fit.ate() for fit in fits]."
            )
    if len(imputations) < 2:
        raise DataError(
            f"pool needs the estimates of 2 imputations or more, and has {len(imputations)}. Fit each data set."
        )
    _require_same_estimand(imputations)
    first, n_imputations = imputations[0], len(imputations)
    values, covariances = (
        np.array(parts) for parts in zip(*(item._on_inference_scale() for item in imputations), strict=True)
    )
    within, between = covariances.mean(0), np.atleast_2d(np.cov((values - values[0]).T))
    _warn_if_far_apart(first.terms, between.diagonal(), within.diagonal())
    has_joint_test = (covariances.diagonal(axis1=1, axis2=2) > 0).all()
    joint = np.mean([item._joint_df_and_inflation() for item in imputations], axis=0) if has_joint_test else (np.inf, 1)
    references = [item._reference for item in imputations]
    dtype = first.estimate.dtype
    return Pooled(
        first.terms, n_imputations, values.mean(0), within, between, first._log_scale, dtype, references, *joint
    )


def _warn_if_far_apart(terms: tuple[str, ...], between: np.ndarray, within: np.ndarray) -> None:
    """Warn if the estimates vary so much between imputations that they may be of different things.

    `Estimates` do not record everything that defines them, such as their subgroup, their target population or their
    point on a curve, so `_require_same_estimand` cannot catch every mismatch.
    """
    spread = np.sqrt(between / np.where(within > 0, within, np.inf))
    if spread.max() > _MAX_BETWEEN_IMPUTATION_SPREAD:
        text = (
            f"The estimates of {terms[spread.argmax()]!r} have a standard deviation of {spread.max():.1f} standard "
            "errors across the imputations. Either they are of different things, or nearly all the information is "
            "missing."
        )
        remedy = "Pool only the same call on each imputation of one data set."
        Concern(TorchcalWarning, "imputations_disagree", text, remedy).warn()


def _require_same_estimand(imputations: list[Estimates]) -> None:
    """Raise `DataError` unless all the entries have standard errors and, as far as they record, the same estimand."""
    first = imputations[0]
    descriptions: dict[str, str] = {}
    for position, item in enumerate(imputations):
        if item.terms != first.terms or item._log_scale != first._log_scale:
            scale_note = ", on another scale" if item.terms == first.terms else ""
            raise DataError(
                f"The estimates at position {position} have the terms {list(item.terms)}, and the first have "
                f"{list(first.terms)}{scale_note}. Make the same call on each imputation."
            )
        if item._outcome != first._outcome:
            raise DataError(
                f"The estimates at position {position} are for the outcome {item._outcome!r}, and the first for "
                f"{first._outcome!r}. Pool one outcome at a time, under one name."
            )
        for aspect, value in item._estimand_description.items():
            if descriptions.setdefault(aspect, value) != value:
                raise DataError(
                    f"The estimates are of different things: their {aspect} is {value} at position {position}, and "
                    f"{descriptions[aspect]} before it. Make the same call on each imputation, with the same names and "
                    "coding."
                )
        if not bool(item.std_error.isfinite().all()):
            raise DataError(f"The estimates at position {position} have no standard error. Use estimator='augmented'.")
