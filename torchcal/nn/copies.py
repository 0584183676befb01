"""Copies of a user's module that share the weights which no one trains."""

import copy
import hashlib
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from torchcal.nn.calling import Function


def copy_module(module: Module, shared: Callable[[Parameter], bool] = lambda weight: False) -> Module:
    """A deep copy, but for the values of the `shared` parameters. Moving it or changing its mode affects no other."""
    views = {
        id(weight): Parameter(weight.detach(), requires_grad=False)
        for weight in module.parameters()
        if type(weight) is Parameter and shared(weight)
    }
    return copy.deepcopy(module, views)


def is_frozen(weight: Parameter) -> bool:
    """Whether training leaves a parameter alone."""
    return not weight.requires_grad


def resting_layers(module: Module) -> set[str]:
    """The layers that stay in eval mode during training: those of a frozen part, or that were set to it on purpose."""
    names = set[str]()
    for name, layer in module.named_modules():
        weights = list(layer.parameters())
        if (weights and all(map(is_frozen, weights))) or (module.training and not layer.training):
            names |= {inner for inner, _ in layer.named_modules(prefix=name)}
    return names


def owner(module: Module) -> Module:
    """The module that holds a map's weights, which for a method is its object."""
    found = getattr(module.function, "__self__", None) if isinstance(module, Function) else None
    return found if isinstance(found, Module) else module


def digest(tensors: list[Tensor]) -> str:
    """A hash of some tensors' values, or nothing if there are none."""
    hashed = hashlib.sha256()
    for tensor in tensors:
        values = tensor.dequantize() if tensor.is_quantized else tensor.detach().to_dense()
        hashed.update(values.cpu().reshape(-1).contiguous().view(torch.uint8).numpy().data)
    return hashed.hexdigest() if tensors else ""
