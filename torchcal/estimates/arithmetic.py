"""Arithmetic on estimates from the same rows, by the delta method, and the joint covariance that it needs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcal.data.frames.inputs import to_numpy
from torchcal.errors import DataError
from torchcal.estimates.small_sample import SmallSample
from torchcal.runtime.precision import in_full_precision

if TYPE_CHECKING:
    from torchcal.estimates.estimates import Estimates


def concatenate_estimates(parts: Sequence["Estimates"], terms: Sequence[str]) -> "Estimates":
    """Concatenate several estimates from the same rows into one `Estimates`, with their joint covariance."""
    first, sampling = parts[0], parts[0]._sampling
    for part in parts[1:]:
        cause = sampling.difference_from(part._sampling)
        if cause:
            raise DataError(
                f"These estimates come from different rows, so their covariance is unknown: {cause}. Estimate both on "
                "the same rows, in the same order, with the same sample weights, clusters and strata."
            )
    originals, jacobians = zip(*(part._original_covariance_and_jacobian() for part in parts), strict=True)
    influence = torch.cat([part.influence for part in parts], dim=1)
    derivation = None
    if all(original_covariance is originals[0] for original_covariance in originals):
        # All the parts derive from the same estimates, so use the covariance of those. The influence values would
        # omit a small cohort's minimum variance, and the rows that other processes hold.
        original_covariance, jacobian = originals[0], torch.cat(jacobians)
        derivation = (original_covariance, jacobian)
        covariance = jacobian @ original_covariance @ jacobian.T
    else:
        blocks = [part._covariance for part in parts]
        in_block = torch.block_diag(*map(torch.ones_like, blocks)) > 0
        covariance = torch.block_diag(*blocks).where(in_block, sampling.covariance(influence))
    small_samples = [part._small_sample for part in parts if part._small_sample is not None]
    # If any part has normal intervals, as under the plug-in variance, the result has them too.
    small_sample = (
        SmallSample.concatenate(small_samples, influence, sampling) if len(small_samples) == len(parts) else None
    )
    return replace(
        first,
        terms=tuple(terms),
        estimate=torch.cat([part.estimate for part in parts]),
        influence=influence,
        _covariance=covariance,
        _outcome=first._outcome if all(part._outcome == first._outcome for part in parts) else "outcome",
        _log_scale=False,
        _are_effects=all(part._are_effects for part in parts),
        _estimand_description={
            key: text
            for key, text in first._estimand_description.items()
            if all(part._estimand_description.get(key) == text for part in parts)
        },
        _derivation=derivation,
        _small_sample=small_sample,
    )


def operator_methods(operation: Callable[..., Tensor], symbol: str) -> tuple[Callable[..., "Estimates"], ...]:
    """Return the two methods of an arithmetic operator, such as `__add__` and `__radd__`."""
    return (
        lambda self, other: _apply_operator(operation, symbol, type(self), self, other),
        lambda self, other: _apply_operator(operation, symbol, type(self), other, self),
    )


@in_full_precision
def _apply_operator(
    operation: Callable[..., Tensor], symbol: str, cls: type["Estimates"], left: Any, right: Any
) -> "Estimates":
    """Apply an operator term by term. At least one side is an instance of `cls`, and the other may be known numbers."""
    parts = [side for side in (left, right) if isinstance(side, cls)]
    combined = concatenate_estimates(parts, [term for part in parts for term in part.terms])
    (first, first_names), (second, second_names) = (_operand(side, combined) for side in (left, right))
    if len({len(first), len(second)} - {1}) > 1:
        raise DataError(
            f"The two sides have {len(first)} and {len(second)} terms. Give both sides the same number of terms, or "
            "give one side a single term."
        )
    if not bool(operation(first, second).isfinite().all()):
        raise DataError(f"{first.tolist()} {symbol} {second.tolist()} is not finite. Check for NaN, or a divisor of 0.")

    def apply(values: Tensor) -> Tensor:
        # Known numbers are cloned, since autograd refuses a tensor that was made in inference mode.
        a = values[: len(first)] if isinstance(left, cls) else first.clone()
        return operation(a, values[-len(second) :] if isinstance(right, cls) else second.clone())

    names = [f"{a} {symbol} {b}" for a, b in zip(*np.broadcast_arrays(first_names, second_names), strict=True)]
    return replace(combined.transform(apply, names), _are_effects=symbol == "-" and len(parts) == 2)


def _operand(side: Any, like: "Estimates") -> tuple[Tensor, list[str]]:
    """Return the values and names of one side of an operator. Known numbers get the device and dtype of `like`."""
    if isinstance(side, type(like)):
        return side.estimate, [f"({term})" if " " in term else term for term in side.terms]
    values = np.atleast_1d(to_numpy(side))
    if values.dtype.kind not in "biuf" or values.ndim > 1:
        raise DataError(
            f"Arithmetic on Estimates needs Estimates, a number or a vector, and got {type(side).__name__}."
        )
    return like.estimate.new_tensor(values), [f"{value:.4g}" for value in values]
