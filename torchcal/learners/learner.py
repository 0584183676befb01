"""What a learner is given, and what it gives back. Any function from the one to the other is a learner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchcal.data.regressors.sources import Source
from torchcal.learners.search.finder import Ground
from torchcal.nn.families import Family


@dataclass(frozen=True, eq=False)
class Task:
    """A response that some stage regresses, `(n,)`.

    Attributes:
        name: The stage, or for a choice the arm.
        seen: The rows that tell something of it.
        groups: The regression that each row belongs to, or −1. None for a choice between strata.
        marks: Which of the cells' marks one model of all the rows may use.
        cells: The cells that have a regression, and their names.
    """

    name: str
    values: Tensor
    family: Family
    seen: Tensor
    groups: Tensor | None = None
    marks: Sequence[int] = ()
    cells: dict[int, str] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Lesson:
    """Rows and responses. Every vector covers all of a study's rows, in its order.

    Attributes:
        strata: Each row's stratum.
        choices: Whether a row is in each weighted arm, and not in a stratum that it stands for.
        rows: The positions of the rows that need regressors.
        fold: Their fold, if they are one. They are then not learnt from.
    """

    ground: Ground
    strata: Tensor
    choices: list[Task]
    tasks: list[Task]
    rows: Tensor
    fold: int | None

    @property
    def training(self) -> Tensor:
        """Which rows to learn from."""
        return torch.ones_like(self.strata, dtype=torch.bool).index_fill_(0, self.rows, self.fold is None)


@dataclass(frozen=True, eq=False)
class Addition:
    """Regressors for a lesson's `rows`, in that order.

    Attributes:
        map: What makes them for new rows.
        free: By stage, the positions of those that carry no penalty.
        leverage: By stage, how far each row's own response has drawn them towards itself.
        drawn: By stage, the same in the response's units, for a score that is smooth or has clusters.
        remarks: Clauses for the summary.
    """

    source: Source
    map: torch.nn.Module
    free: dict[str, list[int]]
    leverage: dict[str, Tensor] = field(default_factory=dict)
    drawn: dict[str, Tensor] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    def take(self, rows: Tensor) -> "Addition":
        """The same for some of its rows."""
        leverage, drawn = ({stage: v[rows] for stage, v in given.items()} for given in (self.leverage, self.drawn))
        return replace(self, source=self.source.take(rows.cpu().numpy()), leverage=leverage, drawn=drawn)


Learner = Callable[[Lesson], Addition]
