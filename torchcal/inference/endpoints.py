"""The regression of one imputed outcome, such as the event by a horizon."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchcal.errors import ConvergenceError
from torchcal.inference.influence import Augmented
from torchcal.inference.means import augment_regression
from torchcal.inference.regression import regress
from torchcal.inference.stage import Model
from torchcal.inference.weighting import Weighting
from torchcal.nn.families import GAUSSIAN, Family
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


def fit_endpoint(study: Study, weighting: Weighting, name: str, values: Tensor, unit: float = 1.0) -> Endpoint:
    """Regress shares `(n,)` of a `unit`. They stray from [0, 1], so the logistic loss may lack a minimum."""
    family, response, weight, tag = study.family, values.unsqueeze(1), weighting.for_regressions, f", {name}"
    try:
        regression = regress(study, "outcome", response, family, weight, tag=tag)
    except ConvergenceError:
        regression = regress(study, "outcome", response, family := GAUSSIAN, weight, tag=tag)
    scores = augment_regression(study, "outcome", values, weighting.ratio, regression)
    if scores.drawn is not None:
        scores = replace(scores, drawn=scores.drawn * _slope(study, values))
    scaled: dict[str, Any] = {key: value if value is None else unit * value for key, value in vars(scores).items()}
    return Endpoint(name, family, Augmented(**scaled), regression.models)


def _slope(study: Study, values: Tensor) -> Tensor:
    """On the study's own outcome, from which the learners' scores were made."""
    assert study.outcome is not None
    centred = study.outcome - study.sampling.mean(study.outcome)
    return (study.sampling.mean(centred * values) / study.sampling.mean(centred.square())).nan_to_num(0, 0, 0)
