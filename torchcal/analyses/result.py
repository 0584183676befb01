"""What every result can do: print itself, keep its warnings, and be saved and loaded."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import pandas as pd
import torch

from torchcal.diagnostics.summary import Summarized, Summary
from torchcal.errors import Concern
from torchcal.nn import Learned
from torchcal.runtime.calls import computation
from torchcal.runtime.precision import Arguments
from torchcal.storage import files
from torchcal.storage.layout import RECORDS

Returned = TypeVar("Returned")


class Result(Summarized):
    """A subclass gives its `_title`, `_facts`, `_tables` and `_concerns`, and its `record` in `storage/layout.py`."""

    def __init_subclass__(cls, record: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if record is not None:
            RECORDS[record].made_by = cls

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings that were given when this result was made."""
        return tuple(map(str, self._concerns()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file for `torchcal.load`, atomically. The file holds row-level data."""
        files.save(self, path)

    def _title(self) -> str:
        raise NotImplementedError

    def _facts(self) -> list[str]:
        raise NotImplementedError

    def _tables(self) -> dict[str, pd.DataFrame]:
        raise NotImplementedError

    def _concerns(self) -> list[Concern]:
        raise NotImplementedError

    def _summary(self) -> Summary:
        return Summary(self._title(), self._facts(), self._tables(), list(self.warnings))


def entry_point(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Run a public function as a `computation`, and give its result's warnings."""
    function = computation(function)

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
    """Read a result that `save` wrote. No code from the file is run.

    Args:
        path: The file.
        device: Where to put the fit's tensors.
        features: For `predict` on a fit whose feature map was your own, since the file holds no code: a module of the
            same architecture, whose weights the file has; the same function; or a `Learned` of those.
    """
    return files.read(path, torch.device(device), features)
