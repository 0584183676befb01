"""Fits raw columns with and without the search, and prints the tables of docs/search.md.

    python benchmarks/studies/raw_columns.py

It needs the folder ../shared for the public benchmarks. Finished runs are kept in benchmarks/runs.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
import runner
from raw_designs import DATA, DESIGNS, UNSEEN
from tables import markdown

import torchcal as tc

PUBLIC = {"ACIC 2016": 76, "IHDP": 100, "401(k)": 1}
OPTIONS = {"default": {}, "search": {"search": True}, "learned map": {"features": tc.nn.Learned()}}
BASELINE = "DoubleML"


def ours(call, seed, method):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = tc.fit_effects(**call, **OPTIONS[method], seed=seed)
    effect, kinds = fit.att() if "among" in call else fit.ate(), {warning.category for warning in caught}
    warned = {"biased": tc.BiasWarning in kinds, "warned": bool(kinds & {tc.BiasWarning, tc.OverlapWarning})}
    return {"estimate": float(effect.estimate), "std_error": float(effect.std_error)} | warned


def boosted(call, seed):
    """DoubleML's five folds, with small trees from LightGBM, on one thread."""
    from doubleml import DoubleMLData, DoubleMLIRM
    from lightgbm import LGBMClassifier, LGBMRegressor

    np.random.seed(seed)  # DoubleML draws its folds from numpy's global generator.
    x = pd.get_dummies(pd.DataFrame(call["covariates"])).to_numpy(dtype=float)
    data = DoubleMLData.from_arrays(x, np.asarray(call["outcome"], dtype=float), np.asarray(call["treatment"]))
    common = {"n_jobs": 1, "verbose": -1, "random_state": seed}
    outcome = LGBMRegressor(n_estimators=200, num_leaves=8, **common)
    propensity = LGBMClassifier(n_estimators=100, num_leaves=8, learning_rate=0.05, **common)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = DoubleMLIRM(data, outcome, propensity, score="ATTE" if "among" in call else "ATE").fit()
    return {"estimate": float(fit.coef[0]), "std_error": float(fit.se[0])}


def raw_columns(seed, design, method):
    call, truth = DESIGNS[design](seed)
    start = time.process_time()
    found = boosted(call, seed) if method == BASELINE else ours(call, seed, method)
    return [found | {"error": found["estimate"] - truth, "seconds": time.process_time() - start}]


def methods(design):
    others = ["learned map", BASELINE] if design in UNSEEN else [BASELINE] * (design in PUBLIC)
    return ["default", "search", *others]


def documented_runs(design):
    return PUBLIC.get(design, 50 if design in UNSEEN else 200)


def scores(runs):
    missed = runs.error.abs() > 1.96 * runs.std_error
    checked = runs.warned.notna().all()
    return {
        "Runs": len(runs),
        "Bias": f"{runs.error.mean():.4f}",
        "RMSE": f"{runs.error.pow(2).mean() ** 0.5:.4f}",
        "Mean error": f"{runs.error.abs().mean():.4f}",
        "Coverage": f"{1 - missed.mean():.1%}",
        "Length": f"{2 * 1.96 * runs.std_error.mean():.3f}",
        "BiasWarning": f"{runs.biased.mean():.1%}" if checked else "",
        "Either warning": f"{runs.warned.mean():.1%}" if checked else "",
        "Missed unwarned": f"{(missed & ~runs.warned.astype(bool)).mean():.1%}" if checked else "",
        "Seconds": f"{runs.seconds.mean():.2f}",
    }


def report():
    runs = runner.results(raw_columns)
    if "failure" in runs:
        print(runs.dropna(subset="failure")[["design", "method", "seed", "failure"]].to_string(), end="\n\n")
        runs = runs[runs.failure.isna()]
    # The search's defaults were chosen on every third set.
    held_out = runs[(runs.design == "ACIC 2016") & (runs.seed % 3 > 0)].assign(design="ACIC 2016, held out")
    groups = pd.concat([runs, held_out]).groupby(["design", "method"], sort=False)
    order = {design: j for j, design in enumerate(DESIGNS)}
    rows = [{"Design": design, "Method": method} | scores(group) for (design, method), group in groups]
    print(markdown(sorted(rows, key=lambda row: (order.get(row["Design"], 0.5), row["Method"]))), end="\n\n")
    print(markdown(pd.read_csv(DATA / "acic2016_entries.csv").head(6)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS), help="all of them by default")
    parser.add_argument("--runs", type=int, help="the most runs of each design")
    parser.add_argument("--processes", type=int, help="one for each core by default")
    arguments = parser.parse_args()
    cases = [{"design": design, "method": method} for design in arguments.designs for method in methods(design)]
    most = arguments.runs or np.inf
    runner.run({raw_columns: cases}, lambda _, case: min(most, documented_runs(case["design"])), arguments.processes)
    report()
