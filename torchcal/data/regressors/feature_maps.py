"""Applies feature maps that torchcal does not train: built-in maps, pretrained modules and plain functions."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames.columns import is_number
from torchcal.data.regressors.batch_loaders import BatchLoader, first_non_finite
from torchcal.data.regressors.made_up_inputs import remember_example
from torchcal.data.regressors.row_readers import RowReader, array_reader
from torchcal.data.regressors.sparse_maps import fit_from_nonzeros, partition_output
from torchcal.errors import DataError
from torchcal.nn.batches import batch_to_device
from torchcal.nn.calling import FunctionFeatureMap, cast_module_input, forbid_training_mode, module_output
from torchcal.nn.copies import copy_module, move_module
from torchcal.nn.features import FeatureMap, feature_map_steps
from torchcal.runtime.memory import require_memory
from torchcal.runtime.progress import progress_bar
from torchcal.runtime.sums import accurate_dtype


def require_finite_inputs(x: Tensor, names: list[str]) -> None:
    """Raise if a matrix holds NaN or infinity. `names` holds its column names, for the message."""
    if (bad_index := first_non_finite(x)) is not None:
        raise DataError(f"Column {names[bad_index[1]]!r} has missing or infinite values. Correct or drop those rows.")


def prepare_feature_map(
    feature_map: Callable[..., Any], batch_loader: BatchLoader, device: torch.device, *, share_weights: bool
) -> torch.nn.Module:
    """Return a private copy of a feature map, on the device and in eval mode, with any `FeatureMap` steps fitted.

    A plain function is wrapped in a module. With `share_weights`, the copy shares the user's own weights, if they are
    on that device already.
    """
    if not isinstance(feature_map, torch.nn.Module):
        return FunctionFeatureMap(feature_map)
    module = move_module(copy_module(feature_map, lambda _: share_weights), device).eval()
    steps = feature_map_steps(module)
    row_reader = batch_loader.row_reader
    if steps is not None and not batch_loader.is_matrix:
        raise DataError(f"features={module!r} needs covariates as a matrix. Flatten them first.")
    if steps is not None and row_reader is not None and not all(step.names for step in steps):
        for step in steps:
            if not step.names:
                _fit_step(step, row_reader, len(batch_loader), device)
            row_reader = (
                row_reader if step is steps[-1] else _step_output_reader(step, row_reader, len(batch_loader), device)
            )
    return module


def _fit_step(step: FeatureMap, row_reader: RowReader, n_rows: int, device: torch.device) -> None:
    """Fit one `FeatureMap` to its inputs, from their nonzeros alone if that is possible."""
    if not fit_from_nonzeros(step, row_reader, n_rows, device):
        x = row_reader.fetch(np.arange(n_rows)).to(accurate_dtype(device))
        require_finite_inputs(x, row_reader.names)
        step.fit(x, row_reader.names)


def _step_output_reader(step: FeatureMap, row_reader: RowReader, n_rows: int, device: torch.device) -> RowReader:
    """Return a reader of a fitted `FeatureMap`'s output, which is computed as rows are fetched."""
    dtype = accurate_dtype(device)
    output = RowReader(
        lambda rows: step(row_reader.fetch(rows).to(dtype)), (len(step.names),), step.names, row_reader.streamed
    )
    return replace(
        output, partition=partition_output(step, row_reader, n_rows, device), source_columns=row_reader.source_columns
    )


@torch.no_grad()
def apply_feature_map(
    module: torch.nn.Module, batch_loader: BatchLoader, device: torch.device, progress: bool | None = False
) -> RowReader:
    """Return a reader of a prepared feature map's output.

    The output of a `FeatureMap` is cheap, so it is computed as rows are fetched. Any other map is run once on all the
    rows, in batches, and its output is stored.
    """
    steps = feature_map_steps(module)
    row_reader = batch_loader.row_reader
    if steps is not None and row_reader is not None:
        for step in steps:
            row_reader = _step_output_reader(step, row_reader, len(batch_loader), device)
        return row_reader
    output = torch.zeros(len(batch_loader), 0, device=device)
    row_batches = batch_loader.row_batches()
    for rows, batch in zip(
        progress_bar(row_batches, "Features", progress), batch_loader.batches(row_batches), strict=True
    ):
        remember_example(module, batch)
        # A model inside a function can't be switched to eval mode from here, so its mode is only checked.
        mode_check = forbid_training_mode() if isinstance(module, FunctionFeatureMap) and not rows[0] else nullcontext()
        with mode_check, _blaming_stray_numbers(batch, rows, batch_loader):
            block = batch_to_device(module_output(module, cast_module_input(module, batch)), device)
        if not rows[0]:
            description = f"The output of features, with {block.shape[1]:,} columns,"
            require_memory(
                12 * len(batch_loader) * block.shape[1], device, description, "Use a map with fewer outputs."
            )
            output = block.new_empty(len(batch_loader), block.shape[1], dtype=_output_dtype(block))
        if block.shape[1] != output.shape[1]:
            raise DataError(
                f"features returned {block.shape[1]:,} columns from {batch_loader.describe_row(rows[0])} on, and "
                f"{output.shape[1]:,} before. Make the number of columns constant, as a mean over the tokens does."
            )
        if (bad_index := first_non_finite(block)) is not None:
            raise DataError(
                f"features returned NaN or infinity for {batch_loader.describe_row(rows[bad_index[0]])}. Check it on "
                "that row."
            )
        output[rows[0] : rows[0] + len(block)] = block
    return array_reader(output, device, [f"h{j}" for j in range(output.shape[1])])


@contextmanager
def _blaming_stray_numbers(batch: Any, rows: np.ndarray, batch_loader: BatchLoader) -> Iterator[None]:
    """If a feature map fails on a batch of texts among which one value is not text, name that value as the cause."""
    try:
        yield
    except DataError as error:
        columns = batch.items() if isinstance(batch, Mapping | pd.DataFrame) else [(batch_loader.column, batch)]
        for name, column in columns:
            values = list(column) if isinstance(column, list | pd.Series) else []
            is_text = [isinstance(value, str) for value in values]
            if any(is_text) and not all(is_text):
                stray = is_text.index(False)
                kind = "the number" if is_number(values[stray]) else "the value"
                subject = "feature_inputs" if name is None else f"Column {name!r}"
                raise DataError(
                    f"{subject} holds texts, but {batch_loader.describe_row(rows[stray])} has {kind} "
                    f"{values[stray]!r:.60}, and features failed on that row's batch ({error.__cause__ or error}). "
                    "Convert the values to text, as with .astype(str)."
                ) from error
        raise


def _output_dtype(block: Tensor) -> torch.dtype:
    """Return a float dtype to store the output in. A function may return integers for one batch, then fractions."""
    return block.dtype if block.is_floating_point() else accurate_dtype(block.device)
