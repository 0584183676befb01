"""Cox's partial likelihood, as an objective for the same solver and paths as the losses that sum over rows."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.design.blocks import Block
from torchcal.nn.losses import SmoothLoss
from torchcal.optim.objective import Objective
from torchcal.optim.ties import (
    event_likelihood,
    grouped_baseline,
    is_coarse_grid,
    risk_set_totals,
    time_step_totals,
)
from torchcal.runtime.sums import cumulative_sums, safe_maximum

# Implementation detail: the number of periods into which the event times are grouped to approximate the curvature. With
# one period and strong covariates, the solver needed 141 steps.
_CURVATURE_PERIODS = 8
# Implementation detail: denominators are raised to this value, to avoid division by zero.
_MIN_DENOMINATOR = 1e-300


def relative_hazards(predictor: Tensor) -> Tensor:
    """Return the exponential of a linear predictor, clamped so that it neither overflows nor becomes zero."""
    limit = math.log(safe_maximum(predictor.dtype))
    return predictor.clamp(-limit, limit).exp_()


class _LikelihoodTerms(NamedTuple):
    """The likelihood of a Cox model at some coefficients, for each of q problems.

    Attributes:
        value: The objective without its linear term, `(q,)`.
        weighted_hazards: The relative hazards times the row weights, `(q, rows)`.
        jumps: The baseline hazard at each time step, `(q, steps)`.
        final_exposure: For grouped times, the part of its last step's baseline hazard that a row with an event is
            expected to have been exposed to, `(q, events)`.
        final_curvature: For grouped times, what takes the place of `final_exposure` in the second derivative.
    """

    value: Tensor
    weighted_hazards: Tensor
    jumps: Tensor
    final_exposure: Tensor | None = None
    final_curvature: Tensor | None = None


class CoxObjective(Objective):
    """Cox's negative log partial likelihood, with Breslow's method for ties unless the times are on a coarse grid.

    The objective is `Σ_u d(u) log Σ_{i at risk at u} s_i exp η_i − Σ_i s_i event_i η_i`. The sample weights s sum to 1,
    and d(u) is the total weight of the rows with an event at time u. The gradient is that of a Poisson regression of
    the event indicator, with each row's cumulative baseline hazard as its exposure. The intercept has no effect. A
    fold's held-out loss is that of Verweij and van Houwelingen (1993).

    On a coarse grid, the objective is the negative log likelihood of grouped times (see `ties`), at the baseline hazard
    that is best for the coefficients.

    Args:
        loss: A `PoissonLoss`.
        x: The design.
        target: The event indicator: 1 for the rows with an event, and 0 for the others.
        times: Integers `(n,)` that give the order of the rows' times.
        **options: The keyword arguments of `Objective`, for a single process. `weight` marks the rows to use.
    """

    def __init__(self, loss: SmoothLoss, x: Design, target: Tensor, *, times: Tensor, **options: Any) -> None:
        super().__init__(loss, x, target, **options)
        times = times[self._rows]
        has_event = target[self._rows] > 0
        event_times = times[has_event].unique()
        self._time_steps = torch.searchsorted(event_times, times, right=True)
        self._n_time_steps = len(event_times) + 1
        self._event_weights = time_step_totals(
            self._cumulant_weights[:, 0] * has_event, self._time_steps, self._n_time_steps
        )
        self._is_grouped = is_coarse_grid(has_event, self._cumulant_weights[0, 0], self._time_steps, self._n_time_steps)
        if self._is_grouped:
            self._event_rows = has_event.nonzero()[:, 0]
            self._event_steps = self._time_steps[self._event_rows]
            # The risk sets then hold only the rows that survive each step.
            self._time_steps = self._time_steps - has_event.long()
        self._period_ends = np.unique(
            np.linspace(0, len(event_times), _CURVATURE_PERIODS + 1)[1:].round().astype(int)
        ).tolist()
        self.floor = np.full(self.batch, -np.inf)

    def _blocks(self, columns: np.ndarray) -> Iterator[tuple[Block, slice]]:
        """Yield each row range's block of `columns`, and the range's position among the rows in use."""
        self._prepare_blocks(columns)
        for span, active_block, *_ in self._span_data:
            local_rows = slice(span.start - self._rows.start, span.stop - self._rows.start)
            yield active_block or self._design.block(span, columns), local_rows

    def _hazards(self, coef: np.ndarray, columns: np.ndarray) -> Tensor:
        """Return each problem's relative hazards, `(problems, rows)`."""
        predictors = [self._predictor(block, coef)[:, 0] for block, _ in self._blocks(columns)]
        return relative_hazards(torch.cat(predictors, dim=1))

    def _likelihood_terms(self, hazards: Tensor, problems: slice) -> _LikelihoodTerms:
        """Evaluate the likelihood at relative `hazards` `(q, rows)`, with the weights of q `problems` or of one."""
        weight = self._cumulant_weights[problems, 0].expand_as(hazards)
        weighted = hazards * weight
        totals = risk_set_totals(weighted, self._time_steps, self._n_time_steps)
        if not self._is_grouped:
            event_weights = self._event_weights[problems]
            return _LikelihoodTerms((event_weights * totals.log()).sum(1), weighted, event_weights / totals)
        event_hazards, event_weight = hazards[:, self._event_rows], weight[:, self._event_rows]
        jumps = grouped_baseline(event_hazards, event_weight, self._event_steps, totals)
        odds, slope, curvature = event_likelihood(event_hazards, jumps, self._event_steps)
        # `Objective` subtracts the linear predictor of each row with an event, which is no part of this likelihood.
        value = (jumps * totals).sum(1) + (event_weight * (event_hazards * (1 + 1 / odds)).log_()).sum(1)
        return _LikelihoodTerms(value, weighted, jumps, (1 - slope) / event_hazards, curvature / event_hazards)

    def _exposure(self, jumps: Tensor, final_exposure: Tensor | None) -> Tensor:
        """Return the cumulative baseline hazard that each row has been exposed to, `(q, rows)`."""
        exposure = self._by_row(cumulative_sums(jumps))
        return exposure if final_exposure is None else exposure.index_add_(1, self._event_rows, final_exposure)

    def _by_row(self, values: Tensor) -> Tensor:
        """Look up each row's time step in `values` `(q, steps)`, which gives `(q, rows)`."""
        return values.gather(1, self._time_steps.expand(len(values), -1))

    def _moments(self, weights: Tensor, columns: np.ndarray) -> Tensor:
        """Return the weighted sums `(q, columns)` of `columns` over the rows in use, for `weights` `(q, rows)`."""
        return torch.stack([block.moments(weights[:, local_rows]) for block, local_rows in self._blocks(columns)]).sum(
            0
        )

    def _sum_rows(self, coef: np.ndarray, columns: np.ndarray, *, everywhere: bool) -> tuple[np.ndarray, ...]:
        hazards = self._hazards(coef, columns)
        terms = self._likelihood_terms(hazards, slice(self.batch))
        full_sample_sum = terms.value if self.batch == 1 else self._likelihood_terms(hazards, slice(1)).value
        expected_events = terms.weighted_hazards.mul_(self._exposure(terms.jumps, terms.final_exposure))
        gradient = (
            self._design.moments(expected_events, self._rows) if everywhere else self._moments(expected_events, columns)
        )
        return tuple(self._sums.totals(terms.value, full_sample_sum, gradient.unsqueeze(1)))

    def curvature(
        self, coef: np.ndarray, columns: np.ndarray, slots: np.ndarray | None, kind: str, *, shared: bool, rough: bool
    ) -> np.ndarray:
        """Return the Poisson curvature, minus the variance of the risk sets' mean regressors between a few periods.

        With one period for each event time, the result is exact. With fewer periods, it is an upper bound.
        """
        hazards = self._hazards(coef[:1] if shared else coef, columns)
        terms = self._likelihood_terms(hazards, slice(len(hazards)))
        weighted, exposure = terms.weighted_hazards, self._exposure(terms.jumps, terms.final_curvature)
        period_ends = cumulative_sums(terms.jumps)[:, self._period_ends, None].unbind(1)
        cumulative_moments = torch.stack(
            [self._moments(exposure.minimum(end).mul_(weighted), columns) for end in period_ends], dim=1
        )
        moments = np.diff(self._sums.total(cumulative_moments), axis=1, prepend=0)
        period_weight = moments[:, :, :1]
        total = moments.sum(1, keepdims=True)
        between_periods = (moments - period_weight * total / total[:, :, :1].clip(min=_MIN_DENOMINATOR)) / np.sqrt(
            period_weight.clip(min=_MIN_DENOMINATOR)
        )
        between_periods = between_periods if slots is None else np.take_along_axis(between_periods, slots[:, None], 2)
        poisson = super().curvature(coef, columns, slots, kind, shared=shared, rough=rough)
        return np.asarray(poisson - (between_periods.transpose(0, 2, 1) @ between_periods)[:, None, :, None])

    def _observed_curvature_weights(self, coef: np.ndarray, columns: np.ndarray) -> Iterator[tuple[Block, Tensor]]:
        terms = self._likelihood_terms(self._hazards(coef, columns), slice(len(coef)))
        expected_events = terms.weighted_hazards.mul_(self._exposure(terms.jumps, terms.final_curvature))
        return ((block, expected_events[:, None, None, local_rows]) for block, local_rows in self._blocks(columns))
