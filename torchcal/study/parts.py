"""Makes the regressors of a study: on all the rows, and on each fold of a learned map."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.data.regressors.covariates import Covariates
from torchcal.data.regressors.folds import make_folds
from torchcal.data.regressors.maps import apply_map, looks_up, prepare_map
from torchcal.data.regressors.sources import Source, array_source, side_by_side
from torchcal.data.regressors.standardized import Regressors, standardize
from torchcal.errors import DataError, SeparationError
from torchcal.estimates.sampling import Sampling
from torchcal.learners.network import LearnedMap, Task, train_map
from torchcal.nn import Learned
from torchcal.nn.features import column_positions, named_steps
from torchcal.runtime.draws import PrivateDraws
from torchcal.runtime.progress import progress_bar
from torchcal.study.part import Part, Recipe
from torchcal.study.settings import Settings

# A penalty tuned for prediction keeps the networks' own shrinkage, which is what biases the estimate. So the outcome
# models leave the leading learned terms unpenalized, one for this many rows.
_ROWS_PER_FREE_TERM = 12


class PartBuilder:
    """Encodes the covariates of the rows in use, and builds parts from them."""

    def __init__(
        self,
        options: Mapping[str, Any],
        settings: Settings,
        blocks: Mapping[str, Covariates],
        used: np.ndarray,
        arm: Tensor,
        labels: list[Any],
        name: str,
        sampling: Sampling,
    ) -> None:
        self.options, self.settings, self.blocks, self.used = options, settings, blocks, used
        self.arm, self.labels, self.name, self.sampling = arm, labels, name, sampling
        self.device, self.accurate = arm.device, sampling.weight.dtype
        self.dtype = torch.float32 if self.accurate == torch.float32 else options.get("dtype") or torch.float64
        if sampling.sums.group is not None and any(block.formula for block in blocks.values()):
            raise DataError("process_group doesn't cover formulas. Compute the columns first, alike on every rank.")
        weight = sampling.weight.cpu().numpy()
        encoded = {key: block.encode(used, weight, self.device, sampling.sums) for key, block in blocks.items()}
        self.sources = {key: source for key, (source, _) in encoded.items()}
        self.encodings = {key: encoding for key, (_, encoding) in encoded.items()}

        features, separate = options.get("features"), "feature_inputs" in blocks
        self.map_inputs = self.sources["feature_inputs" if separate else "covariates"]
        beside = separate or (isinstance(features, Learned) and _is_tabular(self.map_inputs, features.module))
        maps = []
        self.common = self.sources["covariates"]
        if features is not None and not beside:
            self.common = array_source(np.zeros((len(used), 0)), self.device)
        if isinstance(features, torch.nn.Module):
            with PrivateDraws(settings.seed):
                maps = [prepare_map(features, self.map_inputs, len(used), self.device)]
                output = apply_map(maps[0], self.map_inputs, len(used), self.device)
            self.common = side_by_side(self.common, output, self.accurate)
        # A named map's output starts with its inputs, and a search has no use for its other terms.
        searchable = len((self.map_inputs if maps and named_steps(maps[0]) and not beside else self.common).names)
        self.recipe = Recipe(
            self.encodings["covariates"], self.encodings.get("feature_inputs"), maps, beside, separate, searchable
        )

    def whole(self, pairs: list[tuple[int, int]]) -> Part:
        """The part of all the rows. No covariate may separate any of these pairs of arms."""
        part, ranges = self._part(torch.arange(len(self.arm), device=self.device), self.common)
        names = part.regressors.scaling.names
        for t, k in pairs:
            apart = np.flatnonzero((ranges[1, t] < ranges[0, k]) | (ranges[1, k] < ranges[0, t]))
            if len(apart):
                raise SeparationError(
                    f"The covariate {names[apart[0]]!r} gives away {self.name!r}: its values in arm {self.labels[t]!r} "
                    f"and in arm {self.labels[k]!r} don't overlap, so no weights can balance it. If it is a recoding "
                    "or a result of the treatment, leave it out. If it is a confounder, these arms can't be compared."
                )
        if (encoding := self.encodings["covariates"]) is not None:
            arm, sums = self.arm.cpu().numpy(), self.sampling.sums
            self.blocks["covariates"].require_shared_levels(encoding, self.used, arm, len(self.labels), self.name, sums)
        return part

    def remarks(self, whole: Part) -> list[str]:
        """What the summary should say about the covariates."""
        gaps = {c.key: c.n_missing for e in self.encodings.values() if e for c in e.columns if c.n_missing}
        scaling = whole.regressors.scaling
        constant = [name for name, scale in zip(scaling.names, scaling.scale, strict=True) if not scale]
        remarks = []
        if gaps:
            remarks.append("Filled in and flagged missing values: " + _some([f"{k} ({n:,})" for k, n in gaps.items()]))
        if constant:
            remarks.append(f"Constant, and so unused: {_some(constant)}")
        return remarks

    def cross_fit(self, tasks: list[Task]) -> list[Part]:
        """Train a map without each fold, and make that fold a part with the map's output as more regressors."""
        learned, sampling, seed = self.options["features"], self.sampling, self.settings.seed
        arms = dict(enumerate(self.labels))
        folds = make_folds(learned.folds, self.arm, sampling.clusters, arms, self.name, seed, sampling.sums)
        count = int(folds.max()) + 1
        sizes = (self.arm * count + folds).bincount(minlength=len(self.labels) * count).view(-1, count).amin(1)
        if sizes.min() < 10:
            raise DataError(
                f"Arm {self.labels[int(sizes.argmin())]!r} of {self.name!r} is too small for a learned map: one of the "
                f"{count} folds has {int(sizes.min())} of its rows, and needs 10. Use fewer folds, or no learned map."
            )
        inputs = self.map_inputs.fetch(np.arange(len(self.arm)))
        tabular = _is_tabular(self.map_inputs, learned.module)
        parts, maps = [], []
        for fold in progress_bar(range(count), "Training feature maps", self.settings.progress):
            rows = (folds == fold).nonzero()[:, 0]
            others, draws = (folds != fold).nonzero()[:, 0], PrivateDraws(seed + fold)
            trained = train_map(learned, inputs, self.map_inputs.names, tabular, tasks, sampling, others, seed, draws)
            positions = rows.cpu().numpy()
            with draws:
                output = apply_map(trained, self.map_inputs.take(positions), len(rows), self.device)
            source = side_by_side(self.common.take(positions), replace(output, names=trained.names), self.accurate)
            part, _ = self._part(rows, source, fold)
            parts.append(_with_learned_factors(part, trained, _informative_rows(tasks[-1], rows)))
            maps.append(trained)
        self.recipe = replace(self.recipe, maps=list(maps))
        return parts

    def _part(self, rows: Tensor, source: Source, fold: int | None = None) -> tuple[Part, np.ndarray]:
        """A part of these rows, whose `source` is numbered from 0, and each arm's range of each regressor."""
        order = self.arm[rows].argsort(stable=True)
        bounds = [0, *self.arm[rows].bincount(minlength=len(self.labels)).cumsum(0).tolist()]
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
            regressors.factors[column_positions(wanted, self.common.names, "unpenalized", columns)] = 0
        return Part(rows, bounds, regressors, extras, fold), ranges


def _with_learned_factors(part: Part, trained: LearnedMap, informative_rows: int) -> Part:
    """Free the leading learned terms of their penalty, in the stages that can bear it."""
    penalized = part.regressors.factors
    shared, weighting, outcome = len(penalized) - len(trained.names), penalized.copy(), penalized.copy()
    # A penalty's bias is that of the fold's few rows, and pooling the folds doesn't lessen it. So the predictions are
    # balanced exactly, however small the fold.
    weighting[shared:][: trained.n_predictions] = 0
    outcome[shared:][trained.by_priority[: informative_rows // _ROWS_PER_FREE_TERM]] = 0
    # Uptake is often nearly certain, so free terms would separate a fold's rows. The weights balance them.
    stages = {"outcome": outcome, "treatment": penalized}
    return replace(
        part, regressors=replace(part.regressors, factors=weighting, fallback=penalized), stage_factors=stages
    )


def _informative_rows(task: Task, rows: Tensor) -> int:
    """The fewest rows, or for a discrete outcome the fewest events, that one of a fold's regressions has."""
    if task.groups is None or task.family is None:
        return 0
    kept = rows[task.groups[rows] >= 0]
    groups, target, size = task.groups[kept], task.target[kept], int(task.groups[kept].max()) + 1
    useful = target > task.family.low, target < task.family.high
    counts = torch.stack([groups[mask].bincount(minlength=size) for mask in useful]).amin(0)
    return int(counts[groups.bincount() > 0].min())


def _is_tabular(source: Source, module: torch.nn.Module | None) -> bool:
    """Whether a map's inputs are quantities in columns, and not images, sequences or ids to look up."""
    return len(source.shape) == 1 and not looks_up(module)


def _some(items: list[str], most: int = 8) -> str:
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more." if len(items) > most else ".")
