"""Finds the columns that arguments refer to, and checks that they describe the same rows."""

from collections.abc import Hashable, Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.errors import DataError, suggest


def to_numpy(values: Any) -> np.ndarray:
    """An array on the host, from a tensor on any device or anything array-like."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


def _from_narwhals(series: nw.Series[Any]) -> pd.Series:
    # Built from lists and arrays, because polars' own conversion needs pyarrow.
    if isinstance(series.dtype, nw.Enum):
        levels = list(series.dtype.categories)
        return pd.Series(pd.Categorical(series.to_list(), levels, ordered=True), name=series.name)
    if series.dtype == nw.Categorical:
        return pd.Series(series.to_list(), dtype="category", name=series.name)
    if series.dtype.is_integer() and series.null_count():
        return pd.Series(series.to_list(), dtype="Int64", name=series.name)
    return pd.Series(series.to_numpy(), name=series.name)


def as_frame(table: Any) -> pd.DataFrame | None:
    """A pandas frame for any kind of data frame, and None for anything else."""
    if isinstance(table, Mapping):
        try:
            table = pd.DataFrame({key: to_numpy(v) if isinstance(v, Tensor) else v for key, v in table.items()})
        except ValueError as error:
            raise DataError(f"The columns don't make a table: {error}. Give them all one length.") from error
    if not isinstance(table, pd.DataFrame):
        wrapped = nw.from_native(table, pass_through=True)
        if isinstance(wrapped, nw.LazyFrame):
            raise DataError("The data is a lazy frame. Call its collect() first.")
        if not isinstance(wrapped, nw.DataFrame):
            return None
        table = pd.DataFrame({name: _from_narwhals(wrapped[name]) for name in wrapped.columns})
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise DataError(f"More than one column is named {repeated!r}. Rename or drop the repeats.")
    return table


class Inputs:
    """The arguments of one call that have a value for each row. Rows are matched by position.

    Attributes:
        frame: The `data` argument.
        roles: The argument that each column of `frame` was taken for.
    """

    def __init__(self, data: Any) -> None:
        self.frame = None if data is None else as_frame(data)
        if data is not None and self.frame is None:
            raise DataError(
                f"data must be a data frame, not {type(data).__name__}. "
                "Pass arrays and tensors by keyword, as in covariates=x."
            )
        self.roles: dict[Hashable, str] = {}
        self._length: tuple[str, int] | None = None
        self._index: tuple[str, pd.Index] | None = None
        if self.frame is not None:
            self.register("data", len(self.frame), data)

    @property
    def index(self) -> pd.Index:
        """The caller's row labels, or positions if there are none."""
        return self._index[1] if self._index else pd.RangeIndex(self._length[1] if self._length else 0)

    def register(self, argument: str, length: int, original: Any = None) -> None:
        """Check an argument's length, and its index if it is a pandas object, against those seen so far."""
        self._length = self._length or (argument, length)
        if length != self._length[1]:
            first, expected = self._length
            raise DataError(
                f"{argument} has {length:,} rows, but {first} has {expected:,}. Give one value for each row."
            )
        if isinstance(original, pd.Series | pd.DataFrame):
            self._index = self._index or (argument, original.index)
            if not original.index.equals(self._index[1]):
                raise DataError(
                    f"The index of {argument} differs from that of {self._index[0]}, and rows are matched by "
                    "position. Align them with reindex, or pass .to_numpy() if the order is already right."
                )

    def require_column(self, argument: str, name: Hashable) -> pd.DataFrame:
        """Check that `data` has this column, and return `data`."""
        if self.frame is None:
            raise DataError(f"{argument} names the column {name!r}, but no data was given. Pass a data frame first.")
        if name not in self.frame.columns:
            raise DataError(
                f"{argument} names {name!r}, which is not a column of the data.{suggest(name, self.frame.columns)} "
                "Check it against data.columns."
            )
        return self.frame

    def is_name(self, value: Any) -> bool:
        """Whether an argument is a column's name, and not its values."""
        if isinstance(value, tuple):
            return self.frame is not None and any(isinstance(key, tuple) and key == value for key in self.frame.columns)
        return isinstance(value, str) or (value is not None and not hasattr(value, "__len__"))

    def vector(self, argument: str, value: Any) -> pd.Series:
        """A column's or a vector's values, indexed by position and named for use in messages."""
        if value is None:
            raise DataError(f"{argument} is missing. Give a column's name or a vector.")
        if self.is_name(value):
            if not pd.api.types.is_hashable(value):
                raise DataError(f"{argument} is a {type(value).__name__}. Give a column's name or a vector.")
            self.roles.setdefault(value, argument)
            return self.require_column(argument, value)[value].reset_index(drop=True)
        wrapped = value if isinstance(value, pd.Series) else nw.from_native(value, allow_series=True, pass_through=True)
        if isinstance(wrapped, nw.Series):
            wrapped = _from_narwhals(wrapped)
        elif isinstance(value, list | tuple | pd.Index | pd.api.extensions.ExtensionArray):
            wrapped = pd.Series(value)
        elif not isinstance(wrapped, pd.Series):
            array = to_numpy(value)
            if array.ndim != 1 and array.shape[1:] != (1,):
                raise DataError(f"{argument} has shape {array.shape}. Give a vector, with one value for each row.")
            wrapped = pd.Series(array.reshape(-1).astype(np.float32 if array.dtype == np.float16 else array.dtype))
        self.register(argument, len(wrapped), value)
        series = wrapped.reset_index(drop=True)
        self._claim_copies(argument, series)
        return series.rename(argument if series.name in (None, "") else series.name)

    def _claim_copies(self, argument: str, series: pd.Series) -> None:
        """A column that was passed by value has that role too, and must not become a covariate by default."""
        # A Series keeps its name through arithmetic. The column behind log(y) is no covariate, but that behind
        # by=age > 50 still is one.
        if isinstance(series.name, str) and series.name and argument in ("outcome", "treatment", "instrument"):
            self.roles.setdefault(series.name, argument)
        if self.frame is None or not len(series):
            return
        head = series.head(8).astype(object)
        for name, column in self.frame.head(8).astype(object).items():
            if head.equals(column.reset_index(drop=True)) and series.astype(object).equals(
                self.frame[name].reset_index(drop=True).astype(object)
            ):
                self.roles.setdefault(name, argument)
