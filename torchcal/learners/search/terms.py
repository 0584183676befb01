"""The search, as a learner.

Every term is penalized, like the covariates. A penalty would shrink the strong ones, and so bias the estimate, while
freeing them would lengthen the interval. So the search's own prediction, fitted on all the arms together, joins
them as one more regressor, the score, and that alone is free in the outcome models.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.sources import array_source
from torchcal.learners.learner import Addition, Lesson
from torchcal.learners.search.basis import Basis
from torchcal.learners.search.finder import Finder, Found, Ground
from torchcal.learners.search.growth import Effort, Response
from torchcal.learners.search.levels import Levels, absorb
from torchcal.learners.search.selection import DEGREES
from torchcal.learners.search.settings import Search

# Chosen on the tuning designs.
_EFFORT = Effort(rows=128, columns=512, bins=64, rounds=12, parents=64, proposals=100, pairs=8, progress=4, ridges=True)


def learn_terms(search: Search, lesson: Lesson) -> Addition:
    """The terms that the lesson's responses depend on, and their scores."""
    ground, training = lesson.ground, lesson.training
    choices, responses = (
        [ground.response(task.values, task.seen & training, task.family) for task in tasks]
        for tasks in (lesson.choices, lesson.tasks)
    )
    finder = _finder(search, ground, training[ground.order], [*choices, *responses])
    models = [finder.find(_without_levels(finder, r), t.marks) for t, r in zip(lesson.tasks, responses, strict=True)]
    basis = Basis(finder, models + [finder.find(choice) for choice in choices])
    free, leverage, entered = {}, {}, set()
    for task, response, model in zip(lesson.tasks, responses, models, strict=True):
        free[task.name] = basis.add_scores(model, task.cells, f"{task.name} score")
        effects = _level_effects(finder, response, model)
        free[task.name] += [basis.add_levels(s, values, f"{task.name} by {s.name}") for s, values in effects.items()]
        if lesson.fold is None:
            leverage[task.name] = _leverage(finder, response, model, list(effects))
        entered |= set(effects)
    for levels, (task, choice) in product(finder.levels, zip(lesson.choices, choices, strict=True)):
        if levels in entered or levels.matters(choice.values, choice.weight, finder.sums):
            shares = levels.means(choice.values[None], choice.weight, finder.sums)[0].cpu().numpy()
            basis.add_levels(levels, shares, f"share of {task.name} by {levels.name}")
    terms, places = basis.module(), ground.order.argsort()[lesson.rows].cpu().numpy()
    source = array_source(basis.values().T, training.device, terms.names[terms.in_features :]).take(places)
    counts = {"term": len(basis.products), "score": len(basis.scores)}
    found = " and ".join(f"{count} {kind}{'s' * (count > 1)}" for kind, count in counts.items() if count)
    return Addition(source, terms, free, leverage, f"The search added {found or 'no terms'}")


def _finder(search: Search, ground: Ground, training: Tensor, responses: list[Response]) -> Finder:
    """One that reads the responses of the `training` rows alone."""
    signals = torch.stack([response.values for response in responses])
    signals = signals.where(training, signals.sum(1, keepdim=True) / training.sum())
    cells = replace(ground.cells, codes=ground.cells.codes.where(training, -1))
    return Finder(replace(ground, cells=cells), signals, search, _EFFORT)


def _marks(finder: Finder, like: Tensor) -> Tensor:
    cells = finder.ground.cells
    return torch.from_numpy(cells.marks).to(like)[:, cells.codes]


def _without_levels(finder: Finder, given: Response) -> Response:
    """A linear response less its levels' effects, which would drown the other terms."""
    sets = [s for s in finder.levels if given.family.linear and s.matters(given.values, given.weight, finder.sums)]
    if not sets:
        return given
    effects = absorb(sets, torch.cat([_marks(finder, given.values), given.values[None]]), given.weight, finder.sums)[0]
    return replace(given, values=given.values - sum(e[s.codes] for s, e in zip(sets, effects, strict=True)))


def _level_effects(finder: Finder, given: Response, model: Found) -> dict[Levels, np.ndarray]:
    """The effects of each set of levels that matters beside a model, from one regression on all the cells."""
    if not finder.levels:
        return {}
    coef = torch.from_numpy(model.coef).to(given.values)
    predictor = (coef @ finder.table.multiply(model.products)).gather(0, finder.ground.cells.codes[None].relu())
    fitted, weight, sums = given.family.mean(predictor), given.weight, finder.sums
    sets = [levels for levels in finder.levels if levels.matters(given.values - fitted[0], weight, sums)]
    if not sets:
        return {}
    effects = absorb(sets, torch.cat([_marks(finder, fitted), fitted, given.values[None]]), weight, sums)[0]
    return {s: s.on_link_scale(e, given, sums) for s, e in zip(sets, effects, strict=True)}


def _leverage(finder: Finder, given: Response, model: Found, sets: list[Levels]) -> Tensor:
    """How far each row's response has drawn the scores towards itself. The variance allows for that."""
    spent = DEGREES * (len(model.products) - 1) / max(int(finder.sums.total(given.weight.count_nonzero())), 1)
    shares = [torch.full_like(given.weight, spent), *(levels.leverage(given.weight, finder.sums) for levels in sets)]
    return torch.stack(shares).sum(0).clamp(max=1)
