"""Limits for risks, and for other means between 0 and a known maximum, that hold when there are few events.

If the heavily weighted rows happen to have no event, a risk and its standard error are both too small. The influence
values can't show this, but the outcome model knows what variance to expect from those rows. So a risk's variance is
raised towards the model's, and turned into an effective number of rows for Wilson's (1927) limits.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from torchcal.estimates.distributions import critical_value_reaching
from torchcal.estimates.sampling import Sampling

# Changes estimates: a risk's interval uses the outcome model's variance if that exceeds the observed variance. The
# excess counts by half if this many events effectively carry the variance, and less with more events, so that a wrong
# model can't widen the intervals of a large study. Chosen on the designs of benchmarks/studies/small_samples.py.
_EVENTS_AT_HALF_WEIGHT = 15.0
# Changes estimates: an outcome model that saw no event among the heavily weighted rows predicts too few for them. The
# variance that it expects of each row is therefore moved by this share towards the variance at the overall risk. Chosen
# on the same designs.
_SHARE_OF_CONSTANT_MODEL = 0.15
# Implementation detail: a risk counts as being at an end of its range if it is within this share of the range from it.
_END_TOLERANCE = 1e-7
# Implementation detail: this share of the variance that the outcome models add is treated as independent between the
# risks. The share settles their correlation when their observed variances are nothing but rounding error.
_INDEPENDENT_SHARE = 1e-8


class RiskModel(NamedTuple):
    """What a fit knows about the rows behind k risks. Each matrix is `(n, k)`, or `(n, 1)` if the risks share it.

    Attributes:
        weight: The weight of each row's outcome in each risk, apart from its sample weight, on any scale.
        outcome: Each row's outcome.
        fitted: Each row's predicted outcome.
        residual: Each row's residual, as if the row had been left out of the regression.
        maximum: The largest possible outcome, which is 1 for a yes/no outcome.
        inflation: A factor by which the risks' variances are known to be too small.
        is_risk: `(k,)`: which of the estimates are risks, or True if all are.
    """

    weight: Tensor
    outcome: Tensor
    fitted: Tensor
    residual: Tensor
    maximum: float = 1.0
    inflation: float = 1.0
    is_risk: Tensor | bool = True


def is_binary(values: Tensor, sampling: Sampling) -> bool:
    """Return whether every value, in every process, is 0 or 1."""
    return not sampling.sums.total(((values != 0) & (values != 1)).sum())


def proportion_model(values: Tensor, denominator: Tensor, estimate: Tensor, sampling: Sampling) -> RiskModel | None:
    """Return the constant model of the columns of `values` that are proportions, or None if no column is one.

    A column is a proportion if its values and its `denominator` are 0 or 1, and it is 0 wherever the denominator is.
    """
    is_valid = ((values == 0) | (values == denominator)) & ((denominator == 0) | (denominator == 1))
    is_risk = sampling.sums.all_reduce(sampling.weight @ (~is_valid).to(values)) == 0
    if not is_risk.any():
        return None
    fitted = estimate.expand_as(values)
    return RiskModel(denominator.expand_as(values), values, fitted, values - fitted, is_risk=is_risk)


def risk_table(estimate: Tensor, variance: Tensor, model: RiskModel, sampling: Sampling) -> Tensor:
    """Return the three rows of `OriginalEstimates.table` that describe risks, `(3, k)`.

    The rows are the variance that each risk's interval uses, the number of rows of a binomial with that variance, and
    the risk's largest possible value.
    """
    maximum, weight = model.maximum, model.weight * sampling.weight.unsqueeze(1)
    risk, fitted = estimate.clamp(0, maximum), model.fitted.clamp(0, maximum)
    expected = (fitted * (maximum - fitted)).lerp(risk * (maximum - risk), _SHARE_OF_CONSTANT_MODEL)
    is_used, squared_weight = (weight != 0).to(weight), weight.square()

    def totals(*summands: Tensor) -> Tensor:
        return sampling.sums.all_reduce(torch.stack([summand.sum(0).expand_as(risk) for summand in summands]))

    # The dispersion is 1 for a yes/no outcome, more if censored outcomes were imputed, and less for a proportion.
    n_used, outcomes, squared_outcomes = totals(is_used, is_used * model.outcome, is_used * model.outcome.square())
    dispersion = (squared_outcomes - outcomes**2 / n_used) / (outcomes * maximum - outcomes**2 / n_used)
    total, squares = totals(weight, squared_weight)
    observed_variance, expected_variance, fourth_moment = totals(
        squared_weight * model.residual.square(), squared_weight * expected, squared_weight.square() * expected
    )
    n_events = expected_variance**2 / fourth_moment / maximum**2
    excess = (dispersion * expected_variance - observed_variance).clamp(min=0) / (
        1 + (n_events / _EVENTS_AT_HALF_WEIGHT) ** 2
    )
    raised = model.inflation * variance + (excess / total**2).nan_to_num(0, posinf=0)
    # A risk at the end of its range has no binomial variance. Its size is then that of the weights, by Kish's formula,
    # or less if the standard error shows that one row can move the risk further than one row in so many.
    smallest_size = (total**2 / squares).minimum(maximum / raised.sqrt())
    size = (risk * (maximum - risk) / raised).nan_to_num(0, posinf=0).maximum(smallest_size)
    # A ratio needs a variance even then. Agresti and Coull's adds two events and two non-events to the rows.
    is_at_end = risk.minimum(maximum - risk) <= _END_TOLERANCE * maximum
    size = size.where(~is_at_end, smallest_size)
    raised = raised.where(~is_at_end, raised.maximum(maximum**2 * 2 * (size + 2) / (size + 4) ** 3))
    zeros = torch.zeros_like(variance)
    table = torch.stack([raised, size, zeros + maximum])
    return (
        table
        if model.is_risk is True
        else table.where(torch.as_tensor(model.is_risk), torch.stack([variance, zeros, zeros]))
    )


def correlation_factor(variance: np.ndarray, jacobian: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return each term's `variance`, divided by what it would be if the original estimates were independent."""
    if_independent, raised = table[1:3] @ jacobian.T**2
    added = _INDEPENDENT_SHARE * (raised - if_independent)
    return np.where(if_independent + added > 0, (variance + added) / (if_independent + added).clip(min=1e-300), 1)


def wilson_distance(risk: np.ndarray, size: np.ndarray, critical: np.ndarray) -> np.ndarray:
    """Return the distance from a proportion up to its upper Wilson limit. For the lower limit, pass `1 − risk`."""
    ratio = critical**2 / size
    return np.asarray((ratio * (0.5 - risk) + np.sqrt(ratio * risk * (1 - risk) + ratio**2 / 4)) / (1 + ratio))


def jeffreys_distance(risk: np.ndarray, size: np.ndarray, critical: np.ndarray) -> np.ndarray:
    """Return the distance from a proportion up to its upper Jeffreys limit, which is a beta distribution's quantile."""
    return np.asarray(
        1 - risk - special.betaincinv(size * (1 - risk) + 0.5, size * risk + 0.5, special.ndtr(-critical))
    )


@dataclass(frozen=True, eq=False)
class RiskCombinations:
    """Linear combinations of k risks, whose limits are recovered from the risks' own (MOVER; Zou and Donner 2008).

    The distance to a combination's limit is the root sum of squares of the risks' distances to theirs, each times its
    coefficient. A factor allows for the risks' correlations.

    Attributes:
        terms: The positions of the q combinations among all the terms.
        centre: `(q,)`: the combinations' values, after moving any risk that is outside its range to the range's end.
        coefficients: `(q, k)`: the coefficient of each proportion.
        correlation_factor: `(q,)`: each combination's variance, divided by its variance if the risks were independent.
        inflation: `(q,)`: the factor that corrects the bias of each combination's variance.
        proportions: `(k,)`: each risk as a share of its largest possible value.
        sizes: `(k,)`: the risks' effective sizes.
        are_simultaneous: Whether the limits are for simultaneous intervals, which have small tail probabilities. With a
            small tail probability and one or two events, Wilson's lower limit is much too high. So each simultaneous
            limit is the wider of Wilson's and Jeffreys'.
    """

    terms: np.ndarray
    centre: np.ndarray
    coefficients: np.ndarray
    correlation_factor: np.ndarray
    inflation: np.ndarray
    proportions: np.ndarray
    sizes: np.ndarray
    are_simultaneous: bool = False

    @classmethod
    def of(
        cls,
        terms: np.ndarray,
        value: np.ndarray,
        factor: np.ndarray,
        inflation: np.ndarray,
        jacobian: np.ndarray,
        table: np.ndarray,
    ) -> "RiskCombinations":
        """Describe the `terms` with these values, correlation factors and derivatives, from the originals' `table`."""
        is_used = jacobian.any(0)
        jacobian, (estimates, _, _, sizes, maxima) = jacobian[:, is_used], table[:, is_used]
        risks = estimates.clip(0, maxima)
        return cls(
            terms, value + jacobian @ (risks - estimates), jacobian * maxima, factor, inflation, risks / maxima, sizes
        )

    def _distance(self, critical: np.ndarray, direction: np.ndarray | int) -> np.ndarray:
        """Return the distance from each combination to its limit: the upper one if `direction` is 1, else the lower."""
        rises = self.coefficients * np.reshape(direction, (-1, 1)) > 0
        proportions = np.where(rises, self.proportions, 1 - self.proportions)
        sizes = self.sizes / self.inflation[:, None]
        distances = wilson_distance(proportions, sizes, critical[:, None])
        if self.are_simultaneous:
            distances = np.fmax(distances, jeffreys_distance(proportions, sizes, critical[:, None]))
        return np.asarray(np.sqrt(self.correlation_factor * np.square(self.coefficients * distances).sum(1)))

    def limits(self, critical: np.ndarray) -> np.ndarray:
        """Return the limits `(q, 2)` at these critical values. A one-sided level under 50% has a negative value."""
        signs = np.where(critical < 0, -1, 1)
        limits = [self.centre + side * signs * self._distance(critical, side * signs) for side in (-1, 1)]
        return np.asarray(np.clip(limits, *self.possible_range().T).T)

    def possible_range(self) -> np.ndarray:
        """Return the smallest and the largest value `(q, 2)` that each combination can have."""
        at_zero = self.centre - self.coefficients @ self.proportions
        return np.column_stack(
            [at_zero + self.coefficients.clip(max=0).sum(1), at_zero + self.coefficients.clip(min=0).sum(1)]
        )

    def critical_at_zero(self) -> np.ndarray:
        """Return the critical value at which each combination's interval just reaches 0."""
        towards_zero = np.where(self.centre > 0, -1, 1)
        return critical_value_reaching(np.abs(self.centre), lambda critical: self._distance(critical, towards_zero))
