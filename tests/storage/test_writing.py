"""Saving on a full disk, and beside another library's signal handler."""

import ctypes
import errno
import faulthandler
import signal
import sys

import pytest
from support import ROOT

import torchcal as tc

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits and sigaction")
FILE = ROOT / "tests" / "fixtures" / "version3-mean.pt"


def test_a_full_disk_raises_its_own_error_and_leaves_nothing(tmp_path):
    import resource

    fit, limits = tc.load(FILE), resource.getrlimit(resource.RLIMIT_FSIZE)
    for size in range(1_000, 20_000, 2_000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            with pytest.raises(OSError) as error:
                fit.save(tmp_path / "fit")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert error.value.errno == errno.EFBIG and not list(tmp_path.iterdir())


def test_saving_keeps_a_signal_handler_that_was_installed_in_c(tmp_path):
    def c_handler():
        action = (ctypes.c_void_p * 32)()
        ctypes.CDLL(None).sigaction(signal.SIGUSR1, None, action)
        return action[0]

    previous = signal.signal(signal.SIGUSR1, lambda *_: None)
    faulthandler.register(signal.SIGUSR1, file=sys.__stderr__)  # As polars does for SIGINT, unknown to Python.
    try:
        before = c_handler()
        tc.load(FILE).save(tmp_path / "fit")
        assert c_handler() == before
    finally:
        faulthandler.unregister(signal.SIGUSR1)
        signal.signal(signal.SIGUSR1, previous)
