"""Panels with staggered adoption, in which the effect is 1 from each cohort's start on."""

import numpy as np
import pandas as pd
from scipy.special import softmax

ROLES = {"outcome": "y", "unit": "unit", "time": "time", "first_treated": "first"}


def covariates(rng, n, p):
    """Normal, with correlation 0.5^|j − k|."""
    x = rng.standard_normal((n, p))
    for j in range(1, p):
        x[:, j] = 0.5 * x[:, j - 1] + 0.75**0.5 * x[:, j]
    return x


def panel(seed, n=1_000, periods=4, p=100, cohorts=(3, 4), sizes=None, bend=0.0, noise=1.0, per_cluster=1):
    """The long frame, and its covariates' names.

    Args:
        sizes: Each cohort keeps only so many units, and the never treated all theirs.
        bend: How much of `x1² − 1` is in both the cohorts' log odds and the trend.
        noise: The treated units' standard deviation. The controls' is 1.
        per_cluster: So many units share their cohort, their covariates' first half, and half their noise's variance.
    """
    rng, cluster = np.random.default_rng(seed), np.arange(n) // per_cluster
    x = covariates(rng, n, max(p, 4))
    x[:, : x.shape[1] // 2] = x[cluster, : x.shape[1] // 2]
    curve = bend * (x[:, 0] ** 2 - 1)
    odds = 0.7 * x[:, :4] @ [1, -0.5, 0.25, 0.125] + curve - np.log(len(cohorts))
    chances = softmax(np.c_[np.zeros(n), np.tile(odds[:, None], len(cohorts))], axis=1)
    first = np.array([0, *cohorts])[(rng.random((n, 1)) > chances.cumsum(1)).sum(1)][cluster]
    time, slope = np.arange(1, periods + 1), x[:, :4] @ [0.5, 0.25, 0.25, 0.25] + curve
    errors = (rng.standard_normal((n, periods)) + rng.standard_normal((n, periods))[cluster]) / 2**0.5
    treated = (first[:, None] > 0) & (time >= first[:, None])
    y = x[:, :1] + slope[:, None] * time + treated + errors * np.where(first > 0, noise, 1)[:, None]
    kept = np.ones(n, dtype=bool)
    for cohort, size in zip(cohorts, sizes, strict=True) if sizes else ():
        kept[np.flatnonzero(first == cohort)[size * per_cluster :]] = False
    names = [f"x{j + 1}" for j in range(p)]
    units = pd.DataFrame(x[:, :p], columns=names).assign(unit=np.arange(n), first=first, cluster=cluster)[kept]
    frame = units.loc[units.index.repeat(periods)].reset_index(drop=True)
    return frame.assign(time=np.tile(time, kept.sum()), y=y[kept].ravel()), names
