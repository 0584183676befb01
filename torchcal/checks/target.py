"""Checks whether a target population has covariate values that the study's own rows do not cover."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from torchcal.checks.level_combinations import CovariateLevels, find_absent_combinations
from torchcal.data.frames.columns import as_numbers
from torchcal.data.frames.sparse_columns import is_zero_filled_sparse, numeric_matrix
from torchcal.data.regressors.ranges import column_ranges, weight_outside_range
from torchcal.errors import Concern, OverlapWarning, abbreviated_list
from torchcal.study.arms import Arms
from torchcal.study.target import Target

# Decides a warning: a column is reported only if the share of the target outside the study's range exceeds this number
# divided by the study's size n. By chance, a sample leaves about 2 / n of its own population outside its range.
_CHANCE_EXCEEDANCE_BOUND = 10
# Decides a warning: a fit warns if more than this share of the target has values, levels or combinations of levels that
# the study does not cover. Such a share is large enough to move an estimate.
_MIN_SHARE_FOR_WARNING = 0.05
# Decides a warning: a share of the target that is too small for a warning, but above this, is named in the summary. For
# a column that is constant in the study, a share above this gets the warning.
_MIN_SHARE_FOR_REMARK = 0.01
# A share of the target that the study does not cover, whether it gets a warning, and a clause that describes it.
_Uncovered = tuple[float, bool, str]


def target_concerns(target: Target, arms: Arms) -> tuple[list[Concern], list[str]]:
    """Return a warning for large shares of the target that the study does not cover, and a remark for small shares."""
    study_x, target_x = target.study_blocks["covariates"], target.target_blocks["covariates"]
    uncovered = []
    if study_x.frame is None or target_x.frame is None:
        if study_x.array.ndim == 2:
            uncovered += _outside_study_range(target, study_x.array, target_x.array, None)
    else:
        numeric = [
            key
            for key, column in study_x.frame.items()
            if is_zero_filled_sparse(column.dtype) or as_numbers(column) is not None
        ]
        if numeric:
            uncovered += _outside_study_range(
                target, numeric_matrix(study_x.frame[numeric]), numeric_matrix(target_x.frame[numeric]), numeric
            )
        uncovered += [item for key in study_x.frame.columns.drop(numeric) for item in _absent_levels(target, key, arms)]
    uncovered += _absent_combinations(target, arms)
    uncovered.sort(key=lambda item: -item[0])
    large = [clause for _, warns, clause in uncovered if warns]
    small = [clause for _, warns, clause in uncovered if not warns]
    concerns, remarks = [], []
    if large:
        text = (
            "Poor overlap: the target has rows unlike any in the study, so the estimate extrapolates to them. Of the "
            f"target's rows, {abbreviated_list(large)}."
        )
        remedy = "Keep only the target's rows that the study could have included."
        concerns.append(Concern(OverlapWarning, "target_outside_study", text, remedy))
    if small:
        remarks.append(
            f"A few of the target's rows have values that the study does not cover: {abbreviated_list(small)}."
        )
    return concerns, remarks


def _outside_study_range(target: Target, study_x: Any, target_x: Any, keys: list[Hashable] | None) -> list[_Uncovered]:
    """The share of the target outside the study's range, for each numeric column where that share is notable."""
    low, high = column_ranges(study_x, target.study_rows)
    shares = weight_outside_range(target_x, target.used_rows, target.weight, low, high) / len(target.used_rows)
    chance_share = _CHANCE_EXCEEDANCE_BOUND / len(target.study_rows)
    uncovered = []
    for j in np.flatnonzero((shares > max(_MIN_SHARE_FOR_REMARK, chance_share)) | ((low == high) & (shares > 0))):
        name = repr(keys[j] if keys else f"x{j}")
        span = f"other than the study's {low[j]:.4g}" if low[j] == high[j] else f"outside {low[j]:.4g} to {high[j]:.4g}"
        warns = shares[j] > (_MIN_SHARE_FOR_REMARK if low[j] == high[j] else _MIN_SHARE_FOR_WARNING)
        uncovered.append((shares[j], bool(warns), f"{shares[j]:.1%} have {name} {span}"))
    return uncovered


def _absent_levels(target: Target, key: Hashable, arms: Arms) -> list[_Uncovered]:
    """For each weighted arm, the share of the target with a level of one categorical covariate that the arm lacks."""
    study_frame, stacked_frame = target.study_blocks["covariates"].frame, target.covariate_blocks["covariates"].frame
    assert study_frame is not None and stacked_frame is not None
    codes, levels = pd.factorize(stacked_frame[key], use_na_sentinel=False)
    shares = np.bincount(codes[len(study_frame) + target.used_rows], target.weight, len(levels)) / len(target.used_rows)
    arm = arms.stratum[: len(target.study_rows)]
    uncovered = []
    for t in arms.weighted_arms:
        absent = (np.bincount(codes[target.study_rows[arm == t]], minlength=len(levels)) == 0) & (shares > 0)
        share = shares[absent].sum()
        if share > 0:
            names = abbreviated_list([repr(level) for level in levels[absent].tolist()])
            text = f"{share:.1%} have a level of {key!r} that arm {arms.arms[t]!r} lacks ({names})"
            uncovered.append((share, bool(share > _MIN_SHARE_FOR_WARNING), text))
    return uncovered


def _absent_combinations(target: Target, arms: Arms) -> list[_Uncovered]:
    """The shares of the target with numeric codes or combinations of levels that an arm lacks, each reported once."""
    covariates = target.covariate_blocks["covariates"]
    arm = arms.stratum[: len(target.study_rows)]
    n_stacked = len(covariates.frame) if covariates.frame is not None else covariates.array.shape[0]
    levels = CovariateLevels.from_covariates(covariates, target.study_rows)
    target_rows = n_stacked - len(target.index) + target.used_rows
    arms_lacking: dict[tuple[float, str], list[str]] = {}
    for t in arms.weighted_arms:
        unmatched, names = find_absent_combinations(levels, target.study_rows[arm == t], target_rows)
        share = float(target.weight[unmatched].sum()) / len(target_rows)
        if share > _MIN_SHARE_FOR_REMARK:
            arms_lacking.setdefault((share, abbreviated_list(names, max_items=3)), []).append(f"arm {arms.arms[t]!r}")
    uncovered = []
    for (share, combinations), labels in arms_lacking.items():
        which_arms = "every arm" if len(labels) == len(arms.arms) else labels[0]
        text = f"{share:.1%} have values that {which_arms} lacks ({combinations})"
        uncovered.append((share, share > _MIN_SHARE_FOR_WARNING, text))
    return uncovered
