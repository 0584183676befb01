"""Grows a model of one response, in rounds of proposing and choosing terms."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from torchcal.learners.response import Noise, Response, link
from torchcal.learners.search import scan
from torchcal.learners.search.bins import Bins
from torchcal.learners.search.selection import DEGREES, Selection, Squares
from torchcal.learners.search.settings import Search
from torchcal.nn.terms import LINEAR, Factor, Product, multiply_out

# The thresholds here were chosen on the tuning designs.
_NEWTON_STEPS = 3
# Beyond the first factor's 2 log d, the evidence asked for each later one, in log d, and for a knot, product or group.
_LATER_FACTOR, _KNOT, _PRODUCT, _GROUP = 1.3, 3.0, 3.0, 3.0
# Once a column has a step or a hinge with this much evidence, its other terms pay for a knot alone. What both models
# leave out of one curve biases an estimate, while a spare knot only costs a degree of freedom.
_BENT = 25.0
# A proposal becomes a candidate if its rough gain is this share of the least that any term needs.
_PROMISING = 0.4
# A false term costs a share of the clusters' degrees of freedom, not the rows'. With this many, terms need twice the
# evidence. It was chosen on the cluster trials of benchmarks/studies/dense_designs.py.
_FEW_CLUSTERS = 40


@dataclass(frozen=True)
class Effort:
    """How hard to look.

    Attributes:
        rows: The rows to look at, as a multiple of √n.
        columns: The most columns to look at, and `bins` the most bins to each.
        rounds: The most rounds. Each has at most so many `parents`, `proposals` from the scan, and `pairs` of columns.
        progress: How far a round must lower the criterion, for another to follow.
        ridges: Whether to try sums of the columns that interact.
        on_host: Whether to bring the rows to the host. Otherwise each of the many small steps waits for the device.
    """

    rows: int
    columns: int
    bins: int
    rounds: int
    parents: int
    proposals: int
    pairs: int
    progress: float
    ridges: bool
    on_host: bool = False


@dataclass(frozen=True, eq=False)
class Columns:
    """Binned columns, of which the `marks` tell groups apart. A model may use only the `usable` ones."""

    bins: Bins
    marks: range
    usable: np.ndarray


class Grower:
    """Searches for one response. The terms in `base` always stay, and it starts with those in `start`."""

    def __init__(
        self,
        columns: Columns,
        base: list[Product],
        response: Response,
        search: Search,
        effort: Effort,
        start: Iterable[Product] = (),
    ) -> None:
        self.columns, self.response, self.search, self.effort = columns, response, search, effort
        self.products, self.forced = [*base, *start], len(base)
        self.evidence, self.bent, self.progress = np.zeros(len(self.products)), set[int](), 0.0
        self.log_columns = math.log(max(columns.marks.start, 8))
        few = 0 if response.clusters is None else _FEW_CLUSTERS / (int(response.clusters.max()) + 1)
        self.strictness = search.strictness * (1 + few)
        self.mean = response.average(response.values)
        self.origin = float(link(torch.from_numpy(np.array(self.mean)), response.family))
        self.predictor = torch.zeros_like(response.values)
        self._refit()

    @property
    def bins(self) -> Bins:
        """The columns' bins."""
        return self.columns.bins

    def _working(self) -> tuple[Tensor, Tensor]:
        return self.response.working(self.predictor + self.origin, self.mean)

    def _tamed(self) -> tuple[Tensor, Noise, float]:
        """The working residual, its noise with the outliers' weights lowered, and the variance at weight 1."""
        residual, weight = self._working()
        weight, dispersion = self.response.tamed(residual, weight)
        noise = Noise.of(residual, weight, self.response.clusters, DEGREES * len(self.products))
        return residual, noise, dispersion * noise.within

    def _refit(self) -> None:
        """Fit the chosen terms, by a few damped scoring steps from the last predictor."""
        values, linear = multiply_out(self.products, self.bins.x), self.response.family.linear
        for _ in range(1 if linear else _NEWTON_STEPS):
            residual, weight = self._working()
            rows = torch.cat([values, (self.predictor + residual)[None]])
            moments = self.bins.sums.total((values * weight) @ rows.T)
            ridge = np.diag(1e-9 * moments.diagonal() + 1e-200)
            self.coef = np.linalg.solve(moments[:, :-1] + ridge, moments[:, -1])
            self.predictor = self.response.step(self.predictor, torch.from_numpy(self.coef).to(values) @ values)

    def _size(self, product: Product) -> int:
        return sum(factor.column not in self.columns.marks for factor in product)

    def _cost(self, product: Product) -> float:
        """The squared t statistic that a term needs. It grows with the number of terms that it was the best of."""
        size = self._size(product)
        groups = _GROUP * (len(product) - size)
        if size == 1 and not self.bent.isdisjoint(factor.column for factor in product):
            return self.strictness * (_KNOT + groups)
        knots = sum(map(self._has_knot, product))
        knots += len(product) == 1 and product[0].kind == LINEAR and math.isfinite(product[0].low)
        columns = 2 * self.log_columns + (size - 1) * (_LATER_FACTOR * self.log_columns + _PRODUCT)
        return self.strictness * (columns + _KNOT * knots + groups)

    def _has_knot(self, factor: Factor) -> bool:
        return factor.kind != LINEAR and not self.bins.two_valued[factor.column]

    def _parents(self, hints: Iterable[Product]) -> list[Product]:
        chosen = [self.products[j] for j in np.argsort(-self.evidence, kind="stable") if j >= self.forced]
        family = (parent for product in chosen for parent in (product, *(rest for rest, _ in scan.lessened(product))))
        parents = dict.fromkeys([*self.products[: self.forced], *family, *hints])
        return list(islice(parents, self.effort.parents))

    def _candidates(self, gradient: Tensor, weight: Tensor, dispersion: float) -> list[Product]:
        """The chosen terms, and then the others that are worth an exact look."""
        pairs = (
            scan.pairs(self.bins, self.columns.usable, gradient, weight, self.effort.pairs)
            if self.search.max_factors > 1
            else []
        )
        parents = self._parents((factor,) for pair in pairs for factor in pair)
        least = _PROMISING * 2 * self.log_columns * self.search.strictness * dispersion
        found = {term for pair in pairs for term in (pair[:1], pair[1:], scan.times(pair[:1], pair[1]))}
        for gain, products in islice(
            scan.extensions(self.bins, self.columns.usable, parents, gradient, weight), self.effort.proposals
        ):
            if gain < least:
                break
            found.update(products)
        found.update(term for product in self.products[self.forced :] for term in scan.neighbours(self.bins, product))
        found.update((self.bins.whole(product[0].column),) for product in list(found) if len(product) == 1)
        fitting = (
            product for product in found.difference(self.products) if 0 < self._size(product) <= self.search.max_factors
        )
        return self.products + sorted(fitting, key=lambda product: (len(product), product))

    def _round(self) -> bool:
        """Propose and choose once. Returns whether another round may help."""
        response = self.response
        residual, noise, dispersion = self._tamed()
        candidates = self._candidates(noise.weight * residual, noise.weight, dispersion)
        known = None if response.family.linear else dispersion
        problem = Squares(noise, known, self.bins.sums)
        costs = np.array([self._cost(product) for product in candidates])
        values = multiply_out([*candidates, ()], self.bins.x)
        values[-1] = self.predictor + residual
        selection = Selection(problem, values, costs, len(self.products), self.forced)
        selection.run(self.search.max_terms)
        self.products, self.evidence = [candidates[j] for j in selection.chosen], selection.evidence
        strong = (product for product, size in zip(self.products, self.evidence, strict=True) if size > _BENT)
        self.bent |= {product[0].column for product in strong if len(product) == 1 and self._has_knot(product[0])}
        self.progress += selection.progress
        if selection.progress:
            self._refit()
        return selection.progress > self.effort.progress

    def grow(self, needed: range | None = None) -> bool:
        """Run rounds until one gains next to nothing. It gives up, with False, if no term has a `needed` column."""
        for _ in range(self.effort.rounds):
            gained = self._round()
            if needed and not any(factor.column in needed for product in self.products for factor in product):
                return False
            if not gained:
                break
        return True

    def beats(self, other: "Grower") -> bool:
        """Whether this model has the lower criterion, by the other's working problem."""
        residual, noise, dispersion = other._tamed()
        before, after = noise.whiten(torch.stack([residual, residual + other.predictor - self.predictor]))
        fall = (before.square() - after.square()).sum()
        own, rival = (sum(map(grower._cost, grower.products[self.forced :])) for grower in (self, other))
        return float(self.bins.sums.total(fall)) > (own - rival) * dispersion
