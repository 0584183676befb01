"""The record of a fitted propensity or outcome model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Scaling
from torchcal.nn import LinearModel, OutcomeModel
from torchcal.nn.families import Family
from torchcal.optim import Path


@dataclass(frozen=True)
class ModelId:
    """Identifies one of a fit's models.

    Attributes:
        name: The model's name, for printing only.
        model_type: The model's key in the `penalty` argument, such as "propensity" or "outcome".
        arm: The arm that the model weights or predicts, or None if the arms share the model.
        fold: The cross-fitting fold whose rows the model was fitted on, or None for all the rows.
    """

    name: str
    model_type: str
    arm: int | None
    fold: int | None


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted penalized model.

    Attributes:
        model_id: Which of a fit's models this is.
        family: The family whose link turns linear predictors into predictions. None for a propensity model.
        outputs: A name for each output.
        coef: The intercept and the coefficients of the standardized regressors, `(outputs, 1 + p)`.
        scaling: The regressors' names, and how they were standardized.
        penalty: The penalty λ. NaN if the response was constant, so that nothing was solved.
        kkt_residual: How far the solution is from optimality. For a quantile regression, the duality gap.
        path: The solutions on the way to the penalty, with fold losses if the penalty was cross-validated.
        used_fallback_penalty: Whether regressors that were meant to be unpenalized had to be penalized to get a fit.
        penalty_factors: Each regressor's penalty factor in the final solve, or None if the factors were not recorded.
        loss_scale: The mean of the row weights that multiply a calibration loss, to which its penalty is proportional.
    """

    model_id: ModelId
    family: Family | None
    outputs: list[str]
    coef: np.ndarray
    scaling: Scaling
    penalty: float
    kkt_residual: float
    path: Path | None
    used_fallback_penalty: bool = False
    penalty_factors: np.ndarray | None = None
    loss_scale: float = 1.0

    @property
    def name(self) -> str:
        """The model's name, for printing."""
        return self.model_id.name

    @property
    def support(self) -> np.ndarray:
        """The positions of the design's columns with a nonzero coefficient, and always the constant."""
        return np.concatenate([[0], 1 + np.flatnonzero(self.coef[:, 1:].any(0))])

    def as_module(self, like: Tensor) -> LinearModel:
        """A torch module that takes the regressors in their original units, with the device and dtype of `like`."""
        outputs, width = self.coef.shape
        tensor_options: dict[str, Any] = {"device": like.device, "dtype": like.dtype}
        if self.family is None:
            module = LinearModel(width - 1, outputs, **tensor_options)
        else:
            module = OutcomeModel(width - 1, outputs, family=self.family.name, **tensor_options)
        module.coef.data.copy_(torch.from_numpy(self.scaling.to_original_units(self.coef)))
        return module

    def shift_intercepts(self, shift: np.ndarray) -> None:
        """Add a constant to each output, in place, also along the path."""
        self.coef[:, 0] += shift
        if self.path is not None:
            self.path.coef[:, :, 0] += torch.from_numpy(shift)
