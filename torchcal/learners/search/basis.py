"""Gathers the terms and scores of several searches into one set of regressors."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcal.learners.search.finder import Finder, Found
from torchcal.learners.search.levels import Levels
from torchcal.learners.search.naming import distinct_names
from torchcal.nn.terms import BELOW, Product, Terms

# A score is left out if less than this share of its square is not in the earlier ones of its set.
_COLLINEAR = 1e-6


class Basis:
    """The regressors that some models add to a design, in the caller's units.

    Attributes:
        products: The terms that are not regressors already.
        scores: The names of the weighted sums, which follow them.
    """

    def __init__(self, finder: Finder, models: list[Found]) -> None:
        self.finder, self.units, self.scaling = finder, finder.units, finder.ground.regressors.scaling
        every = dict.fromkeys(product for model in models for product in model.products[1:])
        self.products = [product for product in every if not self._is_regressor(product)]
        self.scores: list[str] = []
        self._weights: list[np.ndarray] = []
        self._own = [self.units.product(product) for product in self.products]
        self._inputs = len(self.scaling.names)
        values = finder.table.multiply(self.products)
        self._values = values.mul_(values.new_tensor([size for _, size in self._own]).unsqueeze(1))

    def _is_regressor(self, product: Product) -> bool:
        first = product[0]
        whole = self.finder.bins.two_valued[first.column] or math.isinf(first.low)
        return len(product) == 1 and first.column < self.finder.width and bool(whole)

    def _place(self, product: Product) -> tuple[int, float]:
        """The regressor that a term is, but for a constant, and how many times larger that regressor is."""
        if not self._is_regressor(product):
            j = self.products.index(product)
            return self._inputs + j, self._own[j][1]
        bins, (factor,) = self.finder.bins, product
        size = self.units.scale[factor.column]
        if bins.two_valued[factor.column]:
            size *= (bins.largest[factor.column] - bins.smallest[factor.column]) * (-1 if factor.kind == BELOW else 1)
        return int(self.units.columns[factor.column]), float(size)

    def add_scores(self, model: Found, cells: dict[int, str], name: str) -> list[int]:
        """Add a model's predictor in each of some named cells, unless the others give it. Returns their positions."""
        kept: list[int] = []
        places = [self._place(product) for product in model.products[1:]]
        for cell in cells if places else ():
            rows = model.coef[[*kept, cell], 1:]
            sizes = np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1e-300)
            if np.linalg.matrix_rank(rows / sizes, tol=math.sqrt(_COLLINEAR)) > len(kept):
                kept.append(cell)
        positions = []
        for cell in kept:
            weights = np.zeros(self._inputs + len(self.products))
            np.add.at(weights, [j for j, _ in places], model.coef[cell, 1:] / [size for _, size in places])
            positions.append(self._add(name if len(kept) == 1 else f"{name}[{cells[cell]}]", weights))
        return positions

    def add_levels(self, levels: Levels, values: np.ndarray, name: str) -> int:
        """Add a value for each of the levels, less that of the rows with none. Returns its position."""
        weights = np.zeros(self._inputs + len(self.products))
        weights[levels.columns] = values[1:] - values[0]
        return self._add(name, weights)

    def _add(self, name: str, weights: np.ndarray) -> int:
        self.scores.append(name)
        self._weights.append(weights)
        return len(self.products) + len(self.scores) - 1

    def values(self) -> Tensor:
        """The products and the scores on every row, `(terms, n)`."""
        if not self.scores:
            return self._values
        direct, through = np.split(np.array(self._weights), [self._inputs], axis=1)
        coef = np.column_stack([direct @ self.scaling.center, direct * self.scaling.scale])
        scores = self.finder.table.design.predict(coef).T + torch.from_numpy(through).to(self._values) @ self._values
        return torch.cat([self._values, scores])

    def module(self) -> Terms:
        """The same regressors as a feature map."""
        names = distinct_names([*map(self.units.name, self.products), *self.scores], self.scaling.names)
        terms, products = Terms(), [product for product, _ in self._own]
        state = {"ridges": self.units.ridges, "products": products, "scores": self._weights}
        terms.set_extra_state(state | {"names": [*self.scaling.names, *names]})
        return terms
