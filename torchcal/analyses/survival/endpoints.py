"""The regression of one imputed outcome, such as the event by a horizon."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcal.analyses.survival.hazards import bearable
from torchcal.arms.regression import regress_arms
from torchcal.arms.scores import Augmented, augment
from torchcal.arms.weighting import Weighting
from torchcal.errors import ConvergenceError
from torchcal.estimates.sampling import Sampling
from torchcal.inference.models import Model
from torchcal.nn.families import GAUSSIAN, Family
from torchcal.optim import CrossValidation
from torchcal.storage.layout import saved_as
from torchcal.study.part import Part
from torchcal.study.strata import Strata
from torchcal.study.study import Study


@saved_as("endpoint")
@dataclass(frozen=True, eq=False)
class Endpoint:
    """Its `name` follows an arm's or an effect's, as "by 30" does."""

    name: str
    family: Family
    scores: Augmented
    models: list[Model]

    def outcome(self, strata: Strata) -> Tensor:
        """Each row's imputed outcome `(n,)`."""
        return self.scores.prediction.gather(1, strata.stratum.unsqueeze(1))[:, 0]


def fit_endpoint(
    study: Study,
    weighting: Weighting,
    strong: list[list[int]],
    learned_from: Tensor | None,
    name: str,
    values: Tensor,
    unit: float = 1.0,
) -> Endpoint:
    """Regress shares `(n,)` of a `unit`. They stray from [0, 1], so the logistic loss may lack a minimum.

    A cross-validated Lasso spares each part's `strong` regressors, if there is a fit that way. One horizon's events are
    too few to stop it from shrinking them, which biases the estimate wherever the weights are wrong.
    `learned_from` is the outcome that any learners made their regressors from.
    """
    family, tuned = study.family, isinstance(study.settings.penalties["outcome"], CrossValidation)
    fitter, drawn = weighting.fitter(study), study.whole.drawn_by_row("outcome")
    run = partial(regress_arms, fitter, "outcome", values, ratio=weighting.for_regressions, tag=f", {name}")
    events = [_fewest_events(study.strata.weighted, part, values) for part in study.parts]
    spared = [bearable(own, count) for own, count in zip(strong, events, strict=True)]
    try:
        regression = run(family=family, spared=spared if tuned else None)
    except ConvergenceError:
        regression = run(family=(family := GAUSSIAN))
    if drawn is not None and learned_from is not None:
        drawn = drawn * _slope(study.sampling, learned_from, values)
    scores = augment(regression, values, weighting.ratio, drawn)
    scaled: dict[str, Any] = {key: value if value is None else unit * value for key, value in vars(scores).items()}
    return Endpoint(name, family, Augmented(**scaled), regression.models)


def _fewest_events(weighted: list[int], part: Part, values: Tensor) -> float:
    """In any of a part's weighted arms. Rows without the event count instead, where they are fewer."""
    arms = [values[part.rows[part.span(arm)]].clamp(0, 1) for arm in weighted]
    return float(torch.stack([arm.sum().minimum((1 - arm).sum()) for arm in arms]).min())


def _slope(sampling: Sampling, regressor: Tensor, values: Tensor) -> Tensor:
    """The least-squares slope of some values on one regressor, or 0 if that is constant."""
    centred = regressor - sampling.mean(regressor)
    return (sampling.mean(centred * values) / sampling.mean(centred.square())).nan_to_num(0, 0, 0)
