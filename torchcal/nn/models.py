"""Working models: linear predictors with a link."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torchcal.errors import require_choice
from torchcal.nn.families import find_family


class LinearModel(torch.nn.Module):
    """Linear predictors `η = coef[..., 0] + x @ coef[..., 1:].mT`, starting at zero.

    Its one parameter `coef` has shape `(outputs, 1 + regressors)`, the intercepts first. With `batch`, it has a
    leading dimension of that size and holds that many models, such as one for each fold.
    """

    def __init__(
        self,
        regressors: int,
        outputs: int = 1,
        *,
        batch: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        shape = (outputs, 1 + regressors) if batch is None else (batch, outputs, 1 + regressors)
        self.coef = torch.nn.Parameter(torch.zeros(shape, device=device, dtype=dtype))

    @property
    def bias(self) -> Tensor:
        """The intercepts, `(outputs,)`."""
        return self.coef[..., 0]

    @property
    def weight(self) -> Tensor:
        """The slopes, `(outputs, regressors)`."""
        return self.coef[..., 1:]

    def forward(self, x: Tensor) -> Tensor:
        """Map regressors `(n, regressors)` to predictors `(n, outputs)`."""
        return x.to(self.coef.dtype) @ self.weight.mT + self.bias.unsqueeze(-2)


class PropensityModel(LinearModel):
    """The multinomial logistic model (Xu and Tan 2022, equation 5).

    Its outputs are `log(π_k / π_reference)` for the other arms k, in order.
    """

    def __init__(
        self,
        regressors: int,
        n_arms: int = 2,
        *,
        reference: int = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__(regressors, n_arms - 1, device=device, dtype=dtype)
        require_choice("reference", reference, range(n_arms))
        self.reference = reference

    def probabilities(self, x: Tensor) -> Tensor:
        """The probability of each arm, `(n, n_arms)`."""
        before, after = self(x).tensor_split([self.reference], dim=-1)
        return torch.cat([F.pad(before, (0, 1)), after], dim=-1).softmax(-1)


class OutcomeModel(LinearModel):
    """A generalized linear model with its canonical link (Xu and Tan 2022, equation 8)."""

    def __init__(
        self,
        regressors: int,
        outputs: int = 1,
        *,
        family: str = "gaussian",
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__(regressors, outputs, device=device, dtype=dtype)
        self.family = find_family(family).name

    def mean(self, x: Tensor) -> Tensor:
        """The expected outcome, `(n, outputs)`."""
        return find_family(self.family).mean(self(x))
