"""Lets an exception from a signal handler, such as a time limit's, pass through code that forgives or rewords errors.

It can be of any class and strike at any line, so it is known by where it was raised.
"""

import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager


def raise_interruption(error: BaseException) -> None:
    """If a signal handler raised this error, or one of its causes, raise what the handler did."""
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    codes = {getattr(getattr(handler, "func", handler), "__code__", None) for handler in handlers}
    seen: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in seen:
        if any(frame.f_code in codes for frame, _ in traceback.walk_tb(cause.__traceback__)):
            raise cause from cause.__cause__
        seen.append(cause)
        cause = cause.__cause__


@contextmanager
def forgiving(*kinds: type[Exception]) -> Iterator[None]:
    """`contextlib.suppress`, except for what a signal handler raises."""
    try:
        yield
    except kinds as error:
        raise_interruption(error)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off the signals' handlers until a block ends, for foreign code that can't bear an exception."""
    numbers = signal.valid_signals() if threading.current_thread() is threading.main_thread() else []
    handlers = {int(number): handler for number in numbers if callable(handler := signal.getsignal(number))}
    pending: list[int] = []
    try:
        for number in handlers:
            signal.signal(number, lambda caught, _: pending.append(caught))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for caught in pending:
            handlers[caught](caught, None)
