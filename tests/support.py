"""Data and comparisons that several test files use."""

import dataclasses
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the folder ../shared, with its data, is absent")


def shared_data(name):
    return pd.read_csv(SHARED / "data" / name)


def torchrun(*arguments):
    """Run a script on two processes, connected over loopback, and return what they print."""
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = ["--master-addr=127.0.0.1", f"--master-port={listener.getsockname()[1]}"]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *address, *arguments]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    return subprocess.run(command, env=environment, check=True, timeout=240, stdout=subprocess.PIPE, text=True).stdout


def simulate(n=400, p=5, arms=2, seed=0):
    """A frame with the covariates x0, x1, ..., a treatment t and an outcome y. Arm k's mean is k."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    logits = 0.5 * x[:, np.arange(arms) % p] * (np.arange(arms) > 0) + 0.3 * np.outer(x[:, 0], np.arange(arms) == 1)
    t = (logits + rng.gumbel(size=(n, arms))).argmax(1)
    y = t + x[:, 0] + 0.5 * x[:, 1] + rng.normal(size=n)
    return pd.DataFrame(x).add_prefix("x").assign(t=t, y=y)


def simulate_instrument(n=800, p=4, seed=0, strength=2.0):
    """A frame with an instrument z, a confounded treatment t and an outcome y. The effect is 1 for everyone."""
    rng = np.random.default_rng(seed)
    x, confounder = rng.normal(size=(n, p)), rng.logistic(size=n)
    z = (0.5 * x[:, 0] > rng.logistic(size=n)).astype(int)
    t = (strength * (z - 0.5) + 0.5 * x[:, 1] > confounder).astype(int)
    y = t + x[:, 0] + 0.5 * x[:, 1] + 0.5 * confounder + rng.normal(size=n)
    return pd.DataFrame(x).add_prefix("x").assign(z=z, t=t, y=y)


PANEL = {"outcome": "y", "unit": "unit", "time": "time", "first_treated": "first"}


def simulate_panel(n=300, p=2, nonlinearity=0.0):
    """A long frame of the periods 1 to 4, with cohorts 3 and 4, clusters g and sample weights w. The effect is 1.

    `nonlinearity` multiplies a quadratic term in x0, which affects both the outcome's trend and the treatment.
    """
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p))
    trend = 0.5 * x[:, 0] + nonlinearity * (x[:, 0] ** 2 - 1)
    first = rng.choice([3, 4], n) * (trend > rng.logistic(size=n))
    units = (
        pd.DataFrame(x).add_prefix("x").assign(unit=np.arange(n), first=first, g=np.arange(n) // 3, w=1 + x[:, 1] % 1)
    )
    data = units.merge(pd.DataFrame({"time": [1, 2, 3, 4]}), how="cross")
    treated = (data["first"] > 0) & (data["time"] >= data["first"])
    return data.assign(y=data["x1"] + trend.repeat(4) * data["time"] + treated + rng.normal(size=len(data)))


TIMES = {"time": "time", "status": "status", "treatment": "t", "horizons": [0.5, 1]}


def simulate_times(n=300, p=3, arms=2, seed=0):
    """A frame like `simulate`'s, with a time and status in place of y. `cause` splits the events into two types."""
    data, rng = simulate(n, p, arms, seed).drop(columns="y"), np.random.default_rng(seed + 1)
    event = rng.exponential(size=n) / np.exp(0.6 * data["x0"] + 0.4 * data["x1"] - 0.4 * data["t"])
    censoring = rng.exponential(2, n) / np.exp(0.4 * data["x0"])
    status = (event <= censoring).astype(int)
    return data.assign(time=event.clip(upper=censoring), status=status, cause=status * (1 + (rng.random(n) < 0.3)))


def dense_confounding(n=800, p=100, arms=2, seed=0):
    """A fit's arguments, and the confounder, which is spread evenly over the columns. Arm k's effect is k."""
    rng = np.random.default_rng(seed)
    x, signs = rng.normal(size=(n, p)), rng.choice([-1, 1], p)
    risk = x @ signs / p**0.5
    x += (common := rng.normal(size=(n, 10)) @ rng.normal(size=(10, p)) / 2) - np.outer(common @ signs, signs) / p
    t = (np.outer(risk, np.arange(arms) > 0) + rng.gumbel(size=(n, arms))).argmax(1)
    return {"covariates": x, "treatment": t, "outcome": t + risk + rng.normal(size=n)}, risk


def large_sample(kind, n):
    """A fit's arguments. Indicators give sums of equal terms, and an outcome far from 0 gives sums of similar terms."""
    rng = np.random.default_rng(0)
    x = (rng.random((n, 6)) < 0.3).astype(float)
    treatment = x[:, :3] @ [0.8, -0.5, 0.3] > rng.logistic(size=n)
    signal = treatment + x[:, :4].sum(1)
    outcome = signal > rng.logistic(size=n) if kind == "sparse" else 100 + signal + rng.normal(size=n)
    return {
        "outcome": outcome,
        "treatment": treatment,
        "covariates": scipy.sparse.csr_array(x) if kind == "sparse" else x,
    }


def covariates(frame):
    return frame.filter(regex=r"^x\d").to_numpy()


def standardized(x, weight=None):
    centred = x - np.average(x, 0, weight)
    return centred / np.sqrt(np.average(centred**2, 0, weight))


def with_normal_intervals(estimates):
    """The same estimates and covariance, with normal intervals and chi-squared tests."""
    return dataclasses.replace(estimates, _small_sample=None)


def std_errors_from(estimates, truth):
    """Return the largest distance of an estimate from the truth, in standard errors."""
    return float(np.abs((np.asarray(estimates.estimate) - truth) / np.asarray(estimates.std_error)).max())


def assert_same(first, second, within=1e-4):
    """Assert that two sets of estimates, and their standard errors, differ by less than `within` standard errors."""
    std_errors = np.asarray(second.std_error)
    assert np.abs((np.asarray(first.estimate) - np.asarray(second.estimate)) / std_errors).max() < within
    assert np.abs(np.asarray(first.std_error) / std_errors - 1).max() < within


def every_loop_on_threads(count, monkeypatch):
    """The body of a fixture that runs even the smallest work in the compiled loops, split over `count` threads."""
    before = torch.get_num_threads()
    monkeypatch.setattr("torchcal.runtime.compiling._MIN_VALUES_TO_COMPILE", 1)
    monkeypatch.setattr("torchcal.runtime.threads._MIN_PARALLEL_WORK", 0)
    torch.set_num_threads(count)
    yield
    torch.set_num_threads(before)


def codes(fit):
    """The codes of a fit's warnings."""
    return {diagnostic.code for diagnostic in fit.diagnostics}


def message(fit, code):
    """The text of a fit's first warning with a code."""
    return next(diagnostic.message for diagnostic in fit.diagnostics if diagnostic.code == code)
