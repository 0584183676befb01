"""Cox models of each event type: the event of interest, a competing event, and censoring."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import torch

from torchcal.analyses.survival.imputation import EVENT_TYPE_NAMES, Timeline
from torchcal.arms.fitter import ArmFitter, make_model_id
from torchcal.data.frames.status import CENSORED, COMPETING, EVENT
from torchcal.inference.model_fitter import ModelFitter
from torchcal.inference.models import Model, ModelId
from torchcal.nn.families import POISSON
from torchcal.optim import CrossValidation
from torchcal.optim.cox import CoxObjective
from torchcal.runtime.batching import gather, run
from torchcal.study.arms import MIN_ROWS_TO_MODEL
from torchcal.study.data_split import DataSplit
from torchcal.study.follow_up import FollowUp
from torchcal.study.strata import Strata

# Changes estimates: in `fit_survival` with cross-validated penalties, a regressor is left unpenalized if its squared z
# statistics in the Cox models sum to more than this value. Each squared z statistic is approximated by the squared
# standardized coefficient times the number of events.
_MIN_STRONG_SQUARED_Z = 2.0**2
# Changes estimates: in `fit_survival`, a model may have one unpenalized regressor of that kind for this many events.
# The strongest predictors are chosen first.
_MIN_EVENTS_PER_UNPENALIZED_TERM = 5


def fit_hazards(fitter: ArmFitter, follow_up: FollowUp) -> list[Model]:
    """Fit the Cox models of each arm that has censored rows.

    An event type with very few occurrences in an arm gets no model, so all the arm's rows share one hazard for it.
    """
    data_splits = fitter.data_splits if fitter.data_splits[0].regressors.design.width > 1 else []
    return [model for data_split in data_splits for model in run(_fit_data_split(fitter, data_split, follow_up))]


async def _fit_data_split(fitter: ArmFitter, data_split: DataSplit, follow_up: FollowUp) -> list[Model]:
    """Fit one data split's Cox models.

    After cross-validation, each model is solved again at its chosen penalty, with the strong predictors unpenalized.
    """
    strata = fitter.strata
    template = fitter.sampling.weight
    timeline = Timeline(follow_up, data_split.rows)
    model_fitter = fitter.model_fitter("hazard", data_split)
    objective = partial(CoxObjective, times=torch.from_numpy(timeline.step).to(template.device))
    counts = np.array(
        [timeline.event_indicators[:, data_split.stratum_slice(arm)].sum(1) for arm in range(len(strata.arms))]
    )
    models_to_fit = np.argwhere((counts >= MIN_ROWS_TO_MODEL) & (counts[:, [CENSORED]] > 0)).tolist()

    async def fit(model_fitter: ModelFitter, arm: int, event_type: int) -> Model:
        has_event = torch.from_numpy(timeline.event_indicators[event_type]).to(template)
        in_arm = (strata.stratum[data_split.rows] == arm).to(template)
        model = await model_fitter.fit(
            _cox_model_id(strata, data_split, arm, event_type),
            [EVENT_TYPE_NAMES[event_type]],
            POISSON.loss(),
            has_event,
            in_arm,
            objective,
        )
        model.coef[:, 0] = 0
        return replace(model, family=POISSON)

    batch_size, progress = model_fitter.batch_size(1), fitter.settings.progress
    models = await gather(lambda key: fit(model_fitter, *key), models_to_fit, batch_size, "Cox models", progress)
    if not isinstance(model_fitter.penalty_rule, CrossValidation):
        return models
    strong_columns = {
        event_type: _rank_strong_regressors(strata, data_split, follow_up, models, [event_type])
        for event_type in EVENT_TYPE_NAMES
    }

    async def refit(position: int) -> Model:
        model, (arm, event_type) = models[position], models_to_fit[position]
        unpenalized = cap_by_events_per_variable(strong_columns[event_type], counts[arm, event_type])
        if not unpenalized:
            return model
        second_fitter = replace(model_fitter, penalty_rule=model.penalty, unpenalized_if_possible=unpenalized)
        return replace(await fit(second_fitter, arm, event_type), path=model.path)

    return await gather(refit, range(len(models)), batch_size, "Cox models, refitted", progress)


def _cox_model_id(strata: Strata, data_split: DataSplit, arm: int, event_type: int) -> ModelId:
    """Return the identifier of the Cox model for one data split, arm and event type."""
    return make_model_id("hazard", data_split, f"{EVENT_TYPE_NAMES[event_type]}[{strata.labels[arm]}]", arm)


def _rank_strong_regressors(
    strata: Strata, data_split: DataSplit, follow_up: FollowUp, models: list[Model], event_types: Iterable[int]
) -> list[int]:
    """Return the regressors that strongly predict the given event types in the Cox models, strongest first."""
    coef_by_model = {model.model_id: model.coef[0, 1:] for model in models}
    rows = data_split.rows.cpu().numpy()
    squared_z = np.zeros(len(data_split.regressors.penalty_factors))
    for arm, event_type in product(range(len(strata.arms)), event_types):
        count = follow_up.ended_by(event_type, follow_up.last_horizon)[rows[data_split.stratum_slice(arm)]].sum()
        squared_z += count * coef_by_model.get(_cox_model_id(strata, data_split, arm, event_type), 0) ** 2
    return [*map(int, np.argsort(-squared_z)[: (squared_z > _MIN_STRONG_SQUARED_Z).sum()])]


def strong_regressors(fitter: ArmFitter, follow_up: FollowUp, models: list[Model]) -> list[list[int]]:
    """Return each data split's strong predictors of the event or of a competing event, strongest first."""
    return [
        _rank_strong_regressors(fitter.strata, data_split, follow_up, models, (EVENT, COMPETING))
        for data_split in fitter.data_splits
    ]


def cap_by_events_per_variable(strong_columns: list[int], n_events: float) -> list[int]:
    """Return as many of the strongest regressors as a model with `n_events` events can leave unpenalized."""
    return strong_columns[: int(n_events // _MIN_EVENTS_PER_UNPENALIZED_TERM)]
