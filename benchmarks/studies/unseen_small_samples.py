"""Three small-sample designs that were written after the rules for intervals were fixed.

Each function draws one data set from a seed, and returns its result and the true values.
"""

import numpy as np
from scipy.special import expit
from small_sample_designs import NODE_WEIGHTS, NODES

import torchcal as tc
from torchcal.inference import Functional, Sample, calibrate, debias, regress


def health_survey(seed, n_strata=8):
    """Draw two clusters of about 50 people from each stratum, with uneven sample weights and a yes/no outcome.

    The strata differ in their risks and in their sampling rates, and the exposure doubles the odds.
    """
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(2 * n_strata), rng.poisson(50, 2 * n_strata))
    stratum, n = cluster // 2, len(cluster)
    stratum_log_odds, stratum_weight = np.linspace(-2.8, -1.2, n_strata), np.linspace(3, 1, n_strata)
    x = rng.standard_normal((n, 4))
    exposed = rng.random(n) < expit(-0.8 + 0.6 * x[:, 0])
    # The cluster's effect and the covariate's together have a standard deviation of 0.5.
    log_odds = stratum_log_odds[stratum] + 0.3 * rng.standard_normal(2 * n_strata)[cluster] + 0.4 * x[:, 0]
    fit = tc.fit_effects(
        outcome=1.0 * (rng.random(n) < expit(log_odds + np.log(2) * exposed)),
        treatment=1 * exposed,
        covariates=x,
        sample_weights=stratum_weight[stratum] * rng.lognormal(0, 0.5, n),
        clusters=cluster % 2,
        strata=stratum,
    )
    risks = [expit(stratum_log_odds[:, None] + 0.5 * NODES + np.log(2) * arm) @ NODE_WEIGHTS for arm in (0, 1)]
    return fit, np.average(risks, axis=1, weights=stratum_weight)


def encouraged_schools(seed, n_schools=14):
    """Draw schools of 10 to 120 pupils, half of which offer a course. About 60% of the pupils take up an offer."""
    rng = np.random.default_rng(seed)
    school = np.repeat(np.arange(n_schools), rng.integers(10, 121, n_schools))
    n = len(school)
    offered = (rng.permutation(n_schools) % 2)[school]
    x, motivation = rng.standard_normal((n, 3)), rng.standard_normal(n)
    attended = offered * (motivation + 0.4 * rng.standard_normal(n_schools)[school] > -0.3)
    noise = 0.4 * rng.standard_t(5, n_schools)[school] + rng.standard_t(5, n)
    score = 0.5 * attended + 0.6 * x[:, 0] + 0.4 * motivation + noise
    return tc.fit_late(outcome=score, treatment=attended, instrument=offered, covariates=x, clusters=school), 0.5


def hospital_days(seed, n=300):
    """Draw overdispersed counts, over half of them 0, and estimate the arms' means with `torchcal.inference`.

    About 45 rows are treated, and the treatment cuts the mean by 30%.
    """
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, 6))
    treated = rng.random(n) < expit(-1.8 + 0.5 * x[:, 0])
    days = rng.poisson(2 * np.exp(0.4 * x[:, 0]) * 0.7**treated * rng.gamma(0.4, 1 / 0.4, n))
    sample = Sample(x)
    means = [
        debias(regress(calibrate(sample, Functional(treated == arm), link="logit"), days, family="poisson"))
        for arm in (False, True)
    ]
    return tc.stack(means), 2 * np.exp(0.4**2 / 2) * np.array([1, 0.7])
