"""What the check looks at in each kind of fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.scores import Augmented
from torchcal.estimates.estimates import Estimates
from torchcal.inference.models import Model
from torchcal.study.population import Estimand, Population
from torchcal.study.strata import Strata


@dataclass(frozen=True, eq=False)
class Slope:
    """Makes a mean that of the response times `factor` `(n,)`. Each arm's rows stand for it with `weight` `(n,)`."""

    factor: Tensor
    weight: Tensor


@dataclass(frozen=True, eq=False)
class Checked:
    """An estimate that is `contrast` `(arms,)` times the arms' means, or their slopes, in a population."""

    name: str
    population: Population
    contrast: np.ndarray
    error: float
    influence: Tensor
    slope: Slope | None = None

    @classmethod
    def each(cls, kind: str, estimates: Estimates, population: Population, contrasts: np.ndarray) -> list[Self]:
        """One for each of the estimates. `kind` has a place for a term's name."""
        errors = estimates.std_error.tolist()
        return [
            cls(kind.format(term), population, contrasts[j], errors[j], estimates.influence[:, j])
            for j, term in enumerate(estimates.terms)
            if errors[j] > 0
        ]


@dataclass(frozen=True, eq=False)
class Probe:
    """What to check: a response `(n,)`, its prediction under each arm `(n, K)`, and the estimates that rest on them."""

    response: Tensor
    prediction: Tensor
    checked: list[Checked]

    @classmethod
    def of(cls, strata: Strata, parts: list[tuple[float, Augmented]], checked: list[Checked]) -> "Probe":
        """The probe of a weighted sum of responses."""
        member = strata.member
        seen = [size * (part.prediction * member).sum(1) for size, part in parts]
        predicted = [size * part.fitted.unsqueeze(1).where(member, part.prediction) for size, part in parts]
        return cls(torch.stack(seen).sum(0), torch.stack(predicted).sum(0), checked)


# A probe, or None for weights alone, and the regressions that gave its predictions.
Examinee = tuple[Probe | None, list[Model]]


def effects_probe(strata: Strata, scores: Augmented, estimate: Callable[[Estimand], Estimates]) -> Probe:
    """The effects that `ate()` and `att()` give with no arguments."""
    wanted = {"the ATE ({})": strata.ate(None)} if strata.main_effect == "ate" else {}
    if any(population.arm is not None for population in strata.populations):
        wanted["the ATT ({})"] = strata.att(None)
    checked = [item for kind, e in wanted.items() for item in Checked.each(kind, estimate(e), e.population, e.weights)]
    return Probe.of(strata, [(1.0, scores)], checked)


def mean_probe(strata: Strata, scores: Augmented, mean: Estimates) -> Probe:
    """The mean of an outcome that is seen in one arm."""
    contrasts = np.eye(len(strata.arms))[strata.weighted]
    return Probe.of(strata, [(1.0, scores)], Checked.each("the {}", mean, strata.population, contrasts))
