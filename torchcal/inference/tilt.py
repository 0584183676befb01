"""The overlap population: every row, weighted by `h = 1 / Σ_k (1 / π_k)` (Li and Li's generalized overlap weights).

The engine takes h as one more sample weight. This module fits it, and gives its model's share of an estimate's error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcal.estimates.sampling import Sampling
from torchcal.inference.stage import Model, Stage
from torchcal.nn import MultinomialLoss
from torchcal.study.part import Part
from torchcal.study.study import Study

# The selected regressors may be collinear. Directions with less than this share of the most information are left out.
_LEAST_INFORMATION = 1e-11


@dataclass(frozen=True, eq=False)
class Tilt:
    """The weights h, and what they came from.

    Attributes:
        weight: h `(n,)`, rescaled to mean 1.
        sampling: The study's sampling before the tilt.
        chances: `(n, arms)`: the probabilities π.
        models: A multinomial model for each part, or none if π is known.
        inverses: The inverse of each one's information matrix, on the regressors that it selected.
    """

    weight: Tensor
    sampling: Sampling
    chances: Tensor
    models: list[Model]
    inverses: list[np.ndarray]

    def passed(self, study: Study, scores: Tensor) -> Tensor:
        """What the model's coefficients add to the tilted mean of `scores` `(n, q)`, row by row.

        With A the selected regressors, S a row's score `(R − π) ⊗ A` and I the information, this is `S' I⁻¹ D`, where
        `D = Σ (scores − mean) ∂h/∂γ` and `∂h/∂γ_k = h (h / π_k − π_k) A`. Its mean is one Newton step that undoes the
        penalty's shrinkage of h, and is 0 without a penalty.
        """
        result = torch.zeros_like(scores)
        centred = (scores - study.sampling.mean(scores)) * study.sampling.weight.unsqueeze(1)
        slope = (self.chances.log().neg().softmax(1) - self.chances)[:, 1:]
        arms = torch.arange(1, self.chances.shape[1], device=scores.device)
        residual = (study.assigned.unsqueeze(1) == arms).to(scores.dtype) - self.chances[:, 1:]
        for part, model, inverse in zip(study.parts, self.models, self.inverses, strict=False):
            gradient = scores.new_zeros(len(inverse), scores.shape[1])
            for rows, x in _blocks(part, model, scores.dtype):
                gradient += _outer(slope[rows], x) @ centred[rows]
            step = torch.from_numpy(inverse @ study.sums.total(gradient)).to(scores.dtype).to(scores.device)
            for rows, x in _blocks(part, model, scores.dtype):
                result[rows] = _outer(residual[rows], x).T @ step
        return result


def fit_tilt(study: Study, probabilities: Tensor | None) -> tuple[Study, Tilt]:
    """The study with h among its sample weights, and the tilt. `probabilities` are known ones."""
    sampling, count = study.sampling, len(study.arms)
    chances, models, inverses = probabilities, [], []
    if chances is None:
        chances, outputs = study.zeros()[:, :count].clone(), [str(label) for label in study.arms[1:]]
        for part in study.parts:
            stage = Stage(study, part, "propensity")
            model = stage.fit(
                stage.identify("overlap", None), outputs, MultinomialLoss(count), study.assigned[part.rows]
            )
            logits = torch.nn.functional.pad(part.regressors.design.predict(model.coef), (1, 0))
            chances[part.rows] = logits.softmax(1).clamp(min=torch.finfo(chances.dtype).tiny)
            models.append(model)
            inverses.append(_inverse_information(study, part, model, chances[:, 1:]))
    weight = chances.log().neg().logsumexp(1, keepdim=True).neg().exp()
    weight = (weight / sampling.mean(weight))[:, 0]
    tilted = replace(sampling, weight=sampling.weight * weight)
    remark = (
        "The overlap population weights each row by 1 / sum(1 / its probability of each arm), so those who could have "
        f"had any arm count most. Its effective size is {1 / float(tilted.mean(weight.unsqueeze(1))):.0%} of the rows."
    )
    study = replace(study, sampling=tilted, remarks=[*study.remarks, remark])
    return study, Tilt(weight, sampling, chances, models, inverses)


def _blocks(part: Part, model: Model, dtype: torch.dtype) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of a part's rows, as positions in the study, with the regressors `(selected, rows)` of a model."""
    design, columns = part.regressors.design, model.support
    for block in design.blocks(None, 2 * len(columns) * len(model.coef)):
        yield part.rows[block], design.read(block, columns).to(dtype)


def _outer(values: Tensor, x: Tensor) -> Tensor:
    """`values ⊗ x` for each row, as `(outputs · selected, rows)`."""
    return (values.T.unsqueeze(1) * x).flatten(0, 1)


def _inverse_information(study: Study, part: Part, model: Model, chances: Tensor) -> np.ndarray:
    """The pseudo-inverse of `Σ (diag π − π π') ⊗ A A'`, given the `chances` of the arms after the first."""
    outputs, size = chances.shape[1], len(model.support)
    information = chances.new_zeros(outputs * size, outputs * size)
    for rows, x in _blocks(part, model, chances.dtype):
        spread = _outer(chances[rows], x)
        weighted = spread * study.sampling.weight[rows]
        information += torch.block_diag(*(weighted @ x.T).split(size)) - weighted @ spread.T
    total = study.sums.total(information)
    unit = np.outer(*[total.diagonal().clip(min=1e-300) ** -0.5] * 2)
    least = max(_LEAST_INFORMATION, 10 * torch.finfo(chances.dtype).eps)
    return np.asarray(np.linalg.pinv(total * unit, least, hermitian=True) * unit)
