"""Chooses the families of a smooth score: the columns, their differences between cells, and `Shapes` of them."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.design.blocks import row_blocks
from torchcal.learners.smooth.expansion import Expansion
from torchcal.learners.smooth.ridge import Problem, Ridge, Solution
from torchcal.nn.curve import Shapes
from torchcal.runtime.sums import RowSums

LINES, DIFFERENCES, SQUARES, PRODUCTS, WAVES = range(5)
COUNT = 5
# Past this many columns, the products are those of a few principal components.
_MOST_MULTIPLIED, _COMPONENTS = 32, 12
# The cosines: how many, their frequencies, how often their directions are turned, and the most columns that get them.
_WAVES, _SLOWEST, _FASTEST, _TURNS, _MOST_WAVED = 256, 0.5, 3.0, 3, 100
# A family is fitted if its products with the residuals exceed those with random signs by so many standard deviations.
_FLIPS, _PROMISING = 16, 2.0
_TWO_VALUED = 1e-3
# How often the curve's size in each cell is fitted again, at most, and the log evidence that each time must gain.
_SIZINGS, _SIZING_COST = 3, 5.0


@dataclass(frozen=True, eq=False)
class Families:
    """The columns `lines`, and what may join them.

    Attributes:
        marks: `(marks, cells)`: the ways in which the lines' slopes may differ between the cells. Each has mean 0.
        inputs: The design's columns that the `shapes` take.
        sizes: `(cells,)`: what multiplies the shapes in each cell.
    """

    lines: Expansion
    marks: np.ndarray
    inputs: np.ndarray
    shapes: Shapes
    sizes: np.ndarray

    def expansion(self) -> Expansion:
        """All their columns, those of the shapes last."""
        columns, count = self.lines.columns, len(self.marks) * len(self.lines.columns)
        marks = self.marks.T.repeat(len(columns), axis=1)
        wider = self.lines.plus(np.tile(columns, len(self.marks)), marks, np.full(count, DIFFERENCES))
        return wider.shaped(self.shapes, self.inputs, self.sizes, SQUARES)

    def only(self, kept: np.ndarray) -> "Families":
        """With the lines, and those other families that are `kept` `(COUNT,)`."""
        bent, axes, directions, phases = self.shapes
        ends = [None if flag else 0 for flag in kept]
        shapes = Shapes(bent[: ends[SQUARES]], axes[: ends[PRODUCTS]], directions[: ends[WAVES]], phases[: ends[WAVES]])
        return replace(self, marks=self.marks[: ends[DIFFERENCES]], shapes=shapes)


def first_shapes(design: Design, inputs: np.ndarray, rows: Tensor, sums: RowSums, seed: int) -> Shapes:
    """Every shape that these columns allow, as judged from some `rows`. The cosines point in all directions alike."""
    width = len(inputs)
    powers = torch.zeros(5, width, dtype=design.accurate, device=design.device)
    gram = powers.new_zeros(width, width)
    for block in row_blocks(slice(0, len(rows)), width, design.device):
        z = design.read(rows[block], inputs)
        square = z.square()
        powers += torch.stack([v.sum(1) for v in (torch.ones_like(z), z, square, square * z, square.square())])
        gram += z @ z.T
    count, *totals = sums.total(powers)
    m1, m2, m3, m4 = np.array(totals) / count.clip(min=1)
    # What a line leaves of a square is nothing, if the column has two values.
    left = m4 - m2**2 - (m3 - m1 * m2) ** 2 / (m2 - m1**2).clip(min=1e-12)
    axes = np.eye(width)
    if width > _MOST_MULTIPLIED:
        values, vectors = torch.linalg.eigh(torch.from_numpy(sums.total(gram) / count.clip(min=1)))
        axes = (vectors / values.clamp(min=1).sqrt()).T[-_COMPONENTS:].numpy().copy()
    generator, waves = np.random.default_rng(seed), _WAVES * (width <= _MOST_WAVED)
    frequencies = np.exp(generator.uniform(np.log(_SLOWEST), np.log(_FASTEST), (waves, 1)))
    directions = frequencies * generator.standard_normal((waves, width)) / width**0.5
    return Shapes(np.flatnonzero(left > _TWO_VALUED * m4), axes, directions, generator.uniform(0, 2 * np.pi, waves))


def choose_families(offered: Families, problem: Problem, seed: int) -> tuple[Families, Ridge, Solution]:
    """Those that show promise beside the lines, and their fit. It leaves out the free columns that have a cost."""
    costs = np.where(problem.costs > 0, np.inf, 0)
    ridge = Ridge(offered.lines, problem, COUNT, seed)
    solution = ridge.tune(costs=costs)
    promising = _promising(offered, ridge, solution, seed)
    promising[WAVES] = len(offered.shapes.phases) and promising[SQUARES:].any()
    tried, families = [(offered.only(np.zeros(COUNT)), ridge, solution)], offered.only(promising)
    turns = 1 + _TURNS if promising[WAVES] else int(promising.any())
    for turn in range(turns):
        if turn:
            families = _turned(families, offered.shapes.directions, ridge, solution)
        ridge = Ridge(families.expansion(), problem, COUNT, seed)
        solution = ridge.tune(solution.ratios, costs)
        tried = [max([*tried, (families, ridge, solution)], key=lambda found: found[2].evidence)]
    return _with_sizes(*tried[0], costs, seed)


def _with_sizes(
    families: Families, ridge: Ridge, solution: Solution, costs: np.ndarray, seed: int
) -> tuple[Families, Ridge, Solution]:
    """Where the cells' slopes differ, so may their bends. Otherwise a large arm's curve is forced on a small one."""
    problem, marks = ridge.problem, families.marks
    for _ in range(_SIZINGS if solution.ratios[DIFFERENCES] > 0 and solution.ratios[SQUARES:].any() else 0):
        curve = ridge.expansion.predict((solution.slopes * (ridge.expansion.family >= SQUARES))[None])
        free = torch.cat([problem.free, curve * torch.from_numpy(marks).to(curve)[:, families.lines.cells]])
        wider = replace(problem, free=free, costs=np.r_[costs, np.zeros(len(marks))])
        changes = Ridge(ridge.expansion, wider, COUNT, seed).solve(solution.ratios).coef[-len(marks) :]
        sized = replace(families, sizes=families.sizes * (1 + changes @ marks))
        other = Ridge(sized.expansion(), problem, COUNT, seed)
        if (found := other.tune(solution.ratios, costs)).evidence < solution.evidence + _SIZING_COST:
            break
        families, ridge, solution = sized, other, found
    return families, ridge, solution


def _promising(offered: Families, ridge: Ridge, solution: Solution, seed: int) -> np.ndarray:
    """A score test of each family but the lines. It needs no Gram matrix, and holds however uneven the noise."""
    noise, expansion = ridge.problem.noise, offered.expansion()
    residual = ridge.problem.response - ridge.predictor(solution)
    draws = np.random.default_rng([seed, expansion.sums.rank]).integers(2, size=(_FLIPS, len(residual)), dtype=np.int8)
    signs = 2 * torch.from_numpy(draws).to(residual.device) - 1
    left_out = residual / max(1 - solution.degrees.sum() / ridge.problem.size, 0.05)
    flipped = ridge.residuals(
        left_out * (signs if noise.clusters is None else signs[:, noise.clusters]), solution.ratios
    )
    vectors = noise.weigh(torch.cat([residual[None], flipped]))
    totals = expansion.sums.total(torch.cat([vectors, noise.weight[None]]).sum(1))
    vectors -= torch.from_numpy(totals[:-1, None] / totals[-1]).to(vectors) * noise.weight
    own, *others = expansion.moments(vectors) ** 2 @ (expansion.family[:, None] == np.arange(COUNT))
    return (own > np.mean(others, 0) + _PROMISING * np.std(others, 0)) & (np.arange(COUNT) != LINES)


def _turned(families: Families, first: np.ndarray, ridge: Ridge, solution: Solution) -> Families:
    """With the cosines' `first` directions turned towards the average outer product of a fit's gradient."""
    lines, inputs, shapes, weight = families.lines, families.inputs, families.shapes, ridge.problem.noise.weight
    slopes = torch.from_numpy(solution.slopes[-sum(shapes.sizes) :]).to(weight)
    linear = torch.from_numpy(lines.coefficients(solution.slopes[None, : len(lines.columns)])[0, 0, inputs]).to(weight)
    total = weight.new_zeros(len(inputs), len(inputs))
    for rows in row_blocks(slice(0, len(weight)), len(slopes), weight.device):
        with torch.enable_grad():
            z = lines.design.read(rows, inputs).to(weight.dtype).clone().requires_grad_()
            gradient = torch.autograd.grad((slopes @ shapes.expand(z)).sum(), z)[0] + linear.unsqueeze(1)
        total += (gradient * weight[rows]) @ gradient.T
    values, vectors = np.linalg.eigh(lines.sums.total(total))
    root = vectors * np.sqrt(values.clip(min=0) / max(values.mean(), 1e-300)) @ vectors.T
    return replace(families, shapes=shapes._replace(directions=first @ root))
