"""The folds of a study: those on which its penalties are cross-validated, and those of a learned map."""

from torch import Tensor

from torchcal.data.regressors.folds import make_folds
from torchcal.errors import DataError
from torchcal.estimates.sampling import Sampling
from torchcal.inference.folds import FoldSplitter
from torchcal.optim import CrossValidation
from torchcal.study.part import Part
from torchcal.study.strata import Strata
from torchcal.study.study import Study

_FEWEST_TO_LEARN = 10


def fold_splitter(
    strata: Strata, sampling: Sampling, part: Part, stage: str, seed: int, arms: list[int] | None = None
) -> FoldSplitter:
    """The fold splitter of a stage's models. Each of the `arms`, by default all in use, must span several folds."""
    arms = arms or (strata.compared if stage == "propensity" else strata.weighted)
    required, design = {t: strata.labels[t] for t in arms}, part.regressors_for(stage).design
    return FoldSplitter(sampling, strata.stratum, required, strata.name, seed, design, part.rows, part.dealt)


def stage_folds(study: Study, stage: str) -> tuple[FoldSplitter, Tensor] | None:
    """A stage's fold splitter and folds, or None without cross-validation. Raises if a stratum is too small."""
    if not isinstance(rule := study.settings.penalties[stage], CrossValidation):
        return None
    splitter = fold_splitter(study.strata, study.sampling, study.whole, stage, study.settings.seed)
    return splitter, splitter.folds(rule.folds)


def learning_folds(strata: Strata, sampling: Sampling, count: int, seed: int) -> Tensor:
    """The folds of a learned map, each with enough rows of every stratum."""
    labels, stratum, needed = strata.labels, strata.stratum, dict(enumerate(strata.arms))
    folds = make_folds(count, stratum, sampling.clusters, needed, strata.name, seed, sampling.sums)
    count = int(folds.max()) + 1
    sizes = (stratum * count + folds).bincount(minlength=len(labels) * count).view(-1, count).amin(1)
    if sizes.min() < _FEWEST_TO_LEARN:
        k = int(sizes.argmin())
        what = f"Arm {labels[k]!r} of {strata.name!r}" if k < len(strata.arms) else f"The set of {labels[k]!r} rows"
        raise DataError(
            f"{what} is too small for a learned map: one of the {count} folds has {int(sizes[k])} of its rows, and "
            f"needs {_FEWEST_TO_LEARN}. Use fewer folds, or search=True in the map's place."
        )
    return folds
