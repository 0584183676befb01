"""Sets a call's feature map up: its private copy, what feeds it, and the recipe of the regressors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchcal.data.regressors.coarse import coarse_copy
from torchcal.data.regressors.feeds import Feed
from torchcal.data.regressors.maps import prepare_map
from torchcal.data.regressors.sources import Source
from torchcal.errors import DataError
from torchcal.nn import Learned
from torchcal.nn.calling import Function, looks_up
from torchcal.nn.copies import copy_module, is_frozen
from torchcal.nn.features import named_steps
from torchcal.study.recipe import Recipe, weights_hash

# A module with more bytes of weights than this lends them to the fit, in place of a copy.
_LARGE = 1 << 24


def first_map(options: Mapping[str, Any]) -> Any:
    """What a call's inputs go into: a module, a function, or None for no map or the default network."""
    features = options.get("features")
    if isinstance(features, Learned):
        return features.module if features.backbone is None else features.backbone
    return features


def is_function(given: Any) -> bool:
    """Whether a map is a callable that is no module, and so gets its inputs as they were given."""
    return given is not None and not isinstance(given, torch.nn.Module)


def with_map(recipe: Recipe, features: Any, inputs: Feed, device: torch.device, *, smooth: bool, lend: bool) -> Recipe:
    """A recipe of the covariates alone, with the argument `features`.

    Args:
        smooth: Whether there is a smooth score, which takes a learned map's inputs as regressors.
        lend: Whether a large module may lend its weights.
    """
    if features is None:
        return recipe
    if not isinstance(features, Learned):
        frozen, borrowed = _frozen(features, inputs, device, lend)
        return replace(recipe, features=frozen, borrowed=borrowed, beside=recipe.separate)
    if features.backbone is not None:
        frozen, borrowed = _frozen(features.backbone, inputs, device, lend)
        beside = recipe.separate or inputs.is_tabular(frozen)
        return replace(recipe, backbone=frozen, borrowed=borrowed, beside=beside, with_inputs=smooth)
    tabular = inputs.is_tabular(features.module)
    if features.module is None and not (tabular and inputs.source and inputs.source.names):
        raise DataError(
            "The default network takes a matrix of covariates. Give Learned your own module, or a backbone= that "
            "makes such a matrix."
        )
    return replace(recipe, beside=recipe.separate or tabular, with_inputs=tabular and recipe.separate and smooth)


def _frozen(given: Any, inputs: Feed, device: torch.device, lend: bool) -> tuple[torch.nn.Module, str]:
    """A prepared map, and a hash of any weights that stay the caller's."""
    share = lend and isinstance(given, torch.nn.Module) and sum(weight.nbytes for weight in given.parameters()) > _LARGE
    module = prepare_map(given, inputs, device, share=share)
    return module, weights_hash(module) if share or isinstance(module, Function) else ""


def private_copy(learned: Learned, device: torch.device) -> Learned:
    """The same with a copy of its module, whose frozen weights all the folds can then share."""
    return learned if learned.module is None else replace(learned, module=copy_module(learned.module).to(device))


def frozen_remarks(learned: Learned) -> list[str]:
    """For the summary, if a learned module starts with layers that it needn't apply in every epoch."""
    first = None if learned.module is None else next(learned.module.parameters(), None)
    text = "The learned module starts with frozen layers, which ran in every epoch. As backbone= they would run once."
    return [text] * (first is not None and is_frozen(first))


def unused_inputs(recipe: Recipe, first: Any, raw: Feed, learned: Feed) -> Source | None:
    """The numbers that went into a map, if they are no regressors, as a matrix for the check.

    Args:
        first: The map that took the caller's inputs, which `raw` has. `learned` has a learned map's.
    """
    kept = named_steps(first) or isinstance(first, torch.nn.Flatten | torch.nn.Identity)
    kept = kept or (recipe.with_inputs and recipe.backbone is None)
    if recipe.backbone is not None and not recipe.with_inputs:
        source = learned.source
    elif raw.is_matrix and (kept or looks_up(first) or not recipe.separate):
        return None
    else:
        source = raw.source
    return coarse_copy(source) if source is not None and 0 not in source.shape else None
