"""The simultaneous band around risk curves whose estimates have normal intervals.

Those are the estimates under `variance="plugin"`, and those in files that were saved with normal intervals. The band of
any other estimates is made of their own simultaneous intervals.
"""

import numpy as np
import pandas as pd
from scipy import special

from torchcal.estimates.distributions import tail_probability
from torchcal.estimates.estimates import Estimates

# Implementation detail: a floor on the standard errors, which avoids division by zero.
_MIN_STD_ERROR = 1e-100


def plugin_risk_band(risks: Estimates, arm_sizes: np.ndarray, level: float) -> pd.DataFrame:
    """Return the risks with Korn and Graubard's (1998) binomial limits, at the tail probability of the normal band.

    Args:
        risks: The estimated risks, ordered by time and then by arm.
        arm_sizes: Each arm's effective sample size.
        level: The band's confidence level.
    """
    table = risks.tidy(level=level, joint=True)
    risk, std_error = table["estimate"].clip(0, 1).to_numpy(), table["std_error"].clip(lower=_MIN_STD_ERROR).to_numpy()
    critical = (table["conf_high"] - table["estimate"]).max() / std_error.max()
    effective_n = _binomial_sample_sizes(risk, std_error, arm_sizes)
    tail = min(special.ndtr(-critical), tail_probability(level))
    events, non_events = effective_n * risk, effective_n * (1 - risk)
    low, high = special.betaincinv(events, non_events + 1, tail), special.betaincinv(events + 1, non_events, 1 - tail)
    limits = {"conf_low": np.where(risk > 0, low, 0), "conf_high": np.where(risk < 1, high, 1)}
    return table[["estimate", "std_error"]].assign(**limits)


def _binomial_sample_sizes(risk: np.ndarray, std_error: np.ndarray, arm_sizes: np.ndarray) -> np.ndarray:
    """Return the binomial sample size that gives each standard error, capped at the arm's size and median over time.

    The caps matter while an arm's heavily weighted rows happen to have had no event, because the arm's risk and its
    standard error are then both too small.
    """
    # An augmented risk can reach 0 or 1 with a positive standard error. It then counts as one row away from the limit.
    effective_n = np.maximum(risk * (1 - risk), std_error) / std_error**2
    by_arm = np.minimum(effective_n.reshape(-1, len(arm_sizes)), arm_sizes)
    return np.minimum(by_arm, np.median(by_arm, axis=0)).ravel()
