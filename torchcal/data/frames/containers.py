"""Converts columns from other libraries to pandas, keeping their values, missing values and order of levels."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.frames.columns import is_blank
from torchcal.errors import DataError
from torchcal.runtime.sums import on_device


def to_numpy(values: Any) -> np.ndarray:
    """Convert a tensor on any device, or anything array-like, to a numpy array in native byte order.

    Masked entries, and missing or blank entries of an object array, become NaN.
    """
    if isinstance(values, Tensor):
        values = values.detach().cpu().to_dense()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    array = values.toarray() if scipy.sparse.issparse(values) else np.asarray(values)
    if array.dtype.kind == "O" and array.ndim:
        return np.where(pd.isna(array) | np.vectorize(is_blank, otypes=[bool])(array), np.nan, array)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def needs_conversion(dtype: Any) -> bool:
    """Return whether a column of this dtype must go through `as_series` before pandas can work on it normally."""
    if isinstance(dtype, np.dtype):
        return not dtype.isnative or dtype == np.float16
    return isinstance(dtype, pd.ArrowDtype)


def as_series(values: Any, name: Any = None) -> pd.Series | None:
    """Return a pandas, Arrow or polars column as a pandas Series, and None for anything else."""
    arrow = nw.dependencies.get_pyarrow()
    if isinstance(values, pd.Series):
        return _from_pandas(values) if needs_conversion(values.dtype) else values
    if arrow is not None and isinstance(values, arrow.Array | arrow.ChunkedArray):
        return _from_arrow(values if isinstance(values, arrow.ChunkedArray) else arrow.chunked_array([values]), name)
    wrapped = nw.from_native(values, allow_series=True, pass_through=True)
    return _from_narwhals(wrapped) if isinstance(wrapped, nw.Series) else None


def _from_pandas(column: pd.Series) -> pd.Series:
    """Convert a pandas column that has an Arrow dtype, a non-native byte order or float16 to an ordinary dtype."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return _from_arrow(column.array.__arrow_array__(), column.name).set_axis(column.index)
    values = to_numpy(column)
    return pd.Series(
        values.astype(np.float32) if values.dtype == np.float16 else values, column.index, name=column.name
    )


def _from_arrow(column: Any, name: Any) -> pd.Series:
    """Convert an Arrow `ChunkedArray` to a pandas Series."""
    arrow_types = nw.dependencies.get_pyarrow().types
    if arrow_types.is_dictionary(column.type):
        values = _from_arrow(column.cast(column.type.value_type), name)
        if not column.type.ordered:
            return values.astype("category")
        return values.astype(pd.CategoricalDtype(_dictionary_order(column, name), ordered=True))
    if arrow_types.is_integer(column.type) and column.null_count:
        return _exact_integers(column.to_pylist(), name)
    series = column.to_pandas().rename(name)
    return _from_pandas(series) if needs_conversion(series.dtype) else series


def _dictionary_order(column: Any, name: Any) -> list[Any]:
    """Return an ordered Arrow column's levels. Each chunk has its own dictionary, which may lack some levels."""
    orders = [chunk.dictionary.drop_null().to_pandas().tolist() for chunk in column.chunks]
    longest: list[Any] = max(orders, key=len, default=[])
    for order in orders:
        present = set(order)
        if order != [level for level in longest if level in present]:
            raise DataError(
                f"Column {name!r} is ordered, but its chunks have different levels: {order[:10]} and {longest[:10]}. "
                "Give them all one list of levels."
            )
    return longest


def _from_narwhals(series: nw.Series[Any]) -> pd.Series:
    # Built from lists and arrays, because polars' own conversion needs pyarrow.
    """Convert a narwhals series, such as a wrapped polars column, to a pandas Series."""
    dtype, name = series.dtype, series.name
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), list(dtype.categories), ordered=True), name=name)
    if dtype == nw.Categorical:
        return pd.Series(series.to_list(), dtype="category", name=name)
    if dtype in (nw.Int128, nw.UInt128) or (dtype.is_integer() and series.null_count()):
        return _exact_integers(series.to_list(), name)
    if dtype.is_nested() or dtype == nw.Unknown:
        return pd.Series(series.to_list(), dtype=object, name=name)
    column = pd.Series(series.to_numpy(), name=name)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        return pd.to_datetime(column, utc=True).dt.tz_convert(dtype.time_zone)
    return _from_pandas(column) if needs_conversion(column.dtype) else column


def _exact_integers(values: list[int | None], name: Any) -> pd.Series:
    """Return integers as a Series without rounding.

    The integers may be labels, which conversion to float could merge.
    """
    fits_int64 = all(value is None or abs(value) < 2**63 for value in values)
    return pd.Series(values, dtype="Int64" if fits_int64 else object, name=name)


def as_tensors(*arrays: Any) -> list[Tensor]:
    """Convert arrays, lists and columns of numbers to tensors, on the device of the first that is a tensor already."""
    device = next((values.device for values in arrays if isinstance(values, Tensor)), torch.device("cpu"))
    return [values if isinstance(values, Tensor) else _numbers_as_tensor(values, device) for values in arrays]


def _numbers_as_tensor(values: Any, device: torch.device) -> Tensor:
    """Copy an array, a list or a column of numbers to a device."""
    array = to_numpy(values)
    if array.dtype.kind not in "biuf":
        raise DataError(f"Got a {type(values).__name__} of dtype {array.dtype}. Give numbers, with none missing.")
    return on_device(torch.from_numpy(array.copy()), device)
