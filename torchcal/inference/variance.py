"""The adjusted variance: residuals as if each row were left out, at the weight that the row really gets."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcal.design.blocks import Block
from torchcal.inference.cluster_series import cluster_series
from torchcal.inference.regression import ArmFit, Regression
from torchcal.study.study import Study

# Above this leverage a row's own residual says next to nothing, so the arm's typical residual stands in for it.
_HIGHEST_LEVERAGE = 0.9


class Adjustment(NamedTuple):
    """Each row's real weight, and its residual as if it were left out."""

    weight: Tensor
    residual: Tensor


def adjustment(
    study: Study,
    regression: Regression,
    residual: Tensor,
    direct: Tensor,
    *,
    cross_scale: Tensor | None = None,
    weight: Tensor | None = None,
) -> Adjustment | None:
    """What replaces `direct` and `residual` in the variance, or None for the plug-in one. All shapes are `(n, K)`.

    The estimate's share from arm t for arm k is `Σ R_k cross_scale m + R_t direct (y − m)`, where the regression m
    was fitted with `weight` (by default, its own). With A the regressors that it selected, c its variance function
    and `H = Σ R_t weight c A A'`, a row of arm t has

        leverage  h = weight c A' H⁻¹ A
        weight    u = direct + weight A' H⁻¹ Σ (R_k cross_scale − R_t direct) c A

    and its residual becomes `residual / (1 − h)`.
    """
    if study.settings.variance == "plugin":
        return None
    result = Adjustment(study.zeros(), study.zeros())
    weight = regression.weight if weight is None else weight
    for fit in regression.fits:
        others = study.others(fit.arm)
        rows = fit.part.rows[fit.part.span(fit.arm)]
        at = rows.unsqueeze(1), rows.new_tensor(others)
        slope = fit.family.variance(regression.cross[:, fit.arm]) * study.sampling.weight
        slope = slope if cross_scale is None else slope * cross_scale[:, fit.arm]
        own = ArmRows(study, fit, rows, weight[at], regression.own[at])
        result.weight[at], result.residual[at] = own.real_weight(direct[at], slope, others), own.left_out(residual[at])
    return result


def adjusted_correction(study: Study, *arguments: Any, **scales: Any) -> Tensor | None:
    """The product of an `adjustment`'s weights and residuals."""
    found = adjustment(study, *arguments, **scales)
    return None if found is None else found.weight * found.residual


def left_out_residuals(study: Study, regression: Regression, residual: Tensor) -> Tensor:
    """Each `residual` `(n, K)` as it would be if its row, or its cluster, were left out of the regression."""
    result = study.zeros()
    for fit in regression.fits:
        rows = fit.part.rows[fit.part.span(fit.arm)]
        at = rows.unsqueeze(1), rows.new_tensor(study.others(fit.arm))
        result[at] = ArmRows(study, fit, rows, regression.weight[at], regression.own[at]).left_out(residual[at])
    return result


def _group_ridge(fit: ArmFit, curvature: np.ndarray, n: float) -> np.ndarray:
    """What a group Lasso across the arms adds to one arm's H.

    A selected group moves freely along its own direction only. Across it, the penalty has curvature `λ / ‖coef‖`, so
    an arm with a small share of a group spends much less than a degree of freedom on it.
    """
    support = fit.model.support
    coef = fit.model.coef[:, support]
    norms = np.linalg.norm(coef, axis=0).clip(min=1e-150)
    share, bend = (coef[fit.output] / norms) ** 2, n * fit.model.penalty * np.r_[0, fit.loadings][support] / norms
    return np.asarray(curvature * bend * (1 - share) / (curvature + bend * share).clip(min=1e-300))


class ArmRows:
    """The linear algebra of one arm's regression. Matrices `(rows, versions)` cover that arm's rows.

    A linear model's outputs may share one column of `weight`, and so all the work on the regressors.
    """

    def __init__(self, study: Study, fit: ArmFit, rows: Tensor, weight: Tensor, mean: Tensor) -> None:
        self.study, self.fit, self.rows, self.weight, self.mean = study, fit, rows, weight, mean
        self.columns = fit.model.support
        self.variance = fit.family.variance(mean[:, : weight.shape[1]])
        self.sample_weight = study.sampling.weight[rows].unsqueeze(1)
        self.curvature = self.sample_weight * weight * self.variance

        size = len(fit.model.support)
        gram = weight.new_zeros(weight.shape[1], size, size)
        for local, block in self._blocks(fit.arm):
            block.add_grams(gram[None], self.curvature[local].T.unsqueeze(0))
        total = torch.from_numpy(study.sums.total(gram))
        if fit.output is not None and not study.settings.refit:
            rows_weight = float(study.sums.total(study.sampling.weight[fit.part.rows].sum()))
            total[0].diagonal().add_(torch.from_numpy(_group_ridge(fit, total[0].diagonal().numpy(), rows_weight)))
        # A square root of the pseudo-inverse, since the selected regressors may be collinear.
        unit = total.diagonal(dim1=1, dim2=2).clamp(min=1e-300).rsqrt()
        values, vectors = torch.linalg.eigh(total * unit.unsqueeze(1) * unit.unsqueeze(2))
        kept = values > max(1e-11, 10 * torch.finfo(weight.dtype).eps) * values[:, -1:]
        self.root = ((vectors * values.rsqrt().where(kept, 0).unsqueeze(1)).mT * unit.unsqueeze(1)).to(weight)

    def _blocks(self, arm: int) -> Iterator[tuple[slice, Block]]:
        """Spans of an arm's rows, numbered from the arm's start, with their selected regressors."""
        design, rows = self.fit.design, self.fit.part.span(arm)
        for span in design.spans(rows, 2 * math.ceil(design.entries(self.columns)) * self.weight.shape[1]):
            yield slice(span.start - rows.start, span.stop - rows.start), design.block(span, self.columns)

    def real_weight(self, direct: Tensor, slope: Tensor, others: list[int]) -> Tensor:
        """The weight u. The regression passes on the imbalance that the direct weights leave."""
        part = self.fit.part
        imbalance = direct.new_zeros(len(others), len(self.columns))
        for version, k in enumerate(others):
            scales = slope[part.rows[part.span(k)]]
            for local, block in self._blocks(k):
                imbalance[version] += block.moments(scales[None, local])[0]
        scales = self.sample_weight * direct * self.variance
        for local, block in self._blocks(self.fit.arm):
            imbalance -= block.moments(scales[local].T)
        total = self.study.sums.complete(imbalance)
        response = (self.root.mT @ (self.root @ total.unsqueeze(2)))[:, :, 0]
        passed = torch.zeros_like(direct)
        for local, block in self._blocks(self.fit.arm):
            passed[local] = block.predict(response).T
        return direct + self.weight * passed

    def left_out(self, residual: Tensor) -> Tensor:
        """The residuals from fits that leave out the row, or its cluster."""
        leverage = torch.zeros_like(self.weight)
        for local, block in self._blocks(self.fit.arm):
            leverage[local] = block.squared_norms(self.root).T
        leverage *= self.curvature
        part, stage, clusters = self.fit.part, self.fit.model.identity.stage, self.study.sampling.clusters
        own = (1 - leverage).clamp(min=1 - _HIGHEST_LEVERAGE)
        if stage in part.leverage:
            leverage += (1 - leverage) * part.leverage[stage][part.span(self.fit.arm), None]
        room = (1 - leverage).clamp(min=1 - _HIGHEST_LEVERAGE)
        if clusters is None:
            result = residual / room
        elif stage in part.drawn:  # The scores' leverage is then the whole cluster's, and not the row's alone.
            result = self._by_cluster(residual, own, clusters[self.rows]) * own / room
        else:
            result = self._by_cluster(residual, room, clusters[self.rows])

        usable = self.sample_weight * self.weight * (leverage <= _HIGHEST_LEVERAGE)
        terms = usable * result.square(), usable * self.variance, usable * self.mean, usable
        moments = torch.stack([term.sum(0).expand(residual.shape[1]) for term in terms])
        squares, variance, level, mass = self.study.sums.complete(moments)
        typical = (self.variance * squares / variance).sqrt().nan_to_num(0)
        typical = typical.where(self.mean + residual >= level / mass, -typical)
        return result.where((leverage <= _HIGHEST_LEVERAGE) | (variance == 0), typical)

    def _by_cluster(self, residual: Tensor, room: Tensor, clusters: Tensor) -> Tensor:
        """`(I − H_g)⁻¹ residual` for each cluster's block `H_g` of the hat matrix, by its power series.

        Cutting the series short guards against a cluster that determines a coefficient alone. Its last term is
        divided by `1 − h`, which makes the result exact for a cluster of one row.
        """
        vectors = torch.stack(torch.broadcast_tensors(residual, self.sample_weight * self.weight, self.variance))
        span, root = self.fit.part.span(self.fit.arm), self.root.expand(residual.shape[1], -1, -1)
        total, last = cluster_series(self.fit.design, span, self.columns, root, clusters, vectors)
        return total + last / room
