"""Reads one column as numbers or as levels, and refuses those that would be misread."""

import re
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from torchcal.errors import DataError, offered, row_name

_NUMBER = re.compile(r"\s*[-+−(]?[$€£]?\s*(\d[\d\s.,']*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_DATE = re.compile(r"\s*(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?")
_ID_NAME = re.compile(r"(?i:(^|[_\s.])(id|key|index|row|seqn|uuid|no|number)$|^id[_\s.]|^unnamed)|[a-z]I[dD]$")
_FEWEST_TO_JUDGE = 20
# Values of this many words, on average, are sentences and not names.
_WORDS_OF_TEXT = 3
# Row numbers with some rows dropped span up to this many times the rows that are left.
_COUNTER_SPAN = 1.25
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
# What pandas makes of a zero in a SAS transport file: the smallest number of that format.
_SAS_ZERO = 16.0**-65
# A scale with this many steps or fewer loses little as dummies, whether or not some of them have labels.
_MOST_STEPS = 5


def is_blank(value: Any) -> bool:
    """Whether a cell stands for no value, though pandas takes it for one: blank text, or Stata's tagged missing."""
    return not value.strip() if isinstance(value, str | bytes) else isinstance(value, StataMissingValue)


def is_number(value: Any) -> bool:
    """Whether a cell is a real number of any type."""
    return isinstance(value, Real | Decimal | np.bool_)


def true_zeros(values: np.ndarray) -> np.ndarray:
    """Floats, with the zeros of a SAS transport file made exact."""
    return np.where(zeros, 0.0, values) if (zeros := values == _SAS_ZERO).any() else values


def missing_rows(column: pd.Series) -> np.ndarray:
    """Which rows have no value. A blank cell counts as none."""
    if isinstance(column.dtype, pd.SparseDtype) and column.dtype.kind in "biuf":
        absent = np.full(len(column), pd.isna(column.array.fill_value))
        absent[column.array.sp_index.indices] = pd.isna(column.array.sp_values)
        return absent
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.asarray(np.r_[missing_rows(column.dtype.categories.to_series()), True][column.array.codes])
    absent = column.isna().to_numpy()
    if types.is_float_dtype(column.dtype) and isinstance(column.dtype, pd.api.extensions.ExtensionDtype):
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype.kind in "OUS":
        try:
            # Stata's tagged missing values can't be hashed, so they are found first.
            tagged = column.map(type).eq(StataMissingValue).to_numpy() if _is_mixed(column) else np.zeros_like(absent)
            blanks = [value for value in column.mask(tagged).unique() if is_blank(value)]
        except TypeError as error:
            raise DataError(
                f"Column {column.name!r} holds lists or other containers. Unpack it into columns."
            ) from error
        return absent | tagged | (column.mask(tagged).isin(blanks).to_numpy() if blanks else False)
    return absent


def _is_mixed(column: pd.Series) -> bool:
    return column.dtype == object and types.infer_dtype(column, skipna=True).startswith("mixed")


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
            f"Column {column.name!r} has {absent.sum():,} missing values, the first in "
            f"{row_name(column.index[absent.argmax()])}. {remedy}"
        )


def as_numbers(column: pd.Series) -> np.ndarray | None:
    """The column in float64, with NaN where it is missing, or None if it has levels. Times become days."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if column.dtype.kind in "OUS" and any(isinstance(value, str) and value.strip() for value in column.iloc[:8]):
        return None  # Most text shows at once, which spares a pass over the rows.
    if (times := as_times(column)) is not None:
        column = times
    if column.dtype.kind in "OUS":
        absent = missing_rows(column)
        if absent.all():
            return np.full(len(column), np.nan)
        column = column.mask(absent)
        if types.infer_dtype(column, skipna=True) not in _NUMERIC_OBJECTS and not all(map(is_number, column[~absent])):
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
            f"Column {column.name!r} has {np.isinf(values).sum():,} infinite values, the first in "
            f"{row_name(column.index[np.isinf(values).argmax()])}. Mend or drop those rows."
        )
    return true_zeros(values)


def as_times(column: pd.Series) -> pd.Series | None:
    """The column as dates or as durations, or None if it holds neither."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype == object:
        column = column.mask(missing_rows(column))
        inferred = types.infer_dtype(column, skipna=True)
        if inferred in ("date", "datetime", "datetime64"):
            zoned = any(getattr(value, "tzinfo", None) for value in column.dropna())
            return pd.to_datetime(column, utc=zoned)
        if inferred == "timedelta":
            return pd.to_timedelta(column)
    return column if column.dtype.kind in "mM" else None


def labelled_number(name: Any, levels: Sequence[Any]) -> str | None:
    """What to say of levels that are numbers but for a few, as when a Stata file labels a top code. Else None."""
    labels = [level for level in levels if not is_number(level) and not _NUMBER.fullmatch(str(level))]
    numbers = len(levels) - len(labels)
    if not labels or numbers <= max(_MOST_STEPS, len(labels)):
        return None
    return (
        f"Column {name!r} has {numbers:,} levels that are numbers, and also {', '.join(map(repr, labels[:3]))}, so it "
        "looks like a number with labelled values. Replace the labels by numbers, or by NaN if they mean missing, as "
        "after pd.read_stata(convert_categoricals=False)."
    )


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
            # Among real numbers, the cells at fault are those of text, whatever they look like.
            text = [value for value in counts.index if not is_number(value)]
            example = text[0] if 0 < len(text) < len(counts) else counts.index[matches.argmax()]
            others = [value for value in counts.index[~matches] if value != example]
            beside = f", and also {others[0]!r}" if others else ""
            raise DataError(
                f"Column {column.name!r} holds {what} {'mixed with' if len(text) < len(counts) else 'stored as'} text, "
                f"such as {example!r}{beside}. "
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
        raise _identifier(name, sum(distinct), n, " If it is a real quantity, make it a float under another name.")


def names_the_rows(n: int, levels: int) -> bool:
    """Whether a column has so many levels that it does little more than name its n rows."""
    return n >= _FEWEST_TO_JUDGE and levels > n / 2


def require_not_row_labels(name: Any, n: int, levels: Collection[str]) -> None:
    """Raise if a categorical covariate is an identifier, or free text."""
    if not names_the_rows(n, len(levels)):
        return
    if sum(len(level.split()) for level in levels) < _WORDS_OF_TEXT * len(levels):
        raise _identifier(name, len(levels), n)
    raise DataError(
        f"Column {name!r} holds free text, with {len(levels):,} values in {n:,} rows, so it can't be a covariate. To "
        f"adjust for what it says, pass feature_inputs={name!r} and an encoder, as in features=model.encode. "
        "Otherwise leave it out."
    )


def _identifier(name: Any, distinct: int, n: int, more: str = "") -> DataError:
    error = DataError(
        f"Column {name!r} looks like an identifier: it has {distinct:,} values in {n:,} rows. "
        f"Leave it out of the covariates.{more}"
    )
    return offered(error, "clusters=", "If rows that share a value are related, pass it as clusters= instead.")
