"""The inputs that each kind of fit gives to the bias check, which searches the residuals for missing terms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.scores import AIPWScores
from torchcal.estimates.estimates import Estimates
from torchcal.inference.models import Model
from torchcal.runtime.sums import on_host
from torchcal.study.population import Estimand, Population
from torchcal.study.strata import Strata


@dataclass(frozen=True, eq=False)
class SlopeWeights:
    """The row weights that turn an arm's mean into the slope of a projection.

    Attributes:
        factor: `(n,)`. The slope is the population's mean of the response times this factor.
        weight: `(n,)`. The weight with which each arm's rows estimate that mean.
    """

    factor: Tensor
    weight: Tensor


@dataclass(frozen=True, eq=False)
class CheckedEstimate:
    """An estimate to check for bias: a contrast of the arms' means, or of their slopes, in a population.

    Attributes:
        name: The estimate's name in a warning, such as "the ATE (1 - 0)".
        contrast: The coefficient of each arm, `(arms,)`.
        std_error: The estimate's standard error.
        influence: The estimate's influence values, `(n,)`.
        slope: The row weights that define the slope, or None for a contrast of means.
    """

    name: str
    population: Population
    contrast: np.ndarray
    std_error: float
    influence: Tensor
    slope: SlopeWeights | None = None

    @classmethod
    def from_estimates(
        cls,
        template: str,
        estimates: Estimates,
        population: Population,
        contrasts: np.ndarray,
        host_std_errors: Tensor | None = None,
    ) -> list[Self]:
        """One instance for each estimate with a positive standard error, named by `template.format(term)`.

        `host_std_errors` saves a wait for the device, if the standard errors have been copied to the host already.
        """
        std_errors = (estimates.std_error if host_std_errors is None else host_std_errors).tolist()
        return [
            cls(template.format(term), population, contrasts[j], std_errors[j], estimates.influence[:, j])
            for j, term in enumerate(estimates.terms)
            if std_errors[j] > 0
        ]


@dataclass(frozen=True, eq=False)
class BiasCheckInput:
    """The input of the bias check for one response.

    Attributes:
        response: The response, `(n,)`.
        prediction: The response's prediction under each arm, `(n, K)`.
        estimates: The estimates that depend on those predictions.
    """

    response: Tensor
    prediction: Tensor
    estimates: list[CheckedEstimate]

    @classmethod
    def from_scores(
        cls, strata: Strata, terms: list[tuple[float, AIPWScores]], estimates: list[CheckedEstimate]
    ) -> "BiasCheckInput":
        """The input for a linear combination of responses. Each of `terms` is a coefficient and a response's scores."""
        member = strata.membership
        observed = [coef * (aipw.prediction * member).sum(1) for coef, aipw in terms]
        predicted = [coef * aipw.fitted.unsqueeze(1).where(member, aipw.prediction) for coef, aipw in terms]
        return cls(torch.stack(observed).sum(0), torch.stack(predicted).sum(0), estimates)


# One run of the bias check: its input, or None for a fit of weights alone, and the regressions behind the predictions.
BiasCheckTask = tuple[BiasCheckInput | None, list[Model]]


def effects_check_input(strata: Strata, aipw: AIPWScores, estimate: Callable[[Estimand], Estimates]) -> BiasCheckInput:
    """The input of the bias check for the effects that `ate()` and `att()` give with no arguments."""
    estimands = {"the ATE ({})": strata.ate(None)} if strata.default_estimand == "ate" else {}
    if any(population.arm is not None for population in strata.populations):
        estimands["the ATT ({})"] = strata.att(None)
    effects = [estimate(estimand) for estimand in estimands.values()]
    std_errors = on_host(*(effect.std_error for effect in effects))
    estimates = [
        item
        for (template, estimand), effect, std_error in zip(estimands.items(), effects, std_errors, strict=True)
        for item in CheckedEstimate.from_estimates(template, effect, estimand.population, estimand.weights, std_error)
    ]
    return BiasCheckInput.from_scores(strata, [(1.0, aipw)], estimates)


def mean_check_input(strata: Strata, aipw: AIPWScores, mean: Estimates) -> BiasCheckInput:
    """The input of the bias check for the mean of an outcome that is observed in one arm only."""
    contrasts = np.eye(len(strata.arms))[strata.weighted_arms]
    return BiasCheckInput.from_scores(
        strata, [(1.0, aipw)], CheckedEstimate.from_estimates("the {}", mean, strata.population, contrasts)
    )
