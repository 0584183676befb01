"""The warnings of poor overlap: they depend neither on the order of the rows, nor on chance alone."""

import re
import warnings

import numpy as np
import pytest

import torchcal as tc


def test_the_order_of_the_rows_does_not_change_the_warning(monkeypatch):
    monkeypatch.setattr("torchcal.checks.overlap._MOST_ROWS", 2_000)
    rng, t = np.random.default_rng(0), np.arange(4_000) % 2
    x, shares = (rng.normal(size=4_000) + 2.5 * t)[:, None], []
    for order in np.arange(4_000), t.argsort(), rng.permutation(4_000):
        fit = tc.fit_propensity(covariates=x[order], treatment=t[order], penalty=0.5, search=False)
        shares += map(int, re.findall(r"about (\d+)% of the rows have next to no chance", " ".join(fit.warnings)))
    assert len(shares) == 3 and np.ptp(shares) <= 5


@pytest.mark.parametrize(("shift", "warned"), [(0, False), (1.5, True)])
def test_a_small_arms_chance_differences_are_no_lack_of_overlap(shift, warned):
    x, treated = np.random.default_rng(0).normal(size=(1_000, 10)), np.arange(1_000) < 25
    x[treated, 0] += shift
    with warnings.catch_warnings(action="ignore"):
        fit = tc.fit_propensity(covariates=x, treatment=treated, among=True, penalty=1, search=False)
    assert fit.balance().max_after > 0.25 and ("standard deviations off" in " ".join(fit.warnings)) == warned
