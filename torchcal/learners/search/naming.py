"""Carries terms from standardized columns to the caller's units and names."""

import math
from collections.abc import Sequence

import numpy as np

from torchcal.data.regressors.standardized import Scaling
from torchcal.learners.search.bins import Bins
from torchcal.learners.search.table import Table
from torchcal.nn.terms import ABOVE, BELOW, FALLING, LINEAR, RISING, Factor, Product

# A name gives a knot to within this share of the distance to the next one.
_SHOWN = 0.01
_ROUNDING = 1e-6


class Units:
    """The names and units of a search's columns. A sum of columns has the units of the one with the largest weight.

    Attributes:
        ridges: The sums' weights on all the regressors in their own units, `(ridges, regressors)`.
    """

    def __init__(self, bins: Bins, table: Table, scaling: Scaling) -> None:
        columns, count = table.columns, len(scaling.names)
        lead = np.abs(table.ridges).argmax(1) if len(table.ridges) else np.zeros(0, dtype=int)
        scales = scaling.scale[columns[lead]] / table.ridges[np.arange(len(lead)), lead]
        self.ridges = np.zeros((len(lead), count))
        self.ridges[:, columns] = table.ridges * scales[:, None] / scaling.scale[columns]
        self.ridges[np.arange(len(lead)), columns[lead]] = 1
        gap = np.zeros(table.first_ridge - len(columns), dtype=int)
        self.bins, self.columns = bins, np.r_[columns, gap, count + np.arange(len(lead))]
        self.center = np.r_[scaling.center[columns], gap, self.ridges @ scaling.center]
        self.scale = np.r_[scaling.scale[columns], gap, scales]
        self.names = [scaling.names[j] for j in columns] + [""] * len(gap)
        self.names += [_describe_sum(weights, scaling.names) for weights in self.ridges]

    def product(self, product: Product) -> tuple[Product, float]:
        """The same term on the regressors and their sums, in their own units, and how many times larger it then is."""
        factors = [
            Factor(int(self.columns[j]), kind, *(float(self.center[j] + self.scale[j] * value) for value in places))
            for j, kind, *places in product
        ]
        return tuple(factors), math.prod(self.scale[f.column] for f in product if f.kind not in (ABOVE, BELOW))

    def exact(self, column: int, value: float) -> float:
        """A standardized value in its column's units, less what float32 may have added to it."""
        slack = _ROUNDING * self.scale[column] * max(abs(value), 1)
        return round(float(self.center[column] + self.scale[column] * value), -math.ceil(math.log10(slack))) + 0.0

    def number(self, column: int, value: float) -> float:
        """A standardized value in its column's units, with the fewest digits that tell it from the knots nearby."""
        start, stop = self.bins.starts[column : column + 2]
        gaps = self.bins.gaps[start : stop - 1]
        near = gaps[min(np.searchsorted(self.bins.knots[start:stop], value), len(gaps) - 1)] if len(gaps) else 1.0
        exact, slack = self.center[column] + self.scale[column] * value, _SHOWN * near * self.scale[column]
        return round(float(exact), -math.floor(math.log10(2 * slack))) + 0.0

    def name(self, product: Product) -> str:
        """Such as `age > 64`, or `(bmi - 30)+ * smoker`."""
        if len(product) == 1 and product[0].kind == LINEAR:
            j, _, _, low, high = product[0]
            fences = f"{self.number(j, low):.12g}, {self.number(j, high):.12g}" if math.isfinite(low) else ""
            return f"clip({self.names[j]}, {fences})" if fences else self.names[j]
        return " * ".join(self._factor(factor, alone=len(product) == 1) for factor in product)

    def _factor(self, factor: Factor, *, alone: bool) -> str:
        j, name = factor.column, self.names[factor.column]
        if factor.kind in (ABOVE, BELOW):
            knot = self.number(j, self.bins.knots[self.bins.position(factor)])
            flag = self.bins.two_valued[j] and (knot, self.number(j, self.bins.largest[j])) == (0, 1)
            if flag and factor.kind == ABOVE:
                return name
            text = f"not {name}" if flag else f"{name} {'>' if factor.kind == ABOVE else '<='} {knot:.12g}"
            return text if alone else f"({text})"
        knot = self.number(j, factor.knot)
        if factor.kind == FALLING:
            return f"({knot:.12g} - {name})+"
        shifted = f"({name} {'-' if knot > 0 else '+'} {abs(knot):.12g})" if knot else name
        return (shifted if knot else f"({name})") + "+" if factor.kind == RISING else shifted


def _describe_sum(weights: np.ndarray, names: list[str]) -> str:
    parts = [f"{weights[j]:+.3g}*{names[j]}" if weights[j] != 1 else f"+{names[j]}" for j in np.flatnonzero(weights)]
    return "(" + " ".join(f"{part[0]} {part[1:]}" for part in parts).removeprefix("+ ") + ")"


def distinct_names(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    """The names, with primes added to those that another has."""
    seen, result = set(taken), []
    for name in names:
        while name in seen:
            name += "'"
        seen.add(name)
        result.append(name)
    return result
