"""The errors and warnings that torchcal raises."""

import difflib
import inspect
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import TypeVar


class TorchcalError(Exception):
    """Base of every error that torchcal raises."""


Raised = TypeVar("Raised", bound=TorchcalError)


class DataError(TorchcalError, ValueError):
    """The data or an argument can't be used as given."""


class OverlapError(TorchcalError):
    """No weights can reach the balance that was asked for."""


class SeparationError(OverlapError, DataError):
    """One covariate tells the arms apart: a fault in the data, and the worst lack of overlap."""


class ConvergenceError(TorchcalError):
    """A solver or a training run stopped short of an optimum."""


class TorchcalWarning(UserWarning):
    """Base of every warning that torchcal gives."""


class OverlapWarning(TorchcalWarning):
    """Balance stays poor, or a few rows carry most of the weight."""


class BiasWarning(TorchcalWarning):
    """The estimate is probably off by a standard error or more."""


class TuningWarning(TorchcalWarning):
    """Cross-validation had to stop while a smaller penalty could still have moved the estimate."""


class WeakInstrumentWarning(TorchcalWarning):
    """The instrument moves the treatment too little for a Wald interval."""


@dataclass(frozen=True)
class Concern:
    """A reason to doubt a result, which the user meets as a warning of some `kind`.

    Attributes:
        sample_weights: Whether those are at fault, which no other population mends.
    """

    kind: type[TorchcalWarning]
    finding: str
    remedy: str = ""
    sample_weights: bool = False

    def __str__(self) -> str:
        return f"{self.finding} {self.remedy}".rstrip()

    def topic(self) -> tuple[str, str]:
        """What the concerns of one check have in common, whatever their figures and names."""
        return self.kind.__name__, re.sub(r"'[^']*'|\d[\d.,]*", "", self.remedy or self.finding)

    def warn(self) -> None:
        """Give the warning at the line that called torchcal, however deep within it the concern arises."""
        frame, level = inspect.currentframe(), 1
        while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
            frame, level = frame.f_back, level + 1
        warnings.warn(self.kind(str(self)), stacklevel=level)


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Raise `DataError` unless the argument `name` has one of the allowed values."""
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        allowed = ", ".join(repr(choice) for choice in choices)
        raise DataError(f"{name}={value!r} is not an option. Use one of {allowed}.")


def require_seed(seed: object) -> int:
    """The argument `seed` as an integer, or `DataError` if it is none."""
    if not isinstance(seed, Integral) or seed < 0:
        raise DataError(f"seed={seed!r} must be an integer, 0 or more.")
    return int(seed)


def offered(error: Raised, option: str, remedy: str) -> Raised:
    """The error, with a sentence that `study.support.offering` adds to it if the call can take this option."""
    vars(error).setdefault("offers", {})[option] = remedy
    return error


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Say where the errors of a block arose."""
    try:
        yield
    except TorchcalError as error:
        raise type(error)(f"{place}: {error}") from error


def sentence(text: str) -> str:
    """A clause as a sentence."""
    return f"{text[:1].upper()}{text[1:]}."


def either(*remedies: str) -> str:
    """A sentence that offers these remedies, but for the empty ones."""
    *others, last = filter(None, remedies)
    return sentence(", ".join([*others, f"or {last}" if others else last]))


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    spellings = {str(item).casefold(): item for item in known}
    nearest = difflib.get_close_matches(str(name).casefold(), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def some(items: Sequence[str], most: int = 5) -> str:
    """The first few of some items, for a message."""
    return ", ".join(items[:most]) + f" and {len(items) - most:,} more" * (len(items) > most)


def row_name(position: object) -> str:
    """A row by its position among the caller's, for a message."""
    return f"row {position} (counting from 0)"
