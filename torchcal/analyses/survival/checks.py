"""Judges whether the follow-up can tell what happens by the horizons."""

import numpy as np
import torch

from torchcal.analyses.survival.imputation import Imputed
from torchcal.checks.leaks import leak_concerns
from torchcal.data.frames.inputs import to_numpy
from torchcal.data.frames.times import CENSORED, EVENT, R_CODING
from torchcal.errors import Concern, OverlapWarning, TorchcalWarning
from torchcal.estimates.sampling import Sampling
from torchcal.study.follow_up import FollowUp, time_text
from torchcal.study.strata import Strata
from torchcal.study.study import Study

_LEAST_FOLLOWED = 0.05
# The share of an arm that may rest on rows which are less likely than that to be followed up.
_LARGE_SHARE = 0.05
_FEWEST_EVENTS = 5


def follow_up_concerns(study: Study, follow_up: FollowUp) -> list[Concern]:
    """Those that need no fit."""
    assert study.outcome_info is not None
    strata = study.strata
    facets = [follow_up.time.clip(max=follow_up.end), follow_up.ending == EVENT, follow_up.ending != CENSORED]
    facets += [follow_up.ended(EVENT, horizon) for horizon in follow_up.horizons[:-1]]  # The last is the study's own.
    outcomes = (torch.from_numpy(values).to(study.sampling.weight) for values in facets)
    found = [concern for outcome in outcomes for concern in leak_concerns(strata, study.whole, outcome, study.sums)]
    if len(follow_up.causes) > 1 and not (follow_up.ending == CENSORED).any():
        text = f"The status {study.outcome_info.name!r} is never 0, so no row was taken as censored."
        remedy = R_CODING if sorted(follow_up.causes) == [1, 2] else "If one of its codes means that, make it 0."
        found.append(Concern(TorchcalWarning, text, remedy))
    stratum = to_numpy(strata.stratum)
    for arm, label in enumerate(strata.arms):
        counts = [int(follow_up.ended(EVENT, horizon)[stratum == arm].sum()) for horizon in follow_up.horizons]
        found += _rare_concerns(f"Arm {label!r} of {strata.name!r}", np.array(counts), follow_up.horizons)
        if follow_up.time[stratum == arm].max() < follow_up.end or counts[-1] == strata.counts[arm]:
            text = (
                f"No row of arm {label!r} of {strata.name!r} is left at the horizon {time_text(follow_up.end)}. All "
                "were taken to have had an event by then, and the interval doesn't allow for doubt of that."
            )
            found.append(Concern(TorchcalWarning, text, "Use an earlier horizon."))
    return found


def _rare_concerns(arm: str, counts: np.ndarray, horizons: np.ndarray) -> list[Concern]:
    """At the last horizon with no event, and at the last with next to none."""
    found = []
    for j in np.flatnonzero(counts == 0)[-1:]:
        found.append(f"{arm} has no event by {time_text(horizons[j])}. Its risk is 0, and its interval means nothing.")
    for j in np.flatnonzero((counts > 0) & (counts < _FEWEST_EVENTS))[-1:]:
        events = f"{counts[j]} event{'s' * (int(counts[j]) > 1)}"
        found.append(f"{arm} has only {events} by {time_text(horizons[j])}, so its interval may be too narrow.")
    return [Concern(TorchcalWarning, text, "Use a later horizon.") for text in found]


def censoring_concerns(strata: Strata, sampling: Sampling, follow_up: FollowUp, imputed: Imputed) -> list[Concern]:
    """Warn if an arm, or a part of it, had next to no chance of being followed up to the last horizon.

    Such a part shows in the weights of the rows that were followed all the same, or else only in the Cox models.
    """
    member = strata.member.to(imputed.weight)
    seen = imputed.weight * (imputed.weight * _LEAST_FOLLOWED > 1)
    expected = imputed.surviving * (imputed.followed < _LEAST_FOLLOWED)
    means = [sampling.mean(member * values.unsqueeze(1)) for values in (imputed.typical, seen, expected)]
    typical, *shares = to_numpy(torch.stack(means) / sampling.mean(member))
    found = []
    for label, chance, share in zip(strata.arms, typical, np.maximum(*shares), strict=True):
        whom = f"arm {label!r} of {strata.name!r}"
        if chance >= _LEAST_FOLLOWED:
            whom = f"rows that stand for {min(share, 1):.0%} of {whom}"
        text = (
            f"Nearly all are censored: for {whom}, the chance of staying uncensored to {time_text(follow_up.end)} is "
            f"under {_LEAST_FOLLOWED:.0%}, so the estimate extrapolates, and its interval may be too narrow."
        )
        if chance < _LEAST_FOLLOWED or share > _LARGE_SHARE:
            found.append(Concern(OverlapWarning, text, "Use an earlier horizon."))
    return found
