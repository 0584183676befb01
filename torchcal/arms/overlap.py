"""The overlap population, in which every row has the weight `h = 1 / Σ_k (1 / π_k)`.

The weights h are Li and Li's generalized overlap weights. The tilting function h multiplies each row's score. This
module fits h, and computes the term by which fitting it contributes to the error of an estimate.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter, make_model_id
from torchcal.estimates.sampling import Sampling
from torchcal.inference.models import Model
from torchcal.nn import MultinomialLoss
from torchcal.runtime.batching import run
from torchcal.runtime.reductions import padded
from torchcal.study.data_split import DataSplit

# Implementation detail: the cutoff of the information matrix's pseudo-inverse, relative to its largest eigenvalue. The
# selected regressors may be collinear, so directions with less information than this are left out.
_MIN_RELATIVE_INFORMATION = 1e-11


@dataclass(frozen=True, eq=False)
class OverlapTilting:
    """The tilting function h of the overlap weights, and the propensity models that it was computed from.

    Attributes:
        mass: h `(n,)`, rescaled to mean 1.
        tilted_sampling: The study's sampling with its weights multiplied by h. Every later model's loss is averaged
            with these weights.
        propensity_scores: `(n, arms)`: the probabilities π.
        models: A multinomial model for each data split, or an empty list if π is known.
        inverse_information: The inverse of each model's information matrix, on the regressors that it selected.
    """

    mass: Tensor
    tilted_sampling: Sampling
    propensity_scores: Tensor
    models: list[Model]
    inverse_information: list[np.ndarray]

    @property
    def remark(self) -> str:
        """A line for the summary that explains the overlap population and gives its effective size."""
        share = 1 / float(self.tilted_sampling.mean(self.mass.unsqueeze(1)))
        return (
            "The overlap population weights each row by 1 / sum(1 / its probability of each arm), so the rows that "
            f"could have been in any arm count most. That population's effective size is {share:.0%} of the rows."
        )

    def estimation_correction(self, data_splits: list[DataSplit], assigned_arm: Tensor, scores: Tensor) -> Tensor:
        """Return each row's correction to the tilted mean of `scores` `(n, q)` for the estimation of h.

        With A the selected regressors, `S = (R − π) ⊗ A` a row's likelihood score and I the information matrix, the
        correction is `S' I⁻¹ D`, where `D = Σ (scores − mean) ∂h/∂γ` and `∂h/∂γ_k = h (h / π_k − π_k) A`. The
        correction's mean is one Newton step that undoes the penalty's shrinkage of h, and is 0 without a penalty.
        """
        result = torch.zeros_like(scores)
        centred = (scores - self.tilted_sampling.mean(scores)) * self.tilted_sampling.weight.unsqueeze(1)
        slope = (self.propensity_scores.log().neg().softmax(1) - self.propensity_scores)[:, 1:]
        arms = torch.arange(1, self.propensity_scores.shape[1], device=scores.device)
        residual = (assigned_arm.unsqueeze(1) == arms).to(scores.dtype) - self.propensity_scores[:, 1:]
        for data_split, model, inverse in zip(data_splits, self.models, self.inverse_information, strict=False):
            gradient = scores.new_zeros(len(inverse), scores.shape[1])
            for rows, x in _regressor_blocks(data_split, model, scores.dtype):
                gradient += _row_kronecker(slope[rows], x) @ centred[rows]
            step = (
                torch.from_numpy(inverse @ self.tilted_sampling.sums.total(gradient)).to(scores.dtype).to(scores.device)
            )
            for rows, x in _regressor_blocks(data_split, model, scores.dtype):
                result[rows] = _row_kronecker(residual[rows], x).T @ step
        return result


def fit_overlap_tilting(fitter: ArmFitter, probabilities: Tensor | None) -> OverlapTilting:
    """Fit the tilting function h from a multinomial propensity model, or compute it from known `probabilities`."""
    strata, sampling = fitter.strata, fitter.sampling
    n_arms = len(strata.arms)
    propensity_scores = probabilities
    models, inverses = [], []
    if propensity_scores is None:
        propensity_scores = fitter.zeros()[:, :n_arms].clone()
        outputs = [str(label) for label in strata.arms[1:]]
        for data_split in fitter.data_splits:
            model_fitter = fitter.model_fitter("propensity", data_split)
            model_id = make_model_id("propensity", data_split, "overlap", None)
            model = run(
                model_fitter.fit(model_id, outputs, MultinomialLoss(n_arms), strata.assigned_arm[data_split.rows])
            )
            logits = padded(data_split.regressors.design.predict(model.coef), before=1)
            propensity_scores[data_split.rows] = logits.softmax(1).clamp(min=torch.finfo(propensity_scores.dtype).tiny)
            models.append(model)
            inverses.append(_inverse_information(sampling, data_split, model, propensity_scores[:, 1:]))
    mass = propensity_scores.log().neg().logsumexp(1, keepdim=True).neg().exp()
    mass = (mass / sampling.mean(mass))[:, 0]
    return OverlapTilting(mass, replace(sampling, weight=sampling.weight * mass), propensity_scores, models, inverses)


def _regressor_blocks(data_split: DataSplit, model: Model, dtype: torch.dtype) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield blocks of a data split's rows: their positions in the study, and regressors `(selected, rows)`."""
    design, columns = data_split.regressors.design, model.support
    for block in design.dense_row_ranges(None, 2 * len(columns) * len(model.coef)):
        yield data_split.rows[block], design.read(block, columns).to(dtype)


def _row_kronecker(values: Tensor, x: Tensor) -> Tensor:
    """Return the Kronecker product `values ⊗ x` of each row, as `(outputs · selected, rows)`."""
    return (values.T.unsqueeze(1) * x).flatten(0, 1)


def _inverse_information(
    sampling: Sampling, data_split: DataSplit, model: Model, propensity_scores: Tensor
) -> np.ndarray:
    """Return the pseudo-inverse of `Σ (diag π − π π') ⊗ A A'`, where π omits the first arm."""
    outputs, n_selected = propensity_scores.shape[1], len(model.support)
    information = propensity_scores.new_zeros(outputs * n_selected, outputs * n_selected)
    for rows, x in _regressor_blocks(data_split, model, propensity_scores.dtype):
        products = _row_kronecker(propensity_scores[rows], x)
        weighted = products * sampling.weight[rows]
        information += torch.block_diag(*(weighted @ x.T).split(n_selected)) - weighted @ products.T
    total = sampling.sums.total(information)
    scaling = np.outer(*[total.diagonal().clip(min=1e-300) ** -0.5] * 2)
    cutoff = max(_MIN_RELATIVE_INFORMATION, 10 * torch.finfo(propensity_scores.dtype).eps)
    return np.asarray(np.linalg.pinv(total * scaling, cutoff, hermitian=True) * scaling)
