"""The record of a fitted working model."""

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
class Identity:
    """Which of a fit's models this is.

    Attributes:
        name: For printing only.
        stage: Its key in the `penalty` argument.
        arm: The arm that it weights or predicts, or None if the arms share it.
        fold: The cross-fitting fold whose rows it was fitted on, or None for all the rows.
    """

    name: str
    stage: str
    arm: int | None
    fold: int | None


@dataclass(frozen=True, eq=False)
class Model:
    """A fitted working model.

    Attributes:
        family: What turns its predictors into predictions. None for a propensity model.
        outputs: A name for each output.
        coef: `(outputs, 1 + p)`, for standardized regressors.
        path: The solutions on the way to the penalty. It has fold losses if the penalty was cross-validated.
        shrunk: Whether the fit failed until regressors that were meant to be unpenalized got a penalty too.
        loadings: Each regressor's penalty factor in the final solve, or None if the factors were not recorded.
    """

    identity: Identity
    family: Family | None
    outputs: list[str]
    coef: np.ndarray
    scaling: Scaling
    penalty: float
    kkt_residual: float
    path: Path | None
    shrunk: bool = False
    loadings: np.ndarray | None = None

    @property
    def name(self) -> str:
        """For printing."""
        return self.identity.name

    @property
    def support(self) -> np.ndarray:
        """The design's columns that are in use, the constant among them."""
        return np.union1d([0], np.flatnonzero(self.coef.any(0)))

    def as_module(self, like: Tensor) -> LinearModel:
        """A torch module that takes the regressors in their own units, with the device and dtype of `like`."""
        outputs, width = self.coef.shape
        place: dict[str, Any] = {"device": like.device, "dtype": like.dtype}
        if self.family is None:
            module = LinearModel(width - 1, outputs, **place)
        else:
            module = OutcomeModel(width - 1, outputs, family=self.family.name, **place)
        module.coef.data.copy_(torch.from_numpy(self.scaling.original(self.coef)))
        return module

    def shift_intercepts(self, shift: np.ndarray) -> None:
        """Add a constant to each output, in place, also along the path."""
        self.coef[:, 0] += shift
        if self.path is not None:
            self.path.coef[:, :, 0] += torch.from_numpy(shift)
