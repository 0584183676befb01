"""The search, as a learner.

Every term is penalized, like the covariates. A penalty would shrink the strong ones, and so bias the estimate, while
freeing them would lengthen the interval. So the search's own prediction, fitted on all the arms together, joins
them as one more regressor, the score, and that alone is free in the outcome models. Where the signal is spread over
many columns, the evidence favours a smooth score, which takes that place.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.sources import array_source
from torchcal.learners.learner import Addition, Lesson, Task
from torchcal.learners.response import Response
from torchcal.learners.search.basis import Basis
from torchcal.learners.search.finder import Finder, Found
from torchcal.learners.search.growth import Effort
from torchcal.learners.search.levels import Levels, absorb
from torchcal.learners.search.leverage import drawn_by_response, score_leverage
from torchcal.learners.search.selection import DEGREES
from torchcal.learners.search.settings import Search
from torchcal.learners.smooth.expansion import Expansion
from torchcal.learners.smooth.families import COUNT, LINES, SQUARES, Families, first_shapes
from torchcal.learners.smooth.score import fit_smooth

# Chosen on the tuning designs.
_EFFORT = Effort(rows=128, columns=512, bins=64, rounds=12, parents=64, proposals=100, pairs=8, progress=4, ridges=True)
# A smooth score's rival, and its source of a few strong terms, where no search was asked for.
_BRIEF = Effort(rows=64, columns=128, bins=32, rounds=4, parents=16, proposals=32, pairs=4, progress=10, ridges=False)
# Past this many columns, only those that the search looks at get a smooth score's shapes.
_MOST_SHAPED = 1_024


def learn_terms(search: Search, lesson: Lesson) -> Addition:
    """The terms that the lesson's responses depend on, and their scores."""
    finder, choices, responses = _begin(search, _EFFORT, lesson)
    models = [_model(finder, task, response) for task, response in zip(lesson.tasks, responses, strict=True)]
    basis = Basis(finder, models + [finder.find(choice) for choice in choices], [task.name for task in lesson.tasks])
    addition = _addition(basis, lesson, models, responses, choices)
    counts = {"term": len(basis.products), "score": len(basis.scores)}
    found = " and ".join(_counted(count, kind) for kind, count in counts.items() if count)
    return replace(addition, remarks=[f"The search added {found or 'no terms'}", *addition.remarks * search.smooth])


def learn_smooth(lesson: Lesson) -> Addition | None:
    """The same after a brief search, but only if some response keeps a smooth score."""
    finder, choices, responses = _begin(Search(), _BRIEF, lesson)
    models = [_model(finder, task, response) for task, response in zip(lesson.tasks, responses, strict=True)]
    if not any(model.smooth for model in models):
        return None
    return _addition(Basis(finder, models, [task.name for task in lesson.tasks]), lesson, models, responses, choices)


def _begin(search: Search, effort: Effort, lesson: Lesson) -> tuple[Finder, list[Response], list[Response]]:
    """A finder that reads the responses of the training rows alone, and those of the choices and of the tasks."""
    ground, training = lesson.ground, lesson.training
    choices, responses = (
        [ground.response(task.values, task.seen & training, task.family) for task in tasks]
        for tasks in (lesson.choices, lesson.tasks)
    )
    signals, training = torch.stack([response.values for response in choices + responses]), training[ground.order]
    signals = signals.where(training, signals.sum(1, keepdim=True) / training.sum())
    cells = replace(ground.cells, codes=ground.cells.codes.where(training, -1))
    return Finder(replace(ground, cells=cells), signals, search, effort), choices, responses


def _model(finder: Finder, task: Task, given: Response) -> Found:
    """The terms of a response, or a smooth score and those that stand out from it."""
    response = _without_levels(finder, given)
    model = finder.find(response, task.marks)
    if not finder.search.smooth or not finder.width or not finder.sums.total(response.weight.sum()):
        return model
    families, sparse = _families(finder, task, response), finder.sparse(model)
    smooth = fit_smooth(families, response, sparse, finder.search.strictness, finder.ground.seed)
    if smooth is None:
        return model
    kept = [0, *(1 + np.flatnonzero(smooth.terms[:, 1:].any(0)))]
    return Found([model.products[j] for j in kept], smooth.terms[:, kept], smooth=smooth)


def _families(finder: Finder, task: Task, response: Response) -> Families:
    """All that a smooth score may use."""
    cells, design, columns = finder.ground.cells, finder.table.design, 1 + np.flatnonzero(finder.allowed)
    codes, count = cells.codes.where(response.weight > 0, -1), cells.marks.shape[1]
    masses = finder.sums.total(response.weight.new_zeros(count + 1).index_add_(0, codes + 1, response.weight))[1:]
    marks = cells.marks[[j for j in task.marks if len(set(cells.marks[j, masses > 0])) > 1]]
    lines = Expansion(design, codes, columns, np.ones((count, len(columns))), np.full(len(columns), LINES), finder.sums)
    inputs = columns if len(columns) <= _MOST_SHAPED else 1 + finder.table.columns
    shapes = first_shapes(design, inputs, finder.rows.sort().values, finder.sums, finder.ground.seed)
    families = Families(lines, marks - (marks @ masses / masses.sum())[:, None], inputs, shapes, np.ones(count))
    return families if finder.search.max_factors > 1 else families.only(np.arange(COUNT) <= SQUARES)


def _addition(
    basis: Basis, lesson: Lesson, models: list[Found], responses: list[Response], choices: list[Response]
) -> Addition:
    finder, free, leverage, drawn, entered, remarks = basis.finder, {}, {}, {}, set(), []
    for task, response, model in zip(lesson.tasks, responses, models, strict=True):
        free[task.name] = basis.add_scores(model, task.cells, task.name)
        remarks += [_describe(task, model)] if free[task.name] else []
        effects = _level_effects(finder, response, model)
        free[task.name] += [basis.add_levels(s, values, f"{task.name} by {s.name}") for s, values in effects.items()]
        entered |= set(effects)
        if lesson.fold is None:
            leverage[task.name] = score_leverage(finder, response, model, list(effects))
            if model.smooth or response.clusters is not None:
                drawn[task.name] = drawn_by_response(finder, _without_levels(finder, response), model)
    _add_shares(basis, lesson, choices, entered)
    terms, places = basis.module(), lesson.ground.order.argsort()[lesson.rows].cpu().numpy()
    source = array_source(basis.values().T, lesson.rows.device, terms.names[terms.in_features :]).take(places)
    return Addition(source, terms, free, leverage, drawn, remarks)


def _add_shares(basis: Basis, lesson: Lesson, choices: list[Response], entered: set[Levels]) -> None:
    """Each level's share of an arm, for the sets of levels that matter to the choice or have `entered` a score."""
    sums = basis.finder.sums
    for levels, (task, choice) in product(basis.finder.levels, zip(lesson.choices, choices, strict=True)):
        if levels in entered or levels.matters(choice.values, choice.weight, sums):
            shares = levels.means(choice.values[None], choice.weight, sums)[0].cpu().numpy()
            basis.add_levels(levels, shares, f"share of {task.name} by {levels.name}")


def _counted(count: int, kind: str) -> str:
    return f"{count:,} {kind}{'s' * (count != 1)}"


def _describe(task: Task, model: Found) -> str:
    degrees = DEGREES * (len(model.products) - 1) + (round(model.smooth.degrees) if model.smooth else 0)
    kind = "smooth" if model.smooth else "sparse"
    return f"The {task.name} kept the {kind} score, with {_counted(degrees, 'degree')} of freedom"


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
    fitted, weight, sums = finder.fitted(given, model)[None], given.weight, finder.sums
    sets = [levels for levels in finder.levels if levels.matters(given.values - fitted[0], weight, sums)]
    if not sets:
        return {}
    effects = absorb(sets, torch.cat([_marks(finder, fitted), fitted, given.values[None]]), weight, sums)[0]
    return {s: s.on_link_scale(e, given, sums) for s, e in zip(sets, effects, strict=True)}
