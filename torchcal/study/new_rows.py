"""Makes a fitted study's regressors for new rows."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.frames.inputs import Inputs, as_frame
from torchcal.data.frames.roles import in_order_of
from torchcal.data.frames.sparse_columns import sparse_frame
from torchcal.data.regressors.covariates import form_of, function_feed
from torchcal.data.regressors.encoding import Encoding
from torchcal.data.regressors.feeds import Feed
from torchcal.data.regressors.given import Given, in_frame
from torchcal.data.regressors.map_inputs import ARGUMENT, read_as_given
from torchcal.data.regressors.prediction import apply_learnt
from torchcal.data.regressors.sources import Source, array_source, as_array, side_by_side
from torchcal.errors import DataError, require_choice
from torchcal.nn.calling import Function
from torchcal.runtime.draws import PrivateDraws
from torchcal.study.predictions import argument_of, as_regressors, checked, read_predictions
from torchcal.study.study import Study


class NewRows:
    """The arguments of `predict`, read as the fit read its own."""

    def __init__(self, study: Study, new: Any, feature_inputs: Any, predictions: Any) -> None:
        self._study, self._recipe, self._device = study, study.recipe, study.strata.stratum.device
        self._frame = as_frame(new)
        self._inputs = Inputs(self._frame)
        self._index = new.index if isinstance(new, pd.DataFrame) else None
        self._given = self._read_given(feature_inputs, predictions)
        self._sources = {key: self._encode(key, value) for key, value in self._numeric(new, feature_inputs).items()}
        self._new = new if feature_inputs is None else feature_inputs

    def predict(self, each: Callable[[Source, int, int | None], Tensor], arms: list[Any], *, as_tensor: bool) -> Any:
        """The mean over the parts of `each(regressors, rows, fold)`, which has a column for each of the arms."""
        require_choice("as_tensor", as_tensor, (False, True))
        study, n = self._study, len(self._inputs.index)
        total = study.sampling.weight.new_zeros(n, len(arms))
        for fold, source in self._regressors(n) if n else []:
            total += each(source, n, fold) / len(study.parts)
        if as_tensor:
            return total
        return pd.DataFrame(total.cpu().numpy(), self._index, pd.Index(arms, name=study.strata.name))

    def _regressors(self, n: int) -> Iterator[tuple[int | None, Source]]:
        """Each part's fold, and its regressors."""
        study, device, rows = self._study, self._device, np.arange(n)
        self._recipe.require_same_weights()
        matrices = checked(self._given, rows, study.strata.arms, study.family)
        predicted = as_regressors(matrices, n, study.strata.arms, study.family, device)
        covariates = self._sources.get("new") or array_source(np.zeros((n, 0)), device)
        feed = self._feed(self._sources.get(ARGUMENT, covariates), rows)
        with PrivateDraws(study.settings.seed):
            common, inputs = self._recipe.apply(covariates, feed, predicted, device, study.settings.progress)
        for part in study.parts:
            source = common
            for module in part.maps + (study.whole.maps if len(study.parts) > 1 else []):
                source = side_by_side(source, apply_learnt(module, common, inputs, device), study.sampling.weight.dtype)
            yield part.fold, source

    def _feed(self, source: Source, rows: np.ndarray) -> Feed:
        function = isinstance(self._recipe.frozen, Function)
        if ARGUMENT in self._given:
            return self._given[ARGUMENT].feed(rows, self._device, tensors=not function)
        return function_feed(source, rows, form_of(self._new)) if function else Feed.of(source, rows)

    def _read_given(self, inputs: Any, predictions: Any) -> dict[str, Given]:
        """The arguments that are not encoded. One that is left out comes from the columns that the fit had it in."""
        found, wanted = read_predictions(predictions, self._inputs), self._recipe.given
        if inputs is not None and ARGUMENT in wanted:
            own = found[ARGUMENT] = read_as_given(inputs, self._inputs)
            if own.columns:
                found[ARGUMENT] = replace(own, values=in_order_of(own.values, wanted[ARGUMENT] or own.columns))
        if extra := [item.argument for key, item in found.items() if key not in wanted]:
            raise DataError(f"This fit had no {extra[0]}. Leave it out.")
        for key in [key for key in wanted if key not in found]:
            argument = key if key == ARGUMENT else argument_of(key)
            if (columns := wanted[key]) is None or self._frame is None:
                raise _needed(argument)
            found[key] = in_frame(argument, columns, self._frame)
        return found

    def _numeric(self, new: Any, inputs: Any) -> dict[str, Any]:
        """The arguments that are encoded."""
        recipe = self._recipe
        found = {} if new is None and recipe.encoding and not recipe.encoding.columns else {"new": new}
        if not recipe.separate or ARGUMENT in recipe.given:
            return found
        if inputs is None and recipe.input_encoding is None:
            raise _needed(ARGUMENT)
        return found | {ARGUMENT: new if inputs is None else inputs}

    def _encode(self, argument: str, given: Any) -> Source:
        encoding = self._recipe.input_encoding if argument == ARGUMENT else self._recipe.encoding
        source, count = _encoded(given, encoding, argument, self._device)
        self._inputs.register(argument, count)
        return source


def _needed(argument: str) -> DataError:
    return DataError(f"This fit had {argument}, so predict needs the same for the new rows. Pass it by that keyword.")


def _encoded(given: Any, encoding: Encoding | None, argument: str, device: torch.device) -> tuple[Source, int]:
    if encoding is None:
        array = as_array(given, argument)
        return array_source(array, device), array.shape[0]
    frame = as_frame(given.to_frame() if isinstance(given, pd.Series) else given)
    keys = [column.key for column in encoding.columns]
    if frame is None and all(column.levels is None for column in encoding.columns):
        array = as_array(given, argument)
        if scipy.sparse.issparse(array) and array.shape[1] == len(keys):
            frame = sparse_frame(array, keys)
        elif not keys or array.shape[1:] == (len(keys),):
            values = array_source(array, torch.device("cpu")).fetch(np.arange(array.shape[0])).flatten(1)
            frame = pd.DataFrame(values[:, : len(keys)].double().numpy(), columns=keys)
    if frame is None:
        raise DataError(f"{argument} must be a data frame with the columns that the fit used: {keys[:10]}.")
    return encoding.source(frame.reset_index(drop=True), device), len(frame)
