"""The share of rows with next to no chance of an arm is judged on a sample, which their order must not bias."""

import re

import numpy as np

import torchcal as tc


def test_the_order_of_the_rows_does_not_change_the_warning(monkeypatch):
    monkeypatch.setattr("torchcal.checks.overlap._MOST_ROWS", 2_000)
    rng, t = np.random.default_rng(0), np.arange(4_000) % 2
    x, shares = (rng.normal(size=4_000) + 2.5 * t)[:, None], []
    for order in np.arange(4_000), t.argsort(), rng.permutation(4_000):
        fit = tc.fit_propensity(covariates=x[order], treatment=t[order], penalty=0.5, search=False)
        shares += map(int, re.findall(r"about (\d+)% of the rows have next to no chance", " ".join(fit.warnings)))
    assert len(shares) == 3 and np.ptp(shares) <= 5
