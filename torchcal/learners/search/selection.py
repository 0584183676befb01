"""Stepwise selection among candidate terms, by weighted least squares on their Gram matrix.

One move adds a term, drops a term, or swaps one term for another.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal.learners.response import ResidualCovariance
from torchcal.learners.search.scan import MIN_NONZERO_ROWS
from torchcal.runtime.indexing import index_tensor
from torchcal.runtime.sums import RowSums, from_host

# Changes estimates: the term search skips a candidate if less than this fraction of its sum of squares is left after
# regressing it on the selected terms.
_COLLINEARITY_TOLERANCE = 1e-6
# Implementation detail: each candidate costs this much more than the one before, so that order and not rounding decides
# between equal terms.
_TIE_BREAK = 1e-5
# Changes estimates: the term search takes the residual sum of squares to be at least this fraction of the response's.
# Otherwise a response without noise would select every term.
_MIN_RESIDUAL_SHARE = 1e-6
# Changes estimates: one round of the term search tries at most this many moves, each of which adds, drops or swaps a
# term. The limit bounds the time of a round.
_MAX_MOVES = 120
# Changes estimates: each term that the search selects is charged this many degrees of freedom, for its coefficient and
# for having been selected. The adjusted variance uses the charge too. The value was chosen on the term search's tuning
# data sets.
DF_PER_TERM = 3


@dataclass(frozen=True, eq=False)
class LeastSquaresProblem:
    """A weighted least-squares problem on the sampled rows.

    Attributes:
        covariance: The covariance of the residuals.
        dispersion: The variance of a residual of weight 1, or None to estimate it.
        sums: Sums over the rows of all processes.
    """

    covariance: ResidualCovariance
    dispersion: float | None
    sums: RowSums


class SubsetSelection:
    """Minimizes `RSS / σ² + Σ costs` over subsets of the candidate terms, by greedy moves.

    `values` `(terms + 1, rows)` holds the candidates and then the response, and is overwritten. The search starts from
    the first `n_selected` terms, and never drops the first `n_forced`.

    Attributes:
        selected: The positions of the terms in the model.
        improvement: How far the moves have lowered the criterion.
        available: A mask of the candidates that may still enter.
        residual_squares: The sum of squares of each normalized term, and last of the response, after regressing it on
            the selected terms.
        residual_products: The inner product of each of those residuals with the response.
    """

    def __init__(
        self, problem: LeastSquaresProblem, values: Tensor, costs: np.ndarray, n_selected: int, n_forced: int
    ) -> None:
        self.problem, self.n_forced, sums = problem, n_forced, problem.sums
        self.whitened = problem.covariance.whiten(values)
        initial = [*range(n_selected), len(costs)]
        norms = torch.linalg.vector_norm(self.whitened, dim=1)
        squares, n_observed, inner_products = sums.totals(
            norms.square(), problem.covariance.weight.count_nonzero(), self._inner_products(initial)
        )
        self.inverse_norms = 1 / np.sqrt(squares.clip(min=1e-300))
        self.available = squares[:-1] > 0
        self.n = float(n_observed) * problem.covariance.effective_row_share
        self.costs = costs + _TIE_BREAK * np.arange(len(costs))
        self.tolerance = max(_COLLINEARITY_TOLERANCE, 1e3 * torch.finfo(values.dtype).eps)
        self.selected = list(range(n_selected))
        self.improvement = 0.0
        # Only the Gram matrix's rows for the terms that have been chosen, and for the response, are ever needed.
        self.gram: dict[int, np.ndarray] = {}
        self._store_gram_rows(initial, inner_products)
        self._solve()

    def _take(self, terms: list[int]) -> Tensor:
        """Return the whitened values of some terms."""
        return self.whitened.index_select(0, index_tensor(terms, self.whitened.device))

    def _inner_products(self, terms: list[int]) -> Tensor:
        """Return this process's inner products of some terms with every term and with the response."""
        return self._take(terms) @ self.whitened.T

    def _store_gram_rows(self, terms: list[int], inner_products: np.ndarray) -> None:
        """Normalize some terms' inner products and store them as rows of the Gram matrix."""
        self.gram |= zip(terms, inner_products * self.inverse_norms * self.inverse_norms[terms, None], strict=True)

    def _solve(self) -> None:
        """Regress every term, and last the response, on the selected terms."""
        rows = np.array([self.gram[j] for j in self.selected])
        self.inverse = np.linalg.inv(rows[:, self.selected] + 1e-6 * self.tolerance * np.eye(len(rows)))
        self.slopes = self.inverse @ rows
        self.residual_squares = 1 - np.einsum("kj,kj->j", rows, self.slopes)
        self.residual_products = self.gram[len(self.costs)] - self.slopes[:, -1] @ rows
        estimated_variance = max(self.residual_squares[-1], _MIN_RESIDUAL_SHARE) / max(
            self.n - DF_PER_TERM * len(rows), 1
        )
        known_dispersion = self.problem.dispersion
        self.variance = (
            estimated_variance if known_dispersion is None else known_dispersion * self.inverse_norms[-1] ** 2
        )

    def run(self, max_terms: int) -> None:
        """Make the best move repeatedly, until no move lowers the criterion."""
        for _ in range(_MAX_MOVES):
            gain, dropped, added = self._best_move(
                len(self.selected) - self.n_forced < max_terms and 4 * len(self.selected) < self.n
            )
            if gain <= _TIE_BREAK / 2:
                return
            remaining = [j for j in self.selected if j != dropped]
            if added is not None and not self._passes_robust_test(remaining, added):
                self.available[added] = False
                continue
            self.selected = remaining if added is None else [*remaining, added]
            self.improvement += gain
            self._solve()

    def _best_move(self, can_add: bool) -> tuple[float, int | None, int | None]:
        """Return the best move's gain, the term that it drops and the term that it adds. Either term may be None."""
        droppable = self.selected[self.n_forced :]
        pivots, slopes = self.inverse.diagonal()[self.n_forced :, None], self.slopes[self.n_forced :]
        # In the table of moves, row 0 drops no term and the last column adds no term.
        residual_squares = np.vstack([self.residual_squares, self.residual_squares + slopes**2 / pivots])
        residual_products = np.vstack(
            [self.residual_products, self.residual_products + slopes * slopes[:, -1:] / pivots]
        )
        usable = (residual_squares > self.tolerance) & np.r_[self.available, False]
        gains = np.where(
            usable,
            residual_products**2 / residual_squares.clip(min=self.tolerance) / self.variance - np.r_[self.costs, 0],
            -np.inf,
        )
        gains[:, self.selected], gains[1:, -1] = -np.inf, 0
        gains[1:] += self.costs[droppable, None] - slopes[:, -1:] ** 2 / pivots / self.variance
        gains[0] = gains[0] if can_add else -np.inf
        row, column = divmod(int(gains.argmax()), gains.shape[1])
        return gains[row, column], droppable[row - 1] if row else None, column if column < len(self.costs) else None

    def _passes_robust_test(self, remaining: list[int], new: int) -> bool:
        """Return whether a new term is nonzero in enough rows, and still significant with a sandwich variance.

        The sandwich variance guards against a term that fits only a few rows or clusters.
        """
        used = [*remaining, new, len(self.costs)]
        gram = np.array([self.gram[j] for j in remaining])[:, used]
        slopes = np.linalg.solve(gram[:, :-2] + 1e-6 * self.tolerance * np.eye(len(remaining)), gram[:, -2:])
        combinations = np.column_stack([-slopes.T, np.eye(2)]) * self.inverse_norms[used]
        positions, device_combinations = from_host(self.whitened, np.array(used), combinations)
        rows = self.whitened.index_select(0, positions)
        term, response = device_combinations @ rows
        residual_squares = 1 - gram[:, -2] @ slopes[:, 0]
        residual_product = self.gram[used[-1]][new] - gram[:, -1] @ slopes[:, 0]
        scores_and_leverages = torch.stack(
            [term * (response - residual_product / residual_squares * term), term.square() / residual_squares]
        )
        clusters = self.problem.covariance.clusters
        if clusters is not None:
            scores_and_leverages = torch.zeros_like(scores_and_leverages).index_add_(1, clusters, scores_and_leverages)
        adjusted_scores = scores_and_leverages[0] / (1 - scores_and_leverages[1]).clamp(min=0.01)
        # Fetch the new term's row of the Gram matrix in the same transfer, which saves a wait for the device.
        n_nonzero, sandwich_variance, inner_products = self.problem.sums.totals(
            rows[-2].count_nonzero(), adjusted_scores @ adjusted_scores, self._inner_products([new])
        )
        self._store_gram_rows([new], inner_products)
        return bool(n_nonzero >= MIN_NONZERO_ROWS and residual_product**2 >= self.costs[new] * sandwich_variance)

    @property
    def squared_t(self) -> np.ndarray:
        """Each selected term's squared t statistic."""
        return np.asarray(self.slopes[:, -1] ** 2 / self.inverse.diagonal() / self.variance)
