"""Allows for many tests at once: adjusted p-values, and the critical value of simultaneous intervals."""

import numpy as np
import torch
from scipy import special

from torchcal.errors import require_choice

# Changes estimates: the critical value of simultaneous confidence intervals is simulated from this many quasi-random
# normal draws, with a fixed seed. More draws are more exact and take longer.
_N_JOINT_DRAWS = 1 << 16
# Implementation detail: the draws are made in blocks of about this many numbers, to limit memory.
_ENTRIES_PER_BLOCK = 1 << 20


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


def joint_critical_value(correlation: np.ndarray, level: float) -> float:
    """Return the `level` quantile of the largest absolute value among standard normals with this correlation matrix."""
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    root = eigenvectors * np.sqrt(eigenvalues.clip(min=0))
    block_size = max(1, _ENTRIES_PER_BLOCK // len(root))
    largest = []
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(len(root), scramble=True, seed=0)
        for first in range(0, _N_JOINT_DRAWS, block_size):
            uniform = engine.draw(min(block_size, _N_JOINT_DRAWS - first), dtype=torch.float64).numpy()
            largest.append(np.abs(special.ndtri(uniform.clip(1e-12, 1 - 1e-12)) @ root.T).max(1))
    return float(np.quantile(np.concatenate(largest), level))
