"""The penalized columns of a ridge regression, as products with a design."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design, StreamedDesign
from torchcal.design.joined import JoinedDesign
from torchcal.learners.response import Noise
from torchcal.nn.curve import Shapes
from torchcal.runtime.sums import RowSums


@dataclass(frozen=True, eq=False)
class Expansion:
    """Columns of a design, each times a number that depends on the row's cell. No product is ever stored.

    Attributes:
        cells: Each row's cell, or −1.
        columns: `(d,)`: their numbers in the design.
        marks: `(cells, d)`: what multiplies each.
        family: `(d,)`: the number of each one's family. A family shares one penalty.
    """

    design: Design
    cells: Tensor
    columns: np.ndarray
    marks: np.ndarray
    family: np.ndarray
    sums: RowSums

    def plus(self, columns: np.ndarray, marks: np.ndarray, family: np.ndarray) -> "Expansion":
        """With more of the design's columns."""
        columns, marks, family = np.r_[self.columns, columns], np.c_[self.marks, marks], np.r_[self.family, family]
        return replace(self, columns=columns, marks=marks, family=family)

    def shaped(self, shapes: Shapes, inputs: np.ndarray, sizes: np.ndarray, first: int) -> "Expansion":
        """With the `shapes` of the columns `inputs`, times each cell's size, as families numbered from `first`."""
        design, count = self.design, sum(shapes.sizes)

        def read(rows: slice | np.ndarray) -> Tensor:
            z = design.read(rows if isinstance(rows, slice) else design.index(rows), inputs)
            return torch.nn.functional.pad(shapes.expand(z), (0, 0, 1, 0), value=1.0)

        if not count:
            return self
        joined = JoinedDesign(design, StreamedDesign(read, design.n_rows, 1 + count, design.device, design.dtype))
        family = np.repeat(first + np.arange(len(shapes.sizes)), shapes.sizes)
        marks = sizes[:, None].repeat(count, axis=1)
        return replace(self, design=joined).plus(design.width + np.arange(count), marks, family)

    @cached_property
    def _spans(self) -> list[tuple[int, slice, Tensor]]:
        """Ranges of rows that cover each cell, with the rows in them that are the cell's."""
        spans, cells = [], self.cells.cpu().numpy()
        for cell in range(len(self.marks)):
            rows = np.flatnonzero(cells == cell)
            covered = slice(int(rows[0]), int(rows[-1]) + 1) if len(rows) else slice(0, 0)
            spans += [(cell, span, self.cells[span] == cell) for span in self.design.spans(covered)]
        return spans

    @cached_property
    def _distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The design's columns in use, and each column's place among them."""
        return np.unique(self.columns, return_inverse=True)

    def coefficients(self, slopes: np.ndarray) -> np.ndarray:
        """Carry `slopes` `(q, d)` to each cell's coefficients on the design, `(cells, q, width)`."""
        coef = np.zeros((self.design.width, len(self.marks), len(slopes)))
        np.add.at(coef, self.columns, (self.marks[:, None] * slopes).transpose(2, 0, 1))
        return coef.transpose(1, 2, 0)

    def predict(self, slopes: np.ndarray) -> Tensor:
        """Linear predictors `(q, n)`."""
        design, used = self.design, self._distinct[0]
        coef = torch.from_numpy(self.coefficients(slopes)[:, :, used]).to(design.accurate).to(design.device)
        result = coef.new_zeros(len(slopes), design.n_rows)
        for cell, span, inside in self._spans:
            result[:, span] += design.block(span, used).predict(coef[cell]) * inside
        return result

    def moments(self, vectors: Tensor) -> np.ndarray:
        """The columns' products `(q, d)` with `vectors` `(q, n)`."""
        used, places = self._distinct
        totals = vectors.new_zeros(len(self.marks), len(vectors), len(used))
        for cell, span, inside in self._spans:
            totals[cell] += self.design.block(span, used).moments(vectors[:, span] * inside)
        return np.einsum("cqd,cd->qd", self.sums.total(totals)[:, :, places], self.marks)

    def gram(self, noise: Noise) -> np.ndarray:
        """The columns' products `(d, d)` with each other, under the noise's precision."""
        (used, places), design = self._distinct, self.design
        gram = np.zeros((len(places), len(places)))
        for cell, marks in enumerate(self.marks):
            total = noise.weight.new_zeros(1, 1, len(used), len(used))
            for _, span, inside in (item for item in self._spans if item[0] == cell):
                design.block(span, used).add_grams(total, (noise.weight[span] * inside).to(design.dtype)[None, None])
            gram += self.sums.total(total[0, 0])[np.ix_(places, places)] * np.outer(marks, marks)
        return gram if noise.clusters is None else gram - self._shared_gram(noise, noise.clusters)

    def _shared_gram(self, noise: Noise, clusters: Tensor) -> np.ndarray:
        """From the columns' sums in each cluster. A block of rows hands its last, unfinished cluster to the next."""
        weight = noise.weight * (noise.shared / noise.totals(noise.weight).clamp(min=1e-30)).sqrt()
        marks, size = torch.from_numpy(self.marks.T).to(weight), len(self.columns)
        order, gram = clusters.argsort(stable=True), weight.new_zeros(size, size)
        unfinished, last = weight.new_zeros(size, 1), 0
        for block in self.design.blocks(width=size):
            rows = order[block]
            values = self.design.read(rows, self.columns) * marks[:, self.cells[rows]] * weight[rows]
            first, last = last, int(clusters[rows[-1]])
            totals = torch.nn.functional.pad(unfinished, (0, last - first)).index_add_(
                1, clusters[rows] - first, values
            )
            gram += totals[:, :-1] @ totals[:, :-1].T
            unfinished = totals[:, -1:].clone()
        return self.sums.total(gram + unfinished @ unfinished.T)
