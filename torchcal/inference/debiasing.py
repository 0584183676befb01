"""The debiased estimate of a functional: its value at the regression, plus the weighted residuals."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.errors import DataError, require_choice
from torchcal.estimates.estimates import Estimates
from torchcal.estimates.intervals import allow_for_small_sample
from torchcal.estimates.risks import RiskModel, is_binary
from torchcal.estimates.row_groups import RowGroups
from torchcal.inference.functional import Functional
from torchcal.inference.regression import Regression, WeightedFit
from torchcal.inference.variance import HatMatrix, VarianceAdjustment
from torchcal.runtime.calls import public_computation


class ScoreTerms(NamedTuple):
    """The terms of the scores `mass · m(at) + weight · (y − m(x))`. All but `plug_in` cover the regression's rows.

    Attributes:
        plug_in: `mass · m(at)`, on all the model fitter's rows.
        fitted: `m(x)`.
        correction: `weight · (y − m(x))`.
        adjustment: The effective weight and the leave-one-out residual, which replace the weight and the residual in
            the adjusted variance. None if the adjusted variance was not asked for.
    """

    plug_in: Tensor
    fitted: Tensor
    correction: Tensor
    adjustment: VarianceAdjustment | None


def score_terms(
    fit: WeightedFit, functional: Functional, weights: Tensor, response: Tensor, *, adjusted: bool
) -> ScoreTerms:
    """Compute the terms of a functional's scores, from its `weights` and the `response` on the regression's rows.

    The weights need not be calibrated ones. Matrices have a column for each estimate, or one column for them all.
    `adjusted` says whether to compute the terms of the adjusted variance too.
    """
    predicted = [(mass, points, fit.predict(points)) for mass, points in functional._terms]
    plug_in = torch.stack([mass * means for mass, _, means in predicted]).sum(0)
    fitted = predicted[0][2][fit.rows]
    residual = response - fitted
    adjustment = None
    if adjusted:
        hat = HatMatrix(fit, fitted)
        slopes = [(mass * fit.variance(means), points) for mass, points, means in predicted]
        adjustment = VarianceAdjustment(hat.effective_weight(weights, slopes), hat.leave_out_residuals(residual))
    return ScoreTerms(plug_in, fitted, weights * residual, adjustment)


@public_computation
def debias(regression: Regression, *, variance: str = "adjusted") -> Estimates:
    """Estimate the functional by the mean of `mass · m(at) + weight · (y − m(x))`, the augmented weighting estimator.

    Here m is the regression, y is its response, and the weights are those that were passed to `regress`. The mass (how
    much each row counts) and `at` (where m is evaluated) are those of the `Functional`.

    Args:
        regression: The result of `regress`.
        variance: `"adjusted"`, which takes each residual as if its row or cluster had been left out of the regression,
            and gives intervals that allow for a small sample; or `"plugin"`, the papers' formula with normal intervals,
            which are too narrow when there are many regressors.

    Returns:
        `Estimates`, with one term for each functional or response. Estimates on the same rows can be combined by
        arithmetic.

    Raises:
        DataError: If an argument is invalid, or the functional's `at` has been changed in place since it was given.
    """
    if not isinstance(regression, Regression):
        raise DataError("debias takes the result of regress, as in debias(regress(weights, y)).")
    require_choice("variance", variance, ("adjusted", "plugin"))
    weights, response = regression._weights, regression._response
    adjusted = variance == "adjusted"
    with weights._sample._sampling.sums.propagate_errors():
        weights._fitted_functional._require_unchanged()
    terms = score_terms(regression._fit, weights._fitted_functional, weights._fitted_part, response, adjusted=adjusted)
    uncorrected = terms.plug_in + weights._fixed_part * response
    variance_scores = None if terms.adjustment is None else uncorrected + terms.adjustment.correction
    estimates = weights._sample._mean_estimates("estimate", uncorrected + terms.correction, response, variance_scores)
    if not adjusted:
        return estimates
    source = weights._fitted_functional._source
    assert source is not None
    # A row outside the source enters through its mass, and a row inside it through its weight.
    row_weights = (weights._fixed_part + weights._fitted_part).where(
        source.unsqueeze(1), weights._fitted_functional._absolute_mass()
    )
    groups = RowGroups.of(source, row_weights.abs().amax(1), [False, True])
    return allow_for_small_sample(estimates, groups, _risk_model(regression, terms))


def _risk_model(regression: Regression, terms: ScoreTerms) -> RiskModel | None:
    """Return the outcome model of a functional that is a multiple of a risk, and None for any other functional."""
    weights, response, sampling = regression._weights, regression._response, regression._weights._sample._sampling
    (fitted_mass, _), *other_terms = weights._fitted_functional._terms
    mass, family = fitted_mass + weights._fixed_part, regression._fit.model.family
    assert family is not None and terms.adjustment is not None
    if other_terms or mass.shape[1] > 1 or sampling.sums.total((mass < 0).sum()):
        return None
    if family.high != 1 and not is_binary(response, sampling):
        return None
    # The functional is a risk times the mean mass.
    maximum = float(sampling.mean(mass))
    values = response, terms.fitted, terms.adjustment.residual
    outcome, fitted, residual = (maximum * value for value in values)
    return RiskModel(weights._fixed_part + weights._fitted_part, outcome, fitted, residual, maximum)
