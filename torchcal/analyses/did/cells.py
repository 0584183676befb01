"""The ATTs of several changes in the outcome that share one set of weights and one regression."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter, identify
from torchcal.arms.regression import regression_weights
from torchcal.estimates.estimates import Estimates, mean_estimates
from torchcal.inference.debiasing import score_terms
from torchcal.inference.models import Model
from torchcal.inference.regression import solve_regression
from torchcal.nn.families import GAUSSIAN


@dataclass(frozen=True, eq=False)
class CellFit:
    """The effects in some cells, and the controls' regressions of their changes.

    Attributes:
        fitted: `(n, cells)`: each row's prediction as a control.
        residual: The same shape. Under the adjusted variance a control's is as if it were left out.
    """

    effects: Estimates
    models: list[Model]
    fitted: Tensor
    residual: Tensor


def fit_cells(
    fitter: ArmFitter, ratio: Tensor, changes: Tensor, drawn: Tensor | None, names: list[str], tag: str, outcome: str
) -> CellFit:
    """Regress `changes` `(n, cells)` as the outputs of one linear model, whose Lasso selects for all of them at once.

    A cell is one cohort in one period. The cells share the Lasso path, and the Gram matrix and leverages of the
    adjusted variance. `drawn` has each row's in-sample shift, as `Augmented` defines it.
    """
    strata, settings = fitter.strata, fitter.settings
    (control,), (cohort,) = strata.weighted, strata.population.strata
    treated, adjusted = strata.within([cohort]).unsqueeze(1).to(changes), settings.variance == "adjusted"
    fitted, residual, models = torch.empty_like(changes), torch.empty_like(changes), []
    direct = ratio[:, cohort, None] * (1 - treated)
    weight, real = regression_weights(direct, None, calibrated=settings.calibrated), direct.clone()
    for part in fitter.parts:
        stage, span = fitter.stage("outcome", part), part.span(control)
        identity, rows = identify("outcome", part, f"outcome[{strata.labels[control]}{tag}]", control), part.rows[span]
        values = changes.index_select(0, rows)
        fit = solve_regression(stage, identity, names, GAUSSIAN, span, values, weight[rows])
        terms = score_terms(fit, fitter.functional(part, control, [cohort]), direct[rows], values, adjusted=adjusted)
        terms.plug_in[span] = terms.fitted  # The cohort's mass is 1, so every row now has its prediction.
        fitted.index_copy_(0, part.rows, terms.plug_in)
        residual.index_copy_(0, part.rows, changes.index_select(0, part.rows) - terms.plug_in)
        if terms.adjustment is not None:
            real[rows], residual[rows] = terms.adjustment
        models.append(fit.model)
    spread = (treated - real) * residual + (0 if drawn is None else treated * drawn.unsqueeze(1)) if adjusted else None
    scores = (treated - direct) * (changes - fitted)
    return CellFit(mean_estimates(names, scores, fitter.sampling, treated, spread, outcome), models, fitted, residual)
