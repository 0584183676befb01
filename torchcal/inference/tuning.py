"""Judges how the penalties were chosen."""

import torch

from torchcal.design.base import Design
from torchcal.errors import Concern, OverlapWarning, TuningWarning
from torchcal.inference.models import Model

# A path that ends while its loss still falls is reported if the bias could be this many standard errors.
# It was chosen in part on IHDP.
_DOUBT = 0.5
# A path that has no next fit is mostly held up by a rare level, and its bias is then far below that bound.
_DOUBT_IF_FORCED = 1.5

_ENDINGS = {
    "grid": (
        "The best penalty is the grid's smallest for {}, and the held-out loss is still falling fast enough to move "
        "the estimate.",
        "Give CrossValidation a smaller min_ratio.",
    ),
    "unbounded": (
        "For {}, cross-validation ended early: some fold had no fit at the next penalty. This points to rare levels or "
        "poor overlap.",
        "Look at balance(), and merge or drop rare levels.",
    ),
    "max_steps": (
        "For {}, cross-validation ended early: the solver did not converge at the next penalty.",
        "Look at balance() for rare levels, and drop nearly collinear regressors.",
    ),
}


def tuning_concerns(models: list[Model], n: int, designs: list[Design]) -> list[Concern]:
    """Warn of the models whose cross-validation ended too soon, or that needed more of a penalty.

    `designs` has one design of all the `n` rows, or one for each fold of a learned map.
    """
    rows, rounds_needlessly = n / len(designs), designs[0].dtype != designs[0].accurate
    endings = [(model.name, model.path.stopped) for model in models if model.path and _in_doubt(model, models, rows)]
    found: list[Concern] = []
    for ending, (text, remedy) in _ENDINGS.items():
        names = [name for name, stopped in endings if stopped == ending]
        # A learned map's fold has many terms for its rows, so there an early end is routine, and says nothing.
        if names and (ending == "grid" or len(designs) == 1):
            finer = " Use dtype=torch.float64." * (ending == "max_steps" and rounds_needlessly)
            found.append(Concern(TuningWarning, text.format(", ".join(names)), remedy + finer))
    if shrunk := [model.name for model in models if model.shrunk]:
        text = (
            f"For {', '.join(shrunk)}, there was no fit with the predictions (yours, a map's or the search's) "
            "left unpenalized, so they were penalized, which can bias the estimate. The arms lack overlap, or have too "
            "few rows."
        )
        remedy = "Look at balance(). With a learned map, use fewer folds in Learned, or no map."
        found.append(Concern(OverlapWarning, text, remedy))
    return found


def _in_doubt(model: Model, models: list[Model], rows: float) -> bool:
    """Whether the last penalty tried is the best, and a smaller one could matter.

    The augmented estimate's bias is a product of a propensity model's error and a regression's. With mean squared
    errors e and f it is at most about `√(e f rows)` standard errors. The other model errs by its own shrinkage, and by
    1 / rows for each coefficient. A model with no such partner stands in for it.
    """
    assert model.path is not None
    forced = model.path.stopped != "grid"
    if model.path.fold_losses is not None and model.path.selected is None:
        return forced
    own = _shrinkage(model)
    others = [other for other in models if (other.family is None) != (model.family is None)]
    theirs = max((_shrinkage(other) + len(other.support) / rows for other in others), default=own)
    return own * min(own, theirs) * rows > (_DOUBT_IF_FORCED if forced else _DOUBT) ** 2


def _shrinkage(model: Model) -> float:
    """The mean squared error that a path's early end leaves in the linear predictor, on a scale without units.

    Shrinkage adds a multiple of λ² to the loss, so the last step's gain tells how much is left.
    """
    path = model.path
    if path is None or path.fold_losses is None or path.selected != len(path.lambdas) - 1:
        return 0.0
    if path.selected == 0:
        return 1.0  # There was no step to tell by.
    before, last = path.fold_losses[-2:].mean(1).tolist()
    excess = max(before - last, 0.0) / (float(path.lambdas[-2] / path.lambdas[-1]) ** 2 - 1)
    family, intercept = model.family, torch.from_numpy(model.coef[:, 0]).mean()
    if family is not None and family.linear:
        return excess / max(last, 1e-300)
    return 2 * excess / (float(family.variance(family.mean(intercept))) if family and family.positive else 1)
