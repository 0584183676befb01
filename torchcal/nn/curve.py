"""A smooth nonlinear function of many columns, and the basis functions that it is built from."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.runtime.sums import from_host

# Changes estimates: in the nonlinear part of a ridge-regression prediction, each standardized column is clamped to this
# many standard deviations, so that an outlier cannot dominate a square or a product.
_MAX_STANDARDIZED_VALUE = 4.0


class BasisFunctions(NamedTuple):
    """Three groups of smooth basis functions of d standardized columns z. Each function has a variance near 1.

    Attributes:
        squared_columns: The columns whose squares form the first group.
        axes: A matrix `(k, d)`. The products of all pairs of `axes @ z` form the second group.
        directions: A matrix `(m, d)`. The cosines of `directions @ z + phases` form the third group.
        phases: The phases of the cosines, `(m,)`.
    """

    squared_columns: np.ndarray
    axes: np.ndarray
    directions: np.ndarray
    phases: np.ndarray

    @classmethod
    def empty(cls, width: int) -> "BasisFunctions":
        """Return a basis of `width` columns that has no functions."""
        return cls(np.zeros(0, dtype=np.int64), np.zeros((0, width)), np.zeros((0, width)), np.zeros(0))

    @property
    def group_sizes(self) -> list[int]:
        """The number of functions in each of the three groups."""
        return [len(self.squared_columns), len(self.axes) * (len(self.axes) + 1) // 2, len(self.phases)]

    def expand(self, z: Tensor) -> Tensor:
        """Return the values `(functions, n)` of all the basis functions, from `z` `(d, n)`."""
        z = z.clamp(-_MAX_STANDARDIZED_VALUE, _MAX_STANDARDIZED_VALUE)
        squared_columns, axes, directions, phases, first, second = from_host(z, *self, *np.triu_indices(len(self.axes)))
        projections = (axes @ z).clamp(-_MAX_STANDARDIZED_VALUE, _MAX_STANDARDIZED_VALUE)
        squares = (z.index_select(0, squared_columns).square() - 1) / 2**0.5
        products = projections.index_select(0, first) * projections.index_select(0, second)
        return torch.cat([squares, products, 2**0.5 * (directions @ z + phases.unsqueeze(1)).cos()])


class Curve(NamedTuple):
    """A weighted sum of smooth basis functions of some standardized columns.

    Attributes:
        columns: The numbers of the regressors that the function uses.
        center: The value that is subtracted from each of those columns.
        scale: The value that each centred column is divided by.
        slopes: The coefficient of each basis function.
        basis_functions: The basis functions.
    """

    columns: np.ndarray
    center: np.ndarray
    scale: np.ndarray
    slopes: np.ndarray
    basis_functions: BasisFunctions

    def evaluate(self, x: Tensor) -> Tensor:
        """Return the function's values `(n,)`, from the values `(d, n)` of its own columns."""
        center, scale, slopes = from_host(x, self.center, self.scale, self.slopes)
        return slopes @ self.basis_functions.expand((x - center.unsqueeze(1)) / scale.unsqueeze(1))

    def as_lists(self) -> list[list]:
        """Return the function's arrays as nested lists, for saving."""
        return [array.tolist() for array in (*self[:4], *self.basis_functions)]

    @classmethod
    def from_lists(cls, lists: list[list]) -> "Curve":
        """Rebuild a function from the nested lists that `as_lists` returned."""
        columns, center, scale, slopes, squared_columns, axes, directions, phases = map(np.array, lists)
        basis = BasisFunctions(
            squared_columns.astype(np.int64),
            axes.reshape(-1, len(columns)),
            directions.reshape(-1, len(columns)),
            phases,
        )
        return cls(columns, center, scale, slopes, basis)
