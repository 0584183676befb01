"""Adds the terms that a search finds to a study's regressors.

Every term is penalized, like the covariates. A penalty would shrink the strong ones, and so bias the estimate, while
freeing them would lengthen the interval. So the search's own prediction, fitted on all the arms together, joins
them as one more regressor, the score, and that alone is free in the outcome models.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.sources import array_source
from torchcal.data.regressors.standardized import standardize
from torchcal.learners.search.basis import Basis
from torchcal.learners.search.finder import Cells, Finder, Found, Ground
from torchcal.learners.search.growth import Effort, Response
from torchcal.learners.search.levels import Levels, absorb
from torchcal.learners.search.selection import DEGREES
from torchcal.nn.families import BINOMIAL, Family
from torchcal.study.study import Study

_EFFORT = Effort(rows=128, columns=512, bins=64, rounds=12, parents=64, proposals=100, pairs=8, progress=4, ridges=True)


@dataclass(frozen=True, eq=False)
class _Question:
    """A response that some stage regresses, in the order of the design's rows.

    Attributes:
        marks: Which of the cells' marks its model may use.
        cells: The cells that have a regression, and their names.
    """

    stage: str
    response: Response
    marks: list[int]
    cells: dict[int, str]


def ground(study: Study, cells: Cells) -> Ground:
    """The regressors that all of a study's rows share, as a place to search."""
    regressors, count = study.whole.regressors, study.recipe.searchable
    return Ground(
        regressors, len(regressors.factors) if count is None else count, cells, study.settings.seed, study.sums
    )


def response(study: Study, values: Tensor, seen: Tensor, family: Family) -> Response:
    """A response on the `seen` rows, from the study's order of rows to the design's."""
    rows, sampling = study.whole.rows, study.sampling
    clusters = None if sampling.clusters is None else sampling.clusters[rows]
    return Response(values.to(sampling.weight).where(seen, 0)[rows], (sampling.weight * seen)[rows], family, clusters)


def with_terms(study: Study, taken: Tensor | None = None, seen: list[int] | None = None) -> Study:
    """The study with what a search finds, if it asks for one.

    Args:
        taken: The treatment, if the arms are an instrument's.
        seen: The levels of that treatment under which the outcome is seen.
    """
    if (search := study.settings.search) is None:
        return study
    cells, questions = _of_arms(study) if taken is None else _of_instrument(study, taken, seen or [])
    choices = _choices(study)
    signals = torch.stack([r.values for r in [*choices.values(), *(q.response for q in questions)]])
    finder = Finder(ground(study, cells), signals, search, _EFFORT)
    models = [finder.find(_without_levels(finder, q.response), q.marks) for q in questions]
    basis = Basis(finder, models + [finder.find(choice) for choice in choices.values()])

    free, leverage, whole = {}, {}, set()
    for question, model in zip(questions, models, strict=True):
        positions = basis.add_scores(model, question.cells, f"{question.stage} score")
        effects = _level_effects(finder, question.response, model)
        for factor, values in effects.items():
            positions.append(basis.add_levels(factor, values, f"{question.stage} by {factor.name}"))
        free[question.stage] = positions
        leverage[question.stage] = _leverage(finder, question.response, model, list(effects))
        whole |= set(effects)
    for factor in finder.levels:
        for label, choice in choices.items():
            if factor in whole or factor.matters(choice.values, choice.weight, study.sums):
                shares = factor.means(choice.values[None], choice.weight, study.sums)[0].cpu().numpy()
                basis.add_levels(factor, shares, f"share of {label} by {factor.name}")
    return _extended(study, basis, free, leverage)


def _choices(study: Study) -> dict[str, Response]:
    """Whether a row is in each weighted arm, and not in one that it stands for. With two arms, one says it all."""
    arms = study.targets[-1:] if len(study.labels) == 2 else study.targets
    member = study.member
    return {
        str(study.labels[t]): response(study, member[:, t], member[:, [t, *study.others(t)]].any(1), BINOMIAL)
        for t in arms
    }


def _of_arms(study: Study) -> tuple[Cells, list[_Question]]:
    cells = Cells.of_arms(study.arm[study.whole.rows], len(study.labels))
    if study.outcome is None or study.outcome_info is None:
        return cells, []
    outcome = response(study, study.outcome, study.observed, study.outcome_info.family)
    names = {t: str(study.labels[t]) for t in study.targets}
    return cells, [_Question("outcome", outcome, list(range(len(cells.marks))), names)]


def _of_instrument(study: Study, taken: Tensor, seen: list[int]) -> tuple[Cells, list[_Question]]:
    """Cell `2 z + d` has level z of the instrument and d of the treatment."""
    assert study.outcome is not None and study.outcome_info is not None
    codes = 2 * study.arm + taken
    filled = study.sums.total(codes.bincount(minlength=4)) > 0
    cells = Cells(codes[study.whole.rows], np.array([[0, 0, 1, 1], [0, 1, 0, 1]], dtype=bool))
    mixed = [z for z in (0, 1) if filled[2 * z : 2 * z + 2].all()]
    uptake = response(study, taken, torch.isin(study.arm, study.arm.new_tensor(mixed)), BINOMIAL)
    outcome = response(study, study.outcome, torch.isin(taken, taken.new_tensor(seen)), study.outcome_info.family)
    names = {2 * z + d: f"{study.labels[z]}, {d}" for z in (0, 1) for d in seen if filled[2 * z + d]}
    return cells, [
        _Question("treatment", uptake, [0], {2 * z: str(study.labels[z]) for z in mixed}),
        _Question("outcome", outcome, [0, 1], names),
    ]


def _marks(finder: Finder, like: Tensor) -> Tensor:
    cells = finder.ground.cells
    return torch.from_numpy(cells.marks).to(like)[:, cells.codes]


def _without_levels(finder: Finder, given: Response) -> Response:
    """A linear response less its levels' effects, which would drown the other terms."""
    factors = [f for f in finder.levels if given.family.linear and f.matters(given.values, given.weight, finder.sums)]
    if not factors:
        return given
    effects = absorb(factors, torch.cat([_marks(finder, given.values), given.values[None]]), given.weight, finder.sums)[
        0
    ]
    return replace(given, values=given.values - sum(e[f.codes] for f, e in zip(factors, effects, strict=True)))


def _level_effects(finder: Finder, given: Response, model: Found) -> dict[Levels, np.ndarray]:
    """The effects of each factor that matters beside a model, from one regression on all the cells."""
    if not finder.levels:
        return {}
    coef = torch.from_numpy(model.coef).to(given.values)
    predictor = (coef @ finder.table.multiply(model.products)).gather(0, finder.ground.cells.codes[None])
    fitted, weight, sums = given.family.mean(predictor), given.weight, finder.sums
    factors = [factor for factor in finder.levels if factor.matters(given.values - fitted[0], weight, sums)]
    if not factors:
        return {}
    effects = absorb(factors, torch.cat([_marks(finder, fitted), fitted, given.values[None]]), weight, sums)[0]
    return {f: f.on_link_scale(e, given, sums) for f, e in zip(factors, effects, strict=True)}


def _leverage(finder: Finder, given: Response, model: Found, factors: list[Levels]) -> Tensor:
    """How far each row's response has drawn the scores towards itself. The variance allows for that."""
    spent = DEGREES * (len(model.products) - 1) / max(int(finder.sums.total(given.weight.count_nonzero())), 1)
    shares = [torch.full_like(given.weight, spent), *(factor.leverage(given.weight, finder.sums) for factor in factors)]
    return torch.stack(shares).sum(0).clamp(max=1)


def _extended(study: Study, basis: Basis, free: dict[str, list[int]], leverage: dict[str, Tensor]) -> Study:
    part, terms = study.whole, basis.module()
    names = terms.names[len(part.regressors.factors) :]
    counts = {"term": len(basis.products), "score": len(basis.scores)}
    found = " and ".join(f"{count} {kind}{'s' * (count > 1)}" for kind, count in counts.items() if count)
    if names:
        weight, dtype = study.sampling.weight[part.rows], part.regressors.design.dtype
        source = array_source(basis.values().T, weight.device, names)
        added = standardize(source, np.arange(len(weight)), part.bounds, weight, dtype, study.sums)[0]
        regressors = part.regressors.join(added)
        positions = np.arange(len(regressors.factors))
        factors = {stage: regressors.factors * ~np.isin(positions, columns) for stage, columns in free.items()}
        regressors = replace(regressors, fallback=regressors.factors)
        part = replace(part, regressors=regressors, stage_factors=factors, leverage=leverage)
    recipe = replace(study.recipe, terms=terms)
    return replace(
        study,
        whole=part,
        parts=[part],
        recipe=recipe,
        remarks=[*study.remarks, f"The search added {found or 'no terms'}."],
    )
