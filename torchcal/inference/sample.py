"""The rows and regressors that a user's own estimator is fitted on."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchcal.data.frames.inputs import Inputs, to_numpy
from torchcal.data.regressors.encoding import MISSING_REMEDY
from torchcal.data.regressors.folds import FoldsError
from torchcal.data.regressors.row_readers import array_reader
from torchcal.data.regressors.standardized import standardize, standardize_like
from torchcal.design.base import Design
from torchcal.errors import DataError, require_choice, require_seed
from torchcal.estimates.estimates import Estimates, mean_estimates
from torchcal.estimates.intervals import as_small_sample_means
from torchcal.estimates.sampling import Sampling
from torchcal.inference.arguments import RegressorValues, copy_as_tensor
from torchcal.inference.folds import FoldSplitter, read_fold_labels
from torchcal.inference.model_fitter import ModelFitter
from torchcal.inference.solving import FailureMessages, read_penalty
from torchcal.nn.losses import as_columns
from torchcal.optim import CrossValidation
from torchcal.runtime.calls import public_computation
from torchcal.runtime.sums import RowSums, on_device


class Sample:
    """Rows of regressors, standardized once for all the models that are fitted on them.

    Models run on the device of `x`. Every other argument, here and in `calibrate` and `regress`, is matched to the
    rows of `x` by position, so all pandas objects among them must have the same index. No row is dropped.

    Args:
        x: The regressors `(n, p)`, without a constant: a dense or sparse tensor, an array, a scipy matrix, or a data
            frame of numbers.
        sample_weights: A weight for each row, 0 or more. Multiplying all the weights by a constant has no effect.
        clusters: A label for each row. A cluster's rows may be correlated.
        strata: A label for each row, of the stratum of a survey within which the row or its cluster was sampled.
        process_group: A `torch.distributed` group whose processes each pass their own rows, and make the same calls.
        seed: The random seed of the cross-validation folds.
        dtype: `torch.float32` halves the memory of the standardized copy of `x`. The default is float64.

    Raises:
        DataError: If `x` is not a finite matrix, or another argument doesn't match its rows.
    """

    @public_computation
    def __init__(
        self,
        x: Any,
        *,
        sample_weights: Any = None,
        clusters: Any = None,
        strata: Any = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
        seed: int = 0,
        dtype: torch.dtype | None = None,
    ) -> None:
        sums = RowSums(process_group)
        with sums.propagate_errors():
            require_choice("dtype", dtype, (None, torch.float64, torch.float32))
            if sums.is_distributed and clusters is not None:
                raise DataError("process_group doesn't support clusters, which may span processes. Fit in one process.")
            if sums.is_distributed and strata is not None:
                raise DataError("process_group doesn't support strata, which may span processes. Fit in one process.")
            values = RegressorValues(x, "x")
            device = x.device if isinstance(x, Tensor) else torch.device("cpu")
            array, self._names = values.array, values.names
            self._inputs = Inputs(None)
            if array.ndim != 2 or not array.shape[0]:
                raise DataError(f"x has shape {tuple(array.shape)}. Give a matrix (n, p), with at least one row.")
            n = array.shape[0]
            weight = None if sample_weights is None else copy_as_tensor(sample_weights, "sample_weights")
            sampling = Sampling.from_user_input(n, device, weight, clusters, strata, sums)
            row_arguments = {"x": x, "sample_weights": sample_weights, "clusters": clusters, "strata": strata}
            for argument, value in row_arguments.items():
                self._inputs.register(argument, n, value)
            row_reader = array_reader(array, device, self._names)
            weight = sampling.weight
            dtype = torch.float32 if dtype == torch.float32 else weight.dtype
            try:
                self._regressors = standardize(row_reader, np.arange(n), [0, n], weight, dtype, sums)[0]
            except DataError as error:
                # The usual remedy names the option `missing`, which a Sample doesn't have.
                raise DataError(
                    str(error).replace(MISSING_REMEDY, "Fill in those values, or drop those rows.")
                ) from None
            self._sampling = sampling.with_fingerprints(row_reader.fetch)
            self._seed = require_seed(seed)

    @public_computation
    def mean(self, values: Any) -> Estimates:
        """Estimate the plain mean of some values, with the sample's weights, clusters and strata.

        Args:
            values: A vector `(n,)`, or a matrix `(n, q)` for the mean of each column.

        Returns:
            `Estimates`, which can be combined by arithmetic with those that `debias` gives for the same rows.

        Raises:
            DataError: If `values` doesn't match the sample's rows, or is not finite in a row with a positive weight.
        """
        with self._sampling.sums.propagate_errors():
            columns = self._as_matrix(copy_as_tensor(values, "values"), "values")
            self._require_same_index(values, "values")
        return as_small_sample_means(self._mean_estimates("mean", columns, columns), columns)

    def _mean_estimates(
        self, name: str, scores: Tensor, observed: Tensor, variance_scores: Tensor | None = None
    ) -> Estimates:
        """The means of `scores` as estimates, with the variance of `variance_scores` if those are given.

        `observed` has observed variables, whose fingerprints identify the rows when estimates are combined.
        """
        sampling = self._sampling.with_fingerprints(lambda rows: observed[torch.from_numpy(rows).to(observed.device)])
        return mean_estimates(numbered_names(name, scores.shape[1]), scores, sampling, variance_scores=variance_scores)

    def _as_matrix(self, values: Tensor, argument: str, used: Tensor | None = None) -> Tensor:
        """An argument as a finite matrix `(n, columns)` on the sample's device, with 0 outside the `used` rows."""
        weight = self._sampling.weight
        if values.shape[:1] != weight.shape:
            raise DataError(
                f"{argument} has shape {tuple(values.shape)}, and the sample has {len(weight):,} rows. Give {argument} "
                "one row for each row of x."
            )
        values = as_columns(on_device(values, weight.device).to(weight.dtype))
        values = values if used is None else values.where(used.unsqueeze(1), 0)
        values = values.where(values.isfinite() | (weight.unsqueeze(1) > 0), 0)
        if count := int((~values.isfinite()).any(1).sum()):
            raise DataError(
                f"{argument} is NaN or infinite in {count:,} of the rows that are used. Correct those rows."
            )
        return values

    def _require_same_index(self, value: Any, argument: str) -> None:
        """Raise if an argument is a pandas object whose index differs from that of this sample's earlier arguments."""
        self._inputs.register(argument, len(self._sampling.weight), value)

    def _make_design(self, values: RegressorValues) -> Design:
        """The design for other values of the regressors, standardized in the same way as the sample's."""
        argument, device = values.argument, self._sampling.weight.device
        design = standardize_like(values.array, self._regressors.scaling, device, argument)
        for name, expected in zip(values.names or [], self._names or [], strict=False):
            if name != expected:
                raise DataError(
                    f"{argument} has the column {name!r} where the sample has {expected!r}. Select the sample's "
                    "columns in the sample's order, or pass .to_numpy() if only their names differ."
                )
        return design

    def _model_fitter(self, penalty: Any, groups: Tensor) -> ModelFitter:
        """The fitter of one model. Folds are stratified by `groups` `(n,)`, of which group 0 is the source."""
        sampling = self._sampling
        rule = read_penalty(penalty)
        folds = None
        if isinstance(rule, CrossValidation):
            rows = torch.arange(len(groups), device=groups.device)
            splitter = FoldSplitter(
                sampling, groups, {0: True}, "source", self._seed, self._regressors.design, rows, {}
            )
            try:
                folds = splitter.folds(self._fold_labels(rule.folds) if hasattr(rule.folds, "__len__") else rule.folds)
            except FoldsError as error:
                raise DataError(f"The source {error.problem}. Use fewer folds, or a number as the penalty.") from None
        messages = FailureMessages("keep the mass within the range of the regressors that the source rows cover")
        return ModelFitter(self._regressors, sampling.weight, sampling.clusters, sampling.sums, rule, folds, messages)

    def _fold_labels(self, folds: Any) -> Tensor:
        """Check a user's fold labels, and return them as numbers from 0 on the sample's device."""
        labels = to_numpy(folds)
        weight, clusters = self._sampling.weight, self._sampling.clusters
        if labels.shape != weight.shape:
            raise DataError(f"folds has shape {labels.shape}. Give one label for each of the {len(weight):,} rows.")
        self._require_same_index(folds, "folds")
        cluster_labels = None if clusters is None else pd.Series(to_numpy(clusters))
        codes = read_fold_labels(pd.Series(labels, name="folds"), cluster_labels, self._sampling.sums)[0]
        return torch.from_numpy(codes).to(weight.device)


def numbered_names(name: str, count: int) -> list[str]:
    """The name of one term, or those of several: `name[0]`, `name[1]` and so on."""
    return [name] if count == 1 else [f"{name}[{j}]" for j in range(count)]
