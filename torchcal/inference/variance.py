"""The adjusted variance: residuals as if each row were left out, at the weight that the row really gets."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.design.base import Design
from torchcal.design.blocks import Block
from torchcal.inference.cluster_series import cluster_series
from torchcal.inference.regression import WeightedFit

# Above this leverage a row's own residual says next to nothing, so the typical residual stands in for it.
_HIGHEST_LEVERAGE = 0.9


class Adjustment(NamedTuple):
    """Each row's effective weight in the estimate (u in `HatMatrix`), and its leave-one-out residual."""

    weight: Tensor
    residual: Tensor

    @property
    def correction(self) -> Tensor:
        """The weight times the residual, which replaces the weighted residual in the adjusted variance."""
        return self.weight * self.residual


def _group_ridge(fit: WeightedFit, curvature: np.ndarray, n: float) -> np.ndarray:
    """What a group Lasso across the arms adds to one arm's H.

    A selected group moves freely along its own direction only. Across it, the penalty has curvature `λ / ‖coef‖`, so
    an arm with a small share of a group spends much less than a degree of freedom on it.
    """
    assert fit.model.loadings is not None
    support = fit.model.support
    coef = fit.model.coef[:, support]
    norms = np.linalg.norm(coef, axis=0).clip(min=1e-150)
    share, bend = (coef[fit.output] / norms) ** 2, n * fit.model.penalty * np.r_[0, fit.model.loadings][support] / norms
    return np.asarray(curvature * bend * (1 - share) / (curvature + bend * share).clip(min=1e-300))


class HatMatrix:
    """How a regression's predictions depend on its responses. Matrices `(rows, outputs)` cover the regression's rows.

    The estimate is `Σ mass m(at) + direct (y − m)`, where the regression m was fitted with `weight`. With A the
    regressors that it selected, c its variance function and `H = Σ weight c A A'`, a row has

        leverage     h = weight c A' H⁻¹ A
        real weight  u = direct + weight A' H⁻¹ Σ (mass c(at) A(at) − direct c A)

    and its residual becomes `residual / (1 − h)`. A linear model's outputs may share one column of `weight`, and so all
    the work on the regressors.
    """

    def __init__(self, fit: WeightedFit, mean: Tensor) -> None:
        stage, weight = fit.stage, fit.weight
        self.stage, self.rows, self.mean = stage, fit.rows, mean
        self.design, self.columns = stage.regressors.design, fit.model.support
        self.weight, self.variance = weight, fit.variance(mean)
        self.sample_weight = stage.sample_weight[fit.rows].unsqueeze(1)
        self.curvature = self.sample_weight * weight * self.variance

        size = len(fit.model.support)
        gram = weight.new_zeros(self.curvature.shape[1], size, size)
        for local, block in self._blocks(self.design, self.rows):
            block.add_grams(gram[None], self.curvature[local].T.unsqueeze(0))
        total = torch.from_numpy(stage.sums.total(gram))
        if fit.output is not None and not stage.refit:
            # Only the first column of weights gets the penalty's curvature. Without it, the others' variance errs wide.
            rows_weight = float(stage.sums.total(stage.sample_weight.sum()))
            total[0].diagonal().add_(torch.from_numpy(_group_ridge(fit, total[0].diagonal().numpy(), rows_weight)))
        # A square root of the pseudo-inverse, since the selected regressors may be collinear.
        unit = total.diagonal(dim1=1, dim2=2).clamp(min=1e-300).rsqrt()
        values, vectors = torch.linalg.eigh(total * unit.unsqueeze(1) * unit.unsqueeze(2))
        kept = values > max(1e-11, 10 * torch.finfo(weight.dtype).eps) * values[:, -1:]
        self.root = ((vectors * values.rsqrt().where(kept, 0).unsqueeze(1)).mT * unit.unsqueeze(1)).to(weight)

    def _blocks(self, design: Design, rows: slice) -> Iterator[tuple[slice, Block]]:
        """Spans of a range of rows, numbered from the range's start, with their selected regressors."""
        for span in design.spans(rows, 2 * math.ceil(design.entries(self.columns)) * self.curvature.shape[1]):
            yield slice(span.start - rows.start, span.stop - rows.start), design.block(span, self.columns)

    def real_weight(self, direct: Tensor, slopes: list[tuple[Tensor, Design | None]]) -> Tensor:
        """The weight u. The regression passes on the imbalance that the `direct` weights leave.

        `slopes` has `mass c(at)` for each term of the functional, with its points. The first is at the stage's rows.
        """
        count = max(direct.shape[1], self.curvature.shape[1], slopes[0][0].shape[1])
        imbalance = direct.new_zeros(count, len(self.columns))
        for slope, points in slopes:
            scales = slope.expand(-1, count) * self.stage.sample_weight.unsqueeze(1)
            if points is None:
                scales[self.rows] -= self.sample_weight * direct * self.variance
            for local, block in self._blocks(points or self.design, slice(0, len(scales))):
                imbalance += block.moments(scales[local].T)
        total = self.stage.sums.complete(imbalance)
        response = (self.root.mT @ (self.root @ total.unsqueeze(2)))[:, :, 0]
        passed = direct.new_zeros(len(direct), count)
        for local, block in self._blocks(self.design, self.rows):
            passed[local] = block.predict(response).T
        return direct + self.weight * passed

    def left_out(self, residual: Tensor) -> Tensor:
        """The residuals from fits that leave out the row, or its cluster."""
        leverage = torch.zeros_like(self.curvature)
        for local, block in self._blocks(self.design, self.rows):
            leverage[local] = block.squared_norms(self.root).T
        leverage *= self.curvature
        stage, clusters = self.stage, self.stage.clusters
        own = (1 - leverage).clamp(min=1 - _HIGHEST_LEVERAGE)
        if stage.leverage is not None:
            leverage += (1 - leverage) * stage.leverage[self.rows, None]
        room = (1 - leverage).clamp(min=1 - _HIGHEST_LEVERAGE)
        if clusters is None:
            result = residual / room
        elif stage.leverage_by_cluster:
            result = self._by_cluster(residual, own, clusters[self.rows]) * own / room
        else:
            result = self._by_cluster(residual, room, clusters[self.rows])

        usable = self.sample_weight * self.weight * (leverage <= _HIGHEST_LEVERAGE)
        terms = usable * result.square(), usable * self.variance, usable * self.mean, usable
        moments = torch.stack([term.sum(0).expand(residual.shape[1]) for term in terms])
        squares, variance, level, mass = stage.sums.complete(moments)
        typical = (self.variance * squares / variance).sqrt().nan_to_num(0)
        typical = typical.where(self.mean + residual >= level / mass, -typical)
        return result.where((leverage <= _HIGHEST_LEVERAGE) | (variance == 0), typical)

    def _by_cluster(self, residual: Tensor, room: Tensor, clusters: Tensor) -> Tensor:
        """`(I − H_g)⁻¹ residual` for each cluster's block `H_g` of the hat matrix, by its power series.

        Cutting the series short guards against a cluster that determines a coefficient alone. Its last term is
        divided by `1 − h`, which makes the result exact for a cluster of one row.
        """
        vectors = torch.stack(torch.broadcast_tensors(residual, self.sample_weight * self.weight, self.variance))
        root = self.root.expand(residual.shape[1], -1, -1)
        total, last = cluster_series(self.design, self.rows, self.columns, root, clusters, vectors)
        return total + last / room
