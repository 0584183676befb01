"""Augmented inverse probability weighting for any model's predictions, as differentiable functions."""

import torch
from torch import Tensor

from torchcal.errors import DataError


def aipw_scores(
    outcome: Tensor,
    treatment: Tensor,
    propensity: Tensor,
    predictions: Tensor,
    *,
    among: int | None = None,
    validate: bool = True,
) -> Tensor:
    """Scores `(n, K)` whose column means estimate the arms' means, from any model's predictions.

    They are differentiable in every argument but `treatment`. For valid intervals, predict each row by models that
    were not trained on it. `Estimates.from_scores` does the rest.

    Args:
        outcome: `(n,)`.
        treatment: Arms from 0, `(n,)`.
        propensity: Each arm's probability `(n, K)`, or that of arm 1 of two `(n,)`.
        predictions: The expected outcome under each arm, `(n, K)`.
        among: An arm k, for the scores of `E(R_k Y_t)`. Pass `treatment == k` as the `denominator` of
            `Estimates.from_scores` to get the means in that arm.
        validate: False skips the checks that read values, so that `vmap` and `torch.compile(fullgraph=True)` work.
    """
    if propensity.ndim == 1:
        propensity = torch.stack([1 - propensity, propensity], dim=1)
    if propensity.shape != predictions.shape or not outcome.shape == treatment.shape == propensity.shape[:1]:
        raise DataError("outcome and treatment need shape (n,), and propensity and predictions (n, arms).")
    member = treatment.unsqueeze(1) == torch.arange(propensity.shape[1], device=treatment.device)
    if (validate and not bool(member.any(1).all())) or among not in (None, *range(propensity.shape[1])):
        raise DataError(f"treatment and among must be arms numbered from 0 to {propensity.shape[1] - 1}.")
    if validate and not _are_probabilities(propensity):
        raise DataError("propensity must hold probabilities strictly between 0 and 1, which sum to 1 in each row.")
    # The weight is a ratio of probabilities, so it is right even if rounding keeps their sum from being exactly 1.
    arms = slice(None) if among is None else slice(among, among + 1)
    weight = member * propensity[:, arms].sum(1, keepdim=True) / (propensity * member).sum(1, keepdim=True)
    return member[:, arms].any(1, keepdim=True) * predictions + weight * (outcome.unsqueeze(1) - predictions)


def _are_probabilities(values: Tensor) -> bool:
    return bool(((values > 0) & (values < 1)).all() & ((values.sum(1) - 1).abs() < 1e-3).all())


def late_scores(
    outcome: Tensor,
    treatment: Tensor,
    instrument: Tensor,
    propensity: Tensor,
    uptake: Tensor,
    predictions: Tensor,
    *,
    validate: bool = True,
) -> tuple[Tensor, Tensor]:
    """Scores for the two complier means `(n, 2)`, and their common denominator `(n,)` (Sun and Tan 2020, 18 and 36).

    Args:
        outcome: `(n,)`.
        treatment: 0 or 1, `(n,)`.
        instrument: 0 or 1, `(n,)`.
        propensity: `P(Z = 1 | X)`, `(n,)`.
        uptake: `P(D = 1 | Z = z, X)`, `(n, 2)`.
        predictions: `E(Y | Z = z, D = d, X)`, `(n, 2, 2)`, indexed by z and then d.
        validate: As in `aipw_scores`.
    """
    if predictions.shape[1:] != (2, 2) or (validate and not bool(((treatment == 0) | (treatment == 1)).all())):
        raise DataError("treatment must be 0 or 1, and predictions needs shape (n, 2, 2).")

    def effect(response: Tensor, predicted: Tensor) -> Tensor:
        return aipw_scores(response, instrument, propensity, predicted, validate=validate).diff(dim=1)[:, 0]

    taken = treatment.to(uptake.dtype)
    untreated = -effect((1 - taken) * outcome, (1 - uptake) * predictions[:, :, 0])
    return torch.stack([untreated, effect(taken * outcome, uptake * predictions[:, :, 1])], dim=1), effect(
        taken, uptake
    )
