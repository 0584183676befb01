"""Runs compiled loops on torch's own threads.

A second thread pool would compete with torch's threads for the cores, because they busy-wait between jobs.
"""

import ctypes
import os
from collections import deque
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

from torchcal.runtime.signals import suppress_errors

# Implementation detail: below this many multiplications, waking the other threads costs more time than they save.
_MIN_PARALLEL_WORK = 1_500_000
# Implementation detail: long work is split into chunks of at least this many multiplications, so that a thread on a
# slow or busy core takes fewer chunks.
_WORK_PER_CHUNK = 3_000_000
# Implementation detail: the work is split into at most this many chunks for each thread.
_MAX_CHUNKS_PER_THREAD = 8
# Implementation detail: the code of OpenMP's `omp_pause_soft`, which keeps OpenMP's settings.
_OMP_PAUSE_SOFT = 1

# Implementation detail: the range of tasks that tells a thread to stop.
_NO_MORE_WORK = (0, 0)

# torch passes a range and a context, which C lets a callback ignore.
_Callback = ctypes.CFUNCTYPE(None)


def _load_c_function(name: str, *argument_types: Any) -> Callable[..., int] | None:
    """Return a C function from torch's library or from a library that it links, or None if this build lacks it."""
    for file in (Path(torch.__file__).parent / "lib").glob("*torch_cpu.*"):
        with suppress_errors(OSError, AttributeError):
            return ctypes.CFUNCTYPE(ctypes.c_int, *argument_types)((name, ctypes.CDLL(str(file))))
    return None


@cache
def _parallel_for() -> Callable[..., int] | None:
    """Return `torch_parallel_for` from torch's stable C interface, or None if this build lacks it."""
    return _load_c_function("torch_parallel_for", *[ctypes.c_int64] * 3, _Callback, ctypes.c_void_p)


def _register_fork_handlers() -> None:
    """Keep a forked child process from hanging in OpenMP.

    A child inherits GNU OpenMP's record of its threads but not the threads, and would wait for them forever. The idle
    threads are therefore ended before a fork, and each process starts its own when it next needs them. If OpenMP is too
    old for that, the child uses one thread.
    """
    pause = _load_c_function("omp_pause_resource_all", ctypes.c_int)
    if pause is not None:
        os.register_at_fork(before=partial(pause, _OMP_PAUSE_SOFT))
    elif _load_c_function("GOMP_parallel") is not None:
        os.register_at_fork(after_in_child=partial(torch.set_num_threads, 1))


if hasattr(os, "register_at_fork"):
    _register_fork_handlers()


def threads_for(work: float) -> int:
    """Return how many threads to use for `work` multiplications."""
    return 1 if work < _MIN_PARALLEL_WORK or _parallel_for() is None else torch.get_num_threads()


def in_parallel(kernel: Callable[..., None], n_tasks: int, work: float, *arguments: Any) -> None:
    """Call `kernel(first, last, *arguments)` on ranges that cover `n_tasks` independent tasks.

    `work` is the total number of multiplications, which decides how many threads are used.
    """
    threads = min(n_tasks, threads_for(work))
    parallel_for = None if threads < 2 else _parallel_for()
    if parallel_for is None:
        kernel(0, n_tasks, *arguments)
        return
    kernel(0, 0, *arguments)  # Compile the kernel on the caller's thread, where compiling can be interrupted.
    n_chunks = min(n_tasks, threads * max(1, min(_MAX_CHUNKS_PER_THREAD, int(work) // (threads * _WORK_PER_CHUNK))))
    # The threads take their work from deques. In free-threaded Python, a list's iterator may yield an item twice.
    ranges = deque([(n_tasks * chunk // n_chunks, n_tasks * (chunk + 1) // n_chunks) for chunk in range(n_chunks)])
    ranges.extend([_NO_MORE_WORK] * threads)
    errors: list[BaseException] = []

    # No exception can pass through C, and a signal handler may raise one as a function starts, before any `try`. So
    # the callback is made of built-ins alone, and resumes a generator that already waits inside its `try`.
    def worker() -> Iterator[None]:
        try:
            yield
            for first, last in iter(ranges.popleft, _NO_MORE_WORK):
                kernel(first, last, *arguments)
        except BaseException as error:
            errors.append(error)

    workers = [worker() for _ in range(threads)]
    for generator in workers:
        next(generator, None)
    unstarted = iter(deque([*workers, None]).popleft, None)
    failed = parallel_for(0, threads, 1, _Callback(partial(next, map(next, unstarted), None)), None)
    for generator in workers:  # torch may have used fewer threads.
        next(generator, None)
    if errors:
        raise errors[0]
    if failed:
        raise RuntimeError("torch could not start its threads. Try torch.set_num_threads(1).")
