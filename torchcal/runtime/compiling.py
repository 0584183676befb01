"""Compiles loops with numba. The disk cache only saves time: a damaged or unwritable cache never stops a fit."""

import functools
import gc
import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
import torch
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from torchcal.runtime.progress import announce
from torchcal.runtime.signals import suppress_errors

Function = TypeVar("Function", bound=Callable[..., Any])

# Implementation detail: on fewer values than this, torch's own operations are about as fast as a compiled loop.
_MIN_VALUES_TO_COMPILE = 250_000
_COMPILING_NOTICE = (
    "torchcal is compiling its loops for this machine. That takes some seconds, and later runs reuse them."
)


class _ChecksummedCacheFiles:
    """numba's cache files, with a checksum and a record of what each file was compiled for.

    Damaged machine code would load and then crash the process, and so would code for another CPU. numba reuses file
    names, so its index can point to the code for another key (the argument types, the CPU and the bytecode), or for an
    older source file. Each file therefore stores its key and its source file's stamp.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: Any, data: Any) -> None:
        """Save compiled code with its identity and a checksum."""
        payload = dumps((self._identity(key), data))
        self._files.save(key, (zlib.crc32(payload), payload))

    def load(self, key: Any) -> Any:
        """Return the cached code, or None if it is missing, damaged or compiled for something else."""
        checksum, payload = self._files.load(key) or (None, b"")
        if checksum != zlib.crc32(payload):
            return None
        identity, data = pickle.loads(payload)
        return data if identity == self._identity(key) else None

    def _identity(self, key: Any) -> tuple[Any, ...]:
        """Return everything that cached code must match: the key, the source file's stamp and numba's version."""
        return key, self._files._source_stamp, numba.__version__


class _FaultTolerantCache(FunctionCache):
    """A cache that treats an unreadable file, such as a crash leaves, as a miss. Recompiling then replaces the file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _ChecksummedCacheFiles(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with suppress_errors(Exception):  # Unpickling damaged bytes can raise nearly anything.
            # The inherited method first imports all that compiling needs, which takes longer than a small fit.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        with suppress_errors(OSError):
            self.flush()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        # The disk may be full, or the damaged index may still be there.
        with suppress_errors(Exception):
            super().save_overload(sig, data)


def _without_float_warnings(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function so that numpy gives no floating-point warnings inside it."""

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return wrapper


def _wrap_compiler(compile_: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap numba's compile method so that it tells the user about the wait, and pauses the garbage collector.

    Compiling makes many objects, and the collections that they trigger would take a sixth of its time.
    """

    def wrapper(*arguments: Any) -> Any:
        announce(_COMPILING_NOTICE)
        was_collecting = gc.isenabled()
        try:
            gc.disable()
            return compile_(*arguments)
        finally:
            if was_collecting:
                gc.enable()

    return wrapper


def _dispatcher(function: Callable[..., Any], **options: bool) -> Any:
    """Return numba's dispatcher for a function. Floating-point sums may be reordered, so that they vectorize."""
    # NaN and infinity must keep their meaning, so not every fast-math flag is on.
    flags = {"reassoc", "contract"}
    njit: Any = numba.njit  # Its annotations lack the options on wrappers.
    return njit(fastmath=flags, error_model="numpy", nogil=True, no_cfunc_wrapper=True, **options)(function)


def compiled(function: Function) -> Function:
    """Compile a function at its first call, or load it from the cache."""
    dispatcher = _dispatcher(function)
    if dispatcher is function:
        # NUMBA_DISABLE_JIT is set. Compiled arithmetic gives no warnings, so the Python version must give none either.
        return cast(Function, _without_float_warnings(function))
    dispatcher._compiler.compile = _wrap_compiler(dispatcher._compiler.compile)
    with suppress(RuntimeError):  # There is nowhere to write the cache.
        dispatcher._cache = _FaultTolerantCache(function)
    return cast(Function, dispatcher)


def compiled_helper(function: Function) -> Function:
    """Compile a function that only compiled functions in the same file call.

    The function gets no Python wrapper, so it compiles faster, and Python code must not call it.
    """
    return cast(Function, _dispatcher(function, no_cpython_wrapper=True))


def worth_compiling(device: torch.device, n_values: float) -> bool:
    """Return whether to use an optional compiled loop on this many values. Small problems skip the compilation."""
    return device.type == "cpu" and n_values >= _MIN_VALUES_TO_COMPILE
