"""The check: a short search of a fit's residuals, and how far what it finds would move each estimate.

If arm t's regression lacks a function g, adding it moves the arm's augmented mean by g's mean in the population
less its weighted mean in the arm.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchcal.arms.weighting import Weighting
from torchcal.checks.dense import dense_moves
from torchcal.checks.probes import Checked, Probe, Slope
from torchcal.checks.wild import Wild, wild_values
from torchcal.estimates.sampling import Sampling
from torchcal.learners.response import Response
from torchcal.learners.search.finder import Cells, Finder
from torchcal.learners.search.growth import Effort
from torchcal.learners.search.levels import Levels, absorb
from torchcal.learners.search.settings import Search
from torchcal.nn.families import GAUSSIAN
from torchcal.nn.terms import Product, multiply_out
from torchcal.study.learning import choices, ground_with_inputs
from torchcal.study.population import Population
from torchcal.study.strata import Strata
from torchcal.study.study import Study

_EFFORT = Effort(
    rows=64, columns=128, bins=16, rounds=2, parents=16, proposals=32, pairs=4, progress=40, ridges=False, on_host=True
)
# In standard errors. A shift of one takes a 95% interval's coverage down to 83%.
LARGE_SHIFT = 1.0
# A short search finds only part of a shift. So if it found strong terms, and a shift between this and a large one, a
# longer search decides. These, and the efforts, were chosen on the search's tuning designs.
_STRONG, _UNSETTLED = 100.0, 0.4
_SECOND_EFFORT = replace(_EFFORT, rows=128, bins=32, rounds=6, progress=10)
_SEARCH = Search(max_factors=3, max_terms=24)
# The check for dense bias holds several numbers for each row and estimate, and many arms have many estimates.
_AT_ONCE = 6
# A categorical's shift rests on a few rows to a level, so it counts only if it is this many times its own noise.
_LEVELS_EVIDENCE = 3.0
# Terms are chosen for looking strong, so their shift is taken as smaller by this many of its standard errors.
_MARGIN = 2.0
# Right weights leave some imbalance by chance, which the standard errors allow for. Among a projection's many slopes
# that would often pass for a large shift, so a slope's must also be beyond what chance gives this often in all.
_FALSE_ALARMS = 0.02

# A term, its imbalance and its shift.
_Row = tuple[str, float, float]


@dataclass(frozen=True, eq=False)
class Misfit:
    """What the check found, for one estimate.

    Attributes:
        estimate: The estimate's name. It is empty in a fit of weights alone, whose shifts are NaN.
        imbalance: Each term's largest standardized difference after weighting.
        shift: How far each term would move the estimate, in standard errors.
    """

    estimate: str
    terms: list[str]
    imbalance: np.ndarray
    shift: np.ndarray

    @property
    def total(self) -> float:
        """How far all the terms would move the estimate."""
        return float(self.shift.sum())

    def tidy(self) -> pd.DataFrame:
        """A row for each term, the largest shift first."""
        columns = {"estimate": self.estimate, "imbalance": self.imbalance, "shift": self.shift}
        table = pd.DataFrame(columns, index=pd.Index(self.terms, name="term", dtype=object))
        return table.iloc[np.lexsort((-np.abs(self.imbalance), -np.abs(np.nan_to_num(self.shift))))]


@dataclass(frozen=True, eq=False)
class Finding:
    """What the check found for one estimate, whose standard error is `error`.

    Attributes:
        wild: Wild values, each with the shift that is due to them.
        dense: The part of the misfit's shift that is by many columns together.
        margin: How much of the terms' part may be noise.
    """

    misfit: Misfit
    error: float
    wild: list[tuple[Wild, float]] = field(default_factory=list)
    dense: float = 0.0
    margin: float = 0.0

    @property
    def size(self) -> float:
        """The largest shift that the estimate can be taken to have."""
        return max([abs(self.misfit.total) - self.margin, *(abs(due) for _, due in self.wild)])


class _Gaps:
    """How the weighted arms differ from the population. Everything is in the order of the design's rows."""

    def __init__(self, study: Study, weighting: Weighting, population: Population, slope: Slope | None = None) -> None:
        rows, strata, self.sums = study.whole.rows, study.strata, study.sums
        self.weight, member = weighting.fitted_on(study.sampling).weight[rows], strata.member[rows]
        inside = self.weight * strata.within(population.strata)[rows]
        arms = [t for t in strata.weighted if population.others(t)]
        self.gaps = self.weight.new_zeros(len(strata.arms), len(rows))
        slope = slope or Slope(torch.ones_like(inside), weighting.weights(population))
        self.gaps[arms] = inside * slope.factor[rows] - member.T[arms] * (self.weight * slope.weight[rows])
        self.gaps /= self.sums.complete(inside.sum())

    def of(self, values: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """For functions `(q, n)`, the population's mean less each arm's `(arms, q)`, and that standardized."""
        share = self.weight / self.sums.complete(self.weight.sum())
        gaps, masses, mean, square = self.sums.totals(
            self.gaps @ values.T, self.gaps.sum(1, keepdim=True), values @ share, values.square() @ share
        )
        return gaps, (masses * mean - gaps) / np.sqrt((square - mean**2).clip(min=1e-300))

    def noise(self, values: Tensor, coef: np.ndarray) -> float:
        """How far, by chance, the gaps move each arm's `coef` `(arms, q)` times the functions `values` `(q, n)`."""
        centred = values - (values @ self.weight / self.weight.sum()).unsqueeze(1)
        return float((self.gaps * (values.new_tensor(coef) @ centred)).sum(0).norm())


def _largest(differences: np.ndarray) -> np.ndarray:
    return np.take_along_axis(differences, np.abs(differences).argmax(0)[None], 0)[0]


def _finder(study: Study, sampling: Sampling, rows: Tensor, signals: list[Tensor]) -> Finder:
    order, strata = study.whole.rows, study.strata
    cells = Cells.of_arms(strata.stratum.where(rows, -1)[order], len(strata.labels))
    signals = [*(choice.values.to(sampling.weight) for choice in choices(strata)), *signals]
    return Finder(ground_with_inputs(study, sampling, cells), torch.stack(signals)[:, order], _SEARCH, _EFFORT)


class EstimateCheck:
    """The check of a probe. A second search shares all the work that doesn't depend on the terms found."""

    def __init__(self, study: Study, weighting: Weighting, probe: Probe, spent: float) -> None:
        self.study, self.weighting, self.probe, self.spent = study, weighting, probe, spent
        strata, self.sampling, self.order = study.strata, weighting.fitted_on(study.sampling), study.whole.rows
        fitted = strata.within(strata.weighted)
        residual = (probe.response - (probe.prediction * strata.member).sum(1)) * fitted
        self.finder = _finder(study, self.sampling, fitted, [probe.response * strata.observed, residual])
        self.residual = self.finder.ground.response(residual, fitted, GAUSSIAN)
        self._measured: dict[tuple[int | None, Slope | None], tuple[_Gaps, list[_LevelShifts]]] = {}

    def findings(self) -> list[Finding]:
        """One for each of the probe's estimates."""
        findings, progress = self._search()
        if progress > _STRONG and _UNSETTLED < max(abs(f.misfit.total) - f.margin for f in findings) < LARGE_SHIFT:
            self.finder.look(_SECOND_EFFORT)
            return self._search()[0]
        return findings

    def _measure(self, estimand: Checked) -> tuple[_Gaps, list["_LevelShifts"]]:
        if (key := (estimand.population.arm, estimand.slope)) not in self._measured:
            gaps = _Gaps(self.study, self.weighting, estimand.population, estimand.slope)
            rows = self.study.strata, self.sampling, self.order
            shifts = [_LevelShifts(*rows, self.probe, levels, gaps) for levels in self.finder.levels]
            self._measured[key] = gaps, shifts
        return self._measured[key]

    def _search(self) -> tuple[list[Finding], float]:
        finder, findings = self.finder, []
        found = finder.find(self.residual, range(len(finder.marks)))
        products, slopes, units = found.products[1:], found.coef[: len(self.study.strata.arms), 1:], finder.units
        values, names = finder.table.multiply(products), [units.name(product) for product in products]
        wild = list(wild_values(finder, (factor.column for product in products for factor in product)))
        fitted = _parts(values, found.coef, finder.ground.cells.codes).sum(0)
        sample = finder.sample(left := replace(self.residual, values=self.residual.values - fitted))
        doubt = _relative_errors(sample, _parts(multiply_out(products, finder.bins.x), found.coef, finder.codes))
        checked = self.probe.checked
        groups = (checked[first : first + _AT_ONCE] for first in range(0, len(checked), _AT_ONCE))
        for estimand, dense in (pair for group in groups for pair in self._dense_rows(group, left, sample)):
            gaps, levels = self._measure(estimand)
            moves, differences = gaps.of(values) if products else (slopes, slopes)
            shifts = estimand.contrast @ (slopes * moves) / estimand.error
            rows = [*zip(names, _largest(differences[estimand.contrast != 0]), shifts, strict=True), *dense]
            rows += [row for shift in levels for row in shift.rows(estimand)]
            due = [(odd, _due_to(self.sampling, self.order, odd, estimand, products, shifts)) for odd in wild]
            spread, margin = sum(row[2] for row in dense), _MARGIN * float(np.linalg.norm(shifts * doubt))
            if estimand.slope is not None:
                chance = gaps.noise(values, estimand.contrast[:, None] * slopes) / estimand.error
                margin = max(margin, -special.ndtri(_FALSE_ALARMS / 2 / len(checked)) * chance - LARGE_SHIFT)
            findings.append(Finding(_table(estimand.name, rows), estimand.error, due, spread, margin))
        return findings, found.progress

    def _dense_rows(self, checked: list[Checked], left: Response, sample: Response) -> list[tuple[Checked, list[_Row]]]:
        """Each estimate, and its rows of the table for many columns together, from what the terms have `left`."""
        measured = [self._measure(estimand)[0] for estimand in checked]
        gaps = left.weight.new_empty(len(checked), len(left.weight))
        for into, estimand, own in zip(gaps, checked, measured, strict=True):
            into.copy_(gaps.new_tensor(estimand.contrast) @ own.gaps)
        rows: list[list[_Row]] = [[] for _ in checked]
        for move in dense_moves(self.finder, left, sample, gaps, self.spent):
            for j in np.flatnonzero(move.sizes):
                differences = measured[j].of(move.values[j, None])[1][checked[j].contrast != 0]
                rows[j].append((move.name, _largest(differences)[0], move.sizes[j] / checked[j].error))
        return list(zip(checked, rows, strict=True))


def _parts(values: Tensor, coef: np.ndarray, cells: Tensor) -> Tensor:
    """Terms' `values` `(q, n)`, times their coefficients in each row's cell. The constant's come first in `coef`."""
    return torch.from_numpy(coef[:, 1:].T).to(values)[:, cells].mul_(values)


def _relative_errors(left: Response, parts: Tensor) -> np.ndarray:
    """The standard error of each of a model's `parts` `(q, n)`, over its size. The model has `left` these residuals."""
    totals = left.sums.total(torch.cat([parts, torch.ones_like(left.weight[None])]) @ left.weight)
    centred = parts - torch.from_numpy(totals[:-1, None] / totals[-1]).to(parts)
    squares = left.sums.total(centred.square() @ left.weight)
    return np.minimum(np.sqrt(left.totals(centred * left.weight)[1]) / squares.clip(min=1e-300), 1)


def _table(name: str, rows: list[_Row]) -> Misfit:
    numbers = np.array([row[1:] for row in rows], dtype=np.float64).reshape(-1, 2)
    return Misfit(name, [row[0] for row in rows], numbers[:, 0], numbers[:, 1])


def _due_to(
    sampling: Sampling, order: Tensor, wild: Wild, estimand: Checked, products: list[Product], shifts: np.ndarray
) -> float:
    """The larger of the shift by the terms in a wild column, and that by dropping its wild rows."""
    weight = sampling.weight[order]
    pull, mass = sampling.sums.total(torch.stack([(weight * wild.rows) @ estimand.influence[order], weight.sum()]))
    hidden = shifts[[any(factor.column == wild.column for factor in product) for product in products]].sum()
    return float(max(hidden, -pull / mass / estimand.error, key=abs))


class _LevelShifts:
    """The shifts by a categorical of many levels, if its effects came from one regression on all the arms.

    The residuals can't show them, since each arm's own dummies have fitted part of its noise. So each level's mean
    prediction is replaced.
    """

    def __init__(
        self, strata: Strata, sampling: Sampling, rows: Tensor, probe: Probe, levels: Levels, gaps: _Gaps
    ) -> None:
        sums, codes = sampling.sums, levels.codes
        member, weight = strata.member[rows].T, sampling.weight[rows]
        prediction, means = probe.prediction[rows].T, weight.new_zeros(len(member), len(levels.columns) + 1)
        for t in strata.weighted:
            means[t] = levels.means(prediction[t, None], weight * member[[t, *strata.others(t)]].any(0), sums)[0]
        # An arm with no regression of its own borrows the first one's.
        within = prediction - means[:, codes]
        own = torch.where(member[strata.weighted].any(0), (within * member).sum(0), within[strata.weighted[0]])
        seen = weight * strata.observed[rows]
        table = torch.cat([member[1:].to(own), (probe.response[rows] - own)[None]])
        (effects,), slopes = absorb([levels], table, seen, sums)
        noise = table[-1] - slopes @ table[:-1] - effects[codes]
        means = means[: len(strata.arms)]
        totals = torch.zeros_like(means).index_add_(1, codes, gaps.gaps)
        self.name, self.gaps = f"{levels.name} ({len(levels.columns):,} levels)", sums.total(totals)
        leverage = levels.leverage(seen, sums)
        squares = _squares_by_level(sampling.clusters, rows, levels, leverage * noise, leverage)
        self.variances, self.moves = sums.total(squares), (self.gaps * (effects - means).cpu().numpy()).sum(1)
        self.differences = gaps.of(effects[codes][None])[1]

    def rows(self, estimand: Checked) -> Iterator[_Row]:
        """Its row of the table, if it has one."""
        move = estimand.contrast @ self.moves
        if move**2 > _LEVELS_EVIDENCE**2 * (estimand.contrast @ self.gaps) ** 2 @ self.variances:
            yield self.name, _largest(self.differences[estimand.contrast != 0])[0], move / estimand.error


def _squares_by_level(
    clusters: Tensor | None, rows: Tensor, levels: Levels, shares: Tensor, leverage: Tensor
) -> Tensor:
    """The variance of each level's sum of `shares`. The rows that it has in one cluster count as one."""
    codes, count = levels.codes, len(levels.columns) + 1
    parts = torch.stack([shares, leverage])
    if clusters is not None:
        units, unit = (clusters[rows] * count + codes).unique(return_inverse=True)
        codes, parts = units % count, parts.new_zeros(2, len(units)).index_add_(1, unit, parts)
    return shares.new_zeros(count).index_add_(0, codes, parts[0].square() / (1 - parts[1]).clamp(min=0.1))


def check_weights(study: Study, weighting: Weighting) -> Finding:
    """With no outcome, the terms on which the weighted arms still differ from the population."""
    strata = study.strata
    gaps, everyone = _Gaps(study, weighting, strata.population), torch.ones_like(strata.stratum, dtype=torch.bool)
    finder, back = _finder(study, weighting.fitted_on(study.sampling), everyone, []), study.whole.rows.argsort()
    products: dict[Product, None] = {}
    for t in strata.weighted:
        imbalance = (gaps.gaps[t] / gaps.weight)[back] * study.sampling.n
        response = finder.ground.response(imbalance, strata.within([t, *strata.others(t)]), GAUSSIAN)
        products |= dict.fromkeys(finder.find(response).products[1:])
    differences, units = _largest(gaps.of(finder.table.multiply(list(products)))[1]), finder.units
    return Finding(_table("", [(units.name(p), d, np.nan) for p, d in zip(products, differences, strict=True)]), np.nan)
