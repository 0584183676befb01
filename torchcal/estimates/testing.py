"""Allows for many tests at once: joint tests, adjusted p-values, and the critical value of simultaneous intervals."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import special

from torchcal.diagnostics.summary import format_p_value
from torchcal.errors import DataError, require_choice
from torchcal.estimates.distributions import format_df

# Changes estimates: a joint test is Hotelling's only if the restrictions number at most this share of the covariance
# matrix's degrees of freedom. Beyond that the matrix's inverse is mostly noise, and the test is of the largest t
# statistic. Chosen on the designs of benchmarks/studies/small_samples.py.
_MAX_RESTRICTIONS_PER_DF = 0.4
# Implementation detail: the F distribution is computed with at most this many degrees of freedom in its denominator.
_MAX_DENOMINATOR_DF = 1e9
# Changes estimates: the critical value of simultaneous confidence intervals is simulated from this many quasi-random
# normal draws, with a fixed seed. More draws are more exact and take longer.
_N_JOINT_DRAWS = 1 << 16
# Implementation detail: the draws are made in blocks of about this many numbers, to limit memory.
_ENTRIES_PER_BLOCK = 1 << 20


class _JointTestFields(NamedTuple):
    """The three values that a `JointTest` unpacks into."""

    statistic: float
    df: int
    p_value: float


class JointTest(_JointTestFields):
    """The result of a joint test. It is a named tuple of `statistic`, `df` and `p_value`.

    Attributes:
        statistic: The Wald statistic, on the scale of the chi-squared distribution. For a test of the largest t
            statistic, the square of that t statistic.
        df: The number of linearly independent terms tested. For a test of the largest t statistic, the number of terms.
        p_value: The p-value.
        reference: The distribution that the p-value comes from, in words, such as `"F with 3 and 17.2 df"`.
    """

    reference = "chi-squared"

    def __repr__(self) -> str:
        return f"{super().__repr__()}, by {self.reference}"


def referred_to(reference: str, statistic: float, df: int, p_value: float) -> JointTest:
    """Return a joint test whose p-value comes from the distribution that `reference` names."""
    test = JointTest(float(statistic), df, float(p_value))
    test.reference = reference
    return test


def describe_test(test: JointTest) -> str:
    """Describe a joint test for one line of a summary."""
    p_value = f"p = {format_p_value(test.p_value)}".replace("= <", "< ")
    if test.reference == JointTest.reference:
        return f"chi-squared {test.statistic:,.2f} on {test.df} df, {p_value}"
    return f"statistic {test.statistic:,.2f} on {test.df} df, {p_value} (by {test.reference})"


def small_sample_test(
    statistic: float,
    rank: int,
    df: float,
    inflation: float,
    terms: pd.DataFrame,
    term_df: np.ndarray,
    imputation_df: float = math.inf,
) -> JointTest:
    """Return a joint test that allows for the noise in the estimated covariance.

    Args:
        statistic: The Wald statistic.
        rank: The number of independent restrictions.
        df: The degrees of freedom of the covariance matrix.
        inflation: The factor that corrects the matrix's downward bias.
        terms: The tidy table of the separate terms.
        term_df: The separate terms' degrees of freedom.
        imputation_df: The denominator's degrees of freedom that a finite number of imputations would leave, on its own.
    """
    can_invert = rank <= _MAX_RESTRICTIONS_PER_DF * df
    if can_invert and rank > 1:
        # Hotelling's T², with approximate degrees of freedom (Tipton and Pustejovsky 2015).
        denominator_df = 1 / max(1 / (df - rank + 1) + 1 / imputation_df, 1 / _MAX_DENOMINATOR_DF)
        p_value = special.fdtrc(rank, denominator_df, statistic / inflation * (1 - (rank - 1) / df) / rank)
        return referred_to(f"F with {rank} and {format_df(denominator_df)} df", statistic, rank, p_value)
    p_values = terms["p_value"].to_numpy()
    strongest = p_values.argmin()
    if can_invert or len(terms) == 1:  # The terms are all multiples of one.
        return referred_to(f"t with {format_df(term_df[strongest])} df", statistic, 1, p_values[strongest])
    # Šidák's (1967) bound holds for any correlation between normal terms.
    with np.errstate(divide="ignore"):
        p_value = -np.expm1(len(terms) * np.log1p(-p_values[strongest]))
    largest = terms["statistic"].iloc[strongest] ** 2
    return referred_to(f"the largest of {len(terms)} t statistics", largest, len(terms), p_value)


def whitening_matrix(covariance: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """Return linear combinations `(rank, terms)` that are uncorrelated with variance 1.

    `dtype` is the precision in which the terms were computed, which sets the tolerance for the rank.
    """
    if not (covariance.diagonal() > 0).all():
        raise DataError("A term has no standard error, so there is no joint test. Leave it out with contrast().")
    eigenvalues, eigenvectors = np.linalg.eigh(_correlation(covariance))
    nonzero = eigenvalues > 1e3 * torch.finfo(dtype).eps * eigenvalues.max()
    return np.asarray((eigenvectors[:, nonzero] / np.sqrt(eigenvalues[nonzero])).T / np.sqrt(covariance.diagonal()))


def _correlation(covariance: np.ndarray) -> np.ndarray:
    """Convert a covariance matrix to a correlation matrix."""
    std_errors = np.sqrt(covariance.diagonal().clip(min=1e-300))
    return covariance / std_errors / std_errors[:, None]


def adjusted_p_values(p_values: np.ndarray, method: str | None) -> np.ndarray:
    """Adjust p-values by Holm's (1979) or Benjamini and Hochberg's (1995) method. NaN is not counted, and stays NaN."""
    require_choice("adjust", method, (None, "holm", "bh"))
    n_tests = np.count_nonzero(~np.isnan(p_values))
    order = p_values.argsort()[:n_tests]
    rank = np.arange(1, n_tests + 1)
    result = p_values.copy()
    if method == "holm":
        result[order] = np.maximum.accumulate(p_values[order] * (n_tests + 1 - rank))
    elif method == "bh":
        result[order] = np.minimum.accumulate((p_values[order] * n_tests / rank)[::-1])[::-1]
    return result.clip(max=1)


def joint_critical_value(covariance: np.ndarray, level: float) -> float:
    """Return the `level` quantile of the largest absolute value among standard normals with these correlations."""
    eigenvalues, eigenvectors = np.linalg.eigh(_correlation(covariance))
    root = eigenvectors * np.sqrt(eigenvalues.clip(min=0))
    block_size = max(1, _ENTRIES_PER_BLOCK // len(root))
    largest = []
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(len(root), scramble=True, seed=0)
        for first in range(0, _N_JOINT_DRAWS, block_size):
            uniform = engine.draw(min(block_size, _N_JOINT_DRAWS - first), dtype=torch.float64).numpy()
            largest.append(np.abs(special.ndtri(uniform.clip(1e-12, 1 - 1e-12)) @ root.T).max(1))
    return float(np.quantile(np.concatenate(largest), level))
