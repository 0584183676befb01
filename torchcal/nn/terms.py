"""A feature map of step functions, hinge functions and their products."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.nn.curve import Curve
from torchcal.runtime.sums import from_host

# Implementation detail: the code of the linear factor `x − knot`. Saved files hold these five codes.
LINEAR = 0
# Implementation detail: the code of the step `x > knot`.
ABOVE = 1
# Implementation detail: the code of the step `x < knot`.
BELOW = 2
# Implementation detail: the code of the hinge `(x − knot)₊`.
RISING = 3
# Implementation detail: the code of the hinge `(knot − x)₊`.
FALLING = 4
# Implementation detail: the number of rows evaluated at once, so that the factors' values stay in a processor's cache.
_CPU_BLOCK_ROWS = 2_048
# Implementation detail: the number of factors' values that are evaluated at once on a GPU, where each block of rows
# costs several kernel launches.
_DEVICE_BLOCK_VALUES = 1 << 22


class Factor(NamedTuple):
    """One factor of a product term: a function of one column x, which is first clamped between `low` and `high`.

    Depending on `kind`, the function is `x − knot`, `x > knot`, `x < knot`, `(x − knot)₊` or `(knot − x)₊`.
    """

    column: int
    kind: int
    knot: float
    low: float
    high: float


Product = tuple[Factor, ...]


def evaluate_products(products: Sequence[Product], columns: Tensor) -> Tensor:
    """Return the values `(products, n)` of some products, from `columns` `(d, n)`. A product of no factors is 1."""
    factors = sorted({factor for product in products for factor in product}, key=lambda f: f.kind in (ABOVE, BELOW))
    factor_index = {factor: j for j, factor in enumerate(factors)}
    # For each position k in a product: the products that have a k-th factor, and which factor that is.
    index_pairs = [
        np.array([(j, factor_index[product[k]]) for j, product in enumerate(products) if len(product) > k]).T
        for k in range(max(map(len, products), default=0))
    ]
    result = columns.new_ones(len(products), columns.shape[1])
    if not factors:
        return result
    hinges = np.array([*map(_as_hinge, factors)], dtype=np.float64).T[:, :, None]
    (low, high, knot, sign), factor_columns, *by_position = from_host(
        columns, hinges, np.array([factor.column for factor in factors]), *index_pairs
    )
    # The steps come last among the factors. Each step is computed as the sign of its hinge.
    first_step = sum(factor.kind not in (ABOVE, BELOW) for factor in factors)
    block_rows = _CPU_BLOCK_ROWS if columns.is_cpu else max(_CPU_BLOCK_ROWS, _DEVICE_BLOCK_VALUES // len(factors))
    for start in range(0, columns.shape[1], block_rows):
        values = columns[:, start : start + block_rows].index_select(0, factor_columns)
        values = values.clamp(low, high).sub_(knot).mul_(sign)
        values[first_step:] = values[first_step:] > 0
        block = result[:, start : start + block_rows]
        block[by_position[0][0]] = values.index_select(0, by_position[0][1])
        for product_indices, factor_indices in by_position[1:]:
            block[product_indices] *= values.index_select(0, factor_indices)
    return result


def _as_hinge(factor: Factor) -> tuple[float, float, float, float]:
    """Return the lower bound, upper bound, knot and sign that express a factor as `sign · (clamp(x) − knot)`."""
    _, kind, knot, low, high = factor
    if kind in (ABOVE, BELOW):
        return -math.inf, math.inf, knot, 1 if kind == ABOVE else -1
    if kind == RISING:
        return knot, high, knot, 1
    if kind == FALLING:
        return low, knot, knot, -1
    return low, high, knot, 1


class Terms(torch.nn.Module):
    """A feature map that computes the terms that the term search added to a model, as `fit.terms` returns it.

    The term search (`search=True`) looks for nonlinear terms and interactions that predict the arm or the outcome. The
    map takes regressors `(n, d)` in their original units, and returns these columns in order:

    1. The regressors themselves.
    2. Products of step and hinge functions. A factor applies to a regressor, or to a linear combination of the
    regressors. In the saved state, a factor's column `d + j` is linear combination j.
    3. The nonlinear part of each ridge prediction (a ridge-regression prediction that is used as a regressor).
    4. The fitted predictions of the responses, such as the outcome, which are weighted sums of all the columns above.

    The constructor takes no arguments. `Terms()` is empty, and can be filled by `load_state_dict`.

    Attributes:
        names: The name of each output column.
        in_features: The number of regressors that the map takes.
    """

    def __init__(self) -> None:
        super().__init__()
        self.set_extra_state({"names": [], "ridges": [], "products": [], "scores": []})

    def get_extra_state(self) -> dict[str, Any]:
        """Return the whole map as plain values, for `state_dict`.

        Returns:
            A dict of lists: the output `"names"`, the factors of the `"products"`, the coefficients of the linear
            combinations (`"ridges"`) and of the fitted predictions (`"scores"`), and the nonlinear parts of the ridge
            predictions (`"curves"`) if there are any.
        """
        products = [[list(factor) for factor in product] for product in self._products]
        sums = {"ridges": self._linear_combinations.tolist(), "scores": self._prediction_coef.tolist()}
        curves = {"curves": [curve.as_lists() for curve in self._curves]} if self._curves else {}
        return {"names": list(self.names), "products": products} | sums | curves

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restore the map from plain values, for `load_state_dict`.

        Args:
            state: A dict that `get_extra_state` returned.
        """
        self.names: list[str] = list(state["names"])
        self._products = [tuple(Factor(*factor) for factor in product) for product in state["products"]]
        self._curves = [Curve.from_lists(lists) for lists in state.get("curves", [])]
        n_summed_columns = len(self.names) - len(state["scores"])
        self.in_features = n_summed_columns - len(self._products) - len(self._curves)
        self._prediction_coef = np.array(state["scores"], dtype=np.float64).reshape(
            len(state["scores"]), n_summed_columns
        )
        self._linear_combinations = np.array(state["ridges"], dtype=np.float64).reshape(
            len(state["ridges"]), self.in_features
        )

    def forward(self, x: Tensor) -> Tensor:
        """Compute the terms.

        Args:
            x: The regressors `(n, in_features)`, in their original units.

        Returns:
            The regressors followed by the terms, `(n, len(names))`.

        Raises:
            DataError: If `x` is not a matrix of `in_features` columns.
        """
        if x.shape[1:] != (self.in_features,):
            raise DataError(f"These terms take a matrix of {self.in_features} columns, and got shape {tuple(x.shape)}.")
        columns = (x if x.is_floating_point() else x.float()).mT
        linear_combinations, prediction_coef = (
            torch.from_numpy(coef).to(x.device, columns.dtype)
            for coef in (self._linear_combinations, self._prediction_coef)
        )
        curves = [curve.evaluate(columns[curve.columns.tolist()])[None] for curve in self._curves]
        columns = torch.cat(
            [columns, evaluate_products(self._products, torch.cat([columns, linear_combinations @ columns])), *curves]
        )
        return torch.cat([columns, prediction_coef @ columns]).mT

    def extra_repr(self) -> str:
        """Describe the module for its printed form.

        Returns:
            The names of the added terms.
        """
        return ", ".join(self.names[self.in_features :])
