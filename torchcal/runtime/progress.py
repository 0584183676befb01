"""Progress bars."""

import sys
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def progress_bar(items: Iterable[T], description: str, show: bool | None) -> Iterable[T]:
    """Iterate under a bar. With `show=None` it appears after two seconds, on a terminal or in a notebook."""
    if show is False or (show is None and not _watched()):
        return items
    from tqdm.auto import tqdm

    bar: Iterable[T] = tqdm(items, desc=description, delay=0 if show else 2, leave=False)
    return bar


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
