"""The regressors of a study, and how they were made."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.encoding import Encoding
from torchcal.data.regressors.standardized import Regressors
from torchcal.nn import Terms


@dataclass(frozen=True, eq=False)
class Part:
    """Rows that share their regressors and models: all of them, or one fold of a learned map.

    Attributes:
        rows: The rows' positions in the study, sorted by arm, so that an arm is a range of the design.
        bounds: Where each arm starts, and the last one ends.
        extras: More regressors, for some stages only.
        stage_factors: Penalty factors of `regressors`, for the stages that have their own.
        leverage: For some stages, each row's leverage on regressors that were made from the stage's response.
        fold: Its number among a learned map's folds, or None for all the rows.
    """

    rows: Tensor
    bounds: list[int]
    regressors: Regressors
    extras: dict[str, Regressors] = field(default_factory=dict)
    fold: int | None = None
    stage_factors: dict[str, np.ndarray] = field(default_factory=dict)
    leverage: dict[str, Tensor] = field(default_factory=dict)

    @property
    def suffix(self) -> str:
        """What ends the printed names of its own models and regressors."""
        return "" if self.fold is None else f" (fold {self.fold + 1})"

    def regressors_for(self, stage: str) -> Regressors:
        """A stage's regressors, with their penalty factors."""
        factors = self.stage_factors.get(stage, self.regressors.factors)
        return replace(self.regressors, factors=factors).join(self.extras.get(stage))

    def span(self, arm: int) -> slice:
        """An arm's rows."""
        return slice(self.bounds[arm], self.bounds[arm + 1])


@dataclass(frozen=True, eq=False)
class Recipe:
    """How regressors were made from the caller's covariates, for use on new rows.

    Attributes:
        maps: No feature map, one, or one for each part.
        beside: Whether the covariates stay regressors beside a map's output.
        separate: Whether the maps read `feature_inputs`, and not the covariates.
        searchable: How many of the regressors, from the first, a search looks at. None for all.
        terms: What a search added to the regressors.
    """

    encoding: Encoding | None
    input_encoding: Encoding | None
    maps: list[torch.nn.Module]
    beside: bool
    separate: bool
    searchable: int | None = None
    terms: Terms | None = None
