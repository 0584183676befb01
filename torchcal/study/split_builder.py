"""Builds a study's data splits: the regressors on all the rows, and on each cross-fitting fold of a learned map."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.batch_loaders import BatchLoader
from torchcal.data.regressors.covariates import function_batch_loader
from torchcal.data.regressors.feature_inputs import FEATURE_INPUTS_ARGUMENT
from torchcal.data.regressors.row_readers import RowReader
from torchcal.data.regressors.standardized import Regressors, standardize
from torchcal.errors import SeparationError, abbreviated_list
from torchcal.estimates.sampling import Sampling
from torchcal.nn.families import GAUSSIAN, Family
from torchcal.nn.features import column_positions, feature_map_steps
from torchcal.runtime.draws import IsolatedRNG
from torchcal.runtime.indexing import index_tensor
from torchcal.study.arms import MIN_ROWS_TO_MODEL, Arms
from torchcal.study.data_split import DataSplit
from torchcal.study.feature_maps import first_feature_map, inputs_for_bias_check, is_plain_function, with_feature_map
from torchcal.study.predictions import OUT_OF_FOLD_REMEDY, check_predictions, predictions_as_regressors
from torchcal.study.preprocessor import Preprocessor
from torchcal.study.rows import Rows
from torchcal.study.settings import Settings
from torchcal.study.strata import is_target

# Implementation detail: the most columns that a remark lists by name.
_MAX_NAMES_SHOWN = 8


class DataSplitBuilder:
    """Encodes the covariates of the rows in use, and builds data splits from them.

    Attributes:
        row_readers: The encoded covariates, keyed by model type or by argument name.
        predictions: The user's predictions as validated matrices, by kind.
        prediction_regressors: Those predictions as regressors.
        map_inputs: The inputs of the call's first feature map.
        learned_inputs: The inputs of a learned map's module.
        shared_regressors: The regressors that all the data splits have in common, before standardization.
    """

    def __init__(
        self,
        options: Mapping[str, Any],
        settings: Settings,
        rows: Rows,
        sampling: Sampling,
        family: Family | None,
    ) -> None:
        self.options, self.settings, self.sampling = options, settings, sampling
        self.covariate_blocks, self.raw_inputs = rows.covariate_blocks, rows.raw_inputs
        self.used_rows, self.arms = rows.used_rows, rows.arms
        self.device, self.accurate_dtype = sampling.weight.device, sampling.weight.dtype
        self.stratum = index_tensor(self.arms.stratum, self.device)
        self.dtype = torch.float32 if self.accurate_dtype == torch.float32 else options.get("dtype") or torch.float64
        weight = rows.weight / sampling.weight_scale
        used_rows, arms = self.used_rows, self.arms.arms
        self.row_readers = {
            key: block.encode(used_rows, weight, self.device, sampling.sums)
            for key, block in self.covariate_blocks.items()
        }
        self.encodings = {key: block.encoding for key, block in self.covariate_blocks.items()}
        self.predictions = check_predictions(self.raw_inputs, used_rows, arms, family or GAUSSIAN)
        self.prediction_regressors = predictions_as_regressors(
            self.predictions, len(used_rows), arms, family or GAUSSIAN, self.device
        )
        self.map_inputs = self._batch_loader()
        with IsolatedRNG(settings.seed):
            # A fit without an outcome always copies the module, so that later changes to it can't affect predict().
            preprocessor = self._build_preprocessor(may_share_weights=family is not None)
            self.shared_regressors, self.learned_inputs = preprocessor.apply(
                self.row_readers["covariates"],
                self.map_inputs,
                self.prediction_regressors,
                self.device,
                settings.progress,
            )
        # A map with named terms outputs its inputs first, and the term search has no use for its other terms.
        is_named_map = feature_map_steps(preprocessor.features) and not preprocessor.keeps_covariates
        n_searchable = (
            len(self.row_readers["covariates"].names)
            if is_named_map
            else len(self.shared_regressors.names) - len(self.prediction_regressors.names)
        )
        self.preprocessor = replace(preprocessor, n_searchable=n_searchable)

    def _batch_loader(self) -> BatchLoader:
        """Return the batch loader of the first feature map's inputs."""
        map_is_function = is_plain_function(first_feature_map(self.options))
        if FEATURE_INPUTS_ARGUMENT in self.raw_inputs:
            return self.raw_inputs[FEATURE_INPUTS_ARGUMENT].batch_loader(
                self.used_rows, self.device, as_tensors=not map_is_function
            )
        key = FEATURE_INPUTS_ARGUMENT if FEATURE_INPUTS_ARGUMENT in self.covariate_blocks else "covariates"
        row_reader = self.row_readers[key]
        return (
            function_batch_loader(row_reader, self.used_rows, self.covariate_blocks[key].container)
            if map_is_function
            else BatchLoader.from_reader(row_reader, self.used_rows)
        )

    def _build_preprocessor(self, may_share_weights: bool) -> Preprocessor:
        """Return the preprocessor of the encoded covariates and the argument `features`."""
        has_feature_inputs = FEATURE_INPUTS_ARGUMENT in {*self.covariate_blocks, *self.raw_inputs}
        raw_input_columns = {key: raw_input.columns for key, raw_input in self.raw_inputs.items()}
        preprocessor = Preprocessor(
            self.encodings["covariates"],
            self.encodings.get(FEATURE_INPUTS_ARGUMENT),
            None,
            True,
            has_feature_inputs,
            raw_input_columns=raw_input_columns,
        )
        features = self.options.get("features")
        return with_feature_map(
            preprocessor,
            features,
            self.map_inputs,
            self.device,
            has_ridge_prediction=self.settings.separate_ridge_prediction,
            may_share_weights=may_share_weights,
        )

    def unused_map_inputs(self, full_sample: DataSplit) -> Regressors | None:
        """Return the feature map's inputs that are not regressors, standardized for the bias check, or None."""
        row_reader = inputs_for_bias_check(
            self.preprocessor, first_feature_map(self.options), self.map_inputs, self.learned_inputs
        )
        if row_reader is None or not self.settings.bias_check:
            return None
        weight = self.sampling.weight[full_sample.rows]
        return standardize(
            row_reader,
            full_sample.rows.cpu().numpy(),
            full_sample.stratum_bounds,
            weight,
            self.dtype,
            self.sampling.sums,
        )[0]

    def build_full_sample(self, counts: list[int]) -> DataSplit:
        """Build the data split of all the rows.

        Raises if a regressor separates an arm from a stratum that the arm represents.
        """
        data_split, ranges = self._build_split(np.arange(len(self.stratum)), self.shared_regressors)
        arms = self.arms
        pairs = [
            (t, k)
            for t in arms.weighted_arms
            for k in arms.population.other_strata(t)
            if counts[k] >= MIN_ROWS_TO_MODEL
        ]
        for t, k in pairs:
            disjoint = (ranges[1, t] < ranges[0]) | (ranges[1] < ranges[0, t])
            for j in np.flatnonzero(disjoint[k]):
                # If the column also separates two arms, report those arms.
                separated_arms = [
                    other for other in arms.weighted_arms if disjoint[other, j] and counts[other] >= MIN_ROWS_TO_MODEL
                ]
                name = data_split.regressors.scaling.names[j]
                raise _separation_error(
                    arms, name, t, min([k, *separated_arms]), is_prediction=name in self.prediction_regressors.names
                )
        covariates = self.covariate_blocks["covariates"]
        covariates.reject_separating_levels(
            self.used_rows, arms.stratum, len(arms.labels), arms.name, self.sampling.sums
        )
        return data_split

    def remarks(self, full_sample: DataSplit) -> list[str]:
        """Return the summary's remarks on covariates that had missing values, and on constant regressors."""
        columns = {
            column.key: column for encoding in self.encodings.values() if encoding for column in encoding.columns
        }
        filled_in = [f"{column.key} ({column.n_missing:,})" for column in columns.values() if column.n_missing]
        scaling = full_sample.regressors.scaling
        constant = [name for name, scale in zip(scaling.names, scaling.scale, strict=True) if not scale]
        remarks = []
        if filled_in:
            remarks.append(f"Filled in and flagged missing values: {abbreviated_list(filled_in, _MAX_NAMES_SHOWN)}.")
        if constant:
            remarks.append(f"Constant, and so unused: {abbreviated_list(constant, _MAX_NAMES_SHOWN)}.")
        return remarks

    def build_fold_splits(self, folds: Tensor) -> list[DataSplit]:
        """Build one data split for each cross-fitting fold, given each row's fold."""
        labels = folds.cpu().numpy()
        rows_by_fold = [np.flatnonzero(labels == fold) for fold in range(labels.max() + 1)]
        return [
            self._build_split(rows, self.shared_regressors.take(rows), fold)[0]
            for fold, rows in enumerate(rows_by_fold)
        ]

    def _build_split(
        self, rows: np.ndarray, row_reader: RowReader, fold: int | None = None
    ) -> tuple[DataSplit, np.ndarray]:
        """Build the data split of the given `rows`, whose regressors `row_reader` numbers from 0.

        Returns:
            The data split, and each regressor's minimum and maximum in each stratum, `(2, strata, regressors)`, less a
                constant for each regressor.
        """
        n_strata = len(self.arms.labels)
        stratum = self.arms.stratum[rows]
        order = stratum.astype(np.min_scalar_type(n_strata)).argsort(kind="stable")
        bounds = [0, *np.bincount(stratum, minlength=n_strata).cumsum().tolist()]
        if self.device.type == "cpu":
            row_tensor = index_tensor(rows[order], self.device)
        else:  # The device sorts its own copy of the strata, which saves the upload of a number for each row.
            unsorted_rows = index_tensor(rows, self.device)
            row_tensor = unsorted_rows[self.stratum[unsorted_rows].argsort(stable=True)]
        rows = rows[order]
        weight = self.sampling.weight[row_tensor]

        def standardized(row_reader: RowReader, order: np.ndarray) -> tuple[Regressors, np.ndarray]:
            return standardize(row_reader, order, bounds, weight, self.dtype, self.sampling.sums)

        regressors, ranges = standardized(row_reader, order)
        extra_regressors: dict[str, Regressors] = {
            key: standardized(self.row_readers[key], rows)[0]
            for key in ("treatment", "outcome")
            if key in self.row_readers
        }
        unpenalized = self.options.get("unpenalized")
        if unpenalized is not None:
            if isinstance(unpenalized, str | Integral):
                names_or_indices = [unpenalized]
            else:
                names_or_indices = unpenalized.tolist() if hasattr(unpenalized, "tolist") else list(unpenalized)
            columns = [source_column.column for source_column in self.shared_regressors.source_columns]
            regressors.penalty_factors[
                column_positions(names_or_indices, self.shared_regressors.names, "unpenalized", columns)
            ] = 0
        prediction_positions = list(range(len(row_reader.names)))[
            len(row_reader.names) - len(self.prediction_regressors.names) :
        ]
        model_types = ("propensity", "quantile", "outcome") if prediction_positions else ()
        return DataSplit(
            row_tensor, bounds, regressors, extra_regressors, fold, dict.fromkeys(model_types, prediction_positions)
        ), ranges


def _separation_error(arms: Arms, column: str, arm: int, other: int, *, is_prediction: bool) -> SeparationError:
    """Return the error for a column whose values in an arm and in another stratum don't overlap."""
    name, label = arms.name, arms.labels[arm]
    if is_prediction and other < len(arms.arms):
        return SeparationError(
            f"{column!r} perfectly separates arm {label!r} of {name!r} from arm {arms.labels[other]!r}. "
            f"{OUT_OF_FOLD_REMEDY} If the predictions were already made that way, these arms can't be compared."
        )
    if is_target(arms, other):
        return SeparationError(
            f"In target, every value of {column!r} lies outside its range in arm {label!r} of {name!r}, so no weights "
            "can balance it. Check that it has the same units and coding as in the study. If it does, the study says "
            "nothing about this target, unless the covariate affects neither the treatment nor the effect's size: "
            "then leave it out."
        )
    if other >= len(arms.arms):
        return SeparationError(
            f"The covariate {column!r} perfectly predicts which outcomes are missing: its values in those rows and in "
            f"the rest of arm {label!r} don't overlap, so no weights can balance it. If it records that the outcome is "
            "missing, leave it out. Otherwise drop those rows, since no other rows can represent them."
        )
    return SeparationError(
        f"The covariate {column!r} perfectly predicts {name!r}: its values in arm {label!r} and in arm "
        f"{arms.labels[other]!r} don't overlap, so no weights can balance it. If it is a recoding or a result of "
        f"{name!r}, leave it out. If it is a confounder, these arms can't be compared."
    )
