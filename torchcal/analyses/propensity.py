"""Weights and balance, without sight of the outcome."""

from dataclasses import dataclass
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcal.analyses.population import TargetFit
from torchcal.analyses.result import entry_point
from torchcal.analyses.steps import begin, weigh
from torchcal.data.frames.inputs import as_frame
from torchcal.data.frames.sparse_columns import sparse_frame
from torchcal.data.regressors.encoding import Encoding
from torchcal.data.regressors.prediction import apply_learnt, linear_predictors
from torchcal.data.regressors.sources import Source, array_source, as_array, side_by_side
from torchcal.errors import DataError
from torchcal.inference.weighting import Weighting
from torchcal.study.population import Aim
from torchcal.study.settings import Options
from torchcal.study.support import Option, require_support


@dataclass(frozen=True, eq=False, repr=False)
class PropensityFit(TargetFit, record="propensity fit"):
    """The result of `fit_propensity`. It can be passed as `propensity=` to a fit on the same rows."""

    def _reweighted(self, weighting: Weighting) -> Self:
        return self._of(self._study, weighting, [])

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
        device, dtype = study.stratum.device, study.sampling.weight.dtype
        covariates, n = _read(new, recipe.encoding, "new", device)
        inputs = covariates
        if recipe.separate:
            given = new if feature_inputs is None and recipe.input_encoding else feature_inputs
            inputs, count = _read(given, recipe.input_encoding, "feature_inputs", device)
            if count != n:
                raise DataError(f"feature_inputs has {count:,} rows, but new has {n:,}. Give one for each row.")
        total = torch.zeros(n, len(study.arms), dtype=dtype, device=device)
        for part in study.parts if n else []:
            source = common = recipe.common(covariates, inputs, n, device)
            for item in part.maps:
                added = apply_learnt(item, common, inputs, n, device)
                source = side_by_side(source, added, dtype)
            total += self._probabilities(source, n, part.fold)
        index = new.index if isinstance(new, pd.DataFrame) else None
        return pd.DataFrame((total / len(study.parts)).cpu().numpy(), index, pd.Index(study.arms, name=study.name))

    def _probabilities(self, source: Source, n: int, fold: int | None) -> Tensor:
        study, population = self._study, self._study.population
        models = [model for model in self._weighting.models if model.identity.fold == fold]
        coef = np.vstack([model.coef for model in models])
        predictors = linear_predictors(source, models[0].scaling, coef, study.sampling.weight.new_empty(n, len(coef)))
        if not study.settings.calibrated:
            return torch.nn.functional.pad(predictors, (1, 0))[:, : len(study.arms)].softmax(1)
        outputs = list(predictors.split([len(model.coef) for model in models], dim=1))
        if population.is_everyone:
            return torch.stack([(-output.logsumexp(1)).sigmoid() for output in outputs], dim=1)
        if population.arm is not None:
            outputs.insert(population.arm, torch.zeros_like(outputs[0]))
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
def fit_propensity(
    data: Any = None, *, treatment: Any, among: Any = None, target: Any = None, **options: Unpack[Options]
) -> PropensityFit:
    """Fit propensity scores whose weights balance the covariates (Tan 2017; Xu and Tan 2022).

    By default every other column of `data` is a covariate, so leave the outcome out of `data` or name the covariates.

    Args:
        data: A pandas or polars frame, or None.
        treatment: A column's name, or a vector of the arms' labels.
        among: An arm's label, to weight the other arms to resemble that one.
        target: As in `fit_effects`: the population that the arms are weighted to resemble.
        **options: See `Options`. `family` and `variance` have no effect here.
    """
    require_support({Option.FIT_PROPENSITY: True, Option.PROPENSITY: options.get("propensity") is not None})
    study, weighting = weigh(begin(data, options, {"treatment": treatment}, Aim(among, target)), options)
    return PropensityFit._of(study, weighting, [])._examined()
