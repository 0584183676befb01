"""Finds the sets of regressors that are the dummies of one categorical variable.

Dummies that torchcal made are recognized by their source column. Dummies that the user made are recognized by their
values: they are 0/1 columns that never co-occur, that is, no two are 1 in the same row. Rare indicators can have this
property by chance. A set therefore starts from a run of adjacent columns that would co-occur many times if they were
independent, and is then extended by other columns that clearly avoid its rows.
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

# Changes estimates: the term search recognizes your own 0/1 columns as the dummies of one categorical variable only if
# they include at least this many adjacent columns that are never 1 in the same row. The value was chosen on the designs
# in tests/data/test_dummies.py.
_MIN_RUN_LENGTH = 8
# Changes estimates: adjacent 0/1 columns that are never 1 in the same row count as one variable's dummies only if
# chance is an unlikely explanation. The number of times that two of them would both be 1, if they were independent,
# must exceed the log of the number of candidate columns by this much. The value was chosen on the designs in
# tests/data/test_dummies.py.
_MIN_EXCESS_COOCCURRENCES = 10.0


def find_dummy_sets(
    regressors: Regressors, n_regressors: int, min_size: int, sums: RowSums
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the columns of each set of `min_size` or more dummies among the first `n_regressors`.

    A spline's basis functions also share a source column, so the caller must confirm each set with
    `combine_regressors`.
    """
    scaling = regressors.scaling
    by_source_column = defaultdict(list)
    indicators = []
    is_binary = np.isclose(scaling.scale**2, scaling.center * (1 - scaling.center), rtol=1e-4, atol=0)
    for j in np.flatnonzero(scaling.scale[:n_regressors]).tolist():
        column, level, is_crossed = scaling.source_columns[j]
        if level is not None and not is_crossed:
            by_source_column[column].append(j)
        elif level is None and is_binary[j]:
            indicators.append(j)
    yield from ((name, np.array(columns)) for name, columns in by_source_column.items() if len(columns) >= min_size)
    if len(indicators) >= min_size:
        for columns in _DummySetFinder(regressors, np.array(indicators), min_size, sums).find_sets():
            yield _dummy_set_name([scaling.names[j] for j in columns]), columns


def combine_regressors(regressors: Regressors, columns: np.ndarray, weights: np.ndarray) -> Tensor:
    """Return weighted sums `(q, n)` of some regressors in their original units, for `weights` `(q, columns)`."""
    scaling = regressors.scaling
    coef = np.zeros((len(weights), regressors.design.width))
    coef[:, 1 + columns] = weights * scaling.scale[columns]
    coef[:, 0] = weights @ scaling.center[columns]
    return regressors.design.predict(coef).T


def _dummy_set_name(names: list[str]) -> str:
    """Return a printed name for a set of dummies: "site" for site_1 to site_90, or else the first and last names."""
    stem = re.match(r"(.+?)[\W_]+[^\W_]*$", os.path.commonprefix(names))  # noqa: RUF071
    return stem[1] if stem else f"{names[0]} to {names[-1]}"


class _DummySetFinder:
    """Searches 0/1 regressors for sets that never co-occur.

    Attributes:
        columns: The 0/1 regressors that are not in any set so far.
        min_size: The fewest columns that a set must have to be reported.
        n: The number of rows on all processes together.
    """

    def __init__(self, regressors: Regressors, columns: np.ndarray, min_size: int, sums: RowSums) -> None:
        self.regressors = regressors
        self.columns = columns
        self.min_size = min_size
        self.sums = sums
        self.n = sum(sums.gather(regressors.design.n_rows))

    def find_sets(self) -> Iterator[np.ndarray]:
        """Yield the columns of each set, starting from the runs that are least likely to be due to chance."""
        threshold = math.log(len(self.columns)) + _MIN_EXCESS_COOCCURRENCES
        for run in sorted(self._exclusive_runs(self.columns), key=self._expected_cooccurrences, reverse=True):
            if self._expected_cooccurrences(run) <= threshold:
                return
            if np.isin(run, self.columns).sum() >= max(_MIN_RUN_LENGTH, len(run) / 2):
                members = self._extend_run(np.intersect1d(run, self.columns))
                self.columns = np.setdiff1d(self.columns, members)
                if len(members) >= self.min_size:
                    yield members

    def _expected_cooccurrences(self, columns: np.ndarray) -> float:
        """Return how often two of these columns would both be 1 in a row, if the columns were independent.

        For a result m, the probability of no co-occurrence by chance is about exp(−m).
        """
        shares = self.regressors.scaling.center[columns]
        return float(self.n * (shares.sum() ** 2 - shares @ shares) / 2)

    def _exclusive_runs(self, columns: np.ndarray) -> list[np.ndarray]:
        """Return the long runs of adjacent columns that never co-occur, each extended as far as possible."""
        design = self.regressors.design
        positions = np.arange(len(columns))
        last_cooccurring = np.full(len(columns), -1)  # For each column, the last earlier one that it co-occurs with.
        for rows in design.block_row_ranges(None, math.ceil(design.entries_per_row(columns + 1))):
            row, position = (design.to_shifted_sparse(rows, columns + 1)[0] > 0).tocsr().nonzero()
            np.maximum.at(last_cooccurring, position[1:], np.where(row[1:] == row[:-1], position[:-1], -1))
            if (positions - np.maximum.accumulate(last_cooccurring)).max() < _MIN_RUN_LENGTH:
                break
        starts = np.maximum.accumulate(np.max(self.sums.gather(last_cooccurring), axis=0)) + 1
        ends = positions[(positions - starts + 1 >= _MIN_RUN_LENGTH) & (np.diff(starts, append=len(positions)) > 0)]
        return [columns[starts[end] : end + 1] for end in ends]

    def _extend_run(self, run: np.ndarray) -> np.ndarray:
        """Return a run together with the columns elsewhere that belong to the same set."""
        design, scaling = self.regressors.design, self.regressors.scaling
        in_run = combine_regressors(self.regressors, run, np.ones((1, len(run)))).round()
        design_columns = np.r_[0, self.columns + 1]
        moments = [design.block(rows, design_columns).moments(in_run[:, rows]) for rows in design.block_row_ranges()]
        (totals,) = self.sums.total(torch.stack(moments).sum(0))
        disjoint = self.columns[
            totals[1:] * scaling.scale[self.columns] + totals[0] * scaling.center[self.columns] < 0.5
        ]
        if not len(disjoint) or len(run) + len(disjoint) < self.min_size:
            return run
        longer = max(self._exclusive_runs(np.union1d(run, disjoint)), key=self._expected_cooccurrences)
        log_n_choices = math.log(math.comb(len(self.columns), len(np.setdiff1d(longer, run))))
        return (
            self._extend_run(longer)
            if self._expected_cooccurrences(longer) > self._expected_cooccurrences(run) + log_n_choices
            else run
        )
