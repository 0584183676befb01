"""Coverage of fit_did, beside diff-diff, for the tables of docs/panels.md: python benchmarks/studies/panels.py

Finished runs are kept in benchmarks/runs.
"""

import argparse
import warnings

import numpy as np
import runner
from panel_designs import ROLES, panel
from tables import markdown

import torchcal as tc

FEW = {"n": 400, "p": 10}
EXPECTED = "Probable bias", "with fewer than", "Too small to cross-validate"
# The arguments of `panel`, and those of the fit.
DESIGNS = {
    "100 covariates": ({}, {}),
    "The same, each cell by fit_effects": ({}, {}),
    "The same, by diff-diff": ({}, {}),
    "Not yet treated, universal base": ({}, {"controls": "not_yet", "base": "universal"}),
    "Eight periods": ({"periods": 8, "cohorts": (4, 7)}, {}),
    "Clusters of five": ({"per_cluster": 5, "p": 20}, {"clusters": "cluster"}),
    "A square in both models": ({"bend": 0.3, "p": 20}, {}),
    "The same, search=True": ({"bend": 0.3, "p": 20}, {"search": True}),
    "Cohorts of 1 and 1": (FEW | {"sizes": (1, 1)}, {}),
    "Cohorts of 2 and 3": (FEW | {"sizes": (2, 3)}, {}),
    "Cohorts of 4 and 1": (FEW | {"sizes": (4, 1)}, {}),
    "The same, plug-in variance": (FEW | {"sizes": (4, 1)}, {"variance": "plugin"}),
    "The same, twice the controls' noise": (FEW | {"sizes": (4, 1), "noise": 2}, {}),
    "Cohorts of 2 and 3, 100 covariates": ({"n": 400, "sizes": (2, 3)}, {}),
    "Cohorts of 2 and 3 clusters of five": ({"p": 10, "per_cluster": 5, "sizes": (2, 3)}, {"clusters": "cluster"}),
    "Cohorts of 6 and 12": (FEW | {"sizes": (6, 12)}, {}),
    "Cohorts of 15 and 20": (FEW | {"sizes": (15, 20)}, {}),
}


def covers(estimates, truth, **options):
    low, high = estimates.confint(**options).numpy().T
    return (low <= truth) & (truth <= high)


def ours(frame, names, seed, **options):
    fit = tc.fit_did(frame, **ROLES, covariates=names, seed=seed, **options)
    simple, events, said = fit.att(), fit.att("event"), " ".join(fit.warnings)
    truth = np.array([int(term) >= 0 for term in events.terms])
    return {
        "estimate": float(simple.estimate),
        "std_error": float(simple.std_error),
        "averages": float(np.r_[covers(fit.att("cohort"), 1), covers(fit.att("time"), 1)].mean()),
        "band": bool(covers(events, truth, joint=True).all()),
        "rejects": fit.pre_trends().p_value < 0.05,
        "biased": EXPECTED[0] in said,
        "small": EXPECTED[1] in said,
        "other": any(not any(words in text for words in EXPECTED) for text in fit.warnings),
    }


def cell_by_cell(frame, names, seed):
    """The simple average's estimate alone, with a Lasso of its own for each cell."""
    units, y = frame.drop_duplicates("unit").set_index("unit"), frame.pivot(index="unit", columns="time", values="y")
    cells = []
    for cohort in np.unique(units["first"])[1:]:
        own = units[units["first"].isin([0, cohort])]
        for time in y.columns[y.columns >= cohort]:
            call = {"outcome": (y[time] - y[cohort - 1])[own.index], "treatment": own["first"] > 0, "among": True}
            fit = tc.fit_effects(**call, covariates=own[names], seed=seed, search=False)
            cells.append((float(fit.att().estimate), call["treatment"].sum()))
    estimates, sizes = zip(*cells, strict=True)
    return {"estimate": np.average(estimates, weights=sizes)}


def diff_diff(frame, names, seed):
    from diff_diff import CallawaySantAnna

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = CallawaySantAnna().fit(frame, *ROLES.values(), covariates=names)
    return {"estimate": float(found.overall_att), "std_error": float(found.overall_se)}


def staggered(seed, design):
    shape, options = DESIGNS[design]
    method = diff_diff if "diff-diff" in design else cell_by_cell if "fit_effects" in design else ours
    return [method(*panel(seed, **shape), seed, **options)]


def share(values):
    return f"{values.dropna().astype(float).mean():.1%}" if values.notna().any() else ""


def scores(design, runs):
    error = runs.estimate - 1
    return {
        "Design": design,
        "Runs": int(error.notna().sum()),
        "Bias": f"{error.mean():.3f}",
        "RMSE": f"{error.pow(2).mean() ** 0.5:.3f}",
        "SE": f"{runs.std_error.mean():.3f}".replace("nan", ""),
        "Covers": share((error.abs() <= 1.96 * runs.std_error).where(runs.std_error.notna())),
        **{name: share(runs[key]) for name, key in SHARES.items()},
    }


SHARES = {"By cohort or time": "averages", "Band": "band", "Pre-trends": "rejects"}
SHARES |= {"BiasWarning": "biased", "Small cohorts": "small", "Other warning": "other"}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--processes", type=int, help="one for each core by default")
    arguments = parser.parse_args()
    runner.run({staggered: [{"design": name} for name in DESIGNS]}, lambda *_: arguments.runs, arguments.processes)
    results = runner.results(staggered)
    print(markdown([scores(name, results[results.design == name]) for name in DESIGNS]))
    print(results["failure"].value_counts().to_string() if "failure" in results else "No run failed.")
