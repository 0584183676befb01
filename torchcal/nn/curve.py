"""A smooth function of many columns."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# In standard deviations. Each column is held within this, so that a wild value can't rule a square or a product.
_FURTHEST = 4.0


class Shapes(NamedTuple):
    """Families of smooth functions of d standardized columns z. Each function has a variance near 1.

    Attributes:
        bent: The columns whose squares make the first family.
        axes: `(k, d)`. The products of every two of `axes @ z` make the second.
        directions: `(m, d)`, and `phases` `(m,)`. The cosines of `directions @ z + phases` make the third.
    """

    bent: np.ndarray
    axes: np.ndarray
    directions: np.ndarray
    phases: np.ndarray

    @classmethod
    def none(cls, width: int) -> "Shapes":
        """With every family empty."""
        return cls(np.zeros(0, dtype=np.int64), np.zeros((0, width)), np.zeros((0, width)), np.zeros(0))

    @property
    def sizes(self) -> list[int]:
        """The number of functions in each family."""
        return [len(self.bent), len(self.axes) * (len(self.axes) + 1) // 2, len(self.phases)]

    def expand(self, z: Tensor) -> Tensor:
        """All the functions' values `(functions, n)`, from `z` `(d, n)`."""
        z = z.clamp(-_FURTHEST, _FURTHEST)
        axes, directions, phases = (torch.from_numpy(v).to(z.dtype).to(z.device) for v in self[1:])
        bent, first, second = (torch.from_numpy(v).to(z.device) for v in (self.bent, *np.triu_indices(len(axes))))
        few = (axes @ z).clamp(-_FURTHEST, _FURTHEST)
        squares = (z.index_select(0, bent).square() - 1) / 2**0.5
        products = few.index_select(0, first) * few.index_select(0, second)
        return torch.cat([squares, products, 2**0.5 * (directions @ z + phases.unsqueeze(1)).cos()])


class Curve(NamedTuple):
    """A sum of `shapes`, with `slopes`, of some `columns` less their `center` and over their `scale`."""

    columns: np.ndarray
    center: np.ndarray
    scale: np.ndarray
    slopes: np.ndarray
    shapes: Shapes

    def of(self, x: Tensor) -> Tensor:
        """Its values `(n,)`, from its own columns `(d, n)`."""
        center, scale, slopes = (torch.from_numpy(v).to(x.dtype).to(x.device) for v in self[1:4])
        return slopes @ self.shapes.expand((x - center.unsqueeze(1)) / scale.unsqueeze(1))

    def as_lists(self) -> list[list]:
        """In plain values."""
        return [array.tolist() for array in (*self[:4], *self.shapes)]

    @classmethod
    def from_lists(cls, lists: list[list]) -> "Curve":
        """The reverse of `as_lists`."""
        columns, center, scale, slopes, bent, axes, directions, phases = map(np.array, lists)
        shapes = Shapes(
            bent.astype(np.int64), axes.reshape(-1, len(columns)), directions.reshape(-1, len(columns)), phases
        )
        return cls(columns, center, scale, slopes, shapes)
