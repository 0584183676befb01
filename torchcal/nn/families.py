"""The families of an outcome. All that the package knows of one is its entry in `FAMILIES`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcal.errors import require_choice
from torchcal.nn.losses import BinomialLoss, GaussianLoss, PoissonLoss, SmoothLoss


@dataclass(frozen=True, eq=False)
class Family:
    """A generalized linear model with its canonical link, for outcomes from `low` to `high`.

    Attributes:
        link: The predictor of a mean. `mean` is its inverse.
        variance: The derivative of `mean`, as a function of the mean.
    """

    name: str
    loss: type[SmoothLoss]
    link: Callable[[Tensor], Tensor]
    mean: Callable[[Tensor], Tensor]
    variance: Callable[[Tensor], Tensor]
    low: float = -math.inf
    high: float = math.inf

    @property
    def linear(self) -> bool:
        """Whether the fit is least squares, so that a shift of the outcome only moves the intercept."""
        return math.isinf(self.loss.reach)

    @property
    def positive(self) -> bool:
        """Whether the mean is a positive amount of any size, on which the loss's curvature depends."""
        return self.low == 0 and math.isinf(self.high)

    def __reduce__(self) -> tuple[Any, ...]:
        return find_family, (self.name,)


GAUSSIAN = Family("gaussian", GaussianLoss, lambda mean: mean, lambda predictor: predictor, torch.ones_like)
BINOMIAL = Family("binomial", BinomialLoss, torch.logit, torch.sigmoid, lambda mean: mean * (1 - mean), 0, 1)
POISSON = Family("poisson", PoissonLoss, torch.log, torch.exp, lambda mean: mean, 0)
FAMILIES = {family.name: family for family in (GAUSSIAN, BINOMIAL, POISSON)}


def find_family(name: str) -> Family:
    """The family that a user or a file names."""
    require_choice("family", name, tuple(FAMILIES))
    return FAMILIES[name]
