"""Step one: the propensity models, and the weights that they give."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter, identify
from torchcal.arms.tilt import Tilt
from torchcal.errors import OverlapError
from torchcal.estimates.sampling import Sampling
from torchcal.inference import Functional
from torchcal.inference.calibration import solve_calibration
from torchcal.inference.models import Identity, Model
from torchcal.inference.stage import Stage
from torchcal.nn import MultinomialLoss
from torchcal.optim import CrossValidation
from torchcal.runtime.progress import progress_bar
from torchcal.study.arms import EXCLUDING_PENALTY, FEW_ROWS
from torchcal.study.part import Part
from torchcal.study.population import Population
from torchcal.study.strata import Strata
from torchcal.study.study import Study
from torchcal.study.support import Option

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

    def reported_weights(self, population: Population) -> Tensor:
        """The `weights` as users get them, which for the overlap population include each row's overlap weight h."""
        return self.weights(population) if self.tilt is None else self.weights(population) * self.tilt.mass

    def fitted_on(self, sampling: Sampling) -> Sampling:
        """The row weights that models are fitted and judged under, given the study's own `sampling`."""
        return sampling if self.tilt is None else self.tilt.tilted

    def fitter(self, study: Study) -> ArmFitter:
        """The fitter of the regressions that use these weights."""
        return replace(ArmFitter.of(study), sampling=self.fitted_on(study.sampling))

    @property
    def earlier(self) -> bool:
        """Whether the models are those of an earlier fit, which the options of this one don't reach."""
        return self.given and self.chances is None and bool(self.models)

    @property
    def for_regressions(self) -> Tensor:
        """The weights `(n, K)` of a regression that makes the estimate insensitive to the models' coefficients."""
        return self.ratio if self.emphasis is None else self.ratio * self.emphasis


def fit_weights(fitter: ArmFitter, fixed: Mapping[Identity, float]) -> Weighting:
    """Fit a model for each arm, or one model of them all by likelihood. Some models' penalties may be `fixed`."""
    strata = fitter.strata
    ratio, models = strata.member.to(fitter.sampling.weight.dtype), []
    by_arm = fitter.settings.calibrated or strata.population.lumped
    for part in fitter.parts:
        local = ratio[part.rows]
        models += (_fit_each_arm if by_arm else _maximize_likelihood)(fitter, part, fixed, local)
        ratio[part.rows] = local
    if by_arm:
        return Weighting(ratio, models)
    chances = (ratio / ratio.sum(1, keepdim=True))[:, strata.weighted]
    certain = (chances < _NO_CHANCE).any(1) & strata.within(strata.population.strata)
    return Weighting(ratio, models, n_certain=int(fitter.sampling.sums.total(certain.sum())))


def _fit_each_arm(fitter: ArmFitter, part: Part, fixed: Mapping[Identity, float], ratio: Tensor) -> list[Model]:
    strata, stage, models = fitter.strata, fitter.stage("propensity", part), []
    member = strata.member[part.rows]
    for t in progress_bar(strata.weighted, "Propensity models", fitter.settings.progress):
        versions, identity = fitter.versions(strata.others(t)), _odds_identity(strata, part, t)
        against = member[:, strata.others(t)].unflatten(1, (len(versions), -1)).any(2)
        own = replace(stage, rule=fixed.get(identity, stage.rule))
        if strata.population.lumped:
            own = _untuned_if_few(own, sum(strata.counts[k] for k in strata.others(t)))
        outputs = [*map(strata.version_name, versions)]
        models.append(_fit_odds(fitter, part, own, t, outputs, member[:, t], against))
        odds = part.regressors.design.predict(models[-1].coef, part.span(t)).exp()
        for version, column in zip(versions, odds.split(1, dim=1), strict=True):
            ratio[part.span(t), version] = column * strata.shares(version, column)
    return models


def _odds_identity(strata: Strata, part: Part, arm: int) -> Identity:
    return identify("propensity", part, f"propensity[{strata.labels[arm]}]", arm)


def _untuned_if_few(stage: Stage, count: int) -> Stage:
    """The stage, with no penalized regressors if so few rows are too few to cross-validate a model of their odds."""
    few = count < FEW_ROWS and isinstance(stage.rule, CrossValidation)
    return replace(stage, rule=EXCLUDING_PENALTY) if few else stage


def _fit_odds(
    fitter: ArmFitter,
    part: Part,
    stage: Stage,
    arm: int,
    outputs: list[str],
    source: Tensor,
    against: Tensor,
    weight: Tensor | None = None,
) -> Model:
    """The odds of the rows that each column of `against` `(rows, outputs)` marks, over an arm's rows, the `source`."""
    strata, identity = fitter.strata, _odds_identity(fitter.strata, part, arm)
    if not fitter.settings.calibrated:
        used = (source | against[:, 0]).to(stage.sample_weight)
        return stage.fit(
            identity, outputs, MultinomialLoss(2), against.long(), used if weight is None else used * weight
        )
    label, target = strata.labels[arm], " with the target" if strata.population.kind == "target" else ""
    messages = replace(
        stage.messages,
        no_weights=f"No weights balance arm {label!r} of {strata.name!r}{target}{part.suffix}",
        offers={
            Option.AMONG.value: f"If the other arms cover this one's range, among={label!r} gives the effect in it."
        },
    )
    functional = Functional(source, against)
    return solve_calibration(replace(stage, messages=messages), identity, outputs, functional, base_weight=weight)


def known_weights(fitter: ArmFitter, chances: Tensor) -> Weighting:
    """The weights of known probabilities `(n, arms)`, with a model of any rows that they don't carry an arm to."""
    strata, sampling = fitter.strata, fitter.sampling
    if strata.labels == strata.arms:
        return Weighting(chances / chances.gather(1, strata.stratum.unsqueeze(1)), [], given=True)
    ratio, emphasis, models = strata.member.to(chances), torch.ones_like(chances[:, :1]), []
    for part, t in product(fitter.parts, strata.weighted):
        odds, own = torch.zeros_like(chances[:, 0]), part.rows[part.span(t)]
        if (model := _fit_unreached(fitter, part, t, chances)) is not None:
            models.append(model)
            odds[own] = part.regressors.design.predict(model.coef, part.span(t))[:, 0].exp()
        total = known_ratio(strata.population, chances, t, odds)[own]
        modelled = (_reach(strata.population, chances, t) * odds)[own]
        ratio[own.unsqueeze(1), strata.others(t)] = total.unsqueeze(1) * strata.shares(strata.others(t), total)
        whole, share = sampling.sums.total(torch.stack([total, modelled]) @ sampling.weight[own])
        emphasis[own, 0] = modelled / total * (whole / share) if share else 1.0
    return Weighting(ratio, models, given=True, chances=chances, emphasis=emphasis)


def _fit_unreached(fitter: ArmFitter, part: Part, arm: int, chances: Tensor) -> Model | None:
    """The odds of an arm's unreached rows against its seen ones, if the part has any."""
    strata = fitter.strata
    seen, unreached = strata.stratum[part.rows] == arm, strata.unreached(arm)[part.rows]
    if not (count := int(fitter.sampling.sums.total(unreached.sum()))):
        return None
    weight = _reach(strata.population, chances, arm).where(strata.assigned >= 0, 1)[part.rows]
    stage = _untuned_if_few(fitter.stage("propensity", part), count)
    if count < _ROWS_PER_FREE_TERM * len(stage.free):
        stage = replace(stage, free=())
    return _fit_odds(fitter, part, stage, arm, ["the rest"], seen, unreached.unsqueeze(1), weight)


def known_ratio(population: Population, chances: Tensor, arm: int, odds: Tensor) -> Tensor:
    """How many other rows each row would stand for in an arm, given the `odds` of that arm's unreached rows."""
    seen, itself = float(population.kind != "target"), float(arm in population.strata)
    return _reach(population, chances, arm) * (seen + odds) - itself


def _reach(population: Population, chances: Tensor, arm: int) -> Tensor:
    """The weight that carries an arm to the rows that were assigned to any arm, or to the population's one."""
    return (1 if population.arm is None else chances[:, population.arm]) / chances[:, arm]


def _maximize_likelihood(fitter: ArmFitter, part: Part, fixed: Mapping[Identity, float], ratio: Tensor) -> list[Model]:
    strata, stage = fitter.strata, fitter.stage("propensity", part)
    identity, arm = identify("propensity", part, "propensity", None), strata.stratum[part.rows]
    stage, outputs = replace(stage, rule=fixed.get(identity, stage.rule)), [str(label) for label in strata.labels[1:]]
    model = stage.fit(identity, outputs, MultinomialLoss(len(strata.labels)), arm)
    logits = torch.nn.functional.pad(stage.regressors.design.predict(model.coef), (1, 0))
    ratio[:] = (logits - logits.gather(1, arm.unsqueeze(1))).exp()
    if stage.sums.maximum(ratio.sum(1).max()) < 1.01:
        raise OverlapError(
            f"The regressors predict {strata.name!r} perfectly, so the arms have no overlap. Use a larger penalty or "
            "cross-validation, and look for covariates that follow from the treatment."
        )
    return [model]
