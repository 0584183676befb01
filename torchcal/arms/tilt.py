"""The overlap population: every row, weighted by `h = 1 / Σ_k (1 / π_k)` (Li and Li's generalized overlap weights).

h is each row's mass in that population, and multiplies its score. This module fits h, and gives its model's share of
an estimate's error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.fitter import ArmFitter, identify
from torchcal.estimates.sampling import Sampling
from torchcal.inference.models import Model
from torchcal.nn import MultinomialLoss
from torchcal.study.part import Part

# The selected regressors may be collinear. Directions with less than this share of the most information are left out.
_LEAST_INFORMATION = 1e-11


@dataclass(frozen=True, eq=False)
class Tilt:
    """The weights h, and what they came from.

    Attributes:
        mass: h `(n,)`, rescaled to mean 1.
        tilted: The study's sampling with its weights times h, under which every later model's loss is averaged.
        chances: `(n, arms)`: the probabilities π.
        models: A multinomial model for each part, or none if π is known.
        inverses: The inverse of each one's information matrix, on the regressors that it selected.
    """

    mass: Tensor
    tilted: Sampling
    chances: Tensor
    models: list[Model]
    inverses: list[np.ndarray]

    @property
    def remark(self) -> str:
        """For the summary."""
        share = 1 / float(self.tilted.mean(self.mass.unsqueeze(1)))
        return (
            "The overlap population weights each row by 1 / sum(1 / its probability of each arm), so those who could "
            f"have had any arm count most. Its effective size is {share:.0%} of the rows."
        )

    def passed(self, parts: list[Part], assigned: Tensor, scores: Tensor) -> Tensor:
        """What the model's coefficients add to the tilted mean of `scores` `(n, q)`, row by row.

        With A the selected regressors, S a row's score `(R − π) ⊗ A` and I the information, this is `S' I⁻¹ D`, where
        `D = Σ (scores − mean) ∂h/∂γ` and `∂h/∂γ_k = h (h / π_k − π_k) A`. Its mean is one Newton step that undoes the
        penalty's shrinkage of h, and is 0 without a penalty.
        """
        result = torch.zeros_like(scores)
        centred = (scores - self.tilted.mean(scores)) * self.tilted.weight.unsqueeze(1)
        slope = (self.chances.log().neg().softmax(1) - self.chances)[:, 1:]
        arms = torch.arange(1, self.chances.shape[1], device=scores.device)
        residual = (assigned.unsqueeze(1) == arms).to(scores.dtype) - self.chances[:, 1:]
        for part, model, inverse in zip(parts, self.models, self.inverses, strict=False):
            gradient = scores.new_zeros(len(inverse), scores.shape[1])
            for rows, x in _blocks(part, model, scores.dtype):
                gradient += _outer(slope[rows], x) @ centred[rows]
            step = torch.from_numpy(inverse @ self.tilted.sums.total(gradient)).to(scores.dtype).to(scores.device)
            for rows, x in _blocks(part, model, scores.dtype):
                result[rows] = _outer(residual[rows], x).T @ step
        return result


def fit_tilt(fitter: ArmFitter, probabilities: Tensor | None) -> Tilt:
    """Fit h, or compute it from known `probabilities`."""
    strata, sampling, count = fitter.strata, fitter.sampling, len(fitter.strata.arms)
    chances, models, inverses = probabilities, [], []
    if chances is None:
        chances, outputs = fitter.zeros()[:, :count].clone(), [str(label) for label in strata.arms[1:]]
        for part in fitter.parts:
            stage, identity = fitter.stage("propensity", part), identify("propensity", part, "overlap", None)
            model = stage.fit(identity, outputs, MultinomialLoss(count), strata.assigned[part.rows])
            logits = torch.nn.functional.pad(part.regressors.design.predict(model.coef), (1, 0))
            chances[part.rows] = logits.softmax(1).clamp(min=torch.finfo(chances.dtype).tiny)
            models.append(model)
            inverses.append(_inverse_information(sampling, part, model, chances[:, 1:]))
    mass = chances.log().neg().logsumexp(1, keepdim=True).neg().exp()
    mass = (mass / sampling.mean(mass))[:, 0]
    return Tilt(mass, replace(sampling, weight=sampling.weight * mass), chances, models, inverses)


def _blocks(part: Part, model: Model, dtype: torch.dtype) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of a part's rows, as positions in the study, with the regressors `(selected, rows)` of a model."""
    design, columns = part.regressors.design, model.support
    for block in design.blocks(None, 2 * len(columns) * len(model.coef)):
        yield part.rows[block], design.read(block, columns).to(dtype)


def _outer(values: Tensor, x: Tensor) -> Tensor:
    """`values ⊗ x` for each row, as `(outputs · selected, rows)`."""
    return (values.T.unsqueeze(1) * x).flatten(0, 1)


def _inverse_information(sampling: Sampling, part: Part, model: Model, chances: Tensor) -> np.ndarray:
    """The pseudo-inverse of `Σ (diag π − π π') ⊗ A A'`, given the `chances` of the arms after the first."""
    outputs, size = chances.shape[1], len(model.support)
    information = chances.new_zeros(outputs * size, outputs * size)
    for rows, x in _blocks(part, model, chances.dtype):
        spread = _outer(chances[rows], x)
        weighted = spread * sampling.weight[rows]
        information += torch.block_diag(*(weighted @ x.T).split(size)) - weighted @ spread.T
    total = sampling.sums.total(information)
    unit = np.outer(*[total.diagonal().clip(min=1e-300) ** -0.5] * 2)
    least = max(_LEAST_INFORMATION, 10 * torch.finfo(chances.dtype).eps)
    return np.asarray(np.linalg.pinv(total * unit, least, hermitian=True) * unit)
