"""The adjusted variance, which uses each row's leave-one-out residual and its effective weight in the estimate."""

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

# Changes estimates: above this leverage, a row's own residual carries almost no information, so the adjusted standard
# error uses a residual of typical size for that row.
_MAX_LEVERAGE = 0.9


class VarianceAdjustment(NamedTuple):
    """Each row's effective weight in the estimate (u in `HatMatrix`), and its leave-one-out residual."""

    weight: Tensor
    residual: Tensor

    @property
    def correction(self) -> Tensor:
        """The weight times the residual, which replaces the weighted residual in the adjusted variance."""
        return self.weight * self.residual


def _group_penalty_curvature(fit: WeightedFit, curvature: np.ndarray, n: float) -> np.ndarray:
    """The curvature that a group Lasso across the arms adds to the diagonal of one arm's Hessian H.

    A selected group moves freely along its own direction only. Across that direction, the penalty has curvature
    `λ / ‖coef‖`, so an arm with a small share of a group uses much less than a degree of freedom on it.
    """
    assert fit.model.penalty_factors is not None
    support = fit.model.support
    coef = fit.model.coef[:, support]
    norms = np.linalg.norm(coef, axis=0).clip(min=1e-150)
    share = (coef[fit.output] / norms) ** 2
    penalty_curvature = n * fit.model.penalty * np.r_[0, fit.model.penalty_factors][support] / norms
    denominator = (curvature + penalty_curvature * share).clip(min=1e-300)
    return np.asarray(curvature * penalty_curvature * (1 - share) / denominator)


def _pseudo_inverse_root(hessian: Tensor, cutoff: float) -> Tensor:
    """Return matrices R such that `R' R` is the pseudo-inverse of each `hessian`, whose regressors may be collinear.

    After scaling to a unit diagonal, the eigenvalues below `cutoff` times the largest count as 0.
    """
    scale = hessian.diagonal(dim1=1, dim2=2).clamp(min=1e-300).rsqrt()
    scaled, size = hessian * scale.unsqueeze(1) * scale.unsqueeze(2), hessian.shape[1]
    factor, status = torch.linalg.cholesky_ex(scaled)
    root = torch.linalg.solve_triangular(factor, torch.eye(size, dtype=factor.dtype, device="cpu"), upper=False)
    # The smallest eigenvalue is at least 1 over the inverse's trace, and the largest is at most `size`. If those bounds
    # show that no eigenvalue counts as 0, the much slower eigendecomposition is not needed.
    if status.any() or not (root.square().sum((1, 2)) * size * cutoff < 1).all():
        eigenvalues, eigenvectors = torch.linalg.eigh(scaled)
        is_nonzero = eigenvalues > cutoff * eigenvalues[:, -1:]
        root = (eigenvectors * eigenvalues.rsqrt().where(is_nonzero, 0).unsqueeze(1)).mT
    return root * scale.unsqueeze(1)


class HatMatrix:
    """How a regression's predictions depend on its responses. Matrices `(rows, outputs)` cover the regression's rows.

    The estimate is `Σ mass m(at) + direct (y − m)`, where `direct` is the weight on the residuals, and the regression m
    was fitted with `weight`. With A the regressors that it selected, c its variance function and the Hessian
    `H = Σ weight c A A'`, a row has

        leverage          h = weight c A' H⁻¹ A
        effective weight  u = direct + weight A' H⁻¹ Σ (mass c(at) A(at) − direct c A)

    and its residual becomes `residual / (1 − h)`. A linear model's outputs may share one column of `weight`, and so all
    the work on the regressors.
    """

    def __init__(self, fit: WeightedFit, mean: Tensor) -> None:
        model_fitter, weight = fit.model_fitter, fit.weight
        self.model_fitter, self.rows, self.mean = model_fitter, fit.rows, mean
        self.design, self.columns = model_fitter.regressors.design, fit.model.support
        self.weight = weight
        self.variance = fit.variance(mean)
        self.sample_weight = model_fitter.sample_weight[fit.rows].unsqueeze(1)
        self.curvature = self.sample_weight * weight * self.variance

        n_selected = len(fit.model.support)
        gram = weight.new_zeros(self.curvature.shape[1], n_selected, n_selected)
        for local_rows, block in self._blocks(self.design, self.rows):
            block.add_grams(gram[None], self.curvature[local_rows].T.unsqueeze(0))
        hessian = torch.from_numpy(model_fitter.sums.total(gram))
        if fit.output is not None and not model_fitter.refit:
            # Only the first column of weights gets the penalty's curvature, so the others' variance is conservative.
            total_weight = float(model_fitter.sums.total(model_fitter.sample_weight.sum()))
            hessian[0].diagonal().add_(
                torch.from_numpy(_group_penalty_curvature(fit, hessian[0].diagonal().numpy(), total_weight))
            )
        self.inverse_root = _pseudo_inverse_root(hessian, max(1e-11, 10 * torch.finfo(weight.dtype).eps)).to(weight)

    def _blocks(self, design: Design, rows: slice) -> Iterator[tuple[slice, Block]]:
        """Yield slices of a range of rows, numbered from the range's start, each with its selected regressors."""
        for span in design.block_row_ranges(
            rows, 2 * math.ceil(design.entries_per_row(self.columns)) * self.curvature.shape[1]
        ):
            yield slice(span.start - rows.start, span.stop - rows.start), design.block(span, self.columns)

    def effective_weight(self, direct: Tensor, slopes: list[tuple[Tensor, Design | None]]) -> Tensor:
        """The effective weight u: the `direct` weights, plus the regression's correction for the imbalance they leave.

        `slopes` has `mass c(at)` and the evaluation points of each of the functional's terms. The first term is at the
        model fitter's own rows.
        """
        n_outputs = max(direct.shape[1], self.curvature.shape[1], slopes[0][0].shape[1])
        imbalance = direct.new_zeros(n_outputs, len(self.columns))
        for slope, points in slopes:
            row_weights = slope.expand(-1, n_outputs) * self.model_fitter.sample_weight.unsqueeze(1)
            if points is None:
                row_weights[self.rows] -= self.sample_weight * direct * self.variance
            for local_rows, block in self._blocks(points or self.design, slice(0, len(row_weights))):
                imbalance += block.moments(row_weights[local_rows].T)
        total = self.model_fitter.sums.all_reduce(imbalance)
        coef = (self.inverse_root.mT @ (self.inverse_root @ total.unsqueeze(2)))[:, :, 0]
        indirect = direct.new_zeros(len(direct), n_outputs)
        for local_rows, block in self._blocks(self.design, self.rows):
            indirect[local_rows] = block.predict(coef).T
        return direct + self.weight * indirect

    def leave_out_residuals(self, residual: Tensor) -> Tensor:
        """The residuals from fits that leave out each row, or each row's cluster."""
        leverage = torch.zeros_like(self.curvature)
        for local_rows, block in self._blocks(self.design, self.rows):
            leverage[local_rows] = block.squared_norms(self.inverse_root).T
        leverage *= self.curvature
        model_fitter, clusters = self.model_fitter, self.model_fitter.clusters
        regression_divisor = (1 - leverage).clamp(min=1 - _MAX_LEVERAGE)
        if model_fitter.leverage is not None:  # Add the leverage through regressors that were made from the response.
            leverage += (1 - leverage) * model_fitter.leverage[self.rows, None]
        divisor = (1 - leverage).clamp(min=1 - _MAX_LEVERAGE)
        if clusters is None:
            result = residual / divisor
        elif model_fitter.leverage_by_cluster:
            result = (
                self._leave_cluster_out(residual, regression_divisor, clusters[self.rows])
                * regression_divisor
                / divisor
            )
        else:
            result = self._leave_cluster_out(residual, divisor, clusters[self.rows])

        # A row with a very high leverage gets a residual of typical size, signed by its response less the mean.
        usable = self.sample_weight * self.weight * (leverage <= _MAX_LEVERAGE)
        terms = usable * result.square(), usable * self.variance, usable * self.mean, usable
        moments = torch.stack([term.sum(0).expand(residual.shape[1]) for term in terms])
        squares, variance, mean_total, total_weight = model_fitter.sums.all_reduce(moments)
        typical = (self.variance * squares / variance).sqrt().nan_to_num(0)
        typical = typical.where(self.mean + residual >= mean_total / total_weight, -typical)
        return result.where((leverage <= _MAX_LEVERAGE) | (variance == 0), typical)

    def _leave_cluster_out(self, residual: Tensor, divisor: Tensor, clusters: Tensor) -> Tensor:
        """`(I − H_g)⁻¹ residual` for each cluster's block `H_g` of the hat matrix, by its power series.

        Cutting the series short guards against a cluster that determines a coefficient alone. The last term is
        divided by `divisor`, or `1 − h`, which makes the result exact for a cluster of one row.
        """
        vectors = torch.stack(torch.broadcast_tensors(residual, self.sample_weight * self.weight, self.variance))
        root = self.inverse_root.expand(residual.shape[1], -1, -1)
        total, last = cluster_series(self.design, self.rows, self.columns, root, clusters, vectors)
        return total + last / divisor
