"""Fits raw columns with and without the term search, and compares the fits with other estimators.

    python benchmarks/studies/raw_columns.py

The results are in docs/evidence/search.md. The public benchmarks need the folder ../shared. Finished runs are kept in
benchmarks/runs.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import runner
import torch
from dense_designs import DENSE, HARDER, TRIALS
from peers import PEERS
from raw_designs import DATA, DESIGNS
from tables import markdown
from unseen_designs import UNSEEN

import torchcal as tc

ALL_DESIGNS = DESIGNS | TRIALS | DENSE | HARDER | UNSEEN
# The public benchmarks, and the number of data sets in each.
PUBLIC = {"ACIC 2016": 76, "IHDP": 100, "401(k)": 1}
RUNS = PUBLIC | dict.fromkeys(DENSE, 100) | dict.fromkeys([*UNSEEN, *HARDER], 30) | {"varying noise": 50}
# Flatten leaves the columns unchanged, and marks them as a network's features.
OPTIONS = {"default": {}, "search": {"search": True}, "network": {"features": torch.nn.Flatten()}}


def fit_torchcal(call, seed, method):
    """Run `fit_effects`, and return the effect, which warnings it gave, and whether it used a ridge prediction."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = tc.fit_effects(**call, **OPTIONS[method], seed=seed)
    categories = {warning.category for warning in caught}
    estimand = fit.att if "among" in call else fit.ate
    effect = estimand()
    summary = " ".join(str(fit).split())  # The summary wraps its lines, which could split a phrase.
    return {
        "estimate": float(effect.estimate),
        "std_error": float(effect.std_error),
        "limits": effect.confint()[0].tolist(),
        "sample_limits": estimand(sample=True).confint()[0].tolist(),
        "biased": tc.BiasWarning in categories,
        "warned": bool(categories & {tc.BiasWarning, tc.OverlapWarning}),
        "ridge_prediction": "use a ridge-regression prediction" in summary,
    }


def raw_columns(seed, design, method):
    call, truth = ALL_DESIGNS[design](seed)
    start = time.process_time()
    record = PEERS[method](call, seed) if method in PEERS else fit_torchcal(call, seed, method)
    if method in PEERS:
        record["limits"] = [record["estimate"] + sign * 1.96 * record["std_error"] for sign in (-1, 1)]
    return [
        record | {"truth": float(truth), "error": record["estimate"] - truth, "seconds": time.process_time() - start}
    ]


def methods(design):
    """Return the names of the methods that are run on a design."""
    if design in UNSEEN:
        return [*OPTIONS, *PEERS]
    if design in DENSE:
        return [*OPTIONS, "least squares"]
    if design in PUBLIC:
        return ["default", "search", "DoubleML, LightGBM"]
    return ["default", "search"]


def documented_runs(design):
    return RUNS.get(design, 200)


def summarize(runs):
    """Return the table's row for the runs of one design and method."""
    low, high = runs.limits.str[0], runs.limits.str[1]
    missed = ~runs.truth.between(low, high)
    is_torchcal = runs.warned.notna().all()
    return {
        "Runs": len(runs),
        "Bias": f"{runs.error.mean():.4f}",
        "RMSE": f"{runs.error.pow(2).mean() ** 0.5:.4f}",
        "Mean absolute error": f"{runs.error.abs().mean():.4f}",
        "Coverage": f"{1 - missed.mean():.1%}",
        "Length": f"{(high - low).mean():.3f}",
        "BiasWarning": f"{runs.biased.mean():.1%}" if is_torchcal else "",
        "Warned": f"{runs.warned.mean():.1%}" if is_torchcal else "",
        "Missed with no warning": f"{(missed & ~runs.warned.astype(bool)).mean():.1%}" if is_torchcal else "",
        "Ridge prediction": f"{runs.ridge_prediction.mean():.0%}" if is_torchcal else "",
        "Seconds": f"{runs.seconds.mean():.2f}",
    }


def report():
    runs = runner.results(raw_columns)
    if "failure" in runs:
        print(runs.dropna(subset="failure")[["design", "method", "seed", "failure"]].to_string(), end="\n\n")
        runs = runs[runs.failure.isna()]
    # The term search's defaults were chosen on every third data set, so the others are also reported separately.
    held_out = runs[(runs.design == "ACIC 2016") & (runs.seed % 3 > 0)].assign(design="ACIC 2016, held out")
    searched = pd.concat([runs[runs.design == "ACIC 2016"], held_out]).query("method == 'search'")
    sample = searched.assign(method="search, sample=True", limits=searched.sample_limits)
    groups = pd.concat([runs, held_out, sample]).groupby(["design", "method"], sort=False)
    order = {design: j for j, design in enumerate(ALL_DESIGNS)}
    rows = [{"Design": design, "Method": method} | summarize(group) for (design, method), group in groups]
    print(markdown(sorted(rows, key=lambda row: (order.get(row["Design"], 0.5), row["Method"]))), end="\n\n")
    print(markdown(pd.read_csv(DATA / "acic2016_entries.csv").head(6)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(ALL_DESIGNS), help="all of them by default")
    parser.add_argument(
        "--methods", nargs="+", default=[*OPTIONS, *PEERS], help="run only these of each design's methods"
    )
    parser.add_argument("--runs", type=int, help="the most runs of each design")
    parser.add_argument("--processes", type=int, help="one for each core by default")
    arguments = parser.parse_args()
    cases = [{"design": design, "method": method} for design in arguments.designs for method in methods(design)]
    cases = [case for case in cases if case["method"] in arguments.methods]
    max_runs = arguments.runs or np.inf
    runner.run(
        {raw_columns: cases}, lambda _, case: min(max_runs, documented_runs(case["design"])), arguments.processes
    )
    report()
