"""The steps that every fit function starts with: first all that can be refused, then the learners and the weights."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchcal.analyses.fit import Fit
from torchcal.arms.fitter import ArmFitter
from torchcal.arms.tilt import fit_tilt
from torchcal.arms.weighting import Weighting, fit_weights, known_weights
from torchcal.checks.inputs import judge_data
from torchcal.errors import DataError, either
from torchcal.study.folding import stage_folds
from torchcal.study.learning import Responses, learn, outcome_responses
from torchcal.study.prepare import Prepared, Reader
from torchcal.study.rows import Rows
from torchcal.study.strata import explaining_folds
from torchcal.study.study import Study
from torchcal.study.support import Call, Option, offer, offering, require_support


def check_before_fitting(reader: Reader, prepared: Prepared, rows: Rows, more_stages: Sequence[str] = ()) -> Prepared:
    """Check the data before any long work. `more_stages` names the analysis's models beyond propensity and outcome."""
    study, given = prepared.study, reader.options.get("propensity")
    known = prepared.probabilities is not None or given is not None
    stages = [] if known and study.strata.labels == study.strata.arms else ["propensity"]
    stages += [*more_stages] if study.outcome is None else [*more_stages, "outcome"]
    study = judge_data(prepared, rows, reader.options, stages, allow_small_among=reader.aim.allow_small_among)
    if isinstance(given, Fit):
        treatment = rows.columns.get("treatment")
        _require_same_rows(study, given._study, None if treatment is None else str(treatment.name), prepared.call)
    with explaining_folds(study.strata, "give CrossValidation fewer folds", "give penalty= a number"):
        for stage in stages:
            stage_folds(study, stage)  # Raises if a stratum is too small for the folds.
    return replace(prepared, study=study)


def weigh(
    prepared: Prepared, options: Mapping[str, Any], responses: Callable[[], Responses] | None = None
) -> tuple[Study, Weighting]:
    """The study with its learners' regressors, and the weights that the `propensity` argument asks for.

    `responses` gives what any learners make regressors from. By default that is the study's outcome.
    """
    study, chances, tilt = prepared.study, prepared.probabilities, None
    with study.sums.together():
        study = learn(
            prepared, responses or partial(outcome_responses, study.strata, study.whole, study.outcome, study.family)
        )
    if isinstance(given := options.get("propensity"), Fit):
        earlier = given._weighting
        return study, replace(earlier, ratio=earlier.ratio.to(study.sampling.weight), given=True)
    fitter = ArmFitter.of(study)
    if study.strata.population.kind == "overlap":
        tilt = fit_tilt(fitter, chances)
        study, fitter = replace(study, remarks=[*study.remarks, tilt.remark]), replace(fitter, sampling=tilt.tilted)
    with offering(prepared.call):
        weighting = fit_weights(fitter, {}) if chances is None else known_weights(fitter, chances)
    return study, weighting if tilt is None else replace(weighting, tilt=tilt, n_certain=0)


def _require_same_rows(study: Study, other: Study, treatment: str | None, call: Call) -> None:
    strata, theirs = study.strata, other.strata
    for population in strata.population, theirs.population:
        require_support({Option.EARLIER_FIT: True, **population.options})
    same = np.array_equal(study.used, other.used) and torch.equal(strata.stratum.cpu(), theirs.stratum.cpu())
    if not same or not torch.allclose(study.sampling.weight.cpu().float(), other.sampling.weight.cpu().float()):
        raise DataError(
            "propensity was fitted on other rows, arms or sample weights. Fit it on the same data in the same order, "
            "or pass probabilities."
        )
    if not set(strata.weighted) <= set(theirs.weighted) or theirs.population.arm not in (None, strata.population.arm):
        among = f"among={theirs.labels[theirs.population.arm or 0]!r}"
        remedy = either(offer(call, Option.AMONG, f"pass {among} here too"), "fit it again without among=")
        raise DataError(f"propensity was fitted with {among}. {remedy}")
    encoding = other.recipe.encoding
    for role, name in {"outcome": study.outcome_info and study.outcome_info.name, "treatment": treatment}.items():
        if encoding and name in [str(column.key) for column in encoding.columns]:
            raise DataError(
                f"propensity was fitted with the {role} {name!r} among its covariates. "
                f"Fit it again with covariates= a list that leaves the {role} out."
            )
