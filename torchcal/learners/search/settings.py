"""The settings of a search."""

from dataclasses import dataclass
from numbers import Integral, Real

from torchcal.errors import DataError


@dataclass(frozen=True, kw_only=True)
class Search:
    """How to search for missing terms. `search=True` is `search=Search()`.

    Attributes:
        max_factors: The most factors in a product. With 1 there are steps, hinges and squares, and no interactions.
        max_terms: The most terms for one response.
        strictness: Scales the evidence that a term needs, or a smooth score. Above 1 there are fewer terms.
        max_rows: The most rows to look at, drawn at random within the arms. By default it is 128 √n, so all the
            rows up to 16,384. The fit itself uses every row.
        smooth: Whether to fit a smooth score too, and keep it where the evidence favours it over the terms alone.
    """

    max_factors: int = 4
    max_terms: int = 100
    strictness: float = 1.0
    max_rows: int | None = None
    smooth: bool = True

    def __post_init__(self) -> None:
        counts = {"max_factors": (self.max_factors, 1), "max_terms": (self.max_terms, 1)}
        if self.max_rows is not None:
            counts["max_rows"] = (self.max_rows, 100)
        for name, (value, least) in counts.items():
            if not isinstance(value, Integral) or value < least:
                raise DataError(f"Search has {name}={value!r}. Give an integer, {least} or more.")
        if not isinstance(self.smooth, bool):
            raise DataError(f"Search has smooth={self.smooth!r}. Give True or False.")
        if not isinstance(self.strictness, Real) or not 0 < self.strictness < float("inf"):
            raise DataError(f"Search has strictness={self.strictness!r}. Give a positive number.")
