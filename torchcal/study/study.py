"""The checked data of one analysis."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames.roles import Outcome
from torchcal.data.regressors.standardized import Regressors
from torchcal.design.base import Design
from torchcal.errors import Concern
from torchcal.estimates.sampling import Sampling
from torchcal.nn.families import GAUSSIAN, Family
from torchcal.runtime.sums import RowSums
from torchcal.study.part import Part
from torchcal.study.recipe import Recipe
from torchcal.study.settings import Settings
from torchcal.study.strata import Strata
from torchcal.study.support import Option, require_support


@dataclass(frozen=True, eq=False)
class Study:
    """The rows in use, in the caller's order.

    Attributes:
        index: The labels of all the caller's rows, and then of a target's. `own_index` has the caller's alone.
        used: The positions of the rows in use.
        outcome: The outcome, with 0 where it is unseen.
        whole: All the rows, with the regressors that they have in common.
        remarks: What was done to the data, for the summary.
        concerns: Those that show in the data, before any model is fitted.
        unused: A map's inputs, on the rows of `whole`, if they are no regressors. They are kept only for the check.
    """

    settings: Settings
    index: pd.Index
    used: np.ndarray
    strata: Strata
    sampling: Sampling
    outcome: Tensor | None
    outcome_info: Outcome | None
    whole: Part
    parts: list[Part]
    recipe: Recipe
    remarks: list[str]
    concerns: list[Concern] = field(default_factory=list)
    own_index: pd.Index | None = None
    unused: Regressors | None = None

    @property
    def family(self) -> Family:
        """The outcome's. Without one, its predictions are taken as they are."""
        return GAUSSIAN if self.outcome_info is None else self.outcome_info.family

    @property
    def sums(self) -> RowSums:
        """Where sums over rows go."""
        return self.sampling.sums

    @property
    def designs(self) -> list[Design]:
        """Each part's design."""
        return [part.regressors.design for part in self.parts]

    @property
    def options(self) -> dict[Option, bool]:
        """For the table of support."""
        return {Option.PROCESS_GROUP: self.sums.shared, **self.strata.population.options}

    def require_support(self, option: Option, arm: object = None) -> None:
        """Raise unless a fit of this study can do this."""
        require_support({option: True, **self.options}, arm)

    def spent(self, stage: str) -> float:
        """The share of the weighted arms' rows that a stage's scores took as degrees of freedom."""
        if (leverage := self.whole.leverage.get(stage)) is None:
            return 0.0
        total = self.sums.total((leverage * self.strata.within(self.strata.weighted)[self.whole.rows]).sum())
        return float(total) / sum(self.strata.counts[t] for t in self.strata.weighted)

    @property
    def callers_index(self) -> pd.Index:
        """The labels of the caller's own rows, in use or not."""
        return self.index if self.own_index is None else self.own_index

    def per_row(self, values: Tensor) -> Tensor:
        """Values for the rows in use, on all the caller's own, with 0 for those left out."""
        used = torch.from_numpy(self.used).long().to(values.device)
        return values.new_zeros(len(self.index)).index_copy_(0, used, values)[: len(self.callers_index)]
