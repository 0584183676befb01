"""A check that large work fits in memory, made before the work starts."""

from pathlib import Path

import psutil
import torch

from torchcal.errors import DataError

_NEVER_A_PROBLEM = 1 << 27


def available_memory(device: torch.device) -> int:
    """The bytes that can still be allocated on a device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    available: int = psutil.virtual_memory().available
    try:  # A container may be allowed less than its machine has.
        return min(available, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    except (OSError, ValueError):
        return available


def require_memory(size: int, device: torch.device, what: str, remedy: str) -> None:
    """Raise `DataError` if `size` more bytes would not fit."""
    if size > _NEVER_A_PROBLEM and size > (available := available_memory(device)):
        raise DataError(f"{what} needs {size / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB is free. {remedy}")
