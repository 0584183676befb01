"""Turns a frame of covariates into numbers, in a way that can be repeated on new rows."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchcal.data.formula.formula import Formula
from torchcal.data.formula.syntax import declared_categorical
from torchcal.data.frames import columns as checks
from torchcal.data.frames.inputs import find_columns, short_name
from torchcal.data.frames.names import Origin, distinct_names
from torchcal.data.frames.sparse_columns import Nonzeros, as_matrix, omits_zeros, stored
from torchcal.data.regressors.nonzeros import LEAST_SHARE, MOST_DENSITY
from torchcal.data.regressors.sources import Source, array_source, mixed_source
from torchcal.errors import DataError, suggest
from torchcal.runtime.memory import require_memory
from torchcal.runtime.sums import RowSums

_NO_LEVEL = "<missing>"
MISSING_REMEDY = "Use missing='indicator' or missing='drop', or fill them in."
_UNSTORED = "It is sparse with the fill value NaN. If its unstored entries are zeros, use .fillna(0). "
# Some columns of the encoded matrix. Dense ones have shape `(columns, rows)`.
_Piece = np.ndarray | Nonzeros


@dataclass(frozen=True)
class Column:
    """How one covariate is encoded.

    Attributes:
        levels: Its levels, each of which gets a dummy, and which are recognized by their text. None for a number.
        fill: What replaces a missing number, which is then flagged in a column of its own.
        n_missing: How many values were missing.
        ordered: Whether the levels' order means something, which a formula may use.
    """

    key: Hashable
    levels: list[Any] | None
    fill: float | None
    n_missing: int
    ordered: bool = False

    def find(self, frame: pd.DataFrame) -> pd.Series:
        """This column of a frame. A formula knows it by its name's text."""
        keys = find_columns(frame, self.key) or [key for key in frame.columns if str(short_name(key)) == self.key]
        if len(keys) != 1:
            raise DataError(f"The covariate {self.key!r} is absent.{suggest(self.key, frame.columns)} Add it.")
        return frame[keys[0]]

    def clean(self, column: pd.Series) -> np.ndarray | pd.Categorical:
        """The column as numbers or as a categorical, with nothing missing."""
        if not self.n_missing:
            checks.require_complete(column, "Fill them in: none was missing when the model was fitted.")
        if self.levels is None:
            values = checks.as_numbers(column)
            if values is None:
                raise DataError(f"Column {self.key!r} held numbers when the model was fitted. Convert it to numbers.")
            return values if self.fill is None else np.where(np.isnan(values), self.fill, values)
        codes, found = pd.factorize(column.mask(checks.missing_rows(column)))
        position = {str(level): j for j, level in enumerate(self.levels)}
        for value in found:
            if str(value) not in position:
                raise DataError(
                    f"Column {self.key!r} has the level {value!r}, which the model was not fitted on."
                    f"{suggest(value, self.levels)} Recode it to one of {self.levels[:20]}."
                )
        numbers = np.array([position[str(value)] for value in found] + [len(self.levels) - 1])  # The last is for gaps.
        return pd.Categorical.from_codes(
            numbers[codes], pd.Index(self.levels, dtype=object, tupleize_cols=False), self.ordered
        )

    def encode(self, column: pd.Series) -> _Piece:
        """The column's numbers, or its dummies."""
        if self.levels is None and omits_zeros(column.dtype):
            rows, numbers = stored(column)
            numbers = numbers if self.fill is None else np.where(np.isnan(numbers), self.fill, numbers)
            if np.isfinite(numbers).all():  # Or else `clean` says what is wrong.
                return Nonzeros.of_column(rows, numbers)
        values = self.clean(column)
        if isinstance(values, np.ndarray):
            return values[None]
        count = len(values.categories)
        if count * MOST_DENSITY < 1:
            return np.asarray(values.codes == np.arange(count)[:, None])
        return Nonzeros.of_levels(values.codes, count)


@dataclass(frozen=True)
class Encoding:
    """The covariates' columns, and the formula that combines them if there is one.

    Every level has a dummy: under a penalty, a level that was dropped would go unbalanced.
    """

    columns: list[Column]
    formula: Formula | None = None

    @property
    def origins(self) -> list[Origin]:
        """One for each column of the encoded matrix. A number's flag for missing values is its level 0."""
        found = [] if self.formula is None else self.formula.origins
        for column, name in zip(self.columns, self.names, strict=True):
            if self.formula is None:
                found += [Origin(name, k) for k in range(len(column.levels or []))] or [Origin(name)]
            if column.fill is not None:
                found.append(Origin(name, 0))
        return found

    @property
    def names(self) -> list[str]:
        """What each of the `columns` is called in an `Origin`."""
        return distinct_names([str(column.key) for column in self.columns])

    def clean(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The covariates with their levels fixed and their gaps filled."""
        cleaned = {column.key: column.clean(column.find(frame)) for column in self.columns}
        return pd.DataFrame(cleaned, index=pd.RangeIndex(len(frame)), copy=False)

    def for_formula(self, frame: pd.DataFrame) -> pd.DataFrame:
        """As `clean`, but times stay times, since a formula may ask for their parts."""
        cleaned = self.clean(frame)
        for column in self.columns:
            if (times := checks.as_times(column.find(frame))) is not None:
                if column.fill is not None:
                    origin = pd.Timedelta(0) if times.dtype.kind == "m" else pd.Timestamp(0, tz=times.dt.tz)
                    times = times.fillna(origin + pd.Timedelta(days=column.fill).round("s"))
                cleaned[column.key] = times.array
        return cleaned

    def apply(self, frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
        """The covariates as a matrix, and its column names."""
        pieces, names = self._pieces(frame)
        return _dense_matrix(pieces, len(frame)), names

    def source(self, frame: pd.DataFrame, device: torch.device) -> Source:
        """The covariates. If most are dummies or sparse columns, those stay as their nonzeros."""
        pieces, names = self._pieces(frame)
        is_sparse = np.repeat([isinstance(piece, Nonzeros) for piece in pieces], [_width(piece) for piece in pieces])
        if not names or is_sparse.mean() < LEAST_SHARE:
            return array_source(_dense_matrix(pieces, len(frame)), device, names)
        dense = _dense_matrix([piece for piece in pieces if not isinstance(piece, Nonzeros)], len(frame))
        sparse = as_matrix([piece for piece in pieces if isinstance(piece, Nonzeros)], len(frame))
        others = array_source(dense, device, [names[j] for j in np.flatnonzero(~is_sparse)])
        return mixed_source(others, sparse, is_sparse, names, device)

    def _pieces(self, frame: pd.DataFrame) -> tuple[list[_Piece], list[str]]:
        if (matrix := self._as_it_is(frame)) is not None:
            return [matrix.T], self.names
        made: list[int] = []  # Which names are of our making.
        pieces: list[_Piece] = []
        names: list[str] = []
        if self.formula is not None:
            terms, names = self.formula.apply(self.for_formula(frame))
            pieces.append(terms.T if isinstance(terms, np.ndarray) else Nonzeros.of_matrix(terms))
        for column in self.columns:
            values = column.find(frame)
            if self.formula is None:
                pieces.append(column.encode(values))
                made += range(len(names), len(names) + len(column.levels or []))
                names += [f"{column.key}[{level}]" for level in column.levels or []] or [str(column.key)]
            if column.fill is not None:
                pieces.append(Nonzeros.of_column(np.flatnonzero(checks.missing_rows(values))))
                made.append(len(names))
                names.append(f"{column.key}[{_NO_LEVEL}]")
        return pieces, distinct_names(names, made)

    def _as_it_is(self, frame: pd.DataFrame) -> np.ndarray | None:
        """The frame's own matrix, if it needs no encoding. That is no copy, if pandas holds it in one block."""
        if self.formula or any(column.levels is not None or column.n_missing for column in self.columns):
            return None
        if list(frame.columns) != [column.key for column in self.columns] or any(t != np.float64 for t in frame.dtypes):
            return None
        matrix: np.ndarray = frame.to_numpy(dtype=np.float64)
        return matrix if np.isfinite(matrix.sum(0)).all() else None


def _width(piece: _Piece) -> int:
    return piece.width if isinstance(piece, Nonzeros) else len(piece)


def _dense_matrix(pieces: list[_Piece], n_rows: int) -> np.ndarray:
    if len(pieces) == 1 and isinstance(pieces[0], np.ndarray) and pieces[0].dtype == np.float64:
        return pieces[0].T
    width, start = sum(map(_width, pieces)), 0
    remedy = "Merge rare levels, or leave out the covariates with the most."
    require_memory(8 * width * n_rows, torch.device("cpu"), f"Encoding {width:,} dummies and numbers", remedy)
    matrix = np.zeros((width, n_rows))
    for piece in pieces:
        if isinstance(piece, Nonzeros):
            matrix[start:][piece.columns, piece.rows] = piece.values
        else:
            matrix[start : start + len(piece)] = piece
        start += _width(piece)
    return matrix.T


class _Share(NamedTuple):
    """What one rank found in its rows of a column.

    Attributes:
        levels: The levels under their text, or None for numbers.
        moments: The weighted sum of the numbers, and their total weight.
    """

    key: Hashable
    levels: dict[str, Any] | None = None
    n_missing: int = 0
    moments: tuple[float, float] = (0.0, 0.0)
    all_missing: bool = False
    tally: checks.Tally | None = None


def learn_encoding(
    frame: pd.DataFrame,
    formula: str | None,
    *,
    flag_missing: bool,
    weight: np.ndarray,
    sums: RowSums,
    implied: Collection[str] = (),
) -> Encoding:
    """Check the covariates, and decide how to encode each.

    A column that a formula names is wanted even if it looks like an identifier. One that its `.` has `implied` is not.
    """
    declared = declared_categorical(formula) if formula else set()
    n, mass = sum(sums.gather(len(frame))), float(weight.sum())
    local = [
        _Share(key)
        if plain and not sums.shared
        else _survey(frame[key], n, weight, mass, flag_missing, key in declared)
        for key, plain in zip(frame.columns, checks.plainly_numeric(frame), strict=True)
    ]
    shards = sums.gather(local)
    if any([share.key for share in shard] != list(frame.columns) for shard in shards):
        raise DataError("The ranks have different covariates. Pass the same columns, in the same order, on each.")
    columns = []
    for dtype, *shares in zip(frame.dtypes, *shards, strict=True):
        key, n_missing = shares[0].key, sum(share.n_missing for share in shares)
        level_sets = [share.levels for share in shares if not share.all_missing]
        if level_sets and None not in level_sets:
            found = {text: value for shard in filter(None, level_sets) for text, value in shard.items()}
            if formula is None or key in implied:
                checks.require_not_row_labels(key, n, found)
            ranked = checks.is_ordered(dtype) and not sums.shared
            ordered = sorted(found.values(), key=dtype.categories.get_loc if ranked else str)
            checks.require_distinct_spellings(key, ordered)
            if len(set(ordered)) < len(ordered):
                raise DataError(f"Column {key!r} has levels of different types on different ranks. Give it one dtype.")
            gap = distinct_names([*found, _NO_LEVEL])[-1:] if n_missing else []
            columns.append(Column(key, ordered + gap, None, n_missing, ranked))
        elif any(level_sets):
            raise DataError(f"Column {key!r} holds numbers on some ranks and text on others. Give it one dtype.")
        else:
            if formula is None or key in implied:
                checks.require_not_row_numbers(key, n, [share.tally for share in shares])
            total, mass = map(sum, zip(*(share.moments for share in shares), strict=True))
            columns.append(Column(key, None, float(total / (mass or 1)) if n_missing else None, n_missing))
    encoding = Encoding(columns)
    if formula is None:
        return encoding
    return replace(encoding, formula=Formula(formula, encoding.for_formula(frame).copy()))


def _survey(column: pd.Series, n: int, weight: np.ndarray, mass: float, flag_missing: bool, declared: bool) -> _Share:
    if omits_zeros(column.dtype):
        rows, values = stored(column)
        # With so many zeros it can't be an identifier.
        if np.isfinite(values).all() and len(rows) < len(column) / 2:
            return _Share(column.name, moments=(np.sum(weight[rows] * values), mass))
    absent = checks.missing_rows(column)
    if absent.any() and not flag_missing:
        unstored = isinstance(column.dtype, pd.SparseDtype) and pd.isna(column.dtype.fill_value)
        checks.require_complete(column, _UNSTORED * unstored + MISSING_REMEDY)
    share = _Share(column.name, n_missing=int(absent.sum()), all_missing=bool(absent.all()))
    numbers = checks.as_numbers(column)
    if numbers is None:
        if not declared:
            checks.require_real_text(column)
        return share._replace(levels={str(value): value for value in column[~absent].unique().tolist()})
    if flag_missing:
        share = share._replace(moments=(np.sum(weight[~absent] * numbers[~absent]), weight[~absent].sum()))
    return share._replace(tally=checks.tally(column, numbers, n))
