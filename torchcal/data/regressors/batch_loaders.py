"""Loads the inputs of a feature map, one batch of rows at a time."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.row_readers import RowReader
from torchcal.errors import DataError, describe_row
from torchcal.nn.batches import row_arguments
from torchcal.nn.calling import has_embedding

# Implementation detail: the default batch size when the inputs are a numeric matrix.
_MATRIX_BATCH_SIZE = 512
# Implementation detail: the default batch size for other inputs. Images and texts take far more memory inside a network
# than the rows of a matrix do.
_NON_MATRIX_BATCH_SIZE = 64


@dataclass(frozen=True, eq=False)
class BatchLoader:
    """Loads batches of inputs of any kind, such as numbers, images or texts. The rows are numbered from 0.

    Attributes:
        read: Takes a sequence of arrays of row numbers, and lazily yields a batch for each array.
        positions: Each row's position in the user's data, for messages.
        row_reader: A reader of the same rows, if they form one numeric array.
        requested_batch_size: The number of rows in a batch, if the user has chosen it.
        column: The name of the column of the data that the inputs are from, if there is just one, for messages.
    """

    read: Callable[[Sequence[np.ndarray]], Iterable[Any]]
    positions: np.ndarray
    row_reader: RowReader | None = None
    requested_batch_size: int | None = None
    column: Hashable = None

    @classmethod
    def from_reader(cls, row_reader: RowReader, positions: np.ndarray) -> "BatchLoader":
        """Return a loader whose batches are the tensors of a `RowReader`."""
        return cls(partial(map, row_reader.fetch), positions, row_reader)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def is_matrix(self) -> bool:
        """Whether the inputs are a numeric matrix."""
        return self.row_reader is not None and len(self.row_reader.shape) == 1

    def is_tabular(self, module: object) -> bool:
        """Return whether a module treats the inputs as numeric columns, and not as images, sequences or token ids."""
        return self.is_matrix and not has_embedding(module)

    def take(self, rows: np.ndarray) -> "BatchLoader":
        """Return a loader of a subset of the rows, renumbered from 0."""
        row_reader = self.row_reader and self.row_reader.take(rows)
        return replace(
            self,
            read=lambda row_batches: self.read([rows[batch] for batch in row_batches]),
            positions=self.positions[rows],
            row_reader=row_reader,
        )

    @property
    def batch_size(self) -> int:
        """The number of rows in a batch."""
        return self.requested_batch_size or (_MATRIX_BATCH_SIZE if self.is_matrix else _NON_MATRIX_BATCH_SIZE)

    def row_batches(self) -> list[np.ndarray]:
        """Return all the row numbers, split into consecutive batches."""
        return np.split(np.arange(len(self)), range(self.batch_size, len(self), self.batch_size))

    def batches(self, row_batches: Sequence[np.ndarray]) -> Iterator[Any]:
        """Yield a batch for each array of rows. Raise on NaN or infinity, which a feature map might otherwise hide."""
        for rows, batch in zip(row_batches, self.read(row_batches), strict=True):
            for x in row_arguments(batch):
                if (bad_index := first_non_finite(x)) is not None:
                    names = self.row_reader.names if self.row_reader else []
                    subject = f"Column {names[bad_index[1]]!r}" if names else "The input of features"
                    raise DataError(
                        f"{subject} has a missing or infinite value in {self.describe_row(rows[bad_index[0]])}. "
                        "Correct it."
                    )
            yield batch

    def describe_row(self, row: int) -> str:
        """Describe a row for a message, by its position in the user's data."""
        return describe_row(self.positions[row])


def first_non_finite(x: Any) -> list[int] | None:
    """Return the index of the first NaN or infinity in a dense float tensor or array, or None if there is none."""
    if isinstance(x, np.ndarray) and x.dtype.kind == "f":
        x = torch.from_numpy(np.isfinite(x))
    elif isinstance(x, Tensor) and x.is_floating_point() and x.layout == torch.strided:
        x = x.isfinite()
    else:
        return None
    return None if bool(x.all()) else x.logical_not().nonzero()[0].tolist()
