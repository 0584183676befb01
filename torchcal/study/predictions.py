"""Reads the argument `predictions`, and puts it on the scale of the models that it joins."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcal.data.frames.columns import as_numbers
from torchcal.data.frames.containers import to_numpy
from torchcal.data.frames.inputs import MODELLED, Inputs, as_frame
from torchcal.data.frames.roles import arm_probabilities, in_order_of
from torchcal.data.regressors.given import Given, in_frame
from torchcal.data.regressors.sources import Source, array_source
from torchcal.errors import DataError, naming, row_name, suggest
from torchcal.nn.families import Family

KINDS = ("outcome", "propensity")
OUT_OF_FOLD = "Predict each row by a model that was not trained on it, as scikit-learn's cross_val_predict does."


def read_predictions(given: Any, inputs: Inputs) -> dict[str, Given]:
    """Each kind that there is, as a frame. A column of the data that holds one is then no covariate."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise DataError(f"predictions is a {type(given).__name__}. Give a dict with keys among {KINDS}.")
    for kind in given:
        if kind not in KINDS:
            raise DataError(f"predictions has the key {kind!r}.{suggest(kind, KINDS)} Use keys among {KINDS}.")
    return {kind: _read(given[kind], argument_of(kind), inputs) for kind in KINDS if given.get(kind) is not None}


def argument_of(kind: str) -> str:
    """What messages call one kind."""
    return f"predictions[{kind!r}]"


def _read(given: Any, argument: str, inputs: Inputs) -> Given:
    listed = isinstance(given, list | tuple | pd.Index) and len(given) and all(isinstance(key, str) for key in given)
    if inputs.is_name(given) or listed:
        names = [given] if inputs.is_name(given) else list(given)
        for name in names:
            if (role := inputs.role_of(inputs.vector(argument, name).name)) in MODELLED:
                raise DataError(f"Column {name!r} is the {role}, and no prediction. Leave it out of {argument}.")
        return in_frame(argument, [inputs.require_columns(argument, name)[0] for name in names], inputs.frame)
    if (frame := as_frame(given)) is None:
        if (array := to_numpy(given)).ndim not in (1, 2):
            raise DataError(f"{argument} has shape {array.shape}. Give a vector, or a column for each arm.")
        frame = pd.DataFrame(array).add_prefix("column ")  # Numbers might pass for the arms' labels.
    inputs.register(argument, len(frame), given)
    frame = frame.reset_index(drop=True)
    for _, column in frame.items():
        inputs.claim_copies(argument, column)
    return Given(argument, frame)


def checked(given: Mapping[str, Given], rows: np.ndarray, arms: list[Any], family: Family) -> dict[str, np.ndarray]:
    """The predictions for some rows: the outcome's `(n, 1)` or `(n, arms)`, and the arms' chances `(n, arms)`."""
    found = {}
    for kind in filter(given.__contains__, KINDS):
        given[kind].require_complete(rows)
        frame = given[kind].values.iloc[rows]
        if kind == "propensity":
            found[kind] = arm_probabilities(frame, arms, given[kind].argument)
        else:
            found[kind] = _expected_outcomes(frame, arms, family)
    return found


def _expected_outcomes(frame: pd.DataFrame, arms: list[Any], family: Family) -> np.ndarray:
    with naming(argument := argument_of("outcome")):
        columns = [as_numbers(column) for _, column in in_order_of(frame, arms).items()]
    if len(columns) not in (1, len(arms)):
        raise DataError(f"{argument} has {len(columns)} columns. Give one, or one for each of the arms {arms}.")
    if len(numbers := [column for column in columns if column is not None]) < len(columns):
        raise DataError(f"{argument} holds text or levels. Give the expected outcome, which for yes or no is a chance.")
    matrix = np.column_stack(numbers)
    if len(outside := np.argwhere(~((matrix > family.low) & (matrix < family.high)))):
        row, column = outside[0]
        raise DataError(
            f"{argument} is {matrix[row, column]:g} in {row_name(frame.index[row])}, and the family {family.name!r} "
            f"needs means strictly between {family.low} and {family.high}. Give those, clipped if need be."
        )
    return matrix


def as_regressors(
    predictions: Mapping[str, np.ndarray], n: int, arms: list[Any], family: Family, device: torch.device
) -> Source:
    """The outcome's predictions on its link's scale, and each later arm's log odds against the first."""
    columns, names = [np.zeros((n, 0))], list[str]()
    if (outcome := predictions.get("outcome")) is not None:
        columns.append(family.link(torch.from_numpy(outcome)).numpy())
        names += [f"predicted outcome[{arm}]" for arm in arms] if outcome.shape[1] > 1 else ["predicted outcome"]
    if (chances := predictions.get("propensity")) is not None:
        columns.append(np.log(chances[:, 1:]) - np.log(chances[:, :1]))
        names += [f"predicted arm[{arm}]" for arm in arms[1:]]
    return array_source(np.hstack(columns), device, names)
