"""Propensity scores, weights and covariate balance, fitted without an outcome."""

from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.analyses.docstrings import document_shared_keywords
from torchcal.analyses.population import TargetFit
from torchcal.analyses.result import entry_point
from torchcal.analyses.steps import check_before_fitting, learn_features_and_fit_weights
from torchcal.arms.weighting import PropensityWeights
from torchcal.data.regressors.prediction import linear_predictors
from torchcal.data.regressors.row_readers import RowReader
from torchcal.runtime.batching import run
from torchcal.runtime.reductions import padded
from torchcal.study.new_rows import NewRows
from torchcal.study.population import PopulationArguments
from torchcal.study.prepare import open_study_builder
from torchcal.study.settings import Options
from torchcal.study.support import Option


@dataclass(frozen=True, eq=False, repr=False)
class PropensityFit(TargetFit, record="propensity fit"):
    """The result of `fit_propensity`, which creates it.

    `weights()`, `balance()` and `predict()` give the main results. The fit can be passed as `propensity` to another fit
    function that uses the same rows.
    """

    def _refit_with_weights(self, propensity_weights: PropensityWeights) -> Self:
        return self._assemble(self._study, propensity_weights, [])

    @entry_point
    def predict(self, new: Any, *, feature_inputs: Any = None, predictions: Any = None, as_tensor: bool = False) -> Any:
        """Predict each arm's propensity score for new rows.

        With the calibrated method, each column comes from that arm's own model, which also gives the arm's weights, so
        a row need not sum to exactly 1. With `features=Learned(...)`, the predictions of the cross-fitting folds are
        averaged.

        Args:
            new: The covariates of the new rows, in the form that the fit was given them, or None if the fit had none.
            feature_inputs: The feature map's inputs for the new rows, if the fit had `feature_inputs` and they are not
                columns of `new`.
            predictions: The external predictions for the new rows, if the fit had `predictions` and they are not
                columns of `new`.
            as_tensor: If True, return a tensor on the fit's device instead of a data frame.

        Returns:
            A data frame (or tensor) with one row for each new row and one column for each arm.

        Raises:
            DataError: If the new rows do not have the inputs that the fit used.
        """
        rows = NewRows(self._study, new, feature_inputs, predictions)
        return rows.predict(self._probabilities, self._strata.arms, as_tensor=as_tensor)

    def _probabilities(self, row_reader: RowReader, n: int, fold: int | None) -> Tensor:
        """Return the propensity scores `(n, arms)` from one fold's models, for the regressors of n new rows."""
        study, population = self._study, self._strata.population
        models = [model for model in self._propensity_weights.models if model.model_id.fold == fold]
        coef = np.vstack([model.coef for model in models])
        predictors = linear_predictors(
            row_reader, models[0].scaling, coef, study.sampling.weight.new_empty(n, len(coef))
        )
        if models[0].model_id.arm is None:  # The arms share one model.
            return padded(predictors, before=1)[:, : len(self._strata.arms)].softmax(1)
        outputs = list(predictors.split([len(model.coef) for model in models], dim=1))
        if population.is_everyone:
            return torch.stack([(-output.logsumexp(1)).sigmoid() for output in outputs], dim=1)
        if population.arm is not None:
            outputs.insert(population.arm, torch.zeros_like(outputs[0]))
        return torch.cat(outputs, dim=1).neg().softmax(1)

    def _path_step_table(self) -> pd.DataFrame:
        return self.balance().summary().rename(index=str)

    def _title(self) -> str:
        return f"Propensity scores of {self._strata.name}"


@document_shared_keywords(Option.FIT_PROPENSITY)
@entry_point
def fit_propensity(
    data: Any = None, *, treatment: Any, among: Any = None, target: Any = None, **options: Unpack[Options]
) -> PropensityFit:
    """Fit propensity scores whose weights balance the covariates (Tan 2017; Xu and Tan 2022).

    By default every other column of `data` is a covariate, so leave the outcome out of `data` or name the covariates.

    Args:
        data: A pandas or polars data frame, or None if every other argument holds its own values.
        treatment: A column's name, or a vector of the arms' labels.
        among: An arm's label, to weight the other arms to resemble that arm.
        target: The population that the arms are weighted to resemble: None, for the rows of `data`; a frame or matrix
            of another population's covariates; or `"overlap"`, for the units that could have received any arm. A
            frame's own sample weights, clusters and strata are read from the columns that those options name.
        **options: The keywords that the fit functions share (`torchcal.Options`), such as `covariates` and `penalty`.
            `family` and `variance` have no effect here.

    Returns:
        A `PropensityFit`. The fit's main methods are `weights()`, `balance()` and `predict()`.

    Raises:
        DataError: If the data or an argument cannot be used, or two options cannot be combined.
        OverlapError: If no weights can balance the covariates.
        ConvergenceError: If a solver stops before it reaches the optimum.
        TypeError: If a keyword is unknown.

    Examples:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import torchcal as tc
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"x": rng.normal(size=500)})
        >>> data["t"] = rng.binomial(1, 1 / (1 + np.exp(-0.5 * data["x"])))
        >>> fit = tc.fit_propensity(data, treatment="t")
        >>> len(fit.weights())
        500
        >>> fit.balance().max_after < fit.balance().max_before
        True
    """
    with open_study_builder(
        Option.FIT_PROPENSITY, data, options, {"treatment": treatment}, PopulationArguments(among, target)
    ) as builder:
        # The ridge-regression prediction needs an outcome, and this fit has none.
        builder.settings = replace(builder.settings, separate_ridge_prediction=False)
        prepared = check_before_fitting(builder, *builder.prepare(builder.read_rows(builder.treatment_arms), None))
    study, propensity_weights = run(learn_features_and_fit_weights(prepared, options))
    return PropensityFit._assemble(study, propensity_weights, [])._with_checks()
