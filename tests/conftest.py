import contextlib
import functools
import gc
import os

import pytest
import real_device
from hypothesis import Phase, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# The test workers share the cores. Workers import torch before this file, so they inherit the thread limit from the
# first process.
os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
# With torch and pandas loaded, each full pass of the garbage collector is slow.
gc.set_threshold(50_000)
# The examples are mostly seeds, and shrinking a failed one takes minutes for no gain.
PHASES = (Phase.explicit, Phase.generate)
settings.register_profile("quick", max_examples=6, deadline=None, derandomize=True, database=None, phases=PHASES)
settings.load_profile("quick")


@pytest.fixture
def three_threads(monkeypatch):
    from support import every_loop_on_threads  # support imports torch, which must follow the limits above.

    yield from every_loop_on_threads(3, monkeypatch)


def pytest_addoption(parser):
    parser.addoption("--device", help="run the fits on this device, such as cuda, and compare them with the CPU's")


def pytest_collection_modifyitems(config, items):
    real_device.select_tests(config, items)


@pytest.fixture
def on_device(request):
    """A function that returns a context manager, which yields the device that `--device` names."""
    if not (name := request.config.getoption("device")):
        pytest.skip("this test needs a real device, as in pytest --device cuda")
    return functools.partial(real_device.open_device, name)


@pytest.fixture(autouse=True)
def repeat_fits_on_the_device(request):
    name = request.config.getoption("device")
    is_repeated = name and real_device.repeats_its_fits(request.node)
    with real_device.repeating_fits(name) if is_repeated else contextlib.nullcontext():
        yield
