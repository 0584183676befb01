"""The term search's two passes over the data: sorting rows into bins, and copying the sampled rows.

On the CPU each pass is one compiled loop, which is several times faster than torch's operations.
"""

import numpy as np
import torch
from torch import Tensor

from torchcal.runtime.compiling import compiled, worth_compiling
from torchcal.runtime.indexing import index_tensor
from torchcal.runtime.sums import from_host
from torchcal.runtime.threads import in_parallel

# Implementation detail: the cost of handling one value, in multiplications, from which `in_parallel` chooses its
# threads.
_WORK_PER_VALUE = 20


def sort_into_bins(x: Tensor, clipped: Tensor, edges: np.ndarray, starts: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
    """Sort the rows of each column of `x` `(columns, rows)` into bins. A column's `edges` increase and end in infinity.

    Returns the rows of every bin in turn, the offset at which each bin begins, and each bin's sum of `clipped`.
    """
    n_bins = int(starts[-1])
    if x.is_cpu:  # Even for few values, since torch's sort takes eight times as long.
        rows, offsets = x.new_empty(x.shape, dtype=torch.int32), x.new_full((n_bins + 1,), x.numel(), dtype=torch.int32)
        totals = x.new_zeros(n_bins, dtype=torch.float64)
        cast_edges = torch.from_numpy(edges).to(x)
        arrays = (tensor.contiguous().numpy() for tensor in (x, clipped, cast_edges, rows, offsets, totals))
        in_parallel(_counting_sort, len(x), _WORK_PER_VALUE * x.numel(), starts, *arrays)
        return rows.flatten(), offsets, totals.float()
    device_edges, first_bins = from_host(x, edges, starts[:-1, None])
    codes = torch.searchsorted(device_edges, x, out_int32=True)
    ordered, order = codes.add_(first_bins.to(codes)).flatten().sort(stable=True)
    offsets = torch.searchsorted(ordered, torch.arange(n_bins + 1, device=x.device).to(codes), out_int32=True)
    return order.int().remainder_(x.shape[1]), offsets, bin_sums(order.int(), offsets, clipped.view(-1, 1))[:, 0]


def bin_sums(rows: Tensor, offsets: Tensor, values: Tensor) -> Tensor:
    """Return the sums `(bins, q)` of `values` `(rows, q)` over each bin's rows."""
    return torch.nn.functional.embedding_bag(rows, values, offsets, mode="sum", include_last_offset=True)


@compiled
def _counting_sort(
    first: int,
    last: int,
    starts: np.ndarray,
    x: np.ndarray,
    clipped: np.ndarray,
    edges: np.ndarray,
    rows: np.ndarray,
    offsets: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Fill `rows`, `offsets` and `totals` for the columns from `first` up to `last`, by a counting sort."""
    n = x.shape[1]
    codes = np.empty(n, dtype=np.uint32)
    for j in range(first, last):
        start, n_bins, values = starts[j], starts[j + 1] - starts[j], x[j]
        codes[:] = 0
        for edge in edges[j, : n_bins - 1]:
            for i in range(n):
                codes[i] += values[i] > edge
        cursors, sums = np.empty(n_bins, dtype=np.uint32), totals[start : start + n_bins]
        cursors[:] = 0  # `np.zeros` would take longer to compile.
        for i in range(n):
            cursors[codes[i]] += 1
            sums[codes[i]] += clipped[j, i]
        n_earlier = 0
        for k in range(n_bins):
            offsets[start + k] = j * n + n_earlier
            cursors[k], n_earlier = n_earlier, n_earlier + cursors[k]
        for i in range(n):
            rows[j, cursors[codes[i]]] = i
            cursors[codes[i]] += 1


def copy_rows(
    x: Tensor, columns: np.ndarray, rows: Tensor, result: Tensor, destinations: Tensor, extremes: Tensor
) -> None:
    """Copy some `rows` of some `columns` of `x` to the positions `destinations` of `result` `(columns, ·)`.

    `extremes` `(2, columns)` is updated in place with each column's negated minimum and its maximum over all of `x`.
    """
    if worth_compiling(x.device, x.numel()) and x.stride(1) == 1:
        arrays = (tensor.numpy() for tensor in (x, rows, result, destinations, extremes))
        in_parallel(_copy_rows, len(columns), _WORK_PER_VALUE * len(columns) * x.shape[1], columns, *arrays)
        return
    index = index_tensor(columns, x.device)
    result[:, destinations] = x[index.unsqueeze(1), rows].to(result)
    torch.maximum(extremes, torch.stack([-x.amin(1), x.amax(1)])[:, index].to(result), out=extremes)


@compiled
def _copy_rows(
    first: int,
    last: int,
    columns: np.ndarray,
    x: np.ndarray,
    rows: np.ndarray,
    result: np.ndarray,
    destinations: np.ndarray,
    extremes: np.ndarray,
) -> None:
    """Run `copy_rows` as a compiled loop, for the columns from `first` up to `last`."""
    for j in range(first, last):
        values, low, high = x[columns[j]], -extremes[0, j], extremes[1, j]
        for value in values:
            if value < low or value > high:
                low, high = min(low, value), max(high, value)
        extremes[0, j], extremes[1, j] = -low, high
        for k in range(len(rows)):
            result[j, destinations[k]] = values[rows[k]]
