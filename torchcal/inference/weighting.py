"""Step one: the propensity models, and the weights that they give."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from torchcal.errors import OverlapError
from torchcal.inference.stage import Identity, Model, Stage
from torchcal.inference.tilt import Tilt
from torchcal.nn import CalibrationLoss, MultinomialLoss
from torchcal.optim import CrossValidation
from torchcal.runtime.progress import progress_bar
from torchcal.study.arms import EXCLUDING_PENALTY, FEW_ROWS
from torchcal.study.part import Part
from torchcal.study.population import Population
from torchcal.study.study import Study

_NO_CHANCE = 1e-5
# A few lost rows can't bear a learner's free regressors, which would all but separate them.
_ROWS_PER_FREE_TERM = 10


@dataclass(frozen=True, eq=False)
class Weighting:
    """Propensity scores, in the form that every later step uses.

    Attributes:
        ratio: `(n, K)`: `π_k / π_own`, by the model of the row's own arm. It is 1 for the row's own arm, and 0 where
            no model gives it.
        given: Whether they came from the `propensity` argument.
        n_certain: The rows to which a likelihood model gives next to no chance of some arm that must stand for them.
        tilt: How the rows were weighted towards the overlap population, if they were.
        chances: Known probabilities `(n, arms)`, if the models only make up for losses or carry the arms to a target.
        emphasis: `(n, 1)`: with those, a multiple of the share of each row's ratio that its model gives.
    """

    ratio: Tensor
    models: list[Model]
    given: bool = False
    n_certain: int = 0
    tilt: Tilt | None = None
    chances: Tensor | None = None
    emphasis: Tensor | None = None

    def weights(self, population: Population) -> Tensor:
        """The weights that make each arm stand for a population."""
        return self.ratio[:, population.strata].sum(1)

    @property
    def earlier(self) -> bool:
        """Whether the models are those of an earlier fit, which the options of this one don't reach."""
        return self.given and self.chances is None and bool(self.models)

    @property
    def for_regressions(self) -> Tensor:
        """The weights `(n, K)` of a regression that makes the estimate insensitive to the models' coefficients."""
        return self.ratio if self.emphasis is None else self.ratio * self.emphasis


def fit_weights(study: Study, fixed: Mapping[Identity, float] | None = None) -> Weighting:
    """Fit a model for each arm, or one model of them all by likelihood."""
    ratio, models = study.member.to(study.sampling.weight.dtype), []
    by_arm = study.settings.calibrated or study.population.lumped
    for part in study.parts:
        local = ratio[part.rows]
        models += (_fit_each_arm if by_arm else _maximize_likelihood)(Stage(study, part, "propensity", fixed), local)
        ratio[part.rows] = local
    if by_arm:
        return Weighting(ratio, models)
    chances = (ratio / ratio.sum(1, keepdim=True))[:, study.weighted]
    certain = (chances < _NO_CHANCE).any(1) & study.within(study.population.strata)
    return Weighting(ratio, models, n_certain=int(study.sums.total(certain.sum())))


def _fit_each_arm(stage: Stage, ratio: Tensor) -> list[Model]:
    study, part, models = stage.study, stage.part, []
    for t in progress_bar(study.weighted, "Propensity models", study.settings.progress):
        versions, codes = study.versions(t), study.stratum.new_full((len(study.labels),), -1)
        for code, strata in enumerate([[t], *versions]):
            codes[strata] = code
        few = study.population.lumped and sum(study.counts[k] for k in study.others(t)) < FEW_ROWS
        models.append(_fit_odds(stage, t, codes[study.stratum[part.rows]], [*map(study.version_name, versions)], few))
        odds = part.regressors.design.predict(models[-1].coef, part.span(t)).exp()
        for strata, column in zip(versions, odds.split(1, dim=1), strict=True):
            ratio[part.span(t), strata] = column * shares(study, strata)
    return models


def _fit_odds(
    stage: Stage, arm: int, codes: Tensor, outputs: list[str], few: bool, weight: Tensor | None = None
) -> Model:
    """The odds of the rows with each positive code against an arm's, whose code is 0. `few` such rows tune nothing."""
    identity = stage.identify(f"propensity[{stage.study.labels[arm]}]", arm)
    if few and isinstance(stage.rule, CrossValidation):
        stage.fixed = {**stage.fixed, identity: EXCLUDING_PENALTY}
    if stage.study.settings.calibrated:
        return stage.fit(identity, outputs, CalibrationLoss(0, 1 + len(outputs)), codes, weight)
    weight = (codes >= 0).to(stage.sample_weight) if weight is None else weight
    return stage.fit(identity, outputs, MultinomialLoss(2), codes.relu(), weight)


def shares(study: Study, strata: list[int]) -> Tensor:
    """How a ratio that one model gives for some strata together is shared out."""
    sizes = study.sampling.weight.new_tensor([study.counts[k] for k in strata])
    return sizes / sizes.sum()


def known_weights(study: Study, chances: Tensor) -> Weighting:
    """The weights of known probabilities `(n, arms)`, with a model of any rows that they don't carry an arm to."""
    if study.labels == study.arms:
        return Weighting(chances / chances.gather(1, study.stratum.unsqueeze(1)), [], given=True)
    ratio, emphasis, models = study.member.to(chances), torch.ones_like(chances[:, :1]), []
    for part, t in product(study.parts, study.weighted):
        odds, own = torch.zeros_like(chances[:, 0]), part.rows[part.span(t)]
        if (model := _fit_unreached(study, part, t, chances)) is not None:
            models.append(model)
            odds[own] = part.regressors.design.predict(model.coef, part.span(t))[:, 0].exp()
        total, modelled = known_ratio(study, chances, t, odds)[own], (_reach(study, chances, t) * odds)[own]
        ratio[own.unsqueeze(1), study.others(t)] = total.unsqueeze(1) * shares(study, study.others(t))
        whole, share = study.sums.total(torch.stack([total, modelled]) @ study.sampling.weight[own])
        emphasis[own, 0] = modelled / total * (whole / share) if share else 1.0
    return Weighting(ratio, models, given=True, chances=chances, emphasis=emphasis)


def _fit_unreached(study: Study, part: Part, arm: int, chances: Tensor) -> Model | None:
    """The odds of an arm's unreached rows against its seen ones, if the part has any."""
    seen, unreached = study.stratum[part.rows] == arm, study.unreached(arm)[part.rows]
    if not (count := int(study.sums.total(unreached.sum()))):
        return None
    weight = _reach(study, chances, arm).where(study.assigned >= 0, 1)[part.rows] * (seen | unreached)
    bearable = count >= _ROWS_PER_FREE_TERM * len(part.free.get("propensity", []))
    stage = Stage(study, part if bearable else replace(part, free={}), "propensity")
    return _fit_odds(stage, arm, unreached.long().where(seen | unreached, -1), ["the rest"], count < FEW_ROWS, weight)


def known_ratio(study: Study, chances: Tensor, arm: int, odds: Tensor) -> Tensor:
    """How many other rows each row would stand for in an arm, given the `odds` of that arm's unreached rows."""
    seen, itself = float(study.population.kind != "target"), float(arm in study.population.strata)
    return _reach(study, chances, arm) * (seen + odds) - itself


def _reach(study: Study, chances: Tensor, arm: int) -> Tensor:
    """The weight that carries an arm to the rows that were assigned to any arm, or to the population's one."""
    return (1 if study.population.arm is None else chances[:, study.population.arm]) / chances[:, arm]


def _maximize_likelihood(stage: Stage, ratio: Tensor) -> list[Model]:
    study, arm = stage.study, stage.study.stratum[stage.part.rows]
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
