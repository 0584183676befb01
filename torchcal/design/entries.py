"""The nonzero entries of a sparse submatrix, and their products: compiled loops on a CPU, and torch elsewhere."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.design import sparse_kernels as loops
from torchcal.design.blocks import row_blocks
from torchcal.runtime.indexing import index_tensor
from torchcal.runtime.sums import accurate_dtype
from torchcal.runtime.threads import in_parallel, threads_for

# Implementation detail: a product with one nonzero entry takes about as long as this many products in a dense matrix.
_ENTRY_COST = 8
# Implementation detail: the number of rows in a chunk, small enough that its few vectors stay in a processor's cache.
_CHUNK_ROWS = 8192
# Implementation detail: the smallest number of rows that is worth giving to a thread.
_MIN_CHUNK_ROWS = 512
# Implementation detail: on a GPU, a product holds about this many temporary indices for each entry that it has copied.
_INDICES_PER_ENTRY = 6
# Implementation detail: on a GPU, a sparse column's sum adds at most this many terms to any one number.
_TERMS_PER_SUM = 32


@dataclass(frozen=True, eq=False)
class CSCMatrix:
    """A matrix in compressed sparse column format.

    Column j has the `values` and `rows` from `starts[j]` to `starts[j + 1]`. Within a column, the rows are strictly
    increasing.
    """

    starts: Tensor
    rows: Tensor
    values: Tensor
    n_rows: int
    _offset_cache: dict[int, np.ndarray] = field(default_factory=dict)

    def column_offsets(self, row: int) -> np.ndarray:
        """Return the position of each column's first entry at or after `row`.

        The result is cached, because successive passes split the matrix at the same rows.
        """
        offsets = self._offset_cache.get(row)
        if offsets is None:
            if len(self._offset_cache) * len(self.starts) > len(self.rows):
                self._offset_cache.clear()
            offsets = self._offset_cache[row] = self._find_column_offsets(row)
        return offsets

    def _find_column_offsets(self, row: int) -> np.ndarray:
        """Compute `column_offsets` by a binary search in every column."""
        if is_compiled_for(self.values.device):
            return loops.find_column_offsets(self.starts.numpy(), self.rows.numpy(), row)
        low, high = self.starts[:-1], self.starts[1:]
        for _ in range(min(self.n_rows, len(self.rows)).bit_length()):
            middle = (low + high) // 2
            is_before = (low < high) & (self.rows[middle.clamp(max=len(self.rows) - 1)] < row)
            low, high = (middle + 1).where(is_before, low), high.where(is_before, middle)
        return low.cpu().numpy()

    def submatrix(self, rows: slice, columns: np.ndarray) -> "HostEntries | DeviceEntries":
        """Return the entries of some columns in a range of rows."""
        if is_compiled_for(self.values.device):
            return HostEntries(self, rows, columns)
        return DeviceEntries(self, rows, columns)


def is_compiled_for(device: torch.device) -> bool:
    """Return whether the compiled loops can read a device's memory."""
    return device.type == "cpu"


def _float64_array(values: Tensor) -> np.ndarray:
    """Return a tensor as the contiguous float64 array that the compiled loops need."""
    return np.ascontiguousarray(values.detach().numpy(), dtype=np.float64)


class HostEntries:
    """A view of the entries of a sparse submatrix on a CPU, multiplied by compiled loops that sum in float64."""

    def __init__(self, matrix: CSCMatrix, rows: slice, columns: np.ndarray) -> None:
        self.height = rows.stop - rows.start
        self.width = len(columns)
        self.n_entries = int(
            (matrix.column_offsets(rows.stop).take(columns) - matrix.column_offsets(rows.start).take(columns)).sum()
        )
        # Each chunk of rows makes a pass over every column, so it should have about one entry per column or more.
        threads = torch.get_num_threads()  # Not `threads_for`: the work depends on each product's vectors.
        preferred_chunks = min(threads * -(-self.height // (threads * _CHUNK_ROWS)), self.height // _MIN_CHUNK_ROWS)
        self.n_chunks = max(1, min(preferred_chunks, self.n_entries // max(self.width, 1)))
        edges = rows.start + self.height * np.arange(self.n_chunks + 1, dtype=np.int64) // self.n_chunks
        offsets = np.stack([matrix.column_offsets(row).take(columns) for row in edges.tolist()])
        self.loop_arguments = edges, offsets, matrix.rows.numpy(), matrix.values.numpy()

    def _run(self, loop: Callable[..., None], vectors: int, *arguments: np.ndarray) -> None:
        """Run a compiled loop in parallel over the chunks of rows, for a product with this many vectors."""
        in_parallel(
            loop,
            self.n_chunks,
            _ENTRY_COST * vectors * (self.n_entries + self.height),
            *self.loop_arguments,
            *arguments,
        )

    def add_to(self, out: Tensor, positions: Tensor | None) -> None:
        """Add the entries to the dense `out` `(columns, m)`.

        Each row goes to its entry in `positions`, where −1 leaves the row out. With None, the rows stay in order.
        """
        position_array = np.arange(self.height, dtype=np.int64) if positions is None else positions.numpy()
        self._run(loops.add_to, 1, position_array, out.numpy())

    def predict(self, slopes: Tensor, offsets: Tensor) -> Tensor:
        """Return the linear predictors `(q, rows)` for `slopes` `(q, columns)`, minus the `offsets` `(q,)`."""
        out = np.empty((len(slopes), self.height))
        self._run(loops.predict, len(slopes), _float64_array(slopes), _float64_array(offsets), out)
        return torch.from_numpy(out)

    def moments(self, weights: Tensor) -> Tensor:
        """Return the weighted column sums `(q, columns)` for `weights` `(q, rows)`."""
        out = np.empty((self.n_chunks, self.width, len(weights)))
        self._run(loops.moments, len(weights), _float64_array(weights), out)
        return torch.from_numpy(np.ascontiguousarray(out.sum(0).T))

    def _to_csr(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the submatrix in compressed sparse row format: row starts, column numbers and values."""
        csr_arrays = (
            np.full(self.height + 1, self.n_entries, np.int64),
            np.empty(self.n_entries, np.uint32),
            np.empty(self.n_entries),
        )
        self._run(loops.to_csr, 2, *csr_arrays)
        return csr_arrays

    def add_grams_at(self, out: Tensor, weights: Tensor, positions: Tensor, shift: Tensor) -> None:
        """Add the weighted Gram matrices of the columns minus `shift` to `out`.

        Each column goes to its entry in `positions` `(batch, columns)`, where −1 leaves the column out.
        """
        weight_vectors = _float64_array(weights.flatten(0, 1))
        vector_positions = positions.numpy().repeat(weights.shape[1], axis=0)
        work = len(weight_vectors) * _ENTRY_COST * (self.n_entries + self.height + out.shape[-1] ** 2)
        tasks_per_matrix = -(-threads_for(work) // len(weight_vectors))
        arguments = (
            *self._to_csr(),
            weight_vectors,
            vector_positions,
            shift.numpy(),
            out.view(-1, *out.shape[2:]).numpy(),
        )
        in_parallel(loops.grams, tasks_per_matrix * len(weight_vectors), work, tasks_per_matrix, *arguments)

    def quadratic_forms(self, matrices: Tensor) -> Tensor:
        """Return each row's `x' M x`, `(q, rows)`, for symmetric `matrices` `(q, columns, columns)`."""
        out = np.zeros((len(matrices), self.height))
        work = _ENTRY_COST * len(matrices) * self.n_entries
        in_parallel(loops.quadratic_forms, self.height, work, *self._to_csr(), _float64_array(matrices), out)
        return torch.from_numpy(out)


class _EntryChunk(NamedTuple):
    """Consecutive entries of a sparse submatrix, in the order of their columns.

    Attributes:
        column_ends: The number of these entries in each column and the columns before it.
        columns: Each entry's column in the submatrix.
        rows: Each entry's row in the submatrix.
        values: Each entry's value.
    """

    column_ends: Tensor
    columns: Tensor
    rows: Tensor
    values: Tensor


class DeviceEntries:
    """A view of the entries of a sparse submatrix, multiplied by torch operations that every device supports.

    Each product copies a limited number of entries at a time. Unlike `HostEntries`, this class computes no Gram
    matrices and no quadratic forms.
    """

    def __init__(self, matrix: CSCMatrix, rows: slice, columns: np.ndarray) -> None:
        self.matrix = matrix
        self.first_row = rows.start
        self.height = rows.stop - rows.start
        self.width = len(columns)
        first, last = (matrix.column_offsets(row).take(columns).astype(np.int64) for row in (rows.start, rows.stop))
        self.n_entries = int((last - first).sum())
        self.longest_column = int((last - first).max(initial=0))
        ends = (last - first).cumsum()
        # An entry's position in the submatrix, plus its column's offset, is its position in the matrix.
        self.column_ends, self.column_offsets = index_tensor(np.stack([ends, last - ends]), matrix.values.device)

    def _entry_chunks(self, vectors: int) -> Iterator[_EntryChunk]:
        """Yield the entries, in chunks that are small enough for a product with this many vectors."""
        device = self.matrix.values.device
        for span in row_blocks(slice(0, self.n_entries), vectors + _INDICES_PER_ENTRY, device):
            positions = torch.arange(span.start, span.stop, device=device)
            columns = torch.searchsorted(self.column_ends, positions, right=True)
            positions += self.column_offsets[columns]
            yield _EntryChunk(
                self.column_ends.clamp(span.start, span.stop) - span.start,
                columns,
                self.matrix.rows[positions].long() - self.first_row,
                self.matrix.values[positions],
            )

    def add_to(self, out: Tensor, positions: Tensor | None) -> None:
        """Add the entries to the dense `out` `(columns, m)`.

        Each row goes to its entry in `positions`, where −1 leaves the row out. With None, the rows stay in order.
        """
        for _, columns, rows, values in self._entry_chunks(1):
            rows = rows if positions is None else positions[rows]
            out.view(-1).index_add_(0, columns * out.shape[1] + rows.clamp(min=0), values * (rows >= 0))

    def predict(self, slopes: Tensor, offsets: Tensor) -> Tensor:
        """Return the linear predictors `(q, rows)` for `slopes` `(q, columns)`, minus the `offsets` `(q,)`."""
        slopes = slopes.to(offsets.dtype)
        predictors = offsets.neg().unsqueeze(1).repeat(1, self.height)
        for _, columns, rows, values in self._entry_chunks(len(slopes)):
            predictors.index_add_(1, rows, slopes.index_select(1, columns).mul_(values))
        return predictors

    def moments(self, weights: Tensor) -> Tensor:
        """Return the weighted column sums `(q, columns)` for `weights` `(q, rows)`, in the most accurate dtype."""
        weights = weights.to(accurate_dtype(weights.device))
        totals = weights.new_zeros(len(weights), self.width)
        for chunk in self._entry_chunks(len(weights)):
            totals += self._column_totals(weights.index_select(1, chunk.rows).mul_(chunk.values), chunk)
        return totals

    def _column_totals(self, terms: Tensor, chunk: _EntryChunk) -> Tensor:
        """Sum `terms` `(q, entries)` within each column of a chunk, as a tree of short sums.

        One `index_add_` would add a column's terms one at a time. The terms of an indicator column are nearly equal, so
        in float32 their rounding errors would not cancel.
        """
        columns, column_ends, longest = chunk.columns, chunk.column_ends, self.longest_column
        while longest > _TERMS_PER_SUM:
            # Term i, in column j, goes to the partial sum `i // _TERMS_PER_SUM + j`, which no other column uses.
            partial_sum = torch.arange(len(columns), device=columns.device) // _TERMS_PER_SUM + columns
            n_sums = len(columns) // _TERMS_PER_SUM + self.width
            terms = terms.new_zeros(len(terms), n_sums).index_add_(1, partial_sum, terms)
            column_ends = column_ends // _TERMS_PER_SUM + torch.arange(1, self.width + 1, device=columns.device)
            columns = torch.searchsorted(column_ends, torch.arange(n_sums, device=columns.device), right=True)
            longest = longest // _TERMS_PER_SUM + 2
        return terms.new_zeros(len(terms), self.width).index_add_(1, columns, terms)
