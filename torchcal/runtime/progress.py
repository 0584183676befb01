"""Progress bars, and notices of other long waits."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

_announced: set[str] = set()
# The running calls that asked for no progress output. Compilation can happen on any thread, so all threads share this.
_quiet_calls: set[object] = set()


def progress_bar(items: Iterable[T], description: str, show: bool | None) -> Iterable[T]:
    """Iterate with a progress bar. With `show=None` it appears after two seconds, on a terminal or in a notebook."""
    if show is False or (show is None and not _is_interactive()):
        return items
    from tqdm.auto import tqdm

    bar: Iterable[T] = tqdm(items, desc=description, delay=0 if show else 2, leave=False)
    return bar


@contextmanager
def progress_counter(total: int, description: str, show: bool | None) -> Iterator[Callable[[], object]]:
    """Show a `progress_bar` for work that is not a loop. Yields the function to call when one of its items is done."""
    items = iter(progress_bar(range(total), description, show))
    next(items, None)
    yield lambda: next(items, None)


def announce(text: str) -> None:
    """Print a notice once per process, and only on a terminal or in a notebook."""
    if text not in _announced and not _quiet_calls and _is_interactive():
        _announced.add(text)
        print(text, file=sys.stderr, flush=True)


@contextmanager
def suppress_notices(quiet: bool) -> Iterator[None]:
    """Suppress the notices of `announce` inside the block, if `quiet` is true."""
    call = object()
    try:
        if quiet:
            _quiet_calls.add(call)
        yield
    finally:
        _quiet_calls.discard(call)


def _is_interactive() -> bool:
    """Return whether output goes to a notebook or a terminal."""
    return "ipykernel" in sys.modules or (hasattr(sys.stderr, "isatty") and bool(sys.stderr.isatty()))
