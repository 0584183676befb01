"""Losses that are functions of linear predictors.

Predictors η have shape `(..., n, m)` for n rows and m outputs, or `(n,)` for one output. Arms are integers from 0.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torchcal.errors import DataError, require_choice
from torchcal.nn.targets import arm_label_problem, can_read_values, label_range_problem

# Implementation detail: solvers see exp(min(η, 60)). A row with so large a predictor makes the line search reject the
# step anyway, and the cap keeps infinities out of the rows that have zero weight in a fold.
MAX_EXPONENT = 60.0


def as_columns(values: Tensor) -> Tensor:
    """View a vector as a matrix of one column, and leave other shapes alone."""
    return values.unsqueeze(-1) if values.ndim == 1 else values


def _indicators(arm: Tensor, arms: list[int], dtype: torch.dtype) -> Tensor:
    """Return a matrix `(n, len(arms))` that is 1 where a row belongs to the column's arm, and otherwise 0."""
    return (as_columns(arm) == torch.tensor(arms, device=arm.device)).to(dtype)


def _capped_exp(predictor: Tensor) -> Tensor:
    """Return the exponential of the predictor, with the exponent capped at `MAX_EXPONENT`."""
    return predictor.clamp(max=MAX_EXPONENT).exp_()


class Loss(torch.nn.Module):
    """The base class of the losses. A loss sums its terms over the outputs, and then reduces over the rows.

    A subclass implements `terms`.

    Args:
        reduction: `"mean"` or `"sum"` over the rows, or `"none"` to keep the loss of each row. As in the papers,
            `"mean"` divides by the number of rows, not by the sum of the weights.

    Raises:
        DataError: If `reduction` is not one of its choices.
    """

    def __init__(self, *, reduction: str = "mean") -> None:
        super().__init__()
        require_choice("reduction", reduction, ("mean", "sum", "none"))
        self.reduction = reduction

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        """Compute the unweighted loss of each row and output.

        Args:
            predictor: The linear predictors η, `(..., n, m)`.
            target: The arms or the outcomes, `(n, 1)` or `(n, m)`.

        Returns:
            The terms `(..., n, m)`, or `(..., n, 1)` for a loss that has one term per row.
        """
        raise NotImplementedError

    def _target_problem(self, target: Tensor) -> str:
        """Return a message if this loss can't take the targets `(n, 1)` or `(n, m)`, and otherwise an empty string."""
        return ""

    def _require_valid(self, target: Tensor, weight: Tensor | None = None) -> None:
        """Raise `DataError` if a row with weight has a target that this loss can't take."""
        if can_read_values(target) and (problem := target_problem(self, target, weight)):
            raise DataError(problem)

    def forward(self, predictor: Tensor, target: Tensor, weight: Tensor | None = None) -> Tensor:
        """Compute the weighted loss.

        Args:
            predictor: The linear predictors η, `(..., n, m)`, or `(n,)` for one output.
            target: The arms or the outcomes, `(n,)` or `(n, m)`.
            weight: Optional weights `(n,)` or `(n, m)`, which multiply the terms.

        Returns:
            The loss, with shape `(...)`, or `(..., n)` if `reduction` is `"none"`.

        Raises:
            DataError: If the predictor and the target have different numbers of rows, if a loss of several arms gets a
                predictor with the wrong number of columns, or if a row with weight has a label that is out of range.
                Labels are not checked under `torch.compile` or `torch.vmap`.
        """
        predictor, target = as_columns(predictor), as_columns(target)
        if predictor.shape[-2] != target.shape[-2]:
            raise DataError(
                f"The predictor has {predictor.shape[-2]} rows and the target {target.shape[-2]}. "
                "Pass predictors of shape (n,) or (n, outputs), and one target for each row."
            )
        self._require_valid(target, weight)
        terms = self.terms(predictor, target)
        row_losses = (terms if weight is None else terms * as_columns(weight)).sum(-1)
        if self.reduction == "none":
            return row_losses
        return row_losses.mean(-1) if self.reduction == "mean" else row_losses.sum(-1)


def target_problem(loss: Loss, target: Tensor, weight: Tensor | None) -> str:
    """Return a message if a loss can't take the targets of the rows with weight, and otherwise an empty string."""
    problem = loss._target_problem(target)
    if problem and weight is not None and can_read_values(weight):
        return loss._target_problem(target * (as_columns(weight) != 0).any(-1, keepdim=True))
    return problem


class SmoothLoss(Loss):
    """A loss `a Ψ(η) − b η + constant` with a smooth convex cumulant Ψ, which `FisherScoring` can minimize.

    The factors `a` and `b` depend on the row's target. A subclass implements `terms`, `cumulant` and `curvature`. The
    other methods have defaults.

    Args:
        reduction: `"mean"` or `"sum"` over the rows, or `"none"` to keep the loss of each row.
    """

    # Implementation detail: limits the length of the solver's steps. A subclass may set its own value.
    reach = 1.0
    """How far η can move before the curvature changes much. The distance is infinite if Ψ is quadratic."""
    coupled = False
    """Whether Ψ couples the outputs. If so, `curvature` returns an `(m, m)` matrix for each row."""

    def split(self, target: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Compute the factors `a` and `b` of each row. By default `a` is 1 and `b` is the target.

        Args:
            target: The arms or the outcomes, `(n, 1)` or `(n, m)`.
            dtype: The dtype of the results.

        Returns:
            The factor `a` of the cumulant, `(n, 1)` or `(n, m)`, and the factor `b` of the linear term, `(n, m)`.
        """
        response = target.to(dtype)
        return torch.ones_like(response[:, :1]), response

    def cumulant(self, predictor: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the cumulant Ψ and its first derivative.

        Args:
            predictor: The linear predictors η, `(..., n, m)`.
            target: The arms or the outcomes, `(n, 1)` or `(n, m)`.

        Returns:
            Ψ and its derivative, each `(..., n, m)`. If Ψ couples the outputs, its value has shape `(..., n, 1)`.
        """
        raise NotImplementedError

    def curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        """Compute the second derivative of the cumulant Ψ.

        Args:
            predictor: The linear predictors η, `(..., n, m)`.
            target: The arms or the outcomes, `(n, 1)` or `(n, m)`.

        Returns:
            The second derivatives `(..., n, m)`, or `(..., n, m, m)` if the loss is `coupled`.
        """
        raise NotImplementedError

    def expected_curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        """Compute the expectation of `a Ψ''` under the model. By default it equals `curvature`.

        Args:
            predictor: The linear predictors η, `(..., n, m)`.
            target: The arms or the outcomes, `(n, 1)` or `(n, m)`.

        Returns:
            The expectations `(..., n, m)`, or `(..., n, m, m)` if the loss is `coupled`.
        """
        return self.curvature(predictor, target)

    def link(self, mean: Tensor) -> Tensor:
        """Compute the predictor at which Ψ' equals `mean`. The solver uses it only as a starting value.

        Args:
            mean: The values of Ψ', `(..., m)`.

        Returns:
            The predictors `(..., m)`. The default implementation returns zeros.
        """
        return torch.zeros_like(mean)

    def floor(self, mass: Tensor, lightest: float) -> Tensor:
        """Compute a lower bound on `Σ a Ψ − b η` that holds for any penalized problem that has a minimum.

        The solver reports a problem as unbounded once its objective falls below this bound.

        Args:
            mass: The sum of `b` over the rows, `(..., m)`.
            lightest: The smallest positive `a`. Both arguments include the row weights, with the sample weights scaled
                to sum to 1.

        Returns:
            The bound, with shape `(...)`. The default implementation returns minus infinity.
        """
        return torch.full_like(mass[..., 0], -math.inf)


class GaussianLoss(SmoothLoss):
    """The loss `(y − η)² / 2` of weighted least squares (Xu and Tan 2022, equation 23).

    Args:
        reduction: `"mean"` or `"sum"` over the rows, or `"none"` to keep the loss of each row.
    """

    # Implementation detail: Ψ is quadratic, so the curvature is the same however far η moves.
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
    """The loss `log(1 + exp η) − y η` of weighted logistic regression (Xu and Tan 2022, equation 25).

    Args:
        reduction: `"mean"` or `"sum"` over the rows, or `"none"` to keep the loss of each row.
    """

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        return F.softplus(predictor, threshold=40) - target * predictor

    def _target_problem(self, target: Tensor) -> str:
        return label_range_problem(target, 1, "this loss needs 0 for no and 1 for yes")

    def cumulant(self, predictor: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        return F.softplus(predictor, threshold=40), predictor.sigmoid()

    def curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        tail = predictor.abs().neg_().sigmoid_()
        return tail * (1 - tail)

    def link(self, mean: Tensor) -> Tensor:
        return mean.logit(eps=1e-15)

    def floor(self, mass: Tensor, lightest: float) -> Tensor:
        # The dual objective is an entropy, which is never negative. Only targets outside [0, 1] can go below 0.
        return torch.zeros_like(mass[..., 0])


class _ExponentialLoss(SmoothLoss):
    """The base class of the losses whose cumulant is `Ψ(η) = exp η`."""

    def cumulant(self, predictor: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        value = _capped_exp(predictor)
        return value, value

    def curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        return _capped_exp(predictor)

    def link(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=1e-300).log()

    def floor(self, mass: Tensor, lightest: float) -> Tensor:
        # The dual objective Σ a (u − u log u), with Σ a u = mass, is smallest with all the mass on the row of least
        # `a`.
        return (mass - torch.xlogy(mass, mass / lightest)).sum(-1)


class PoissonLoss(_ExponentialLoss):
    """The loss `exp η − y η` of weighted log-linear regression.

    Args:
        reduction: `"mean"` or `"sum"` over the rows, or `"none"` to keep the loss of each row.
    """

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        return predictor.exp() - target * predictor

    def _target_problem(self, target: Tensor) -> str:
        return label_range_problem(target, math.inf, "a count can't be negative")


class CalibrationLoss(_ExponentialLoss):
    """The calibration loss `Σ_k R_t exp(η_k) − R_k η_k` of a propensity model (Xu and Tan 2022, equation 22).

    `R_k` indicates the rows of arm k, `π_k` is that arm's propensity score, and `η_k = log(π_k / π_t)`. At the minimum,
    arm t weighted by `exp(η_k)` has the same regressor sums as arm k.

    The predictor has a column for each arm other than t, in order (the one-to-zero constraint). Under autograd it may
    instead hold the logits of all the arms, and a group Lasso on those logits gives the sum-to-zero constraint.

    The loss has no lower bound: a model that can tell the other arms' rows from arm t's lowers it forever by raising
    their predictors. A neural network can, so train one with `max_weight`, and read its weights from `weights`.

    Args:
        arm: The arm t to be weighted.
        n_arms: The number of arms.
        among: An arm k, to keep only that arm's term. The predictor then has one column.
        max_weight: A bound on the weights. The loss then rises again as a predictor passes the bound, so it has a
            minimum. Weights below the bound are unaffected, and capped ones leave some imbalance. Without `among`, each
            other arm gets an equal share of the bound. The exact solvers don't take this option.
        reduction: `"mean"` or `"sum"` over the rows, or `"none"` to keep the loss of each row.

    Raises:
        DataError: If `arm` and `among` are not different arms between 0 and `n_arms − 1`, or if `max_weight` is not
            greater than the number of arms.
    """

    # For a loss that an earlier release pickled.
    max_weight: float | None = None

    def __init__(
        self,
        arm: int,
        n_arms: int = 2,
        *,
        among: int | None = None,
        max_weight: float | None = None,
        reduction: str = "mean",
    ) -> None:
        super().__init__(reduction=reduction)
        self.max_weight = _checked_max_weight(max_weight, n_arms)
        self._own_weight = 1 if among is None else 0  # In the whole population, a row also represents itself.
        self.arm = arm
        self.n_arms = n_arms
        self.others = [k for k in range(n_arms) if k != arm and among in (None, k)]
        if not 0 <= arm < n_arms or not self.others:
            raise DataError(f"arm={arm} and among={among} must be different arms, counted from 0 to {n_arms - 1}.")

    def _log_ratios(self, predictor: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return each η, capped at the bound that `max_weight` sets, and its excess over that bound if there is one."""
        if predictor.shape[-1] == self.n_arms:
            predictor = predictor[..., self.others] - predictor[..., self.arm, None]
        _require_outputs(predictor, len(self.others))
        if self.max_weight is None:
            return predictor, None
        capped = predictor.clamp(max=math.log((self.max_weight - self._own_weight) / len(self.others)))
        return capped, predictor - capped

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        log_ratios, excess = self._log_ratios(predictor)
        in_arm, in_other_arm = self.split(target, predictor.dtype)
        ratios = in_arm * (in_arm * log_ratios).exp()
        terms = ratios - in_other_arm * log_ratios
        return terms if excess is None else terms + (ratios + in_other_arm) * excess

    def weights(self, predictor: Tensor, target: Tensor) -> Tensor:
        """Compute the inverse probability weights that the predictors imply, capped at any `max_weight`.

        Args:
            predictor: The linear predictors η, `(..., n, m)`, or `(n,)` for one output.
            target: The arms, `(n,)`.

        Returns:
            The weights `(..., n)` with which the rows of `arm` represent everyone, or the arm `among`. The rows of the
            other arms have weight 0.

        Raises:
            DataError: If a label is out of range, or the predictor has the wrong number of columns.
        """
        self._require_valid(as_columns(target))
        weights = self._own_weight + self._log_ratios(as_columns(predictor))[0].exp().sum(-1)
        return weights.where(as_columns(target)[..., 0] == self.arm, 0)

    def _target_problem(self, target: Tensor) -> str:
        return _one_label_problem(target, self.n_arms)

    def split(self, target: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        return (target == self.arm).to(dtype), _indicators(target, self.others, dtype)

    def expected_curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        return _probabilities(predictor)


class BalancingLoss(SmoothLoss):
    """The sum of the two arms' calibration losses, with `η = logit P(T = 1)` (Tan 2017, equation 38).

    The minimum gives the covariate balancing propensity score of Imai and Ratkovic. Like `CalibrationLoss`, this loss
    has no lower bound, so train a neural network with `max_weight`.

    Args:
        max_weight: A bound on the inverse probability weights, as in `CalibrationLoss`.
        reduction: `"mean"` or `"sum"` over the rows, or `"none"` to keep the loss of each row.

    Raises:
        DataError: If `max_weight` is not greater than 2.
    """

    # For a loss that an earlier release pickled.
    max_weight: float | None = None

    def __init__(self, *, max_weight: float | None = None, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        self.max_weight = _checked_max_weight(max_weight, 2)

    def _log_odds_against(self, predictor: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log odds against each row's own arm, first as they are and then capped by any `max_weight`."""
        signed = predictor * (1 - 2 * target.to(predictor.dtype))
        bound = math.inf if self.max_weight is None else math.log(self.max_weight - 1)
        return signed, signed.clamp(-bound, bound)

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        signed, capped = self._log_odds_against(predictor, target)
        odds, excess = capped.exp(), signed - capped
        return odds + capped + (odds + 1) * excess.relu() + (-excess).relu()

    def weights(self, predictor: Tensor, target: Tensor) -> Tensor:
        """Compute the inverse probability weights that the predictors imply, capped at any `max_weight`.

        Args:
            predictor: The linear predictors η, `(..., n, 1)` or `(n,)`.
            target: The arms, `(n,)`.

        Returns:
            The inverse of each row's propensity score for its own arm, `(..., n)`.

        Raises:
            DataError: If a label is not 0 or 1.
        """
        self._require_valid(as_columns(target))
        return 1 + self._log_odds_against(as_columns(predictor), as_columns(target))[1].exp().squeeze(-1)

    def _target_problem(self, target: Tensor) -> str:
        return arm_label_problem(target, 2)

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

    def link(self, mean: Tensor) -> Tensor:
        # The mean of `b` is twice the share of arm 1, less 1, and the best constant predictor is that share's logit.
        return ((1 + mean) / 2).logit(eps=1e-15)


class MultinomialLoss(SmoothLoss):
    """The negative log likelihood `log Σ_k exp η_k − η_T` of the propensity model (Xu and Tan 2022, equation 6).

    T is the row's arm. The predictor holds `log(π_k / π_0)` for the arms after the first, where `π_k` is the propensity
    score of arm k. Under autograd it may instead hold the logits of all the arms.

    Args:
        n_arms: The number of arms.
        reduction: `"mean"` or `"sum"` over the rows, or `"none"` to keep the loss of each row.
    """

    def __init__(self, n_arms: int = 2, *, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        self.n_arms = n_arms
        self.coupled = n_arms > 2

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        if predictor.shape[-1] == self.n_arms:
            predictor = predictor[..., 1:] - predictor[..., :1]
        _require_outputs(predictor, self.n_arms - 1)
        observed_logit = (self.split(target, predictor.dtype)[1] * predictor).sum(-1, keepdim=True)
        all_logits = torch.cat([torch.zeros_like(predictor[..., :1]), predictor], dim=-1)
        return all_logits.logsumexp(-1, keepdim=True) - observed_logit

    def _target_problem(self, target: Tensor) -> str:
        return _one_label_problem(target, self.n_arms)

    def split(self, target: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        indicators = _indicators(target, list(range(1, self.n_arms)), dtype)
        return torch.ones_like(indicators[:, :1]), indicators

    def cumulant(self, predictor: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        odds = _capped_exp(predictor)
        total = odds.sum(-1, keepdim=True).add_(1)
        return total.log(), odds.div_(total)

    def curvature(self, predictor: Tensor, target: Tensor) -> Tensor:
        probabilities = _probabilities(predictor)
        if not self.coupled:
            return probabilities * (1 - probabilities)
        return torch.diag_embed(probabilities) - probabilities.unsqueeze(-1) * probabilities.unsqueeze(-2)

    def link(self, mean: Tensor) -> Tensor:
        return (mean.clamp(min=1e-15) / (1 - mean.sum(-1, keepdim=True)).clamp(min=1e-15)).log()


class CheckLoss(Loss):
    """The check loss of weighted quantile regression (Tan 2022, equation 31).

    The loss is `ρ_τ(y, η) = τ (y − η)₊ + (1 − τ) (η − y)₊`. The check loss is not smooth, so minimize it with
    `QuantileProblem`.

    Args:
        quantile: The quantile τ.
        reduction: `"mean"` or `"sum"` over the rows, or `"none"` to keep the loss of each row.

    Raises:
        DataError: If `quantile` is not strictly between 0 and 1.
    """

    def __init__(self, quantile: float, *, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        if not 0 < quantile < 1:
            raise DataError(f"quantile={quantile!r} must lie strictly between 0 and 1.")
        self.quantile = quantile

    def terms(self, predictor: Tensor, target: Tensor) -> Tensor:
        residual = target - predictor
        return self.quantile * residual + F.relu(-residual)


class SmoothedCheckLoss(SmoothLoss):
    """The check loss convolved with a logistic density of scale `bandwidth`, used to rank penalties quickly."""

    def __init__(self, quantile: float, bandwidth: float, *, reduction: str = "mean") -> None:
        super().__init__(reduction=reduction)
        self.quantile = quantile
        self.bandwidth = bandwidth
        self.reach = 3 * bandwidth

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
    """Return the probabilities of the non-reference arms, from their log ratios to the reference arm."""
    odds = _capped_exp(log_ratios)
    return odds.div_(odds.sum(-1, keepdim=True).add_(1))


def _one_label_problem(target: Tensor, n_arms: int) -> str:
    """Return a message unless each row has one label, which is the number of an arm."""
    if target.shape[-1] > 1:
        return f"The target has {target.shape[-1]} columns. Give each row's arm as a number, as with target.argmax(1)."
    return arm_label_problem(target, n_arms)


def _checked_max_weight(max_weight: float | None, n_arms: int) -> float | None:
    """Return `max_weight`, and raise `DataError` if it leaves no room above the weights of equally likely arms."""
    if max_weight is not None and not max_weight > n_arms:
        raise DataError(f"max_weight={max_weight!r} must be greater than the number of arms, {n_arms}.")
    return max_weight


def _require_outputs(predictor: Tensor, outputs: int) -> None:
    """Raise `DataError` unless the predictor has `outputs` columns."""
    if predictor.shape[-1] != outputs:
        raise DataError(
            f"The predictor has {predictor.shape[-1]} columns, and this loss needs {outputs}. Check its n_arms."
        )
