"""The solver's stopping rules: a tolerance that allows for rounding error, and a test for stalled progress."""

from dataclasses import dataclass

import torch

from torchcal.optim.problem import Precision

# Changes estimates: the solver takes a gradient's rounding error to be this many units in the last place of the terms
# that cancel in it. Its tolerance is never below that error, which matters mainly in float32.
_GRADIENT_ERROR_ULPS = 4
# Changes estimates: in float64, the solver's tolerance is at least this many times a gradient's rounding error, because
# long sums accumulate such errors. In float32 the error of the products is far larger than that of the sums, so no
# margin is added.
_FLOAT64_MARGIN = 50
# Decides an error: a model is reported to have no minimum only if its objective falls below its lower bound by this
# many times a gradient's rounding error. Likewise, the λ_max that the solver's tolerance is relative to is taken to be
# at least this many times that error.
_MIN_SIGNAL_TO_ROUNDING = 1e3
# Changes estimates: if the solver stalls at a KKT residual below this fraction of the size of the gradient's terms, it
# attributes the stall to collinear regressors and relaxes its tolerance. The value is the square root of the solver's
# smallest damping, so a gradient this small cannot always be resolved.
_MAX_COLLINEAR_RESIDUAL = 3e-6
# Changes estimates: the solver has stalled if a step with exact curvature leaves more than this fraction of an already
# tiny KKT residual. That indicates regressors that are collinear up to rounding error, and the solver then relaxes its
# tolerance.
_MIN_STALLED_RATIO = 0.8
# Implementation detail: the first steps at a penalty still change the working set, so this many steps are not tested
# for a stall.
_SETTLING_STEPS = 2


@dataclass(frozen=True)
class StoppingRule:
    """The thresholds that decide whether a solve is finished after a step, in the units of the gradient.

    Attributes:
        scale: λ_max, or the smallest gradient that is well above rounding error, whichever is larger. Residuals are
            reported relative to this scale.
        relative_tolerance: The tolerance that was asked for, relative to `scale`.
        tolerance: The KKT residual at which a problem is solved.
        rounding_error: The rounding error of a gradient.
        collinear_residual: The residual below which a stall is attributed to collinear columns.
    """

    scale: float
    relative_tolerance: float
    tolerance: float
    rounding_error: float
    collinear_residual: float

    @classmethod
    def from_precision(
        cls, precision: Precision, lambda_max: float, relative_tolerance: float, attainable: float
    ) -> "StoppingRule":
        """Build the thresholds for a tolerance that is relative to λ_max.

        The tolerance is raised to the rounding error, and to `attainable`, a residual that earlier steps could not get
        below.
        """
        rounding_error = _GRADIENT_ERROR_ULPS * torch.finfo(precision.dtype).eps * precision.gradient_size
        scale = max(lambda_max, _MIN_SIGNAL_TO_ROUNDING * rounding_error, 1e-300)
        min_tolerance = rounding_error if precision.dtype == torch.float32 else _FLOAT64_MARGIN * rounding_error
        return cls(
            scale,
            relative_tolerance,
            max(relative_tolerance * scale, min_tolerance, attainable),
            rounding_error,
            _MAX_COLLINEAR_RESIDUAL * precision.gradient_size,
        )

    def is_met(self, residual: float) -> bool:
        """Return whether the largest residual of a batch is within the tolerance. A residual of NaN is not."""
        return residual <= self.tolerance

    def has_stalled(self, before: float, after: float, steps: int) -> bool:
        """Return whether a step made almost no progress on a residual that was already tiny.

        The remaining residual then lies along columns that are collinear up to rounding error, as happens with data
        stored in float32. `before` and `after` are the largest residuals on either side of the step.
        """
        return steps > _SETTLING_STEPS and _MIN_STALLED_RATIO * before < after <= self.collinear_residual

    def attainable_tolerance(self, residual: float) -> float:
        """Return the tolerance to accept after a stall, with a margin for fluctuations of the residual."""
        return max(self.tolerance, min(2 * residual, self.collinear_residual))

    def is_unbounded(self, objectives: list[float], floors: list[float]) -> bool:
        """Return whether any problem's objective has fallen below every value that a minimum could have."""
        margin = _MIN_SIGNAL_TO_ROUNDING * self.rounding_error
        return any(objective < floor - margin for objective, floor in zip(objectives, floors, strict=True))
