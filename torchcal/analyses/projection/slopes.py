"""The best linear approximation of each arm's conditional mean, in a few modifiers.

A slope rests on the mean of `V Y_t` for a modifier V, and the fit's calibration protects only the mean of `Y_t`. So
each arm gets two more regressions, with no penalty:

- of its residuals on the terms that the outcome model selected, the modifiers and their squares. That balances V times
  each of them, which makes the slope insensitive to the outcome model's error;
- of V times what is left on the terms that the propensity model selected, which does the same for that model's.

Both are linear in V, so a fitted curve doesn't depend on the basis that spans it, but through the squares.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter
from torchcal.arms.means import arm_means
from torchcal.arms.regression import ArmRegressions, regress_arms
from torchcal.arms.scores import Augmented, over_versions
from torchcal.arms.weighting import Weighting
from torchcal.data.regressors.standardized import Regressors, Scaling
from torchcal.design.base import StoredDesign
from torchcal.estimates.estimates import Estimates
from torchcal.inference.models import Model
from torchcal.nn.families import GAUSSIAN, Family
from torchcal.runtime.memory import require_memory
from torchcal.study.part import Part
from torchcal.study.strata import Strata
from torchcal.study.study import Study

# The thresholds here were chosen on the studies `projection` and `curve` in benchmarks/studies/questions.py.
# These regressions have no penalty, so an arm bears one term for this many effective rows. The weakest are left out.
_ROWS_PER_TERM = 5
# About the standard error of a standardized propensity coefficient, times the root of the arm's effective rows.
_PROPENSITY_NOISE = 1.5
# A square is used if what it adds in the arm has a fourth moment in the population below this: three times that of a
# normal modifier's square. Beyond it a few rows rule the term, or the arm extrapolates it, as at the ends of a spline.
_LONG_TAILS = 45.0
# A square adds nothing if the earlier terms leave it less variance than this, as they do a dummy's.
_NOTHING_NEW = 1e-4


class Projected(NamedTuple):
    """A projection on q modifiers.

    Attributes:
        coefficients: Each arm's, on the constant and then on each modifier, with the arms innermost.
        scores: The outcome's, with the predictions that the slopes rest on.
        factors: `(n, q)`: each slope is the population's mean of the outcome times its column.
        weights: `(n, q)`: what stands for `factors` in each row's own arm.
    """

    coefficients: Estimates
    scores: Augmented
    factors: Tensor
    weights: Tensor


def project(
    study: Study, weighting: Weighting, point: Augmented, regressions: list[Model], modifiers: Tensor
) -> Projected:
    """Project on `modifiers` `(n, q)`, which have mean 0 and variance 1 in the population."""
    fitter, strata, basis = weighting.fitter(study), study.strata, torch.nn.functional.pad(modifiers, (1, 0), value=1.0)
    population, mass = strata.population, strata.population_weight(fitter.sampling)
    solve = np.linalg.inv(study.sums.total((basis.T * mass) @ basis) / study.sums.total(mass.sum()))
    inverse = torch.from_numpy(solve).to(basis)
    fitters = partial(_fitters, fitter, study.family, weighting, point, regressions, basis)
    arms = [_Arm(weighting, point, t, *fitters(t)) for t in strata.weighted]
    products, weights = zip(*(_times(strata, point, arms, modifier) for modifier in modifiers.T), strict=True)
    scores = [point, *products]

    # The influence is that of the residual scores, which takes in the sampling error of the Gram matrix.
    among = None if population.is_everyone else population.strata
    totals = torch.stack([fitter.sampling.weight @ own.scores(strata.member, among) for own in scores])
    start = inverse @ totals[:, : len(strata.arms)] / mass.sum()
    line = torch.nn.functional.pad(basis @ start, (0, len(strata.labels) - len(strata.arms)))
    residuals = [replace(s, prediction=s.prediction - basis[:, j, None] * line) for j, s in enumerate(scores)]
    step = arm_means(study, weighting, residuals, population)
    step = step.contrast(np.kron(solve, np.eye(len(strata.arms))), step.terms)
    coefficients, slopes = replace(step, estimate=step.estimate + start.flatten()), inverse[1:, 1:]
    return Projected(coefficients, _refitted(point, arms), modifiers @ slopes, torch.stack(weights, dim=1) @ slopes)


def _shapes(basis: Tensor, own: Tensor, everyone: Tensor) -> Tensor:
    """The `basis`, and the modifiers' squares that an arm can bear. The weights are the arm's and the population's."""
    own, everyone, spanned = own / own.sum(), everyone / everyone.sum(), basis[:, :0]
    for j, column in enumerate([*basis.T, *basis.T[1:].square()]):
        added = column - spanned @ (spanned.T @ (own * column))
        variance = own @ added**2
        if j < basis.shape[1] or (variance > _NOTHING_NEW and everyone @ added**4 < _LONG_TAILS * variance**2):
            spanned = torch.column_stack([spanned, added / variance.sqrt().clamp(min=torch.finfo(own.dtype).eps)])
    return spanned


class _Arm:
    """One arm's further regressions. Its matrices `(n, K)` are 0 outside its rows.

    Attributes:
        direct: The rows' weights in standing for each other stratum.
        refit: The regression of the outcome's `residual`, which predicts `counterfactual` and `own`, and leaves `left`.
    """

    def __init__(
        self, weighting: Weighting, point: Augmented, arm: int, by_outcome: ArmFitter, by_propensity: ArmFitter
    ) -> None:
        strata, self.weighting, self.by_propensity = by_outcome.strata, weighting, by_propensity
        self.stands_for, own = {arm: strata.others(arm)}, strata.member[:, arm, None]
        cells = own * own.new_tensor([k in strata.others(arm) for k in range(len(strata.labels))])
        self.direct, self.residual = weighting.ratio * cells, point.residuals(weighting.ratio) * cells
        self.refit = self._regress(by_outcome, self.residual)
        self.counterfactual, self.own = self.refit.predictions()
        self.left = self.residual - self.own

    def _regress(self, fitter: ArmFitter, response: Tensor) -> ArmRegressions:
        ratio = self.weighting.for_regressions
        return regress_arms(
            fitter, "outcome", response, GAUSSIAN, ratio, tag=", projection", stands_for=self.stands_for
        )

    def times(self, modifier: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Its share of the scores of the outcome times a modifier `(n, 1)`.

        Returns:
            What it adds to the predictions, the correction, the adjusted one, and each residual's real weight.
        """
        response = modifier * self.left
        last = self._regress(self.by_propensity, response).score_terms(response, self.direct)
        assert last.adjustment is not None
        real = last.adjustment.weight
        first = self.refit.score_terms(self.residual, modifier * real, modifier.expand_as(response))
        assert first.adjustment is not None
        adjusted = first.adjustment.correction + real * (last.adjustment.residual - response)
        return first.plug_in + last.plug_in, last.correction, adjusted, first.adjustment.weight


def _times(strata: Strata, point: Augmented, arms: list[_Arm], modifier: Tensor) -> tuple[Augmented, Tensor]:
    """The augmented scores of the outcome times a modifier `(n,)`, and each row's real weight in their mean."""
    shares = zip(*(arm.times(modifier.unsqueeze(1)) for arm in arms), strict=True)
    added, correction, adjusted, weight = (torch.stack(share).sum(0) for share in shares)
    scores = replace(
        point,
        prediction=modifier.unsqueeze(1) * point.prediction + added,
        correction=correction,
        adjusted=adjusted,
        drawn=None if point.drawn is None else modifier * point.drawn,
    )
    return scores, modifier * strata.within(strata.population.strata) + weight.sum(1)


def _refitted(point: Augmented, arms: list[_Arm]) -> Augmented:
    """The outcome's predictions, with what the regressions of its residuals add to them."""
    added = sum(arm.counterfactual for arm in arms)
    fitted = sum(over_versions(arm.own, arm.direct) for arm in arms)
    return replace(point, prediction=point.prediction + added, fitted=point.fitted + fitted)


def _fitters(
    fitter: ArmFitter,
    family: Family,
    weighting: Weighting,
    point: Augmented,
    regressions: list[Model],
    basis: Tensor,
    arm: int,
) -> Iterator[ArmFitter]:
    """The fitters of one arm's two unpenalized regressions: on the outcome model's terms, and the propensity's."""
    strata, sampling, member = fitter.strata, fitter.sampling, fitter.strata.member
    slope = family.variance(point.fitted.where(member[:, arm], point.prediction[:, arm]))
    weight = sampling.weight * weighting.weights(strata.population) * member[:, arm]
    moments = torch.stack([(point.prediction[:, arm] - point.fitted).square(), slope]) @ weight
    squares, curvature = sampling.sums.total(moments) / sampling.sums.total(weight.sum())
    noise = float(np.sqrt(squares) / max(curvature, 1e-300)), _PROPENSITY_NOISE
    models = [[m for m in stage if m.identity.arm in (arm, None)] for stage in (regressions, weighting.models)]
    shapes = _shapes(basis, weight, strata.population_weight(sampling))
    pairs = [_parts(part, arm, list(zip(models, noise, strict=True)), weight, shapes, slope) for part in fitter.parts]
    settings = replace(
        fitter.settings,
        method="calibrated",
        variance="adjusted",
        refit=False,
        progress=False,
        penalties={"outcome": 0.0},
    )
    return (ArmFitter(strata, sampling, list(parts), settings) for parts in zip(*pairs, strict=True))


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


def _parts(
    part: Part, arm: int, models: list[tuple[list[Model], float]], weight: Tensor, shapes: Tensor, slope: Tensor
) -> tuple[Part, Part]:
    """The part on the outcome's terms times the link's derivative `slope`, and on the propensity's terms."""
    own, slope = weight[part.rows[part.span(arm)]], slope[part.rows]
    effective = float(own.sum().square() / own.square().sum())
    ranked = [_strongest(part, found, noise / effective**0.5) for found, noise in models]
    scaled, plain = (columns[:clear] for columns, clear in ranked)
    while len(plain) + len(scaled) > max(0, int(effective) // _ROWS_PER_TERM - shapes.shape[1] - 2):
        max(plain, scaled, key=len).pop()

    terms = _terms(part, scaled, shapes[part.rows].T)
    terms[1:] *= slope / slope.square().mean().sqrt().clamp(min=torch.finfo(slope.dtype).tiny)
    # The outcome model's other terms have still shrunk the residuals, each by about a row's share of the weight.
    leverage = torch.zeros_like(slope)
    leverage[part.span(arm)] = -torch.expm1((len(scaled) - len(ranked[0][0])) * own / own.sum())
    leverage += (1 - leverage) * part.leverage.get("outcome", 0.0)
    by_outcome = replace(_on(part, terms), leverage={"outcome": leverage}, drawn=part.drawn)
    return by_outcome, _on(part, _terms(part, plain, terms[:0]))


def _terms(part: Part, columns: list[int], leading: Tensor) -> Tensor:
    """`(terms, rows)`: the constant, the `leading` terms, and some of the part's regressors."""
    design, start = part.regressors.design, 1 + len(leading)
    what, remedy = f"The projection, with {len(columns):,} terms to balance,", "Use a larger penalty, or fewer rows."
    require_memory(8 * (start + len(columns)) * design.n_rows, design.device, what, remedy)
    matrix = leading.new_ones(start + len(columns), design.n_rows)
    matrix[1:start] = leading
    for block in design.blocks():
        matrix[start:, block] = design.read(block, np.array(columns, dtype=np.int64))
    return matrix


def _on(part: Part, terms: Tensor) -> Part:
    width = len(terms) - 1
    scaling = Scaling.of([f"term {j}" for j in range(width)], np.zeros(width), np.ones(width))
    return Part(part.rows, part.bounds, Regressors(StoredDesign(terms), scaling, np.ones(width)), fold=part.fold)
