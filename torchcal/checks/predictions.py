"""Finds user-supplied predictions that were made in sample, by a model that was trained on the same rows.

Split a prediction into the part that the covariates explain, and a remainder. In an out-of-sample prediction, the
remainder is largely the model's own noise, so the response has a smaller slope on it than on the explained part. In an
in-sample prediction, the remainder is a shrunken copy of the row's own noise, so the response has a larger slope on it.
The ratio of the two slopes doesn't depend on the prediction's scale.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import Concern, TorchcalWarning
from torchcal.learners.response import Response
from torchcal.learners.search.searcher import Groups, TermSearcher
from torchcal.learners.search.settings import Search
from torchcal.learners.search.stepwise import SearchBudget
from torchcal.nn.families import GAUSSIAN
from torchcal.study.learning import build_search_space
from torchcal.study.predictions import OUT_OF_FOLD_REMEDY, prediction_argument_name
from torchcal.study.strata import Strata
from torchcal.study.study import Study

# Decides a warning: the limits on the work of the term search that explains a user's prediction by the covariates, to
# test whether the prediction was made in sample.
_SEARCH_LIMITS = SearchBudget(
    rows_per_sqrt_n=128,
    max_columns=128,
    max_bins=32,
    max_rounds=6,
    max_parents=16,
    max_proposals=32,
    max_pairs=4,
    min_improvement=10,
    linear_combinations=False,
)
# Decides a warning: the response is regressed on the part of a prediction that the covariates explain, and on the
# remainder. The prediction looks in-sample if the slope on the remainder exceeds this multiple of the other slope.
_MAX_SLOPE_RATIO = 1.15
# Decides a warning: those two slopes must also be more than this many standard errors apart.
_MIN_SLOPE_DIFFERENCE_Z = 4.0
# Decides a warning: a prediction that leaves less than this share of the response's variance unexplained gets the
# warning whatever its slopes are.
_MIN_UNEXPLAINED_SHARE = 0.005


def in_sample_concerns(study: Study, predictions: Mapping[str, np.ndarray]) -> list[Concern]:
    """Warn of each entry of the user's `predictions` that seems to have been made in sample."""
    concerns = []
    for model_type, matrix in predictions.items():
        predicted = study.sampling.weight.new_tensor(matrix)
        if any(
            _looks_in_sample(study, *pair)
            for pair in _responses_and_predictions(study.strata, study.outcome, model_type, predicted)
        ):
            text = (
                f"{prediction_argument_name(model_type)} is suspiciously good, as if each row's own value had been "
                "used to predict it. The estimate would then be biased, and its interval wrong."
            )
            concerns.append(Concern(TorchcalWarning, "in_sample_predictions", text, OUT_OF_FOLD_REMEDY))
    return concerns


def _responses_and_predictions(
    strata: Strata, outcome: Tensor | None, model_type: str, predicted: Tensor
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield each response, its prediction, and each row's group, which is −1 where the response is not observed."""
    if model_type == "propensity":
        for arm in range(1, len(strata.arms)):
            yield (strata.assigned_arm == arm).to(predicted), predicted[:, arm], strata.assigned_arm.clamp(max=0)
    elif outcome is not None:
        mu_observed = predicted.gather(1, strata.stratum.clamp(max=predicted.shape[1] - 1).unsqueeze(1))[:, 0]
        yield outcome, mu_observed, strata.stratum.where(strata.observed, -1)


def _looks_in_sample(study: Study, response: Tensor, predicted: Tensor, groups: Tensor) -> bool:
    """Whether a prediction of a response looks in-sample, by the test that the module's docstring describes."""
    space = build_search_space(
        study, study.sampling, Groups.from_arms(groups[study.full_sample.rows], len(study.strata.labels))
    )
    prediction = space.response(predicted, groups >= 0, GAUSSIAN)
    searcher = TermSearcher(space, prediction.values[None], Search(), _SEARCH_LIMITS)
    explained = searcher.fitted_means(
        prediction, searcher.select_terms(prediction, range(len(searcher.indicator_columns)))
    )
    indicators = [(space.groups.codes == group).to(explained) for group in range(len(study.strata.labels))]
    columns = torch.stack([explained, prediction.values - explained, *indicators])
    slopes, covariance, unexplained = _regress_within_groups(replace(prediction, values=response[space.order]), columns)
    difference = slopes[1] - slopes[0]
    variance = covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1]
    return bool(
        unexplained < _MIN_UNEXPLAINED_SHARE
        or (slopes[1] > _MAX_SLOPE_RATIO * slopes[0] > 0 and difference**2 > _MIN_SLOPE_DIFFERENCE_Z**2 * variance)
    )


def _regress_within_groups(response: Response, columns: Tensor) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit least squares on `columns` `(q, n)`, which are two regressors followed by the group indicators.

    Returns the two slopes, their robust covariance, and the unexplained share of the variance within the groups.
    """
    sums, weight, indicators = response.sums, response.weight, columns[2:]
    variables = torch.cat([columns[:2], response.values[None]])
    means = sums.total((variables * weight) @ indicators.T) / sums.total(indicators @ weight).clip(min=1e-300)
    variables = variables - variables.new_tensor(means) @ indicators
    products = sums.total((variables * weight) @ variables.T)
    inverse = np.linalg.pinv(products[:2, :2], 1e-12, hermitian=True)
    slopes = inverse @ products[:2, 2]
    scores = variables[:2] * weight * (variables[2] - variables.new_tensor(slopes) @ variables[:2])
    if response.clusters is not None:
        scores = scores.new_zeros(2, int(response.clusters.max()) + 1).index_add_(1, response.clusters, scores)
    unexplained = 1 - slopes @ products[:2, 2] / max(products[2, 2], 1e-300)
    return slopes, inverse @ sums.total(scores @ scores.T) @ inverse, float(unexplained)
