"""Chooses the propensity scores that `Fit.plot_overlap` draws."""

from typing import TYPE_CHECKING, Any

import torch

from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.overlap import propensity_log_odds
from torchcal.data.frames.inputs import to_numpy
from torchcal.diagnostics import plots
from torchcal.errors import require_choice
from torchcal.study.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_overlap(study: Study, propensity_weights: PropensityWeights, arm: Any, ax: "Axes | None") -> "Axes":
    """Draw the probability of `arm` within each arm: as mirrored histograms for two arms, and otherwise as boxes."""
    strata, ratio = study.strata, propensity_weights.ratio
    population = strata.population
    arms = strata.representing_arms(population)
    if population.has_missing_outcomes or population.kind != "sample":
        require_choice("arm", arm, (None,))
    if population.has_missing_outcomes:
        scores = 1 / ratio.sum(1)
        label = "Fitted probability of being in the arm and having an observed outcome"
    else:
        k = strata.population_of_arm(arm).strata[-1]
        scores = ratio[:, k] / ratio.sum(1)
        label = f"Fitted probability of {strata.describe_arm(k) if k < len(strata.arms) else strata.labels[k]}"
        if not population.is_everyone and study.settings.calibrated and len(strata.labels) > 2:
            label += ", against the row's own arm"
            arms = strata.weighted_arms
        elif population.arm is not None and study.settings.calibrated:
            # The arm that `among` names has no model of its own, so both arms' scores come from the other arm's model.
            if log_odds := propensity_log_odds(strata, study.data_splits, propensity_weights):
                scores = log_odds[strata.weighted_arms[0]].neg().sigmoid()
            else:  # The models are an earlier fit's, and this fit lacks their regressors.
                arms = sorted({model.model_id.arm or 0 for model in propensity_weights.models})
    stratum, values = to_numpy(strata.stratum), to_numpy(scores)
    if not len(arms) == len(strata.arms) == 2:
        return plots.plot_boxes({strata.labels[t]: values[stratum == t] for t in arms}, label, strata.name, ax)
    weights = to_numpy(
        study.sampling.weight * torch.stack([torch.ones_like(scores), propensity_weights.reported_weights(population)])
    )
    groups = {strata.describe_arm(t): (values[stratum == t], weights[:, stratum == t]) for t in arms}
    return plots.plot_mirrored_histograms(groups, label, ax)
