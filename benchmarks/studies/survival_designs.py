"""Censored times to an event, with each arm's true curve."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

ROLES = {"time": "time", "status": "status", "treatment": "arm"}
HORIZONS, SHAPE = [0.25, 0.5, 1.0], 1.3
MODELS = {"event": [0.6, 0.3, 0.3, 0.3], "censoring": [0.5, 0, 0.25, 0], "treatment": [0.7, -0.35, 0.175, 0.1]}


@dataclass(frozen=True)
class Design:
    """Weibull times, whose hazard each further arm multiplies by exp(−0.4). Four covariates drive all three models.

    Attributes:
        wrong: The models whose log hazard or log odds also has `0.7 (|x1| − 0.8) + 0.3 x2 x3`, which no fit is given.
        dense: Whether the first of the four is instead spread evenly over all the columns.
        risk: The event's hazard at the covariates' means. `censoring` and `competing` are those of the other endings.
        per_cluster: So many rows share their arm, half their covariates, and a frailty of the event.
    """

    n: int = 1_000
    p: int = 10
    wrong: tuple[str, ...] = ()
    arms: int = 2
    dense: bool = False
    risk: float = 0.6
    censoring: float = 0.5
    competing: float = 0.0
    per_cluster: int = 1

    def covariates(self, rng, n, cluster):
        x = rng.standard_normal((n, self.p))
        for j in range(1, self.p):
            x[:, j] = 0.5 * x[:, j - 1] + 0.75**0.5 * x[:, j]
        x[:, : self.p // 2] = x[cluster, : self.p // 2]
        return x

    def predictor(self, model, x):
        first = x.sum(1) / (3 * self.p) ** 0.5 if self.dense else x[:, 0]
        bend = 0.7 * (np.abs(x[:, 0]) - 0.8) + 0.3 * x[:, 1] * x[:, 2]
        return np.c_[first, x[:, 1:4] * (not self.dense)] @ MODELS[model] + bend * (model in self.wrong)

    def hazards(self, rng, x, arm, cluster):
        """The event's and the competing cause's."""
        frailty = 0.6 * rng.standard_normal(len(x))[cluster] * (self.per_cluster > 1)
        event = self.risk * np.exp(self.predictor("event", x) + frailty - 0.4 * arm)
        return event, self.competing * np.exp(0.4 * x[:, 0] - 0.4 * x[:, 3] + 0.2 * arm)

    def draw(self, seed):
        rng, cluster = np.random.default_rng(seed), np.arange(self.n) // self.per_cluster
        x = self.covariates(rng, self.n, cluster)
        odds = np.outer(self.predictor("treatment", x), np.linspace(0, 1, self.arms))
        arm = (rng.random((self.n, 1)) > softmax(odds, axis=1).cumsum(1)).sum(1)[cluster]
        event, competing = self.hazards(rng, x, arm, cluster)
        time = (rng.exponential(size=self.n) / (event + competing)) ** (1 / SHAPE)
        cause = 1 + (rng.random(self.n) * (event + competing) < competing)
        leave = rng.exponential(size=self.n) / (self.censoring * np.exp(self.predictor("censoring", x) + 0.2 * arm))
        own = {"time": np.minimum(time, leave), "status": cause * (time <= leave), "arm": arm, "cluster": cluster}
        return pd.DataFrame(x).add_prefix("x").assign(**own)

    @functools.cache  # noqa: B019
    def truth(self, among=None, n=400_000):
        """A grid of times; each arm's risk on it `(arms, times)`; and its mean time free of every cause."""
        rng, rows, times = np.random.default_rng(10**6), np.arange(n), np.linspace(0, 1, 61) ** 2 * HORIZONS[-1]
        x = self.covariates(rng, n, rows)
        chances = softmax(np.outer(self.predictor("treatment", x), np.linspace(0, 1, self.arms)), axis=1)
        weight = np.full(n, 1 / n) if among is None else chances[:, among] / chances[:, among].sum()
        risks, means = [], []
        for arm in range(self.arms):
            event, competing = self.hazards(rng, x, arm, rows)
            total = event + competing
            ended = np.array(
                [np.array([event / total, total > 0]) @ (weight * -np.expm1(-total * t**SHAPE)) for t in times]
            )
            risks.append(ended[:, 0])
            means.append(np.diff(times) @ (1 - (ended[1:, 1] + ended[:-1, 1]) / 2))
        return times, np.array(risks), np.array(means)
