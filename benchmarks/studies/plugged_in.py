"""Fits with a text encoder and with LightGBM's predictions, beside DoubleML, and prints the tables of docs/neural.md.

    python benchmarks/studies/plugged_in.py

It needs the folder ../shared. Finished runs are kept in benchmarks/runs.
"""

import argparse
import functools
import time

import numpy as np
import pandas as pd
import runner
from peers import PEERS, double_ml, numbers, small_trees
from raw_designs import DATA, acic, arrays, ihdp
from scipy.special import expit
from sklearn.model_selection import StratifiedKFold
from tables import markdown

import torchcal as tc

PUBLIC = {"ACIC 2016": (acic, 76), "IHDP": (ihdp, 100)}


@functools.cache
def definitions():
    """The texts with their topics, and an encoder that looks up what all-MiniLM-L6-v2 gives for each."""
    frame = pd.read_csv(DATA / "wordnet_texts.csv")
    known = dict(zip(frame["text"], arrays("wordnet_minilm")["embeddings"].astype(np.float32), strict=True))
    return frame, lambda texts: np.array([known[text] for text in texts])


def ours(call, seed, **options):
    fit = tc.fit_effects(**call, **options, seed=seed)
    effect, said = fit.att() if "among" in call else fit.ate(), " ".join(fit.warnings)
    found = {"estimate": float(effect.estimate), "std_error": float(effect.std_error)}
    return found | {"biased": "Probable bias" in said, "suspicious": "suspiciously" in said or "without fail" in said}


def timed(method, fit, truth):
    start = time.process_time()
    found = fit()
    return found | {"method": method, "error": found["estimate"] - truth, "seconds": time.process_time() - start}


def hidden_topic(seed, method):
    """Each run draws a score for each of the ten topics, which moves both the treatment and the outcome."""
    rng, (frame, encode) = np.random.default_rng(seed), definitions()
    score, age = rng.standard_normal(10)[pd.factorize(frame["topic"])[0]], rng.standard_normal(len(frame))
    score = (score - score.mean()) / score.std()
    treatment = rng.binomial(1, expit(0.8 * score + 0.4 * age))
    outcome = treatment + score + 0.5 * age + rng.standard_normal(len(frame))
    call, texts = {"covariates": age[:, None], "treatment": treatment, "outcome": outcome}, frame["text"].tolist()
    options = {
        "no text": {},
        "the topic itself": {"covariates": frame[["topic"]].assign(age=age)},
        "frozen map": {"features": encode, "feature_inputs": texts},
        "Learned(backbone=...)": {"features": tc.nn.Learned(backbone=encode), "feature_inputs": texts},
    }
    if method in options:
        return [timed(method, lambda: ours(call | options[method], seed), 1)]
    return [timed(method, lambda: PEERS[method](call | {"covariates": np.c_[age, encode(texts)]}, seed), 1)]


def boosted_predictions(call, seed, *, in_sample=False):
    (x, outcome, treatment), (regression, propensity) = numbers(call), small_trees(seed)
    folds = StratifiedKFold(5, shuffle=True, random_state=seed).split(x, treatment)
    expected, chance = np.zeros((len(x), 2)), np.zeros(len(x))
    for seen, held in [(np.arange(len(x)),) * 2] if in_sample else folds:
        chance[held] = propensity.fit(x[seen], treatment[seen]).predict_proba(x[held])[:, 1]
        for arm in (0, 1):
            rows = seen[treatment[seen] == arm]
            expected[held, arm] = regression.fit(x[rows], outcome[rows]).predict(x[held])
    return {"outcome": expected, "propensity": chance}


def given_predictions(seed, design):
    call, truth = PUBLIC[design][0](seed)
    predictions, leaked = boosted_predictions(call, seed), boosted_predictions(call, seed, in_sample=True)

    def in_sample():
        try:
            return ours(call, seed, predictions=leaked)
        except tc.SeparationError:
            return {"estimate": np.nan, "std_error": np.nan, "suspicious": True}

    fits = {
        "DoubleML": lambda: double_ml(call, seed, *small_trees(seed), predictions),
        "predictions=": lambda: ours(call, seed, predictions=predictions),
        "predictions=, search=True": lambda: ours(call, seed, predictions=predictions, search=True),
        "predictions=, made in sample": in_sample,
    }
    return [timed(method, fit, truth) for method, fit in fits.items()]


def scores(runs):
    shares = {name: runs[key].dropna().astype(float) for name, key in WARNINGS.items()}
    return {
        "Runs": int(runs.error.notna().sum()),
        "Bias": f"{runs.error.mean():.4f}",
        "RMSE": f"{runs.error.pow(2).mean() ** 0.5:.4f}",
        "Coverage": f"{(runs.error.abs() <= 1.96 * runs.std_error)[runs.error.notna()].mean():.0%}",
        "Length": f"{2 * 1.96 * runs.std_error.mean():.3f}",
        **{name: f"{share.mean():.0%}" if len(share) else "" for name, share in shares.items()},
        "Seconds": f"{runs.seconds.mean():.1f}",
    }


WARNINGS = {"BiasWarning": "biased", "Called suspicious": "suspicious"}
ON_TEXT = [
    "no text",
    "the topic itself",
    "frozen map",
    "Learned(backbone=...)",
    "DoubleML, ridge",
    "DoubleML, LightGBM",
]
STUDIES = {
    hidden_topic: [{"method": method} for method in ON_TEXT],
    given_predictions: [{"design": design} for design in PUBLIC],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="the most runs of each design")
    parser.add_argument("--processes", type=int, help="one for each core by default")
    arguments = parser.parse_args()
    most = {design: count for design, (_, count) in PUBLIC.items()}
    runner.run(STUDIES, lambda _, case: min(arguments.runs, most.get(case.get("design"), 100)), arguments.processes)
    for study, keys in (hidden_topic, ["method"]), (given_predictions, ["design", "method"]):
        runs = runner.results(study)
        if "failure" in runs:
            print(runs.dropna(subset="failure")[[*keys, "seed", "failure"]].to_string(), end="\n\n")
        groups = runs.dropna(subset="seconds").groupby(keys, sort=False)
        print(markdown([dict(zip(keys, names, strict=True)) | scores(group) for names, group in groups]), end="\n\n")
