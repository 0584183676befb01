"""Working models: linear predictors with a link function."""

import torch
from torch import Tensor

from torchcal.errors import require_choice
from torchcal.nn.families import find_family


class LinearModel(torch.nn.Module):
    """A model with the linear predictors `η = coef[..., 0] + x @ coef[..., 1:].mT`. The coefficients start at zero.

    Args:
        regressors: The number of regressors, not counting the intercept.
        outputs: The number of linear predictors for each row.
        batch: A number of models to hold at once, such as one for each fold. By default there is one model.
        device: The device of the coefficients.
        dtype: The dtype of the coefficients.

    Attributes:
        coef: The only parameter, `(outputs, 1 + regressors)`, with the intercepts first. With `batch`, it has a leading
            dimension of that size.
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
        """Compute the linear predictors.

        Args:
            x: The regressors `(n, regressors)`, without a constant.

        Returns:
            The predictors `(n, outputs)`, or `(batch, n, outputs)` for a batch of models.
        """
        return x.to(self.coef.dtype) @ self.weight.mT + self.bias.unsqueeze(-2)


class PropensityModel(LinearModel):
    """The multinomial logistic model of the propensity scores π (Xu and Tan 2022, equation 5).

    The outputs are `log(π_k / π_reference)` for the other arms k, in order.

    Args:
        regressors: The number of regressors, not counting the intercept.
        n_arms: The number of arms.
        reference: The reference arm, numbered from 0.
        device: The device of the coefficients.
        dtype: The dtype of the coefficients.

    Raises:
        DataError: If `reference` is not one of the arms.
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
        """Compute the propensity score of every arm.

        Args:
            x: The regressors `(n, regressors)`, without a constant.

        Returns:
            The probabilities `(n, n_arms)`, which sum to 1 in each row.
        """
        predictor = self(x)
        before, after = predictor.tensor_split([self.reference], dim=-1)
        return torch.cat([before, torch.zeros_like(predictor[..., :1]), after], dim=-1).softmax(-1)


class OutcomeModel(LinearModel):
    """A generalized linear model of the outcome, with its canonical link (Xu and Tan 2022, equation 8).

    Args:
        regressors: The number of regressors, not counting the intercept.
        outputs: The number of linear predictors for each row.
        family: `"gaussian"`, `"binomial"` or `"poisson"`.
        device: The device of the coefficients.
        dtype: The dtype of the coefficients.

    Raises:
        DataError: If `family` is not one of its choices.
    """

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
        """Compute the expected outcome, by applying the inverse link to the linear predictors.

        Args:
            x: The regressors `(n, regressors)`, without a constant.

        Returns:
            The expected outcomes `(n, outputs)`.
        """
        return find_family(self.family).mean(self(x))
