"""Judges whether a target has rows unlike any in the study."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from torchcal.checks.cells import Levels, empty_cells
from torchcal.data.frames.columns import as_numbers
from torchcal.data.frames.sparse_columns import number_matrix, omits_zeros
from torchcal.data.regressors.ranges import column_ranges, weight_outside
from torchcal.errors import Concern, OverlapWarning, some
from torchcal.study.arms import Arms
from torchcal.study.target import Target

# A sample of n leaves about 2 / n of its own population outside its range. Several times that, and a share that is
# large enough to move an estimate, is a warning. A smaller share is only named in the summary.
_BEYOND_CHANCE, _WARNED_SHARE, _NAMED_SHARE = 10, 0.05, 0.01
# The share of the target that has something which the study lacks, whether to warn of it, and a clause that says so.
_Gap = tuple[float, bool, str]


def target_concerns(target: Target, arms: Arms) -> tuple[list[Concern], list[str]]:
    """The target's values that the study's own rows lack. Lesser gaps are remarks for the summary."""
    own, theirs, found = target.own["covariates"], target.theirs["covariates"], []
    if own.frame is None or theirs.frame is None:
        found += _beyond_range(target, own.array, theirs.array, None) if own.array.ndim == 2 else []
    else:
        if keys := [key for key, c in own.frame.items() if omits_zeros(c.dtype) or as_numbers(c) is not None]:
            found += _beyond_range(target, number_matrix(own.frame[keys]), number_matrix(theirs.frame[keys]), keys)
        found += [gap for key in own.frame.columns.drop(keys) for gap in _beyond_arms(target, key, arms)]
    found += _beyond_cells(target, arms)
    found.sort(key=lambda gap: -gap[0])
    grave, slight = ([text for _, warned, text in found if warned == kind] for kind in (True, False))
    text = f"Poor overlap: the target has rows unlike any in the study, so the estimate extrapolates: {some(grave)}."
    concern = Concern(OverlapWarning, text, "Keep only the target's rows that the study could have included.")
    return [concern] * bool(grave), [f"A few of the target's rows lie beyond the study: {some(slight)}."] * bool(slight)


def _beyond_range(target: Target, own: Any, theirs: Any, keys: list[Hashable] | None) -> list[_Gap]:
    """Each column in which the target leaves the study's range."""
    low, high = column_ranges(own, target.own_rows)
    shares = weight_outside(theirs, target.used, target.weight, low, high) / len(target.used)
    chance = _BEYOND_CHANCE / len(target.own_rows)
    found = []
    for j in np.flatnonzero((shares > max(_NAMED_SHARE, chance)) | ((low == high) & (shares > 0))):
        name = repr(keys[j] if keys else f"x{j}")
        span = f"other than the study's {low[j]:.4g}" if low[j] == high[j] else f"outside {low[j]:.4g} to {high[j]:.4g}"
        warned = shares[j] > (_NAMED_SHARE if low[j] == high[j] else _WARNED_SHARE)
        found.append((shares[j], bool(warned), f"{shares[j]:.1%} have {name} {span}"))
    return found


def _beyond_arms(target: Target, key: Hashable, arms: Arms) -> list[_Gap]:
    """Like `_beyond_range`, for the levels of one covariate that some arm lacks."""
    own, both = target.own["covariates"].frame, target.blocks["covariates"].frame
    assert own is not None and both is not None
    codes, levels = pd.factorize(both[key], use_na_sentinel=False)
    shares = np.bincount(codes[len(own) + target.used], target.weight, len(levels)) / len(target.used)
    found, arm = [], arms.stratum[: len(target.own_rows)]
    for t in arms.weighted:
        lacking = (np.bincount(codes[target.own_rows[arm == t]], minlength=len(levels)) == 0) & (shares > 0)
        if (share := shares[lacking].sum()) > 0:
            names = some([repr(level) for level in levels[lacking].tolist()])
            text = f"{share:.1%} have a level of {key!r} that arm {arms.arms[t]!r} lacks ({names})"
            found.append((share, bool(share > _WARNED_SHARE), text))
    return found


def _beyond_cells(target: Target, arms: Arms) -> list[_Gap]:
    """Like `_beyond_arms`, for numeric codes and for combinations of levels. Arms that lack the same are named once."""
    block, arm = target.blocks["covariates"], arms.stratum[: len(target.own_rows)]
    size = len(block.frame) if block.frame is not None else block.array.shape[0]
    levels, theirs = Levels.of(block, target.own_rows), size - len(target.index) + target.used
    lacking: dict[tuple[float, str], list[str]] = {}
    for t in arms.weighted:
        inside, names = empty_cells(levels, target.own_rows[arm == t], theirs)
        if (share := float(target.weight[inside].sum()) / len(theirs)) > _NAMED_SHARE:
            lacking.setdefault((share, some(names, most=3)), []).append(f"arm {arms.arms[t]!r}")
    found = []
    for (share, cells), labels in lacking.items():
        who = "every arm" if len(labels) == len(arms.arms) else labels[0]
        found.append((share, share > _WARNED_SHARE, f"{share:.1%} have what {who} lacks ({cells})"))
    return found
