"""The check: a short search of a fit's residuals, and how far what it finds would move each estimate.

If arm t's regression lacks a function g, adding it moves the arm's augmented mean by g's mean in the target population
less its weighted mean in the arm.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.checks.misfit import Misfit
from torchcal.checks.wild import Wild, wild_values
from torchcal.estimates.estimates import Estimates
from torchcal.inference.influence import Augmented
from torchcal.inference.weighting import Weighting
from torchcal.learners.search.finder import Cells, Finder
from torchcal.learners.search.growth import Effort
from torchcal.learners.search.learner import ground, response
from torchcal.learners.search.levels import Levels, absorb
from torchcal.learners.search.settings import Search
from torchcal.nn.families import GAUSSIAN
from torchcal.nn.terms import Product
from torchcal.study.study import Study

_EFFORT = Effort(rows=64, columns=128, bins=16, rounds=2, parents=16, proposals=32, pairs=4, progress=40, ridges=False)
# A short search finds only part of a shift. So if it found strong terms, and a shift in this range of standard errors,
# a longer one decides.
_STRONG, _UNSETTLED = 100.0, (0.4, 1.0)
_SECOND_EFFORT = replace(_EFFORT, rows=128, bins=32, rounds=6, progress=10)
_SEARCH = Search(max_factors=3, max_terms=24)
# A factor's shift rests on a few rows to a level, so it counts only if it is this many times its own noise.
_LEVELS_EVIDENCE = 3.0


@dataclass(frozen=True, eq=False)
class Estimand:
    """An estimate that is `contrast` `(K,)` times the arms' means, among one arm or everyone."""

    name: str
    among: int | None
    contrast: np.ndarray
    error: float
    influence: Tensor

    @classmethod
    def each(cls, kind: str, estimates: Estimates, among: int | None, contrasts: np.ndarray) -> list["Estimand"]:
        """One for each of the estimates. `kind` has a place for a term's name."""
        errors = estimates.std_error.tolist()
        return [
            cls(kind.format(term), among, contrasts[j], errors[j], estimates.influence[:, j])
            for j, term in enumerate(estimates.terms)
            if errors[j] > 0
        ]


@dataclass(frozen=True, eq=False)
class Probe:
    """What to check: a response `(n,)`, its prediction under each arm `(n, K)`, and the estimates that rest on them."""

    response: Tensor
    prediction: Tensor
    estimands: list[Estimand]

    @classmethod
    def of(cls, study: Study, parts: list[tuple[float, Augmented]], estimands: list[Estimand]) -> "Probe":
        """The probe of a weighted sum of responses."""
        member = study.member
        seen = [size * (part.prediction * member).sum(1) for size, part in parts]
        predicted = [size * part.fitted.unsqueeze(1).where(member, part.prediction) for size, part in parts]
        return cls(torch.stack(seen).sum(0), torch.stack(predicted).sum(0), estimands)


@dataclass(frozen=True, eq=False)
class Finding:
    """What the check found for one estimate, whose standard error is `error`.

    Attributes:
        wild: Wild values, each with the shift that is due to them.
    """

    misfit: Misfit
    error: float
    wild: list[tuple[Wild, float]] = field(default_factory=list)


class _Gaps:
    """How the weighted arms differ from their target. Everything is in the order of the design's rows."""

    def __init__(self, study: Study, weighting: Weighting, among: int | None) -> None:
        rows, self.sums = study.whole.rows, study.sums
        self.weight, member = study.sampling.weight[rows], study.member[rows]
        target = self.weight * member[:, study.population_arms(among)].any(1)
        arms = [t for t in study.targets if t != among or study.pooled]
        self.gaps = self.weight.new_zeros(len(study.labels), len(rows))
        self.gaps[arms] = target - member.T[arms] * (self.weight * weighting.weights(among)[rows])
        self.gaps /= float(self.sums.total(target.sum()))

    def of(self, values: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """For functions `(q, n)`, the target's mean less each arm's `(K, q)`, and the standardized differences."""
        weighted = (
            torch.cat([self.gaps, self.weight[None]])
            @ torch.cat([values, values.square(), torch.ones_like(self.weight[None])]).T
        )
        totals = self.sums.total(weighted)
        mean, square = np.split(totals[-1, :-1] / totals[-1, -1], 2)
        gaps = totals[:-1, : len(values)]
        return gaps, (totals[:-1, -1:] * mean - gaps) / np.sqrt((square - mean**2).clip(min=1e-300))


def _largest(differences: np.ndarray) -> np.ndarray:
    return np.take_along_axis(differences, np.abs(differences).argmax(0)[None], 0)[0]


def _finder(study: Study, rows: Tensor, signals: list[Tensor], effort: Effort = _EFFORT) -> Finder:
    order = study.whole.rows
    cells = Cells.of_arms(study.arm.where(rows, -1)[order], len(study.labels))
    arms = study.member[:, study.targets[-1:] if len(study.labels) == 2 else study.targets].T
    return Finder(
        ground(study, cells),
        torch.cat([arms.to(study.sampling.weight), *(s[None] for s in signals)])[:, order],
        _SEARCH,
        effort,
    )


def check_estimates(study: Study, weighting: Weighting, probe: Probe) -> list[Finding]:
    """A finding for each of the probe's estimands."""
    findings, progress = _findings(study, weighting, probe, _EFFORT)
    if progress > _STRONG and _UNSETTLED[0] < max(abs(finding.misfit.total) for finding in findings) < _UNSETTLED[1]:
        return _findings(study, weighting, probe, _SECOND_EFFORT)[0]
    return findings


def _findings(study: Study, weighting: Weighting, probe: Probe, effort: Effort) -> tuple[list[Finding], float]:
    """The findings of one search, and its progress."""
    fitted = study.member[:, study.targets].any(1)
    residual = (probe.response - (probe.prediction * study.member).sum(1)) * fitted
    finder = _finder(study, fitted, [probe.response * study.observed, residual], effort)
    found = finder.find(response(study, residual, fitted, GAUSSIAN), range(len(finder.marks)))
    products, units = found.products[1:], finder.units
    values, names = finder.table.multiply(products), [units.name(product) for product in products]
    wild = list(wild_values(finder, (factor.column for product in products for factor in product)))
    findings = []
    for among in dict.fromkeys(estimand.among for estimand in probe.estimands):
        gaps = _Gaps(study, weighting, among) if products or finder.levels else None
        moves, differences = gaps.of(values) if gaps else (found.coef[:, 1:],) * 2
        levels = [_LevelShifts(study, probe, factor, gaps) for factor in finder.levels if gaps]
        for estimand in (e for e in probe.estimands if e.among == among):
            shifts = estimand.contrast @ (found.coef[:, 1:] * moves) / estimand.error
            rows = [*zip(names, _largest(differences[estimand.contrast != 0]), shifts, strict=True)]
            rows += [row for factor in levels for row in factor.rows(estimand)]
            due = [(values, _due_to(study, values, estimand, products, shifts)) for values in wild]
            findings.append(Finding(_table(estimand.name, rows), estimand.error, due))
    return findings, found.progress


def _table(name: str, rows: list[tuple[str, float, float]]) -> Misfit:
    numbers = np.array([row[1:] for row in rows], dtype=np.float64).reshape(-1, 2)
    return Misfit(name, [row[0] for row in rows], numbers[:, 0], numbers[:, 1])


def _due_to(study: Study, wild: Wild, estimand: Estimand, products: list[Product], shifts: np.ndarray) -> float:
    """The larger of the shift by the terms in a wild column, and that by dropping its wild rows."""
    rows = study.whole.rows
    weight = study.sampling.weight[rows]
    pull, mass = study.sums.total(torch.stack([(weight * wild.rows) @ estimand.influence[rows], weight.sum()]))
    hidden = shifts[[any(factor.column == wild.column for factor in product) for product in products]].sum()
    return float(max(hidden, -pull / mass / estimand.error, key=abs))


class _LevelShifts:
    """The shifts by a factor of many levels, if its effects came from one regression on all the arms.

    The residuals can't show them, since each arm's own dummies have fitted part of its noise. So each level's mean
    prediction is replaced.
    """

    def __init__(self, study: Study, probe: Probe, factor: Levels, gaps: _Gaps) -> None:
        rows, sums, codes = study.whole.rows, study.sums, factor.codes
        member, weight = study.member[rows].T, study.sampling.weight[rows]
        prediction, means = probe.prediction[rows].T, weight.new_zeros(len(member), len(factor.columns) + 1)
        for t in study.targets:
            means[t] = factor.means(prediction[t, None], weight * member[[t, *study.others(t)]].any(0), sums)[0]
        # An arm with no regression of its own borrows the first one's.
        within = prediction - means[:, codes]
        own = torch.where(member[study.targets].any(0), (within * member).sum(0), within[study.targets[0]])
        seen, table = weight * study.observed[rows], torch.cat([member[1:].to(own), (probe.response[rows] - own)[None]])
        (effects,), slopes = absorb([factor], table, seen, sums)
        noise = table[-1] - slopes @ table[:-1] - effects[codes]
        totals = torch.zeros_like(means).index_add_(1, codes, gaps.gaps)
        self.name, self.gaps = f"{factor.name} ({len(factor.columns):,} levels)", sums.total(totals)
        leverage = factor.leverage(seen, sums)
        squares = torch.zeros_like(effects).index_add_(
            0, codes, (leverage * noise).square() / (1 - leverage).clamp(min=0.1)
        )
        self.variances, self.moves = sums.total(squares), (self.gaps * (effects - means).cpu().numpy()).sum(1)
        self.differences = gaps.of(effects[codes][None])[1]

    def rows(self, estimand: Estimand) -> Iterator[tuple[str, float, float]]:
        """The factor's row of the table, if it has one."""
        move = estimand.contrast @ self.moves
        if move**2 > _LEVELS_EVIDENCE**2 * (estimand.contrast @ self.gaps) ** 2 @ self.variances:
            yield self.name, _largest(self.differences[estimand.contrast != 0])[0], move / estimand.error


def check_weights(study: Study, weighting: Weighting) -> Finding:
    """With no outcome, the terms on which the weighted arms still differ from their target."""
    gaps, everyone = _Gaps(study, weighting, study.among), torch.ones_like(study.arm, dtype=torch.bool)
    finder, back = _finder(study, everyone, []), study.whole.rows.argsort()
    products: dict[Product, None] = {}
    for t in study.targets:
        compared = study.member[:, [t, *study.others(t)]].any(1)
        imbalance = (gaps.gaps[t] / gaps.weight)[back] * study.sampling.n
        products |= dict.fromkeys(finder.find(response(study, imbalance, compared, GAUSSIAN)).products[1:])
    differences, units = _largest(gaps.of(finder.table.multiply(list(products)))[1]), finder.units
    return Finding(_table("", [(units.name(p), d, np.nan) for p, d in zip(products, differences, strict=True)]), np.nan)
