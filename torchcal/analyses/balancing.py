"""Measures the weighted arms against the population that they stand for."""

import numpy as np
from torch import Tensor

from torchcal.arms.weighting import Weighting
from torchcal.diagnostics.balance import BalanceTable, means_by_arm, weight_statistics
from torchcal.runtime.sums import RowSums
from torchcal.study.part import Part
from torchcal.study.population import Population
from torchcal.study.study import Study


def regressor_means(part: Part, weights: Tensor, sums: RowSums) -> np.ndarray:
    """The means `(q, p)` of a part's standardized regressors, under weights `(q, n)` on the study's rows."""
    totals = sums.total(part.regressors.design.moments(weights[:, part.rows]))
    return totals[:, 1:] / totals[:, :1]


def measure_balance(study: Study, weighting: Weighting, population: Population) -> BalanceTable:
    """Balance on the regressors that all the rows share, and on each fold's learned ones."""
    strata, weight, sample_weight = study.strata, weighting.reported_weights(population), study.sampling.weight
    arms = strata.shown(population)
    inside = (weighting.fitted_on(study.sampling).weight * strata.within(population.strata)).unsqueeze(0)

    def differences(part: Part) -> np.ndarray:
        spans, rows = [part.span(t) for t in arms], part.rows
        means = means_by_arm(part.regressors.design, spans, sample_weight[rows], weight[rows], study.sums)
        if population.arm is not None and not population.lumped:
            return means - means[arms.index(population.arm)]
        centred = population.is_everyone and population.kind == "sample"  # As standardizing has left them.
        return means if centred else means - regressor_means(part, inside, study.sums)

    whole = study.whole
    terms, blocks = list(whole.regressors.scaling.names), [differences(whole)]
    shared = len(terms)
    for part in study.parts if len(study.parts) > 1 else []:
        terms += [name + part.suffix for name in part.regressors.scaling.names[shared:]]
        blocks.append(differences(part)[:, :, shared:])
    statistics = weight_statistics(
        [whole.span(t) for t in arms], sample_weight[whole.rows], weight[whole.rows], study.sums
    )
    return BalanceTable([strata.labels[t] for t in arms], terms, np.concatenate(blocks, axis=2), statistics)
