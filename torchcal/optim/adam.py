"""Adam with the group Lasso's proximal step."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import Parameter
from torch.optim.optimizer import ParamsT

from torchcal.errors import DataError
from torchcal.optim.checkpoints import serializable_state


class ProximalAdam(torch.optim.Adam):
    """Adam with a group Lasso penalty, which sets whole groups of weights to exactly zero.

    The optimizer takes minibatch steps on `loss + lam Σ_j factors_j ‖parameter_j‖₂`. After Adam's step, it takes the
    penalty's proximal step in Adam's own metric, so the fixed points are those of the penalized objective. Each
    parameter group can set its own `lam`, `dim` and `factors`:

        ProximalAdam([{"params": [layer.weight], "lam": 0.05}, {"params": [layer.bias]}], lr=0.01)

    Args:
        params: Parameters or parameter groups.
        lr: The learning rate.
        lam: The strength of the penalty. Leave the penalty out of the loss that you differentiate.
        dim: The dimension whose slices are the groups. The default makes one group for each input of a `Linear` layer
            or a convolution. The entries of a vector are penalized one by one.
        factors: The penalty factor of each slice, such as 0 for the intercept of a `LinearModel`.
        betas: Adam's decay rates for its averages of the gradient and of the squared gradient.
        eps: The small number that Adam adds to the gradient's scale, to avoid division by zero.

    Raises:
        DataError: If `lam` is negative or NaN.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        *,
        lam: float = 0.0,
        dim: int = 1,
        factors: Tensor | None = None,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
    ) -> None:
        self._penalty_defaults = {"lam": lam, "dim": dim, "factors": factors}
        super().__init__(params, lr=lr, betas=betas, eps=eps)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters to the optimizer.

        Args:
            param_group: A dict with the tensors under `"params"`, and any settings that override the defaults, such as
                `lam`, `dim` and `factors`.

        Raises:
            DataError: If the group's `lam` is negative or NaN, or a tensor is only a part of a parameter.
        """
        self.defaults |= getattr(self, "_penalty_defaults", {})
        if not param_group.get("lam", self.defaults["lam"]) >= 0:
            raise DataError("lam must be a number, 0 or more.")
        params = param_group["params"]
        if isinstance(params, Iterator):
            params = param_group["params"] = list(params)
        tensors = [params] if isinstance(params, Tensor) else params
        if any(
            isinstance(tensor, Tensor) and isinstance(tensor._base, Parameter) and not tensor.is_leaf
            for tensor in tensors
        ):
            raise DataError(
                "A tensor to optimize is a part of a parameter, as the weight and the bias of a torchcal.nn model are "
                "parts of its coef. Pass the whole parameter, and leave the intercept unpenalized with factors=, as in "
                "ProximalAdam(model.parameters(), lam=0.1, factors=torch.arange(model.coef.shape[1]) > 0)."
            )
        super().add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """Return Adam's state and the settings, for a checkpoint.

        Returns:
            A dict of plain values and tensors, which `torch.load` accepts with its default options.
        """
        return serializable_state(super().state_dict())

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take Adam's step, and then the penalty's proximal step.

        Args:
            closure: An optional function that evaluates the model again and returns the loss.

        Returns:
            The loss that `closure` returned, or None without a closure.
        """
        # torch wraps each optimizer class's step to run the hooks, which must not run twice.
        adam = torch.optim.Adam.step
        loss = (adam.__wrapped__ if getattr(adam, "hooked", False) else adam)(self, closure)  # type: ignore[attr-defined]
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"] if group["lam"] and group["lr"] else []:
                    if parameter.grad is not None:
                        self._shrink(parameter, group)
        return loss

    def _shrink(self, parameter: Tensor, group: dict[str, Any]) -> None:
        """Apply the penalty's proximal step to one parameter in place, in Adam's diagonal metric."""
        state = self.state[parameter]
        second_moment = state["exp_avg_sq"] / (1 - group["betas"][1] ** float(state["step"]))
        dim = group["dim"] if parameter.ndim > 1 else 0
        slices = torch.atleast_1d(parameter).movedim(dim, 0)
        metric = torch.atleast_1d((second_moment.sqrt() + group["eps"]) / group["lr"]).movedim(dim, 0)
        metric = metric.reshape(len(slices), -1)
        threshold = metric.new_full((len(slices), 1), group["lam"])
        if group["factors"] is not None:
            threshold *= torch.as_tensor(group["factors"], device=metric.device).view(-1, 1)

        # The solution is norm · scaled / (norm · metric + threshold), where norm is the solution's own norm. Newton's
        # method approaches that norm from below, and needs only one step for a group of one entry.
        scaled = metric * slices.reshape(metric.shape)
        excess = scaled.norm(dim=1, keepdim=True) - threshold
        norm = excess.relu() / metric.amax(1, keepdim=True)
        for _ in range(8 if metric.shape[1] > 1 else 0):
            denominator = norm * metric + threshold
            squares = (scaled / denominator).square()
            total = squares.sum(1, keepdim=True)
            norm = (norm + (total.sqrt() - 1) * total / (squares * metric / denominator).sum(1, keepdim=True)).relu()
        shrunk = torch.where(excess > 0, norm * scaled / (norm * metric + threshold), 0)
        slices.copy_(shrunk.view(slices.shape))
