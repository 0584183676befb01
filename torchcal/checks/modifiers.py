"""Checks that every arm has enough data to estimate how the effect varies with each modifier of a projection."""

import numpy as np

from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.inputs import labelled_number_concerns
from torchcal.data.frames.inputs import to_numpy
from torchcal.errors import Concern, DataError, OverlapWarning, TorchcalWarning
from torchcal.estimates.sampling import Sampling
from torchcal.study.modifiers import Modifiers
from torchcal.study.strata import Strata

# Decides a warning: a projection warns if the variance of some slope comes from fewer than this effective number of
# rows in some arm, because the slope's interval may then be too narrow.
_MIN_EFFECTIVE_ROWS = 10
# Decides an error: each arm needs at least this many rows for each modifier, in each cross-fitting fold.
_MIN_ROWS_PER_MODIFIER = 8
# Decides an error: modifiers count as collinear within an arm if some unit-length combination of the standardized
# modifiers has a standard deviation below this there.
_MIN_MODIFIER_STD = 1e-6


def require_variation(strata: Strata, modifiers: Modifiers, n_folds: int) -> None:
    """Raise if an arm has too few rows per modifier and fold, or if the modifiers are collinear within an arm."""
    arm, names = to_numpy(strata.stratum), modifiers.names
    for t, label in enumerate(strata.arms):
        values = modifiers.values[arm == t]
        if len(values) < _MIN_ROWS_PER_MODIFIER * len(names) * n_folds:
            raise DataError(f"Arm {label!r} has {len(values):,} rows, too few for {len(names)} modifiers. Use fewer.")
        standardized = (values - values.mean(0)) / modifiers.values.std(0)
        _, singular_values, axes = np.linalg.svd(standardized, full_matrices=False)
        if singular_values[-1] < _MIN_MODIFIER_STD * np.sqrt(len(values)):
            raise DataError(
                f"Within arm {label!r}, the modifier {names[np.abs(axes[-1]).argmax()]!r} is constant or follows from "
                "the others, so how the effect varies with it can't be estimated. Leave it out, or merge its rare "
                "levels."
            )


def modifier_concerns(
    strata: Strata, sampling: Sampling, propensity_weights: PropensityWeights, modifiers: Modifiers
) -> list[Concern]:
    """Warn of a slope that rests on a few rows of some arm, as for a rare level or a modifier with long tails.

    Also warn of a formula with no intercept, and of a number that was read as levels, which is one cause of rare ones.
    """
    arm = to_numpy(strata.stratum)
    weight = to_numpy(sampling.weight * propensity_weights.weights(strata.population))
    centred = modifiers.values - modifiers.weight @ modifiers.values
    slope_weights = np.abs(centred @ np.linalg.inv((centred.T * modifiers.weight) @ centred))
    candidates = []
    for t, label in enumerate(strata.arms):
        # A row's share of a slope's variance is proportional to the square of its weight in that slope.
        shares = (weight[arm == t, None] * slope_weights[arm == t]) ** 2
        effective_sizes = shares.sum(0) ** 2 / (shares**2).sum(0)
        candidates += [(size, name, label) for size, name in zip(effective_sizes, modifiers.names, strict=True)]
    size, name, label = min(candidates, key=lambda item: item[0])
    concerns = _no_intercept_concerns(modifiers) + labelled_number_concerns(modifiers.encoding)
    if size < _MIN_EFFECTIVE_ROWS:
        text = (
            f"The slope of {name!r} rests on about {size:.0f} rows of arm {label!r}, so its interval may be too narrow."
        )
        remedy = "Merge rare levels, or transform a modifier with long tails."
        concerns.append(Concern(OverlapWarning, "sparse_modifier", text, remedy))
    return concerns


def _no_intercept_concerns(modifiers: Modifiers) -> list[Concern]:
    """Warn if the modifiers' formula leaves out the intercept, which a projection always has."""
    formula = modifiers.encoding.formula
    text = (
        "The formula leaves out the intercept, but a projection always has one. So a level's coefficient is its "
        "difference from the reference level, and not its own effect."
    )
    concern = Concern(
        TorchcalWarning,
        "intercept_added",
        text,
        "Leave the intercept in, and use predict() for each level's own effect.",
    )
    return [] if formula is None or formula.has_intercept else [concern]
