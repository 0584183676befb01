"""The regression that matches a set of calibrated weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.errors import ConvergenceError, DataError
from torchcal.inference.arguments import RegressorValues, copy_as_tensor
from torchcal.inference.calibration import DEFAULT_PENALTY, Weights
from torchcal.inference.model_fitter import ModelFitter
from torchcal.inference.models import Model, ModelId
from torchcal.inference.sample import numbered_names
from torchcal.inference.tuning import tuning_concerns
from torchcal.nn import LinearModel
from torchcal.nn.families import BINOMIAL, GAUSSIAN, Family, find_family
from torchcal.optim import CrossValidation
from torchcal.runtime.batching import run
from torchcal.runtime.calls import public_computation
from torchcal.runtime.sums import RowSums, on_host, safe_maximum


@dataclass(frozen=True, eq=False)
class WeightedFit:
    """A regression, with the rows and weights that it was fitted on.

    Attributes:
        model_fitter: The rows, regressors and penalty that the model was fitted with.
        model: The fitted model.
        rows: The range of the fitter's rows outside which the weights are 0.
        weight: The regression weights `(rows, outputs)`, or one column for all the outputs.
        output: The one output that this object refers to, if the model's other outputs were fitted on other rows.
    """

    model_fitter: ModelFitter
    model: Model
    rows: slice
    weight: Tensor
    output: int | None = None

    @property
    def family(self) -> Family:
        """The model's family."""
        assert self.model.family is not None
        return self.model.family

    def variance(self, means: Tensor) -> Tensor:
        """The family's variance function at some predictions. A linear model's outputs share one column of ones."""
        return self.family.variance(means[:, :1] if self.family.is_linear else means)

    def predict(self, design: Design | None = None) -> Tensor:
        """The predicted means `(n, outputs)` for all the rows of a design, which is by default the fitter's."""
        coef = self.model.coef if self.output is None else self.model.coef[self.output, None]
        return inverse_link((design or self.model_fitter.regressors.design).predict(coef), self.family)


def inverse_link(predictor: Tensor, family: Family) -> Tensor:
    """The means for linear predictors. A nonlinear link is capped, so that an outlier gives a warning and not NaN."""
    means = family.mean(predictor)
    return means if family.is_linear else means.clamp(max=safe_maximum(means.dtype))


def summarize_response(response: Tensor, weight: Tensor, sums: RowSums) -> tuple[float | None, np.ndarray]:
    """Return the response's value if it is constant, or else None, and each column's weighted mean.

    Only rows with a positive weight count. If there are none, the constant value is 0.
    """
    signed = torch.stack([response, -response]).where(weight > 0, -torch.inf).flatten(1)
    # The padding covers a process that has none of the rows.
    extremes = torch.cat([signed, signed.new_full((2, 1), -torch.inf)], dim=1).amax(1)
    extremes, totals = on_host(extremes, torch.stack([(weight * response).sum(0), weight.expand_as(response).sum(0)]))
    high, negated_low = sums.maximum(extremes)
    total, total_weight = sums.total(totals)
    means = total / total_weight.clip(min=1e-300)
    if np.isinf(high):
        return 0.0, means
    if high == -negated_low:
        return float(high), means
    return None, means


def pad_to_all_rows(values: Tensor, rows: slice, n: int) -> Tensor:
    """Pad a matrix that covers a range of rows with zeros, to all `n` rows."""
    padded = values.new_zeros(n, values.shape[1])
    padded[rows] = values
    return padded


async def solve_regression(
    model_fitter: ModelFitter,
    model_id: ModelId,
    outputs: list[str],
    family: Family,
    rows: slice,
    response: Tensor,
    weight: Tensor,
) -> WeightedFit:
    """Fit a weighted regression on a range of a model fitter's rows.

    `response` and `weight` cover only that range, and have a column for each output or one column for all outputs.
    """
    response = response.expand(-1, len(outputs))
    n = len(model_fitter.sample_weight)
    constant, means = summarize_response(response, weight, model_fitter.sums)
    if constant is not None:
        return WeightedFit(model_fitter, model_fitter.constant_model(model_id, outputs, constant), rows, weight)
    # Centring keeps a large offset from costing precision. It changes nothing but the intercepts.
    shift = means if family.is_linear else np.zeros_like(means)
    centred = pad_to_all_rows(
        torch.stack([column - mean for column, mean in zip(response.T, shift.tolist(), strict=True)], dim=1), rows, n
    )
    model = await model_fitter.fit(model_id, outputs, family.loss(), centred, pad_to_all_rows(weight, rows, n))
    model.shift_intercepts(shift)
    return WeightedFit(model_fitter, replace(model, family=family), rows, weight)


@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """A Lasso regression that matches a set of calibrated weights. `regress` returns this class for `debias`."""

    _weights: Weights
    _fit: WeightedFit
    _response: Tensor
    _is_matrix: bool

    @property
    def model(self) -> LinearModel:
        """A `torchcal.nn.OutcomeModel` for regressors in the units of `x`. Calling it gives the linear predictor."""
        return self._fit.model.as_module(self._response)

    @public_computation
    def predict(self, x: Any = None) -> Tensor:
        """Predict the mean of the response.

        Args:
            x: Regressors `(rows, p)`, with the columns and units of the sample's `x`. By default, all of its rows.

        Returns:
            The predicted means: `(rows,)`, or `(rows, outputs)` if the response or the weights were a matrix.

        Raises:
            DataError: If `x` has other columns than the sample, or is not finite in a column that the model uses.
        """
        means = self._fit.predict(None if x is None else self._weights._sample._make_design(RegressorValues(x, "x")))
        if not bool(means.isfinite().all()):
            raise DataError("x holds NaN or infinity in a column that the model uses. Fill in or drop those rows.")
        return means if self._is_matrix else means[:, 0]


@public_computation
def regress(
    weights: Weights, response: Any, *, family: str = GAUSSIAN.name, penalty: float | CrossValidation = DEFAULT_PENALTY
) -> Regression:
    """Regress a response on the sample's regressors within the source rows, with a Lasso penalty.

    The source rows are those that the `Functional` marks. Each is weighted by Ψ″(η), the derivative of its calibrated
    weight in the weights' linear predictor η. This weighting makes the debiased estimate insensitive to the error in
    the weights' coefficients, even if the regression is misspecified (Tan 2018).

    Args:
        weights: The result of `calibrate`.
        response: The values to predict: `(n,)`, or `(n, r)` for r outputs that select the same regressors by a group
            Lasso. With k functionals, give one response for all, or one for each. Rows outside the source may hold NaN.
        family: `"gaussian"`, `"binomial"` or `"poisson"`, each with its canonical link.
        penalty: How to cross-validate the penalty; or a number λ, which multiplies the L1 norm of the coefficients of
            the standardized regressors.

    Returns:
        The fitted regression. A `TuningWarning` is given if its cross-validation, or that of the weights, ended while a
        smaller penalty could still have changed the estimate.

    Raises:
        DataError: If the response has the wrong shape, or in a source row is not finite or outside the family's range.
        ConvergenceError: If the loss has no minimum, as when a regressor separates a 0/1 response.
    """
    if not isinstance(weights, Weights):
        raise DataError("regress takes the result of calibrate first, as in regress(calibrate(sample, functional), y).")
    sample, functional = weights._sample, weights._fitted_functional
    n_functionals = weights._fitted_part.shape[1]
    with sample._sampling.sums.propagate_errors():
        response_family = find_family(family)
        raw_response = copy_as_tensor(response, "response")
        values = sample._as_matrix(raw_response, "response", functional._source)
        sample._require_same_index(response, "response")
        if n_functionals > 1 and values.shape[1] not in (1, n_functionals):
            raise DataError(
                f"response has {values.shape[1]} columns for {n_functionals} functionals. Give 1, or {n_functionals}."
            )
        if bool(((values < response_family.low) | (values > response_family.high)).any()):
            raise DataError(
                f"family={family!r} needs a response from {response_family.low:g} to {response_family.high:g}, and "
                f"some source rows lie outside that range. Use family={GAUSSIAN.name!r}."
            )
        model_fitter = sample._model_fitter(penalty, functional._fold_groups())
    outputs = numbered_names("response", max(values.shape[1], weights._curvature.shape[1]))
    model_id = ModelId("regression", "outcome", None, None)
    rows = slice(0, len(values))
    fit = run(solve_regression(model_fitter, model_id, outputs, response_family, rows, values, weights._curvature))
    if fit.family is BINOMIAL and fit.model.penalty == 0:
        _require_no_separation(fit, values)
    for concern in tuning_concerns([weights._model, fit.model], sample._sampling.n, [model_fitter.regressors.design]):
        concern.warn()
    return Regression(weights, fit, values, max(raw_response.ndim, weights.values.ndim) == 2)


def _require_no_separation(fit: WeightedFit, response: Tensor) -> None:
    """Raise if an unpenalized logistic regression separates the zeros from the ones perfectly.

    The solver does not detect this case itself, because it stops where the loss becomes flat.
    """
    not_separated = ((fit.predict() - response).abs() >= 0.5) | ((response > 0) & (response < 1))
    if not fit.model_fitter.sums.total(
        (not_separated * fit.weight * fit.model_fitter.sample_weight.unsqueeze(1)).sum(0)
    ).all():
        raise ConvergenceError(
            "The logistic loss has no minimum, because the regressors separate the response's zeros from its ones in "
            "the source rows. Use a penalty, and check that no regressor was made from the response."
        )
