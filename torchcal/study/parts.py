"""Makes the regressors of a study: on all the rows, and on each fold of a learned map."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.covariates import Covariates
from torchcal.data.regressors.maps import is_tabular, prepare_map
from torchcal.data.regressors.sources import Source
from torchcal.data.regressors.standardized import Regressors, standardize
from torchcal.errors import SeparationError, some
from torchcal.estimates.sampling import Sampling
from torchcal.nn import Learned
from torchcal.nn.features import column_positions, named_steps
from torchcal.runtime.draws import PrivateDraws
from torchcal.study.arms import FEW_ROWS, Arms
from torchcal.study.part import Part, Recipe
from torchcal.study.settings import Settings
from torchcal.study.strata import is_target

_MOST_NAMED = 8


class PartBuilder:
    """Encodes the covariates of the rows in use, and builds parts from them."""

    def __init__(
        self,
        options: Mapping[str, Any],
        settings: Settings,
        blocks: Mapping[str, Covariates],
        used: np.ndarray,
        arms: Arms,
        sampling: Sampling,
    ) -> None:
        self.options, self.settings, self.blocks, self.used = options, settings, blocks, used
        self.arms, self.sampling = arms, sampling
        self.device, self.accurate = sampling.weight.device, sampling.weight.dtype
        self.stratum = torch.from_numpy(arms.stratum).to(self.device)
        self.dtype = torch.float32 if self.accurate == torch.float32 else options.get("dtype") or torch.float64
        weight = sampling.weight.cpu().numpy()
        self.sources = {key: block.encode(used, weight, self.device, sampling.sums) for key, block in blocks.items()}
        self.encodings = {key: block.encoding for key, block in blocks.items()}
        features, separate = options.get("features"), "feature_inputs" in blocks
        self.map_inputs = self.sources["feature_inputs" if separate else "covariates"]
        tabular = isinstance(features, Learned) and is_tabular(self.map_inputs, features.module)
        beside, fixed = features is None or separate or tabular, None
        with PrivateDraws(settings.seed):
            if isinstance(features, torch.nn.Module):
                fixed = prepare_map(features, self.map_inputs, len(used), self.device)
            recipe = Recipe(self.encodings["covariates"], self.encodings.get("feature_inputs"), fixed, beside, separate)
            recipe = replace(recipe, with_inputs=tabular and separate and settings.smooth)
            self.common = recipe.common(self.sources["covariates"], self.map_inputs, len(used), self.device)
        # A named map's output starts with its inputs, and a search has no use for its other terms.
        searched = self.map_inputs if named_steps(fixed) and not beside else self.common
        self.recipe = replace(recipe, searchable=len(searched.names))

    def whole(self, counts: list[int]) -> Part:
        """The part of all the rows. No covariate may separate an arm from a stratum that it stands for."""
        part, ranges = self._part(torch.arange(len(self.stratum), device=self.device), self.common)
        arms = self.arms
        pairs = [(t, k) for t in arms.weighted for k in arms.population.others(t) if counts[k] >= FEW_ROWS]
        for t, k in pairs:
            apart = (ranges[1, t] < ranges[0]) | (ranges[1] < ranges[0, t])
            for j in np.flatnonzero(apart[k]):
                # If the column parts the arms too, the fault is theirs.
                rivals = [other for other in arms.weighted if apart[other, j] and counts[other] >= FEW_ROWS]
                raise _separation(arms, part.regressors.scaling.names[j], t, min([k, *rivals]))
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
        each = [(folds == fold).nonzero()[:, 0] for fold in range(int(folds.max()) + 1)]
        return [self._part(rows, self.common.take(rows.cpu().numpy()), fold)[0] for fold, rows in enumerate(each)]

    def _part(self, rows: Tensor, source: Source, fold: int | None = None) -> tuple[Part, np.ndarray]:
        """A part of these rows, whose `source` is numbered from 0, and each arm's range of each regressor."""
        order = self.stratum[rows].argsort(stable=True)
        bounds = [0, *self.stratum[rows].bincount(minlength=len(self.arms.labels)).cumsum(0).tolist()]
        rows, weight = rows[order], self.sampling.weight[rows[order]]

        def build(source: Source, order: Tensor) -> tuple[Regressors, np.ndarray]:
            return standardize(source, order.cpu().numpy(), bounds, weight, self.dtype, self.sampling.sums)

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
        return Part(rows, bounds, regressors, extras, fold), ranges


def _separation(arms: Arms, column: str, arm: int, other: int) -> SeparationError:
    """The error for a column whose values in an arm and in another stratum don't overlap."""
    name, label = arms.name, arms.labels[arm]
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
