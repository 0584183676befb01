"""Finds predictions that have seen the responses that they predict.

Split a prediction into what the covariates explain, and the rest. In an honest one the rest is largely the model's own
noise, so the response follows it less closely. In one that was made in sample, the rest is a shrunken copy of the row's
own noise, which the response follows more closely. The two slopes' ratio doesn't depend on the prediction's scale.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import Concern, TorchcalWarning
from torchcal.learners.response import Response
from torchcal.learners.search.finder import Cells, Finder
from torchcal.learners.search.growth import Effort
from torchcal.learners.search.settings import Search
from torchcal.nn.families import GAUSSIAN
from torchcal.study.learning import ground
from torchcal.study.predictions import OUT_OF_FOLD, argument_of
from torchcal.study.strata import Strata
from torchcal.study.study import Study

_EFFORT = Effort(rows=128, columns=128, bins=32, rounds=6, parents=16, proposals=32, pairs=4, progress=10, ridges=False)
# The least ratio of the slopes, and how many standard errors apart they must be.
_STEEPER, _EVIDENCE = 1.15, 4.0
# A prediction that leaves less of the response's variance is suspect whatever its slopes.
_EXACT = 0.005


def in_sample_concerns(study: Study, predictions: Mapping[str, np.ndarray]) -> list[Concern]:
    """One for each kind of prediction that is suspiciously good."""
    found = []
    for kind, matrix in predictions.items():
        predicted = study.sampling.weight.new_tensor(matrix)
        if any(_has_seen(study, *pair) for pair in _pairs(study.strata, study.outcome, kind, predicted)):
            text = (
                f"{argument_of(kind)} is suspiciously good, as if each row's own value had been used to predict it. "
                "The estimate would then be biased, and its interval wrong."
            )
            found.append(Concern(TorchcalWarning, text, OUT_OF_FOLD))
    return found


def _pairs(
    strata: Strata, outcome: Tensor | None, kind: str, predicted: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each response, its prediction, and the cell of each row that has it, or −1."""
    if kind == "propensity":
        for arm in range(1, len(strata.arms)):
            yield (strata.assigned == arm).to(predicted), predicted[:, arm], strata.assigned.clamp(max=0)
    elif outcome is not None:
        own = predicted.gather(1, strata.stratum.clamp(max=predicted.shape[1] - 1).unsqueeze(1))[:, 0]
        yield outcome, own, strata.stratum.where(strata.observed, -1)


def _has_seen(study: Study, response: Tensor, predicted: Tensor, codes: Tensor) -> bool:
    place = ground(study, study.sampling, Cells.of_arms(codes[study.whole.rows], len(study.strata.labels)))
    given = place.response(predicted, codes >= 0, GAUSSIAN)
    finder = Finder(place, given.values[None], Search(), _EFFORT)
    explained = finder.fitted(given, finder.find(given, range(len(finder.marks))))
    members = [(place.cells.codes == cell).to(explained) for cell in range(len(study.strata.labels))]
    columns = torch.stack([explained, given.values - explained, *members])
    slopes, covariance, unexplained = _regress(replace(given, values=response[place.order]), columns)
    excess, variance = slopes[1] - slopes[0], covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1]
    return bool(unexplained < _EXACT or (slopes[1] > _STEEPER * slopes[0] > 0 and excess**2 > _EVIDENCE**2 * variance))


def _regress(response: Response, columns: Tensor) -> tuple[np.ndarray, np.ndarray, float]:
    """Least squares on `columns` `(q, n)`, all but the first two of which are the cells' constants.

    Returns the slopes, their robust covariance, and the share of the variance within the cells that is left.
    """
    sums, weight, constants = response.sums, response.weight, columns[2:]
    table = torch.cat([columns[:2], response.values[None]])
    means = sums.total((table * weight) @ constants.T) / sums.total(constants @ weight).clip(min=1e-300)
    table = table - table.new_tensor(means) @ constants
    products = sums.total((table * weight) @ table.T)
    inverse = np.linalg.pinv(products[:2, :2], 1e-12, hermitian=True)
    slopes = inverse @ products[:2, 2]
    scores = table[:2] * weight * (table[2] - table.new_tensor(slopes) @ table[:2])
    if response.clusters is not None:
        scores = scores.new_zeros(2, int(response.clusters.max()) + 1).index_add_(1, response.clusters, scores)
    left = 1 - slopes @ products[:2, 2] / max(products[2, 2], 1e-300)
    return slopes, inverse @ sums.total(scores @ scores.T) @ inverse, float(left)
