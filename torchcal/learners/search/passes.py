"""The search's two passes over a table. On the CPU each is one compiled loop, several times faster than torch's."""

import numpy as np
import torch
from torch import Tensor

from torchcal.runtime.compiling import compiled, worth_compiling
from torchcal.runtime.threads import in_parallel

# What `in_parallel` should count for one value, in multiplications.
_WORK = 20


def sort_into_bins(x: Tensor, held: Tensor, edges: np.ndarray, starts: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
    """Sort each column of `x` `(columns, rows)` by its `edges`, which rise and end in infinity.

    Returns the rows of every bin in turn, where each bin begins among them, and each bin's sum of `held`.
    """
    count = int(starts[-1])
    if x.is_cpu:  # Even for few values, since torch's sort takes eight times as long.
        rows, offsets = x.new_empty(x.shape, dtype=torch.int32), x.new_full((count + 1,), x.numel(), dtype=torch.int32)
        totals, own_edges = x.new_zeros(count, dtype=torch.float64), torch.from_numpy(edges).to(x)
        arrays = (tensor.contiguous().numpy() for tensor in (x, held, own_edges, rows, offsets, totals))
        in_parallel(_counting_sort, len(x), _WORK * x.numel(), starts, *arrays)
        return rows.flatten(), offsets, totals.float()
    codes = torch.searchsorted(torch.from_numpy(edges).to(x), x, out_int32=True)
    ordered, places = codes.add_(torch.from_numpy(starts[:-1, None]).to(codes)).flatten().sort(stable=True)
    offsets = torch.searchsorted(ordered, torch.arange(count + 1, device=x.device).to(codes), out_int32=True)
    return places.int().remainder_(x.shape[1]), offsets, bag_sums(places.int(), offsets, held.view(-1, 1))[:, 0]


def bag_sums(rows: Tensor, offsets: Tensor, values: Tensor) -> Tensor:
    """The sums `(bins, q)` of `values` `(rows, q)` over each bin's rows."""
    return torch.nn.functional.embedding_bag(rows, values, offsets, mode="sum", include_last_offset=True)


@compiled
def _counting_sort(
    first: int,
    last: int,
    starts: np.ndarray,
    x: np.ndarray,
    held: np.ndarray,
    edges: np.ndarray,
    rows: np.ndarray,
    offsets: np.ndarray,
    totals: np.ndarray,
) -> None:
    n = x.shape[1]
    codes = np.empty(n, dtype=np.uint32)
    for j in range(first, last):
        start, count, values = starts[j], starts[j + 1] - starts[j], x[j]
        codes[:] = 0
        for edge in edges[j, : count - 1]:
            for i in range(n):
                codes[i] += values[i] > edge
        places, sums = np.zeros(count, dtype=np.uint32), totals[start : start + count]
        for i in range(n):
            places[codes[i]] += 1
            sums[codes[i]] += held[j, i]
        before = 0
        for k in range(count):
            offsets[start + k] = j * n + before
            places[k], before = before, before + places[k]
        for i in range(n):
            rows[j, places[codes[i]]] = i
            places[codes[i]] += 1


def copy_rows(x: Tensor, columns: np.ndarray, rows: Tensor, result: Tensor, places: Tensor, extremes: Tensor) -> None:
    """Copy some `rows` of some `columns` of `x` to their `places` in `result` `(columns, ·)`.

    `extremes` `(2, columns)` is raised to each column's negated least and its most, over all the rows of `x`.
    """
    if worth_compiling(x.device, x.numel()) and x.stride(1) == 1:
        arrays = (tensor.numpy() for tensor in (x, rows, result, places, extremes))
        in_parallel(_copy_rows, len(columns), _WORK * len(columns) * x.shape[1], columns, *arrays)
        return
    index = torch.from_numpy(columns).to(x.device)
    result[:, places] = x[index.unsqueeze(1), rows].to(result)
    torch.maximum(extremes, torch.stack([-x.amin(1), x.amax(1)])[:, index].to(result), out=extremes)


@compiled
def _copy_rows(
    first: int,
    last: int,
    columns: np.ndarray,
    x: np.ndarray,
    rows: np.ndarray,
    result: np.ndarray,
    places: np.ndarray,
    extremes: np.ndarray,
) -> None:
    for j in range(first, last):
        values, low, high = x[columns[j]], -extremes[0, j], extremes[1, j]
        for value in values:
            if value < low or value > high:
                low, high = min(low, value), max(high, value)
        extremes[0, j], extremes[1, j] = -low, high
        for k in range(len(rows)):
            result[j, places[k]] = values[rows[k]]
