"""Solves several models as one batch, in which every pass over the rows shares one upload and one download.

The code that fits a model is a coroutine: a function, written with `async def`, that can pause and resume. The code
pauses by awaiting a `Request` wherever it needs a sum over the rows. `gather` advances several such coroutines to their
next requests, and `run` answers all those requests together. Everything runs on the caller's thread, without asyncio.

A batch here is a set of models, such as one for each arm. Each model keeps its own working set, penalties and stopping
rule, so its result does not depend on the other models. The package `optim` uses the word in another sense, for one
model's fits on the full sample and on each cross-validation fold.
"""

from collections.abc import Callable, Coroutine, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from types import coroutine
from typing import Any, Generic, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchcal.errors import TorchcalError
from torchcal.runtime.memory import available_memory
from torchcal.runtime.progress import progress_counter
from torchcal.runtime.sums import RowSums

T = TypeVar("T")
Item = TypeVar("Item")
Arguments = ParamSpec("Arguments")
Task = Coroutine[Any, Any, T]

# Implementation detail: the most models in one batch.
_MAX_BATCH_SIZE = 8
# Implementation detail: the models of a batch may together take this share of the memory that is free.
_BATCH_MEMORY_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class RowPass(Generic[T]):
    """One pass over the rows, divided into the work on the device and the work on the host that follows it.

    Attributes:
        coef: The coefficients to upload, as a host tensor of the dtype that the device should get.
        device: The device that holds the rows.
        sums: Adds the results across processes.
        sum_rows: Takes the uploaded coefficients, and returns sums over this process's rows. The function should not
            wait for the device.
        finish: Takes each of those sums as a float64 array, and returns the result of the pass.
    """

    coef: Tensor
    device: torch.device
    sums: RowSums
    sum_rows: Callable[[Tensor], Sequence[Tensor]]
    finish: Callable[..., T]

    def run(self) -> T:
        """Make this pass by itself."""
        return self.finish(*self.sums.totals(*self.sum_rows(self.coef.to(self.device))))


class Request(Generic[T]):
    """A call that makes a pass over the rows. A coroutine awaits the request to get the call's result.

    Args:
        call: The function to call if the request is the only one.
        plan: A function of the same arguments that returns the same work as a `RowPass`, for a batch.
    """

    def __init__(
        self,
        call: Callable[Arguments, T],
        plan: Callable[Arguments, RowPass[T]],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> None:
        self.call, self.plan, self.args, self.kwargs = call, plan, args, kwargs

    def __await__(self) -> Generator[list["Request[T]"], list[T], T]:
        (result,) = yield [self]
        return result


def _answer(requests: list[Request[Any]]) -> list[Any]:
    """Return the results of some requests, whose rows must be on the same device and in the same process group."""
    if len(requests) == 1:
        return [request.call(*request.args, **request.kwargs) for request in requests]
    passes = [request.plan(*request.args, **request.kwargs) for request in requests]
    packed = torch.cat([row_pass.coef.flatten() for row_pass in passes]).to(passes[0].device)
    uploaded = packed.split([row_pass.coef.numel() for row_pass in passes])
    partial_sums = [
        row_pass.sum_rows(coef.view(row_pass.coef.shape).to(row_pass.coef.dtype))
        for row_pass, coef in zip(passes, uploaded, strict=True)
    ]
    totals = iter(passes[0].sums.totals(*(partial for partials in partial_sums for partial in partials)))
    return [
        row_pass.finish(*(next(totals) for _ in partials))
        for row_pass, partials in zip(passes, partial_sums, strict=True)
    ]


def run(task: Task[T]) -> T:
    """Run a coroutine to its end, and return its result."""
    results = None
    with closing(task):
        while True:
            try:
                requests = task.send(results)
            except StopIteration as finished:
                return finished.value
            with torch.inference_mode():
                results = _answer(requests)


def choose_batch_size(device: torch.device, sums: RowSums, bytes_per_model: int) -> int:
    """Return how many models to solve at once. The result is the same in every process.

    One process on a CPU has no transfers to share, and so solves one model at a time, which needs the least memory.
    """
    if device.type == "cpu" and not sums.is_distributed:
        return 1
    n_that_fit = int(_BATCH_MEMORY_SHARE * available_memory(device) / max(bytes_per_model, 1))
    return max(1, min(_MAX_BATCH_SIZE, *sums.gather(n_that_fit)))


@coroutine
def _await_all(requests: list[Request[Any]]) -> Generator[list[Request[Any]], list[Any], list[Any]]:
    """Pass several requests to `run`, and return their results."""
    return (yield requests)


async def gather(
    function: Callable[[Item], Task[T]], items: Sequence[Item], batch_size: int, description: str, progress: bool | None
) -> list[T]:
    """Await `function(item)` for each item, at most `batch_size` at a time, and return the results in order.

    If several items raise a `TorchcalError`, the error of the earliest item is raised, as it would be in a loop.
    `description` labels the progress bar, and `progress` is the user's option of that name.
    """
    results: dict[int, T] = {}
    running: dict[int, Task[T]] = {}
    requests: dict[int, list[Request[Any]]] = {}
    errors: dict[int, TorchcalError] = {}

    def advance(position: int, answers: list[Any] | None) -> None:
        try:
            requests[position] = running[position].send(answers)
        except StopIteration as finished:
            results[position] = finished.value
            del running[position]
            count_finished()
        except TorchcalError as error:
            errors[position] = error
            for later in [other for other in running if other >= position]:
                running.pop(later).close()

    n_started = 0
    with progress_counter(len(items), description, progress) as count_finished:
        while True:
            while n_started < len(items) and len(running) < batch_size and not errors:
                running[n_started] = function(items[n_started])
                advance(n_started, None)
                n_started += 1
            if not running:
                break
            pending = {position: requests.pop(position) for position in running}
            answers = iter(await _await_all([request for group in pending.values() for request in group]))
            for position, group in pending.items():
                if position in running:
                    advance(position, [next(answers) for _ in group])
    if errors:
        raise errors[min(errors)]
    return [results[position] for position in range(len(items))]
