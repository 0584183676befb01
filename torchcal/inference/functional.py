"""Linear functionals of a regression, which are the estimands of `torchcal.inference`."""

import copy
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcal.errors import DataError
from torchcal.inference.arguments import EvaluationPoints, copy_as_tensor
from torchcal.inference.sample import Sample
from torchcal.runtime.reductions import padded


class Functional:
    """The estimand `θ = E[mass · m(at)]`, where `m(x) = E[y | x, source]` is a regression within the source rows.

    The source is the set of rows on which the response is regressed, and the mass is each row's weight in the estimand.
    The mean outcome under treatment is `Functional(source=treated)`. Functionals with the same source can be added,
    subtracted, and multiplied or divided by a number. So the mean change in m when a column rises by one unit is
    `Functional(at=x_with_one_added_to_that_column) - Functional()`.

    Args:
        source: Booleans `(n,)` that mark the rows whose response is used. By default, all the rows.
        mass: How much each row counts: a number, or `(n,)`. With `(n, k)` there are k functionals, whose models select
            the same regressors by a group Lasso. The mean is over all n rows, and is not divided by the mean mass.
        at: The values `(n, p)` of the regressors at which m is evaluated, in the units of the sample's `x`, dense or
            sparse. By default, `x` itself. A dense matrix is not copied, so don't change it until `debias` returns.

    Raises:
        DataError: If `source` is not a vector of booleans, or functionals with different sources are combined.
    """

    __array_ufunc__ = None  # Makes `numpy number * functional` call `__rmul__`.

    def __init__(self, source: Any = None, mass: Any = 1, at: Any = None) -> None:
        self._source = None if source is None else copy_as_tensor(source, "source")
        if self._source is not None and (self._source.dtype != torch.bool or self._source.ndim != 1):
            raise DataError("source must be a vector of booleans (n,) with none missing, such as treatment == 1.")
        points = None if at is None else EvaluationPoints(at)
        # A functional is a sum of terms. Each is a mass and its evaluation points, or None for the sample's own rows.
        self._terms: list[tuple[Tensor, Any]] = [(copy_as_tensor(mass, "mass"), points)]
        # The arguments of all the terms as they were given, to check that they match the sample and stay unchanged.
        self._raw_arguments = [("source", source), ("mass", mass), ("at", at)]
        self._evaluation_points = [] if points is None else [points]

    def _with_terms(self, terms: list[tuple[Tensor, Any]]) -> "Functional":
        """A copy of the functional with the same source and other terms."""
        result = copy.copy(self)
        result._terms = terms
        return result

    def __add__(self, other: "Functional") -> "Functional":
        if not isinstance(other, Functional):
            return NotImplemented
        first, second = self._source, other._source
        if first is not second and (first is None or second is None or not torch.equal(first.cpu(), second.cpu())):
            raise DataError(
                "These functionals have different sources, so they need different regressions. Estimate each "
                "functional, and add or subtract the estimates."
            )
        result = self._with_terms(self._terms + other._terms)
        result._raw_arguments = self._raw_arguments + other._raw_arguments
        result._evaluation_points = self._evaluation_points + other._evaluation_points
        return result

    def __sub__(self, other: "Functional") -> "Functional":
        return self + -other

    def __neg__(self) -> "Functional":
        return self * -1

    def __mul__(self, factor: float) -> "Functional":
        if not isinstance(factor, Real) and not (isinstance(factor, Tensor) and factor.ndim == 0):
            return NotImplemented
        return self._with_terms([(mass * float(factor), at) for mass, at in self._terms])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Functional":
        return self * (1 / divisor)

    def _for_sample(self, sample: Sample) -> "Functional":
        """Check the functional against a sample, and return it on the sample's device, in the form that fits use.

        In that form the source is never None, and every mass is `(n, k)`. The first term is the only one at the
        sample's own rows, and the other terms' evaluation points are designs.
        """
        self._require_unchanged()
        weight = sample._sampling.weight
        source = torch.ones_like(weight) if self._source is None else sample._as_matrix(self._source, "source")[:, 0]
        masses = [sample._as_matrix(mass if mass.ndim else mass.expand(len(weight)), "mass") for mass, _ in self._terms]
        widths = {mass.shape[1] for mass in masses} - {1}
        if len(widths) > 1:
            raise DataError(f"The masses have {sorted(widths)} columns. Add functionals with equal numbers of columns.")
        mass_at_x = weight.new_zeros(len(weight), max(widths, default=1))
        other_terms = []
        for mass, (_, at) in zip(masses, self._terms, strict=True):
            if at is None:
                mass_at_x += mass
                continue
            points = sample._make_design(at)
            if points.n_rows != len(weight):
                raise DataError(
                    f"at has {points.n_rows:,} rows, and the sample {len(weight):,}. Give at the same shape as x."
                )
            other_terms.append((mass.expand_as(mass_at_x), points))
        for argument, value in self._raw_arguments:
            sample._require_same_index(value, argument)
        result = self._with_terms([(mass_at_x, None), *other_terms])
        result._source = source > 0
        return result

    def _require_unchanged(self) -> None:
        """Raise if the caller has written to any `at` since it was given."""
        for points in self._evaluation_points:
            points.require_unchanged()

    def _required_sums(self, sample: Sample) -> np.ndarray:
        """The sums `(k, 1 + p)` that balancing weights must match: `Σ sample weight · mass · (1, standardized at)`."""
        weight, design = sample._sampling.weight, sample._regressors.design
        term_sums = [(points or design).moments(mass.T * weight) for mass, points in self._terms]
        return sample._sampling.sums.total(torch.stack(term_sums).sum(0))

    def _absolute_mass(self) -> Tensor:
        """Each row's absolute mass `(n, k)`, summed over all the terms."""
        return torch.stack([mass.abs() for mass, _ in self._terms]).sum(0)

    def _fold_groups(self) -> Tensor:
        """The groups that stratify the cross-validation folds.

        Source rows are group 0. Other rows with no mass are group 1, and the rest are grouped by which of the k
        functionals gives them the largest mass.
        """
        assert self._source is not None
        return (1 + padded(self._absolute_mass(), before=1).argmax(1)).where(~self._source, 0)
