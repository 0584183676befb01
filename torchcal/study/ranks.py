"""Checks on a call that is made by every rank of a process group."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchcal.errors import DataError
from torchcal.nn.calling import Function
from torchcal.nn.copies import digest, owner
from torchcal.nn.features import FeatureMap
from torchcal.optim import CrossValidation
from torchcal.runtime.sums import RowSums
from torchcal.study.settings import Settings


def require_same(sums: RowSums, options: object) -> None:
    """Raise unless these options print alike on every rank."""
    if len(set(sums.gather(repr(options)))) > 1:
        raise DataError("The ranks were given different options. Make the same call on each, but for its rows.")


def fingerprint(settings: Settings, options: Mapping[str, Any]) -> str:
    """What must be the same on every rank, for all of them to take the same steps."""
    rules = [
        replace(rule, folds=2) if isinstance(rule, CrossValidation) and hasattr(rule.folds, "__len__") else rule
        for rule in settings.penalties.values()
    ]
    given = column_names({key: options.get(key) for key in ("sample_weights", "propensity", "feature_inputs")})
    shared = replace(settings, penalties={}, progress=None), options.get("unpenalized"), options.get("dtype")
    return repr((shared, rules, _digest(options.get("features")), given, options.get("event")))


def column_names(arguments: Mapping[str, Any]) -> dict[str, str | None]:
    """The arguments that were given, each with the column that it names, if it names one."""
    return {key: value if isinstance(value, str) else None for key, value in arguments.items() if value is not None}


def _digest(features: Any) -> str:
    """A hash of a map's layers, terms and weights. A function has only its name, and its object's weights."""
    if features is None:
        return ""
    module = owner(features if isinstance(features, torch.nn.Module) else Function(features))
    layers = [(type(layer).__name__, isinstance(layer, FeatureMap) and layer.names) for layer in module.modules()]
    weights = digest([value for value in module.state_dict().values() if isinstance(value, torch.Tensor)])
    return hashlib.sha256(repr((layers, weights, getattr(features, "__qualname__", ""))).encode()).hexdigest()
