"""Finds the codes, and the combinations of levels, that a target has and an arm lacks."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from torchcal.data.frames.columns import as_numbers
from torchcal.data.frames.inputs import to_numpy
from torchcal.data.frames.names import without_point_zero
from torchcal.data.frames.sparse_columns import omits_zeros
from torchcal.data.regressors.covariates import Covariates
from torchcal.data.regressors.sources import is_mapped
from torchcal.runtime.draws import some_rows

# A column with more values than this is no set of codes. So many of its rows are enough to tell for most.
_MOST_LEVELS, _GLANCE = 60, 256
# Cells are sought on this many rows of each side, and then counted on all. Each round adds a level to the most
# promising cells of the last.
_MOST_ROWS, _ROUNDS, _BEAM, _MOST_CELLS = 4096, 3, 128, 20
# A cell counts if an arm from the target's population would have left it empty with less than this chance.
_CHANCE = 1e-7
# The numbers of some levels, of different columns.
_Cell = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Levels:
    """The levels of all the covariates that have few, numbered in one sequence.

    Attributes:
        codes: `(columns, rows)`: each row's level of each column.
        column: Each level's column.
        inner: Whether each level is a number within the study's range. Other checks speak for the rest, when alone.
    """

    codes: np.ndarray
    column: np.ndarray
    names: list[str]
    inner: np.ndarray

    @classmethod
    def of(cls, block: Covariates, own: np.ndarray) -> "Levels":
        """From the covariates of the study and the target together. `own` has the positions of the study's rows."""
        codes, column, names, inner = list[np.ndarray](), list[int](), list[str](), list[bool]()
        for key, values in _columns(block):
            if len(pd.unique(values.iloc[:_GLANCE])) > _MOST_LEVELS:
                continue
            found, levels = pd.factorize(values, use_na_sentinel=False)
            if 1 < len(levels) <= _MOST_LEVELS:
                numbers = as_numbers(pd.Series(levels))
                numbers = np.full(len(levels), np.nan) if numbers is None else numbers
                seen = pd.Series(numbers[np.unique(found[own])])
                inner += ((numbers >= seen.min()) & (numbers <= seen.max())).tolist()
                column += [len(codes)] * len(levels)
                codes.append((found + len(names)).astype(np.int32))
                names += [f"{key!r} = {without_point_zero(repr(level))}" for level in levels.tolist()]
        return cls(np.array(codes), np.array(column), names, np.array(inner))

    def holds(self, cell: _Cell, rows: np.ndarray) -> np.ndarray:
        """Which of these rows are in a cell."""
        return np.all([self.codes[self.column[level], rows] == level for level in cell], axis=0)

    def dummies(self, rows: np.ndarray) -> np.ndarray:
        """`(levels, rows)`."""
        return (self.codes[:, rows][self.column] == np.arange(len(self.names))[:, None]).astype(np.float32)


def _columns(block: Covariates) -> Iterator[tuple[Hashable, pd.Series]]:
    """Those that are held whole."""
    array: Any = block.array
    if block.frame is not None:
        yield from ((key, column) for key, column in block.frame.items() if not omits_zeros(column.dtype))
    elif array.ndim == 2 and not scipy.sparse.issparse(array) and not is_mapped(array):
        yield from ((f"x{j}", pd.Series(column, copy=False)) for j, column in enumerate(to_numpy(array).T))


def empty_cells(levels: Levels, arm: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Which of the `target`'s rows are in cells that the `arm`'s rows lack, and those cells' names."""
    covered, names = np.zeros(len(target), dtype=bool), list[str]()
    # If both came from one population, each row of a cell would be the target's with this chance.
    fewest = np.log(_CHANCE) / np.log(len(target) / (len(target) + len(arm)))
    for cell in _candidates(levels, *(rows[some_rows(len(rows), _MOST_ROWS)] for rows in (arm, target))):
        inside = levels.holds(cell, target) & ~covered
        if inside.sum() >= fewest and not levels.holds(cell, arm).any():
            covered |= inside
            names.append(" with ".join(levels.names[level] for level in cell))
    return covered, names


def _candidates(levels: Levels, arm: np.ndarray, target: np.ndarray) -> Iterator[_Cell]:
    """Cells that are empty on these rows of the arm: those of fewest levels first, and among them the largest."""
    if not levels.names:
        return
    sides = [levels.dummies(rows) for rows in (arm, target)]
    allowed, present = levels.inner, np.asarray(sides[0].any(1))
    parents: list[_Cell] = [()]
    for _ in range(_ROUNDS):
        own, theirs = (np.array([side[list(cell)].prod(0) for cell in parents]) @ side.T for side in sides)
        yield from _leading(theirs * (own == 0) * allowed, parents, _MOST_CELLS)
        # A cell that holds an empty one tends to be scarcer in the arm than in the target.
        excess = (theirs / len(target) - own / len(arm)) / np.sqrt(own + theirs + 1)
        allowed, parents = present, _leading((excess - excess.min() + 1e-9) * (own * theirs > 0), parents, _BEAM)
        if not parents:
            return


def _leading(scores: np.ndarray, parents: list[_Cell], count: int) -> list[_Cell]:
    """The distinct cells with the highest positive `scores` `(parents, levels)`."""
    best = np.argsort(-scores, axis=None, kind="stable")[: _ROUNDS * count]
    pairs = zip(*np.unravel_index(best[scores.flat[best] > 0], scores.shape), strict=True)
    cells = (tuple(sorted({*parents[parent], int(level)})) for parent, level in pairs)
    return list(dict.fromkeys(cell for cell in cells if len(cell) > len(parents[0])))[:count]
