"""Judges whether every row had a chance of each arm."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.weighting import Weighting, known_ratio
from torchcal.errors import Concern, OverlapWarning, either, sentence
from torchcal.estimates.sampling import Sampling
from torchcal.runtime.draws import some_rows
from torchcal.runtime.sums import RowSums, on_host
from torchcal.study.part import Part
from torchcal.study.strata import Strata
from torchcal.study.study import Study
from torchcal.study.support import Call, Option, offer

# Next to no chance of an arm that has half the rows or more. For a rarer arm it is less, in proportion.
_NO_CHANCE = 0.01
_MANY_ROWS = 0.05
# A share needs no more rows than this, and log odds beyond this size say no more.
_MOST_ROWS, _SURE = 20_000, 30.0
_NEWTON_STEPS, _SETTLED = 8, 0.02


def certainty_concerns(strata: Strata, weighting: Weighting) -> list[Concern]:
    """Warn of the rows whose arm a likelihood model takes as certain."""
    rows, arm = ("rows of the target", "some") if strata.population.kind == "target" else ("rows", "another")
    text = (
        f"Poor overlap: {weighting.n_certain:,} {rows} have next to no chance of {arm} arm, so the "
        "estimate extrapolates to them."
    )
    remedy = either(
        f"use method='calibrated' or a larger penalty{' in the earlier fit' * weighting.earlier}", strata.overlap_remedy
    )
    return [Concern(OverlapWarning, text, remedy)] if weighting.n_certain else []


def chance_concerns(study: Study, weighting: Weighting) -> list[Concern]:
    """Warn if much of the population has next to no chance of an arm, although no weight need be large."""
    # The overlap population's weights are bounded, however small a row's chance is.
    if weighting.n_certain or weighting.tilt is not None:
        return []
    strata = study.strata
    shares = _unlikely_shares(strata, study.sampling, study.settings.seed, _log_odds(strata, study.parts, weighting))
    arm = max(shares, key=lambda t: shares[t], default=None)
    if arm is None or shares[arm] < _MANY_ROWS:
        return []
    rows = "the rows" + " of the target" * (strata.population.kind == "target")
    if strata.population.arm is not None:
        rows += f" of arm {strata.arms[strata.population.arm]!r}"
    text = (
        f"Poor overlap: about {shares[arm]:.0%} of {rows} have next to no chance of arm {strata.labels[arm]!r}, so the "
        "estimate extrapolates to them, and its interval may be too narrow."
    )
    return [Concern(OverlapWarning, text, sentence(strata.overlap_remedy))]


def offering_overlap(strata: Strata, call: Call, concerns: list[Concern]) -> list[Concern]:
    """The concerns, with the overlap population as a remedy for each one about overlap, if the call can take it."""
    population = strata.population
    if population.kind == "overlap":
        return concerns
    instead = "" if population.is_everyone else f", in place of {'the target' if population.arm is None else 'among='},"
    which = "either" if len(strata.arms) == 2 else "any"
    text = f"target='overlap'{instead} gives the effect among those who could have had {which} arm."
    text = offer({**call, Option.AMONG: False, Option.TARGET: False}, Option.TARGET, text)
    return [
        replace(item, remedy=f"{item.remedy} {text}".strip())
        if item.kind is OverlapWarning and not item.sample_weights
        else item
        for item in concerns
    ]


def _log_odds(strata: Strata, parts: list[Part], weighting: Weighting) -> dict[int, Tensor]:
    """Each row's fitted log odds of each weighted arm, against the arms that it stands for."""
    ratio, models = weighting.ratio, weighting.models
    if not models or models[0].identity.arm is None:
        return {t: (ratio[:, t] / ratio[:, strata.others(t)].sum(1)).log() for t in strata.weighted}
    if weighting.earlier:  # That fit has judged its models, on its own regressors.
        return {}
    odds, by_fold = {t: torch.zeros_like(ratio[:, 0]) for t in strata.weighted}, {part.fold: part for part in parts}
    for model in models:
        part, arm = by_fold[model.identity.fold], model.identity.arm or 0
        odds[arm][part.rows] = part.regressors.design.predict(model.coef).exp().sum(1)
    if weighting.chances is not None:
        odds = {t: known_ratio(strata.population, weighting.chances, t, against) for t, against in odds.items()}
    return {t: -against.log() for t, against in odds.items()}


def _unlikely_shares(strata: Strata, sampling: Sampling, seed: int, log_odds: dict[int, Tensor]) -> dict[int, float]:
    """The share of the population with next to no chance of each arm, from a sample of the rows on the host."""
    share = -(-_MOST_ROWS * len(strata.stratum) // sampling.n)  # This rank's.
    rows = torch.from_numpy(some_rows(len(strata.stratum), share, seed)).to(strata.stratum.device)
    member, weight, *odds = on_host(*(x[rows] for x in (strata.member, sampling.weight, *log_odds.values())))
    return {
        t: _unlikely_share(strata, sampling.sums, t, member, weight, own) for t, own in zip(log_odds, odds, strict=True)
    }


def _unlikely_share(strata: Strata, sums: RowSums, arm: int, member: Tensor, weight: Tensor, log_odds: Tensor) -> float:
    """A penalty pulls the fitted odds in, so their slope is first refitted without one."""
    weight = weight * member[:, [arm, *strata.others(arm)]].any(1)
    inside = weight * member[:, strata.population.strata].any(1)
    x = torch.stack([torch.ones_like(weight), log_odds.nan_to_num(0).clamp(-_SURE, _SURE)])
    coef = np.array([0.0, 1.0])
    for _ in range(_NEWTON_STEPS):
        chance = (torch.from_numpy(coef).to(x) @ x).sigmoid()
        pulls = torch.cat([x * (chance * (1 - chance)), (member[:, arm].to(x) - chance)[None]])
        moments = sums.total((x * weight) @ pulls.T)
        move = np.linalg.solve(moments[:, :2] + np.eye(2), moments[:, 2])
        coef += move / max(1, np.abs(move).max())
        if np.abs(move).max() < _SETTLED:
            break
    own, compared = sums.total(torch.stack([weight @ member[:, arm].to(x), weight.sum()]))
    least = _NO_CHANCE * min(1, 2 * own / max(compared, 1))
    unlikely, everyone = sums.total(torch.stack([inside @ (chance < least).to(x), inside.sum()]))
    return float(unlikely / max(everyone, 1))
