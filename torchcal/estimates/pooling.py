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
from torchcal.estimates.estimates import Estimates, JointTest, critical_value, whitening

# Below this relative increase in variance, the F distribution is the chi-squared one to all the digits that matter.
_NO_INCREASE = 1e-5
# Imputations that are spread over this many standard errors would have over 90% of the information missing.
_FAR_APART = 3.0


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Summarized):
    """The result of `pool`.

    Attributes:
        terms: The estimates' names.
        imputations: How many sets of estimates were pooled.
    """

    terms: tuple[str, ...]
    imputations: int
    # The mean, and the covariances within and between the imputations. For ratios they are those of the logarithms.
    _mean: np.ndarray
    _within: np.ndarray
    _between: np.ndarray
    _log_scale: bool
    _dtype: torch.dtype

    @property
    def estimate(self) -> Tensor:
        """The mean of the estimates `(terms,)`, which for ratios is the geometric mean."""
        return torch.tensor(self.tidy()["estimate"].to_numpy())

    @property
    def std_error(self) -> Tensor:
        """The standard errors, `(terms,)`."""
        return torch.tensor(self.tidy()["std_error"].to_numpy())

    def confint(self, *, level: float = 0.95) -> Tensor:
        """Intervals `(terms, 2)`, from Student's t."""
        return torch.tensor(self.tidy(level=level)[["conf_low", "conf_high"]].to_numpy())

    def tidy(self, *, level: float = 0.95) -> pd.DataFrame:
        """The columns of `Estimates.tidy`, with `df`, and the fraction of missing information `fmi`."""
        critical_value(level)  # It refuses a level that is no probability.
        added = (1 + 1 / self.imputations) * self._between.diagonal()
        total = self._within.diagonal().clip(min=0) + added
        with np.errstate(divide="ignore", invalid="ignore"):
            share, error = np.where(added > 0, added / total, 0), np.sqrt(total)
            df, statistic = (self.imputations - 1) / share**2, self._mean / error
        reach = special.stdtrit(df, (1 + level) / 2) * error
        value, low, high = self._mean, self._mean - reach, self._mean + reach
        if self._log_scale:
            value, low, high, error = np.exp(value), np.exp(low), np.exp(high), np.exp(value) * error
        columns = {
            "estimate": value,
            "std_error": error,
            "statistic": statistic,
            "p_value": 2 * special.stdtr(df, -np.abs(statistic)),
            "conf_low": low,
            "conf_high": high,
            "df": df,
            "fmi": share + (1 - share) * 2 / (df + 3),
        }
        return pd.DataFrame(columns, index=pd.Index(self.terms, name="term"), copy=True)

    def joint_test(self) -> JointTest:
        """Test that every term is 0, or 1 for ratios, by the D1 test of Li, Raghunathan and Rubin (1991).

        The p-value refers `statistic / df`, which is D1, to an F distribution.
        """
        axes, m = whitening(self._within, self._dtype), self.imputations
        k, t = len(axes), len(axes) * (m - 1)
        increase = (1 + 1 / m) * np.trace(axes @ self._between @ axes.T).clip(min=0) / k
        statistic, inverse = float(np.sum((axes @ self._mean) ** 2) / (1 + increase)), 1 / max(increase, _NO_INCREASE)
        df = 4 + (t - 4) * (1 + (1 - 2 / t) * inverse) ** 2 if t > 4 else t * (1 + 1 / k) * (1 + inverse) ** 2 / 2
        tail = special.fdtrc(k, df, statistic / k) if increase > _NO_INCREASE else special.chdtrc(k, statistic)
        return JointTest(statistic, k, float(tail))

    def _summary(self) -> Summary:
        return Summary(f"Pooled over {self.imputations} imputations, by Rubin's rules", tables={"": self.tidy()})


def pool(estimates: Iterable[Estimates]) -> Pooled:
    """Combine the same estimates from each of several imputed data sets, by Rubin's rules.

    The variance is the mean variance within the m imputations, plus `1 + 1/m` times the variance between them. Ratios
    are pooled on the log scale. Take any contrast or transform before pooling. Estimates of different things, such as
    an ATE and an ATT, are refused.

    Args:
        estimates: One `Estimates` for each imputation, such as `[fit.ate() for fit in fits]`.
    """
    sets = list(estimates) if isinstance(estimates, Iterable) else [estimates]
    for item in sets:
        if not isinstance(item, Estimates):
            raise DataError(
                f"pool was given a {type(item).__name__}. Give a list of Estimates, as in [fit.ate() for fit in fits]."
            )
    if len(sets) < 2:
        raise DataError(f"pool needs the estimates of 2 imputations or more, and has {len(sets)}. Fit each data set.")
    _require_alike(sets)
    first, count = sets[0], len(sets)
    values, covariances = (np.array(parts) for parts in zip(*(item._working_scale() for item in sets), strict=True))
    within, between = covariances.mean(0), np.atleast_2d(np.cov((values - values[0]).T))
    _warn_if_far_apart(first.terms, between.diagonal(), within.diagonal())
    return Pooled(first.terms, count, values.mean(0), within, between, first._log_scale, first.estimate.dtype)


def _warn_if_far_apart(terms: tuple[str, ...], between: np.ndarray, within: np.ndarray) -> None:
    """Estimates can't know all that they are for, such as their subgroup, their target or their point on a curve."""
    spread = np.sqrt(between / np.where(within > 0, within, np.inf))
    if spread.max() > _FAR_APART:
        text = (
            f"The estimates of {terms[spread.argmax()]!r} have a standard deviation of {spread.max():.1f} standard "
            "errors. Either they are of different things, or nearly all the information is missing."
        )
        Concern(TorchcalWarning, text, "Pool only the same call on each imputation of one data set.").warn()


def _require_alike(sets: list[Estimates]) -> None:
    """Raise unless they all estimate the same things, as far as they know, and have standard errors."""
    first, known = sets[0], dict[str, str]()
    for position, item in enumerate(sets):
        if item.terms != first.terms or item._log_scale != first._log_scale:
            raise DataError(
                f"The estimates at position {position} have the terms {list(item.terms)}, and the first have "
                f"{list(first.terms)}{', on another scale' * (item.terms == first.terms)}. Make the same call on each "
                "imputation."
            )
        if item._outcome != first._outcome:
            raise DataError(
                f"The estimates at position {position} are for the outcome {item._outcome!r}, and the first for "
                f"{first._outcome!r}. Pool one outcome at a time, under one name."
            )
        for aspect, own in item._meaning.items():
            if known.setdefault(aspect, own) != own:
                raise DataError(
                    f"The estimates are of different things: their {aspect} is {own} at position {position}, and "
                    f"{known[aspect]} before it. Make the same call on each imputation, with the same names and coding."
                )
        if not bool(item.std_error.isfinite().all()):
            raise DataError(f"The estimates at position {position} have no standard error. Use estimator='augmented'.")
