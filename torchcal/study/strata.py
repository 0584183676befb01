"""How messages speak of a stratum. A target's rows and the lost ones are no arm, and an arm's remedies don't apply."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchcal.data.regressors.folds import FoldsError
from torchcal.errors import DataError, either, sentence
from torchcal.study.arms import Arms, small_arm_remedies
from torchcal.study.study import Study


def is_target(strata: Arms | Study, k: int) -> bool:
    """Whether a stratum holds a target's rows."""
    return k >= len(strata.arms) and strata.population.kind == "target" and k in strata.population.strata


def called(strata: Arms | Study, k: int) -> str:
    """A stratum, as the subject of a sentence."""
    if k < len(strata.arms):
        return f"arm {strata.labels[k]!r} of {strata.name!r}"
    return "the target" if is_target(strata, k) else "the set of rows with no outcome"


def narrowing(study: Study) -> str:
    """The remedy for poor overlap that any call can follow."""
    if study.population.kind == "target":
        return "keep only the target's rows that the study could have included"
    return "keep only the rows where the arms overlap"


@contextmanager
def explaining_folds(study: Study, *remedies: str) -> Iterator[None]:
    """Say which stratum was too small for some folds, with its own remedies and then these."""
    try:
        yield
    except FoldsError as error:
        k = error.stratum
        own = ["give it more rows"] if is_target(study, k) else small_arm_remedies(study.arms)
        raise DataError(f"{sentence(f'{called(study, k)} {error.shortfall}')} {either(*own, *remedies)}") from None
