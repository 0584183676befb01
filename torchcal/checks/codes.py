"""Finds survey codes among an outcome's values, such as 9 for "unknown", which would be analysed as quantities."""

from itertools import product

import numpy as np
import pandas as pd
from torch import Tensor

from torchcal.checks.outliers import extreme_values
from torchcal.data.frames.columns import COMMON_CODE_PATTERN, as_numbers
from torchcal.errors import Concern, TorchcalWarning, pluralize
from torchcal.runtime.sums import RowSums
from torchcal.study.study import Study

# Decides a warning: an outcome whose other values have one of these ranges is treated as a yes/no answer.
_YES_NO_RANGES = (0, 1), (1, 2)
# Decides a warning: the most distinct codes that are sought at each end of the outcome's range. A survey may have one
# code for every reason that an answer is missing.
_MAX_CODES_PER_END = 9
# Decides a warning: values count as codes only if they are in less than this share of the rows.
_MAX_CODE_SHARE = 0.5
# Decides a warning: in a yes/no outcome, any value at least this far above the larger answer is a code, because a count
# would also take the values in between. On a wider scale, this is the least distance of a code from the other values.
_MIN_CODE_DISTANCE = 3
# Decides a warning: in a yes/no outcome, −1 may mean a decrease, so it counts as a code only if the codes are in less
# than this share of the rows.
_MAX_SHARE_WITH_MINUS_ONE = 0.1
# Decides a warning: on a scale that is wider than yes/no, codes must be in at least this many rows, since a code is
# repeated and an extreme value usually is not.
_MIN_CODED_ROWS = 5
# Decides a warning: on a scale that is wider than yes/no, a code lies beyond the other values by at least this share of
# their range. A value below −1 on a scale that is never negative is exempt.
_MIN_RELATIVE_CODE_DISTANCE = 0.5


def one_and_two_concerns(column: pd.Series, sums: RowSums) -> list[Concern]:
    """Warn if an outcome has only the values 1 and 2, which is how surveys code yes and no."""
    values = as_numbers(column)
    values = column.dropna().unique().tolist() if values is None else values[~np.isnan(values)]
    counts = np.sum(sums.gather([np.equal(values, 1).sum(), np.equal(values, 2).sum(), len(values)]), axis=0)
    if not (counts[:2].all() and counts[:2].sum() == counts[2]):
        return []
    text = (
        f"The outcome {column.name!r} has only the values 1 and 2, and was analysed as a quantity. If 1 means yes and "
        "2 means no, every effect has the wrong sign."
    )
    remedy = (
        "If they are codes, say which is the event with event=. If it is a quantity, confirm that with "
        "family='gaussian'."
    )
    return [Concern(TorchcalWarning, "outcome_coded_one_and_two", text, remedy)]


def unknown_code_concerns(study: Study) -> list[Concern]:
    """Warn of codes in a study's outcome, unless the user chose a family, which says that the values are quantities."""
    if study.outcome is None or study.outcome_info is None or study.settings.family != "auto":
        return []
    outcome = study.outcome.where(study.strata.observed, float("nan"))
    n = sum(study.strata.counts[t] for t in study.strata.representing_arms(study.strata.population))
    return code_concerns(study.outcome_info.name, outcome, n, study.sums)


def code_concerns(name: str, outcome: Tensor, n: int, sums: RowSums) -> list[Concern]:
    """Warn of codes for "unknown", such as 9 in a 0/1 outcome. The outcome is observed in `n` rows, and else NaN."""
    if not (codes := describe_codes(outcome, n, sums)):
        return []
    text = (
        f"The outcome {name!r} {codes}. All the values were analysed as quantities, so a code among them would distort "
        "the estimates."
    )
    remedy = (
        "If that is a code for 'unknown', set it to NaN. If it is real, confirm that with family='gaussian', which "
        "turns this warning off."
    )
    return [Concern(TorchcalWarning, "unknown_code_in_outcome", text, remedy)]


def describe_codes(values: Tensor, n: int, sums: RowSums) -> str:
    """Describe any codes among `n` values, as in "is 9 in 5 rows, and otherwise from 0 to 1", or return ""."""
    (extremes,), (counts,) = extreme_values(values[None], sums, _MAX_CODES_PER_END + 1)
    # Try treating the `n_low` smallest and `n_high` largest distinct values as codes, the most codes first.
    for n_low, n_high in sorted(product(range(extremes.shape[1]), repeat=2), key=sum, reverse=True)[:-1]:
        n_coded = int(counts[0, n_low] + counts[1, n_high])
        low, high = extremes[0, n_low], extremes[1, n_high]
        below, above = extremes[0, :n_low], extremes[1, :n_high]
        if low < high and n_coded < _MAX_CODE_SHARE * n and _look_like_codes(below, above, low, high, n_coded, n):
            codes = " or ".join(f"{value:.7g}" for value in sorted([*below, *above]))
            return f"is {codes} in {pluralize(n_coded, 'row')}, and otherwise from {low:.6g} to {high:.6g}"
    return ""


def _look_like_codes(below: np.ndarray, above: np.ndarray, low: float, high: float, n_coded: int, n: int) -> bool:
    """Whether the values `below` and `above` a range, which are in `n_coded` of the `n` rows, look like codes."""
    if (low, high) in _YES_NO_RANGES:
        is_negative_code = (below < -1) | ((below == -1) & (n_coded < _MAX_SHARE_WITH_MINUS_ONE * n))
        return bool(is_negative_code.all() and (above >= high + _MIN_CODE_DISTANCE).all())
    distance = max(_MIN_CODE_DISTANCE, _MIN_RELATIVE_CODE_DISTANCE * (high - low))
    separated = ((below <= low - distance) | ((below < -1) & (low >= 0))).all() and (above >= high + distance).all()
    return (
        bool(separated)
        and n_coded >= _MIN_CODED_ROWS
        and all(COMMON_CODE_PATTERN.fullmatch(f"{value:.7g}") for value in [*below, *above])
    )
