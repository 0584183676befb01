"""Checks a user's feature map for an output that is constant, or that depends on the batch or the inputs' dtype."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import Concern, DataError, TorchcalWarning
from torchcal.nn.batches import map_tensors, row_arguments
from torchcal.nn.calling import FunctionFeatureMap, cast_module_input, module_output
from torchcal.nn.copies import copy_module
from torchcal.nn.features import feature_map_steps
from torchcal.runtime.draws import IsolatedRNG, subsample_rows
from torchcal.runtime.signals import suppress_errors
from torchcal.study.prepare import PreparedStudy

# Implementation detail: the number of rows on which the module is tried.
_TRIAL_ROWS = 4
# Decides a warning: the module's outputs with and without the cast count as different if they differ by more than this
# share of the largest output. Rounding in half precision is smaller.
_MAX_RELATIVE_DIFFERENCE = 0.01
# Decides a warning: a feature map depends on its batch if, in another batch, some output changes by more than this many
# standard deviations (as a root mean square over the rows). Rounding in half precision changes it less.
_MAX_BATCH_CHANGE = 0.04
# Decides a warning: this share of an output's squared mean is added to its variance for that comparison, because
# rounding errors grow with the size of a number.
_SQUARED_MEAN_SHARE = 0.1


def feature_map_concerns(prepared: PreparedStudy) -> list[Concern]:
    """Return the warnings about the call's feature map."""
    concerns = _cast_concerns(prepared)
    module = prepared.study.preprocessor.frozen_map
    if module is not None and not feature_map_steps(module):
        concerns += _constant_output_concerns(prepared) or _batch_concerns(prepared, module)
    return concerns


def _constant_output_concerns(prepared: PreparedStudy) -> list[Concern]:
    """Warn if the frozen map gives every row the same output."""
    outputs = prepared.map_outputs
    (first,) = outputs.read([np.arange(1)])
    varies = any(bool((batch != first).any()) for batch in outputs.read(outputs.row_batches()))
    if any(prepared.study.sums.gather(varies)):
        return []
    text = "The feature map gave every row the same output, so nothing that is in its inputs was adjusted for."
    remedy = "Check the feature map on a few rows: its inputs may be on another scale than it expects."
    return [Concern(TorchcalWarning, "constant_features", text, remedy)]


def _batch_concerns(prepared: PreparedStudy, module: torch.nn.Module) -> list[Concern]:
    """Warn if the frozen map's output for some rows changes when they are put in a batch with other rows."""
    inputs, change = prepared.map_inputs, 0.0
    if len(inputs) > inputs.batch_size:
        # The rows come from all over the data, which may be sorted, and make a batch of the usual size.
        rows = subsample_rows(len(inputs), inputs.batch_size)
        (first,) = prepared.map_outputs.read([rows])
        with suppress_errors(Exception), IsolatedRNG(1):  # The fit itself has no need of this call.
            (batch,) = inputs.batches([rows])
            second = module_output(module, cast_module_input(module, batch))
            first, second = (output.cpu().double() for output in (first, second))
            scale = first.var(0).maximum(second.var(0)) + _SQUARED_MEAN_SHARE * first.mean(0).square()
            change = float(((second - first).square().mean(0) / scale).nan_to_num(0).max().sqrt())
    change = max(prepared.study.sums.gather(change))
    if change <= _MAX_BATCH_CHANGE:
        return []
    text = (
        "A row's features depend on its batch, or are random: when the map was applied to the same rows "
        f"in another batch, an output changed by {change:.2f} standard deviations. The outputs then don't mean the "
        "same in every row, so confounding can remain."
    )
    remedy = (
        "Fit any step such as PCA or scaling once, on all the rows, and only apply it in the map. Leave padding out "
        "of any mean over tokens."
    )
    return [Concern(TorchcalWarning, "features_depend_on_batch", text, remedy)]


def _cast_concerns(prepared: PreparedStudy) -> list[Concern]:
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
