"""Coverage of fit_survival, for the tables of docs/survival.md: python benchmarks/studies/survival.py

Finished runs are kept in benchmarks/runs.
"""

import argparse

import numpy as np
import runner
import torch
from survival_designs import HORIZONS, ROLES, Design
from tables import markdown

import torchcal as tc

BOTH, FEATURES = ("event", "censoring"), {"features": torch.nn.Flatten()}
# A design, and the options of its fit.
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
    "Event and censoring wrong": (Design(wrong=BOTH), {}),
    "Event and censoring wrong, search=True": (Design(wrong=BOTH), {"search": True}),
    "Event and treatment wrong": (Design(wrong=("event", "treatment")), {}),
    "Event and treatment wrong, search=True": (Design(wrong=("event", "treatment")), {"search": True}),
    "Censoring and treatment wrong": (Design(wrong=("censoring", "treatment")), {}),
    "200 dense covariates": (Design(p=200, dense=True), {}),
    "200 dense features": (Design(p=200, dense=True), FEATURES),
    "200 dense features, uncensored": (Design(p=200, dense=True, risk=0.35, censoring=1e-9), FEATURES),
}
SHARES = {"Band": "band", "BiasWarning": "biased", "Censoring warning": "censored", "Other warning": "other"}
WORDS = {"biased": "bias:", "censored": "are censored"}
PARTS = "error", "std_error"


def scored(estimates, truth):
    table = estimates.tidy()
    return {"error": (table.estimate - truth).tolist(), "std_error": table.std_error.tolist()}


def censored(seed, name):
    design, options = DESIGNS[name]
    data, among = design.draw(seed), options.get("among")
    call = ROLES | {"covariates": list(data.filter(like="x")), "horizons": HORIZONS, "event": 1, "seed": seed}
    fit, (times, risks, means) = tc.fit_survival(data, **call, **options), design.truth(among)
    effects = np.array([[np.interp(h, times, risk - risks[0]) for risk in risks[1:]] for h in HORIZONS])
    curves = fit.curves(among)
    true = [np.interp(time, times, risks[arm]) for time, arm in zip(curves.time, curves.arm, strict=True)]
    against_first = np.c_[-np.ones(design.arms - 1), np.eye(design.arms - 1)]
    return [
        {
            "risk": scored(fit.ate() if among is None else fit.att(), effects.ravel()),
            "mean": scored(fit.restricted_mean(among).contrast(against_first), against_first @ means),
            "band": bool(((curves.conf_low <= true) & (true <= curves.conf_high)).all()),
            "other": any(not any(words in text for words in WORDS.values()) for text in fit.warnings),
            **{key: words in " ".join(fit.warnings) for key, words in WORDS.items()},
        }
    ]


def scores(name, runs):
    """Bias is in standard deviations of the estimate, at the last horizon. The arms' differences are pooled."""
    row = {"Design": name, "Runs": len(runs)}
    for key, count in {"risk": len(HORIZONS), "mean": 1}.items():
        error, se = (np.array([run[part] for run in runs[key]]).reshape(len(runs), count, -1) for part in PARTS)
        row[f"{key}: bias"] = f"{(error.mean(0) / error.std(0))[-1].mean():.2f}"
        row[f"{key}: covers"] = ", ".join(f"{100 * c:.1f}" for c in (np.abs(error) <= 1.96 * se).mean((0, 2)))
    silent = (np.abs(error) > 1.96 * se)[:, -1].mean(1) * ~runs["biased"].astype(bool)
    row["mean: missed with no BiasWarning"] = f"{100 * silent.mean():.1f}"
    return row | {label: f"{100 * runs[key].astype(float).mean():.1f}" for label, key in SHARES.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the designs that have one of these in their names")
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--processes", type=int, help="one for each core by default")
    arguments = parser.parse_args()
    names = [name for name in DESIGNS if any(word in name for word in arguments.words or [""])]
    runner.run({censored: [{"name": name} for name in names]}, lambda *_: arguments.runs, arguments.processes)
    results = runner.results(censored)
    print(markdown([scores(name, results[results.name == name].dropna(subset="risk")) for name in names]))
    print(results["failure"].value_counts().to_string() if "failure" in results else "No run failed.")
