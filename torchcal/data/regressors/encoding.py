"""Encodes a data frame of covariates as numbers, in a way that can be repeated on new rows."""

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
from torchcal.data.frames.names import SourceColumn, distinct_names
from torchcal.data.frames.sparse_columns import (
    SparseColumns,
    is_zero_filled_sparse,
    stack_sparse_columns,
    stored_entries,
)
from torchcal.data.regressors.nonzeros import MAX_SPARSE_DENSITY, MIN_SPARSE_COLUMN_SHARE
from torchcal.data.regressors.row_readers import RowReader, array_reader, interleave_columns
from torchcal.errors import DataError, did_you_mean
from torchcal.runtime.memory import require_memory
from torchcal.runtime.sums import RowSums

MISSING_LEVEL = "<missing>"
MISSING_REMEDY = "Use missing='indicator' or missing='drop', or fill them in."
_NAN_FILL_HINT = "The column is sparse with the fill value NaN. If its unstored entries are zeros, use .fillna(0). "
# A block of columns of the encoded matrix. A dense block has shape `(columns, rows)`.
_ColumnBlock = np.ndarray | SparseColumns


@dataclass(frozen=True)
class ColumnEncoding:
    """The encoding of one covariate.

    Attributes:
        key: The column's key in the data frame.
        levels: The levels of a categorical, or None for a numeric column. Each level gets a dummy, and levels are
            matched by their text.
        fill_value: The value that replaces a missing number, or None. If it is set, a missing-value indicator is added
            as a separate column.
        n_missing: The number of values that were missing when the encoding was learned.
        ordered: Whether the levels have a meaningful order, which a formula may use.
    """

    key: Hashable
    levels: list[Any] | None
    fill_value: float | None
    n_missing: int
    ordered: bool = False

    def find(self, frame: pd.DataFrame) -> pd.Series:
        """Return this covariate's column of a frame. A formula's columns are matched by the text of their names."""
        keys = find_columns(frame, self.key) or [key for key in frame.columns if str(short_name(key)) == self.key]
        if len(keys) != 1:
            raise DataError(f"The covariate {self.key!r} is absent.{did_you_mean(self.key, frame.columns)} Add it.")
        return frame[keys[0]]

    def clean(self, column: pd.Series) -> np.ndarray | pd.Categorical:
        """Return the column as floats or as a categorical with the fitted levels, with missing values filled in."""
        if not self.n_missing:
            checks.require_complete(column, "Fill them in: none was missing when the model was fitted.")
        if self.levels is None:
            values = checks.as_numbers(column)
            if values is None:
                raise DataError(f"Column {self.key!r} held numbers when the model was fitted. Convert it to numbers.")
            return values if self.fill_value is None else np.where(np.isnan(values), self.fill_value, values)
        codes, uniques = pd.factorize(column.mask(checks.missing_rows(column)))
        position = {str(level): j for j, level in enumerate(self.levels)}
        for value in uniques:
            if str(value) not in position:
                raise DataError(
                    f"Column {self.key!r} has the level {value!r}, which the model was not fitted on."
                    f"{did_you_mean(value, self.levels)} Recode it to one of {self.levels[:20]}."
                )
        # A missing value has the code −1, which selects the last entry: the level for missing values.
        level_codes = np.array([position[str(value)] for value in uniques] + [len(self.levels) - 1])
        return pd.Categorical.from_codes(
            level_codes[codes], pd.Index(self.levels, dtype=object, tupleize_cols=False), self.ordered
        )

    def encode(self, column: pd.Series) -> _ColumnBlock:
        """Return the column's numbers or its dummies, as a dense or a sparse block."""
        if self.levels is None and is_zero_filled_sparse(column.dtype):
            rows, numbers = stored_entries(column)
            numbers = numbers if self.fill_value is None else np.where(np.isnan(numbers), self.fill_value, numbers)
            if np.isfinite(numbers).all():  # Otherwise `clean` raises the appropriate error.
                return SparseColumns.from_column(rows, numbers)
        values = self.clean(column)
        if isinstance(values, np.ndarray):
            return values[None]
        n_levels = len(values.categories)
        if n_levels * MAX_SPARSE_DENSITY < 1:
            return np.asarray(values.codes == np.arange(n_levels)[:, None])
        return SparseColumns.from_codes(values.codes, n_levels)


@dataclass(frozen=True)
class Encoding:
    """The encoding of every covariate, and the formula that combines the covariates if there is one.

    Every level gets a dummy, with no reference level, because under a penalty a dropped level would not be balanced.
    """

    columns: list[ColumnEncoding]
    formula: Formula | None = None

    @property
    def source_columns(self) -> list[SourceColumn]:
        """The `SourceColumn` of each encoded column. A numeric covariate's missing-value indicator is its level 0."""
        sources = [] if self.formula is None else self.formula.source_columns
        for column, name in zip(self.columns, self.names, strict=True):
            if self.formula is None:
                sources += [SourceColumn(name, k) for k in range(len(column.levels or []))] or [SourceColumn(name)]
            if column.fill_value is not None:
                sources.append(SourceColumn(name, 0))
        return sources

    @property
    def names(self) -> list[str]:
        """A distinct name for each covariate, as used in a `SourceColumn`."""
        return distinct_names([str(column.key) for column in self.columns])

    def clean(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the covariates with their fitted levels, and with missing values filled in."""
        cleaned = {column.key: column.clean(column.find(frame)) for column in self.columns}
        return pd.DataFrame(cleaned, index=pd.RangeIndex(len(frame)), copy=False)

    def clean_for_formula(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the cleaned covariates with dates and durations kept as such, since a formula may use their parts."""
        cleaned = self.clean(frame)
        for column in self.columns:
            if (times := checks.as_times(column.find(frame))) is not None:
                if column.fill_value is not None:
                    epoch = pd.Timedelta(0) if times.dtype.kind == "m" else pd.Timestamp(0, tz=times.dt.tz)
                    times = times.fillna(epoch + pd.Timedelta(days=column.fill_value).round("s"))
                cleaned[column.key] = times.array
        return cleaned

    def apply(self, frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
        """Return the encoded covariates as a dense matrix, and its column names."""
        blocks, names = self._column_blocks(frame)
        return _dense_matrix(blocks, len(frame)), names

    def row_reader(self, frame: pd.DataFrame, device: torch.device) -> RowReader:
        """Return a reader of the encoded covariates. If most columns are dummies or sparse, those stay sparse."""
        blocks, names = self._column_blocks(frame)
        is_sparse = np.repeat(
            [isinstance(block, SparseColumns) for block in blocks], [_block_width(block) for block in blocks]
        )
        if not names or is_sparse.mean() < MIN_SPARSE_COLUMN_SHARE:
            return array_reader(_dense_matrix(blocks, len(frame)), device, names)
        dense = _dense_matrix([block for block in blocks if not isinstance(block, SparseColumns)], len(frame))
        sparse = stack_sparse_columns([block for block in blocks if isinstance(block, SparseColumns)], len(frame))
        dense_reader = array_reader(dense, device, [names[j] for j in np.flatnonzero(~is_sparse)])
        return interleave_columns(dense_reader, sparse, is_sparse, names, device)

    def _column_blocks(self, frame: pd.DataFrame) -> tuple[list[_ColumnBlock], list[str]]:
        """Return the encoded matrix as blocks of columns, and a distinct name for each column."""
        if (matrix := self._unencoded_matrix(frame)) is not None:
            return [matrix.T], self.names
        generated: list[int] = []  # The positions of the names that torchcal makes up.
        blocks: list[_ColumnBlock] = []
        names: list[str] = []
        if self.formula is not None:
            terms, names = self.formula.apply(self.clean_for_formula(frame))
            blocks.append(terms.T if isinstance(terms, np.ndarray) else SparseColumns.from_matrix(terms))
        for column in self.columns:
            values = column.find(frame)
            if self.formula is None:
                blocks.append(column.encode(values))
                generated += range(len(names), len(names) + len(column.levels or []))
                names += [f"{column.key}[{level}]" for level in column.levels or []] or [str(column.key)]
            if column.fill_value is not None:
                blocks.append(SparseColumns.from_column(np.flatnonzero(checks.missing_rows(values))))
                generated.append(len(names))
                names.append(f"{column.key}[{MISSING_LEVEL}]")
        return blocks, distinct_names(names, generated)

    def _unencoded_matrix(self, frame: pd.DataFrame) -> np.ndarray | None:
        """Return the frame's matrix if it needs no encoding, or None. No copy is made if pandas holds one block."""
        if self.formula or any(column.levels is not None or column.n_missing for column in self.columns):
            return None
        if list(frame.columns) != [column.key for column in self.columns] or any(t != np.float64 for t in frame.dtypes):
            return None
        matrix: np.ndarray = frame.to_numpy(dtype=np.float64)
        return matrix if np.isfinite(matrix.sum(0)).all() else None


def _block_width(block: _ColumnBlock) -> int:
    """Return the number of columns in a block."""
    return block.width if isinstance(block, SparseColumns) else len(block)


def _dense_matrix(blocks: list[_ColumnBlock], n_rows: int) -> np.ndarray:
    """Join blocks of columns into one dense float64 matrix `(rows, columns)`."""
    if len(blocks) == 1 and isinstance(blocks[0], np.ndarray) and blocks[0].dtype == np.float64:
        return blocks[0].T
    width = sum(map(_block_width, blocks))
    remedy = "Merge rare levels, or leave out the covariates with the most levels."
    require_memory(8 * width * n_rows, torch.device("cpu"), f"Encoding {width:,} dummies and numbers", remedy)
    matrix = np.zeros((width, n_rows))
    start = 0
    for block in blocks:
        if isinstance(block, SparseColumns):
            matrix[start:][block.columns, block.rows] = block.values
        else:
            matrix[start : start + len(block)] = block
        start += _block_width(block)
    return matrix.T


class _ColumnSummary(NamedTuple):
    """A summary of one process's rows of a column.

    Attributes:
        key: The column's key in the data frame.
        levels: The levels, keyed by their text, or None for a numeric column.
        n_missing: The number of missing values.
        moments: The weighted sum of the observed numbers, and their total weight.
        all_missing: Whether every value is missing.
        identifier_stats: The statistics that detect a numeric identifier, or None if the column can't be one.
    """

    key: Hashable
    levels: dict[str, Any] | None = None
    n_missing: int = 0
    moments: tuple[float, float] = (0.0, 0.0)
    all_missing: bool = False
    identifier_stats: checks.IdentifierStats | None = None


def learn_encoding(
    frame: pd.DataFrame,
    formula: str | None,
    *,
    flag_missing: bool,
    weight: np.ndarray,
    sums: RowSums,
    dot_columns: Collection[str] = (),
) -> Encoding:
    """Validate the covariates, and decide how to encode each one.

    Args:
        frame: The covariates on this process's rows.
        formula: The formula that combines them, or None.
        flag_missing: Whether to fill in missing values and add indicators for them, instead of raising an error.
        weight: The sample weights, for the means that replace missing numbers.
        sums: Gathers the columns' summaries from all processes.
        dot_columns: The columns that enter the formula only through its `.`. Such columns are rejected if they look
            like identifiers, whereas a column that the formula names is accepted.
    """
    declared = declared_categorical(formula) if formula else set()
    n = sum(sums.gather(len(frame)))
    total_weight = float(weight.sum())
    local_summaries = [
        _ColumnSummary(key)
        if is_clean and not sums.is_distributed
        else _summarize_column(frame[key], n, weight, total_weight, flag_missing, key in declared)
        for key, is_clean in zip(frame.columns, checks.clean_numeric_columns(frame), strict=True)
    ]
    shards = sums.gather(local_summaries)
    if any([summary.key for summary in shard] != list(frame.columns) for shard in shards):
        raise DataError("The processes have different covariates. Pass the same columns, in the same order, on each.")
    columns = []
    for dtype, *summaries in zip(frame.dtypes, *shards, strict=True):
        key = summaries[0].key
        n_missing = sum(summary.n_missing for summary in summaries)
        level_sets = [summary.levels for summary in summaries if not summary.all_missing]
        if level_sets and None not in level_sets:
            levels_by_text = {text: value for shard in filter(None, level_sets) for text, value in shard.items()}
            if formula is None or key in dot_columns:
                checks.reject_text_identifier(key, n, levels_by_text)
            is_ordered = checks.is_ordered(dtype) and not sums.is_distributed
            levels = sorted(levels_by_text.values(), key=dtype.categories.get_loc if is_ordered else str)
            checks.require_distinct_spellings(key, levels)
            if len(set(levels)) < len(levels):
                raise DataError(
                    f"Column {key!r} has levels of different types on different processes. Give it one dtype."
                )
            missing_level = distinct_names([*levels_by_text, MISSING_LEVEL])[-1:] if n_missing else []
            columns.append(ColumnEncoding(key, levels + missing_level, None, n_missing, is_ordered))
        elif any(level_sets):
            raise DataError(f"Column {key!r} holds numbers on some processes and text on others. Give it one dtype.")
        else:
            if formula is None or key in dot_columns:
                checks.reject_numeric_identifier(key, n, [summary.identifier_stats for summary in summaries])
            weighted_sum, total_weight = map(sum, zip(*(summary.moments for summary in summaries), strict=True))
            columns.append(
                ColumnEncoding(key, None, float(weighted_sum / (total_weight or 1)) if n_missing else None, n_missing)
            )
    encoding = Encoding(columns)
    if formula is None:
        return encoding
    return replace(encoding, formula=Formula(formula, encoding.clean_for_formula(frame).copy()))


def _summarize_column(
    column: pd.Series,
    n: int,
    weight: np.ndarray,
    total_weight: float,
    flag_missing: bool,
    is_declared_categorical: bool,
) -> _ColumnSummary:
    """Validate and summarize this process's rows of a column. `n` is the number of rows on all processes."""
    if is_zero_filled_sparse(column.dtype):
        rows, values = stored_entries(column)
        # A column that is mostly zeros can't be an identifier.
        if np.isfinite(values).all() and len(rows) < len(column) / 2:
            return _ColumnSummary(column.name, moments=(np.sum(weight[rows] * values), total_weight))
    is_missing = checks.missing_rows(column)
    if is_missing.any() and not flag_missing:
        has_nan_fill = isinstance(column.dtype, pd.SparseDtype) and pd.isna(column.dtype.fill_value)
        hint = _NAN_FILL_HINT if has_nan_fill else ""
        checks.require_complete(column, hint + MISSING_REMEDY)
    summary = _ColumnSummary(column.name, n_missing=int(is_missing.sum()), all_missing=bool(is_missing.all()))
    numbers = checks.as_numbers(column)
    if numbers is None:
        if not is_declared_categorical:
            checks.reject_numbers_stored_as_text(column)
        return summary._replace(levels={str(value): value for value in column[~is_missing].unique().tolist()})
    if flag_missing:
        summary = summary._replace(
            moments=(np.sum(weight[~is_missing] * numbers[~is_missing]), weight[~is_missing].sum())
        )
    return summary._replace(identifier_stats=checks.compute_identifier_stats(column, numbers, n))
