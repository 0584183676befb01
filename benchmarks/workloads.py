"""The workloads that the benchmark scripts run, and their shared timing functions."""

import contextlib
import gc
import statistics
import threading
import time
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import scipy.sparse
import torch
from scipy.special import expit

import torchcal as tc

DATA = Path(__file__).parents[2] / "shared" / "data"
RUNS = Path(__file__).parent / "runs"
BIRTH_ARMS = [339_659, 13_798, 29_746, 4_923, 19_517, 3_966]
HORIZONS = [0.25, 0.5, 1.0]
warnings.simplefilter("ignore", tc.TorchcalWarning)


@dataclass
class Workload:
    """The data and the options of one benchmarked analysis."""

    x: torch.Tensor | scipy.sparse.csr_array
    treatment: torch.Tensor
    outcome: torch.Tensor
    cv: tc.CrossValidation = field(default_factory=tc.CrossValidation)
    features: torch.nn.Module | None = None
    device: str | None = None
    dtype: torch.dtype | None = None
    # Follow-up times. If they are given, the outcome is the event status.
    times: torch.Tensor | None = None

    def to(self, device):
        x = self.x if scipy.sparse.issparse(self.x) else self.x.to(device)
        return replace(self, x=x, treatment=self.treatment.to(device), outcome=self.outcome.to(device), device=device)

    def fit(self, **options):
        """Run a whole analysis, from data in memory to the ATE with its interval, and return the fit."""
        defaults = {"penalty": self.cv, "features": self.features, "device": self.device, "dtype": self.dtype}
        options = defaults | {"progress": False} | options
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
    """Return normal columns with correlation 2^-|j-k|. They are made in blocks, so the peak memory is the result."""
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
    """Return the covariates and arms of `tall`, with untied follow-up times that end at the last horizon."""
    workload = tall(n, p)
    rng = np.random.default_rng(1)
    x = workload.x[:, :4].numpy()
    arm = workload.treatment.numpy()
    event = rng.exponential(size=n) / np.exp(x @ [0.6, 0.3, 0.3, 0.3] - 0.4 * arm - 0.5)
    censoring = (rng.exponential(size=n) / np.exp(x @ [0.5, 0, 0.25, 0] + 0.2 * arm - 0.7)).clip(max=HORIZONS[-1])
    return replace(
        workload, outcome=torch.from_numpy(event <= censoring), times=torch.from_numpy(event.clip(max=censoring))
    )


def embeddings(n=100_000, p=768):
    """Imitate a network's features: dense, correlated float32 columns, with a confounder along a random direction."""
    rng = np.random.default_rng(0)
    mixing = rng.standard_normal((p, p), dtype=np.float32) / np.arange(1, p + 1, dtype=np.float32)[:, None] ** 0.5
    x = rng.standard_normal((n, p), dtype=np.float32) @ mixing
    confounder = x @ rng.standard_normal(p, dtype=np.float32)
    confounder /= confounder.std()
    treatment = (0.7 * confounder > rng.logistic(size=n)).astype(int)
    return Workload(
        *map(torch.from_numpy, (x, treatment, treatment + confounder + rng.standard_normal(n))), dtype=torch.float32
    )


def confounded_by_topic(x):
    """Build a workload on embeddings of WordNet's definitions.

    The confounder is the direction in the embeddings that separates odd-numbered topics from even-numbered ones.
    """
    rng = np.random.default_rng(0)
    x = (x - x.mean(0)) / x.std()
    topic = np.load(DATA / "wordnet_minilm.npz")["labels"] % 2 - 0.5
    confounder = x @ np.linalg.solve(x.T @ x + 300 * np.eye(x.shape[1]), x.T @ topic)
    confounder /= confounder.std()
    treatment = (rng.random(len(confounder)) < expit(0.8 * confounder)).astype(int)
    return Workload(
        *map(torch.from_numpy, (x, treatment, treatment + 1.2 * confounder + rng.standard_normal(len(confounder))))
    )


def features():
    return confounded_by_topic(np.load(DATA / "wordnet_minilm.npz")["embeddings"].astype(float))


def distilbert():
    """Build the workload `features` with DistilBERT's wider embeddings.

    The embeddings are computed once and saved, which needs the extra [pretrained].
    """
    if not (file := RUNS / "wordnet_distilbert.npy").exists():
        from sentence_transformers import SentenceTransformer

        texts = pd.read_csv(DATA / "wordnet_texts.csv")["text"].tolist()
        RUNS.mkdir(exist_ok=True)
        np.save(file, SentenceTransformer("distilbert/distilbert-base-uncased").encode(texts))
    return confounded_by_topic(np.load(file).astype(float))


def many_arms(sizes, p, active):
    """Simulate arms of exactly the given sizes. `active` covariates affect both the treatment and the outcome."""
    rng = np.random.default_rng(0)
    n, arms = sum(sizes), len(sizes)
    x = correlated(n, p, rng)
    terms = x[:, np.linspace(0, p - 1, active).astype(int)]
    scores = terms @ rng.normal(0, 0.5 / active**0.5, (active, arms)) + rng.gumbel(size=(n, arms))
    shift = np.log(sizes)
    for _ in range(30):
        shift += 0.7 * np.log(np.array(sizes) / np.bincount((scores + shift).argmax(1), minlength=arms))
    treatment = (scores + shift).argmax(1)
    # The sizes are still a few rows off, so move rows from the arms that are too large to those that are too small.
    excess = np.bincount(treatment) - sizes
    surplus_rows = np.concatenate([np.flatnonzero(treatment == k)[: max(extra, 0)] for k, extra in enumerate(excess)])
    treatment[surplus_rows] = np.repeat(np.arange(arms), (-excess).clip(min=0))
    outcome = -0.1 * treatment + terms @ rng.normal(0, 1 / active**0.5, active) + rng.standard_normal(n)
    return Workload(*map(torch.from_numpy, (x, treatment, outcome)))


def births():
    return many_arms(BIRTH_ARMS, 399, 30)


def twenty_arms():
    return many_arms([5_000] * 20, 50, 10)


def claims(n=100_000, p=5_000):
    """Simulate rare 0/1 codes that are more common in frail rows, and a 0/1 outcome with no treatment effect."""
    rng = np.random.default_rng(0)
    cumulative_frailty = rng.gamma(4, size=n).cumsum()
    rows = []
    for prevalence in np.minimum(0.3, 0.0005 + 1.2 / (np.arange(p) + 4)):
        # Draw rows in proportion to their frailty, until enough distinct rows have the code.
        count = rng.binomial(n, prevalence)
        coded_rows = np.zeros(0, dtype=np.int32)
        while len(coded_rows) < count:
            draws = cumulative_frailty.searchsorted(
                np.sort(rng.uniform(0, cumulative_frailty[-1], count - len(coded_rows)))
            )
            coded_rows = np.union1d(coded_rows, draws.astype(np.int32))
        rows.append(coded_rows)
    starts = np.r_[0, np.cumsum([len(coded_rows) for coded_rows in rows])].astype(np.int32)
    x = scipy.sparse.csc_array((np.ones(starts[-1]), np.concatenate(rows), starts), (n, p))
    codes = x[:, rng.choice(300, 60, replace=False)]
    treatment = -1 + codes[:, :40] @ rng.normal(0.2, 0.4, 40) > rng.logistic(size=n)
    outcome = -2 + codes[:, 20:] @ rng.normal(0.2, 0.4, 40) > rng.logistic(size=n)
    return Workload(x.tocsr(), torch.from_numpy(treatment.astype(int)), torch.from_numpy(outcome.astype(float)))


def write_for_r(x, treatment, outcome, path):
    """Write the file that baselines.R reads: the treatment, the outcome, and `x` as dense or compressed columns."""
    if scipy.sparse.issparse(x):
        x = x.tocsc()
        pieces = [x.indptr, x.indices, x.data]
    else:
        pieces = [np.asarray(x).T.ravel()]
    np.concatenate([np.asarray(treatment), np.asarray(outcome), *pieces], dtype=np.float64).tofile(path)


def timed(function):
    """Return a function's result and the seconds that it took."""
    start = time.perf_counter()
    result = function()
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return result, time.perf_counter() - start


@contextlib.contextmanager
def resident_sizes():
    """Yield a list that receives the process's resident size, first at the start and then every 5 milliseconds."""
    gc.collect()
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield sizes
    finally:
        done.set()
        watcher.join()


def seconds(function):
    return timed(function)[1]


def medians(*functions, repeats, warm_up=True):
    """Return each function's median seconds. The functions take turns, so a change of speed affects them alike."""
    if warm_up:
        for function in functions:
            seconds(function)
    rounds = [[seconds(function) for function in functions] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*rounds, strict=True)]
