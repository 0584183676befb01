"""The base class of fits whose estimates can refer to a target population other than their own rows."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
import torch

from torchcal.analyses.balancing import measure_balance, regressor_means
from torchcal.analyses.fit import Fit
from torchcal.arms.weighting import PropensityWeights
from torchcal.errors import DataError
from torchcal.inference.models import Model
from torchcal.nn import Terms
from torchcal.study.study import Study
from torchcal.study.support import Option, remedy_if_supported

# Implementation detail: the number of regressors in a summary's table of the target population.
_MAX_TERMS_IN_SUMMARY = 6


@dataclass(frozen=True, eq=False, repr=False)
class TargetFit(Fit):
    """Base class of the results of the fit functions that take `target`."""

    # With a target: each regressor's standardized mean `(2, p)` in the study's rows, and in the population.
    _regressor_means: np.ndarray | None = field(default=None, kw_only=True)

    @classmethod
    def _assemble(
        cls, study: Study, propensity_weights: PropensityWeights, regressions: list[Model], *subclass_fields: Any
    ) -> Self:
        """Create the fit, measuring its balance and, if it has a target, the regressors' means."""
        strata, sampling = study.strata, study.sampling
        means = None
        if strata.population.kind != "sample":
            study_weight = sampling.weight * strata.observed if propensity_weights.tilting is None else sampling.weight
            weights = torch.stack([study_weight, strata.population_weight(propensity_weights.model_sampling(sampling))])
            means = regressor_means(study.full_sample, weights, study.sums)
        balance = measure_balance(study, propensity_weights, strata.population)
        return cls(study, propensity_weights, regressions, balance, *subclass_fields, _regressor_means=means)

    def population(self) -> pd.DataFrame:
        """Compare the regressors' means in the study with their means in the target population.

        Terms that were added by `search=True` are left out.

        Returns:
            A data frame indexed by `term`. The columns `study` and `target` hold the means, and `difference` is the
            target's mean minus the study's, in standard deviations of all the rows.

        Raises:
            DataError: If the fit was made without `target`.
        """
        if self._regressor_means is None:
            remedy = (
                remedy_if_supported(self._call_options, Option.TARGET, "Fit with target=.")
                or "Use balance() to describe those rows."
            )
            raise DataError(
                f"This fit has no target, so there is no other population to compare its rows with. {remedy}"
            )
        full_sample = self._study.full_sample
        scaling = full_sample.regressors.scaling
        input_widths = [m.in_features for m in full_sample.feature_maps if isinstance(m, Terms)]
        study_means, target_means = self._regressor_means * scaling.scale + scaling.center
        columns = {
            "study": study_means,
            "target": target_means,
            "difference": self._regressor_means[1] - self._regressor_means[0],
        }
        return pd.DataFrame(columns, pd.Index(scaling.names, name="term")).iloc[: min(input_widths, default=None)]

    @property
    def _population_suffix(self) -> str:
        """The end of a caption that names the population, or an empty string if that is the sample itself."""
        kind = self._study.strata.population.kind
        return "" if kind == "sample" else f" in the {kind} population"

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = list(super()._tables().items())
        if self._regressor_means is not None and len(table := self.population()):
            largest = table.iloc[
                np.argsort(-table["difference"].abs().to_numpy(), kind="stable")[:_MAX_TERMS_IN_SUMMARY]
            ]
            caption = "The population, where its means differ most from the study's"
            tables.insert(len(tables) - 1, (caption, largest))
        return dict(tables)
