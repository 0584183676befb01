"""The covariate distributions of the designs, their transforms, and expectations under them."""

import functools
import itertools
import math

import numpy as np
from scipy import special

_CUT = 2.5
_TAIL = special.ndtr(-_CUT)


def normal_density(x: float | np.ndarray) -> np.ndarray:
    """The standard normal density."""
    return np.asarray(np.exp(-np.square(x) / 2) / math.sqrt(2 * math.pi))


_TRUNCATED_SD = math.sqrt(1 - 2 * _CUT * normal_density(_CUT) / (1 - 2 * _TAIL))


def truncated_normal(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    """Independent normals cut off at ±2.5, and then scaled to variance 1."""
    return special.ndtri(rng.uniform(_TAIL, 1 - _TAIL, size=(n, p))) / _TRUNCATED_SD


def correlated_normal(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    """Standard normals with correlation `2^−|j−k|`."""
    return _correlate(rng.standard_normal((p, n))).T


def _correlate(columns: np.ndarray) -> np.ndarray:
    for j in range(1, len(columns)):
        columns[j] = 0.5 * columns[j - 1] + math.sqrt(0.75) * columns[j]
    return columns


def _grid(nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    picks = np.array(list(itertools.product(range(len(nodes)), repeat=4)))
    return nodes[picks], (weights / weights.sum())[picks].prod(1)


@functools.cache
def truncated_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Points `(m, 4)` and weights for expectations over four columns of `truncated_normal`."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    return _grid(_CUT * nodes / _TRUNCATED_SD, weights * normal_density(_CUT * nodes))


@functools.cache
def correlated_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Points `(m, 4)` and weights for expectations over four columns of `correlated_normal`."""
    points, weights = _grid(*np.polynomial.hermite_e.hermegauss(24))
    return _correlate(points.T).T, weights


def kang_schafer(x: np.ndarray) -> np.ndarray:
    """Kang and Schafer's transforms of the first four columns."""
    x1, x2, x3, x4 = x[:, :4].T
    return np.column_stack(
        [np.exp(x1 / 2), 10 + x2 / (1 + np.exp(x1)), (0.04 * x1 * x3 + 0.6) ** 3, (x2 + x4 + 20) ** 2]
    )


@functools.cache
def _kang_schafer_moments() -> tuple[np.ndarray, np.ndarray]:
    points, weights = truncated_quadrature()
    values = kang_schafer(points)
    mean = (weights[:, None] * values).sum(0)
    return mean, np.sqrt((weights[:, None] * (values - mean) ** 2).sum(0))


def dagger(x: np.ndarray) -> np.ndarray:
    """Truncated normals, with the first four replaced by their standardized Kang-Schafer transforms."""
    mean, deviation = _kang_schafer_moments()
    return np.column_stack([(kang_schafer(x) - mean) / deviation, x[:, 4:]])


# The moments of X + (X + 1)₊² for a standard normal X, from the partial moments of X + 1.
_BELOW, _DENSITY = special.ndtr(1.0), float(normal_density(1.0))
BENT_MEAN = float(2 * _BELOW + _DENSITY)
_BENT_SD = math.sqrt(1 + 4 * (_BELOW + _DENSITY) + 10 * _BELOW + 6 * _DENSITY - BENT_MEAN**2)


def bent(x: np.ndarray, *, standardize: bool = True) -> np.ndarray:
    """`X + (X + 1)₊²`."""
    values = x + np.maximum(x + 1, 0) ** 2
    return (values - BENT_MEAN) / _BENT_SD if standardize else values
