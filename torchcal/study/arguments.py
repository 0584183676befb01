"""Reads the arguments that regressors are made from, on all the caller's rows."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch

from torchcal.data.frames.inputs import Inputs
from torchcal.data.regressors.covariates import Covariates
from torchcal.data.regressors.given import Given
from torchcal.data.regressors.map_inputs import ARGUMENT, is_encoded, read_as_given
from torchcal.errors import DataError
from torchcal.study.mapping import first_map, is_function
from torchcal.study.predictions import read_predictions


def read_arguments(
    options: Mapping[str, Any], extras: Mapping[str, Any], inputs: Inputs, missing: str
) -> tuple[dict[str, Covariates], dict[str, Given]]:
    """Those that are encoded, under a stage or their own name; and the others: predictions, and inputs such as text.

    The covariates are read last, since by default they are the columns that nothing else has taken.
    """
    given, blocks = read_predictions(options.get("predictions"), inputs), dict[str, Covariates]()
    mapped = options.get(ARGUMENT)
    alone = not given and all(options.get(key) is None for key in ("covariates", ARGUMENT, "propensity"))
    if inputs.frame is None and alone:
        raise DataError("There are no covariates. Pass a data frame first, or covariates= a matrix.")
    if mapped is not None and is_encoded(mapped, inputs, for_module=not is_function(first_map(options))):
        blocks[ARGUMENT] = Covariates(mapped, ARGUMENT, inputs, missing if getattr(mapped, "ndim", 2) == 2 else "raise")
    elif mapped is not None:
        given[ARGUMENT] = read_as_given(mapped, inputs)
    for stage, extra in extras.items():
        if extra is not None:
            blocks[stage] = Covariates(extra, f"{stage}_covariates", inputs, missing)
    for block in blocks.values():
        if block.frame is not None and block.form == "frame" and not block.formula:
            inputs.roles = dict.fromkeys(block.frame, "another argument") | inputs.roles
    return {"covariates": Covariates(options.get("covariates"), "covariates", inputs, missing)} | blocks, given


def complete_rows(blocks: Mapping[str, Covariates], given: Mapping[str, Given], missing: str, n: int) -> np.ndarray:
    """Which of the caller's `n` rows the `missing` option keeps."""
    kept = np.ones(n, dtype=bool)
    for block in blocks.values():
        kept &= block.complete_rows()
    for item in given.values():
        kept &= item.complete_rows(missing)
    return kept


def choose_device(wanted: Any, arguments: Iterable[Covariates | Given]) -> torch.device:
    """The argument `device`, or else that of the first tensor."""
    found = next(filter(None, (argument.device for argument in arguments)), torch.device("cpu"))
    try:
        return torch.empty(0, device=wanted or found).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise DataError(f"device={wanted!r} can't be used here ({error}). Use 'cpu'.") from error
