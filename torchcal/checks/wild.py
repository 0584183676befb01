"""Finds a few values that lie far from the rest of their column, such as 999 or −99 for "unknown"."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchcal.learners.search.finder import Finder
from torchcal.runtime.sums import RowSums, on_host

# A column is looked at if it reaches this many times its fences' width beyond them.
_REACH = 0.25
_MOST_COLUMNS = 8
# The most distinct wild values at each end of a column, and the largest share of the rows that they may have.
_MOST_VALUES, _LARGEST_SHARE = 4, 0.25
# Values are wild beyond a gap this many times as wide as the rest of the column. Counts have gaps of 1 beyond 0 and 1.
_WIDE_GAP = 1.4


@dataclass(frozen=True, eq=False)
class Wild:
    """The wild values of one of a table's columns.

    Attributes:
        rows: Which of the design's rows have one. There are `count` over all ranks.
        values: In the column's own units, like the `bulk`, which is the range of the others.
    """

    column: int
    name: str
    rows: Tensor
    count: int
    values: list[float]
    bulk: tuple[float, float]


def wild_values(finder: Finder, suspects: Iterable[int]) -> Iterator[Wild]:
    """The wild values of some columns, and of those that reach furthest beyond their fences."""
    bins, width, units = finder.bins, finder.width, finder.units
    low, high = bins.low[:width], bins.high[:width]
    reach = np.maximum(low - finder.extremes[0], finder.extremes[1] - high) / (high - low).clip(min=1e-300)
    furthest = [j for j in np.argsort(-reach, kind="stable")[:_MOST_COLUMNS].tolist() if reach[j] > _REACH]
    suspects = (j for j in dict.fromkeys([*suspects, *furthest]) if j < width)
    if not (columns := [j for j in suspects if not bins.two_valued[j] or reach[j] > _REACH]):
        return
    values = torch.cat([x.to(bins.x.dtype) for x in finder.table.blocks(np.array(columns))], dim=1)
    n = sum(finder.sums.gather(values.shape[1]))
    for j, x, ends, counts in zip(columns, values, *outermost(values, finder.sums), strict=True):
        if (peeled := _peel(ends, counts, n)) is not None:
            a, b = peeled
            own = [[units.exact(j, value) for value in end] for end in (ends[0, : a + 1], ends[1, b::-1])]
            rows, count = (x < ends[0, a]) | (x > ends[1, b]), int(counts[0, a] + counts[1, b])
            yield Wild(j, units.names[j], rows, count, own[0][:-1] + own[1][1:], (own[0][-1], own[1][0]))


def outermost(x: Tensor, sums: RowSums, depth: int = _MOST_VALUES + 1) -> tuple[np.ndarray, np.ndarray]:
    """Each column's least and largest distinct values `(q, 2, depth)`, outermost first, and the rows beyond each."""
    signed = torch.stack([-x, x], dim=1).nan_to_num_(-torch.inf, neginf=-torch.inf)
    ends, counts = [], [torch.zeros_like(signed[:, :, 0], dtype=torch.int64)]
    for _ in range(depth):
        ends.append(sums.complete(signed.amax(2), largest=True))
        reached = signed >= ends[-1].unsqueeze(2)
        counts.append(reached.count_nonzero(2))
        signed.masked_fill_(reached, -torch.inf)
    values, beyond = on_host(torch.dstack(ends), torch.dstack(counts[:-1]))
    return values.double().numpy() * [[-1], [1]], sums.total(beyond).cumsum(2)


def _peel(ends: np.ndarray, counts: np.ndarray, n: int) -> tuple[int, int] | None:
    """How many values to take off each end, so that a wide gap sets them apart."""
    best, narrowest = None, np.inf
    for a, b in product(range(ends.shape[1]), repeat=2):
        span = ends[1, b] - ends[0, a]
        if not (a or b) or not 0 < span < narrowest or counts[0, a] + counts[1, b] > _LARGEST_SHARE * n:
            continue
        if all(abs(ends[side, k] - ends[side, k - 1]) >= _WIDE_GAP * span for side, k in enumerate((a, b)) if k):
            best, narrowest = (a, b), span
    return best
