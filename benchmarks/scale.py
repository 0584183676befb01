"""Measures time and memory in large samples: python benchmarks/scale.py [parts] [--device cuda]

Each fit runs in its own process. A fit's memory is the peak resident size, sampled during the fit, minus what the
process held once the data was made. Only the host's memory is measured, whatever the device. If a fit takes under ten
seconds, it counts as a warm-up, and the time reported is the median of further runs that last about five seconds in
all.
"""

import argparse
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor

import torch
import workloads

LONG_FIT_SECONDS = 10.0
REPEAT_SECONDS = 5.0


def measure(name, arguments, device, options, with_gram):
    """Fit one workload, and return its seconds, memory and ATE. `with_gram` also times one `x.T @ x`."""
    torch.set_num_threads(2)
    workloads.tall(20_000, 20).fit(**options)
    workload = getattr(workloads, name)(**arguments).to(device)
    with workloads.resident_sizes() as sizes:
        fit, seconds = workloads.timed(lambda: workload.fit(**options))
    ate = fit.ate().tidy()
    del fit
    if seconds < LONG_FIT_SECONDS:
        repeats = range(1 + min(int(REPEAT_SECONDS / seconds), 14))
        seconds = statistics.median(workloads.seconds(lambda: workload.fit(**options)) for _ in repeats)
    gram = workloads.medians(lambda: workload.x.T @ workload.x, repeats=1)[0] if with_gram else None
    return {
        "seconds": seconds,
        "bytes": max(sizes) - sizes[0],
        "peak": max(sizes),
        "design": options["dtype"].itemsize * workload.x.shape[0] * workload.x.shape[1],
        "gram": gram,
        "ate": ate,
    }


class Runs:
    """Measures each requested fit in a new process, and caches the measurements."""

    def __init__(self, device):
        self.device = device
        self.cache = {}

    def __call__(self, name, dtype=torch.float64, search=None, network=False, **arguments):
        key = (name, dtype, search, network, *arguments.items())
        if key not in self.cache:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                with_gram = (name, dtype, network) in {
                    ("births", torch.float64, False),
                    ("embeddings", torch.float32, False),
                }
                settings = {"dtype": dtype, "search": search}
                if network:
                    settings["features"] = torch.nn.Flatten()
                self.cache[key] = pool.submit(measure, name, arguments, self.device, settings, with_gram).result()
        return self.cache[key]


def ratios(run, other):
    """Return the time and the memory of `run`, each as a multiple of that of `other`."""
    return run["seconds"] / other["seconds"], run["bytes"] / other["bytes"]


def print_cost(name, fit):
    """Print a fit's time as a multiple of a Gram product's, and its memory as a multiple of its design's."""
    print(f"{name}: {fit['seconds']:.1f} s, {fit['seconds'] / fit['gram']:.1f}x one x.T @ x ({fit['gram']:.2f} s)")
    print(f"{name}: {fit['bytes'] / 1e9:.2f} GB beyond the input, {fit['bytes'] / fit['design']:.2f}x the design")


def births(run):
    print_cost("births", run("births"))


def embeddings(run):
    print_cost("embeddings", run("embeddings", torch.float32))


def growth(run):
    large = run("tall")
    print(f"tall: {large['seconds']:.2f} s, {large['bytes'] / 1e6:.0f} MB")
    for dimension, small in {"rows": run("tall", n=20_000), "columns": run("tall", p=20)}.items():
        time, memory = ratios(large, small)
        print(f"ten times the {dimension}: {time:.1f}x the time, {memory:.1f}x the memory")


def claims(run):
    fits = {n: run("claims", n=n) for n in (100_000, 1_000_000)}
    for n, fit in fits.items():
        extra, peak = fit["bytes"] / 1e9, fit["peak"] / 1e9
        print(f"claims, n = {n:,}: {fit['seconds']:.1f} s, {extra:.2f} GB beyond the input, {peak:.2f} GB in all")
    time, memory = ratios(*reversed(fits.values()))
    print(f"claims, ten times the rows: {time:.1f}x the time, {memory:.1f}x the memory beyond the input")


def censored(run):
    fits = {n: run("censored", n=n) for n in (20_000, 60_000, 200_000)}
    for n, fit in fits.items():
        print(f"censored, n = {n:,}: {fit['seconds']:.2f} s, {fit['bytes'] / 1e6:.0f} MB")
    time, memory = ratios(fits[200_000], fits[20_000])
    print(f"censored, ten times the rows: {time:.1f}x the time, {memory:.1f}x the memory")


def twenty_arms(run):
    fit = run("twenty_arms")
    extra, peak = fit["bytes"] / 1e9, fit["peak"] / 1e9
    print(f"twenty arms: {fit['seconds']:.1f} s, {extra:.2f} GB beyond the input, {peak:.2f} GB in all")


def network(run):
    large, small = (run("embeddings", torch.float32, network=True, n=n) for n in (100_000, 25_000))
    print(f"embeddings, with the ridge prediction: {large['seconds']:.1f} s, {large['bytes'] / 1e6:.0f} MB")
    time, memory = ratios(large, small)
    print(f"four times the rows: {time:.1f}x the time, {memory:.1f}x the memory")


def float32(run):
    for name in ("small", "wide", "tall", "births"):
        single, double = run(name, torch.float32), run(name)
        difference = ((single["ate"]["estimate"] - double["ate"]["estimate"]) / double["ate"]["std_error"]).abs().max()
        time, memory = ratios(single, double)
        print(
            f"{name} in float32: {difference:.1e} standard errors from float64, {time:.2f}x time, {memory:.2f}x memory"
        )


PARTS = {part.__name__: part for part in (births, embeddings, growth, claims, censored, twenty_arms, network, float32)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    runs = Runs(options.device)
    for part in options.parts or PARTS:
        PARTS[part](runs)
