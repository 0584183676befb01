"""The term search as a learner: it turns `TrainingData` into selected terms and fitted predictions.

Every selected term is penalized, like the covariates. A penalty shrinks the strong terms and so biases the estimate,
but leaving all the terms unpenalized would lengthen the interval. The search's own prediction, fitted on all the arms
together, is therefore added as one more regressor, and only that prediction is unpenalized in the outcome models. When
the signal is spread over many columns, the marginal likelihood favours a ridge-regression prediction, which is used
instead.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.row_readers import array_reader
from torchcal.errors import pluralize
from torchcal.learners.learner import LearnedFeatures, PredictionTask, TrainingData
from torchcal.learners.response import Response
from torchcal.learners.ridge.expansion import PenalizedColumns
from torchcal.learners.ridge.penalty_groups import (
    LINEAR_TERMS,
    N_PENALTY_GROUPS,
    SQUARES,
    PenaltyGroups,
    initial_basis_functions,
)
from torchcal.learners.ridge.prediction import fit_ridge_prediction
from torchcal.learners.search.basis import Basis
from torchcal.learners.search.levels import ManyLevelCovariate, fit_fixed_effects
from torchcal.learners.search.leverage import compute_in_sample_shift, prediction_leverage
from torchcal.learners.search.searcher import SelectedModel, TermSearcher
from torchcal.learners.search.selection import DF_PER_TERM
from torchcal.learners.search.settings import Search
from torchcal.learners.search.stepwise import SearchBudget
from torchcal.runtime.reductions import group_totals

# Changes estimates: the limits on the work of `search=True`. Larger limits can find more terms, and take longer. They
# were chosen on the designs used to tune the term search.
_FULL_BUDGET = SearchBudget(
    rows_per_sqrt_n=128,
    max_columns=512,
    max_bins=64,
    max_rounds=12,
    max_parents=64,
    max_proposals=100,
    max_pairs=8,
    min_improvement=4,
    linear_combinations=True,
)
# Changes estimates: the limits of the brief term search that precedes a ridge prediction when the user asked for no
# search. It gives the ridge prediction a sparse model to be compared with, and a few strong terms to include.
_BRIEF_BUDGET = SearchBudget(
    rows_per_sqrt_n=64,
    max_columns=128,
    max_bins=32,
    max_rounds=4,
    max_parents=16,
    max_proposals=32,
    max_pairs=4,
    min_improvement=10,
    linear_combinations=False,
)
# Changes estimates: with more regressors than this, the ridge prediction's squares, products and cosines use only the
# regressors that the term search kept after screening.
_MAX_NONLINEAR_COLUMNS = 1_024


def learn_terms(search: Search, training_data: TrainingData) -> LearnedFeatures:
    """Select the terms that the responses and the treatment depend on, and return them with the fitted predictions."""
    searcher, treatments, responses = _set_up_search(search, _FULL_BUDGET, training_data)
    models = [
        _fit_model(searcher, task, response)
        for task, response in zip(training_data.response_tasks, responses, strict=True)
    ]
    basis = Basis(
        searcher,
        models + [searcher.select_terms(treatment) for treatment in treatments],
        [task.name for task in training_data.response_tasks],
    )
    features = _build_features(basis, training_data, models, responses, treatments)
    counts = {"term": len(basis.products), "fitted prediction": len(basis.prediction_names)}
    added = " and ".join(pluralize(count, kind) for kind, count in counts.items() if count)
    remarks = [f"The term search added {added or 'no terms'}"]
    if search.smooth:
        remarks += features.remarks
    return replace(features, remarks=remarks)


def learn_ridge_prediction(training_data: TrainingData) -> LearnedFeatures | None:
    """Fit ridge predictions after a brief term search. Returns None unless some response keeps its ridge prediction."""
    searcher, treatments, responses = _set_up_search(Search(), _BRIEF_BUDGET, training_data)
    models = [
        _fit_model(searcher, task, response)
        for task, response in zip(training_data.response_tasks, responses, strict=True)
    ]
    if not any(model.ridge for model in models):
        return None
    return _build_features(
        Basis(searcher, models, [task.name for task in training_data.response_tasks]),
        training_data,
        models,
        responses,
        treatments,
    )


def _set_up_search(
    search: Search, budget: SearchBudget, training_data: TrainingData
) -> tuple[TermSearcher, list[Response], list[Response]]:
    """Return a searcher, the treatment responses and the other responses, all restricted to the training rows."""
    search_space, training = training_data.search_space, training_data.training_mask
    treatments, responses = (
        [search_space.response(task.values, task.observed & training, task.family) for task in tasks]
        for tasks in (training_data.treatment_tasks, training_data.response_tasks)
    )
    signals = torch.stack([response.values for response in treatments + responses])
    training = training[search_space.order]
    signals = signals.where(training, signals.sum(1, keepdim=True) / training.sum())
    groups = replace(search_space.groups, codes=search_space.groups.codes.where(training, -1))
    return TermSearcher(replace(search_space, groups=groups), signals, search, budget), treatments, responses


def _fit_model(searcher: TermSearcher, task: PredictionTask, raw_response: Response) -> SelectedModel:
    """Return the selected terms of a response, or a ridge prediction together with the terms that it retains."""
    response = _subtract_fixed_effects(searcher, raw_response)
    model = searcher.select_terms(response, task.usable_indicators)
    if not searcher.search.smooth or not searcher.n_columns or not searcher.sums.total(response.weight.sum()):
        return model
    penalty_groups = _candidate_penalty_groups(searcher, task, response)
    sparse_model = searcher.sparse_model(model)
    ridge = fit_ridge_prediction(
        penalty_groups, response, sparse_model, searcher.search.strictness, searcher.search_space.seed
    )
    if ridge is None:
        return model
    kept_terms = [0, *(1 + np.flatnonzero(ridge.term_coef[:, 1:].any(0)))]
    return SelectedModel([model.products[j] for j in kept_terms], ridge.term_coef[:, kept_terms], ridge=ridge)


def _candidate_penalty_groups(searcher: TermSearcher, task: PredictionTask, response: Response) -> PenaltyGroups:
    """Return every penalty group that the ridge regression of a response may use."""
    groups, design = searcher.search_space.groups, searcher.table.design
    columns = 1 + np.flatnonzero(searcher.eligible)
    codes = groups.codes.where(response.weight > 0, -1)
    n_groups = groups.indicators.shape[1]
    group_weights = searcher.sums.total(group_totals(response.weight, codes + 1, n_groups + 1))[1:]
    indicators = groups.indicators[
        [j for j in task.usable_indicators if len(set(groups.indicators[j, group_weights > 0])) > 1]
    ]
    linear = PenalizedColumns(
        design, codes, columns, np.ones((n_groups, len(columns))), np.full(len(columns), LINEAR_TERMS), searcher.sums
    )
    inputs = columns if len(columns) <= _MAX_NONLINEAR_COLUMNS else 1 + searcher.table.columns
    basis_functions = initial_basis_functions(
        design, inputs, searcher.rows.sort().values, searcher.sums, searcher.search_space.seed
    )
    penalty_groups = PenaltyGroups(
        linear,
        indicators - (indicators @ group_weights / group_weights.sum())[:, None],
        inputs,
        basis_functions,
        np.ones(n_groups),
    )
    return (
        penalty_groups
        if searcher.search.max_factors > 1
        else penalty_groups.subset(np.arange(N_PENALTY_GROUPS) <= SQUARES)
    )


def _build_features(
    basis: Basis,
    training_data: TrainingData,
    models: list[SelectedModel],
    responses: list[Response],
    treatments: list[Response],
) -> LearnedFeatures:
    """Add each response's predictions and fixed effects to a basis, and return the basis as learned features."""
    searcher = basis.searcher
    unpenalized, leverage, in_sample_shift = {}, {}, {}
    used_categoricals = set()
    remarks = []
    for task, response, model in zip(training_data.response_tasks, responses, models, strict=True):
        unpenalized[task.name] = basis.add_predictions(model, task.group_names, task.name)
        if unpenalized[task.name]:
            remarks.append(_prediction_remark(task, model))
        effects = _significant_fixed_effects(searcher, response, model)
        unpenalized[task.name] += [
            basis.add_level_values(categorical, values, f"{task.name} by {categorical.name}")
            for categorical, values in effects.items()
        ]
        used_categoricals |= set(effects)
        if training_data.fold is None:
            leverage[task.name] = prediction_leverage(searcher, response, model, list(effects))
            if model.ridge or response.clusters is not None:
                in_sample_shift[task.name] = compute_in_sample_shift(
                    searcher, _subtract_fixed_effects(searcher, response), model
                )
    _add_treatment_shares(basis, training_data, treatments, used_categoricals)
    terms = basis.feature_map()
    positions = training_data.search_space.order.argsort()[training_data.rows].cpu().numpy()
    row_reader = array_reader(basis.values().T, training_data.rows.device, terms.names[terms.in_features :]).take(
        positions
    )
    return LearnedFeatures(row_reader, terms, unpenalized, leverage, in_sample_shift, remarks)


def _add_treatment_shares(
    basis: Basis, training_data: TrainingData, treatments: list[Response], used_categoricals: set[ManyLevelCovariate]
) -> None:
    """Add the share of each level's rows that are in an arm, as a regressor.

    A categorical gets one if it predicts the treatment, or if its fixed effects were added for a response.
    """
    sums = basis.searcher.sums
    for categorical, (task, treatment) in product(
        basis.searcher.categoricals, zip(training_data.treatment_tasks, treatments, strict=True)
    ):
        if categorical in used_categoricals or categorical.is_significant(treatment.values, treatment.weight, sums):
            shares = categorical.means(treatment.values[None], treatment.weight, sums)[0].cpu().numpy()
            basis.add_level_values(categorical, shares, f"share of {task.name} by {categorical.name}")


def _prediction_remark(task: PredictionTask, model: SelectedModel) -> str:
    """Return the summary's remark on which kind of prediction was kept for a response."""
    df = DF_PER_TERM * (len(model.products) - 1) + (round(model.ridge.df) if model.ridge else 0)
    kind = "a ridge-regression prediction" if model.ridge else "the selected terms' prediction"
    return f"The {task.name} models use {kind} as a regressor, with {pluralize(df, 'degree')} of freedom"


def _indicator_values(searcher: TermSearcher, like: Tensor) -> Tensor:
    """Return the group indicators' values `(indicators, n)`, with the dtype and device of `like`."""
    groups = searcher.search_space.groups
    return torch.from_numpy(groups.indicators).to(like)[:, groups.codes]


def _subtract_fixed_effects(searcher: TermSearcher, response: Response) -> Response:
    """Subtract the significant fixed effects from a linear response, because they would hide the other terms."""
    categoricals = [
        categorical
        for categorical in searcher.categoricals
        if response.family.is_linear and categorical.is_significant(response.values, response.weight, searcher.sums)
    ]
    if not categoricals:
        return response
    effects = fit_fixed_effects(
        categoricals,
        torch.cat([_indicator_values(searcher, response.values), response.values[None]]),
        response.weight,
        searcher.sums,
    )[0]
    return replace(
        response,
        values=response.values
        - sum(effect[categorical.codes] for categorical, effect in zip(categoricals, effects, strict=True)),
    )


def _significant_fixed_effects(
    searcher: TermSearcher, response: Response, model: SelectedModel
) -> dict[ManyLevelCovariate, np.ndarray]:
    """Return the fixed effects of each categorical that predicts a model's residuals, fitted on all groups together."""
    if not searcher.categoricals:
        return {}
    fitted = searcher.fitted_means(response, model)[None]
    weight, sums = response.weight, searcher.sums
    categoricals = [
        categorical
        for categorical in searcher.categoricals
        if categorical.is_significant(response.values - fitted[0], weight, sums)
    ]
    if not categoricals:
        return {}
    effects = fit_fixed_effects(
        categoricals, torch.cat([_indicator_values(searcher, fitted), fitted, response.values[None]]), weight, sums
    )[0]
    return {
        categorical: categorical.on_link_scale(effect, response, sums)
        for categorical, effect in zip(categoricals, effects, strict=True)
    }
