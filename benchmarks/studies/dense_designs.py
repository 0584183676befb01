"""Data whose signal is spread over many columns. Each design gives a fit's arguments, and the true effect."""

import functools

import numpy as np
import scipy.sparse
from raw_designs import arrays, confounded
from scipy.special import expit


@functools.cache
def topic_direction():
    """Sentence embeddings of 3,000 definitions, and the direction in them that tells odd topics from even ones."""
    data = arrays("wordnet_minilm")
    x = data["embeddings"].astype(float)
    x = (x - x.mean(0)) / x.std()
    u = x @ np.linalg.solve(x.T @ x + 300 * np.eye(x.shape[1]), x.T @ (data["labels"] % 2 - 0.5))
    return x, u / u.std()


def embeddings(seed):
    """Both working models are right."""
    rng, (x, u) = np.random.default_rng(seed), topic_direction()
    treatment = (rng.random(len(u)) < expit(0.8 * u)).astype(int)
    return {"covariates": x, "treatment": treatment, "outcome": treatment + 1.2 * u + rng.standard_normal(len(u))}, 1.0


def binary_embeddings(seed):
    rng, (x, u) = np.random.default_rng(seed), topic_direction()
    treatment = rng.binomial(1, expit(0.8 * u))
    call = {"covariates": x, "treatment": treatment, "outcome": rng.binomial(1, expit(treatment - 0.5 + 1.2 * u))}
    return call, float((expit(0.5 + 1.2 * u) - expit(-0.5 + 1.2 * u)).mean())


def smooth_ridges(seed, n=3_000, p=12):
    """Smooth curves along two sums of six columns each."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    u, v = x[:, :6].sum(1) / 6**0.5, x[:, 3:9] @ [1, -1, 1, -1, 1, -1] / 6**0.5
    curve = 2 * np.exp(-(u**2)) + np.tanh(2 * v) - 1.15
    return confounded(rng, x, 0.8 * curve, curve + 0.5 * u, lambda _: rng.normal(size=n))


def weak_confounders(seed, n=2_000, p=50):
    """Every column is a weak confounder, with a slight bend."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    curve = (x + 0.3 * (x**2 - 1)).sum(1) / p**0.5
    return confounded(rng, x, 0.7 * curve, curve, lambda _: rng.normal(size=n))


def steps_on_dense(seed, n=3_000, p=200):
    """Three strong steps, and a slight slope in every column."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    dense, steps = x @ rng.normal(size=p) / p**0.5, (x[:, :3] > [0, 0.5, -0.5]) @ [1, 1, -1] - 0.1
    return confounded(rng, x, 0.6 * dense + 0.6 * steps, dense + 2 * steps, lambda _: rng.normal(size=n))


def rare_codes(seed, n=5_000, p=600):
    """A sparse matrix of codes, on 0.5 to 5% of the rows each."""
    rng = np.random.default_rng(seed)
    x = scipy.sparse.csr_array(rng.random((n, p)) < np.geomspace(0.05, 0.005, p)).astype(float)
    risk = x @ rng.normal(0.1, 0.25, p)
    risk = (risk - risk.mean()) / risk.std()
    return confounded(rng, x, 0.7 * risk, risk, lambda _: rng.normal(size=n))


def cluster_trial(seed, clusters=40, size=20, p=3):
    """Arms drawn by cluster, and p covariates of the clusters. Both models are right, and sparse."""
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    z, x = rng.normal(size=(clusters, p))[cluster], rng.normal(size=len(cluster))
    treatment = rng.permutation(clusters)[cluster] % 2
    outcome = treatment + x + 0.5 * z[:, 0] + rng.normal(size=clusters)[cluster] + rng.normal(size=len(cluster))
    return {"covariates": np.c_[z, x], "treatment": treatment, "outcome": outcome, "clusters": cluster}, 1.0


def two_clusters(seed, harmonic, n=500, p=800):
    """Athey, Imbens and Wager's (2018) two clusters of rows, which most of the treated and of the controls are in."""
    rng = np.random.default_rng(seed)
    treatment, slopes = rng.binomial(1, 0.5, n), 1 / (np.arange(p) + 10 if harmonic else np.sqrt(np.arange(p) + 1))
    x = rng.normal(size=(n, p)) + 4 / n**0.5 * rng.binomial(1, 0.2 + 0.6 * treatment)[:, None]
    outcome = treatment + x @ slopes * 2 / np.linalg.norm(slopes) + rng.normal(size=n)
    return {"covariates": x, "treatment": treatment, "outcome": outcome}, 1.0


def falling_slopes(seed, n=500, p=200):
    """Slopes that fall as 1 / j², so that a few stand out."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    index = x @ (1 / np.arange(1, p + 1) ** 2)
    return confounded(rng, x, 0.8 * index, 2 * index, lambda _: rng.normal(size=n))


def varying_effect(seed, n=3_000, p=150):
    """Correlated columns, with one dense signal in the controls and another in the treated. It asks for the ATT."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) @ (rng.normal(size=(p, p)) / np.arange(1, p + 1)[:, None] ** 0.5)
    u, v = (index / index.std() for index in (x @ rng.normal(size=(p, 2))).T)
    treatment = rng.binomial(1, expit(0.6 * u + 0.6 * v))
    outcome = u + treatment * (1 + v) + rng.normal(size=n)
    call = {"covariates": x, "treatment": treatment, "outcome": outcome, "among": 1}
    return call, float(np.average(1 + v, weights=expit(0.6 * u + 0.6 * v)))


DENSE = {
    "embeddings": embeddings,
    "embeddings, 0/1": binary_embeddings,
    "weak confounders": weak_confounders,
    "smooth ridges": smooth_ridges,
    "steps on dense": steps_on_dense,
    "rare codes": rare_codes,
}
HARDER = {
    "varying effect": varying_effect,
    "falling slopes": falling_slopes,
    "two clusters, dense": functools.partial(two_clusters, harmonic=False),
    "two clusters, harmonic": functools.partial(two_clusters, harmonic=True),
}
TRIALS = {
    "cluster trial": cluster_trial,
    "larger cluster trial": functools.partial(cluster_trial, clusters=60, size=40, p=5),
}
