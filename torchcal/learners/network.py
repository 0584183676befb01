"""A network, as a learner: it trains the copies of a `Learned` map, on the rows of the other folds."""

import copy
import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import torch
from torch import Tensor

from torchcal.data.regressors.folds import deal_folds
from torchcal.data.regressors.maps import apply_map, is_tabular, module_input, module_output, require_finite_inputs
from torchcal.data.regressors.sources import Source
from torchcal.errors import ConvergenceError, DataError
from torchcal.learners.learner import Addition, Lesson, Task
from torchcal.nn import MLP, Learned, MultinomialLoss
from torchcal.nn.families import BINOMIAL, Family
from torchcal.nn.learned import Predictor, Standardize
from torchcal.runtime.draws import PrivateDraws, some_rows

_VALIDATION_FOLDS = 7
_STEPS_PER_CHECK = 25
_ROWS_FOR_AXES = 20_000
_AVERAGING = 0.95
# Responses are scaled so that a constant prediction has a loss near 1.
_DIVERGED = 1e3
# A penalty tuned for prediction keeps the networks' own shrinkage, which is what biases the estimate. So the outcome
# models leave the leading learned terms unpenalized, one for this many rows. The evidence for it, and for `_schedule`,
# is the study `learned` in benchmarks/studies/extensions.py.
_ROWS_PER_FREE_TERM = 12


class LearnedMap(torch.nn.Module):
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

    def forward(self, x: Tensor) -> Tensor:
        x = x if self.scaler is None else self.scaler(x)
        predictions, components = [], []
        for predictor in self.predictors.values():
            heads, features = predictor(module_input(predictor, x))
            predictions.append(heads)
            components.append(features @ predictor.axes)
        return torch.cat(predictions + components, dim=1)


def learn_network(learned: Learned, inputs: Source, lesson: Lesson) -> Addition:
    """The predictions and the components of a map that is trained without the lesson's fold."""
    rows, draws = lesson.rows, PrivateDraws(lesson.ground.seed + (lesson.fold or 0))
    trained = _train_map(learned, inputs, lesson, draws)
    with draws:
        output = apply_map(trained, inputs.take(rows.cpu().numpy()), len(rows), rows.device)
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


def _train_map(learned: Learned, inputs: Source, lesson: Lesson, draws: PrivateDraws) -> LearnedMap:
    """Nothing about the fold's own rows is read, not even for scaling."""
    rows, sampling = lesson.training.nonzero()[:, 0], lesson.ground.sampling
    tabular = is_tabular(inputs, learned.module)
    device, x, weight = rows.device, inputs.fetch(rows.cpu().numpy()), sampling.weight[rows]
    require_finite_inputs(x, inputs.names)
    if learned.module is None and not (tabular and x.shape[1]):
        raise DataError("The default network takes a matrix of covariates. Pass your own module to Learned.")
    scaler = None
    if tabular:
        scale, center = torch.std_mean(x.to(weight.dtype), dim=0)
        scaler = Standardize(center, scale.where(scale > 1e-14 * center.abs(), 1))
        x = scaler(x)
    clusters = None if sampling.clusters is None else sampling.clusters[rows]
    validation = deal_folds(lesson.strata[rows], clusters, _VALIDATION_FOLDS, lesson.ground.seed) == 0

    predictors = {}
    # torch's layers and optimizers make their own tensors on the default device.
    with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"), torch.enable_grad():
        with draws, torch.no_grad():
            body = MLP(x.shape[1], dtype=torch.float32) if learned.module is None else copy.deepcopy(learned.module)
            x = module_input(body.to(device).eval(), x)
            probe = module_output(body, x[:3])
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
            examples = _Examples(x, values, groups, (weight / weight.mean()).to(probe.dtype), task.family, outputs)
            fitting, checking = (kept & ~validation).nonzero()[:, 0], (kept & validation).nonzero()[:, 0]
            predictors[task.name] = _train(predictor, examples, fitting, checking, learned, draws)
            with draws:
                predictors[task.name].find_axes(x[some_rows(len(x), _ROWS_FOR_AXES)])
    return LearnedMap(scaler, predictors).eval().requires_grad_(False)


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


class _Examples:
    def __init__(
        self, x: Tensor, values: Tensor, groups: Tensor | None, weight: Tensor, family: Family, outputs: int
    ) -> None:
        self.x, self.values, self.groups, self.weight = x, values, groups, weight
        self.criterion = MultinomialLoss(outputs + 1) if groups is None else family.loss()

    def loss(self, predictor: Predictor, rows: Tensor) -> Tensor:
        predictions = predictor(self.x[rows])[0]
        if self.groups is not None:
            predictions = predictions.gather(1, self.groups[rows].unsqueeze(1))
        loss: Tensor = self.criterion(predictions, self.values[rows], self.weight[rows])
        return loss


def _schedule(learned: Learned, rows: int) -> tuple[int, float, float, int]:
    """The minibatches in an epoch, the learning rate, the weight decay and the patience, for this many rows."""
    size, lr, decay, patience = 64, 0.01, 0.01, 12
    if learned.module is None or isinstance(learned.module, MLP):
        size, lr, decay, patience = min(512, max(32, rows // 6)), 0.03, min(0.5, 1700 / rows), 3
    decay = decay if learned.weight_decay is None else learned.weight_decay
    return -(-rows // (learned.batch_size or size)), learned.lr or lr, decay, learned.patience or patience


def _train(
    predictor: Predictor, examples: _Examples, fitting: Tensor, checking: Tensor, learned: Learned, draws: PrivateDraws
) -> Predictor:
    """AdamW with early stopping. What is checked and kept is a running average of the weights, which is less noisy."""
    if not len(fitting) or not len(checking):
        raise DataError("There are too few rows or clusters to train and validate a learned map. Use a fixed one.")
    average = copy.deepcopy(predictor).eval()
    live: list[Tensor] = [parameter for parameter in predictor.parameters() if parameter.requires_grad]
    averaged: list[Tensor] = [parameter for parameter in average.parameters() if parameter.requires_grad]
    batches, lr, decay, patience = _schedule(learned, len(fitting))
    optimizer = torch.optim.AdamW(live, lr=lr, weight_decay=decay, fused=True)
    best, best_state, stale, steps, checked = math.inf, None, 0, 0, 0
    predictor.train()
    # Serving draws slows every operation, so it is kept up only for a network that has made one in its first step.
    serving: AbstractContextManager[object] = draws
    served = draws.count
    for epoch in range(learned.epochs):
        shuffled = fitting[
            torch.randperm(len(fitting), generator=draws.generator(torch.device("cpu"))).to(fitting.device)
        ]
        for batch in shuffled.tensor_split(batches):
            optimizer.zero_grad()
            with serving:
                error = examples.loss(predictor, batch)
            serving = nullcontext() if draws.count == served else draws
            error.backward()
            optimizer.step()
            steps += 1
            with torch.no_grad():
                torch._foreach_lerp_(averaged, live, max(1 - _AVERAGING, 1 / steps))
        if steps - checked < _STEPS_PER_CHECK and epoch + 1 < learned.epochs:
            continue
        checked = steps
        with serving, torch.no_grad():
            for mean, value in zip(average.buffers(), predictor.buffers(), strict=True):
                mean.copy_(value)
            loss = float(sum(examples.loss(average, part) * len(part) for part in checking.split(4096))) / len(checking)
        if not loss < _DIVERGED:
            raise ConvergenceError(
                f"Training the learned map diverged: its validation loss is {loss:.3g} after {epoch + 1} epochs. "
                "Lower Learned's lr, scale the inputs, and check the module for NaN."
            )
        stale = 0 if loss < best - 1e-4 else stale + 1
        if loss < best:
            best, best_state = loss, copy.deepcopy(average.state_dict())
        if stale >= patience:
            break
    assert best_state is not None
    average.load_state_dict(best_state)
    return average
