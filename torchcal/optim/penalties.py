"""Sparsity penalties on coefficients `(..., outputs, 1 + regressors)`. Intercepts are never penalized."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError

# The kinds of norm. numba drops a branch that tests for None, so a plain Lasso never compiles the groups' loops.
Kind = int | None
ELEMENTWISE, GROUP, CENTERED = None, 1, 2


@dataclass(frozen=True, eq=False)
class Lasso:
    """`lam Σ_j factors_j Σ_k |coef_kj|`.

    Attributes:
        lam: The penalty's strength, λ.
        factors: A factor for each regressor, 1 by default. Zero leaves a regressor free, and infinity leaves it out.
    """

    lam: float = 0.0
    factors: Tensor | np.ndarray | None = None

    _kind: ClassVar[Kind] = ELEMENTWISE

    def __post_init__(self) -> None:
        if not 0 <= self.lam < math.inf:
            raise DataError(f"lam={self.lam!r} must be a finite number, 0 or more.")

    def __call__(self, coef: Tensor) -> Tensor:
        """The penalty's value, differentiable wherever it has a derivative."""
        norms = self._norms(coef)
        strengths = torch.from_numpy(self._thresholds(coef.shape[-1])).to(norms)
        return (strengths.where(norms > 0, 0) * norms).sum(-1)

    def _norms(self, coef: Tensor) -> Tensor:
        return coef.abs().sum(-2)

    def _norm_kind(self, outputs: int) -> Kind:
        return self._kind

    def _column_factors(self, width: int) -> np.ndarray:
        factors = np.ones(width)
        factors[0] = 0
        if self.factors is not None:
            given = np.asarray(self.factors.detach().cpu() if isinstance(self.factors, Tensor) else self.factors)
            if given.shape != (width - 1,) or not (given >= 0).all():
                raise DataError(f"factors must hold {width - 1} numbers, one for each regressor, none negative.")
            factors[1:] = given
        return factors

    def _thresholds(self, width: int) -> np.ndarray:
        factors = self._column_factors(width)
        return factors * self.lam if self.lam > 0 else np.where(np.isinf(factors), np.inf, 0.0)


@dataclass(frozen=True, eq=False)
class GroupLasso(Lasso):
    """`lam Σ_j factors_j ‖coef_·j‖₂`: a regressor enters all the outputs or none (Xu and Tan 2022, equation 27).

    Attributes:
        centered: Apply the sum-to-zero constraint. The outputs are taken as differences from one more class, and the
            norm is that of all the classes' coefficients, less their mean.
    """

    centered: bool = field(default=False, kw_only=True)

    def _norms(self, coef: Tensor) -> Tensor:
        if self.centered:
            coef = torch.nn.functional.pad(coef, (0, 0, 1, 0))
            coef = coef - coef.mean(-2, keepdim=True)
        return torch.linalg.vector_norm(coef, dim=-2)

    def _norm_kind(self, outputs: int) -> Kind:
        return CENTERED if self.centered else GROUP if outputs > 1 else ELEMENTWISE
