"""Saves and loads feature maps, as their state and the information that is needed to construct them again."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchcal.data.regressors.made_up_inputs import example_inputs, example_output, set_example
from torchcal.errors import DataError
from torchcal.learners.network import LearnedMap
from torchcal.nn import MLP, Interactions, Learned, LinearSpline
from torchcal.nn.calling import FunctionFeatureMap
from torchcal.nn.copies import copy_module
from torchcal.nn.learned import PredictionNetwork, Standardize
from torchcal.storage.layout import SELF_RESTORING_MODULES
from torchcal.storage.records import UnknownContent

# The built-in maps with named terms: each one's class, and the constructor arguments to save.
_NAMED_MAPS = {"Interactions": (Interactions, ("min_count",)), "LinearSpline": (LinearSpline, ("knots", "columns"))}
_NO_CODE_MESSAGE = (
    "A saved file does not hold the code of a feature map. Use torchcal.load(path, features=module), with the features "
    "that the fit was given."
)
_OTHER_MAP_MESSAGE = (
    "The feature map that torchcal.load was given has other outputs than the saved one, so its code or its weights are "
    "not those that the fit used. Pass the features that the fit was given. A file keeps only a module's state_dict, "
    "so if the module has other tensors, such as random ones, pass that very module, or use register_buffer and refit."
)
# Decides an error: a loaded feature map is not the saved one if, on made-up rows, some output differs by more than this
# share of the typical output's size plus its own. Another device or precision changes the outputs less.
_MAX_RELATIVE_DIFFERENCE = 0.03


class _AbsentMap(torch.nn.Module):
    """A placeholder for a user's feature map that was loaded without its own code, and so can't be called."""

    def __init__(self, tree: dict[str, Any], message: str = _NO_CODE_MESSAGE) -> None:
        super().__init__()
        self.tree, self.message = tree, message

    def forward(self, *_: Any, **__: Any) -> Tensor:
        """Raise an error that says how to supply the map's code."""
        raise DataError(self.message)


def encode_map(module: torch.nn.Module, encode: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the tree for a feature map. `encode` returns the tree for any other value."""
    if isinstance(module, _AbsentMap):
        return module.tree
    if isinstance(module, FunctionFeatureMap):
        return {"type": "map", "class": "function", "state": {}} | _example(module, encode)
    tree: dict[str, Any] = {
        "type": "map",
        "state": {key: value.cpu() for key, value in module.state_dict().items() if isinstance(value, Tensor)},
    }
    for name, (map_class, keys) in _NAMED_MAPS.items():
        if type(module) is map_class:
            options = {key: encode(getattr(module, key)) for key in keys}
            state = {key: value.cpu() for key, value in module.named_buffers()}
            return tree | {"class": name, "state": state, "options": options, "names": module.names}
    tree["extra"] = _extra_state(module, encode)
    for name, map_class in SELF_RESTORING_MODULES.items():
        if type(module) is map_class:
            return tree | {"class": name}
    if type(module) is torch.nn.Sequential and all(type(step) in (Interactions, LinearSpline) for step in module):
        return tree | {"class": "Sequential", "steps": [encode_map(step, encode) for step in module]}
    if isinstance(module, LearnedMap):
        body = next(iter(module.predictors.values())).body
        sizes = [layer.out_features for layer in body.children() if isinstance(layer, torch.nn.Linear)]  # type: ignore[union-attr]
        tree |= {
            "class": "LearnedMap",
            "tasks": list(module.predictors),
            "hidden": sizes if type(body) is MLP else None,
        }
        return tree if tree["hidden"] else tree | _example(module, encode)
    return tree | {"class": "other"} | _example(module, encode)


def _example(module: torch.nn.Module, encode: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the tree's entry for a user's map's output on made-up inputs. Empty if that output can't be repeated."""
    inputs = example_inputs(module)
    output = None if inputs is None else example_output(module, inputs)
    if output is not None and not _gives_other_output(module, inputs, output):
        with suppress(DataError):  # A setting among the inputs may be of a type that can't be saved.
            return {"example": encode([inputs, output])}
    return {}


def _gives_other_output(module: torch.nn.Module, inputs: Any, expected: Tensor) -> bool:
    """Return whether a map's output for some inputs differs from the expected output by more than rounding."""
    output = example_output(module, inputs, seed=1)
    if output is None:  # The map may need another device than the inputs are on, which says nothing against it.
        return False
    if output.shape != expected.shape:
        return True
    output, expected = output.nan_to_num(0, 0, 0), expected.nan_to_num(0, 0, 0)
    sizes = expected.norm(dim=0)
    return bool(((output - expected).norm(dim=0) > _MAX_RELATIVE_DIFFERENCE * (sizes + sizes.median())).any())


def verified_map(module: torch.nn.Module, tree: dict[str, Any], decode: Callable[[Any], Any]) -> torch.nn.Module:
    """Return a decoded map, or a placeholder that refuses to be called if the map is not the one that was saved."""
    if "example" not in tree or isinstance(module, _AbsentMap):
        return module
    inputs, output = decode(tree["example"])
    set_example(module, inputs)
    return (
        _AbsentMap(tree, _OTHER_MAP_MESSAGE) if _gives_other_output(module, inputs, output.cpu().double()) else module
    )


def _extra_state(module: torch.nn.Module, encode: Callable[[Any], Any]) -> dict[str, Any]:
    """Encode the entries of a module's `state_dict` that are not tensors, which come from `get_extra_state`.

    An object that can't be encoded is left out, and `load_state_dict` later reports it as missing.
    """
    extra = {}
    for key, value in module.state_dict().items():
        if not isinstance(value, Tensor):
            with suppress(DataError):
                extra[key] = encode(value)
    return extra


def _template(features: Any, kind: str) -> Any:
    """Return the module or function in the argument `features` that a saved map of this `kind` needs, or None."""
    if isinstance(features, Learned):
        features = features.module if kind == "LearnedMap" or features.backbone is None else features.backbone
    if features is not None and not (
        callable(features) if kind == "function" else isinstance(features, torch.nn.Module)
    ):
        raise DataError(
            f"features is a {type(features).__name__}, unlike the saved map. Pass the features that the fit was given."
        )
    return features


def decode_map(tree: dict[str, Any], features: Any, decode: Callable[[Any], Any]) -> torch.nn.Module:
    """Return the feature map that a tree encodes. `features` supplies the code of a user's own map."""
    state = tree["state"] | {key: decode(value) for key, value in tree.get("extra", {}).items()}
    if tree["class"] == "Sequential":
        return torch.nn.Sequential(*(decode_map(step, None, decode) for step in tree["steps"]))
    module: torch.nn.Module
    if tree["class"] in _NAMED_MAPS:
        named_map = _NAMED_MAPS[tree["class"]][0](**tree["options"])
        named_map.names = tree["names"]
        for key, value in state.items():
            named_map.register_buffer(key, value)
        return named_map
    if tree["class"] in SELF_RESTORING_MODULES:
        template = SELF_RESTORING_MODULES[tree["class"]]()
    elif tree["class"] not in ("LearnedMap", "other", "function"):
        raise UnknownContent(f"a feature map of the kind {tree['class']!r}")
    elif tree.get("hidden"):
        template = MLP(len(state["scaler.center"]), tree["hidden"])
    elif (template := _template(features, tree["class"])) is None:
        return _AbsentMap(tree)
    if tree["class"] == "function":
        return FunctionFeatureMap(template)
    if tree["class"] == "LearnedMap":
        scaler = Standardize(state["scaler.center"], state["scaler.scale"]) if "scaler.center" in state else None
        shapes = {task: state[f"predictors.{task}.head.weight"].shape for task in tree["tasks"]}
        module = LearnedMap(
            scaler, {task: PredictionNetwork(template, shape[1], shape[0]) for task, shape in shapes.items()}
        )
    else:
        module = copy_module(template, lambda _: True)  # Loading replaces its weights.
    try:
        module.load_state_dict(state, assign=True)
    except RuntimeError as error:
        raise DataError(f"features doesn't have the architecture of the saved map: {error}") from error
    return module
