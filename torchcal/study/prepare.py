"""Builds a `Study` from a call's arguments.

Each fit function opens a `StudyBuilder`, and uses it to read the columns that are specific to that function.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames import roles
from torchcal.data.frames.inputs import Inputs
from torchcal.data.regressors.batch_loaders import BatchLoader
from torchcal.errors import Concern, DataError, SeparationError
from torchcal.estimates.sampling import Sampling
from torchcal.inference.folds import read_fold_labels
from torchcal.nn import Learned
from torchcal.nn.families import FAMILIES, POISSON
from torchcal.nn.features import feature_map_steps
from torchcal.optim import CrossValidation
from torchcal.runtime.indexing import index_tensor
from torchcal.runtime.sums import RowSums, accurate_dtype
from torchcal.study.arguments import choose_device, complete_rows, read_regressor_arguments
from torchcal.study.arms import Arms, read_arms, separate_missing_outcomes
from torchcal.study.encoded_outcome import EncodedOutcome, Subgroup, encode_outcome
from torchcal.study.feature_maps import copy_learned_map, frozen_layer_remarks
from torchcal.study.folds import cross_fitting_folds
from torchcal.study.population import PopulationArguments
from torchcal.study.ranks import column_names, options_fingerprint, require_same_options
from torchcal.study.rows import Rows, read_sampling_columns, take_rows
from torchcal.study.settings import EarlierFit, Settings, read_settings
from torchcal.study.split_builder import DataSplitBuilder
from torchcal.study.strata import Strata, explaining_fold_errors
from torchcal.study.study import Study
from torchcal.study.support import CallOptions, Option, adding_supported_remedies, require_support
from torchcal.study.target import Target


@dataclass(frozen=True, eq=False)
class PreparedStudy:
    """A study on which no learner has run yet, with the other inputs that its fit needs.

    Attributes:
        probabilities: Known treatment probabilities `(n, arms)`, if any. The rows of a target population get the
            study's mean probabilities.
        network: A feature map to train and its inputs, if the call has one.
        map_inputs: The inputs of the call's first feature map.
        map_outputs: The output of the frozen feature map, if the call has one, and otherwise the same as `map_inputs`.
        predictions: The user's predictions, as `check_predictions` returns them.
        call: The options that the call uses, for `require_support`.
        encoded_outcome: The outcome, if the study has one.
    """

    study: Study
    probabilities: Tensor | None
    network: tuple[Learned, BatchLoader] | None
    map_inputs: BatchLoader
    map_outputs: BatchLoader
    predictions: dict[str, np.ndarray]
    call: CallOptions
    encoded_outcome: EncodedOutcome | None

    @property
    def has_learners(self) -> bool:
        """Whether any learner will make regressors from the responses."""
        return bool(self.network or self.study.settings.search or self.study.settings.separate_ridge_prediction)

    def with_concerns(self, concerns: list[Concern]) -> "PreparedStudy":
        """Return a copy whose study also has these warnings about the data."""
        return replace(self, study=replace(self.study, concerns=list(dict.fromkeys(self.study.concerns + concerns))))


@contextmanager
def open_study_builder(
    function: Option | None,
    data: Any,
    options: Mapping[str, Any],
    columns: Mapping[str, Any],
    population_arguments: PopulationArguments,
    extra_covariates: Mapping[str, Any] | None = None,
) -> Iterator["StudyBuilder"]:
    """Yield the `StudyBuilder` of one call.

    An error inside the `with` block is raised in every process, with the remedies that suit the call appended.

    Args:
        function: The fit function, if `REFUSALS` or `ABSENT_KEYWORDS` mentions it.
        columns: The fit function's own arguments that are one column each, by argument name.
        extra_covariates: Further covariates, by the model type that uses them.
    """
    sums = RowSums(options.get("process_group"))
    call = describe_call(function, options)
    with sums.propagate_errors(), adding_supported_remedies(call):
        call.update(population_arguments.options)
        require_support(call)
        builder = StudyBuilder(data, options, columns, extra_covariates or {}, population_arguments, call, sums)
        if sums.is_distributed:
            named_arguments = (
                column_names(columns),
                column_names(extra_covariates or {}),
                population_arguments.among,
                population_arguments.missing_outcomes,
                population_arguments.kind,
            )
            require_same_options(sums, (named_arguments, options_fingerprint(builder.settings, options)))
        yield builder


def describe_call(function: Option | None, options: Mapping[str, Any]) -> dict[Option, bool]:
    """Return the options that a call uses, as far as they are known before its population and data are read."""
    features, propensity = options.get("features"), options.get("propensity")
    layers = features.modules() if isinstance(features, torch.nn.Module) else []
    return {
        **({} if function is None else {function: True}),
        Option.PROCESS_GROUP: options.get("process_group") is not None,
        Option.CLUSTERS: options.get("clusters") is not None,
        Option.STRATA: options.get("strata") is not None,
        Option.LEARNED: isinstance(features, Learned),
        Option.UNFITTED_MAP: any(not step.names for layer in layers for step in feature_map_steps(layer) or []),
        Option.PREDICTIONS: options.get("predictions") is not None,
        Option.NONLINEAR_LINK: any(
            options.get("family") == name for name, family in FAMILIES.items() if not family.is_linear
        ),
        Option.POISSON: options.get("family") == POISSON.name,
        Option.DOUBLY_CALIBRATED: options.get("method") == "doubly-calibrated",
        Option.BALANCING: options.get("method") == "balancing",
        Option.PROPENSITY: propensity is not None,
        Option.EARLIER_FIT: isinstance(propensity, EarlierFit),
    }


class StudyBuilder:
    """Builds a study in two steps, `read_rows` and `prepare`, between which a fit function reads its own columns.

    Attributes:
        has_known_probabilities: Whether the argument `propensity` holds known probabilities.
        remarks: Lines for the summary. Before `prepare`, a fit function may add remarks and change `settings`.
    """

    def __init__(
        self,
        data: Any,
        options: Mapping[str, Any],
        columns: Mapping[str, Any],
        extra_covariates: Mapping[str, Any],
        population_arguments: PopulationArguments,
        call: CallOptions,
        sums: RowSums,
    ) -> None:
        self.options, self.columns, self.extra_covariates = options, columns, extra_covariates
        self.population_arguments, self.call, self.sums = population_arguments, call, sums
        self.settings = read_settings(options)
        self.has_known_probabilities = not isinstance(options.get("propensity"), EarlierFit | None)
        self.inputs = Inputs(data)
        self.remarks: list[str] = []

    def to_tensor(self, values: np.ndarray) -> Tensor:
        """Copy an array to the fit's device, with floating-point values in that device's most accurate dtype."""
        if values.dtype.kind == "i":
            return index_tensor(np.array(values), self.device)
        tensor = torch.from_numpy(np.array(values))
        return (tensor.to(accurate_dtype(self.device)) if tensor.is_floating_point() else tensor).to(self.device)

    def prepare(self, study_rows: Rows, encoded_outcome: EncodedOutcome | None) -> tuple[PreparedStudy, Rows]:
        """Encode the covariates and build the study.

        Returns:
            The prepared study, and the rows with those of any target population appended. The rows are for the checks
                of the data, and should not be stored.
        """
        rows = self._with_target(study_rows) if self.population_arguments.kind == "target" else study_rows
        with self._attributing_errors_to_target(study_rows, encoded_outcome):
            study, split_builder = self._build(rows, encoded_outcome)
        network = None
        features = self.options.get("features")
        if isinstance(features, Learned):
            fewer_folds = "give Learned fewer folds" if features.folds > 2 else ""
            with explaining_fold_errors(study.strata, fewer_folds, "use no learned feature map"):
                folds = cross_fitting_folds(study.strata, study.sampling, features.folds, study.settings.seed)
            study = replace(
                study,
                data_splits=split_builder.build_fold_splits(folds),
                remarks=study.remarks + frozen_layer_remarks(features),
            )
            network = copy_learned_map(features, self.device), split_builder.learned_inputs
        probabilities = None if self._probabilities is None else self._known_probabilities(self._probabilities, rows)
        return PreparedStudy(
            study,
            probabilities,
            network,
            split_builder.map_inputs,
            split_builder.learned_inputs,
            split_builder.predictions,
            self.call,
            encoded_outcome,
        ), rows

    def treatment_arms(self, columns: Mapping[str, pd.Series]) -> Arms:
        """Read the levels of the column `"treatment"` as the arms."""
        return read_arms(columns["treatment"], "treatment", self.population_arguments, self.sums)

    def encode_outcome(self, rows: Rows) -> EncodedOutcome:
        """Encode the column `"outcome"` as numbers."""
        family, event = self.settings.family, self.options.get("event")
        return encode_outcome(rows.columns["outcome"], self.inputs.frame, family, event, self.sums)

    def _with_target(self, rows: Rows) -> Rows:
        """Read the argument `target`, and append its rows to the study's."""
        target = Target(
            self.population_arguments.target, rows.covariate_blocks, rows.raw_inputs, rows.used_rows, self.options
        )
        self.remarks += target.remarks
        return rows.with_target(target)

    @contextmanager
    def _attributing_errors_to_target(self, study_rows: Rows, encoded_outcome: EncodedOutcome | None) -> Iterator[None]:
        """Say in an error's message if the target population's rows caused it.

        Both samples are encoded together. If that fails, the study's rows are encoded alone to find which is at fault.
        """
        try:
            yield
        except DataError as error:
            if self.population_arguments.kind != "target" or isinstance(error, SeparationError):
                raise
            self._build(study_rows, encoded_outcome)
            raise DataError(
                f"In target, whose rows are read after the study's {len(study_rows.used_rows):,}: {error}"
            ) from error

    def _build(self, rows: Rows, encoded_outcome: EncodedOutcome | None) -> tuple[Study, DataSplitBuilder]:
        """Encode the rows, and return their study and the builder of its data splits."""
        columns, arms, options = rows.columns, rows.arms, self.options
        clusters = None if rows.clusters is None else self.to_tensor(rows.clusters)
        if (rows.weight == 1).all():
            weight = torch.ones(len(rows.weight), dtype=accurate_dtype(self.device), device=self.device)
        else:
            weight = self.to_tensor(rows.weight)
        sampling = Sampling.from_weights(weight, clusters, self.sums, rows.survey_strata)
        outcome, info = None, None
        if encoded_outcome is not None:
            values, info = (
                encoded_outcome.values_for_rows(columns.get("outcome", encoded_outcome.column)),
                encoded_outcome.info,
            )
            outcome = self._outcome_tensor(values, rows)
            self.remarks += encoded_outcome.remarks
        counts = arms.count_rows(self.sums, allow_single_row=self.population_arguments.allow_small_among)
        settings = self._with_fold_labels(rows)
        split_builder = DataSplitBuilder(options, settings, rows, sampling, None if info is None else info.family)
        full_sample = split_builder.build_full_sample(counts)
        sampling = sampling.with_fingerprints(split_builder.row_readers["covariates"].fetch)
        if outcome is not None:
            sampling = sampling.with_fingerprints(lambda positions: outcome[self.to_tensor(positions), None])
        arms_are_strata = arms.assigned_arm is arms.stratum  # If so, one tensor serves as both, which saves an upload.
        strata = Strata(
            name=arms.name,
            arms=arms.arms,
            labels=arms.labels,
            stratum=split_builder.stratum,
            assigned_arm=split_builder.stratum if arms_are_strata else self.to_tensor(arms.assigned_arm),
            counts=counts,
            weighted_arms=arms.weighted_arms,
            population=arms.population,
            ordered=arms.ordered,
        )
        study = Study(
            settings=settings,
            index=rows.index,
            index_without_target=None if rows.target is None else self.inputs.index,
            used_rows=rows.used_rows,
            strata=strata,
            sampling=sampling,
            outcome=outcome,
            outcome_info=info,
            full_sample=full_sample,
            data_splits=[full_sample],
            preprocessor=split_builder.preprocessor,
            remarks=self.remarks + split_builder.remarks(full_sample),
            unused_map_inputs=split_builder.unused_map_inputs(full_sample),
        )
        return study, split_builder

    def _outcome_tensor(self, values: np.ndarray, rows: Rows) -> Tensor:
        """Return the encoded outcome on the device, with 0 where it is missing and in a target's rows.

        If encoding left the user's own tensor on that device unchanged, the tensor is copied there and not uploaded.
        """
        given, n = self.columns.get("outcome"), len(rows.used_rows)
        if (
            isinstance(given, Tensor)
            and (given.device, given.layout, given.shape) == (self.device, torch.strided, (n,))
            and rows.target is None
            and np.array_equal(values, rows.columns["outcome"])
        ):
            return given.detach().to(accurate_dtype(self.device), copy=True)
        return self.to_tensor(np.pad(np.nan_to_num(values), (0, n - len(values))))

    def _known_probabilities(self, frame: pd.DataFrame, rows: Rows) -> Tensor:
        """Return the known probabilities `(n, arms)` on the rows in use, with the study's means for a target's rows."""
        probabilities = roles.arm_probabilities(frame.iloc[rows.used_rows[rows.arms.assigned_arm >= 0]], rows.arms.arms)
        return self.to_tensor(np.pad(probabilities, ((0, len(rows.used_rows) - len(probabilities)), (0, 0)), "mean"))

    def _read_columns(self) -> dict[str, pd.Series]:
        """Read every argument that is one column, on all the rows of the data."""
        options, inputs = self.options, self.inputs
        columns = {role: inputs.vector(role, value) for role, value in self.columns.items()}
        equals_outcome = [
            role != "outcome" and column.equals(columns.get("outcome")) for role, column in columns.items()
        ]
        if np.all(self.sums.gather(equals_outcome), axis=0).any():
            raise DataError("The outcome is the same column as the treatment or the instrument. Check the arguments.")
        columns |= read_sampling_columns(inputs, options)
        columns |= {
            f"{model_type} folds": inputs.vector("folds", cv.folds)
            for model_type, cv in self.settings.penalties.items()
            if isinstance(cv, CrossValidation) and hasattr(cv.folds, "__len__")
        }
        return columns

    def read_rows(
        self, sort_into_arms: Callable[[Mapping[str, pd.Series]], Arms], subgroup: Subgroup | None = None
    ) -> Rows:
        """Read the arguments, and choose the rows to use from the data or from one `subgroup`.

        `sort_into_arms` receives the one-column arguments on those rows, and returns their arms.
        """
        columns = self._read_columns()
        if subgroup is not None:
            self.inputs.vector("by", subgroup.by)
        self._probabilities = (
            roles.read_probabilities(self.options["propensity"], self.inputs) if self.has_known_probabilities else None
        )
        covariate_blocks, raw_inputs = read_regressor_arguments(
            self.options, self.extra_covariates, self.inputs, self.settings.missing
        )
        self.device = choose_device(self.options.get("device"), [*covariate_blocks.values(), *raw_inputs.values()])
        require_same_options(
            self.sums, ([block.frame is None for block in covariate_blocks.values()], list(raw_inputs))
        )
        require_support({**self.call, Option.FORMULA: any(block.formula for block in covariate_blocks.values())})
        complete = complete_rows(covariate_blocks, raw_inputs, self.settings.missing, len(self.inputs.index))
        used_rows, weight = self._choose_rows(columns, complete, subgroup)
        if subgroup is not None:
            subgroup.require_all_arms(columns["treatment"].iloc[used_rows])
        arms = sort_into_arms(take_rows(columns, used_rows))
        if self.population_arguments.missing_outcomes == "weight" or len(arms.arms) == 1:
            arms, keep, remark = separate_missing_outcomes(
                arms, columns["outcome"].iloc[used_rows], self.has_known_probabilities, self.sums
            )
            used_rows, weight = used_rows[keep], weight[keep]
            self.remarks.append(remark)
        require_support(
            {
                **self.call,
                Option.MANY_ARMS: len(arms.arms) > 2,
                Option.MISSING_OUTCOMES: arms.population.has_missing_outcomes,
            }
        )
        return Rows.of(self.inputs.index, used_rows, weight, arms, columns, covariate_blocks, raw_inputs)

    def _choose_rows(
        self, columns: Mapping[str, pd.Series], complete: np.ndarray, subgroup: Subgroup | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of the rows to use, and their sample weights."""
        n = len(self.inputs.index)
        weight = roles.read_sample_weights(columns["sample_weights"]) if "sample_weights" in columns else np.ones(n)
        candidates = np.arange(n) if subgroup is None else subgroup.rows
        positive_weight_rows = candidates[weight[candidates] > 0]
        used_rows = positive_weight_rows[complete[positive_weight_rows]]
        n_candidates, n_positive, n_used = np.sum(
            self.sums.gather([len(candidates), len(positive_weight_rows), len(used_rows)]), axis=0
        )
        if n_positive < n_candidates:
            self.remarks.append(f"Left out {n_candidates - n_positive:,} rows whose sample weight is 0.")
        if n_used < n_positive:
            self.remarks.append(f"Dropped {n_positive - n_used:,} of {n_positive:,} rows for missing covariates.")
        if n_used and not len(used_rows):
            raise DataError(
                f"One process has no rows left of the {n:,} that it was given, and every process needs some. "
                "Redistribute the rows, or leave that process out of process_group."
            )
        if not n_used:
            cause = "; ".join(remark.rstrip(".") for remark in self.remarks) or "The data is empty"
            raise DataError(f"No rows are left. {cause}. Check the data, sample_weights and missing=.")
        return used_rows, weight[used_rows]

    def _with_fold_labels(self, rows: Rows) -> Settings:
        """Return the settings, with the user's fold labels converted to fold numbers for the rows in use."""
        penalties = dict(self.settings.penalties)
        columns = rows.columns
        for model_type, cv in penalties.items():
            column = columns.get(f"{model_type} folds")
            if column is not None and isinstance(cv, CrossValidation):
                codes, n_folds = read_fold_labels(column, columns.get("clusters"), self.sums)
                penalties[model_type] = replace(cv, folds=self.to_tensor(rows.folds_with_target(codes, n_folds)))
        return replace(self.settings, penalties=penalties)
