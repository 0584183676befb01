"""The regressors of some of a study's rows."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Regressors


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

    @cached_property
    def dealt(self) -> dict[Hashable, Tensor]:
        """The folds for cross-validation that have been dealt so far, under all that they depend on."""
        return {}

    @property
    def suffix(self) -> str:
        """What ends the printed names of its own models and regressors."""
        return "" if self.fold is None else f" (fold {self.fold + 1})"

    def regressors_for(self, stage: str) -> Regressors:
        """A stage's regressors."""
        return self.regressors.join(self.extras.get(stage))

    def drawn_by_row(self, stage: str) -> Tensor | None:
        """A stage's `drawn` in the study's order of rows, for the part that has them all."""
        values = self.drawn.get(stage)
        return None if values is None else torch.empty_like(values).index_copy_(0, self.rows, values)

    def span(self, stratum: int) -> slice:
        """A stratum's rows."""
        return slice(self.bounds[stratum], self.bounds[stratum + 1])
