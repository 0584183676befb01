"""What a solver may ask of an objective. Nothing that passes through here grows with the number of rows."""

from typing import NamedTuple, Protocol

import numpy as np
import torch

from torchcal.nn.losses import SmoothLoss


class Evaluation(NamedTuple):
    """For each problem: the loss, less its constant; its gradient; and its loss on the rows held out."""

    value: np.ndarray
    gradient: np.ndarray
    held_out: np.ndarray


class Precision(NamedTuple):
    """How finely an objective's sums can be trusted.

    Attributes:
        dtype: That of the products with the design.
        accurate: That of the sums over rows.
        gradient_size: The size of the terms that cancel in a gradient, which sets how small a gradient can be told
            from zero.
    """

    dtype: torch.dtype
    accurate: torch.dtype
    gradient_size: float


class Cost(NamedTuple):
    """What an objective's answers cost. It is the same on every rank, so all take the same shortcuts.

    Attributes:
        rows: The rows that an evaluation reads. It is 0 if the answers come from Gram matrices.
        entries: The entries of the design that a gradient on every column reads.
    """

    rows: float
    entries: float


class SmoothProblem(Protocol):
    """A batch of smooth convex functions of coefficients `(batch, outputs, width)`. Column 0 is the intercept.

    Attributes:
        constant: What each problem's loss has beyond `Evaluation.value`, `(batch,)`.
        floor: A value that each problem goes below only if it has no minimum, `(batch,)`.
    """

    loss: SmoothLoss
    batch: int
    outputs: int
    width: int
    constant: np.ndarray
    floor: np.ndarray
    precision: Precision
    cost: Cost

    @property
    def null(self) -> Evaluation:
        """The evaluation of the `intercepts` alone, with the gradient everywhere."""

    def intercepts(self) -> np.ndarray:
        """Starting intercepts `(batch, outputs)`."""

    def evaluate(self, coef: np.ndarray, columns: np.ndarray, *, everywhere: bool) -> Evaluation:
        """Evaluate `coef`, the coefficients of `columns`, with the gradient on those columns or `everywhere`."""

    def curvature(
        self, coef: np.ndarray, columns: np.ndarray, slots: np.ndarray | None, kind: str, *, shared: bool, rough: bool
    ) -> np.ndarray:
        """Second derivatives on `columns`, or on each problem's `slots` among them, laid out for `kernels`."""
