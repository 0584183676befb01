"""Sums over rows. Every such sum passes through this module on its way to the host and across processes."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchcal.errors import DataError, TorchcalError
from torchcal.runtime.signals import suppress_errors

T = TypeVar("T")

DEVICES_WITHOUT_FLOAT64 = {"mps"}
# Implementation detail: a dtype's largest number, raised to this power, can be squared and summed without overflow.
_SAFE_MAXIMUM_EXPONENT = 0.4
# Implementation detail: up to this many numbers are written on a device one by one. The host does not wait for those
# operations, as it would for an upload.
_MAX_FILLED_NUMBERS = 4


def accurate_dtype(device: torch.device) -> torch.dtype:
    """Return the widest float dtype that a device supports: float32 on Apple's MPS, and float64 elsewhere."""
    return torch.float32 if device.type in DEVICES_WITHOUT_FLOAT64 else torch.float64


def safe_maximum(dtype: torch.dtype) -> float:
    """Return a very large value that can still be squared and summed without overflow."""
    return float(torch.finfo(dtype).max ** _SAFE_MAXIMUM_EXPONENT)


@dataclass(frozen=True)
class _Failure:
    """An error on one process, in the form in which it is sent to the other processes."""

    error_type: type[TorchcalError]
    message: str


def on_device(x: Tensor, device: torch.device) -> Tensor:
    """Move a tensor to a device, converting float64 to float32 if the device has no float64."""
    return (x.to(accurate_dtype(device)) if x.dtype == torch.float64 else x).to(device)


def on_host(*tensors: Tensor) -> list[Tensor]:
    """Copy several tensors from one device to the host, waiting for the device only once."""
    if tensors[0].is_cpu:
        return list(tensors)
    return [tensors[0].cpu()] if len(tensors) == 1 else _copy_together(tensors, torch.device("cpu"))


def from_host(like: Tensor, *arrays: np.ndarray) -> list[Tensor]:
    """Copy several arrays to the device of `like` in at most one upload.

    Floats get the dtype of `like`, and integers become int64.
    """
    tensors = [torch.from_numpy(x).to(like.dtype if x.dtype.kind == "f" else torch.int64) for x in arrays]
    if like.is_cpu:
        return tensors
    if sum(x.numel() for x in tensors) > _MAX_FILLED_NUMBERS:
        return _copy_together(tensors, like.device)
    filled = [torch.empty(x.shape, dtype=x.dtype, device=like.device) for x in tensors]
    for destination, source in zip(filled, tensors, strict=True):
        for entry, number in zip(destination.view(-1), source.flatten().tolist(), strict=True):
            entry.fill_(number)
    return filled


def _copy_together(tensors: Sequence[Tensor], device: torch.device) -> list[Tensor]:
    """Copy tensors of any dtypes from one device to another, as one buffer of bytes."""
    # A tensor of one element, or of none, can have a stride that a view as bytes would reject.
    flat = (x.flatten() if x.numel() > 1 else x.new_empty(x.numel()).copy_(x.flatten()) for x in tensors)
    packed = torch.cat([x.contiguous().view(torch.uint8) for x in flat]).to(device)
    parts = packed.split([x.numel() * x.dtype.itemsize for x in tensors])
    return [part.clone().view(x.dtype).view(x.shape) for part, x in zip(parts, tensors, strict=True)]


def _check_process_group(group: object) -> "dist.ProcessGroup":
    """Return the caller's `process_group`, or raise `DataError` if this process cannot take part in it."""
    if not dist.is_available() or not dist.is_initialized():
        raise DataError("process_group needs torch.distributed. Call init_process_group() first, or leave it out.")
    if isinstance(group, int) and group == dist.GroupMember.NON_GROUP_MEMBER:  # `new_group` gives non-members this.
        raise DataError(
            f"This process, rank {dist.get_rank()}, is not a member of process_group. "
            "Make the call on the group's ranks only, or add this rank to the group."
        )
    if isinstance(group, dist.ProcessGroup):
        with suppress_errors(ValueError, RuntimeError):  # The group has been destroyed.
            dist.get_rank(group)
            return group
    raise DataError(
        f"process_group must be a live group of torch.distributed, and got {group!r}. "
        "Pass torch.distributed.group.WORLD, what new_group() returns, or a device mesh's get_group()."
    )


class RowSums:
    """Completes partial sums over this process's rows, by summing across a process group if there is one.

    The group is held by a weak reference. The group's threads end only when nothing refers to it, and a thread that is
    still working when Python exits aborts the process. A fit must therefore not keep the group alive after
    `destroy_process_group`.
    """

    def __init__(self, group: "dist.ProcessGroup | None" = None) -> None:
        self._group = None if group is None else weakref.ref(_check_process_group(group))
        self._propagating_errors = False
        self._others_know_of_error = False

    def __reduce__(self) -> tuple[Any, ...]:
        # A process group belongs to one run of one process, so a copy cannot include it.
        return (DetachedRowSums if self.is_distributed else RowSums), ()

    @property
    def is_distributed(self) -> bool:
        """Whether other processes hold some of the rows."""
        return self._group is not None

    @property
    def group(self) -> "dist.ProcessGroup | None":
        """The process group, if there is one."""
        if self._group is None:
            return None
        group = self._group()
        if group is None:
            raise DataError(
                "This call needs the rows that the other processes hold, but their process group no longer exists. "
                "Call it before destroy_process_group()."
            )
        return group

    @property
    def rank(self) -> int:
        """The rank of this process in the group, or 0 if there is no group."""
        return 0 if self.group is None else dist.get_rank(self.group)

    def total(self, partial: Tensor) -> np.ndarray:
        """Sum a tensor across the processes, and return it on the host in float64."""
        return self._reduce(partial, largest=False)

    def totals(self, *partials: Tensor) -> list[np.ndarray]:
        """Return the `total` of each of several tensors, with one wait for the device and one exchange."""
        if not self.is_distributed:
            return [partial.numpy().astype(np.float64, copy=False) for partial in on_host(*partials)]
        dtype = accurate_dtype(partials[0].device)
        packed = self.total(torch.cat([partial.flatten().to(dtype) for partial in partials]))
        parts = np.split(packed, np.cumsum([partial.numel() for partial in partials[:-1]], dtype=int))
        return [part.reshape(partial.shape) for part, partial in zip(parts, partials, strict=True)]

    def all_reduce(self, partial: Tensor, *, largest: bool = False) -> Tensor:
        """Sum a tensor across the processes, or take its maximum if `largest`, and return it on the tensor's device.

        With a single process the tensor is returned as it is, without waiting for the device.
        """
        return torch.from_numpy(self._reduce(partial, largest=largest)).to(partial) if self.is_distributed else partial

    def maximum(self, partial: Tensor) -> np.ndarray:
        """Take a tensor's elementwise maximum across the processes, and return it on the host in float64."""
        return self._reduce(partial, largest=True)

    def gather(self, item: T) -> list[T]:
        """Collect a small Python object from each process. If another process has failed, raise its error."""
        if not self.is_distributed:
            return [item]
        items: list[Any] = [None] * dist.get_world_size(self.group)
        with self._explain_connection_errors():
            dist.all_gather_object(items, item, group=self.group)
        for rank, other in enumerate(items):
            if isinstance(other, _Failure) and not isinstance(item, _Failure):
                self._others_know_of_error = True
                raise other.error_type(f"On rank {rank}: {other.message}")
        return items

    @contextmanager
    def propagate_errors(self) -> Iterator[None]:
        """Turn an error on one process inside the block into an error on all the processes.

        Inside the block every exchange is a `gather`, so a failing process's report reaches the others at whichever
        exchange they come to next.
        """
        if not self.is_distributed or self._propagating_errors:
            yield
            return
        self._propagating_errors, self._others_know_of_error = True, False
        try:
            yield
            self.gather(None)
        except Exception as error:
            if not self._others_know_of_error:
                self.gather(_Failure(type(error) if isinstance(error, TorchcalError) else DataError, str(error)))
            raise
        finally:
            self._propagating_errors = False

    def _reduce(self, partial: Tensor, *, largest: bool) -> np.ndarray:
        """Return a tensor's sum or maximum across the processes, on the host in float64."""
        if self.is_distributed and not self._propagating_errors:
            partial = partial.to(self._exchange_device(partial), memory_format=torch.contiguous_format, copy=True)
            with self._explain_connection_errors():
                dist.all_reduce(partial, dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM, group=self.group)
        local = partial.cpu().numpy().astype(np.float64, copy=False)
        if self._propagating_errors:
            return np.asarray((np.max if largest else np.sum)(self.gather(local), axis=0))
        return local

    def _exchange_device(self, partial: Tensor) -> torch.device:
        """Return a device on which the group can sum a tensor.

        NCCL accepts no host tensors, and gloo accepts none from most accelerators.
        """
        device_types = [entry.partition(":")[0] for entry in dist.get_backend_config(self.group).split(",")]
        if partial.device.type in device_types:
            return partial.device
        return torch.device("cpu" if "cpu" in device_types else device_types[0])  # No index means the current device.

    @contextmanager
    def _explain_connection_errors(self) -> Iterator[None]:
        """Turn a communication failure inside the block into a `TorchcalError` that says what to do."""
        try:
            yield
        except RuntimeError as error:
            self._others_know_of_error = True
            raise TorchcalError(
                "Lost contact with another rank of process_group. Look at that rank's output and restart the job. "
                "With NCCL, each rank must first choose a GPU of its own by torch.cuda.set_device. "
                f"torch.distributed said: {error}"
            ) from error


class DetachedRowSums(RowSums):
    """Replaces `RowSums` in a copy of a distributed fit. Any use raises, since sums would cover one process only."""

    def __init__(self) -> None:
        pass

    @property
    def is_distributed(self) -> bool:
        """True, since the fit was made in a process group. A summary reads this, and needs no sum."""
        return True

    def __reduce__(self) -> tuple[Any, ...]:
        return DetachedRowSums, ()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise DataError(
            "This copy of a distributed fit holds the rows of only one process, and the method needs the rows of "
            "every process. Call the method on the original fit."
        )
