"""Random numbers, for samples of rows and for feature maps, from streams that no other thread shares."""

import functools
import threading
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.utils import _python_dispatch

# A fused kernel counts as random even when one of these arguments turns its dropout off.
_OFF_SWITCHES = ("dropout_p", "dropout", "train")
_GLOBAL_STATE = threading.Lock()


def some_rows(n: int, most: int, seed: int = 0) -> np.ndarray:
    """The positions of `most` of `n` rows, ascending. They are drawn, since a stride can fall in step with the rows."""
    rows = np.arange(n) if n <= most else np.sort(np.random.default_rng(seed).choice(n, most, replace=False))
    return rows.astype(np.int64)


class PrivateDraws(_python_dispatch.TorchDispatchMode):
    """Inside its block, this thread's random operations use generators of its own, and leave torch's alone.

    Layers take no generator, for their first weights or for dropout, so each operation is handed one on its way to
    its kernel. The numbers are those that `torch.manual_seed(seed)` would give. Each block continues the stream.

    Attributes:
        count: How many random operations it has served.
    """

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.seed, self.count = seed, 0
        self._generators: dict[torch.device, torch.Generator] = {}

    def generator(self, device: torch.device) -> torch.Generator:
        """The stream for a device."""
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(self.seed)
        return self._generators[device]

    # The base class also saves and restores flags that all threads share, which overlapping blocks would leave set.
    def __enter__(self) -> Self:
        _python_dispatch._push_mode(self)
        return self

    def __exit__(self, *_: object) -> None:
        _python_dispatch._pop_mode()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or else its first use imports the compiler, which takes longer than a small fit.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **kwargs)
        given = {a.name: a.default_value for a in func._schema.arguments}
        given |= dict(zip(given, args, strict=False)) | kwargs
        if given.get("generator") is not None or any(given.get(name) == 0 for name in _OFF_SWITCHES):
            return func(*args, **kwargs)
        self.count += 1
        source = next((value.device for value in args if isinstance(value, Tensor)), "cpu")
        device = torch.empty(0, device=kwargs.get("device") or source).device  # It spells out the index.
        if device.type == "meta":
            return func(*args, **kwargs)
        if (overload := _with_generator(func)) is not None:
            return overload(*args, **kwargs | {"generator": self.generator(device)})
        return self._through_global_state(functools.partial(func, *args, **kwargs), device)

    def _through_global_state(self, operation: Any, device: torch.device) -> Any:
        """For a kernel that takes no generator, such as CUDA's dropout: lend torch's own our state, for one call."""
        backend, place = (torch, ()) if device.type == "cpu" else (torch.get_device_module(device), (device,))
        generator = self.generator(device)
        with _GLOBAL_STATE:
            callers = backend.get_rng_state(*place)
            try:
                backend.set_rng_state(generator.get_state(), *place)
                return operation()
            finally:
                generator.set_state(backend.get_rng_state(*place))
                backend.set_rng_state(callers, *place)


@functools.cache
def _with_generator(func: Any) -> Any:
    """The overload of an operation that takes the same arguments and a generator, or None."""

    def signature(overload: Any) -> set[tuple[str, str]]:
        return {(a.name, str(a.type)) for a in overload._schema.arguments}

    wanted = signature(func) | {("generator", "Optional[Generator]")}
    overloads = (getattr(func.overloadpacket, name) for name in func.overloadpacket.overloads())
    return next((overload for overload in overloads if signature(overload) == wanted), None)
