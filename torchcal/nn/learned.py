"""Feature maps that the fit functions train."""

import copy
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral

import torch
from torch import Tensor

from torchcal.errors import DataError


class MLP(torch.nn.Sequential):
    """The default map for tabular covariates: fully connected layers with SiLU, whose smoothness lowers the bias."""

    def __init__(self, inputs: int, hidden: Sequence[int] = (64, 32)) -> None:
        layers: list[torch.nn.Module] = []
        for before, after in zip([inputs, *hidden], hidden, strict=False):
            layers += [torch.nn.Linear(before, after), torch.nn.SiLU()]
        super().__init__(*layers)


@dataclass(frozen=True, eq=False)
class Learned:
    """Marks a feature map to be trained with cross-fitting. The module itself stays as it was.

    For each fold, copies of the module get a linear head and are trained on the other folds: one copy to predict the
    arm, and one for each regression. Their predictions and outputs then join the covariates as the regressors of that
    fold's own calibrated models.

    Attributes:
        module: The map, from inputs `(n, ...)` to features `(n, width)`. By default an `MLP`.
        folds: The number of folds.
        epochs: The most passes over the training rows.
        patience: Stop after this many checks without a better loss on the validation rows.
        batch_size: The rows in a minibatch.
        lr: AdamW's learning rate.
        weight_decay: AdamW's weight decay.
    """

    module: torch.nn.Module | None = None
    _: KW_ONLY
    folds: int = 5
    epochs: int = 200
    patience: int = 5
    batch_size: int = 256
    lr: float = 0.01
    weight_decay: float = 0.1

    def __post_init__(self) -> None:
        if self.module is not None and not isinstance(self.module, torch.nn.Module):
            raise DataError(f"Learned takes a torch.nn.Module, not {type(self.module).__name__}.")
        for name, least in (("folds", 2), ("epochs", 1), ("patience", 1), ("batch_size", 2)):
            if not isinstance(getattr(self, name), Integral) or getattr(self, name) < least:
                raise DataError(f"Learned has {name}={getattr(self, name)!r}. Give an integer, {least} or more.")
        if not (self.lr > 0 and self.weight_decay >= 0):
            raise DataError("Learned needs a positive lr, and a weight_decay of 0 or more.")


class Standardize(torch.nn.Module):
    """Centres and scales a matrix's columns in their own precision, before a network rounds them."""

    center: Tensor
    scale: Tensor

    def __init__(self, center: Tensor, scale: Tensor) -> None:
        super().__init__()
        self.register_buffer("center", center)
        self.register_buffer("scale", scale)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.center) / self.scale


class Predictor(torch.nn.Module):
    """A copy of a map with a linear head. It returns the head's predictions and the map's features."""

    def __init__(self, body: torch.nn.Module, width: int, outputs: int) -> None:
        super().__init__()
        self.body = copy.deepcopy(body)
        self.head = torch.nn.Linear(width, outputs)

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        features = self.body(x).reshape(len(x), -1).to(self.head.weight.dtype)
        return self.head(features), features
