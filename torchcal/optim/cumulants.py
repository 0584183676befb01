"""The elementwise work of an evaluation, as one compiled pass, for the losses that take most of a fit's time.

torch would read the predictors six times, and its float64 exponential is three times slower than these series, which
the compiler turns into vector instructions. They are exact to a few units in the last place.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchcal.nn.losses import LARGEST_EXPONENT, BinomialLoss, CalibrationLoss, PoissonLoss, SmoothLoss
from torchcal.runtime.compiling import compiled, inner
from torchcal.runtime.threads import in_parallel

# Whether Ψ is `log(1 + exp η)`, and not `exp η`. A subclass may have another, so types must match exactly.
_IS_LOGISTIC = {BinomialLoss: True, CalibrationLoss: False, PoissonLoss: False}
# The rows of one task, and what `in_parallel` should count for each predictor, in multiplications.
_ROWS, _COST = 1024, 30
_SMALLEST_EXPONENT, _LOG_2 = -700.0, math.log(2)
# The series of exp r for |r| ≤ (log 2) / 2, and of 2 atanh(s) / s in s², for s ≤ 1/3.
_EXP = tuple(1 / math.factorial(k) for k in range(14))
_ATANH = tuple(2 / k for k in range(1, 33, 2))


def is_compiled(loss: SmoothLoss) -> bool:
    """Whether `weigh` knows this loss."""
    return type(loss) in _IS_LOGISTIC


def weigh(loss: SmoothLoss, predictor: Tensor, weights: Tensor, start: int, *, second: bool = False) -> Tensor:
    """Overwrite a contiguous `predictor` `(batch, outputs, rows)` with `weights · Ψ'`, or with `weights · Ψ''`.

    Its rows are those of `weights` `(batch, 1 or outputs, any)` from `start` on. Returns `Σ weights · Ψ` `(2, batch)`:
    with each problem's own weights, and with the first problem's.
    """
    sums = np.zeros((-(-predictor.shape[2] // _ROWS), 2, len(predictor)))
    arguments = predictor.numpy(), weights.numpy(), start, _IS_LOGISTIC[type(loss)], second, sums
    in_parallel(_weigh, len(sums), _COST * predictor.numel(), *arguments)
    return torch.from_numpy(sums.sum(0))


@compiled
def _weigh(
    first: int,
    last: int,
    predictor: np.ndarray,
    weights: np.ndarray,
    start: int,
    logistic: bool,
    second: bool,
    sums: np.ndarray,
) -> None:
    values, slopes = np.empty(_ROWS), np.empty(_ROWS)
    for task in range(first, last):
        for b in range(len(predictor)):
            for m in range(predictor.shape[1]):
                x, output = predictor[b, m, task * _ROWS : (task + 1) * _ROWS], m % weights.shape[1]
                own, common = weights[b, output, start + task * _ROWS :], weights[0, output, start + task * _ROWS :]
                if logistic:
                    for i in range(len(x)):
                        values[i] = _exp(-abs(np.float64(x[i])))
                    for i in range(len(x)):
                        tail, share = values[i], 1 / (1 + values[i])
                        slopes[i] = share * (tail * share if second else tail if x[i] < 0 else 1.0)
                        values[i] = _log1p(tail) + (x[i] if x[i] > 0 else 0.0)
                else:
                    for i in range(len(x)):
                        values[i] = slopes[i] = _exp(np.float64(x[i]))
                total = overall = 0.0
                for i in range(len(x)):
                    x[i] = own[i] * slopes[i]
                    total, overall = total + own[i] * values[i], overall + common[i] * values[i]
                sums[task, 0, b] += total
                sums[task, 1, b] += overall


@inner
def _exp(x: float) -> float:
    """With the losses' cap. NaN stays NaN."""
    x = LARGEST_EXPONENT if x > LARGEST_EXPONENT else _SMALLEST_EXPONENT if x < _SMALLEST_EXPONENT else x
    twos = np.rint((x if x > _SMALLEST_EXPONENT else _SMALLEST_EXPONENT) * (1 / _LOG_2))
    return _series(_EXP, x - twos * _LOG_2) * np.int64((np.int64(np.int32(twos)) + 1023) << 52).view(np.float64)


@inner
def _log1p(x: float) -> float:
    """For x between 0 and 1."""
    s = x / (2 + x)
    return _series(_ATANH, s * s) * s


@inner
def _series(terms: tuple[float, ...], x: float) -> float:
    """Horner's rule, two terms at a time, which halves the chain of products that wait for each other."""
    total = 0.0
    for k in range(len(terms), 0, -2):
        total = total * (x * x) + (terms[k - 2] + terms[k - 1] * x)
    return total
