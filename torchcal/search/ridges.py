"""Proposes sums of columns along which a model bends, such as `x + z` for `sin(x + z)`.

Products of hinges can only tile such a ridge, with many terms, and a few hinges of the sum fit it well.
"""

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components

from torchcal.nn.terms import Product, multiply_out
from torchcal.search.bins import Bins

# Slopes are central differences over this many standard deviations, so that a step has one too.
_NUDGE = 0.25
# A sum keeps the columns with at least this share of the largest weight.
_LEAST_WEIGHT = 0.15
# A direction must carry this share of the squared slopes, and differ from the earlier ones.
_LEAST_SHARE, _SAME = 0.7, 0.999


def ridges(bins: Bins, width: int, products: list[Product], coef: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Unit directions `(ridges, width)` among the first `width` columns, other than the `known` ones.

    Each is the leading eigenvector of the mean outer product of the model's gradient, within one set of columns that
    its products link.
    """
    uses = np.zeros((len(products), width), dtype=bool)
    for j, product in enumerate(products):
        uses[j, [f.column for f in product if f.column < width and not bins.two_valued[f.column]]] = True
    used = np.flatnonzero(uses.any(0))
    count, labels = connected_components(uses[:, used].T @ uses[:, used]) if len(used) else (0, used)
    found = known
    for linked in (used[labels == label] for label in range(count)):
        if len(linked) < 2:
            continue
        slopes = torch.stack([_slope(bins, j, np.flatnonzero(uses[:, j]), products, coef) for j in linked])
        sizes, axes = np.linalg.eigh(bins.sums.total(slopes @ slopes.T))
        weights = axes[:, -1] / axes[np.abs(axes[:, -1]).argmax(), -1]
        direction = np.zeros(width)
        direction[linked] = weights * (np.abs(weights) >= _LEAST_WEIGHT)
        direction /= np.linalg.norm(direction)
        new = np.count_nonzero(direction) > 1 and np.abs(found @ direction).max(initial=0) < _SAME
        if new and sizes[-1] >= _LEAST_SHARE * sizes.sum():
            found = np.vstack([found, direction])
    return found[len(known) :]


def _slope(bins: Bins, column: int, terms: np.ndarray, products: list[Product], coef: np.ndarray) -> torch.Tensor:
    """How the sum of some terms changes with one column, in each row."""

    def shifted(by: float) -> torch.Tensor:
        moved = [
            tuple(
                f._replace(knot=f.knot - by, low=f.low - by, high=f.high - by) if f.column == column else f
                for f in products[j]
            )
            for j in terms
        ]
        return torch.from_numpy(coef[terms]).to(bins.x) @ multiply_out(moved, bins.x)

    return shifted(_NUDGE) - shifted(-_NUDGE)
