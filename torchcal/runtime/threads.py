"""Runs compiled loops on torch's own threads. A second pool would compete with them, as they spin between jobs."""

import ctypes
import os
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

from torchcal.runtime.signals import forgiving

# Multiplications below which waking the other threads costs more than they save.
_LEAST_WORK = 1_500_000
# Long work is taken in several turns, so that a thread on a slow or busy core does less of it.
_WORK_OF_A_TURN, _MOST_TURNS = 3_000_000, 8
# OpenMP's `omp_pause_soft`, which keeps its settings.
_SOFT_PAUSE = 1

# torch passes a range and a context, which C lets a callback ignore.
_Callback = ctypes.CFUNCTYPE(None)


def _from_torch(name: str, *argument_types: Any) -> Callable[..., int] | None:
    """A C function of torch's library, or of one that it links, if this build has it."""
    for file in (Path(torch.__file__).parent / "lib").glob("*torch_cpu.*"):
        with forgiving(OSError, AttributeError):
            return ctypes.CFUNCTYPE(ctypes.c_int, *argument_types)((name, ctypes.CDLL(str(file))))
    return None


@cache
def _parallel_for() -> Callable[..., int] | None:
    """`torch_parallel_for`, of torch's stable C interface."""
    return _from_torch("torch_parallel_for", *[ctypes.c_int64] * 3, _Callback, ctypes.c_void_p)


def _survive_forks() -> None:
    """A forked child inherits GNU OpenMP's record of its threads but not the threads, and would wait for them for ever.

    So the idle threads end before a fork, and each process starts its own when it next needs them. Where OpenMP is too
    old for that, the child keeps to one thread.
    """
    if (pause := _from_torch("omp_pause_resource_all", ctypes.c_int)) is not None:
        os.register_at_fork(before=partial(pause, _SOFT_PAUSE))
    elif _from_torch("GOMP_parallel") is not None:
        os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))


if hasattr(os, "register_at_fork"):
    _survive_forks()


def threads_for(work: float) -> int:
    """How many threads to use for this many multiplications."""
    return 1 if work < _LEAST_WORK or _parallel_for() is None else torch.get_num_threads()


def in_parallel(kernel: Callable[..., None], count: int, work: float, *arguments: Any) -> None:
    """Call `kernel(first, last, *arguments)` on ranges that cover `count` independent tasks."""
    if (threads := min(count, threads_for(work))) < 2 or (parallel_for := _parallel_for()) is None:
        kernel(0, count, *arguments)
        return
    kernel(0, 0, *arguments)  # It is compiled on the caller's thread, where that can be interrupted.
    pieces = min(count, threads * max(1, min(_MOST_TURNS, int(work) // (threads * _WORK_OF_A_TURN))))
    ranges = iter([(count * piece // pieces, count * (piece + 1) // pieces) for piece in range(pieces)])
    errors: list[BaseException] = []

    # No exception can pass through C, and a signal handler may raise one as a function starts, before any `try`. So
    # the callback is made of built-ins alone, and resumes a generator that already waits inside its `try`.
    def worker() -> Iterator[None]:
        try:
            yield
            for first, last in ranges:
                kernel(first, last, *arguments)
        except BaseException as error:
            errors.append(error)

    workers = [worker() for _ in range(threads)]
    for waiting in workers:
        next(waiting, None)
    failed = parallel_for(0, threads, 1, _Callback(partial(next, map(next, workers), None)), None)
    for waiting in workers:  # torch may have used fewer threads.
        next(waiting, None)
    if errors:
        raise errors[0]
    if failed:
        raise RuntimeError("torch could not start its threads. Try torch.set_num_threads(1).")
