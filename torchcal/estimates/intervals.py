"""How an estimator gives its `Estimates` small-sample intervals, and how a result reads and describes them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchcal.estimates.reference import describe_references
from torchcal.estimates.risks import RiskModel, proportion_model
from torchcal.estimates.row_groups import RowGroups
from torchcal.estimates.small_sample import SmallSample

if TYPE_CHECKING:
    from torchcal.estimates.estimates import Estimates

# Changes estimates: in `from_scores`, the rows that are in the same denominators form a group for the degrees of
# freedom. With more groups than this, the groups would be too small, and all the rows in any denominator form one.
_MAX_DENOMINATOR_GROUPS = 200


def allow_for_small_sample(estimates: "Estimates", groups: RowGroups, risks: RiskModel | None = None) -> "Estimates":
    """Return original estimates with intervals and tests that allow for a small sample.

    `risks` is the estimates' outcome model if they are risks. In a process group, every process must make this call.
    """
    variance = estimates.std_error.square()
    small_sample = SmallSample.of(estimates.estimate, estimates.influence, variance, estimates._sampling, groups, risks)
    return replace(estimates, _small_sample=small_sample)


def as_small_sample_means(means: "Estimates", values: Tensor, denominator: Tensor | None = None) -> "Estimates":
    """Return the `means` of `values` with small-sample intervals, when nothing more is known about the values.

    A mean is a risk if every value is 0 or 1. Rows form a group if the same columns of `denominator` are 0 in them.
    """
    weight = torch.ones_like(values[:, 0])
    if denominator is None:
        denominator, groups = weight.unsqueeze(1), RowGroups.of(weight - 1, weight, [False])
    else:
        patterns, codes = (denominator != 0).unique(dim=0, return_inverse=True)
        if len(patterns) > _MAX_DENOMINATOR_GROUPS:
            patterns, codes = patterns[:2], (denominator != 0).any(1)
        groups = RowGroups.of(codes, weight, [False] * len(patterns))
    return allow_for_small_sample(means, groups, proportion_model(values, denominator, means.estimate, means._sampling))


def limits_with_tail(estimates: "Estimates", tail: float) -> np.ndarray:
    """Return limits `(terms, 2)`, on the scale of inference, that each have the probability `tail` beyond them."""
    return estimates._reference.limits(tail)


def describe_intervals(tables: Iterable["Estimates"]) -> list[str]:
    """Return a summary's line on how the intervals of its `tables` were made, or no line if they are nearly normal."""
    return describe_references([estimates._reference for estimates in tables])
