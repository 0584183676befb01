"""Fits a comparison: the cohort-period cells of a panel that share one set of weights.

In a panel, each cell's effect is the ATT of a change in the outcome. In cross-sections, a comparison has one cell.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.analyses.balancing import measure_balance, with_differences_between_arms
from torchcal.analyses.covariate_summary import summarize_covariates
from torchcal.analyses.did.cells import MultiOutcomeATT, fit_cells, fit_cross_section_cell
from torchcal.analyses.did.equal_weights import EqualWeights, why_equal_weights, with_equal_weights_if_small
from torchcal.analyses.steps import check_before_fitting, learn_features_and_fit_weights
from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.bias import check_response, saturation_concerns, try_bias_check
from torchcal.checks.bias_inputs import BiasCheckInput, CheckedEstimate
from torchcal.checks.misfit import BiasFinding
from torchcal.checks.outcome import exact_fit_concerns, overfit_concerns
from torchcal.checks.overlap import low_propensity_concerns, zero_propensity_concerns
from torchcal.checks.panel import is_small_cohort
from torchcal.checks.weights import balance_concerns
from torchcal.data.frames.periods import NEVER
from torchcal.data.regressors.standardized import peak_memory
from torchcal.diagnostics.balance import BalanceTable
from torchcal.diagnostics.table_one import CovariateSummary
from torchcal.errors import Concern, prefix_errors
from torchcal.estimates.combining import combine_across_units
from torchcal.estimates.estimates import Estimates
from torchcal.inference.models import Model
from torchcal.inference.tuning import tuning_concerns
from torchcal.nn.families import GAUSSIAN
from torchcal.optim import CrossValidation
from torchcal.runtime.batching import choose_batch_size, gather
from torchcal.runtime.sums import on_device
from torchcal.study.cells import Cell
from torchcal.study.learning import outcome_responses
from torchcal.study.panel import Panel
from torchcal.study.population import Population, PopulationArguments
from torchcal.study.prepare import PreparedStudy, open_study_builder
from torchcal.study.study import Study
from torchcal.study.support import Option
from torchcal.study.unbalanced import CrossSections

# Decides a warning: in `fit_did`, a small cohort differs from its controls by chance, and the weights leave such
# differences unbalanced. An imbalance is reported only if it exceeds the largest that chance would give in this many
# panels.
_PANELS_PER_FALSE_WARNING = 10


@dataclass(frozen=True, eq=False)
class Comparison:
    """The results for the cells that share one set of weights. The regressors are not kept.

    Attributes:
        cohort: The label of the treated cohort.
        cells: The cohort-period cells.
        units: The positions in the panel of the units that the comparison uses.
        effects: Each cell's ATT, with influence values on `units`.
        size: The number of those units that the others are weighted to resemble.
        weights: The weight of each of `units`, which is 0 for a unit that the others are weighted to resemble.
        residual_units: The positions in the panel of the never-treated `units`, or of all the controls if under two
            are never treated.
        residuals: `(residual_units, cells)`: the residuals that a small cohort's minimum variance comes from.
        aggregation_weight: The cohort's total sample weight, times the number of these cells at or after its start.
        balance: The balance table of the weighted arms.
        covariates: The numbers of Table 1, if the comparison has the cohort's first cell at or after its start.
        equal_weights: Why the controls have equal weights despite the covariates, or None if they were weighted.
        bias_finding: The result of the bias check for the mean of the cells at or after the start, if the check ran.
    """

    cohort: str
    cells: list[Cell]
    units: np.ndarray
    effects: Estimates
    size: int
    weights: Tensor
    residual_units: np.ndarray
    residuals: Tensor
    aggregation_weight: float
    balance: BalanceTable
    covariates: CovariateSummary | None
    models: list[Model]
    equal_weights: EqualWeights | None
    remarks: list[str]
    concerns: list[Concern]
    bias_finding: BiasFinding | None


async def fit_comparisons(
    roles: Mapping[str, Any], options: Mapping[str, Any], panel: Panel
) -> tuple[list[Comparison], Study]:
    """Fit all of a panel's comparisons, and return them with the study that the last comparison used.

    Every other study is released with its regressors as soon as its comparison is finished.
    """
    cell_groups = panel.comparisons()
    # The first study is prepared early, because its size decides how many comparisons are fitted at once.
    prepared_early = {0: _prepare_comparison(roles, options, panel, cell_groups[0])}
    batch_size = _comparisons_per_batch(prepared_early[0].study)
    last_studies: list[Study] = []

    async def fit(position: int) -> list[Comparison]:
        cells = cell_groups[position]
        prepared = prepared_early.pop(position, None) or _prepare_comparison(roles, options, panel, cells)
        comparisons = []
        # A learner's regressors are made for one response, so with a learner each cell is fitted separately.
        for cell_group in [[cell] for cell in cells] if prepared.has_learners else [cells]:
            comparison, study = await _fit_comparison(options, panel, cell_group, prepared, len(cell_groups))
            comparisons.append(comparison)
        if position == len(cell_groups) - 1:
            last_studies.append(study)
        return comparisons

    results = await gather(fit, range(len(cell_groups)), batch_size, "Cohorts", panel.settings.progress)
    return [comparison for comparisons in results for comparison in comparisons], last_studies[0]


def _prepare_comparison(
    roles: Mapping[str, Any], options: Mapping[str, Any], panel: Panel, cells: list[Cell]
) -> PreparedStudy:
    """Read and check the rows of one comparison's cohort and controls."""
    treatment, subgroup = panel.treatment_for_cell(cells[-1], roles["time"])
    columns = {**roles, "treatment": treatment}
    population_arguments = PopulationArguments(among=subgroup.arms[-1], allow_small_among=True)
    if isinstance(panel, CrossSections) and panel.clustered and is_small_cohort(panel, cells[0].cohort):
        # The small cohort's minimum variance allows for its clusters. Their column is still no covariate.
        columns["the cohort's clusters"] = options["clusters"]
        options = {**options, "clusters": panel.clusters_with_cohort_split(cells[0].cohort)}
    with (
        prefix_errors(panel.describe_cells(cells)),
        open_study_builder(Option.FIT_DID, panel.inputs.frame, options, columns, population_arguments) as builder,
    ):
        prepared, rows = builder.prepare(builder.read_rows(builder.treatment_arms, subgroup), None)
        if isinstance(panel, CrossSections):  # The last two arms are the cohort's, and no level may belong to one side.
            rows.covariate_blocks["covariates"].reject_separating_levels(
                rows.used_rows, rows.arms.stratum // 2, 2, rows.arms.name, builder.sums
            )
        return check_before_fitting(builder, with_equal_weights_if_small(prepared), rows)


def _comparisons_per_batch(study: Study) -> int:
    """Return how many comparisons to fit at once, if each needs about as much memory as this study's fit."""
    design = study.full_sample.regressors.design
    needed_bytes = peak_memory(design.n_rows, math.ceil(design.entries_per_row()), 2, design.dtype, design.device)
    return choose_batch_size(design.device, study.sums, needed_bytes)


async def _fit_comparison(
    options: Mapping[str, Any], panel: Panel, cells: list[Cell], prepared: PreparedStudy, n_comparisons: int
) -> tuple[Comparison, Study]:
    """Fit one of a panel's `n_comparisons` comparisons, and return its results with the study that it used."""
    strata, full_sample = prepared.study.strata, prepared.study.full_sample
    changes = panel.responses(cells, panel.cell_units(cells[0]))
    device_changes = on_device(torch.from_numpy(changes), strata.stratum.device)
    responses = partial(outcome_responses, strata, full_sample, device_changes[:, -1], GAUSSIAN)
    with prefix_errors(panel.describe_cells(cells)):
        study, weights = await learn_features_and_fit_weights(prepared, options, responses)
        return await _build_comparison(panel, cells, device_changes, prepared, study, weights, n_comparisons), study


async def _regress_changes(
    panel: Panel, cells: list[Cell], study: Study, propensity_weights: PropensityWeights, changes: Tensor
) -> list[MultiOutcomeATT]:
    """Regress the cells' changes as one model, or separately if the penalty is a positive number.

    A fixed λ would penalize less in a model with more outputs, which is why each cell then has its own model. In
    cross-sections, `changes` holds the outcomes themselves.
    """
    times, outcome = [panel.period_names[cell.time] for cell in cells], panel.encoded_outcome.info.name
    fitter, ratio = propensity_weights.fitter(study), propensity_weights.ratio
    in_sample_shift = study.full_sample.in_sample_shift_by_row("outcome")
    if isinstance(panel, CrossSections):
        sign = 1 if cells[0].time > cells[0].base else -1
        return [fit_cross_section_cell(fitter, ratio, changes[:, 0], in_sample_shift, times[0], sign, outcome)]
    fit = partial(fit_cells, fitter, ratio, in_sample_shift=in_sample_shift, outcome=outcome)
    penalty = study.settings.penalties["outcome"]
    if len(times) > 1 and not isinstance(penalty, CrossValidation) and penalty:
        return [await fit(changes[:, j, None], names=[time], tag=f", {time}") for j, time in enumerate(times)]
    return [await fit(changes, names=times, tag="")]


async def _build_comparison(
    panel: Panel,
    cells: list[Cell],
    changes: Tensor,
    prepared: PreparedStudy,
    study: Study,
    propensity_weights: PropensityWeights,
    n_comparisons: int,
) -> Comparison:
    """Estimate the cells' effects under the given weights, run the checks, and collect the results."""
    strata = study.strata
    cohort = panel.period_names[cells[0].cohort]
    times = [panel.period_names[cell.time] for cell in cells]
    fits = await _regress_changes(panel, cells, study, propensity_weights, changes)
    units = panel.cell_units(cells[0])
    effects = combine_across_units(
        [fit.effects for fit in fits], [units] * len(fits), [f"{cohort}: {time}" for time in times]
    )
    last_models = fits[-1].models
    outcome_models = [model for fit in fits for model in fit.models]
    models = propensity_weights.models + outcome_models
    balance = measure_balance(study, propensity_weights, strata.population)
    is_post_treatment = np.array([cell.time >= cell.cohort for cell in cells])
    n_tables = _PANELS_PER_FALSE_WARNING * n_comparisons
    equal_weights = None
    if panel.has_covariates:
        is_small = is_small_cohort(panel, cells[0].cohort)
        equal_weights = why_equal_weights(prepared, propensity_weights.models, balance, n_tables, is_small)
    concerns = [
        *study.concerns,
        *balance_concerns(study, propensity_weights, balance, prepared.call, n_tables),
        *tuning_concerns(models, study.sampling.n, study.designs),
        *zero_propensity_concerns(strata, propensity_weights),
        *low_propensity_concerns(study, propensity_weights),
        *exact_fit_concerns(study, study.sampling, last_models, changes[:, -1], fits[-1].fitted[:, -1]),
        *overfit_concerns(strata, study.settings, outcome_models),
    ]

    def run_bias_check() -> tuple[list[Concern], BiasFinding]:
        check_input = _average_effect_check_input(
            strata.population, effects, changes, fits, is_post_treatment / is_post_treatment.sum()
        )
        return saturation_concerns(study, propensity_weights, check_input, last_models), check_response(
            study, propensity_weights, check_input, last_models
        )

    finding = None
    if study.settings.bias_check and panel.has_covariates and is_post_treatment.any():
        check_concerns, finding = try_bias_check(run_bias_check)
        concerns += check_concerns
    starts = panel.start[units]
    is_reference = starts == NEVER if (starts == NEVER).sum() > 1 else starts != cells[0].cohort
    reference_rows = strata.stratum.new_tensor(np.flatnonzero(is_reference))
    covariates = None
    if next((cell for cell in panel.cells if cell.time >= cell.cohort == cells[0].cohort), None) in cells:
        covariates = summarize_covariates(study, propensity_weights, strata.population, balance)
    between_arms = with_differences_between_arms(study, balance, strata.population).pair_differences
    return Comparison(
        cohort=cohort,
        cells=cells,
        units=units,
        effects=effects,
        size=strata.counts[-1],
        weights=propensity_weights.weights(strata.population) * strata.in_strata(strata.weighted_arms),
        residual_units=units[is_reference],
        residuals=torch.cat([fit.residual.index_select(0, reference_rows) for fit in fits], dim=1),
        aggregation_weight=float(panel.weight[panel.start == cells[0].cohort].sum() * is_post_treatment.sum()),
        balance=BalanceTable(
            balance.arms[:-1], balance.terms, balance.differences[:-1], balance.weights[:-1], between_arms
        ),
        covariates=covariates and replace(covariates, arms=list(panel.arm_headings)),
        models=models,
        equal_weights=equal_weights,
        remarks=study.remarks,
        concerns=concerns,
        bias_finding=finding,
    )


def _average_effect_check_input(
    population: Population, effects: Estimates, changes: Tensor, fits: list[MultiOutcomeATT], shares: np.ndarray
) -> BiasCheckInput:
    """Return what the bias check needs for the mean of the cells, weighted by `shares`."""
    mean = effects.contrast(shares, ["average effect"])
    weights = changes.new_tensor(shares)
    checked_estimates = CheckedEstimate.from_estimates("the {}", mean, population, fits[0].signs[None])
    predictions = torch.cat([fit.predictions for fit in fits], dim=2)
    return BiasCheckInput(changes @ weights, predictions @ weights, checked_estimates)
