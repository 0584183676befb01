"""Steps, hinges and their products, as a feature map."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.nn.curve import Curve

LINEAR, ABOVE, BELOW, RISING, FALLING = range(5)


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
    result = columns.new_empty(len(products), columns.shape[1])
    known: dict[Factor, Tensor] = {}
    for j, product in enumerate(products):
        known |= {factor: _value(factor, columns[factor.column]) for factor in product if factor not in known}
        first, *others = [known[factor] for factor in product] or [columns.new_ones(())]
        row = result[j].copy_(first)
        for other in others:
            row.mul_(other)
    return result


def _value(factor: Factor, x: Tensor) -> Tensor:
    if factor.kind in (ABOVE, BELOW):
        return (x > factor.knot if factor.kind == ABOVE else x < factor.knot).to(x.dtype)
    low = factor.knot if factor.kind == RISING else factor.low
    high = factor.knot if factor.kind == FALLING else factor.high
    offset = x.clamp(low, high) - factor.knot
    return -offset if factor.kind == FALLING else offset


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
