"""The calibration loss of a linear functional, whose minimum gives the functional's Riesz representer."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.nn.losses import SmoothLoss
from torchcal.optim.objective import Objective
from torchcal.optim.problem import Evaluation

# Decides an error: a quadratic calibration loss is reported to have no minimum if it decreases along a combination of
# regressors whose variance, in the rows that get weights, is below this value.
_MIN_VARIANCE = 1e-8


class RieszObjective(Objective):
    """The objective `Σ_i s_i [source_i Ψ(η(x_i)) − mass_i η(x_i) − Σ_j mass_ij η(at_ij)] / Σ_i s_i`.

    The source is the set of rows that get weights. The masses say how much each point counts in the functional, and a
    point may be a row of `x` or another point `at_ij`. The s are the sample weights.

    Args:
        loss: The loss that supplies Ψ: a `PoissonLoss` for exp η, or a `GaussianLoss` for η² / 2.
        x: The design.
        target: The mass `(n, outputs)` at the rows of `x` themselves.
        source: Booleans `(n,)` that mark the rows that get weights.
        elsewhere: Further masses, each paired with the design of its points. Only their column sums enter the
            objective.
        **options: The keyword arguments of `Objective`.
    """

    def __init__(
        self,
        loss: SmoothLoss,
        x: Design,
        target: Tensor,
        *,
        source: Tensor,
        elsewhere: Sequence[tuple[Tensor, Design]] = (),
        **options: Any,
    ) -> None:
        self._source = source
        self._other_masses = elsewhere
        super().__init__(loss, x, target, **options)
        if math.isinf(loss.reach):
            gradient_size = max(self.precision.gradient_size, float(np.abs(self._linear_coefficients).max()))
            self.precision = self.precision._replace(gradient_size=gradient_size)

    def _finish_evaluation(
        self,
        coef: np.ndarray,
        columns: np.ndarray,
        training_sum: np.ndarray,
        full_sample_sum: np.ndarray,
        gradient: np.ndarray,
    ) -> Evaluation:
        """Finish an evaluation at `coef`. For a quadratic loss, also set the lower bound `floor` that holds there.

        If the predictor is nearly zero in the source rows, the objective is linear in the length of `coef`. A value
        below 0 then shows that the objective is unbounded below.
        """
        if math.isinf(self.loss.reach):
            mean_square = 2 * training_sum
            vanishes = mean_square < _MIN_VARIANCE * self._cumulant_weight_sums[:, 0] * np.square(coef).sum((1, 2))
            self.floor = np.where(vanishes, 0.0, -np.inf)
        return super()._finish_evaluation(coef, columns, training_sum, full_sample_sum, gradient)

    def _row_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        cumulant_weight, linear_weight = (
            values.to(self._design.sum_dtype) for values in (self._source.unsqueeze(1), self._target)
        )
        if self._weight is not None:
            cumulant_weight, linear_weight = cumulant_weight * self._weight, linear_weight * self._weight
        return cumulant_weight, linear_weight, torch.zeros_like(cumulant_weight)

    def _linear_sums(self, design: Design, linear_weight: Tensor, rows: slice) -> Tensor:
        total = super()._linear_sums(design, linear_weight, rows)
        for mass, points in self._other_masses:
            weighted = mass if self._weight is None else mass * self._weight
            total += super()._linear_sums(points, weighted, slice(0, points.n_rows))
        return total
