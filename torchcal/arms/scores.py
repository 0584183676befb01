"""The AIPW scores of one response under every arm, kept as terms that can be combined for any population."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcal.arms.regression import ArmRegressions
from torchcal.nn.losses import as_columns
from torchcal.runtime.indexing import is_any_of, select_columns, sum_columns
from torchcal.runtime.reductions import row_totals


@dataclass(frozen=True, eq=False)
class AIPWScores:
    """The terms of the generalized AIPW scores of one response (Xu and Tan 2022, equations 17 and 18).

    Attributes:
        prediction: `(n, K)`: each row's predicted response under each other arm, and its observed response under its
            own arm.
        correction: `(n, K)`: the row's residual times `π_k / π_own`, which is its weight for representing stratum k.
        adjusted_correction: The replacement for `correction` in the adjusted variance (which corrects for leverage), or
            None for the plug-in variance.
        fitted: `(n,)`: the prediction under the row's own arm.
        in_sample_shift: `(n,)`: how far the row's own response has moved a ridge-regression prediction, and through it
            all the row's predictions. The adjusted variance adds this shift to the response.
        left_out_residual: `(n,)`: the residual under the row's own arm as if the row had been left out, for the
            adjusted variance.
    """

    prediction: Tensor
    correction: Tensor
    adjusted_correction: Tensor | None
    fitted: Tensor
    in_sample_shift: Tensor | None = None
    left_out_residual: Tensor | None = None

    def scores(self, membership: Tensor, among: list[int] | None, *, adjusted: bool = False) -> Tensor:
        """Return the scores `(n, K)` for `E(Y_t)`, or for the sum of `E(R_k Y_t)` over the strata k in `among`.

        `membership` `(n, K)` marks each row's stratum. With `adjusted`, the scores are those of the adjusted variance.
        """
        correction = self.adjusted_correction if adjusted and self.adjusted_correction is not None else self.correction
        prediction = self.prediction
        if adjusted and self.in_sample_shift is not None:
            prediction = prediction + membership * self.in_sample_shift.unsqueeze(1)
        if among is None:
            return prediction + membership * row_totals(correction).unsqueeze(1)
        in_population = select_columns(membership, among).any(1, keepdim=True)
        return in_population * prediction + membership * sum_columns(correction, among).unsqueeze(1)

    def residuals(self, ratio: Tensor) -> Tensor:
        """Return each row's residual `(n, K)` from the regression that represents stratum k, or 0 at weight 0."""
        return (self.correction / ratio).where(ratio > 0, 0)


def build_aipw_scores(
    regressions: ArmRegressions, response: Tensor, ratio: Tensor, in_sample_shift: Tensor | None
) -> AIPWScores:
    """Return the AIPW scores of a response `(n,)`, from its own regressions and the weights `ratio` `(n, K)`."""
    strata = regressions.fitter.strata
    plug_in, fitted, correction, adjustment = regressions.score_terms(response, ratio)
    # A likelihood model also gives ratios for arms outside the population, which no regression represents.
    in_population = is_any_of(torch.arange(len(strata.labels), device=ratio.device), strata.population.strata)
    weights = ratio * in_population * ~strata.membership
    prediction = as_columns(response).where(strata.membership, plug_in)
    mu_observed = average_over_target_groups(fitted, weights)
    if adjustment is None:
        return AIPWScores(prediction, correction, None, mu_observed)
    left_out_residual = average_over_target_groups(adjustment.residual, weights)
    return AIPWScores(prediction, correction, adjustment.correction, mu_observed, in_sample_shift, left_out_residual)


def average_over_target_groups(values: Tensor, weights: Tensor) -> Tensor:
    """Return each row's weighted mean `(n,)` of `values` `(n, K)`, which have a column for each target group."""
    return row_totals(weights * values) / row_totals(weights).clamp(min=torch.finfo(weights.dtype).tiny)
