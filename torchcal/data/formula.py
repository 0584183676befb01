"""The right side of a formula, evaluated by formulaic."""

import ast
import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcal.errors import DataError
from torchcal.memory import require_memory

_ARITHMETIC = {"log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "abs", "square", "power", "sign", "sin", "cos"}
_SAFE_CALLS = {"C", "I", "Q", "bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize"} | _ARITHMETIC
_SAFE_NUMPY = _ARITHMETIC | {"maximum", "minimum", "where", "clip", "floor", "ceil", "tanh", "pi"}
_SAFE_SYNTAX = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def _parse(text: str) -> Any:
    import formulaic  # It takes a while to import, and most calls have no formula.

    left, tilde, right = text.partition("~")
    if tilde and left.strip() and "(" not in left:
        raise DataError(f"covariates={text!r} has a left side. Give only what follows '~'.")
    try:
        parsed = formulaic.Formula(right if tilde and not left.strip() else text)
    except Exception as error:
        raise DataError(f"covariates={text!r} is neither a column nor a formula: {error}") from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise DataError(
            f"covariates={text!r} has several parts. Give one right side, such as 'age * sex + bs(bmi, 4)'."
        )
    return parsed


def _trees(text: str) -> list[tuple[Any, ast.AST | None]]:
    """Each factor of a formula, with its syntax tree if it is Python code."""
    factors = [factor for term in _parse(text) for factor in term.factors]
    return [
        (factor, ast.parse(re.sub(r"`([^`]*)`", lambda m: f"Q({m[1]!r})", factor.expr), mode="eval"))
        if factor.eval_method.value == "python"
        else (factor, None)
        for factor in factors
    ]


def formula_variables(text: str) -> list[str]:
    """The names of the columns that a formula reads."""
    names: list[str] = []
    for factor, tree in _trees(text):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        nodes = list(ast.walk(tree)) if tree else []
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            if isinstance(node, ast.Name) and id(node) not in called and node.id not in ("np", "contr"):
                names.append(node.id)
            elif isinstance(node, ast.Call) and ast.unparse(node.func) == "Q":
                names += [str(ast.literal_eval(argument)) for argument in node.args]
    return list(dict.fromkeys(names))


def declared_categorical(text: str) -> set[str]:
    """The columns that a formula wraps in `C()`."""
    calls = [node for _, tree in _trees(text) if tree for node in ast.walk(tree) if isinstance(node, ast.Call)]
    wrapped = [ast.unparse(call.args[0]) for call in calls if ast.unparse(call.func) == "C" and call.args]
    return {name for name in formula_variables(text) if name in wrapped or f"Q({name!r})" in wrapped}


def _is_arithmetic(node: ast.AST) -> bool:
    if isinstance(node, ast.Attribute):
        return isinstance(node.value, ast.Name) and node.value.id == "np" and node.attr in _SAFE_NUMPY
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Attribute) or (isinstance(node.func, ast.Name) and node.func.id in _SAFE_CALLS)
    return isinstance(node, _SAFE_SYNTAX)


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula, and the columns that its knots and levels were learned from.

    Attributes:
        trusted: False for a formula that came from a file. A formula is code, so such a one is evaluated only if it
            holds nothing but arithmetic and the usual transforms.
    """

    text: str
    basis: pd.DataFrame
    trusted: bool = True

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_spec"}

    @cached_property
    def _spec(self) -> Any:
        parsed = _parse(self.text)
        for factor, tree in [] if self.trusted else _trees(self.text):
            if tree is not None and not all(map(_is_arithmetic, ast.walk(tree))):
                raise DataError(
                    f"The saved formula holds the code {factor.expr!r}, and code from a file is never run. "
                    "Fit again, or compute that term as a column before fitting."
                )
        levels = {
            str(k): len(v.cat.categories) for k, v in self.basis.items() if isinstance(v.dtype, pd.CategoricalDtype)
        }
        levels |= {f"C({key})": self.basis[key].nunique() for key in declared_categorical(self.text)}
        width = sum(math.prod(levels.get(factor.expr, 1) for factor in term.factors) for term in parsed)
        what = f"The formula in covariates, with {width:,} columns,"
        require_memory(16 * width * len(self.basis), torch.device("cpu"), what, "Use fewer interactions.")
        return self._evaluate(parsed, self.basis, ensure_full_rank=False, na_action="ignore", output="numpy").model_spec

    def _evaluate(self, spec: Any, frame: pd.DataFrame, **options: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(frame, context={}, **options)
        except Exception as error:
            raise DataError(f"covariates={self.text!r} can't be evaluated: {error}") from error

    def apply(self, frame: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
        """The formula's columns, without an intercept, and their names."""
        spec = self._spec
        for key in declared_categorical(self.text):
            if len(unseen := frame[key][~frame[key].isin(self.basis[key])]):
                raise DataError(
                    f"Column {key!r} has the level {unseen.iloc[0]}, which the model was not fitted on. Recode it."
                )
        kept = [j for j, name in enumerate(spec.column_names) if name != "Intercept"]
        matrix = np.asarray(self._evaluate(spec, frame), dtype=np.float64)
        for j in np.flatnonzero(~np.isfinite(matrix).all(0)):
            name, rows = spec.column_names[j], (~np.isfinite(matrix[:, j])).sum()
            raise DataError(
                f"The formula's term {name!r} is NaN or infinite in {rows:,} rows. Change it, or drop those rows."
            )
        return matrix[:, kept], [spec.column_names[j] for j in kept]
