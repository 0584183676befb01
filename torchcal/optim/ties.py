"""The proportional hazards model for times that are recorded on a coarse grid, where many events share each time.

A row with the relative hazard r that is at risk at time u has its event then with probability `1 − exp(−a(u) r)`
(Prentice and Gloeckler 1978). Breslow's method takes that probability to be `a(u) r`. If the probability is not small,
Breslow's method shrinks the coefficients towards 0, however many rows there are.
"""

import torch
from torch import Tensor

from torchcal.runtime.reductions import cumulative_sums, group_totals

# Changes estimates: a Cox model in `fit_survival` uses the likelihood of grouped times, and not Breslow's method, if on
# average at least this share of the rows at risk have the event at the time of an event. Below this share, the two
# methods give nearly the same risks, and Breslow's is faster.
_MIN_HAZARD_PER_TIME = 0.03
# Changes estimates: for the likelihood of grouped times, at least this share of the events must also be tied with
# another event. In a small sample, even a single event is a large share of the rows at risk.
_MIN_TIED_SHARE = 0.25
# Implementation detail: the most Newton steps for the baseline hazard. Five are usually enough.
_MAX_NEWTON_STEPS = 50
# Implementation detail: Newton's method stops when no jump of the baseline hazard changes by this share. The method
# converges quadratically, so the error that remains is about the square of this value.
_NEWTON_TOLERANCE = 1e-4
# Implementation detail: a row's hazard at one time is capped at this value, at which its event is certain.
_MAX_HAZARD = 40.0


def time_step_totals(values: Tensor, steps: Tensor, count: int) -> Tensor:
    """Sum `values` `(q, rows)` over the rows at each time step, which gives `(q, count)`.

    `steps` `(rows,)` holds each row's time step, from 0 to `count − 1`.
    """
    return group_totals(values, steps, count, dim=1)


def risk_set_totals(values: Tensor, steps: Tensor, count: int) -> Tensor:
    """Sum `values` `(q, rows)` over each time step's risk set, which is the rows at that step or a later one.

    The result has shape `(q, count)`, and is raised to a tiny positive number where it would be zero.
    """
    totals = cumulative_sums(time_step_totals(values, steps, count).flip(1)).flip(1)
    return totals.clamp_(min=torch.finfo(values.dtype).tiny)


def is_coarse_grid(has_event: Tensor, weight: Tensor, steps: Tensor, count: int) -> bool:
    """Return whether so many events are tied that Breslow's method would be biased. The tensors are `(rows,)`."""
    event_weight = has_event * weight
    events, n_events = time_step_totals(torch.stack([event_weight, (event_weight > 0).to(weight)]), steps, count)
    hazards = events / risk_set_totals(weight[None], steps, count)[0]
    has_large_hazards = events @ hazards > _MIN_HAZARD_PER_TIME * events.sum()
    return bool(has_large_hazards & ((events * (n_events > 1)).sum() > _MIN_TIED_SHARE * events.sum()))


def event_likelihood(hazards: Tensor, jumps: Tensor, steps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the odds of each row's event at its time step, and two derivatives of the log of its probability.

    The derivatives are in the log of the hazard. The second has its sign reversed, so that it is positive.
    """
    hazard = jumps.gather(1, steps.expand_as(hazards)).mul_(hazards).clamp_(torch.finfo(jumps.dtype).tiny, _MAX_HAZARD)
    odds = hazard.expm1()
    slope = hazard / odds
    return odds, slope, hazard.add_(slope).sub_(1).mul_(slope).clamp_(min=0)


def grouped_baseline(hazards: Tensor, weight: Tensor, steps: Tensor, survivor_totals: Tensor) -> Tensor:
    """Return the maximum-likelihood jumps `a(u)` of the baseline hazard (Kalbfleisch and Prentice 1973), `(q, count)`.

    If no row survives a step, the jump is large enough to make every event at that step all but certain.

    Args:
        hazards: The relative hazards of the rows with an event, `(q, events)`.
        weight: The weights of those rows, `(q, events)`.
        steps: The time steps of those rows, `(events,)`.
        survivor_totals: The weighted sum of the relative hazards of the rows that survive each step, `(q, count)`.
    """
    count, limits = survivor_totals.shape[1], torch.finfo(hazards.dtype)
    event_totals = time_step_totals(hazards * weight, steps, count)
    survivor_totals = survivor_totals.maximum(limits.eps * event_totals)
    # This start is below the root of a convex and decreasing function, so Newton's steps rise steadily to the root.
    jumps = time_step_totals(weight, steps, count) / (survivor_totals + event_totals / 2)
    for _ in range(_MAX_NEWTON_STEPS):
        _, slopes, curvatures = event_likelihood(hazards, jumps, steps)
        exposure = jumps * survivor_totals
        information = time_step_totals(curvatures * weight, steps, count) + exposure
        change = (time_step_totals(slopes * weight, steps, count) - exposure) / information.clamp_(min=limits.tiny)
        jumps = jumps * (1 + change)
        if change.abs().max() < _NEWTON_TOLERANCE:
            break
    return jumps
