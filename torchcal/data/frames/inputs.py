"""Finds the columns that a call's arguments refer to, and checks that all the arguments describe the same rows."""

from collections.abc import Hashable, Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import scipy.sparse
from torch import Tensor

from torchcal.data.frames.columns import missing_rows, restore_sas_zeros
from torchcal.data.frames.containers import as_series, needs_conversion, to_numpy
from torchcal.errors import DataError, did_you_mean

# A column that has one of these roles can't also be a covariate.
MODELLED_ROLES = "outcome", "treatment", "instrument", "time", "status"


def _as_column(values: Any, name: Hashable) -> Any:
    """Convert one value of a dict of columns for `pd.DataFrame`. Only a pandas Series keeps its index."""
    if (series := as_series(values, name)) is not None:
        return series if isinstance(values, pd.Series) else series.array
    return to_numpy(values) if isinstance(values, Tensor) else values


def as_frame(table: Any) -> pd.DataFrame | None:
    """Return any kind of data frame, or a dict of columns, as a pandas frame. Return None for anything else."""
    if isinstance(table, Mapping) and not scipy.sparse.issparse(table):  # scipy's DOK format is a dict.
        columns = {key: _as_column(values, key) for key, values in table.items()}
        try:
            table = pd.DataFrame(columns)
        except ValueError as error:
            raise DataError(f"The columns don't make a table: {error}. Give them all the same length.") from error
    if not isinstance(table, pd.DataFrame):
        wrapped = nw.from_native(table, pass_through=True)
        if isinstance(wrapped, nw.LazyFrame):
            raise DataError("The data is a lazy frame. Call its collect() first.")
        if not isinstance(wrapped, nw.DataFrame):
            return None
        table = pd.DataFrame({name: as_series(wrapped[name].to_native(), name) for name in wrapped.columns})
    if table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()][0]
        raise DataError(f"More than one column is named {repeated!r}. Rename or drop the repeats.")
    if any(map(needs_conversion, set(table.dtypes))):
        converted = {position: as_series(column) for position, (_, column) in enumerate(table.items())}
        return pd.DataFrame(converted, copy=False).set_axis(table.columns, axis=1)
    return table


def short_name(key: Hashable) -> Hashable:
    """Return a column's name without the empty levels that pad it in a MultiIndex: `"y"` for `("y", "")`."""
    return key[0] if isinstance(key, tuple) and len(key) > 1 and not any(part != "" for part in key[1:]) else key


def find_columns(frame: pd.DataFrame, name: Hashable) -> list[Hashable]:
    """Return the keys of the columns that a name selects. In a MultiIndex, the leading levels can select several."""
    if not isinstance(frame.columns, pd.MultiIndex):
        return [name] if name in frame.columns else []
    levels = name if isinstance(name, tuple) else (name,)
    return [key for key in frame.columns if key[: len(levels)] == levels]


def reject_model(argument: str, value: Any, remedy: str) -> None:
    """Raise if an argument that takes values was given a model, such as a scikit-learn estimator or a torch module."""
    if callable(value) or any(callable(getattr(value, method, None)) for method in ("fit", "predict")):
        raise DataError(f"{argument} takes a value for each row, and not a model ({type(value).__name__}). {remedy}")


class Inputs:
    """Reads and tracks the arguments of one call that have a value for each row. Rows are matched by position.

    Attributes:
        frame: The `data` argument as a pandas frame, or None.
        roles: The role of each column in use, keyed by the column's `short_name`. A role is the name of the argument
            that the column was used for, such as `"outcome"`.
    """

    def __init__(self, data: Any) -> None:
        self.frame = None if data is None else as_frame(data)
        if data is not None and self.frame is None:
            raise DataError(
                f"data must be a data frame, not {type(data).__name__}. "
                "Pass arrays and tensors by keyword, as in covariates=x."
            )
        self.roles: dict[Hashable, str] = {}
        self._first_length: tuple[str, int] | None = None
        self._first_index: tuple[str, pd.Index] | None = None
        if self.frame is not None:
            self.register("data", len(self.frame), data)

    @property
    def index(self) -> pd.Index:
        """The user's row labels, or row positions if no argument has labels."""
        return (
            self._first_index[1]
            if self._first_index
            else pd.RangeIndex(self._first_length[1] if self._first_length else 0)
        )

    def register(self, argument: str, length: int, original: Any = None) -> None:
        """Check an argument's length, and its index if it is a pandas object, against the earlier arguments."""
        self._first_length = self._first_length or (argument, length)
        if length != self._first_length[1]:
            first, expected = self._first_length
            raise DataError(
                f"{argument} has {length:,} rows, but {first} has {expected:,}. Give one value for each row."
            )
        if isinstance(original, pd.Series | pd.DataFrame):
            self._first_index = self._first_index or (argument, original.index)
            if not original.index.equals(self._first_index[1]):
                raise DataError(
                    f"The index of {argument} differs from that of {self._first_index[0]}, and rows are matched by "
                    "position. Align them with reindex, or pass .to_numpy() if the order is already right."
                )

    def require_columns(self, argument: str, name: Hashable) -> list[Hashable]:
        """Return the keys of the columns of `data` that a name selects, and raise if there are none."""
        if self.frame is None:
            raise DataError(f"{argument} names the column {name!r}, but no data was given. Pass a data frame first.")
        if not (keys := find_columns(self.frame, name)):
            raise DataError(
                f"{argument} names {name!r}, which is not a column of the "
                f"data.{did_you_mean(name, self.frame.columns)} "
                + ("Call reset_index() first." if name in self.frame.index.names else "Check it against data.columns.")
            )
        return keys

    def role_of(self, key: Hashable) -> str | None:
        """Return the name of the argument that a column was used for, or None."""
        return self.roles.get(short_name(key), self.roles.get(key))

    def unused_columns(self) -> list[Hashable]:
        """Return the keys of the columns of `data` that have no role so far."""
        return [] if self.frame is None else [key for key in self.frame.columns if self.role_of(key) is None]

    def is_column_name(self, value: Any) -> bool:
        """Return whether an argument's value is the name of a column, and not a vector of values."""
        if isinstance(value, tuple):
            return self.frame is not None and any(isinstance(key, tuple) and key == value for key in self.frame.columns)
        return isinstance(value, str) or (value is not None and not hasattr(value, "__len__"))

    def vector(self, argument: str, value: Any) -> pd.Series:
        """Read a column name or a vector as a Series, which is indexed by position and named for use in messages."""
        if value is None:
            raise DataError(f"{argument} is missing. Give a column's name or a vector.")
        reject_model(argument, value, "Give a column's name or a vector.")
        self._reject_list_of_columns(argument, value)
        series = (
            self._read_by_name(argument, value) if self.is_column_name(value) else self._read_by_value(argument, value)
        )
        if series.dtype == object:
            return series.mask(missing_rows(series))
        return (
            pd.Series(restore_sas_zeros(series.to_numpy()), name=series.name) if series.dtype == np.float64 else series
        )

    def _reject_list_of_columns(self, argument: str, value: Any) -> None:
        """Raise if an argument that takes one column was given a list of columns' names."""
        frame = self.frame
        if frame is None or not isinstance(value, list | tuple | pd.Index) or len(value) in (0, len(frame)):
            return
        if not self.is_column_name(value) and all(isinstance(name, str) and name in frame.columns for name in value):
            remedy = f"Give one name, as in {argument}={value[0]!r}."
            if len(value) > 1 and argument == "outcome":
                remedy += " For several outcomes, fit each one, and join their estimates with torchcal.stack."
            elif len(value) > 1:
                remedy += f" For their combinations, pass data.groupby({list(value)}).ngroup()."
            raise DataError(f"{argument} takes one column, and got the list {list(value)}. {remedy}")

    def _read_by_name(self, argument: str, name: Any) -> pd.Series:
        """Read the column of `data` that an argument names, and record the column's role."""
        if not pd.api.types.is_hashable(name):
            raise DataError(f"{argument} has the type {type(name).__name__}. Give a column's name or a vector.")
        key, *others = self.require_columns(argument, name)
        if others:
            raise DataError(f"{argument}={name!r} selects the columns {[key, *others]}. Give one of them in full.")
        assert self.frame is not None
        self.roles.setdefault(short_name(key), argument)
        return self.frame[key].reset_index(drop=True).rename(short_name(key))

    def _read_by_value(self, argument: str, value: Any) -> pd.Series:
        """Read an argument that was passed as a vector, and record the role of any column that it came from."""
        series = as_series(value)
        if series is None and isinstance(value, list | tuple | pd.Index | pd.api.extensions.ExtensionArray):
            series = as_series(pd.Series(value))
        elif series is None:
            array = to_numpy(value)
            if array.ndim != 1 and array.shape[1:] != (1,):
                raise DataError(f"{argument} has shape {array.shape}. Give a vector, with one value for each row.")
            series = as_series(pd.Series(array.reshape(-1)))
        assert series is not None
        self.register(argument, len(series), value)
        series = series.reset_index(drop=True)
        # A Series keeps its name through arithmetic. With outcome=log(y), the column y must not be a covariate, but
        # with by=age > 50, the column age still is one.
        has_name = isinstance(series.name, str | tuple) and series.name
        if has_name and argument in MODELLED_ROLES:
            self.roles.setdefault(short_name(series.name), argument)
        self.assign_role_to_copies(argument, series)
        return series.rename(argument if series.name in (None, "") else series.name)

    def assign_role_to_copies(self, argument: str, series: pd.Series) -> None:
        """Give the argument's role to any column of `data` that equals `series`, so it is not a default covariate."""
        if self.frame is None or not len(series):
            return
        head = series.head(8).astype(object)
        for name, column in self.frame.head(8).astype(object).items():
            if head.equals(column.reset_index(drop=True)) and series.astype(object).equals(
                self.frame[name].reset_index(drop=True).astype(object)
            ):
                self.roles.setdefault(short_name(name), argument)
