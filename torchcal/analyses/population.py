"""The part of a fit that describes a population other than its own rows."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchcal.analyses.balancing import measure_balance, regressor_means
from torchcal.analyses.fit import Fit
from torchcal.arms.weighting import Weighting
from torchcal.errors import DataError
from torchcal.inference.models import Model
from torchcal.nn import Terms
from torchcal.study.study import Study
from torchcal.study.support import Option, offer

_MOST_TERMS_SHOWN = 6


@dataclass(frozen=True, eq=False, repr=False)
class TargetFit(Fit):
    """The result of a function that takes `target=`."""

    # With a target: each regressor's standardized mean `(2, p)` in the study's rows, and in the population.
    _profile: np.ndarray | None = field(default=None, kw_only=True)

    @classmethod
    def _of(cls, study: Study, weighting: Weighting, regressions: list[Model], *more: Any) -> Self:
        profile, strata, sampling = None, study.strata, study.sampling
        if strata.population.kind != "sample":
            own = sampling.weight * strata.observed if weighting.tilt is None else sampling.weight
            both = torch.stack([own, strata.population_weight(weighting.fitted_on(sampling))])
            profile = regressor_means(study.whole, both, study.sums)
        balance = measure_balance(study, weighting, strata.population)
        return cls(study, weighting, regressions, balance, *more, _profile=profile)

    def population(self) -> pd.DataFrame:
        """For a fit with `target`: each regressor's mean in the `study` and in the `target`, and their `difference`.

        The difference is in standard deviations of all the rows. The terms that a search added are left out.
        """
        if self._profile is None:
            remedy = offer(self._call, Option.TARGET, "Fit with target=.") or "balance() describes them."
            raise DataError(f"This fit has no target, so its population is among its own rows. {remedy}")
        whole = self._study.whole
        scaling, width = whole.regressors.scaling, [m.in_features for m in whole.maps if isinstance(m, Terms)]
        own, target = self._profile * scaling.scale + scaling.center
        columns = {"study": own, "target": target, "difference": self._profile[1] - self._profile[0]}
        return pd.DataFrame(columns, pd.Index(scaling.names, name="term")).iloc[: min(width, default=None)]

    @property
    def _where(self) -> str:
        """What a caption says of the population."""
        kind = self._study.strata.population.kind
        return "" if kind == "sample" else f" in the {kind} population"

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = list(super()._tables().items())
        if self._profile is not None and len(table := self.population()):
            largest = table.iloc[np.argsort(-table["difference"].abs().to_numpy(), kind="stable")[:_MOST_TERMS_SHOWN]]
            caption = "The population, where its means differ most from the study's"
            tables.insert(len(self._headline()), (caption, largest))
        return dict(tables)
