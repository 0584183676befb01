"""Finds user-supplied predictions that were made in sample, or from each row's own treatment.

Split a prediction into the part that the covariates explain, and a remainder. In an out-of-sample prediction, the
remainder is largely the model's own noise, so the response has a smaller slope on it than on the explained part. In an
in-sample prediction, the remainder is a shrunken copy of the row's own noise, so the response has a larger slope on it.
The ratio of the two slopes doesn't depend on the prediction's scale.

A prediction that was made from the treatment differs between the arms even at equal covariates. So may a valid one, if
its model had other inputs that are confounders. Two things tell them apart. A confounder's difference is moderate
beside the spread of the remainder, and adjusting for a confounder leaves the treatment's effect in the outcome.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations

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
# Decides a warning: an outcome's prediction can look as if it was made from the treatment only if, at equal covariates,
# two arms differ in it by more than this many standard deviations of the part of its remainder that predicts the
# outcome.
_MIN_ARM_DIFFERENCE = 0.5
# Decides a warning: adjusting for such a prediction must also leave little of the arms' difference in the outcome: at
# most this share of their difference in the prediction, for each of those standard deviations.
_MAX_LEFTOVER_SHARE = 0.13
# Decides a warning: that difference between the arms must also exceed this many of its standard errors.
_MIN_ARM_DIFFERENCE_Z = 5.0
# Decides a warning: at least this share of the remainder's variance is taken to predict the outcome.
_MIN_PREDICTIVE_SHARE = 0.1
# Decides a warning: the difference between the arms must also be at least this share of the prediction's standard
# deviation, so that rounding errors don't count.
_MIN_RELATIVE_ARM_DIFFERENCE = 0.01


def prediction_concerns(study: Study, predictions: Mapping[str, np.ndarray]) -> list[Concern]:
    """Warn of each entry of the user's `predictions` that seems to have been made in sample, or from the treatment."""
    concerns = []
    for model_type, matrix in predictions.items():
        predicted = study.sampling.weight.new_tensor(matrix)
        name = prediction_argument_name(model_type)
        pairs = _responses_and_predictions(study.strata, study.outcome, model_type, predicted)
        splits = [_split_prediction(study, *pair) for pair in pairs]
        if any(split.looks_in_sample() for split in splits):
            text = (
                f"{name} is suspiciously good, as if each row's own value had been used to predict it. The estimate "
                "would then be biased, and its interval wrong."
            )
            concerns.append(Concern(TorchcalWarning, "in_sample_predictions", text, OUT_OF_FOLD_REMEDY))
        elif model_type == "outcome" and _saw_treatment(study, predicted, splits):
            text = (
                f"{name} differs between rows that have the same covariates but different values of "
                f"{study.strata.name!r}, as if each row's own {study.strata.name!r} had been used to predict it. "
                "Adjusting for such a prediction removes some or all of the effect."
            )
            remedy = (
                "Leave the treatment, and anything that it affects, out of the model's inputs. Or predict every row "
                "under each arm in turn, and give a column for each arm. If the model did not see the treatment, but "
                "saw confounders that the covariates lack, the estimate stands. Add those to the covariates to check."
            )
            concerns.append(Concern(TorchcalWarning, "predictions_saw_treatment", text, remedy))
    return concerns


def _saw_treatment(study: Study, predicted: Tensor, splits: list["_SplitPrediction"]) -> bool:
    """Whether any column of the outcome's predictions `(n, columns)` seems to depend on each row's own arm.

    `splits` has the split of the prediction for each row's own arm, which serves if there is only one column.
    """
    strata = study.strata
    if study.outcome is None or len(strata.representing_arms(strata.population)) < 2:
        return False
    if predicted.shape[1] > 1:
        groups = strata.stratum.where(strata.observed, -1)
        splits = [_split_prediction(study, study.outcome, column, groups) for column in predicted.T]
    return any(split.depends_on_arm() for split in splits)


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


@dataclass(frozen=True, eq=False)
class _SplitPrediction:
    """A prediction that has been split into the part that the covariates and the groups explain, and a remainder.

    Attributes:
        spread: The prediction's standard deviation.
        remainder_spread: The remainder's standard deviation.
        group_difference: The largest root mean square difference between two groups' explained parts, at the same
            covariates.
        leftover: The difference in the response between those two groups, adjusted for the prediction, in the
            prediction's units.
        n_effective: About how many independent rows of the smallest group were searched.
        slopes: The response's slopes on the explained part and on the remainder.
        covariance: The covariance of those slopes.
        unexplained: The share of the response's variance within the groups that the two parts leave unexplained.
    """

    spread: float
    remainder_spread: float
    group_difference: float
    leftover: float
    n_effective: float
    slopes: np.ndarray
    covariance: np.ndarray
    unexplained: float

    def looks_in_sample(self) -> bool:
        """Whether the prediction looks in-sample, by the test that the module's docstring describes."""
        slopes, covariance = self.slopes, self.covariance
        difference = slopes[1] - slopes[0]
        variance = covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1]
        return bool(
            self.unexplained < _MIN_UNEXPLAINED_SHARE
            or (slopes[1] > _MAX_SLOPE_RATIO * slopes[0] > 0 and difference**2 > _MIN_SLOPE_DIFFERENCE_Z**2 * variance)
        )

    def depends_on_arm(self) -> bool:
        """Whether the prediction differs between the arms by more than a confounder would explain."""
        # The model's own noise dilutes the response's slope on the remainder.
        slope_ratio = (self.slopes[1] + 2 * np.sqrt(abs(self.covariance[1, 1]))) / max(self.slopes[0], 1e-300)
        predictive_spread = self.remainder_spread * np.sqrt(np.clip(slope_ratio, _MIN_PREDICTIVE_SHARE, 1))
        is_effect_removed = self.leftover * predictive_spread <= _MAX_LEFTOVER_SHARE * self.group_difference**2
        return is_effect_removed and self.group_difference > max(
            _MIN_ARM_DIFFERENCE * predictive_spread,
            _MIN_ARM_DIFFERENCE_Z * self.remainder_spread * np.sqrt(2 / self.n_effective),
            _MIN_RELATIVE_ARM_DIFFERENCE * self.spread,
        )


def _split_prediction(study: Study, response: Tensor, predicted: Tensor, groups: Tensor) -> _SplitPrediction:
    """Explain a prediction by a term search, and regress the response on the explained part and the remainder."""
    space = build_search_space(
        study, study.sampling, Groups.from_arms(groups[study.full_sample.rows], len(study.strata.labels))
    )
    prediction = space.response(predicted, groups >= 0, GAUSSIAN)
    searcher = TermSearcher(space, prediction.values[None], Search(), _SEARCH_LIMITS)
    model = searcher.select_terms(prediction, range(len(searcher.indicator_columns)))
    explained = searcher.fitted_means(prediction, model)
    remainder = prediction.values - explained
    indicators = torch.stack([space.groups.codes == group for group in range(len(study.strata.labels))]).to(explained)
    counts = study.sums.total(indicators.sum(1))
    by_group = explained.new_tensor(model.coef[counts > 0]) @ searcher.table.evaluate(model.products).to(explained)
    ordered_response = replace(prediction, values=response[space.order])
    differences = {
        (a, b): prediction.average((by_group[a] - by_group[b]).square()) ** 0.5
        for a, b in combinations(range(len(by_group)), 2)
    }
    first, second = max(differences, key=differences.__getitem__, default=(0, 0))
    intercepts = _adjusted_group_means(ordered_response, prediction.values, indicators[np.flatnonzero(counts).tolist()])
    n_units = min(searcher.n_sampled, study.sampling.n_clusters or study.sampling.n)
    return _SplitPrediction(
        prediction.average((prediction.values - prediction.average(prediction.values)).square()) ** 0.5,
        prediction.average(remainder.square()) ** 0.5,
        differences.get((first, second), 0.0),
        abs(intercepts[first] - intercepts[second]),
        n_units * counts[counts > 0].min() / counts.sum(),
        *_regress_within_groups(ordered_response, torch.stack([explained, remainder, *indicators])),
    )


def _adjusted_group_means(response: Response, prediction: Tensor, indicators: Tensor) -> np.ndarray:
    """The groups' intercepts in a regression of the response on a prediction, divided by the prediction's slope."""
    x = torch.cat([indicators, (prediction - response.average(prediction))[None]])
    moments = response.sums.total((x * response.weight) @ torch.cat([x, response.values[None]]).T)
    coef = np.linalg.lstsq(moments[:, :-1], moments[:, -1], rcond=None)[0]
    return np.asarray(coef[:-1] / max(abs(coef[-1]), 1e-100))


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
