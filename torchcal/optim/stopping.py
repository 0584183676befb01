"""When a solve is over: its tolerance, raised to what rounding allows, and the signs that it has stalled."""

from dataclasses import dataclass

import numpy as np
import torch

from torchcal.optim.problem import Precision

# One gradient's rounding error, in units in the last place of the terms that cancel in it.
_NOISE_ULPS = 4
# Sums in float64 gather more such errors than that. In float32 the products' own error dwarfs the sums'.
_FLOAT64_MARGIN = 50
# A λ_max, or a fall below the objective's floor, means something only if it is this many times the noise.
_CLEAR_OF_NOISE = 1e3
# The square root of the least damping: no gradient this small, relative to its terms, is sure to be resolved.
_COLLINEAR = 3e-6
# A step with exact curvature that leaves this share of a tiny residual has met columns collinear but for rounding.
_STALLED = 0.8
# The first steps at a penalty still change the working set, so their progress says nothing.
_SETTLING_STEPS = 2


@dataclass(frozen=True)
class Stopping:
    """The thresholds of one step, in the gradient's units.

    Attributes:
        scale: λ_max, or the least gradient that is clear of the noise. Residuals are reported relative to it.
        tolerance: The KKT residual at which a problem is solved.
        noise: A gradient's rounding error.
        collinear: The residual below which a stall is put down to collinear columns.
    """

    scale: float
    tolerance: float
    noise: float
    collinear: float

    @classmethod
    def of(cls, precision: Precision, lambda_max: float, relative: float, resolution: float) -> "Stopping":
        """For a tolerance `relative` to λ_max, and a `resolution` that earlier steps could not get below."""
        noise = _NOISE_ULPS * torch.finfo(precision.dtype).eps * precision.gradient_size
        scale = max(lambda_max, _CLEAR_OF_NOISE * noise, 1e-300)
        rounding = noise if precision.dtype == torch.float32 else _FLOAT64_MARGIN * noise
        return cls(scale, max(relative * scale, rounding, resolution), noise, _COLLINEAR * precision.gradient_size)

    def met(self, residual: np.ndarray) -> bool:
        """Whether every problem is solved. A NaN is not."""
        return bool(residual.max() <= self.tolerance)

    def stalled(self, before: np.ndarray, after: np.ndarray, steps: int) -> bool:
        """Whether what is left lies along columns that are collinear but for rounding, as in data kept in float32."""
        return steps > _SETTLING_STEPS and bool(_STALLED * before.max() < after.max() <= self.collinear)

    def resolution(self, residual: np.ndarray) -> float:
        """The tolerance to settle for after a stall, with room for the residual to wander."""
        return max(self.tolerance, min(2 * residual.max(), self.collinear))

    def unbounded(self, objective: np.ndarray, floor: np.ndarray) -> bool:
        """Whether a problem has fallen below any value that a minimum could have."""
        return bool((objective < floor - _CLEAR_OF_NOISE * self.noise).any())
