"""The rows that an analysis uses: those of the user's data, followed by those of any target population."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from torchcal.data.frames.columns import require_complete
from torchcal.data.frames.inputs import Inputs
from torchcal.data.regressors.covariates import Covariates
from torchcal.data.regressors.raw_inputs import RawInput
from torchcal.estimates.survey import SurveyStrata, nest_clusters
from torchcal.study.arms import Arms
from torchcal.study.target import SAMPLING_ARGUMENTS, Target


def read_sampling_columns(inputs: Inputs, options: Mapping[str, Any]) -> dict[str, pd.Series]:
    """Read the sample weights, clusters and strata that a call has. With strata, each has clusters of its own."""
    columns = {key: inputs.vector(key, options[key]) for key in SAMPLING_ARGUMENTS if options.get(key) is not None}
    if "clusters" in columns and "strata" in columns:
        columns["clusters"] = nest_clusters(columns["clusters"], columns["strata"])
    return columns


def take_rows(columns: Mapping[str, pd.Series], used_rows: np.ndarray) -> dict[str, pd.Series]:
    """Select the rows at the given positions from each column."""
    return {
        role: column if len(used_rows) == len(column) else column.iloc[used_rows] for role, column in columns.items()
    }


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of a study, on the host and before any encoding.

    Attributes:
        index: The labels of all the rows, whether in use or not.
        used_rows: The positions of the rows in use.
        weight: The sample weight of each row in use.
        clusters: The cluster number of each row in use, or None without clusters.
        cluster_labels: The label of each cluster number in the user's data.
        survey_strata: The survey strata of the rows in use, or None without them.
        arms: The stratum of each row in use.
        columns: The arguments that are one column each, on the rows in use, without a target's rows.
        covariate_blocks: The arguments to encode as numbers, on all the rows.
        raw_inputs: The arguments that are not encoded, on all the rows.
        target: The target population whose rows were appended, if any.
    """

    index: pd.Index
    used_rows: np.ndarray
    weight: np.ndarray
    clusters: np.ndarray | None
    cluster_labels: pd.Index
    survey_strata: SurveyStrata | None
    arms: Arms
    columns: dict[str, pd.Series]
    covariate_blocks: Mapping[str, Covariates]
    raw_inputs: Mapping[str, RawInput]
    target: Target | None = None

    @classmethod
    def of(
        cls,
        index: pd.Index,
        used_rows: np.ndarray,
        weight: np.ndarray,
        arms: Arms,
        columns: Mapping[str, pd.Series],
        covariate_blocks: Mapping[str, Covariates],
        raw_inputs: Mapping[str, RawInput],
    ) -> "Rows":
        """Build the rows from `columns` that cover all the data, so that every subgroup numbers the clusters alike."""
        used_columns = take_rows(columns, used_rows)
        clusters, labels, strata = None, pd.Index([]), None
        if "strata" in columns:
            require_complete(used_columns["strata"], "Give every row a stratum.")
        if "clusters" in columns:
            require_complete(used_columns["clusters"], "Give every row a cluster.")
            codes, labels = pd.factorize(columns["clusters"])
            clusters = codes[used_rows]
        if "strata" in columns:
            # What was sampled is the clusters, or else the units that several rows describe, or else the rows.
            strata = SurveyStrata.read(columns["strata"], columns.get("clusters", columns.get("unit"))).take(used_rows)
        return cls(index, used_rows, weight, clusters, labels, strata, arms, used_columns, covariate_blocks, raw_inputs)

    def with_target(self, target: Target) -> "Rows":
        """Return these rows followed by the target's. The sample weights have mean 1 within each of the two samples."""
        return replace(
            self,
            index=self.index.to_flat_index().append(target.index.to_flat_index()),
            used_rows=np.r_[self.used_rows, len(self.index) + target.used_rows],
            weight=np.r_[self.weight / self.weight.mean(), target.weight],
            clusters=None if self.clusters is None else target.cluster_codes(self.clusters, self.cluster_labels),
            survey_strata=self.survey_strata and target.strata and self.survey_strata.followed_by(target.strata),
            arms=self.arms.with_target(len(target.used_rows)),
            covariate_blocks=target.covariate_blocks,
            raw_inputs=target.raw_inputs,
            target=target,
        )

    def folds_with_target(self, study_folds: np.ndarray, n_folds: int) -> np.ndarray:
        """Extend the user's folds to a target's rows, which take the folds in turn. A cluster stays in one fold."""
        units = np.arange(len(self.used_rows)) if self.clusters is None else self.clusters
        folds = np.arange(units.max() + 1, dtype=np.int64) % n_folds
        folds[units[: len(study_folds)]] = study_folds
        return folds[units]
