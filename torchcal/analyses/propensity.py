"""Weights and balance, without sight of the outcome."""

from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.analyses.population import TargetFit
from torchcal.analyses.result import entry_point
from torchcal.analyses.steps import check_before_fitting, weigh
from torchcal.arms.weighting import Weighting
from torchcal.data.regressors.prediction import linear_predictors
from torchcal.data.regressors.sources import Source
from torchcal.study.new_rows import NewRows
from torchcal.study.population import Aim
from torchcal.study.prepare import reading
from torchcal.study.settings import Options
from torchcal.study.support import Option


@dataclass(frozen=True, eq=False, repr=False)
class PropensityFit(TargetFit, record="propensity fit"):
    """The result of `fit_propensity`. It can be passed as `propensity=` to a fit on the same rows."""

    def _reweighted(self, weighting: Weighting) -> Self:
        return self._of(self._study, weighting, [])

    @entry_point
    def predict(self, new: Any, *, feature_inputs: Any = None, predictions: Any = None, as_tensor: bool = False) -> Any:
        """Each arm's probability for new rows, as a frame with a column for each arm.

        With the calibrated method each column comes from that arm's own model, the one that gives its weights, so a
        row need not sum to exactly 1. With a learned map, the folds' predictions are averaged.

        Args:
            new: The covariates, in the form that the fit was given them, or None if it had none.
            feature_inputs: The feature map's inputs, if the fit had them and they are not columns of `new`.
            predictions: The same for the fit's `predictions`.
            as_tensor: Return a tensor on the fit's device.
        """
        rows = NewRows(self._study, new, feature_inputs, predictions)
        return rows.predict(self._probabilities, self._strata.arms, as_tensor=as_tensor)

    def _probabilities(self, source: Source, n: int, fold: int | None) -> Tensor:
        study, population = self._study, self._strata.population
        models = [model for model in self._weighting.models if model.identity.fold == fold]
        coef = np.vstack([model.coef for model in models])
        predictors = linear_predictors(source, models[0].scaling, coef, study.sampling.weight.new_empty(n, len(coef)))
        if not study.settings.calibrated:
            return torch.nn.functional.pad(predictors, (1, 0))[:, : len(self._strata.arms)].softmax(1)
        outputs = list(predictors.split([len(model.coef) for model in models], dim=1))
        if population.is_everyone:
            return torch.stack([(-output.logsumexp(1)).sigmoid() for output in outputs], dim=1)
        if population.arm is not None:
            outputs.insert(population.arm, torch.zeros_like(outputs[0]))
        return torch.cat(outputs, dim=1).neg().softmax(1)

    def _path_rows(self) -> pd.DataFrame:
        return self.balance().summary().rename(index=str)

    def _title(self) -> str:
        return f"Propensity scores of {self._strata.name}"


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
    with reading(Option.FIT_PROPENSITY, data, options, {"treatment": treatment}, Aim(among, target)) as reader:
        reader.settings = replace(reader.settings, smooth=False)  # The smooth score predicts an outcome.
        prepared = check_before_fitting(reader, *reader.prepare(reader.read_rows(reader.treatment_arms), None))
    study, weighting = weigh(prepared, options)
    return PropensityFit._of(study, weighting, [])._examined()
