"""Measures the coverage of fit_survival: python benchmarks/studies/survival.py

The results are in docs/evidence/survival.md. Finished runs are kept in benchmarks/runs.
"""

import numpy as np
import runner
import torch
from intervals import covered, margins
from survival_designs import HORIZONS, ROLES, Design
from tables import markdown

import torchcal as tc

BOTH_COX_MODELS = ("event", "censoring")
# Flatten leaves the columns unchanged, and marks them as a network's features.
AS_FEATURES = {"features": torch.nn.Flatten()}
# The simulated design and the options of `fit_survival`, for each name.
DESIGNS = {
    f"{p} covariates, {wrong or 'no'} model wrong": (Design(p=p, wrong=(wrong,)), {})
    for p in (10, 100)
    for wrong in ("", "event", "censoring", "treatment")
} | {
    "Clusters of five": (Design(per_cluster=5), {"clusters": "cluster"}),
    "Three arms": (Design(n=1_500, arms=3), {}),
    "A competing cause": (Design(competing=0.4), {}),
    "Among the treated": (Design(), {"among": 1}),
    "A rare event": (Design(risk=0.06), {}),
    "Heavy censoring": (Design(censoring=1.2), {}),
    "Event and censoring wrong": (Design(wrong=BOTH_COX_MODELS), {}),
    "Event and censoring wrong, search=True": (Design(wrong=BOTH_COX_MODELS), {"search": True}),
    "Event and treatment wrong": (Design(wrong=("event", "treatment")), {}),
    "Event and treatment wrong, search=True": (Design(wrong=("event", "treatment")), {"search": True}),
    "Censoring and treatment wrong": (Design(wrong=("censoring", "treatment")), {}),
    "200 dense covariates": (Design(p=200, dense=True), {}),
    "200 dense features": (Design(p=200, dense=True), AS_FEATURES),
    "200 dense features, uncensored": (Design(p=200, dense=True, risk=0.35, censoring=1e-9), AS_FEATURES),
}
# The columns that show a share of the runs, and the key of each in a record.
SHARE_COLUMNS = {"Band": "band", "BiasWarning": "biased", "Censoring warning": "censored", "Other warning": "other"}
# Phrases that identify the warnings that are counted separately.
WARNING_PHRASES = {"biased": "bias:", "censored": "heavily censored"}
ESTIMAND_LABELS = {"risk": "Risk difference", "mean": "Difference in mean time"}


def errors_of(estimates, truth):
    """Return the estimation errors and the intervals' margins of some estimates."""
    return {"error": (estimates.estimate.numpy() - truth).tolist(), "margins": margins(estimates)}


def censored(seed, name):
    """Run the named design once, and record the errors, whether the band covers, and which warnings were given."""
    design, options = DESIGNS[name]
    data = design.draw(seed)
    among = options.get("among")
    call = ROLES | {"covariates": list(data.filter(like="x")), "horizons": HORIZONS, "event": 1, "seed": seed}
    fit = tc.fit_survival(data, **call, **options)
    times, risks, means = design.truth(among)
    effects = np.array([[np.interp(h, times, risk - risks[0]) for risk in risks[1:]] for h in HORIZONS])
    curves = fit.curves(among)
    true_risks = [np.interp(time, times, risks[arm]) for time, arm in zip(curves.time, curves.arm, strict=True)]
    against_first = np.c_[-np.ones(design.arms - 1), np.eye(design.arms - 1)]
    return [
        {
            "risk": errors_of(fit.ate() if among is None else fit.att(), effects.ravel()),
            "mean": errors_of(fit.restricted_mean(among).contrast(against_first), against_first @ means),
            "band": bool(((curves.conf_low <= true_risks) & (true_risks <= curves.conf_high)).all()),
            "other": any(not any(phrase in text for phrase in WARNING_PHRASES.values()) for text in fit.warnings),
            **{key: phrase in " ".join(fit.warnings) for key, phrase in WARNING_PHRASES.items()},
        }
    ]


def summarize(name, runs):
    """Return the table's row for the runs of one design.

    The bias is at the last horizon, in standard deviations of the estimate. With more than two arms, the differences
    from the first arm are pooled.
    """
    row = {"Design": name, "Runs": len(runs)}
    for key, count in {"risk": len(HORIZONS), "mean": 1}.items():
        error = np.array([run["error"] for run in runs[key]]).reshape(len(runs), count, -1)
        covers = covered(error, np.array([run["margins"] for run in runs[key]]).reshape(*error.shape, 2))
        row[f"{ESTIMAND_LABELS[key]}: bias"] = f"{(error.mean(0) / error.std(0))[-1].mean():.2f}"
        row[f"{ESTIMAND_LABELS[key]}: covers"] = ", ".join(f"{100 * c:.1f}" for c in covers.mean((0, 2)))
    # After the loop, `covers` is that of the difference in mean time.
    missed_unwarned = (~covers)[:, -1].mean(1) * ~runs["biased"].astype(bool)
    row["Difference in mean time: missed with no BiasWarning"] = f"{100 * missed_unwarned.mean():.1f}"
    return row | {label: f"{100 * runs[key].astype(float).mean():.1f}" for label, key in SHARE_COLUMNS.items()}


if __name__ == "__main__":
    results, failures = runner.run_from_command_line(__doc__, censored, "name", DESIGNS)
    print(markdown([summarize(name, runs.dropna(subset="risk")) for name, runs in results.items()]), failures, sep="\n")
