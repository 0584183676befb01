"""The terms that a fit lacks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Misfit:
    """What the check found, for one estimate.

    Attributes:
        estimate: The estimate's name. It is empty in a fit of weights alone, whose shifts are NaN.
        imbalance: Each term's largest standardized difference after weighting.
        shift: How far each term would move the estimate, in standard errors.
    """

    estimate: str
    terms: list[str]
    imbalance: np.ndarray
    shift: np.ndarray

    @property
    def total(self) -> float:
        """How far all the terms would move the estimate."""
        return float(self.shift.sum())

    def tidy(self) -> pd.DataFrame:
        """A row for each term, the largest shift first."""
        columns = {"estimate": self.estimate, "imbalance": self.imbalance, "shift": self.shift}
        table = pd.DataFrame(columns, index=pd.Index(self.terms, name="term", dtype=object))
        return table.iloc[np.lexsort((-np.abs(self.imbalance), -np.abs(np.nan_to_num(self.shift))))]
