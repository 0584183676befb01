"""Runs the reference fits and the workloads on a device, beside the CPU: python benchmarks/device.py --device cuda

Each row has both times, and the largest difference between the two results, in standard errors. The reference fits are
also compared with their known values. They and two workloads need ../shared. Too large a difference fails.
"""

import argparse
import functools
import json
import sys

import numpy as np
import pandas as pd
import torch
import workloads

import torchcal as tc

REFERENCE = workloads.DATA.parent / "reference" / "values.json"
WORKLOADS = "small", "wide", "features", "tall", "claims", "embeddings", "births"
FROM_SHARED = "wide", "features"
# In standard errors. Cross-validation on another device's rounding may choose a neighbouring penalty.
REFERENCE_GAP, WORKLOAD_GAP = 0.002, 0.05
LONG_FIT = 25.0


def figures(table):
    """Rows of a value and its standard error, from a table of estimates or of bounds."""
    if "lower" in table:
        return np.vstack([table[[side, f"{side}_se"]] for side in ("lower", "upper")])
    return table[["estimate", "std_error"]].to_numpy()


def known_figures(entry):
    tables = (pd.DataFrame(list(terms.values())) for terms in entry["expected"].values())
    return np.vstack([figures(table.rename(columns={0: "estimate", 1: "std_error"})) for table in tables])


def reference_fit(entry, data, device):
    fit = getattr(tc, entry["function"])(data, **entry["call"], device=device, progress=False)
    if "sensitivity" in entry:
        bounds = fit.sensitivity(**entry["sensitivity"])
        return np.vstack([figures(getattr(bounds, method)()) for method in entry["expected"]])
    return np.vstack([figures(getattr(fit, method)().tidy()) for method in entry["expected"]])


def workload_fit(workload, device):
    """The data starts on the host, so the time includes its upload."""
    return figures(workload.fit(device=device).ate().tidy())


def gap(found, expected):
    return (np.abs(found - expected) / expected[:, 1:]).max()


def timed(fit, device):
    """A fit's figures and its seconds. Unless it is long, it is timed again, when nothing is left to compile."""
    found, took = workloads.timed(lambda: fit(device))
    return found, took if took > LONG_FIT else workloads.seconds(lambda: fit(device))


def compare(name, fit, device, known=None):
    """Print a row, and return whether its differences are small enough."""
    (on_cpu, cpu), (on_device, own) = timed(fit, "cpu"), timed(fit, device)
    apart, off = gap(on_device, on_cpu), np.nan if known is None else gap(on_device, known)
    passed = apart <= WORKLOAD_GAP if known is None else off <= REFERENCE_GAP
    from_known = "" if known is None else f"{off:.0e}"
    print(
        f"{name:<44}{cpu:>9.2f}{own:>9.2f}{cpu / own:>8.1f}x{apart:>10.0e}{from_known:>12}{'  FAILED' * (not passed)}"
    )
    return passed


def cases(names):
    """Each fit's name, its function of a device, and any known figures."""
    if not (shared := REFERENCE.exists()):
        print(f"There is no {REFERENCE}, so the reference fits, {' and '.join(FROM_SHARED)} are left out.")
    for entry in json.loads(REFERENCE.read_text()) if shared else []:
        data = pd.read_csv(workloads.DATA / entry["data"])
        yield entry["name"], functools.partial(reference_fit, entry, data), known_figures(entry)
    for name in names:
        if shared or name not in FROM_SHARED:
            yield name, functools.partial(workload_fit, getattr(workloads, name)()), None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--workloads", nargs="*", choices=WORKLOADS, default=WORKLOADS)
    arguments = parser.parse_args()
    try:
        torch.zeros(1, device=arguments.device)
    except (AssertionError, RuntimeError) as error:
        parser.error(f"torch can't use {arguments.device!r} ({error}). Install a build for it, or pass --device cpu.")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    print(f"{'':<44}{'cpu, s':>9}{arguments.device + ', s':>9}{'faster':>9}{'from cpu':>10}{'from known':>12}")
    results = [compare(name, fit, arguments.device, known) for name, fit, known in cases(arguments.workloads)]
    sys.exit(not all(results))
