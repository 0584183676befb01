"""Finds targets that a loss can't take, such as arms that are numbered from 1."""

import torch
from torch import Tensor


def can_read_values(values: Tensor) -> bool:
    """Return whether Python may branch on a tensor's values, which tracing, `vmap` and CUDA graphs forbid."""
    return not (
        torch.compiler.is_compiling()
        or torch._C._functorch.is_functorch_wrapped_tensor(values)
        or torch._C._len_torch_dispatch_stack()
        or values.is_meta
        or (values.is_cuda and torch.cuda.is_current_stream_capturing())
    )


def arm_label_problem(target: Tensor, n_arms: int) -> str:
    """Return a message if some target is not the number of an arm, and otherwise an empty string."""
    invalid = (target.unsqueeze(-1) != torch.arange(n_arms, device=target.device)).all(-1)
    if not invalid.any():
        return ""
    label = target[invalid][0].item()
    remedy = "Renumber them, as with target.unique(return_inverse=True)[1], and check the number of arms."
    if label % 1:
        remedy = "Give the arm that each row was in, and not a probability."
    return f"The target has the label {label:g}, but the arms must be numbered from 0 to {n_arms - 1}. {remedy}"


def label_range_problem(target: Tensor, upper_limit: float, requirement: str) -> str:
    """Return a message if whole-number targets go below 0 or above a limit, and otherwise an empty string.

    Other targets pass, because doubly robust pseudo-outcomes can lie outside the outcome's range.
    """
    invalid = (target < 0) | (target > upper_limit)
    if not (invalid.any() & (target == target.long()).all()):
        return ""
    return f"The target has the value {target[invalid][0].item():g}, but {requirement}. Recode it."
