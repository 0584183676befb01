"""Times whole analyses against their baselines: python benchmarks/speed.py [parts] [--device cuda]

It needs R with glmnet and quantreg, the extra [benchmarks], and ../shared/data/rhc.csv.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
import workloads
from workloads import medians

import torchcal as tc

HERE = Path(__file__).parent
REPEATS = {"small": 25, "wide": 3, "tall": 3}


def in_r(task, workload, repeats, *numbers):
    """The lines that baselines.R prints, by their first word. R gets the regressors already expanded."""
    x = workload.x if workload.features is None else type(workload.features)(workload.features.min_count)(workload.x)
    with tempfile.NamedTemporaryFile() as file:
        torch.column_stack([workload.treatment, workload.outcome, x]).T.contiguous().numpy().tofile(file.name)
        command = ["Rscript", HERE / "baselines.R", task, file.name, *map(str, (*x.shape, repeats, *numbers))]
        lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    return {line.split()[0]: [float(word) for word in line.split()[1:]] for line in lines}


def against_glmnet(name, device):
    workload = getattr(workloads, name)()
    theirs = statistics.median(
        in_r("glmnet", workload, REPEATS[name], workload.cv.n_lambdas, workload.cv.min_ratio)["seconds"]
    )
    workload = workload.to(device)
    ours, plugin = medians(workload.fit, lambda: workload.fit(variance="plugin"), repeats=REPEATS[name] + 2)
    print(f"{name}: torchcal {ours:.3f} s, glmnet {theirs:.3f} s, {theirs / ours:.1f}x faster")
    print(f"{name}: the adjusted variance takes {ours / plugin:.3f}x the plug-in one's time")


def first_call(device):
    code = f"import workloads; workloads.small().to({device!r}).fit()"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        for label in ("first ever", "cached"):
            took = workloads.seconds(
                lambda: subprocess.run([sys.executable, "-c", code], cwd=HERE, env=environment, check=True)
            )
            print(f"fresh process on small, {label}: {took:.1f} s")


def late(device):
    rng = np.random.default_rng(0)
    data = tc.datasets.late(800, 1000).data
    x = torch.tensor(data.filter(regex="^x").to_numpy(), device=device)
    # The design has no untreated outcome. One is added, so that all eight models are fitted.
    outcome = data["outcome"].fillna(data[["x1", "x2", "x3", "x4"]].sum(axis=1) + rng.standard_normal(800))
    shared = {"covariates": x, "outcome": outcome, "treatment": data["treatment"]}
    ours, effects = medians(
        lambda: tc.fit_late(**shared, instrument=data["instrument"]).late().tidy(),
        lambda: tc.fit_effects(**shared).ate().tidy(),
        repeats=9,
    )
    print(f"n = 800, p = 1,000: fit_late {ours:.3f} s, fit_effects {effects:.3f} s, {ours / effects:.1f}x")


def sensitivity(device):
    workload = workloads.wide().to(device)
    fit = workload.fit()
    bounds, effects = medians(lambda: fit.sensitivity(1.5).ate(), workload.fit, repeats=3)
    print(f"wide: one odds ratio {bounds:.1f} s, fit_effects {effects:.2f} s, {bounds / effects:.1f}x")


def quantile(device):
    workload, tau = workloads.small(), 0.5
    workload.x = (workload.x - workload.x.mean(0)) / workload.x.std(0, correction=0)
    signs = tau - (workload.outcome < workload.outcome.quantile(tau)).double()
    grid = tc.CrossValidation().grid(float((signs @ workload.x).abs().max()) / len(signs))
    theirs = in_r("quantreg", workload, 3, tau, *grid)
    x, y, loss = workload.x.to(device), workload.outcome.to(device), tc.nn.CheckLoss(tau)

    def run():
        return tc.optim.QuantileProblem(loss, x, y).path(grid)

    (ours,), path = medians(run, repeats=7), run()
    objectives = [
        float(loss(x.cpu() @ coef[0, 1:] + coef[0, 0], y.cpu()) + tc.optim.Lasso(lam)(coef))
        for lam, coef in zip(grid, path.coef, strict=True)
    ]
    took = statistics.median(theirs["seconds"])
    print(f"quantile path: torchcal {ours:.3f} s, quantreg {took:.2f} s, {took / ours:.1f}x faster")
    gap = np.abs(np.array(objectives) / theirs["objectives"] - 1).max()
    print(f"quantile path: objectives differ by at most {gap:.0e}")


def doubleml(device):
    from doubleml import DoubleMLData, DoubleMLIRM
    from sklearn.linear_model import LassoCV, LogisticRegressionCV

    workload = workloads.small()
    data = DoubleMLData.from_arrays(workload.x.numpy(), workload.outcome.numpy(), workload.treatment.numpy())
    outcome = LassoCV(alphas=21, eps=0.01, cv=5)
    # liblinear's C is 1 / (rows · λ). This grid spans the same hundredfold range, from near λ_max.
    grid = np.geomspace(0.01, 1, 21)
    propensity = LogisticRegressionCV(
        Cs=grid, cv=5, l1_ratios=(1,), solver="liblinear", scoring="neg_log_loss", use_legacy_attributes=False
    )
    ours, theirs = medians(
        workload.to(device).fit, lambda: DoubleMLIRM(data, outcome, propensity).fit().confint(), repeats=3
    )
    print(f"small: torchcal {ours:.3f} s, DoubleML with Lasso learners {theirs:.2f} s, {theirs / ours:.0f}x faster")


PARTS = {name: lambda device, name=name: against_glmnet(name, device) for name in REPEATS} | {
    part.__name__: part for part in (first_call, late, sensitivity, quantile, doubleml)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    torch.set_num_threads(2)
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.device)
