"""What the check looks at in each kind of fit."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchcal.estimates.estimates import Estimates
from torchcal.inference.influence import Augmented
from torchcal.inference.projection import Projected
from torchcal.inference.stage import Model
from torchcal.study.population import Estimand, Population
from torchcal.study.study import Study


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
    def of(cls, study: Study, parts: list[tuple[float, Augmented]], checked: list[Checked]) -> "Probe":
        """The probe of a weighted sum of responses."""
        member = study.member
        seen = [size * (part.prediction * member).sum(1) for size, part in parts]
        predicted = [size * part.fitted.unsqueeze(1).where(member, part.prediction) for size, part in parts]
        return cls(torch.stack(seen).sum(0), torch.stack(predicted).sum(0), checked)


# A probe, or None for weights alone, and the regressions that gave its predictions.
Examinee = tuple[Probe | None, list[Model]]


def effects_probe(study: Study, scores: Augmented, estimate: Callable[[Estimand], Estimates]) -> Probe:
    """The effects that `ate()` and `att()` give with no arguments."""
    wanted = {"the ATE ({})": study.ate(None)} if study.main_effect == "ate" else {}
    if any(population.arm is not None for population in study.populations):
        wanted["the ATT ({})"] = study.att(None)
    checked = [item for kind, e in wanted.items() for item in Checked.each(kind, estimate(e), e.population, e.weights)]
    return Probe.of(study, [(1.0, scores)], checked)


def mean_probe(study: Study, scores: Augmented, mean: Estimates) -> Probe:
    """The mean of an outcome that is seen in one arm."""
    contrasts = np.eye(len(study.arms))[study.weighted]
    return Probe.of(study, [(1.0, scores)], Checked.each("the {}", mean, study.population, contrasts))


def slopes_probe(study: Study, projected: Projected, slopes: Estimates, contrasts: np.ndarray) -> Probe:
    """A projection's `slopes`: all those of the first of the `contrasts`, then those of the next, and so on."""
    pairs = product(contrasts, map(Slope, projected.factors.T, projected.weights.T))
    columns = zip(slopes.terms, pairs, slopes.std_error.tolist(), slopes.influence.T, strict=True)
    checked = [
        Checked(f"the slope of {term!r}", study.population, contrast, error, influence, slope)
        for term, (contrast, slope), error, influence in columns
        if error > 0
    ]
    return Probe.of(study, [(1.0, projected.scores)], checked)


def late_probe(study: Study, responses: list[Augmented], seen: list[int], main: Estimates, first: Estimates) -> Probe:
    """The LATE θ, or the one complier mean. To first order it moves with the instrument's effect on `Y − θ D`."""
    sign = -1.0 if seen == [0] else 1.0
    parts = [(-float(main.estimate), responses[0]), *((sign, outcome) for outcome in responses[1:])]
    name = "the {}" if len(seen) == 2 else "the complier mean under {}"
    contrasts = np.array([[-1, 1]]) / float(first.estimate)
    return Probe.of(study, parts, Checked.each(name, main, study.population, contrasts))
