"""Checks whether cross-validation ended too soon, and whether a model needed more penalization than intended."""

import math
from dataclasses import replace

import numpy as np
import torch

from torchcal.design.base import Design
from torchcal.errors import Concern, OverlapWarning, TuningWarning
from torchcal.inference.models import Model

# Decides a warning: if the smallest penalty of the grid is the best, and the held-out loss is still falling, a fit
# warns when the remaining shrinkage could bias the estimate by more than this many standard errors. Chosen in part on
# the IHDP benchmark data.
_MAX_BIAS_AT_GRID_END = 0.5
# Decides a warning: the corresponding number of standard errors if cross-validation ended because the next penalty had
# no solution. The cause is usually a rare level, and the actual bias is then far below the computed bound.
_MAX_BIAS_AT_EARLY_STOP = 1.5
# Decides a warning: a propensity model whose cross-validation ended early gets no warning if random assignment would
# give the arms' imbalance before weighting with at least this probability. The weights then have nothing to remove.
_CHANCE_IMBALANCE_PROBABILITY = 0.005

# The warning for each reason that a path of penalties can stop. The names of the models go in the braces.
_EARLY_STOP_CONCERNS = {
    "grid": Concern(
        TuningWarning,
        "penalty_at_grid_end",
        "The best penalty is the grid's smallest for {}, and the held-out loss is still falling. A smaller penalty "
        "could change the estimate, which may be biased by too much shrinkage.",
        "Give CrossValidation a smaller min_ratio.",
    ),
    "unbounded": Concern(
        TuningWarning,
        "penalty_path_unbounded",
        "For {}, cross-validation ended early: in some fold, the model had no solution at the next smaller penalty. "
        "The chosen penalty may be too large, which can bias the estimate. The usual causes are rare levels of a "
        "covariate and poor overlap.",
        "Look at balance(), and merge or drop rare levels.",
    ),
    "max_steps": Concern(
        TuningWarning,
        "penalty_path_not_converged",
        "For {}, cross-validation ended early: the solver did not converge at the next penalty. The chosen penalty "
        "may be too large, which can bias the estimate.",
        "Look at balance() for rare levels, and drop nearly collinear regressors.",
    ),
}


def tuning_concerns(models: list[Model], n: int, designs: list[Design]) -> list[Concern]:
    """Warn of models whose cross-validation ended too soon, or whose unpenalized regressors had to be penalized.

    `designs` has one design of all the `n` rows, or one for each cross-fitting fold of a learned feature map.
    """
    n_rows = n / len(designs)
    can_raise_precision = designs[0].dtype != designs[0].sum_dtype
    early_stops = [
        (model.name, model.path.stopped)
        for model in models
        if model.path and _smaller_penalty_could_matter(model, models, n_rows)
    ]
    concerns: list[Concern] = []
    for reason, template in _EARLY_STOP_CONCERNS.items():
        names = [name for name, stopped in early_stops if stopped == reason]
        # A fold of a learned feature map has many terms for its rows, so an early end is routine there.
        if names and (reason == "grid" or len(designs) == 1):
            precision_remedy = " Use dtype=torch.float64." if reason == "max_steps" and can_raise_precision else ""
            finding = template.finding.format(", ".join(names))
            concerns.append(replace(template, finding=finding, remedy=template.remedy + precision_remedy))
    if penalized := [model.name for model in models if model.used_fallback_penalty]:
        text = (
            "Some regressors are predictions, which you passed or which a feature map or the term search made. "
            "Predictions normally carry no penalty, but these models then had no solution: "
            f"{', '.join(penalized)}. So the predictions were penalized, which can bias the estimate. "
            "The arms lack overlap, or have too few rows."
        )
        remedy = (
            "Look at balance(). With a learned feature map, use fewer folds in Learned, so that each fold's models get "
            "more rows, or use no feature map."
        )
        concerns.append(Concern(OverlapWarning, "predictions_penalized", text, remedy))
    return concerns


def _smaller_penalty_could_matter(model: Model, models: list[Model], n_rows: float) -> bool:
    """Whether the last penalty tried is the best, and a smaller one could change the estimate.

    The augmented estimate's bias is a product of a propensity model's error and a regression's. With mean squared
    errors e and f, the bias is at most about `√(e f n_rows)` standard errors. The partner model's error is its own
    shrinkage, plus 1 / n_rows for each coefficient. If the model has no partner, its own error is used for both.
    """
    assert model.path is not None
    stopped_early = model.path.stopped != "grid"
    if stopped_early and _arms_differ_by_chance(model, n_rows):
        return False
    if model.path.fold_losses is not None and model.path.selected is None:
        return stopped_early
    mse = _shrinkage_mse(model)
    partners = [other for other in models if (other.family is None) != (model.family is None)]
    partner_mse = max((_shrinkage_mse(other) + len(other.support) / n_rows for other in partners), default=mse)
    return (
        mse * min(mse, partner_mse) * n_rows
        > (_MAX_BIAS_AT_EARLY_STOP if stopped_early else _MAX_BIAS_AT_GRID_END) ** 2
    )


def _arms_differ_by_chance(model: Model, n_rows: float) -> bool:
    """Whether a model is a propensity model whose arms differ no more than those of a randomized trial would.

    The path's first penalty is the largest gradient under equal weights. By chance, a gradient has a variance of at
    most the odds against the arm, divided by the number of rows.
    """
    if model.family is not None or model.path is None:
        return False
    largest_gradient = max([model.penalty, *model.path.lambdas.tolist()]) / model.loss_scale
    squared_z = largest_gradient**2 * n_rows / np.exp(model.coef[:, 0]).sum()
    return bool(squared_z < 2 * math.log(model.coef.shape[1] / _CHANCE_IMBALANCE_PROBABILITY))


def _shrinkage_mse(model: Model) -> float:
    """The mean squared error that a path's early end leaves in the linear predictor, on a scale without units.

    Shrinkage adds a multiple of λ² to the loss, so the decrease in the last step shows how much shrinkage is left.
    """
    path = model.path
    if path is None or path.fold_losses is None or path.selected != len(path.lambdas) - 1:
        return 0.0
    if path.selected == 0:
        return 1.0  # The path has no step to extrapolate from.
    before, last = (path.fold_losses[-2:].mean(1) / model.loss_scale).tolist()
    excess = max(before - last, 0.0) / (float(path.lambdas[-2] / path.lambdas[-1]) ** 2 - 1)
    family = model.family
    intercept = torch.from_numpy(model.coef[:, 0]).mean()
    if family is not None and family.is_linear:
        return excess / max(last, 1e-300)
    return 2 * excess / (float(family.variance(family.mean(intercept))) if family and family.has_positive_mean else 1)
