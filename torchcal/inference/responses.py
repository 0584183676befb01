"""The ATT of several responses that share a set of weights, in a study of two arms with `among`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcal.estimates.estimates import Estimates, mean_estimates
from torchcal.inference.regression import ArmFit, arm_columns, fit_outputs, regression_weights
from torchcal.inference.stage import Model, Stage
from torchcal.inference.variance import ArmRows
from torchcal.study.study import Study


@dataclass(frozen=True, eq=False)
class Together:
    """Their effects and regressions.

    Attributes:
        fitted: `(n, responses)`: each row's prediction as a control.
        residual: The same shape. Under the adjusted variance a control's is as if it were left out.
    """

    effects: Estimates
    models: list[Model]
    fitted: Tensor
    residual: Tensor


def att_together(study: Study, ratio: Tensor, responses: Tensor, names: list[str], tag: str) -> Together:
    """Regress `responses` `(n, q)` as the outputs of one linear model, whose Lasso selects for all of them at once.

    They then share a path, and the Gram matrix and leverages of the adjusted variance.
    """
    assert study.outcome_info is not None
    (arm,), (among,) = study.weighted, study.population.strata
    treated = study.within([among]).unsqueeze(1).to(responses)
    direct, weight = ratio[:, among, None] * (1 - treated), regression_weights(study, ratio, None)
    fitted, residual, real, models = torch.empty_like(responses), responses.clone(), direct.clone(), []
    for part in study.parts:
        stage, rows = Stage(study, part, "outcome"), part.rows[part.span(arm)]
        identity, design = stage.identify(f"outcome[{study.labels[arm]}{tag}]", arm), stage.regressors.design
        values, own = responses.index_select(0, part.rows), arm_columns(part, arm, weight, [among])
        models.append(model := fit_outputs(stage, identity, study.family, names, values, own))
        fitted.index_copy_(0, part.rows, predictions := design.predict(model.coef).to(fitted))
        residual.index_copy_(0, part.rows, values - predictions)
        if study.settings.variance == "adjusted":
            fit, span = ArmFit(part, design, arm, study.family, model, None, stage.loadings), part.span(arm)
            algebra = ArmRows(study, fit, rows, own[span], predictions[span])
            real[rows] = algebra.real_weight(direct[rows], study.sampling.weight, [among])
            residual[rows] = algebra.left_out(residual[rows])
    spread, drawn = None, study.drawn("outcome")
    if study.settings.variance == "adjusted":
        spread = (treated - real) * residual + (0 if drawn is None else treated * drawn.unsqueeze(1))
    scores = (treated - direct) * (responses - fitted)
    effects = mean_estimates(names, scores, study.sampling, treated, spread, study.outcome_info.name)
    return Together(effects, models, fitted, residual)
