"""The validated data of one analysis."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames.roles import Outcome
from torchcal.data.regressors.standardized import Regressors
from torchcal.design.base import Design
from torchcal.errors import Concern
from torchcal.estimates.risks import is_binary
from torchcal.estimates.sampling import Sampling
from torchcal.nn.families import BINOMIAL, GAUSSIAN, Family
from torchcal.runtime.sums import RowSums
from torchcal.study.data_split import DataSplit
from torchcal.study.preprocessor import Preprocessor
from torchcal.study.settings import Settings
from torchcal.study.strata import Strata
from torchcal.study.support import Option, require_support


@dataclass(frozen=True, eq=False)
class Study:
    """The rows that an analysis uses, in the order of the user's data, with their arms, outcome and regressors.

    Attributes:
        settings: The validated options.
        index: The labels of all the rows of the data, followed by those of any target population.
        used_rows: The positions in `index` of the rows in use.
        strata: Each row's stratum, and the population.
        sampling: The sample weights and clusters.
        outcome: The outcome `(n,)`, with 0 where it is not observed, or None if the study has no outcome.
        outcome_info: The outcome's name, its family, and the level that counts as 1.
        full_sample: The data split of all the rows, with the regressors that they have in common.
        data_splits: The sets of rows that models are fitted on: the full sample, or the cross-fitting folds.
        preprocessor: What computes the regressors for new rows.
        remarks: Lines for the summary that say what was done to the data.
        concerns: The warnings that arise from the data before any model is fitted.
        index_without_target: The labels of the data's own rows if a target's rows follow them, and otherwise None.
        unused_map_inputs: A feature map's inputs that are not regressors, on the rows of `full_sample`. These inputs
            are kept only for the bias check.
    """

    settings: Settings
    index: pd.Index
    used_rows: np.ndarray
    strata: Strata
    sampling: Sampling
    outcome: Tensor | None
    outcome_info: Outcome | None
    full_sample: DataSplit
    data_splits: list[DataSplit]
    preprocessor: Preprocessor
    remarks: list[str]
    concerns: list[Concern] = field(default_factory=list)
    index_without_target: pd.Index | None = None
    unused_map_inputs: Regressors | None = None

    @property
    def family(self) -> Family:
        """The outcome's family. With no outcome it is Gaussian, so predicted outcomes are used untransformed."""
        return GAUSSIAN if self.outcome_info is None else self.outcome_info.family

    @cached_property
    def has_binary_outcome(self) -> bool:
        """Whether every outcome is 0 or 1. In a process group, every process must ask at the same point."""
        if self.outcome is None or self.settings.family == "auto":
            return self.family is BINOMIAL
        return is_binary(self.outcome, self.sampling)

    @property
    def outcome_maximum(self) -> float | None:
        """1 if the outcome is yes/no or a proportion, so that its means are risks, and otherwise None."""
        return 1.0 if self.family is BINOMIAL or self.has_binary_outcome else None

    @property
    def sums(self) -> RowSums:
        """The object that adds up sums over rows, across processes if there are several."""
        return self.sampling.sums

    @property
    def designs(self) -> list[Design]:
        """The design matrix of each data split."""
        return [data_split.regressors.design for data_split in self.data_splits]

    @property
    def options(self) -> dict[Option, bool]:
        """The options that this study uses, for `require_support`."""
        return {
            Option.PROCESS_GROUP: self.sums.is_distributed,
            Option.MANY_ARMS: len(self.strata.arms) > 2,
            **self.strata.population.options,
        }

    def require_support(self, option: Option, arm: object = None) -> None:
        """Raise if `option` can't be combined with this study's options. `arm` is a label for the message."""
        require_support({option: True, **self.options}, arm)

    def learned_df_share(self, model_type: str) -> float:
        """Return the degrees of freedom of a model type's learned predictions, per row of the weighted arms."""
        if (leverage := self.full_sample.leverage.get(model_type)) is None:
            return 0.0
        total = self.sums.total(
            (leverage * self.strata.in_strata(self.strata.weighted_arms)[self.full_sample.rows]).sum()
        )
        return float(total) / sum(self.strata.counts[t] for t in self.strata.weighted_arms)

    @property
    def data_index(self) -> pd.Index:
        """The labels of all the rows of the user's data, whether in use or not, without a target's rows."""
        return self.index if self.index_without_target is None else self.index_without_target

    def expand_to_data_rows(self, values: Tensor) -> Tensor:
        """Expand values for the rows in use to all the rows of the user's data, with 0 for the unused rows."""
        used_rows = torch.from_numpy(self.used_rows).long().to(values.device)
        return values.new_zeros(len(self.index)).index_copy_(0, used_rows, values)[: len(self.data_index)]
