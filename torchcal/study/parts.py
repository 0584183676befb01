"""Makes the regressors of a study: on all the rows, and on each fold of a learned map."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.covariates import function_feed
from torchcal.data.regressors.feeds import Feed
from torchcal.data.regressors.map_inputs import ARGUMENT
from torchcal.data.regressors.sources import Source
from torchcal.data.regressors.standardized import Regressors, standardize
from torchcal.errors import SeparationError, some
from torchcal.estimates.sampling import Sampling
from torchcal.nn.families import GAUSSIAN, Family
from torchcal.nn.features import column_positions, named_steps
from torchcal.runtime.draws import PrivateDraws
from torchcal.study.arms import FEW_ROWS, Arms
from torchcal.study.mapping import first_map, is_function, unused_inputs, with_map
from torchcal.study.part import Part
from torchcal.study.predictions import OUT_OF_FOLD, as_regressors, checked
from torchcal.study.recipe import Recipe
from torchcal.study.rows import Rows
from torchcal.study.settings import Settings
from torchcal.study.strata import is_target

_MOST_NAMED = 8


class PartBuilder:
    """Encodes the covariates of the rows in use, and builds parts from them.

    Attributes:
        inputs: What the call's first map is fed. `learned_inputs` is what a learned map's module is.
        predictions: The caller's, by kind. `predicted` has them as regressors.
    """

    def __init__(
        self,
        options: Mapping[str, Any],
        settings: Settings,
        rows: Rows,
        sampling: Sampling,
        family: Family | None,
    ) -> None:
        self.options, self.settings, self.blocks, self.given = options, settings, rows.blocks, rows.given
        self.used, self.arms, self.sampling = rows.used, rows.arms, sampling
        self.device, self.accurate = sampling.weight.device, sampling.weight.dtype
        self.stratum = torch.from_numpy(self.arms.stratum).to(self.device)
        self.dtype = torch.float32 if self.accurate == torch.float32 else options.get("dtype") or torch.float64
        weight, used, arms = rows.weight / sampling.unit, self.used, self.arms.arms
        self.sources = {key: b.encode(used, weight, self.device, sampling.sums) for key, b in self.blocks.items()}
        self.encodings = {key: block.encoding for key, block in self.blocks.items()}
        self.predictions = checked(self.given, used, arms, family or GAUSSIAN)
        self.predicted = as_regressors(self.predictions, len(used), arms, family or GAUSSIAN, self.device)
        self.inputs = self._feed()
        with PrivateDraws(settings.seed):
            # A fit of weights alone keeps a whole copy, so that its predict() holds whatever becomes of the module.
            recipe = self._recipe(lend=family is not None)
            self.common, self.learned_inputs = recipe.apply(
                self.sources["covariates"], self.inputs, self.predicted, self.device, settings.progress
            )
        # A named map's output starts with its inputs, and a search has no use for its other terms.
        named = named_steps(recipe.features) and not recipe.beside
        count = len(self.sources["covariates"].names) if named else len(self.common.names) - len(self.predicted.names)
        self.recipe = replace(recipe, searchable=count)

    def _feed(self) -> Feed:
        """What goes into the first map, if there is one."""
        function = is_function(first_map(self.options))
        if ARGUMENT in self.given:
            return self.given[ARGUMENT].feed(self.used, self.device, tensors=not function)
        key = ARGUMENT if ARGUMENT in self.blocks else "covariates"
        source = self.sources[key]
        return function_feed(source, self.used, self.blocks[key].form) if function else Feed.of(source, self.used)

    def _recipe(self, lend: bool) -> Recipe:
        separate, names = ARGUMENT in {*self.blocks, *self.given}, {k: item.columns for k, item in self.given.items()}
        plain = Recipe(self.encodings["covariates"], self.encodings.get(ARGUMENT), None, True, separate, given=names)
        features, smooth = self.options.get("features"), self.settings.smooth
        return with_map(plain, features, self.inputs, self.device, smooth=smooth, lend=lend)

    def unused(self, whole: Part) -> Regressors | None:
        """As in `Study`."""
        source = unused_inputs(self.recipe, first_map(self.options), self.inputs, self.learned_inputs)
        if source is None or not self.settings.check:
            return None
        weight = self.sampling.weight[whole.rows]
        return standardize(source, whole.rows.cpu().numpy(), whole.bounds, weight, self.dtype, self.sampling.sums)[0]

    def whole(self, counts: list[int]) -> Part:
        """The part of all the rows. No covariate may separate an arm from a stratum that it stands for."""
        part, ranges = self._part(np.arange(len(self.stratum)), self.common)
        arms = self.arms
        pairs = [(t, k) for t in arms.weighted for k in arms.population.others(t) if counts[k] >= FEW_ROWS]
        for t, k in pairs:
            apart = (ranges[1, t] < ranges[0]) | (ranges[1] < ranges[0, t])
            for j in np.flatnonzero(apart[k]):
                # If the column parts the arms too, the fault is theirs.
                rivals = [other for other in arms.weighted if apart[other, j] and counts[other] >= FEW_ROWS]
                name = part.regressors.scaling.names[j]
                raise _separation(arms, name, t, min([k, *rivals]), predicted=name in self.predicted.names)
        covariates = self.blocks["covariates"]
        covariates.require_shared_levels(self.used, arms.stratum, len(arms.labels), arms.name, self.sampling.sums)
        return part

    def remarks(self, whole: Part) -> list[str]:
        """What the summary should say about the covariates."""
        columns = {c.key: c for encoding in self.encodings.values() if encoding for c in encoding.columns}
        gaps = [f"{c.key} ({c.n_missing:,})" for c in columns.values() if c.n_missing]
        scaling = whole.regressors.scaling
        constant = [name for name, scale in zip(scaling.names, scaling.scale, strict=True) if not scale]
        remarks = []
        if gaps:
            remarks.append(f"Filled in and flagged missing values: {some(gaps, _MOST_NAMED)}.")
        if constant:
            remarks.append(f"Constant, and so unused: {some(constant, _MOST_NAMED)}.")
        return remarks

    def folds(self, folds: Tensor) -> list[Part]:
        """A part for each of a learned map's folds."""
        labels = folds.cpu().numpy()
        each = [np.flatnonzero(labels == fold) for fold in range(labels.max() + 1)]
        return [self._part(rows, self.common.take(rows), fold)[0] for fold, rows in enumerate(each)]

    def _part(self, rows: np.ndarray, source: Source, fold: int | None = None) -> tuple[Part, np.ndarray]:
        """A part of these rows, whose `source` is numbered from 0, and each arm's range of each regressor."""
        count, stratum = len(self.arms.labels), self.arms.stratum[rows]
        order = stratum.astype(np.min_scalar_type(count)).argsort(kind="stable")
        bounds, rows = [0, *np.bincount(stratum, minlength=count).cumsum().tolist()], rows[order]
        placed = torch.from_numpy(rows).long().to(self.device)
        weight = self.sampling.weight[placed]

        def build(source: Source, order: np.ndarray) -> tuple[Regressors, np.ndarray]:
            return standardize(source, order, bounds, weight, self.dtype, self.sampling.sums)

        regressors, ranges = build(source, order)
        extras: dict[str, Regressors] = {
            key: build(self.sources[key], rows)[0] for key in ("treatment", "outcome") if key in self.sources
        }
        free = self.options.get("unpenalized")
        if free is not None:
            wanted = (
                [free] if isinstance(free, str | Integral) else free.tolist() if hasattr(free, "tolist") else list(free)
            )
            columns = [origin.column for origin in self.common.origins]
            regressors.loadings[column_positions(wanted, self.common.names, "unpenalized", columns)] = 0
        predicted = list(range(len(source.names)))[len(source.names) - len(self.predicted.names) :]
        stages = ("propensity", "quantile", "outcome") if predicted else ()
        return Part(placed, bounds, regressors, extras, fold, dict.fromkeys(stages, predicted)), ranges


def _separation(arms: Arms, column: str, arm: int, other: int, *, predicted: bool) -> SeparationError:
    """The error for a column whose values in an arm and in another stratum don't overlap."""
    name, label = arms.name, arms.labels[arm]
    if predicted and other < len(arms.arms):
        return SeparationError(
            f"{column!r} tells arm {label!r} of {name!r} from arm {arms.labels[other]!r} without fail. {OUT_OF_FOLD} "
            "If they were made so, these arms can't be compared."
        )
    if is_target(arms, other):
        return SeparationError(
            f"In target, every value of {column!r} lies outside its range in arm {label!r} of {name!r}, so no weights "
            "can balance it. Give it the study's units and coding. If it has them, the study says nothing about this "
            "target, unless the covariate affects neither the treatment nor the effect's size: then leave it out."
        )
    if other >= len(arms.arms):
        return SeparationError(
            f"The covariate {column!r} gives away which outcomes are lost: its values in those rows and in the rest "
            f"of arm {label!r} don't overlap, so no weights can balance it. If it records the loss, leave it out. "
            "Otherwise drop those rows, since no others can stand for them."
        )
    return SeparationError(
        f"The covariate {column!r} gives away {name!r}: its values in arm {label!r} and in arm {arms.labels[other]!r} "
        f"don't overlap, so no weights can balance it. If it is a recoding or a result of {name!r}, leave it out. If "
        "it is a confounder, these arms can't be compared."
    )
