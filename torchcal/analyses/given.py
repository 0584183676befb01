"""The `propensity` argument: known probabilities, an earlier fit, or neither."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.inference.weighting import Weighting, fit_weights
from torchcal.study.study import Study


def weigh(study: Study, given: Any, probabilities: Tensor | None, treatment: str | None = None) -> Weighting:
    """The weighting that the `propensity` argument asks for. `treatment` names the column that an instrument moves."""
    if probabilities is not None:
        return Weighting(probabilities / probabilities.gather(1, study.arm.unsqueeze(1)), [], given=True)
    if given is None:
        return fit_weights(study)
    with study.sums.together():
        _require_same_rows(study, given._study, treatment)
    return replace(given._weighting, ratio=given._weighting.ratio.to(study.sampling.weight), given=True)


def _require_same_rows(study: Study, other: Study, treatment: str | None) -> None:
    same = np.array_equal(study.used, other.used) and torch.equal(study.arm.cpu(), other.arm.cpu())
    if not same or not torch.allclose(study.sampling.weight.cpu().float(), other.sampling.weight.cpu().float()):
        raise DataError(
            "propensity was fitted on other rows, arms or sample weights. Fit it on the same data in the same order, "
            "or pass probabilities."
        )
    if not set(study.targets) <= set(other.targets) or other.among not in (None, study.among):
        raise DataError(
            f"propensity was fitted with among={other.labels[other.among or 0]!r}. Pass the same among here."
        )
    encoding = other.recipe.encoding
    for role, name in {"outcome": study.outcome_info and study.outcome_info.name, "treatment": treatment}.items():
        if encoding and name in [str(column.key) for column in encoding.columns]:
            raise DataError(
                f"propensity was fitted with the {role} {name!r} among its covariates. "
                f"Fit it again with covariates= a list that leaves the {role} out."
            )
