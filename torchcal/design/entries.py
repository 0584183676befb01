"""The nonzeros of a rectangle of a sparse matrix, and their products: compiled on a CPU, and in torch elsewhere."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcal.design import sparse_kernels as loops
from torchcal.runtime.threads import in_parallel, threads_for

# A product with a nonzero takes about as long as this many in a dense matrix.
_ENTRY_COST = 8


@dataclass(frozen=True, eq=False)
class Compressed:
    """A matrix in compressed sparse columns: column j has `values` in `rows`, from `starts[j]` to `starts[j + 1]`.

    The rows of a column ascend, and none is repeated.
    """

    starts: Tensor
    rows: Tensor
    values: Tensor
    n_rows: int
    _cuts: dict[int, np.ndarray] = field(default_factory=dict)

    @cached_property
    def keys(self) -> Tensor:
        """Each entry's place in the matrix read column by column, which ascends."""
        return torch.repeat_interleave(self.starts.diff()) * self.n_rows + self.rows

    def cut(self, row: int) -> np.ndarray:
        """Where each column's entries from this row on start. Passes meet the same rows, so the answers are kept."""
        if (found := self._cuts.get(row)) is None:
            if len(self._cuts) * len(self.starts) > len(self.rows):
                self._cuts.clear()
            found = self._cuts[row] = loops.locate(self.starts.numpy(), self.rows.numpy(), row)
        return found

    def within(self, rows: slice, columns: np.ndarray) -> "HostEntries | DeviceEntries":
        """The entries of some columns in a range of rows."""
        return (HostEntries if is_compiled_for(self.values.device) else DeviceEntries)(self, rows, columns)


def is_compiled_for(device: torch.device) -> bool:
    """Whether the compiled loops can read a device's memory."""
    return device.type == "cpu"


def _lanes(values: Tensor) -> np.ndarray:
    """`(q, m)` as `(m, q)`, so that one entry of the matrix meets its q numbers in one cache line."""
    return np.ascontiguousarray(values.detach().numpy().T, dtype=np.float64)


class HostEntries:
    """A view of the entries, on a CPU. Its sums are in float64."""

    def __init__(self, matrix: Compressed, rows: slice, columns: np.ndarray) -> None:
        self.height, self.width = rows.stop - rows.start, len(columns)
        begin, end = (matrix.cut(row).take(columns) for row in (rows.start, rows.stop))
        self.count = int((end - begin).sum())
        self.view = begin, end, matrix.rows.numpy(), matrix.values.numpy(), rows.start

    def add_to(self, out: Tensor, places: Tensor | None) -> None:
        """Add the entries to `out` `(columns, m)`, each row at its own place or in `places`, where −1 leaves it out."""
        at = np.arange(self.height, dtype=np.int64) if places is None else places.numpy()
        loops.add_to(*self.view, at, out.numpy())

    def predict(self, slopes: Tensor) -> Tensor:
        """`(q, rows)` for `slopes` `(q, columns)`."""
        out = np.zeros((self.height, len(slopes)))
        loops.scatter(*self.view, _lanes(slopes), out)
        return torch.from_numpy(out).T

    def moments(self, weights: Tensor) -> Tensor:
        """`(q, columns)` for `weights` `(q, rows)`."""
        out = np.zeros((self.width, len(weights)))
        work = _ENTRY_COST * len(weights) * self.count
        shares = threads_for(work)
        in_parallel(loops.gather, shares, work, shares, *self.view, _lanes(weights), out)
        return torch.from_numpy(out).T

    def place_grams(self, out: Tensor, weights: Tensor, places: Tensor, shift: Tensor) -> None:
        """`Block.place_grams`, for the columns less `shift`."""
        starts, columns, values = loops.by_row(*self.view, self.height)
        lanes, count = weights.double().flatten(0, 1).contiguous().numpy(), weights.shape[1]
        own = places.numpy().repeat(count, axis=0)
        work = len(lanes) * (_ENTRY_COST * len(values) + out.shape[-1] ** 2)
        arguments = starts, columns, values, lanes, own, shift.numpy(), out.view(-1, *out.shape[2:]).numpy()
        in_parallel(loops.grams, len(lanes), work, *arguments)

    def quadratic_forms(self, matrices: Tensor) -> Tensor:
        """Each row's `x' M x`, `(q, rows)`, for symmetric `matrices` `(q, columns, columns)`."""
        out = np.zeros((len(matrices), self.height))
        loops.quadratic_forms(*loops.by_row(*self.view, self.height), matrices.double().contiguous().numpy(), out)
        return torch.from_numpy(out)


class DeviceEntries:
    """The same as `HostEntries`, but for the products of pairs, in operations that every device has."""

    def __init__(self, matrix: Compressed, rows: slice, columns: np.ndarray) -> None:
        self.height, self.width = rows.stop - rows.start, len(columns)
        origins = torch.from_numpy(columns.astype(np.int64)).to(matrix.values.device) * matrix.n_rows
        first, last = (torch.searchsorted(matrix.keys, origins + row) for row in (rows.start, rows.stop))
        counts = last - first
        self.columns = torch.repeat_interleave(counts)
        chosen = (last - counts.cumsum(0))[self.columns] + torch.arange(len(self.columns), device=first.device)
        self.rows, self.values = matrix.rows[chosen].long() - rows.start, matrix.values[chosen]

    def add_to(self, out: Tensor, places: Tensor | None) -> None:
        """See `HostEntries.add_to`."""
        rows = self.rows if places is None else places[self.rows]
        out.view(-1).index_add_(0, self.columns * out.shape[1] + rows.clamp(min=0), self.values * (rows >= 0))

    def predict(self, slopes: Tensor) -> Tensor:
        """See `HostEntries.predict`."""
        return self._product(slopes, self.columns, self.rows, self.height)

    def moments(self, weights: Tensor) -> Tensor:
        """See `HostEntries.moments`."""
        return self._product(weights, self.rows, self.columns, self.width)

    def _product(self, vectors: Tensor, source: Tensor, into: Tensor, size: int) -> Tensor:
        terms = vectors.index_select(1, source) * self.values.to(vectors.dtype)
        return vectors.new_zeros(len(vectors), size).index_add_(1, into, terms)
