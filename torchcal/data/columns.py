"""Reads one column as numbers or as levels, and refuses those that would be misread."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from torchcal.errors import DataError

_NUMBER = re.compile(r"\s*[-+−(]?[$€£]?\s*(\d[\d\s.,']*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_DATE = re.compile(r"\s*(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?")
_ID_NAME = re.compile(r"(?i:(^|[_\s.])(id|key|index|row|seqn|uuid|no|number)$|^id[_\s.]|^unnamed)|[a-z]I[dD]$")
_FEWEST_TO_JUDGE = 20
# Row numbers with some rows dropped span up to this many times the rows that are left.
_COUNTER_SPAN = 1.25
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def missing_rows(column: pd.Series) -> np.ndarray:
    """Which rows have no value. Blank text counts as none."""
    absent = column.isna().to_numpy()
    if types.is_float_dtype(column.dtype) and isinstance(column.dtype, pd.api.extensions.ExtensionDtype):
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype.kind in "OUS":
        try:
            blanks = [value for value in column.unique() if isinstance(value, str) and not value.strip()]
        except TypeError as error:
            raise DataError(
                f"Column {column.name!r} holds lists or other containers. Unpack it into columns."
            ) from error
        return absent | column.isin(blanks).to_numpy() if blanks else absent
    return absent


def plainly_numeric(frame: pd.DataFrame) -> np.ndarray:
    """Which columns need no closer look: finite numbers that can't be identifiers. This is quick on a wide frame."""
    plain = np.array([isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes], dtype=bool)
    if len(frame) > 20_000 or not len(frame):  # Here a copy would cost more than a look at each column.
        return np.zeros_like(plain)
    values = (frame if plain.all() else frame.loc[:, plain]).to_numpy(dtype=np.float64)
    finite = np.isfinite(values).all(0)
    with np.errstate(invalid="ignore"):
        may_count_rows = (values[:8] == values[:8].round()).all(0) & (np.ptp(values, axis=0) > 0.9 * len(frame))
    plain[plain] = finite & ~may_count_rows
    return plain


def is_ordered(dtype: Any) -> bool:
    """Whether a dtype is that of an ordered categorical."""
    return isinstance(dtype, pd.CategoricalDtype) and bool(dtype.ordered)


def require_complete(column: pd.Series, remedy: str) -> None:
    """Raise if any row has no value."""
    absent = missing_rows(column)
    if absent.any():
        raise DataError(
            f"Column {column.name!r} has {absent.sum():,} missing values, the first in row "
            f"{column.index[absent.argmax()]} (counting from 0). {remedy}"
        )


def as_numbers(column: pd.Series) -> np.ndarray | None:
    """The column in float64, with NaN where it is missing, or None if it has levels. Times become days."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind in "OUS":
        inferred = types.infer_dtype(column, skipna=True)
        if inferred in ("date", "datetime", "datetime64"):
            column = pd.to_datetime(column, utc=True)
        elif inferred == "timedelta":
            column = pd.to_timedelta(column)
        elif inferred not in _NUMERIC_OBJECTS:
            return None
    if column.dtype.kind == "c":
        raise DataError(f"Column {column.name!r} holds complex numbers. Split it into real columns.")
    if column.dtype.kind == "M":
        column = pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")
    if column.dtype.kind == "m":
        column = column.dt.total_seconds() / 86_400
    values: np.ndarray = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if np.isinf(values).any():
        raise DataError(
            f"Column {column.name!r} has {np.isinf(values).sum():,} infinite values, the first in row "
            f"{column.index[np.isinf(values).argmax()]} (counting from 0). Mend or drop those rows."
        )
    return values


def require_real_text(column: pd.Series) -> None:
    """Raise if a text column holds numbers or dates. A categorical dtype says that levels are meant."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    counts = column[~missing_rows(column)].value_counts().head(2_000)
    forms = {
        "dates": (_DATE, "pd.to_datetime"),
        "numbers": (_NUMBER, "pd.to_numeric (for decimal commas, read the file with decimal=',')"),
    }
    for what, (pattern, tool) in forms.items():
        matches = np.array([pattern.fullmatch(str(value)) is not None for value in counts.index], dtype=bool)
        if matches.any() and (matches.mean() >= 0.8 or counts[matches].sum() >= 0.9 * counts.sum()):
            raise DataError(
                f"Column {column.name!r} holds {what} stored as text, such as {counts.index[matches.argmax()]!r}. "
                f"Convert it with {tool}, or use astype('category') if these are levels."
            )


def require_distinct_spellings(name: Any, levels: Iterable[Any]) -> None:
    """Raise if two labels differ only in case or spaces, or print alike."""
    seen: dict[str, Any] = {}
    for level in levels:
        other = seen.setdefault("".join(str(level).split()).casefold(), level)
        if other is not level:
            raise DataError(
                f"Column {name!r} has the labels {other!r} and {level!r}, which differ only in case, spaces or type. "
                "Make them one, as with .str.strip().str.lower(), or rename one if they really differ."
            )


class Tally(NamedTuple):
    """What one rank's share of a column of whole numbers tells of whether they name the rows."""

    low: float
    high: float
    distinct: int
    integers: bool


def tally(column: pd.Series, numbers: np.ndarray, n: int) -> Tally | None:
    """The column's tally, or None if it can't be an identifier of the n rows on all the ranks."""
    integers, named = column.dtype.kind in "iu", _ID_NAME.search(str(column.name))
    if not integers and not (named and column.dtype.kind in "fO"):
        return None
    low, high = numbers.min(), numbers.max()
    # Counting distinct values is the dear part, so a range that rules an identifier out is looked at first.
    if not named and high - low >= _COUNTER_SPAN * n:
        return None
    if not high - low + 1 > 0.99 * len(numbers) or (numbers != numbers.round()).any():
        return None
    return Tally(low, high, column.nunique(), integers)


def require_not_row_numbers(name: Any, n: int, tallies: Sequence[Tally | None]) -> None:
    """Raise if whole numbers, nearly all distinct, count the rows or are named as identifiers are."""
    found = [entry for entry in tallies if entry is not None]
    if n < _FEWEST_TO_JUDGE or len(found) < len(tallies):
        return
    low, high, distinct, integers = zip(*found, strict=True)
    counter = all(integers) and n - 1 <= max(high) - min(low) < _COUNTER_SPAN * n
    if (counter or _ID_NAME.search(str(name))) and sum(distinct) > 0.99 * n:
        remedy = " If it is a real quantity, make it a float under another name."
        raise DataError(_identifier(name, sum(distinct), n) + remedy)


def require_not_row_labels(name: Any, n: int, levels: int) -> None:
    """Raise if a categorical covariate has so many levels that it does little more than name the rows."""
    if n >= _FEWEST_TO_JUDGE and levels > n / 2:
        raise DataError(_identifier(name, levels, n))


def _identifier(name: Any, distinct: int, n: int) -> str:
    return (
        f"Column {name!r} looks like an identifier: it has {distinct:,} values in {n:,} rows. "
        "Leave it out of the covariates, or pass it as clusters=."
    )
