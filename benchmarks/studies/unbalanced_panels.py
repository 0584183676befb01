"""Measures the coverage of fit_did where cells have different units: python benchmarks/studies/unbalanced_panels.py

The results are in docs/evidence/panels.md. Finished runs are kept in benchmarks/runs.
"""

from functools import partial

import numpy as np
import pandas as pd
import runner
from panel_designs import ROLES, covariates, panel
from panels import covers, format_share
from scipy.special import expit
from tables import markdown

import torchcal as tc

COHORTS = (3, 4)


def with_gaps(seed, unbalanced="pairs", weighted=False, **design):
    """Fit a panel that lacks a fifth of its rows, which are more often those of units with a large first covariate."""
    frame, names = panel(seed, p=20, **design)
    rng = np.random.default_rng([seed, 1])
    frame = frame[rng.random(len(frame)) > expit(0.5 * frame["x1"] - 1.46)]
    weights = rng.lognormal(0, 0.5, len(frame)) if weighted else None
    options = {"unbalanced": unbalanced, "sample_weights": weights}
    return tc.fit_did(frame, **ROLES, covariates=names, seed=seed, **options), lambda cohort, time: 1


def rotating(seed):
    """Fit a panel of six periods in which each unit is seen for three in a row, so that some cells have no pairs."""
    frame, names = panel(seed, n=3_000, periods=6, p=20)
    entry = np.random.default_rng([seed, 1]).integers(-1, 7, 3_000)[frame["unit"]]
    frame = frame[(frame["time"] - entry).between(0, 2)]
    return tc.fit_did(frame, **ROLES, covariates=names, unbalanced="pairs", seed=seed), lambda cohort, time: 1


def cross_sections(seed, states=None, adjusted=True, n=4_000):
    """Fit four cross-sections in which the cohorts' first two covariates drift, and the effect is `1 + x2 / 2`.

    `states` has the number of clusters among the never treated and in each cohort. A cluster has a level of its own,
    and a shock in each period.
    """
    rng = np.random.default_rng(seed)
    state_starts = np.repeat([0, *COHORTS], states or (2, 1, 1))
    state, time = rng.integers(len(state_starts), size=n), rng.integers(1, 5, n)
    first = state_starts[state]
    x = covariates(rng, n, 20)
    x[:, :2] += ((first > 0) * 0.15 * time)[:, None] * [1, 0.5]
    y = x[:, :4] @ [1, 0.5, 0.25, 0.25] + 0.3 * time * x[:, 0] + 0.5 * (first > 0) + rng.standard_normal(n)
    y += (first > 0) * (time >= first) * (1 + x[:, 1] / 2)
    if states:
        y += (rng.normal(0, 0.5, (len(state_starts), 1)) + rng.normal(0, 0.2, (len(state_starts), 5)))[state, time]
    frame = pd.DataFrame(x).add_prefix("x")
    options = {"covariates": list(frame) if adjusted else None, "clusters": state if states else None}
    fit = tc.fit_did(frame, outcome=y, time=time, first_treated=first, seed=seed, **options)
    return fit, lambda cohort, time: 1 + 0.0375 * time


# Each design's function, which returns a fit and the true effect in each of its cells at or after the start.
DESIGNS = {
    "A fifth of the rows missing": with_gaps,
    "The same, with the default unbalanced='drop'": partial(with_gaps, unbalanced="drop"),
    "The same, by pairs, with sample weights that change": partial(with_gaps, weighted=True),
    "The same, by pairs, with cohorts of 6 and 12 units": partial(with_gaps, n=400, sizes=(6, 12)),
    "A rotating panel": rotating,
    "Cross-sections whose composition changes": cross_sections,
    "The same, with no covariates": partial(cross_sections, adjusted=False),
    "Cross-sections of 50 states, with cohorts of 2 and 3": partial(cross_sections, states=(45, 2, 3)),
    "Cross-sections of 80 states, with cohorts of 20": partial(cross_sections, states=(40, 20, 20)),
}
COHORT_SHARES = {"Cross-sections of 50 states, with cohorts of 2 and 3": {3: 2, 4: 3}}
SHARE_COLUMNS = {"Covers": "covers", "Each cell": "cells", "The band covers": "band", "Rejects": "rejects"}


def unbalanced(seed, design):
    """Run a design once, and record the simple average's error, which intervals cover, and the warnings' codes."""
    fit, effect = DESIGNS[design](seed)
    cells, simple, events = fit.att("cell"), fit.att(), fit.att("event", base="universal")
    truth = pd.DataFrame([map(int, term.split(": ")) for term in cells.terms], columns=["cohort", "time"])
    truth["share"] = truth["cohort"].map(COHORT_SHARES.get(design, dict.fromkeys(COHORTS, 1)))
    truth["effect"] = effect(truth["cohort"], truth["time"]) * (truth["time"] >= truth["cohort"])

    def average(included):
        return np.average(truth["effect"][included], weights=truth["share"][included])

    event_time = truth["time"] - truth["cohort"]
    by_event = [average(event_time == int(term)) if int(term) >= 0 else 0 for term in events.terms]
    return [
        {
            "error": float(simple.estimate) - average(event_time >= 0),
            "covers": bool(covers(simple, average(event_time >= 0)).all()),
            "cells": float(covers(cells, truth["effect"].to_numpy()).mean()),
            "band": bool(covers(events, np.array(by_event), joint=True).all()),
            "rejects": fit.pre_trends().p_value < 0.05,
            "codes": sorted({diagnostic.code for diagnostic in fit.diagnostics}),
        }
    ]


def summarize(design, runs):
    """Return the table's row for the runs of one design."""
    counts = runs["codes"].explode().value_counts()
    return {
        "Design": design,
        "Runs": int(runs["error"].notna().sum()),
        "Bias": f"{runs['error'].mean():.3f}",
        "RMSE": f"{runs['error'].pow(2).mean() ** 0.5:.3f}",
        **{name: format_share(runs[key]) for name, key in SHARE_COLUMNS.items()},
        "Warnings": ", ".join(f"{code} {count / len(runs):.0%}" for code, count in counts.items()),
    }


if __name__ == "__main__":
    results, failures = runner.run_from_command_line(__doc__, unbalanced, "design", DESIGNS)
    print(markdown([summarize(name, runs) for name, runs in results.items()]), failures, sep="\n")
