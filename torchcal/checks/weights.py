"""Judges the weights, and the balance that they reach."""

import math

import numpy as np
import torch

from torchcal.arms.weighting import Weighting
from torchcal.diagnostics.balance import BalanceTable, dominates
from torchcal.errors import Concern, OverlapWarning, either
from torchcal.estimates.sampling import Sampling
from torchcal.study.part import Part
from torchcal.study.strata import Strata
from torchcal.study.study import Study
from torchcal.study.support import Call, Option, offer

_TRIM = "Check sample_weights, or trim the largest."


def balance_concerns(
    study: Study, weighting: Weighting, table: BalanceTable, call: Call, tries: int = 1
) -> list[Concern]:
    """Poor overlap and extreme weights. A learned map's terms come last, and cover one fold each.

    Weights that are tilted to the overlap population are meant to leave a large arm no larger than the smallest.
    A difference must be beyond what chance would give in so many `tries`.
    """
    strata, sampling = study.strata, weighting.fitted_on(study.sampling)
    shared, tilted = len(study.whole.regressors.loadings), weighting.tilt is not None
    against = " from the target" * (strata.population.kind == "target")
    among = strata.population.arm
    # The arm that the others stand for differs from them by chance too.
    standing = math.inf if among is None else table.weights[table.arms.index(strata.labels[among]), 2]
    found, parts = [], np.where(np.arange(len(table.terms)) < shared, 1, len(study.parts))
    for row, label in enumerate(table.arms):
        (n, size, effective, _, share), sizes = table.weights[row], table.sizes[row, 1]
        narrower = offer(call, Option.AMONG, f"fit with among={label!r}"), strata.overlap_remedy
        large, chance = table.poorly_balanced(row, standing, tries, parts)
        beyond = (j for j in large if sizes[j] > chance[j] * _clustering(strata, sampling, study.whole, label, j))
        if (j := next(beyond, None)) is not None:
            text = (
                f"Poor overlap: after weighting, arm {label!r} is still {sizes[j]:.2f} standard "
                f"deviations off{against} on {table.terms[j]!r}, so the estimate extrapolates."
            )
            found.append(Concern(OverlapWarning, text, either(_other_penalty(weighting, "smaller"), *narrower)))
        if table.has_extreme_weights(row, table.weights[:, 0].min() if tilted else n):
            remedy = either(_other_penalty(weighting, "larger"), *narrower)
            found.append(_extreme(label, n, size, effective, share, remedy))
    return found


def _other_penalty(weighting: Weighting, which: str) -> str:
    """Nothing if the weights are known ones, or if no penalty is smaller than theirs."""
    movable = any(model.penalty > 0 or which == "larger" for model in weighting.models)
    return f"try a {which} penalty{' in the earlier fit' * weighting.earlier}" * movable


def _clustering(strata: Strata, sampling: Sampling, whole: Part, label: object, column: int) -> float:
    """How many times larger an arm's chance differences in a regressor are, if both are alike within clusters."""
    clusters = sampling.clusters
    if clusters is None or column >= len(whole.regressors.loadings):
        return 1.0
    design, weight = whole.regressors.design, sampling.weight[whole.rows]
    member = (strata.stratum[whole.rows] == strata.labels.index(label)).to(weight)
    weight = weight * (member - member @ weight / weight.sum())
    shares = design.read(slice(0, design.n_rows), np.array([1 + column]))[0] * weight
    totals = shares.new_zeros(int(clusters.max()) + 1).index_add_(0, clusters[whole.rows], shares)
    return max(float(totals.norm() / shares.norm()), 1.0)


def unseen_weight_concerns(strata: Strata, sampling: Sampling) -> list[Concern]:
    """Warn of a heavy row that has no outcome, and so is in no weighted arm: a lost row, or a target's."""
    if set(strata.population.strata) <= set(strata.shown(strata.population)):
        return []
    weight = strata.population_weight(sampling)
    n, total = sampling.sums.total(torch.stack([(weight > 0).to(weight.dtype).sum(), weight.sum()]))
    share = float(sampling.sums.maximum((weight * ~strata.observed).max()) / total)
    row, remedy = "that has no outcome", _TRIM
    if strata.population.kind == "target":
        row, remedy = "of the target", "Check the target's sample weights, or trim the largest."
    text = (
        f"Extreme weights: one row {row} has {share:.0%} of the population's weight, so the estimate rests on the "
        "prediction for it, and intervals may be too narrow."
    )
    return [Concern(OverlapWarning, text, remedy, sample_weights=True)] if dominates(share, n) else []


def _extreme(label: object, n: float, size: float, effective: float, share: float, remedy: str) -> Concern:
    """It blames whichever weights cost more rows: the sample weights leave `size`, and both kinds `effective`."""
    text = (
        f"Extreme weights: the {n:,.0f} rows of arm {label!r} count as {effective:,.0f}, and one has {share:.0%} of "
        "the weight, so intervals may be too narrow."
    )
    if size / n >= effective / size:
        return Concern(OverlapWarning, text, remedy)
    text += f" The sample weights alone make them count as {size:,.0f}."
    return Concern(OverlapWarning, text, _TRIM, sample_weights=True)
