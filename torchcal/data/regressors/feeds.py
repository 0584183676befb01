"""The rows that a map is applied to, a batch at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.sources import Source
from torchcal.errors import DataError, row_name
from torchcal.nn.batches import arguments
from torchcal.nn.calling import looks_up

# A batch of images or texts takes far more memory inside its network than one of a matrix does.
_MATRIX_ROWS, _OTHER_ROWS = 512, 64


@dataclass(frozen=True, eq=False)
class Feed:
    """Rows of any kind, numbered from 0.

    Attributes:
        read: Gives a batch for each array of rows, as they are asked for.
        places: Each row's position among the caller's, for messages.
        source: The same rows as one array of numbers, if they are one.
        batch_rows: How many make a batch, if the caller has said.
    """

    read: Callable[[Sequence[np.ndarray]], Iterable[Any]]
    places: np.ndarray
    source: Source | None = None
    batch_rows: int | None = None

    @classmethod
    def of(cls, source: Source, places: np.ndarray) -> "Feed":
        """One whose batches are a source's tensors."""
        return cls(partial(map, source.fetch), places, source)

    def __len__(self) -> int:
        return len(self.places)

    @property
    def is_matrix(self) -> bool:
        """Whether the rows are those of a matrix of numbers."""
        return self.source is not None and len(self.source.shape) == 1

    def is_tabular(self, module: object) -> bool:
        """Whether a map takes them as quantities in columns, and not as images, sequences or ids to look up."""
        return self.is_matrix and not looks_up(module)

    def take(self, rows: np.ndarray) -> "Feed":
        """The feed of some rows."""
        source = self.source and self.source.take(rows)
        return replace(
            self, read=lambda parts: self.read([rows[part] for part in parts]), places=self.places[rows], source=source
        )

    @property
    def size(self) -> int:
        """The rows in a batch."""
        return self.batch_rows or (_MATRIX_ROWS if self.is_matrix else _OTHER_ROWS)

    def parts(self) -> list[np.ndarray]:
        """All the rows, in batches."""
        return np.split(np.arange(len(self)), range(self.size, len(self), self.size))

    def batches(self, parts: Sequence[np.ndarray]) -> Iterator[Any]:
        """A batch for each part. None holds NaN or infinity, which a map might hide."""
        for rows, batch in zip(parts, self.read(parts), strict=True):
            for x in arguments(batch):
                if (bad := first_non_finite(x)) is not None:
                    names = self.source.names if self.source else []
                    what = f"Column {names[bad[1]]!r}" if names else "The input of features"
                    raise DataError(f"{what} has a missing or infinite value in {self.name(rows[bad[0]])}. Mend it.")
            yield batch

    def name(self, row: int) -> str:
        """For a message."""
        return row_name(self.places[row])


def first_non_finite(x: Any) -> list[int] | None:
    """Where a tensor or an array first holds NaN or infinity, if it does."""
    if isinstance(x, np.ndarray) and x.dtype.kind == "f":
        x = torch.from_numpy(np.isfinite(x))
    elif isinstance(x, Tensor) and x.is_floating_point() and x.layout == torch.strided:
        x = x.isfinite()
    else:
        return None
    return None if bool(x.all()) else x.logical_not().nonzero()[0].tolist()
