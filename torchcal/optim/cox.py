"""Cox's partial likelihood, as an objective for the same solver and paths as the losses that sum over rows."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design, sum_grams
from torchcal.design.blocks import Block, large_zeros
from torchcal.nn.losses import SmoothLoss
from torchcal.optim.block_cache import BlockCache
from torchcal.optim.objective import Objective
from torchcal.optim.ties import (
    event_likelihood,
    grouped_baseline,
    is_coarse_grid,
    risk_set_totals,
    time_step_totals,
)
from torchcal.runtime.batching import RowPass
from torchcal.runtime.reductions import cumulative_sums
from torchcal.runtime.sums import safe_maximum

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

    def _new_block_cache(self) -> BlockCache:
        return BlockCache(self._design, self._rows, _CURVATURE_PERIODS * self.batch)

    def _hazards(self, slopes: Tensor, blocks: Iterable[Block]) -> Tensor:
        """Return each problem's relative hazards `(problems, rows)`, from the `blocks` of consecutive row ranges."""
        predictors = [block.predict(slopes) for block in blocks]
        predictor = predictors[0] if len(predictors) == 1 else torch.cat(predictors, dim=1)
        return relative_hazards(predictor.to(self._design.sum_dtype))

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

    def _sum_rows(self, slopes: Tensor, *, everywhere: bool) -> Sequence[Tensor]:
        hazards = self._hazards(slopes, (block for _, block, _ in self._blocks.block_pairs(everywhere=False)))
        terms = self._likelihood_terms(hazards, slice(self.batch))
        full_sample_sum = terms.value if self.batch == 1 else self._likelihood_terms(hazards, slice(1)).value
        expected_events = terms.weighted_hazards.mul_(self._exposure(terms.jumps, terms.final_exposure))
        moments = (
            block.moments(expected_events[:, span.local_rows])
            for span, _, block in self._blocks.block_pairs(everywhere=everywhere)
        )
        return terms.value, full_sample_sum, reduce(torch.add, moments)

    def _plan_curvature(
        self, coef: np.ndarray, columns: np.ndarray, slots: np.ndarray | None, kind: str, *, shared: bool, rough: bool
    ) -> RowPass[np.ndarray]:
        """Plan the Poisson curvature, minus the variance of the risk sets' mean regressors between a few periods.

        With one period for each event time, the result is exact. With fewer periods, it is an upper bound.
        """
        design = self._design
        size = len(columns) if slots is None else slots.shape[1]

        def sum_rows(slopes: Tensor) -> list[Tensor]:
            self._blocks.select(columns)
            hazards = self._hazards(slopes, (block for _, block in self._blocks.blocks_in_use()))
            terms = self._likelihood_terms(hazards, slice(len(slopes)))
            weighted, exposure = terms.weighted_hazards, self._exposure(terms.jumps, terms.final_curvature)
            cumulative = cumulative_sums(terms.jumps)
            period_ends = torch.stack([cumulative[:, end] for end in self._period_ends], dim=1).unsqueeze(2)
            cumulative_moments = weighted.new_zeros(period_ends.numel(), len(columns))
            for (_, rows), block in self._blocks.blocks_in_use():
                events_so_far = exposure[:, None, rows].minimum(period_ends).mul_(weighted[:, None, rows])
                cumulative_moments += block.moments(events_so_far.flatten(0, 1))
            expected_events = (weighted * exposure).to(torch.float32 if rough else design.sum_dtype)
            grams = large_zeros((len(slopes), 1, size, size), design.sum_dtype, design.device)
            weighted_blocks = (
                (block, expected_events[:, None, rows]) for (_, rows), block in self._blocks.blocks_in_use()
            )
            sum_grams(grams, weighted_blocks, None if slots is None else design.device_index(slots))
            return [grams, cumulative_moments.view(len(slopes), -1, len(columns))]

        def finish(grams: np.ndarray, cumulative_moments: np.ndarray) -> np.ndarray:
            if slots is not None:
                cumulative_moments = np.take_along_axis(cumulative_moments, slots[:, None], 2)
            moments = cumulative_moments.copy()
            moments[:, 1:] -= cumulative_moments[:, :-1]
            period_weight, total = moments[:, :, :1], cumulative_moments[:, -1:]
            centred = moments - period_weight * total / np.maximum(total[:, :, :1], _MIN_DENOMINATOR)
            between_periods = centred / np.sqrt(np.maximum(period_weight, _MIN_DENOMINATOR))
            curvature = grams[:, :, :, None] - (between_periods.transpose(0, 2, 1) @ between_periods)[:, None, :, None]
            return np.asarray(curvature.repeat(self.batch, axis=0) if shared else curvature)

        return self._row_pass(coef[:1] if shared else coef, sum_rows, finish)
