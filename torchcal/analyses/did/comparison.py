"""Fits the cells of a panel that share a set of weights. Each is the ATT of a change in the outcome."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.analyses.balancing import measure_balance
from torchcal.analyses.did.cells import CellFit, fit_cells
from torchcal.analyses.steps import check_before_fitting, weigh
from torchcal.arms.weighting import Weighting
from torchcal.checks.bias import attempt, examine, saturation_concerns
from torchcal.checks.misfit import Finding
from torchcal.checks.outcome import exactness_concerns
from torchcal.checks.overlap import certainty_concerns, chance_concerns
from torchcal.checks.probes import Checked, Probe
from torchcal.checks.weights import balance_concerns
from torchcal.data.frames.periods import NEVER
from torchcal.data.regressors.folds import FoldsError
from torchcal.diagnostics.balance import BalanceTable
from torchcal.errors import Concern, naming
from torchcal.estimates.combining import combine
from torchcal.estimates.estimates import Estimates
from torchcal.inference.models import Model
from torchcal.inference.tuning import tuning_concerns
from torchcal.nn.families import GAUSSIAN
from torchcal.optim import CrossValidation
from torchcal.runtime.sums import on_device
from torchcal.study.cells import Cell
from torchcal.study.folding import stage_folds
from torchcal.study.learning import outcome_responses
from torchcal.study.panel import Panel
from torchcal.study.population import Aim, Population
from torchcal.study.prepare import Prepared, reading
from torchcal.study.study import Study
from torchcal.study.support import Option

_COHORT_LESS_CONTROLS = np.array([[-1.0, 1.0]])
# A small cohort's chance differences are left unbalanced. One counts if it would be the largest in this many panels.
_RARELY = 10


@dataclass(frozen=True, eq=False)
class Comparison:
    """What is kept of the fit of some cells that share a set of weights, without its regressors.

    Attributes:
        effects: The cells', on these of the panel's `units`.
        residuals: Each cell's, for the never treated.
        mass: The cohort's total sample weight, times the number of these cells that are from its start on.
        finding: The check's, for the mean of those cells.
    """

    cohort: str
    cells: list[Cell]
    units: np.ndarray
    effects: Estimates
    residuals: Tensor
    mass: float
    balance: BalanceTable
    models: list[Model]
    unweighted: bool
    remarks: list[str]
    concerns: list[Concern]
    finding: Finding | None


def compare(
    roles: Mapping[str, Any], options: Mapping[str, Any], panel: Panel, cells: list[Cell], count: int
) -> Iterator[tuple[Comparison, Study]]:
    """Fit one of a panel's `count` comparisons. A learner's regressors suit one response, so then cells share less."""
    treatment, subgroup = panel.as_arms(cells[-1], roles["time"])
    with naming(f"In cohort {subgroup.arms[1]}"):
        columns, aim = {**roles, "treatment": treatment}, Aim(among=subgroup.arms[1], allow_small_among=True)
        with reading(Option.FIT_DID, panel.inputs.frame, options, columns, aim) as reader:
            prepared, rows = reader.prepare(reader.read_rows(reader.treatment_arms, subgroup), None)
            prepared = check_before_fitting(reader, _with_equal_weights_if_small(prepared), rows)
        units, strata, whole = panel.members(cells[0]), prepared.study.strata, prepared.study.whole
        for some in [[cell] for cell in cells] if prepared.learns else [cells]:
            changes = on_device(torch.from_numpy(panel.differences(some, units)), strata.stratum.device)
            responses = partial(outcome_responses, strata, whole, changes[:, -1], GAUSSIAN)
            study, weighting = weigh(prepared, options, responses)
            yield _fitted(panel, some, changes, prepared, study, weighting, count), study


def _with_equal_weights_if_small(prepared: Prepared) -> Prepared:
    """If the cohort can't fill the folds of a propensity model, the arms' shares become known probabilities."""
    study = prepared.study
    try:
        stage_folds(study, "propensity")
    except FoldsError as error:
        if error.stratum == study.strata.population.arm:
            member = study.strata.member.to(study.sampling.weight)
            return replace(prepared, probabilities=study.sampling.mean(member).expand_as(member))
    return prepared


def _regressed(study: Study, weighting: Weighting, changes: Tensor, times: list[str], outcome: str) -> list[CellFit]:
    """The cells make one model. But a given λ would mean less in a larger group, so then each has its own."""
    fit = partial(
        fit_cells, weighting.fitter(study), weighting.ratio, drawn=study.whole.drawn_by_row("outcome"), outcome=outcome
    )
    if len(times) > 1 and not isinstance(rule := study.settings.penalties["outcome"], CrossValidation) and rule:
        return [fit(changes[:, j, None], names=[time], tag=f", {time}") for j, time in enumerate(times)]
    return [fit(changes, names=times, tag="")]


def _fitted(
    panel: Panel, cells: list[Cell], changes: Tensor, prepared: Prepared, study: Study, weighting: Weighting, count: int
) -> Comparison:
    strata, cohort, times = study.strata, panel.names[cells[0].cohort], [panel.names[cell.time] for cell in cells]
    fits, units = _regressed(study, weighting, changes, times, panel.coding.info.name), panel.members(cells[0])
    effects = combine([fit.effects for fit in fits], [units] * len(fits), [f"{cohort}: {time}" for time in times])
    fitted, last = torch.cat([fit.fitted for fit in fits], dim=1), fits[-1].models
    models = weighting.models + [model for fit in fits for model in fit.models]
    balance, after = measure_balance(study, weighting, strata.population), np.array([c.time >= c.cohort for c in cells])
    unweighted = prepared.probabilities is not None
    concerns = [
        *study.concerns,
        *balance_concerns(study, weighting, balance, prepared.call, _RARELY * count),
        *tuning_concerns(models, study.sampling.n, study.designs),
        *certainty_concerns(strata, weighting),
        *chance_concerns(study, weighting),
        *exactness_concerns(study, study.sampling, last, changes[:, -1], fitted[:, -1]),
    ]

    def examined() -> tuple[list[Concern], Finding]:
        probe = _probe(strata.population, effects, changes, fitted, after / after.sum())
        return saturation_concerns(study, weighting, probe, last), examine(study, weighting, probe, last)

    finding = None
    if study.settings.check and panel.has_covariates and after.any():
        doubts, finding = attempt(examined)
        concerns += doubts
    never = strata.stratum.new_tensor(np.flatnonzero(panel.start[units] == NEVER))
    residuals = torch.cat([fit.residual.index_select(0, never) for fit in fits], dim=1)
    mass = float(strata.population_weight(study.sampling).sum()) * study.sampling.unit * after.sum()
    return Comparison(
        cohort, cells, units, effects, residuals, mass, balance, models, unweighted, study.remarks, concerns, finding
    )


def _probe(population: Population, effects: Estimates, changes: Tensor, fitted: Tensor, shares: np.ndarray) -> Probe:
    """That of a mean of the cells."""
    mean, weights = effects.contrast(shares, ["average effect"]), changes.new_tensor(shares)
    checked = Checked.each("the {}", mean, population, _COHORT_LESS_CONTROLS)
    return Probe(changes @ weights, (fitted @ weights).unsqueeze(1).expand(-1, 2), checked)
