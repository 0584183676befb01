"""Forks, signal handlers, loops that can't be compiled, and a numpy whose default integer has 32 bits."""

import _thread
import functools
import gc
import json
import multiprocessing
import operator
import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
from support import ROOT, every_loop_on_threads, simulate

import torchcal as tc
from torchcal.design import dense, tiles
from torchcal.runtime import compiling, threads

ROLES = {"outcome": "y", "treatment": "t"}
SHORT = tc.CrossValidation(n_lambdas=3, min_ratio=0.3)


@mock.patch.object(compiling, "_MIN_VALUES_TO_COMPILE", 1)  # Otherwise a fit this small would use few compiled loops.
def effect(data=None, **options):
    found = tc.fit_effects(simulate(120, 3) if data is None else data, **ROLES, **{"penalty": SHORT} | options).ate()
    return [float(found.estimate), float(found.std_error)]


def varied_effects():
    """Return the results of a sparse fit with clusters and of a fit with the term search."""
    data, clusters = simulate(120, 3), np.arange(120) // 3
    codes = scipy.sparse.csr_array(np.random.default_rng(0).random((120, 8)) < 0.04, dtype=np.float64)
    # A matrix this small would otherwise be made dense.
    with mock.patch("torchcal.data.regressors.nonzeros.MIN_SPARSE_ENTRIES", 0):
        sparse = effect(data, covariates=codes, clusters=clusters, search=False)
    return [*sparse, *effect(data.assign(y=data["y"] + 8 * (data["x0"] > 0.5)), search=True, penalty=0.2)]


@pytest.fixture
def two_threads(monkeypatch):
    yield from every_loop_on_threads(2, monkeypatch)


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe on Linux only")
@pytest.mark.usefixtures("two_threads")
def test_a_forked_child_fits_as_its_parent_does():
    gc.collect()  # A child hangs in torch if it is left to destroy an earlier test's process group.
    expected = on_two_threads()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(on_two_threads).get(60) == expected
    assert on_two_threads() == expected


def on_two_threads():
    return torch.get_num_threads(), float(torch.ones(10**6).sum()), effect(search=False, penalty=0.3)


@pytest.fixture
def interrupt():
    """Yield a function that makes a signal pending, whose handler raises at the next line of Python."""

    def handler(*_):
        raise TimeoutError

    before = signal.signal(signal.SIGINT, handler)
    yield _thread.interrupt_main
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("two_threads")
def test_a_signal_handlers_exception_propagates_when_a_thread_starts_its_tasks(interrupt, monkeypatch):
    def parallel_for(first, last, grain, callback, context):
        list(map(operator.call, [interrupt, callback]))  # No Python runs between the two.

    monkeypatch.setattr(threads, "_parallel_for", lambda: parallel_for)
    with pytest.raises(TimeoutError):
        threads.in_parallel(lambda first, last: None, 2, 1)


def test_a_signal_handler_waits_for_torch_save_and_the_old_file_is_kept(interrupt, tmp_path):
    fit, path, steps = tc.load(ROOT / "tests" / "fixtures" / "version3-mean.pt"), tmp_path / "fit.pt", []
    path.write_text("old")
    writer = mock.patch("torch.save", side_effect=lambda *_: [steps.append(step()) for step in (interrupt, lambda: 1)])
    with writer, pytest.raises(TimeoutError):
        fit.save(path)
    assert steps == [None, 1] and [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("place", "call"),
    [
        ("formulaic.Formula", lambda: effect(covariates="x2 + x1:x2:x0")),
        ("formulaic.parser.algos.tokenize.tokenize", lambda: effect(covariates=". - x0")),
        ("torch.load", lambda: tc.load(ROOT / "tests" / "fixtures" / "version3-projection.pt")),
        ("numba.core.caching.FunctionCache._load_overload", lambda: compiling.compiled(do_nothing)()),
    ],
)
def test_a_signal_handlers_exception_is_neither_swallowed_nor_wrapped(place, call, interrupt):
    with mock.patch(place, side_effect=lambda *_, **__: interrupt()), pytest.raises(TimeoutError):
        call()


def do_nothing():
    pass


@pytest.mark.slow
def test_the_loops_run_as_plain_python():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(Path(__file__).parents[1])}
    command = [sys.executable, "-Wignore", "-Werror::RuntimeWarning", __file__]
    printed = subprocess.check_output(command, env=environment, timeout=240)
    assert json.loads(printed) == pytest.approx(varied_effects(), abs=1e-6)


def test_products_that_do_not_compile_fall_back_to_torch(monkeypatch):
    expected = effect()
    assert dense.should_use_tiles(torch.ones(600, 600))
    monkeypatch.setattr(dense, "_tiles_are_supported", functools.cache(dense._tiles_are_supported.__wrapped__))
    for name in ("predict", "moments", "grams"):
        monkeypatch.setattr(tiles, name, mock.Mock(side_effect=RuntimeError("LLVM IR parsing error")))
    assert effect() == pytest.approx(expected, abs=1e-6)


def with_int32_default(make):
    def narrow(*arguments, **options):
        made, caller = make(*arguments, **options), sys._getframe(1).f_globals["__name__"]
        default = "dtype" not in options and made.dtype == np.int64
        return made.astype(np.int32) if default and caller.startswith("torchcal") else made

    return narrow


@pytest.mark.slow
def test_32_bit_default_integers_give_the_same_results(monkeypatch):
    class Generator(np.random.Generator):
        permutation = with_int32_default(np.random.Generator.permutation)

    def effects():
        return [*varied_effects(), *effect(target=simulate(60, 3, seed=1))]

    expected = effects()
    monkeypatch.setattr(np.random, "default_rng", lambda seed: Generator(np.random.PCG64(seed)))
    for name in ("arange", "array", "full", "cumsum"):
        monkeypatch.setattr(np, name, with_int32_default(getattr(np, name)))
    assert effects() == expected


if __name__ == "__main__":
    print(json.dumps(varied_effects()))
