"""The Cox models of each way in which follow-up ends."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import torch

from torchcal.analyses.survival.imputation import ENDINGS, Timeline
from torchcal.arms.fitter import ArmFitter, identify
from torchcal.data.frames.times import CENSORED, COMPETING, EVENT
from torchcal.inference.models import Identity, Model
from torchcal.inference.stage import Stage
from torchcal.nn.families import POISSON
from torchcal.optim import CrossValidation
from torchcal.optim.cox import CoxObjective
from torchcal.runtime.progress import progress_bar
from torchcal.study.arms import FEW_ROWS
from torchcal.study.follow_up import FollowUp
from torchcal.study.part import Part
from torchcal.study.strata import Strata

# A standardized coefficient's square, times the number of endings, is about the square of its z statistic.
_STRONG = 2.0**2
_EVENTS_PER_FREE_TERM = 5


def fit_hazards(fitter: ArmFitter, follow_up: FollowUp) -> list[Model]:
    """The Cox models of each arm that has censored rows. Next to no endings of a kind give every row one hazard."""
    parts = fitter.parts if fitter.parts[0].regressors.design.width > 1 else []
    return [model for part in parts for model in _fit_part(fitter, part, follow_up)]


def _fit_part(fitter: ArmFitter, part: Part, follow_up: FollowUp) -> list[Model]:
    """After cross-validation, each is solved again at its penalty, with none on the regressors that stand out."""
    strata, like = fitter.strata, fitter.sampling.weight
    line, stage = Timeline(follow_up, part.rows), fitter.stage("hazard", part)
    objective = partial(CoxObjective, times=torch.from_numpy(line.step).to(like.device))
    counts = np.array([line.ended[:, part.span(arm)].sum(1) for arm in range(len(strata.arms))])
    wanted = np.argwhere((counts >= FEW_ROWS) & (counts[:, [CENSORED]] > 0)).tolist()

    def fit(stage: Stage, arm: int, kind: int) -> Model:
        ended, inside = torch.from_numpy(line.ended[kind]).to(like), (strata.stratum[part.rows] == arm).to(like)
        model = stage.fit(_identity(strata, part, arm, kind), [ENDINGS[kind]], POISSON.loss(), ended, inside, objective)
        model.coef[:, 0] = 0
        return replace(model, family=POISSON)

    models = [fit(stage, arm, kind) for arm, kind in progress_bar(wanted, "Cox models", fitter.settings.progress)]
    if not isinstance(stage.rule, CrossValidation):
        return models
    strong = {kind: _strong(strata, part, follow_up, models, [kind]) for kind in ENDINGS}
    for j, ((arm, kind), model) in enumerate(zip(wanted, models, strict=True)):
        if spared := bearable(strong[kind], counts[arm, kind]):
            sparing = replace(stage, rule=model.penalty, spared=spared)
            models[j] = replace(fit(sparing, arm, kind), path=model.path)
    return models


def _identity(strata: Strata, part: Part, arm: int, kind: int) -> Identity:
    return identify("hazard", part, f"{ENDINGS[kind]}[{strata.labels[arm]}]", arm)


def _strong(strata: Strata, part: Part, follow_up: FollowUp, models: list[Model], kinds: Iterable[int]) -> list[int]:
    fitted = {model.identity: model.coef[0, 1:] for model in models}
    rows, evidence = part.rows.cpu().numpy(), np.zeros(len(part.regressors.loadings))
    for arm, kind in product(range(len(strata.arms)), kinds):
        count = follow_up.ended(kind, follow_up.end)[rows[part.span(arm)]].sum()
        evidence += count * fitted.get(_identity(strata, part, arm, kind), 0) ** 2
    return [*map(int, np.argsort(-evidence)[: (evidence > _STRONG).sum()])]


def strong_regressors(fitter: ArmFitter, follow_up: FollowUp, models: list[Model]) -> list[list[int]]:
    """For each part, the regressors that stand out in the Cox models of the causes, the strongest first."""
    return [_strong(fitter.strata, part, follow_up, models, (EVENT, COMPETING)) for part in fitter.parts]


def bearable(strong: list[int], events: float) -> list[int]:
    """As many of the strongest regressors as a model of so many events can leave without a penalty."""
    return strong[: int(events // _EVENTS_PER_FREE_TERM)]
