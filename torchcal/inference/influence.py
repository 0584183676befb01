"""Augmented inverse probability weighting for any model's predictions, as differentiable functions."""

import torch
from torch import Tensor

from torchcal.data.frames.containers import as_tensors
from torchcal.data.frames.roles import PROBABILITY_SUM_TOLERANCE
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
    """Compute augmented inverse probability weighting (AIPW) scores from any model's predictions.

    The scores are differentiable in every argument but `treatment`. For valid intervals, predict each row by models
    that were not trained on it. Pass the scores to `Estimates.from_scores` for estimates and standard errors. Arrays
    and data frames are converted to tensors.

    Args:
        outcome: The observed outcomes, `(n,)`.
        treatment: Each row's arm, numbered from 0 to K − 1, `(n,)`.
        propensity: Each arm's propensity score, `(n, K)`. With two arms, that of arm 1 is enough, `(n,)`.
        predictions: The expected outcome under each arm, `(n, K)`.
        among: An arm k, for the scores of `E(R_k Y_t)`, where `R_k` indicates arm k and `Y_t` is the outcome under arm
            t. Pass `treatment == k` as the `denominator` of `Estimates.from_scores` to get the means in that arm.
        validate: False skips the checks that read values, so that `vmap` and `torch.compile(fullgraph=True)` work.

    Returns:
        Scores `(n, K)`, whose column means estimate the mean outcome under each arm.

    Raises:
        DataError: If the shapes don't match, `treatment` or `among` is not an arm's number, or the propensity scores
            are not strictly between 0 and 1 with a sum of 1 in each row.
    """
    outcome, treatment, propensity, predictions = as_tensors(outcome, treatment, propensity, predictions)
    propensity = propensity.to(torch.promote_types(propensity.dtype, torch.float32))  # Half precision is too coarse.
    if propensity.ndim == 1:
        propensity = torch.stack([1 - propensity, propensity], dim=1)
    if propensity.shape != predictions.shape or not outcome.shape == treatment.shape == propensity.shape[:1]:
        raise DataError("outcome and treatment need shape (n,), and propensity and predictions (n, arms).")
    member = treatment.unsqueeze(1) == torch.arange(propensity.shape[1], device=treatment.device)
    if (validate and not bool(member.any(1).all())) or among not in (None, *range(propensity.shape[1])):
        raise DataError(f"treatment and among must be arms numbered from 0 to {propensity.shape[1] - 1}.")
    if validate and not _are_probabilities(propensity):
        raise DataError(
            "propensity must hold probabilities strictly between 0 and 1, which sum to 1 in each row. Give a column "
            "for every arm, and look for values that are 0, 1 or NaN."
        )
    # The weight is a ratio of probabilities, so it is right even if rounding keeps their sum from being exactly 1.
    arms = slice(None) if among is None else slice(among, among + 1)
    weight = member * propensity[:, arms].sum(1, keepdim=True) / (propensity * member).sum(1, keepdim=True)
    return member[:, arms].any(1, keepdim=True) * predictions + weight * (outcome.unsqueeze(1) - predictions)


def _are_probabilities(values: Tensor) -> bool:
    """Whether all the values are strictly between 0 and 1, and each row sums to 1."""
    return bool(((values > 0) & (values < 1)).all() & ((values.sum(1) - 1).abs() < PROBABILITY_SUM_TOLERANCE).all())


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
    """Compute the scores of the compliers' mean outcomes, for a binary instrument, from any model's predictions.

    The scores follow Sun and Tan (2020, equations 18 and 36). Below, Z is the instrument, D the treatment, Y the
    outcome and X the covariates.

    Args:
        outcome: The observed outcomes, `(n,)`.
        treatment: The treatment that each row took, 0 or 1, `(n,)`.
        instrument: Each row's instrument, 0 or 1, `(n,)`.
        propensity: The instrument's propensity score `P(Z = 1 | X)`, `(n,)`.
        uptake: The probability of treatment `P(D = 1 | Z = z, X)` for each z, `(n, 2)`.
        predictions: The expected outcome `E(Y | Z = z, D = d, X)`, `(n, 2, 2)`, indexed by z and then d.
        validate: False skips the checks that read values, so that `vmap` and `torch.compile(fullgraph=True)` work.

    Returns:
        The scores `(n, 2)` of the numerators of the compliers' means without and with treatment, and the scores `(n,)`
        of their common denominator, which is the share of compliers. Pass them to `Estimates.from_scores` as `scores`
        and `denominator`.

    Raises:
        DataError: If the shapes don't match, `treatment` or `instrument` is not 0 or 1, or `propensity` is not strictly
            between 0 and 1.
    """
    outcome, treatment, instrument, propensity, uptake, predictions = as_tensors(
        outcome, treatment, instrument, propensity, uptake, predictions
    )
    if predictions.shape[1:] != (2, 2) or (validate and not bool(((treatment == 0) | (treatment == 1)).all())):
        raise DataError("treatment must be 0 or 1, and predictions needs shape (n, 2, 2).")

    def instrument_effect(response: Tensor, predicted: Tensor) -> Tensor:
        return aipw_scores(response, instrument, propensity, predicted, validate=validate).diff(dim=1)[:, 0]

    treated = treatment.to(uptake.dtype)
    untreated_scores = -instrument_effect((1 - treated) * outcome, (1 - uptake) * predictions[:, :, 0])
    treated_scores = instrument_effect(treated * outcome, uptake * predictions[:, :, 1])
    return torch.stack([untreated_scores, treated_scores], dim=1), instrument_effect(treated, uptake)
