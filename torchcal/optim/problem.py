"""The interface between a solver and an objective. No array in this interface grows with the number of rows."""

from typing import NamedTuple, Protocol

import numpy as np
import torch

from torchcal.nn.losses import SmoothLoss
from torchcal.runtime.batching import Request, RowPass


class Evaluation(NamedTuple):
    """The loss and its gradient at some coefficients, for each problem in a batch.

    Attributes:
        value: The loss, without the term that does not depend on the coefficients, `(batch,)`.
        gradient: The gradient of the loss, `(batch, outputs, columns)`.
        held_out: The loss on the rows that the problem leaves out, `(batch,)`.
    """

    value: np.ndarray
    gradient: np.ndarray
    held_out: np.ndarray

    def without_folds(self) -> "Evaluation":
        """Return the evaluation of the first problem alone, which is the problem on all the rows."""
        return Evaluation(*(values[:1].copy() for values in self))


class Precision(NamedTuple):
    """The numerical precision of an objective's sums.

    Attributes:
        dtype: The dtype of products with the design.
        sum_dtype: The dtype of sums over rows.
        gradient_size: The size of the terms that cancel in a gradient. This size determines the smallest gradient that
            can be distinguished from zero.
    """

    dtype: torch.dtype
    sum_dtype: torch.dtype
    gradient_size: float


class EvaluationCost(NamedTuple):
    """The cost of evaluating an objective.

    The cost is equal on all ranks, so that they all make the same approximations.

    Attributes:
        rows: The number of rows that an evaluation reads, or 0 if the objective is evaluated from Gram matrices.
        entries: The number of entries of the design that a gradient on every column reads.
        overhead: The number of entries that take as long to read as it takes to start a pass over the rows.
    """

    rows: float
    entries: float
    overhead: float


class SmoothProblem(Protocol):
    """A batch of smooth convex functions of coefficients `(batch, outputs, width)`. Column 0 is the intercept.

    Attributes:
        constant: The term of each problem's loss that `Evaluation.value` leaves out, `(batch,)`.
        floor: A lower bound that each problem's objective falls below only if it has no minimum, `(batch,)`.
    """

    loss: SmoothLoss
    batch: int
    outputs: int
    width: int
    constant: np.ndarray
    floor: np.ndarray
    precision: Precision
    cost: EvaluationCost

    async def _evaluate_null(self) -> Evaluation:
        """Return the evaluation of the intercept-only model, with the gradient on every column."""

    def intercepts(self) -> np.ndarray:
        """Return the starting intercepts `(batch, outputs)`."""

    def evaluate(self, coef: np.ndarray, columns: np.ndarray, *, everywhere: bool) -> Evaluation:
        """Evaluate `coef`, the coefficients of `columns`. With `everywhere`, the gradient covers all the columns."""

    def curvature(
        self, coef: np.ndarray, columns: np.ndarray, slots: np.ndarray | None, kind: str, *, shared: bool, rough: bool
    ) -> np.ndarray:
        """Return the second derivatives on `columns`, or on each problem's `slots` (positions in `columns`).

        The result has the layout that the module `kernels` describes.
        """

    def _plan_evaluation(self, coef: np.ndarray, columns: np.ndarray, *, everywhere: bool) -> RowPass[Evaluation]:
        """Return the work of `evaluate` as a pass over the rows, which can share transfers with other models."""

    def _plan_curvature(
        self, coef: np.ndarray, columns: np.ndarray, slots: np.ndarray | None, kind: str, *, shared: bool, rough: bool
    ) -> RowPass[np.ndarray]:
        """Return the work of `curvature` as a pass over the rows, which can share transfers with other models."""


async def request_evaluation(
    problem: SmoothProblem, coef: np.ndarray, columns: np.ndarray, *, everywhere: bool
) -> Evaluation:
    """Call `problem.evaluate`, together with any other models that are being solved, if the call reads the rows."""
    if not problem.cost.rows:
        return problem.evaluate(coef, columns, everywhere=everywhere)
    return await Request(problem.evaluate, problem._plan_evaluation, coef, columns, everywhere=everywhere)
