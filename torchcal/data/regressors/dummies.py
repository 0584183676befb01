"""Finds the sets of dummies among some regressors: ours by their origins, and a user's own by their values.

A user's are 0/1 columns that never meet in a row. Rare codes can be so by chance, so a set starts from a run of
neighbours that would otherwise have met many times, and then takes in any other columns that clearly avoid its rows.
"""

import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Regressors
from torchcal.runtime.sums import RowSums

# A set starts from this many neighbours, with this many more expected meetings than the log of the number of runs.
# Both were chosen on the designs in tests/data/test_dummies.py.
_SHORTEST_RUN, _BEYOND_CHANCE = 8, 10.0


def dummy_sets(regressors: Regressors, count: int, least: int, sums: RowSums) -> Iterator[tuple[str, np.ndarray]]:
    """The names and columns of the sets that have `least` members, among the first `count` regressors.

    A spline's pieces have origins like a set's, so `sum_columns` must confirm each.
    """
    scaling, ours, flags = regressors.scaling, defaultdict(list), []
    binary = np.isclose(scaling.scale**2, scaling.center * (1 - scaling.center), rtol=1e-4, atol=0)
    for j in np.flatnonzero(scaling.scale[:count]).tolist():
        column, level, crossed = scaling.origins[j]
        if level is not None and not crossed:
            ours[column].append(j)
        elif level is None and binary[j]:
            flags.append(j)
    yield from ((name, np.array(columns)) for name, columns in ours.items() if len(columns) >= least)
    for columns in _Flags(regressors, np.array(flags), least, sums).sets() if len(flags) >= least else ():
        yield _describe([scaling.names[j] for j in columns]), columns


def sum_columns(regressors: Regressors, columns: np.ndarray, weights: np.ndarray) -> Tensor:
    """Sums `(q, n)` of some regressors in their own units, with `weights` `(q, columns)`."""
    scaling, coef = regressors.scaling, np.zeros((len(weights), regressors.design.width))
    coef[:, 1 + columns], coef[:, 0] = weights * scaling.scale[columns], weights @ scaling.center[columns]
    return regressors.design.predict(coef).T


def _describe(names: list[str]) -> str:
    """For printing: "site" for site_1 to site_90."""
    stem = re.match(r"(.+?)[\W_]+[^\W_]*$", os.path.commonprefix(names))  # noqa: RUF071
    return stem[1] if stem else f"{names[0]} to {names[-1]}"


class _Flags:
    """The 0/1 regressors that are in no set so far, which are the `columns`."""

    def __init__(self, regressors: Regressors, columns: np.ndarray, least: int, sums: RowSums) -> None:
        self.regressors, self.columns, self.least, self.sums = regressors, columns, least, sums
        self.n = sum(sums.gather(regressors.design.n_rows))

    def sets(self) -> Iterator[np.ndarray]:
        needed = math.log(len(self.columns)) + _BEYOND_CHANCE
        for run in sorted(self._runs(self.columns), key=self._meetings, reverse=True):
            if self._meetings(run) <= needed:
                return
            if np.isin(run, self.columns).sum() >= max(_SHORTEST_RUN, len(run) / 2):
                found = self._extended(np.intersect1d(run, self.columns))
                self.columns = np.setdiff1d(self.columns, found)
                if len(found) >= self.least:
                    yield found

    def _meetings(self, columns: np.ndarray) -> float:
        """How often two of these would meet if they were independent. That none do has about exp(−this) chance."""
        shares = self.regressors.scaling.center[columns]
        return float(self.n * (shares.sum() ** 2 - shares @ shares) / 2)

    def _runs(self, columns: np.ndarray) -> list[np.ndarray]:
        """The long runs of neighbours among these columns that never meet, and can't be lengthened."""
        design, places = self.regressors.design, np.arange(len(columns))
        met = np.full(len(columns), -1)  # The last of the earlier columns that each has met.
        for rows in design.spans(None, math.ceil(design.entries(columns + 1))):
            row, place = (design.nonzeros(rows, columns + 1)[0] > 0).tocsr().nonzero()
            np.maximum.at(met, place[1:], np.where(row[1:] == row[:-1], place[:-1], -1))
            if (places - np.maximum.accumulate(met)).max() < _SHORTEST_RUN:
                break
        starts = np.maximum.accumulate(np.max(self.sums.gather(met), axis=0)) + 1
        ends = places[(places - starts + 1 >= _SHORTEST_RUN) & (np.diff(starts, append=len(places)) > 0)]
        return [columns[starts[end] : end + 1] for end in ends]

    def _extended(self, run: np.ndarray) -> np.ndarray:
        """A run, with the columns elsewhere that belong to it."""
        design, scaling = self.regressors.design, self.regressors.scaling
        inside = sum_columns(self.regressors, run, np.ones((1, len(run)))).round()
        wanted = np.r_[0, self.columns + 1]
        moments = [design.block(rows, wanted).moments(inside[:, rows]) for rows in design.spans()]
        (totals,) = self.sums.total(torch.stack(moments).sum(0))
        apart = self.columns[totals[1:] * scaling.scale[self.columns] + totals[0] * scaling.center[self.columns] < 0.5]
        if not len(apart) or len(run) + len(apart) < self.least:
            return run
        longer = max(self._runs(np.union1d(run, apart)), key=self._meetings)
        choices = math.log(math.comb(len(self.columns), len(np.setdiff1d(longer, run))))
        return self._extended(longer) if self._meetings(longer) > self._meetings(run) + choices else run
