"""A simultaneous band for risks, some of which rest on few events."""

import numpy as np
import pandas as pd
from scipy import special

from torchcal.estimates.estimates import Estimates, critical_value


def risk_band(risks: Estimates, sizes: np.ndarray, level: float) -> pd.DataFrame:
    """The estimates, with Korn and Graubard's (1998) limits at the tail probability that the normal band has.

    Those are binomial limits, for the number of rows that would give the standard error. Where there is none, as before
    an arm's first event, they are for its effective number of rows, in `sizes`.
    """
    table = risks.tidy(level=level, joint=True)
    risk, error = table["estimate"].clip(0, 1).to_numpy(), table["std_error"].to_numpy()
    varies = (error > 0) & (risk > 0) & (risk < 1)
    critical = ((table["conf_high"] - table["estimate"]) / error)[varies].to_numpy().max(initial=critical_value(level))
    rows, tail = np.divide(risk * (1 - risk), error**2, out=sizes.astype(float), where=varies), special.ndtr(-critical)
    events, others = rows * risk, rows * (1 - risk)
    low, high = special.betaincinv(events, others + 1, tail), special.betaincinv(events + 1, others, 1 - tail)
    limits = {"conf_low": np.where(risk > 0, low, 0), "conf_high": np.where(risk < 1, high, 1)}
    return table[["estimate", "std_error"]].assign(**limits)
