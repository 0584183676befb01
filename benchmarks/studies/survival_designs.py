"""Simulated censored times to an event, with each arm's true risk curve."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

ROLES = {"time": "time", "status": "status", "treatment": "arm"}
HORIZONS = [0.25, 0.5, 1.0]
WEIBULL_SHAPE = 1.3
# The coefficients of the first four covariates in each model.
COEFFICIENTS = {"event": [0.6, 0.3, 0.3, 0.3], "censoring": [0.5, 0, 0.25, 0], "treatment": [0.7, -0.35, 0.175, 0.1]}


@dataclass(frozen=True)
class Design:
    """A design with Weibull event times. Each arm's hazard is exp(−0.4) times that of the arm before it.

    The first four covariates enter the models of the event, the censoring and the treatment.

    Attributes:
        wrong: The misspecified models. Their true log hazard or log odds also has the term
            `0.7 (|x1| − 0.8) + 0.3 x2 x3`, which no fit is given.
        dense: Whether the only confounder is the scaled sum of all the columns, in place of the first four covariates.
        risk: The event's hazard at the covariates' means.
        censoring: The hazard of censoring at the covariates' means.
        competing: The competing event's hazard at the covariates' means.
        per_cluster: The number of rows in a cluster. They share their arm, half their covariates, and a frailty in the
            event's hazard.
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
        """Return the covariates' contribution to the named model's true log hazard or log odds."""
        if self.dense:
            linear = x.sum(1) / (3 * self.p) ** 0.5 * COEFFICIENTS[model][0]
        else:
            linear = x[:, :4] @ COEFFICIENTS[model]
        if model not in self.wrong:
            return linear
        nonlinear = 0.7 * (np.abs(x[:, 0]) - 0.8) + 0.3 * x[:, 1] * x[:, 2]
        return linear + nonlinear

    def hazards(self, rng, x, arm, cluster):
        """Return each row's hazard of the event, and its hazard of the competing event."""
        frailty_std = 0.6 if self.per_cluster > 1 else 0.0
        frailty = frailty_std * rng.standard_normal(len(x))[cluster]
        event = self.risk * np.exp(self.predictor("event", x) + frailty - 0.4 * arm)
        return event, self.competing * np.exp(0.4 * x[:, 0] - 0.4 * x[:, 3] + 0.2 * arm)

    def draw(self, seed):
        rng = np.random.default_rng(seed)
        cluster = np.arange(self.n) // self.per_cluster
        x = self.covariates(rng, self.n, cluster)
        log_odds = np.outer(self.predictor("treatment", x), np.linspace(0, 1, self.arms))
        arm = (rng.random((self.n, 1)) > softmax(log_odds, axis=1).cumsum(1)).sum(1)[cluster]
        event, competing = self.hazards(rng, x, arm, cluster)
        time = (rng.exponential(size=self.n) / (event + competing)) ** (1 / WEIBULL_SHAPE)
        cause = np.where(rng.random(self.n) * (event + competing) < competing, 2, 1)
        censoring_time = rng.exponential(size=self.n) / (
            self.censoring * np.exp(self.predictor("censoring", x) + 0.2 * arm)
        )
        status = np.where(time <= censoring_time, cause, 0)
        columns = {"time": np.minimum(time, censoring_time), "status": status, "arm": arm, "cluster": cluster}
        return pd.DataFrame(x).add_prefix("x").assign(**columns)

    @functools.cache  # noqa: B019
    def truth(self, among=None, n=400_000, end=HORIZONS[-1]):
        """Return a grid of times up to `end`, each arm's true risk on it `(arms, times)`, and its restricted mean."""
        rng = np.random.default_rng(10**6)
        rows = np.arange(n)
        times = np.linspace(0, 1, 61) ** 2 * end
        x = self.covariates(rng, n, rows)
        probabilities = softmax(np.outer(self.predictor("treatment", x), np.linspace(0, 1, self.arms)), axis=1)
        weight = np.full(n, 1 / n) if among is None else probabilities[:, among] / probabilities[:, among].sum()
        risks, means = [], []
        for arm in range(self.arms):
            event, competing = self.hazards(rng, x, arm, rows)
            total = event + competing
            incidence = np.array(
                [np.array([event / total, total > 0]) @ (weight * -np.expm1(-total * t**WEIBULL_SHAPE)) for t in times]
            )
            risks.append(incidence[:, 0])
            means.append(np.diff(times) @ (1 - (incidence[1:, 1] + incidence[:-1, 1]) / 2))
        return times, np.array(risks), np.array(means)
