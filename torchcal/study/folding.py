"""The folds on which a study's penalties are cross-validated."""

import torch
from torch import Tensor

from torchcal.data.folds import make_folds
from torchcal.optim import CrossValidation
from torchcal.study.part import Part
from torchcal.study.study import Study


def stage_folds(study: Study, stage: str, part: Part) -> Tensor | None:
    """The folds of a part's rows, if this stage is cross-validated."""
    cv = study.settings.penalties[stage]
    if not isinstance(cv, CrossValidation):
        return None
    rows, back = part.rows.sort()
    spec = cv.folds[rows] if isinstance(cv.folds, Tensor) else int(cv.folds)
    clusters = None if study.sampling.clusters is None else study.sampling.clusters[rows]
    arms = study.arms if study.pooled else study.labels  # The lost rows may be few.
    needed = dict(enumerate(arms)) if stage == "propensity" else {t: study.labels[t] for t in study.targets}
    folds = make_folds(spec, study.arm[rows], clusters, needed, study.name, study.settings.seed, study.sums)
    return torch.empty_like(folds).index_copy_(0, back, folds)
