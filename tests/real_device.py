"""`pytest --device cuda`: runs fits on a real device, and compares them with the CPU's.

The option selects the tests that ask for the fixture `on_device`, and the tests of the fit functions in `analyses`.
Those tests run on the CPU as usual, and their fits are repeated on the device. `--device sim` names the simulated
device, so that this machinery can be checked without a GPU.
"""

import contextlib
import functools
import warnings

import pytest

FIT_FUNCTIONS = "fit_effects", "fit_mean", "fit_late", "fit_did", "fit_survival"
MAX_REPEATED_FITS_PER_TEST = 2
# This test checks which line a warning points to, which the wrapper that repeats a fit would change.
NOT_REPEATED = {"test_warnings_are_given_and_kept"}
# In standard errors. Another device rounds differently, so cross-validation may choose a neighbouring penalty.
TOLERANCE = 0.05


def repeats_its_fits(item):
    """Whether a test's fits are repeated on the device. A test that patches torchcal may be counting its calls."""
    return (
        item.path.parent.name == "analyses" and "monkeypatch" not in item.fixturenames and item.name not in NOT_REPEATED
    )


def select_tests(config, items):
    if config.getoption("device"):
        is_selected = [repeats_its_fits(item) or "on_device" in item.fixturenames for item in items]
        config.hook.pytest_deselected(items=[item for item, keep in zip(items, is_selected, strict=True) if not keep])
        items[:] = [item for item, keep in zip(items, is_selected, strict=True) if keep]


def open_device(name):
    """Return a context manager that yields the named device."""
    import torch  # torch must be imported after conftest has limited its threads.
    from simulated_device import NAME, simulated

    return simulated() if name == NAME else contextlib.nullcontext(torch.empty(0, device=name).device)


def main_table(fit):
    """The estimates and standard errors that a fit's summary leads with."""
    import pandas as pd

    estimates = fit._main_estimates().values() if hasattr(fit, "_main_estimates") else [fit.att("cell")]
    return pd.concat([found.tidy()[["estimate", "std_error"]] for found in estimates])


def assert_same_fit(found, expected):
    differences = (found - expected).abs().le(TOLERANCE * expected["std_error"] + 1e-9, axis=0)
    assert (differences | (found.isna() & expected.isna())).all(axis=None), f"{found}\non the CPU:\n{expected}"


@contextlib.contextmanager
def repeating_fits(device_name):
    """Inside the block, repeat the first fits on a device. A feature map may be random, so its fits are left out."""
    import torchcal as tc

    repeated = []

    def with_repeat(function):
        @functools.wraps(function)
        def fit_twice(*arguments, **keywords):
            fit = function(*arguments, **keywords)
            if len(repeated) < MAX_REPEATED_FITS_PER_TEST and not {"device", "features"} & keywords.keys():
                repeated.append(function)
                with warnings.catch_warnings(action="ignore", category=tc.TorchcalWarning):
                    expected = main_table(fit)
                    with open_device(device_name) as device:
                        assert_same_fit(main_table(function(*arguments, **keywords, device=device)), expected)
            return fit

        return fit_twice

    with pytest.MonkeyPatch.context() as patch:
        for name in FIT_FUNCTIONS:
            patch.setattr(tc, name, with_repeat(getattr(tc, name)))
        yield
