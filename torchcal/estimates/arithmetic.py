"""Arithmetic on estimates from the same rows, by the delta method, and the joint covariance that it needs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcal.data.frames.inputs import to_numpy
from torchcal.errors import DataError
from torchcal.runtime.precision import precise

if TYPE_CHECKING:
    from torchcal.estimates.estimates import Estimates


def joined(parts: Sequence["Estimates"], terms: Sequence[str]) -> "Estimates":
    """The terms of several estimates from the same rows as one `Estimates`, with their joint covariance."""
    first, sampling = parts[0], parts[0]._sampling
    for part in parts[1:]:
        if cause := sampling.difference_from(part._sampling):
            raise DataError(
                f"These estimates come from different rows, so their covariance is unknown: {cause}. Estimate both on "
                "the same rows, in the same order, with the same sample weights and clusters."
            )
    originals, jacobians = zip(*(part._original_covariance_and_jacobian() for part in parts), strict=True)
    influence, derivation = torch.cat([part.influence for part in parts], dim=1), None
    if all(original is originals[0] for original in originals):
        # Influence values leave out a small cohort's minimum variance, and the rows of a process group's other ranks.
        original, jacobian = derivation = originals[0], torch.cat(jacobians)
        covariance = jacobian @ original @ jacobian.T
    else:
        blocks = [part._covariance for part in parts]
        within = torch.block_diag(*map(torch.ones_like, blocks)) > 0
        covariance = torch.block_diag(*blocks).where(within, sampling.covariance(influence))
    return replace(
        first,
        terms=tuple(terms),
        estimate=torch.cat([part.estimate for part in parts]),
        influence=influence,
        _covariance=covariance,
        _outcome=first._outcome if all(part._outcome == first._outcome for part in parts) else "outcome",
        _log_scale=False,
        _effects=all(part._effects for part in parts),
        _meaning={key: text for key, text in first._meaning.items() if all(p._meaning.get(key) == text for p in parts)},
        _derivation=derivation,
    )


def operator_methods(operation: Callable[..., Tensor], sign: str) -> tuple[Callable[..., "Estimates"], ...]:
    """The two methods of an arithmetic operator, such as `__add__` and `__radd__`."""
    return (
        lambda self, other: _apply_operator(operation, sign, type(self), self, other),
        lambda self, other: _apply_operator(operation, sign, type(self), other, self),
    )


@precise
def _apply_operator(
    operation: Callable[..., Tensor], sign: str, cls: type["Estimates"], left: Any, right: Any
) -> "Estimates":
    """Apply an operator term by term. At least one side is of the class `cls`, and the other may be known numbers."""
    parts = [side for side in (left, right) if isinstance(side, cls)]
    both = joined(parts, [term for part in parts for term in part.terms])
    (first, first_names), (second, second_names) = (_operand(side, both) for side in (left, right))
    if len({len(first), len(second)} - {1}) > 1:
        raise DataError(f"The two sides have {len(first)} and {len(second)} terms. Give as many, or one, on each.")
    if not bool(operation(first, second).isfinite().all()):
        raise DataError(f"{first.tolist()} {sign} {second.tolist()} is not finite. Check for NaN, or a divisor of 0.")

    def apply(values: Tensor) -> Tensor:
        # Known numbers are cloned, since autograd refuses a tensor that was made in inference mode.
        a = values[: len(first)] if isinstance(left, cls) else first.clone()
        return operation(a, values[-len(second) :] if isinstance(right, cls) else second.clone())

    names = [f"{a} {sign} {b}" for a, b in zip(*np.broadcast_arrays(first_names, second_names), strict=True)]
    return replace(both.transform(apply, names), _effects=sign == "-" and len(parts) == 2)


def _operand(side: Any, like: "Estimates") -> tuple[Tensor, list[str]]:
    """The values of one side of an operator, and their names. Known numbers get the device and dtype of `like`."""
    if isinstance(side, type(like)):
        return side.estimate, [f"({term})" if " " in term else term for term in side.terms]
    values = np.atleast_1d(to_numpy(side))
    if values.dtype.kind not in "biuf" or values.ndim > 1:
        raise DataError(
            f"Arithmetic on Estimates needs Estimates, a number or a vector, and got {type(side).__name__}."
        )
    return like.estimate.new_tensor(values), [f"{value:.4g}" for value in values]
