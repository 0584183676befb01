"""The treatment that rows take up, in a study whose arms are the levels of an instrument."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames import roles
from torchcal.data.frames.columns import missing_rows, require_complete
from torchcal.errors import DataError
from torchcal.learners.learner import Task
from torchcal.learners.search.finder import Cells
from torchcal.nn.families import BINOMIAL
from torchcal.storage.layout import saved_as
from torchcal.study.learning import Responses
from torchcal.study.prepare import Reader
from torchcal.study.study import Study


@saved_as("uptake")
@dataclass(frozen=True, eq=False)
class Uptake:
    """The treatment of an analysis with an instrument.

    Attributes:
        seen: The treatment levels under which the outcome is seen.
    """

    name: str
    labels: list[Any]
    taken: Tensor
    seen: list[int]


def read_uptake(reader: Reader, columns: Mapping[str, pd.Series]) -> Uptake:
    """Read the binary treatment, and find the treatment levels under which the outcome is observed."""
    treatment, sums = columns["treatment"], reader.sums
    if len({value for shard in sums.gather(list(treatment.dropna().unique()[:2])) for value in shard}) == 1:
        raise DataError(
            f"The instrument {columns['instrument'].name!r} never moves the treatment {treatment.name!r}, which "
            "has one value only. Check both columns."
        )
    taken, labels = roles.read_arms(treatment, "treatment", sums, binary=True)
    absent = missing_rows(columns["outcome"])
    seen = [d for d in (0, 1) if not all(sums.gather(bool(absent[taken == d].all())))]
    require_complete(
        columns["outcome"][np.isin(taken, seen or [0, 1])],
        "Drop those rows. The outcome may be missing only under one whole level of the treatment.",
    )
    if len(seen) == 1:
        reader.remarks.append(f"The outcome is seen only where {treatment.name} is {labels[seen[0]]!r}.")
    return Uptake(str(treatment.name), labels, reader.tensor(taken), seen)


def instrument_responses(study: Study, uptake: Uptake) -> Responses:
    """The treatment and the outcome, for learners. Cell `2 z + d` has the instrument z and the treatment d."""
    assert study.outcome is not None
    strata = study.strata
    codes, seen = 2 * strata.stratum + uptake.taken, torch.isin(uptake.taken, uptake.taken.new_tensor(uptake.seen))
    filled = study.sums.total(codes.bincount(minlength=4)) > 0
    cells = Cells(codes[study.whole.rows], np.array([[0, 0, 1, 1], [0, 1, 0, 1]], dtype=bool))
    mixed = [z for z in (0, 1) if filled[2 * z : 2 * z + 2].all()]
    levels = {2 * z: str(strata.labels[z]) for z in mixed}
    names = {2 * z + d: f"{strata.labels[z]}, {d}" for z in (0, 1) for d in uptake.seen if filled[2 * z + d]}
    return cells, [
        Task("treatment", uptake.taken, BINOMIAL, strata.within(mixed), strata.stratum, [0], levels),
        Task("outcome", study.outcome, study.family, seen, codes.where(seen, -1), [0, 1], names),
    ]
