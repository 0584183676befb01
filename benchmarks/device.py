"""Compares fits on a device with the same fits on the CPU: python benchmarks/device.py --device cuda

Each workload's row has both times, both peak memories, and the largest difference between the two results, in standard
errors. Dense inputs are on the device before the clock starts. Nothing is downloaded. If the folder ../shared is
present, the reference fits are also run, and compared with their known values. The script fails if any difference is
too large.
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
# The function that builds each workload, and the options of its fit.
WORKLOADS = {
    "small": (workloads.small, {}),
    "tall": (workloads.tall, {}),
    "claims": (workloads.claims, {}),
    "embeddings": (workloads.embeddings, {}),
    "births": (workloads.births, {}),
    "search": (workloads.tall, {"search": True}),
    "learned": (functools.partial(workloads.tall, 50_000, 50), {"features": tc.nn.Learned()}),
}
# The largest differences that pass, in standard errors. Another device rounds differently, so its cross-validation may
# choose a neighbouring penalty.
REFERENCE_TOLERANCE = 0.002
WORKLOAD_TOLERANCE = 0.05
# A network's training is random, and magnifies rounding errors, so two devices learn different features.
LEARNED_TOLERANCE = 1.0


def values_and_std_errors(table):
    """Return one row of a value and its standard error for each estimate or bound in a table."""
    if "lower" in table:
        return np.vstack([table[[side, f"{side}_se"]] for side in ("lower", "upper")])
    return table[["estimate", "std_error"]].to_numpy()


def known_values(entry):
    """Return the stored values and standard errors of one reference fit."""
    tables = (pd.DataFrame(list(terms.values())) for terms in entry["expected"].values())
    return np.vstack([values_and_std_errors(table.rename(columns={0: "estimate", 1: "std_error"})) for table in tables])


def reference_fit(entry, data, device):
    fit = getattr(tc, entry["function"])(data, **entry["call"], device=device, progress=False)
    if "sensitivity" in entry:
        bounds = fit.sensitivity(**entry["sensitivity"])
        return np.vstack([values_and_std_errors(getattr(bounds, method)()) for method in entry["expected"]])
    return np.vstack([values_and_std_errors(getattr(fit, method)().tidy()) for method in entry["expected"]])


def largest_difference(results, expected):
    """Return the largest difference between two sets of results, in the standard errors of `expected`."""
    return (np.abs(results - expected) / expected[:, 1:]).max()


def measure(workload, options, device):
    """Fit a workload on a device. Returns its ATE, its seconds, and its peak bytes beyond the inputs or else None.

    The first run, which compiles loops and loads kernels, measures the memory. The second run is timed.
    """
    fit = functools.partial(workload.to(device).fit, **options)
    backend = torch.get_device_module(device)
    if torch.device(device).type == "cpu":
        with workloads.resident_sizes() as sizes:
            table = fit().ate().tidy()
        peak = max(sizes) - sizes[0]
    elif hasattr(backend, "max_memory_allocated"):
        backend.reset_peak_memory_stats(device)
        before = backend.memory_allocated(device)
        table = fit().ate().tidy()
        peak = backend.max_memory_allocated(device) - before
    else:
        table, peak = fit().ate().tidy(), None
    return values_and_std_errors(table), workloads.seconds(fit), peak


def compare_workload(name, device):
    """Print one workload's row, and return whether the device's result is within the tolerance of the CPU's."""
    build, options = WORKLOADS[name]
    workload = build()
    on_cpu, cpu_seconds, cpu_peak = measure(workload, options, "cpu")
    on_device, device_seconds, device_peak = measure(workload, options, device)
    difference = largest_difference(on_device, on_cpu)
    passed = difference <= (LEARNED_TOLERANCE if name == "learned" else WORKLOAD_TOLERANCE)
    peaks = "".join(f"{'unknown' if peak is None else f'{peak / 1e6:,.0f}':>12}" for peak in (cpu_peak, device_peak))
    times = f"{cpu_seconds:>12.2f}{device_seconds:>12.2f}{cpu_seconds / device_seconds:>11.1f}x"
    print(f"{name:<12}{times}{peaks}{difference:>12.0e}{'' if passed else '  FAILED'}", flush=True)
    return passed


def compare_references(device):
    """Print how far the reference fits on a device are from their known values, and return whether they all pass."""
    if not REFERENCE.exists():
        print(f"There is no {REFERENCE}, so the reference fits are left out.")
        return True
    differences = {
        entry["name"]: largest_difference(
            reference_fit(entry, pd.read_csv(workloads.DATA / entry["data"]), device), known_values(entry)
        )
        for entry in json.loads(REFERENCE.read_text())
    }
    failed = [name for name, difference in differences.items() if not difference <= REFERENCE_TOLERANCE]
    print(
        f"{len(differences)} reference fits differ from their known values by at most {max(differences.values()):.0e}"
    )
    if failed:
        print(f"FAILED: {', '.join(failed)}")
    return not failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--workloads", nargs="*", choices=list(WORKLOADS), default=list(WORKLOADS))
    arguments = parser.parse_args()
    try:
        torch.zeros(1, device=arguments.device)
    except (AssertionError, RuntimeError) as error:
        parser.error(f"torch can't use {arguments.device!r} ({error}). Install a build for it, or pass --device cpu.")
    is_cuda = torch.device(arguments.device).type == "cuda"
    card = torch.cuda.get_device_name(arguments.device) if is_cuda else arguments.device
    print(f"{card}, torch {torch.__version__}, {torch.get_num_threads()} CPU threads")
    headings = "cpu, s", "device, s", "faster", "cpu, MB", "device, MB", "difference"
    print(" " * 12 + "".join(f"{heading:>12}" for heading in headings))
    results = [compare_workload(name, arguments.device) for name in arguments.workloads]
    sys.exit(not all([*results, compare_references(arguments.device)]))
