"""Compiles loops with numba. The cache on disk saves time, and nothing that is wrong with it can stop a fit."""

import functools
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
from torchcal.runtime.signals import forgiving

Function = TypeVar("Function", bound=Callable[..., Any])

# On fewer values than this, torch's own operations are about as quick.
_FEWEST_VALUES = 250_000
_NOTICE = "torchcal is compiling its loops for this machine. That takes some seconds, and later runs reuse them."


class _CheckedFiles:
    """numba's cache files, with a checksum. Machine code with a hole in it would load, and then crash the process.

    So would another CPU's code. numba reuses file names, so its index can point at the code of another key, which names
    the argument types, the CPU and the bytecode, or at that of an older source file. Each file therefore holds both.
    """

    def __init__(self, files: Any) -> None:
        self._files, self.flush = files, files.flush

    def save(self, key: Any, data: Any) -> None:
        payload = dumps((self._purpose(key), data))
        self._files.save(key, (zlib.crc32(payload), payload))

    def load(self, key: Any) -> Any:
        checksum, payload = self._files.load(key) or (None, b"")
        if checksum != zlib.crc32(payload):
            return None
        purpose, data = pickle.loads(payload)
        return data if purpose == self._purpose(key) else None

    def _purpose(self, key: Any) -> tuple[Any, ...]:
        return key, self._files._source_stamp, numba.__version__


class _ForgivingCache(FunctionCache):
    """Takes a file that can't be read, such as a crash leaves, as a miss. The recompiled code then replaces it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFiles(self._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        with forgiving(Exception):  # Unpickling damaged bytes can raise nearly anything.
            # The inherited method first imports all that compiling needs, which takes longer than a small fit.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        with forgiving(OSError):
            self.flush()
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        # The disk may be full, or the damaged index still there.
        with forgiving(Exception):
            super().save_overload(sig, data)


def _quiet(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments)

    return wrapper


def _announced(compile_: Callable[..., Any]) -> Callable[..., Any]:
    def wrapper(*arguments: Any) -> Any:
        announce(_NOTICE)
        return compile_(*arguments)

    return wrapper


def _dispatcher(function: Callable[..., Any], *, reorder: bool = True, **options: bool) -> Any:
    # NaN and infinity must keep their meaning, so not every fast-math flag is on.
    flags = {"reassoc", "contract"} if reorder else {"contract"}
    njit: Any = numba.njit  # Its annotations lack the options on wrappers.
    return njit(fastmath=flags, error_model="numpy", nogil=True, no_cfunc_wrapper=True, **options)(function)


def compiled(function: Function, *, reorder: bool = True) -> Function:
    """Compile a function at its first call, or load it from the cache. `reorder` lets its sums be vectorized."""
    dispatcher = _dispatcher(function, reorder=reorder)
    if dispatcher is function:  # NUMBA_DISABLE_JIT is set. Compiled arithmetic gives no warnings, so nor should this.
        return cast(Function, _quiet(function))
    dispatcher._compiler.compile = _announced(dispatcher._compiler.compile)
    with suppress(RuntimeError):  # There is nowhere to write the cache.
        dispatcher._cache = _ForgivingCache(function)
    return cast(Function, dispatcher)


def inner(function: Function) -> Function:
    """For a function that only compiled ones of its own file call. It compiles sooner, and Python must not call it."""
    return cast(Function, _dispatcher(function, no_cpython_wrapper=True))


def worth_compiling(device: torch.device, values: float) -> bool:
    """Whether loops that only save time should read so many values. Small problems are spared their compilation."""
    return device.type == "cpu" and values >= _FEWEST_VALUES
