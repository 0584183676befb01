"""Finds a torch module whose output depends on its inputs' dtype, which torchcal casts to the module's own dtype."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import Concern, DataError, TorchcalWarning
from torchcal.nn.batches import map_tensors, row_arguments
from torchcal.nn.calling import FunctionFeatureMap, cast_module_input, module_output
from torchcal.nn.copies import copy_module
from torchcal.nn.features import feature_map_steps
from torchcal.runtime.draws import IsolatedRNG
from torchcal.runtime.signals import suppress_errors
from torchcal.study.prepare import PreparedStudy

# Implementation detail: the number of rows on which the module is tried.
_TRIAL_ROWS = 4
# Decides a warning: the module's outputs with and without the cast count as different if they differ by more than this
# share of the largest output. Rounding in half precision is smaller.
_MAX_RELATIVE_DIFFERENCE = 0.01


def cast_concerns(prepared: PreparedStudy) -> list[Concern]:
    """Warn if casting 8-bit or 16-bit integer inputs, such as images or sound, changes the feature map's output."""
    module, loader = prepared.study.preprocessor.frozen_map, prepared.map_inputs
    trainable = prepared.network[0].module if prepared.network else None
    if module is None and trainable is not None and not loader.is_tabular(trainable):
        module = copy_module(trainable, lambda _: True).eval()
    if module is None or isinstance(module, FunctionFeatureMap) or feature_map_steps(module):
        return []
    with suppress_errors(DataError), IsolatedRNG(0):  # Most modules raise an error on integer inputs.
        (batch,) = loader.batches([np.arange(min(_TRIAL_ROWS, len(loader)))])
        integer_dtypes = [x.dtype for x in row_arguments(batch) if _is_small_integer(x)]
        if integer_dtypes and _cast_changes_output(module, batch):
            text = (
                f"The module's inputs were cast from {integer_dtypes[0]} to the module's own dtype, and the cast "
                "changes its output. If the module scales its inputs according to their dtype, as image transforms do, "
                "they were not scaled."
            )
            remedy = (
                "If so, pass it as a function, whose inputs are not cast: lambda x: module(x). Otherwise cast the "
                "inputs yourself."
            )
            return [Concern(TorchcalWarning, "feature_inputs_cast", text, remedy)]
    return []


def _is_small_integer(x: Any) -> bool:
    """Whether a value is a tensor of 8-bit or 16-bit integers."""
    return isinstance(x, Tensor) and x.dtype in (torch.uint8, torch.int8, torch.uint16, torch.int16)


def _cast_changes_output(module: torch.nn.Module, batch: Any) -> bool:
    """Whether a module's output for a batch changes when the batch is cast to the module's dtype."""
    uncast = module_output(module, map_tensors(batch, torch.clone)).float()
    cast = module_output(module, cast_module_input(module, batch)).float()
    return uncast.shape != cast.shape or bool((uncast - cast).abs().max() > _MAX_RELATIVE_DIFFERENCE * cast.abs().max())
