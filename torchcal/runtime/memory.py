"""Checks that a large computation fits in memory before it starts."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil
import torch

from torchcal.errors import DataError
from torchcal.runtime.signals import reraise_if_from_signal, suppress_errors

# Decides an error: an allocation of up to this many bytes (128 MiB) is assumed to fit. A larger one is compared with
# the available memory first, and raises an error if it would not fit.
_MAX_UNCHECKED_BYTES = 1 << 27


class _CgroupFiles(NamedTuple):
    """The names under which a control group (cgroup) reports its memory.

    The usage includes cached files, which the kernel drops when it needs the memory. `cache` has their keys in
    memory.stat.
    """

    limit: str
    usage: str
    cache: tuple[str, str]


_CGROUP_V1_FILES = _CgroupFiles(
    "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")
)
_CGROUP_V2_FILES = _CgroupFiles("memory.max", "memory.current", ("active_file", "inactive_file"))


def available_memory(device: torch.device) -> int:
    """Return the number of bytes that can still be allocated on a device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return min([int(psutil.virtual_memory().available), *container_headroom(), *process_headroom()])


def process_headroom() -> list[int]:
    """Return the bytes left under each of this process's own limits, which `ulimit -v` and `ulimit -d` set."""
    process = psutil.Process()
    if not hasattr(process, "rlimit"):  # Windows has no such limits, and macOS doesn't enforce them.
        return []
    used = process.memory_info()
    limits = (process.rlimit(psutil.RLIMIT_AS)[0], used.vms), (process.rlimit(psutil.RLIMIT_DATA)[0], used.data)
    return [max(0, limit - size) for limit, size in limits if limit != psutil.RLIM_INFINITY]


def container_headroom(process: Path = Path("/proc/self")) -> list[int]:
    """Return the bytes left under each memory limit that a container or a job scheduler has put on this process.

    A limit covers all the processes of a control group and of the groups below it, so every level counts.
    """
    headrooms = []
    for folder, files in _control_groups(process):
        with suppress_errors(OSError, ValueError):  # A level may have no limit, or the word "max".
            limit = int((folder / files.limit).read_text())
            headrooms.append(_cgroup_headroom(folder, files, limit))
    return headrooms


def _cgroup_headroom(folder: Path, files: _CgroupFiles, limit: int) -> int:
    """Return the bytes left under one control group's limit. Cached files count as free memory."""
    try:
        used = int((folder / files.usage).read_text())
        statistics = {key: int(size) for key, size in map(str.split, (folder / "memory.stat").read_text().splitlines())}
    except (OSError, ValueError) as error:  # Some sandboxes have no usage file.
        reraise_if_from_signal(error)
        return max(0, limit - int(psutil.Process().memory_info().rss))
    # In cgroup version 1, this statistic includes the limits of levels that a container cannot see.
    limit = min(limit, statistics.get("hierarchical_memory_limit", limit))
    return max(0, limit - used + sum(statistics.get(key, 0) for key in files.cache))


def _control_groups(process: Path) -> Iterator[tuple[Path, _CgroupFiles]]:
    """Yield the folder and file names of this process's memory control group, and of each visible group above it."""
    try:
        groups = [line.split(":", 2) for line in (process / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (process / "mountinfo").read_text(errors="replace").splitlines()]
    except OSError as error:  # Not Linux.
        reraise_if_from_signal(error)
        return
    # Version 2 has one hierarchy and names no controller, so its key is the empty string.
    paths = {name: PurePosixPath(path) for _, names, path in groups for name in names.split(",")}
    # The fields of mountinfo are described in the manual page proc(5).
    for _, _, _, root, mount_point, *_, kind, _, options in mounts:
        if kind == "cgroup2" and "" in paths:
            group_path, files = paths[""], _CGROUP_V2_FILES
        elif kind == "cgroup" and "memory" in options.split(",") and "memory" in paths:
            group_path, files = paths["memory"], _CGROUP_V1_FILES
        else:
            continue
        # Inside a container the group may lie outside the mounted tree, and then the mount's own root applies.
        relative_path = (
            group_path.relative_to(_unescape(root)) if group_path.is_relative_to(_unescape(root)) else PurePosixPath()
        )
        for level in (relative_path, *relative_path.parents):
            yield Path(_unescape(mount_point), level), files


def _unescape(path: str) -> str:
    """Decode a path from mountinfo, which writes a space or a backslash as an octal escape."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def has_room_for_cache(n_bytes: int, device: torch.device) -> bool:
    """Return whether an optional copy of `n_bytes` would leave at least as much memory free on a device."""
    return n_bytes <= _MAX_UNCHECKED_BYTES or 2 * n_bytes <= available_memory(device)


def require_memory(n_bytes: int, device: torch.device, description: str, remedy: str) -> None:
    """Raise `DataError` if `n_bytes` more bytes would not fit on a device.

    The message starts with `description`, which names the work, and ends with the sentence `remedy`.
    """
    if n_bytes <= _MAX_UNCHECKED_BYTES:
        return
    available = available_memory(device)
    if n_bytes > available:
        # Show enough decimals to distinguish the two sizes.
        digits = next((d for d in (1, 2) if round(n_bytes / 1e9, d) > round(available / 1e9, d)), 3)
        needed, free = (f"{count / 1e9:,.{digits}f} GB" for count in (n_bytes, available))
        raise DataError(f"{description} needs {needed} of memory, and {free} is free. {remedy}")
