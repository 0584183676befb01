"""Proposes terms: every knot of every column is scored, under each parent, from two histograms."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchcal.learners.search.bins import Bins
from torchcal.nn.terms import ABOVE, BELOW, FALLING, LINEAR, RISING, Factor, Product, multiply_out

FEWEST_ROWS = 10
# The share of a term's square that must be left after removing its parent, for rounding not to decide its score.
_RESOLVED = 1e-5
_NEIGHBOURS = (-3, -1, 1, 3)
# The parents are scored a few at a time, so that the gains' many temporaries stay in a processor's cache.
_BINS_AT_ONCE = 8_192


def times(parent: Product, factor: Factor) -> Product:
    """A product with one more factor. A step is its own square."""
    return parent if factor.kind in (ABOVE, BELOW) and factor in parent else tuple(sorted((*parent, factor)))


def extensions(
    bins: Bins, usable: np.ndarray, parents: Sequence[Product], gradient: Tensor, curvature: Tensor
) -> Iterator[tuple[float, list[Product]]]:
    """The best line, step and hinge of each parent and column, best first, with the fall in squares of each.

    A step or a hinge comes in both directions. The scores take a column's value to be its bin's mean.
    """
    values = multiply_out(parents, bins.x)
    pull, mass, rows = bins.sums.totals(
        *bins.histograms(torch.cat([values * gradient, values.square() * curvature])).chunk(2),
        ((values != 0) & (curvature > 0)).count_nonzero(1),
    )
    # Half of what the fewest rows of each parent add to `mass`, on average.
    least = FEWEST_ROWS / 2 * (mass[:, : bins.starts[1]].sum(1) / rows.clip(min=1))[:, None]
    batches = np.array_split(np.arange(len(parents)), min(len(parents), 1 + pull.size // _BINS_AT_ONCE))
    line, step, hinge = map(np.vstack, zip(*(_gains(bins, pull[p], mass[p], least[p]) for p in batches), strict=True))
    best = np.stack([line, *(np.maximum.reduceat(gains, bins.starts[:-1], axis=1) for gains in (step, hinge))])
    best[1:, :, bins.two_valued] = 0
    best[:, :, ~usable] = 0
    for flat in np.argsort(-best.astype(np.float32), axis=None, kind="stable"):
        shape, p, j = map(int, np.unravel_index(flat, best.shape))
        if not best[shape, p, j] > 0:
            return
        start, stop = bins.starts[j : j + 2]
        if shape == 0 and not bins.two_valued[j]:
            factors = [bins.plain(j)]
        else:
            position = start + int((hinge if shape == 2 else step)[p, start:stop].argmax())
            factors = [bins.factor(kind, position) for kind in ((RISING, FALLING) if shape == 2 else (ABOVE, BELOW))]
        yield float(best[shape, p, j]), [parents[p], *(times(parents[p], factor) for factor in factors)]


def _gains(bins: Bins, pull: np.ndarray, mass: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, ...]:
    """The gains of lines `(parents, columns)` and of steps beside the parent, and of hinges beside both."""
    starts, counts = bins.starts[:-1], np.diff(bins.starts)

    def each(values: np.ndarray) -> np.ndarray:
        return values.repeat(counts, axis=1)

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts, axis=1)

    def above(values: np.ndarray) -> np.ndarray:
        running = values.cumsum(1)
        return each(running[:, bins.starts[1:] - 1]) - running

    with np.errstate(divide="ignore", invalid="ignore"):
        size = total(mass)[:, :1]
        pull = pull - mass * each(np.nan_to_num(total(pull) / size))
        center = each(np.nan_to_num(total(mass * bins.values) / size))
        x, knot = bins.values - center, bins.knots - center
        spread, slope = total(mass * x**2), total(pull * x)
        line = np.where(spread > _RESOLVED * size, slope**2 / spread, 0)
        m0, m1, m2, p0, p1 = map(above, (mass, mass * x, mass * x**2, pull, pull * x))
        allowed = (m0 > least) & (size - m0 > least)
        step = np.where(allowed, p0**2 / (m0 - m0**2 / size), 0)
        first, cross = m1 - knot * m0, m2 - knot * m1
        square = cross - knot * first
        left = square - first**2 / size - cross**2 / each(spread)
        score = p1 - knot * p0 - cross * each(slope / spread)
        hinge = np.where(allowed & (left > _RESOLVED * square) & each(spread > _RESOLVED * size), score**2 / left, 0)
    return line, step, hinge


def pairs(
    bins: Bins, usable: np.ndarray, gradient: Tensor, curvature: Tensor, count: int
) -> list[tuple[Factor, Factor]]:
    """The products of two columns that score best. Neither column need matter alone."""
    x, squares = bins.held, bins.held.square()
    pull, mass = bins.sums.total(torch.stack([(x * gradient.float()) @ x.T, (squares * curvature.float()) @ squares.T]))
    gains = np.triu(pull**2 / mass.clip(min=1e-30) * np.outer(usable, usable), 1).ravel()
    best = np.argpartition(-gains, min(count, len(gains) - 1))[:count]
    found = sorted((flat for flat in best.tolist() if gains[flat] > 0), key=lambda flat: -gains[flat])
    return [(bins.plain(flat // len(x)), bins.plain(flat % len(x))) for flat in found]


def lessened(product: Product) -> Iterator[tuple[Product, Factor]]:
    """A product without each of its factors in turn, and that factor."""
    return ((product[:j] + product[j + 1 :], factor) for j, factor in enumerate(product))


def neighbours(bins: Bins, product: Product) -> Iterator[Product]:
    """The product with one factor left out, made a line, turned round, or moved to a knot nearby."""
    for rest, factor in lessened(product):
        yield rest
        if factor.kind == LINEAR or bins.two_valued[factor.column]:
            continue
        position, (start, stop) = bins.position(factor), bins.starts[factor.column : factor.column + 2]
        yield times(rest, bins.plain(factor.column))
        for moved in (position + offset for offset in _NEIGHBOURS):
            if start <= moved < stop - 1:
                yield times(rest, bins.factor(factor.kind, moved))
