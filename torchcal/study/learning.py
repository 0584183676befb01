"""Sets a study's responses as tasks for its learners, and joins the regressors that they make to each part."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from torchcal.data.regressors.standardized import standardize
from torchcal.estimates.sampling import Sampling
from torchcal.learners.learner import Addition, Learner, Lesson, Task
from torchcal.learners.network import learn_network
from torchcal.learners.search.finder import Cells, Ground
from torchcal.learners.search.terms import learn_smooth, learn_terms
from torchcal.nn.families import BINOMIAL, Family
from torchcal.runtime.progress import progress_bar
from torchcal.study.part import Part
from torchcal.study.prepare import Prepared
from torchcal.study.strata import Strata
from torchcal.study.study import Study

# The cells that the rows of `Study.whole` lie in, and the responses that learners make regressors from.
Responses = tuple[Cells, list[Task]]


def learn(prepared: Prepared, responses: Callable[[], Responses]) -> Study:
    """The study, with the regressors of every learner that the call asks for."""
    if not prepared.learns:
        return prepared.study
    study, settings = prepared.study, prepared.study.settings
    learners: list[Learner] = [partial(learn_network, *prepared.network)] if prepared.network else []
    if search := settings.search:
        learners.append(partial(learn_terms, replace(search, smooth=search.smooth and not settings.smooth)))
    cells, tasks = responses()
    place = ground(study, study.sampling, cells)
    whole = Lesson(place, study.strata.stratum, choices(study.strata), tasks, study.whole.rows, None)
    parts, remarks = [], list(study.remarks)
    for part in progress_bar(study.parts, "Learning regressors", settings.progress):
        for learner in learners:
            addition = learner(replace(whole, rows=part.rows, fold=part.fold))
            part = _joined(study.sampling, part, addition)
            remarks += [f"{remark}{part.suffix}." for remark in addition.remarks]
        parts.append(part)
    study = _with_parts(study, parts, remarks)
    smooth = learn_smooth(whole) if settings.smooth else None
    return study if smooth is None else _sharing(study, smooth)


def _with_parts(study: Study, parts: list[Part], remarks: list[str]) -> Study:
    return replace(study, whole=parts[0] if len(parts) == 1 else study.whole, parts=parts, remarks=remarks)


def _sharing(study: Study, addition: Addition) -> Study:
    """The study with regressors that were learnt from all its rows, even if it has folds.

    That is the smooth score's way. A ridge removes bias from the rows that it has seen, and less from others.
    """
    whole, places = study.whole, study.whole.rows.argsort()
    parts = [_joined(study.sampling, part, addition.take(places[part.rows])) for part in study.parts]
    if len(parts) > 1:
        parts = [replace(part, maps=part.maps[:-1]) for part in parts]
        whole = replace(whole, maps=[addition.map], leverage=addition.leverage, drawn=addition.drawn)
    return _with_parts(replace(study, whole=whole), parts, study.remarks + [f"{text}." for text in addition.remarks])


def ground(study: Study, sampling: Sampling, cells: Cells) -> Ground:
    """The regressors that all of a study's rows share, as a place to search."""
    whole, count = study.whole, study.recipe.searchable
    count = len(whole.regressors.loadings) if count is None else count
    return Ground(whole.regressors, count, whole.rows, cells, sampling, study.settings.seed)


def ground_with_inputs(study: Study, sampling: Sampling, cells: Cells) -> Ground:
    """The same, after any inputs of a map that are no regressors."""
    own = ground(study, sampling, cells)
    if study.unused is None:
        return own
    joined, origins = study.unused.join(own.regressors), study.unused.scaling.origins + own.regressors.scaling.origins
    regressors = replace(joined, scaling=replace(joined.scaling, origins=origins))
    return replace(own, regressors=regressors, count=len(study.unused.loadings) + own.count)


def choices(strata: Strata) -> list[Task]:
    """As in `Lesson`. With two strata, one says it all."""
    arms = strata.weighted[-1:] if len(strata.labels) == 2 else strata.weighted
    return [
        Task(str(strata.labels[t]), strata.stratum == t, BINOMIAL, strata.within([t, *strata.others(t)])) for t in arms
    ]


def outcome_responses(strata: Strata, whole: Part, outcome: Tensor | None, family: Family) -> Responses:
    """An outcome `(n,)` that is regressed within each weighted arm, if there is one."""
    cells = Cells.of_arms(strata.stratum[whole.rows], len(strata.labels))
    if outcome is None:
        return cells, []
    groups = strata.stratum.where(strata.within(strata.weighted), -1)
    names, marks = {t: str(strata.labels[t]) for t in strata.weighted}, range(len(cells.marks))
    return cells, [Task("outcome", outcome, family, strata.observed, groups, marks, names)]


def _joined(sampling: Sampling, part: Part, addition: Addition) -> Part:
    """The part with a learner's regressors."""
    part, own = replace(part, maps=[*part.maps, addition.map]), part.regressors
    if not addition.source.names:
        return part
    weight, rows = sampling.weight[part.rows], np.arange(len(part.rows))
    added, _ = standardize(addition.source, rows, part.bounds, weight, own.design.dtype, sampling.sums)
    free = {
        stage: part.free.get(stage, []) + [len(own.loadings) + j for j in addition.free.get(stage, [])]
        for stage in part.free | addition.free
    }
    leverage, drawn = part.leverage | addition.leverage, part.drawn | addition.drawn
    return replace(part, regressors=own.join(added), free=free, leverage=leverage, drawn=drawn)
