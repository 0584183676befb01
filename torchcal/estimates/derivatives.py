"""The derivatives of a user's function of some estimates, for the delta method."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.runtime.signals import suppress_errors

# Implementation detail: to find which of a function's results are nonlinear, its derivatives are computed again with
# each estimate made smaller by up to this share. An estimate of 0 is raised by up to this much.
_RELATIVE_STEP = 1e-4


def value_and_jacobian(fn: Callable[[Tensor], Tensor], estimate: Tensor) -> tuple[Tensor, Tensor]:
    """Return a function's results `(q,)` at the estimates `(k,)`, and their derivatives `(q, k)`."""
    with torch.inference_mode(False), torch.enable_grad():
        point = estimate.clone().requires_grad_()
        value = fn(point)
        if isinstance(value, list | tuple) and all(isinstance(item, Tensor) for item in value):
            value = torch.stack(list(value))
        if not isinstance(value, Tensor) or not value.requires_grad:
            raise DataError("fn must return a tensor made from its argument by torch operations, such as torch.stack.")
        value = value.reshape(-1)
        jacobian = torch.stack([torch.autograd.grad(entry, point, retain_graph=True)[0] for entry in value])
    return value.detach(), jacobian


def changing_rows(jacobian: Tensor, fn: Callable[[Tensor], Tensor], estimate: Tensor) -> Tensor:
    """Return whether each row of a function's `jacobian` changes near the estimates, which makes it nonlinear."""
    steps = _RELATIVE_STEP / (1 + torch.arange(len(estimate), device=estimate.device, dtype=estimate.dtype)).sqrt()
    nearby = estimate - steps * estimate.where(estimate != 0, -1)
    with suppress_errors(Exception):  # A function that fails so near the estimates is not linear.
        return (value_and_jacobian(fn, nearby)[1].view_as(jacobian) != jacobian).any(1)
    return torch.ones_like(jacobian[:, 0], dtype=torch.bool)
