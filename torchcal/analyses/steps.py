"""The steps that every fit function starts with: first all that can be refused, then the learners and the weights."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchcal.analyses.fit import Fit
from torchcal.checks.inputs import judge_data
from torchcal.errors import DataError, either
from torchcal.inference.tilt import fit_tilt
from torchcal.inference.weighting import Weighting, fit_weights, known_weights
from torchcal.study.folding import stage_folds
from torchcal.study.learning import learn
from torchcal.study.population import Aim
from torchcal.study.prepare import Prepared, prepare
from torchcal.study.strata import explaining_folds
from torchcal.study.study import Study
from torchcal.study.support import Call, Option, offer, offering, require_support


def begin(data: Any, options: Mapping[str, Any], columns: Mapping[str, Any], aim: Aim, **more: Any) -> Prepared:
    """Read a call as `prepare` does, and judge its data. No long work is done."""
    prepared, rows = prepare(data, options, columns, aim, **more)
    given = options.get("propensity")
    with prepared.study.sums.together():
        study = judge_data(prepared, rows, options)
        if isinstance(given, Fit):
            _require_same_rows(study, given._study, prepared.uptake.name if prepared.uptake else None, prepared.call)
        modelled = given is None or study.labels != study.arms
        stages = {"propensity": modelled, "treatment": prepared.uptake, "outcome": study.outcome_info}
        with explaining_folds(study, "give CrossValidation fewer folds", "give penalty= a number"):
            for stage in filter(stages.get, stages):
                stage_folds(study, stage, study.whole)  # It refuses a stratum that is too small for the folds.
    return replace(prepared, study=study)


def weigh(prepared: Prepared, options: Mapping[str, Any]) -> tuple[Study, Weighting]:
    """The study with its learners' regressors, and the weights that the `propensity` argument asks for."""
    with prepared.study.sums.together():
        study, chances = learn(prepared), prepared.probabilities
    if isinstance(given := options.get("propensity"), Fit):
        earlier = given._weighting
        return study, replace(earlier, ratio=earlier.ratio.to(study.sampling.weight), given=True)
    study, tilt = fit_tilt(study, chances) if study.population.kind == "overlap" else (study, None)
    with offering(prepared.call):
        weighting = fit_weights(study) if chances is None else known_weights(study, chances)
    return study, weighting if tilt is None else replace(weighting, tilt=tilt, n_certain=0)


def _require_same_rows(study: Study, other: Study, treatment: str | None, call: Call) -> None:
    for population in study.population, other.population:
        require_support({Option.EARLIER_FIT: True, **population.options})
    same = np.array_equal(study.used, other.used) and torch.equal(study.stratum.cpu(), other.stratum.cpu())
    if not same or not torch.allclose(study.sampling.weight.cpu().float(), other.sampling.weight.cpu().float()):
        raise DataError(
            "propensity was fitted on other rows, arms or sample weights. Fit it on the same data in the same order, "
            "or pass probabilities."
        )
    if not set(study.weighted) <= set(other.weighted) or other.population.arm not in (None, study.population.arm):
        among = f"among={other.labels[other.population.arm or 0]!r}"
        remedy = either(offer(call, Option.AMONG, f"pass {among} here too"), "fit it again without among=")
        raise DataError(f"propensity was fitted with {among}. {remedy}")
    encoding = other.recipe.encoding
    for role, name in {"outcome": study.outcome_info and study.outcome_info.name, "treatment": treatment}.items():
        if encoding and name in [str(column.key) for column in encoding.columns]:
            raise DataError(
                f"propensity was fitted with the {role} {name!r} among its covariates. "
                f"Fit it again with covariates= a list that leaves the {role} out."
            )
