"""Step one: the propensity models, and the weights that they give."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcal.errors import OverlapError
from torchcal.inference.stage import Identity, Model, Stage
from torchcal.inference.tilt import Tilt
from torchcal.nn import CalibrationLoss, MultinomialLoss
from torchcal.optim import CrossValidation
from torchcal.runtime.progress import progress_bar
from torchcal.study.arms import EXCLUDING_PENALTY, FEW_ROWS
from torchcal.study.population import population_arms
from torchcal.study.study import Study

_NO_CHANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Weighting:
    """Propensity scores, in the form that every later step uses.

    Attributes:
        ratio: `(n, K)`: `π_k / π_own`, by the model of the row's own arm. It is 1 for the row's own arm, and 0 where
            no model gives it.
        given: Whether they came from the `propensity` argument.
        n_certain: The rows to which a likelihood model gives next to no chance of some arm that must stand for them.
        pooled: As in `Study`. One model then gives the sum of a row's ratios, which is shared out by the arms' sizes.
        tilt: How the rows were weighted towards the overlap population, if they were.
    """

    ratio: Tensor
    models: list[Model]
    given: bool = False
    n_certain: int = 0
    pooled: bool = False
    tilt: Tilt | None = None

    def weights(self, among: int | None) -> Tensor:
        """The weights that make each arm stand for everyone, or for one arm."""
        if among is None:
            return self.ratio.sum(1)
        return self.ratio[:, population_arms(self.ratio.shape[1], among, self.pooled)].sum(1)


def fit_weights(study: Study, fixed: Mapping[Identity, float] | None = None) -> Weighting:
    """Fit a calibrated model for each arm, or one model by likelihood."""
    ratio, models = study.member.to(study.sampling.weight.dtype), []
    for part in study.parts:
        local = ratio[part.rows]
        fit = _fit_pooled if study.pooled else _calibrate if study.settings.calibrated else _maximize_likelihood
        models += fit(Stage(study, part, "propensity", fixed), local)
        ratio[part.rows] = local
    if study.settings.calibrated or study.pooled:
        return Weighting(ratio, models, pooled=study.pooled)
    chances = (ratio / ratio.sum(1, keepdim=True))[:, study.targets]
    certain = (chances < _NO_CHANCE).any(1) & (True if study.among is None else study.arm == study.among)
    return Weighting(ratio, models, n_certain=int(study.sums.total(certain.sum())))


def _calibrate(stage: Stage, ratio: Tensor) -> list[Model]:
    study, part, models = stage.study, stage.part, []
    for t in progress_bar(study.targets, "Propensity models", study.settings.progress):
        loss = CalibrationLoss(t, len(study.labels), among=study.among)
        outputs = [str(study.labels[k]) for k in loss.others]
        model = stage.fit(stage.identify(f"propensity[{study.labels[t]}]", t), outputs, loss, study.arm[part.rows])
        ratio[part.span(t), loss.others] = part.regressors.design.predict(model.coef, part.span(t)).exp()
        models.append(model)
    return models


def _fit_pooled(stage: Stage, ratio: Tensor) -> list[Model]:
    """For each arm, one binary model of its observed rows against all those that they stand for."""
    study, part, models = stage.study, stage.part, []
    lost, arm = len(study.arms), study.arm[part.rows]
    for t in progress_bar(study.targets, "Propensity models", study.settings.progress):
        name, others = stage.identify(f"propensity[{study.labels[t]}]", t), study.others(t)
        rest, outputs = torch.isin(arm, arm.new_tensor(others)), [study.version_name(others)]
        sizes = ratio.new_tensor([study.counts[k] for k in others])
        if sum(study.counts[k] for k in others) < FEW_ROWS and isinstance(stage.rule, CrossValidation):
            stage.fixed = {**stage.fixed, name: EXCLUDING_PENALTY}
        if study.settings.calibrated:
            loss = CalibrationLoss(t, len(study.labels), among=lost)
            model = stage.fit(name, outputs, loss, arm.where(~rest, lost))
        else:
            compared = (rest | (arm == t)).to(ratio.dtype)
            model = stage.fit(name, outputs, MultinomialLoss(2), rest.long(), compared)
        odds = part.regressors.design.predict(model.coef, part.span(t)).exp()
        ratio[part.span(t), others] = odds * sizes / sizes.sum()
        models.append(model)
    return models


def _maximize_likelihood(stage: Stage, ratio: Tensor) -> list[Model]:
    study, arm = stage.study, stage.study.arm[stage.part.rows]
    outputs = [str(label) for label in study.labels[1:]]
    model = stage.fit(stage.identify("propensity", None), outputs, MultinomialLoss(len(study.labels)), arm)
    logits = torch.nn.functional.pad(stage.regressors.design.predict(model.coef), (1, 0))
    ratio[:] = (logits - logits.gather(1, arm.unsqueeze(1))).exp()
    if study.sums.maximum(ratio.sum(1).max()) < 1.01:
        raise OverlapError(
            f"The regressors predict {study.name!r} perfectly, so the arms have no overlap. Use a larger penalty or "
            "cross-validation, and look for covariates that follow from the treatment."
        )
    return [model]
