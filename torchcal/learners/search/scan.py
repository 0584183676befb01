"""Proposes candidate terms, each of which is an existing term (its parent) times one more factor.

The gradient and the curvature are the first and second derivatives of the loss in each row's linear predictor. In least
squares they are the weighted residual and the weight. For each parent, their two histograms score every knot of every
column.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchcal.design.dense import dense_block
from torchcal.learners.search.bins import Bins
from torchcal.learners.search.gains import HINGE, LINE, STEP, best_gains
from torchcal.nn.terms import ABOVE, BELOW, FALLING, LINEAR, RISING, Factor, Product, evaluate_products

# Changes estimates: the term search selects a term only if it is nonzero in at least this many of the searched rows.
MIN_NONZERO_ROWS = 10
# Changes estimates: in each round, the term search tries moving the knot of each selected step or hinge by these
# numbers of bins.
_KNOT_MOVES = (-3, -1, 1, 3)


def with_factor(parent: Product, factor: Factor) -> Product:
    """Return a product with one more factor. Repeating a step changes nothing, since a step equals its square."""
    return parent if factor.kind in (ABOVE, BELOW) and factor in parent else tuple(sorted((*parent, factor)))


def best_extensions(
    bins: Bins,
    usable: np.ndarray,
    parents: Sequence[Product],
    gradient: Tensor,
    curvature: Tensor,
    min_gain: float = 0.0,
) -> Iterator[tuple[float, list[Product]]]:
    """Yield the best linear factor, step and hinge for each parent and column, in order of decreasing gain.

    `usable` is a mask of the columns that may be used. Each item has the gain, which is the decrease in the weighted
    residual sum of squares, and a list of the parent and its extensions. The parent is listed because the gain assumes
    that the parent is in the model. A step or a hinge comes in both directions. The gains approximate each value by the
    mean of its bin. Gains of `min_gain` or less are left out.
    """
    values = evaluate_products(parents, bins.x)
    gradient_sums, curvature_sums, nonzero_rows = bins.sums.totals(
        *bins.histograms(torch.cat([values * gradient, values.square() * curvature])).chunk(2),
        ((values != 0) & (curvature > 0)).count_nonzero(1),
    )
    # Every column's bins cover all the rows, so the first column's bins sum to the total.
    total_curvature = curvature_sums[:, : bins.starts[1]].sum(1)
    # A loose filter: half the curvature of `MIN_NONZERO_ROWS` average rows of each parent. The selection step counts
    # the rows exactly.
    min_curvature = MIN_NONZERO_ROWS / 2 * total_curvature / nonzero_rows.clip(min=1)
    gains, knot_positions = best_gains(bins, gradient_sums, curvature_sums, total_curvature, min_curvature)
    gains[STEP][:, bins.two_valued] = gains[HINGE][:, bins.two_valued] = 0
    gains[:, :, ~usable] = 0
    candidates = np.flatnonzero(gains > min_gain)
    # In float32, gains that differ only by rounding error are equal, and the stable sort keeps their order.
    for flat in candidates[np.argsort(-gains.take(candidates).astype(np.float32), kind="stable")]:
        shape, p, j = map(int, np.unravel_index(flat, gains.shape))
        if shape == LINE and not bins.two_valued[j]:
            factors = [bins.linear_factor(j)]
        else:  # The linear factor of a column with two values is a step.
            kinds = (RISING, FALLING) if shape == HINGE else (ABOVE, BELOW)
            factors = [bins.factor(kind, knot_positions[shape, p, j]) for kind in kinds]
        yield float(gains[shape, p, j]), [parents[p], *(with_factor(parents[p], factor) for factor in factors)]


def best_pairs(
    bins: Bins, usable: np.ndarray, gradient: Tensor, curvature: Tensor, max_pairs: int
) -> list[tuple[Factor, Factor]]:
    """Return the pairs of columns whose products have the largest gains. Neither column needs to matter alone."""
    x = bins.clipped
    gradient_sums, curvature_sums = bins.sums.totals(
        dense_block(x).grams(gradient.float()[None, None])[0, 0],
        dense_block(x.square()).grams(curvature.float()[None, None])[0, 0],
    )
    gains = np.triu(gradient_sums**2 / curvature_sums.clip(min=1e-30) * np.outer(usable, usable), 1).ravel()
    best = np.argpartition(-gains, min(max_pairs, len(gains) - 1))[:max_pairs]
    ranked = sorted((flat for flat in best.tolist() if gains[flat] > 0), key=lambda flat: -gains[flat])
    return [(bins.linear_factor(flat // len(x)), bins.linear_factor(flat % len(x))) for flat in ranked]


def drop_each_factor(product: Product) -> Iterator[tuple[Product, Factor]]:
    """Yield, for each factor of a product, the product without that factor and the factor itself."""
    return ((product[:j] + product[j + 1 :], factor) for j, factor in enumerate(product))


def neighbours(bins: Bins, product: Product) -> Iterator[Product]:
    """Yield variants of a product, with one factor dropped, made linear, or moved to a nearby knot."""
    for rest, factor in drop_each_factor(product):
        yield rest
        if factor.kind == LINEAR or bins.two_valued[factor.column]:
            continue
        position = bins.position(factor)
        start, stop = bins.starts[factor.column : factor.column + 2]
        yield with_factor(rest, bins.linear_factor(factor.column))
        for moved in (position + offset for offset in _KNOT_MOVES):
            if start <= moved < stop - 1:
                yield with_factor(rest, bins.factor(factor.kind, moved))
