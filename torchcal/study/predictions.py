"""Reads the argument `predictions`, and converts it to regressors on the scale of the models' linear predictors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchcal.data.frames.columns import as_numbers
from torchcal.data.frames.containers import to_numpy
from torchcal.data.frames.inputs import MODELLED_ROLES, Inputs, as_frame, reject_model
from torchcal.data.frames.roles import arm_probabilities, order_columns_by_labels
from torchcal.data.regressors.raw_inputs import RawInput, raw_input_from_frame
from torchcal.data.regressors.row_readers import RowReader, array_reader
from torchcal.errors import DataError, describe_row, did_you_mean, prefix_errors
from torchcal.nn.families import Family

PREDICTION_KINDS = ("outcome", "propensity")
OUT_OF_FOLD_REMEDY = "Predict each row by a model that was not trained on it, as scikit-learn's cross_val_predict does."


def read_predictions(predictions: Any, inputs: Inputs) -> dict[str, RawInput]:
    """Read each kind of prediction as a frame. A column that holds one is no longer a default covariate."""
    if predictions is None:
        return {}
    if not isinstance(predictions, Mapping):
        raise DataError(
            f"predictions is a {type(predictions).__name__}. Give a dict with keys among {PREDICTION_KINDS}."
        )
    for kind in predictions:
        if kind not in PREDICTION_KINDS:
            raise DataError(
                f"predictions has the key {kind!r}.{did_you_mean(kind, PREDICTION_KINDS)} Use keys among "
                f"{PREDICTION_KINDS}."
            )
    return {
        kind: _read_prediction(predictions[kind], prediction_argument_name(kind), inputs)
        for kind in PREDICTION_KINDS
        if predictions.get(kind) is not None
    }


def prediction_argument_name(kind: str) -> str:
    """Return the name of one kind of prediction in messages, such as `predictions['outcome']`."""
    return f"predictions[{kind!r}]"


def _read_prediction(value: Any, argument: str, inputs: Inputs) -> RawInput:
    """Read one kind of prediction from column names, a frame or an array."""
    reject_model(argument, value, f"Pass the model's predictions. {OUT_OF_FOLD_REMEDY}")
    is_name_list = (
        isinstance(value, list | tuple | pd.Index) and len(value) and all(isinstance(key, str) for key in value)
    )
    if inputs.is_column_name(value) or is_name_list:
        names = [value] if inputs.is_column_name(value) else list(value)
        for name in names:
            role = inputs.role_of(inputs.vector(argument, name).name)
            if role in MODELLED_ROLES:
                raise DataError(f"Column {name!r} is the {role}, not a prediction. Leave it out of {argument}.")
        return raw_input_from_frame(
            argument, [inputs.require_columns(argument, name)[0] for name in names], inputs.frame
        )
    if (frame := as_frame(value)) is None:
        array = to_numpy(value)
        if array.ndim not in (1, 2):
            raise DataError(f"{argument} has shape {array.shape}. Give a vector, or a column for each arm.")
        frame = pd.DataFrame(array).add_prefix("column ")  # Numeric names could be mistaken for arm labels.
    inputs.register(argument, len(frame), value)
    frame = frame.reset_index(drop=True)
    for _, column in frame.items():
        inputs.assign_role_to_copies(argument, column)
    return RawInput(argument, frame)


def check_predictions(
    raw_inputs: Mapping[str, RawInput], rows: np.ndarray, arms: list[Any], family: Family
) -> dict[str, np.ndarray]:
    """Validate the predictions on some rows, and return them as matrices by kind.

    The outcome's predictions are `(n, 1)` or `(n, arms)`, and the propensity scores are `(n, arms)`.
    """
    matrices = {}
    for kind in PREDICTION_KINDS:
        if kind not in raw_inputs:
            continue
        raw_inputs[kind].require_complete(rows)
        frame = raw_inputs[kind].values.iloc[rows]
        if kind == "propensity":
            matrices[kind] = arm_probabilities(frame, arms, raw_inputs[kind].argument)
        else:
            matrices[kind] = _expected_outcomes(frame, arms, family)
    return matrices


def _expected_outcomes(frame: pd.DataFrame, arms: list[Any], family: Family) -> np.ndarray:
    """Return predicted outcomes as a matrix, and raise unless they are valid means for the outcome's family."""
    argument = prediction_argument_name("outcome")
    with prefix_errors(argument):
        columns = [as_numbers(column) for _, column in order_columns_by_labels(frame, arms).items()]
    if len(columns) not in (1, len(arms)):
        raise DataError(f"{argument} has {len(columns)} columns. Give one, or one for each of the arms {arms}.")
    numbers = [column for column in columns if column is not None]
    if len(numbers) < len(columns):
        raise DataError(
            f"{argument} holds text or levels. Give the expected outcome, which for a yes/no outcome is a probability."
        )
    matrix = np.column_stack(numbers)
    outside = np.argwhere(~((matrix > family.low) & (matrix < family.high)))
    if len(outside):
        row, column = outside[0]
        raise DataError(
            f"{argument} is {matrix[row, column]:g} in {describe_row(frame.index[row])}, and the family "
            f"{family.name!r} needs means strictly between {family.low} and {family.high}. Give predicted means, "
            "clipped to that range if necessary."
        )
    return matrix


def predictions_as_regressors(
    predictions: Mapping[str, np.ndarray], n: int, arms: list[Any], family: Family, device: torch.device
) -> RowReader:
    """Return the predictions as regressors: outcomes on the link's scale, and log odds against the first arm."""
    columns = [np.zeros((n, 0))]
    names: list[str] = []
    if (outcome := predictions.get("outcome")) is not None:
        columns.append(family.link(torch.from_numpy(outcome)).numpy())
        names += [f"predicted outcome[{arm}]" for arm in arms] if outcome.shape[1] > 1 else ["predicted outcome"]
    if (propensity_scores := predictions.get("propensity")) is not None:
        columns.append(np.log(propensity_scores[:, 1:]) - np.log(propensity_scores[:, :1]))
        names += [f"predicted arm[{arm}]" for arm in arms[1:]]
    return array_reader(np.hstack(columns), device, names)
