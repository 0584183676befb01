"""Two ways to solve a ridge regression: from its Gram matrix, or by conjugate gradients if that is too large.

With G that matrix and S the slopes' prior standard deviations over the noise's, both work on `A = I + S G S`.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy
import torch

from torchcal.learners.response import Noise
from torchcal.learners.smooth.expansion import Expansion

# Beyond this a factor costs seconds, and a tuning needs dozens.
_MOST_COLUMNS = 2_400
_PROBES, _DRAWS = 8, 32
_MOST_STEPS, _TOLERANCE = 300, 1e-4


class Solved(NamedTuple):
    """`A⁻¹ b` for each right-hand side, each column's degrees of freedom `1 − diag(A⁻¹)`, and `log det A`."""

    solutions: np.ndarray
    degrees: np.ndarray
    log_determinant: float


class Step(NamedTuple):
    """A step of conjugate gradients: the solutions so far, the step's length, and its fall in squared residual."""

    solutions: np.ndarray
    length: np.ndarray
    fall: np.ndarray


def conjugate_gradients(multiply: Callable[[np.ndarray], np.ndarray], sides: np.ndarray) -> Iterator[Step]:
    """Solve a positive definite system for the right-hand `sides` `(q, d)`, until all have converged."""
    solutions, residual, direction = np.zeros_like(sides), sides, sides
    first = size = (sides**2).sum(1)
    while (size > _TOLERANCE**2 * first).any():
        image = multiply(direction)
        length = size / (direction * image).sum(1).clip(min=1e-300)
        solutions, residual = solutions + length[:, None] * direction, residual - length[:, None] * image
        size, last = (residual**2).sum(1), size
        fall = size / last.clip(min=1e-300)
        direction = residual + fall[:, None] * direction
        yield Step(solutions, length, fall)


class Factored:
    """Exact, by Cholesky's factor. Columns whose scale is 0 cost nothing."""

    def __init__(self, expansion: Expansion, noise: Noise) -> None:
        self.gram = expansion.gram(noise)

    def _factor(self, scale: np.ndarray) -> tuple[np.ndarray, torch.Tensor]:
        active = np.flatnonzero(scale)
        matrix = torch.from_numpy(self.gram if len(active) == len(scale) else self.gram[np.ix_(active, active)])
        sizes = torch.from_numpy(scale[active])
        matrix = (matrix * sizes).mul_(sizes.unsqueeze(1))
        matrix.diagonal().add_(1)
        return active, torch.linalg.cholesky(matrix)

    def solve(self, scale: np.ndarray, sides: np.ndarray) -> Solved:
        """For right-hand `sides` `(q, d)`."""
        active, factor = self._factor(scale)
        inverse, solutions, degrees = torch.cholesky_inverse(factor), sides.copy(), np.zeros(len(scale))
        solutions[:, active] = (torch.from_numpy(sides[:, active]) @ inverse).numpy()
        degrees[active] = 1 - inverse.diagonal().numpy()
        return Solved(solutions, degrees, 2 * float(factor.diagonal().log().sum()))

    def draws(self, scale: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Random vectors whose covariance is `A⁻¹`."""
        (active, factor), draws = self._factor(scale), np.zeros((_DRAWS, len(scale)))
        signs = torch.from_numpy(generator.choice([-1.0, 1.0], (_DRAWS, len(active))))
        draws[:, active] = torch.linalg.solve_triangular(factor, signs, upper=False, left=False).numpy()
        return draws


class Iterated:
    """By passes over the rows. Random probes estimate the traces (Hutchinson 1990; Ubaru, Chen and Saad 2017)."""

    def __init__(self, expansion: Expansion, noise: Noise, generator: np.random.Generator) -> None:
        self.expansion, self.noise = expansion, noise
        self.probes = generator.choice([-1.0, 1.0], (_PROBES, len(expansion.columns)))

    def solve(self, scale: np.ndarray, sides: np.ndarray) -> Solved:
        """As in `Factored`."""

        def multiply(vectors: np.ndarray) -> np.ndarray:
            return vectors + scale * self.expansion.moments(self.noise.weigh(self.expansion.predict(scale * vectors)))

        lengths, falls = [], []
        for step in islice(conjugate_gradients(multiply, np.vstack([self.probes, sides])), _MOST_STEPS):
            lengths.append(step.length[:_PROBES])
            falls.append(step.fall[:_PROBES])
        logs = list(map(_mean_log_eigenvalue, np.array(lengths).T, np.array(falls).T))
        degrees = 1 - (self.probes * step.solutions[:_PROBES]).mean(0)
        return Solved(step.solutions[_PROBES:], degrees, len(scale) * float(np.mean(logs)))

    def draws(self, scale: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Those of `Factored`, up to a constant, if the columns were uncorrelated."""
        return generator.choice([-1.0, 1.0], (_DRAWS, len(scale)))


def _mean_log_eigenvalue(lengths: np.ndarray, falls: np.ndarray) -> float:
    """By Gauss quadrature on the Lanczos matrix, which the steps of conjugate gradients give."""
    lengths = lengths[lengths > 0]
    falls = falls[: len(lengths) - 1]
    diagonal = 1 / lengths + np.r_[0, falls / lengths[:-1]]
    values, vectors = scipy.linalg.eigh_tridiagonal(diagonal, np.sqrt(falls) / lengths[:-1])
    return float(vectors[0] ** 2 @ np.log(values.clip(min=1)))


def system_of(expansion: Expansion, noise: Noise, generator: np.random.Generator) -> Factored | Iterated:
    """The one that suits this many columns."""
    if len(expansion.columns) <= _MOST_COLUMNS:
        return Factored(expansion, noise)
    return Iterated(expansion, noise, generator)
