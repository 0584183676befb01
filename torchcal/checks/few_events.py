"""Checks for yes/no outcomes with too few events: in an arm, or for the number of regressors that may confound."""

import numpy as np
import torch
from torch import Tensor

from torchcal.arms.weighting import PropensityWeights
from torchcal.checks.bias_inputs import BiasCheckInput
from torchcal.checks.imbalance import Imbalance
from torchcal.design.base import Design
from torchcal.errors import BiasWarning, Concern, TorchcalWarning, as_sentence, pluralize
from torchcal.estimates.sampling import Sampling
from torchcal.nn.families import BINOMIAL
from torchcal.study.strata import Strata, describe_stratum
from torchcal.study.study import Study

# Decides a warning: a fit warns if an arm has fewer events than this, or fewer rows without the event. With times to an
# event, the events by each horizon are counted.
MIN_EVENTS = 5
# Decides a warning: with fewer events than this for each regressor, neither the marginal likelihood of the ridge
# prediction nor the bias check reliably detects an effect that is spread over all the regressors.
_MIN_EVENTS_PER_REGRESSOR = 2
# Decides a warning: a fitted prediction is taken to adjust for all the regressors together if it has at least this many
# degrees of freedom for each of them.
_MIN_DF_PER_REGRESSOR = 0.25
# Decides a warning: the weighted arms differ in many regressors together if the sum of their squared differences lies
# more than this many standard deviations above its mean under random assignment.
_MAX_IMBALANCE_Z = 2.0
# Decides a warning: the sum of squared differences omits this many of the largest, so that imbalance in a few
# regressors is not mistaken for imbalance in many.
_N_LARGEST_OMITTED = 3
# Decides a warning: the mean and standard deviation of the sum of squared differences come from this many random sign
# flips of the rows or clusters.
_N_SIGN_FLIPS = 32


def few_events_concerns(strata: Strata, sampling: Sampling, outcome: Tensor) -> list[Concern]:
    """Warn if a yes/no `outcome` has only a handful of events, or of rows without the event, in some arm."""
    arms = [t for t in strata.compared_strata if t in strata.representing_arms(strata.population)]
    events = sampling.sums.total(outcome @ strata.membership[:, arms].to(outcome)).round().astype(int)
    counts = [(count, t, "event") for t, count in zip(arms, events, strict=True)]
    counts += [(strata.counts[t] - count, t, "non-event") for t, count in zip(arms, events, strict=True)]
    count, arm, kind = min(counts)
    if count >= MIN_EVENTS:
        return []
    text = as_sentence(
        f"{describe_stratum(strata, arm)} has {'only ' + pluralize(count, kind) if count else f'no {kind}'}, which is "
        "too few to fit its outcome model. The estimate relies on the weights alone, and its interval is approximate"
    )
    return [Concern(TorchcalWarning, "few_events", text, "Use a commoner outcome, or a larger sample.")]


def events_per_regressor_concerns(
    study: Study, propensity_weights: PropensityWeights, check_input: BiasCheckInput | None
) -> list[Concern]:
    """Warn if the ridge prediction was dropped, although the events are too few to show that it wasn't needed.

    The warning also needs the weighted arms to differ in many regressors, since there is otherwise nothing to confound.
    """
    settings, full_sample = study.settings, study.full_sample
    if not settings.tries_ridge_prediction or check_input is None or study.family is not BINOMIAL:
        return []
    n_regressors = study.preprocessor.n_searchable or len(full_sample.regressors.penalty_factors)
    n_rows = sum(study.strata.counts[t] for t in study.strata.weighted_arms)
    assert study.outcome is not None
    n_events = float(study.sums.total(study.outcome[study.strata.in_strata(study.strata.weighted_arms)].sum()))
    n_events = min(n_events, n_rows - n_events)
    if (
        n_events >= _MIN_EVENTS_PER_REGRESSOR * n_regressors
        or study.learned_df_share("outcome") * n_rows >= _MIN_DF_PER_REGRESSOR * n_regressors
    ):
        return []
    imbalance = Imbalance(study, propensity_weights, study.strata.population)
    if not _imbalance_z(imbalance, full_sample.regressors.design, n_regressors, settings.seed) > _MAX_IMBALANCE_Z:
        return []
    text = (
        f"Possible bias: the weighted arms still differ in many of the {n_regressors:,} regressors together, and "
        f"{pluralize(round(n_events), 'event')} are too few to show whether those regressors also affect the outcome. "
        "The outcome models leave most of them out, and the interval does not allow for the bias if they matter."
    )
    remedy = "Use fewer regressors, such as leading principal components, or more rows."
    return [Concern(BiasWarning, "few_events_per_regressor", text, remedy)]


def _imbalance_z(imbalance: Imbalance, design: Design, n_regressors: int, seed: int) -> float:
    """How far the arms' squared differences in the first regressors exceed chance, in standard deviations."""
    weights, sums = imbalance.imbalance_weights, imbalance.sums
    generator = np.random.default_rng([seed, sums.rank])

    def squared_differences(signed_weights: Tensor) -> float:
        squares = np.square(sums.total(design.moments(signed_weights))[:, 1 : 1 + n_regressors])
        return float(np.sort(squares)[:, :-_N_LARGEST_OMITTED].sum())

    n_units = weights.shape[1] if imbalance.clusters is None else int(imbalance.clusters.max()) + 1
    by_chance = []
    for _ in range(_N_SIGN_FLIPS):
        signs = torch.from_numpy(generator.choice([-1.0, 1.0], n_units)).to(weights)
        by_chance.append(
            squared_differences(weights * (signs if imbalance.clusters is None else signs[imbalance.clusters]))
        )
    return (squared_differences(weights) - float(np.mean(by_chance))) / max(float(np.std(by_chance)), 1e-300)
