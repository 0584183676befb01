"""The regressors of a study, and how they were made."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.encoding import Encoding
from torchcal.data.regressors.maps import apply_map
from torchcal.data.regressors.sources import Source, array_source, side_by_side
from torchcal.data.regressors.standardized import Regressors
from torchcal.runtime.sums import accurate_dtype


@dataclass(frozen=True, eq=False)
class Part:
    """Rows that share their regressors and models: all of them, or one fold of a learned map.

    Attributes:
        rows: The rows' positions in the study, sorted by stratum, so that each is a range of the design.
        bounds: Where each stratum starts, and the last one ends.
        extras: More regressors, for some stages only.
        free: By stage, the positions of the learners' regressors that carry no penalty, if a model can bear that.
        leverage: For some stages, each row's leverage on regressors that were made from the stage's response.
        drawn: For some stages, how far each row's response has drawn the scores towards itself, in its own units.
        fold: Its number among a learned map's folds, or None for all the rows.
        maps: What makes each learner's regressors for new rows, in the order in which they were joined.
    """

    rows: Tensor
    bounds: list[int]
    regressors: Regressors
    extras: dict[str, Regressors] = field(default_factory=dict)
    fold: int | None = None
    free: dict[str, list[int]] = field(default_factory=dict)
    leverage: dict[str, Tensor] = field(default_factory=dict)
    drawn: dict[str, Tensor] = field(default_factory=dict)
    maps: list[torch.nn.Module] = field(default_factory=list)

    @property
    def suffix(self) -> str:
        """What ends the printed names of its own models and regressors."""
        return "" if self.fold is None else f" (fold {self.fold + 1})"

    def regressors_for(self, stage: str) -> Regressors:
        """A stage's regressors."""
        return self.regressors.join(self.extras.get(stage))

    def span(self, stratum: int) -> slice:
        """A stratum's rows."""
        return slice(self.bounds[stratum], self.bounds[stratum + 1])


@dataclass(frozen=True, eq=False)
class Recipe:
    """How the regressors that precede any learner's were made from the covariates, for use on new rows.

    Attributes:
        features: The feature map, if there is one and it is not learned.
        beside: Whether the covariates are regressors, as they are unless a map replaces them.
        separate: Whether the maps read `feature_inputs`, and not the covariates.
        searchable: How many of the regressors, from the first, a search looks at. None for all.
        with_inputs: Whether a learned map's own `feature_inputs` are regressors too.
    """

    encoding: Encoding | None
    input_encoding: Encoding | None
    features: torch.nn.Module | None
    beside: bool
    separate: bool
    searchable: int | None = None
    with_inputs: bool = False

    def common(self, covariates: Source, inputs: Source, n_rows: int, device: torch.device) -> Source:
        """The regressors, from the encoded covariates and a map's inputs."""
        source = covariates if self.beside else array_source(np.zeros((n_rows, 0)), device)
        if self.features is None:
            return side_by_side(source, inputs, accurate_dtype(device)) if self.with_inputs else source
        return side_by_side(source, apply_map(self.features, inputs, n_rows, device), accurate_dtype(device))
