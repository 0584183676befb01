"""The base class of results, which prints them, keeps their warnings and saves them, and the function `load`."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import pandas as pd
import torch

from torchcal.diagnostics.summary import Summarized, Summary
from torchcal.errors import Concern, Diagnostic
from torchcal.nn import Learned
from torchcal.runtime.calls import public_computation
from torchcal.runtime.precision import Arguments
from torchcal.storage import files
from torchcal.storage.layout import RECORDS

Returned = TypeVar("Returned")


class Result(Summarized):
    """Base class of the results that can be printed and saved.

    A subclass implements `_title`, `_summary_lines`, `_tables` and `_concerns`. The class keyword `record` names its
    saved-file layout in `storage/layout.py`.
    """

    def __init_subclass__(cls, record: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if record is not None:
            RECORDS[record].saved_class = cls

    @property
    def warnings(self) -> tuple[str, ...]:
        """The text of each warning that was issued when this result was made."""
        return tuple(map(str, self._concerns()))

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """A record of each warning in `warnings`, with a stable `code`, the warning's `category` and its `message`."""
        return tuple(Diagnostic(concern.code, concern.category, str(concern)) for concern in self._concerns())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file that `torchcal.load` can read.

        The write is atomic. The file holds row-level data.

        Args:
            path: The file to write.

        Raises:
            FileNotFoundError: If the file's folder does not exist.
            OSError: If the file can't be written, as on a full disk.
        """
        files.save(self, path)

    def _title(self) -> str:
        """Return the first line of the printed summary."""
        raise NotImplementedError

    def _summary_lines(self) -> list[str]:
        """Return the lines of text that follow the title in the printed summary."""
        raise NotImplementedError

    def _tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables of the printed summary, keyed by their captions."""
        raise NotImplementedError

    def _concerns(self) -> list[Concern]:
        """Return the concerns (the warnings kept with the result)."""
        raise NotImplementedError

    def _summary(self) -> Summary:
        return Summary(self._title(), self._summary_lines(), self._tables(), list(self.warnings))


def entry_point(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Decorate a public function to run in full precision and without autograd, and to issue its result's warnings."""
    function = public_computation(function)

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        result = function(*args, **kwargs)
        for concern in result._concerns() if isinstance(result, Result) else []:
            concern.warn()
        return result

    return wrapper


def load(
    path: str | os.PathLike[str],
    *,
    device: torch.device | str = "cpu",
    features: Callable[..., Any] | Learned | None = None,
) -> Any:
    """Read a result that its `save` method wrote. No code from the file is run.

    Args:
        path: The file to read.
        device: The device to put the result's tensors on.
        features: The fit's feature map, if it was your own and you want to call `predict`, because the file holds no
            code. Give a module of the same architecture (its weights are read from the file), the same function, or a
            `Learned` made from those.

    Returns:
        The result, of the class that was saved.

    Raises:
        DataError: If the file is not a result that this version of torchcal can read.
    """
    return files.read(path, torch.device(device), features)
