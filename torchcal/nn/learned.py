"""Feature maps that the fit functions train."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.nn.calling import module_output
from torchcal.nn.copies import copy_module, is_frozen

_MOST_COMPONENTS = 48


class _Gates(torch.nn.Module):
    def __init__(self, inputs: int, dtype: torch.dtype | None) -> None:
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(inputs, dtype=dtype))

    def forward(self, x: Tensor) -> Tensor:
        return x * self.weight


class MLP(torch.nn.Sequential):
    """The default map for tabular covariates: a gate on each input, and then fully connected layers with SiLU.

    Weight decay on both a gate and the weights behind it acts as a group Lasso, which shuts out idle inputs.
    """

    def __init__(self, inputs: int, hidden: Sequence[int] = (64, 32), *, dtype: torch.dtype | None = None) -> None:
        layers: list[torch.nn.Module] = [_Gates(inputs, dtype)]
        for before, after in zip([inputs, *hidden], hidden, strict=False):
            layers += [torch.nn.Linear(before, after, dtype=dtype), torch.nn.SiLU()]
        super().__init__(*layers)


@dataclass(frozen=True, eq=False)
class Learned:
    """Marks a feature map to be trained with cross-fitting. The module itself stays as it was.

    For each fold, copies of the module get a linear head and are trained on the other folds: one copy to predict the
    arm, and one for each regression. Their predictions, and the principal components of their features, then join
    the covariates as the regressors of that fold's own calibrated models.

    Attributes:
        module: The map, from inputs `(n, ...)` to features `(n, width)`. By default an `MLP`.
        backbone: Any map that `features=` takes. It is frozen and applied once, and the module gets its output.
        folds: The number of folds.
        epochs: The most passes over the training rows.
        patience: Stop after this many checks, a few dozen steps apart, without a better loss on the validation rows:
            by default 3 for an `MLP`, and otherwise 12, since deeper networks start on a plateau.
        batch_size: The most rows in a minibatch: by default 512 for an `MLP`, and otherwise 64.
        lr: AdamW's learning rate: by default 0.03 for an `MLP`, and otherwise 0.01.
        weight_decay: AdamW's weight decay: by default 0.01, and for an `MLP` 0.5, or less in a large sample.
    """

    module: torch.nn.Module | None = None
    _: KW_ONLY
    backbone: Callable[..., Any] | None = None
    folds: int = 5
    epochs: int = 200
    patience: int | None = None
    batch_size: int | None = None
    lr: float | None = None
    weight_decay: float | None = None

    def __post_init__(self) -> None:
        if self.module is not None and not isinstance(self.module, torch.nn.Module):
            hint = " A function can't be trained: pass it as backbone=." * callable(self.module)
            raise DataError(f"Learned takes a torch.nn.Module, not {type(self.module).__name__}.{hint}")
        if self.backbone is not None and (not callable(self.backbone) or isinstance(self.backbone, type)):
            raise DataError("Learned's backbone must be an instance of torch.nn.Module, or a function.")
        for name, least in (("folds", 2), ("epochs", 1), ("patience", 1), ("batch_size", 2)):
            value = getattr(self, name)
            if (value is not None or name in ("folds", "epochs")) and (
                not isinstance(value, Integral) or value < least
            ):
                raise DataError(f"Learned has {name}={value!r}. Give an integer, {least} or more.")
        if not ((self.lr is None or self.lr > 0) and (self.weight_decay or 0) >= 0):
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
    """A copy of a map with a linear head. It returns the head's predictions and the map's features.

    Attributes:
        axes: The features' leading principal axes on the training rows, `(width, components)`.
    """

    axes: Tensor

    def __init__(self, body: torch.nn.Module, width: int, outputs: int) -> None:
        super().__init__()
        self.body = copy_module(body, is_frozen)
        # Its first weights would depend on torch's default dtype.
        self.head = torch.nn.Linear(width, outputs, dtype=torch.float32)
        self.register_buffer("axes", torch.zeros(width, min(width, _MOST_COMPONENTS)))

    @torch.no_grad()
    def find_axes(self, batches: Iterable[Any]) -> None:
        """Set `axes`. Those along which the features vary by no more than rounding error are zero."""
        features = torch.cat([self(block)[1].cpu() for block in batches]).double()
        variances, axes = torch.linalg.eigh(torch.atleast_2d(features.T.cov()))
        kept = variances > 1e-10 * features.square().mean(0).sum()
        self.axes.copy_((axes * kept).flip(1)[:, : self.axes.shape[1]])

    def forward(self, x: Any) -> tuple[Tensor, Tensor]:
        features = module_output(self.body, x).to(self.head.weight.dtype)
        return self.head(features), features
