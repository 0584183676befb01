"""The conditions that every public computation runs under."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from torchcal.runtime.precision import full_precision
from torchcal.runtime.progress import hushed
from torchcal.runtime.signals import raise_interruption

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def computation(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Run a public function in full precision and without autograd, whatever the caller's settings are."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        quiet = kwargs.get("progress") is False
        try:
            with full_precision(), torch.inference_mode(False), torch.no_grad(), hushed(quiet):
                return function(*args, **kwargs)
        except Exception as error:
            raise_interruption(error)
            raise

    return wrapper
