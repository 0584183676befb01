"""Finds a covariate that the outcome was made from, by a monotone function or by banding."""

import numpy as np
import pandas as pd
import torch

from torchcal.data.frames.inputs import to_numpy
from torchcal.design.blocks import row_blocks
from torchcal.errors import Concern, TorchcalWarning
from torchcal.runtime.draws import some_rows
from torchcal.study.study import Study

# Only the columns that are most correlated with the outcome's ranks are looked at, and on so many rows.
_MOST_COLUMNS, _MOST_ROWS = 16, 8192
# A normal baseline has this roughness at a correlation of about 0.998. A source that was rounded has less.
_SMOOTH = 0.06
# With fewer rows off the outcome's commonest value, a strong covariate can put them in order by chance.
_FEWEST_ROWS = 15
# A source that was rounded has this many values for each that a band's edge splits, and at most this share of the rows.
_VALUES_TO_AN_EDGE, _MOST_ON_EDGES = 12, 0.25
LEAK_REMEDY = (
    "If the outcome, or a column that it was computed from, is among the covariates, the effect is wrong: leave that "
    "column out."
)


def leak_concerns(study: Study) -> list[Concern]:
    """Name the regressor along which the outcome only rises, or only falls."""
    regressors, sums = study.whole.regressors, study.sums
    if study.outcome is None or regressors.design.width == 1:
        return []
    seen = np.flatnonzero(to_numpy(study.observed[study.whole.rows]))
    rows = torch.from_numpy(seen[some_rows(len(seen), _MOST_ROWS)]).to(study.whole.rows)
    outcome, design = to_numpy(study.outcome[study.whole.rows[rows]]), regressors.design
    ranks = torch.zeros(1, design.n_rows, dtype=design.dtype, device=design.device)
    ranks[0, rows] = ranks.new_tensor(_centred_ranks(outcome))
    pulls = sums.total(design.moments(ranks))[0, 1:]
    columns = np.argsort(-np.abs(pulls), kind="stable")[:_MOST_COLUMNS]
    blocks = row_blocks(slice(0, max(len(rows), 1)), design.width, design.device)  # A rank may have none.
    pieces = [design.read(rows[block], design.index(columns + 1)) for block in blocks]
    values = to_numpy(torch.cat(pieces, dim=1)) * np.sign(pulls[columns, None])

    counts = np.unique(outcome, return_counts=True)[1]
    tallies = np.sum(sums.gather([_detours(column, outcome) for column in values]), axis=0)
    varied = sum(sums.gather(len(rows) - counts.max(initial=0)))
    smooth = np.flatnonzero(tallies[:, 0] < _SMOOTH * tallies[:, 1])
    if varied < _FEWEST_ROWS or not len(smooth):
        return []
    name = regressors.scaling.names[columns[min(smooth, key=lambda j: tallies[j, 0] / tallies[j, 1])]]
    text = f"The covariate {name!r} gives the outcome almost exactly: sorted by it, the outcome is in order too."
    return [Concern(TorchcalWarning, text, LEAK_REMEDY)]


def _detours(column: np.ndarray, outcome: np.ndarray) -> tuple[float, float]:
    """How far the outcome's ranks fall on the way up a column, and how far they would in a random order.

    Their ratio, the roughness, is near 1 less Chatterjee's (2021) coefficient. Rows that repeat others count once, and
    ties in the column are taken both falling and at random, so that clusters and coarse columns don't look smooth.
    """
    order = np.lexsort((-outcome, column))
    column, outcome = column[order], outcome[order]
    distinct = (np.diff(column, prepend=np.nan) != 0) | (np.diff(outcome, prepend=np.nan) != 0)
    distinct &= ~_on_edges(column, outcome, distinct)
    ranks = _centred_ranks(outcome[distinct])
    shuffled = ranks[np.lexsort((np.random.default_rng(0).random(len(ranks)), column[distinct]))]
    falls = max(-np.diff(path).clip(max=0).sum() for path in (ranks, shuffled))
    return float(falls), float(2 * ranks @ ranks / max(len(ranks), 1))


def _on_edges(column: np.ndarray, outcome: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """The rows at the values of a rounded column that straddle the edge of a band, if only such values are split."""
    values, outcomes = np.unique(column[distinct], return_counts=True)
    rows = np.isin(column, split := values[outcomes > 1])
    few = len(split) < len(np.unique(outcome)) and len(split) * _VALUES_TO_AN_EDGE <= len(values)
    return rows & (few and rows.sum() <= _MOST_ON_EDGES * len(rows))


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    return np.asarray(pd.Series(values).rank() - (len(values) + 1) / 2)
