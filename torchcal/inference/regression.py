"""The regression that matches a set of calibrated weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.errors import ConvergenceError, DataError
from torchcal.inference.arguments import RegressorValues, as_numbers
from torchcal.inference.calibration import DEFAULT_PENALTY, Weights
from torchcal.inference.models import Identity, Model
from torchcal.inference.sample import numbered
from torchcal.inference.stage import Stage
from torchcal.inference.tuning import tuning_concerns
from torchcal.nn import LinearModel
from torchcal.nn.families import BINOMIAL, GAUSSIAN, Family, find_family
from torchcal.optim import CrossValidation
from torchcal.runtime.calls import computation
from torchcal.runtime.sums import RowSums, on_host, safe_maximum


@dataclass(frozen=True, eq=False)
class WeightedFit:
    """A regression, with the rows and weights that it was fitted on.

    Attributes:
        rows: The range of the stage's rows outside which the weights are 0.
        weight: `(rows, outputs)`, or one column for all the outputs.
        output: The one output that is meant, if the model's other outputs were fitted on other rows.
    """

    stage: Stage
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
        return self.family.variance(means[:, :1] if self.family.linear else means)

    def predict(self, design: Design | None = None) -> Tensor:
        """The predicted means `(n, outputs)` for all the rows of a design, which is by default the stage's."""
        coef = self.model.coef if self.output is None else self.model.coef[self.output, None]
        return inverse_link((design or self.stage.regressors.design).predict(coef), self.family)


def inverse_link(predictor: Tensor, family: Family) -> Tensor:
    """The means. A curved link stops short of overflow, so that a wild row is judged and gives no NaN."""
    means = family.mean(predictor)
    return means if family.linear else means.clamp(max=safe_maximum(means.dtype))


def summarize_response(response: Tensor, weight: Tensor, sums: RowSums) -> tuple[float | None, np.ndarray]:
    """The one value that the weighted rows have (0 if there are none), or None; and each column's weighted mean."""
    signed = torch.stack([response, -response]).where(weight > 0, -torch.inf).flatten(1)
    ends = torch.cat([signed, signed.new_full((2, 1), -torch.inf)], dim=1).amax(1)  # A rank may have none of the rows.
    ends, totals = on_host(ends, torch.stack([(weight * response).sum(0), weight.expand_as(response).sum(0)]))
    (high, negated_low), (total, mass) = sums.maximum(ends), sums.total(totals)
    return 0.0 if np.isinf(high) else float(high) if high == -negated_low else None, total / mass.clip(min=1e-300)


def on_all_rows(values: Tensor, rows: slice, n: int) -> Tensor:
    """A matrix for a range of rows, with zeros for the rest of the n rows."""
    padded = values.new_zeros(n, values.shape[1])
    padded[rows] = values
    return padded


def solve_regression(
    stage: Stage, identity: Identity, outputs: list[str], family: Family, rows: slice, response: Tensor, weight: Tensor
) -> WeightedFit:
    """Fit a weighted regression on a range of a stage's rows.

    `response` and `weight` cover only that range, and have a column for each output or one column for all outputs.
    """
    response, n = response.expand(-1, len(outputs)), len(stage.sample_weight)
    value, means = summarize_response(response, weight, stage.sums)
    if value is not None:
        return WeightedFit(stage, stage.constant(identity, outputs, value), rows, weight)
    # Centring keeps a large offset from costing precision. It changes nothing but the intercepts.
    shift = means if family.linear else np.zeros_like(means)
    centred = on_all_rows(response - torch.from_numpy(shift).to(response), rows, n)
    model = stage.fit(identity, outputs, family.loss(), centred, on_all_rows(weight, rows, n))
    model.shift_intercepts(shift)
    return WeightedFit(stage, replace(model, family=family), rows, weight)


@dataclass(frozen=True, eq=False, repr=False)
class Regression:
    """The result of `regress`."""

    _weights: Weights
    _fit: WeightedFit
    _response: Tensor
    _several: bool

    @property
    def model(self) -> LinearModel:
        """A `torchcal.nn.OutcomeModel` for regressors in the units of `x`. Calling it gives the linear predictor."""
        return self._fit.model.as_module(self._response)

    @computation
    def predict(self, x: Any = None) -> Tensor:
        """The predicted mean of the response, for regressors `(rows, p)` in the sample's units, or for all its rows.

        The result is `(rows,)`, or `(rows, outputs)` if the response or the weights were a matrix.
        """
        means = self._fit.predict(None if x is None else self._weights._sample._design_of(RegressorValues(x, "x")))
        if not bool(means.isfinite().all()):
            raise DataError("x holds NaN or infinity in a column that the model uses. Fill in or drop those rows.")
        return means if self._several else means[:, 0]


@computation
def regress(
    weights: Weights, response: Any, *, family: str = GAUSSIAN.name, penalty: float | CrossValidation = DEFAULT_PENALTY
) -> Regression:
    """Regress a response on the sample's regressors within the source rows, with a Lasso penalty.

    Each row is weighted by the derivative Ψ″(η) of its calibrated weight. This weighting makes the debiased estimate
    insensitive to the error in the weights' coefficients, even if the regression is misspecified (Tan 2018).

    Args:
        weights: The result of `calibrate`.
        response: `(n,)`; or `(n, r)`, for r outputs that select the same regressors by a group Lasso. With k
            functionals, give one response for all, or one for each. Rows outside the source may hold NaN.
        family: `"gaussian"`, `"binomial"` or `"poisson"`, each with its canonical link.
        penalty: How to cross-validate the penalty; or a number λ, which multiplies the L1 norm of the coefficients of
            the standardized regressors.

    Returns:
        The fitted regression. A `TuningWarning` says if this cross-validation, or that of the weights, ended too soon.

    Raises:
        DataError: If the response has the wrong shape, or in a source row is not finite or outside the family's range.
        ConvergenceError: If the loss has no minimum, as when a regressor separates a 0/1 response.
    """
    if not isinstance(weights, Weights):
        raise DataError("regress takes the result of calibrate first, as in regress(calibrate(sample, functional), y).")
    sample, functional, count = weights._sample, weights._remainder, weights._fitted.shape[1]
    with sample._sampling.sums.together():
        chosen, given = find_family(family), as_numbers(response, "response")
        values = sample._columns(given, "response", functional._source)
        sample._require_same_index(response, "response")
        if count > 1 and values.shape[1] not in (1, count):
            raise DataError(f"response has {values.shape[1]} columns for {count} functionals. Give 1, or {count}.")
        if bool(((values < chosen.low) | (values > chosen.high)).any()):
            raise DataError(
                f"family={family!r} needs a response from {chosen.low:g} to {chosen.high:g}, and some source rows lie "
                f"outside that range. Use family={GAUSSIAN.name!r}."
            )
        stage = sample._stage(penalty, functional._groups())
    outputs = numbered("response", max(values.shape[1], weights._curvature.shape[1]))
    identity, rows = Identity("regression", "outcome", None, None), slice(0, len(values))
    fit = solve_regression(stage, identity, outputs, chosen, rows, values, weights._curvature)
    if fit.family is BINOMIAL and fit.model.penalty == 0:
        _require_overlapping_classes(fit, values)
    for concern in tuning_concerns([weights._model, fit.model], sample._sampling.n, [stage.regressors.design]):
        concern.warn()
    return Regression(weights, fit, values, max(given.ndim, weights.values.ndim) == 2)


def _require_overlapping_classes(fit: WeightedFit, response: Tensor) -> None:
    """Raise if an unpenalized logistic regression tells 0 from 1 without fail. The solver stops on its flat loss."""
    wrong = ((fit.predict() - response).abs() >= 0.5) | ((response > 0) & (response < 1))
    if not fit.stage.sums.total((wrong * fit.weight * fit.stage.sample_weight.unsqueeze(1)).sum(0)).all():
        raise ConvergenceError(
            "The logistic loss has no minimum, because the regressors separate the response's zeros from its ones in "
            "the source rows. Use a penalty, and check that no regressor was made from the response."
        )
