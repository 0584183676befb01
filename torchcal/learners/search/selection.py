"""Chooses among candidate terms by weighted least squares: adding, dropping and swapping, on their Gram matrix."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal.learners.response import Noise
from torchcal.learners.search.scan import FEWEST_ROWS
from torchcal.runtime.sums import RowSums

# A term is passed over if less than this share of its square is left after removing the chosen ones.
_COLLINEAR = 1e-6
# Equal terms are told apart by their order, and not by rounding.
_TIE_BREAK = 1e-5
# The least residual variance, as a share of the response's. Without it a noiseless response would take every term.
_LEAST_NOISE = 1e-6
_MOST_MOVES = 120
# The degrees of freedom that a term uses up: its coefficient, and its having been chosen. Set on the tuning designs.
DEGREES = 3


@dataclass(frozen=True, eq=False)
class Squares:
    """A weighted least-squares problem on the rows of a search.

    Attributes:
        dispersion: The variance of a residual of weight 1, if it is known.
    """

    noise: Noise
    dispersion: float | None
    sums: RowSums


class Selection:
    """Lowers `RSS / σ² + Σ costs` over subsets of terms, from the first `chosen`. The first `forced` stay.

    `values` `(terms + 1, rows)` ends with the response, and is overwritten.

    Attributes:
        chosen: The positions of the terms in the model.
        progress: How far the moves have lowered that sum.
    """

    def __init__(self, problem: Squares, values: Tensor, costs: np.ndarray, chosen: int, forced: int) -> None:
        self.problem, self.forced, sums = problem, forced, problem.sums
        self.rows = problem.noise.whiten(values)
        first, sizes = [*range(chosen), len(costs)], torch.linalg.vector_norm(self.rows, dim=1)
        squares, seen, products = sums.totals(sizes.square(), problem.noise.weight.count_nonzero(), self._times(first))
        self.unit, self.open = 1 / np.sqrt(squares.clip(min=1e-300)), squares[:-1] > 0
        self.n = float(seen) * problem.noise.fill
        self.costs = costs + _TIE_BREAK * np.arange(len(costs))
        self.floor = max(_COLLINEAR, 1e3 * torch.finfo(values.dtype).eps)
        self.chosen, self.progress = list(range(chosen)), 0.0
        # Only the Gram matrix's rows for the terms that have been chosen, and for the response, are ever needed.
        self.gram: dict[int, np.ndarray] = {}
        self._keep(first, products)
        self._solve()

    def _take(self, terms: list[int]) -> Tensor:
        return self.rows.index_select(0, torch.tensor(terms, device=self.rows.device))

    def _times(self, terms: list[int]) -> Tensor:
        return self._take(terms) @ self.rows.T

    def _keep(self, terms: list[int], products: np.ndarray) -> None:
        self.gram |= zip(terms, products * self.unit * self.unit[terms, None], strict=True)

    def _solve(self) -> None:
        """Regress every term, and the response last, on the chosen ones."""
        rows = np.array([self.gram[j] for j in self.chosen])
        self.inverse = np.linalg.inv(rows[:, self.chosen] + 1e-6 * self.floor * np.eye(len(rows)))
        self.slopes = self.inverse @ rows
        self.left = 1 - np.einsum("kj,kj->j", rows, self.slopes)
        self.pull = self.gram[len(self.costs)] - self.slopes[:, -1] @ rows
        estimated = max(self.left[-1], _LEAST_NOISE) / max(self.n - DEGREES * len(rows), 1)
        known = self.problem.dispersion
        self.variance = estimated if known is None else known * self.unit[-1] ** 2

    def run(self, most: int) -> None:
        """Make the best move until none helps."""
        for _ in range(_MOST_MOVES):
            gain, out, into = self._best_move(len(self.chosen) - self.forced < most and 4 * len(self.chosen) < self.n)
            if gain <= _TIE_BREAK / 2:
                return
            kept = [j for j in self.chosen if j != out]
            if into is not None and not self._holds_up(kept, into):
                self.open[into] = False
                continue
            self.chosen = kept if into is None else [*kept, into]
            self.progress += gain
            self._solve()

    def _best_move(self, room: bool) -> tuple[float, int | None, int | None]:
        """The best move's gain, the term that it takes out, and the one that it brings in."""
        leaving = self.chosen[self.forced :]
        pivots, slopes = self.inverse.diagonal()[self.forced :, None], self.slopes[self.forced :]
        # Row 0 takes nothing out, and the last column brings nothing in.
        left = np.vstack([self.left, self.left + slopes**2 / pivots])
        pull = np.vstack([self.pull, self.pull + slopes * slopes[:, -1:] / pivots])
        usable = (left > self.floor) & np.r_[self.open, False]
        gains = np.where(usable, pull**2 / left.clip(min=self.floor) / self.variance - np.r_[self.costs, 0], -np.inf)
        gains[:, self.chosen], gains[1:, -1] = -np.inf, 0
        gains[1:] += self.costs[leaving, None] - slopes[:, -1:] ** 2 / pivots / self.variance
        gains[0] = gains[0] if room else -np.inf
        out, into = divmod(int(gains.argmax()), gains.shape[1])
        return gains[out, into], leaving[out - 1] if out else None, into if into < len(self.costs) else None

    def _holds_up(self, kept: list[int], new: int) -> bool:
        """Whether a term has enough rows, and pays its cost by the sandwich, which few rows or clusters can't fool."""
        used = [*kept, new, len(self.costs)]
        gram = np.array([self.gram[j] for j in kept])[:, used]
        slopes = np.linalg.solve(gram[:, :-2] + 1e-6 * self.floor * np.eye(len(kept)), gram[:, -2:])
        rows = self._take(used)
        term, response = torch.from_numpy(np.column_stack([-slopes.T, np.eye(2)]) * self.unit[used]).to(rows) @ rows
        left = 1 - gram[:, -2] @ slopes[:, 0]
        pull = self.gram[used[-1]][new] - gram[:, -1] @ slopes[:, 0]
        parts = torch.stack([term * (response - pull / left * term), term.square() / left])
        if (clusters := self.problem.noise.clusters) is not None:
            parts = torch.zeros_like(parts).index_add_(1, clusters, parts)
        shares = parts[0] / (1 - parts[1]).clamp(min=0.01)
        # The new term's row of the Gram matrix comes along, which spares a wait for the device.
        count, spread, products = self.problem.sums.totals(
            rows[-2].count_nonzero(), shares @ shares, self._times([new])
        )
        self._keep([new], products)
        return bool(count >= FEWEST_ROWS and pull**2 >= self.costs[new] * spread)

    @property
    def evidence(self) -> np.ndarray:
        """Each chosen term's squared t statistic."""
        return np.asarray(self.slopes[:, -1] ** 2 / self.inverse.diagonal() / self.variance)
