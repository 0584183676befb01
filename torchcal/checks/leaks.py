"""Finds a covariate that the outcome was made from, by a monotone function or by banding."""

import numpy as np
import torch

from torchcal.data.frames.inputs import to_numpy
from torchcal.design.blocks import row_blocks
from torchcal.errors import Concern, TorchcalWarning
from torchcal.runtime.draws import some_rows
from torchcal.runtime.sums import RowSums
from torchcal.study.part import Part
from torchcal.study.strata import Strata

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


def leak_concerns(strata: Strata, whole: Part, response: torch.Tensor, sums: RowSums) -> list[Concern]:
    """Name the regressor along which the outcome only rises, or only falls."""
    regressors, design = whole.regressors, whole.regressors.design
    if design.width == 1:
        return []
    seen = np.concatenate([np.arange(whole.bounds[t], whole.bounds[t + 1]) for t in strata.shown(strata.population)])
    rows = design.index(seen[some_rows(len(seen), _MOST_ROWS)])
    _, outcome, counts = np.unique(to_numpy(response[whole.rows[rows]]), return_inverse=True, return_counts=True)
    ranks = torch.zeros(1, design.n_rows, dtype=design.dtype, device=design.device)
    ranks[0, rows] = ranks.new_tensor(_centred_ranks(outcome))
    pulls = sums.total(design.moments(ranks))[0, 1:]
    columns = np.argsort(-np.abs(pulls), kind="stable")[:_MOST_COLUMNS]
    blocks = row_blocks(slice(0, max(len(rows), 1)), design.width, design.device)  # A rank may have none.
    pieces = [design.read(rows[block], columns + 1) for block in blocks]
    values = to_numpy(torch.cat(pieces, dim=1)) * np.sign(pulls[columns, None])

    draws = np.random.default_rng(0).random(len(rows))
    tallies = np.sum(sums.gather([_detours(column, outcome, draws) for column in values]), axis=0)
    varied = sum(sums.gather(len(rows) - counts.max(initial=0)))
    smooth = np.flatnonzero(tallies[:, 0] < _SMOOTH * tallies[:, 1])
    if varied < _FEWEST_ROWS or not len(smooth):
        return []
    name = regressors.scaling.names[columns[min(smooth, key=lambda j: tallies[j, 0] / tallies[j, 1])]]
    text = f"The covariate {name!r} gives the outcome almost exactly: sorted by it, the outcome is in order too."
    return [Concern(TorchcalWarning, text, LEAK_REMEDY)]


def _detours(column: np.ndarray, outcome: np.ndarray, draws: np.ndarray) -> tuple[float, float]:
    """How far the outcome's ranks fall on the way up a column, and how far they would in a random order.

    Their ratio, the roughness, is near 1 less Chatterjee's (2021) coefficient. Rows that repeat others count once, and
    ties in the column are taken both falling and by the `draws`, so that clusters and coarse columns don't look smooth.
    The `outcome` numbers its distinct values from 0.
    """
    order = column.argsort()
    path, rises = outcome[order], column[order[1:]] > column[order[:-1]]
    if rises.all():
        paths = [_centred_ranks(path)]
    else:
        value, path = _distinct_pairs(np.r_[0, rises.cumsum()], path)
        paths = [ranks := _centred_ranks(path), ranks[(value + draws[: len(value)]).argsort()]]
    falls = max((ranks[:-1] - ranks[1:]).clip(min=0).sum() for ranks in paths)
    return float(falls), float(2 * paths[0] @ paths[0] / max(len(path), 1))


def _distinct_pairs(value: np.ndarray, outcome: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By rising value and falling outcome, both numbered from 0.

    The values of a rounded column that straddle the edge of a band are left out, if only such values are split.
    """
    top = outcome.max()
    pairs = np.sort(value * (top + 1) + top - outcome)
    own, fall = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], top + 1)
    split = np.bincount(own) > 1
    few = split.sum() <= top and split.sum() * _VALUES_TO_AN_EDGE <= len(split)
    kept = ~split[own] if few and split[value].sum() <= _MOST_ON_EDGES * len(value) else slice(None)
    return own[kept], top - fall[kept]


def _centred_ranks(codes: np.ndarray) -> np.ndarray:
    counts = np.bincount(codes)
    return np.asarray((counts.cumsum() - (counts + len(codes)) / 2)[codes])
