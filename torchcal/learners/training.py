"""The training loop for one network of a learned feature map."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, cast

import torch
from torch import Tensor

from torchcal.data.regressors.batch_loaders import BatchLoader
from torchcal.errors import ConvergenceError, DataError
from torchcal.nn import MLP, Learned, MultinomialLoss
from torchcal.nn.calling import cast_module_input
from torchcal.nn.copies import copy_module, eval_mode_layers, is_frozen, set_training_modes
from torchcal.nn.families import Family
from torchcal.nn.learned import PredictionNetwork, Standardize
from torchcal.runtime.draws import IsolatedRNG

# Changes estimates: while a learned feature map trains, its validation loss is computed at the end of an epoch only if
# at least this many optimizer steps have passed since the last time, or if the epoch is the last. The early-stopping
# patience counts these evaluations.
_MIN_STEPS_PER_VALIDATION = 25
# Implementation detail: the rows in one batch of a pass without gradients, when the inputs are held in memory.
_IN_MEMORY_BATCH_SIZE = 4_096
# Changes estimates: a learned feature map keeps an exponential moving average of its weights, with this decay per
# optimizer step. A larger value gives a less noisy average that lags further behind.
_MOVING_AVERAGE_DECAY = 0.95
# Decides an error: training a learned feature map has diverged if its validation loss reaches this value. The responses
# are scaled so that a constant prediction has a loss near 1.
_MAX_VALIDATION_LOSS = 1e3


class TrainingInputs:
    """The training rows, in the form that a network takes.

    A matrix that is already in memory is prepared once and cached. Any other input is read batch by batch.
    """

    def __init__(self, batch_loader: BatchLoader, body: torch.nn.Module, scaler: Standardize | None) -> None:
        self.batch_loader, self.body, self.scaler = batch_loader, body, scaler
        self.cached: Tensor | None = None
        if scaler is not None and batch_loader.row_reader is not None and not batch_loader.row_reader.streamed:
            self.cached = torch.cat([*map(self._prepare, batch_loader.batches(batch_loader.row_batches()))])

    def _prepare(self, batch: Any) -> Any:
        """Standardize a batch if there is a scaler, and convert it to the network's input type."""
        return cast_module_input(self.body, batch if self.scaler is None else self.scaler(batch))

    def batches(self, row_batches: Sequence[Tensor]) -> Iterable[Any]:
        """Return the network's input for each tensor of row positions."""
        if self.cached is not None:
            return map(self.cached.__getitem__, row_batches)
        return map(self._prepare, self.batch_loader.batches([rows.cpu().numpy() for rows in row_batches]))

    def split(self, rows: Tensor) -> Sequence[Tensor]:
        """Split row positions into batches for a pass without gradients."""
        return rows.split(self.batch_loader.batch_size if self.cached is None else _IN_MEMORY_BATCH_SIZE)


class TrainingExamples:
    """The training inputs, with one task's responses, sample weights and loss.

    `regression_index` says which of the network's outputs predicts each row. The index is None for classification.
    """

    def __init__(
        self,
        inputs: TrainingInputs,
        values: Tensor,
        regression_index: Tensor | None,
        weight: Tensor,
        family: Family,
        n_outputs: int,
    ) -> None:
        self.inputs, self.values, self.regression_index, self.weight = inputs, values, regression_index, weight
        self.criterion = MultinomialLoss(n_outputs + 1) if regression_index is None else family.loss()

    def losses(self, predictor: PredictionNetwork, row_batches: Sequence[Tensor]) -> Iterator[Tensor]:
        """Yield the mean loss of each batch of rows, computing each only when it is requested."""
        for rows, x in zip(row_batches, self.inputs.batches(row_batches), strict=True):
            predictions = predictor(x)[0]
            if self.regression_index is not None:
                predictions = predictions.gather(1, self.regression_index[rows].unsqueeze(1))
            yield self.criterion(predictions, self.values[rows], self.weight[rows])

    def mean_loss(self, predictor: PredictionNetwork, rows: Tensor) -> float:
        """Return the mean loss over any number of rows, computed in batches."""
        row_batches = self.inputs.split(rows)
        return float(sum(map(torch.mul, self.losses(predictor, row_batches), map(len, row_batches)))) / len(rows)


def _hyperparameters(learned: Learned, n_rows: int) -> tuple[int, float, float, int]:
    """Return the number of minibatches per epoch, the learning rate, the weight decay and the patience.

    The defaults were chosen on the study `learned` in benchmarks/studies/extensions.py.
    """
    if learned.module is None or isinstance(learned.module, MLP):
        batch_size = min(512, max(32, n_rows // 6))
        lr = 0.03
        decay = min(0.5, 1700 / n_rows)
        patience = 3
    else:
        batch_size = 64
        lr = 0.01
        decay = 0.01
        patience = 12
    decay = decay if learned.weight_decay is None else learned.weight_decay
    return -(-n_rows // (learned.batch_size or batch_size)), learned.lr or lr, decay, learned.patience or patience


def train(
    predictor: PredictionNetwork,
    examples: TrainingExamples,
    train_rows: Tensor,
    validation_rows: Tensor,
    learned: Learned,
    draws: IsolatedRNG,
) -> PredictionNetwork:
    """Train a network by AdamW with early stopping.

    A moving average of the weights is validated and returned, because it is less noisy than the last iterate.
    """
    if not len(train_rows) or not len(validation_rows):
        raise DataError(
            "There are too few rows or clusters to train and validate a learned feature map. Use a fixed feature "
            "map, which needs no training."
        )
    averaged_predictor = cast(PredictionNetwork, copy_module(predictor, is_frozen)).eval()
    parameters: list[Tensor] = [parameter for parameter in predictor.parameters() if parameter.requires_grad]
    averaged_parameters: list[Tensor] = [
        parameter for parameter in averaged_predictor.parameters() if parameter.requires_grad
    ]
    n_batches, lr, decay, patience = _hyperparameters(learned, len(train_rows))
    optimizer = torch.optim.AdamW(parameters, lr=lr, weight_decay=decay, fused=True)
    state = [*averaged_parameters, *averaged_predictor.buffers()]
    best_loss, best_state = math.inf, state
    checks_without_gain = steps = last_checked_step = 0
    set_training_modes(predictor.body, set() if learned.module is None else eval_mode_layers(learned.module))
    # Redirecting random draws slows every operation, so it continues only if the network's first step made a draw.
    rng_context: AbstractContextManager[object] = draws
    initial_draw_count = draws.count
    for epoch in range(learned.epochs):
        shuffled = train_rows[
            torch.randperm(len(train_rows), generator=draws.generator(torch.device("cpu"))).to(train_rows.device)
        ]
        batch_losses = examples.losses(predictor, shuffled.tensor_split(n_batches))
        for _ in range(n_batches):
            optimizer.zero_grad()
            with rng_context:
                batch_loss = next(batch_losses)
            rng_context = nullcontext() if draws.count == initial_draw_count else draws
            batch_loss.backward()
            optimizer.step()
            steps += 1
            with torch.no_grad():
                torch._foreach_lerp_(averaged_parameters, parameters, max(1 - _MOVING_AVERAGE_DECAY, 1 / steps))
        if steps - last_checked_step < _MIN_STEPS_PER_VALIDATION and epoch + 1 < learned.epochs:
            continue
        last_checked_step = steps
        with rng_context, torch.no_grad():
            for mean, value in zip(averaged_predictor.buffers(), predictor.buffers(), strict=True):
                mean.copy_(value)
            loss = examples.mean_loss(averaged_predictor, validation_rows)
        if not loss < _MAX_VALIDATION_LOSS:
            raise ConvergenceError(
                f"Training the feature map diverged: its validation loss is {loss:.3g} after {epoch + 1} epochs. "
                "Lower Learned's lr, scale the inputs, and check the module for NaN."
            )
        checks_without_gain = 0 if loss < best_loss - 1e-4 else checks_without_gain + 1
        if loss < best_loss:
            best_loss, best_state = loss, [tensor.detach().clone() for tensor in state]
        if checks_without_gain >= patience:
            break
    for tensor, value in zip(state, best_state, strict=True):
        tensor.detach().copy_(value)
    return averaged_predictor
