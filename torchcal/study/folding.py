"""The folds of a study: those on which its penalties are cross-validated, and those of a learned map."""

from torch import Tensor

from torchcal.data.regressors.folds import make_folds
from torchcal.errors import DataError
from torchcal.estimates.sampling import Sampling
from torchcal.inference.folds import FoldDealer
from torchcal.optim import CrossValidation
from torchcal.study.part import Part
from torchcal.study.strata import Strata
from torchcal.study.study import Study

_FEWEST_TO_LEARN = 10


def fold_dealer(
    strata: Strata, sampling: Sampling, part: Part, stage: str, seed: int, arms: list[int] | None = None
) -> FoldDealer:
    """For a stage's models on a part. The `arms` must span several folds: by default, all that those models read."""
    arms = arms or (strata.compared if stage == "propensity" else strata.weighted)
    required, design = {t: strata.labels[t] for t in arms}, part.regressors_for(stage).design
    return FoldDealer(sampling, strata.stratum, required, strata.name, seed, design, part.rows, part.dealt)


def stage_folds(study: Study, stage: str) -> tuple[FoldDealer, Tensor] | None:
    """If a stage is cross-validated, its folds on all the rows, after their dealer. A small stratum is refused."""
    if not isinstance(rule := study.settings.penalties[stage], CrossValidation):
        return None
    dealer = fold_dealer(study.strata, study.sampling, study.whole, stage, study.settings.seed)
    return dealer, dealer.folds(rule.folds)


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
