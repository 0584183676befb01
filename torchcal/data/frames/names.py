"""Where regressors came from, and their printed names, which stay apart whatever the user's columns are called."""

import re
from collections.abc import Collection
from typing import NamedTuple

# The constant's name in `coefficients()`.
_RESERVED = frozenset({"(intercept)"})


class Origin(NamedTuple):
    """What a regressor was made from.

    Attributes:
        column: The covariate or the formula's term. Any other regressor is a column of its own.
        level: Its place among the dummies, or the spline's pieces, of a column that gives several.
        crossed: Whether it is a cell in a product of two such columns.
    """

    column: str
    level: int | None = None
    crossed: bool = False


def without_point_zero(text: str) -> str:
    """A term with its whole numbers written as integers: "1 - 0" for "1.0 - 0.0"."""
    return re.sub(r"(?<![\w.])(\d+)\.0(?![\w%]|\.\d)", r"\1", text)


def distinct_names(names: list[str], made: Collection[int] = ()) -> list[str]:
    """The names, with a number after each repeat. Those at the positions `made` are ours, and give way to a user's."""
    taken = {*names, *_RESERVED}
    if len(taken) == len(names) + len(_RESERVED):
        return names
    result, seen, ours = list(names), set(_RESERVED), set(made)
    for position in sorted(range(len(names)), key=ours.__contains__):
        name, count = names[position], 2
        if name in seen:
            while f"{name} ({count})" in taken:
                count += 1
            result[position] = f"{name} ({count})"
            taken.add(result[position])
        seen.add(name)
    return result
