"""Records the intervals of a study's runs, and finds which of them cover the truth."""

import numpy as np
from scipy import stats


def margins(estimates):
    """Return each term's 95% limits minus its estimate, to be saved in a run's record under the key "margins"."""
    return (estimates.confint() - estimates.estimate[:, None]).tolist()


def recorded_margins(runs, std_errors):
    """Return the margins `(runs, 2)` of a table of runs. A run that has none, as a peer's, has the normal interval."""
    normal = stats.norm.ppf(0.975) * np.outer(std_errors, [-1, 1])
    recorded = runs.get("margins", [None] * len(runs))
    return np.array([pair if isinstance(pair, list) else other for pair, other in zip(recorded, normal, strict=True)])


def covered(errors, margins):
    """Return whether each interval contains the truth, from the estimates' errors and the margins `(..., 2)`."""
    return (errors + margins[..., 0] <= 0) & (errors + margins[..., 1] >= 0)
