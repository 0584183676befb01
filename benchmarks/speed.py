"""Times whole analyses against other software: python benchmarks/speed.py [parts] [--device cuda]

The results are in docs/performance.md. The script needs R with glmnet and quantreg, the extras [benchmarks,pretrained],
and ../shared/data. adelie pins an old numpy, so install adelie in an environment of its own, and set ADELIE_PYTHON to
that environment's python.
"""

import argparse
import compileall
import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import scale
import torch
import workloads
from studies.panel_designs import ROLES, panel
from workloads import medians

import torchcal as tc
from torchcal.design.wrapping import as_design
from torchcal.optim import solver
from torchcal.study import learning

HERE = Path(__file__).parent
REPEATS = {"small": 25, "wide": 3, "features": 9, "distilbert": 5, "tall": 3, "claims": 3}
SEARCH_ROWS = (20_000, 200_000)
ADELIE_PYTHON = os.environ.get("ADELIE_PYTHON", sys.executable)


@contextlib.contextmanager
def baseline(program, workload, *numbers):
    """Start a baseline program, and yield a function that asks it for one run and returns its reply.

    If the workload has a feature map, the baseline is given the expanded regressors.
    """
    x = workload.x
    if workload.features is not None:
        x = type(workload.features)(workload.features.min_count)(x)
    with tempfile.NamedTemporaryFile() as file:
        workloads.write_for_r(x, workload.treatment, workload.outcome, file.name)
        command = [*program, file.name, *map(str, (*x.shape, *numbers))]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

            def run():
                print(file=process.stdin, flush=True)
                for line in process.stdout:
                    if line.startswith("done"):
                        return line.split()[1:]
                raise RuntimeError(f"{program} failed.")

            yield run


def peers(name):
    """Return the command of each other package that is timed on the named workload."""
    commands = {"glmnet": ["Rscript", HERE / "baselines.R", "glmnet"]}
    if name == "claims":  # The adelie baseline reads only dense matrices.
        return commands
    if subprocess.run([ADELIE_PYTHON, "-c", "import adelie"], capture_output=True, check=False).returncode:
        print(f"{name}: adelie was not run, since {ADELIE_PYTHON} can't import it. Set ADELIE_PYTHON.")
        return commands
    return commands | {"adelie": [ADELIE_PYTHON, HERE / "baseline_adelie.py"]}


def against_peers(name, device):
    """Time a workload in torchcal and in the other packages.

    torchcal is timed before and after each package. If the two alternated run by run, each would compete with the
    other's threads, which keep spinning after a run.
    """
    workload = getattr(workloads, name)()
    repeats = REPEATS[name]
    fit = workload.to(device).fit
    (before,) = medians(fit, repeats=repeats)
    for peer, command in peers(name).items():
        with baseline(command, workload, workload.cv.n_lambdas, workload.cv.min_ratio) as run:
            (seconds,) = medians(run, repeats=repeats)
        (after,) = medians(fit, repeats=repeats)
        ours = (before + after) / 2
        before = after
        print(f"{name}: torchcal {ours:.3f} s, {peer} {seconds:.3f} s, {seconds / ours:.1f}x faster")


def search(device):
    """Print the time and memory of the term search, relative to the default fit."""
    run = scale.Runs(device)
    searches = [run("tall", search=True, n=n) for n in SEARCH_ROWS]
    for n, measured in zip(SEARCH_ROWS, searches, strict=True):
        time, memory = scale.ratios(measured, run("tall", n=n))
        print(
            f"tall, n = {n:,}: search=True {measured['seconds']:.2f} s and {measured['bytes'] / 1e6:.0f} MB, "
            f"{time:.1f}x the default's time and {memory:.1f}x its memory"
        )
    time, memory = scale.ratios(*reversed(searches))
    print(f"search=True, ten times the rows: {time:.1f}x the time, {memory:.1f}x the memory")


def check(device):
    """Print the cost of the adjusted variance and of the bias check."""
    for name, repeats in {"small": 41, "wide": 5, "tall": 5}.items():
        fit = getattr(workloads, name)().to(device).fit
        others = (functools.partial(fit, **option) for option in ({"search": False}, {"variance": "plugin"}))
        checked, unchecked, plugin = medians(fit, *others, repeats=repeats)
        print(f"{name}: the adjusted variance takes {checked / plugin:.2f}x the plug-in variance's time")
        print(f"{name}: with the bias check, the fit takes {checked / unchecked:.2f}x the time of search=False")


@contextlib.contextmanager
def timing(module, name):
    """Patch the function `module.name`, and yield a list that receives the seconds of each call."""
    function = getattr(module, name)
    call_seconds = []

    def timed(*arguments):
        result, seconds = workloads.timed(lambda: function(*arguments))
        call_seconds.append(seconds)
        return result

    with mock.patch.object(module, name, timed):
        yield call_seconds


def inner_solver(device):
    """Print the share of a fit that goes to the inner problems, which the CPU solves whatever the device."""
    workload = workloads.embeddings().to(device)
    workload.fit()
    with timing(solver, "minimize_quadratic") as call_seconds:
        total = workloads.seconds(workload.fit)
    print(f"embeddings: the inner solver takes {sum(call_seconds) / total:.0%} of the time")


def threads(device):
    """Time fits on one thread and on two. A matrix product shows how much the second core can add at the time."""

    def run_with_threads(count, function):
        torch.set_num_threads(count)
        function()

    square = torch.randn(3_000, 3_000)
    for name, repeats in {"tall": 5, "claims": 5, "embeddings": 2, "births": 1}.items():
        functions = getattr(workloads, name)().to(device).fit, lambda: square @ square
        turns = (functools.partial(run_with_threads, count, function) for function in functions for count in (1, 2))
        one, two, *product = medians(*turns, repeats=repeats, warm_up=name != "births")
        print(
            f"{name}: {one:.2f} s on one thread and {two:.2f} s on two, {one / two:.2f}x faster "
            f"(a matrix product: {product[0] / product[1]:.2f}x)"
        )


class StackedCalibration(tc.optim.Objective):
    """The calibration losses of several arms, as the outputs of one objective. The target marks each arm's rows."""

    def _row_terms(self):
        return self._target, 1 - self._target, torch.zeros_like(self._target)


def time_stacking(workload, repeats):
    """Return the seconds of two arms' calibration paths in turn, of both paths in one array, and of the whole fit."""
    arms, order = workload.treatment.long().sort(stable=True)
    design = as_design((workload.x[order] - workload.x.mean(0)) / workload.x.std(0).clamp(min=1e-9))
    in_arm, folds = torch.nn.functional.one_hot(arms).double(), tc.optim.stratified_folds(arms)
    each_arm = in_arm.split(1, dim=1)

    def objective(target):
        return StackedCalibration(tc.nn.PoissonLoss(), design, target, folds=folds)

    # Both ways solve the same penalties, to the tolerance of a fit's paths.
    lambdas = min((tc.optim.cross_validate(objective(arm), tolerance=1e-4).lambdas for arm in each_arm), key=len)

    def solve(*targets):
        return [tc.optim.solve_path(objective(target), lambdas=lambdas, tolerance=1e-4) for target in targets]

    return medians(lambda: solve(*each_arm), lambda: solve(in_arm), workload.fit, repeats=repeats)


def stacking(device):
    """Measure what the solver would gain if the arms' models were stacked in one array, as the folds are."""
    for name in "small", "features", "tall":
        in_turn, stacked, whole = time_stacking(getattr(workloads, name)().to(device), 2 * REPEATS[name] + 1)
        print(
            f"{name}: stacked, the two calibration paths take {stacked / in_turn:.2f}x the time, "
            f"a change of {(stacked - in_turn) / whole:+.0%} in the whole fit"
        )


def ridge_prediction(device):
    """Time the ridge-regression prediction that a network's features get.

    The prediction also shortens the Lasso paths that follow it, so its own step is timed as well as the whole fit.
    """
    workload = workloads.embeddings().to(device)
    options = {"features": torch.nn.Flatten()}
    workloads.embeddings(3_000, 100).to(device).fit(**options)
    (gram,) = medians(lambda: workload.x.T @ workload.x, repeats=3)
    with timing(learning, "learn_ridge_prediction") as call_seconds:
        total, plain = (workloads.seconds(functools.partial(workload.fit, **options, search=s)) for s in (None, False))
    print(
        f"embeddings: the ridge prediction takes {call_seconds[0]:.1f} s, "
        f"{call_seconds[0] / gram:.1f}x one x.T @ x ({gram:.2f} s)"
    )
    print(f"embeddings: the whole fit takes {total:.1f} s, {total / plain:.2f}x the time of search=False")


def first_call(device):
    """Time a fresh process's first analysis. The package's bytecode is compiled first, as pip does on installing."""
    compileall.compile_dir(Path(tc.__file__).parent, quiet=1)
    imports = "import pandas, torch"
    fit = f"{imports}, torchcal; torchcal.fit_effects(**torch.load('small.pt'), device={device!r}).ate().tidy()"
    with tempfile.TemporaryDirectory() as folder:
        small = workloads.small()
        torch.save(
            {"covariates": small.x, "treatment": small.treatment, "outcome": small.outcome}, f"{folder}/small.pt"
        )

        def process(code, fresh=False):
            cache = tempfile.mkdtemp(dir=folder) if fresh else folder
            subprocess.run(
                [sys.executable, "-c", code], cwd=folder, env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True
            )

        imports_only, first, later = medians(
            lambda: process(imports), lambda: process(fit, True), lambda: process(fit), repeats=5
        )
    print(f"a fresh process that imports torch and pandas: {imports_only:.2f} s")
    for label, seconds in {"the first time ever": first, "afterwards": later}.items():
        print(f"a fresh process that analyses small, {label}: {seconds:.2f} s, {seconds / imports_only:.2f}x")


def late(device):
    rng = np.random.default_rng(0)
    data = tc.datasets.late(800, 1000).data
    x = torch.tensor(data.filter(regex="^x").to_numpy(), device=device)
    # The design has no outcome for untreated rows. One is simulated, so that all eight models are fitted.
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
    bounds, effects = medians(lambda: fit.sensitivity(1.5).ate(), workload.fit, repeats=1)
    print(f"wide: one odds ratio {bounds:.1f} s, fit_effects {effects:.2f} s, {bounds / effects:.1f}x")


def quantile(device):
    workload = workloads.small()
    tau = 0.5
    workload.x = (workload.x - workload.x.mean(0)) / workload.x.std(0, correction=0)
    signs = tau - (workload.outcome < workload.outcome.quantile(tau)).double()
    grid = tc.CrossValidation().grid(float((signs @ workload.x).abs().max()) / len(signs))
    x, y = workload.x.to(device), workload.outcome.to(device)
    loss = tc.nn.CheckLoss(tau)

    def run():
        return tc.optim.QuantileProblem(loss, x, y).path(grid)

    with baseline(["Rscript", HERE / "baselines.R", "quantreg"], workload, tau, *grid) as peer:
        ours, seconds = medians(run, peer, repeats=3)
        path = run()
        theirs = peer()
    objectives = [
        float(loss(x.cpu() @ coef[0, 1:] + coef[0, 0], y.cpu()) + tc.optim.Lasso(lam)(coef))
        for lam, coef in zip(grid, path.coef, strict=True)
    ]
    print(f"quantile path: torchcal {ours:.3f} s, quantreg {seconds:.2f} s, {seconds / ours:.1f}x faster")
    difference = np.abs(np.array(objectives) / np.array(theirs, dtype=float) - 1).max()
    print(f"quantile path: objectives differ by at most {difference:.0e}")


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


def panels(device):
    """Time `fit_did` and diff-diff, from the long data frame to the simple average and the event study."""
    from diff_diff import CallawaySantAnna

    (frame, names), (large, _) = (panel(0, n, 10, 20, (4, 6, 8, 10)) for n in (20_000, 200_000))

    def ours(data, options):
        fit = tc.fit_did(data, **ROLES, covariates=names, device=device, progress=False, **options)
        return fit.att().tidy(), fit.att("event").tidy()

    def peer():
        return CallawaySantAnna().fit(frame, *ROLES.values(), covariates=names).aggregate("event_study")

    choices = [{"penalty": 0}, {"penalty": 0, "search": False}, {}]
    (before,) = medians(peer, repeats=7)
    times = medians(*(functools.partial(ours, frame, options) for options in choices), repeats=9)
    theirs = (before + medians(peer, repeats=7)[0]) / 2
    for options, seconds in zip(choices, times, strict=True):
        (large_seconds,) = medians(functools.partial(ours, large, options), repeats=3)
        print(f"panel, {options}: torchcal {seconds:.2f} s, diff-diff {theirs:.2f} s, {theirs / seconds:.1f}x faster")
        print(f"panel, {options}: ten times the units take {large_seconds / seconds:.1f}x the time")


def survival(device):
    """Time `fit_survival` against glmnet's Cox models and against two calls of `fit_effects`.

    The first call has the event status as a 0/1 outcome. The second has the continuous outcome of `tall`, which is
    quicker to fit.
    """
    for n, p, repeats in [(1_000, 100, 15), (20_000, 200, 5), (200_000, 200, 3)]:
        workload = workloads.censored(n, p)
        fits = [w.to(device).fit for w in (workload, replace(workload, times=None), workloads.tall(n, p))]
        ours, binary, linear = medians(*fits, repeats=repeats)
        signed = replace(workload, outcome=workload.times.where(workload.outcome, -workload.times))
        grid = workload.cv.n_lambdas, workload.cv.min_ratio
        with baseline(["Rscript", HERE / "baselines.R", "cox"], signed, *grid) as run:
            (seconds,) = medians(run, repeats=1 + repeats // 5, warm_up=repeats > 3)
        print(
            f"censored, {n:,} by {p}: fit_survival {ours:.2f} s, {ours / binary:.1f}x and {ours / linear:.1f}x "
            f"fit_effects; glmnet's Cox fits {seconds:.1f} s, {seconds / ours:.1f}x ours"
        )


OTHER_PARTS = (
    inner_solver,
    threads,
    stacking,
    check,
    search,
    ridge_prediction,
    first_call,
    late,
    sensitivity,
    quantile,
    doubleml,
    panels,
    survival,
)
PARTS = {name: functools.partial(against_peers, name) for name in REPEATS} | {
    part.__name__: part for part in OTHER_PARTS
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    torch.set_num_threads(2)
    for name in arguments.parts or PARTS:
        PARTS[name](arguments.device)
