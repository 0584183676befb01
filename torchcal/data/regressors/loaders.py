"""Reads rows by position from torch's datasets and loaders."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, default_collate

from torchcal.errors import DataError, row_name
from torchcal.nn.batches import arguments
from torchcal.runtime.draws import PrivateDraws

_ROWS_TRIED = 8
_BY_POSITION = "Give a map-style Dataset, a DataLoader of one with a batch_size, or a list."


def require_positions(dataset: Any) -> None:
    """Raise unless a dataset's rows can be read in any order."""
    if isinstance(dataset, IterableDataset) or not (hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__")):
        raise DataError(f"feature_inputs, a {type(dataset).__name__}, can't be read by position. {_BY_POSITION}")


class Loader:
    """A `DataLoader`'s rows, in its order, with its own workers and its own way to collate them."""

    def __init__(self, loader: DataLoader[Any]) -> None:
        require_positions(loader.dataset)
        if loader.batch_sampler is None:
            raise DataError(f"feature_inputs is a DataLoader that makes no batches of rows. {_BY_POSITION}")
        with PrivateDraws(0):
            batches = [list(batch) for batch in loader.batch_sampler]
        self.loader, self.batch_rows = loader, max(map(len, batches), default=1)
        self.order = np.array([position for batch in batches for position in batch], dtype=np.int64)
        if (np.diff(self.order) <= 0).any() and not isinstance(loader.sampler, Sequence | np.ndarray | Tensor):
            raise DataError(
                "feature_inputs is a DataLoader that shuffles or reorders its rows, so they won't match the data's. "
                "Make it with shuffle=False and no sampler, or pass its dataset."
            )
        if loader.collate_fn is not default_collate and self._sorts_batches():
            raise DataError(
                "The collate_fn of feature_inputs sorts each batch, so its rows won't match the data's. Keep them in "
                "their order."
            )

    def _sorts_batches(self) -> bool:
        """Whether the first rows come out the same when they go in backwards."""
        with PrivateDraws(0):
            items = [self.loader.dataset[row] for row in self.order[:_ROWS_TRIED].tolist()]
            forth, back = (arguments(self.loader.collate_fn(copy.deepcopy(items[::step]))) for step in (1, -1))
        tensors = [(a, b) for a, b in zip(forth, back, strict=False) if isinstance(a, Tensor) and len(a) == len(items)]
        return any(torch.equal(a, b) and not torch.equal(a, a.flip(0)) for a, b in tensors)

    def __len__(self) -> int:
        return len(self.order)

    def read(self, parts: Sequence[np.ndarray]) -> Iterable[Any]:
        """A batch for each array of rows."""
        kept = "collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context", "prefetch_factor", "timeout"
        options = {name: getattr(self.loader, name) for name in kept}
        # torch's own way fails on images that are not tensors yet, and makes a list of a row's several parts.
        options["collate_fn"] = collate if self.loader.collate_fn is default_collate else self.loader.collate_fn
        batches = [self.order[part].tolist() for part in parts]
        loader = DataLoader(self.loader.dataset, batch_sampler=batches, generator=torch.Generator(), **options)
        return map(without_labels, loader)


def read_items(dataset: Any, rows: np.ndarray) -> Any:
    """A batch of a dataset's rows."""
    items = [dataset[row] for row in rows.tolist()]
    for row, item in zip(rows, items, strict=True):
        if item is None:
            raise DataError(f"feature_inputs is None in {row_name(row)}. Give that row an input, or sample weight 0.")
    return without_labels(collate(items))


def collate(items: Sequence[Any]) -> Any:
    """Stack what can be stacked. Text, other objects, and arrays of several shapes stay in a list."""
    first = items[0]
    if isinstance(first, Mapping):
        return {key: collate([item[key] for item in items]) for key in first}
    if isinstance(first, tuple):
        return tuple(map(collate, zip(*items, strict=True)))
    if isinstance(first, list) and all(isinstance(value, Number) for value in first):
        items = [np.array(item) for item in items]
    if all(map(_is_numeric, items)) and len({np.shape(item) for item in items}) == 1:
        return torch.stack([item if isinstance(item, Tensor) else torch.from_numpy(np.array(item)) for item in items])
    return list(items)


def _is_numeric(item: Any) -> bool:
    return isinstance(item, Tensor | Number) or (isinstance(item, np.ndarray) and item.dtype.kind in "biuf")


def without_labels(batch: Any) -> Any:
    """A tuple's inputs. After its first part, one number or name for each row is a label, which no map may see."""
    if not isinstance(batch, tuple):
        return batch
    first, *others = batch
    others = [part for part in others if math.prod(getattr(part, "shape", ())[1:]) > 1]
    return (first, *others) if others else first
