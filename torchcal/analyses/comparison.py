"""Fits the cells of a panel that share a set of weights. Each is the ATT of a change in the outcome."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchcal.analyses.balancing import measure_balance
from torchcal.analyses.steps import begin, weigh
from torchcal.checks.bias import examine, saturation_concerns, unchecked
from torchcal.checks.misfit import Finding
from torchcal.checks.outcome import outcome_concerns
from torchcal.checks.overlap import certainty_concerns, chance_concerns
from torchcal.checks.probes import Checked, Probe
from torchcal.checks.tuning import tuning_concerns
from torchcal.checks.weights import balance_concerns
from torchcal.data.frames.periods import NEVER
from torchcal.errors import naming
from torchcal.inference.influence import Augmented
from torchcal.inference.means import arm_means, augment_regression
from torchcal.inference.regression import regress
from torchcal.inference.stage import Model
from torchcal.inference.weighting import Weighting
from torchcal.runtime.signals import raise_interruption
from torchcal.study.cells import Cell
from torchcal.study.panel import Panel
from torchcal.study.population import Aim
from torchcal.study.prepare import Prepared
from torchcal.study.study import Study

_COHORT_LESS_CONTROLS = np.array([[-1.0, 1.0]])


def compare(
    data: Any, roles: Mapping[str, Any], options: Mapping[str, Any], panel: Panel, cells: list[Cell]
) -> Iterator[tuple["Comparison", Study]]:
    """Fit one of a panel's `comparisons`. A learner's regressors suit one response, so each cell then has its own."""
    treatment, subgroup = panel.as_arms(cells[-1], roles["time"])
    with naming(f"In cohort {subgroup.arms[1]}"):
        columns = {**roles, "treatment": treatment}
        prepared = begin(data, options, columns, Aim(among=subgroup.arms[1]), subgroup=subgroup)
        for some in [[cell] for cell in cells] if prepared.learns else [cells]:
            study = _with_change(prepared.study, panel.change(some[-1], panel.members(some[-1])))
            study, weighting = weigh(replace(prepared, study=study), options)
            yield Comparison(panel, some, prepared, study, weighting), study


def _with_change(study: Study, change: np.ndarray) -> Study:
    return replace(study, outcome=torch.from_numpy(change).to(study.sampling.weight.dtype).to(study.stratum.device))


class Comparison:
    """What is kept of the fit of some cells, without its regressors.

    Attributes:
        effects: The cells', on the panel's `units`.
        mass: The cohort's total sample weight.
        residuals: `(units, cells)`, of the never treated, as the adjusted variance has them.
        finding: The check's, for the mean of the cells from the cohort's start on.
    """

    def __init__(self, panel: Panel, cells: list[Cell], prepared: Prepared, study: Study, weighting: Weighting) -> None:
        self.cells, self.units, self.cohort = cells, panel.members(cells[0]), panel.names[cells[0].cohort]
        self.unweighted, self.remarks = prepared.probabilities is not None, study.remarks
        self.mass = float(study.population_weight.sum()) * study.sampling.unit
        self.models, scores = list(weighting.models), []
        for cell in cells:
            own = _with_change(study, panel.change(cell, self.units))
            assert own.outcome is not None
            tag = f", {panel.names[cell.time]}"
            regression = regress(own, "outcome", own.outcome.unsqueeze(1), own.family, weighting.ratio, tag=tag)
            scores.append(augment_regression(own, "outcome", own.outcome, weighting.ratio, regression))
            self.models += regression.models
        means = arm_means(study, weighting, scores, study.population)
        terms = [f"{self.cohort}: {panel.names[cell.time]}" for cell in cells]
        self.effects = means.contrast(np.kron(np.eye(len(cells)), _COHORT_LESS_CONTROLS), terms)
        never = study.stratum.new_tensor(np.flatnonzero(panel.start[self.units] == NEVER))
        self.residuals = [own.left_out[never] for own in scores if own.left_out is not None]
        self.balance = measure_balance(study, weighting, study.population)
        self.concerns = [
            *study.concerns,
            *balance_concerns(study, weighting, self.balance, prepared.call),
            *tuning_concerns(study, self.models),
            *certainty_concerns(study, weighting),
            *chance_concerns(study, weighting),
            *outcome_concerns(study, self.models[len(weighting.models) :][::-1], scores[-1]),
        ]
        self.finding: Finding | None = None
        if study.settings.check and panel.has_covariates and any(self.after):
            self._check(study, weighting, scores, regression.models)

    @property
    def after(self) -> np.ndarray:
        """Which cells are from the cohort's start on."""
        return np.array([cell.time >= cell.cohort for cell in self.cells])

    def _check(self, study: Study, weighting: Weighting, scores: list[Augmented], last: list[Model]) -> None:
        shares = self.after / self.after.sum()
        mean = self.effects.contrast(shares, ["average effect"])
        checked = Checked.each("the {}", mean, study.population, _COHORT_LESS_CONTROLS)
        probe = Probe.of(study, list(zip(shares, scores, strict=True)), checked)
        try:
            self.finding = examine(study, weighting, probe, last) if checked else None
            self.concerns += saturation_concerns(study, probe, last)
        except Exception as error:
            raise_interruption(error)
            self.concerns.append(unchecked(error))
