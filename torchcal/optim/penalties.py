"""Sparsity penalties on coefficients `(..., outputs, 1 + regressors)`. Intercepts are never penalized."""

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.runtime.reductions import padded

# The code of a penalty's norm, as the compiled loops receive it.
NormKind = int | None
# The Lasso's norm. numba drops a branch that tests for None, so a plain Lasso never compiles the loops for groups.
ELEMENTWISE = None
# Implementation detail: the code of the group Lasso's norm.
GROUP = 1
# Implementation detail: the code of the group Lasso's norm under the sum-to-zero constraint.
CENTERED = 2


@dataclass(frozen=True, eq=False)
class Lasso:
    """The Lasso penalty, `lam Σ_j factors_j Σ_k |coef_kj|`, for regressors j and outputs k.

    Attributes:
        lam: The strength of the penalty, λ.
        factors: The penalty factor of each regressor, 1 by default. A factor of zero leaves the regressor unpenalized,
            and a factor of infinity excludes it from the model.

    Raises:
        DataError: If `lam` is negative or not finite.
    """

    lam: float = 0.0
    factors: Tensor | np.ndarray | None = None

    _kind: ClassVar[NormKind] = ELEMENTWISE

    def __post_init__(self) -> None:
        if not 0 <= self.lam < math.inf:
            raise DataError(f"lam={self.lam!r} must be a finite number, 0 or more.")

    def __call__(self, coef: Tensor) -> Tensor:
        """Compute the penalty, in a form that autograd can differentiate wherever a derivative exists.

        Args:
            coef: The coefficients `(..., outputs, 1 + regressors)`, with the intercepts first.

        Returns:
            The value of the penalty, with shape `(...)`.

        Raises:
            DataError: If `factors` does not hold one non-negative number for each regressor.
        """
        norms = self._norms(coef)
        thresholds = torch.from_numpy(self._thresholds(coef.shape[-1])).to(norms)
        return (thresholds.where(norms > 0, 0) * norms).sum(-1)

    def _norms(self, coef: Tensor) -> Tensor:
        """Return the norm of each column's coefficients over the outputs, `(..., width)`."""
        return coef.abs().sum(-2)

    def _norm_kind(self, outputs: int) -> NormKind:
        """Return the code of the norm that the compiled loops should use for this many outputs."""
        return self._kind

    def _column_factors(self, width: int) -> np.ndarray:
        """Return the penalty factor of each column `(width,)`, starting with 0 for the intercept."""
        factors = np.ones(width)
        factors[0] = 0
        if self.factors is not None:
            user_factors = np.asarray(self.factors.detach().cpu() if isinstance(self.factors, Tensor) else self.factors)
            if user_factors.shape != (width - 1,) or not (user_factors >= 0).all():
                raise DataError(f"factors must hold {width - 1} numbers, one for each regressor, none negative.")
            factors[1:] = user_factors
        return factors

    def _thresholds(self, width: int) -> np.ndarray:
        """Return λ times each column's penalty factor. An infinite factor stays infinite when λ is 0."""
        factors = self._column_factors(width)
        return factors * self.lam if self.lam > 0 else np.where(np.isinf(factors), np.inf, 0.0)


@dataclass(frozen=True, eq=False)
class GroupLasso(Lasso):
    """The group Lasso penalty, `lam Σ_j factors_j ‖coef_·j‖₂` (Xu and Tan 2022, equation 27).

    Each regressor enters either all the outputs or none of them.

    Attributes:
        lam: The strength of the penalty, λ.
        factors: The penalty factor of each regressor, 1 by default. A factor of zero leaves the regressor unpenalized,
            and a factor of infinity excludes it from the model.
        centered: Whether to apply the sum-to-zero constraint. The outputs are then treated as differences from one
            additional class, and the norm is taken over the coefficients of all the classes, minus their mean.

    Raises:
        DataError: If `lam` is negative or not finite.
    """

    centered: bool = field(default=False, kw_only=True)

    def _norms(self, coef: Tensor) -> Tensor:
        if self.centered:
            coef = padded(coef, before=1, dim=-2)
            coef = coef - coef.mean(-2, keepdim=True)
        return torch.linalg.vector_norm(coef, dim=-2)

    def _norm_kind(self, outputs: int) -> NormKind:
        if self.centered:
            return CENTERED
        return GROUP if outputs > 1 else ELEMENTWISE
