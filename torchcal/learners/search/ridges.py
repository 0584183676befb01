"""Proposes sums of columns along which a model bends, such as `x + z` for `sin(x + z)`.

Products of hinges can only tile such a ridge, with many terms, and a few hinges of the sum fit it well.
"""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchcal.learners.search.bins import Bins
from torchcal.nn.terms import Product, multiply_out

# The thresholds here were chosen on the tuning designs.
# Slopes are central differences over this many standard deviations, so that a step has one too.
_NUDGE = 0.5
# Two columns lie on one ridge if so many products have them both, and the model's slopes along them are so correlated.
_TILES, _LINKED = 2, 0.4
# A column whose slope varies less than this share of another's adds nothing to that one's ridge.
_LEAST_WEIGHT = 0.2
# A direction must differ from the earlier ones.
_SAME = 0.999


def ridges(bins: Bins, width: int, products: list[Product], coef: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Unit directions `(ridges, width)` among the first `width` columns, other than the `known` ones.

    Along `f(a'x)` every column's slope is a multiple of `f′`, so `a` is the leading eigenvector of their covariance.
    Its largest weight is positive.
    """
    uses = np.zeros((len(products), width), dtype=bool)
    for j, product in enumerate(products):
        uses[j, [f.column for f in product if f.column < width and not bins.two_valued[f.column]]] = True
    tiled = np.triu(uses.T.astype(float) @ uses, 1) >= _TILES
    used = np.flatnonzero(tiled.any(0) | tiled.any(1))
    if not len(used):
        return known[:0]
    slopes = torch.stack([_slope(bins, j, np.flatnonzero(uses[:, j]), products, coef) for j in used.tolist()])
    slopes = torch.cat([slopes, torch.ones_like(slopes[:1])])
    moments = bins.sums.total(slopes @ slopes.T)
    covariance = moments[:-1, :-1] - np.outer(moments[-1, :-1], moments[-1, :-1]) / moments[-1, -1]
    sizes = covariance.diagonal()
    alike, even = covariance**2 > _LINKED**2 * np.outer(sizes, sizes), sizes > _LEAST_WEIGHT**2 * sizes[:, None]
    count, labels = scipy.sparse.csgraph.connected_components(alike & even & even.T & tiled[np.ix_(used, used)])
    found = known
    for linked in (np.flatnonzero(labels == label) for label in range(count)):
        weights, direction = np.linalg.eigh(covariance[np.ix_(linked, linked)])[1][:, -1], np.zeros(width)
        direction[used[linked]] = weights * np.sign(weights[np.abs(weights).argmax()])
        if len(linked) > 1 and np.abs(found @ direction).max(initial=0) < _SAME:
            found = np.vstack([found, direction])
    return found[len(known) :]


def _slope(bins: Bins, column: int, terms: np.ndarray, products: list[Product], coef: np.ndarray) -> Tensor:
    """How the sum of some terms changes with one column, in each row."""

    def shifted(by: float) -> Tensor:
        moved = [
            tuple(
                f._replace(knot=f.knot - by, low=f.low - by, high=f.high - by) if f.column == column else f
                for f in products[j]
            )
            for j in terms
        ]
        return torch.from_numpy(coef[terms]).to(bins.x) @ multiply_out(moved, bins.x)

    return shifted(_NUDGE) - shifted(-_NUDGE)
