"""Copies a user's module without duplicating the weights that are not trained, and identifies modules by hash."""

import copy
import hashlib
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import Module, Parameter

from torchcal.nn.calling import FunctionFeatureMap
from torchcal.runtime.sums import accurate_dtype


def copy_module(module: Module, shared: Callable[[Parameter], bool] = lambda weight: False) -> Module:
    """Return a deep copy of a module, in which the parameters that `shared` selects keep the original's memory.

    Moving the copy to another device, or changing its training mode, does not affect the original.
    """
    views = {
        id(weight): Parameter(weight.detach(), requires_grad=False)
        for weight in module.parameters()
        if type(weight) is Parameter and shared(weight)
    }
    return copy.deepcopy(module, views)


def move_module(module: Module, device: torch.device) -> Module:
    """Move a module to a device in place, converting float64 to float32 if the device has no float64."""
    dtype = accurate_dtype(device)
    if dtype != torch.float64:
        module._apply(lambda tensor: tensor.to(dtype) if tensor.dtype == torch.float64 else tensor)
    return module.to(device)


def set_training_modes(module: Module, layers_in_eval_mode: set[str]) -> None:
    """Put a private copy of a module in training mode, except for the named layers.

    cuDNN can't run backwards through a recurrent layer in eval mode. Such a layer stays in training mode and loses its
    dropout, which gives the outputs of eval mode.
    """
    for name, layer in module.train().named_modules():
        if name in layers_in_eval_mode and isinstance(layer, torch.nn.RNNBase):
            layer.dropout = 0.0
        else:
            layer.training = name not in layers_in_eval_mode


def is_frozen(weight: Parameter) -> bool:
    """Return whether a parameter is excluded from training."""
    return not weight.requires_grad


def eval_mode_layers(module: Module) -> set[str]:
    """Return the names of the layers that stay in eval mode during training.

    A layer stays in eval mode if it belongs to a frozen submodule, or if the user set it to eval mode on purpose.
    """
    names = set[str]()
    for name, layer in module.named_modules():
        weights = list(layer.parameters())
        if (weights and all(map(is_frozen, weights))) or (module.training and not layer.training):
            names |= {sublayer_name for sublayer_name, _ in layer.named_modules(prefix=name)}
    return names


def weight_owner(module: Module) -> Module:
    """Return the module that holds a feature map's weights. For a bound method, that is the method's object."""
    bound_object = getattr(module.function, "__self__", None) if isinstance(module, FunctionFeatureMap) else None
    return bound_object if isinstance(bound_object, Module) else module


def hash_tensors(tensors: list[Tensor]) -> str:
    """Return a SHA-256 hash of some tensors' values, or an empty string if there are no tensors."""
    hasher = hashlib.sha256()
    for tensor in tensors:
        values = tensor.dequantize() if tensor.is_quantized else tensor.detach().to_dense()
        hasher.update(values.cpu().reshape(-1).contiguous().view(torch.uint8).numpy().data)
    return hasher.hexdigest() if tensors else ""
