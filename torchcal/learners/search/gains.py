"""Scores every linear factor, step and hinge by which the term search could multiply a term (the parent).

A factor's gain is its score statistic: the squared inner product of the gradient with the new term, divided by the new
term's sum of squares. Linear factors and steps are first adjusted for the parent, and hinges for the parent and the
linear factor. Histograms of the gradient and of the curvature over a column's bins give the gains of all its knots.
"""

import numpy as np

from torchcal.learners.search.bins import Bins
from torchcal.runtime.compiling import compiled

# Implementation detail: the positions of the three shapes of factor in the results of `best_gains`.
LINE, STEP, HINGE = range(3)
# Implementation detail: a term is scored only if more than this fraction of its sum of squares is left after regressing
# it on its parent. Otherwise rounding would decide its score.
_COLLINEARITY_TOLERANCE = 1e-5


def best_gains(
    bins: Bins, gradient: np.ndarray, curvature: np.ndarray, total_curvature: np.ndarray, min_curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest gain of each shape, parent and column, and the position of the bin that has its knot.

    Args:
        bins: The columns' bins.
        gradient: The sum in each bin of the gradient times each parent, `(parents, bins)`.
        curvature: The sum in each bin of the curvature times each parent's square, `(parents, bins)`.
        total_curvature: The sum of `curvature` over one column's bins, `(parents,)`.
        min_curvature: A knot is scored only if the curvature on each side of it exceeds this, `(parents,)`.

    Returns:
        The gains and the positions, each `(3, parents, columns)`. A factor that can't be scored has the gain 0. Such a
        factor, and every linear factor, has the position of its column's first bin.
    """
    gains = np.zeros((3, len(gradient), len(bins.starts) - 1))
    positions = np.broadcast_to(bins.starts[:-1], gains.shape).copy()
    _score_knots(
        bins.starts, bins.means, bins.knots, gradient, curvature, total_curvature, min_curvature, gains, positions
    )
    return gains, positions


@compiled
def _score_knots(
    starts: np.ndarray,
    means: np.ndarray,
    knots: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    total_curvature: np.ndarray,
    min_curvature: np.ndarray,
    gains: np.ndarray,
    positions: np.ndarray,
) -> None:
    """Fill in the `gains` and `positions` that `best_gains` returns."""
    for p in range(len(gradient)):
        total = total_curvature[p]
        for j in range(len(starts) - 1):
            # Adjusting for the parent amounts to centring both the gradient and the column x.
            mean_gradient = center = x_squares = x_gradient = 0.0
            for k in range(starts[j], starts[j + 1]):
                mean_gradient += gradient[p, k] / total
                center += curvature[p, k] * means[k] / total
            for k in range(starts[j], starts[j + 1]):
                x_squares += curvature[p, k] * (means[k] - center) ** 2
                x_gradient += (gradient[p, k] - curvature[p, k] * mean_gradient) * (means[k] - center)
            varies = x_squares > _COLLINEARITY_TOLERANCE * total
            if varies:
                gains[LINE, p, j] = x_gradient**2 / x_squares

            # Over the rows above the knot, h0, h1 and h2 sum the curvature times 1, x and x², and g0 and g1 sum the
            # gradient times 1 and x.
            h0 = h1 = h2 = g0 = g1 = 0.0
            for k in range(starts[j + 1] - 1, starts[j], -1):
                x, knot = means[k] - center, knots[k - 1] - center
                h, g = curvature[p, k], gradient[p, k] - curvature[p, k] * mean_gradient
                h0, h1, h2, g0, g1 = h0 + h, h1 + h * x, h2 + h * x * x, g0 + g, g1 + g * x
                if not min_curvature[p] < h0 < total - min_curvature[p]:
                    continue
                gain = g0**2 / (h0 - h0**2 / total)
                if gain >= gains[STEP, p, j]:
                    gains[STEP, p, j], positions[STEP, p, j] = gain, k - 1

                hinge_sum, hinge_times_x = h1 - knot * h0, h2 - knot * h1
                hinge_squares = hinge_times_x - knot * hinge_sum
                adjusted_squares = hinge_squares - hinge_sum**2 / total - hinge_times_x**2 / x_squares
                gain = (g1 - knot * g0 - hinge_times_x * x_gradient / x_squares) ** 2 / adjusted_squares
                if varies and adjusted_squares > _COLLINEARITY_TOLERANCE * hinge_squares and gain >= gains[HINGE, p, j]:
                    gains[HINGE, p, j], positions[HINGE, p, j] = gain, k - 1
