"""Estimates cells' effects under given weights: from changes in a panel's outcome, or from cross-sections."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter, make_model_id
from torchcal.arms.regression import regress_arms, regression_weights
from torchcal.arms.scores import build_aipw_scores
from torchcal.estimates.estimates import Estimates, mean_estimates
from torchcal.inference.debiasing import score_terms
from torchcal.inference.models import Model
from torchcal.inference.regression import solve_regression
from torchcal.nn.families import GAUSSIAN


@dataclass(frozen=True, eq=False)
class MultiOutcomeATT:
    """ATTs of several outcomes that share one set of weights. Each outcome is the change in one cohort-period cell.

    Attributes:
        effects: The ATT of each cell.
        models: The regressions of the changes among the controls.
        fitted: `(n, cells)`: each row's predicted change without treatment.
        residual: `(n, cells)`: the change minus its prediction. Under the adjusted variance, a control's residual is
            computed as if the row were left out of the regression.
        predictions: `(n, arms, cells)`: each row's predicted response under each arm, for the bias check.
        signs: `(arms,)`: the sign of each arm's mean in an effect.
    """

    effects: Estimates
    models: list[Model]
    fitted: Tensor
    residual: Tensor
    predictions: Tensor
    signs: np.ndarray


async def fit_cells(
    fitter: ArmFitter,
    ratio: Tensor,
    changes: Tensor,
    in_sample_shift: Tensor | None,
    names: list[str],
    tag: str,
    outcome: str,
) -> MultiOutcomeATT:
    """Estimate the ATTs of `changes` `(n, cells)`, regressed as the outputs of one linear model.

    A cell is one cohort in one period. One Lasso selects the regressors for all the cells, so they share its path, and
    also the Gram matrix and leverages of the adjusted variance. `in_sample_shift` `(n,)` is how far each row's own
    outcome moved its prediction, as in `AIPWScores`.
    """
    strata, settings = fitter.strata, fitter.settings
    (control,) = strata.weighted_arms
    (cohort,) = strata.population.strata
    treated = strata.in_strata([cohort]).unsqueeze(1).to(changes)
    adjusted = settings.variance == "adjusted"
    fitted, residual = torch.empty_like(changes), torch.empty_like(changes)
    models = []
    control_weight = ratio[:, cohort, None] * (1 - treated)
    weight = regression_weights(control_weight, None, calibrated=settings.calibrated)
    effective_weight = control_weight.clone()
    for data_split in fitter.data_splits:
        model_fitter = fitter.model_fitter("outcome", data_split)
        span = data_split.stratum_slice(control)
        model_id = make_model_id("outcome", data_split, f"outcome[{strata.labels[control]}{tag}]", control)
        rows = data_split.rows[span]
        values = changes.index_select(0, rows)
        fit = await solve_regression(model_fitter, model_id, names, GAUSSIAN, span, values, weight[rows])
        terms = score_terms(
            fit, fitter.functional(data_split, control, [cohort]), control_weight[rows], values, adjusted=adjusted
        )
        # The cohort's rows count with weight 1, so `plug_in` already holds their predictions. Add the controls'.
        terms.plug_in[span] = terms.fitted
        fitted.index_copy_(0, data_split.rows, terms.plug_in)
        residual.index_copy_(0, data_split.rows, changes.index_select(0, data_split.rows) - terms.plug_in)
        if terms.adjustment is not None:
            effective_weight[rows], residual[rows] = terms.adjustment
        models.append(fit.model)
    variance_scores = None
    if adjusted:
        variance_scores = (treated - effective_weight) * residual + (
            0 if in_sample_shift is None else treated * in_sample_shift.unsqueeze(1)
        )
    scores = (treated - control_weight) * (changes - fitted)
    effects = mean_estimates(names, scores, fitter.sampling, treated, variance_scores, outcome)
    return MultiOutcomeATT(
        effects, models, fitted, residual, fitted.unsqueeze(1).expand(-1, 2, -1), np.array([-1.0, 1.0])
    )


def fit_cross_section_cell(
    fitter: ArmFitter, ratio: Tensor, values: Tensor, in_sample_shift: Tensor | None, name: str, sign: int, outcome: str
) -> MultiOutcomeATT:
    """Estimate one cell's effect from the outcomes `values` `(n,)` of repeated cross-sections.

    The four arms are the controls and the cohort, each in the earlier and then the later period. Each arm's mean is
    calibrated to the last arm. `sign` is 1 if the cell's own period is the later one, and otherwise −1.
    """
    membership, population = fitter.strata.membership, fitter.strata.population.strata
    regression = regress_arms(fitter, "outcome", values, GAUSSIAN, ratio, tag=f", {name}")
    aipw = build_aipw_scores(regression, values, ratio, in_sample_shift)
    signs = sign * np.array([1.0, -1.0, -1.0, 1.0])
    contrast = values.new_tensor(signs).unsqueeze(1)
    scores, variance_scores = (aipw.scores(membership, population, adjusted=flag) @ contrast for flag in (False, True))
    effects = mean_estimates([name], scores, fitter.sampling, membership[:, -1:].to(values), variance_scores, outcome)
    fitted = aipw.fitted.unsqueeze(1)
    residual = values - aipw.fitted if aipw.left_out_residual is None else aipw.left_out_residual
    # A change between the periods is the mean over both periods' rows of twice the residual, with its period's sign.
    signed_residual = 2 * residual.unsqueeze(1) * (membership.to(values) @ contrast)
    predictions = fitted.where(membership, aipw.prediction).unsqueeze(2)
    return MultiOutcomeATT(effects, regression.models, fitted, signed_residual, predictions, signs)
