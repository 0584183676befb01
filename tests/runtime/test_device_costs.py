"""A fit's waits, uploads and peak memory, counted on the simulated device."""

import numpy as np
import pytest
import torch
from simulated_device import counting, simulated

import torchcal as tc
from torchcal.data.regressors import standardized
from torchcal.runtime.reductions import count_codes
from torchcal.runtime.sums import on_host

ONE_PENALTY = {"penalty": 0.1, "search": False}


def fit_arguments(n, p, arms=2):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, p))
    arm = (x[:, :1] * np.linspace(0, 0.7, arms) + rng.gumbel(size=(n, arms))).argmax(1)
    return {"covariates": x, "treatment": arm, "outcome": arm + x[:, :4].sum(1) + rng.normal(size=n)}


def usage(**arguments):
    with simulated() as device, counting() as used:
        tc.fit_effects(**arguments, device=device).ate().tidy()
    return used


@pytest.mark.parametrize(("search", "max_waits"), [(None, 120), (True, 200)])
def test_a_fit_seldom_waits_for_the_device(search, max_waits):
    data = tc.datasets.model_assisted(800, 200).data
    assert 50 < usage(data=data, outcome="outcome", treatment="treatment", search=search).waits <= max_waits


@pytest.mark.parametrize("form", [np.asarray, torch.from_numpy])
def test_covariates_are_uploaded_in_blocks_without_conversion(form, monkeypatch):
    """The covariates are float32, so a block that the host had widened or standardized would be twice the size."""
    monkeypatch.setattr("torchcal.design.blocks._ACCELERATOR_BLOCK_ENTRIES", 4 * 500 * 100)
    arguments = fit_arguments(2_000, 100)
    x = arguments["covariates"].astype(np.float32)
    uploads = usage(**arguments | {"covariates": form(x)}, **ONE_PENALTY).uploads
    assert [size for size in uploads if size > x.nbytes / 10] == [x.nbytes / 4] * 4


@pytest.mark.parametrize("fits", [True, False])
def test_a_memory_map_is_uploaded_once_if_it_fits(fits, tmp_path, monkeypatch):
    arguments = fit_arguments(2_000, 100)
    np.save(tmp_path / "x.npy", x := arguments["covariates"])
    monkeypatch.setattr(standardized, "available_memory", lambda device: x.nbytes * (10 if fits else 1))
    used = usage(**arguments | {"covariates": np.load(tmp_path / "x.npy", mmap_mode="r")}, **ONE_PENALTY)
    times_uploaded = sum(used.uploads) / x.nbytes
    if fits:
        assert 1 < times_uploaded < 1.2
    else:
        assert times_uploaded > 5


@pytest.mark.parametrize(
    ("n", "p", "arms", "dtype"),
    [(30_000, 100, 2, torch.float64), (20_000, 60, 3, torch.float32), (40_000, 10, 2, None)],
)
@pytest.mark.slow
def test_the_memory_check_is_within_a_fifth_of_the_peak(n, p, arms, dtype, monkeypatch):
    required = []
    monkeypatch.setattr("torchcal.design.blocks._ACCELERATOR_BLOCK_ENTRIES", 1 << 20)
    monkeypatch.setattr(standardized, "require_memory", lambda size, *_: required.append(size))
    peak = usage(**fit_arguments(n, p, arms), dtype=dtype, penalty=tc.CrossValidation(n_lambdas=5)).peak
    assert required == [pytest.approx(peak, rel=0.2)]


@pytest.mark.parametrize(
    ("operation", "waits"),
    [
        (lambda x: (x * 2).sum(), 0),
        (lambda x: count_codes(x.long(), 2), 0),
        (lambda x: float(x.sum()), 1),
        (lambda x: x.cpu(), 1),
        (lambda x: x.nonzero(), 1),
        (lambda x: x[x > 0], 1),
        (lambda x: x.long().bincount(), 1),
    ],
)
def test_what_counts_as_a_wait(operation, waits):
    with simulated() as device, counting() as used:
        operation(torch.ones(4, device=device))
    assert used.waits == waits


def test_tensors_of_any_type_and_shape_are_downloaded_in_one_wait():
    table = torch.arange(6.0).view(2, 3)
    tensors = torch.tensor([True, False, True]), table.T, table[:1, 1], torch.tensor(2**53 + 1), table[:0].double()
    with simulated() as device, counting() as used:
        found = on_host(*(x.to(device) for x in tensors))
    assert used.waits == 1
    torch.testing.assert_close(found, list(tensors), rtol=0, atol=0)
