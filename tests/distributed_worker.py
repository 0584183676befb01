"""One rank of the distributed tests. The rank writes its results to a file, which test_distributed.py checks."""

import datetime
import json
import os
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import torch
import torch.distributed as dist
from support import dense_confounding, simulate_instrument

import torchcal as tc
from torchcal.inference import Functional, Sample, calibrate, debias, regress

COMPARED_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


def full_data():
    """All the rows, sorted so that the first 150 rows have one arm of `arm`, one level of `z`, and no site "c"."""
    data = simulate_instrument(n=900).assign(site=list("abc") * 300, fold=np.arange(900) % 5, w=[1, 2] * 450)
    data = data.assign(
        arm=(data["t"] + data["z"]).map({0: "none", 1: "one", 2: "both"}), x3=data["x3"].where(data["x3"] < 2)
    )
    return data.iloc[np.argsort((data["arm"] != "none") | (data["site"] == "c"), kind="stable")]


def sparse_analyses(data, options):
    """Fit on enough rare codes to stay sparse. Some are absent from a shard, and one is common in one shard only."""
    codes = np.random.default_rng(0).random((900, 700))[data.index] < np.geomspace(0.2, 0.002, 700)
    codes[:, 0] |= (data["arm"] == "none") & (data["x1"] > -1)
    frame = pd.DataFrame(codes, data.index).add_prefix("code").astype(pd.SparseDtype(bool))
    options = options | {"outcome": data["y"] + codes[:, 1], "treatment": "t"}
    options["penalty"] = tc.CrossValidation(folds="fold", n_lambdas=3, min_ratio=0.4)
    matrix = scipy.sparse.csr_array(np.column_stack([data["x1"], codes]))
    fits = {
        "sparse matrix": tc.fit_effects(data, **options | {"covariates": matrix, "missing": "raise"}),
        "sparse columns": tc.fit_effects(data.join(frame), **options | {"covariates": ["x1", "site", *frame]}),
    }
    assert all(fit._study.full_sample.regressors.design.entries_per_row() < 50 for fit in fits.values())
    return {name: fit.ate() for name, fit in fits.items()}


def custom_estimators(data, group):
    """Estimate a slope, and the ratio to a plain mean of a mean whose source rows are not on the first rank."""
    x, cv = data[["x0", "x1", "x2"]].to_numpy(), tc.CrossValidation(folds=data["fold"])
    sample = Sample(x, sample_weights=data["w"], process_group=group)
    treated = calibrate(sample, Functional(data["t"] == 1), link="logit", penalty=cv)
    slope = calibrate(sample, Functional(at=x + np.eye(3)[0]) - Functional(), link="identity", penalty=cv)
    mean, slope = (debias(regress(weights, data["y"], penalty=cv)) for weights in (treated, slope))
    ratio = mean / sample.mean(data["w"])
    return {"custom ratio": ratio, "custom slope": slope, "custom difference": ratio - slope}


def analyses(data, **options):
    options |= {"covariates": ["x0", "x1", "x2", "x3", "site"], "sample_weights": "w", "missing": "indicator"}
    options |= {"penalty": tc.CrossValidation(folds="fold", n_lambdas=6), "tolerance": 1e-11}
    effects = tc.fit_effects(data, outcome="y", treatment="arm", **options)
    propensity = tc.fit_propensity(data, treatment="arm", **options)
    results = {
        "ate": effects.ate(),
        "att": effects.att(),
        "crude": effects.crude(),
        "contrast": effects.means().contrast([1, 1, -2]),
        "reused": tc.fit_effects(
            data.eval("y = y > 0"), outcome="y", treatment="arm", propensity=propensity, **options
        ).ate(),
        "grouped": tc.fit_effects(data, outcome="y", treatment="arm", method="likelihood-grouped", **options).ate(),
        "doubly calibrated": tc.fit_effects(
            data.eval("y = y > 0"), outcome="y", treatment="arm", method="doubly-calibrated", **options
        ).ate(),
        "balancing": tc.fit_effects(data, outcome="y", treatment="t", method="balancing", **options).ate(),
        "late": tc.fit_late(data, outcome="y", treatment="t", instrument="z", uptake_knots=0, **options).late(),
        "mean": tc.fit_mean(data.assign(y=data["y"].where(data["z"] == 1)), outcome="y", **options).mean(),
    }
    with_missing_outcomes = data.assign(y=data["y"].mask((data["site"] == "c") & (data.index % 2 == 0)))
    population = {"missing_outcomes": "weight", "target": "overlap"}
    results["missing outcomes, overlap"] = tc.fit_effects(
        with_missing_outcomes, outcome="y", treatment="arm", **population, **options
    ).ate()
    supplied = {"features": np.cos, "feature_inputs": data[["x0"]], "predictions": {"outcome": np.sin(data["x1"])}}
    results["supplied features"] = tc.fit_effects(
        data, outcome="y", treatment="t", **supplied, **options, search=False
    ).ate()
    results |= sparse_analyses(data, options) | custom_estimators(data, options.get("process_group"))
    figures = {name: result.tidy()[COMPARED_COLUMNS].T.to_numpy().tolist() for name, result in results.items()}
    figures["joint test"] = [[effects.ate().joint_test().p_value ** 0.01], [1]]
    smds = effects.table_one().filter(like="SMD").iloc[2:].astype(float).to_numpy()
    smds = [*smds.ravel(), *effects.balance(versus="arms").tidy()["after"]]
    figures["SMDs"] = [smds, [1] * len(smds)]
    return effects, figures | {"balance": propensity.balance().summary().to_numpy().tolist()}


def term_search_results(rows, **options):
    """Fit with a confounder that is a product, which the first 150 rows alone are too few to detect."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 3))
    risk = x[:, 0] * x[:, 1]
    t = (risk > rng.logistic(size=1500)).astype(int)
    options |= {"covariates": x[rows], "treatment": t[rows], "outcome": (t + risk + rng.normal(size=1500))[rows]}
    plain, fit = (tc.fit_effects(**options, search=search) for search in (None, True))
    ate = fit.ate()
    return {"warnings": plain.warnings, "terms": fit.terms.names, "ate": [float(ate.estimate), float(ate.std_error)]}


def ridge_prediction_results(rows, **options):
    call = {key: values[rows] for key, values in dense_confounding()[0].items()} | options
    plain, folds = tc.fit_effects(**call, penalty=0.1), tc.CrossValidation(folds=np.arange(800)[rows] % 5)
    # Each rank draws its own signs for the penalty groups' score test. With this seed, the ranks select the same
    # groups as one process does.
    fit = tc.fit_effects(**call, among=1, features=torch.nn.Flatten(), penalty=folds, seed=1)
    att = fit.att(sample=True)
    return {"warnings": plain.warnings, "terms": fit.terms.names, "att": [float(att.estimate), float(att.std_error)]}


def error_of(call):
    try:
        call()
    except tc.TorchcalError as error:
        return f"{type(error).__name__}: {error}"
    return None


def all_reduce_bytes(shard, group):
    """The bytes that each step of a three-arm calibration hands to all_reduce."""
    x, arm = torch.tensor(shard[["x0", "x1", "x2"]].to_numpy()), torch.tensor((shard["t"] + shard["z"]).to_numpy())
    objective = tc.optim.Objective(
        tc.nn.CalibrationLoss(1, 3), x, arm, folds=torch.tensor(shard["fold"].to_numpy()), process_group=group
    )
    optimizer = tc.optim.FisherScoring(tc.nn.LinearModel(3, 2, batch=6).parameters(), tc.optim.GroupLasso(1e-4))
    optimizer.step(objective)
    sent, all_reduce = [], dist.all_reduce
    dist.all_reduce = lambda tensor, *args, **kwargs: (sent.append(tensor.nbytes), all_reduce(tensor, *args, **kwargs))
    optimizer.step(objective)
    optimizer._solver.workspace.curvature = None
    optimizer.step(objective)
    dist.all_reduce = all_reduce
    return sent


def main(folder):
    warnings.simplefilter("ignore", tc.TorchcalWarning)
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    rank, group = dist.get_rank(), dist.group.WORLD
    shard = full_data().iloc[150:] if rank else full_data().iloc[:150]
    effects, figures = analyses(shard, process_group=group)
    if rank == 0:  # Reading a result must not wait for the other rank.
        figures["summary"] = repr(effects) + repr(effects.means("one", estimator="ipw"))
        figures["summary"] += repr(effects.means()[1] / effects.means()[0])

    def fit(data=shard, **options):
        return tc.fit_effects(
            data, **{"outcome": "y", "treatment": "arm", "covariates": ["x0"], "process_group": group} | options
        )

    def late(**options):
        return tc.fit_late(
            shard, outcome="y", treatment="t", instrument="z", covariates=["x0"], process_group=group, **options
        )

    def with_column(values):
        return fit(shard.assign(extra=values), covariates=["x0", "extra"], penalty=1e3)

    figures["search"] = term_search_results(slice(150, None) if rank else slice(150), process_group=group)
    figures["ridge"] = ridge_prediction_results(slice(150, None) if rank else slice(150), process_group=group)
    figures["assigned folds"] = fit().ate().estimate.tolist()
    # These columns are valid in the whole sample, but would be rejected in the first rank's rows alone.
    rows = np.arange(len(shard))
    valid_overall = shard.assign(arm=rows % 2 * rank, y=rows % 3 * rank, count=rows % 150)
    figures["valid overall"] = error_of(lambda: fit(valid_overall, covariates=["x0", "count"]))
    # Each rank's feature map keeps one product, and the products' column numbers have the same sum.
    columns = torch.eye(4)[[1, 2] if rank else [0, 3]].sum(0, keepdim=True)
    products = {"features": tc.nn.Interactions().fit(columns), "covariates": ["x0", "x1", "x2", "w"]}
    counter = np.r_[np.arange(0, 900, 6), np.setdiff1d(np.arange(900), np.arange(0, 900, 6))]
    custom_weights = calibrate(Sample(shard[["x0"]], process_group=group), Functional(shard["t"] == 1))
    figures["traffic"] = all_reduce_bytes(shard, group)
    figures["errors"] = {
        "nan": error_of(lambda: fit(shard.assign(x0=np.nan) if rank else shard)),
        "matrix": error_of(lambda: fit(covariates=np.full((len(shard), 1), 1.0 if rank else np.inf))),
        "response": error_of(lambda: regress(custom_weights, shard["y"] * (np.nan if rank else 1))),
        "mass": error_of(lambda: calibrate(custom_weights._sample, Functional(mass=np.ones(750)))),
        "column": error_of(lambda: fit(shard if rank else shard.drop(columns="y"))),
        "columns": error_of(lambda: fit(covariates=[f"x{rank}"])),
        "options": error_of(lambda: fit(penalty=0.1 * rank)),
        "terms": error_of(lambda: fit(**products)),
        "outcomes": error_of(lambda: fit(outcome="y" if rank else "x1")),
        "forms": error_of(lambda: fit(covariates=["x0"] if rank else shard[["x0"]].to_numpy())),
        "knots": error_of(lambda: late(uptake_knots=0 if rank else None)),
        "one rank's knots": error_of(lambda: late(uptake_knots=3 * rank)),
        "empty": error_of(lambda: fit(shard if rank else shard[:0])),
        "zero weights": error_of(lambda: fit(sample_weights=np.full(len(shard), rank))),
        "counter": error_of(lambda: with_column(counter[150:] if rank else counter[:150])),
        "level types": error_of(lambda: with_column(pd.Categorical(rows % 2 * (1.0 if rank else 1)))),
        "separating column": error_of(lambda: with_column(shard["arm"] + shard["site"])),
        "clusters": error_of(lambda: fit(clusters="fold")),
        "learned": error_of(lambda: fit(features=tc.nn.Learned())),
        "interactions": error_of(lambda: fit(features=tc.nn.Interactions())),
        "formula": error_of(lambda: fit(covariates="x0 + x1")),
        "sensitivity": error_of(lambda: effects.sensitivity(2)),
        "copy": error_of(lambda: pickle.loads(pickle.dumps(effects)).balance("one")),
    }
    file = Path(folder) / f"{rank}.json"
    file.write_text(json.dumps(figures))
    if rank:  # This rank dies in the middle of a fit. Its exit code is 0, so that torchrun leaves the other one alone.
        tc.optim.solver.Solver.step = lambda *_: os._exit(0)
    figures["errors"]["death"] = error_of(fit)
    file.write_text(json.dumps(figures))
    os._exit(0)


if __name__ == "__main__":
    main(sys.argv[1])
