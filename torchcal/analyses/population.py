"""Describes the population that a fit's estimates refer to."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.inference.weighting import Weighting
from torchcal.study.part import Part
from torchcal.study.study import Study


def regressor_means(study: Study, part: Part, weights: Tensor) -> np.ndarray:
    """The means `(q, p)` of a part's standardized regressors, under weights `(q, n)` on the study's rows."""
    totals = study.sums.total(part.regressors.design.moments(weights[:, part.rows]))
    return totals[:, 1:] / totals[:, :1]


def population_means(study: Study, part: Part) -> np.ndarray | float:
    """The standardized regressors' means in a study's `scope`. Without one they are those of all the rows, 0."""
    return 0.0 if study.scope is None else regressor_means(study, part, study.target_weight.unsqueeze(0))[0]


def callers_weights(study: Study, weighting: Weighting, among: int | None) -> tuple[Tensor, Tensor]:
    """The weights and the sample weights as the caller knows them: with the overlap tilt among the former."""
    weights, tilt = weighting.weights(among), weighting.tilt
    return (weights, study.sampling.weight) if tilt is None else (weights * tilt.factor, tilt.sampling.weight)


def profile(study: Study, weighting: Weighting) -> np.ndarray | None:
    """With a target, the standardized regressors' means `(2, p)` in the study's own rows and in the population."""
    if study.scope is None or study.scope.population == "sample":
        return None
    own = study.sampling.weight * study.observed if weighting.tilt is None else weighting.tilt.sampling.weight
    return regressor_means(study, study.whole, torch.stack([own, study.target_weight]))


def profile_table(study: Study, means: np.ndarray) -> pd.DataFrame:
    """A `profile` in the regressors' own units, without the terms that a search added."""
    scaling = study.whole.regressors.scaling
    own, target = means * scaling.scale + scaling.center
    columns = {"study": own, "target": target, "difference": means[1] - means[0]}
    table, added = pd.DataFrame(columns, pd.Index(scaling.names, name="term")), study.recipe.terms
    return table if added is None else table.iloc[: added.in_features]
