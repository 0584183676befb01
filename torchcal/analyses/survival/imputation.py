"""Replaces censored outcomes by doubly robust imputed outcomes, using the Cox models of each event type."""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter
from torchcal.data.frames.status import CENSORED, COMPETING, EVENT
from torchcal.inference.models import Model
from torchcal.optim.cox import relative_hazards
from torchcal.optim.ties import grouped_baseline, is_coarse_grid, risk_set_totals, time_step_totals
from torchcal.runtime.reductions import cumulative_sums, padded
from torchcal.runtime.sums import on_device
from torchcal.study.follow_up import FollowUp

EVENT_TYPE_NAMES = {EVENT: "event", COMPETING: "competing", CENSORED: "censoring"}
# Changes estimates: `fit_survival` imputes censored outcomes over this many blocks of time, which are also split at the
# horizons. Finer blocks moved no reference fit by as much as 0.01 standard errors.
_TIME_BLOCKS = 128


class ImputedOutcomes(NamedTuple):
    """Imputed outcomes and the probabilities behind them. All except `risks` are `(n,)`, for the last horizon.

    Attributes:
        risks: `(n, horizons)`: the imputed indicator of the event by each horizon.
        event_free_share: The imputed share of the time that is free of any event, including competing events.
        censoring_weight: The inverse of the row's probability of staying uncensored until its outcome was known, or 0
            if the row was censored before then.
        uncensored_probability: The row's probability of staying uncensored throughout.
        marginal_uncensored_probability: The probability of staying uncensored in the row's arm, without covariates.
        survival_probability: The row's probability of staying free of any event.
    """

    risks: Tensor
    event_free_share: Tensor
    censoring_weight: Tensor
    uncensored_probability: Tensor
    marginal_uncensored_probability: Tensor
    survival_probability: Tensor


class Timeline:
    """The follow-up of some rows, cut off at the last horizon, as a sequence of discrete steps.

    At each distinct time, the events form one step, and the censored rows form the next.

    Attributes:
        step: `(rows,)`: the step at which each row leaves. A step's risk set is the rows at that step or a later one.
        event_indicators: `(3, rows)`: an indicator for each event type. All are False for a row that reaches the last
            horizon without an event.
        times: The time of each step.
        is_event: Whether each step is one of events, of any cause, rather than of censoring.
        end: The last horizon.
    """

    def __init__(self, follow_up: FollowUp, rows: Tensor) -> None:
        row_indices = rows.cpu().numpy()
        self.event_indicators = np.stack(
            [follow_up.ended_by(event_type, follow_up.last_horizon)[row_indices] for event_type in EVENT_TYPE_NAMES]
        )
        times, rank = np.unique(follow_up.time[row_indices].clip(max=follow_up.last_horizon), return_inverse=True)
        keys, self.step = np.unique(2 * rank + ~self.event_indicators[:CENSORED].any(0), return_inverse=True)
        self.times = times[keys // 2]
        self.is_event = keys % 2 == 0
        self.end = follow_up.last_horizon

    def count_steps_until(self, horizon: float) -> int:
        """Return the number of steps that count towards a horizon: events up to it, and censoring before it."""
        return int(np.where(self.is_event, self.times <= horizon, self.times < horizon).sum())

    def blocks(self, cuts: list[int]) -> list[tuple[int, int, float]]:
        """Divide the steps into blocks with about equal numbers of rows, which also end at each step in `cuts`.

        Each block is `(start, stop, share)`, where `share` is the mean share of the time up to the last horizon that is
        lost by an event in the block.
        """
        edges = np.arange(cuts[-1])
        counts = np.bincount(self.step)[: cuts[-1]]
        if len(edges) > _TIME_BLOCKS:
            edges = counts.cumsum().searchsorted(np.arange(_TIME_BLOCKS) * counts.sum() // _TIME_BLOCKS, side="right")
        events = counts * self.is_event[: cuts[-1]]
        time_lost_shares = 1 - self.times[: cuts[-1]] / self.end
        ranges = pairwise(np.union1d(edges, cuts).tolist())
        return [(a, b, float(events[a:b] @ time_lost_shares[a:b] / max(events[a:b].sum(), 1))) for a, b in ranges]


def impute(fitter: ArmFitter, follow_up: FollowUp, models: list[Model], horizons: np.ndarray) -> ImputedOutcomes:
    """Impute every row's outcomes at the `horizons`, whose last must be the follow-up's last horizon."""
    template = fitter.sampling.weight
    coef_by_model = {(model.model_id.fold, model.model_id.arm, *model.outputs): model.coef for model in models}
    result = ImputedOutcomes(
        template.new_empty(len(template), len(horizons)),
        *template.new_empty(len(ImputedOutcomes._fields) - 1, len(template)),
    )
    for data_split, arm in product(fitter.data_splits, range(len(fitter.strata.arms))):
        design = data_split.regressors.design
        rows = data_split.rows[data_split.stratum_slice(arm)]
        coef = np.vstack(
            [
                coef_by_model.get((data_split.fold, arm, name), np.zeros(design.width))
                for name in EVENT_TYPE_NAMES.values()
            ]
        )
        hazards = relative_hazards(design.predict(coef, data_split.stratum_slice(arm)).T.contiguous())
        arm_result = _impute_arm(Timeline(follow_up, rows), template[rows], hazards, horizons)
        for destination, values in zip(result, arm_result, strict=True):
            destination[rows] = values
    return result


def _baseline_cumulative_hazards(
    step: Tensor, event_indicators: Tensor, weight: Tensor, hazards: Tensor, n_steps: int
) -> Tensor:
    """Return the baseline cumulative hazards `(3, n_steps + 1)` of the three event types, before each step.

    If all the relative `hazards` are equal, the result gives the Kaplan-Meier curve, unlike Breslow's estimator.
    """
    event_totals = time_step_totals(event_indicators * weight, step, n_steps)
    risk_set_size = risk_set_totals(weight[None], step, n_steps)
    total = event_totals.sum(0).clamp(min=torch.finfo(weight.dtype).tiny)
    jumps = -(-(total / risk_set_size).clamp(max=1 - torch.finfo(weight.dtype).eps)).log1p()
    shares = event_totals / total * (risk_set_size / risk_set_totals(hazards * weight, step, n_steps))
    jumps = jumps * shares
    for event_types in [EVENT, COMPETING], [CENSORED]:  # The types that can share a step.
        if any(is_coarse_grid(event_indicators[j], weight, step, n_steps) for j in event_types):
            jumps[event_types] = _grouped_jumps(
                step, event_indicators[event_types].any(0), weight, hazards[event_types], shares[event_types]
            )
    return padded(cumulative_sums(jumps), before=1)


def _grouped_jumps(step: Tensor, has_event: Tensor, weight: Tensor, hazards: Tensor, shares: Tensor) -> Tensor:
    """Return the jumps `(types, steps)` of the baseline hazards on a coarse grid, for event types that share steps.

    Each step's jumps are in proportion to the `shares` `(types, steps)`. Their size maximizes the likelihood that the
    rows with an event of any of these types had one, and that the other rows at risk had none.
    """
    n_steps = shares.shape[1]
    # Step 0 is put in front, for the rows that survive no step.
    survivor_totals = risk_set_totals(hazards * weight, step + ~has_event, n_steps + 1)[:, 1:]
    rows = has_event.nonzero()[:, 0]
    combined_hazards = (shares[:, step[rows]] * hazards[:, rows]).sum(0, keepdim=True)
    combined_totals = (shares * survivor_totals).sum(0, keepdim=True).clamp_(min=torch.finfo(weight.dtype).tiny)
    return shares * grouped_baseline(combined_hazards, weight[None, rows], step[rows], combined_totals)


def _impute_arm(timeline: Timeline, sample_weight: Tensor, hazards: Tensor, horizons: np.ndarray) -> ImputedOutcomes:
    """Impute the outcomes of one arm's rows, given their relative `hazards` `(3, rows)`.

    Each row has a total mass of 1. A row's censoring `weight` is the part that is still observed. The rest is
    `unobserved_mass`, which is negative until the row is censored. Block by block, the Cox models determine when that
    part has an event, and of which type.
    """
    step, event_indicators = (
        on_device(torch.from_numpy(values), hazards.device) for values in (timeline.step, timeline.event_indicators)
    )
    baselines = _baseline_cumulative_hazards(step, event_indicators, sample_weight, hazards, len(timeline.times))
    censoring_hazard_at_exit = baselines[CENSORED, step]
    censoring_step = step.where(event_indicators[CENSORED], len(timeline.times))
    weight = torch.ones_like(sample_weight)
    unobserved_mass, risk, time_lost = torch.zeros_like(hazards)
    cuts = [timeline.count_steps_until(horizon) for horizon in horizons]
    risks = {0: torch.zeros_like(weight)}
    event_hazards, censoring_hazards = hazards[:CENSORED], hazards[CENSORED]
    event_baselines, censoring_baseline = baselines[:CENSORED].T.unsqueeze(2), baselines[CENSORED]
    for start, stop, time_lost_share in timeline.blocks(cuts):
        exponent = censoring_hazard_at_exit.minimum(censoring_baseline[stop]).mul_(censoring_hazards)
        previous_weight = weight
        weight = relative_hazards(exponent).masked_fill_(censoring_step < stop, 0)
        cause_hazards = event_hazards * (event_baselines[stop] - event_baselines[start])
        total_hazard = cause_hazards.sum(0).clamp_(min=torch.finfo(cause_hazards.dtype).tiny)
        released_mass = previous_weight - weight
        event_mass = unobserved_mass.add(released_mass, alpha=0.5).mul_(total_hazard.neg().expm1_()).neg_()
        unobserved_mass.add_(released_mass).sub_(event_mass)
        risk.addcmul_(event_mass, cause_hazards[EVENT].div_(total_hazard))
        time_lost.add_(event_mass, alpha=time_lost_share)
        if stop in cuts:
            risks[stop] = risk + weight * (event_indicators[EVENT] & (step < stop))
    time_lost += (
        weight
        * event_indicators[:CENSORED].any(0)
        * torch.from_numpy(1 - timeline.times[timeline.step] / timeline.end).to(weight)
    )
    probabilities = (-hazards * baselines[:, -1:]).exp()
    marginal_baselines = _baseline_cumulative_hazards(
        step, event_indicators, sample_weight, torch.ones_like(hazards), len(timeline.times)
    )
    by_horizon = torch.stack([risks[cut] for cut in cuts], dim=1)
    marginal_uncensored = (-marginal_baselines[CENSORED, -1]).exp()
    return ImputedOutcomes(
        by_horizon,
        1 - time_lost,
        weight,
        probabilities[CENSORED],
        marginal_uncensored,
        probabilities[:CENSORED].prod(0),
    )
