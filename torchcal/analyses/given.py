"""The `propensity` argument: known probabilities, an earlier fit, or neither."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.inference.tilt import fit_tilt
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


def weigh_population(study: Study, given: Any, probabilities: Tensor | None) -> tuple[Study, Weighting]:
    """Like `weigh`. For the overlap population, the study is tilted towards it first."""
    if study.scope is None or study.scope.population != "overlap":
        return study, weigh(study, given, probabilities)
    if given is not None and probabilities is None:
        raise DataError(
            "The weights of an earlier fit are not calibrated to the overlap population. Leave out propensity=, or "
            "pass known probabilities."
        )
    study, tilt = fit_tilt(study, probabilities)
    share = 1 / float(study.sampling.mean(tilt.factor.unsqueeze(1)))
    remark = (
        "The overlap population weights each row by 1 / sum(1 / its probability of each arm), so those who could have "
        f"had any arm count most. Its effective size is {share:.0%} of the rows."
    )
    study = replace(study, remarks=[*study.remarks, remark])
    return study, replace(weigh(study, given, probabilities), tilt=tilt, n_certain=0)


def _require_same_rows(study: Study, other: Study, treatment: str | None) -> None:
    if other.scope is not None:
        raise DataError("propensity was fitted with a target or lost outcomes, and serves no other fit. Leave it out.")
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
