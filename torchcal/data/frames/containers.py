"""Turns a column of any library into one of pandas' own, with its values, its gaps and its order of levels."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.frames.columns import is_blank
from torchcal.errors import DataError


def to_numpy(values: Any) -> np.ndarray:
    """An array on the host, in its byte order, from a tensor on any device or anything array-like. Blanks are NaN."""
    if isinstance(values, Tensor):
        values = values.detach().cpu().to_dense()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    array = values.toarray() if scipy.sparse.issparse(values) else np.asarray(values)
    if array.dtype.kind == "O" and array.ndim:
        return np.where(pd.isna(array) | np.vectorize(is_blank, otypes=[bool])(array), np.nan, array)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def is_foreign(dtype: Any) -> bool:
    """Whether a pandas column of this dtype must pass through `as_series`, for pandas to work on it as on others."""
    if isinstance(dtype, np.dtype):
        return not dtype.isnative or dtype == np.float16
    return isinstance(dtype, pd.ArrowDtype)


def as_series(values: Any, name: Any = None) -> pd.Series | None:
    """A pandas Series for a column of pandas, Arrow or polars, and None for anything else."""
    arrow = nw.dependencies.get_pyarrow()
    if isinstance(values, pd.Series):
        return _from_pandas(values) if is_foreign(values.dtype) else values
    if arrow is not None and isinstance(values, arrow.Array | arrow.ChunkedArray):
        return _from_arrow(values if isinstance(values, arrow.ChunkedArray) else arrow.chunked_array([values]), name)
    wrapped = nw.from_native(values, allow_series=True, pass_through=True)
    return _from_narwhals(wrapped) if isinstance(wrapped, nw.Series) else None


def _from_pandas(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        return _from_arrow(column.array.__arrow_array__(), column.name).set_axis(column.index)
    values = to_numpy(column)
    return pd.Series(
        values.astype(np.float32) if values.dtype == np.float16 else values, column.index, name=column.name
    )


def _from_arrow(column: Any, name: Any) -> pd.Series:
    kinds = nw.dependencies.get_pyarrow().types
    if kinds.is_dictionary(column.type):
        values = _from_arrow(column.cast(column.type.value_type), name)
        if not column.type.ordered:
            return values.astype("category")
        return values.astype(pd.CategoricalDtype(_dictionary_order(column, name), ordered=True))
    if kinds.is_integer(column.type) and column.null_count:
        return _whole_numbers(column.to_pylist(), name)
    return _from_pandas(series) if is_foreign((series := column.to_pandas().rename(name)).dtype) else series


def _dictionary_order(column: Any, name: Any) -> list[Any]:
    """The order of an Arrow column's levels. Each chunk has a dictionary of its own, which may lack some of them."""
    orders = [chunk.dictionary.drop_null().to_pandas().tolist() for chunk in column.chunks]
    fullest: list[Any] = max(orders, key=len, default=[])
    for order in orders:
        present = set(order)
        if order != [level for level in fullest if level in present]:
            raise DataError(
                f"Column {name!r} is ordered, but its chunks have different levels: {order[:10]} and {fullest[:10]}. "
                "Give them all one list of levels."
            )
    return fullest


def _from_narwhals(series: nw.Series[Any]) -> pd.Series:
    # Built from lists and arrays, because polars' own conversion needs pyarrow.
    dtype, name = series.dtype, series.name
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), list(dtype.categories), ordered=True), name=name)
    if dtype == nw.Categorical:
        return pd.Series(series.to_list(), dtype="category", name=name)
    if dtype in (nw.Int128, nw.UInt128) or (dtype.is_integer() and series.null_count()):
        return _whole_numbers(series.to_list(), name)
    if dtype.is_nested() or dtype == nw.Unknown:
        return pd.Series(series.to_list(), dtype=object, name=name)
    column = pd.Series(series.to_numpy(), name=name)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return pd.to_datetime(column, utc=True).dt.tz_convert(dtype.time_zone)
    return _from_pandas(column) if is_foreign(column.dtype) else column


def _whole_numbers(values: list[int | None], name: Any) -> pd.Series:
    """Integers with every digit kept, since they may be labels that a float would run together."""
    fits = all(value is None or abs(value) < 2**63 for value in values)
    return pd.Series(values, dtype="Int64" if fits else object, name=name)
