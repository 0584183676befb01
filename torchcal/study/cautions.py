"""Reasons for doubt that show in the data, before any model is fitted."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from torch import Tensor

from torchcal.errors import DataError
from torchcal.study.study import Study

_FEW_CLUSTERS, _FEW_CLUSTERS_IN_AN_ARM = 30, 15


def input_cautions(study: Study, columns: Mapping[str, pd.Series], options: Mapping[str, Any], among: Any) -> list[str]:
    """Columns that could be read in more than one way."""
    return []


def cluster_cautions(study: Study) -> list[str]:
    """An arm's variance is estimated from its own clusters, so each arm needs several."""
    clusters, total = study.sampling.clusters, study.sampling.n_clusters
    if clusters is None or total is None:
        return []
    arms = study.targets if study.among is None else range(len(study.labels) - study.pooled)
    count, arm = min((len(clusters[study.arm == t].unique()), t) for t in arms)
    where = f"Arm {study.labels[arm]!r} of {study.name!r}"
    if count == 1:
        raise DataError(f"{where} lies in one cluster, so its variance can't be estimated. It needs more clusters.")
    if total < _FEW_CLUSTERS:
        return [f"With only {total} clusters, intervals may be too narrow."]
    return [f"{where} has only {count} clusters, so intervals may be too narrow."] * (count < _FEW_CLUSTERS_IN_AN_ARM)


def probability_cautions(study: Study, probabilities: Tensor | None) -> list[str]:
    """Known probabilities should agree with the arms' shares."""
    if probabilities is None:
        return []
    sampling, member = study.sampling, study.member.to(probabilities.dtype)
    expected, observed = sampling.mean(probabilities), sampling.mean(member)
    excess = (observed - expected) / sampling.covariance(member - probabilities - observed + expected).diagonal().sqrt()
    arm = len(excess) - 1 if len(excess) == 2 else int(excess.abs().argmax())
    text = (
        f"propensity gives arm {study.labels[arm]!r} a probability of {expected[arm]:.2f} on average, but it has "
        f"{observed[arm]:.0%} of the rows. Check that the probabilities are for the arms {study.labels} in that order; "
        "a single one is for the last arm."
    )
    return [text] * bool(excess[arm].abs() > 5)
