"""Reads the `covariates` argument in any of its forms."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.formula.syntax import expand_dot, formula_variables
from torchcal.data.frames.columns import missing_rows
from torchcal.data.frames.containers import as_series, to_numpy
from torchcal.data.frames.inputs import MODELLED, Inputs, as_frame, find_columns, short_name
from torchcal.data.frames.sparse_columns import sparse_frame, take_rows
from torchcal.data.regressors.encoding import Encoding, learn_encoding
from torchcal.data.regressors.feeds import Feed
from torchcal.data.regressors.sources import Source, array_source, as_array, is_mapped
from torchcal.errors import DataError, SeparationError, offered
from torchcal.runtime.sums import RowSums


class Covariates:
    """One argument's covariates, before the rows to use are known.

    Attributes:
        frame: The covariates, if they came as columns.
        array: The covariates, if they came as an array.
        device: Their device, if they came as a tensor.
        form: What they came as: a `"frame"`, or columns of one; a `"tensor"`; or an `"array"`.
        encoding: How the columns became numbers, once `encode` has been called.
    """

    def __init__(self, given: Any, argument: str, inputs: Inputs, missing: str) -> None:
        self.argument, self.missing = argument, missing
        self.device = given.device if isinstance(given, Tensor) else None
        self.formula: str | None = None
        self.array: Any = None
        self.form = "frame"
        self.encoding: Encoding | None = None
        self._implied: list[str] = []
        by_default = given is None
        if by_default:
            given = inputs.free_columns()
        elif isinstance(given, str) and inputs.frame is not None and not find_columns(inputs.frame, given):
            given = self._read_formula(given, inputs)
        elif isinstance(given, str | tuple) and inputs.is_name(given):
            given = [given]
        elif (column := as_series(given)) is not None:
            given = column.to_frame() if isinstance(given, pd.Series) else {column.name or argument: column.array}

        self.frame = as_frame(given)
        if self.frame is not None:
            inputs.register(argument, len(self.frame), None if self.formula else given)
            refuse_roles(self.frame.columns, argument, inputs)
        elif by_default or is_list_of_names(given, inputs):
            names = list(dict.fromkeys(key for name in given for key in inputs.require_columns(argument, name)))
            refuse_roles(names, argument, inputs)
            self.frame = pd.DataFrame(index=inputs.index) if inputs.frame is None else inputs.frame[names]
        else:
            self.array, self.form = as_array(given, argument), form_of(given)
            inputs.register(argument, self.array.shape[0])
            if missing != "raise":
                self.frame, self.array = self._array_as_frame(), None
        if self.frame is not None:
            self.frame = self.frame.reset_index(drop=True)

    def _read_formula(self, text: str, inputs: Inputs) -> pd.DataFrame:
        """Keep the formula, with its `.` written out, and return the columns that it reads, as it names them."""
        assert inputs.frame is not None
        keys = {str(short_name(key)): key for key in inputs.frame.columns}
        keys |= {key: key for key in inputs.frame.columns if isinstance(key, str)}
        free = [str(short_name(key)) for key in inputs.free_columns()]
        self.formula, self._implied = expand_dot(text, free, keys)
        columns = {}
        for name in formula_variables(self.formula, keys):
            key, *others = inputs.require_columns(self.argument, keys.get(name, name))
            if others:
                raise DataError(f"In {self.argument}, {name!r} selects the columns {[key, *others]}. Rename them.")
            refuse_roles([key], self.argument, inputs)
            columns[name] = inputs.frame[key].array
        return pd.DataFrame(columns, index=inputs.frame.index, copy=False)

    def _array_as_frame(self) -> pd.DataFrame:
        if scipy.sparse.issparse(self.array):
            return sparse_frame(self.array.astype(np.float64), [f"x{j}" for j in range(self.array.shape[1])])
        if self.array.ndim != 2 or is_mapped(self.array):
            raise DataError(
                f"missing={self.missing!r} needs {self.argument} as a frame or a matrix in memory. "
                "Fill in or drop the missing values first."
            )
        return pd.DataFrame(to_numpy(self.array).astype(np.float64)).add_prefix("x")

    def complete_rows(self) -> np.ndarray | bool:
        """The rows that the `missing` option keeps."""
        if self.missing != "drop" or self.frame is None or not self.frame.shape[1]:
            return True
        absent = np.zeros(len(self.frame), dtype=bool)
        for _, column in self.frame.items():
            absent |= missing_rows(column)
        return ~absent

    def encode(self, rows: np.ndarray, weight: np.ndarray, device: torch.device, sums: RowSums) -> Source:
        """The covariates of these rows as numbers."""
        if self.frame is None:
            return array_source(self.array, device).take(rows)
        frame = take_rows(self.frame, rows)
        flag = self.missing == "indicator"
        self.encoding = learn_encoding(
            frame, self.formula, flag_missing=flag, weight=weight, sums=sums, implied=self._implied
        )
        return replace(self.encoding.source(frame, device), origins=self.encoding.origins)

    def require_shared_levels(self, rows: np.ndarray, arm: np.ndarray, arms: int, name: str, sums: RowSums) -> None:
        """Raise if the level of some categorical covariate always tells the arm."""
        for column in self.encoding.columns if self.encoding else []:
            assert self.frame is not None
            if column.levels is None:
                continue
            codes = pd.Series(column.clean(self.frame[column.key].iloc[rows])).cat.codes.to_numpy(np.int64)
            pairs = np.unique(np.concatenate(sums.gather(np.unique(codes * arms + arm))))
            if len(pairs) == len(np.unique(pairs // arms)):
                error = SeparationError(
                    f"The covariate {column.key!r} gives away {name!r}: each of its levels lies in one arm only, "
                    "so the arms have no overlap. Leave it out of the covariates."
                )
                raise offered(error, "clusters=", "If arms were assigned by it, pass it as clusters= instead.")


def form_of(given: Any) -> str:
    """The `form` of some values."""
    if isinstance(given, Tensor):
        return "tensor"
    return "array" if as_series(given) is None and as_frame(given) is None else "frame"


def function_feed(source: Source, places: np.ndarray, form: str) -> Feed:
    """Encoded covariates for a function, in the form that they came in."""

    def fetch(rows: np.ndarray) -> Any:
        values = source.fetch(rows)
        if form == "tensor":
            return values
        return pd.DataFrame(to_numpy(values), columns=source.names) if form == "frame" else to_numpy(values)

    return Feed(partial(map, fetch), places, source)


def refuse_roles(names: Iterable[Hashable], argument: str, inputs: Inputs) -> None:
    """Raise if an argument names a column that is modelled, such as the outcome."""
    for name in names:
        if (role := inputs.role_of(name)) in MODELLED:
            raise DataError(f"Column {name!r} is the {role}. Leave it out of {argument}.")


def is_list_of_names(given: Any, inputs: Inputs) -> bool:
    """Whether an argument has the form of a list of columns' names."""
    if isinstance(given, np.ndarray):
        return given.ndim == 1 and given.dtype.kind in "OUS" and all(isinstance(item, str) for item in given)
    if not isinstance(given, list | tuple | pd.Index | range):
        return False
    if inputs.frame is None:
        return all(isinstance(item, str) for item in given)
    return all(map(inputs.is_name, given))
