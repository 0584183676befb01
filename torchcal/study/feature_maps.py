"""Sets up a call's feature map: the fit's copy of the map, the map's inputs, and the preprocessor that applies it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchcal.data.regressors.batch_loaders import BatchLoader
from torchcal.data.regressors.coarse import coarse_copy
from torchcal.data.regressors.feature_maps import prepare_feature_map
from torchcal.data.regressors.row_readers import RowReader
from torchcal.errors import DataError
from torchcal.nn import Learned
from torchcal.nn.calling import FunctionFeatureMap, has_embedding
from torchcal.nn.copies import copy_module, is_frozen, move_module
from torchcal.nn.features import feature_map_steps
from torchcal.study.preprocessor import Preprocessor, weights_hash

# Implementation detail: a module with more bytes of weights than this shares them with the fit instead of being copied.
_MAX_COPIED_BYTES = 1 << 24


def first_feature_map(options: Mapping[str, Any]) -> Any:
    """Return the module or function that receives the call's inputs, or None for no map or for the default network."""
    features = options.get("features")
    if isinstance(features, Learned):
        return features.module if features.backbone is None else features.backbone
    return features


def is_plain_function(feature_map: Any) -> bool:
    """Return whether a feature map is a plain callable, which unlike a module gets its inputs as they were given."""
    return feature_map is not None and not isinstance(feature_map, torch.nn.Module)


def with_feature_map(
    preprocessor: Preprocessor,
    features: Any,
    inputs: BatchLoader,
    device: torch.device,
    *,
    has_ridge_prediction: bool,
    may_share_weights: bool,
) -> Preprocessor:
    """Add the argument `features` to a preprocessor that so far only encodes the covariates.

    Args:
        has_ridge_prediction: Whether the fit has a ridge-regression prediction, which needs the inputs of a learned map
            as regressors.
        may_share_weights: Whether a large module may share its weights with the fit instead of being copied.
    """
    if features is None:
        return preprocessor
    if not isinstance(features, Learned):
        frozen_map, shared_weights_hash = _prepare_frozen_map(features, inputs, device, may_share_weights)
        return replace(
            preprocessor,
            features=frozen_map,
            shared_weights_hash=shared_weights_hash,
            keeps_covariates=preprocessor.has_feature_inputs,
        )
    if features.backbone is not None:
        frozen_map, shared_weights_hash = _prepare_frozen_map(features.backbone, inputs, device, may_share_weights)
        keeps_covariates = preprocessor.has_feature_inputs or inputs.is_tabular(frozen_map)
        return replace(
            preprocessor,
            backbone=frozen_map,
            shared_weights_hash=shared_weights_hash,
            keeps_covariates=keeps_covariates,
            keeps_learned_inputs=has_ridge_prediction,
        )
    tabular = inputs.is_tabular(features.module)
    if features.module is None and not (tabular and inputs.row_reader and inputs.row_reader.names):
        raise DataError(
            "The default network takes a matrix of covariates. Give Learned your own module, or a backbone= that "
            "makes such a matrix."
        )
    return replace(
        preprocessor,
        keeps_covariates=preprocessor.has_feature_inputs or tabular,
        keeps_learned_inputs=tabular and preprocessor.has_feature_inputs and has_ridge_prediction,
    )


def _prepare_frozen_map(
    feature_map: Any, inputs: BatchLoader, device: torch.device, may_share_weights: bool
) -> tuple[torch.nn.Module, str]:
    """Return the feature map prepared for the fit, and a hash of any weights that it shares with the user's object."""
    share = (
        may_share_weights
        and isinstance(feature_map, torch.nn.Module)
        and sum(weight.nbytes for weight in feature_map.parameters()) > _MAX_COPIED_BYTES
    )
    module = prepare_feature_map(feature_map, inputs, device, share_weights=share)
    return module, weights_hash(module) if share or isinstance(module, FunctionFeatureMap) else ""


def copy_learned_map(learned: Learned, device: torch.device) -> Learned:
    """Return `learned` with a copy of its module on the device, whose frozen weights all the folds can then share."""
    return (
        learned if learned.module is None else replace(learned, module=move_module(copy_module(learned.module), device))
    )


def frozen_layer_remarks(learned: Learned) -> list[str]:
    """Return a remark if a learned module starts with frozen layers, which need not be run in every epoch."""
    first_parameter = None if learned.module is None else next(learned.module.parameters(), None)
    if first_parameter is None or not is_frozen(first_parameter):
        return []
    return ["The learned module starts with frozen layers, which ran in every epoch. As backbone= they would run once."]


def inputs_for_bias_check(
    preprocessor: Preprocessor, feature_map: Any, map_inputs: BatchLoader, learned_inputs: BatchLoader
) -> RowReader | None:
    """Return a feature map's numeric inputs as a matrix for the bias check, or None if the check does not need them.

    The check does not need inputs that are already regressors.

    Args:
        feature_map: The map that receives the user's inputs.
        map_inputs: The inputs of that map.
        learned_inputs: The inputs of a learned map, which are the output of its backbone if it has one.
    """
    inputs_are_regressors = (
        feature_map_steps(feature_map)
        or isinstance(feature_map, torch.nn.Flatten | torch.nn.Identity)
        or (preprocessor.keeps_learned_inputs and preprocessor.backbone is None)
        or (preprocessor.keeps_covariates and not preprocessor.has_feature_inputs)
    )
    if preprocessor.backbone is not None and not preprocessor.keeps_learned_inputs:
        row_reader = learned_inputs.row_reader
    elif map_inputs.is_matrix and (inputs_are_regressors or has_embedding(feature_map)):
        return None
    else:
        row_reader = map_inputs.row_reader
    argument = "feature_inputs" if preprocessor.has_feature_inputs else "covariates"
    return coarse_copy(row_reader, argument) if row_reader is not None and 0 not in row_reader.shape else None
