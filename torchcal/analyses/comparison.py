"""Fits the cells of a panel that share a set of weights. Each is the ATT of a change in the outcome."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.analyses.balancing import measure_balance
from torchcal.analyses.steps import begin, weigh
from torchcal.checks.bias import attempt, examine, saturation_concerns
from torchcal.checks.misfit import Finding
from torchcal.checks.outcome import exactness_concerns
from torchcal.checks.overlap import certainty_concerns, chance_concerns
from torchcal.checks.probes import Checked, Probe
from torchcal.checks.tuning import tuning_concerns
from torchcal.checks.weights import balance_concerns
from torchcal.data.frames.periods import NEVER
from torchcal.diagnostics.balance import BalanceTable
from torchcal.errors import Concern, naming
from torchcal.estimates.combining import combine
from torchcal.estimates.estimates import Estimates
from torchcal.inference.responses import Together, att_together
from torchcal.inference.stage import Model
from torchcal.inference.weighting import Weighting
from torchcal.optim import CrossValidation
from torchcal.runtime.sums import on_device
from torchcal.study.cells import Cell
from torchcal.study.panel import Panel
from torchcal.study.population import Aim
from torchcal.study.prepare import Prepared
from torchcal.study.study import Study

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
        columns = {**roles, "treatment": treatment}
        prepared = begin(panel.inputs.frame, options, columns, Aim(among=subgroup.arms[1]), subgroup=subgroup)
        units, like = panel.members(cells[0]), prepared.study.sampling.weight
        for some in [[cell] for cell in cells] if prepared.learns else [cells]:
            changes = on_device(torch.from_numpy(panel.differences(some, units)), like.device)
            study = replace(prepared.study, outcome=changes[:, -1], outcome_info=panel.coding.info)
            study, weighting = weigh(replace(prepared, study=study), options)
            yield _fitted(panel, some, changes, replace(prepared, study=study), weighting, count), study


def _regressed(study: Study, ratio: Tensor, changes: Tensor, times: list[str]) -> list[Together]:
    """The cells make one model. But a given λ would mean less in a larger group, so then each has its own."""
    if len(times) > 1 and not isinstance(rule := study.settings.penalties["outcome"], CrossValidation) and rule:
        return [att_together(study, ratio, changes[:, j, None], [time], f", {time}") for j, time in enumerate(times)]
    return [att_together(study, ratio, changes, times, "")]


def _fitted(
    panel: Panel, cells: list[Cell], changes: Tensor, prepared: Prepared, weighting: Weighting, count: int
) -> Comparison:
    study, cohort, times = prepared.study, panel.names[cells[0].cohort], [panel.names[cell.time] for cell in cells]
    fits, units = _regressed(study, weighting.ratio, changes, times), panel.members(cells[0])
    effects = combine([fit.effects for fit in fits], [units] * len(fits), [f"{cohort}: {time}" for time in times])
    fitted, last = torch.cat([fit.fitted for fit in fits], dim=1), fits[-1].models
    models = weighting.models + [model for fit in fits for model in fit.models]
    balance, after = measure_balance(study, weighting, study.population), np.array([c.time >= c.cohort for c in cells])
    unweighted = prepared.probabilities is not None
    concerns = [
        *study.concerns,
        *balance_concerns(study, weighting, balance, prepared.call, _RARELY * count),
        *tuning_concerns(study, models),
        *certainty_concerns(study, weighting),
        *chance_concerns(study, weighting),
        *exactness_concerns(study, last, fitted[:, -1]),
    ]

    def examined() -> tuple[list[Concern], Finding]:
        probe = _probe(study, effects, changes, fitted, after / after.sum())
        return saturation_concerns(study, probe, last), examine(study, weighting, probe, last)

    finding = None
    if study.settings.check and panel.has_covariates and after.any():
        doubts, finding = attempt(examined)
        concerns += doubts
    never = study.stratum.new_tensor(np.flatnonzero(panel.start[units] == NEVER))
    residuals = torch.cat([fit.residual.index_select(0, never) for fit in fits], dim=1)
    mass = float(study.population_weight.sum()) * study.sampling.unit * after.sum()
    return Comparison(
        cohort, cells, units, effects, residuals, mass, balance, models, unweighted, study.remarks, concerns, finding
    )


def _probe(study: Study, effects: Estimates, changes: Tensor, fitted: Tensor, shares: np.ndarray) -> Probe:
    """That of a mean of the cells."""
    mean, weights = effects.contrast(shares, ["average effect"]), changes.new_tensor(shares)
    checked = Checked.each("the {}", mean, study.population, _COHORT_LESS_CONTROLS)
    return Probe(changes @ weights, (fitted @ weights).unsqueeze(1).expand(-1, 2), checked)
