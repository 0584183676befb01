"""Computes the regressors of a fitted study on new rows, for `predict`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.frames.inputs import Inputs, as_frame
from torchcal.data.frames.roles import order_columns_by_labels
from torchcal.data.frames.sparse_columns import sparse_frame
from torchcal.data.regressors.batch_loaders import BatchLoader
from torchcal.data.regressors.covariates import container_of, function_batch_loader
from torchcal.data.regressors.encoding import Encoding
from torchcal.data.regressors.feature_inputs import FEATURE_INPUTS_ARGUMENT, read_raw_input
from torchcal.data.regressors.prediction import apply_learned_features
from torchcal.data.regressors.raw_inputs import RawInput, raw_input_from_frame
from torchcal.data.regressors.row_readers import RowReader, array_reader, as_array, concat_columns
from torchcal.errors import DataError, require_choice
from torchcal.nn.calling import FunctionFeatureMap
from torchcal.runtime.draws import IsolatedRNG
from torchcal.study.predictions import (
    check_predictions,
    prediction_argument_name,
    predictions_as_regressors,
    read_predictions,
)
from torchcal.study.study import Study


class NewRows:
    """The arguments of `predict`, read and encoded in the same way as the fit's own data."""

    def __init__(self, study: Study, new: Any, feature_inputs: Any, predictions: Any) -> None:
        self._study = study
        self._preprocessor = study.preprocessor
        self._device = study.strata.stratum.device
        self._frame = as_frame(new)
        self._inputs = Inputs(self._frame)
        self._index = new.index if isinstance(new, pd.DataFrame) else None
        self._raw_inputs = self._read_raw_inputs(feature_inputs, predictions)
        self._row_readers = {
            key: self._encode(key, value) for key, value in self._arguments_to_encode(new, feature_inputs).items()
        }
        self._map_argument = new if feature_inputs is None else feature_inputs

    def predict(
        self, predict_split: Callable[[RowReader, int, int | None], Tensor], arms: list[Any], *, as_tensor: bool
    ) -> Any:
        """Average the predictions `(n, arms)` of `predict_split(regressors, n, fold)` over the data splits."""
        require_choice("as_tensor", as_tensor, (False, True))
        study = self._study
        n = len(self._inputs.index)
        total = study.sampling.weight.new_zeros(n, len(arms))
        for fold, row_reader in self._regressors_by_split(n) if n else []:
            total += predict_split(row_reader, n, fold) / len(study.data_splits)
        if as_tensor:
            return total
        return pd.DataFrame(
            total.cpu().numpy(), self._index, pd.Index(arms, name=study.strata.name, tupleize_cols=False)
        )

    def _regressors_by_split(self, n: int) -> Iterator[tuple[int | None, RowReader]]:
        """Yield each data split's fold number, and that split's regressors on the `n` new rows."""
        study, device = self._study, self._device
        rows = np.arange(n)
        self._preprocessor.require_same_weights()
        matrices = check_predictions(self._raw_inputs, rows, study.strata.arms, study.family)
        prediction_regressors = predictions_as_regressors(matrices, n, study.strata.arms, study.family, device)
        covariates = self._row_readers.get("new") or array_reader(np.zeros((n, 0)), device)
        batch_loader = self._batch_loader(self._row_readers.get(FEATURE_INPUTS_ARGUMENT, covariates), rows)
        with IsolatedRNG(study.settings.seed):
            shared_regressors, learned_inputs = self._preprocessor.apply(
                covariates, batch_loader, prediction_regressors, device, study.settings.progress
            )
        for data_split in study.data_splits:
            row_reader = shared_regressors
            for module in data_split.feature_maps + (
                study.full_sample.feature_maps if len(study.data_splits) > 1 else []
            ):
                row_reader = concat_columns(
                    row_reader,
                    apply_learned_features(module, shared_regressors, learned_inputs, device),
                    study.sampling.weight.dtype,
                )
            yield data_split.fold, row_reader

    def _batch_loader(self, row_reader: RowReader, rows: np.ndarray) -> BatchLoader:
        """Return the batch loader of the feature map's inputs on the new rows."""
        is_function = isinstance(self._preprocessor.frozen_map, FunctionFeatureMap)
        if FEATURE_INPUTS_ARGUMENT in self._raw_inputs:
            return self._raw_inputs[FEATURE_INPUTS_ARGUMENT].batch_loader(
                rows, self._device, as_tensors=not is_function
            )
        return (
            function_batch_loader(row_reader, rows, container_of(self._map_argument))
            if is_function
            else BatchLoader.from_reader(row_reader, rows)
        )

    def _read_raw_inputs(self, feature_inputs: Any, predictions: Any) -> dict[str, RawInput]:
        """Read the arguments that are not encoded. An omitted one is read from the columns that the fit used."""
        raw_inputs = read_predictions(predictions, self._inputs)
        fit_columns = self._preprocessor.raw_input_columns
        if feature_inputs is not None and FEATURE_INPUTS_ARGUMENT in fit_columns:
            raw_input = raw_inputs[FEATURE_INPUTS_ARGUMENT] = read_raw_input(feature_inputs, self._inputs)
            if raw_input.columns:
                raw_inputs[FEATURE_INPUTS_ARGUMENT] = replace(
                    raw_input,
                    values=order_columns_by_labels(
                        raw_input.values, fit_columns[FEATURE_INPUTS_ARGUMENT] or raw_input.columns
                    ),
                )
        if unexpected := [item.argument for key, item in raw_inputs.items() if key not in fit_columns]:
            raise DataError(f"This fit had no {unexpected[0]}. Leave it out.")
        for key in [key for key in fit_columns if key not in raw_inputs]:
            argument = key if key == FEATURE_INPUTS_ARGUMENT else prediction_argument_name(key)
            columns = fit_columns[key]
            if columns is None or self._frame is None:
                raise _missing_argument_error(argument)
            raw_inputs[key] = raw_input_from_frame(argument, columns, self._frame)
        return raw_inputs

    def _arguments_to_encode(self, new: Any, feature_inputs: Any) -> dict[str, Any]:
        """Return the arguments that must be encoded as numbers, by name."""
        preprocessor = self._preprocessor
        arguments = {} if new is None and preprocessor.encoding and not preprocessor.encoding.columns else {"new": new}
        if not preprocessor.has_feature_inputs or FEATURE_INPUTS_ARGUMENT in preprocessor.raw_input_columns:
            return arguments
        if feature_inputs is None and preprocessor.input_encoding is None:
            raise _missing_argument_error(FEATURE_INPUTS_ARGUMENT)
        return arguments | {FEATURE_INPUTS_ARGUMENT: new if feature_inputs is None else feature_inputs}

    def _encode(self, argument: str, value: Any) -> RowReader:
        """Encode one argument, and check that it has as many rows as the other arguments."""
        encoding = (
            self._preprocessor.input_encoding if argument == FEATURE_INPUTS_ARGUMENT else self._preprocessor.encoding
        )
        row_reader, n_rows = _encode_new_rows(value, encoding, argument, self._device)
        self._inputs.register(argument, n_rows)
        return row_reader


def _missing_argument_error(argument: str) -> DataError:
    """Return the error for an argument that the fit had and `predict` was not given."""
    return DataError(f"This fit had {argument}, so predict needs the same for the new rows. Pass it by that keyword.")


def _encode_new_rows(
    value: Any, encoding: Encoding | None, argument: str, device: torch.device
) -> tuple[RowReader, int]:
    """Apply the fit's encoding, if it has one, to new rows. Return their row reader and their number."""
    if encoding is None:
        array = as_array(value, argument)
        return array_reader(array, device), array.shape[0]
    frame = as_frame(value.to_frame() if isinstance(value, pd.Series) else value)
    keys = [column.key for column in encoding.columns]
    if frame is None and all(column.levels is None for column in encoding.columns):
        array = as_array(value, argument)
        if scipy.sparse.issparse(array) and array.shape[1] == len(keys):
            frame = sparse_frame(array, keys)
        elif not keys or array.shape[1:] == (len(keys),):
            values = array_reader(array, torch.device("cpu")).fetch(np.arange(array.shape[0])).flatten(1)
            frame = pd.DataFrame(values[:, : len(keys)].double().numpy(), columns=keys)
    if frame is None:
        raise DataError(f"{argument} must be a data frame with the columns that the fit used: {keys[:10]}.")
    return encoding.row_reader(frame.reset_index(drop=True), device), len(frame)
