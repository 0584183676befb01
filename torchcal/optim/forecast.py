"""Extrapolates a path of solutions to the next penalty."""

import math
from typing import NamedTuple

import numpy as np

# Implementation detail: a path is extrapolated only if the next decrease of λ is at most this many times the last.
_MAX_DECREASE_RATIO = 1.5


class _Solution(NamedTuple):
    """The coefficients and the gradient of a solved penalty λ, each `(batch, outputs, width)`."""

    lam: float
    coef: np.ndarray
    gradient: np.ndarray


class PathForecast:
    """Keeps the last three solutions of a path of decreasing penalties, and predicts the next solution from them."""

    def __init__(self) -> None:
        self._solutions: list[_Solution] = []
        self._next_lam = 0.0

    @property
    def n_solutions(self) -> int:
        """The number of solutions that are kept."""
        return len(self._solutions)

    def clear(self) -> None:
        """Forget the solutions, because the next penalty does not continue their path."""
        self._solutions = []

    def advance(self, lam: float, coef: np.ndarray, gradient: np.ndarray, next_lam: float) -> None:
        """Record the solution at `lam`, and the smaller penalty `next_lam` that is solved next."""
        earlier = self._solutions[-2:]
        if earlier and lam - next_lam > _MAX_DECREASE_RATIO * (earlier[-1].lam - lam):
            earlier = []
        self._solutions = [*earlier, _Solution(lam, coef.copy(), gradient)]
        self._next_lam = next_lam

    def linear_gradient(self) -> np.ndarray | None:
        """Return the gradient on the line through the last two solutions, or None if there are fewer than two."""
        if len(self._solutions) < 2:
            return None
        before, last = self._solutions[-2:]
        ratio = (last.lam - self._next_lam) / (before.lam - last.lam)
        return last.gradient + ratio * (last.gradient - before.gradient)

    def quadratic_solution(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the coefficients and gradient of `columns` on the parabola through the last three solutions, or None.

        A quadratic model of the loss that is centred at this point allows for the change of the curvature along the
        path. In a large sample, one step then often solves a penalty that would otherwise take two.
        """
        if len(self._solutions) < 3:
            return None
        coef, gradient = np.zeros((2, *self._solutions[0].coef.shape[:2], len(columns)))
        for solution in self._solutions:
            lagrange_weight = math.prod(
                (self._next_lam - other.lam) / (solution.lam - other.lam)
                for other in self._solutions
                if other is not solution
            )
            coef += lagrange_weight * solution.coef.take(columns, axis=2)
            gradient += lagrange_weight * solution.gradient.take(columns, axis=2)
        return coef, gradient
