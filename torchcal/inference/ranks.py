"""Checks on a call that is made by every rank of a process group."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torchcal.errors import DataError
from torchcal.inference.settings import Settings
from torchcal.nn import Learned
from torchcal.nn.features import named_steps
from torchcal.optim import CrossValidation
from torchcal.optim.sums import RowSums


def check_ranks(sums: RowSums, settings: Settings, options: Mapping[str, Any], call: object) -> None:
    """Raise unless a process group covers these options, and every rank has the same ones for the same `call`."""
    if sums.group is None:
        return
    _refuse_in_a_group(options)
    if len(set(sums.gather(repr(call) + _fingerprint(settings, options)))) > 1:
        raise DataError("The ranks were given different options. Make the same call on each, but for its rows.")


def _refuse_in_a_group(options: Mapping[str, Any]) -> None:
    """Refuse what would need rows from other ranks, or would come out differently on each."""
    features = options.get("features")
    refused = {
        "clusters": options.get("clusters") is not None,
        "features=Learned(...)": isinstance(features, Learned),
        "a feature map that is not fitted yet": isinstance(features, torch.nn.Module)
        and any(not step.names for module in features.modules() for step in named_steps(module) or []),
    }
    for what, present in refused.items():
        if present:
            raise DataError(f"process_group doesn't cover {what}. Leave it out, or fit in one process.")


def _fingerprint(settings: Settings, options: Mapping[str, Any]) -> str:
    """What must be the same on every rank, for all of them to take the same steps."""
    rules = [
        replace(rule, folds=2) if isinstance(rule, CrossValidation) and hasattr(rule.folds, "__len__") else rule
        for rule in settings.penalties.values()
    ]
    features = options.get("features")
    weights = [value.double().sum().item() for value in features.state_dict().values()] if features is not None else []
    given = [key for key in ("sample_weights", "propensity", "feature_inputs") if options.get(key) is not None]
    shared = replace(settings, penalties={}, progress=None), options.get("unpenalized"), options.get("dtype")
    return repr((shared, rules, weights, given))
