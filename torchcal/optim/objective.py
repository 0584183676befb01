"""A loss on data: all the work of a solve that grows with the number of rows."""

import copy
import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design, sum_grams
from torchcal.design.blocks import Block, large_zeros
from torchcal.design.dense import dense_block
from torchcal.design.wrapping import as_design
from torchcal.errors import DataError
from torchcal.nn.losses import GaussianLoss, SmoothLoss, as_columns
from torchcal.optim import cumulants
from torchcal.optim.extent import Extent
from torchcal.optim.gram import Grams
from torchcal.optim.problem import Cost, Evaluation, Precision
from torchcal.runtime.compiling import worth_compiling
from torchcal.runtime.precision import precise
from torchcal.runtime.sums import RowSums

# Columns in use are copied out of a design only while the copy is small, absolutely or beside the design.
_SMALL_COPY, _COPY_SHARE = 1 << 22, 0.2
# Blocks are kept narrow enough that this many elementwise temporaries fit where one block of a design would.
_TEMPORARIES = 16


class _Piece(NamedTuple):
    """A span of rows: its block of the columns in use, if that is kept, and its weights and targets."""

    span: slice
    chosen: Block | None
    weights: Tensor
    target: Tensor


def _for_each(matrices: np.ndarray, outputs: int) -> np.ndarray:
    """Matrices `(batch, outputs, ...)`, from those or from one that they share."""
    return matrices if matrices.shape[1] == outputs else matrices.repeat(outputs, axis=1)


class Objective:
    """`Σ_i s_i Σ_m weight_im loss(η_im, target_i) / Σ_i s_i`, as a function of a linear model's coefficients.

    With `folds` it is a batch of such problems on one copy of the design: first the one on all the rows, and then
    one for each fold, which leaves that fold's rows out.

    The loss is `a Ψ(η) − b η`. The second term is summed here once. The first is summed at each step, over the range
    of rows in which `a` is not zero, so rows sorted by arm make calibration and one arm's regression cheaper.

    Solvers read it as a `torchcal.optim.problem.SmoothProblem`, and in no other way.

    Args:
        loss: The loss.
        x: Regressors `(n, p)`, dense or sparse, without a constant. They are used as they are, so scale them first.
        target: Arms or outcomes, `(n,)` or `(n, outputs)`.
        weight: Weights `(n,)` or `(n, outputs)`, which are not rescaled.
        sample_weight: The weights s `(n,)`, whose scale has no effect.
        folds: A fold number from 0 for each row, `(n,)`.
        expected_weight: The model expectation of `weight`, for the curvatures `"expected"` and `"majorized"`.
            For the weights `R_t π_k / π_t` it is `π_k` (Xu and Tan 2022, Algorithm 2).
        process_group: A `torch.distributed` group whose ranks each hold some of the rows.
    """

    @precise
    def __init__(
        self,
        loss: SmoothLoss,
        x: Tensor | Design,
        target: Tensor,
        *,
        weight: Tensor | None = None,
        sample_weight: Tensor | None = None,
        folds: Tensor | None = None,
        expected_weight: Tensor | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        if not isinstance(loss, SmoothLoss):
            raise DataError(f"{type(loss).__name__} is not a SmoothLoss. For the check loss, use QuantileProblem.")
        self.loss, self._design, self._sums = loss, as_design(x), RowSums(process_group)
        design, dtype = self._design, self._design.accurate
        named = {"target": target, "weight": weight, "sample_weight": sample_weight, "folds": folds}
        for name, given in named.items():
            if given is not None and len(given) != design.n_rows:
                raise DataError(f"{name} has {len(given)} rows and the regressors {design.n_rows}. They must match.")
        self._target = as_columns(target.detach())
        self._weight = None if weight is None else as_columns(weight.detach()).to(dtype)
        self._expected_weight = self._weight if expected_weight is None else as_columns(expected_weight).to(dtype)

        curved, linear, constant = self._row_terms()
        mass = curved.new_ones(len(curved)) if sample_weight is None else sample_weight.detach().to(dtype)
        extent = Extent.of(curved, linear, mass, folds, self._sums)
        self.batch, self.outputs, self.width = 1 + extent.folds, linear.shape[1], design.width
        self._rows = extent.curved

        # Row weights of each problem. Those of the first, less those of another, are that one's held-out rows.
        left_out = torch.arange(-1, extent.folds, device=design.device).unsqueeze(1)
        self._members = mass[None].clone() if folds is None else (folds != left_out) * mass
        self._summarize(curved, linear, constant, extent)
        entries = self._n_curved * float(self._sums.maximum(torch.from_numpy(np.array(float(design.entries())))))
        self._curved = (self._members[:, None, self._rows] * curved[self._rows].T).contiguous()
        self._columns: np.ndarray | None = None
        self._pieces: list[_Piece] = []
        self._wholes: dict[int, Block] = {}
        self._narrow = False
        self._fused = cumulants.is_compiled(loss) and worth_compiling(design.device, design.n_rows * design.entries())
        self._grams, self._squares = None, type(loss) is GaussianLoss
        shape = self.batch, self.outputs, self.width
        if self._squares and folds is not None and Grams.pay(*shape, entries):
            distinct = Grams.of(design, self._rows, self._curved[0], folds, self._kept, self._sums)
            self._grams = Grams(_for_each(distinct.matrices, self.outputs))
        self.cost = Cost(self._n_curved, entries) if self._grams is None else Cost(0, 0)

    def _row_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's `a`, `b` and constant, times its weight."""
        curved, linear = self.loss.split(self._target, self._design.accurate)
        zero = torch.zeros_like(linear)
        constant = self.loss.terms(zero, self._target) - curved * self.loss.cumulant(zero, self._target)[0]
        if self._weight is None:
            return curved, linear, constant
        return curved * self._weight, linear * self._weight, constant * self._weight

    def _linear_sums(self, design: Design, linear: Tensor, rows: slice) -> Tensor:
        """Each problem's sum of `b` times a design's columns over a range of rows, `(batch · outputs, width)`."""
        moments = linear.new_zeros(self.batch * self.outputs, self.width)
        for block in design.spans(rows, len(moments)):
            moments += design.moments((self._members[:, None, block] * linear[block].T).flatten(0, 1), block)
        return moments

    def _summarize(self, curved: Tensor, linear: Tensor, constant: Tensor, extent: Extent) -> None:
        """Sum what doesn't depend on the coefficients, and scale each problem's row weights to a total of 1."""
        design, members = self._design, self._members
        moments = self._linear_sums(design, linear, extent.linear)
        by_row = torch.cat([curved.T, constant.sum(1)[None], linear.abs().sum(1)[None]])
        counts = torch.stack([curved.ne(0).any(1).sum(), curved.lt(0).sum(), curved.new_tensor(len(curved))])
        totals, moments_total, sums, (self._n_curved, negative, self._n_rows) = self._sums.totals(
            members.sum(1), moments, members @ by_row.T, counts
        )
        if negative or not (np.isfinite(moments_total).all() and np.isfinite(sums).all() and totals.all()):
            raise DataError("Targets and weights must be finite and weights not negative. Drop or mend those rows.")
        members /= self._tensor(totals, members.dtype).unsqueeze(1)
        self._kept = totals / totals[0]
        self._left_out = np.where(self._kept < 1, 1 - self._kept, np.nan)
        self._linear = moments_total.reshape(self.batch, self.outputs, -1) / totals[:, None, None]
        sums = sums / totals[:, None]
        self._mass, self.constant = sums[:, :-2], sums[:, -2]
        lightest = min(extent.lightest / totals[0], 1.0)
        self.floor = self.loss.floor(torch.from_numpy(self._linear[:, :, 0].copy()), lightest).numpy()
        size = float(sums[0, -1]) + (0.0 if math.isinf(self.loss.reach) else float(self._mass[0].sum()))
        self.precision = Precision(design.dtype, design.accurate, size)

    def without_folds(self) -> "Objective":
        """The first problem alone."""
        first = copy.copy(self)
        if "null" in vars(self):
            first.null = Evaluation(*(values[:1] for values in self.null))
        for name in ("_members", "_curved", "_linear", "_mass", "constant", "floor", "_kept", "_left_out"):
            setattr(first, name, getattr(self, name)[:1])
        first.batch, first._columns, first._pieces, first._wholes = 1, None, [], {}
        first._grams = self._grams and Grams(self._grams.matrices[:1])
        return first

    def fewest_rows(self) -> float:
        """The rows that carry weight in the first problem, for the output that has the fewest."""
        return float(self._sums.total(self._curved[0].ne(0).sum(1)).min())

    def largest_predictor(self, coef: np.ndarray) -> float:
        """The largest size of a linear predictor in any row, for coefficients `(outputs, width)`."""
        sizes = self._design.predict(coef).abs().flatten()
        return float(self._sums.maximum(torch.cat([sizes, sizes.new_zeros(1)]).max()))

    def _tensor(self, values: np.ndarray, dtype: torch.dtype) -> Tensor:
        return torch.from_numpy(values).to(dtype).to(self._design.device)

    def intercepts(self) -> np.ndarray:
        """Starting intercepts `(batch, outputs)`, which are optimal for the usual losses."""
        return self.loss.link(torch.from_numpy(self._linear[:, :, 0] / self._mass.clip(min=1e-300))).numpy()

    @cached_property
    @precise
    def null(self) -> Evaluation:
        """The evaluation of the `intercepts` alone, with the gradient everywhere."""
        coef = np.ascontiguousarray(self.intercepts()[:, :, None])
        return self.evaluate(coef, np.zeros(1, dtype=np.int64), everywhere=True)

    def _use(self, columns: np.ndarray) -> None:
        """Prepare the blocks for coefficients that are zero outside `columns`."""
        if columns is self._columns:
            return
        design, rows = self._design, self._rows
        self._columns, self._pieces = columns, []
        copied = len(columns) * self._n_curved
        self._narrow = design.selects_in_place or copied <= max(_SMALL_COPY, _COPY_SHARE * self.width * self._n_rows)
        for span in design.spans(rows, (1 if self._fused else _TEMPORARIES) * self.batch * self.outputs):
            weights = self._curved[:, :, span.start - rows.start : span.stop - rows.start]
            chosen = design.block(span, columns) if self._narrow else None
            self._pieces.append(_Piece(span, chosen, weights, self._target[span]))

    def _whole(self, span: slice) -> Block:
        """A span's block of all the columns. It is kept if that takes no room."""
        block = self._wholes.get(span.start) or self._design.block(span)
        if self._design.selects_in_place:
            self._wholes[span.start] = block
        return block

    def evaluate(self, coef: np.ndarray, columns: np.ndarray, *, everywhere: bool) -> Evaluation:
        """Evaluate `coef`, the coefficients of `columns`, with the gradient on those columns or `everywhere`."""
        if self._grams is None:
            own, overall, gradient = self._sum_rows(coef, columns, everywhere=everywhere)
        else:
            own, overall, gradient = self._grams.sums(coef, columns)
        linear = self._linear.take(columns, axis=2)
        if everywhere:
            gradient -= self._linear
        else:
            gradient = (gradient.take(columns, axis=2) if gradient.shape[2] > len(columns) else gradient) - linear
        own = own - (linear * coef).sum((1, 2))
        overall = overall - (linear[0] * coef).sum((1, 2)) + self.constant[0]
        return Evaluation(own, gradient, (overall - self._kept * (own + self.constant)) / self._left_out)

    def _sum_rows(self, coef: np.ndarray, columns: np.ndarray, *, everywhere: bool) -> tuple[np.ndarray, ...]:
        """`Σ a Ψ` of each problem under its own row weights and under the whole sample's, and its gradient."""
        self._use(columns)
        design, batch = self._design, self.batch
        flat = coef.reshape(batch * self.outputs, -1)
        if not self._narrow:
            flat = np.zeros((len(flat), self.width))
            flat[:, columns] = coef.reshape(len(flat), -1)
        slopes = self._tensor(flat, design.dtype)
        total = None
        for piece in self._pieces:
            whole = self._whole(piece.span) if everywhere or piece.chosen is None else piece.chosen
            values, pulls = self._weigh(piece, (piece.chosen or whole).predict(slopes))
            part = torch.cat([*values, whole.moments(pulls).flatten()])
            total = part if total is None else total.add_(part)
        if total is None:
            size = 2 * batch + len(slopes) * (self.width if everywhere else slopes.shape[1])
            total = slopes.new_zeros(size, dtype=design.accurate)
        sums = self._sums.total(total)
        return sums[:batch], sums[batch : 2 * batch], sums[2 * batch :].reshape(batch, self.outputs, -1)

    def _weigh(self, piece: _Piece, predictor: Tensor) -> tuple[Iterable[Tensor], Tensor]:
        """A piece's share of the two sums of `a Ψ`, and its `a Ψ'`, which may take the place of the `predictor`."""
        shape, weights = (self.batch, self.outputs, -1), piece.weights
        if self._fused:
            start = piece.span.start - self._rows.start
            return cumulants.weigh(self.loss, predictor.view(shape), self._curved, start), predictor
        value, mean = self.loss.cumulant(predictor.to(weights.dtype).view(shape).mT, piece.target)
        value = value.mT if value.shape[-1] == weights.shape[1] else value.mT.sum(1)
        values = dense_block(weights.flatten(1)).moments(value.flatten(1))
        return (values.diagonal(), values[:, 0]), (mean.mT * weights).flatten(0, 1).to(predictor.dtype)

    def curvature(
        self, coef: np.ndarray, columns: np.ndarray, slots: np.ndarray | None, kind: str, *, shared: bool, rough: bool
    ) -> np.ndarray:
        """Weighted Gram matrices of `columns`, or of each problem's `slots` among them, laid out for `kernels`.

        With `shared`, the first problem's matrix serves them all. With `rough`, it is summed in float32.
        """
        if self._grams is not None and kind == "observed":
            return self._grams.curvature(columns, slots)
        coef = coef[:1] if shared else coef
        outputs, size = self.outputs, len(columns) if slots is None else slots.shape[1]
        chosen = None if slots is None else self._design.index(slots)
        dtype = torch.float32 if rough else self._design.accurate
        couplings = outputs if self.loss.coupled else 1
        pairs = np.triu_indices(outputs) if self.loss.coupled else (np.arange(outputs), np.zeros(outputs, dtype=int))
        # In least squares, outputs that share their weights share a matrix.
        distinct = self._curved.shape[1] if self._squares and kind == "observed" else len(pairs[0])

        def pieces() -> Iterator[tuple[Block, Tensor]]:
            spans = self._observed(coef, columns) if kind == "observed" else self._expected(coef, columns, kind)
            for block, scales in spans:
                scales = scales[:, pairs[0], pairs[1]] if self.loss.coupled else scales
                yield block, scales.reshape(len(coef), distinct, -1).to(dtype)

        total = large_zeros((len(coef), distinct, size, size), self._design.accurate, self._design.device)
        sum_grams(total, pieces(), chosen)
        grams = _for_each(self._sums.total(total), len(pairs[0]))
        if not shared and not self.loss.coupled:
            return grams[:, :, :, None]
        curvature = np.empty((self.batch, outputs, size, couplings, size))
        for q, (m, c) in enumerate(zip(*pairs, strict=True)):
            curvature[:, m, :, c] = grams[:, q]
            if self.loss.coupled:
                curvature[:, c, :, m] = grams[:, q]
        return curvature

    def _predictor(self, block: Block, coef: np.ndarray) -> Tensor:
        """`(batch, outputs, rows)`."""
        slopes = self._tensor(coef.reshape(len(coef) * self.outputs, -1), self._design.dtype)
        return block.predict(slopes).to(self._design.accurate).view(len(coef), self.outputs, -1)

    def _laid_out(self, second: Tensor) -> Tensor:
        """A loss's second derivatives, as `(batch, outputs, couplings, rows)`."""
        return second.permute(0, 2, 3, 1) if self.loss.coupled else second.mT.unsqueeze(2)

    def _observed(self, coef: np.ndarray, columns: np.ndarray) -> Iterator[tuple[Block, Tensor]]:
        """Each span's block, and its rows' weights times their second derivatives."""
        self._use(columns)
        for span, chosen, weights, target in self._pieces:
            block, weights = chosen or self._design.block(span, columns), weights[: len(coef), :, None]
            if self._squares:
                yield block, weights
            elif self._fused:
                predictor = self._predictor(block, coef)
                cumulants.weigh(self.loss, predictor, self._curved, span.start - self._rows.start, second=True)
                yield block, predictor.unsqueeze(2)
            else:
                yield block, weights * self._laid_out(self.loss.curvature(self._predictor(block, coef).mT, target))

    def _expected(self, coef: np.ndarray, columns: np.ndarray, kind: str) -> Iterator[tuple[Block, Tensor]]:
        """The same for the derivatives' expectations, or if `"majorized"` for one bound on them all."""
        design, bound = self._design, None
        spans = design.spans(None, _TEMPORARIES * self.batch * self.outputs)

        def second(block: Block, span: slice) -> Tensor:
            own = self._laid_out(self.loss.expected_curvature(self._predictor(block, coef).mT, self._target[span]))
            return own if self._expected_weight is None else own * self._expected_weight[span].T.unsqueeze(1)

        if kind == "majorized":
            sizes = (second(design.block(span, columns), span).abs().sum(2).max() for span in spans)
            largest = self._sums.maximum(torch.stack([self._members.new_zeros(()), *sizes]).max())
            identity = np.eye(self.outputs) if self.loss.coupled else np.ones((self.outputs, 1))
            bound = self._tensor(identity[:, :, None] * largest, design.accurate)
        for span in spans:
            block = design.block(span, columns)
            yield (
                block,
                self._members[: len(coef), None, None, span] * (second(block, span) if bound is None else bound),
            )
