"""Trains one predictor of a learned map."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import torch
from torch import Tensor

from torchcal.data.regressors.feeds import Feed
from torchcal.errors import ConvergenceError, DataError
from torchcal.nn import MLP, Learned, MultinomialLoss
from torchcal.nn.calling import module_input
from torchcal.nn.copies import copy_module, is_frozen, resting_layers
from torchcal.nn.families import Family
from torchcal.nn.learned import Predictor, Standardize
from torchcal.runtime.draws import PrivateDraws

_STEPS_PER_CHECK = 25
_HELD_ROWS_AT_ONCE = 4_096
_AVERAGING = 0.95
# Responses are scaled so that a constant prediction has a loss near 1.
_DIVERGED = 1e3


class TrainingInputs:
    """The training rows, as a network takes them. A matrix in memory is held, and anything else is read as needed."""

    def __init__(self, feed: Feed, body: torch.nn.Module, scaler: Standardize | None) -> None:
        self.feed, self.body, self.scaler = feed, body, scaler
        self.held: Tensor | None = None
        if scaler is not None and feed.source is not None and not feed.source.streamed:
            self.held = torch.cat([*map(self._prepared, feed.batches(feed.parts()))])

    def _prepared(self, batch: Any) -> Any:
        return module_input(self.body, batch if self.scaler is None else self.scaler(batch))

    def batches(self, parts: Sequence[Tensor]) -> Iterable[Any]:
        """One for each tensor of rows."""
        if self.held is not None:
            return map(self.held.__getitem__, parts)
        return map(self._prepared, self.feed.batches([part.cpu().numpy() for part in parts]))

    def split(self, rows: Tensor) -> Sequence[Tensor]:
        """Batches for a pass without gradients."""
        return rows.split(self.feed.size if self.held is None else _HELD_ROWS_AT_ONCE)


class Examples:
    """The inputs, with one task's responses, groups and weights."""

    def __init__(
        self,
        inputs: TrainingInputs,
        values: Tensor,
        groups: Tensor | None,
        weight: Tensor,
        family: Family,
        outputs: int,
    ) -> None:
        self.inputs, self.values, self.groups, self.weight = inputs, values, groups, weight
        self.criterion = MultinomialLoss(outputs + 1) if groups is None else family.loss()

    def losses(self, predictor: Predictor, parts: Sequence[Tensor]) -> Iterator[Tensor]:
        """The mean loss of each batch of rows, as it is asked for."""
        for rows, x in zip(parts, self.inputs.batches(parts), strict=True):
            predictions = predictor(x)[0]
            if self.groups is not None:
                predictions = predictions.gather(1, self.groups[rows].unsqueeze(1))
            yield self.criterion(predictions, self.values[rows], self.weight[rows])

    def mean_loss(self, predictor: Predictor, rows: Tensor) -> float:
        """Over any number of rows."""
        parts = self.inputs.split(rows)
        return float(sum(map(torch.mul, self.losses(predictor, parts), map(len, parts)))) / len(rows)


def _schedule(learned: Learned, rows: int) -> tuple[int, float, float, int]:
    """The minibatches in an epoch, the learning rate, the weight decay and the patience, for this many rows.

    They were chosen on the study `learned` in benchmarks/studies/extensions.py.
    """
    size, lr, decay, patience = 64, 0.01, 0.01, 12
    if learned.module is None or isinstance(learned.module, MLP):
        size, lr, decay, patience = min(512, max(32, rows // 6)), 0.03, min(0.5, 1700 / rows), 3
    decay = decay if learned.weight_decay is None else learned.weight_decay
    return -(-rows // (learned.batch_size or size)), learned.lr or lr, decay, learned.patience or patience


def train(
    predictor: Predictor, examples: Examples, fitting: Tensor, checking: Tensor, learned: Learned, draws: PrivateDraws
) -> Predictor:
    """AdamW with early stopping. What is checked and kept is a running average of the weights, which is less noisy."""
    if not len(fitting) or not len(checking):
        raise DataError("There are too few rows or clusters to train and validate a learned map. Use a fixed one.")
    average = cast(Predictor, copy_module(predictor, is_frozen)).eval()
    live: list[Tensor] = [parameter for parameter in predictor.parameters() if parameter.requires_grad]
    averaged: list[Tensor] = [parameter for parameter in average.parameters() if parameter.requires_grad]
    batches, lr, decay, patience = _schedule(learned, len(fitting))
    optimizer = torch.optim.AdamW(live, lr=lr, weight_decay=decay, fused=True)
    state = [*averaged, *average.buffers()]
    best, best_state, stale, steps, checked = math.inf, state, 0, 0, 0
    resting = set() if learned.module is None else resting_layers(learned.module)
    for name, layer in predictor.body.train().named_modules():
        layer.training = name not in resting
    # Serving draws slows every operation, so it is kept up only for a network that has made one in its first step.
    serving: AbstractContextManager[object] = draws
    served = draws.count
    for epoch in range(learned.epochs):
        shuffled = fitting[
            torch.randperm(len(fitting), generator=draws.generator(torch.device("cpu"))).to(fitting.device)
        ]
        errors = examples.losses(predictor, shuffled.tensor_split(batches))
        for _ in range(batches):
            optimizer.zero_grad()
            with serving:
                error = next(errors)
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
            loss = examples.mean_loss(average, checking)
        if not loss < _DIVERGED:
            raise ConvergenceError(
                f"Training the learned map diverged: its validation loss is {loss:.3g} after {epoch + 1} epochs. "
                "Lower Learned's lr, scale the inputs, and check the module for NaN."
            )
        stale = 0 if loss < best - 1e-4 else stale + 1
        if loss < best:
            best, best_state = loss, [tensor.detach().clone() for tensor in state]
        if stale >= patience:
            break
    for tensor, value in zip(state, best_state, strict=True):
        tensor.detach().copy_(value)
    return average
