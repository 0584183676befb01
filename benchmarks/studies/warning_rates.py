"""Measures how often sound fits warn, and biased fits don't: python benchmarks/studies/warning_rates.py

The results are in docs/evidence/warnings.md. The embeddings need the folder ../shared and the extra "pretrained", and
download their models. Finished runs are kept in benchmarks/runs.
"""

import argparse
import functools
from pathlib import Path

import numpy as np
import pandas as pd
import runner
import torch
from panel_designs import ROLES, covariates, panel

import torchcal as tc

DATA = Path(__file__).parents[3] / "shared" / "data"
MODELS = [
    "distilbert/distilbert-base-uncased",
    "google-bert/bert-base-uncased",
    "sentence-transformers/all-mpnet-base-v2",
]


def mixed_covariates(rng, n, p):
    """Return a frame of correlated normal columns, of which a quarter are made skewed and a quarter rare indicators."""
    x = covariates(rng, n, p)
    x[:, p // 2 : 3 * p // 4] = np.exp(x[:, p // 2 : 3 * p // 4])
    x[:, 3 * p // 4 :] = x[:, 3 * p // 4 :] > 1.5
    return pd.DataFrame(x).add_prefix("x")


def observational(seed, n=2_000, p=40, predictions=False):
    """Fit an observational study with right working models, and optionally with out-of-fold predictions."""
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.model_selection import cross_val_predict

    rng = np.random.default_rng(seed)
    data = mixed_covariates(rng, n, p)
    t = 0.5 * data.x0 - 0.3 * data.x2 > rng.logistic(size=n)
    y = t + data.x0 + 0.5 * data.x1 + rng.standard_normal(n)
    model = HistGradientBoostingRegressor(max_iter=30, max_depth=3)
    options = {"predictions": {"outcome": cross_val_predict(model, data, y)}} if predictions else {}
    return tc.fit_effects(data, outcome=y.to_numpy(), treatment=t.to_numpy(), **options)


def trial(seed, n, p, share, known=True, nonlinear=False):
    """Fit a randomized trial that treats a given share, whose probability is either given to the fit or estimated."""
    rng = np.random.default_rng(seed)
    data, t = mixed_covariates(rng, n, p), rng.binomial(1, share, n)
    y = t + data.x0 + 0.5 * data.x1 + rng.standard_normal(n) + (data.x0**2 + data.x1 * data.x2 if nonlinear else 0)
    return tc.fit_effects(data, outcome=y.to_numpy(), treatment=t, propensity=share if known else None)


def staggered_panel(seed):
    """Fit a panel of 1,000 units and four periods, with two cohorts and 20 covariates."""
    data, names = panel(seed, p=20)
    return tc.fit_did(data, **ROLES, covariates=names)


def survival(seed, steps=None, n=1_500, p=20):
    """Fit confounded times with informative censoring, optionally rounded up to a number of `steps` per unit."""
    rng = np.random.default_rng(seed)
    data = mixed_covariates(rng, n, p)
    t = 0.5 * data.x0 > rng.logistic(size=n)
    event = rng.exponential(2 * np.exp(0.4 * t - 0.5 * data.x0 - 0.3 * data.x1))
    censoring = rng.exponential(3 * np.exp(-0.4 * data.x0))
    if steps:
        event, censoring = np.ceil(event * steps) / steps, np.ceil(censoring * steps) / steps
    data = data.assign(t=t, time=np.minimum(event, censoring), status=event <= censoring)
    return tc.fit_survival(data, time="time", status="status", treatment="t", horizons=[0.5, 1])


SOUND_DESIGNS = {
    "An observational study": observational,
    "The same, with out-of-fold predictions": functools.partial(observational, predictions=True),
    "A small trial": functools.partial(trial, n=200, p=100, share=0.5),
    "The same, with an estimated propensity": functools.partial(trial, n=200, p=100, share=0.5, known=False),
    "A trial with a 10% holdout": functools.partial(trial, n=1_000, p=128, share=0.9),
    "The holdout, with an estimated propensity": functools.partial(trial, n=1_000, p=128, share=0.9, known=False),
    "A trial with a nonlinear outcome": functools.partial(trial, n=1_000, p=20, share=0.5, nonlinear=True),
    "A panel": staggered_panel,
    "Survival": survival,
    "Survival on a coarse grid": functools.partial(survival, steps=4),
}


def sound_fit(seed, design):
    """Fit a design in which nothing is wrong, and return the codes of the fit's warnings."""
    return [{"codes": sorted({diagnostic.code for diagnostic in SOUND_DESIGNS[design](seed).diagnostics})}]


@functools.cache
def embeddings(model_name):
    """Return the centred mean token embeddings of 3,000 definitions, which are computed once and kept in a file."""
    file = runner.RUNS / f"{model_name.partition('/')[2]}.npy"
    if not file.exists():
        from transformers import AutoModel, AutoTokenizer

        model, tokenizer = AutoModel.from_pretrained(model_name).eval(), AutoTokenizer.from_pretrained(model_name)
        means = []
        for texts in np.array_split(pd.read_csv(DATA / "wordnet_texts.csv")["text"].to_numpy(), 30):
            batch = tokenizer(list(texts), padding=True, truncation=True, max_length=24, return_tensors="pt")
            with torch.no_grad():
                mask = batch.attention_mask.unsqueeze(2)
                means.append((model(**batch).last_hidden_state * mask).sum(1) / mask.sum(1))
        runner.RUNS.mkdir(exist_ok=True)
        np.save(file, torch.cat(means).numpy())
    x = np.load(file).astype(np.float64)
    return x - x.mean(0)


def embedded_fit(seed, model):
    """Fit confounding that is linear in a model's embeddings, where the Lasso is biased. The effect is 1."""
    rng, x = np.random.default_rng(seed), embeddings(model)
    topic = pd.factorize(pd.read_csv(DATA / "wordnet_texts.csv")["topic"])[0]
    confounder = x @ np.linalg.solve(x.T @ x + 3 * np.eye(x.shape[1]), x.T @ rng.standard_normal(10)[topic])
    confounder /= confounder.std()
    t = 0.7 * confounder > rng.logistic(size=len(x))
    fit = tc.fit_effects(covariates=x, treatment=t, outcome=t + 1.2 * confounder + rng.standard_normal(len(x)))
    error = (fit.ate() - 1).tidy().iloc[0]
    return [{"z": error.statistic, "missed": bool(error.p_value < 0.05), "warned": bool(fit.warnings)}]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="runs of each sound design")
    parser.add_argument("--embedding-runs", type=int, default=60, help="runs for each model's embeddings")
    parser.add_argument("--processes", type=int, help="one for each core by default")
    arguments = parser.parse_args()
    runner.run(
        {sound_fit: [{"design": name} for name in SOUND_DESIGNS]}, lambda *_: arguments.runs, arguments.processes
    )
    for design, rows in runner.results(sound_fit).query("seed < @arguments.runs").groupby("design", sort=False):
        counts = rows["codes"].explode().value_counts().to_dict()
        print(f"{design}: {rows['codes'].map(bool).sum()} of {len(rows)} warned or failed {counts}")
    if arguments.embedding_runs:
        for name in MODELS:
            embeddings(name)
        designs = [{"model": name} for name in MODELS]
        runner.run({embedded_fit: designs}, lambda *_: arguments.embedding_runs, arguments.processes)
        rows = runner.results(embedded_fit).query("seed < @arguments.embedding_runs")
        rows = rows.eval("missed_unwarned = missed & ~warned")
        print(rows.groupby("model")[["z", "missed", "warned", "missed_unwarned"]].mean().round(3).to_string())
