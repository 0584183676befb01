"""Measures covariate balance: between the weighted arms and the population that they represent, and between arms."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.weighting import PropensityWeights, outcome_variance
from torchcal.design.base import Design
from torchcal.diagnostics.balance import (
    BalanceTable,
    compared_arms,
    means_by_arm,
    standardized_mean_differences,
    unbiased_variances,
    weight_statistics,
)
from torchcal.runtime.sums import RowSums
from torchcal.study.data_split import DataSplit
from torchcal.study.population import Population
from torchcal.study.study import Study


def regressor_means(data_split: DataSplit, weights: Tensor, sums: RowSums) -> np.ndarray:
    """Return the means `(q, p)` of a data split's standardized regressors, under q sets of row weights `(q, n)`."""
    totals = sums.total(data_split.regressors.design.moments(weights[:, data_split.rows]))
    return totals[:, 1:] / totals[:, :1]


def arm_moments(design: Design, data_split: DataSplit, arms: list[int], weights: Tensor, sums: RowSums) -> np.ndarray:
    """Return the means and mean squares `(2, arms, q, p)` of a design on a data split, under `weights` `(q, n)`."""
    weights, spans = weights[:, data_split.rows], [data_split.stratum_slice(arm) for arm in arms]
    by_power = [
        torch.stack([moments(weights[:, rows], rows) for rows in spans])
        for moments in (design.moments, design.second_moments)
    ]
    totals = sums.total(torch.stack(by_power))
    return totals[..., 1:] / totals[..., :1]


def measure_balance(study: Study, propensity_weights: PropensityWeights, population: Population) -> BalanceTable:
    """Return the balance table of the regressors that all rows share, and of each fold's learned regressors.

    In a process group the differences between arms are measured at once, so that reading them needs no other process.
    """
    strata, weight, sample_weight = study.strata, propensity_weights.reported_weights(population), study.sampling.weight
    arms = strata.representing_arms(population)
    population_weight = (
        propensity_weights.model_sampling(study.sampling).weight * strata.in_strata(population.strata)
    ).unsqueeze(0)

    def differences(data_split: DataSplit) -> np.ndarray:
        spans, rows = [data_split.stratum_slice(t) for t in arms], data_split.rows
        means = means_by_arm(data_split.regressors.design, spans, sample_weight[rows], weight[rows], study.sums)
        if population.arm is not None and not population.has_missing_outcomes:
            return means - means[arms.index(population.arm)]
        # Standardizing has already centred the regressors at the mean of the whole sample.
        is_centred = population.is_everyone and population.kind == "sample"
        return means if is_centred else means - regressor_means(data_split, population_weight, study.sums)

    full_sample = study.full_sample
    terms, values = _measure_every_term(full_sample, study.data_splits, differences)
    statistics = weight_statistics(
        [full_sample.stratum_slice(t) for t in arms],
        sample_weight[full_sample.rows],
        weight[full_sample.rows],
        study.sums,
    )
    table = BalanceTable([strata.labels[t] for t in arms], terms, values, statistics)

    def variance_weighted_differences(data_split: DataSplit) -> np.ndarray:
        result = np.zeros((len(arms), data_split.regressors.design.width - 1))
        for row, t in enumerate(arms):
            if (variance := outcome_variance(data_split, t, propensity_weights.initial_regressions)) is not None:
                weights = torch.stack([sample_weight * weight * strata.in_strata([t]), population_weight[0]])
                weights[:, data_split.rows] *= variance
                result[row] = np.subtract(*regressor_means(data_split, weights, study.sums))
        return result

    if propensity_weights.initial_regressions:
        values = _measure_every_term(full_sample, study.data_splits, variance_weighted_differences)[1]
        table = replace(table, variance_weighted=values)
    return with_differences_between_arms(study, table, population) if study.sums.is_distributed else table


def with_differences_between_arms(study: Study, table: BalanceTable, population: Population) -> BalanceTable:
    """Return a population's balance table with its `between_arms` measured, if it has two arms or more."""
    arms, treated = study.strata.arms_and_treated(population)
    if table.between_arms is not None or len(arms) < 2:
        return table

    def variances(data_split: DataSplit) -> np.ndarray:
        design = data_split.regressors.design
        moments = arm_moments(design, data_split, arms, study.sampling.weight[None], study.sums)
        return unbiased_variances(moments[:, :, 0], table.weights[:, 1:2], design.dtype)

    values = _measure_every_term(study.full_sample, study.data_splits, variances)[1]
    pairs = compared_arms(len(arms), treated)
    reference = 0 if pairs[0][1] == pairs[-1][1] else pairs[0][0]  # The arm that is in every pair.
    differences = standardized_mean_differences(table.differences, values, treated)
    return replace(table, between_arms=np.insert(differences, reference, np.nan, axis=0))


def _measure_every_term(
    full_sample: DataSplit, data_splits: list[DataSplit], measure: Callable[[DataSplit], np.ndarray]
) -> tuple[list[str], np.ndarray]:
    """Return the names of the shared regressors and of each fold's learned ones, and their values of `measure`.

    The last axis of the values is that of the regressors.
    """
    terms, blocks = list(full_sample.regressors.scaling.names), [measure(full_sample)]
    n_shared = len(terms)
    for data_split in data_splits if len(data_splits) > 1 else []:
        terms += [name + data_split.name_suffix for name in data_split.regressors.scaling.names[n_shared:]]
        blocks.append(measure(data_split)[..., n_shared:])
    return terms, np.concatenate(blocks, axis=-1)
