"""Reads the arguments that regressors are made from, on all the rows of the user's data."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import torch

from torchcal.data.frames.inputs import Inputs
from torchcal.data.regressors.covariates import Covariates
from torchcal.data.regressors.feature_inputs import FEATURE_INPUTS_ARGUMENT, needs_encoding, read_raw_input
from torchcal.data.regressors.raw_inputs import RawInput
from torchcal.errors import DataError
from torchcal.study.feature_maps import first_feature_map, is_plain_function
from torchcal.study.predictions import read_predictions


def read_regressor_arguments(
    options: Mapping[str, Any], extra_covariates: Mapping[str, Any], inputs: Inputs, missing: str
) -> tuple[dict[str, Covariates], dict[str, RawInput]]:
    """Read the covariates, the feature map's inputs and the predictions.

    The covariates are read last, because by default they are the columns that no other argument uses.

    Returns:
        The arguments to encode as numbers, keyed by model type or by argument name, and the arguments to keep as they
            were given (predictions, and inputs such as text).
    """
    raw_inputs = read_predictions(options.get("predictions"), inputs)
    covariate_blocks: dict[str, Covariates] = {}
    feature_inputs = options.get(FEATURE_INPUTS_ARGUMENT)
    no_regressor_arguments = not raw_inputs and all(
        options.get(key) is None for key in ("covariates", FEATURE_INPUTS_ARGUMENT, "propensity")
    )
    if inputs.frame is None and no_regressor_arguments:
        raise DataError("There are no covariates. Pass a data frame as the first argument, or a matrix as covariates=.")
    if feature_inputs is not None and needs_encoding(
        feature_inputs, inputs, for_module=not is_plain_function(first_feature_map(options))
    ):
        covariate_blocks[FEATURE_INPUTS_ARGUMENT] = Covariates(
            feature_inputs,
            FEATURE_INPUTS_ARGUMENT,
            inputs,
            missing if getattr(feature_inputs, "ndim", 2) == 2 else "raise",
        )
    elif feature_inputs is not None:
        raw_inputs[FEATURE_INPUTS_ARGUMENT] = read_raw_input(feature_inputs, inputs)
    for model_type, covariates in extra_covariates.items():
        if covariates is not None:
            covariate_blocks[model_type] = Covariates(covariates, f"{model_type}_covariates", inputs, missing)
    for block in covariate_blocks.values():
        if block.frame is not None and block.container == "frame" and not block.formula:
            inputs.roles = dict.fromkeys(block.frame, "another argument") | inputs.roles
    return {
        "covariates": Covariates(options.get("covariates"), "covariates", inputs, missing)
    } | covariate_blocks, raw_inputs


def complete_rows(
    covariate_blocks: Mapping[str, Covariates], raw_inputs: Mapping[str, RawInput], missing: str, n: int
) -> np.ndarray:
    """Return a boolean mask of the `n` rows of the data that the `missing` option keeps."""
    keep = np.ones(n, dtype=bool)
    for block in covariate_blocks.values():
        keep &= block.complete_rows()
    for raw_input in raw_inputs.values():
        keep &= raw_input.complete_rows(missing)
    return keep


def choose_device(requested: Any, arguments: Iterable[Covariates | RawInput]) -> torch.device:
    """Return the `requested` device, or else the device of the first argument that is a tensor, or else the CPU.

    As in torch, a number is the index of an accelerator, and so 0 is the first one.
    """
    default = next(filter(None, (argument.device for argument in arguments)), torch.device("cpu"))
    is_index = isinstance(requested, Integral) and not isinstance(requested, bool)
    try:
        return torch.empty(0, device=requested if is_index else requested or default).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise DataError(f"device={requested!r} can't be used here ({error}). Use 'cpu'.") from error
