"""Finds two columns that an outcome or a follow-up time was computed from, such as the dates of entry and exit."""

import re
from itertools import product

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.checks.leaks import sample_observed_rows
from torchcal.data.frames.columns import as_numbers, as_times
from torchcal.data.frames.inputs import to_numpy
from torchcal.errors import Concern, TorchcalWarning
from torchcal.runtime.signals import suppress_errors
from torchcal.runtime.sums import on_host
from torchcal.study.rows import Rows
from torchcal.study.study import Study

# Decides a warning: the columns that an outcome was computed from are sought in a sample of at most this many rows. The
# relation is almost exact, so a few rows show it.
_MAX_SAMPLED_ROWS = 128
# Decides a warning: at least this many of the sampled rows must differ from the outcome's commonest value. With fewer,
# some pair of columns can fit the outcome by chance.
_MIN_ROWS_OFF_MODE = 20
# Decides a warning: pairs are formed from at most this many regressors, the first that are not dummies.
_MAX_COLUMNS = 256
# Decides a warning: a pair of regressors is reported if it leaves less than this share of the outcome's variance
# unexplained. Rounding a time to whole months, over a few years, leaves less.
_MAX_UNEXPLAINED_SHARE = 0.005
# Decides a warning: a pair of regressors must also leave at most this share of what the best single regressor leaves.
_MAX_SHARE_OF_SINGLE = 0.1
# Decides a warning: the difference of two columns must put the rows in the order of the outcome, with a rank
# correlation (Goodman and Kruskal's gamma) of at least this much. Gamma ignores ties, so the outcome may have been
# rounded, capped or converted to another unit.
_MIN_GAMMA = 0.98
# Implementation detail: two regressors are skipped as collinear if 1 minus their squared correlation is below this.
_COLLINEARITY_TOLERANCE = 1e-9
# Decides a warning: two regressors of which one is never below the other, like ages at exit and at entry, are also
# reported if their plain difference leaves at most this share of what the best single regressor leaves unexplained.
# Ages in whole years leave less, unless the follow-up is shorter than a year or so.
_MAX_SHARE_AFTER_ROUNDING = 0.35
# Implementation detail: a difference counts as 0 if it is below this share of the largest, which allows for float32.
_SIGN_TOLERANCE = 1e-3
# Decides a warning: a date whose name suggests the end of follow-up is reported, even without a date of entry, if its
# rank correlation with the outcome is at least this. A date from before the treatment seldom has a positive one.
_MIN_GAMMA_OF_END_DATE = 0.2
_END_NAME_PATTERN = re.compile(r"last|exit|(?<![a-z])end|stop|death|died|discharge|censor", re.IGNORECASE)


def difference_concerns(
    study: Study, rows: Rows, data: pd.DataFrame | None, response: Tensor, description: str
) -> list[Concern]:
    """Warn if `response` was computed from two regressors, or from a date among the covariates and any other date.

    `description` names the response in the message, as in "the time 'days'".
    """
    regressors = study.full_sample.regressors
    design_rows = sample_observed_rows(study.strata, study.full_sample, _MAX_SAMPLED_ROWS)
    study_rows = study.full_sample.rows[design_rows]
    columns = np.flatnonzero([source.level is None for source in regressors.scaling.source_columns])[:_MAX_COLUMNS]
    positions, values, x = map(
        to_numpy, on_host(study_rows, response[study_rows], regressors.design.read(design_rows, columns + 1))
    )
    concerns = []
    if len(values) - np.unique(values, return_counts=True)[1].max(initial=0) >= _MIN_ROWS_OFF_MODE:
        concerns = _date_concerns(rows, data, study.used_rows[positions], values, description)
        scaling = regressors.scaling
        original = x * scaling.scale[columns, None] + scaling.center[columns, None]
        concerns = concerns or _pair_concerns(original, [scaling.names[j] for j in columns], values, description)
    return next(filter(None, study.sums.gather(concerns)), [])


def _date_concerns(
    rows: Rows, data: pd.DataFrame | None, data_rows: np.ndarray, response: np.ndarray, description: str
) -> list[Concern]:
    """Warn if the time from some date to a date among the covariates is in the same order as the response."""
    ends = _date_columns(rows.covariate_blocks["covariates"].frame, data_rows)
    starts = ends and ends | _date_columns(data, data_rows)
    for (end_name, end), (start_name, start) in product(ends.items(), starts.items()):
        if _rank_correlation(end - start, response) >= _MIN_GAMMA and len(np.unique(end)) > 1:
            text = (
                f"The dates {start_name!r} and {end_name!r} give {description} almost exactly, so it seems to have "
                f"been computed from them. Adjusting for {end_name!r} then removes some or all of the effect."
            )
            return [Concern(TorchcalWarning, "outcome_leak", text, f"Leave {end_name!r} out of the covariates.")]
    for name, end in ends.items():
        if _END_NAME_PATTERN.search(str(name)) and _rank_correlation(end, response) >= _MIN_GAMMA_OF_END_DATE:
            text = (
                f"The covariate {name!r} is named like the date at which follow-up ended, and is later where "
                f"{description} is larger. Adjusting for a date after the treatment removes some or all of the effect."
            )
            remedy = f"Leave {name!r} out of the covariates, unless it was known before the treatment."
            return [Concern(TorchcalWarning, "outcome_leak", text, remedy)]
    return []


def _date_columns(frame: pd.DataFrame | None, data_rows: np.ndarray) -> dict[object, np.ndarray]:
    """The columns of dates in a frame, as numbers of days on the given rows."""
    if frame is None:
        return {}
    dates = {}
    for name in [key for key, dtype in frame.dtypes.items() if dtype.kind in "MO"]:
        # An unused column may hold anything, such as arrays or the date 9999-12-31, and must not stop the fit.
        with suppress_errors(ValueError, TypeError):
            times = as_times(frame[name].iloc[data_rows])
            if times is not None and times.dtype.kind == "M":
                dates[name] = np.asarray(as_numbers(times))
    return dates


def _pair_concerns(original: np.ndarray, names: list[str], response: np.ndarray, description: str) -> list[Concern]:
    """Warn if a regression on two of the `original` columns `(columns, rows)` fits far better than on one."""
    if len(names) < 2:
        return []
    x = np.vstack([original, response]).astype(np.float64)
    x -= x.mean(1, keepdims=True)
    x /= np.linalg.norm(x, axis=1, keepdims=True).clip(min=1e-30)
    # numpy's own threads would keep spinning after the product, and slow down the fit that follows.
    correlations = (torch.from_numpy(x[:-1]) @ torch.from_numpy(x).T).numpy()
    between, with_response = correlations[:, :-1], correlations[:, -1]
    # Entry (j, k) is for column k in a regression that also has column j.
    partial_covariance = with_response - between * with_response[:, None]
    slopes = partial_covariance / (1 - between**2).clip(min=_COLLINEARITY_TOLERANCE)
    unexplained = 1 - with_response[:, None] ** 2 - slopes * partial_covariance
    j, k = sorted(np.unravel_index(unexplained.argmin(), unexplained.shape))
    unexplained_by_one = 1 - np.square(with_response).max()
    # The ranks guard against a fit that comes from a few extreme rows.
    is_exact = (
        unexplained[j, k] < min(_MAX_UNEXPLAINED_SHARE, _MAX_SHARE_OF_SINGLE * unexplained_by_one)
        and _rank_correlation(slopes[k, j] * x[j] + slopes[j, k] * x[k], response) >= _MIN_GAMMA
    )
    if not is_exact and not _is_rounded_duration(original[k] - original[j], response, unexplained_by_one):
        return []
    stronger = j if abs(slopes[k, j]) > abs(slopes[j, k]) else k
    text = (
        f"The regressors, chiefly {names[stronger]!r}, predict {description} almost exactly. If {names[j]!r} and "
        f"{names[k]!r} are what it was computed from, adjusting for both removes some or all of the effect."
    )
    remedy = "Leave out of the covariates whichever was measured after the treatment."
    return [Concern(TorchcalWarning, "outcome_leak", text, remedy)]


def _is_rounded_duration(difference: np.ndarray, response: np.ndarray, unexplained_by_one: float) -> bool:
    """Whether a difference of two columns, such as ages in whole years, never changes sign and tracks the response."""
    if not difference.any():
        return False
    difference = difference / difference[np.abs(difference).argmax()]
    if difference.min() < -_SIGN_TOLERANCE or np.ptp(difference) < _SIGN_TOLERANCE:
        return False
    correlation = np.corrcoef(difference, response)[0, 1]
    return bool(correlation > 0 and 1 - correlation**2 < _MAX_SHARE_AFTER_ROUNDING * unexplained_by_one)


def _rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Goodman and Kruskal's gamma, which ignores the pairs of rows that are tied. It is 0 if few rows have values."""
    present = ~np.isnan(first)
    first, second = first[present], second[present]
    agreement = np.sign(first - first[:, None]) * np.sign(second - second[:, None])
    n_compared = np.abs(agreement).sum()
    return float(agreement.sum() / n_compared) if n_compared >= _MIN_ROWS_OFF_MODE**2 else 0.0
