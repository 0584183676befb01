"""The debiased estimate of a functional: its value at the regression, plus the weighted residuals."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcal.errors import DataError, require_choice
from torchcal.estimates.estimates import Estimates
from torchcal.inference.functional import Functional
from torchcal.inference.regression import Regression, WeightedFit
from torchcal.inference.variance import Adjustment, HatMatrix
from torchcal.runtime.calls import computation


class ScoreTerms(NamedTuple):
    """The terms of the scores `mass · m(at) + weight · (y − m(x))`. All but `plug_in` cover the regression's rows.

    Attributes:
        plug_in: `mass · m(at)`, on all the stage's rows.
        fitted: `m(x)`.
        correction: `weight · (y − m(x))`.
        adjustment: What replaces that weight and that residual in the adjusted variance, if it was asked for.
    """

    plug_in: Tensor
    fitted: Tensor
    correction: Tensor
    adjustment: Adjustment | None


def score_terms(
    fit: WeightedFit, functional: Functional, weights: Tensor, response: Tensor, *, adjusted: bool
) -> ScoreTerms:
    """The scores of a functional, from its `weights` and the `response` on the rows of its regression.

    The weights need not be calibrated ones. Matrices have a column for each estimate, or one column for them all.
    """
    predicted = [(mass, points, fit.predict(points)) for mass, points in functional._terms]
    plug_in = torch.stack([mass * means for mass, _, means in predicted]).sum(0)
    fitted = predicted[0][2][fit.rows]
    residual, adjustment = response - fitted, None
    if adjusted:
        hat = HatMatrix(fit, fitted)
        slopes = [(mass * fit.variance(means), points) for mass, points, means in predicted]
        adjustment = Adjustment(hat.real_weight(weights, slopes), hat.left_out(residual))
    return ScoreTerms(plug_in, fitted, weights * residual, adjustment)


@computation
def debias(regression: Regression, *, variance: str = "adjusted") -> Estimates:
    """Estimate the functional by the mean of `mass · m(at) + weight · (y − m(x))`, the augmented weighting estimator.

    Args:
        regression: The result of `regress`.
        variance: `"adjusted"`, which takes each residual as if its row or cluster had been left out of the regression;
            or `"plugin"`, the papers' formula, whose intervals are too narrow when there are many regressors.

    Returns:
        One estimate for each functional or response. Estimates on the same rows can be combined by arithmetic.

    Raises:
        DataError: If the functional's `at` has been changed in place since it was given.
    """
    if not isinstance(regression, Regression):
        raise DataError("debias takes the result of regress, as in debias(regress(weights, y)).")
    require_choice("variance", variance, ("adjusted", "plugin"))
    weights, response, adjusted = regression._weights, regression._response, variance == "adjusted"
    with weights._sample._sampling.sums.together():
        weights._remainder._require_unchanged()
    terms = score_terms(regression._fit, weights._remainder, weights._fitted, response, adjusted=adjusted)
    uncorrected = terms.plug_in + weights._fixed * response
    spread = None if terms.adjustment is None else uncorrected + terms.adjustment.correction
    return weights._sample._mean("estimate", uncorrected + terms.correction, response, spread)
