"""A batch of a map's inputs: a tensor, an array, a frame or a list; a mapping of keywords; or a tuple of arguments."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchcal.runtime.sums import on_device


def length(values: Any) -> int | None:
    """How many rows a value has, or None for a setting that they share."""
    if hasattr(values, "shape"):
        return int(values.shape[0]) if len(values.shape) else None
    return len(values) if isinstance(values, list | tuple) else None


def arguments(batch: Any) -> list[Any]:
    """The parts of a batch that have its rows."""
    parts = batch.values() if isinstance(batch, Mapping) else batch if isinstance(batch, tuple) else [batch]
    return [part for part in parts if length(part) is not None]


def each_tensor(batch: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """The batch with its tensors changed."""
    if isinstance(batch, Mapping):
        return {key: each_tensor(part, change) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(each_tensor(part, change) for part in batch)
    return change(batch) if isinstance(batch, Tensor) else batch


def placed(batch: Any, device: torch.device) -> Any:
    """The batch on a device, in a precision that it has."""
    return each_tensor(batch, lambda x: on_device(x, device))


def describe(batch: Any) -> str:
    """For a message."""
    if isinstance(batch, Mapping):
        return f"the keywords {list(batch)}"
    if isinstance(batch, tuple):
        return " and ".join(map(describe, batch))
    if isinstance(batch, list):
        return f"a list of {len(batch)} items of type {type(batch[0]).__name__}"
    kind = f"dtype {batch.dtype}" if hasattr(batch, "dtype") else f"type {type(batch).__name__}"
    return f"inputs of shape {tuple(batch.shape)} and {kind}"
