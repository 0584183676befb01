"""Searches one design for the terms of several responses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Regressors
from torchcal.estimates.sampling import Sampling
from torchcal.learners.response import Response
from torchcal.learners.search.bins import Bins
from torchcal.learners.search.growth import Columns, Effort, Grower
from torchcal.learners.search.levels import find_levels
from torchcal.learners.search.naming import Units
from torchcal.learners.search.ridges import ridges
from torchcal.learners.search.settings import Search
from torchcal.learners.search.table import Table, rows_to_search, sample_rows, screen
from torchcal.learners.smooth.score import Smooth, Sparse
from torchcal.nn.families import Family
from torchcal.nn.terms import ABOVE, Product
from torchcal.runtime.sums import on_host

_FEWEST_BINS, _ROWS_TO_A_BIN = 8, 32


@dataclass(frozen=True, eq=False)
class Cells:
    """Groups of rows, such as the arms, between which a response may differ in any way.

    Attributes:
        codes: Each row's cell, from 0, or −1 to leave the row out.
        marks: Booleans `(marks, cells)`: the sets of cells that a model may tell from the others.
    """

    codes: Tensor
    marks: np.ndarray

    @classmethod
    def of_arms(cls, codes: Tensor, count: int) -> "Cells":
        """A cell for each arm. Of two arms, one marks both."""
        return cls(codes, np.eye(count, dtype=bool)[int(count == 2) :])


@dataclass(frozen=True, eq=False)
class Ground:
    """Where to search. Every vector of a search has an entry for each row of this design.

    Attributes:
        count: How many of the regressors, from the first, to look at.
        order: The position of each of the design's rows in the study, whose order `sampling` has.
    """

    regressors: Regressors
    count: int
    order: Tensor
    cells: Cells
    sampling: Sampling
    seed: int

    def response(self, values: Tensor, seen: Tensor, family: Family) -> Response:
        """A response on the `seen` rows, from the study's order of rows to the design's."""
        weight, clusters, order = self.sampling.weight, self.sampling.clusters, self.order
        clusters = None if clusters is None else clusters[order].unique(return_inverse=True)[1]
        values = values.to(weight).where(seen, 0)[order]
        return Response(values, (weight * seen)[order], family, clusters, self.sampling.sums)


@dataclass(frozen=True, eq=False)
class Found:
    """A model of one response, with the cells' marks stripped from its terms.

    Attributes:
        products: The terms, the constant first.
        coef: `(cells, terms)`: each cell's coefficients.
        progress: How far the terms lowered the search's criterion, in residual variances.
        smooth: The rest of the model, if it is a smooth score.
    """

    products: list[Product]
    coef: np.ndarray
    progress: float = 0.0
    smooth: Smooth | None = None


class Finder:
    """Bins a sample of a design's rows once, and then grows a model for each response that it is given.

    Args:
        signals: `(q, n)`. If there are too many columns, those that go best with one of these are kept.

    Attributes:
        levels: The covariates with many levels, whose dummies are left out of the table.
        allowed: Which of the regressors the table's columns were chosen from.
        rows: Those that were drawn. `codes` has their cells.
    """

    def __init__(self, ground: Ground, signals: Tensor, search: Search, effort: Effort) -> None:
        regressors, sums = ground.regressors, ground.sampling.sums
        self.ground, self.search, self.sums = ground, search, sums
        self.levels = find_levels(regressors, ground.count, sums)
        self.allowed = (np.arange(len(regressors.loadings)) < ground.count) & (regressors.scaling.scale > 0)
        for levels in self.levels:
            self.allowed[levels.columns] = False
        chosen = screen(regressors, self.allowed, signals, effort.columns, sums)
        self.width = len(chosen)
        self.marks = range(self.width, self.width + len(ground.cells.marks))
        self.table = Table(regressors.design, chosen, self.marks.stop, np.zeros((0, self.width)))
        self.look(effort)

    def look(self, effort: Effort) -> None:
        """Draw and bin the rows for this effort. The columns and the levels stay."""
        cells, sums = self.ground.cells, self.sums
        codes = cells.codes.cpu().numpy()
        most = self.search.max_rows or rows_to_search(sum(sums.gather(int((codes >= 0).sum()))), effort.rows)
        rows = sample_rows(codes, cells.marks.shape[1], most, self.ground.seed, sums)
        self.effort, self.size, self.rows = effort, sum(sums.gather(len(rows))), self.table.design.index(rows)
        x, extremes = self._placed(*self.table.take(rows))
        self.extremes = sums.maximum(extremes) * np.array([[-1], [1]])
        self.codes = torch.from_numpy(codes[rows]).to(x.device)
        self._bin(torch.cat([x, torch.from_numpy(cells.marks).to(x)[:, self.codes]]))

    def _placed(self, *tensors: Tensor) -> list[Tensor]:
        return on_host(*tensors) if self.effort.on_host else list(tensors)

    def sample(self, response: Response) -> Response:
        """A response on the rows that were drawn, where their bins are."""
        own = response.take(self.rows)
        values, weight, *clusters = self._placed(*(x for x in (own.values, own.weight, own.clusters) if x is not None))
        return replace(own, values=values, weight=weight, clusters=clusters[0] if clusters else None)

    def _bin(self, x: Tensor) -> None:
        count = min(self.effort.bins, max(_FEWEST_BINS, self.size // _ROWS_TO_A_BIN))
        self.bins = Bins(x, count, self.extremes, self.sums)

    @property
    def units(self) -> Units:
        """The names and units of the terms found so far."""
        return Units(self.bins, self.table, self.ground.regressors.scaling)

    def find(self, response: Response, marks: Sequence[int] = ()) -> Found:
        """Grow a model of a response, which may use these of the cells' marks."""
        cells, sample = self.ground.cells, self.sample(response)
        members = self.codes == torch.arange(cells.marks.shape[1], device=self.codes.device).unsqueeze(1)
        present = cells.marks[:, self.sums.total((members * sample.weight).sum(1)) > 0]
        if not self.width or not present.size:
            return Found([()], np.zeros((cells.marks.shape[1], 1)))
        varying = [j for j in marks if present[j].any() and not present[j].all()]
        base: list[Product] = [(), *((self.bins.plain(self.width + j),) for j in _independent(present, varying))]
        grower = Grower(self._columns(varying), base, sample, self.search, self.effort)
        grower.grow()
        if self.effort.ridges:
            grower = self._with_ridges(grower, varying)
        return self._stripped(grower)

    def sparse(self, model: Found) -> Sparse:
        """A model's terms, on all the rows."""
        return Sparse(self.table.multiply(model.products), model.coef, np.array([*map(len, model.products)]))

    def fitted(self, response: Response, model: Found) -> Tensor:
        """Each row's fitted mean."""
        predictor = model.smooth.predictor if model.smooth else self.sparse(model).predictor(self.ground.cells.codes)
        return response.family.mean(predictor)

    def _columns(self, marks: list[int]) -> Columns:
        usable = np.ones(len(self.bins.x), dtype=bool)
        usable[self.marks] = np.isin(np.arange(len(self.marks)), marks)
        return Columns(self.bins, self.marks, usable)

    def _with_ridges(self, grower: Grower, marks: list[int]) -> Grower:
        """The better of a model, and one grown again with sums of its columns in place of their terms."""
        table, bins = self.table, self.bins
        new = ridges(bins, self.width, grower.products, grower.coef, table.ridges)
        if not len(new):
            return grower
        self.table = replace(table, ridges=np.vstack([table.ridges, new]))
        self._bin(torch.cat([bins.x, torch.from_numpy(new).to(bins.x) @ bins.x[: self.width]]))
        base, summed = grower.products[: grower.forced], set(np.flatnonzero(new.any(0)).tolist())
        others = [p for p in grower.products[len(base) :] if summed.isdisjoint(factor.column for factor in p)]
        rival = Grower(self._columns(marks), base, grower.response, self.search, self.effort, others)
        if rival.grow(range(len(bins.x), len(self.bins.x))) and rival.beats(grower):
            return rival
        self.table, self.bins = table, bins
        return grower

    def _stripped(self, grower: Grower) -> Found:
        marks = self.ground.cells.marks
        terms: dict[Product, np.ndarray] = {(): np.full(marks.shape[1], grower.origin)}
        for product, slope in zip(grower.products, grower.coef, strict=True):
            term = tuple(factor for factor in product if factor.column not in self.marks)
            applies = np.ones(marks.shape[1])
            for mark in set(product) - set(term):
                applies *= marks[mark.column - self.width] == (mark.kind == ABOVE)
            terms[term] = terms.get(term, 0) + slope * applies
        return Found(list(terms), np.column_stack(list(terms.values())), grower.progress)


def _independent(marks: np.ndarray, candidates: list[int]) -> list[int]:
    """Those of the marks that don't follow from the constant and the earlier ones."""
    kept: list[int] = []
    for j in candidates:
        if np.linalg.matrix_rank(np.vstack([np.ones(marks.shape[1]), marks[[*kept, j]]])) == len(kept) + 2:
            kept.append(j)
    return kept
