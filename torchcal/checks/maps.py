"""Finds a module that goes by its inputs' type, which the cast to its own precision hides from it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import Concern, DataError, TorchcalWarning
from torchcal.nn.batches import arguments, each_tensor
from torchcal.nn.calling import Function, module_input, module_output
from torchcal.nn.copies import copy_module
from torchcal.nn.features import named_steps
from torchcal.runtime.draws import PrivateDraws
from torchcal.runtime.signals import forgiving
from torchcal.study.prepare import Prepared

_ROWS = 4
# Of the largest output. Half precision rounds by less.
_DIFFERENT = 0.01


def cast_concerns(prepared: Prepared) -> list[Concern]:
    """Try the first rows as they are and as they are cast, if they are small integers, as images and sound are."""
    module, feed = prepared.study.recipe.frozen, prepared.inputs
    trained = prepared.network[0].module if prepared.network else None
    if module is None and trained is not None and not feed.is_tabular(trained):
        module = copy_module(trained, lambda _: True).eval()
    if module is None or isinstance(module, Function) or named_steps(module):
        return []
    with forgiving(DataError), PrivateDraws(0):  # Most modules refuse them.
        (batch,) = feed.batches([np.arange(min(_ROWS, len(feed)))])
        small = [x.dtype for x in arguments(batch) if _is_small_integer(x)]
        if small and _differ(module, batch):
            text = (
                f"The module's inputs were cast from {small[0]} to its own precision, and without that it gives "
                "another output. If it scales them by their type, as image transforms do, they were not scaled."
            )
            remedy = "If so, pass it as a function, whose inputs are not cast: lambda x: module(x). If not, cast them."
            return [Concern(TorchcalWarning, text, remedy)]
    return []


def _is_small_integer(x: Any) -> bool:
    return isinstance(x, Tensor) and x.dtype in (torch.uint8, torch.int8, torch.uint16, torch.int16)


def _differ(module: torch.nn.Module, batch: Any) -> bool:
    plain = module_output(module, each_tensor(batch, torch.clone)).float()
    cast = module_output(module, module_input(module, batch)).float()
    return plain.shape != cast.shape or bool((plain - cast).abs().max() > _DIFFERENT * cast.abs().max())
