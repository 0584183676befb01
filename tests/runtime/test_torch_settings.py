"""A fit gives the same answer under torch's global settings, and leaves them as it found them."""

import contextlib
import io
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist
from simulated_device import simulated
from support import covariates, simulate

import torchcal as tc
from torchcal.runtime import precision
from torchcal.runtime.draws import IsolatedRNG
from torchcal.runtime.sums import RowSums

DATA, ROLES = simulate(n=300, p=3), {"outcome": "y", "treatment": "t"}
CPU = torch.device("cpu")


def network():
    return torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Dropout(0.3), torch.nn.Tanh())


def test_autocast_and_determinism_change_nothing():
    module, scores = network(), torch.tensor(covariates(DATA), dtype=torch.float32)

    def results():
        plain = tc.fit_effects(DATA, **ROLES, dtype=torch.float32, penalty=0.02)
        learned = tc.fit_effects(DATA, **ROLES, features=tc.nn.Learned(folds=2, epochs=2), penalty=0.3)
        mapped = tc.fit_propensity(DATA.drop(columns="y"), treatment="t", features=module, penalty=0.05)
        tables = [plain.ate().tidy(), plain.sensitivity(1.5).ate().drop(columns="term"), learned.ate().tidy()]
        tables += [mapped.predict(DATA), tc.Estimates.from_scores(scores).pairwise().tidy()]
        return [np.ravel(table).tolist() for table in tables]

    expected = results()
    with torch.autocast("cpu"):
        assert results() == expected
        with pytest.raises(tc.DataError):
            tc.fit_effects(DATA, **ROLES, penalty=-1)
        assert (scores @ scores.T).dtype == torch.bfloat16
    # Deterministic mode also fills new tensors with NaN, which reveals any read of an uninitialized tensor.
    torch.use_deterministic_algorithms(True)
    try:
        assert results() == expected and torch.are_deterministic_algorithms_enabled()
    finally:
        torch.use_deterministic_algorithms(False)


def test_interactions_are_counted_exactly_under_autocast():
    with torch.autocast("cpu"):
        assert tc.nn.Interactions(min_count=257).fit(torch.ones(257, 2)).names == ["x0", "x1", "x0:x1"]


@pytest.mark.slow
def test_tf32_changes_nothing_unless_the_guard_is_removed(monkeypatch):
    def estimate(tf32):
        with simulated(tf32=tf32, float64=False) as device:
            fit = tc.fit_effects(DATA, **ROLES, penalty=0.1, search=False, device=device)
            return fit.means().contrast([-1.001, 1]).tidy().to_numpy().tolist()

    expected = estimate(False)
    assert estimate(True) == expected
    monkeypatch.setattr(precision, "_FULL_PRECISION_SETTINGS", {"none", "ieee", "tf32"})
    with contextlib.suppress(tc.ConvergenceError, tc.OverlapError):
        assert estimate(True) != expected


def switches():
    """Return each of torch's precision settings, or "mixed" where torch raises because its two interfaces disagree."""
    found = [
        switch.fp32_precision for switch in (torch.backends, torch.backends.cudnn.conv, *precision._PRECISION_SWITCHES)
    ]
    for read in (torch.get_float32_matmul_precision, lambda: torch.backends.cuda.matmul.allow_tf32):
        try:
            found.append(read())
        except RuntimeError:
            found.append("mixed")
    return found


@pytest.fixture
def default_switches():
    before = switches()
    yield before
    torch.set_float32_matmul_precision("highest")
    for switch in (torch.backends, *precision._PRECISION_SWITCHES):
        switch.fp32_precision = "none"
    assert switches() == before


@pytest.mark.parametrize(
    "turn_on",
    [
        lambda: torch.set_float32_matmul_precision("high"),
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    ],
)
def test_full_precision_turns_tf32_off_and_restores_it(turn_on, default_switches):
    turn_on()
    before = switches()
    with pytest.raises(KeyError), precision.full_precision():
        assert switches()[2:] == ["ieee"] * 4 + ["highest", False]
        raise KeyError
    assert switches() == before
    if torch.backends.fp32_precision == "tf32":  # The other settings still inherit from this one.
        torch.backends.fp32_precision = "none"
        assert switches() == default_switches


def test_tf32_stays_off_until_the_last_thread_is_done(default_switches):
    entered, other_left = threading.Event(), threading.Event()

    @precision.in_full_precision
    def slow():
        entered.set()
        assert other_left.wait(60)
        return torch.get_float32_matmul_precision()

    torch.set_float32_matmul_precision("high")
    with ThreadPoolExecutor(1) as pool:
        with precision.full_precision():
            inside = pool.submit(slow)
            assert entered.wait(60)
        other_left.set()
    assert (inside.result(), torch.get_float32_matmul_precision()) == ("highest", "high")


def test_fits_in_threads_agree_with_fits_alone_while_the_caller_draws():
    modules = [None, network(), network()]

    def fit(seed):
        features = tc.nn.Learned(modules[seed], folds=2, epochs=3)
        return tc.fit_effects(DATA, **ROLES, features=features, penalty=0.3, seed=seed).ate().estimate.item()

    alone, draws = [fit(seed) for seed in range(3)], []
    torch.manual_seed(5)
    with ThreadPoolExecutor(3) as pool:
        futures = [pool.submit(fit, seed) for seed in range(3)]
        while not all(future.done() for future in futures):
            draws.append(torch.rand(1).item())
            threading.Event().wait(0.002)
    state = torch.get_rng_state()
    assert [future.result() for future in futures] == alone
    torch.manual_seed(5)
    assert [torch.rand(1).item() for _ in draws] == draws and torch.equal(torch.get_rng_state(), state)


def test_isolated_rng_draws_match_the_seed_and_leave_the_global_state_unchanged():
    def draw():
        x = torch.ones(2, 3, 4)
        values = [torch.rand(2), torch.randn_like(x), torch.randint(9, (3,)), torch.randperm(5), x.bernoulli_(0.5)]
        values += [torch.native_dropout(x, 0.5, True)[0], torch.nn.TransformerEncoderLayer(4, 2, 4)(x)]
        return torch.cat([value.flatten() for value in [*values, torch.nn.LSTM(4, 2, 2, dropout=0.5)(x)[0]]])

    torch.manual_seed(3)
    expected, state = draw(), torch.get_rng_state()
    with IsolatedRNG(3):
        torch.testing.assert_close(draw(), expected)
    assert torch.equal(torch.get_rng_state(), state)


def checkpoint(module):
    stream = io.BytesIO()
    torch.save(module.state_dict(), stream)
    return torch.load(io.BytesIO(stream.getvalue()))


MODULES = {
    "Interactions": lambda: tc.nn.Interactions(min_count=2),
    "LinearSpline": lambda: tc.nn.LinearSpline(2),
    "both": lambda: torch.nn.Sequential(tc.nn.LinearSpline(1), tc.nn.Interactions()),
    "MLP": lambda: tc.nn.MLP(3, (4,)).double(),
    "LinearModel": lambda: tc.nn.LinearModel(3),
    "OutcomeModel": lambda: tc.nn.OutcomeModel(3, family="poisson"),
    "PropensityModel": lambda: tc.nn.PropensityModel(3, 3),
}


@pytest.mark.parametrize("name", MODULES)
def test_a_modules_checkpoint_restores_a_new_one(name):
    x = torch.tensor(covariates(DATA))
    module, restored = MODULES[name](), MODULES[name]()
    for parameter in module.parameters():
        torch.nn.init.normal_(parameter)
    expected = module(x)
    restored.load_state_dict(checkpoint(module))
    assert torch.equal(restored(x[:1]), module(x[:1])) and torch.equal(restored(x), expected)
    assert getattr(restored, "names", None) == getattr(module, "names", None)


def test_terms_and_losses_can_be_restored_from_checkpoints():
    terms, x = tc.fit_effects(DATA.assign(y=DATA.x0.abs()), **ROLES, search=True, penalty=0.1).terms, torch.randn(9, 3)
    restored = type(terms)()
    restored.load_state_dict(checkpoint(terms))
    assert len(terms.names) > 3 and torch.equal(restored(x), terms(x))
    classes = {name: value for name in tc.nn.__all__ if issubclass(value := getattr(tc.nn, name), torch.nn.Module)}
    assert all(name in (*MODULES, "Terms") or issubclass(value, tc.nn.Loss) for name, value in classes.items())
    for loss in (tc.nn.CalibrationLoss(1), tc.nn.CheckLoss(0.3), tc.nn.MultinomialLoss(3), tc.nn.PoissonLoss()):
        assert not any(loss.load_state_dict(checkpoint(loss)))


def test_a_checkpoint_without_names_loads_into_a_fitted_feature_map():
    x = torch.tensor(covariates(DATA))
    module, other = tc.nn.LinearSpline(2).fit(x), tc.nn.LinearSpline(2).fit(x + 1)
    other.load_state_dict(dict(module.named_buffers()))
    assert torch.equal(other(x), module(x))
    with pytest.raises(RuntimeError, match="size mismatch"):
        tc.nn.LinearSpline(2).load_state_dict(dict(module.named_buffers()))


@pytest.mark.parametrize(("backends", "kind"), [("sim:nccl", "sim"), ("cpu:gloo,cuda:gloo", "cpu")])
def test_sums_are_reduced_on_a_device_that_the_backend_supports(backends, kind, monkeypatch):
    def all_reduce(tensor, operation, group):
        assert tensor.device.type == kind and tensor.is_contiguous()
        tensor.mul_(2)

    monkeypatch.setattr(dist, "get_backend_config", lambda group: backends)
    monkeypatch.setattr(dist, "all_reduce", all_reduce)
    monkeypatch.setattr("torchcal.runtime.sums._check_process_group", lambda group: group)
    group = mock.sentinel.group
    with simulated() as device:
        for partial in (torch.ones(2, 3, device=place).T for place in (CPU, device)):
            assert RowSums(group).total(partial).sum() == 12 and partial.sum() == 6
