"""Judges whether every arm can speak for each modifier of a projection."""

import numpy as np

from torchcal.arms.weighting import Weighting
from torchcal.checks.inputs import level_concerns
from torchcal.data.frames.inputs import to_numpy
from torchcal.errors import Concern, DataError, OverlapWarning, TorchcalWarning
from torchcal.estimates.sampling import Sampling
from torchcal.study.modifiers import Modifiers
from torchcal.study.strata import Strata

_FEWEST_EFFECTIVE_ROWS, _FEWEST_ROWS_PER_TERM = 10, 8


def require_variation(strata: Strata, modifiers: Modifiers, folds: int) -> None:
    """Raise if an arm is too small for the modifiers in each of some `folds`, or is constant along a combination."""
    arm, names = to_numpy(strata.stratum), modifiers.names
    for t, label in enumerate(strata.arms):
        values = modifiers.values[arm == t]
        if len(values) < _FEWEST_ROWS_PER_TERM * len(names) * folds:
            raise DataError(f"Arm {label!r} has {len(values):,} rows, too few for {len(names)} modifiers. Use fewer.")
        _, sizes, axes = np.linalg.svd((values - values.mean(0)) / modifiers.values.std(0), full_matrices=False)
        if sizes[-1] < 1e-6 * np.sqrt(len(values)):
            raise DataError(
                f"Within arm {label!r}, the modifier {names[np.abs(axes[-1]).argmax()]!r} is constant or follows from "
                "the others, so the effect can't be compared along it. Leave it out, or merge its rare levels."
            )


def modifier_concerns(strata: Strata, sampling: Sampling, weighting: Weighting, modifiers: Modifiers) -> list[Concern]:
    """Warn of a slope that rests on a few rows of some arm, as for a rare level or a modifier with long tails.

    A number that was read as levels is one cause, and is named.
    """
    arm, weight = to_numpy(strata.stratum), to_numpy(sampling.weight * weighting.weights(strata.population))
    centred, found = modifiers.values - modifiers.weight @ modifiers.values, []
    pulls = np.abs(centred @ np.linalg.inv((centred.T * modifiers.weight) @ centred))
    for t, label in enumerate(strata.arms):
        # A row's share of a slope's variance goes with the square of its weight in that slope.
        shares = (weight[arm == t, None] * pulls[arm == t]) ** 2
        effective = shares.sum(0) ** 2 / (shares**2).sum(0)
        found += [(size, name, label) for size, name in zip(effective, modifiers.names, strict=True)]
    size, name, label = min(found, key=lambda item: item[0])
    text = f"The slope of {name!r} rests on about {size:.0f} rows of arm {label!r}, so its interval may be too narrow."
    thin = Concern(OverlapWarning, text, "Merge rare levels, or transform a modifier with long tails.")
    misread = _formula_concerns(modifiers) + level_concerns(modifiers.encoding)
    return misread + [thin] * bool(size < _FEWEST_EFFECTIVE_ROWS)


def _formula_concerns(modifiers: Modifiers) -> list[Concern]:
    formula = modifiers.encoding.formula
    text = (
        "The formula leaves out the intercept, but a projection always has one. So a level's coefficient is its "
        "difference from the reference level, and not its own effect."
    )
    concern = Concern(TorchcalWarning, text, "Leave the intercept in, and use predict() for each level's own effect.")
    return [] if formula is None or formula.has_intercept else [concern]
