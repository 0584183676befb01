"""Lets an exception from a signal handler, such as a time limit, pass through code that suppresses or rewords errors.

Such an exception can have any class and can occur at any line, so it is recognized by the handler's frame in its
traceback.
"""

import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress


def reraise_if_from_signal(error: BaseException) -> None:
    """Re-raise a signal handler's exception, if `error` or one of its causes is such an exception."""
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    handler_codes = {getattr(getattr(handler, "func", handler), "__code__", None) for handler in handlers}
    visited: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in visited:
        if any(frame.f_code in handler_codes for frame, _ in traceback.walk_tb(cause.__traceback__)):
            raise cause from cause.__cause__
        visited.append(cause)
        cause = cause.__cause__


@contextmanager
def suppress_errors(*error_types: type[Exception]) -> Iterator[None]:
    """Suppress errors like `contextlib.suppress`, except for those that a signal handler raises."""
    try:
        yield
    except error_types as error:
        reraise_if_from_signal(error)


def run_uninterrupted(task: Callable[[], object]) -> None:
    """Run third-party code that an exception must not interrupt. A signal handler's exception is raised afterwards.

    Python runs signal handlers in the main thread only, so the task gets a thread of its own. Swapping the handlers
    for a while would lose any that a library has installed in C, as polars does for Ctrl-C.
    """
    future: Future[object] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(task())
            except BaseException as error:
                future.set_exception(error)

    try:
        threading.Thread(target=run).start()
        future.result()
    finally:
        while not (future.cancel() or future.done()):
            with suppress(BaseException):  # One exception is already on its way.
                wait([future])
