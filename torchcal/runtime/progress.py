"""Progress bars, and notices of other long waits."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

_announced: set[str] = set()
# The calls under way that want no progress shown. Compiling may happen on any thread, so all of them count.
_hushed: set[object] = set()


def progress_bar(items: Iterable[T], description: str, show: bool | None) -> Iterable[T]:
    """Iterate under a bar. With `show=None` it appears after two seconds, on a terminal or in a notebook."""
    if show is False or (show is None and not _watched()):
        return items
    from tqdm.auto import tqdm

    bar: Iterable[T] = tqdm(items, desc=description, delay=0 if show else 2, leave=False)
    return bar


def announce(text: str) -> None:
    """Say something once in a process, on a terminal or in a notebook."""
    if text not in _announced and not _hushed and _watched():
        _announced.add(text)
        print(text, file=sys.stderr, flush=True)


@contextmanager
def hushed(quiet: bool) -> Iterator[None]:
    """If `quiet`, announce nothing inside the block."""
    call = object()
    try:
        if quiet:
            _hushed.add(call)
        yield
    finally:
        _hushed.discard(call)


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
