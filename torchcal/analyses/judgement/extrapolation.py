"""Judges whether a mean rests on predictions beyond every outcome that was seen."""

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import BiasWarning, TorchcalWarning
from torchcal.inference.influence import Augmented
from torchcal.inference.stage import Model
from torchcal.study.study import Study

# In standard errors of a mean: how much of it may come from such predictions.
_LARGEST_EXCESS = 1.0


def extrapolation_concerns(study: Study, models: list[Model], responses: list[Augmented]) -> list[TorchcalWarning]:
    """Warn if a mean owes much to such predictions, which a log link makes of a skewed covariate."""
    found = [text for response in responses if (text := _caution(study, models, response))]
    return [BiasWarning(text) for text in found[:1]]


def _caution(study: Study, models: list[Model], response: Augmented) -> str | None:
    low, high = _seen_range(study, response)
    prediction = response.prediction[:, study.targets]
    capped = prediction.clamp(low, high)
    inside = study.member[:, study.population_arms(study.among)].any(1, keepdim=True)
    excess = (prediction - capped).where(inside, 0)
    share = study.sampling.mean(inside.to(capped.dtype))
    shift = study.sampling.mean(excess) / share
    if not shift.any():
        return None

    # The fit's own standard error is blown up with its estimate, so the yardstick is that of the capped predictions.
    scores = capped * inside + study.member[:, study.targets] * _correction(study, response)
    influence = (scores - study.sampling.mean(scores) / share * inside) / share
    sizes = (shift.abs() / study.sampling.covariance(influence).diagonal().sqrt()).nan_to_num(0)
    column = int(sizes.argmax())
    if sizes[column] < _LARGEST_EXCESS:
        return None
    pull, row = (excess[:, column].abs() * study.sampling.weight).max(0)
    local = float(pull), float(prediction[row, column]), *_leading_term(study, models, int(row))
    _, value, term, distance = max(study.sums.gather(local))
    return (
        f"Probable bias: {term!r} takes the predictions for arm {study.labels[study.targets[column]]!r} as far as "
        f"{value:,.6g}, in a row where it is {distance:.1f} standard deviations from its mean. The outcomes lie "
        f"between {low:,.6g} and {high:,.6g}, and predictions beyond them move that arm's mean by "
        f"{float(shift[column]):,.6g}. If {term!r} is skewed, use its logarithm. Otherwise try another family=, or "
        "keep only the rows where the arms overlap."
    )


def _seen_range(study: Study, response: Augmented) -> tuple[float, float]:
    """The least and the greatest response, which stands as the prediction under a row's own arm."""
    own = response.prediction.gather(1, study.arm.unsqueeze(1))[:, 0]
    negated_low, high = study.sums.maximum(torch.stack([-own, own]).where(study.observed, -torch.inf).amax(1))
    return -float(negated_low) + 0.0, float(high)


def _correction(study: Study, response: Augmented) -> Tensor:
    """Each row's weighted residual `(n, 1)`, in standing for the population."""
    return response.correction[:, study.population_arms(study.among)].sum(1, keepdim=True)


def _leading_term(study: Study, models: list[Model], row: int) -> tuple[str, float]:
    """The regressor that adds most to a row's linear predictors, and the row's distance from its mean."""
    part = next(part for part in study.parts if bool((part.rows == row).any()))
    position = int((part.rows == row).nonzero()[0, 0])
    regressors = part.regressors_for("outcome")
    x = regressors.design.read(slice(position, position + 1))[1:, 0].abs().cpu().numpy()
    fitted = [model for model in models if model.name.startswith("outcome") and model.name.endswith(part.suffix)]
    j = int((np.abs(np.vstack([model.coef[:, 1 : 1 + len(x)] for model in fitted])).max(0) * x).argmax())
    return regressors.scaling.names[j], float(x[j])
