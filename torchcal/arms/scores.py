"""The augmented scores of one response under every arm, in the pieces that every population's estimates are made of."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcal.arms.regression import ArmRegressions
from torchcal.nn.losses import as_columns


@dataclass(frozen=True, eq=False)
class Augmented:
    """The pieces of the generalized AIPW scores of one response (Xu and Tan 2022, equations 17 and 18).

    Attributes:
        prediction: `(n, K)`: each row's predicted response under each arm, and the observed one under its own.
        correction: `(n, K)`: the row's residual times `π_k / π_own`, its weight in standing for arm k.
        adjusted: What replaces `correction` in the adjusted variance.
        fitted: `(n,)`: the prediction under the row's own arm.
        drawn: `(n,)`: how far the row's response has drawn a smooth score, and so all its predictions, towards itself.
            The adjusted variance adds that to the response.
        left_out: `(n,)`: the residual under the row's own arm as if the row were left out, for the adjusted variance.
    """

    prediction: Tensor
    correction: Tensor
    adjusted: Tensor | None
    fitted: Tensor
    drawn: Tensor | None = None
    left_out: Tensor | None = None

    def scores(self, member: Tensor, among: list[int] | None, *, adjusted: bool = False) -> Tensor:
        """Scores `(n, K)` for `E(Y_t)`, or for the sum of `E(R_k Y_t)` over the arms k in `among`."""
        correction = self.adjusted if adjusted and self.adjusted is not None else self.correction
        prediction = self.prediction
        if adjusted and self.drawn is not None:
            prediction = prediction + member * self.drawn.unsqueeze(1)
        if among is None:
            return prediction + member * correction.sum(1, keepdim=True)
        inside = member[:, among].any(1, keepdim=True)
        return inside * prediction + member * correction[:, among].sum(1, keepdim=True)

    def residuals(self, ratio: Tensor) -> Tensor:
        """`(n, K)`: each row's residual from the version that stands for arm k, or 0 where that has no weight."""
        return (self.correction / ratio).where(ratio > 0, 0)


def augment(regressions: ArmRegressions, response: Tensor, ratio: Tensor, drawn: Tensor | None) -> Augmented:
    """The scores of a response `(n,)` that was regressed as it is, under the weights `ratio`."""
    strata = regressions.fitter.strata
    plug_in, fitted, correction, adjustment = regressions.score_terms(response, ratio)
    # A likelihood model also gives ratios for the arms that no regression stands for.
    in_population = ratio.new_tensor([k in strata.population.strata for k in range(len(strata.labels))])
    weights = ratio * in_population * ~strata.member
    prediction, own = as_columns(response).where(strata.member, plug_in), over_versions(fitted, weights)
    if adjustment is None:
        return Augmented(prediction, correction, None, own)
    left_out = over_versions(adjustment.residual, weights)
    return Augmented(prediction, correction, adjustment.correction, own, drawn, left_out)


def over_versions(values: Tensor, weights: Tensor) -> Tensor:
    """Each row's weighted mean `(n,)` of `values` `(n, K)`."""
    return (weights * values).sum(1) / weights.sum(1).clamp(min=torch.finfo(weights.dtype).tiny)
