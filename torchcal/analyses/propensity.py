"""Weights and balance, without sight of the outcome."""

from dataclasses import dataclass
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcal.analyses.fit import Fit, entry_point, measure_balance
from torchcal.data.frames.inputs import as_frame
from torchcal.data.frames.sparse_columns import sparse_frame
from torchcal.data.regressors.encoding import Encoding
from torchcal.data.regressors.maps import apply_map
from torchcal.data.regressors.prediction import linear_predictors
from torchcal.data.regressors.sources import Source, array_source, as_array, side_by_side
from torchcal.errors import DataError
from torchcal.inference.weighting import Weighting, fit_weights
from torchcal.study.prepare import prepare
from torchcal.study.settings import Options
from torchcal.study.study import Study


@dataclass(frozen=True, eq=False, repr=False)
class PropensityFit(Fit):
    """The result of `fit_propensity`. It can be passed as `propensity=` to a fit on the same rows."""

    @classmethod
    def _build(cls, study: Study, weighting: Weighting) -> Self:
        return cls(study, weighting, [], measure_balance(study, weighting, study.among))

    def _reweighted(self, weighting: Weighting) -> Self:
        return self._build(self._study, weighting)

    @entry_point
    def predict(self, new: Any, *, feature_inputs: Any = None) -> pd.DataFrame:
        """Each arm's probability for new rows, with a column for each arm.

        With the calibrated method each column comes from that arm's own model, the one that gives its weights, so a
        row need not sum to exactly 1. With a learned map, the folds' predictions are averaged.

        Args:
            new: The covariates, in the form that the fit was given them.
            feature_inputs: The feature map's inputs, if the fit had them and they are not columns of `new`.
        """
        study, recipe = self._study, self._study.recipe
        device, dtype = study.arm.device, study.sampling.weight.dtype
        covariates, n = _read(new, recipe.encoding, "new", device)
        inputs = covariates
        if recipe.separate:
            given = new if feature_inputs is None and recipe.input_encoding else feature_inputs
            inputs, count = _read(given, recipe.input_encoding, "feature_inputs", device)
            if count != n:
                raise DataError(f"feature_inputs has {count:,} rows, but new has {n:,}. Give one for each row.")
        total = torch.zeros(n, len(study.labels), dtype=dtype, device=device)
        for position, part in enumerate(study.parts if n else []):
            source = covariates
            if recipe.maps:
                source = apply_map(recipe.maps[position], inputs, n, device)
                source = side_by_side(covariates, source, dtype) if recipe.beside else source
            width = len(part.regressors.factors) if recipe.terms is None else recipe.terms.in_features
            if source.shape != (width,):
                raise DataError(
                    f"new gives regressors of shape {source.shape}, and the fit has {width}. Pass the same columns."
                )
            total += self._probabilities(source, n, position)
        index = new.index if isinstance(new, pd.DataFrame) else None
        return pd.DataFrame((total / len(study.parts)).cpu().numpy(), index, pd.Index(study.labels, name=study.name))

    def _probabilities(self, source: Source, n: int, part: int) -> Tensor:
        study = self._study
        models = [model for model in self._weighting.models if model.identity.fold == study.parts[part].fold]
        coef = np.vstack([model.coef for model in models])
        out = study.sampling.weight.new_empty(n, len(coef))
        predictors = linear_predictors(source, study.recipe.terms, models[0].scaling, coef, out)
        outputs = list(predictors.split([len(model.coef) for model in models], dim=1))
        if not study.settings.calibrated:
            return torch.nn.functional.pad(outputs[0], (1, 0)).softmax(1)
        if study.among is None:
            return torch.stack([(-output.logsumexp(1)).sigmoid() for output in outputs], dim=1)
        outputs.insert(study.among, torch.zeros_like(outputs[0]))
        return torch.cat(outputs, dim=1).neg().softmax(1)

    def _path_rows(self) -> pd.DataFrame:
        return self.balance().summary().rename(index=str)

    def _title(self) -> str:
        return f"Propensity scores of {self._study.name}"


def _read(given: Any, encoding: Encoding | None, argument: str, device: torch.device) -> tuple[Source, int]:
    if encoding is None:
        array = as_array(given, argument)
        return array_source(array, device), array.shape[0]
    frame = as_frame(given)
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


@entry_point
def fit_propensity(data: Any = None, *, treatment: Any, among: Any = None, **options: Unpack[Options]) -> PropensityFit:
    """Fit propensity scores whose weights balance the covariates (Tan 2017; Xu and Tan 2022).

    By default every other column of `data` is a covariate, so leave the outcome out of `data` or name the covariates.

    Args:
        data: A pandas or polars frame, or None.
        treatment: A column's name, or a vector of the arms' labels.
        among: An arm's label, to weight the other arms to resemble that one.
        **options: See `Options`. `family` and `variance` have no effect here.
    """
    if options.get("propensity") is not None:
        raise DataError("fit_propensity fits the propensity scores itself. Leave out propensity=.")
    study = prepare(data, options, {"treatment": treatment}, among=among).study
    return PropensityFit._build(study, fit_weights(study))._examined()
