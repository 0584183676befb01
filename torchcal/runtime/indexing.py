"""Selects rows and columns by positions that are known on the host, with as few uploads as possible.

Indexing a device's tensor with a list or an array uploads the positions, and the host waits for that upload. Evenly
spaced positions need no upload. Most positions in a fit are evenly spaced, such as the arms or a design's columns.
"""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcal.runtime.reductions import row_totals

Positions = Sequence[int] | np.ndarray


def as_slice(positions: Positions) -> slice | None:
    """Return the slice that selects these positions, or None unless they are evenly spaced and increasing."""
    if not len(positions):
        return slice(0, 0, 1)
    first, last = int(positions[0]), int(positions[-1])
    step = int(positions[1]) - first if len(positions) > 1 else 1
    if first < 0 or step < 1 or last - first != step * (len(positions) - 1):
        return None
    is_even = len(positions) <= 3 or bool((np.diff(positions) == step).all())
    return slice(first, last + 1, step) if is_even else None


def index_tensor(positions: Positions, device: torch.device) -> Tensor:
    """Return positions or codes of any shape as an int64 tensor on a device, as torch's indexing requires.

    The numbers are uploaded in the narrowest dtype that holds them.
    """
    array = np.asarray(positions, dtype=np.int64)
    if device.type == "cpu":
        return torch.from_numpy(array)
    if array.ndim == 1 and (span := as_slice(array)) is not None:
        return torch.arange(span.start, span.stop, span.step, device=device)
    largest = max(array.max(initial=0), -array.min(initial=0))
    narrow = next(dtype for dtype in (np.int8, np.int16, np.int32, np.int64) if largest <= np.iinfo(dtype).max)
    return torch.from_numpy(array.astype(narrow)).to(device).long()


def download_codes(codes: Tensor, n_codes: int) -> np.ndarray:
    """Copy integer `codes` from −1 to `n_codes` − 1 to the host, as single bytes if there are few enough codes."""
    return (codes.to(torch.int8) if n_codes <= np.iinfo(np.int8).max else codes).cpu().numpy()


def combine_rows(coefficients: np.ndarray, matrix: Tensor) -> Tensor:
    """Return `coefficients @ matrix`, for a vector of coefficients of which only a few are nonzero."""
    total = torch.zeros_like(matrix[0])
    for row in np.flatnonzero(coefficients).tolist():
        total.add_(matrix[row], alpha=float(coefficients[row]))
    return total


def select_columns(matrix: Tensor, columns: Sequence[int]) -> Tensor:
    """Return a few columns of a matrix. The result may be a view, and must not be modified."""
    span = as_slice(columns)
    return torch.stack([matrix[:, k] for k in columns], dim=1) if span is None else matrix[:, span]


def sum_columns(matrix: Tensor, columns: Sequence[int]) -> Tensor:
    """Return each row's sum `(n,)` of a few columns of a matrix."""
    return row_totals(select_columns(matrix, columns))


def is_any_of(codes: Tensor, values: Sequence[int]) -> Tensor:
    """Return whether each of the integer `codes` equals one of a few `values`."""
    if not values:
        return torch.zeros_like(codes, dtype=torch.bool)
    return functools.reduce(torch.logical_or, (codes == value for value in values))
