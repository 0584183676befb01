"""Checks for extreme weights, and for covariates that are still imbalanced after weighting."""

import math
from collections.abc import Callable

import numpy as np
import torch

from torchcal.arms.weighting import PropensityWeights
from torchcal.diagnostics.balance import BalanceTable, compared_arms, is_dominant_weight
from torchcal.errors import Concern, OverlapWarning, join_remedies
from torchcal.estimates.sampling import Sampling
from torchcal.study.data_split import DataSplit
from torchcal.study.strata import Strata
from torchcal.study.study import Study
from torchcal.study.support import CallOptions, Option, remedy_if_supported

# Decides a warning: weights from known propensity scores are not fitted to balance the covariates, so they leave the
# imbalance that chance gives, which the standard errors allow for. An imbalance is then reported only if it exceeds the
# largest that chance would give in this many trials.
_TRIALS_PER_FALSE_WARNING = 1000
# Decides a warning: two arms are imbalanced if a regressor's standardized mean difference after weighting exceeds this
# value, which is well past the customary 0.1, and also exceeds what chance would give.
_MAX_SMD = 0.25
# Decides a warning: the arms' variances need another pass over the rows, so they are measured for that warning only if
# the arms' means differ by at least this many standard deviations of the whole sample.
_MIN_DIFFERENCE_TO_MEASURE = 0.1
_TRIM_REMEDY = "Check sample_weights, or trim the largest."


def balance_concerns(
    study: Study, propensity_weights: PropensityWeights, table: BalanceTable, call: CallOptions, n_tables: int = 1
) -> list[Concern]:
    """Warn of each arm that is poorly balanced after weighting, or has extreme weights.

    A difference must exceed what chance would give in any of `n_tables` such tables. Overlap weights are meant to
    reduce a large arm to about the size of the smallest arm, so with them each arm's effective size is compared with
    the smallest arm's size.
    """
    strata, sampling = study.strata, propensity_weights.model_sampling(study.sampling)
    has_overlap_weights = propensity_weights.tilting is not None
    reference = "the target" if strata.population.kind == "target" else "the population"
    among = strata.population.arm
    # If the population is one arm, its own means vary by chance too.
    population_size = math.inf if among is None else table.weights[table.arms.index(strata.labels[among]), 2]
    if propensity_weights.is_known:
        n_tables *= _TRIALS_PER_FALSE_WARNING
    n_splits = _splits_by_term(table, study.full_sample, len(study.data_splits))
    concerns = []
    for row, label in enumerate(table.arms):
        n, effective_before, effective_after, _, share = table.weights[row]
        differences = table.absolute_differences[row, 1]
        population_remedies = (
            remedy_if_supported(call, Option.AMONG, f"fit with among={label!r}"),
            strata.overlap_remedy,
        )
        candidates, by_chance = table.poorly_balanced_terms(row, population_size, n_tables, n_splits)
        imbalanced = (
            j
            for j in candidates
            if differences[j] > by_chance[j] * _cluster_inflation(strata, sampling, study.full_sample, label, j)
        )
        j = next(imbalanced, None)
        if j is not None:
            text = (
                f"Poor overlap: after weighting, the mean of {table.terms[j]!r} in arm {label!r} is still "
                f"{differences[j]:.2f} standard deviations off from {reference}'s mean. The weights do not remove this "
                "difference, so the estimate extrapolates."
            )
            remedy = join_remedies(_penalty_remedy(propensity_weights, "smaller"), *population_remedies)
            concerns.append(Concern(OverlapWarning, "poor_balance", text, remedy))
        if table.has_extreme_weights(row, table.weights[:, 0].min() if has_overlap_weights else n):
            remedy = join_remedies(_penalty_remedy(propensity_weights, "larger"), *population_remedies)
            concerns.append(_extreme_weights_concern(label, n, effective_before, effective_after, share, remedy))
    return concerns


def between_arms_concerns(
    study: Study, propensity_weights: PropensityWeights, table: BalanceTable, measure: Callable[[], BalanceTable]
) -> list[Concern]:
    """Warn of the largest standardized mean difference between two arms, if it is well past 0.1 and past chance.

    `measure` returns the `table` with its `between_arms`.
    """
    strata, sampling = study.strata, propensity_weights.model_sampling(study.sampling)
    pairs = compared_arms(len(table.arms), strata.arms_and_treated(strata.population)[1])
    n_tables = len(pairs) * (_TRIALS_PER_FALSE_WARNING if propensity_weights.is_known else 1)
    findings = []
    for position, (first, second) in enumerate(pairs):
        gaps = np.abs(table.differences[first, 1] - table.differences[second, 1])
        if table.variance_weighted is not None:  # A difference where the outcome hardly varies does no harm.
            gaps = np.minimum(gaps, np.abs(table.variance_weighted[first] - table.variance_weighted[second]))
        by_chance = table.chance_limits(
            first, table.weights[second, 2], n_tables, _splits_by_term(table, study.full_sample, len(study.data_splits))
        )
        if terms := np.flatnonzero(gaps > np.maximum(by_chance, _MIN_DIFFERENCE_TO_MEASURE)).tolist():
            smds = np.abs(measure().pair_differences[position, 1])
            findings += [(smds[j], gaps[j] / by_chance[j], j, table.arms[first], table.arms[second]) for j in terms]
    for smd, times_chance, j, *labels in sorted(findings, key=lambda finding: -finding[0]):
        if smd > _MAX_SMD and times_chance > _cluster_inflation(strata, sampling, study.full_sample, labels[0], j):
            text = (
                f"After weighting, arms {labels[0]!r} and {labels[1]!r} of {strata.name!r} still have a standardized "
                f"mean difference of {smd:.2f} in {table.terms[j]!r}, where the usual limit is 0.1. The estimate "
                "relies on the outcome model to remove this difference. balance(versus='arms') has every difference."
            )
            remedy = join_remedies(_penalty_remedy(propensity_weights, "smaller"), strata.overlap_remedy)
            return [Concern(OverlapWarning, "imbalanced_arms", text, remedy)]
    return []


def _splits_by_term(table: BalanceTable, full_sample: DataSplit, n_splits: int) -> np.ndarray:
    """For each term, the number of data splits of which it covers one. A learned term, listed last, covers a fold."""
    return np.where(np.arange(len(table.terms)) < len(full_sample.regressors.penalty_factors), 1, n_splits)


def _penalty_remedy(propensity_weights: PropensityWeights, direction: str) -> str:
    """A remedy that suggests a "smaller" or "larger" penalty. Empty if no model's penalty can move that way."""
    if not any(model.penalty > 0 or direction == "larger" for model in propensity_weights.models):
        return ""
    where = " in the earlier fit" if propensity_weights.from_earlier_fit else ""
    return f"try a {direction} penalty{where}"


def _cluster_inflation(strata: Strata, sampling: Sampling, full_sample: DataSplit, label: object, column: int) -> float:
    """The factor, at least 1, by which clustering of an arm and a regressor inflates their chance imbalance."""
    clusters = sampling.clusters
    if clusters is None or column >= len(full_sample.regressors.penalty_factors):
        return 1.0
    design, weight = full_sample.regressors.design, sampling.weight[full_sample.rows]
    member = (strata.stratum[full_sample.rows] == strata.labels.index(label)).to(weight)
    weight = weight * (member - member @ weight / weight.sum())
    contributions = design.read(slice(0, design.n_rows), np.array([1 + column]))[0] * weight
    totals = contributions.new_zeros(int(clusters.max()) + 1).index_add_(0, clusters[full_sample.rows], contributions)
    return max(float(totals.norm() / contributions.norm()), 1.0)


def unobserved_weight_concerns(strata: Strata, sampling: Sampling) -> list[Concern]:
    """Warn of a dominant sample weight outside the weighted arms: in a row with no outcome, or in a target's row."""
    if set(strata.population.strata) <= set(strata.representing_arms(strata.population)):
        return []
    weight = strata.population_weight(sampling)
    n, total = sampling.sums.total(torch.stack([(weight > 0).to(weight.dtype).sum(), weight.sum()]))
    share = float(sampling.sums.maximum((weight * ~strata.observed).max()) / total)
    if strata.population.kind == "target":
        which_row, remedy = "of the target", "Check the target's sample weights, or trim the largest."
    else:
        which_row, remedy = "that has no outcome", _TRIM_REMEDY
    text = (
        f"Extreme weights: one row {which_row} has {share:.0%} of the population's weight, so the estimate rests on "
        "the prediction for it, and intervals may be too narrow."
    )
    return [Concern(OverlapWarning, "extreme_sample_weights", text, remedy)] if is_dominant_weight(share, n) else []


def _extreme_weights_concern(
    label: object, n: float, effective_before: float, effective_after: float, share: float, remedy: str
) -> Concern:
    """The warning about an arm's extreme weights, with a remedy for the kind of weight that loses more precision.

    `effective_before` is the arm's effective size under the sample weights alone, and `effective_after` under both the
    sample weights and the propensity weights. `share` is the largest weight's share of the total.
    """
    text = (
        f"Extreme weights: the {n:,.0f} rows of arm {label!r} have an effective sample size of {effective_after:,.0f}, "
        f"and one row has {share:.0%} of the weight. The estimate depends on a few rows, so intervals may be too "
        "narrow."
    )
    if effective_before / n >= effective_after / effective_before:
        return Concern(OverlapWarning, "extreme_weights", text, remedy)
    text += f" The sample weights alone reduce the effective size to {effective_before:,.0f}."
    return Concern(OverlapWarning, "extreme_sample_weights", text, _TRIM_REMEDY)
