"""Finds a covariate that the outcome was computed from, by a monotone function or by cutting it into bands."""

import numpy as np
import torch

from torchcal.data.frames.inputs import to_numpy
from torchcal.design.blocks import row_blocks
from torchcal.errors import Concern, TorchcalWarning
from torchcal.runtime.draws import subsample_rows
from torchcal.runtime.indexing import index_tensor
from torchcal.runtime.sums import RowSums, on_host
from torchcal.study.data_split import DataSplit
from torchcal.study.strata import Strata

# Decides a warning: only this many regressors are examined, those most correlated with the ranks of the outcome.
_MAX_COLUMNS = 16
# Decides a warning: the regressors are examined on a sample of at most this many rows, to save time.
_MAX_SAMPLED_ROWS = 8192
# Decides a warning: a regressor is reported if the outcome's roughness along it is below this. Roughness is about 1
# minus Chatterjee's rank correlation. A normally distributed baseline measurement reaches this value at a correlation
# of about 0.998 with the outcome, and a rounded copy of the outcome's source column stays below it.
_MAX_ROUGHNESS = 0.06
# Decides a warning: at least this many rows must differ from the outcome's commonest value. With fewer, a strong
# covariate can put the outcomes in order by chance.
_MIN_ROWS_OFF_MODE = 15
# Decides a warning: if the outcome's source column was rounded, a value at the edge of a band can have two outcomes.
# Such values are ignored if the column has at least this many distinct values for each of them.
_MIN_VALUES_PER_BAND_EDGE = 12
# Decides a warning: values at the edges of bands are ignored only if they hold at most this share of the rows.
_MAX_SHARE_ON_BAND_EDGES = 0.25
LEAK_REMEDY = (
    "If the outcome, or a column that it was computed from, is among the covariates, the effect is wrong: leave that "
    "column out."
)


def sample_observed_rows(strata: Strata, full_sample: DataSplit, max_rows: int) -> torch.Tensor:
    """Return the positions in the design of a random sample of the rows whose outcomes are used."""
    bounds, arms = np.array(full_sample.stratum_bounds), np.array(strata.representing_arms(strata.population))
    ends = (bounds[arms + 1] - bounds[arms]).cumsum()
    # The sample is drawn from the rows of those arms, numbered consecutively.
    sampled = subsample_rows(int(ends[-1]), max_rows)
    positions = sampled + (bounds[arms + 1] - ends)[ends.searchsorted(sampled, side="right")]
    return index_tensor(positions, full_sample.rows.device)


def leak_concerns(strata: Strata, full_sample: DataSplit, response: torch.Tensor, sums: RowSums) -> list[Concern]:
    """Warn if the outcome is almost exactly a monotone function of one regressor, and name that regressor."""
    regressors, design = full_sample.regressors, full_sample.regressors.design
    if design.width == 1:
        return []
    rows = sample_observed_rows(strata, full_sample, _MAX_SAMPLED_ROWS)
    sampled_response = response[full_sample.rows[rows]]
    ordered = sampled_response.sort().values
    n_below, n_up_to = (torch.searchsorted(ordered, sampled_response, right=right) for right in (False, True))
    ranks = torch.zeros(1, design.n_rows, dtype=design.dtype, device=design.device)
    ranks[0, rows] = (n_below + n_up_to - len(rows)).to(ranks) / 2
    covariances = sums.total(design.moments(ranks))[0, 1:]
    columns = np.argsort(-np.abs(covariances), kind="stable")[:_MAX_COLUMNS]
    blocks = row_blocks(slice(0, max(len(rows), 1)), design.width, design.device)  # A process may have no rows.
    pieces = [design.read(rows[block], columns + 1) for block in blocks]
    sampled_columns, host_response = map(to_numpy, on_host(torch.cat(pieces, dim=1), sampled_response))
    values = sampled_columns * np.sign(covariances[columns, None])
    _, outcome, counts = np.unique(host_response, return_inverse=True, return_counts=True)

    tie_breakers = np.random.default_rng(0).random(len(rows))
    decreases = np.sum(sums.gather([_rank_decreases(column, outcome, tie_breakers) for column in values]), axis=0)
    n_off_mode = sum(sums.gather(len(rows) - counts.max(initial=0)))
    monotone = np.flatnonzero(decreases[:, 0] < _MAX_ROUGHNESS * decreases[:, 1])
    if n_off_mode < _MIN_ROWS_OFF_MODE or not len(monotone):
        return []
    name = regressors.scaling.names[columns[min(monotone, key=lambda j: decreases[j, 0] / decreases[j, 1])]]
    text = (
        f"The covariate {name!r} gives the outcome almost exactly: when the rows are sorted by {name!r}, the outcomes "
        "are in order too."
    )
    return [Concern(TorchcalWarning, "outcome_leak", text, LEAK_REMEDY)]


def _rank_decreases(column: np.ndarray, outcome: np.ndarray, tie_breakers: np.ndarray) -> tuple[float, float]:
    """The total decrease in the outcome's ranks as a column increases, and the expected total in a random order.

    The two totals' ratio, the roughness, is about 1 minus Chatterjee's (2021) coefficient. Repeated rows count once,
    and ties in the column are ordered both by decreasing outcome and by the random `tie_breakers`, so that clusters and
    coarse columns don't look monotone. `outcome` numbers the outcome's distinct values from 0.
    """
    order = column.argsort()
    sorted_outcome = outcome[order]
    increases = column[order[1:]] > column[order[:-1]]
    if increases.all():
        orderings = [_centred_ranks(sorted_outcome)]
    else:
        value, sorted_outcome = _distinct_pairs(np.r_[0, increases.cumsum()], sorted_outcome)
        ranks = _centred_ranks(sorted_outcome)
        orderings = [ranks, ranks[(value + tie_breakers[: len(value)]).argsort()]]
    decrease = max((ranks[:-1] - ranks[1:]).clip(min=0).sum() for ranks in orderings)
    return float(decrease), float(2 * orderings[0] @ orderings[0] / max(len(sorted_outcome), 1))


def _distinct_pairs(value: np.ndarray, outcome: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs of a value and an outcome, both numbered from 0, by increasing value and decreasing outcome.

    Values with several outcomes are left out if they are few enough to be a rounded column's values at band edges.
    """
    top = outcome.max()
    pairs = np.sort(value * (top + 1) + top - outcome)
    pair_value, below_top = np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], top + 1)
    is_mixed = np.bincount(pair_value) > 1
    only_edges = is_mixed.sum() <= top and is_mixed.sum() * _MIN_VALUES_PER_BAND_EDGE <= len(is_mixed)
    keep = (
        ~is_mixed[pair_value]
        if only_edges and is_mixed[value].sum() <= _MAX_SHARE_ON_BAND_EDGES * len(value)
        else slice(None)
    )
    return pair_value[keep], top - below_top[keep]


def _centred_ranks(codes: np.ndarray) -> np.ndarray:
    """The ranks of integer codes, averaged over ties, minus their mean."""
    counts = np.bincount(codes)
    return np.asarray((counts.cumsum() - (counts + len(codes)) / 2)[codes])
