"""The nonzeros of a rectangle of a sparse matrix, and their products: compiled on a CPU, and in torch elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcal.design import sparse_kernels as loops
from torchcal.runtime.threads import in_parallel, threads_for

# A product with a nonzero takes about as long as this many in a dense matrix.
_ENTRY_COST = 8
# The rows of a piece, whose few vectors stay in a processor's cache, and the fewest that are worth a thread.
_PIECE, _SHORTEST_PIECE = 8192, 512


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


def _plain(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.detach().numpy(), dtype=np.float64)


class HostEntries:
    """A view of the entries, on a CPU. Its sums are in float64."""

    def __init__(self, matrix: Compressed, rows: slice, columns: np.ndarray) -> None:
        self.height, self.width = rows.stop - rows.start, len(columns)
        self.count = int((matrix.cut(rows.stop).take(columns) - matrix.cut(rows.start).take(columns)).sum())
        # Each piece passes over every column, so it should have about an entry for each.
        threads = torch.get_num_threads()  # Not `threads_for`: the work depends on each product's vectors.
        wanted = min(threads * -(-self.height // (threads * _PIECE)), self.height // _SHORTEST_PIECE)
        self.pieces = max(1, min(wanted, self.count // max(self.width, 1)))
        edges = rows.start + self.height * np.arange(self.pieces + 1, dtype=np.int64) // self.pieces
        cuts = np.stack([matrix.cut(row).take(columns) for row in edges.tolist()])
        self.view = edges, cuts, matrix.rows.numpy(), matrix.values.numpy()

    def _run(self, loop: Callable[..., None], vectors: int, *arguments: np.ndarray) -> None:
        in_parallel(loop, self.pieces, _ENTRY_COST * vectors * (self.count + self.height), *self.view, *arguments)

    def add_to(self, out: Tensor, places: Tensor | None) -> None:
        """Add the entries to `out` `(columns, m)`, each row at its own place or in `places`, where −1 leaves it out."""
        at = np.arange(self.height, dtype=np.int64) if places is None else places.numpy()
        self._run(loops.add_to, 1, at, out.numpy())

    def predict(self, slopes: Tensor, offsets: Tensor) -> Tensor:
        """`(q, rows)` for `slopes` `(q, columns)`, less the `offsets` `(q,)`."""
        out = np.empty((len(slopes), self.height))
        self._run(loops.scatter, len(slopes), _plain(slopes), _plain(offsets), out)
        return torch.from_numpy(out)

    def moments(self, weights: Tensor) -> Tensor:
        """`(q, columns)` for `weights` `(q, rows)`."""
        out = np.empty((self.pieces, len(weights), self.width))
        self._run(loops.gather, len(weights), _plain(weights), out)
        return torch.from_numpy(out.sum(0))

    def _by_row(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        found = np.full(self.height + 1, self.count, np.int64), np.empty(self.count, np.uint32), np.empty(self.count)
        self._run(loops.by_row, 2, *found)
        return found

    def place_grams(self, out: Tensor, weights: Tensor, places: Tensor, shift: Tensor) -> None:
        """`Block.place_grams`, for the columns less `shift`."""
        lanes, own = _plain(weights.flatten(0, 1)), places.numpy().repeat(weights.shape[1], axis=0)
        work = len(lanes) * _ENTRY_COST * (self.count + self.height + out.shape[-1] ** 2)
        shares = -(-threads_for(work) // len(lanes))
        arguments = *self._by_row(), lanes, own, shift.numpy(), out.view(-1, *out.shape[2:]).numpy()
        in_parallel(loops.grams, shares * len(lanes), work, shares, *arguments)

    def quadratic_forms(self, matrices: Tensor) -> Tensor:
        """Each row's `x' M x`, `(q, rows)`, for symmetric `matrices` `(q, columns, columns)`."""
        out = np.zeros((len(matrices), self.height))
        work = _ENTRY_COST * len(matrices) * self.count
        in_parallel(loops.quadratic_forms, self.height, work, *self._by_row(), _plain(matrices), out)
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

    def predict(self, slopes: Tensor, offsets: Tensor) -> Tensor:
        """See `HostEntries.predict`."""
        return self._product(slopes, self.columns, self.rows, self.height).sub_(offsets.unsqueeze(1))

    def moments(self, weights: Tensor) -> Tensor:
        """See `HostEntries.moments`."""
        return self._product(weights, self.rows, self.columns, self.width)

    def _product(self, vectors: Tensor, source: Tensor, into: Tensor, size: int) -> Tensor:
        terms = vectors.index_select(1, source) * self.values.to(vectors.dtype)
        return vectors.new_zeros(len(vectors), size).index_add_(1, into, terms)
