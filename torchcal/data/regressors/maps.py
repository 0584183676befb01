"""Applies feature maps that are not trained here."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.feeds import Feed, first_non_finite
from torchcal.data.regressors.sources import Source, array_source
from torchcal.data.regressors.sparse_maps import choose_from_nonzeros, split_output
from torchcal.errors import DataError
from torchcal.nn.batches import placed
from torchcal.nn.calling import Function, module_input, module_output, refusing_training_mode
from torchcal.nn.copies import copy_module
from torchcal.nn.features import FeatureMap, named_steps
from torchcal.runtime.memory import require_memory
from torchcal.runtime.progress import progress_bar
from torchcal.runtime.sums import accurate_dtype


def require_finite_inputs(x: Tensor, names: list[str]) -> None:
    """Raise if a matrix holds NaN or infinity."""
    if (bad := first_non_finite(x)) is not None:
        raise DataError(f"Column {names[bad[1]]!r} has missing or infinite values. Mend or drop those rows.")


def prepare_map(given: Callable[..., Any], feed: Feed, device: torch.device, *, share: bool) -> torch.nn.Module:
    """A module's private copy, on the device and in eval mode, with the terms of a `FeatureMap` chosen.

    With `share`, the copy has the caller's own weights, where they are on that device already.
    """
    if not isinstance(given, torch.nn.Module):
        return Function(given)
    module = copy_module(given, lambda _: share).to(device).eval()
    steps, source = named_steps(module), feed.source
    if steps is not None and not feed.is_matrix:
        raise DataError(f"features={module!r} needs covariates as a matrix. Flatten them first.")
    if steps is not None and source is not None and not all(step.names for step in steps):
        for step in steps:
            if not step.names:
                _fit_step(step, source, len(feed), device)
            source = source if step is steps[-1] else _step_output(step, source, len(feed), device)
    return module


def _fit_step(step: FeatureMap, source: Source, n_rows: int, device: torch.device) -> None:
    if not choose_from_nonzeros(step, source, n_rows, device):
        x = source.fetch(np.arange(n_rows)).to(accurate_dtype(device))
        require_finite_inputs(x, source.names)
        step.fit(x, source.names)


def _step_output(step: FeatureMap, source: Source, n_rows: int, device: torch.device) -> Source:
    dtype = accurate_dtype(device)
    output = Source(lambda rows: step(source.fetch(rows).to(dtype)), (len(step.names),), step.names, source.streamed)
    return replace(output, split=split_output(step, source, n_rows, device), origins=source.origins)


@torch.no_grad()
def apply_map(module: torch.nn.Module, feed: Feed, device: torch.device, progress: bool | None = False) -> Source:
    """A prepared map's output. That of a `FeatureMap` is cheap, and is computed as it is fetched."""
    if (steps := named_steps(module)) is not None and (source := feed.source) is not None:
        for step in steps:
            source = _step_output(step, source, len(feed), device)
        return source
    output, parts = torch.zeros(len(feed), 0, device=device), feed.parts()
    for rows, batch in zip(progress_bar(parts, "Features", progress), feed.batches(parts), strict=True):
        # A function's model is out of our reach, so its mode can only be checked.
        with refusing_training_mode() if isinstance(module, Function) and not rows[0] else nullcontext():
            block = placed(module_output(module, module_input(module, batch)), device)
        if not rows[0]:
            what = f"The output of features, with {block.shape[1]:,} columns,"
            require_memory(12 * len(feed) * block.shape[1], device, what, "Use a map with fewer outputs.")
            output = block.new_empty(len(feed), block.shape[1], dtype=_kept_dtype(block))
        if block.shape[1] != output.shape[1]:
            raise DataError(
                f"features returned {block.shape[1]:,} columns from {feed.name(rows[0])} on, and {output.shape[1]:,} "
                "before. Make the number constant, as a mean over the tokens does."
            )
        if (bad := first_non_finite(block)) is not None:
            raise DataError(f"features returned NaN or infinity for {feed.name(rows[bad[0]])}. Check it on that row.")
        output[rows[0] : rows[0] + len(block)] = block
    return array_source(output, device, [f"h{j}" for j in range(output.shape[1])])


def _kept_dtype(block: Tensor) -> torch.dtype:
    """A function may return whole numbers for one batch, and fractions for the next."""
    return block.dtype if block.is_floating_point() else accurate_dtype(block.device)
