"""The errors and warnings that torchcal raises, and helpers that build their messages."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import TypeVar


class TorchcalError(Exception):
    """Base class of every error that torchcal raises."""


ErrorType = TypeVar("ErrorType", bound=TorchcalError)


class DataError(TorchcalError, ValueError):
    """The data or an argument can't be used as given."""


class OverlapError(TorchcalError):
    """No weights can achieve the requested covariate balance, because the groups overlap too little."""


class SeparationError(OverlapError, DataError):
    """A single covariate perfectly separates the arms.

    Separation is both a data error and a complete lack of overlap.
    """


class ConvergenceError(TorchcalError):
    """A solver or a training run stopped before it reached an optimum."""


class TorchcalWarning(UserWarning):
    """Base class of every warning that torchcal issues.

    Attributes:
        code: A short name for the cause, which is the same as the `code` of the fit's `Diagnostic`.
    """

    code: str = "unclassified"


class OverlapWarning(TorchcalWarning):
    """Covariate balance is still poor after weighting, or a few rows carry most of the weight."""


class BiasWarning(TorchcalWarning):
    """The estimate is probably biased by a standard error or more."""


class TuningWarning(TorchcalWarning):
    """Cross-validation had to stop while a smaller penalty could still have changed the estimate."""


class WeakInstrumentWarning(TorchcalWarning):
    """The instrument's effect on the treatment is too weak for a Wald confidence interval to be reliable."""


@dataclass(frozen=True)
class Diagnostic:
    """One warning of a fit, as a record that a program can act on. A fit's `diagnostics` attribute lists them.

    Attributes:
        code: A short name for the cause, such as `"poor_balance"`. A code keeps its meaning in later releases. The
            manual's page "Warnings" lists every code, with its cause and its remedy.
        category: The class of the warning, such as `OverlapWarning`.
        message: The text of the warning, whose wording a later release may change.
    """

    code: str
    category: type[TorchcalWarning]
    message: str


@dataclass(frozen=True)
class Concern:
    """A warning as the checks build it. The finding and the remedy are apart, so that a caller can add to either.

    Attributes:
        category: The class of warning that the user receives.
        code: The stable name of the cause. Write it as a literal, and list it in `docs/warnings.md`.
        finding: The sentences that say what was found.
        remedy: The sentences that say what to do. May be empty.
    """

    category: type[TorchcalWarning]
    code: str
    finding: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.finding} {self.remedy}".rstrip()

    def warn(self) -> None:
        """Issue the warning, attributed to the user's line that called torchcal, however deep the call stack is."""
        frame, level = inspect.currentframe(), 1
        while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
            frame, level = frame.f_back, level + 1
        warning = self.category(str(self))
        warning.code = self.code
        warnings.warn(warning, stacklevel=level)


def require_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Raise `DataError` unless the argument `name` has one of the allowed values."""
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        allowed = ", ".join(repr(choice) for choice in choices)
        raise DataError(f"{name}={value!r} is not an option. Use one of {allowed}.")


def require_seed(seed: object) -> int:
    """Return the argument `seed` as an `int`. Raise `DataError` unless it is an integer, 0 or more."""
    if not isinstance(seed, Integral) or seed < 0:
        raise DataError(f"seed={seed!r} must be an integer, 0 or more.")
    return int(seed)


def with_optional_remedy(error: ErrorType, option: str, remedy: str) -> ErrorType:
    """Attach a remedy that applies only to calls which accept `option`, and return the error.

    The code that raises doesn't know which function the user called. A context manager in `study.support` does, and
    appends `remedy` to the message if that function accepts the option.
    """
    vars(error).setdefault("offers", {})[option] = remedy
    return error


@contextmanager
def prefix_errors(prefix: str) -> Iterator[None]:
    """Put `prefix` before the message of any torchcal error raised in the block, to say where the error arose."""
    try:
        yield
    except TorchcalError as error:
        raise type(error)(f"{prefix}: {error}") from error


def as_sentence(clause: str) -> str:
    """Turn a clause into a sentence, with a capital letter and a full stop."""
    return f"{clause[:1].upper()}{clause[1:]}."


def join_remedies(*remedies: str) -> str:
    """Join clauses into one sentence of alternatives, "A, b, or c.", skipping any empty clauses."""
    *others, last = filter(None, remedies)
    return as_sentence(", ".join([*others, f"or {last}" if others else last]))


def did_you_mean(name: object, candidates: Iterable[object]) -> str:
    """Return " Did you mean ...?" with the candidate closest to `name`, or an empty string if none is close."""
    spellings = {str(item).casefold(): item for item in candidates}
    nearest = difflib.get_close_matches(str(name).casefold(), spellings, n=1)
    return f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""


def abbreviated_list(items: Sequence[str], max_items: int = 5) -> str:
    """Join the first few items with commas and count the rest, as in "a, b and 3 more"."""
    text = ", ".join(items[:max_items])
    if len(items) > max_items:
        text += f" and {len(items) - max_items:,} more"
    return text


def pluralize(count: int, noun: str) -> str:
    """Return a count and its noun, such as "1 term" or "3 terms"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def describe_row(position: object) -> str:
    """Describe a row for a message, by its position in the user's data."""
    return f"row {position} (counting from 0)"
