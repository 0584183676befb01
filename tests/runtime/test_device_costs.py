"""A fit's waits, uploads and peak memory, counted on the simulated device."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch
from simulated_device import counting, simulated
from support import assert_same

import torchcal as tc
from torchcal.data.regressors import standardized
from torchcal.runtime import memory
from torchcal.runtime.indexing import index_tensor
from torchcal.runtime.reductions import count_codes
from torchcal.runtime.sums import from_host, on_host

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


@pytest.mark.parametrize(("search", "max_waits"), [(None, 85), (True, 170)])
def test_a_fit_seldom_waits_for_the_device(search, max_waits):
    data = tc.datasets.model_assisted(800, 200).data
    assert 50 < usage(data=data, outcome="outcome", treatment="treatment", search=search).waits <= max_waits


def usage_with_inputs_on_the_device(n, **options):
    with simulated() as device:
        arguments = {key: torch.from_numpy(values).to(device) for key, values in fit_arguments(n, 30).items()}
        with counting() as used:
            tc.fit_effects(**arguments, **options).ate().tidy()
    return used


@pytest.mark.slow
def test_a_large_fit_seldom_interrupts_the_device_and_moves_few_bytes():
    small, large = map(usage_with_inputs_on_the_device, (25_000, 400_000))
    assert 50 < large.interruptions <= 150 and large.bytes_moved <= 4.5 * small.bytes_moved


@pytest.mark.slow
def test_a_large_search_seldom_interrupts_the_device():
    assert 150 < usage_with_inputs_on_the_device(100_000, search=True).interruptions <= 400


@pytest.mark.parametrize("n", [1_000, 60_000])
def test_a_step_makes_a_few_small_transfers_for_any_number_of_rows(n):
    arguments = fit_arguments(n, 8)
    optimizer = tc.optim.FisherScoring(tc.nn.LinearModel(8, batch=6).parameters(), tc.optim.Lasso(0.01))
    with simulated() as device:
        x, arm = (torch.from_numpy(arguments[key]).to(device) for key in ("covariates", "treatment"))
        objective = tc.optim.Objective(tc.nn.CalibrationLoss(1), x, arm, folds=torch.arange(n, device=device) % 5)
        status = optimizer.step(objective).status
        assert status == "running"
        while status == "running":
            with counting() as used:
                status = optimizer.step(objective).status
            assert 1 <= used.waits <= 2 and max(used.downloads + used.uploads) <= 8 * 6 * 9 * 9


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


@pytest.mark.parametrize(("n", "p", "density", "block"), [(1_500, 600, 0.3, 24), (30_000, 300, 0.25, 19)])
@pytest.mark.slow
def test_the_memory_check_counts_a_sparse_design(n, p, density, block, monkeypatch):
    required, arguments = [], fit_arguments(n, p)
    x = scipy.sparse.csr_array(scipy.stats.norm.cdf(arguments["covariates"]) < density, dtype=float)
    monkeypatch.setattr("torchcal.design.blocks._ACCELERATOR_BLOCK_ENTRIES", 1 << block)
    monkeypatch.setattr(standardized, "require_memory", lambda size, *_: required.append(size))
    short = tc.CrossValidation(n_lambdas=2, min_ratio=0.8)
    peak = usage(**arguments | {"covariates": x}, penalty=short, search=False).peak
    assert required == [pytest.approx(peak, rel=0.2)]


@pytest.mark.parametrize("has_room", [True, False])
def test_columns_of_a_memory_map_are_cached_only_if_they_fit(has_room, tmp_path, monkeypatch):
    arguments = fit_arguments(2_000, 100)
    np.save(tmp_path / "x.npy", x := arguments["covariates"])
    arguments["covariates"] = np.load(tmp_path / "x.npy", mmap_mode="r")
    expected, cached = tc.fit_effects(**arguments, **ONE_PENALTY).ate(), set()
    sum_rows = tc.optim.Objective._sum_rows

    def recording(objective, *args, **kwargs):
        cached.add(objective._blocks.has_active_blocks)
        return sum_rows(objective, *args, **kwargs)

    monkeypatch.setattr(tc.optim.Objective, "_sum_rows", recording)
    monkeypatch.setattr(memory, "_MAX_UNCHECKED_BYTES", 0)
    monkeypatch.setattr(memory, "available_memory", lambda device: 10 * x.nbytes if has_room else 0)
    assert_same(tc.fit_effects(**arguments, **ONE_PENALTY).ate(), expected, 1e-6)
    assert cached == {has_room}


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


def test_arrays_of_any_type_and_shape_are_uploaded_at_once():
    arrays = np.arange(3.0), np.array([[2**53 + 1], [-1]]), np.zeros((0, 2)), np.arange(6.0).reshape(2, 3).T
    with simulated() as device, counting() as used:
        found = [x.cpu() for x in from_host(torch.zeros(1, device=device), *arrays)]
    assert len(used.uploads) == 1 and [x.dtype for x in found[:2]] == [torch.float32, torch.int64]
    assert all(np.array_equal(x.numpy(), array) for x, array in zip(found, arrays, strict=True))


@pytest.mark.parametrize(
    ("positions", "uploaded_bytes"),
    [([], 0), ([7], 0), ([2, 5, 8, 11], 0), ([0, 1, 3, 3], 4), ([1, 0], 2), ([-1, 0, 200], 6), ([0, 1, 2**31], 24)],
)
def test_positions_are_uploaded_only_if_they_are_uneven_and_in_few_bytes(positions, uploaded_bytes):
    with simulated() as device, counting() as used:
        found = index_tensor(positions, device)
    assert (
        sum(used.uploads) == uploaded_bytes
        and found.dtype == torch.int64
        and found.values_on_host.tolist() == positions
    )
