"""Steps, hinges and their products, as a feature map."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.nn.curve import Curve

LINEAR, ABOVE, BELOW, RISING, FALLING = range(5)
# So that the factors' values stay in a processor's cache.
_ROWS_AT_ONCE = 2_048


class Factor(NamedTuple):
    """A function of one column x, which is first held between `low` and `high`.

    By `kind` it is `x − knot`, `x > knot`, `x < knot`, `(x − knot)₊` or `(knot − x)₊`.
    """

    column: int
    kind: int
    knot: float
    low: float
    high: float


Product = tuple[Factor, ...]


def multiply_out(products: Sequence[Product], columns: Tensor) -> Tensor:
    """The products' values `(products, n)`, from `columns` `(d, n)`. A product of no factors is 1."""
    factors = sorted({factor for product in products for factor in product}, key=lambda f: f.kind in (ABOVE, BELOW))
    place, index = {factor: j for j, factor in enumerate(factors)}, partial(columns.new_tensor, dtype=torch.int64)
    # For each place in a product, the products that reach it and the factors that they have there.
    layers = [
        index([(j, place[product[k]]) for j, product in enumerate(products) if len(product) > k]).T
        for k in range(max(map(len, products), default=0))
    ]
    result, values_of = columns.new_ones(len(products), columns.shape[1]), _evaluator(factors, columns)
    for start in range(0, columns.shape[1] if factors else 0, _ROWS_AT_ONCE):
        values, block = values_of(columns[:, start : start + _ROWS_AT_ONCE]), result[:, start : start + _ROWS_AT_ONCE]
        block[layers[0][0]] = values.index_select(0, layers[0][1])
        for rows, own in layers[1:]:
            block[rows] *= values.index_select(0, own)
    return result


def _evaluator(factors: list[Factor], like: Tensor) -> Callable[[Tensor], Tensor]:
    """A function from columns to the factors' values. The steps come last, and each is the sign of its hinge."""
    used = like.new_tensor([factor.column for factor in factors], dtype=torch.int64)
    low, high, knot, sign = like.new_tensor([*map(_as_hinge, factors)]).view(-1, 4, 1).unbind(1)
    first_step = sum(factor.kind not in (ABOVE, BELOW) for factor in factors)

    def values_of(columns: Tensor) -> Tensor:
        values = columns.index_select(0, used).clamp(low, high).sub_(knot).mul_(sign)
        values[first_step:] = values[first_step:] > 0
        return values

    return values_of


def _as_hinge(factor: Factor) -> tuple[float, float, float, float]:
    """The bounds, the knot and the sign of `sign · (clamp(x) − knot)`."""
    _, kind, knot, low, high = factor
    if kind in (ABOVE, BELOW):
        return -math.inf, math.inf, knot, 1 if kind == ABOVE else -1
    return knot if kind == RISING else low, knot if kind == FALLING else high, knot, -1 if kind == FALLING else 1


class Terms(torch.nn.Module):
    """The terms that a search found, as `fit.terms` gives them. `Terms()` is empty, for `load_state_dict`.

    It maps regressors `(n, d)`, in their own units, to themselves, then the products of steps and hinges, then the
    smooth scores' curves, and then the scores, which are weighted sums of all those. A factor's column `d + j` is
    ridge j, a weighted sum of the regressors.

    Attributes:
        names: The name of each output column.
        in_features: The number of regressors that it takes.
    """

    def __init__(self) -> None:
        super().__init__()
        self.set_extra_state({"names": [], "ridges": [], "products": [], "scores": []})

    def get_extra_state(self) -> dict[str, Any]:
        """The whole map, in plain values."""
        products = [[list(factor) for factor in product] for product in self._products]
        sums = {"ridges": self._ridges.tolist(), "scores": self._scores.tolist()}
        curves = {"curves": [curve.as_lists() for curve in self._curves]} if self._curves else {}
        return {"names": list(self.names), "products": products} | sums | curves

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """The reverse of `get_extra_state`."""
        self.names: list[str] = list(state["names"])
        self._products = [tuple(Factor(*factor) for factor in product) for product in state["products"]]
        self._curves = [Curve.from_lists(lists) for lists in state.get("curves", [])]
        summed = len(self.names) - len(state["scores"])
        self.in_features = summed - len(self._products) - len(self._curves)
        self._scores = np.array(state["scores"], dtype=np.float64).reshape(len(state["scores"]), summed)
        self._ridges = np.array(state["ridges"], dtype=np.float64).reshape(len(state["ridges"]), self.in_features)

    def forward(self, x: Tensor) -> Tensor:
        """Return the regressors followed by the terms."""
        if x.shape[1:] != (self.in_features,):
            raise DataError(f"These terms take a matrix of {self.in_features} columns, and got shape {tuple(x.shape)}.")
        columns = (x if x.is_floating_point() else x.float()).mT
        ridges, scores = (torch.from_numpy(sums).to(x.device, columns.dtype) for sums in (self._ridges, self._scores))
        curves = [curve.of(columns[curve.columns.tolist()])[None] for curve in self._curves]
        columns = torch.cat([columns, multiply_out(self._products, torch.cat([columns, ridges @ columns])), *curves])
        return torch.cat([columns, scores @ columns]).mT

    def extra_repr(self) -> str:
        return ", ".join(self.names[self.in_features :])
