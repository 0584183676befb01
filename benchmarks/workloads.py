"""The benchmark's workloads, and the timing that the scripts share."""

import statistics
import time
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from scipy.special import expit

import torchcal as tc

DATA, RUNS = Path(__file__).parents[2] / "shared" / "data", Path(__file__).parent / "runs"
BIRTH_ARMS = [339_659, 13_798, 29_746, 4_923, 19_517, 3_966]
HORIZONS = [0.25, 0.5, 1.0]
warnings.simplefilter("ignore", tc.TorchcalWarning)


@dataclass
class Workload:
    x: torch.Tensor | scipy.sparse.csr_array
    treatment: torch.Tensor
    outcome: torch.Tensor
    cv: tc.CrossValidation = field(default_factory=tc.CrossValidation)
    features: torch.nn.Module | None = None
    device: str | None = None
    dtype: torch.dtype | None = None
    # With these, the outcome is their status.
    times: torch.Tensor | None = None

    def to(self, device):
        x = self.x if scipy.sparse.issparse(self.x) else self.x.to(device)
        return replace(self, x=x, treatment=self.treatment.to(device), outcome=self.outcome.to(device), device=device)

    def fit(self, **options):
        """A whole analysis: from data in memory to the ATE with its interval."""
        own = {"penalty": self.cv, "features": self.features, "device": self.device, "dtype": self.dtype}
        options = own | {"progress": False} | options
        options |= {"treatment": self.treatment, "covariates": self.x}
        if self.times is None:
            fit = tc.fit_effects(outcome=self.outcome, **options)
        else:
            fit = tc.fit_survival(time=self.times, status=self.outcome, horizons=HORIZONS, **options)
        fit.ate().tidy()
        return fit


def from_frame(frame, outcome, treatment, **options):
    x = frame.drop(columns=[outcome, treatment])
    tensors = (
        torch.tensor(np.ascontiguousarray(values.to_numpy(dtype=float)))
        for values in (x, frame[treatment], frame[outcome])
    )
    return Workload(*tensors, **options)


def correlated(n, p, rng):
    """Normal columns with correlation 2^-|j-k|, made in blocks so that the peak memory is the matrix itself."""
    x = np.empty((n, p))
    for start in range(0, n, 2_000):
        block = rng.standard_normal((p, min(2_000, n - start)))
        for j in range(1, p):
            block[j] = 0.5 * block[j - 1] + 0.75**0.5 * block[j]
        x[start : start + 2_000] = block.T
    return x


def small():
    return from_frame(tc.datasets.model_assisted(800, 200).data, "outcome", "treatment")


def wide():
    options = {"cv": tc.CrossValidation(n_lambdas=25, min_ratio=1 / 64), "features": tc.nn.Interactions(min_count=46)}
    return from_frame(pd.read_csv(DATA / "rhc.csv"), "survived30", "rhc", **options)


def tall(n=200_000, p=200):
    rng = np.random.default_rng(0)
    x = correlated(n, p, rng)
    treatment = (x[:, :4] @ [0.8, -0.4, 0.2, 0.1] > rng.logistic(size=n)).astype(int)
    outcome = treatment + x[:, :4] @ [1, 0.5, 0.5, 0.5] + rng.standard_normal(n)
    return Workload(*map(torch.from_numpy, (x, treatment, outcome)))


def censored(n=200_000, p=200):
    """The covariates and arms of `tall`, with distinct times that are cut at the last horizon."""
    workload, rng = tall(n, p), np.random.default_rng(1)
    x, arm = workload.x[:, :4].numpy(), workload.treatment.numpy()
    event = rng.exponential(size=n) / np.exp(x @ [0.6, 0.3, 0.3, 0.3] - 0.4 * arm - 0.5)
    leave = (rng.exponential(size=n) / np.exp(x @ [0.5, 0, 0.25, 0] + 0.2 * arm - 0.7)).clip(max=HORIZONS[-1])
    return replace(workload, outcome=torch.from_numpy(event <= leave), times=torch.from_numpy(event.clip(max=leave)))


def embeddings(n=100_000, p=768):
    """Dense, correlated columns in float32, and a confounder along a random direction. They stand for a network's."""
    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((p, p), dtype=np.float32) / np.arange(1, p + 1, dtype=np.float32)[:, None] ** 0.5
    x = rng.standard_normal((n, p), dtype=np.float32) @ mixing
    u = x @ rng.standard_normal(p, dtype=np.float32)
    u /= u.std()
    treatment = (0.7 * u > rng.logistic(size=n)).astype(int)
    return Workload(*map(torch.from_numpy, (x, treatment, treatment + u + rng.standard_normal(n))), dtype=torch.float32)


def topic_confounds(x):
    """Embeddings of WordNet's definitions. Their direction from odd topics to even ones is the confounder."""
    rng, x = np.random.default_rng(0), (x - x.mean(0)) / x.std()
    topic = np.load(DATA / "wordnet_minilm.npz")["labels"] % 2 - 0.5
    u = x @ np.linalg.solve(x.T @ x + 300 * np.eye(x.shape[1]), x.T @ topic)
    u /= u.std()
    treatment = (rng.random(len(u)) < expit(0.8 * u)).astype(int)
    return Workload(*map(torch.from_numpy, (x, treatment, treatment + 1.2 * u + rng.standard_normal(len(u)))))


def features():
    return topic_confounds(np.load(DATA / "wordnet_minilm.npz")["embeddings"].astype(float))


def distilbert():
    """The same texts through a wider model. Its embeddings are made once, with the extra [pretrained]."""
    if not (file := RUNS / "wordnet_distilbert.npy").exists():
        from sentence_transformers import SentenceTransformer

        texts = pd.read_csv(DATA / "wordnet_texts.csv")["text"].tolist()
        RUNS.mkdir(exist_ok=True)
        np.save(file, SentenceTransformer("distilbert/distilbert-base-uncased").encode(texts))
    return topic_confounds(np.load(file).astype(float))


def many_arms(sizes, p, active):
    """Arms of exactly these sizes, with `active` terms in both models."""
    rng = np.random.default_rng(0)
    n, arms = sum(sizes), len(sizes)
    x = correlated(n, p, rng)
    terms = x[:, np.linspace(0, p - 1, active).astype(int)]
    scores = terms @ rng.normal(0, 0.5 / active**0.5, (active, arms)) + rng.gumbel(size=(n, arms))
    shift = np.log(sizes)
    for _ in range(30):
        shift += 0.7 * np.log(np.array(sizes) / np.bincount((scores + shift).argmax(1), minlength=arms))
    treatment = (scores + shift).argmax(1)
    # The few rows by which the sizes are still off move to the arms that lack them.
    excess = np.bincount(treatment) - sizes
    spare = np.concatenate([np.flatnonzero(treatment == k)[: max(extra, 0)] for k, extra in enumerate(excess)])
    treatment[spare] = np.repeat(np.arange(arms), (-excess).clip(min=0))
    outcome = -0.1 * treatment + terms @ rng.normal(0, 1 / active**0.5, active) + rng.standard_normal(n)
    return Workload(*map(torch.from_numpy, (x, treatment, outcome)))


def births():
    return many_arms(BIRTH_ARMS, 399, 30)


def twenty_arms():
    return many_arms([5_000] * 20, 50, 10)


def claims(n=100_000, p=5_000):
    """Rare 0/1 codes that fall more often on frail rows, and a 0/1 outcome on which the treatment has no effect."""
    rng = np.random.default_rng(0)
    frailty = rng.gamma(4, size=n).cumsum()
    rows = []
    for prevalence in np.minimum(0.3, 0.0005 + 1.2 / (np.arange(p) + 4)):
        # Draws in proportion to frailty, until the code is on as many distinct rows as its prevalence says.
        count, found = rng.binomial(n, prevalence), np.zeros(0, dtype=np.int32)
        while len(found) < count:
            draws = frailty.searchsorted(np.sort(rng.uniform(0, frailty[-1], count - len(found))))
            found = np.union1d(found, draws.astype(np.int32))
        rows.append(found)
    starts = np.r_[0, np.cumsum([len(found) for found in rows])].astype(np.int32)
    x = scipy.sparse.csc_array((np.ones(starts[-1]), np.concatenate(rows), starts), (n, p))
    codes = x[:, rng.choice(300, 60, replace=False)]
    treatment = -1 + codes[:, :40] @ rng.normal(0.2, 0.4, 40) > rng.logistic(size=n)
    outcome = -2 + codes[:, 20:] @ rng.normal(0.2, 0.4, 40) > rng.logistic(size=n)
    return Workload(x.tocsr(), torch.from_numpy(treatment.astype(int)), torch.from_numpy(outcome.astype(float)))


def write_for_r(x, treatment, outcome, path):
    """Write what baselines.R reads: the two vectors, and a dense matrix or a sparse one's compressed columns."""
    if scipy.sparse.issparse(x):
        x = x.tocsc()
        pieces = [x.indptr, x.indices, x.data]
    else:
        pieces = [np.asarray(x).T.ravel()]
    np.concatenate([np.asarray(treatment), np.asarray(outcome), *pieces], dtype=np.float64).tofile(path)


def timed(function):
    """What a function returns, and its seconds."""
    start = time.perf_counter()
    result = function()
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return result, time.perf_counter() - start


def seconds(function):
    return timed(function)[1]


def medians(*functions, repeats, warm=True):
    """Median times after a warm-up. The functions take turns, so that a drifting machine affects them alike."""
    rounds = [[seconds(function) for function in functions] for _ in range(warm + repeats)]
    return [statistics.median(times) for times in zip(*rounds[warm:], strict=True)]
