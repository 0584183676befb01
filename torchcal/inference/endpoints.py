"""The regression of one imputed outcome, such as the event by a horizon."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcal.errors import ConvergenceError
from torchcal.inference.hazards import bearable
from torchcal.inference.influence import Augmented
from torchcal.inference.means import augment_regression
from torchcal.inference.regression import regress
from torchcal.inference.stage import Model
from torchcal.inference.weighting import Weighting
from torchcal.nn.families import GAUSSIAN, Family
from torchcal.optim import CrossValidation
from torchcal.study.part import Part
from torchcal.study.study import Study


@dataclass(frozen=True, eq=False)
class Endpoint:
    """Its `name` follows an arm's or an effect's, as "by 30" does."""

    name: str
    family: Family
    scores: Augmented
    models: list[Model]

    def as_outcome(self, study: Study) -> Study:
        """The study, with this outcome."""
        assert study.outcome_info is not None
        values = self.scores.prediction.gather(1, study.stratum.unsqueeze(1))[:, 0]
        return replace(study, outcome=values, outcome_info=replace(study.outcome_info, family=self.family))


def fit_endpoint(
    study: Study, weighting: Weighting, strong: list[list[int]], name: str, values: Tensor, unit: float = 1.0
) -> Endpoint:
    """Regress shares `(n,)` of a `unit`. They stray from [0, 1], so the logistic loss may lack a minimum.

    A cross-validated Lasso spares each part's `strong` regressors, if there is a fit that way. One horizon's events are
    too few to stop it from shrinking them, which biases the estimate wherever the weights are wrong.
    """
    family, tuned = study.family, isinstance(study.settings.penalties["outcome"], CrossValidation)
    run = partial(regress, study, "outcome", values[:, None], ratio=weighting.for_regressions, tag=f", {name}")
    spared = [bearable(own, _fewest_events(study, part, values)) for part, own in zip(study.parts, strong, strict=True)]
    try:
        regression = run(family=family, spared=spared if tuned else None)
    except ConvergenceError:
        regression = run(family=(family := GAUSSIAN))
    scores = augment_regression(study, "outcome", values, weighting.ratio, regression)
    if scores.drawn is not None:
        scores = replace(scores, drawn=scores.drawn * _slope(study, values))
    scaled: dict[str, Any] = {key: value if value is None else unit * value for key, value in vars(scores).items()}
    return Endpoint(name, family, Augmented(**scaled), regression.models)


def _fewest_events(study: Study, part: Part, values: Tensor) -> float:
    """In any of a part's weighted arms. Rows without the event count instead, where they are fewer."""
    arms = [values[part.rows[part.span(arm)]].clamp(0, 1) for arm in study.weighted]
    return float(torch.stack([arm.sum().minimum((1 - arm).sum()) for arm in arms]).min())


def _slope(study: Study, values: Tensor) -> Tensor:
    """On the study's own outcome, from which the learners' scores were made."""
    assert study.outcome is not None
    centred = study.outcome - study.sampling.mean(study.outcome)
    return (study.sampling.mean(centred * values) / study.sampling.mean(centred.square())).nan_to_num(0, 0, 0)
