"""The best linear approximation of each arm's conditional mean, in a few modifiers.

A slope rests on the mean of `V Y_t` for a modifier V, and the fit's calibration protects only the mean of `Y_t`. So V
times the residual gets a regression of its own in each arm, which amounts to balancing these terms exactly:

- the regressors that the propensity model selected, which makes the slope insensitive to that model's error;
- V times those that the outcome model selected, which does the same for the outcome model's;
- V times the modifiers and their squares, since a slope leans hardest on the rows far out along them.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.standardized import Regressors, Scaling
from torchcal.design.base import StoredDesign
from torchcal.estimates.estimates import Estimates
from torchcal.inference.influence import Augmented
from torchcal.inference.means import arm_means, augment_regression
from torchcal.inference.regression import regress
from torchcal.inference.stage import Model
from torchcal.inference.weighting import Weighting
from torchcal.nn.families import GAUSSIAN
from torchcal.runtime.memory import require_memory
from torchcal.study.part import Part
from torchcal.study.study import Study

# The thresholds here were chosen on the study `projection` in benchmarks/studies/questions.py.
# These regressions have no penalty, so an arm bears one term for this many effective rows. The weakest are left out.
_ROWS_PER_TERM = 5
# About the standard error of a standardized propensity coefficient, times the root of the arm's effective rows.
_PROPENSITY_NOISE = 1.5
# A modifier's square is balanced only below this kurtosis, twice the normal's. Beyond it, a few rows rule the term.
_LONG_TAILS = 6.0


def project(
    study: Study, weighting: Weighting, point: Augmented, regressions: list[Model], modifiers: Tensor
) -> Estimates:
    """Each arm's coefficients on the constant and then on each of the `modifiers` `(n, q)`, with the arms innermost.

    The modifiers have mean 0 and variance 1 in the population.
    """
    basis = torch.nn.functional.pad(modifiers, (1, 0), value=1.0)
    weight = study.population_weight / float(study.sums.total(study.population_weight.sum()))
    gram, kurtosis = study.sums.total((basis.T * weight) @ basis), study.sums.total(weight @ modifiers**4)
    solve = np.linalg.inv(gram)
    shapes = torch.cat([modifiers, modifiers[:, np.flatnonzero(kurtosis < _LONG_TAILS).tolist()].square()], dim=1)
    scores = [point, *(_times(study, weighting, point, regressions, shapes, j) for j in range(modifiers.shape[1]))]

    # The influence is that of the residual scores, which takes in the sampling error of the Gram matrix.
    moments = arm_means(study, replace(weighting, tilt=None), scores, study.population).estimate.view(len(gram), -1)
    start = torch.from_numpy(solve).to(moments.dtype).to(moments.device) @ moments
    line = torch.nn.functional.pad(basis @ start, (0, len(study.labels) - len(study.arms)))
    residuals = [replace(s, prediction=s.prediction - basis[:, j, None] * line) for j, s in enumerate(scores)]
    step = arm_means(study, weighting, residuals, study.population)
    step = step.contrast(np.kron(solve, np.eye(len(study.arms))), step.terms)
    return replace(step, estimate=step.estimate + start.flatten())


def _times(
    study: Study, weighting: Weighting, point: Augmented, regressions: list[Model], shapes: Tensor, j: int
) -> Augmented:
    """The augmented scores of the outcome times modifier j. `shapes` has the modifiers, and then some squares."""
    assert study.outcome_info is not None
    modifier, ratio, member = shapes[:, j, None], weighting.ratio, study.member
    response = modifier * point.residuals(ratio)
    slopes = study.outcome_info.family.variance(point.fitted.unsqueeze(1).where(member, point.prediction))
    settings = replace(
        study.settings,
        method="calibrated",
        variance="adjusted",
        refit=False,
        progress=False,
        penalties=study.settings.penalties | {"outcome": 0.0},
    )
    own_response = (point.prediction * member).sum(1)
    prediction, correction, adjusted = modifier * point.prediction, study.zeros(), study.zeros()
    for t in study.weighted:
        models = [[m for m in stage if m.identity.arm in (t, None)] for stage in (weighting.models, regressions)]
        weight = study.sampling.weight * weighting.weights(study.population) * member[:, t]
        moments = torch.stack([(own_response - point.fitted).square(), slopes[:, t]]) @ weight
        squares, curvature = study.sums.total(moments) / study.sums.total(weight.sum())
        noise = _PROPENSITY_NOISE, float(np.sqrt(squares) / max(curvature, 1e-300))
        slope = modifier[:, 0] * slopes[:, t]
        parts = [_part(part, t, list(zip(models, noise, strict=True)), weight, shapes, slope) for part in study.parts]
        arm = replace(study, settings=settings, weighted=[t], parts=parts)
        fit = regress(arm, "outcome", response, GAUSSIAN, weighting.for_regressions, tag=", projection")
        scores = augment_regression(arm, "outcome", response, ratio, fit)
        assert scores.adjusted is not None
        own = member[:, t, None]
        prediction[:, t] += fit.cross[:, t]
        correction, adjusted = correction + own * scores.correction, adjusted + scores.adjusted
    drawn = None if point.drawn is None else modifier[:, 0] * point.drawn
    return replace(point, prediction=prediction, correction=correction, adjusted=adjusted, drawn=drawn)


def _strongest(part: Part, models: list[Model], error: float) -> tuple[list[int], int]:
    """The columns that a part's own models selected, from the largest coefficient down, and how many are clear.

    A term that a penalty has left with less than one standard `error` is as likely as not noise. It was chosen for its
    likeness to the arm's residuals, so refitting it would take out real differences.
    """
    position = {origin: j for j, origin in enumerate(part.regressors.scaling.origins, start=1)}
    sizes: dict[int, float] = {}
    for model in models:
        if part.fold in (None, model.identity.fold):
            norms = np.abs(model.coef[:, 1:]).max(0) + error * (model.penalty == 0)
            origins = model.scaling.origins
            sizes |= {position[origins[j]]: norms[j] for j in np.flatnonzero(norms) if origins[j] in position}
    return sorted(sizes, key=lambda j: -sizes[j]), sum(bool(size >= error) for size in sizes.values())


def _part(
    part: Part, arm: int, models: list[tuple[list[Model], float]], weight: Tensor, shapes: Tensor, slope: Tensor
) -> Part:
    """The part with the terms to balance as its regressors. `slope` is the modifier times the link's derivative."""
    design, own = part.regressors.design, weight[part.rows[part.span(arm)]]
    shapes, slope = shapes[part.rows].T, slope[part.rows]
    slope = slope / slope.square().mean().sqrt().clamp(min=torch.finfo(slope.dtype).tiny)
    required = torch.cat([torch.ones_like(shapes[:1]), shapes, slope * shapes, slope.unsqueeze(0)])
    effective = float(own.sum().square() / own.square().sum())
    room = max(0, int(effective) // _ROWS_PER_TERM - len(required))

    ranked = [_strongest(part, found, noise / effective**0.5) for found, noise in models]
    plain, scaled = (columns[:clear] for columns, clear in ranked)
    while len(plain) + len(scaled) > room:
        max(plain, scaled, key=len).pop()
    width = len(required) + len(plain) + len(scaled)
    what = f"The projection, with {width:,} terms to balance,"
    require_memory(8 * width * design.n_rows, design.device, what, "Fit with a larger penalty, or on fewer rows.")
    matrix, columns = required.new_empty(width, design.n_rows), design.index(np.array(plain + scaled, dtype=np.int64))
    matrix[: len(required)] = required
    for block in design.blocks():
        matrix[len(required) :, block] = design.read(block, columns)
    matrix[width - len(scaled) :] *= slope
    # The outcome model's other terms have still shrunk the residuals, each by about a row's share of the weight.
    leverage = torch.zeros_like(slope)
    leverage[part.span(arm)] = -torch.expm1((len(scaled) - len(ranked[1][0])) * own / own.sum())
    leverage += (1 - leverage) * part.leverage.get("outcome", 0.0)
    scaling = Scaling.of([f"term {j}" for j in range(1, width)], np.zeros(width - 1), np.ones(width - 1))
    return Part(
        part.rows,
        part.bounds,
        Regressors(StoredDesign(matrix), scaling, np.ones(width - 1)),
        fold=part.fold,
        leverage={"outcome": leverage},
        drawn=part.drawn,
    )
