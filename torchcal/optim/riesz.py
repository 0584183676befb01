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

# A quadratic loss is taken to have no minimum if it falls along a direction with less variance than this.
_LEAST_VARIANCE = 1e-8


class RieszObjective(Objective):
    """`Σ_i s_i [source_i Ψ(η(x_i)) − mass_i η(x_i) − Σ_j mass_ij η(at_ij)] / Σ_i s_i`.

    Args:
        loss: The loss that supplies Ψ: a `PoissonLoss` for exp η, or a `GaussianLoss` for η² / 2.
        target: The mass `(n, outputs)` at the rows of `x` themselves.
        source: Booleans `(n,)` that mark the rows which get weights.
        elsewhere: More masses, each with the design of the points that it lies at. Only their column sums are kept.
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
        self._source, self._elsewhere = source, elsewhere
        super().__init__(loss, x, target, **options)
        if math.isinf(loss.reach):
            size = max(self.precision.gradient_size, float(np.abs(self._linear).max()))
            self.precision = self.precision._replace(gradient_size=size)

    def evaluate(self, coef: np.ndarray, columns: np.ndarray, *, everywhere: bool) -> Evaluation:
        """Evaluate the objective at `coef`. For a quadratic loss, also set the `floor` that holds at `coef`.

        If the predictor all but vanishes in the source rows, the objective is linear in the length of `coef`. A value
        below 0 then shows that it falls without end.
        """
        found = super().evaluate(coef, columns, everywhere=everywhere)
        if math.isinf(self.loss.reach):
            squares = 2 * (found.value + (self._linear.take(columns, axis=2) * coef).sum((1, 2)))
            vanishes = squares < _LEAST_VARIANCE * self._mass[:, 0] * np.square(coef).sum((1, 2))
            self.floor = np.where(vanishes, 0.0, -np.inf)
        return found

    def _row_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        curved, linear = (values.to(self._design.accurate) for values in (self._source.unsqueeze(1), self._target))
        if self._weight is not None:
            curved, linear = curved * self._weight, linear * self._weight
        return curved, linear, torch.zeros_like(curved)

    def _linear_sums(self, design: Design, linear: Tensor, rows: slice) -> Tensor:
        total = super()._linear_sums(design, linear, rows)
        for mass, points in self._elsewhere:
            weighted = mass if self._weight is None else mass * self._weight
            total += super()._linear_sums(points, weighted, slice(0, points.n_rows))
        return total
