"""Measures how the weighted arms differ from a population in any function of the covariates, for the bias check."""

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.bias_inputs import SlopeWeights
from torchcal.estimates.sampling import cluster_totals
from torchcal.study.population import Population
from torchcal.study.study import Study

# A row of the table of `misfit()`: a term's name, its imbalance and its shift.
TableRow = tuple[str, float, float]


class Imbalance:
    """Measures how the weighted arms differ from a population. Vectors are in the order of the design's rows.

    Attributes:
        imbalance_weights: `(arms, n)`. A function's sum with these weights is its mean in the population minus its
            weighted mean in each arm.
    """

    def __init__(
        self,
        study: Study,
        propensity_weights: PropensityWeights,
        population: Population,
        slope: SlopeWeights | None = None,
    ) -> None:
        rows, strata = study.full_sample.rows, study.strata
        self.sums = study.sums
        self.clusters = None if study.sampling.clusters is None else study.sampling.clusters[rows]
        self.weight = propensity_weights.model_sampling(study.sampling).weight[rows]
        stratum = strata.stratum[rows]
        population_weight = self.weight * strata.in_strata(population.strata)[rows]
        arms = [t for t in strata.weighted_arms if population.other_strata(t)]
        self.imbalance_weights = self.weight.new_zeros(len(strata.arms), len(rows))
        slope = slope or SlopeWeights(torch.ones_like(population_weight), propensity_weights.weights(population))
        population_term, arm_term = population_weight * slope.factor[rows], self.weight * slope.weight[rows]
        for t in arms:
            self.imbalance_weights[t] = population_term - (stratum == t) * arm_term
        self.imbalance_weights /= self.sums.all_reduce(population_weight.sum())

    def mean_differences(self, values: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Two kinds of difference `(arms, q)` in the means of functions `(q, n)`.

        The first is the population's mean minus each weighted arm's. The second is the standardized difference, which
        has the opposite sign, as in a balance table.
        """
        share = self.weight / self.sums.all_reduce(self.weight.sum())
        differences, weight_totals, mean, mean_square = self.sums.totals(
            self.imbalance_weights @ values.T,
            self.imbalance_weights.sum(1, keepdim=True),
            values @ share,
            values.square() @ share,
        )
        return differences, (weight_totals * mean - differences) / np.sqrt((mean_square - mean**2).clip(min=1e-300))

    def chance_shift_std(self, values: Tensor, coef: np.ndarray) -> float:
        """The standard deviation of the shift from chance imbalance in `coef` `(arms, q)` times `values` `(q, n)`."""
        means = self.sums.all_reduce(values @ self.weight) / self.sums.all_reduce(self.weight.sum())
        centred = values - means.unsqueeze(1)
        by_row = (self.imbalance_weights * (values.new_tensor(coef) @ centred)).sum(0)
        by_unit = by_row if self.clusters is None else cluster_totals(by_row, self.clusters)[0]
        return float(self.sums.total(by_unit.square().sum())) ** 0.5


def largest_by_magnitude(differences: np.ndarray) -> np.ndarray:
    """The entry of each column that is largest in absolute value, with its sign."""
    return np.take_along_axis(differences, np.abs(differences).argmax(0)[None], 0)[0]
