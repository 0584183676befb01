"""Cox's partial likelihood, as an objective for the same solver and paths as the losses of single rows."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.design.blocks import Block
from torchcal.nn.losses import SmoothLoss
from torchcal.optim.objective import Objective
from torchcal.runtime.sums import running_sums, safe_maximum

# With one period, strong covariates took the solver 141 steps.
_PERIODS = 8
_TINY = 1e-300


def relative_hazards(predictor: Tensor) -> Tensor:
    """The exponential, kept clear of overflow and of zero."""
    limit = math.log(safe_maximum(predictor.dtype))
    return predictor.clamp(-limit, limit).exp_()


def step_totals(values: Tensor, steps: Tensor, count: int) -> Tensor:
    """The sums `(q, count)` of `values` `(q, rows)` over the rows at each step."""
    return values.new_zeros(len(values), count).scatter_add_(1, steps.expand_as(values), values)


def risk_totals(values: Tensor, steps: Tensor, count: int) -> Tensor:
    """The same over each step's risk set: the rows at that step or a later one."""
    totals = running_sums(step_totals(values, steps, count).flip(1)).flip(1)
    return totals.clamp_(min=torch.finfo(values.dtype).tiny)


class CoxObjective(Objective):
    """`Σ_u d(u) log Σ_{i at risk at u} s_i exp η_i − Σ_i s_i ended_i η_i`, with Breslow's ties.

    The weights s sum to 1, and d(u) is that of the rows which end at u. The gradient is a Poisson regression's of
    `ended`, with each row's cumulative baseline hazard as its exposure. The intercept has no effect. A fold's held-out
    loss is Verweij and van Houwelingen's (1993).

    Args:
        loss: A `PoissonLoss`.
        target: 1 for the rows that end, and 0 for the others.
        times: The order of the rows' times, as integers `(n,)`.
        **options: As in `Objective`, in one process. `weight` marks the rows to use.
    """

    def __init__(self, loss: SmoothLoss, x: Design, target: Tensor, *, times: Tensor, **options: Any) -> None:
        super().__init__(loss, x, target, **options)
        times, ended = times[self._rows], target[self._rows] > 0
        moments = times[ended].unique()
        self._steps, self._count = torch.searchsorted(moments, times, right=True), len(moments) + 1
        self._endings = step_totals(self._curved[:, 0] * ended, self._steps, self._count)
        self._periods = np.unique(np.linspace(0, len(moments), _PERIODS + 1)[1:].round().astype(int)).tolist()
        self.floor = np.full(self.batch, -np.inf)

    def _blocks(self, columns: np.ndarray) -> Iterator[tuple[Block, slice]]:
        """Each span's block of some columns, and its place among the rows in use."""
        self._use(columns)
        for span, chosen, *_ in self._pieces:
            local = slice(span.start - self._rows.start, span.stop - self._rows.start)
            yield chosen or self._design.block(span, columns), local

    def _hazards(self, coef: np.ndarray, columns: np.ndarray) -> Tensor:
        """`(problems, rows)`."""
        predictors = [self._predictor(block, coef)[:, 0] for block, _ in self._blocks(columns)]
        return relative_hazards(torch.cat(predictors, dim=1))

    def _exposures(self, hazards: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each problem: its rows' weighted hazards, each risk set's total of them, and the cumulative baseline."""
        weighted = hazards * self._curved[: len(hazards), 0]
        totals = risk_totals(weighted, self._steps, self._count)
        return weighted, totals, running_sums(self._endings[: len(hazards)] / totals)

    def _by_row(self, values: Tensor) -> Tensor:
        return values.gather(1, self._steps.expand(len(values), -1))

    def _moments(self, weights: Tensor, columns: np.ndarray) -> Tensor:
        return torch.stack([block.moments(weights[:, local]) for block, local in self._blocks(columns)]).sum(0)

    def _sum_rows(self, coef: np.ndarray, columns: np.ndarray, *, everywhere: bool) -> tuple[np.ndarray, ...]:
        weighted, totals, baseline = self._exposures(hazards := self._hazards(coef, columns))
        overall = risk_totals(hazards.mul_(self._curved[0]), self._steps, self._count).log_() @ self._endings[0]
        own, expected = (self._endings[: self.batch] * totals.log_()).sum(1), weighted.mul_(self._by_row(baseline))
        gradient = self._design.moments(expected, self._rows) if everywhere else self._moments(expected, columns)
        return tuple(self._sums.totals(own, overall, gradient.unsqueeze(1)))

    def curvature(
        self, coef: np.ndarray, columns: np.ndarray, slots: np.ndarray | None, kind: str, *, shared: bool, rough: bool
    ) -> np.ndarray:
        """The Poisson regression's, less the variance of the risk sets' mean regressors between a few periods.

        With a period for each ending that is exact. With fewer it is an upper bound.
        """
        weighted, _, baseline = self._exposures(self._hazards(coef[:1] if shared else coef, columns))
        exposure, ends = self._by_row(baseline), baseline[:, self._periods, None].unbind(1)
        so_far = torch.stack([self._moments(exposure.minimum(end).mul_(weighted), columns) for end in ends], dim=1)
        moments = np.diff(self._sums.total(so_far), axis=1, prepend=0)
        mass, total = moments[:, :, :1], moments.sum(1, keepdims=True)
        between = (moments - mass * total / total[:, :, :1].clip(min=_TINY)) / np.sqrt(mass.clip(min=_TINY))
        between = between if slots is None else np.take_along_axis(between, slots[:, None], 2)
        poisson = super().curvature(coef, columns, slots, kind, shared=shared, rough=rough)
        return np.asarray(poisson - (between.transpose(0, 2, 1) @ between)[:, None, :, None])

    def _observed(self, coef: np.ndarray, columns: np.ndarray) -> Iterator[tuple[Block, Tensor]]:
        weighted, _, baseline = self._exposures(self._hazards(coef, columns))
        expected = weighted.mul_(self._by_row(baseline))
        return ((block, expected[:, None, None, local]) for block, local in self._blocks(columns))
