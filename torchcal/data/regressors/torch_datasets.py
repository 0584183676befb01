"""Reads rows by position from a torch `Dataset` or `DataLoader`."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, default_collate

from torchcal.errors import DataError, describe_row
from torchcal.nn.batches import row_arguments
from torchcal.runtime.draws import IsolatedRNG

# Decides an error: this many rows are passed to a DataLoader's own `collate_fn`, forwards and backwards, to detect a
# function that sorts its batch. More rows would make the test more sensitive, and take longer to load.
_COLLATE_TEST_ROWS = 8
_MAP_STYLE_REMEDY = "Give a map-style Dataset, a DataLoader of one with a batch_size, or a list."


def require_map_style(dataset: Any) -> None:
    """Raise unless a dataset is map-style, so that its rows can be read in any order."""
    if isinstance(dataset, IterableDataset) or not (hasattr(dataset, "__getitem__") and hasattr(dataset, "__len__")):
        raise DataError(f"feature_inputs, a {type(dataset).__name__}, can't be read by position. {_MAP_STYLE_REMEDY}")


class DataLoaderAdapter:
    """Reads any rows of a user's `DataLoader` by position, with the loader's own workers and `collate_fn`.

    Attributes:
        loader: The user's `DataLoader`.
        batch_size: The number of rows in its largest batch.
        order: The dataset index of each row, in the order that the loader yields them.
    """

    def __init__(self, loader: DataLoader[Any]) -> None:
        require_map_style(loader.dataset)
        if loader.batch_sampler is None:
            raise DataError(f"feature_inputs is a DataLoader that makes no batches of rows. {_MAP_STYLE_REMEDY}")
        with IsolatedRNG(0):
            batches = [list(batch) for batch in loader.batch_sampler]
        self.loader = loader
        self.batch_size = max(map(len, batches), default=1)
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
        """Return whether `collate_fn` sorts a batch: whether the first rows give the same result when reversed."""
        with IsolatedRNG(0):
            items = [self.loader.dataset[row] for row in self.order[:_COLLATE_TEST_ROWS].tolist()]
            forward, backward = (
                row_arguments(self.loader.collate_fn(copy.deepcopy(items[::step]))) for step in (1, -1)
            )
        tensors = [
            (a, b) for a, b in zip(forward, backward, strict=False) if isinstance(a, Tensor) and len(a) == len(items)
        ]
        return any(torch.equal(a, b) and not torch.equal(a, a.flip(0)) for a, b in tensors)

    def __len__(self) -> int:
        return len(self.order)

    def read(self, row_batches: Sequence[np.ndarray]) -> Iterable[Any]:
        """Lazily yield a batch for each array of row numbers."""
        option_names = (
            "collate_fn",
            "num_workers",
            "worker_init_fn",
            "multiprocessing_context",
            "prefetch_factor",
            "timeout",
        )
        options = {name: getattr(self.loader, name) for name in option_names}
        # torch's default_collate fails on images that are not tensors yet, and turns a row's tuple into a list.
        options["collate_fn"] = collate if self.loader.collate_fn is default_collate else self.loader.collate_fn
        batches = [self.order[rows].tolist() for rows in row_batches]
        loader = DataLoader(self.loader.dataset, batch_sampler=batches, generator=torch.Generator(), **options)
        with torch.device("cpu"):  # The iterator draws its seed on the default device, which must be the generator's.
            return map(drop_labels, iter(loader))


def read_dataset_batch(dataset: Any, rows: np.ndarray) -> Any:
    """Return these rows of a dataset as one batch, without any labels."""
    items = [dataset[row] for row in rows.tolist()]
    for row, item in zip(rows, items, strict=True):
        if item is None:
            raise DataError(
                f"feature_inputs is None in {describe_row(row)}. Give that row an input, or sample weight 0."
            )
    return drop_labels(collate(items))


def collate(items: Sequence[Any]) -> Any:
    """Combine items into a batch. Numbers of one shape are stacked, and text and anything else stay in a list."""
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
    """Return whether an item is a number, a tensor or a numeric array."""
    return isinstance(item, Tensor | Number) or (isinstance(item, np.ndarray) and item.dtype.kind in "biuf")


def drop_labels(batch: Any) -> Any:
    """Remove the labels from a batch that is a tuple, since a feature map must not see them.

    Any element after the first that has only one number or name for each row is taken to be a label.
    """
    if not isinstance(batch, tuple):
        return batch
    first, *others = batch
    others = [element for element in others if math.prod(getattr(element, "shape", ())[1:]) > 1]
    return (first, *others) if others else first
