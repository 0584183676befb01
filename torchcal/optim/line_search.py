"""The line search of a scoring step, which backtracks separately for each problem in a batch."""

import numpy as np
import torch

from torchcal.optim import kernels
from torchcal.optim.workspace import Workspace

# Implementation detail: a step is accepted if it achieves this fraction of the decrease that the quadratic model
# predicted (Armijo's rule).
_ARMIJO_FRACTION = 1e-4
# Implementation detail: each backtrack keeps between a tenth and a half of the step length, so this many backtracks
# reach the rounding error.
_MAX_BACKTRACKS = 25
# Implementation detail: a backtrack keeps at least this fraction of the step length.
_MIN_BACKTRACK_FACTOR = 0.1
# Implementation detail: a backtrack keeps at most this fraction of the step length.
_MAX_BACKTRACK_FACTOR = 0.5
# Implementation detail: an increase of the objective this small, relative to its terms, is treated as rounding error.
_ROUNDING_SLACK = {torch.float64: 1e-13, torch.float32: 1e-6}
# Implementation detail: a solution this large has overflowed, because rounding has corrupted the curvature.
_MAX_COEFFICIENT = 1e100


async def line_search(workspace: Workspace, proposal: np.ndarray, *, everywhere: bool) -> list[float]:
    """Move the working coefficients towards `proposal`, until every problem's objective has decreased enough.

    With `everywhere`, the workspace ends with the gradient on every column. Returns each problem's step length.
    """
    objective = workspace.objective
    start, start_gradient, start_value = workspace.working_coef, workspace.gradient, workspace.value
    measures = np.empty((5, len(start)))
    kernels.measure_step(start, proposal, start_gradient, workspace.working_thresholds, workspace.kind, measures)
    start_penalty, trial_penalty, slopes, start_sizes, proposal_sizes = measures.tolist()
    # The lists hold one number for each problem. For so few numbers, Python's arithmetic is faster than numpy's.
    predicted = [
        slope + after - before for slope, after, before in zip(slopes, trial_penalty, start_penalty, strict=True)
    ]
    rounding, gradient_size = _ROUNDING_SLACK[objective.precision.dtype], objective.precision.gradient_size
    ceilings = [
        value + penalty + rounding * (abs(value) + gradient_size * size + abs(constant))
        for value, penalty, size, constant in zip(
            start_value.tolist(), start_penalty, start_sizes, objective.constant.tolist(), strict=True
        )
    ]
    lengths = [1.0 if size < _MAX_COEFFICIENT else 0.0 for size in proposal_sizes]
    for attempt in range(_MAX_BACKTRACKS + 1):
        trial = proposal
        if min(lengths) < 1:
            trial = _shortened_step(start, proposal, lengths)
            kernels.measure_step(start, trial, start_gradient, workspace.working_thresholds, workspace.kind, measures)
            trial_penalty = measures[1].tolist()
        await workspace.evaluate(trial, everywhere=everywhere)
        workspace.penalty_values = trial_penalty
        totals = [value + penalty for value, penalty in zip(workspace.value.tolist(), trial_penalty, strict=True)]
        rejected = [
            b
            for b, length in enumerate(lengths)
            if length and not totals[b] <= ceilings[b] + _ARMIJO_FRACTION * length * min(predicted[b], 0.0)
        ]
        if not rejected:
            break
        for b in rejected:
            actual = totals[b] - float(start_value[b]) - start_penalty[b]
            # The last backtrack sets the length to 0, which returns the problem to its starting point.
            lengths[b] *= _backtrack_factor(lengths[b] * predicted[b], actual) if attempt < _MAX_BACKTRACKS - 1 else 0.0
    return lengths


def _shortened_step(start: np.ndarray, proposal: np.ndarray, lengths: list[float]) -> np.ndarray:
    """Return the point that lies each problem's share `lengths` of the way from `start` to `proposal`."""
    trial = proposal.copy()
    for b, length in enumerate(lengths):
        if length < 1:
            trial[b] = start[b] + length * (proposal[b] - start[b]) if length else start[b]
    return trial


def _backtrack_factor(predicted: float, actual: float) -> float:
    """Return the share of a rejected step to keep, from the objective's predicted and actual changes.

    The share minimizes the parabola that has the predicted slope and the actual change. A step that is not predicted to
    lower the objective is dropped.
    """
    if not predicted < 0:
        return 0.0
    if not actual > predicted:  # The objective is NaN.
        return _MIN_BACKTRACK_FACTOR
    return min(max(predicted / (2 * (predicted - actual)), _MIN_BACKTRACK_FACTOR), _MAX_BACKTRACK_FACTOR)
