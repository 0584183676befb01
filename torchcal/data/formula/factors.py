"""Evaluates one factor of a formula, so that a new row gets the value that it would have had in the fit."""

import ast
import copy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform
from formulaic.utils.stateful_transforms import stateful_eval

from torchcal.data.formula.syntax import column_of, columns_in
from torchcal.data.frames.columns import as_numbers
from torchcal.errors import DataError

# A B-spline's end polynomials are continued for this share of its range. Further out they grow too fast to mean much.
_SPLINE_REACH = 0.1
_BITWISE = (ast.BitAnd, ast.BitOr, ast.BitXor)


class Factor:
    """A factor, with all that it learned from the `basis`: its statistics, its transforms' states and its levels.

    Attributes:
        width: How many columns it gives.
        nonzeros: How many of those are nonzero in a row, on average.
        names_coding: Whether it is a `C()` with contrasts.
        constants: The values of its statistics in the basis, such as that of `age.mean()`, by their names in its code.
    """

    def __init__(self, text: str, tree: ast.expr, basis: pd.DataFrame) -> None:
        self.text, self.columns = text, columns_in(tree)
        self.basis, self.names_coding = basis[self.columns], _has_contrasts(tree)
        try:
            values = self._learn(tree, native=False)
        except DataError:
            if all(dtype == np.float64 for dtype in self.basis.dtypes):
                raise
            values = self._learn(tree, native=True)
        table = _as_table(values)
        self._levels = pd.unique(table[:, 0]) if _is_categorical(values, table) else None
        self.width = table.shape[1] if self._levels is None else len(self._levels)
        self.nonzeros = np.count_nonzero(table) / len(table) if self._levels is None else 1

    def _learn(self, tree: ast.expr, *, native: bool) -> Any:
        """Times are days and text is categorical, unless the code needs them `native`, as `day.dt.year` does."""
        self._native = native
        self.constants: dict[str, Any] = {}
        self._state: dict[str, Any] = {}
        self._code = _Rewriter(self).visit(copy.deepcopy(tree))
        return self.evaluate(self.basis)

    def evaluate(self, frame: pd.DataFrame) -> Any:
        """The factor's values for these rows."""
        values = self.run(self._code, frame, self._state)
        text = type(values) is np.ndarray and values.dtype.kind == "U"  # As from np.where, which formulaic misreads.
        return pd.Series(values, dtype=object) if text else values

    def run(self, code: ast.expr, frame: pd.DataFrame, state: dict[str, Any]) -> Any:
        """The value of some rewritten code."""
        variables = {self.alias(name): self._variable(frame[name]) for name in self.columns}
        scope = TRANSFORMS | _HELPERS | self.constants | variables
        try:
            with np.errstate(all="ignore"):
                return stateful_eval(ast.unparse(code), scope, None, state, None)
        except Exception as error:
            raise DataError(f"The formula's term {self.text!r} can't be evaluated: {error}") from error

    def alias(self, name: str) -> str:
        """What the rewritten code calls a column."""
        return f"_column{self.columns.index(name)}"

    def _variable(self, column: pd.Series) -> pd.Series:
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.astype(object) if self._native and not column.cat.ordered else column
        if column.dtype.kind in "mM" and not self._native:
            return pd.Series(as_numbers(column), column.index)
        zone = getattr(self.basis[column.name].dtype, "tz", None)
        return column.dt.tz_convert(zone) if zone and getattr(column.dtype, "tz", None) else column

    def for_new_rows(self, frame: pd.DataFrame) -> Any:
        """As `evaluate`, with the checks that rows other than the basis need."""
        if not self._is_rowwise:
            raise DataError(
                f"The formula's term {self.text!r} gives a row a value that depends on the other rows, so it has none "
                "for new rows. Compute it as a column, in the fitted rows and in the new ones, and fit again."
            )
        values = self.evaluate(frame)
        if self._levels is not None:
            found = pd.Series(_as_table(values)[:, 0])
            if len(unseen := found[~found.isin(self._levels)]):
                plain = len(self.columns) == 1 and self.basis[self.columns[0]].isin(self._levels).all()
                subject = f"Column {self.columns[0]!r}" if plain else f"The formula's term {self.text!r}"
                raise DataError(
                    f"{subject} has the level {unseen.iloc[0]}, which the model was not fitted on. Recode it."
                )
        return values

    @cached_property
    def _is_rowwise(self) -> bool:
        """Whether the basis gets the same values when its rows are shuffled and taken in pieces."""
        if isinstance(self._code, ast.Name):
            return True
        whole, n = _as_table(self.evaluate(self.basis)), len(self.basis)
        for rows in filter(len, np.split(np.random.default_rng(0).permutation(n), [1, max(1, n // 3)])):
            try:
                piece = _as_table(self.evaluate(self.basis.iloc[rows].reset_index(drop=True)))
            except DataError:
                return False
            if len(whole) == n and not _agree(piece, whole[rows]):
                return False
        return True


class _Rewriter(ast.NodeTransformer):
    """Renames the columns, puts the basis's value in place of each statistic, and lets floats act as booleans."""

    def __init__(self, factor: Factor) -> None:
        self.factor = factor

    def visit(self, node: ast.AST) -> Any:
        if (name := column_of(node)) is not None:
            return ast.Name(self.factor.alias(name), ast.Load())
        if isinstance(node, ast.Lambda | ast.ListComp | ast.GeneratorExp | ast.SetComp | ast.DictComp):
            return _Renamer(self.factor).visit(node)  # Its parts have no value outside it.
        self.generic_visit(node)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            node.operand = self._as_bits(node.operand)
        elif isinstance(node, ast.BinOp) and isinstance(node.op, _BITWISE):
            node.left, node.right = self._as_bits(node.left), self._as_bits(node.right)
        elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Name):
            node.slice = self._as_bits(node.slice)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in TRANSFORMS:
            return node  # It keeps its own state.
        return self._frozen(node) if isinstance(node, ast.Call | ast.Subscript | ast.Attribute) else node

    def _value(self, node: ast.expr) -> Any:
        return self.factor.run(node, self.factor.basis, {})

    def _frozen(self, node: ast.expr) -> ast.expr:
        """A name for the node's value in the basis, if that is a statistic and not a value for each row."""
        value = self._value(node)
        several = isinstance(value, np.ndarray | pd.Series | pd.Index | pd.Categorical | list | tuple)
        if not pd.api.types.is_scalar(value) and not (several and np.shape(value)[:1] != (len(self.factor.basis),)):
            return node
        name = f"_statistic{len(self.factor.constants)}"
        self.factor.constants[name] = value
        return ast.Name(name, ast.Load())

    def _as_bits(self, node: ast.expr) -> ast.expr:
        """Columns are held as floats, which `~`, `&` and `|` refuse. The basis settles what they stand for."""
        values = np.asarray(self._value(node))
        if values.dtype.kind != "f":
            return node
        others = np.setdiff1d(values, [0, 1])
        filled = len(others) == 1 and 0 < others[0] < 1  # By missing="indicator".
        return ast.Call(ast.Name("_truth" if filled or not len(others) else "_whole", ast.Load()), [node], [])


class _Renamer(ast.NodeTransformer):
    def __init__(self, factor: Factor) -> None:
        self.factor = factor

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = column_of(node)
        return self.generic_visit(node) if name is None else ast.Name(self.factor.alias(name), ast.Load())


def _truth(values: Any) -> Any:
    if np.any((values < 0) | (values > 1)):
        raise ValueError("a column that held only 0 and 1 in the fit has other values. Recode them.")
    return values > 0.5


def _whole(values: Any) -> Any:
    if np.any(values != np.round(values)):
        raise ValueError("~, & and | need booleans. Put each comparison in brackets, as in (a > 1) & (b < 2).")
    return int(values) if isinstance(values, float) else values.astype(np.int64)


@stateful_transform
def _spline(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
    """formulaic's `bs`, continued a little way past the fitted range unless the formula says what to do there."""
    if "knots" in _state and "extrapolation" not in options:
        low, high = _state["lower_bound"], _state["upper_bound"]
        beyond = np.maximum(low - np.asarray(x), np.asarray(x) - high)
        if beyond.max() > _SPLINE_REACH * (high - low):
            raise ValueError(
                f"the value {np.asarray(x)[beyond.argmax()]:g} lies far outside the spline's fitted range, {low:g} to "
                f"{high:g}. Leave out those rows, or fit with extrapolation='clip' or 'extend' in bs()."
            )
        options["extrapolation"] = "extend"
    return basis_spline(x, *args, _state=_state, **options)


_HELPERS = {"bs": _spline, "_truth": _truth, "_whole": _whole}


def _has_contrasts(tree: ast.expr) -> bool:
    if not isinstance(tree, ast.Call) or ast.unparse(tree.func) != "C":
        return False
    return len(tree.args) > 1 or any(keyword.arg == "contrasts" for keyword in tree.keywords)


def _as_table(values: Any) -> np.ndarray:
    """A factor's values as an array `(rows, columns)`."""
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        return np.column_stack([_as_table(part) for key, part in values.items() if not str(key).startswith("__")])
    array = np.atleast_1d(np.asarray(values))
    return array.reshape(len(array), -1)


def _is_categorical(values: Any, table: np.ndarray) -> bool:
    declared = hasattr(values, "__formulaic_metadata__") and values.__formulaic_metadata__.kind.value == "categorical"
    return declared or table.dtype.kind in "OUS" or isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape:
        return False
    if second.dtype.kind == "f" and first.dtype.kind == "f":
        return np.allclose(first, second, rtol=1e-9, atol=1e-9 * np.abs(second).max(), equal_nan=True)
    return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())
