"""Sums within one process, written so that they are accurate and fast on every device."""

import torch
from torch import Tensor

from torchcal.runtime.sums import accurate_dtype

# Implementation detail: the number of rows that a CPU adds up in float32 before the sum continues more accurately.
_CPU_BLOCK_ROWS = 1024
# Implementation detail: a GPU may add its rows one at a time, so it adds up only this many in float32. With 1,024, the
# objective's error stalled the line search on the tests' simulated device.
_DEVICE_BLOCK_ROWS = 64
# Implementation detail: the rows of a matrix with at most this many columns are summed one column at a time.
_MAX_COLUMNS_ADDED_IN_TURN = 4


def _block_rows(values: Tensor) -> int:
    """Return how many rows the device of `values` should add up in float32 at a time."""
    return _CPU_BLOCK_ROWS if values.is_cpu else _DEVICE_BLOCK_ROWS


def padded(values: Tensor, *, before: int = 0, after: int = 0, dim: int = -1, value: float = 0) -> Tensor:
    """Return `values` with constant entries added before and after them, along one dimension.

    torch's own `pad` has been reported to give wrong results on Apple's MPS if a dimension exceeds 65,535.
    `torch.fx` cannot trace this function, so the losses and models of `nn` call `torch.cat` themselves.
    """
    shape = list(values.shape)
    ends = []
    for size in before, after:
        shape[dim] = size
        ends.append(values.new_full(shape, value))
    return torch.cat([ends[0], values, ends[1]], dim=dim)


def group_totals(values: Tensor, codes: Tensor, n_groups: int, dim: int = 0) -> Tensor:
    """Return the sums of `values` in each group, where `codes` gives the group of each position along `dim`.

    `index_add_` adds one term at a time, so in float32 its error grows with a group's size. In float32 and on a GPU,
    where the additions to one total also wait for each other, each block of rows therefore has totals of its own.
    """
    shape = list(values.shape)
    n_blocks = min(-(-len(codes) // _block_rows(values)), len(codes) // max(n_groups, 1))
    if n_blocks <= 1 or (values.is_cpu and values.dtype == torch.float64):
        shape[dim] = n_groups
        return values.new_zeros(shape).index_add_(dim, codes, values)
    shape[dim] = n_blocks * n_groups
    block = torch.arange(len(codes), device=codes.device) // -(-len(codes) // n_blocks)
    block_totals = values.new_zeros(shape).index_add_(dim, block * n_groups + codes, values)
    return block_totals.unflatten(dim, (n_blocks, n_groups)).sum(dim % values.ndim)


def row_totals(matrix: Tensor) -> Tensor:
    """Return each row's sum `(n,)` of a float matrix `(n, k)`. For a few columns, torch's `sum` is slow on a CPU."""
    if not 0 < matrix.shape[1] <= _MAX_COLUMNS_ADDED_IN_TURN:
        return matrix.sum(1)
    return sum(matrix.unbind(1), start=matrix.new_zeros(()))


def product_in_blocks(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right` for factors `(..., m, rows)` and `(..., rows, k)` with the same leading dimensions.

    A GPU may add up a long float32 product one term at a time, and the rounding errors of similar terms don't cancel.
    So a float32 product is computed for short blocks of rows, whose results are added in the most accurate dtype.
    """
    if left.dtype != torch.float32:
        return left @ right
    # The blocks' results take at most a quarter of the memory that the larger factor does.
    n_rows, block_rows = left.shape[-1], max(_block_rows(left), 4 * min(left.shape[-2], right.shape[-1]))
    if n_rows <= block_rows:
        return left @ right
    n_blocks = n_rows // block_rows
    end = n_blocks * block_rows
    left_blocks = left[..., :end].unflatten(-1, (n_blocks, block_rows)).movedim(-2, -3)
    right_blocks = right[..., :end, :].unflatten(-2, (n_blocks, block_rows))
    total = (left_blocks @ right_blocks).sum(-3, dtype=accurate_dtype(left.device))
    return total.add_(left[..., end:] @ right[..., end:, :]).to(left.dtype)


def count_codes(codes: Tensor, n_codes: int) -> Tensor:
    """Count each code from 0 to `n_codes` − 1. Unlike `bincount`, this does not wait for the device."""
    if codes.is_cpu:
        return codes.bincount(minlength=n_codes)
    return codes.new_zeros(n_codes).index_add_(0, codes, torch.ones_like(codes))


def cumulative_sums(values: Tensor) -> Tensor:
    """Return cumulative sums along the last dimension.

    `cumsum` has no deterministic implementation on CUDA, so deterministic mode uses a scan with doubling strides.
    """
    if values.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(-1)
    for power in range((values.shape[-1] - 1).bit_length()):
        values = values + padded(values[..., : -(2**power)], before=2**power)
    return values
