"""Made-up inputs for a user's feature map, on which a saved map can be compared with the map that is loaded.

A saved file holds neither a map's code nor the user's texts and images. So it holds the map's output for a few made-up
rows, which have the form and the range of the real ones.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.nn.batches import count_rows, map_tensors, row_arguments
from torchcal.nn.calling import cast_module_input, module_output
from torchcal.runtime.draws import IsolatedRNG
from torchcal.runtime.signals import suppress_errors

# Implementation detail: the most made-up rows.
_MAX_ROWS = 16
# Implementation detail: wide inputs, such as images, get fewer made-up rows, with about this many numbers in all.
_MAX_ENTRIES = 1 << 16
_SENTENCES = "The patient was seen again, and felt much better.", "I would not buy it again!", "3 days late", "no"
_ATTRIBUTE = "_torchcal_example_inputs"


def remember_example(module: torch.nn.Module, batch: Any) -> None:
    """Give the fit's own copy of a map made-up inputs that resemble `batch`, unless it already has some."""
    if _ATTRIBUTE in vars(module):
        return
    width = sum(int(np.prod(getattr(part, "shape", ())[1:])) for part in row_arguments(batch))
    n_rows = int(np.clip(_MAX_ENTRIES // max(width, 1), 2, _MAX_ROWS))
    set_example(module, None)
    with suppress_errors(TypeError):
        set_example(module, _make_up(batch, n_rows, np.random.default_rng(0)))


def set_example(module: torch.nn.Module, inputs: Any) -> None:
    """Attach made-up inputs to a map, outside its parameters and buffers."""
    vars(module)[_ATTRIBUTE] = inputs


def example_inputs(module: torch.nn.Module) -> Any:
    """Return the made-up inputs of a map, or None if there are none."""
    return vars(module).get(_ATTRIBUTE)


@torch.no_grad()
def example_output(module: torch.nn.Module, inputs: Any, seed: int = 0) -> Tensor | None:
    """Return a map's output for made-up inputs, on the host, or None if the map does not accept them."""
    with suppress_errors(Exception), IsolatedRNG(seed), np.errstate(all="ignore"):
        # The map gets a copy, because it may change its inputs in place.
        batch = (
            inputs.copy() if isinstance(inputs, np.ndarray | pd.DataFrame | list) else map_tensors(inputs, torch.clone)
        )
        return module_output(module, cast_module_input(module, batch)).cpu().double()
    return None


def _make_up(batch: Any, n_rows: int, rng: np.random.Generator) -> Any:
    """Return a batch of the same form, with random numbers and stock sentences. Raise `TypeError` for other values."""
    if isinstance(batch, Mapping):
        return {key: part if count_rows(part) is None else _make_up(part, n_rows, rng) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(_make_up(part, n_rows, rng) for part in batch)
    if isinstance(batch, pd.DataFrame):
        columns = {key: _make_up(column.to_numpy(), n_rows, rng) for key, column in batch.items()}
        return pd.DataFrame(columns)
    if isinstance(batch, Tensor) and batch.layout == torch.strided and batch.numel():
        # A matrix keeps each column's range. Images and the like keep only their overall range.
        values = batch.float() if batch.ndim <= 2 else batch.flatten().float()
        uniform = torch.from_numpy(rng.random((n_rows, *batch.shape[1:]), np.float32)).to(batch.device)
        made_up = torch.lerp(values.amin(0), values.amax(0), uniform)
        return made_up.round().where((values == values.round()).all(0), made_up).to(batch.dtype)
    if isinstance(batch, np.ndarray) and batch.dtype.kind in "biuf":
        return _make_up(torch.from_numpy(batch.astype(np.float64)), n_rows, rng).numpy().astype(batch.dtype)
    if isinstance(batch, list | np.ndarray) and all(isinstance(item, str) for item in batch):
        return [_SENTENCES[row % len(_SENTENCES)] for row in range(n_rows)]
    raise TypeError(f"Can't make up values of the type {type(batch).__name__}.")
