"""Sets a study's responses as tasks for its learners, and joins the regressors that they make to each part."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch

from torchcal.data.regressors.standardized import standardize
from torchcal.learners.learner import Addition, Learner, Lesson, Task
from torchcal.learners.network import learn_network
from torchcal.learners.search.finder import Cells, Ground
from torchcal.learners.search.terms import learn_smooth, learn_terms
from torchcal.nn.families import BINOMIAL
from torchcal.runtime.progress import progress_bar
from torchcal.study.arms import Uptake
from torchcal.study.part import Part
from torchcal.study.prepare import Prepared
from torchcal.study.study import Study


def learn(prepared: Prepared) -> Study:
    """The study, with the regressors of every learner that the call asks for."""
    if not prepared.learns:
        return prepared.study
    study, uptake, settings = prepared.study, prepared.uptake, prepared.study.settings
    learners: list[Learner] = [partial(learn_network, *prepared.network)] if prepared.network else []
    if search := settings.search:
        learners.append(partial(learn_terms, replace(search, smooth=search.smooth and not settings.smooth)))
    cells, tasks = _of_arms(study) if uptake is None else _of_instrument(study, uptake)
    whole = Lesson(ground(study, cells), study.stratum, choices(study), tasks, study.whole.rows, None)
    parts, remarks = [], list(study.remarks)
    for part in progress_bar(study.parts, "Learning regressors", settings.progress):
        for learner in learners:
            addition = learner(replace(whole, rows=part.rows, fold=part.fold))
            part = _joined(study, part, addition)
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
    parts = [_joined(study, part, addition.take(places[part.rows])) for part in study.parts]
    if len(parts) > 1:
        parts = [replace(part, maps=part.maps[:-1]) for part in parts]
        whole = replace(whole, maps=[addition.map], leverage=addition.leverage, drawn=addition.drawn)
    return _with_parts(replace(study, whole=whole), parts, study.remarks + [f"{text}." for text in addition.remarks])


def ground(study: Study, cells: Cells) -> Ground:
    """The regressors that all of a study's rows share, as a place to search."""
    whole, count = study.whole, study.recipe.searchable
    count = len(whole.regressors.loadings) if count is None else count
    return Ground(whole.regressors, count, whole.rows, cells, study.sampling, study.settings.seed)


def ground_with_inputs(study: Study, cells: Cells) -> Ground:
    """The same, after any inputs of a map that are no regressors."""
    own = ground(study, cells)
    if study.unused is None:
        return own
    joined, origins = study.unused.join(own.regressors), study.unused.scaling.origins + own.regressors.scaling.origins
    regressors = replace(joined, scaling=replace(joined.scaling, origins=origins))
    return replace(own, regressors=regressors, count=len(study.unused.loadings) + own.count)


def choices(study: Study) -> list[Task]:
    """As in `Lesson`. With two strata, one says it all."""
    arms = study.weighted[-1:] if len(study.labels) == 2 else study.weighted
    return [Task(str(study.labels[t]), study.stratum == t, BINOMIAL, study.within([t, *study.others(t)])) for t in arms]


def _of_arms(study: Study) -> tuple[Cells, list[Task]]:
    cells = Cells.of_arms(study.stratum[study.whole.rows], len(study.labels))
    if study.outcome is None or study.outcome_info is None:
        return cells, []
    groups = study.stratum.where(study.within(study.weighted), -1)
    names, marks = {t: str(study.labels[t]) for t in study.weighted}, range(len(cells.marks))
    return cells, [Task("outcome", study.outcome, study.outcome_info.family, study.observed, groups, marks, names)]


def _of_instrument(study: Study, uptake: Uptake) -> tuple[Cells, list[Task]]:
    """Cell `2 z + d` has level z of the instrument and d of the treatment."""
    assert study.outcome is not None and study.outcome_info is not None
    codes, seen = 2 * study.stratum + uptake.taken, torch.isin(uptake.taken, uptake.taken.new_tensor(uptake.seen))
    filled = study.sums.total(codes.bincount(minlength=4)) > 0
    cells = Cells(codes[study.whole.rows], np.array([[0, 0, 1, 1], [0, 1, 0, 1]], dtype=bool))
    mixed = [z for z in (0, 1) if filled[2 * z : 2 * z + 2].all()]
    levels = {2 * z: str(study.labels[z]) for z in mixed}
    names = {2 * z + d: f"{study.labels[z]}, {d}" for z in (0, 1) for d in uptake.seen if filled[2 * z + d]}
    return cells, [
        Task("treatment", uptake.taken, BINOMIAL, study.within(mixed), study.stratum, [0], levels),
        Task("outcome", study.outcome, study.outcome_info.family, seen, codes.where(seen, -1), [0, 1], names),
    ]


def _joined(study: Study, part: Part, addition: Addition) -> Part:
    """The part with a learner's regressors."""
    part, own = replace(part, maps=[*part.maps, addition.map]), part.regressors
    if not addition.source.names:
        return part
    weight = study.sampling.weight[part.rows]
    added = standardize(addition.source, np.arange(len(weight)), part.bounds, weight, own.design.dtype, study.sums)[0]
    free = {
        stage: part.free.get(stage, []) + [len(own.loadings) + j for j in addition.free.get(stage, [])]
        for stage in part.free | addition.free
    }
    leverage, drawn = part.leverage | addition.leverage, part.drawn | addition.drawn
    return replace(part, regressors=own.join(added), free=free, leverage=leverage, drawn=drawn)
