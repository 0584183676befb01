"""Keeps the caller's mixed-precision settings out of torchcal's arithmetic.

Autocast and TF32 round a product's factors to two or three digits. Balance is a difference of two long sums, so the
solvers would stall on that noise, and a standard error would carry it.
"""

import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# cuDNN's own switches are left alone: TF32 is its default, and it computes nothing but the layers of a user's map.
_BACKENDS: Any = torch.backends
_SWITCHES = (_BACKENDS.cuda.matmul, _BACKENDS.mkldnn.matmul, _BACKENDS.mkldnn.conv, _BACKENDS.mkldnn.rnn)
_EXACT = {"none", "ieee"}


class _Float32Products:
    """torch has one setting for all threads. So it is turned off while any is inside, and put back by the last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._found: tuple[str, list[str]] | None = None

    def __enter__(self) -> None:
        with self._lock:
            found = [switch.fp32_precision for switch in _SWITCHES]
            if not _EXACT.issuperset(found):
                self._turn_off(found)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside and self._found is not None:
                self._put_back(*self._found)
                self._found = None

    def _turn_off(self, found: list[str]) -> None:
        for switch in _SWITCHES:
            switch.fp32_precision = "ieee"
        # The older interface has a value of its own, and torch raises where the two disagree.
        self._found = torch.get_float32_matmul_precision(), found
        torch.set_float32_matmul_precision("highest")

    @staticmethod
    def _put_back(overall: str, found: list[str]) -> None:
        torch.set_float32_matmul_precision(overall)
        for switch, value in zip(_SWITCHES, found, strict=True):
            switch.fp32_precision = "none"  # A value that it only inherited must not become its own.
            if switch.fp32_precision != value:
                switch.fp32_precision = value


_FLOAT32_PRODUCTS = _Float32Products()


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn off autocast, and TF32 and bfloat16 products, inside the block. It nests, and is safe in threads."""
    accelerator = torch.accelerator.current_accelerator()
    kinds = ["cpu"] if accelerator is None else ["cpu", accelerator.type]
    casting = [kind for kind in kinds if torch.is_autocast_enabled(kind)]
    try:
        for kind in casting:
            torch.set_autocast_enabled(kind, False)
        with _FLOAT32_PRODUCTS:
            yield
    finally:
        for kind in casting:
            torch.set_autocast_enabled(kind, True)


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function run in `full_precision`."""
    if getattr(function, "is_precise", False):
        return function

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with full_precision():
            return function(*args, **kwargs)

    vars(wrapper)["is_precise"] = True
    return wrapper


class Precise:
    """Makes every public method and property of its subclasses `precise`, so that a new one can't be forgotten."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, member in list(vars(cls).items()):
            if name.startswith("_"):
                continue
            if inspect.isfunction(member):
                setattr(cls, name, precise(member))
            elif isinstance(member, classmethod):
                setattr(cls, name, classmethod(precise(member.__func__)))
            elif isinstance(member, property) and member.fget is not None:
                setattr(cls, name, member.getter(precise(member.fget)))
