"""Row blocks, float32, memory-mapped input, devices and interruption."""

import _thread
import signal
import threading

import numpy as np
import pytest
import torch
from support import assert_same, covariates, simulate, simulate_instrument

import torchcal as tc
from torchcal.design.base import StreamedDesign
from torchcal.optim.solver import Solver

ROLES = {"outcome": "y", "treatment": "t"}


def all_results(device="cpu", **options):
    """Return the results of each fit function and of the fits' methods, as one vector."""
    data = simulate_instrument()
    x = torch.tensor(covariates(data), device=device)
    y, t, z = (torch.tensor(data[name].to_numpy(), device=device) for name in "ytz")
    options = {"covariates": x, "sample_weights": 1 + z, "clusters": np.arange(800) // 2} | options
    effects, propensity = (
        tc.fit_effects(outcome=y > 0, treatment=t + z, **options),
        tc.fit_propensity(treatment=t, **options),
    )
    late = tc.fit_late(outcome=y, treatment=t, instrument=z, uptake_knots=1, **options)
    mean = tc.fit_mean(outcome=y.where(t == 1, torch.nan), **options)
    assert effects.ate().influence.device.type == next(iter(effects.models.values())).coef.device.type == device
    tables = [
        effects.means().odds_ratio().tidy(joint=True),
        late.late().tidy(),
        propensity.predict(x[:5]),
        effects.weights(),
    ]
    return np.concatenate([np.ravel(table) for table in [*tables, mean.sensitivity(1.5).mean().drop(columns="term")]])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"features": tc.nn.Interactions(), "penalty": 0.02},
        {"features": tc.nn.Learned(folds=2, epochs=2), "penalty": 0.3},
    ],
)
@pytest.mark.slow
def test_no_tensor_is_made_without_its_device_or_dtype(options):
    expected = all_results(**options)
    torch.set_default_device("meta")
    torch.set_default_dtype(torch.float64)
    try:
        np.testing.assert_allclose(all_results(**options), expected, rtol=1e-9)
    finally:
        torch.set_default_device(None)
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("options", [{}, {"penalty": 0.02, "dtype": torch.float32}])
def test_tensors_on_a_real_device_give_the_results_of_the_cpu(options, on_device):
    expected = all_results(**options)
    with on_device() as device:
        np.testing.assert_allclose(all_results(device.type, **options), expected, rtol=1e-3, atol=1e-4)


def test_a_device_without_float64(monkeypatch):
    assert tc.runtime.sums.accurate_dtype(torch.device("mps")) == torch.float32
    expected = all_results(penalty=0.02)
    for module in ("design.base", "data.regressors.standardized", "data.regressors.feature_maps", "study.prepare"):
        monkeypatch.setattr(f"torchcal.{module}.accurate_dtype", lambda device: torch.float32)
    np.testing.assert_allclose(all_results(penalty=0.02), expected, rtol=2e-3, atol=1e-4)


def test_small_blocks_give_the_same_answer(monkeypatch):
    expected = all_results()
    monkeypatch.setattr("torchcal.design.blocks._CPU_BLOCK_ENTRIES", 1)
    monkeypatch.setattr("torchcal.optim.block_cache._MAX_COPY_ENTRIES", 0)
    np.testing.assert_allclose(all_results(), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("penalty", [None, 0])
def test_float32_halves_the_storage_and_gives_the_same_answer(penalty):
    data = simulate(n=20_000, p=10, arms=3).eval("x0 = 60 * x0 + 1.7e9").eval("y = y + 1e6")
    single, double = (
        tc.fit_effects(data, **ROLES, penalty=penalty, dtype=dtype) for dtype in (torch.float32, torch.float64)
    )
    assert single._study.full_sample.regressors.design.to_dense().dtype == torch.float32
    assert_same(single.means(), double.means(), 0.02)


def test_a_memory_mapped_array_is_read_in_blocks(tmp_path, monkeypatch):
    class Watched(np.memmap):
        def __getitem__(self, rows):
            block = super().__getitem__(rows)
            sizes.append(len(block))
            return block

    data, sizes = simulate(n=2_000, p=20), []
    np.save(tmp_path / "x.npy", covariates(data))
    monkeypatch.setattr("torchcal.design.blocks._CPU_BLOCK_ENTRIES", 1)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r").view(Watched)
    fit = tc.fit_effects(outcome=data["y"], treatment=data["t"], covariates=mapped)
    assert isinstance(fit._study.full_sample.regressors.design, StreamedDesign) and max(sizes) <= 256
    assert_same(fit.ate(), tc.fit_effects(data, **ROLES).ate())
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(tc.load(tmp_path / "fit").balance(1).tidy(), fit.balance(1).tidy(), atol=1e-12)


def test_an_interrupt_stops_a_fit_at_its_next_step(monkeypatch, request):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores SIGINT.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    steps, minimize_model = [], Solver._minimize_model

    def counted(*arguments):
        steps.append(None)
        if len(steps) == 5:
            thread = threading.Thread(target=_thread.interrupt_main)
            thread.start()
            thread.join()
        return minimize_model(*arguments)

    monkeypatch.setattr(Solver, "_minimize_model", counted)
    with pytest.raises(KeyboardInterrupt):
        tc.fit_effects(simulate(), **ROLES)
    assert len(steps) == 5 and torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
