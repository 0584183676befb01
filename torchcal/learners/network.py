"""A network, as a learner: it trains the copies of a `Learned` map, on the rows of the other folds."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcal.data.regressors.feeds import Feed
from torchcal.data.regressors.folds import deal_folds
from torchcal.data.regressors.maps import apply_map
from torchcal.errors import DataError
from torchcal.learners.learner import Addition, Lesson, Task
from torchcal.learners.training import Examples, TrainingInputs, train
from torchcal.nn import MLP, Learned
from torchcal.nn.calling import Uncast, module_input, module_output
from torchcal.nn.copies import copy_module, is_frozen
from torchcal.nn.families import BINOMIAL
from torchcal.nn.learned import Predictor, Standardize
from torchcal.runtime.draws import PrivateDraws, some_rows

_VALIDATION_FOLDS = 7
_ROWS_FOR_AXES = 20_000
# A column is constant if it varies by no more than this many roundings of its mean.
_ROUNDING = 45
# A penalty tuned for prediction keeps the networks' own shrinkage, which is what biases the estimate. So the outcome
# models leave the leading learned terms unpenalized, one for this many rows. The evidence for it is the study
# `learned` in benchmarks/studies/extensions.py.
_ROWS_PER_FREE_TERM = 12


class LearnedMap(Uncast):
    """The trained predictors of one fold. It returns all their predictions, and then their features' components."""

    def __init__(self, scaler: Standardize | None, predictors: dict[str, Predictor]) -> None:
        super().__init__()
        self.scaler, self.predictors = scaler, torch.nn.ModuleDict(predictors)
        self.names = [f"predicted {name} {j}" for name, p in predictors.items() for j in range(p.head.out_features)]
        self.n_predictions = len(self.names)
        components = [(name, j) for name, p in predictors.items() for j in range(p.axes.shape[1])]
        self.names += [f"{name} component {j}" for name, j in components]
        # The outputs by their use to an outcome model: predictions, then three of its components for one of another's.
        ranks = [-1] * self.n_predictions + [j if name == "outcome" else 3 * j + 2 for name, j in components]
        self.by_priority = sorted(range(len(ranks)), key=ranks.__getitem__)

    def forward(self, x: Any, /) -> Tensor:
        x = x if self.scaler is None else self.scaler(x)
        predictions, components = [], []
        for predictor in self.predictors.values():
            heads, features = predictor(module_input(predictor, x))
            predictions.append(heads)
            components.append(features @ predictor.axes)
        return torch.cat(predictions + components, dim=1)


def learn_network(learned: Learned, inputs: Feed, lesson: Lesson) -> Addition:
    """The predictions and the components of a map that is trained without the lesson's fold.

    The module must be a private copy, since every fold shares its frozen weights.
    """
    rows, draws = lesson.rows, PrivateDraws(lesson.ground.seed + (lesson.fold or 0))
    trained = _train_map(learned, inputs, lesson, draws)
    with draws:
        output = apply_map(trained, inputs.take(rows.cpu().numpy()), rows.device)
    # A penalty's bias is that of the fold's few rows, and joining the folds doesn't lessen it. So the predictions are
    # balanced exactly, however small the fold. Uptake is often nearly certain, and free terms would separate its rows.
    free = {stage: list(range(trained.n_predictions)) for stage in ("propensity", "quantile")}
    if lesson.tasks:
        free["outcome"] = trained.by_priority[: _informative_rows(lesson.tasks[-1], rows) // _ROWS_PER_FREE_TERM]
    return Addition(replace(output, names=trained.names), trained, free)


def _informative_rows(task: Task, rows: Tensor) -> int:
    """The fewest rows, or for a discrete outcome the fewest events, that one of a fold's regressions has."""
    assert task.groups is not None
    kept = rows[task.groups[rows] >= 0]
    groups, values, size = task.groups[kept], task.values[kept], int(task.groups[kept].max()) + 1
    useful = values > task.family.low, values < task.family.high
    counts = torch.stack([groups[mask].bincount(minlength=size) for mask in useful]).amin(0)
    return int(counts[groups.bincount() > 0].min())


def _scaler(feed: Feed, dtype: torch.dtype) -> Standardize:
    def blocks() -> Iterator[Tensor]:
        return (x.to(dtype) for x in feed.batches(feed.parts()))

    center = torch.stack([x.sum(0) for x in blocks()]).sum(0) / len(feed)
    scale = (torch.stack([(x - center).square().sum(0) for x in blocks()]).sum(0) / (len(feed) - 1)).sqrt()
    return Standardize(center, scale.where(scale > _ROUNDING * torch.finfo(dtype).eps * center.abs(), 1))


def _train_map(learned: Learned, feed: Feed, lesson: Lesson, draws: PrivateDraws) -> LearnedMap:
    """Nothing about the fold's own rows is read, not even for scaling."""
    rows, sampling = lesson.training.nonzero()[:, 0], lesson.ground.sampling
    device, feed, weight = rows.device, feed.take(rows.cpu().numpy()), sampling.weight[rows]
    scaler = _scaler(feed, weight.dtype) if feed.is_tabular(learned.module) else None
    clusters = None if sampling.clusters is None else sampling.clusters[rows]
    validation = deal_folds(lesson.strata[rows], clusters, _VALIDATION_FOLDS, lesson.ground.seed) == 0
    for_axes = torch.from_numpy(some_rows(len(rows), _ROWS_FOR_AXES)).to(device)

    predictors = {}
    # torch's layers and optimizers make their own tensors on the default device.
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"), torch.enable_grad():
        with draws, torch.no_grad():
            body = _body(learned, scaler).to(device).eval()
            inputs = TrainingInputs(feed, body, scaler)
            probe = module_output(body, *inputs.batches([for_axes[:3]]))
        if not bool(probe.isfinite().all()):
            raise DataError(
                "features returned NaN or infinity before any training. Check the module on the covariates."
            )
        for task in Task("arm", lesson.strata, BINOMIAL, lesson.training), *lesson.tasks:
            values, groups, kept = _responses(task, rows, probe.dtype)
            outputs = int(values.max()) if groups is None else int(groups.max()) + 1
            with draws:
                predictor = Predictor(body, probe.shape[1], outputs).to(device)
            predictor.head.to(probe.dtype)
            predictor.axes = predictor.axes.to(probe.dtype)
            examples = Examples(inputs, values, groups, (weight / weight.mean()).to(probe.dtype), task.family, outputs)
            fitting, checking = (kept & ~validation).nonzero()[:, 0], (kept & validation).nonzero()[:, 0]
            predictors[task.name] = train(predictor, examples, fitting, checking, learned, draws)
            with draws:
                predictors[task.name].find_axes(inputs.batches(inputs.split(for_axes)))
    return LearnedMap(scaler, predictors).eval().requires_grad_(False)


def _body(learned: Learned, scaler: Standardize | None) -> torch.nn.Module:
    if learned.module is not None:
        return copy_module(learned.module, is_frozen)
    assert scaler is not None
    return MLP(len(scaler.center), dtype=torch.float32)


def _responses(task: Task, rows: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None, Tensor]:
    """A task's values on a scale near 1, its groups numbered from 0, and the rows that it covers."""
    values = task.values[rows]
    if task.groups is None:
        return values, None, torch.ones_like(values, dtype=torch.bool)
    kept = task.groups[rows] >= 0
    groups = torch.searchsorted(task.groups[rows][kept].unique(), task.groups[rows])
    if task.family.linear:
        values = (values - values[kept].mean()) / values[kept].std().clamp(min=1e-30)
    elif task.family.positive:
        values = values / values[kept].mean().clamp(min=1e-30)
    return values.to(dtype), groups, kept
