"""Computes the numbers of Table 1 from a study's standardized regressors."""

from dataclasses import replace

import numpy as np
import torch

from torchcal.analyses.balancing import arm_moments
from torchcal.arms.weighting import PropensityWeights
from torchcal.data.formula.syntax import declared_categorical
from torchcal.data.frames.inputs import to_numpy
from torchcal.data.frames.names import SourceColumn, strip_point_zero
from torchcal.data.regressors.encoding import MISSING_LEVEL, ColumnEncoding, Encoding
from torchcal.data.regressors.standardized import Regressors, standardize
from torchcal.diagnostics.balance import BalanceTable, unbiased_variances
from torchcal.diagnostics.table_one import MEAN_AND_SD, CovariateSummary
from torchcal.errors import DataError
from torchcal.nn.features import feature_map_steps
from torchcal.study.population import Population
from torchcal.study.study import Study

# Implementation detail: Table 1 counts a covariate as 0/1 if its mean and its mean square differ by less than this
# share of the mean, in every arm and under every weighting. The share allows for the rounding errors of float32.
_BINARY_TOLERANCE = 1e-4


def summarize_covariates(
    study: Study, propensity_weights: PropensityWeights, population: Population, balance: BalanceTable
) -> CovariateSummary | None:
    """Return the numbers of Table 1 for a population, or None if a feature map has replaced the covariates.

    `balance` is the balance table of the same population.
    """
    if (found := _covariate_columns(study)) is None:
        return None
    regressors, columns = found
    arms, treated = study.strata.arms_and_treated(population)
    sample_weight = study.sampling.weight
    # The three weightings: none, the sample weights, and the sample weights times the propensity weights.
    weights = torch.stack(
        [torch.ones_like(sample_weight), sample_weight, sample_weight * propensity_weights.reported_weights(population)]
    )
    labels = [label for column in columns for label in _row_labels(column)]
    moments = arm_moments(regressors.design, study.full_sample, arms, weights, study.sums)[..., : len(labels)]
    center, scale = regressors.scaling.center[: len(labels)], regressors.scaling.scale[: len(labels)]
    sizes = balance.weights[:, :3, None]
    observed = _leave_out_filled_values(moments, center, scale, columns, sizes[:, :1])
    means = moments[0] * scale + center
    excess = (moments[1] - moments[0] ** 2) * scale**2 - means * (1 - means)
    is_binary = np.nanmax(np.abs(excess), (0, 1)) < _BINARY_TOLERANCE * np.nanmax(means, (0, 1))
    rows = [
        (name, level if level is not None else "1" if binary else MEAN_AND_SD)
        for (name, level), binary in zip(labels, is_binary, strict=True)
    ]
    return CovariateSummary(
        rows=rows,
        is_level=is_binary | np.array([level is not None for _, level in labels], dtype=bool),
        arms=[study.strata.describe_arm(arm) for arm in arms],
        treated=treated,
        sizes=sizes[..., 0],
        counts=(means * observed * sizes[:, :1])[:, [0, 2]],
        means=means[:, 1:],
        variances=(unbiased_variances(moments, observed * sizes, regressors.design.dtype) * scale**2)[:, 1:],
    )


def _row_labels(column: ColumnEncoding) -> list[tuple[str, str | None]]:
    """Return the covariate and the level of each encoded column of a covariate. A number has the level None."""
    if column.levels is not None:
        return [(str(column.key), strip_point_zero(str(level))) for level in column.levels]
    return [(str(column.key), level) for level in ([None] if column.fill_value is None else [None, MISSING_LEVEL])]


def _leave_out_filled_values(
    moments: np.ndarray, center: np.ndarray, scale: np.ndarray, columns: list[ColumnEncoding], n_rows: np.ndarray
) -> np.ndarray:
    """Turn standardized `moments` into those of the observed values, in place, and return the shares observed.

    A number that was filled in is followed by the indicator of its missing values. `n_rows` has the arms' sizes.
    """
    observed, j = np.ones_like(moments[0]), 0
    for column in columns:
        if column.fill_value is not None:
            missing = moments[0, ..., j + 1] * scale[j + 1] + center[j + 1]
            is_never_observed = ((1 - missing[:, :1]) * n_rows[..., 0]).round() == 0
            observed[..., j] = np.where(is_never_observed, np.nan, 1 - missing)
            filled = (column.fill_value - center[j]) / (scale[j] or 1)
            moments[..., j] = (moments[..., j] - np.stack([missing * filled, missing * filled**2])) / observed[..., j]
        j += len(_row_labels(column))
    return observed


def require_covariates(summary: CovariateSummary | None) -> CovariateSummary:
    """Return the result of `summarize_covariates`, and raise `DataError` if there is none."""
    if summary is None:
        raise DataError(
            "This fit has no Table 1, because a feature map replaced its covariates, or it was saved without them. Fit "
            "again, and give any feature map its columns as feature_inputs=, which keeps the covariates as regressors."
        )
    return summary


def _covariate_columns(study: Study) -> tuple[Regressors, list[ColumnEncoding]] | None:
    """Return regressors whose leading columns are the encoded covariates, and the encoding of each covariate."""
    full_sample, preprocessor = study.full_sample, study.preprocessor
    regressors, encoding = full_sample.regressors, preprocessor.encoding
    if not preprocessor.keeps_covariates and not feature_map_steps(preprocessor.features):
        return None  # Only a map with named terms repeats its inputs in its output.
    if encoding is None:
        names = regressors.scaling.names[: preprocessor.n_searchable]
        return regressors, [ColumnEncoding(name, None, None, 0) for name in names]
    if encoding.formula is None:
        return regressors, encoding.columns
    # A formula's terms are not in the covariates' own units, but the formula keeps the columns that it reads.
    frame, order = encoding.formula.training_frame.copy(), to_numpy(full_sample.rows)
    categorical, columns = declared_categorical(encoding.formula.text), []
    for column, name in zip(encoding.columns, encoding.names, strict=True):
        if column.fill_value is not None:
            indicator = np.array([1 + regressors.scaling.source_columns.index(SourceColumn(name, 0))])
            is_missing = to_numpy(regressors.design.read(slice(0, len(order)), indicator)[0] > 0)
            frame[column.key] = frame[column.key].mask(is_missing[order.argsort()])
        elif column.levels is None and column.key in categorical:
            column = replace(column, levels=sorted(frame[column.key].unique().tolist()))
        columns.append(column)
    weight = study.sampling.weight[full_sample.rows]
    row_reader = Encoding(columns).row_reader(frame, weight.device)
    return standardize(row_reader, order, full_sample.stratum_bounds, weight, weight.dtype, study.sums)[0], columns
