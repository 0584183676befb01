"""The one place through which sums over rows pass, on their way to the host and across ranks."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchcal.errors import DataError, TorchcalError
from torchcal.runtime.signals import forgiving

T = TypeVar("T")

WITHOUT_FLOAT64 = {"mps"}
_SAFE_POWER = 0.4


def accurate_dtype(device: torch.device) -> torch.dtype:
    """The widest float that a device has: float32 on Apple's MPS, and float64 elsewhere."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def safe_maximum(dtype: torch.dtype) -> float:
    """A huge value that can still be squared and summed."""
    return float(torch.finfo(dtype).max ** _SAFE_POWER)


@dataclass(frozen=True)
class _Failure:
    kind: type[TorchcalError]
    message: str


def on_device(x: Tensor, device: torch.device) -> Tensor:
    """A tensor on a device, which may have no float64."""
    return (x.to(accurate_dtype(device)) if x.dtype == torch.float64 else x).to(device)


def on_host(*tensors: Tensor) -> list[Tensor]:
    """Some tensors of one device, for the price of one wait for it."""
    if tensors[0].is_cpu:
        return list(tensors)
    flat = (x.flatten() if x.numel() > 1 else x.new_empty(x.numel()).copy_(x.flatten()) for x in tensors)
    packed = torch.cat([x.contiguous().view(torch.uint8) for x in flat]).cpu()
    parts = packed.split([x.numel() * x.dtype.itemsize for x in tensors])
    return [part.clone().view(x.dtype).view(x.shape) for part, x in zip(parts, tensors, strict=True)]


def tally(codes: Tensor, count: int) -> Tensor:
    """How often each code from 0 to `count` − 1 occurs. `bincount` would wait for the device, to learn their range."""
    if codes.is_cpu:
        return codes.bincount(minlength=count)
    return codes.new_zeros(count).index_add_(0, codes, torch.ones_like(codes))


def running_sums(values: Tensor) -> Tensor:
    """Along the last dimension. `cumsum` has no deterministic form on CUDA, and sums by doubling steps have."""
    if values.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(-1)
    for power in range((values.shape[-1] - 1).bit_length()):
        values = values + torch.nn.functional.pad(values[..., : -(2**power)], (2**power, 0))
    return values


def _joined(group: object) -> "dist.ProcessGroup":
    """A caller's `process_group`, if this process can take part in it."""
    if not dist.is_available() or not dist.is_initialized():
        raise DataError("process_group needs torch.distributed. Call init_process_group() first, or leave it out.")
    if isinstance(group, int) and group == dist.GroupMember.NON_GROUP_MEMBER:  # What `new_group` gives the other ranks.
        raise DataError(
            f"This process, rank {dist.get_rank()}, is not a member of process_group. "
            "Make the call on the group's ranks only, or add this rank to the group."
        )
    if isinstance(group, dist.ProcessGroup):
        with forgiving(ValueError, RuntimeError):  # The group has been destroyed.
            dist.get_rank(group)
            return group
    raise DataError(
        f"process_group must be a live group of torch.distributed, and got {group!r}. "
        "Pass torch.distributed.group.WORLD, what new_group() returns, or a device mesh's get_group()."
    )


class RowSums:
    """Completes partial sums over this process's rows, across a process group if there is one.

    The group is held weakly. Its threads end only when nothing holds it, and one that is still at work when Python
    exits aborts the process. So a fit must not keep it alive past `destroy_process_group`.
    """

    def __init__(self, group: "dist.ProcessGroup | None" = None) -> None:
        self._group = None if group is None else weakref.ref(_joined(group))
        self._guarded = False
        self._informed = False

    def __reduce__(self) -> tuple[Any, ...]:
        # A process group belongs to one run of one process, so a copy can't have it.
        return (Detached if self.shared else RowSums), ()

    @property
    def shared(self) -> bool:
        """Whether other ranks hold some of the rows."""
        return self._group is not None

    @property
    def group(self) -> "dist.ProcessGroup | None":
        """The process group, if there is one."""
        if self._group is None:
            return None
        if (group := self._group()) is None:
            raise DataError("This needs the other ranks' rows. Call it before destroy_process_group().")
        return group

    @property
    def rank(self) -> int:
        """This process's place in the group."""
        return 0 if self.group is None else dist.get_rank(self.group)

    def total(self, partial: Tensor) -> np.ndarray:
        """Sum a tensor over the ranks, and bring it to the host in float64."""
        return self._reduce(partial, largest=False)

    def totals(self, *partials: Tensor) -> list[np.ndarray]:
        """Several `total`s, with one wait for the device."""
        return [self.total(partial) for partial in on_host(*partials)]

    def complete(self, partial: Tensor, *, largest: bool = False) -> Tensor:
        """`total` or `maximum`, left on the tensor's device. Without other ranks, nothing waits for it."""
        return torch.from_numpy(self._reduce(partial, largest=largest)).to(partial) if self.shared else partial

    def maximum(self, partial: Tensor) -> np.ndarray:
        """Like `total`, for the largest entries."""
        return self._reduce(partial, largest=True)

    def gather(self, item: T) -> list[T]:
        """Collect a small Python object from each rank."""
        if not self.shared:
            return [item]
        items: list[Any] = [None] * dist.get_world_size(self.group)
        with self._connection():
            dist.all_gather_object(items, item, group=self.group)
        for rank, other in enumerate(items):
            if isinstance(other, _Failure) and not isinstance(item, _Failure):
                self._informed = True
                raise other.kind(f"On rank {rank}: {other.message}")
        return items

    @contextmanager
    def together(self) -> Iterator[None]:
        """Make an error on one rank inside the block an error on all of them.

        Inside the block every exchange is a `gather`, so a failing rank's report meets the other ranks at whichever
        exchange they reach next.
        """
        if not self.shared or self._guarded:
            yield
            return
        self._guarded, self._informed = True, False
        try:
            yield
            self.gather(None)
        except Exception as error:
            if not self._informed:
                self.gather(_Failure(type(error) if isinstance(error, TorchcalError) else DataError, str(error)))
            raise
        finally:
            self._guarded = False

    def _reduce(self, partial: Tensor, *, largest: bool) -> np.ndarray:
        if self.shared and not self._guarded:
            partial = partial.to(self._exchange_device(partial), memory_format=torch.contiguous_format, copy=True)
            with self._connection():
                dist.all_reduce(partial, dist.ReduceOp.MAX if largest else dist.ReduceOp.SUM, group=self.group)
        local = partial.cpu().numpy().astype(np.float64, copy=False)
        if self._guarded:
            return np.asarray((np.max if largest else np.sum)(self.gather(local), axis=0))
        return local

    def _exchange_device(self, partial: Tensor) -> torch.device:
        """Where the group can sum a tensor. NCCL takes none from the host, and gloo none from most accelerators."""
        kinds = [entry.partition(":")[0] for entry in dist.get_backend_config(self.group).split(",")]
        if partial.device.type in kinds:
            return partial.device
        return torch.device("cpu" if "cpu" in kinds else kinds[0])  # With no index, it is the rank's current device.

    @contextmanager
    def _connection(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            self._informed = True
            raise TorchcalError(
                "Lost contact with another rank of process_group. Look at that rank's output and restart the job. "
                "With NCCL, each rank must first choose a GPU of its own by torch.cuda.set_device. "
                f"torch.distributed said: {error}"
            ) from error


class Detached(RowSums):
    """Stands in for a process group in a copy of a distributed fit, where sums would cover one rank's rows only."""

    def __init__(self) -> None:
        pass

    def __reduce__(self) -> tuple[Any, ...]:
        return Detached, ()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise DataError("This copy of a distributed fit holds one rank's rows. Call the method on the fit itself.")
