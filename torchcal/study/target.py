"""Reads the rows of a target population, and appends them to the study's rows."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from torchcal.data.formula.syntax import declared_categorical
from torchcal.data.frames.columns import as_numbers, missing_rows, require_complete
from torchcal.data.frames.inputs import Inputs, as_frame, to_numpy
from torchcal.data.frames.roles import read_sample_weights
from torchcal.data.frames.sparse_columns import is_zero_filled_sparse, numeric_matrix, sparse_frame
from torchcal.data.regressors.covariates import Covariates
from torchcal.data.regressors.raw_inputs import RawInput, raw_input_from_frame
from torchcal.data.regressors.row_readers import as_array
from torchcal.errors import DataError, abbreviated_list, describe_row, did_you_mean, prefix_errors
from torchcal.estimates.survey import SurveyStrata, nest_clusters
from torchcal.runtime.memory import require_memory
from torchcal.study.support import Option, require_support

_ERROR_PREFIX = "In target"
# The arguments that say how the rows were sampled. A target may have a column for each.
SAMPLING_ARGUMENTS = ("sample_weights", "clusters", "strata")


class Target:
    """The argument `target`, validated against the study's covariates on the study's rows in use.

    Attributes:
        index: The labels of all the target's rows.
        used_rows: The positions of the target's rows in use.
        weight: The sample weights of those rows, scaled to mean 1.
        clusters: The cluster labels of those rows, if the target has that column.
        strata: The survey strata of those rows, if the study has strata, and otherwise None.
        study_blocks: The study's covariates, keyed by model type or by argument name.
        target_blocks: The target's covariates, under the same keys.
        covariate_blocks: The study's covariates with the target's rows appended.
        raw_inputs: The study's arguments that are not encoded, with the target's rows appended.
    """

    def __init__(
        self,
        rows: Any,
        covariate_blocks: Mapping[str, Covariates],
        raw_inputs: Mapping[str, RawInput],
        used_rows: np.ndarray,
        options: Mapping[str, Any],
    ) -> None:
        with prefix_errors(_ERROR_PREFIX):
            self._frame = as_frame(rows)
        self._array: Any = as_array(rows, "target") if self._frame is None else np.zeros(0)
        self.index = pd.RangeIndex(self._array.shape[0]) if self._frame is None else self._frame.index
        self.study_blocks, self.study_rows = covariate_blocks, used_rows
        self.remarks: list[str] = []
        self.target_blocks = {key: self._read_block(block) for key, block in covariate_blocks.items()}
        target_inputs = {key: self._read_raw_input(study_input) for key, study_input in raw_inputs.items()}

        weight_column = self._matching_column(options, "sample_weights", "its rows count equally")
        with prefix_errors(_ERROR_PREFIX):
            weight = np.ones(len(self.index)) if weight_column is None else read_sample_weights(weight_column)
            keep = weight > 0
            for block in self.target_blocks.values():
                keep &= block.complete_rows()
            for target_input in target_inputs.values():
                keep &= target_input.complete_rows(covariate_blocks["covariates"].missing)
                target_input.require_complete(np.flatnonzero(keep))
        self.used_rows = np.flatnonzero(keep)
        if len(self.used_rows) < 2:
            raise DataError(
                f"target needs at least 2 rows that have no missing values and a positive weight, and has "
                f"{len(self.used_rows)}. Give a sample of the population's covariates, with one row for each unit."
            )
        if len(self.used_rows) < len(keep):
            self.remarks.append(f"Left out {(~keep).sum():,} of the target's rows, for missing values or weight 0.")
        self.weight = weight[keep] / weight[keep].mean()
        self.remarks.append(
            f"The estimates are for the target's population, represented by {len(self.used_rows):,} rows."
        )
        self._read_clusters_and_strata(options)
        self.covariate_blocks = {
            key: self._stack_block(covariate_blocks[key], self.target_blocks[key]) for key in covariate_blocks
        }
        self.raw_inputs = {key: raw_inputs[key].concat(target_input) for key, target_input in target_inputs.items()}
        self._remark_on_other_columns(options)

    def _read_clusters_and_strata(self, options: Mapping[str, Any]) -> None:
        """Set `clusters` and `strata`. If the study has strata, the target is a separate survey with its own."""
        clusters = self._matching_column(options, "clusters", "its rows are taken as independent")
        strata = self._matching_column(options, "strata", "its rows are taken as one stratum")
        self.strata = None
        with prefix_errors(_ERROR_PREFIX):
            for column, noun in (clusters, "cluster"), (strata, "stratum"):
                if column is not None:
                    require_complete(column.iloc[self.used_rows], f"Give every row of target a {noun}.")
            if options.get("strata") is not None:
                strata = pd.Series("target", range(len(self.index)), name="strata") if strata is None else strata
                clusters = None if clusters is None else nest_clusters(clusters, strata)
                self.strata = SurveyStrata.read(strata, clusters).take(self.used_rows)
        self.clusters = None if clusters is None else clusters.iloc[self.used_rows]

    def _read_raw_input(self, study_input: RawInput) -> RawInput:
        """Read the target's columns for one of the study's arguments that are not encoded."""
        require_support(
            {Option.TARGET_ROWS: True, Option.UNNAMED_INPUTS: self._frame is None or not study_input.columns}
        )
        with prefix_errors(_ERROR_PREFIX):
            return raw_input_from_frame(study_input.argument, study_input.columns or [], self._frame)

    def _read_block(self, study_block: Covariates) -> Covariates:
        """Read the target's values for one of the study's blocks of covariates."""
        frame, array = self._frame, self._array
        unnamed = study_block.argument != "covariates" and (frame is None or study_block.container != "frame")
        require_support({Option.TARGET_ROWS: True, Option.UNNAMED_INPUTS: unnamed})
        shape = tuple(study_block.array.shape[1:]) if study_block.frame is None else study_block.frame.shape[1:]
        if frame is not None and study_block.frame is not None:
            for key in study_block.frame.columns:
                if key not in frame.columns:
                    raise DataError(
                        f"target lacks the covariate {key!r}.{did_you_mean(key, frame.columns)} Add it, or leave it "
                        f"out of {study_block.argument}= if it affects neither the treatment nor the effect's size."
                    )
            return Covariates(frame[list(study_block.frame.columns)], "target", Inputs(None), study_block.missing)
        if frame is not None:
            sparse = len(frame.columns) and all(map(is_zero_filled_sparse, frame.dtypes))
            array = as_array(numeric_matrix(frame) if sparse else frame.to_numpy(), "target")
        if tuple(array.shape[1:]) != shape:
            raise DataError(
                f"The rows of target have shape {tuple(array.shape[1:])}, and those of the covariates {shape}. "
                "Give the same columns in the same order, or give both as data frames."
            )
        if study_block.frame is not None and scipy.sparse.issparse(array):
            array = sparse_frame(array, study_block.frame.columns)
        elif study_block.frame is not None:
            array = pd.DataFrame(to_numpy(array), columns=study_block.frame.columns)
        return Covariates(array, "target", Inputs(None), study_block.missing)

    def _matching_column(self, options: Mapping[str, Any], argument: str, consequence: str) -> pd.Series | None:
        """Return the target's column with the name of the study's column for an argument, or None.

        If the study has that argument and the target has no such column, a remark states the `consequence`.
        """
        value = options.get(argument)
        if value is None:
            return None
        name = value if pd.api.types.is_scalar(value) else getattr(value, "name", None)
        if self._frame is None or name is None or name not in self._frame.columns:
            self.remarks.append(f"The target has no column for {argument}, so {consequence}.")
            return None
        return self._frame[name].reset_index(drop=True)

    def _stack_block(self, study_block: Covariates, target_block: Covariates) -> Covariates:
        """Return a block of the study's covariates with the target's rows appended."""
        stacked = copy.copy(study_block)
        if study_block.frame is None or target_block.frame is None:
            _require_finite(target_block.array, self.used_rows)
            stacked.array = _stack_arrays(study_block.array, target_block.array)
            return stacked
        categorical_columns = declared_categorical(study_block.formula) if study_block.formula else set()
        columns = {
            key: self._stack_column(study_block.frame[key], target_block.frame[key], key in categorical_columns)
            for key in study_block.frame
        }
        stacked.frame = pd.DataFrame(columns, index=pd.RangeIndex(len(study_block.frame) + len(target_block.frame)))
        return stacked

    def _stack_column(self, study_column: pd.Series, target_column: pd.Series, is_categorical: bool) -> pd.Series:
        """Append the target's values of one covariate to the study's, converted to the study's type and levels.

        `is_categorical` says whether a formula declares the covariate to be categorical.
        """
        if (
            is_zero_filled_sparse(study_column.dtype)
            and is_zero_filled_sparse(target_column.dtype)
            and not is_categorical
            and not missing_rows(target_column).any()
        ):
            return pd.concat(
                [column.astype(pd.SparseDtype(float, 0)) for column in (study_column, target_column)], ignore_index=True
            )
        study_used, target_used = study_column.iloc[self.study_rows], target_column.iloc[self.used_rows]
        with prefix_errors(_ERROR_PREFIX):
            n_missing = missing_rows(target_used).sum()
        if n_missing and not missing_rows(study_used).any():
            raise DataError(
                f"In target, {study_column.name!r} has {n_missing:,} missing values, and the study has no rows with a "
                "missing value to represent them. Fill them in, or use missing='drop'."
            )
        study_numbers = as_numbers(study_column)
        if study_numbers is None or is_categorical:
            levels = _matching_levels(
                study_column.name,
                study_used[~missing_rows(study_used)].unique(),
                target_used[~missing_rows(target_used)],
            )
            # A row that is not in use may have a level that the study lacks. Any value will do for it.
            target_column = (
                target_column.astype(object)
                .map(levels)
                .where(target_column.index.isin(self.used_rows), study_used.iloc[0])
            )
            return pd.concat([study_column, target_column.astype(study_column.dtype)], ignore_index=True)
        with prefix_errors(_ERROR_PREFIX):
            target_numbers = as_numbers(target_column)
        if target_numbers is None:
            raise DataError(
                f"{study_column.name!r} holds numbers in the study, and levels or text in target. Convert it."
            )
        if study_column.dtype == target_column.dtype:
            return pd.concat([study_column, target_column], ignore_index=True)
        return pd.Series(np.r_[study_numbers, target_numbers])

    def _remark_on_other_columns(self, options: Mapping[str, Any]) -> None:
        """Add a remark that lists the target's columns that no argument uses."""
        if self._frame is None or self.study_blocks["covariates"].frame is None:
            return
        used_columns = {key for block in self.target_blocks.values() if block.frame is not None for key in block.frame}
        used_columns |= {key for raw_input in self.raw_inputs.values() for key in raw_input.columns or []}
        used_columns |= {options[key] for key in SAMPLING_ARGUMENTS if isinstance(options.get(key), str)}
        if unused_columns := [str(key) for key in self._frame.columns if key not in used_columns]:
            self.remarks.append(
                "Columns of the target that the study's covariates lack, and so unused: "
                f"{abbreviated_list(unused_columns)}."
            )

    def cluster_codes(self, study_codes: np.ndarray, labels: pd.Index) -> np.ndarray:
        """Return the cluster numbers of the study's rows followed by the target's.

        Without strata, a label that occurs in both samples is one cluster, numbered by its position in `labels`.
        """
        if self.clusters is None:
            return np.r_[study_codes, len(labels) + np.arange(len(self.used_rows))]
        shared = labels.astype(object).get_indexer(pd.Index(self.clusters, dtype=object))
        is_shared = (shared >= 0) & (self.strata is None)
        return np.r_[study_codes, np.where(is_shared, shared, len(labels) + pd.factorize(self.clusters)[0])]


def _matching_levels(name: Hashable, study_levels: Any, target_column: pd.Series) -> dict[Any, Any]:
    """Map each of the target's levels to the study's level that equals it, or else to one with the same text."""
    by_value, by_text = {level: level for level in study_levels}, {str(level): level for level in study_levels}
    counts = target_column.astype(object).value_counts()
    levels = {value: by_value.get(value, by_text.get(str(value))) for value in counts.index}
    if unmatched := [value for value, level in levels.items() if level is None]:
        raise DataError(
            f"In target, {counts.loc[unmatched].sum():,} rows have a level of {name!r} that the study lacks: "
            f"{abbreviated_list([repr(value) for value in unmatched])}.{did_you_mean(unmatched[0], study_levels)} The "
            "study says nothing about them. Drop those rows, or merge the level with another in both."
        )
    return levels


def _require_finite(array: Any, used_rows: np.ndarray) -> None:
    """Raise if an array from `as_array` has NaN or infinite values in the rows in use."""
    if scipy.sparse.issparse(array):
        entries = array.tocoo()
        rows = entries.row[~np.isfinite(entries.data)]
    else:
        finite = to_numpy(array.isfinite()) if isinstance(array, Tensor) else np.isfinite(array)
        rows = np.flatnonzero(~finite.all(tuple(range(1, finite.ndim))))
    rows = np.intersect1d(rows, used_rows)
    if len(rows):
        raise DataError(
            f"In target, {len(rows):,} rows have missing or infinite values, the first being {describe_row(rows[0])}. "
            "Correct or drop those rows."
        )


def _stack_arrays(study_array: Any, target_array: Any) -> Any:
    """Stack two arrays from `as_array` by rows, in the container type of the first."""
    if scipy.sparse.issparse(study_array):
        target_array = (
            target_array if scipy.sparse.issparse(target_array) else scipy.sparse.csr_array(to_numpy(target_array))
        )
        return scipy.sparse.vstack([study_array, target_array], format="csr")
    n_bytes = 8 * (study_array.shape[0] + target_array.shape[0]) * int(np.prod(study_array.shape[1:]))
    device = study_array.device if isinstance(study_array, Tensor) else torch.device("cpu")
    require_memory(
        n_bytes, device, "Joining the covariates and the target", "Pass a random sample of the target's rows."
    )
    target_array = target_array.toarray() if scipy.sparse.issparse(target_array) else target_array
    if not isinstance(study_array, Tensor):
        return np.concatenate([study_array, to_numpy(target_array)])
    target_array = target_array if isinstance(target_array, Tensor) else torch.from_numpy(np.array(target_array))
    return torch.cat(
        [
            study_array,
            (target_array.to(study_array.dtype) if study_array.is_floating_point() else target_array).to(device),
        ]
    )
