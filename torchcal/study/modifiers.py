"""Reads the modifiers of a projection, on a study's rows and on new ones."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch

from torchcal.data.formula.syntax import expand_dot, formula_variables
from torchcal.data.frames.columns import require_complete
from torchcal.data.frames.inputs import Inputs, as_frame, to_numpy
from torchcal.data.frames.names import Origin
from torchcal.data.regressors.covariates import Covariates
from torchcal.data.regressors.encoding import Encoding, learn_encoding
from torchcal.data.regressors.sources import as_array
from torchcal.errors import DataError, suggest
from torchcal.study.study import Study

_MOST_TERMS = 30
# A term is redundant if the earlier ones leave less than this share of its standard deviation.
_REDUNDANT = 1e-6


@dataclass(frozen=True, eq=False)
class Modifiers:
    """A few terms that are linearly independent in the population.

    Attributes:
        kept: Their columns in the encoding's matrix. Unless it is coded, a categorical's first is left out.
        frame: The columns that they are made from, on the rows in use.
        weight: Those rows' weights in the population, with sum 1.
        values: The terms `(n, q)`.
    """

    names: list[str]
    encoding: Encoding
    kept: list[int]
    frame: pd.DataFrame
    weight: np.ndarray
    values: np.ndarray

    def at(self, new: Any) -> np.ndarray:
        """The terms of new rows: a frame, or a matrix of the same columns."""
        frame, keys = as_frame(new.to_frame() if isinstance(new, pd.Series) else new), list(self.frame.columns)
        if frame is None:
            matrix = _dense(as_array(new, "new"))
            if matrix.shape[1:] != (len(keys),):
                raise DataError(f"new has shape {matrix.shape}. Give a frame or a matrix with the columns {keys}.")
            frame = pd.DataFrame(matrix, columns=keys)
        if not len(frame):
            raise DataError("new has no rows. Give the modifiers' values at which the effect is wanted.")
        return self.encoding.apply(frame.reset_index(drop=True))[0][:, self.kept]


def read_modifiers(study: Study, population_weight: torch.Tensor, given: Any, data: Any) -> Modifiers:
    """From a frame or matrix, or from names or a formula: in `data`, or without it among the fit's covariates."""
    named = isinstance(given, str) or (isinstance(given, list | tuple) and all(isinstance(v, str) for v in given))
    if given is None or (named and not len(given)):
        raise DataError("modifiers is empty. Name a few columns, or use ate() for the average effect.")
    if named and data is None:
        data = _own_covariates(study, given)
    inputs = Inputs(data)
    inputs.roles[study.strata.name] = "treatment"
    if study.outcome_info is not None:
        inputs.roles[study.outcome_info.name] = "outcome"
    block = Covariates(given, "modifiers", inputs, "raise")
    _require_same_rows(inputs.index, study.index, study.own_index)
    frame = pd.DataFrame(_dense(block.array)).add_prefix("x") if block.frame is None else block.frame
    frame = frame.iloc[study.used]
    for _, column in frame.items():
        require_complete(column, "Fill them in, or give them a level of their own.")
    weight = to_numpy(population_weight).astype(np.float64)
    weight = weight / weight.sum()
    encoding = learn_encoding(frame, block.formula, flag_missing=False, weight=weight, sums=study.sums)
    if coded := encoding.formula is not None and encoding.formula.names_coding:
        encoding = replace(encoding, formula=encoding.formula and replace(encoding.formula, coded=True))
    matrix, names = encoding.apply(frame)
    kept = []
    if len(names) <= 2 * _MOST_TERMS:  # A coding has already left out all that may go.
        kept = _independent(matrix, names if coded else _variables(matrix, encoding.origins), weight)
    if not 1 <= len(kept) <= _MOST_TERMS:
        raise DataError(
            f"modifiers gives {len(names):,} terms, and a projection takes from 1 to {_MOST_TERMS}. Choose a few "
            "before you look at the results, and merge rare levels."
        )
    return Modifiers([names[j] for j in kept], encoding, kept, frame, weight, matrix[:, kept])


def _dense(array: Any) -> np.ndarray:
    if array.ndim != 2:
        raise DataError(f"The modifiers have shape {tuple(array.shape)}. Give a matrix, with a column for each.")
    return np.asarray(array.toarray() if scipy.sparse.issparse(array) else to_numpy(array), dtype=np.float64)


def _require_same_rows(index: pd.Index, fitted: pd.Index, own: pd.Index | None) -> None:
    """Raise unless an `index` matches that of the `fitted` rows, of which `own` are the study's if it has a target."""
    if len(index) != len(fitted):
        remedy = "Give one for each row of the fit's data, in that order."
        if own is not None:
            remedy = f"Give the study's {len(own):,} rows and then the target's, or name covariates and leave out data."
        raise DataError(f"The modifiers have {len(index):,} rows, and the fit was given {len(fitted):,}. {remedy}")
    positional = index.equals(pd.RangeIndex(len(index)))
    if not positional and not index.equals(fitted) and index.isin(fitted).all():
        raise DataError(
            "The modifiers' rows are in another order than the fit's, and rows are matched by position. Align them "
            "with reindex, or pass .to_numpy() if the order is already right."
        )


def _variables(matrix: np.ndarray, origins: list[Origin]) -> list[str]:
    """What each column is a part of. A user's own dummies are one variable if they are neighbours and add up to 1."""
    variables, shares = [origin.column for origin in origins], matrix.mean(0)
    flags = np.isin(matrix, (0, 1)).all(0) & np.array([origin.level is None for origin in origins], dtype=bool)
    for run in (slice(*ends) for ends in combinations(range(len(origins) + 1), 2)):
        if flags[run].all() and np.isclose(shares[run].sum(), 1) and (matrix[:, run].sum(1) == 1).all():
            variables[run] = variables[run][:1] * len(variables[run])
    return variables


def _independent(matrix: np.ndarray, stems: list[str], weight: np.ndarray) -> list[int]:
    """The columns that are left without each variable's first level. Any other redundancy is refused."""
    root, kept = np.sqrt(weight), []
    basis = root[:, None]
    for j in sorted(range(len(stems)), key=lambda j: (stems.index(stems[j]), -j)):
        column = root * (matrix[:, j] - matrix[weight.argmax(), j])
        rest = column - basis @ (basis.T @ column)
        if np.linalg.norm(rest) > _REDUNDANT * np.linalg.norm(column):
            kept.append(j)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    for stem in stems:
        if stem not in [stems[k] for k in kept]:
            raise DataError(
                f"In the fit's population, the modifier {stem!r} is constant or follows from the others, "
                "so it has no coefficient of its own. Leave it out."
            )
    return sorted(kept)


def _own_covariates(study: Study, given: Any) -> pd.DataFrame:
    """The covariates that these names or this formula read, recovered from the regressors."""
    regressors, encoding = study.whole.regressors, study.recipe.encoding
    position = {name: j for j, name in enumerate(regressors.scaling.names)}
    places = {origin: j for j, origin in enumerate(regressors.scaling.origins)}
    columns = {column.key: column for column in encoding.columns} if encoding else {}
    stems = dict(zip(columns, encoding.names, strict=True)) if encoding else {}
    keys: list[Hashable] = list(given)
    if isinstance(given, str) and (given in position or given in columns):
        keys = [given]
    elif isinstance(given, str):
        free = [str(key) for key in columns or position]
        dotted = expand_dot(given, free, [*free, *position])[0] != given
        keys = list(columns or position) if dotted else list(formula_variables(given, position))

    def read(key: Hashable, wanted: list[int | None]) -> np.ndarray:
        if None in wanted:
            raise DataError(
                f"modifiers names {key!r}, which is not among the fit's regressors.{suggest(key, columns or position)} "
                "Pass the data frame that has it as data=."
            )
        at, design = np.array(wanted), regressors.design
        values = np.zeros((len(study.index), len(at)))
        read = torch.cat([design.read(block, at + 1) for block in design.blocks()], dim=1)
        scale, center = regressors.scaling.scale[at], regressors.scaling.center[at]
        values[study.used[to_numpy(study.whole.rows)]] = to_numpy(read).T * scale + center
        # Standardizing has left rounding errors on whole numbers, which a formula may compare or take as levels.
        whole = np.abs(values - values.round()).max(0) < 100 * torch.finfo(design.dtype).eps * (scale + np.abs(center))
        return np.where(whole, values.round() + 0.0, values)

    frame: dict[Hashable, Any] = {}
    for key in keys:
        column = columns.get(key)
        if column is not None and column.fill is not None:
            raise DataError(f"The modifier {key!r} has missing values. Fill them in, and pass the frame as data=.")
        if column is None or column.levels is None:
            frame[key] = read(key, [position.get(str(key)) if column is None else places.get(Origin(stems[key]))])[:, 0]
        else:
            codes = read(key, [places.get(Origin(stems[key], k)) for k in range(len(column.levels))]).argmax(1)
            frame[key] = pd.Categorical.from_codes(codes, pd.Index(column.levels, dtype=object), column.ordered)
    return pd.DataFrame(frame)
