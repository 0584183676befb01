"""Judges how the penalties were chosen."""

import numpy as np

from torchcal.errors import OverlapWarning, TorchcalWarning, TuningWarning
from torchcal.inference.stage import Model
from torchcal.study.study import Study


def tuning_concerns(study: Study, models: list[Model]) -> list[TorchcalWarning]:
    """Warn of the models whose cross-validation ran out of penalties to try, or that needed more of a penalty."""
    ended: list[str] = []
    failed = []
    for model in models:
        path = model.path
        if path is None or path.fold_losses is None:
            continue
        if path.stopped == "grid" and path.selected == len(path.lambdas) - 1:
            # With every regressor in and so little shrinkage left, a smaller penalty would change next to nothing.
            complete = len(model.support) > np.count_nonzero(model.scaling.scale)
            ended += [] if complete and model.penalty < 0.011 * path.lambdas[0] else [model.name]
        elif path.stopped in ("unbounded", "max_steps") and path.selected in (None, len(path.lambdas) - 1):
            failed.append(model.name)
    found: list[TorchcalWarning] = []
    if ended:
        found.append(
            TuningWarning(
                f"The best penalty is the grid's smallest for {', '.join(ended)}. "
                "A smaller one may fit better: try CrossValidation(min_ratio=0.001)."
            )
        )
    # A learned map's fold has many terms for its rows, so there an early end is routine, and says nothing of the data.
    if failed and len(study.parts) == 1:
        found.append(
            TuningWarning(
                f"For {', '.join(failed)}, cross-validation ended early: some fold had no fit at the next penalty. "
                "This points to rare levels or poor overlap. Look at balance(), and merge or drop rare levels."
            )
        )
    if shrunk := [model.name for model in models if model.shrunk]:
        found.append(
            OverlapWarning(
                f"For {', '.join(shrunk)}, there was no fit with the learned map's predictions unpenalized, so they "
                "were penalized, which can bias the estimate. The folds are too small, or the arms lack overlap. Use "
                "fewer folds in Learned, or no learned map."
            )
        )
    return found
