"""Applies feature maps that are not trained here."""

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.sources import Source, array_source
from torchcal.data.regressors.sparse_maps import choose_from_nonzeros, split_output
from torchcal.errors import DataError
from torchcal.nn.features import FeatureMap, named_steps
from torchcal.runtime.memory import require_memory
from torchcal.runtime.sums import accurate_dtype

_BATCH_ROWS = 512


def looks_up(module: torch.nn.Module | None) -> bool:
    """Whether a module has an embedding, and so may take ids."""
    layers = [] if module is None else module.modules()
    return any(isinstance(layer, torch.nn.Embedding | torch.nn.EmbeddingBag) for layer in layers)


def is_tabular(source: Source, module: torch.nn.Module | None) -> bool:
    """Whether a map's inputs are quantities in columns, and not images, sequences or ids to look up."""
    return len(source.shape) == 1 and not looks_up(module)


def module_input(module: torch.nn.Module, x: Tensor) -> Tensor:
    """Give inputs the module's own precision. Integers stay integers for a module that looks them up."""
    if not x.is_floating_point() and looks_up(module):
        return x.long()
    state = (tensor for tensor in (*module.parameters(), *module.buffers()) if tensor.is_floating_point())
    return x.to(next((tensor.dtype for tensor in state), accurate_dtype(x.device)))


def module_output(module: torch.nn.Module, x: Tensor) -> Tensor:
    """Call a user's map, and return its output as a matrix with a row for each input."""
    try:
        output = module(x)
    except DataError:
        raise
    except (RuntimeError, IndexError, TypeError, ValueError) as error:
        raise DataError(
            f"features failed on inputs of shape {tuple(x.shape)} and dtype {x.dtype}: {error}. "
            "Check the module against the covariates, in which text becomes a dummy for each level."
        ) from error
    if not isinstance(output, Tensor) or output.ndim == 0 or len(output) != len(x):
        returned = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise DataError(
            f"features returned {returned} for {len(x)} rows. It must return a tensor with one row for each."
        )
    return output.reshape(len(x), -1)


def require_finite_inputs(x: Tensor, names: list[str]) -> None:
    """Raise if what goes into a map holds NaN or infinity, which the map might hide."""
    if x.is_floating_point() and not bool(x.isfinite().all()):
        where = f"Column {names[int(x.isfinite().all(0).int().argmin())]!r}" if names else "The input of features"
        raise DataError(f"{where} has missing or infinite values. Mend or drop those rows.")


def prepare_map(module: torch.nn.Module, source: Source, n_rows: int, device: torch.device) -> torch.nn.Module:
    """A private copy of a map, on the device and in eval mode, with the terms of a `FeatureMap` chosen."""
    module = copy.deepcopy(module).to(device).eval()
    steps = named_steps(module)
    if steps is not None and len(source.shape) != 1:
        raise DataError(f"features={module!r} needs covariates as a matrix. Flatten them first.")
    if steps is not None and not all(step.names for step in steps):
        for step in steps:
            if not step.names:
                _fit_step(step, source, n_rows, device)
            source = source if step is steps[-1] else _step_output(step, source, n_rows, device)
    return module


def _fit_step(step: FeatureMap, source: Source, n_rows: int, device: torch.device) -> None:
    if not choose_from_nonzeros(step, source, n_rows, device):
        x = source.fetch(np.arange(n_rows)).to(accurate_dtype(device))
        require_finite_inputs(x, source.names)
        step.fit(x, source.names)


def _step_output(step: FeatureMap, source: Source, n_rows: int, device: torch.device) -> Source:
    dtype = accurate_dtype(device)
    output = Source(lambda rows: step(source.fetch(rows).to(dtype)), (len(step.names),), step.names, source.streamed)
    return replace(output, split=split_output(step, source, n_rows, device), origins=source.origins)


@torch.no_grad()
def apply_map(module: torch.nn.Module, source: Source, n_rows: int, device: torch.device) -> Source:
    """A prepared map's output. That of a `FeatureMap` is cheap, and is computed as it is fetched."""
    if (steps := named_steps(module)) is not None:
        for step in steps:
            source = _step_output(step, source, n_rows, device)
        return source
    output = torch.zeros(n_rows, 0, device=device)
    for start in range(0, n_rows, _BATCH_ROWS):
        x = source.fetch(np.arange(start, min(start + _BATCH_ROWS, n_rows)))
        require_finite_inputs(x, source.names)
        block = module_output(module, module_input(module, x))
        if not start:
            what = f"The output of features, with {block.shape[1]:,} columns,"
            require_memory(12 * n_rows * block.shape[1], device, what, "Use a map with fewer outputs.")
            output = block.new_empty(n_rows, block.shape[1])
        if block.shape[1] != output.shape[1]:
            raise DataError("features returned a different number of columns for different rows. Make it constant.")
        output[start : start + len(block)] = block
    if not bool(output.isfinite().all()):
        bad = int(output.isfinite().all(1).logical_not().sum())
        raise DataError(f"features returned NaN or infinity for {bad:,} rows. Check the module on those covariates.")
    return array_source(output, device, [f"h{j}" for j in range(output.shape[1])])
