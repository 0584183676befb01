"""Checks overlap (positivity): that few rows have a propensity score near 0 for any arm."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.weighting import PropensityWeights, known_ratio
from torchcal.errors import Concern, OverlapWarning, as_sentence, join_remedies
from torchcal.estimates.sampling import Sampling
from torchcal.runtime.draws import subsample_rows
from torchcal.runtime.indexing import index_tensor, sum_columns
from torchcal.runtime.reductions import row_totals
from torchcal.runtime.sums import RowSums, on_host
from torchcal.study.data_split import DataSplit
from torchcal.study.strata import Strata
from torchcal.study.study import Study
from torchcal.study.support import CallOptions, Option, remedy_if_supported

# Decides a warning: a propensity score below this counts as near 0, for an arm that has half the rows or more. For a
# rarer arm, the threshold is lower in proportion to the arm's share.
_LOW_PROPENSITY = 0.01
# Decides a warning: a fit warns of poor overlap if at least this share of the population has a propensity score near 0
# for some arm.
_MAX_LOW_PROPENSITY_SHARE = 0.05
# Decides a warning: that share is estimated from a sample of about this many rows at most, which is enough for a share.
_MAX_SAMPLED_ROWS = 20_000
# Implementation detail: log odds are clipped to this size, beyond which the probability is 0 or 1 in effect.
_MAX_LOG_ODDS = 30.0
# Implementation detail: the most Newton steps in refitting the slope and intercept of the log odds.
_MAX_NEWTON_STEPS = 8
# Implementation detail: the refit stops when no coefficient changes by this much.
_NEWTON_TOLERANCE = 0.02
# Implementation detail: about the most linear predictors of every row that are held at once.
_MAX_OUTPUTS_PER_PASS = 6
# The warnings of the class `OverlapWarning` that choosing another population would not remove.
_CODES_UNRELATED_TO_POPULATION = "extreme_sample_weights", "imbalance_in_trial"


def zero_propensity_concerns(strata: Strata, propensity_weights: PropensityWeights) -> list[Concern]:
    """Warn of the rows to which a maximum-likelihood model gives a propensity score of almost exactly 0."""
    if not propensity_weights.n_extreme_rows:
        return []
    rows, which = ("rows of the target", "some") if strata.population.kind == "target" else ("rows", "another")
    text = (
        f"Poor overlap: {propensity_weights.n_extreme_rows:,} {rows} have a propensity score near 0 for {which} arm. "
        "That arm has almost no rows like them, so the estimate extrapolates to them."
    )
    where = " in the earlier fit" if propensity_weights.from_earlier_fit else ""
    remedy = join_remedies(f"use method='calibrated' or a larger penalty{where}", strata.overlap_remedy)
    return [Concern(OverlapWarning, "low_propensity", text, remedy)]


def low_propensity_concerns(study: Study, propensity_weights: PropensityWeights) -> list[Concern]:
    """Warn if much of the population has a propensity score near 0 for an arm, even if no weight is large."""
    # The overlap population's weights are bounded, however small a row's propensity score is.
    if propensity_weights.n_extreme_rows or propensity_weights.tilting is not None:
        return []
    strata = study.strata
    log_odds = propensity_log_odds(strata, study.data_splits, propensity_weights)
    shares = _low_propensity_shares(strata, study.sampling, study.settings.seed, log_odds)
    arm = max(shares, key=lambda t: shares[t], default=None)
    if arm is None or shares[arm] < _MAX_LOW_PROPENSITY_SHARE:
        return []
    rows = "the rows of the target" if strata.population.kind == "target" else "the rows"
    if strata.population.arm is not None:
        rows += f" of arm {strata.arms[strata.population.arm]!r}"
    text = (
        f"Poor overlap: about {shares[arm]:.0%} of {rows} have a propensity score near 0 for arm "
        f"{strata.labels[arm]!r}. That arm has almost no rows like them, so the estimate extrapolates to them, and its "
        "interval may be too narrow."
    )
    return [Concern(OverlapWarning, "low_propensity", text, as_sentence(strata.overlap_remedy))]


def add_overlap_remedy(strata: Strata, call: CallOptions, concerns: list[Concern]) -> list[Concern]:
    """Return the concerns, with `target='overlap'` added to the remedy of those about overlap if the call allows it."""
    population = strata.population
    if population.kind == "overlap":
        return concerns
    if population.is_everyone:
        instead = ""
    elif population.arm is None:
        instead = ", in place of the target population,"
    else:
        instead = ", in place of among=,"
    which = "either" if len(strata.arms) == 2 else "any"
    text = f"target='overlap'{instead} gives the effect among the study's rows that could have been in {which} arm."
    text = remedy_if_supported({**call, Option.AMONG: False, Option.TARGET: False}, Option.TARGET, text)
    return [
        replace(concern, remedy=f"{concern.remedy} {text}".strip())
        if concern.category is OverlapWarning and concern.code not in _CODES_UNRELATED_TO_POPULATION
        else concern
        for concern in concerns
    ]


def propensity_log_odds(
    strata: Strata, data_splits: list[DataSplit], propensity_weights: PropensityWeights
) -> dict[int, Tensor]:
    """Each row's fitted log odds of each weighted arm, against the strata that the arm is weighted to represent."""
    ratio, models = propensity_weights.ratio, propensity_weights.models
    if not models or models[0].model_id.arm is None:
        return {t: (ratio[:, t] / sum_columns(ratio, strata.other_strata(t))).log() for t in strata.weighted_arms}
    if propensity_weights.from_earlier_fit:  # The earlier fit has checked its models, on its own regressors.
        return {}
    odds = {t: torch.zeros_like(ratio[:, 0]) for t in strata.weighted_arms}
    for split in data_splits:
        split_models = [model for model in models if model.model_id.fold == split.fold]
        # Models are predicted together, in one pass over the design, as long as their outputs are few.
        per_pass = max(1, _MAX_OUTPUTS_PER_PASS // len(strata.labels))
        for group in (split_models[first : first + per_pass] for first in range(0, len(split_models), per_pass)):
            predictors = split.regressors.design.predict(np.vstack([model.coef for model in group]))
            for model, outputs in zip(group, predictors.split([len(model.coef) for model in group], 1), strict=True):
                odds[model.model_id.arm or 0][split.rows] = row_totals(outputs.exp())
    if propensity_weights.known_probabilities is not None:
        odds = {
            t: known_ratio(strata.population, propensity_weights.known_probabilities, t, odds_against)
            for t, odds_against in odds.items()
        }
    return {t: -odds_against.log() for t, odds_against in odds.items()}


def _low_propensity_shares(
    strata: Strata, sampling: Sampling, seed: int, log_odds: dict[int, Tensor]
) -> dict[int, float]:
    """For each arm, the share of the population with a propensity score near 0, from a sample of rows on the host."""
    n_sampled = -(
        -_MAX_SAMPLED_ROWS * len(strata.stratum) // sampling.n
    )  # This process's part of the sample, rounded up.
    rows = index_tensor(subsample_rows(len(strata.stratum), n_sampled, seed), strata.stratum.device)
    member, weight, *sampled = on_host(*(x[rows] for x in (strata.membership, sampling.weight, *log_odds.values())))
    return {
        t: _low_propensity_share(strata, sampling.sums, t, member, weight, arm_log_odds)
        for t, arm_log_odds in zip(log_odds, sampled, strict=True)
    }


def _low_propensity_share(
    strata: Strata, sums: RowSums, arm: int, member: Tensor, weight: Tensor, log_odds: Tensor
) -> float:
    """The share of the population with a propensity score near 0 for one arm.

    A penalty shrinks the fitted log odds, so their slope and intercept are first refitted by logistic regression.
    """
    weight = weight * member[:, [arm, *strata.other_strata(arm)]].any(1)
    population_weight = weight * member[:, strata.population.strata].any(1)
    x = torch.stack([torch.ones_like(weight), log_odds.nan_to_num(0).clamp(-_MAX_LOG_ODDS, _MAX_LOG_ODDS)])
    coef = np.array([0.0, 1.0])
    for _ in range(_MAX_NEWTON_STEPS):
        propensity = (torch.from_numpy(coef).to(x) @ x).sigmoid()
        derivatives = torch.cat([x * (propensity * (1 - propensity)), (member[:, arm].to(x) - propensity)[None]])
        moments = sums.total((x * weight) @ derivatives.T)
        step = np.linalg.solve(moments[:, :2] + np.eye(2), moments[:, 2])
        coef += step / max(1, np.abs(step).max())
        if np.abs(step).max() < _NEWTON_TOLERANCE:
            break
    arm_total, total = sums.total(torch.stack([weight @ member[:, arm].to(x), weight.sum()]))
    threshold = _LOW_PROPENSITY * min(1, 2 * arm_total / max(total, 1))
    low_total, population_total = sums.total(
        torch.stack([population_weight @ (propensity < threshold).to(x), population_weight.sum()])
    )
    return float(low_total / max(population_total, 1))
