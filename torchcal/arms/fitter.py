"""Turns a study into the model fitters and functionals that `torchcal.inference` works with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Regressors
from torchcal.estimates.sampling import Sampling
from torchcal.inference import Functional
from torchcal.inference.model_fitter import ModelFitter
from torchcal.inference.models import ModelId
from torchcal.inference.solving import FailureMessages
from torchcal.optim import CrossValidation
from torchcal.study.data_split import DataSplit
from torchcal.study.folds import fold_splitter
from torchcal.study.settings import Settings
from torchcal.study.strata import Strata
from torchcal.study.study import Study


@dataclass(frozen=True, eq=False)
class ArmFitter:
    """The inputs that every arm's models are fitted from: the strata, sample weights, regressors and options."""

    strata: Strata
    sampling: Sampling
    data_splits: list[DataSplit]
    settings: Settings

    @classmethod
    def of(cls, study: Study) -> Self:
        """Return the fitter of a study, with the study's own sample weights."""
        return cls(study.strata, study.sampling, study.data_splits, study.settings)

    def with_method(self, method: str) -> Self:
        """Return the fitter with another `method`, which decides whether its regressions are weighted."""
        return replace(self, settings=replace(self.settings, method=method))

    def model_fitter(
        self,
        model_type: str,
        data_split: DataSplit,
        *,
        arms: list[int] | None = None,
        extra_regressors: Regressors | None = None,
        unpenalized_if_possible: Sequence[int] = (),
    ) -> ModelFitter:
        """Return the `ModelFitter` for one model type, such as `"outcome"`, on the rows of one data split.

        Args:
            arms: The arms that must span several cross-validation folds. By default, all the arms that these models
                use.
            extra_regressors: Regressors to add to those of the data split.
            unpenalized_if_possible: Regressors to leave unpenalized. If the fit then fails, they are penalized without
                a warning.
        """
        settings, sampling = self.settings, self.sampling
        penalty = settings.penalties[model_type]
        folds = None
        if isinstance(penalty, CrossValidation):
            folds = fold_splitter(self.strata, sampling, data_split, model_type, settings.seed, arms).folds(
                penalty.folds
            )
        return ModelFitter(
            data_split.regressors_for(model_type).join(extra_regressors),
            sampling.weight[data_split.rows],
            None if sampling.clusters is None else sampling.clusters[data_split.rows],
            sampling.sums,
            penalty,
            folds,
            FailureMessages(self.strata.overlap_remedy, penalty_key=model_type, keywords=("tolerance", "unpenalized")),
            unpenalized=data_split.unpenalized.get(model_type, []),
            unpenalized_if_possible=unpenalized_if_possible,
            leverage=data_split.leverage.get(model_type),
            leverage_by_cluster=model_type in data_split.in_sample_shift,
            refit=settings.refit,
            centered=model_type == "propensity" and settings.constraint == "sum",
            may_saturate=model_type == "propensity",
            tolerance=settings.tolerance,
        )

    def functional(
        self, data_split: DataSplit, arm: int, other_strata: list[int], mass: Tensor | None = None
    ) -> Functional:
        """Return the functional `E[R_k · mass · m(x)]` on a data split's rows.

        Here m is the regression in `arm`, and `R_k` is the indicator of stratum k, for each k in `other_strata`.
        """
        stratum = self.strata.stratum[data_split.rows]
        membership = torch.stack([stratum == k for k in other_strata]).T
        return Functional(
            stratum == arm, membership if mass is None else membership * mass[data_split.rows].unsqueeze(1)
        )

    def target_groups(self, other_strata: list[int]) -> list[list[int]]:
        """Divide the strata that an arm represents into target groups, with one model output for each group."""
        return (
            [[k] for k in other_strata]
            if self.settings.calibrated and not self.strata.population.has_missing_outcomes
            else [other_strata]
        )

    def zeros(self) -> Tensor:
        """Return a matrix of zeros `(n, K)`, with a column for each stratum."""
        return self.sampling.weight.new_zeros(len(self.strata.stratum), len(self.strata.labels))


def make_model_id(model_type: str, data_split: DataSplit, name: str, arm: int | None) -> ModelId:
    """Return the `ModelId` of a model on a data split. The split's fold, if any, is appended to the `name`."""
    return ModelId(name + data_split.name_suffix, model_type, arm, data_split.fold)
