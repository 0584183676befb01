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

    Args:
        names: Those of the leading models' responses. The other models get no score.

    Attributes:
        products: The terms that are not regressors already.
        scores: The names of the weighted sums, which follow them and the smooth scores' curves.
    """

    def __init__(self, finder: Finder, models: list[Found], names: list[str]) -> None:
        self.finder, self.units, self.scaling = finder, finder.units, finder.ground.regressors.scaling
        every = dict.fromkeys(product for model in models for product in model.products[1:])
        self.products = [product for product in every if not self._is_regressor(product)]
        self.scores: list[str] = []
        self._weights: list[np.ndarray] = []
        self._own = [self.units.product(product) for product in self.products]
        self._inputs = len(self.scaling.names)
        values = finder.table.multiply(self.products)
        values.mul_(values.new_tensor([size for _, size in self._own]).unsqueeze(1))
        smooths = {name: model.smooth for name, model in zip(names, models, strict=False) if model.smooth}
        self._curved = {name: smooth for name, smooth in smooths.items() if len(smooth.slopes)}
        self._values = torch.cat([values, *(smooth.curve_values()[None] for smooth in self._curved.values())])
        self._summed = self._inputs + len(self._values)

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
        smooth, kept = model.smooth, list[int]()
        slopes = model.coef[:, 1:] if smooth is None else np.c_[model.coef[:, 1:], smooth.all_slopes]
        for cell in cells if slopes.size else ():
            rows = slopes[[*kept, cell]]
            sizes = np.linalg.norm(rows, axis=1, keepdims=True).clip(min=1e-300)
            if np.linalg.matrix_rank(rows / sizes, tol=math.sqrt(_COLLINEAR)) > len(kept):
                kept.append(cell)
        title = f"{name} score" if smooth is None else f"smooth {name} score"
        titles = [title if len(kept) == 1 else f"{title}[{cells[cell]}]" for cell in kept]
        return [self._add(text, self._score(model, cell, name)) for text, cell in zip(titles, kept, strict=True)]

    def _score(self, model: Found, cell: int, name: str) -> np.ndarray:
        """The weights of a model's predictor in one cell."""
        weights = np.zeros(self._summed)
        for product, slope in zip(model.products[1:], model.coef[cell, 1:], strict=True):
            place, size = self._place(product)
            weights[place] += slope / size
        if model.smooth is not None:
            weights[: self._inputs] += self.scaling.original(model.smooth.lines)[cell, 1:]
        weights[self._inputs + len(self.products) :] = [
            smooth.families.sizes[cell] * (own == name) for own, smooth in self._curved.items()
        ]
        return weights

    def add_levels(self, levels: Levels, values: np.ndarray, name: str) -> int:
        """Add a value for each of the levels, less that of the rows with none. Returns its position."""
        weights = np.zeros(self._summed)
        weights[levels.columns] = values[1:] - values[0]
        return self._add(name, weights)

    def _add(self, name: str, weights: np.ndarray) -> int:
        self.scores.append(name)
        self._weights.append(weights)
        return len(self._values) + len(self.scores) - 1

    def values(self) -> Tensor:
        """The products, the curves and the scores on every row, `(terms, n)`."""
        if not self.scores:
            return self._values
        direct, through = np.split(np.array(self._weights), [self._inputs], axis=1)
        coef = np.column_stack([direct @ self.scaling.center, direct * self.scaling.scale])
        scores = self.finder.table.design.predict(coef).T + torch.from_numpy(through).to(self._values) @ self._values
        return torch.cat([self._values, scores])

    def module(self) -> Terms:
        """The same regressors as a feature map."""
        own = [*map(self.units.name, self.products), *(f"{name} curve" for name in self._curved), *self.scores]
        names = distinct_names(own, self.scaling.names)
        terms, products = Terms(), [product for product, _ in self._own]
        state = {"ridges": self.units.ridges, "products": products, "scores": self._weights}
        state["curves"] = [smooth.curve(self.scaling).as_lists() for smooth in self._curved.values()]
        terms.set_extra_state(state | {"names": [*self.scaling.names, *names]})
        return terms
