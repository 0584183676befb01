"""Checks known propensity scores against the data: the arms' sizes, and the covariates' balance between the arms."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import Concern, OverlapWarning, TorchcalWarning, abbreviated_list
from torchcal.estimates.sampling import Sampling, cluster_totals
from torchcal.runtime.sums import RowSums
from torchcal.study.strata import Strata
from torchcal.study.study import Study

# Decides a warning: known propensity scores get a warning if they disagree with the observed arms by more than this
# many standard errors. Correct probabilities never come near this value.
_MAX_PROPENSITY_MISMATCH_Z = 5
# Decides a warning: with known propensity scores, a regressor is reported if its imbalance between the arms is so large
# that random assignment would give it, in any of the regressors, with at most this probability. The bound is
# conservative, so the actual probability is about a tenth of this.
_IMBALANCE_FALSE_ALARM_RATE = 0.01
# Decides a warning: that test is run on at most this many regressors, the most imbalanced.
_MAX_COLUMNS_TESTED = 8
# Decides a warning: the test reads every row, so it is skipped for a regressor whose approximate z statistic is less
# than this share of the limit.
_MIN_ROUGH_Z_SHARE = 0.8
# Implementation detail: Chernoff's bound is evaluated at these multiples of the best parameter for a normal sum.
_TILT_FACTORS = 0.25, 0.5, 1.0, 1.5


def known_propensity_concerns(study: Study, probabilities: Tensor) -> list[Concern]:
    """Warn if the arms don't look as if they were assigned with the known `probabilities` `(n, arms)`."""
    strata, sampling = study.strata, study.sampling
    sampling = Sampling.from_weights(sampling.weight * (strata.assigned_arm >= 0), sampling.clusters, sampling.sums)
    member = torch.stack([strata.assigned_arm == t for t in range(len(strata.arms))], dim=1).to(probabilities)
    return (
        _arm_size_concerns(strata, sampling, member, probabilities)
        or _reversed_propensity_concerns(strata, sampling, probabilities)
        or _imbalance_concerns(study, sampling, member, probabilities)
    )


def _arm_size_concerns(strata: Strata, sampling: Sampling, member: Tensor, probabilities: Tensor) -> list[Concern]:
    """Warn if the means of known propensity scores disagree with the arms' shares of the rows."""
    expected, observed = sampling.mean(probabilities), sampling.mean(member)
    z = (observed - expected) / sampling.covariance(member - probabilities - observed + expected).diagonal().sqrt()
    if not z.abs().max() > _MAX_PROPENSITY_MISMATCH_Z:
        return []
    arm = len(z) - 1 if len(z) == 2 else int(z.abs().argmax())
    # Enough decimals to show the first digit of the difference.
    decimals = max(0, math.ceil(-math.log10(100 * abs(float(observed[arm] - expected[arm])))))
    text = (
        f"propensity gives arm {strata.labels[arm]!r} a probability of {expected[arm]:.{decimals + 2}f} on average, "
        f"but that arm has {observed[arm]:.{decimals}%} of the rows, which is {z[arm].abs():,.0f} standard errors "
        "away (a sample ratio mismatch). If the probabilities are wrong, so are the weights."
    )
    remedy = (
        f"Check that the probabilities are for the arms {strata.arms} in that order. A single number or column is read "
        "as the probability of the last arm. If they are right, look for rows that were lost from one arm, or leave "
        "out propensity=, so that the weights are estimated."
    )
    return [Concern(TorchcalWarning, "propensity_mismatch", text, remedy)]


def known_propensity_remarks(strata: Strata, sums: RowSums, probabilities: Tensor) -> list[str]:
    """A remark for the summary if known propensity scores vary between rows, since they may be a model's estimates."""
    last_arm = probabilities[strata.assigned_arm >= 0, -1]
    text = (
        "propensity was taken as known, and so not calibrated to balance the covariates. If it is a model's estimate, "
        "pass it as predictions={'propensity': ...} instead."
    )
    return [text] if any(sums.gather(bool((last_arm != last_arm[:1]).any()))) else []


def _reversed_propensity_concerns(strata: Strata, sampling: Sampling, probabilities: Tensor) -> list[Concern]:
    """Warn if known propensity scores seem to be for the other of two arms, a swap that averages can hide."""
    if probabilities.shape[1] != 2:
        return []
    last_arm = probabilities[:, 1]
    logit = torch.logit(last_arm)
    in_last_arm = (strata.assigned_arm == 1).to(last_arm.dtype)
    # The first column is the log likelihood of the probabilities as given, minus that of 1 minus them. The second is a
    # score whose mean is 0 if the probabilities are right.
    scores = torch.stack([(2 * in_last_arm - 1) * logit, (in_last_arm - last_arm) * logit], dim=1)
    means = sampling.mean(scores)
    log_likelihood_ratio, score = means
    text = (
        f"The rows to which propensity gives a high probability of arm {strata.labels[1]!r} are mostly in arm "
        f"{strata.labels[0]!r}, so the probabilities seem to be for the wrong arm."
    )
    remedy = f"A single column is read as the probability of the last of the arms {strata.arms}, so pass 1 minus it."
    is_reversed = (
        log_likelihood_ratio < 0
        and score < -_MAX_PROPENSITY_MISMATCH_Z * sampling.covariance(scores - means)[1, 1].sqrt()
    )
    return [Concern(TorchcalWarning, "propensity_reversed", text, remedy)] if is_reversed else []


def _imbalance_concerns(study: Study, sampling: Sampling, member: Tensor, probabilities: Tensor) -> list[Concern]:
    """Warn of regressors that differ between the arms far more than random assignment could make them."""
    full_sample, sums = study.full_sample, sampling.sums
    design, names = full_sample.regressors.design, full_sample.regressors.scaling.names
    if not names:
        return []
    arms = slice(1, 2) if member.shape[1] == 2 else slice(None)
    member, probabilities = (values[full_sample.rows, arms].T for values in (member, probabilities))
    weight = sampling.weight[full_sample.rows]
    deviations = weight * (member - probabilities)
    # Within an arm's row of `moments`, the regressors have variance 1, so their sums are on about the same scale.
    moments, variances = sums.totals(design.moments(deviations), deviations.square().sum(1, keepdim=True))
    rough_z = np.abs(moments[:, 1:]) / np.sqrt(variances)
    min_z = math.sqrt(2 * math.log(2 * rough_z.size / _IMBALANCE_FALSE_ALARM_RATE))
    clusters = None if sampling.clusters is None else sampling.clusters[full_sample.rows]
    found: dict[str, None] = {}
    for position in np.argsort(-rough_z, axis=None)[:_MAX_COLUMNS_TESTED]:
        arm, column = divmod(int(position), len(names))
        if rough_z[arm, column] > _MIN_ROUGH_Z_SHARE * min_z:
            values = design.read(slice(0, design.n_rows), np.array([1 + column]))[0].to(weight)
            z = _randomization_z(values, member[arm], probabilities[arm], weight, clusters, sums)
            if z > min_z:
                found[repr(names[column])] = None
    if not found:
        return []
    text = (
        f"The arms differ in {abbreviated_list([*found])} far more than chance allows under the probabilities in "
        "propensity=. A covariate that was measured before a random assignment can't differ like that. If the "
        "treatment affected the covariate, adjusting for it removes some or all of the effect."
    )
    remedy = (
        "Leave out of the covariates anything that was measured after the assignment. If the arms were assigned to "
        "groups of rows, pass the groups as clusters=. If they were not assigned at random with those probabilities, "
        "leave out propensity=."
    )
    return [Concern(OverlapWarning, "imbalance_in_trial", text, remedy)]


def _randomization_z(
    values: Tensor, member: Tensor, probability: Tensor, weight: Tensor, clusters: Tensor | None, sums: RowSums
) -> float:
    """A z statistic for the association of a regressor with an arm, which errs on the side of no association.

    The normal approximation fails for a rare level or a skewed column in a small arm. So the usual statistic is capped
    by the one that matches Chernoff's bound on the tail probability, which holds for any regressor.
    """
    variance_weight = weight * probability * (1 - probability)
    total, total_weight = sums.total(torch.stack([variance_weight @ values, variance_weight.sum()]))
    centred = weight * (values - total / total_weight)
    terms = centred * (member - probability)
    by_unit = terms if clusters is None else cluster_totals(terms, clusters)[0]
    null_variances = centred.square() * probability * (1 - probability)
    statistic, variance, null_variance = sums.total(
        torch.stack([terms.sum(), by_unit.square().sum(), null_variances.sum()])
    )
    bounds = []
    for tilt in statistic / max(null_variance, 1e-300) * np.array(_TILT_FACTORS):
        exponent = tilt * centred
        log_generating = torch.logaddexp((-probability).log1p(), probability.log() + exponent) - probability * exponent
        bounds.append(tilt * statistic - float(sums.total(log_generating.sum())))
    return math.sqrt(min(statistic**2 / max(variance, 1e-300), 2 * max(0, *bounds)))
