"""What the check looks at in each kind of fit."""

from collections.abc import Callable

import numpy as np

from torchcal.checks.shifts import Estimand, Probe
from torchcal.estimates.estimates import Estimates, differences
from torchcal.inference.influence import Augmented
from torchcal.study.study import Study


def effects_probe(study: Study, scores: Augmented, means: Callable[[int | None], Estimates]) -> Probe:
    """The effects that `ate()` and `att()` give with no arguments, from the arms' `means` among everyone or one arm."""
    wanted: dict[str, tuple[int | None, list[tuple[int, int]], list[str]]] = {}
    if study.main_effect == "ate":
        wanted["the ATE ({})"] = study.among, *study.ate_contrasts(None)
    if study.scope is None or study.main_effect == "att":
        wanted["the ATT ({})"] = study.att_contrasts(None)
    arms, estimands = np.eye(len(study.labels)), []
    for kind, (among, pairs, terms) in wanted.items():
        contrasts = np.array([arms[a] - arms[b] for a, b in pairs])
        estimands += Estimand.each(kind, differences(means(among), pairs, terms), among, contrasts)
    return Probe.of(study, [(1.0, scores)], estimands)


def mean_probe(study: Study, scores: Augmented, mean: Estimates) -> Probe:
    """The mean of an outcome that is seen in arm 1."""
    return Probe.of(study, [(1.0, scores)], Estimand.each("the {}", mean, None, np.array([[0.0, 1.0]])))


def late_probe(study: Study, responses: list[Augmented], seen: list[int], main: Estimates, first: Estimates) -> Probe:
    """The LATE θ, or the one complier mean. To first order it moves with the instrument's effect on `Y − θ D`."""
    sign = -1.0 if seen == [0] else 1.0
    parts = [(-float(main.estimate), responses[0]), *((sign, outcome) for outcome in responses[1:])]
    name = "the {}" if len(seen) == 2 else "the complier mean under {}"
    return Probe.of(study, parts, Estimand.each(name, main, None, np.array([[-1, 1]]) / float(first.estimate)))
