"""Reads one column as numbers or as categorical levels, and rejects columns that would be misread."""

import re
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.io.stata import StataMissingValue

from torchcal.errors import DataError, describe_row, with_optional_remedy

_NUMBER_PATTERN = re.compile(r"\s*[-+−(]?[$€£]?\s*(\d[\d\s.,']*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)]?\s*")
_DATE_PATTERN = re.compile(r"\s*(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?")
_ID_NAME_PATTERN = re.compile(r"(?i:(^|[_\s.])(id|key|index|row|seqn|uuid|no|number)$|^id[_\s.]|^unnamed)|[a-z]I[dD]$")
# Decides an error: a covariate is rejected as an identifier or as free text only if the data has at least this many
# rows. A lower value would catch more identifiers, and also reject more real covariates.
_MIN_ROWS_FOR_IDENTIFIER_CHECK = 20
# Decides an error: a text covariate with too many distinct values is reported as free text, and not as an identifier,
# if its values have at least this many words on average. Such values are sentences and not names.
_MIN_WORDS_IN_FREE_TEXT = 3
# Decides an error: an integer covariate whose values are nearly all distinct is rejected as a row number if its range
# covers the number of rows and is less than this multiple of it. The margin allows for dropped rows.
_MAX_ROW_NUMBER_SPAN = 1.25
_NUMERIC_INFERRED_DTYPES = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
# Implementation detail: pandas reads a zero in a SAS transport file as this value, the smallest in that format.
_SAS_ZERO = 16.0**-65
# Decides a warning: a categorical column that mixes numbers with a few labels is reported as a number with labelled
# values only if it has more numeric levels than this. A shorter scale loses little when it is encoded as dummies.
_MAX_SHORT_SCALE_LEVELS = 5
# Decides a warning: the numbers that surveys commonly use as codes, such as −1, 8, 77, 98 and 999.9. On a scale that is
# wider than yes/no, only these numbers count as codes.
COMMON_CODE_PATTERN = re.compile(r"-[1-9]|[7-9]|-?(9+[5-9](\.9+)?|([1-8])\3+)")


def is_blank(value: Any) -> bool:
    """Return whether a value is missing though pandas doesn't treat it so: blank text, or a Stata missing value."""
    return not value.strip() if isinstance(value, str | bytes) else isinstance(value, StataMissingValue)


def is_number(value: Any) -> bool:
    """Return whether a value is a real number of any type, including a boolean."""
    return isinstance(value, Real | Decimal | np.bool_)


def restore_sas_zeros(values: np.ndarray) -> np.ndarray:
    """Return the floats with exact zeros in place of the tiny values that pandas reads from a SAS transport file."""
    is_zero = values == _SAS_ZERO
    return np.where(is_zero, 0.0, values) if is_zero.any() else values


def missing_rows(column: pd.Series) -> np.ndarray:
    """Return a boolean mask of the rows whose value is missing. Blank text counts as missing."""
    if isinstance(column.dtype, pd.SparseDtype) and column.dtype.kind in "biuf":
        is_missing = np.full(len(column), pd.isna(column.array.fill_value))
        is_missing[column.array.sp_index.indices] = pd.isna(column.array.sp_values)
        return is_missing
    if isinstance(column.dtype, pd.CategoricalDtype):
        return np.asarray(np.r_[missing_rows(column.dtype.categories.to_series()), True][column.array.codes])
    is_missing = column.isna().to_numpy()
    if types.is_float_dtype(column.dtype) and isinstance(column.dtype, pd.api.extensions.ExtensionDtype):
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype.kind in "OUS":
        try:
            # Stata's tagged missing values can't be hashed, so they are found first.
            tagged = (
                column.map(type).eq(StataMissingValue).to_numpy()
                if _has_mixed_types(column)
                else np.zeros_like(is_missing)
            )
            blanks = [value for value in column.mask(tagged).unique() if is_blank(value)]
        except TypeError as error:
            raise DataError(
                f"Column {column.name!r} holds lists or other containers. Unpack it into columns."
            ) from error
        return is_missing | tagged | (column.mask(tagged).isin(blanks).to_numpy() if blanks else False)
    return is_missing


def _has_mixed_types(column: pd.Series) -> bool:
    """Return whether a column of Python objects holds values of several types."""
    return column.dtype == object and types.infer_dtype(column, skipna=True).startswith("mixed")


def clean_numeric_columns(frame: pd.DataFrame) -> np.ndarray:
    """Return a mask of the columns that need no further checks: finite numbers that can't be identifiers.

    Checking all the columns at once is fast on a wide frame. For a long frame the mask is all False.
    """
    is_clean = np.array([isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes], dtype=bool)
    if len(frame) > 20_000 or not len(frame):  # Copying a long frame costs more than checking each column.
        return np.zeros_like(is_clean)
    values = (frame if is_clean.all() else frame.loc[:, is_clean]).to_numpy(dtype=np.float64)
    finite = np.isfinite(values).all(0)
    with np.errstate(invalid="ignore"):
        may_be_identifier = (values[:8] == values[:8].round()).all(0) & (np.ptp(values, axis=0) > 0.9 * len(frame))
    is_clean[is_clean] = finite & ~may_be_identifier
    return is_clean


def is_ordered(dtype: Any) -> bool:
    """Return whether a dtype is an ordered categorical."""
    return isinstance(dtype, pd.CategoricalDtype) and bool(dtype.ordered)


def require_complete(column: pd.Series, remedy: str) -> None:
    """Raise `DataError`, with `remedy` at the end of the message, if the column has any missing value."""
    is_missing = missing_rows(column)
    if is_missing.any():
        raise DataError(
            f"Column {column.name!r} has {is_missing.sum():,} missing values, the first in "
            f"{describe_row(column.index[is_missing.argmax()])}. {remedy}"
        )


def as_numbers(column: pd.Series) -> np.ndarray | None:
    """Return the column in float64, with NaN for missing values, or None if it is categorical or text.

    Dates and durations become numbers of days. Complex values, infinite values and extreme dates raise `DataError`.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return None
    if column.dtype.kind in "OUS" and any(isinstance(value, str) and value.strip() for value in column.iloc[:8]):
        return None  # The first rows reveal most text columns, which saves a pass over all the rows.
    if (days := _as_days(column)) is not None:
        column = days
    if column.dtype.kind in "OUS":
        is_missing = missing_rows(column)
        if is_missing.all():
            return np.full(len(column), np.nan)
        column = column.mask(is_missing)
        if types.infer_dtype(column, skipna=True) not in _NUMERIC_INFERRED_DTYPES and not all(
            map(is_number, column[~is_missing])
        ):
            return None
    if column.dtype.kind == "c":
        raise DataError(f"Column {column.name!r} holds complex numbers. Split it into real columns.")
    values: np.ndarray = column.to_numpy(dtype=np.float64, na_value=np.nan)
    if np.isinf(values).any():
        raise DataError(
            f"Column {column.name!r} has {np.isinf(values).sum():,} infinite values, the first in "
            f"{describe_row(column.index[np.isinf(values).argmax()])}. Correct or drop those rows."
        )
    return restore_sas_zeros(values)


def _as_days(column: pd.Series) -> pd.Series | None:
    """Return durations as days and dates as days since 1970, or None if the column holds neither."""
    try:
        times = as_times(column)
        if times is not None and times.dtype.kind == "M":
            times = pd.to_datetime(times, utc=True) - pd.Timestamp(0, tz="UTC")
    except pd.errors.OutOfBoundsDatetime as error:
        raise DataError(
            f"Column {column.name!r} has a date outside the years 1678 to 2261 ({error}). If that date is a "
            "placeholder, replace it by a real date or a missing value. If the dates are real, give them as numbers."
        ) from error
    return None if times is None else times.dt.total_seconds() / 86_400


def as_times(column: pd.Series) -> pd.Series | None:
    """Return the column as datetimes or as timedeltas, or None if it holds neither."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if column.dtype == object:
        column = column.mask(missing_rows(column))
        inferred = types.infer_dtype(column, skipna=True)
        if inferred in ("date", "datetime", "datetime64"):
            has_time_zone = any(getattr(value, "tzinfo", None) for value in column.dropna())
            return pd.to_datetime(column, utc=has_time_zone)
        if inferred == "timedelta":
            return pd.to_timedelta(column)
    return column if column.dtype.kind in "mM" else None


def labelled_number_message(name: Any, levels: Sequence[Any]) -> str | None:
    """Return a message if the levels are numbers except for a few labels, and otherwise None.

    Such levels arise when a Stata file labels a top code, for example.
    """
    labels = [level for level in levels if not is_number(level) and not _NUMBER_PATTERN.fullmatch(str(level))]
    n_numeric = len(levels) - len(labels)
    if not labels or n_numeric <= max(_MAX_SHORT_SCALE_LEVELS, len(labels)):
        return None
    return (
        f"Column {name!r} has {n_numeric:,} levels that are numbers, and also {', '.join(map(repr, labels[:3]))}, so "
        "it looks like a number with labelled values. Replace the labels by numbers, or by NaN if they mean missing. "
        "For a Stata file, pd.read_stata(convert_categoricals=False) reads the numbers without their labels."
    )


def reject_numbers_stored_as_text(column: pd.Series) -> None:
    """Raise if a text column holds numbers or dates. A categorical dtype passes, since it declares levels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    counts = column[~missing_rows(column)].value_counts().head(2_000)
    patterns = {
        "dates": (_DATE_PATTERN, "pd.to_datetime"),
        "numbers": (_NUMBER_PATTERN, "pd.to_numeric (for decimal commas, read the file with decimal=',')"),
    }
    for kind, (pattern, converter) in patterns.items():
        matches = np.array([pattern.fullmatch(str(value)) is not None for value in counts.index], dtype=bool)
        if matches.any() and (matches.mean() >= 0.8 or counts[matches].sum() >= 0.9 * counts.sum()):
            # If text is mixed with actual numbers, the text is the problem, even where it looks like a number.
            text_values = [value for value in counts.index if not is_number(value)]
            example = text_values[0] if 0 < len(text_values) < len(counts) else counts.index[matches.argmax()]
            non_matching = [value for value in counts.index[~matches] if value != example]
            second_example = f", and also {non_matching[0]!r}" if non_matching else ""
            relation = "mixed with" if len(text_values) < len(counts) else "stored as"
            raise DataError(
                f"Column {column.name!r} holds {kind} {relation} text, such as {example!r}{second_example}. "
                f"Convert it with {converter}, or use astype('category') if these are levels."
            )


def require_distinct_spellings(name: Any, levels: Iterable[Any]) -> None:
    """Raise if two labels differ only in case or spaces, or have different types but print the same."""
    first_spellings: dict[str, Any] = {}
    for level in levels:
        other = first_spellings.setdefault("".join(str(level).split()).casefold(), level)
        if other is not level:
            raise DataError(
                f"Column {name!r} has the labels {other!r} and {level!r}, which differ only in case, spaces or type. "
                "Merge them, as with .str.strip().str.lower(), or rename one if they really differ."
            )


class IdentifierStats(NamedTuple):
    """Statistics of one process's rows of a column of whole numbers, used to detect an identifier.

    Attributes:
        low: The smallest value.
        high: The largest value.
        n_distinct: The number of distinct values.
        has_integer_dtype: Whether the column's dtype is an integer type.
    """

    low: float
    high: float
    n_distinct: int
    has_integer_dtype: bool


def compute_identifier_stats(column: pd.Series, numbers: np.ndarray, n: int) -> IdentifierStats | None:
    """Return the column's `IdentifierStats`, or None if it can't be an identifier.

    `numbers` holds the column as floats, and `n` is the number of rows on all processes together.
    """
    has_integer_dtype = column.dtype.kind in "iu"
    has_id_name = _ID_NAME_PATTERN.search(str(column.name))
    if not has_integer_dtype and not (has_id_name and column.dtype.kind in "fO"):
        return None
    low, high = numbers.min(), numbers.max()
    # Counting distinct values is expensive, so first check whether the range rules out an identifier.
    if not has_id_name and high - low >= _MAX_ROW_NUMBER_SPAN * n:
        return None
    if not high - low + 1 > 0.99 * len(numbers) or (numbers != numbers.round()).any():
        return None
    return IdentifierStats(low, high, column.nunique(), has_integer_dtype)


def reject_numeric_identifier(name: Any, n: int, stats_by_rank: Sequence[IdentifierStats | None]) -> None:
    """Raise if nearly all of a column's whole numbers are distinct, and they number the rows or have an ID's name."""
    candidates = [entry for entry in stats_by_rank if entry is not None]
    if n < _MIN_ROWS_FOR_IDENTIFIER_CHECK or len(candidates) < len(stats_by_rank):
        return
    low, high, n_distinct, has_integer_dtype = zip(*candidates, strict=True)
    is_row_number = all(has_integer_dtype) and n - 1 <= max(high) - min(low) < _MAX_ROW_NUMBER_SPAN * n
    if (is_row_number or _ID_NAME_PATTERN.search(str(name))) and sum(n_distinct) > 0.99 * n:
        raise _identifier_error(
            name, sum(n_distinct), n, " If it is a real quantity, make it a float under another name."
        )


def has_too_many_levels(n: int, n_levels: int) -> bool:
    """Return whether a column has so many levels that it does little more than identify its `n` rows."""
    return n >= _MIN_ROWS_FOR_IDENTIFIER_CHECK and n_levels > n / 2


def reject_text_identifier(name: Any, n: int, levels: Collection[str]) -> None:
    """Raise if a categorical covariate with `n` rows is an identifier or free text."""
    if not has_too_many_levels(n, len(levels)):
        return
    if sum(len(level.split()) for level in levels) < _MIN_WORDS_IN_FREE_TEXT * len(levels):
        raise _identifier_error(name, len(levels), n)
    raise DataError(
        f"Column {name!r} holds free text, with {len(levels):,} values in {n:,} rows, so it can't be a covariate. To "
        f"adjust for what it says, pass feature_inputs={name!r} and an encoder, as in features=model.encode. "
        "Otherwise leave it out."
    )


def _identifier_error(name: Any, n_distinct: int, n: int, extra_remedy: str = "") -> DataError:
    """Return the error for a covariate that looks like an identifier."""
    error = DataError(
        f"Column {name!r} looks like an identifier: it has {n_distinct:,} values in {n:,} rows. "
        f"Leave it out of the covariates.{extra_remedy}"
    )
    return with_optional_remedy(
        error, "clusters=", "If rows that share a value are related, pass it as clusters= instead."
    )
