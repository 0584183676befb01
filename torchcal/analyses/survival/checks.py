"""Warnings about follow-up that is too short, too heavily censored or has too few events for the horizons."""

import numpy as np
import pandas as pd
import torch

from torchcal.analyses.survival.imputation import ImputedOutcomes
from torchcal.checks.differences import difference_concerns
from torchcal.checks.few_events import MIN_EVENTS
from torchcal.checks.leaks import leak_concerns
from torchcal.data.frames.inputs import to_numpy
from torchcal.data.frames.status import CENSORED, EVENT
from torchcal.errors import Concern, OverlapWarning, TorchcalWarning, pluralize
from torchcal.estimates.sampling import Sampling
from torchcal.study.follow_up import FollowUp, format_time
from torchcal.study.rows import Rows
from torchcal.study.strata import Strata
from torchcal.study.study import Study

# Decides a warning: in `fit_survival`, a probability of staying uncensored until the last horizon is too small if it is
# below this value, because the estimate then extrapolates. It is checked for each arm as a whole, and for each row.
_MIN_UNCENSORED_PROBABILITY = 0.05
# Decides a warning: in `fit_survival`, the largest share of an arm that may be represented by rows whose probability of
# staying uncensored until the last horizon is too small.
_MAX_POORLY_FOLLOWED_SHARE = 0.05


def follow_up_concerns(study: Study, follow_up: FollowUp, rows: Rows, data: pd.DataFrame | None) -> list[Concern]:
    """Return the concerns about the follow-up that can be found before any model is fitted."""
    strata = study.strata
    derived_outcomes = [
        follow_up.time.clip(max=follow_up.last_horizon),
        follow_up.event_type == EVENT,
        follow_up.event_type != CENSORED,
    ]
    # The event by the last horizon is the study's own outcome, which has already been checked.
    derived_outcomes += [follow_up.ended_by(EVENT, horizon) for horizon in follow_up.horizons[:-1]]
    outcomes = (torch.from_numpy(values).to(study.sampling.weight) for values in derived_outcomes)
    concerns = [
        concern for outcome in outcomes for concern in leak_concerns(strata, study.full_sample, outcome, study.sums)
    ]
    time = torch.from_numpy(follow_up.time).to(study.sampling.weight)
    concerns = concerns or difference_concerns(study, rows, data, time, f"the time {rows.columns['time'].name!r}")
    stratum = to_numpy(strata.stratum)
    for arm, label in enumerate(strata.arms):
        counts = [int(follow_up.ended_by(EVENT, horizon)[stratum == arm].sum()) for horizon in follow_up.horizons]
        concerns += _few_events_concerns(f"Arm {label!r} of {strata.name!r}", np.array(counts), follow_up.horizons)
        if follow_up.time[stratum == arm].max() < follow_up.last_horizon or counts[-1] == strata.counts[arm]:
            text = (
                f"No row of arm {label!r} of {strata.name!r} is left at the horizon "
                f"{format_time(follow_up.last_horizon)}. All of the arm's rows were assumed to have had an event by "
                "then, and the interval does not include the uncertainty of that assumption."
            )
            concerns.append(Concern(TorchcalWarning, "horizon_beyond_follow_up", text, "Use an earlier horizon."))
    return concerns


def _few_events_concerns(arm_text: str, counts: np.ndarray, horizons: np.ndarray) -> list[Concern]:
    """Return concerns for the last horizon by which an arm has no event, and the last by which it has very few."""
    findings = []
    for j in np.flatnonzero(counts == 0)[-1:]:
        findings.append(
            f"{arm_text} has no event by time {format_time(horizons[j])}. The arm's risk is 0, with a standard error "
            "that leaves out its uncertainty."
        )
    for j in np.flatnonzero((counts > 0) & (counts < MIN_EVENTS))[-1:]:
        events = pluralize(counts[j], "event")
        findings.append(
            f"{arm_text} has only {events} by time {format_time(horizons[j])}, so its interval may be too narrow."
        )
    return [Concern(TorchcalWarning, "few_events", text, "Use a later horizon.") for text in findings]


def censoring_concerns(
    strata: Strata, sampling: Sampling, follow_up: FollowUp, imputed: ImputedOutcomes
) -> list[Concern]:
    """Return a concern for each arm that is, in whole or in part, very unlikely to stay uncensored to the end.

    Such a part of an arm is detected from the large censoring weights of its rows that did stay uncensored, or, if
    there are none, from the predictions of the Cox models.
    """
    member = strata.membership.to(imputed.censoring_weight)
    large_weights = imputed.censoring_weight * (imputed.censoring_weight * _MIN_UNCENSORED_PROBABILITY > 1)
    expected_survivors = imputed.survival_probability * (imputed.uncensored_probability < _MIN_UNCENSORED_PROBABILITY)
    means = [
        sampling.mean(member * values.unsqueeze(1))
        for values in (imputed.marginal_uncensored_probability, large_weights, expected_survivors)
    ]
    marginal_probabilities, *shares = to_numpy(torch.stack(means) / sampling.mean(member))
    concerns = []
    for label, probability, share in zip(strata.arms, marginal_probabilities, np.maximum(*shares), strict=True):
        subject = f"arm {label!r} of {strata.name!r}"
        if probability >= _MIN_UNCENSORED_PROBABILITY:
            subject = f"rows that represent {min(share, 1):.0%} of {subject}"
        text = (
            f"Follow-up is heavily censored: for {subject}, the probability of staying uncensored to "
            f"{format_time(follow_up.last_horizon)} is under {_MIN_UNCENSORED_PROBABILITY:.0%}. The estimate "
            "therefore extrapolates, and its interval may be too narrow."
        )
        if probability < _MIN_UNCENSORED_PROBABILITY or share > _MAX_POORLY_FOLLOWED_SHARE:
            concerns.append(Concern(OverlapWarning, "heavy_censoring", text, "Use an earlier horizon."))
    return concerns
