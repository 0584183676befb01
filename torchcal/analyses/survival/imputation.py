"""Replaces censored outcomes by doubly robust imputed ones, from Cox models of each way in which follow-up ends."""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter
from torchcal.data.frames.times import CENSORED, COMPETING, EVENT
from torchcal.inference.models import Model
from torchcal.optim.cox import relative_hazards, risk_totals, step_totals
from torchcal.runtime.sums import on_device, running_sums
from torchcal.study.follow_up import FollowUp

ENDINGS = {EVENT: "event", COMPETING: "competing", CENSORED: "censoring"}
# Time is cut into so many blocks, and at the horizons. Finer ones moved no reference fit by 0.01 standard errors.
_BLOCKS = 128


class Imputed(NamedTuple):
    """The imputed outcomes, and how they came about. All but `risks` are `(n,)`, and for the last horizon.

    Attributes:
        risks: `(n, horizons)`: whether the event has come by each.
        free: The share of the time that is free of every cause.
        weight: One over the row's chance of staying uncensored until its outcome was known, or 0 if it didn't.
        followed: Its chance of staying uncensored throughout. `typical` is that of its arm, without covariates.
        surviving: Its chance of staying free of every cause.
    """

    risks: Tensor
    free: Tensor
    weight: Tensor
    followed: Tensor
    typical: Tensor
    surviving: Tensor


class Timeline:
    """Some rows' follow-up, cut at the last horizon, as steps. Each time has its events, and then its censorings.

    Attributes:
        step: Each row's. A step's risk set is the rows at that one or a later one.
        ended: `(3, rows)`: how each row ended. One that reaches the last horizon didn't.
        times: Each step's. `is_event` says which are of events, of any cause.
    """

    def __init__(self, follow_up: FollowUp, rows: Tensor) -> None:
        own = rows.cpu().numpy()
        self.ended = np.stack([follow_up.ended(kind, follow_up.end)[own] for kind in ENDINGS])
        times, rank = np.unique(follow_up.time[own].clip(max=follow_up.end), return_inverse=True)
        keys, self.step = np.unique(2 * rank + ~self.ended[:CENSORED].any(0), return_inverse=True)
        self.times, self.is_event, self.end = times[keys // 2], keys % 2 == 0, follow_up.end

    def reach(self, horizon: float) -> int:
        """How many steps count towards a horizon."""
        return int(np.where(self.is_event, self.times <= horizon, self.times < horizon).sum())

    def blocks(self, cuts: list[int]) -> list[tuple[int, int, float]]:
        """Ranges of steps, of about equal counts of rows, each with the share of the time that its events lose."""
        edges, counts = np.arange(cuts[-1]), np.bincount(self.step)[: cuts[-1]]
        if len(edges) > _BLOCKS:
            edges = counts.cumsum().searchsorted(np.arange(_BLOCKS) * counts.sum() // _BLOCKS, side="right")
        events, losses = counts * self.is_event[: cuts[-1]], 1 - self.times[: cuts[-1]] / self.end
        ranges = pairwise(np.union1d(edges, cuts).tolist())
        return [(a, b, float(events[a:b] @ losses[a:b] / max(events[a:b].sum(), 1))) for a, b in ranges]


def impute(fitter: ArmFitter, follow_up: FollowUp, models: list[Model], horizons: np.ndarray) -> Imputed:
    """The outcomes at some `horizons`, which end with the follow-up's last."""
    like, fitted = fitter.sampling.weight, {(m.identity.fold, m.identity.arm, *m.outputs): m.coef for m in models}
    result = Imputed(like.new_empty(len(like), len(horizons)), *like.new_empty(len(Imputed._fields) - 1, len(like)))
    for part, arm in product(fitter.parts, range(len(fitter.strata.arms))):
        design, rows = part.regressors.design, part.rows[part.span(arm)]
        coef = np.vstack([fitted.get((part.fold, arm, name), np.zeros(design.width)) for name in ENDINGS.values()])
        hazards = relative_hazards(design.predict(coef, part.span(arm)).T.contiguous())
        own = _impute_arm(Timeline(follow_up, rows), like[rows], hazards, horizons)
        for whole, values in zip(result, own, strict=True):
            whole[rows] = values
    return result


def _baselines(step: Tensor, ended: Tensor, weight: Tensor, hazards: Tensor, count: int) -> Tensor:
    """The three cumulative hazards `(3, count + 1)` before each step. If the `hazards` are equal, they are those of
    Kaplan-Meier's curve, which Breslow's are not.
    """
    endings, size = step_totals(ended * weight, step, count), risk_totals(weight[None], step, count)
    total = endings.sum(0).clamp(min=torch.finfo(weight.dtype).tiny)
    jumps = -(-(total / size).clamp(max=1 - torch.finfo(weight.dtype).eps)).log1p()
    shares = endings / total * (size / risk_totals(hazards * weight, step, count))
    return torch.nn.functional.pad(running_sums(jumps * shares), (1, 0))


def _impute_arm(line: Timeline, sample_weight: Tensor, hazards: Tensor, horizons: np.ndarray) -> Imputed:
    """Each row has a mass of 1. Its `weight` is the part that is still seen, and the rest is `unseen`, which is
    negative until the row is censored. The Cox models then say when and how that part ends, block by block.
    """
    step, ended = (on_device(torch.from_numpy(values), hazards.device) for values in (line.step, line.ended))
    baselines = _baselines(step, ended, sample_weight, hazards, len(line.times))
    stop_rising, last_seen = baselines[CENSORED, step], step.where(ended[CENSORED], len(line.times))
    weight, (unseen, risk, lost) = torch.ones_like(sample_weight), torch.zeros_like(hazards)
    cuts, risks = [*map(line.reach, horizons)], {0: torch.zeros_like(weight)}
    for start, stop, loss in line.blocks(cuts):
        exponent = stop_rising.minimum(baselines[CENSORED, stop]).mul_(hazards[CENSORED])
        before, weight = weight, relative_hazards(exponent).masked_fill_(last_seen < stop, 0)
        own = hazards[:CENSORED] * (baselines[:CENSORED, stop] - baselines[:CENSORED, start]).unsqueeze(1)
        total, released = own.sum(0).clamp_(min=torch.finfo(own.dtype).tiny), before - weight
        ending = unseen.add(released, alpha=0.5).mul_(total.neg().expm1_()).neg_()
        unseen.add_(released).sub_(ending)
        risk.addcmul_(ending, own[EVENT].div_(total))
        lost.add_(ending, alpha=loss)
        if stop in cuts:
            risks[stop] = risk + weight * (ended[EVENT] & (step < stop))
    lost += weight * ended[:CENSORED].any(0) * torch.from_numpy(1 - line.times[line.step] / line.end).to(weight)
    chances = (-hazards * baselines[:, -1:]).exp()
    plain = _baselines(step, ended, sample_weight, torch.ones_like(hazards), len(line.times))
    by_horizon, typical = torch.stack([risks[cut] for cut in cuts], dim=1), (-plain[CENSORED, -1]).exp()
    return Imputed(by_horizon, 1 - lost, weight, chances[CENSORED], typical, chances[:CENSORED].prod(0))
