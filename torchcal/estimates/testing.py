"""Adjusts p-values for the number of tests."""

import numpy as np

from torchcal.errors import require_choice


def adjusted_p_values(p_values: np.ndarray, method: str | None) -> np.ndarray:
    """By Holm's (1979) method, or by Benjamini and Hochberg's (1995). A NaN is no test, and stays NaN."""
    require_choice("adjust", method, (None, "holm", "bh"))
    count = np.count_nonzero(~np.isnan(p_values))
    order, rank, result = p_values.argsort()[:count], np.arange(1, count + 1), p_values.copy()
    if method == "holm":
        result[order] = np.maximum.accumulate(p_values[order] * (count + 1 - rank))
    elif method == "bh":
        result[order] = np.minimum.accumulate((p_values[order] * count / rank)[::-1])[::-1]
    return result.clip(max=1)
