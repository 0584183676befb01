"""Losses of linear predictors.

Predictors have shape `(..., n, m)` for n rows and m outputs, or `(n,)` for one output. Arms are integers from 0.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torchcal.errors import DataError, require_choice

# Solvers see exp(min(η, 60)). A row that far out makes the line search refuse the step anyway, and the cap keeps
# infinities out of the rows that have zero weight in a fold.
LARGEST_EXPONENT = 60.0


def as_columns(values: Tensor) -> Tensor:
    """View a vector as a matrix of one column, and leave other shapes alone."""
    return values.unsqueeze(-1) if values.ndim == 1 else values


def _indicators(arm: Tensor, arms: list[int], dtype: torch.dtype) -> Tensor:
    return (as_columns(arm) == torch.tensor(arms, device=arm.device)).to(dtype)


def _capped_exp(predictor: Tensor) -> Tensor:
    return predictor.clamp(max=LARGEST_EXPONENT).exp_()


class Loss(torch.nn.Module):
    """A loss that sums over outputs, and then reduces over rows by `"mean"`, `"sum"` or `"none"`.

    `"mean"` divides by the number of rows, not by the sum of the weights, as the papers do.
    """

    def __init__(self, *, reduction: str = "mean") -> None:
        super().__init__()
        require_choice("reduction", reduction, ("mean", "sum", "none"))
        self.reduction = reduction

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        """The unweighted loss of each row and output. `target` has shape `(n, 1)` or `(n, m)`."""
        raise NotImplementedError

    def forward(self, predictor: Tensor, target: Tensor, weight: Tensor | None = None) -> Tensor:
        """The loss. `target` and `weight` have shape `(n,)` or `(n, m)`."""
        predictor, target = as_columns(predictor), as_columns(target)
        if predictor.shape[-2] != target.shape[-2]:
            raise DataError(
                f"The predictor has {predictor.shape[-2]} rows and the target {target.shape[-2]}. "
                "Pass predictors of shape (n,) or (n, outputs), and one target for each row."
            )
        terms = self.terms(predictor, target)
        rows = (terms if weight is None else terms * as_columns(weight)).sum(-1)
        if self.reduction == "none":
            return rows
        return rows.mean(-1) if self.reduction == "mean" else rows.sum(-1)


class SmoothLoss(Loss):
    """A loss `a Ψ(η) − b η + constant` with a smooth convex cumulant Ψ, which `FisherScoring` can minimize.

    A subclass gives `terms`, `cumulant` and `curvature`. The other methods have defaults.
    """

    reach = 1.0
    """How far η can move before the curvature changes much: infinity if Ψ is quadratic."""
    coupled = False
    """Whether Ψ ties the outputs together. If so, `curvature` returns an `(m, m)` matrix for each row."""

    def split(self, target: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The factors `a` and `b` of each row."""
        response = target.to(dtype)
        return torch.ones_like(response[:, :1]), response

    def cumulant(self, predictor: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Ψ and its derivative."""
        raise NotImplementedError

    def curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        """The second derivative of Ψ."""
        raise NotImplementedError

    def expected_curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        """The expectation of `a Ψ''` under the model."""
        return self.curvature(predictor, target)

    def link(self, mean: Tensor) -> Tensor:
        """The predictor at which Ψ' equals `mean`. It only serves as a starting value."""
        return torch.zeros_like(mean)

    def floor(self, mass: Tensor, lightest: float) -> Tensor:
        """A value of `Σ a Ψ − b η` that a penalized problem with a minimum can't fall below.

        `mass` is Σ b, with shape `(..., m)`, and `lightest` the smallest positive `a`. The result has shape `(...)`.
        """
        return torch.full_like(mass[..., 0], -math.inf)


class GaussianLoss(SmoothLoss):
    """`(y − η)² / 2`: weighted least squares (Xu and Tan 2022, equation 23)."""

    reach = math.inf

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        return (target - predictor).square() / 2

    def cumulant(self, predictor: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return predictor.square().mul_(0.5), predictor

    def curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        return torch.ones_like(predictor)

    def link(self, mean: Tensor) -> Tensor:
        return mean


class BinomialLoss(SmoothLoss):
    """`log(1 + exp η) − y η`: weighted logistic regression (Xu and Tan 2022, equation 25)."""

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        return F.softplus(predictor, threshold=40) - target * predictor

    def cumulant(self, predictor: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return F.softplus(predictor, threshold=40), predictor.sigmoid()

    def curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        tail = predictor.abs().neg_().sigmoid_()
        return tail * (1 - tail)

    def link(self, mean: Tensor) -> Tensor:
        return mean.logit(eps=1e-15)

    def floor(self, mass: Tensor, lightest: float) -> Tensor:
        # The dual objective is an entropy, never negative. Only targets outside [0, 1] can get below it.
        return torch.zeros_like(mass[..., 0])


class _ExponentialLoss(SmoothLoss):
    def cumulant(self, predictor: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        value = _capped_exp(predictor)
        return value, value

    def curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        return _capped_exp(predictor)

    def link(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=1e-300).log()

    def floor(self, mass: Tensor, lightest: float) -> Tensor:
        # The dual objective Σ a (u − u log u), with Σ a u = mass, is smallest with all the mass on the lightest row.
        return (mass - torch.xlogy(mass, mass / lightest)).sum(-1)


class PoissonLoss(_ExponentialLoss):
    """`exp η − y η`: weighted log-linear regression."""

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        return predictor.exp() - target * predictor


class CalibrationLoss(_ExponentialLoss):
    """`Σ_k R_t exp(η_k) − R_k η_k`, with `η_k = log(π_k / π_t)` (Xu and Tan 2022, equation 22).

    At its minimum, arm t weighted by `exp(η_k)` has the regressor sums of arm k. The predictor has a column for each
    other arm, in order (the one-to-zero constraint). Under autograd it may instead hold the logits of all the arms;
    a group Lasso on those gives the sum-to-zero constraint.

    Args:
        arm: The arm t to be weighted.
        n_arms: The number of arms.
        among: An arm k, to keep that arm's term alone. The predictor then has one column.
    """

    def __init__(self, arm: int, n_arms: int = 2, *, among: int | None = None, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        self.arm, self.n_arms = arm, n_arms
        self.others = [k for k in range(n_arms) if k != arm and among in (None, k)]
        if not 0 <= arm < n_arms or not self.others:
            raise DataError(f"arm={arm} and among={among} must be different arms, counted from 0 to {n_arms - 1}.")

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        if predictor.shape[-1] == self.n_arms:
            predictor = predictor[..., self.others] - predictor[..., self.arm, None]
        _require_outputs(predictor, len(self.others))
        own, other = self.split(target, predictor.dtype)
        return own * (own * predictor).exp() - other * predictor

    def split(self, target: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        return (target == self.arm).to(dtype), _indicators(target, self.others, dtype)

    def expected_curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        return _probabilities(predictor)


class BalancingLoss(SmoothLoss):
    """The sum of the two arms' calibration losses, with `η = logit P(T = 1)` (Tan 2017, equation 38).

    Its minimum is the covariate balancing propensity score of Imai and Ratkovic.
    """

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        signed = predictor * (1 - 2 * target.to(predictor.dtype))
        return signed.exp() + signed

    def split(self, target: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        sign = 2 * target.to(dtype) - 1
        return torch.ones_like(sign), sign

    def cumulant(self, predictor: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        sign = 1 - 2 * target.to(predictor.dtype)
        value = _capped_exp(predictor * sign)
        return value, value * sign

    def curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        return self.cumulant(predictor, target)[0]

    def expected_curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        return torch.ones_like(predictor)


class MultinomialLoss(SmoothLoss):
    """`log Σ_k exp η_k − η_T`: the likelihood of the propensity model (Xu and Tan 2022, equation 6).

    The predictor holds `log(π_k / π_0)` for the arms after the first. Under autograd it may hold all the logits.
    """

    def __init__(self, n_arms: int = 2, *, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        self.n_arms = n_arms
        self.coupled = n_arms > 2

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        if predictor.shape[-1] == self.n_arms:
            predictor = predictor[..., 1:] - predictor[..., :1]
        _require_outputs(predictor, self.n_arms - 1)
        chosen = (self.split(target, predictor.dtype)[1] * predictor).sum(-1, keepdim=True)
        return F.pad(predictor, (1, 0)).logsumexp(-1, keepdim=True) - chosen

    def split(self, target: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        chosen = _indicators(target, list(range(1, self.n_arms)), dtype)
        return torch.ones_like(chosen[:, :1]), chosen

    def cumulant(self, predictor: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        odds = _capped_exp(predictor)
        total = odds.sum(-1, keepdim=True).add_(1)
        return total.log(), odds.div_(total)

    def curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        share = _probabilities(predictor)
        if not self.coupled:
            return share * (1 - share)
        return torch.diag_embed(share) - share.unsqueeze(-1) * share.unsqueeze(-2)

    def link(self, mean: Tensor) -> Tensor:
        return (mean.clamp(min=1e-15) / (1 - mean.sum(-1, keepdim=True)).clamp(min=1e-15)).log()


class CheckLoss(Loss):
    """`ρ_τ(y, η) = τ (y − η)₊ + (1 − τ) (η − y)₊`: weighted quantile regression (Tan 2022, equation 31)."""

    def __init__(self, quantile: float, *, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        if not 0 < quantile < 1:
            raise DataError(f"quantile={quantile!r} must lie strictly between 0 and 1.")
        self.quantile = quantile

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        residual = target - predictor
        return self.quantile * residual + F.relu(-residual)


class SmoothedCheckLoss(SmoothLoss):
    """The check loss convolved with a logistic density of scale `bandwidth`. It ranks penalties quickly."""

    def __init__(self, quantile: float, bandwidth: float, *, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        self.quantile, self.bandwidth, self.reach = quantile, bandwidth, 3 * bandwidth

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        return self.quantile * (target - predictor) + F.softplus(predictor - target, 1 / self.bandwidth, 40)

    def split(self, target: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        ones = torch.ones_like(target, dtype=dtype)
        return ones, ones * self.quantile

    def cumulant(self, predictor: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        excess = predictor - target
        return F.softplus(excess, 1 / self.bandwidth, 40), excess.div_(self.bandwidth).sigmoid_()

    def curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        tail = (predictor - target).abs_().div_(-self.bandwidth).sigmoid_()
        return tail * (1 - tail) / self.bandwidth


def _probabilities(log_ratios: Tensor) -> Tensor:
    odds = _capped_exp(log_ratios)
    return odds.div_(odds.sum(-1, keepdim=True).add_(1))


def _require_outputs(predictor: Tensor, outputs: int) -> None:
    if predictor.shape[-1] != outputs:
        raise DataError(
            f"The predictor has {predictor.shape[-1]} columns, and this loss needs {outputs}. Check its n_arms."
        )
