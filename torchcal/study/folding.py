"""The folds on which a study's penalties are cross-validated."""

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.folds import FoldsError, count_cluster_level, make_folds, unseen_share
from torchcal.errors import DataError
from torchcal.optim import CrossValidation
from torchcal.study.part import Part
from torchcal.study.study import Study

# Folds hide a covariate if they leave this share of the rows with a level that the other folds lack, beyond the share
# that folds of single rows leave. A few rare codes stay below it.
_MOST_UNSEEN = 0.05
# Regressors that are constant within clusters begin to tell them apart when there is one for this many clusters.
_CLUSTERS_PER_TERM = 10
# Arms were assigned by cluster if less than this share of the smallest arm shares a cluster with another arm.
_LEAST_MIXED = 0.1
_FEWEST_TO_LEARN = 10


def stage_folds(study: Study, stage: str, part: Part) -> Tensor | None:
    """The folds of a part's rows, if this stage is cross-validated.

    They keep clusters whole, unless the regressors tell them apart. The estimate then uses each cluster's own
    effect, which whole-cluster folds would find useless and shrink away. Where arms were assigned by cluster,
    folds of rows would instead reward a model for learning the assignment by heart, so the clusters stay whole.
    """
    cv = study.settings.penalties[stage]
    if not isinstance(cv, CrossValidation):
        return None
    clusters = study.sampling.clusters
    folds = _folds(study, stage, part, cv.folds, clusters)
    if clusters is None or isinstance(cv.folds, Tensor) or not _hide_levels(study, stage, part, folds):
        return folds
    return _folds(study, stage, part, cv.folds, None) if _arms_share_clusters(study.stratum, clusters) else folds


def among_is_too_small(study: Study) -> bool:
    """Whether the arm that `among` names can't fill the folds of the propensity model."""
    try:
        stage_folds(study, "propensity", study.whole)
    except FoldsError as error:
        return error.stratum == study.population.arm
    return False


def learning_folds(study: Study, count: int) -> Tensor:
    """The folds of a learned map, each with enough rows of every stratum."""
    labels, stratum, sampling = study.labels, study.stratum, study.sampling
    needed, seed = dict(enumerate(study.arms)), study.settings.seed
    folds = make_folds(count, stratum, sampling.clusters, needed, study.name, seed, sampling.sums)
    count = int(folds.max()) + 1
    sizes = (stratum * count + folds).bincount(minlength=len(labels) * count).view(-1, count).amin(1)
    if sizes.min() < _FEWEST_TO_LEARN:
        k = int(sizes.argmin())
        what = f"Arm {labels[k]!r} of {study.name!r}" if k < len(study.arms) else f"The set of {labels[k]!r} rows"
        raise DataError(
            f"{what} is too small for a learned map: one of the {count} folds has {int(sizes[k])} of its rows, and "
            f"needs {_FEWEST_TO_LEARN}. Use fewer folds, or search=True in the map's place."
        )
    return folds


def given_folds_hide_levels(study: Study) -> bool:
    """Whether the caller's own folds keep whole the levels of a covariate."""
    given = [
        stage
        for stage in ["propensity"] + ["outcome"] * (study.outcome is not None)
        if isinstance(cv := study.settings.penalties[stage], CrossValidation) and isinstance(cv.folds, Tensor)
    ]
    clusters = study.sampling.clusters
    if study.sums.shared or (clusters is not None and not _arms_share_clusters(study.stratum, clusters)):
        return False
    found = {stage: stage_folds(study, stage, study.whole) for stage in given}
    return any(folds is not None and _hide_levels(study, stage, study.whole, folds) for stage, folds in found.items())


def _folds(study: Study, stage: str, part: Part, spec: int | Tensor, clusters: Tensor | None) -> Tensor:
    needed = {t: study.labels[t] for t in (study.compared if stage == "propensity" else study.weighted)}
    if (key := (spec, clusters is None, study.settings.seed, *needed)) not in part.dealt:
        rows, back = part.rows.sort()
        own = spec[rows] if isinstance(spec, Tensor) else int(spec)
        units = None if clusters is None else clusters[rows]
        folds = make_folds(own, study.stratum[rows], units, needed, study.name, study.settings.seed, study.sums)
        part.dealt[key] = torch.empty_like(folds).index_copy_(0, back, folds)
    return part.dealt[key]


def _hide_levels(study: Study, stage: str, part: Part, folds: Tensor) -> bool:
    """Whether the regressors have effects for rows that only those rows' own fold can estimate."""
    design, weight = part.regressors_for(stage).design, study.sampling.weight[part.rows]
    if study.sampling.clusters is not None:
        clusters = study.sampling.clusters[part.rows]
        if _CLUSTERS_PER_TERM * count_cluster_level(design, clusters, weight) > len(clusters.unique()):
            return True
    if (unseen := unseen_share(design, folds, weight)) < _MOST_UNSEEN:
        return False
    shuffled = folds[torch.from_numpy(np.random.default_rng(0).permutation(len(folds))).to(folds.device)]
    return unseen - unseen_share(design, shuffled, weight) >= _MOST_UNSEEN


def _arms_share_clusters(arm: Tensor, clusters: Tensor) -> bool:
    smallest = arm == arm.bincount().argmin()
    return bool(torch.isin(clusters[smallest], clusters[~smallest]).sum() >= _LEAST_MIXED * smallest.sum())
