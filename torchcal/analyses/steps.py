"""The first steps of every fit function: check the data, then run the learners and fit the propensity weights."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchcal.analyses.fit import Fit
from torchcal.arms.fitter import ArmFitter
from torchcal.arms.overlap import fit_overlap_tilting
from torchcal.arms.regression import regress_arms
from torchcal.arms.weighting import PropensityWeights, fit_weights, known_weights
from torchcal.checks.inputs import check_data
from torchcal.errors import ConvergenceError, DataError, OverlapError, join_remedies
from torchcal.inference.models import Model
from torchcal.study.folds import cross_validation_folds
from torchcal.study.learning import Responses, outcome_responses, run_learners
from torchcal.study.prepare import PreparedStudy, StudyBuilder
from torchcal.study.rows import Rows
from torchcal.study.strata import explaining_fold_errors
from torchcal.study.study import Study
from torchcal.study.support import CallOptions, Option, adding_supported_remedies, remedy_if_supported, require_support


def check_before_fitting(
    builder: StudyBuilder, prepared: PreparedStudy, rows: Rows, extra_model_types: Sequence[str] = ()
) -> PreparedStudy:
    """Check the data before any slow work, and return the prepared study with the concerns found.

    `extra_model_types` names the types of model that the analysis fits in addition to propensity and outcome models.
    """
    study = prepared.study
    propensity = builder.options.get("propensity")
    has_propensity_scores = prepared.probabilities is not None or propensity is not None
    model_types = [] if has_propensity_scores and study.strata.labels == study.strata.arms else ["propensity"]
    model_types += [*extra_model_types] if study.outcome is None else [*extra_model_types, "outcome"]
    study = check_data(
        prepared,
        rows,
        builder.inputs.frame,
        builder.options,
        model_types,
        allow_small_among=builder.population_arguments.allow_small_among,
    )
    if isinstance(propensity, Fit):
        treatment = rows.columns.get("treatment")
        _require_same_rows(study, propensity._study, None if treatment is None else str(treatment.name), prepared.call)
    with explaining_fold_errors(study.strata, "give CrossValidation fewer folds", "give penalty= a number"):
        for model_type in model_types:
            cross_validation_folds(study, model_type)  # Raises if a stratum is too small for the folds.
    return replace(prepared, study=study)


@contextmanager
def blaming_leaks(study: Study) -> Iterator[None]:
    """Name the likely cause in a model's failure, if the checks have found a covariate that gives the outcome."""
    try:
        yield
    except (ConvergenceError, OverlapError) as error:
        leaks = [str(concern) for concern in study.concerns if concern.code == "outcome_leak"]
        if not leaks:
            raise
        raise type(error)(f"{leaks[0]} That is the likely cause of this failure: {error}") from error


async def learn_features_and_fit_weights(
    prepared: PreparedStudy, options: Mapping[str, Any], responses: Callable[[], Responses] | None = None
) -> tuple[Study, PropensityWeights]:
    """Return the study with any learned regressors added, and the weights that the `propensity` argument asks for.

    `responses` returns the responses that the learners are trained on. The default is the study's outcome.
    """
    study, known_probabilities = prepared.study, prepared.probabilities
    tilting = None
    with study.sums.propagate_errors():
        study = run_learners(
            prepared,
            responses or partial(outcome_responses, study.strata, study.full_sample, study.outcome, study.family),
        )
    propensity = options.get("propensity")
    if isinstance(propensity, Fit):
        earlier_weights = propensity._propensity_weights
        return study, replace(
            earlier_weights,
            ratio=earlier_weights.ratio.to(study.sampling.weight),
            user_supplied=True,
            initial_regressions=[],
        )
    fitter = ArmFitter.of(study)
    if study.strata.population.kind == "overlap":
        tilting = fit_overlap_tilting(fitter, known_probabilities)
        study = replace(study, remarks=[*study.remarks, tilting.remark])
        fitter = replace(fitter, sampling=tilting.tilted_sampling)
    with adding_supported_remedies(prepared.call):
        propensity_weights = await (
            fit_weights(fitter, {}, _initial_regressions(study, fitter))
            if known_probabilities is None
            else known_weights(fitter, known_probabilities)
        )
    return study, propensity_weights if tilting is None else replace(
        propensity_weights, tilting=tilting, n_extreme_rows=0
    )


def _initial_regressions(study: Study, fitter: ArmFitter) -> list[Model]:
    """Fit the unweighted outcome models that the doubly calibrated method starts from. Other methods have none.

    A linear model's variance function is constant, so it would not change the weights, and is not fitted.
    """
    if study.settings.method != "doubly-calibrated" or study.outcome is None or study.family.is_linear:
        return []
    unweighted = fitter.with_method("likelihood")
    return regress_arms(unweighted, "outcome", study.outcome, study.family, fitter.zeros() + 1, tag=", initial").models


def _require_same_rows(study: Study, earlier_study: Study, treatment: str | None, call: CallOptions) -> None:
    """Raise `DataError` unless the weights of an earlier fit, given as `propensity`, are valid for this study."""
    strata, earlier_strata = study.strata, earlier_study.strata
    for population in strata.population, earlier_strata.population:
        require_support({Option.EARLIER_FIT: True, **population.options})
    same_rows = np.array_equal(study.used_rows, earlier_study.used_rows) and torch.equal(
        strata.stratum.cpu(), earlier_strata.stratum.cpu()
    )
    if not same_rows or not torch.allclose(
        study.sampling.weight.cpu().float(), earlier_study.sampling.weight.cpu().float()
    ):
        raise DataError(
            "The fit given as propensity was made on other rows, arms or sample weights, so its weights do not apply "
            "here. Fit it on the same data in the same order, or pass probabilities."
        )
    if not set(strata.weighted_arms) <= set(earlier_strata.weighted_arms) or earlier_strata.population.arm not in (
        None,
        strata.population.arm,
    ):
        among = f"among={earlier_strata.labels[earlier_strata.population.arm or 0]!r}"
        remedy = join_remedies(
            remedy_if_supported(call, Option.AMONG, f"pass {among} here too"), "fit it again without among="
        )
        raise DataError(
            f"The fit given as propensity was made with {among}, so it lacks weights that this call needs. {remedy}"
        )
    encoding = earlier_study.preprocessor.encoding
    for role, name in {"outcome": study.outcome_info and study.outcome_info.name, "treatment": treatment}.items():
        if encoding and name in [str(column.key) for column in encoding.columns]:
            raise DataError(
                f"The fit given as propensity was made with the {role} {name!r} among its covariates. "
                f"Fit it again with covariates= a list that leaves the {role} out."
            )
