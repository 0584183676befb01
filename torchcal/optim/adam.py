"""Adam with the group Lasso's proximal step."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchcal.errors import DataError
from torchcal.optim.checkpoints import plain_state


class ProximalAdam(torch.optim.Adam):
    """Minibatch steps on `loss + lam Σ_j factors_j ‖parameter_j‖₂`, which leave exact zeros.

    After Adam's step, the penalty's proximal step is taken in Adam's own metric, so the fixed points are those of the
    penalized objective. Each parameter group can set its own `lam`, `dim` and `factors`:

        ProximalAdam([{"params": [layer.weight], "lam": 0.05}, {"params": [layer.bias]}], lr=0.01)

    Args:
        params: Parameters or parameter groups.
        lr: The learning rate.
        lam: The penalty's strength. Leave the penalty out of the loss that you differentiate.
        dim: The dimension whose slices are the groups. The default makes a group of each input of a `Linear` or a
            convolution. A vector's entries are penalized one by one.
        factors: A factor for each slice, such as 0 for the intercept of a `LinearModel`.
        betas: Adam's decay rates.
        eps: Adam's floor on the gradient's scale.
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
        self.defaults |= getattr(self, "_penalty_defaults", {})
        if not param_group.get("lam", self.defaults["lam"]) >= 0:
            raise DataError("lam must be a number, 0 or more.")
        super().add_param_group(param_group)

    def state_dict(self) -> dict[str, Any]:
        """Adam's state and the settings, as plain values and tensors."""
        return plain_state(super().state_dict())

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take Adam's step, then shrink."""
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
        state = self.state[parameter]
        second_moment = state["exp_avg_sq"] / (1 - group["betas"][1] ** float(state["step"]))
        dim = group["dim"] if parameter.ndim > 1 else 0
        slices = torch.atleast_1d(parameter).movedim(dim, 0)
        metric = torch.atleast_1d((second_moment.sqrt() + group["eps"]) / group["lr"]).movedim(dim, 0)
        metric = metric.reshape(len(slices), -1)
        threshold = metric.new_full((len(slices), 1), group["lam"])
        if group["factors"] is not None:
            threshold *= torch.as_tensor(group["factors"], device=metric.device).view(-1, 1)

        # The solution is size · pull / (size · metric + threshold), where size is its own norm. Newton's method
        # climbs to that size from below, in one step for a group of one.
        pull = metric * slices.reshape(metric.shape)
        excess = pull.norm(dim=1, keepdim=True) - threshold
        size = excess.relu() / metric.amax(1, keepdim=True)
        for _ in range(8 if metric.shape[1] > 1 else 0):
            scale = size * metric + threshold
            squares = (pull / scale).square()
            total = squares.sum(1, keepdim=True)
            size = (size + (total.sqrt() - 1) * total / (squares * metric / scale).sum(1, keepdim=True)).relu()
        shrunk = torch.where(excess > 0, size * pull / (size * metric + threshold), 0)
        slices.copy_(shrunk.view(slices.shape))
