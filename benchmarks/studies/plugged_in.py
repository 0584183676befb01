"""Compares torchcal with DoubleML, given a text encoder or LightGBM's predictions.

    python benchmarks/studies/plugged_in.py

The results are in docs/evidence/neural.md. The script needs the folder ../shared. Finished runs are kept in
benchmarks/runs.
"""

import argparse
import functools
import time

import numpy as np
import pandas as pd
import runner
from intervals import covered, margins, recorded_margins
from peers import PEERS, as_arrays, double_ml, small_trees
from raw_designs import DATA, acic, ihdp, load_arrays
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from tables import markdown

import torchcal as tc

PUBLIC = {"ACIC 2016": acic, "IHDP": ihdp}


@functools.cache
def definitions():
    """Return the texts with their topics, and an encoder that looks up their stored all-MiniLM-L6-v2 embeddings."""
    frame = pd.read_csv(DATA / "wordnet_texts.csv")
    embedding_of = dict(zip(frame["text"], load_arrays("wordnet_minilm")["embeddings"].astype(np.float32), strict=True))
    return frame, lambda texts: np.array([embedding_of[text] for text in texts])


@functools.cache
def topic_probabilities():
    """Return each text's out-of-fold topic probabilities, from a classifier that is trained on the embeddings."""
    frame, encode = definitions()
    model = LogisticRegression(C=10, max_iter=1_000)
    topics = pd.factorize(frame["topic"])[0]
    return cross_val_predict(model, encode(frame["text"]), topics, cv=10, method="predict_proba")


def fit_torchcal(call, seed, **options):
    """Run `fit_effects`, and return the effect, its standard error, and which warnings the fit gave."""
    fit = tc.fit_effects(**call, **options, seed=seed)
    effect = fit.att() if "among" in call else fit.ate()
    warning_text = " ".join(fit.warnings)
    record = {"estimate": float(effect.estimate), "std_error": float(effect.std_error), "margins": margins(effect)[0]}
    suspicious = "suspiciously good" in warning_text or "perfectly separates" in warning_text
    saw_treatment = any(diagnostic.code == "predictions_saw_treatment" for diagnostic in fit.diagnostics)
    return record | {
        "biased": "Probable bias" in warning_text,
        "suspicious": suspicious,
        "saw_treatment": saw_treatment,
    }


def timed(method, fit, truth):
    """Call `fit`, and add the method's name, the estimation error and the CPU seconds to its record."""
    start = time.process_time()
    record = fit()
    return record | {"method": method, "error": record["estimate"] - truth, "seconds": time.process_time() - start}


def hidden_topic(seed, design, method):
    """Estimate an effect that is confounded by the topic of a text, which the fit is not given.

    Each run draws a score for each of the ten topics, and the score affects both the treatment and the outcome. A
    definition does not always reveal its topic. In the design "as shown", the confounder is only as much of the topic
    as a classifier can recover from the embeddings.
    """
    rng = np.random.default_rng(seed)
    frame, encode = definitions()
    topics = topic_probabilities() if design == "as shown" else np.eye(10)[pd.factorize(frame["topic"])[0]]
    score = topics @ rng.standard_normal(10)
    age = rng.standard_normal(len(frame))
    score = (score - score.mean()) / score.std()
    treatment = rng.binomial(1, expit(0.8 * score + 0.4 * age))
    outcome = treatment + score + 0.5 * age + rng.standard_normal(len(frame))
    call = {"covariates": age[:, None], "treatment": treatment, "outcome": outcome}
    texts = frame["text"].tolist()
    options = {
        "no text": {},
        "a classifier of the topics": {"covariates": np.c_[age, topic_probabilities()]},
        "frozen map": {"features": encode, "feature_inputs": texts},
        "Learned(backbone=...)": {"features": tc.nn.Learned(backbone=encode), "feature_inputs": texts},
    }
    if method in options:
        return [timed(method, lambda: fit_torchcal(call | options[method], seed), 1)]
    return [timed(method, lambda: PEERS[method](call | {"covariates": np.c_[age, encode(texts)]}, seed), 1)]


def boosted_predictions(call, seed, *, in_sample=False):
    """Return LightGBM's predictions of the outcome and the treatment. They are out of fold, unless `in_sample`."""
    x, outcome, treatment = as_arrays(call)
    regression, propensity = small_trees(seed)
    if in_sample:
        all_rows = np.arange(len(x))
        folds = [(all_rows, all_rows)]
    else:
        folds = StratifiedKFold(5, shuffle=True, random_state=seed).split(x, treatment)
    predicted_outcomes = np.zeros((len(x), 2))
    propensity_scores = np.zeros(len(x))
    for train, held_out in folds:
        propensity_scores[held_out] = propensity.fit(x[train], treatment[train]).predict_proba(x[held_out])[:, 1]
        for arm in (0, 1):
            rows = train[treatment[train] == arm]
            predicted_outcomes[held_out, arm] = regression.fit(x[rows], outcome[rows]).predict(x[held_out])
    return {"outcome": predicted_outcomes, "propensity": propensity_scores}


def given_predictions(seed, design):
    """Give the same predictions to DoubleML and to torchcal, on one data set of a public benchmark."""
    call, truth = PUBLIC[design](seed)
    predictions = boosted_predictions(call, seed)
    leaked = boosted_predictions(call, seed, in_sample=True)

    def in_sample():
        try:
            return fit_torchcal(call, seed, predictions=leaked)
        except tc.SeparationError:
            return {"estimate": np.nan, "std_error": np.nan, "suspicious": True}

    fits = {
        "DoubleML": lambda: double_ml(call, seed, *small_trees(seed), predictions),
        "predictions=": lambda: fit_torchcal(call, seed, predictions=predictions),
        "predictions=, search=True": lambda: fit_torchcal(call, seed, predictions=predictions, search=True),
        "predictions=, made in sample": in_sample,
    }
    return [timed(method, fit, truth) for method, fit in fits.items()]


def summarize(runs):
    """Return the table's row for the runs of one design and method."""
    shares = {name: runs[key].dropna().astype(float) for name, key in WARNING_COLUMNS.items()}
    pairs, has_estimate = recorded_margins(runs, runs.std_error), runs.error.notna()
    return {
        "Runs": int(runs.error.notna().sum()),
        "Bias": f"{runs.error.mean():.4f}",
        "RMSE": f"{runs.error.pow(2).mean() ** 0.5:.4f}",
        "Coverage": f"{covered(runs.error, pairs)[has_estimate].mean():.0%}",
        "Length": f"{pd.Series(np.diff(pairs)[:, 0]).mean():.3f}",
        **{name: f"{share.mean():.0%}" if len(share) else "" for name, share in shares.items()},
        "Seconds": f"{runs.seconds.mean():.1f}",
    }


WARNING_COLUMNS = {"BiasWarning": "biased", "In-sample warning": "suspicious", "Treatment warning": "saw_treatment"}
TEXT_METHODS = ["no text", "a classifier of the topics", "frozen map", "Learned(backbone=...)", "DoubleML, ridge"]
STUDIES = {
    hidden_topic: [
        *({"design": design, "method": method} for design in ("the topic", "as shown") for method in TEXT_METHODS),
        {"design": "the topic", "method": "DoubleML, LightGBM"},
    ],
    given_predictions: [{"design": design} for design in PUBLIC],
}
# The designs and methods that get fewer than 100 runs.
RUNS = {"ACIC 2016": 76, "as shown": 50, "DoubleML, LightGBM": 20}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="the most runs of each design")
    parser.add_argument("--processes", type=int, help="one for each core by default")
    parser.add_argument("--only", choices=[study.__name__ for study in STUDIES])
    arguments = parser.parse_args()
    chosen = {study: cases for study, cases in STUDIES.items() if arguments.only in (None, study.__name__)}
    runner.run(
        chosen,
        lambda _, case: min(arguments.runs, *(RUNS.get(name, 100) for name in case.values())),
        arguments.processes,
    )
    for runs in map(runner.results, chosen):
        if "failure" in runs:
            print(runs.dropna(subset="failure")[["design", "seed", "failure"]].to_string(), end="\n\n")
        groups = runs.dropna(subset="seconds").groupby(["design", "method"], sort=False)
        print(
            markdown([{"Design": design, "Method": method} | summarize(group) for (design, method), group in groups]),
            end="\n\n",
        )
