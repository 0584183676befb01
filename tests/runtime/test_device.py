"""Every fit function on a simulated accelerator, and on the real one that `pytest --device` names."""

from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse
import torch
from simulated_device import simulated
from support import PANEL, TIMES, covariates, simulate_instrument, simulate_panel, simulate_times

import torchcal as tc
from torchcal.inference import Functional, Sample, calibrate, debias, regress
from torchcal.runtime.sums import accurate_dtype

DATA = simulate_instrument(n=240, p=3).assign(site=list("ab") * 120, w=[1.0, 2.0, 3.0] * 80, g=np.arange(240) // 2)
SHORT = tc.CrossValidation(folds=2, n_lambdas=3, min_ratio=0.2)
FRAME = {"covariates": ["x0", "x1", "site"], "sample_weights": "w", "clusters": "g"}
ROLES = {"outcome": "y", "treatment": "t"}


def effects(device, folder):
    fit = tc.fit_effects(DATA, **ROLES, **FRAME, penalty=SHORT, device=device)
    assert fit.ate().influence.device == next(iter(fit.models.values())).coef.device == device
    bounds = fit.sensitivity(1.5)
    for plot in (fit.plot_weights, fit.plot_overlap, fit.plot_cv, fit.plot_path, fit.balance().plot, bounds.plot):
        plot()
    fit.ate().plot(), fit.ate().plot_influence(), plt.close("all"), repr(fit)
    fit.save(folder / "fit")
    loaded = tc.load(folder / "fit", device=device)
    assert loaded.ate().estimate.device == device
    tables = [fit.means().tidy(joint=True), loaded.att().tidy(), tc.load(folder / "fit").ate().tidy(), fit.weights()]
    return [*tables, loaded.balance(among=1).tidy(), bounds.ate().drop(columns="term")]


def three_arms_from_tensors(device, folder):
    x, y, t, z = (torch.tensor(np.float32(v), device=device) for v in (covariates(DATA), DATA.y, DATA.t, DATA.z))
    options = {"penalty": 0.05, "features": tc.nn.Interactions(), "method": "likelihood", "refit": True}
    fit = tc.fit_effects(outcome=y > 0, treatment=(t + z).long(), covariates=x, **options)
    return [fit.means().odds_ratio().tidy()]


def late(device, folder):
    fit = tc.fit_late(DATA, **ROLES, **FRAME, instrument="z", uptake_knots=1, penalty=0.1, device=device)
    repr(fit.robust_confint())
    return [fit.late().tidy()]


def mean(device, folder):
    fit = tc.fit_mean(DATA.assign(y=DATA.y.where(DATA.t == 1)), outcome="y", **FRAME, penalty=0.2, device=device)
    return [fit.mean().tidy(), fit.path().iloc[:, :2]]


def propensity(device, folder):
    fit = tc.fit_propensity(DATA, treatment="t", covariates="x0 * site", among=1, penalty=0.05, device=device)
    given = tc.fit_effects(DATA, **ROLES, covariates="x0 * site", among=1, propensity=fit, penalty=0.1, device=device)
    return [fit.predict(DATA.head()), given.att().tidy()]


def subgroups(device, folder):
    fit = tc.fit_subgroups(DATA, by="site", **ROLES, covariates=["x0"], clusters="g", penalty=0, device=device)
    return [fit.differences().tidy()]


def learned(device, folder):
    options = {"features": tc.nn.Learned(folds=2, epochs=1), "penalty": 0.5, "device": device, **FRAME}
    tc.fit_propensity(DATA, treatment="t", **options).save(folder / "fit")
    return [tc.fit_effects(DATA, **ROLES, **options).ate().tidy(), tc.load(folder / "fit", device=device).predict(DATA)]


def supplied_features(device, folder):
    """Supply predictions, and features from a module on a dataset of bytes or from a function of text on the host."""
    images = torch.from_numpy(np.random.default_rng(0).integers(256, size=(240, 2, 2), dtype=np.uint8))
    data = DATA.assign(e=1 / (1 + np.exp(-DATA.x2)), note=[f"row {row}" for row in range(240)])
    options = {"penalty": 0.2, "device": device, "predictions": {"outcome": "x2", "propensity": "e"}, **ROLES, **FRAME}
    feature_maps = [
        (torch.nn.AdaptiveAvgPool1d(1), torch.utils.data.TensorDataset(images)),
        (torch.nn.AdaptiveAvgPool1d(1), images),
        (lambda texts: np.cos([int(text[4:]) for text in texts]), data["note"]),
    ]
    tables = []
    for features, inputs in feature_maps:
        fit = tc.fit_effects(data, **options, features=features, feature_inputs=inputs)
        predicted = fit.predict(data, feature_inputs=inputs, as_tensor=True)
        assert predicted.device == fit.weights(as_tensor=True).device == device
        tables += [fit.ate().tidy(), fit.predict(data, feature_inputs=inputs)]
    return tables


def term_search(device, folder):
    """Each fit function finds a step that the outcome and the treatment have, and the saved fit keeps the step."""
    step = DATA.x0 > 0.5
    # On a coarse scale the step's location is clear. Among near ties, float32 may choose a different location.
    data = DATA.assign(x0=np.ceil(2 * DATA.x0) / 2, y=DATA.y + 8 * step, s=step ^ (DATA.index % 8 == 0))
    options = {"covariates": ["x0", "x1"], "search": True, "penalty": 0.2, "device": device}

    def save_and_load(fit):
        fit.save(folder / "fit")
        loaded = tc.load(folder / "fit", device=device)
        assert all(len(one.terms.names) > 2 for one in getattr(loaded, "fits", {0: loaded}).values())
        return loaded

    effects = save_and_load(tc.fit_effects(data, **ROLES, **options | FRAME))
    assert any(name.startswith(("x0 >", "x0 <")) for name in effects.terms.names)
    misfit = tc.fit_effects(data, **ROLES, **options | {"search": False}).misfit()
    return [
        effects.ate().tidy(),
        save_and_load(tc.fit_late(data, **ROLES, instrument="z", **options)).late().tidy(),
        save_and_load(tc.fit_mean(data.assign(y=data.y.where(data.t == 1)), outcome="y", **options)).mean().tidy(),
        save_and_load(tc.fit_propensity(data, treatment="s", **options)).predict(data.head()),
        save_and_load(tc.fit_subgroups(data, by="site", **ROLES, **options)).differences().tidy(),
        misfit["imbalance"].abs(),  # A step and its complement tie, and differ in this sign alone.
        misfit["shift"],
    ]


def ridge_prediction(device, folder):
    """Fit an outcome with a linear and a nonlinear term in every column."""
    x = np.random.default_rng(1).normal(size=(240, 24))
    y = DATA.t + (x + 0.5 * x**2).sum(1) / 3 + DATA.x2
    options = {"covariates": x, "features": torch.nn.Flatten(), "clusters": DATA.g, "penalty": SHORT, "device": device}
    tc.fit_effects(outcome=y, treatment=DATA.t, among=1, **options).save(folder / "fit")
    fit = tc.load(folder / "fit", device=device)
    assert "outcome curve" in fit.terms.names
    misfit = tc.fit_effects(outcome=y, treatment=x.sum(1) + 8 * DATA.x1 > 0, **options, search=False).misfit()
    return [fit.att().tidy(), fit.att(sample=True).tidy(), misfit["shift"].sum()]


def sparse(device, folder):
    codes = scipy.sparse.csr_matrix(np.random.default_rng(0).random((240, 80)) < 0.02, dtype=np.float64)
    with mock.patch("torchcal.data.regressors.nonzeros.MIN_SPARSE_ENTRIES", 0):
        fit = tc.fit_effects(outcome=DATA.y, treatment=DATA.t, covariates=codes, penalty=SHORT, device=device)
    fit.save(folder / "fit")
    assert "sparse design" in [record["kind"] for record in torch.load(folder / "fit")["records"]]
    return [fit.ate().tidy(), tc.load(folder / "fit", device=device).balance(among=1).tidy()]


def populations(device, folder):
    options = {**ROLES, **FRAME, "penalty": 0.1, "device": device}
    missing_outcomes = tc.fit_effects(
        DATA.assign(y=DATA.y.where(DATA.index % 7 > 0)), missing_outcomes="weight", **options
    )
    target, overlap = (tc.fit_effects(DATA, target=target, **options) for target in (DATA.tail(90), "overlap"))
    projection = overlap.projection("site + x0", DATA)
    projection.plot(), plt.close("all"), repr(projection)
    estimates = [missing_outcomes.ate(), target.ate(), overlap.ate(), projection.predict(DATA.head(2))]
    pooled = tc.pool([missing_outcomes.ate(), missing_outcomes.ate(estimator="ipw")]).tidy()[["estimate", "std_error"]]
    return [*(e.tidy() for e in estimates), target.population(), pooled]


def sharp_bounds(device, folder):
    fit = tc.fit_effects(DATA.assign(y=DATA.y > 0), **ROLES, **FRAME, penalty=0.1, device=device)
    return [fit.sensitivity(1.5, sharp=True).ate().drop(columns="term")]


def other_methods(device, folder):
    options = {**ROLES, **FRAME, "penalty": 0.02, "device": device}
    doubly = tc.fit_effects(DATA.assign(y=DATA.y > 0), **options, method="doubly-calibrated")
    balancing = tc.fit_effects(DATA, **options, method="balancing")
    doubly.plot_estimate_path(), plt.close("all")
    unequal, rosenbaum = balancing.sensitivity(2, lower=0.8), balancing.sensitivity(2, model="rosenbaum")
    bounds = [table.drop(columns="term") for table in (unequal.ate(), unequal.ate(estimator="ipw"), rosenbaum.ate())]
    worst_case = unequal.worst_case_weights().mul(DATA.y, axis=0).mean()
    return [doubly.ate().tidy(), doubly.balance().tidy(), balancing.ate().tidy(), *bounds, worst_case]


def survival(device, folder):
    data = simulate_times(240).join(DATA[["site", "w", "g"]])
    call = TIMES | FRAME | {"status": "cause", "event": 1, "penalty": {"hazard": SHORT, "outcome": 0.05}}
    tc.fit_survival(data, **call, propensity=0.5, device=device).save(folder / "fit")
    fit = tc.load(folder / "fit", device=device)
    assert fit.ate().influence.device == fit.models["event[0]"].coef.device == device
    fit.plot(), plt.close("all"), repr(fit)
    return [fit.ate().tidy(), fit.restricted_mean().tidy(), fit.curves(), fit.at_risk()]


def panel(device, folder):
    fit = tc.fit_did(simulate_panel(120), **PANEL, covariates=["x0", "x1"], penalty=SHORT, device=device)
    return [fit.att("event").tidy()]


def custom_estimators(device, folder):
    """Build estimators with torchcal.inference, on dense and on sparse tensors. The vectors stay on the host."""
    dense = torch.tensor(np.float32(covariates(DATA) * (covariates(DATA) > 0.6)), device=device)
    tables = []
    for form in (torch.clone, torch.Tensor.to_sparse) if device.type in ("cpu", "cuda") else (torch.clone,):
        with mock.patch("torchcal.data.regressors.nonzeros.MIN_SPARSE_ENTRIES", 0):
            sample = Sample(form(dense), sample_weights=DATA.w, clusters=DATA.g)
        weights = calibrate(sample, Functional(DATA.t == 1), link="logit", penalty=SHORT)
        regression = regress(weights, DATA.y > 0, family="binomial", penalty=SHORT)
        scaling = calibrate(sample, Functional(at=form(2 * dense)) - Functional(), link="identity", penalty=0.05)
        found = tc.stack([1 - debias(regression) / sample.mean(DATA.w), debias(regress(scaling, DATA.y))])
        assert found.scores.device == weights.values.device == regression.model.coef.device == device
        tables.append(np.r_[found.tidy(adjust="holm").stack(), regression.predict(dense[:3]).cpu()])
    np.testing.assert_allclose(tables[0], tables[-1], atol=1e-6)
    return tables[:1]


ANALYSES = [effects, three_arms_from_tensors, late, mean, propensity, subgroups, learned, supplied_features]
ANALYSES += [term_search, ridge_prediction, sparse, populations, sharp_bounds, survival, panel, custom_estimators]
ANALYSES += [other_methods]


def flat_results(analysis, device, folder):
    return np.concatenate([np.ravel(table) for table in analysis(device, folder)])


@pytest.mark.parametrize(
    ("float64", "tolerance"),
    [(False, 2e-3), (True, 1e-5)],
    ids=["float32", "float64"],
)
@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.slow
def test_a_device_gives_the_results_of_the_cpu(analysis, float64, tolerance, tmp_path):
    expected = flat_results(analysis, torch.device("cpu"), tmp_path)
    with simulated(tf32=True, deterministic=True, float64=float64) as device:
        found = flat_results(analysis, device, tmp_path)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_real_device_gives_the_results_of_the_cpu(analysis, on_device, tmp_path):
    expected = flat_results(analysis, torch.device("cpu"), tmp_path)
    with on_device() as device:
        found = flat_results(analysis, device, tmp_path)
    tolerance = 1e-5 if accurate_dtype(device) == torch.float64 else 2e-3
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def test_a_forgotten_move_to_the_device_fails(monkeypatch, tmp_path):
    monkeypatch.setattr("torchcal.optim.path.index_tensor", lambda positions, device: torch.from_numpy(positions))
    effects(torch.device("cpu"), tmp_path)
    with simulated() as device, pytest.raises(RuntimeError, match="same device"):
        effects(device, tmp_path)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda x: x + torch.ones(4), "same device"),
        (lambda x: torch.ones(4)[x.long()], "same device"),
        (lambda x: torch.cat([x, torch.ones(1)]), "same device"),
        (lambda x: x.numpy(), "to numpy"),
        (np.asarray, "to numpy"),
        (lambda x: x.long() @ x.long(), "not implemented"),
        (lambda x: x.double(), "no float64"),
        (lambda x: x.median(0), "deterministic"),
        (lambda x: x.cumsum(0), "deterministic"),
        (lambda x: x.long().bincount(x), "deterministic"),
        (lambda x: x.clone().random_(generator=torch.Generator()), "device type for generator"),
        (lambda x: torch.nn.functional.pad(x.repeat(20_000), (0, 1)), "MPS may pad"),
        (lambda x: x.long().scatter_reduce(0, x.long(), x.long(), "amin"), "no scatter_reduce"),
        (lambda x: torch.nn.RNN(4, 2).to(x.device).eval()(x[None])[0].sum().backward(), "in training mode"),
    ],
)
def test_the_device_rejects_what_a_gpu_would(mistake, message):
    mistake(torch.ones(4))
    with simulated(deterministic=True, float64=False) as device:
        x = torch.ones(4, device=device)
        assert (x * torch.tensor(2.0))[torch.arange(2)].long().cumsum(0).tolist() == [2, 4]
        with pytest.raises((RuntimeError, TypeError), match=message):
            mistake(x)


@pytest.mark.parametrize(("tf32", "product"), [(False, 1 + 2**-12), (True, 1)])
def test_the_device_rounds_as_tf32_does(tf32, product):
    with simulated(tf32=tf32) as device:
        assert (torch.full((2, 2), 1 + 2**-12, device=device) @ torch.eye(2, device=device))[0, 0].item() == product


def test_a_long_float32_product_drifts_on_the_device():
    terms = torch.full((1_000_000,), 0.1)
    with simulated() as device:
        total = float(terms.to(device) @ torch.ones(len(terms), device=device))
    assert 1e-5 < abs(total / 100_000 - 1) < 1e-2


@pytest.mark.parametrize("deterministic", [False, True])
def test_index_add_repeats_exactly_only_in_deterministic_mode(deterministic):
    terms, index = torch.from_numpy(np.random.default_rng(0).normal(size=1_000)), torch.zeros(1_000).long()
    with simulated(deterministic=deterministic) as device:
        totals = {float(terms.new_zeros(1).to(device).index_add_(0, index.to(device), terms.to(device))) for _ in "ab"}
    assert len(totals) == (1 if deterministic else 2)
