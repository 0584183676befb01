"""A simultaneous band for risks, some of which rest on few events."""

import numpy as np
import pandas as pd
from scipy import special

from torchcal.estimates.estimates import Estimates, critical_value

_TINY = 1e-100


def risk_band(risks: Estimates, sizes: np.ndarray, level: float) -> pd.DataFrame:
    """The estimates, with Korn and Graubard's (1998) binomial limits at the tail probability that the normal band has.

    Args:
        risks: Time by time, and arm by arm within each.
        sizes: Each arm's effective number of rows.
    """
    table = risks.tidy(level=level, joint=True)
    risk, error = table["estimate"].clip(0, 1).to_numpy(), table["std_error"].clip(lower=_TINY).to_numpy()
    critical = max((table["conf_high"] - table["estimate"]).max() / error.max(), critical_value(level))
    rows, tail = _binomial_rows(risk, error, sizes), special.ndtr(-critical)
    events, others = rows * risk, rows * (1 - risk)
    low, high = special.betaincinv(events, others + 1, tail), special.betaincinv(events + 1, others, 1 - tail)
    limits = {"conf_low": np.where(risk > 0, low, 0), "conf_high": np.where(risk < 1, high, 1)}
    return table[["estimate", "std_error"]].assign(**limits)


def _binomial_rows(risk: np.ndarray, error: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The number of rows that would give each standard error, but at most the arm's size, or its median over time.

    While an arm's heavy rows happen to have had no event, its risk and the standard error are both too small.
    """
    # An augmented risk can reach 0 or 1 and still have an error. It then counts as one row's worth away.
    rows = np.maximum(risk * (1 - risk), error) / error**2
    by_arm = np.minimum(rows.reshape(-1, len(sizes)), sizes)
    return np.minimum(by_arm, np.median(by_arm, axis=0)).ravel()
