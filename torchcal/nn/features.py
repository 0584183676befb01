"""Feature maps that keep readable names for their terms."""

import json
import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Self

import torch
from torch import Tensor

from torchcal.errors import DataError, suggest
from torchcal.runtime.memory import require_memory
from torchcal.runtime.precision import precise

_BLOCK_ROWS = 16_384


class FeatureMap(torch.nn.Module):
    """A map whose terms are chosen from data by `fit`, or else from the first input that it is called on.

    The fit functions work on a copy, so the map that you pass stays unfitted.

    Attributes:
        names: The name of each output column. Empty until the map is fitted.
    """

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []

    @precise
    def fit(self, x: Tensor, names: Sequence[str] | None = None) -> Self:
        """Choose the terms from covariates `(n, d)` with these column names."""
        inputs = [f"x{j}" for j in range(x.shape[1])] if names is None else list(names)
        self.names = inputs + self._choose(x.detach().to_dense(), inputs)
        return self

    def forward(self, x: Tensor) -> Tensor:
        """Return the covariates `(n, d)` followed by the added terms."""
        if not self.names:
            self.fit(x)
        columns = x.to_dense().mT.contiguous()
        return torch.cat([columns, self._terms(columns)]).mT

    def get_extra_state(self) -> Tensor:
        """The names, for `state_dict`. They are the bytes of a JSON list, since many tools take only tensors."""
        return torch.tensor(list(json.dumps(self.names).encode()), dtype=torch.uint8, device="cpu")

    def set_extra_state(self, state: Tensor) -> None:
        """The reverse of `get_extra_state`."""
        self.names = json.loads(bytes(state.byte().tolist()))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Fitting decides the buffers' shapes and precision, so they follow the saved ones."""
        if prefix + "_extra_state" in state_dict:
            for name, buffer in list(self.named_buffers(recurse=False)):
                if prefix + name in state_dict:
                    setattr(self, name, torch.empty_like(state_dict[prefix + name], device=buffer.device))
        else:  # A checkpoint with no names can go only into a map that is fitted alike.
            state_dict[prefix + "_extra_state"] = self.get_extra_state()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _choose(self, x: Tensor, names: list[str]) -> list[str]:
        """Store what defines the added terms, and return their names."""
        raise NotImplementedError

    def _terms(self, columns: Tensor) -> Tensor:
        """The added terms `(terms, n)` of covariates `(d, n)`."""
        raise NotImplementedError


class Interactions(FeatureMap):
    """The covariates, and each product of two of them that is nonzero in at least `min_count` rows."""

    pairs: Tensor

    def __init__(self, min_count: int = 1) -> None:
        super().__init__()
        if not isinstance(min_count, Integral) or min_count < 0:
            raise DataError(f"min_count={min_count!r} must be a number of rows: an integer, 0 or more.")
        self.min_count: int = int(min_count)
        self.register_buffer("pairs", torch.zeros(2, 0, dtype=torch.long, device="cpu"))

    def _choose(self, x: Tensor, names: list[str]) -> list[str]:
        remedy = "Raise min_count, or take interactions of fewer covariates."
        require_memory(12 * x.shape[1] ** 2, x.device, f"Counting the pairs of {x.shape[1]:,} covariates", remedy)
        counts = torch.zeros(x.shape[1], x.shape[1], dtype=torch.long, device=x.device)
        for block in x.split(_BLOCK_ROWS):
            nonzero = (block != 0).float()
            counts += (nonzero.T @ nonzero).long()
        self.pairs = (counts >= self.min_count).triu(1).nonzero().T
        terms = self.pairs.shape[1]
        require_memory(4 * terms * len(x), x.device, f"features=Interactions, with {terms:,} products,", remedy)
        return [f"{names[j]}:{names[k]}" for j, k in self.pairs.T.tolist()]

    def _terms(self, columns: Tensor) -> Tensor:
        return columns.index_select(0, self.pairs[0]) * columns.index_select(0, self.pairs[1])

    def extra_repr(self) -> str:
        return f"min_count={self.min_count}"


class LinearSpline(FeatureMap):
    """The covariates, and hinges `(x − knot)₊` with knots at the quantiles `i / (knots + 1)`.

    Args:
        knots: The number of knots for each covariate. Repeated knots, and knots at a covariate's ends, are left out.
        columns: Names or indices of the covariates that get hinges. By default, all with more than two values.
    """

    inputs: Tensor
    positions: Tensor

    def __init__(self, knots: int = 3, columns: Sequence[str | int] | None = None) -> None:
        super().__init__()
        if not isinstance(knots, Integral) or knots < 0:
            raise DataError(f"knots={knots!r} must be a number of knots: an integer, 0 or more.")
        self.knots: int = int(knots)
        self.columns: list[str | int] | None = (
            None if columns is None else [columns] if isinstance(columns, str) else list(columns)
        )
        self.register_buffer("inputs", torch.zeros(0, dtype=torch.long, device="cpu"))
        self.register_buffer("positions", torch.zeros(0, device="cpu"))

    def _choose(self, x: Tensor, names: list[str]) -> list[str]:
        ranks = [(len(x) - 1) * i // (self.knots + 1) for i in range(1, self.knots + 1)]
        hinges: list[tuple[int, float]] = []
        for j in range(len(names)) if self.columns is None else column_positions(self.columns, names, "columns"):
            low, *inner, high = x[:, j].sort().values[[0, *ranks, -1]].tolist()
            hinges += [(j, knot) for knot in sorted(set(inner)) if low < knot < high]
        self.inputs = torch.tensor([j for j, _ in hinges], dtype=torch.long, device=x.device)
        self.positions = torch.tensor([knot for _, knot in hinges], dtype=x.dtype, device=x.device)
        return [f"({names[j]} - {knot:.12g})+" for j, knot in hinges]

    def _terms(self, columns: Tensor) -> Tensor:
        return (columns.index_select(0, self.inputs) - self.positions.unsqueeze(1)).relu()

    def extra_repr(self) -> str:
        return f"knots={self.knots}, columns={self.columns}"


def named_steps(module: torch.nn.Module | None) -> list[FeatureMap] | None:
    """The steps of a `FeatureMap` or of a `Sequential` of them, and None for any other module."""
    steps = list(module) if type(module) is torch.nn.Sequential else [module]
    named = [step for step in steps if isinstance(step, FeatureMap)]
    return named if named and len(named) == len(steps) else None


def column_positions(
    wanted: Sequence[object], names: Sequence[str], argument: str, columns: Sequence[str] = ()
) -> list[int]:
    """Find what a user asks for: a regressor by index or by name, or all that one of the `columns` gave."""
    found: list[int] = []
    for item in wanted:
        if isinstance(item, Integral) and not isinstance(item, bool):
            matches = [int(item) % len(names)] if -len(names) <= int(item) < len(names) else []
        else:
            matches = (
                [j for j, name in enumerate(names) if name == str(item)]
                or [j for j, column in enumerate(columns) if column == str(item)]
                # A user may also leave the last bracket off the names, as "site" for their own "site[a]" and "site[b]".
                or [j for j, name in enumerate(names) if re.fullmatch(rf"{re.escape(str(item))}\[[^]]*]", name)]
            )
        if not matches:
            raise DataError(
                f"{argument} has {item!r}, which is not among the {len(names)} regressors.{suggest(item, names)} "
                "Give a regressor's name, or its index from 0."
            )
        found += matches
    return list(dict.fromkeys(found))
