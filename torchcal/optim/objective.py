"""A loss evaluated on data. This module does all the work of a solve that grows with the number of rows."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design, sum_grams
from torchcal.design.blocks import Block, large_zeros, row_blocks
from torchcal.design.dense import DenseBlock, dense_block
from torchcal.design.wrapping import as_design
from torchcal.errors import DataError
from torchcal.nn.losses import GaussianLoss, SmoothLoss, as_columns, target_problem
from torchcal.optim import cumulants
from torchcal.optim.block_cache import BlockCache, Span
from torchcal.optim.gram import GramMatrices
from torchcal.optim.problem import Evaluation, EvaluationCost, Precision, request_evaluation
from torchcal.optim.row_ranges import RowRanges
from torchcal.runtime.batching import RowPass, run
from torchcal.runtime.compiling import worth_compiling
from torchcal.runtime.precision import in_full_precision
from torchcal.runtime.reductions import row_totals
from torchcal.runtime.sums import RowSums

T = TypeVar("T")

# Implementation detail: blocks have few enough rows that this many elementwise temporaries fit in the memory of one
# block of a design.
_TEMPORARIES_PER_BLOCK = 16
# Implementation detail: on a CPU, starting a pass over the rows takes about as long as reading this many entries.
_CPU_PASS_OVERHEAD = 150_000
# Implementation detail: on a GPU, a pass's upload, kernel launches and download take about as long as reading this many
# entries. The figure is an estimate, for a tenth of a millisecond at two terabytes a second.
_DEVICE_PASS_OVERHEAD = 25_000_000


def _repeat_for_outputs(matrices: np.ndarray, outputs: int) -> np.ndarray:
    """Return matrices `(batch, outputs, ...)`, repeating the matrix if all the outputs share one."""
    return matrices if matrices.shape[1] == outputs else matrices.repeat(outputs, axis=1)


def _upper_triangle(matrices: Tensor) -> Tensor:
    """Return the entries on and above the diagonal of `matrices` `(batch, m, m, rows)`, row by row."""
    return torch.cat([matrices[:, row, row:] for row in range(matrices.shape[1])], dim=1)


class Objective:
    """The weighted mean of a loss over the rows, as a function of a linear model's coefficients.

    The objective is `Σ_i s_i Σ_m weight_im loss(η_im, target_i) / Σ_i s_i`, for rows i, outputs m, linear predictors η
    and sample weights s. With `folds`, it is a batch of such problems on one copy of the design. The first problem uses
    all the rows, and each later problem leaves out the rows of one fold.

    The loss has the form `a Ψ(η) − b η`. The second term is summed once, when the objective is built. The first is
    summed at each step, over the range of rows in which `a` is not zero. Sorting the rows by arm therefore makes
    calibration, and the regression of one arm, cheaper.

    Solvers use an objective only through the protocol `torchcal.optim.problem.SmoothProblem`.

    Args:
        loss: The loss of each row.
        x: The regressors `(n, p)`, dense or sparse, without a constant. The regressors are used as they are, so scale
            them first.
        target: The arms or the outcomes, `(n,)` or `(n, outputs)`.
        weight: Weights `(n,)` or `(n, outputs)`, which are not rescaled.
        sample_weight: The sample weights s `(n,)`, whose overall scale has no effect.
        folds: Each row's fold, numbered from 0, `(n,)`.
        expected_weight: The expectation of `weight` under the model, for the curvatures `"expected"` and `"majorized"`.
            For the weights `R_t π_k / π_t` it is `π_k` (Xu and Tan 2022, Algorithm 2).
        process_group: A `torch.distributed` group whose processes each hold some of the rows.

    Raises:
        DataError: If `loss` is not a `SmoothLoss`, `x` is not a finite float32 or float64 matrix, the arguments differ
            in their number of rows, a target or weight is not finite, a weight is negative, or `folds` does not hold
            integers from 0.
    """

    @in_full_precision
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
        self.loss = loss
        self._design = as_design(x)
        self._sums = RowSums(process_group)
        design = self._design
        dtype = self._design.sum_dtype
        row_arguments = {"target": target, "weight": weight, "sample_weight": sample_weight, "folds": folds}
        for name, values in row_arguments.items():
            if values is not None and len(values) != design.n_rows:
                raise DataError(
                    f"{name} has {len(values)} rows and the regressors {design.n_rows}. The numbers must match."
                )
        self._target = as_columns(target.detach())
        self._weight = None if weight is None else as_columns(weight.detach()).to(dtype)
        if getattr(loss, "max_weight", None) is not None:
            raise DataError("The exact solvers need a loss without max_weight. A penalty keeps their weights in check.")
        if not isinstance(x, Design):  # A design comes with rows that have already been validated.
            problems = self._sums.gather(
                target_problem(loss, self._target, sample_weight if weight is None else weight)
            )
            if any(problems):
                raise DataError(max(problems))
        self._expected_weight = (
            self._weight if expected_weight is None else as_columns(expected_weight.detach()).to(dtype)
        )

        cumulant_weight, linear_weight, constant = self._row_terms()
        self._sample_weight = (
            cumulant_weight.new_ones(len(cumulant_weight))
            if sample_weight is None
            else sample_weight.detach().to(dtype, copy=True)
        )
        row_ranges = RowRanges.from_weights(cumulant_weight, linear_weight, self._sample_weight, folds, self._sums)
        self._folds = None if folds is None else folds.to(dtype)
        self.batch = 1 + row_ranges.n_folds
        self.outputs = linear_weight.shape[1]
        self.width = design.width
        self._rows = row_ranges.cumulant_rows
        self._sum_fixed_terms(cumulant_weight, linear_weight, constant, row_ranges)
        entries = self._n_cumulant_rows * float(
            self._sums.maximum(torch.from_numpy(np.array(float(design.entries_per_row()))))
        )
        self._cumulant_weights = (
            self._problem_shares(self._rows)[:, None] * cumulant_weight[self._rows].T
        ).contiguous()
        self._uses_compiled_cumulant = cumulants.has_compiled_cumulant(loss) and worth_compiling(
            design.device, design.n_rows * design.entries_per_row()
        )
        self._blocks = self._new_block_cache()
        self._grams = None
        self._null: Evaluation | None = None
        self._is_least_squares = type(loss) is GaussianLoss
        shape = self.batch, self.outputs, self.width
        if self._is_least_squares and folds is not None and GramMatrices.are_worthwhile(*shape, entries):
            distinct_grams = GramMatrices.from_design(
                design, self._rows, self._cumulant_weights[0], folds, self._training_share, self._sums
            )
            self._grams = GramMatrices(_repeat_for_outputs(distinct_grams.matrices, self.outputs))
        overhead = _CPU_PASS_OVERHEAD if design.device.type == "cpu" else _DEVICE_PASS_OVERHEAD
        reads_rows = self._grams is None
        self.cost = EvaluationCost(self._n_cumulant_rows if reads_rows else 0, entries if reads_rows else 0, overhead)

    def _row_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return each row's `a`, `b` and constant term, multiplied by the row's `weight`."""
        cumulant_weight, linear_weight = self.loss.split(self._target, self._design.sum_dtype)
        zero = torch.zeros_like(linear_weight)
        constant = self.loss.terms(zero, self._target) - cumulant_weight * self.loss.cumulant(zero, self._target)[0]
        if self._weight is None:
            return cumulant_weight, linear_weight, constant
        return cumulant_weight * self._weight, linear_weight * self._weight, constant * self._weight

    def _problem_weights(self, rows: slice) -> Tensor:
        """Return each problem's sample weights `(batch, rows)`, which are zero in the fold that it holds out."""
        if self._folds is None:
            return self._sample_weight[None, rows]
        held_out_fold = torch.arange(-1, self.batch - 1, dtype=self._folds.dtype, device=self._folds.device)
        # A comparison in place keeps the float dtype, which on a CPU is several times faster than making booleans.
        return (self._folds[rows] - held_out_fold.unsqueeze(1)).ne_(0).mul_(self._sample_weight[rows])

    def _problem_shares(self, rows: slice) -> Tensor:
        """Return `_problem_weights`, scaled so that each problem's weights sum to 1 over all the rows."""
        return self._problem_weights(rows) / self._weight_totals

    def _linear_sums(self, design: Design, linear_weight: Tensor, rows: slice) -> Tensor:
        """Return each problem's sums of `b` times the columns over a range of rows, `(batch · outputs, width)`."""
        moments = linear_weight.new_zeros(self.batch * self.outputs, self.width)
        for span in design.block_row_ranges(rows, len(moments)):
            moments += design.moments(
                (self._problem_weights(span)[:, None] * linear_weight[span].T).flatten(0, 1), span
            )
        return moments

    def _sum_fixed_terms(
        self, cumulant_weight: Tensor, linear_weight: Tensor, constant: Tensor, row_ranges: RowRanges
    ) -> None:
        """Sum the terms that do not depend on the coefficients."""
        design = self._design
        moments = self._linear_sums(design, linear_weight, row_ranges.linear_rows)
        row_terms = [cumulant_weight.T, row_totals(constant)[None], row_totals(linear_weight.abs())[None]]
        by_row = torch.cat([torch.ones_like(constant[:, :1].T), *row_terms])
        term_sums = by_row.new_zeros(self.batch, len(by_row))
        for span in row_blocks(slice(0, design.n_rows), _TEMPORARIES_PER_BLOCK * self.batch, design.device):
            term_sums += DenseBlock(by_row[:, span]).moments(self._problem_weights(span))
        self._weight_totals = self._sums.all_reduce(term_sums[:, :1])
        counts = torch.stack([row_totals(cumulant_weight).count_nonzero(), cumulant_weight.lt(0).count_nonzero()])
        moments_total, sums, (self._n_cumulant_rows, n_negative) = self._sums.totals(moments, term_sums, counts)
        weight_totals, sums = sums[:, 0], sums[:, 1:]
        if n_negative or not (np.isfinite(moments_total).all() and np.isfinite(sums).all() and weight_totals.all()):
            raise DataError("Targets and weights must be finite and weights not negative. Drop or correct those rows.")
        self._training_share = weight_totals / weight_totals[0]
        self._held_out_share = np.where(self._training_share < 1, 1 - self._training_share, np.nan)
        self._linear_coefficients = moments_total.reshape(self.batch, self.outputs, -1) / weight_totals[:, None, None]
        sums = sums / weight_totals[:, None]
        self._cumulant_weight_sums = sums[:, :-2]
        self.constant = sums[:, -2]
        min_weight = min(row_ranges.min_weight / weight_totals[0], 1.0)
        self.floor = self.loss.floor(torch.from_numpy(self._linear_coefficients[:, :, 0].copy()), min_weight).numpy()
        gradient_size = float(sums[0, -1]) + (
            0.0 if math.isinf(self.loss.reach) else float(self._cumulant_weight_sums[0].sum())
        )
        self.precision = Precision(design.dtype, design.sum_dtype, gradient_size)

    def without_folds(self) -> "Objective":
        """Return the objective on all the rows, without the problems of the folds.

        Returns:
            An objective whose batch holds only the first problem. The new objective shares its data with this
            objective.
        """
        first = copy.copy(self)
        first._null = self._null and self._null.without_folds()
        first._folds = None
        first._weight_totals = self._weight_totals[:1]
        first._cumulant_weights = self._cumulant_weights[:1]
        first._linear_coefficients = self._linear_coefficients[:1]
        first._cumulant_weight_sums = self._cumulant_weight_sums[:1]
        first.constant = self.constant[:1]
        first.floor = self.floor[:1]
        first._training_share = self._training_share[:1]
        first._held_out_share = self._held_out_share[:1]
        first.batch = 1
        first._blocks = first._new_block_cache()
        first._grams = None if self._grams is None else GramMatrices(self._grams.matrices[:1])
        return first

    def fewest_rows(self) -> float:
        """Count the rows that have weight in the first problem, for the output that has the fewest.

        Returns:
            The number of rows in which `a` times the weights is nonzero, over all processes.
        """
        return float(self._sums.total(self._cumulant_weights[0].ne(0).sum(1)).min())

    def largest_predictor(self, coef: np.ndarray) -> float:
        """Find the largest absolute value of a linear predictor in any row.

        Args:
            coef: The coefficients `(outputs, 1 + p)`, with the intercepts first.

        Returns:
            The maximum over all rows, outputs and processes.
        """
        magnitudes = self._design.predict(coef).abs().flatten()
        return float(self._sums.maximum(torch.cat([magnitudes, magnitudes.new_zeros(1)]).max()))

    def _row_pass(
        self, coef: np.ndarray, sum_rows: Callable[[Tensor], Sequence[Tensor]], finish: Callable[..., T]
    ) -> RowPass[T]:
        """Return a pass whose `sum_rows` gets `coef` `(batch, outputs, any)` as slopes `(batch · outputs, any)`."""
        slopes = torch.from_numpy(coef.reshape(-1, coef.shape[2])).to(self._design.dtype)
        return RowPass(slopes, self._design.device, self._sums, sum_rows, finish)

    def intercepts(self) -> np.ndarray:
        """Compute starting intercepts, which for the usual losses are optimal when all the slopes are zero.

        Returns:
            The intercepts `(batch, outputs)`.
        """
        return self.loss.link(
            torch.from_numpy(self._linear_coefficients[:, :, 0] / self._cumulant_weight_sums.clip(min=1e-300))
        ).numpy()

    @property
    @in_full_precision
    def null(self) -> Evaluation:
        """The result of `evaluate` for the model with only the `intercepts`, with the gradient on every column."""
        return self._null or run(self._evaluate_null())

    async def _evaluate_null(self) -> Evaluation:
        """Return `null`, which is computed only once."""
        if self._null is None:
            coef = np.ascontiguousarray(self.intercepts()[:, :, None])
            self._null = await request_evaluation(self, coef, np.zeros(1, dtype=np.int64), everywhere=True)
        return self._null

    def _new_block_cache(self) -> BlockCache:
        """Return an empty cache, whose spans of rows leave room for the temporaries of a pass."""
        temporaries = 1 if self._uses_compiled_cumulant else _TEMPORARIES_PER_BLOCK
        return BlockCache(self._design, self._rows, temporaries * self.batch * self.outputs)

    def evaluate(self, coef: np.ndarray, columns: np.ndarray, *, everywhere: bool) -> Evaluation:
        """Evaluate the loss and its gradient for every problem in the batch.

        Args:
            coef: The coefficients of `columns`, `(batch, outputs, len(columns))`. All other coefficients are zero.
            columns: Ascending column numbers, where column 0 is the intercept.
            everywhere: Whether to compute the gradient on every column, rather than only on `columns`.

        Returns:
            A named tuple of three arrays. `value` `(batch,)` is the loss without its constant term. `gradient` has
            shape `(batch, outputs, 1 + p)` with `everywhere`, and otherwise the shape of `coef`. `held_out` `(batch,)`
            is the loss on each problem's held-out rows, which is NaN for the first problem.
        """
        if self._grams is None:
            return self._plan_evaluation(coef, columns, everywhere=everywhere).run()
        training_sum, full_sample_sum, gradient = self._grams.cumulant_sums(coef, columns)
        return self._finish_evaluation(
            coef, columns, training_sum, full_sample_sum, gradient if everywhere else gradient.take(columns, axis=2)
        )

    def _plan_evaluation(self, coef: np.ndarray, columns: np.ndarray, *, everywhere: bool) -> RowPass[Evaluation]:
        """Return the work of `evaluate` as a pass over the rows."""
        self._blocks.select(columns)
        block_coef = coef
        if not self._blocks.has_active_blocks:
            block_coef = np.zeros((self.batch, self.outputs, self.width))
            block_coef[:, :, columns] = coef

        def sum_rows(slopes: Tensor) -> Sequence[Tensor]:
            training_sum, full_sample_sum, gradient = self._sum_rows(slopes, everywhere=everywhere)
            if not everywhere and not self._blocks.has_active_blocks:  # Every process must send sums of the same shape.
                gradient = gradient.index_select(1, self._design.device_index(columns))
            return training_sum, full_sample_sum, gradient.view(self.batch, self.outputs, -1)

        return self._row_pass(block_coef, sum_rows, partial(self._finish_evaluation, coef, columns))

    def _finish_evaluation(
        self,
        coef: np.ndarray,
        columns: np.ndarray,
        training_sum: np.ndarray,
        full_sample_sum: np.ndarray,
        gradient: np.ndarray,
    ) -> Evaluation:
        """Subtract the linear terms from the results of `_sum_rows`. `gradient` is on `columns` or on every column."""
        linear = self._linear_coefficients.take(columns, axis=2)
        gradient = gradient - (self._linear_coefficients if gradient.shape[2] > len(columns) else linear)
        flat_coef, flat_linear = coef.reshape(self.batch, -1), linear.reshape(self.batch, -1)
        training_loss = training_sum - np.einsum("bj,bj->b", flat_coef, flat_linear)
        full_sample_loss = full_sample_sum - np.einsum("bj,j->b", flat_coef, flat_linear[0]) + self.constant[0]
        held_out = (full_sample_loss - self._training_share * (training_loss + self.constant)) / self._held_out_share
        return Evaluation(training_loss, gradient, held_out)

    def _sum_rows(self, slopes: Tensor, *, everywhere: bool) -> Sequence[Tensor]:
        """Return each problem's `Σ a Ψ` under its own row weights and under the full sample's, and its gradient."""
        dtype = self._design.sum_dtype
        totals: list[Tensor] | None = None
        for span, predicting_block, gradient_block in self._blocks.block_pairs(everywhere=everywhere):
            training_sum, full_sample_sum, derivatives = self._cumulant_terms(span, predicting_block.predict(slopes))
            terms = [training_sum, full_sample_sum, gradient_block.moments(derivatives)]
            if totals is not None:
                terms = [total.to(dtype) + term for total, term in zip(totals, terms, strict=True)]
            totals = terms
        if totals is None:  # This process has none of the rows.
            shapes = self.batch, self.batch, (len(slopes), self.width if everywhere else slopes.shape[1])
            return [slopes.new_zeros(shape, dtype=dtype) for shape in shapes]
        return totals

    def _cumulant_terms(self, span: Span, predictor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the two sums of `a Ψ` over one range of rows, and each row's `a Ψ'`.

        `predictor` may be overwritten.
        """
        shape = (self.batch, self.outputs, -1)
        weights = self._cumulant_weights[:, :, span.local_rows]
        if self._uses_compiled_cumulant:
            start = span.local_rows.start
            sums = cumulants.weighted_derivatives(self.loss, predictor.view(shape), self._cumulant_weights, start)
            return sums[0], sums[1], predictor
        value, mean = self.loss.cumulant(predictor.to(weights.dtype).view(shape).mT, self._target[span.rows])
        value = value.mT if value.shape[-1] == weights.shape[1] else value.sum(2)
        values = dense_block(weights.flatten(1)).moments(value.flatten(1))
        return values.diagonal(), values[:, 0], (mean.mT * weights).flatten(0, 1).to(predictor.dtype)

    def curvature(
        self, coef: np.ndarray, columns: np.ndarray, slots: np.ndarray | None, kind: str, *, shared: bool, rough: bool
    ) -> np.ndarray:
        """Compute the second derivatives of the loss in some of the coefficients, as weighted Gram matrices.

        Args:
            coef: The coefficients of `columns`, `(batch, outputs, len(columns))`. All other coefficients are zero.
            columns: Ascending column numbers, where column 0 is the intercept.
            slots: Each problem's own columns, as positions in `columns`, `(batch, size)`. With None, every problem uses
                all of `columns`.
            kind: `"observed"` for the second derivatives, `"expected"` for their expectation under the model, or
                `"majorized"` for one upper bound on that expectation in every row.
            shared: Whether to compute only the first problem's matrices, and use them for all the problems.
            rough: Whether to compute the sums in float32.

        Returns:
            An array `(batch, outputs, size, c, size)`, where c is the number of outputs if the loss couples them, and
            otherwise 1.
        """
        if self._grams is not None and kind == "observed":
            return self._grams.curvature(columns, slots)
        return self._plan_curvature(coef, columns, slots, kind, shared=shared, rough=rough).run()

    def _plan_curvature(
        self, coef: np.ndarray, columns: np.ndarray, slots: np.ndarray | None, kind: str, *, shared: bool, rough: bool
    ) -> RowPass[np.ndarray]:
        """Return the work of `curvature` as a pass over the rows."""
        coef = coef[:1] if shared else coef
        outputs, coupled = self.outputs, self.loss.coupled
        size = len(columns) if slots is None else slots.shape[1]
        dtype = torch.float32 if rough else self._design.sum_dtype
        pairs = np.triu_indices(outputs) if coupled else (np.arange(outputs), np.zeros(outputs, dtype=int))
        # In least squares, outputs that have the same weights also have the same Gram matrix.
        n_distinct = self._cumulant_weights.shape[1] if self._is_least_squares and kind == "observed" else len(pairs[0])

        def sum_rows(slopes: Tensor) -> list[Tensor]:
            blocks = (
                self._observed_curvature_weights(slopes, columns)
                if kind == "observed"
                else self._expected_curvature_weights(slopes, columns, kind)
            )
            if coupled:
                blocks = ((block, _upper_triangle(weights)) for block, weights in blocks)
            weighted_blocks = (
                (block, weights.reshape(len(coef), n_distinct, -1).to(dtype)) for block, weights in blocks
            )
            total = large_zeros((len(coef), n_distinct, size, size), self._design.sum_dtype, self._design.device)
            sum_grams(total, weighted_blocks, None if slots is None else self._design.device_index(slots))
            return [total]

        def finish(distinct_grams: np.ndarray) -> np.ndarray:
            grams = _repeat_for_outputs(distinct_grams, len(pairs[0]))
            if not shared and not coupled:
                return grams[:, :, :, None]
            curvature = np.empty((self.batch, outputs, size, outputs if coupled else 1, size))
            for q, (m, c) in enumerate(zip(*pairs, strict=True)):
                curvature[:, m, :, c] = grams[:, q]
                if coupled:
                    curvature[:, c, :, m] = grams[:, q]
            return curvature

        return self._row_pass(coef, sum_rows, finish)

    def _predictor(self, block: Block, slopes: Tensor) -> Tensor:
        """Return the linear predictors of a block's rows, `(batch, outputs, rows)`."""
        return block.predict(slopes).to(self._design.sum_dtype).view(len(slopes) // self.outputs, self.outputs, -1)

    def _to_curvature_layout(self, second_derivatives: Tensor) -> Tensor:
        """Rearrange a loss's second derivatives to the shape `(batch, outputs, couplings, rows)`."""
        return second_derivatives.permute(0, 2, 3, 1) if self.loss.coupled else second_derivatives.mT.unsqueeze(2)

    def _observed_curvature_weights(self, slopes: Tensor, columns: np.ndarray) -> Iterator[tuple[Block, Tensor]]:
        """Yield the block of each range of rows, and the rows' weights times their second derivatives."""
        self._blocks.select(columns)
        for span, block in self._blocks.blocks_in_use():
            weights = self._cumulant_weights[: len(slopes) // self.outputs, :, None, span.local_rows]
            if self._is_least_squares:
                yield block, weights
            elif self._uses_compiled_cumulant:
                predictor = self._predictor(block, slopes)
                cumulants.weighted_derivatives(
                    self.loss, predictor, self._cumulant_weights, span.local_rows.start, second_derivative=True
                )
                yield block, predictor.unsqueeze(2)
            else:
                second_derivatives = self.loss.curvature(self._predictor(block, slopes).mT, self._target[span.rows])
                yield block, weights * self._to_curvature_layout(second_derivatives)

    def _expected_curvature_weights(
        self, slopes: Tensor, columns: np.ndarray, kind: str
    ) -> Iterator[tuple[Block, Tensor]]:
        """Yield the block of each range of rows, and the rows' weights times their expected second derivatives.

        If `kind` is `"majorized"`, one upper bound replaces the expected second derivatives of all the rows.
        """
        design = self._design
        bound = None
        spans = design.block_row_ranges(None, _TEMPORARIES_PER_BLOCK * self.batch * self.outputs)

        def second_derivatives(block: Block, span: slice) -> Tensor:
            expected = self._to_curvature_layout(
                self.loss.expected_curvature(self._predictor(block, slopes).mT, self._target[span])
            )
            return expected if self._expected_weight is None else expected * self._expected_weight[span].T.unsqueeze(1)

        if kind == "majorized":
            span_maxima = (second_derivatives(design.block(span, columns), span).abs().sum(2).max() for span in spans)
            largest = self._sums.maximum(torch.stack([self._sample_weight.new_zeros(()), *span_maxima]).max())
            identity = np.eye(self.outputs) if self.loss.coupled else np.ones((self.outputs, 1))
            bound = torch.from_numpy(identity[:, :, None] * largest).to(self._sample_weight)
        for span in spans:
            block = design.block(span, columns)
            yield (
                block,
                self._problem_shares(span)[: len(slopes) // self.outputs, None, None]
                * (second_derivatives(block, span) if bound is None else bound),
            )
