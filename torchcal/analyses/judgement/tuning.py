"""Judges how the penalties were chosen."""

import math

import numpy as np

from torchcal.errors import OverlapWarning, TorchcalWarning, TuningWarning
from torchcal.inference.stage import Model
from torchcal.study.study import Study

# A path that ends while its loss still falls is reported if that could move the estimate by this many standard errors.
_DOUBT = 0.5

_ENDINGS = {
    "grid": "The best penalty is the grid's smallest for {}, and the held-out loss is still falling fast enough to "
    "move the estimate. Give CrossValidation a smaller min_ratio.",
    "unbounded": "For {}, cross-validation ended early: some fold had no fit at the next penalty. "
    "This points to rare levels or poor overlap. Look at balance(), and merge or drop rare levels.",
    "max_steps": "For {}, cross-validation ended early: the solver did not converge at the next penalty. "
    "Look at balance() for rare levels, drop nearly collinear regressors, and use dtype=torch.float64.",
}


def tuning_concerns(study: Study, models: list[Model]) -> list[TorchcalWarning]:
    """Warn of the models whose cross-validation ended too soon, or that needed more of a penalty."""
    rows = study.sampling.n / len(study.parts)
    endings = [(model.name, model.path.stopped) for model in models if model.path and _ends_too_soon(model, rows)]
    found: list[TorchcalWarning] = []
    for ending, message in _ENDINGS.items():
        names = [name for name, stopped in endings if stopped == ending]
        # A learned map's fold has many terms for its rows, so there an early end is routine, and says nothing.
        if names and (ending == "grid" or len(study.parts) == 1):
            found.append(TuningWarning(message.format(", ".join(names))))
    if shrunk := [model.name for model in models if model.shrunk]:
        found.append(
            OverlapWarning(
                f"For {', '.join(shrunk)}, there was no fit with the predictions of the learned map or the search left "
                "unpenalized, so they were penalized, which can bias the estimate. The arms lack overlap, or have too "
                "few rows. Look at balance(). With a learned map, use fewer folds in Learned, or no map."
            )
        )
    return found


def _ends_too_soon(model: Model, rows: float) -> bool:
    """Whether the last penalty tried is the best, and a smaller one could matter.

    The augmented estimate's bias is a product of two models' errors. If each has the mean squared error e, that is
    about `e √rows` standard errors.
    """
    path = model.path
    if path is None or path.fold_losses is None:
        return False
    if path.selected is None:
        return path.stopped != "grid"
    if path.selected < len(path.lambdas) - 1:
        return False
    return path.selected == 0 or _shrinkage(model, path.lambdas.numpy(), path.fold_losses.numpy()) * rows**0.5 > _DOUBT


def _shrinkage(model: Model, lambdas: np.ndarray, fold_losses: np.ndarray) -> float:
    """The mean squared error that the last penalty leaves in the linear predictor, on a scale without units.

    Shrinkage adds a multiple of λ² to the loss, so the last step's gain tells how much is left.
    """
    before, last = fold_losses[-2:].mean(1)
    excess = float((before - last) / ((lambdas[-2] / lambdas[-1]) ** 2 - 1))
    if model.family in ("gaussian", "quantile"):
        return excess / max(float(last), 1e-300)
    return 2 * excess / (math.exp(model.coef[:, 0].mean()) if model.family == "poisson" else 1)
