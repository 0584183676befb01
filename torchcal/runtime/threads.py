"""Runs compiled loops on torch's own threads. A second pool would compete with them, as they spin between jobs."""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch

# Multiplications below which waking the other threads costs more than they save.
_LEAST_WORK = 1_500_000

_Share = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)


@cache
def _parallel_for() -> Callable[..., int] | None:
    """`torch_parallel_for` of torch's stable C interface, if this build has it."""
    for file in (Path(torch.__file__).parent / "lib").glob("*torch_cpu.*"):
        with suppress(OSError, AttributeError):
            function = ctypes.CDLL(str(file)).torch_parallel_for
            function.argtypes = [ctypes.c_int64] * 3 + [_Share, ctypes.c_void_p]
            return function
    return None


def threads_for(work: float) -> int:
    """How many threads to use for this many multiplications."""
    return 1 if work < _LEAST_WORK or _parallel_for() is None else torch.get_num_threads()


def in_parallel(kernel: Callable[..., None], count: int, work: float, *arguments: Any) -> None:
    """Call `kernel(first, last, *arguments)` on ranges that cover `count` independent tasks."""
    if count < 2 or threads_for(work) == 1 or (parallel_for := _parallel_for()) is None:
        kernel(0, count, *arguments)
        return
    kernel(0, 0, *arguments)  # It is compiled on the caller's thread, where that can be interrupted.
    done: list[int] = []
    errors: list[BaseException] = []

    def share(first: int, last: int, _: Any) -> None:
        try:
            kernel(first, last, *arguments)
            done.append(last - first)
        except BaseException as error:  # It can't pass through C.
            errors.append(error)

    failed = parallel_for(0, count, 1, _Share(share), None)
    if errors:
        raise errors[0]
    if failed:
        raise RuntimeError("torch could not start its threads. Try torch.set_num_threads(1).")
    if sum(done) < count:  # Only a signal can strike outside the try.
        raise KeyboardInterrupt
