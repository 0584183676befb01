"""Every fit function on a simulated foreign device."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from simulated_device import simulated
from support import covariates, simulate_instrument

import torchcal as tc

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


def search(device, folder):
    data = DATA.assign(y=DATA.y + 4 * (DATA.x0 > 0.5))
    tc.fit_effects(data, **ROLES, **FRAME, search=True, penalty=0.1, device=device).save(folder / "fit")
    fit = tc.load(folder / "fit", device=device)
    assert any(name.startswith(("x0 >", "x0 <")) for name in fit.terms.names)
    return [fit.ate().tidy()]


ANALYSES = [search, effects, three_arms_from_tensors, late, mean, propensity, subgroups, learned]


def figures(analysis, device, folder):
    return np.concatenate([np.ravel(table) for table in analysis(device, folder)])


@pytest.mark.parametrize("float64", [True, False], ids=["like CUDA", "like MPS"])
@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_device_gives_the_results_of_the_cpu(analysis, float64, tmp_path):
    expected = figures(analysis, torch.device("cpu"), tmp_path)
    with simulated(tf32=True, deterministic=True, float64=float64) as device:
        found = figures(analysis, device, tmp_path)
    within = 1e-5 if float64 else 2e-3
    np.testing.assert_allclose(found, expected, rtol=within, atol=within)


def test_a_forgotten_move_to_the_device_fails(monkeypatch, tmp_path):
    monkeypatch.setattr(tc.optim.design.Design, "index", lambda self, columns: torch.from_numpy(columns))
    mean(torch.device("cpu"), tmp_path)
    with simulated() as device, pytest.raises(RuntimeError, match="same device"):
        mean(device, tmp_path)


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
    ],
)
def test_the_device_refuses_what_a_gpu_would(mistake, message):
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
