"""Finds codes among an outcome's values, which would be taken as quantities."""

import re
from itertools import product

import numpy as np
import pandas as pd
from torch import Tensor

from torchcal.checks.wild import outermost
from torchcal.data.frames.columns import as_numbers
from torchcal.errors import Concern, TorchcalWarning
from torchcal.runtime.sums import RowSums
from torchcal.study.study import Study

_YES_AND_NO = (0, 1), (1, 2)
# At each end. A survey may have one for every reason that an answer is missing.
_MOST_CODES = 9
# Beside yes and no, any value this far off is a code. A count would have filled the gap.
_LEAST_GAP = 3
# −1 beside 0 and 1 may be a fall, unless it is this rare.
_RARE = 0.1
# Beside a wider scale a code looks like one, is repeated, and lies this share of the scale's span beyond it.
_USUAL_CODE = re.compile(r"-[1-9]|[7-9]|-?(9+[5-9](\.9+)?|([1-8])\3+)")
_FEWEST_ROWS, _WIDE_GAP = 5, 0.5


def one_and_two_concerns(column: pd.Series, sums: RowSums) -> list[Concern]:
    """Surveys code yes and no as 1 and 2."""
    values = as_numbers(column)
    values = column.dropna().unique().tolist() if values is None else values[~np.isnan(values)]
    seen = np.sum(sums.gather([np.equal(values, 1).sum(), np.equal(values, 2).sum(), len(values)]), axis=0)
    text = f"The outcome {column.name!r} has only the values 1 and 2, and was taken as a number."
    remedy = (
        "If they are codes, say which is the event with event=. If it is a quantity, say so with family='gaussian'."
    )
    return [Concern(TorchcalWarning, text, remedy)] * bool(seen[:2].all() and seen[:2].sum() == seen[2])


def unknown_code_concerns(study: Study) -> list[Concern]:
    """Those of a study's outcome. A family other than the default says that numbers are meant."""
    if study.outcome is None or study.outcome_info is None or study.settings.family != "auto":
        return []
    seen = study.outcome.where(study.strata.observed, float("nan"))
    n = sum(study.strata.counts[t] for t in study.strata.shown(study.strata.population))
    return code_concerns(study.outcome_info.name, seen, n, study.sums)


def code_concerns(name: str, seen: Tensor, n: int, sums: RowSums) -> list[Concern]:
    """Codes for "unknown", such as 9 beside 0 and 1, in an outcome that is `seen` in `n` rows."""
    (ends,), (counts,) = outermost(seen[None], sums, _MOST_CODES + 1)
    for a, b in sorted(product(range(ends.shape[1]), repeat=2), key=sum, reverse=True)[:-1]:
        rows, (low, high) = int(counts[0, a] + counts[1, b]), (ends[0, a], ends[1, b])
        if low < high and 2 * rows < n and _are_codes(ends[0, :a], ends[1, :b], low, high, rows, n):
            codes = " or ".join(f"{value:.7g}" for value in sorted([*ends[0, :a], *ends[1, :b]]))
            text = (
                f"The outcome {name!r} is {codes} in {rows:,} row{'s' * (rows > 1)}, and otherwise "
                f"from {low:.6g} to {high:.6g}. All were taken as quantities."
            )
            remedy = "If that is a code for 'unknown', set it to NaN. If it is real, say so with family='gaussian'."
            return [Concern(TorchcalWarning, text, remedy)]
    return []


def _are_codes(below: np.ndarray, above: np.ndarray, low: float, high: float, rows: int, n: int) -> bool:
    """Whether the values `below` and `above` a range look like codes. They are in so many of the `n` rows."""
    if (low, high) in _YES_AND_NO:
        negative = (below < -1) | ((below == -1) & (rows < _RARE * n))
        return bool(negative.all() and (above >= high + _LEAST_GAP).all())
    gap = max(_LEAST_GAP, _WIDE_GAP * (high - low))
    apart = ((below <= low - gap) | ((below < -1) & (low >= 0))).all() and (above >= high + gap).all()
    return bool(apart) and rows >= _FEWEST_ROWS and all(_USUAL_CODE.fullmatch(f"{v:.7g}") for v in [*below, *above])
