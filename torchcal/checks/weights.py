"""Judges the weights, and the balance that they reach."""

import math

import numpy as np
import torch

from torchcal.diagnostics.balance import BalanceTable
from torchcal.errors import OverlapWarning, TorchcalWarning
from torchcal.study.study import Study

_LARGE_DIFFERENCE = 0.25
_SMALLEST_EFFECTIVE_SHARE = 0.1
_LARGEST_WEIGHT_SHARE = 0.1
# How a warning ends if the sample weights are at fault, which no other population mends.
SAMPLE_WEIGHTS_REMEDY = "Check sample_weights, or trim the largest."


def balance_cautions(table: BalanceTable, shared: int, folds: int, tilted: bool) -> list[str]:
    """Plain sentences on poor overlap and extreme weights. Terms past the first `shared` cover one fold each.

    Weights that are `tilted` to the overlap population are meant to leave a large arm no larger than the smallest.
    """
    found, parts = [], np.where(np.arange(len(table.terms)) < shared, 1, folds)
    for label, (_, after), (n, size, effective, _, share) in zip(
        table.arms, table.differences, table.weights, strict=True
    ):
        # Chance alone leaves about this much among so many regressors.
        chance = np.sqrt(2 * math.log(2 * len(after) + 1) * parts / effective)
        large = np.abs(after) * (np.abs(after) > np.maximum(_LARGE_DIFFERENCE, chance))
        if large.any():
            found.append(
                f"Poor overlap: after weighting, arm {label!r} is still {large.max():.2f} standard "
                f"deviations off on {table.terms[large.argmax()]!r}, so the estimate extrapolates. "
                "Try a smaller penalty or among=, or keep only the rows where the arms overlap."
            )
        if _dominates(share, n) or effective < _SMALLEST_EFFECTIVE_SHARE * (table.weights[:, 0].min() if tilted else n):
            found.append(
                f"Extreme weights: the {n:,.0f} rows of arm {label!r} count as {effective:,.0f}, and one has "
                f"{share:.0%} of the weight, so intervals may be too narrow. {_remedy(n, size, effective)}"
            )
    return found


def unseen_weight_concerns(study: Study) -> list[TorchcalWarning]:
    """Warn of a heavy row that has no outcome, and so is in no weighted arm: a lost row, or a target's."""
    weight = study.target_weight
    n, total = study.sums.total(torch.stack([(weight > 0).to(weight.dtype).sum(), weight.sum()]))
    share = float(study.sums.maximum((weight * ~study.observed).max()) / total)
    text = (
        f"Extreme weights: one row that has no outcome has {share:.0%} of the population's weight, so the estimate "
        f"rests on the prediction for it, and intervals may be too narrow. {SAMPLE_WEIGHTS_REMEDY}"
    )
    return [OverlapWarning(text)] if _dominates(share, n) else []


def _dominates(share: float, n: float) -> bool:
    """Among few rows every share is large, so there it takes ten even shares, or more than all the others have."""
    return share > max(_LARGEST_WEIGHT_SHARE, min(10 / n, 0.5 + 1 / n))


def _remedy(n: float, size: float, effective: float) -> str:
    """For whichever weights cost more of an arm's rows: the sample weights leave `size`, and both leave `effective`."""
    if size / n < effective / size:
        return f"The sample weights alone make them count as {size:,.0f}. {SAMPLE_WEIGHTS_REMEDY}"
    return "Try a larger penalty or among=, or keep only the rows where the arms overlap."
